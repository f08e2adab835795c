"""The linear modes that are drawn over a run's spectrum: those of the order that the run was in, or none.

The ground state would not do, since a run may sit in a metastable order, or in one of several domains. So the order is
read from the run's last state:

1. It is *quenched*: a few steps downhill take out the thermal motion.
2. For each small cell in turn, some *patches* of that size are cut from it.
3. The cell is the order's if most patches resemble their neighbours, and relax without much change to states of one
   energy and one dispersion.
4. The modes about that state are kept if they are stable at every wave vector.
"""

import itertools
import math
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..crystal.grid import cell_coordinates, cell_index
from ..crystal.lattice import Lattice
from ..energy.hamiltonian import CPU
from ..energy.periodicity import key_that_does_not_repeat
from ..energy.sweep import Sweep
from ..energy.system import System
from ..errors import EpldWarning, InputError, warn
from ..model.lowering.lowering import lower
from ..model.model import Model
from ..model.scattering_protocol import Modes
from ..states.effective_energy import EffectiveEnergy
from ..states.minimiser import descend, force_scale, polish, relax
from ..states.search import MAX_BATCH_NUMBERS, SAME_ENERGY, Ground
from .domains import GENERIC_Q
from .excitations import Excitations
from .ground import GroundState
from .magnetic_cell import CellSize, is_too_large, lower_cell, resized
from .modes import solve

# The overlay is made unasked after a run, so all of these bound its time.
MAX_WAVE_VECTORS = 2000  # a spectrum with more gets none
CELL_LENGTHS = (1, 2, 3, 4, 6)  # the periods that are tried along each direction
MAX_CELL_SITES = 16  # in a cell that is tried
MAX_CELLS = 12  # the cells that are tried, smallest first
MAX_MEMBERS = 4  # those of each sweep point that are looked at
PATCHES = 4  # cut from each of them
QUENCH_STEPS = 100  # downhill

# Two patches are alike above this mean of |c* c'|^2, which leaves room for what the quench did not remove.
MIN_LIKENESS = 0.9
# The share of the patches that must agree. The others may hold a defect or a domain wall.
MIN_MAJORITY = 0.75
# Patches have one dispersion if their frequencies differ by at most this share of the highest.
SAME_DISPERSION = 1e-3
# The relative curvature that counts as 0 in that comparison, for which the patches are relaxed but not polished.
PATCH_FLAT = 1e-9


class _Order(NamedTuple):
    """What the patches of one cell relax to."""

    state: GroundState
    is_runs_order: np.ndarray  # (points,): the sweep points at which the run was in that state


def check_overlay(model: Model, modes: Modes) -> None:
    """Refuse a `modes.cell` that is no cell, and warn of one that cannot serve."""
    if modes.cell is None:
        return
    cell_model = resized(model, modes.cell)
    if is_too_large(cell_model):
        warn("modes.cell is too large for a magnetic cell, so no modes are drawn over the spectrum.")
    elif not _tiles(cell_model.lattice, model.lattice):
        warn("modes.cell does not repeat within lattice.size, so no modes are drawn over the spectrum.")


@torch.no_grad()
def modes_behind_spectrum(model: Model, modes: Modes, q: np.ndarray, state: Tensor) -> pd.DataFrame | None:
    """The table of modes of those sweep points that ended in a stable order with a small cell. None if none did.

    Args:
        model: The run's model.
        modes: Its `channels` are used, and its `cell`, if given, is the only one tried.
        q: (q, d), the spectrum's wave vectors.
        state: (members, sites, params), the run's last state.
    """
    if not all(model.lattice.periodic) or len(q) > MAX_WAVE_VECTORS:
        return None
    tables: dict[int, pd.DataFrame] = {}  # by sweep point
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpldWarning)  # the run has said what concerns the model
        ensembles = len(state) // Sweep(model.parameters, 1).points
        system = lower(model, ensembles)
        if system.extra or system.sweep.members_differ or set(system.timed_keys()) - {"bath.temperature"}:
            return None
        quenched = _quenched(system, state)
        cells = _candidate_cells(system.lattice) if modes.cell is None else [modes.cell]
        for cell in cells:
            cell_model = resized(model, cell)
            all_done = len(tables) == system.sweep.points
            if all_done or is_too_large(cell_model) or not _tiles(cell_model.lattice, model.lattice):
                break
            if key_that_does_not_repeat(system, cell_model.lattice):
                continue
            request = Modes(q=q, cell=cell, channels=modes.channels)
            tables = _stable_tables(model, request, system.lattice, quenched) | tables  # a smaller cell's table stays
    if not tables:
        return None
    return pd.concat([tables[point] for point in sorted(tables)], ignore_index=True)


