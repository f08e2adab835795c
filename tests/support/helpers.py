"""Models and small tools that the tests share."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

import torchepld as ep
from torchepld.cli import main

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
HEISENBERG = "dot(S_i, S_j)"
RING_FILE = """
[parameters]
g = 0.5
T = [0.2, 0.5]

[lattice]
kind = "chain"
size = [10]

[site]
spin = 1

[[bond]]
shell = 1
strength = -1.0
operator = "dot(S_i, S_j)"

[[phonon]]
couples_to = "Q"
coupling = "g"
frequency = 0.5
damping = 0.1

[bath]
temperature = "T"

[run]
ensembles = 2
dt = 0.02
steps = 400
sample_every = 20
seed = 3
"""
SPECTRUM = "[spectrum]\nq = [[0.1], [0.5]]\nomega_max = 5\nresolution = 0.5\n"


def ring(
    sites=10, *, J=1.0, g=0.5, w=0.5, gamma=0.1, T=0.0, kind="chain", spin=1, noise="classical", more=(), **parameters
):
    terms = [ep.Bond(HEISENBERG, -J, shell=1), ep.Phonon("Q", coupling=g, frequency=w, damping=gamma), *more]
    parameters = {name.lower(): value for name, value in parameters.items()}
    return ep.Model(ep.Lattice(kind, sites), ep.Site(spin), terms, bath=ep.Bath(T, noise=noise), parameters=parameters)


def everything(T=0.0):
    """Spin 3/2 on an open honeycomb strip, with every kind of term and of value that the fused engines take."""
    lattice, random = ep.Lattice("honeycomb", [3, 2], periodic=[False, True]), np.random.default_rng(0)
    nearest = {"shell": 1, "sublattices": [0, 1]}
    sideways = {"offsets": [[1, 0], [0, 1]], "sublattices": [0, 0]}
    terms = [
        ep.Bond(f"{HEISENBERG} - 0.1 * {HEISENBERG}**2 + 0.2 * Sz_i * Sx_j**2", "j * cos(t)", **nearest),
        ep.Bond("dot([0, 0.6, 0.8], cross(S_i, S_j))", random.random(len(lattice.bonds(**sideways))), **sideways),
        ep.Onsite("Sz**2", lambda t: torch.arange(12.0) * np.sin(t) / 12, sublattices=[1]),
        ep.Phonon(
            ["Qyz", "Sz**2"], coupling=random.random((2, 12)) / 4, frequency=1.5, damping=0.3, drive="0.2 * sin(t)"
        ),
        ep.Phonon(["Sx_i * Sz_j + 0.5"], coupling="0.1 + t / 9", frequency="2 + j", damping=0.2, drive=0.1, **nearest),
        ep.Gilbert(["Sx", "Qxy"], 0.05, matrix=[[1, 0.5], [0.5, 2]], sublattices=[0]),
    ]
    return ep.Model(lattice, ep.Site("3/2"), terms, bath=ep.Bath(T), parameters={"j": [0.3, 0.5]})


def final_state(model, steps=100, run=None, initial=None, **options):
    simulation = ep.Simulation(model, run, initial, **options)
    simulation.advance(steps)
    return simulation.state.cpu()


def density_matrices(state, levels):
    c = torch.complex(state[..., :levels], state[..., levels : 2 * levels])
    return c[..., :, None] * c[..., None, :].conj()


def sigmas(table, name, expected):
    """How many standard errors each row's value lies from `expected`."""
    return np.abs((table[name].to_numpy() - np.asarray(expected)) / table[f"{name}_err"].to_numpy())


def command(*words):
    return main([str(word) for word in words])


def start_process(*words, **options):
    words = [sys.executable, "-m", *map(str, words)]
    return subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def outputs(folder):
    names = ("state.npy", "series.csv", "thermodynamics.csv", "spectrum.npz")
    return {name: (folder / name).read_bytes() for name in names if (folder / name).exists()}
