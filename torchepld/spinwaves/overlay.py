"""The linear modes that are drawn over a run's spectrum: those of the order that the run was in, or none.

The last state is quenched, and cut into patches of the size of a small cell. That cell is the order's if the patches
resemble their neighbours, and relax to one stable state without changing much.
"""

import itertools
import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..crystal.grid import cell_coordinates, cell_index
from ..crystal.lattice import Lattice
from ..energy.hamiltonian import CPU
from ..energy.sweep import Sweep
from ..energy.symmetry import key_that_does_not_repeat
from ..energy.system import System
from ..errors import EpldWarning, InputError, warn
from ..model.lowering.lowering import lower
from ..model.model import Model
from ..model.scattering_protocol import Modes
from ..states.effective_energy import EffectiveEnergy
from ..states.minimiser import descend, force_scale, polish, relax
from ..states.search import BATCH_NUMBERS, SAME_ENERGY, Ground
from .excitations import Excitations
from .ground import GroundState
from .magnetic_cell import is_too_large, lower_cell, resized
from .modes import solve

SEARCHED_SITES, SEARCHED_CELLS, MOST_WAVE_VECTORS = 16, 12, 2000
MEMBERS, PATCHES, QUENCH = 4, 4, 100  # members of a sweep point, patches of each, and steps downhill
ALIKE, MAJORITY = 0.9, 0.75  # a mean |c* c'|^2, and a share of the patches


def check_overlay(model: Model, modes: Modes) -> None:
    """Refuse a `modes.cell` that is no cell, and warn of one that cannot serve."""
    if modes.cell is None:
        return
    if is_too_large(resized(model, modes.cell)):
        warn("modes.cell is too large for a magnetic cell, so no modes are drawn over the spectrum.")
    elif not _tiles(resized(model, modes.cell).lattice, model.lattice):
        warn("modes.cell does not repeat within lattice.size, so no modes are drawn over the spectrum.")


def _tiles(cell: Lattice, lattice: Lattice) -> bool:
    repeats = lattice.supercell @ np.linalg.inv(cell.supercell)
    return bool(np.abs(repeats - repeats.round()).max() < 1e-9)


def _candidate_cells(lattice: Lattice) -> list[Any]:
    lengths = itertools.product(*([n for n in (1, 2, 3, 4, 6) if size % n == 0] for size in lattice.size))
    small = [own for own in sorted(lengths, key=math.prod) if math.prod(own) * len(lattice.basis) <= SEARCHED_SITES]
    return [np.array(own)[:, None] * lattice.grid_axes for own in small[:SEARCHED_CELLS]]


def _quenched(system: System, state: Tensor) -> Tensor:
    """(params, points, members, sites): a few members of each sweep point, with their thermal motion taken out."""
    sweep, size = system.sweep, system.params
    kept = state.unflatten(0, (sweep.points, sweep.ensembles))[:, :MEMBERS, :, :size].detach().cpu().double()
    y = kept.flatten(0, 1).permute(2, 0, 1).contiguous()
    members = np.arange(sweep.members).reshape(sweep.points, -1)[:, :MEMBERS].ravel()
    if room := BATCH_NUMBERS // (
        system.layout.amplitude_count * system.lattice.sites
    ):  # a larger lattice is judged as it is
        for start in range(0, len(members), room):
            batch = slice(start, start + room)
            effective = EffectiveEnergy(system, sweep.select(members[batch]), 0, CPU)
            lower_down = descend(effective, effective.point(y[:, batch]), iterations=QUENCH)
            y[:, batch] = effective.state(lower_down.amplitudes)
    return y.unflatten(1, kept.shape[:2])


def _patches(lattice: Lattice, cell: Lattice, amplitudes: Tensor, origins: np.ndarray) -> Tensor:
    """(params, points, members * origins, the cell's sites): the copies of `cell` at the chemical `origins`."""
    cells = cell_index(lattice, origins[:, None] + cell_coordinates(cell))
    sites = (cells[..., None] * len(lattice.basis) + np.arange(len(lattice.basis))).reshape(len(origins), -1)
    return amplitudes[..., sites].flatten(2, 3)


def _likeness(system: System, first: Tensor, second: Tensor) -> Tensor:
    """(...): the mean of |c* c'|^2 over the sites."""
    return (
        (system.layout.complex_amplitudes(first).conj() * system.layout.complex_amplitudes(second))
        .sum(-1)
        .abs()
        .square()
        .mean(-1)
    )


