"""The table of a model's linear modes."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from ..algebra import inputs
from ..crystal.lattice import Lattice
from ..energy.hamiltonian import CPU
from ..energy.sweep import point_label
from ..energy.system import System
from ..errors import EpldWarning, InputError, warn
from ..measure.linearisation import Linearisation
from ..measure.modes import branches as find_branches
from ..measure.wavevectors import read_channels, smooth_path
from ..protocol import Initial, Modes
from ..sampling.effective_energy import EffectiveEnergy, require_builtin_terms
from ..sampling.initial import Start
from ..sampling.minimiser import ground_state, relax, report
from ..terms.lowering import lower
from ..terms.model import Model
from .results import with_parameters

MOST_COORDINATES, SLOW_COORDINATES, SEARCHED_SITES = 4000, 400, 8


def _with_size(model: Model, size: int | Sequence[int]) -> Model:
    old = model.lattice
    lattice = Lattice(size=size, periodic=old.periodic, vectors=old.vectors, basis=old.basis)
    return dataclasses.replace(model, lattice=lattice)


def _wave_vectors(lattice: Lattice, modes: Modes) -> np.ndarray:
    if modes.q is not None:
        return inputs.rows(modes.q, "modes.q", lattice.dimensions)
    if modes.path is not None:
        return smooth_path(lattice, modes.path, "modes.path", modes.points)
    return np.linspace(0, np.eye(lattice.dimensions)[0], modes.points)


def _stationary(system: System, initial: Initial, seed: int) -> torch.Tensor:
    """(2N, points, sites)."""
    members, start = system.sweep.one_per_point(), Start(system, dataclasses.replace(initial, phonons="zero"))
    if start.given is None:
        minimum = ground_state(system, members, initial.starts, seed, CPU)
    else:
        amplitudes = start.state(members, seed, CPU).permute(2, 0, 1)[: 2 * system.levels]
        minimum = relax(EffectiveEnergy(system, members, seed, CPU), amplitudes)
    report(minimum)
    return minimum.amplitudes


def linear_modes(
    model: Model, modes: Modes | None = None, initial: Initial | None = None, *, seed: int = 0
) -> pd.DataFrame:
    """The modes W = omega - i width about the minimum below `initial`, or about the best one found if none is given.

    The lattice (or `modes.cell`) is the magnetic cell, and q is in the reciprocal units of the lattice vectors.
    A channel's weight is |x(q)|^2 for one quantum. Time-dependent terms are taken at t = 0.
    """
    modes, initial = modes or Modes(), initial or Initial()
    model = model if modes.cell is None else _with_size(model, modes.cell)
    if model.lattice.sites * 2 * model.site.dimension > MOST_COORDINATES:
        raise InputError(
            "lattice.size", "it is too large for a magnetic cell. Give the cell itself, here or as modes.cell."
        )
    system = lower(model)
    if model.lattice.sites * system.params > SLOW_COORDINATES:
        warn(f"A magnetic cell of {model.lattice.sites} sites is slow to solve. If the order repeats, set modes.cell.")
    require_builtin_terms(system, "the linear modes")
    for key in system.timed_keys():
        if key != "bath.temperature":
            warn(f"{key} depends on time. The modes are those of t = 0.")
    wave_vectors, channels = (
        _wave_vectors(model.lattice, modes),
        read_channels(system, modes.channels, "modes.channels"),
    )
    amplitudes, blocks, points = _stationary(system, initial, seed), [], []
    for point in range(system.sweep.points):
        linear = Linearisation(system, system.sweep.select([point]), amplitudes[:, point])
        found = [find_branches(linear, q, channels) for q in wave_vectors]
        for q, (frequencies, weights, stable) in zip(wave_vectors, found):
            rows = np.column_stack([np.tile(q, (len(weights), 1)), frequencies.real, 0.0 - frequencies.imag, weights])
            blocks.append(np.column_stack([rows, np.full(len(rows), stable)]))
            points += [point] * len(rows)
        if unstable := [q for q, branches in zip(wave_vectors, found) if not branches.stable]:
            where = f" at {label}" if (label := point_label(system.sweep.columns, point)) else ""
            warn(
                f"The state{where} is unstable: its energy falls at q = {unstable[0].round(4).tolist()}. "
                "Try a larger magnetic cell."
            )
    names = [f"q{n + 1}" for n in range(model.lattice.dimensions)] + [
        "omega",
        "width",
        *(f"weight_{name}" for name in channels),
    ]
    table = pd.DataFrame(np.concatenate(blocks), columns=[*names, "stable"]).astype({"stable": bool})
    return with_parameters(table, system.sweep.columns, points)


def modes_behind_spectrum(model: Model, modes: Modes, q: np.ndarray) -> pd.DataFrame | None:
    """The modes at `q` of the smallest cell that has a stable ground state, if there is a small one."""
    size = model.lattice.size
    divisors = itertools.product(*([n for n in (1, 2, 3, 4) if length % n == 0] for length in size))
    cells = [
        cell for cell in sorted(divisors, key=math.prod) if math.prod(cell) * len(model.lattice.basis) <= SEARCHED_SITES
    ]
    if not all(model.lattice.periodic) or len(q) > 500:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpldWarning)
        for cell in [modes.cell] if modes.cell else cells[:4]:
            try:
                table = linear_modes(model, Modes(q=q, cell=cell, channels=modes.channels), Initial(starts=4))
            except InputError:  # such as values per site, which fit no smaller cell
                return None
            if table["stable"].all():
                return table
    return None