def _tiles(cell: Lattice, lattice: Lattice) -> bool:
    """Whether whole copies of the `cell` fill the `lattice`."""
    repeats = lattice.supercell @ np.linalg.inv(cell.supercell)
    return bool(np.abs(repeats - repeats.round()).max() < 1e-9)


def _candidate_cells(lattice: Lattice) -> list[CellSize]:
    """The small cells that tile the `lattice`, by rising size. Each is a list of its vectors."""
    divisors = []
    for size in lattice.size:
        divisors.append([length for length in CELL_LENGTHS if size % length == 0])
    shapes = sorted(itertools.product(*divisors), key=math.prod)
    small_shapes = [shape for shape in shapes if math.prod(shape) * len(lattice.basis) <= MAX_CELL_SITES]
    return [(np.array(shape)[:, None] * lattice.grid_axes).tolist() for shape in small_shapes[:MAX_CELLS]]


def _quenched(system: System, state: Tensor) -> Tensor:
    """(params, points, members, sites): a few members of each sweep point, with their thermal motion taken out."""
    sweep = system.sweep
    by_point = state.unflatten(0, (sweep.points, sweep.ensembles))
    kept = by_point[:, :MAX_MEMBERS, :, : system.params].detach().cpu().double()
    y = kept.flatten(0, 1).permute(2, 0, 1).contiguous()  # (params, points * members, sites)
    members = np.arange(sweep.members).reshape(sweep.points, -1)[:, :MAX_MEMBERS].ravel()
    batch_size = MAX_BATCH_NUMBERS // (system.layout.amplitude_count * system.lattice.sites)
    if batch_size:  # a lattice too large for a batch is judged as it is
        for start in range(0, len(members), batch_size):
            batch = slice(start, start + batch_size)
            effective = EffectiveEnergy(system, sweep.select(members[batch]), 0, CPU)
            descended = descend(effective, effective.point(y[:, batch]), iterations=QUENCH_STEPS)
            y[:, batch] = effective.state(descended.amplitudes)
    return y.unflatten(1, kept.shape[:2])


def _stable_tables(model: Model, modes: Modes, lattice: Lattice, quenched: Tensor) -> dict[int, pd.DataFrame]:
    """The modes, by sweep point, of those whose `quenched` state on the `lattice` is a stable order of `modes.cell`."""
    try:
        order = _order_on(lower_cell(model, modes.cell), lattice, quenched)
    except InputError:  # such as values per site, which fit no smaller cell
        return {}
    if order is None or not order.is_runs_order.any():
        return {}
    table, points = Excitations._about(order.state, modes)._table(modes.q)
    tables = {int(point): table[points == point] for point in np.flatnonzero(order.is_runs_order)}
    return {point: rows for point, rows in tables.items() if rows["stable"].all()}


