"""Models that between them give every kind of CUDA stage."""

import torch
from helpers import HEISENBERG, everything, ring

import torchepld as ep
from torchepld.engines.base import Job
from torchepld.model.lowering.lowering import lower


def make_job(model, members=1, dtype=torch.float64, device="cpu", **run):
    system = lower(model, members)
    return Job(system, system.sweep.select(), ep.Run(seed=5, **run), torch.device(device), dtype)


def long_bonds(sites):
    return ring(sites, more=[ep.Bond(HEISENBERG, f"0.1 / {n} * cos(t)", offsets=[[n]]) for n in range(2, 32)])


def mixed_sites(size):
    sites = [ep.Site(1.5, sublattices=[0]), ep.Site(1.2, mode="dipole", sublattices=[1])]
    terms = [ep.Bond(HEISENBERG, -1, shell=1), ep.Phonon("Sz", coupling=0.3, frequency=1, damping=0.2, sublattices=[0])]
    return ep.Model(ep.Lattice("honeycomb", size), sites, terms, bath=ep.Bath(0.3))


def springs():
    """At an open edge a spring reads whether its far end is there, while that site's electrons move."""
    terms = [
        ep.Bond(f"-{HEISENBERG} + 0.05 * (x_i - x_j)**2", shell=1),
        ep.Phonon("Sz", name="x", coupling=0.5, frequency=0.5, damping=0.1),
    ]
    return ep.Model(ep.Lattice("chain", 5, periodic=False), ep.Site(1), terms, bath=ep.Bath(0.3))


WAVES = ep.Phonon("Sx", coupling="0.1 * k", frequency="1 + k", damping=0.1)
BOTH = ("resident", "staged")
VARIANTS = {  # the model, its members, the job's options, the kernels, and the tolerance; noise is drawn in float32
    "many members share a block": (ring(T=0.3), 29, {}, BOTH, 1e-5),
    "one member fills a block": (ring(201, T=0.3), 2, {}, ["resident"], 1e-5),
    "more tasks than blocks": (ring(263, T=0.3), 3, {}, ["staged"], 1e-5),
    "midpoint": (ring([19, 15], kind="square"), 1, {"integrator": "midpoint"}, ["staged"], 1e-10),
    "every term": (everything(), 3, {}, BOTH, 1e-10),
    "float32": (everything("0.2 + t"), 2, {"integrator": "midpoint", "dtype": torch.float32}, ["resident"], 1e-4),
    "coloured noise": (ring(7, T=0.3, noise="quantum-thermal"), 2, {}, BOTH, 1e-5),
    "dense friction": (ring(3, spin=1.5, more=[ep.Gilbert("G", 0.3)]), 1, {}, ["resident"], 1e-10),
    "long bonds": (long_bonds(67), 2, {}, BOTH, 1e-10),
    "split": (mixed_sites([4, 5]), 7, {"integrator": "split"}, BOTH, 1e-5),
    "metropolis": (mixed_sites([4, 5]), 7, {"integrator": "metropolis"}, BOTH, 1e-5),
    "springs, split": (springs(), 29, {"integrator": "split"}, BOTH, 1e-5),
    "springs, metropolis": (springs(), 29, {"integrator": "metropolis"}, BOTH, 1e-5),
    "host stages": (ring(70, T=0.3, more=[WAVES]), 2, {}, ["staged"], 1e-5),
    "host stages, split": (ring(70, T=0.3, more=[WAVES]), 2, {"integrator": "split"}, ["staged"], 1e-5),
}