def _order_on(cell: System, lattice: Lattice, quenched: Tensor) -> tuple[GroundState, np.ndarray] | None:
    """The state on `cell` that each sweep point's patches relax to, and (points,) whether it is the run's order."""
    coordinates = cell_coordinates(lattice)
    origins = coordinates[np.linspace(0, len(coordinates) - 1, PATCHES, endpoint=False).astype(int)]
    patches = _patches(lattice, cell.lattice, quenched, origins)
    neighbours = [_patches(lattice, cell.lattice, quenched, origins + step) for step in cell.lattice.supercell]
    repeating = torch.stack([_likeness(cell, patches, other) for other in neighbours]).amin(0) > ALIKE
    if not (repeating.double().mean(1) >= MAJORITY).any():
        return None
    points, count = repeating.shape
    effective = EffectiveEnergy(cell, cell.sweep.select(np.arange(points).repeat(count)), 0, CPU)
    relaxed = relax(effective, effective.point(patches.flatten(1, 2)))
    amplitudes, energies = relaxed.amplitudes.unflatten(1, (points, count)), relaxed.energy.view(points, count)
    same = (energies - energies.median(1, keepdim=True)[0]).abs() < SAME_ENERGY * force_scale(effective).view(
        points, count
    )
    agreeing = same & repeating & (_likeness(cell, patches, amplitudes) > ALIKE)
    states = effective.state(relaxed.amplitudes).unflatten(1, (points, count))
    chosen = states[:, torch.arange(points), agreeing.int().argmax(1)]
    single = EffectiveEnergy(cell, cell.sweep.one_per_point(), 0, CPU)
    state = GroundState(
        cell, single, Ground(*polish(single, single.point(chosen)), *np.zeros((2, points), int)), "the run's order"
    )
    ordered = (agreeing.double().mean(1) >= MAJORITY).numpy()
    for point in np.flatnonzero(ordered).tolist():
        ordered[point] = _one_domain(state, point, states[:, point, agreeing[point]])
    return state, ordered


def _one_domain(state: GroundState, point: int, patches: Tensor) -> bool:
    """Whether states (params, n, sites) of one energy also have one dispersion. Stripes along x and along y do not."""
    q, spectra = np.array([[0.137, 0.291, 0.053][: state._system.lattice.dimensions]]), []
    for y in patches[:, :: max(1, patches.shape[1] // MEMBERS)].unbind(1):
        linear = state._linearised(point, y)
        hessian, form, _ = linear.at(q)
        spectra.append(solve(hessian, form, linear.scale, 1e-9, 0 * hessian).frequencies)
    tolerance = 1e-3 * spectra[0].abs().max()
    return all(own.shape == spectra[0].shape and (own - spectra[0]).abs().max() <= tolerance for own in spectra)


@torch.no_grad()
def modes_behind_spectrum(model: Model, modes: Modes, q: np.ndarray, state: Tensor) -> pd.DataFrame | None:
    """The modes at `q` of the sweep points whose last `state` (members, sites, params) has a small, stable cell."""
    if not all(model.lattice.periodic) or len(q) > MOST_WAVE_VECTORS:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpldWarning)  # the run has said what concerns the model
        system = lower(model, len(state) // Sweep(model.parameters, 1).points)
        if system.extra or system.sweep.members_differ or set(system.timed_keys()) - {"bath.temperature"}:
            return None
        quenched = _quenched(system, state)
        tables: dict[int, pd.DataFrame] = {}
        for size in _candidate_cells(system.lattice) if modes.cell is None else [modes.cell]:
            small = resized(model, size)
            if len(tables) == system.sweep.points or is_too_large(small) or not _tiles(small.lattice, model.lattice):
                break
            if key_that_does_not_repeat(system, small.lattice):
                continue
            wanted = Modes(q=q, cell=size, channels=modes.channels)
            tables = _stable_tables(model, wanted, system.lattice, quenched) | tables
    return pd.concat([tables[point] for point in sorted(tables)], ignore_index=True) if tables else None


def _stable_tables(model: Model, modes: Modes, lattice: Lattice, quenched: Tensor) -> dict[int, pd.DataFrame]:
    try:
        order = _order_on(lower_cell(model, modes.cell), lattice, quenched)
    except InputError:  # such as values per site, which fit no smaller cell
        return {}
    if order is None or not order[1].any():
        return {}
    table, points = Excitations._about(order[0], modes)._table(modes.q)
    tables = {int(point): table[points == point] for point in np.flatnonzero(order[1])}
    return {point: rows for point, rows in tables.items() if rows["stable"].all()}