def _order_on(cell: System, lattice: Lattice, quenched: Tensor) -> _Order | None:
    """The state on `cell` that each sweep point's patches relax to. None if no sweep point repeats with that cell."""
    coordinates = cell_coordinates(lattice)
    origins = coordinates[np.linspace(0, len(coordinates) - 1, PATCHES, endpoint=False).astype(int)]
    patches = _patches(lattice, cell.lattice, quenched, origins)

    # A patch repeats if it resembles its neighbour along each of the cell's vectors.
    neighbours = [_patches(lattice, cell.lattice, quenched, origins + vector) for vector in cell.lattice.supercell]
    likenesses = torch.stack([_likeness(cell, patches, neighbour) for neighbour in neighbours])
    repeats = likenesses.amin(0) > MIN_LIKENESS  # (points, patches)
    if not _is_majority(repeats).any():
        return None

    # Each patch is relaxed as a periodic cell of its own. It agrees if it stays much as it was, at the usual energy.
    points, patch_count = repeats.shape
    effective = EffectiveEnergy(cell, cell.sweep.select(np.arange(points).repeat(patch_count)), 0, CPU)
    relaxed = relax(effective, effective.point(patches.flatten(1, 2)))
    energies = relaxed.energy.view(points, patch_count)
    median_energy = energies.median(1, keepdim=True)[0]
    tolerance = SAME_ENERGY * force_scale(effective).view(points, patch_count)
    has_usual_energy = (energies - median_energy).abs() < tolerance
    stayed = _likeness(cell, patches, relaxed.amplitudes.unflatten(1, (points, patch_count))) > MIN_LIKENESS
    agrees = has_usual_energy & repeats & stayed

    states = effective.state(relaxed.amplitudes).unflatten(1, (points, patch_count))
    first_agreeing = agrees.int().argmax(1)
    state = _polished_state(cell, states[:, torch.arange(points), first_agreeing])
    is_runs_order = _is_majority(agrees).numpy()
    for point in np.flatnonzero(is_runs_order).tolist():
        is_runs_order[point] = _is_one_domain(state, point, states[:, point, agrees[point]])
    return _Order(state, is_runs_order)


def _patches(lattice: Lattice, cell: Lattice, quenched: Tensor, origins: np.ndarray) -> Tensor:
    """(params, points, members * origins, the cell's sites): the copies of `cell` at the (n, d) chemical `origins`."""
    sublattices = len(lattice.basis)
    cells = cell_index(lattice, origins[:, None] + cell_coordinates(cell))  # (origins, the cell's chemical cells)
    sites = (cells[..., None] * sublattices + np.arange(sublattices)).reshape(len(origins), -1)
    return quenched[..., sites].flatten(2, 3)


def _likeness(system: System, first: Tensor, second: Tensor) -> Tensor:
    """(...): the mean of |c* c'|^2 over the sites of two states (params, ..., sites). It is 1 if they are the same."""
    products = system.layout.complex_amplitudes(first).conj() * system.layout.complex_amplitudes(second)
    return products.sum(-1).abs().square().mean(-1)


def _is_majority(votes: Tensor) -> Tensor:
    """(points,): whether enough of the `votes` (points, patches) are true."""
    return votes.double().mean(1) >= MIN_MAJORITY


def _polished_state(cell: System, y: Tensor) -> GroundState:
    """The nearly stationary `y` (params, points, sites), made exact enough to expand about."""
    effective = EffectiveEnergy(cell, cell.sweep.one_per_point(), 0, CPU)
    minimum = polish(effective, effective.point(y))
    starts, finds = np.zeros((2, y.shape[1]), int)  # nothing was searched for
    return GroundState(cell, effective, Ground(*minimum, starts, finds), "the run's order")


def _is_one_domain(state: GroundState, point: int, patches: Tensor) -> bool:
    """Whether states (params, n, sites) of one energy also have one dispersion. Stripes along x and along y do not."""
    q = GENERIC_Q[:1, : state._system.lattice.dimensions]
    stride = max(1, patches.shape[1] // MAX_MEMBERS)  # about one patch of each member
    spectra = []
    for y in patches[:, ::stride].unbind(1):
        linear = state._linearised(point, y)
        hessian, form, _ = linear.at(q)
        no_probes = 0 * hessian  # only the frequencies matter
        spectra.append(solve(hessian, form, linear.scale, PATCH_FLAT, no_probes).frequencies)
    first = spectra[0]
    tolerance = SAME_DISPERSION * first.abs().max()
    return all(spectrum.shape == first.shape and (spectrum - first).abs().max() <= tolerance for spectrum in spectra)
