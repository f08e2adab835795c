"""Looks beyond a state's cell: for a wave that lowers its energy, for a better cell, and for a spiral.

Whether a state's energy falls along any wave, also one that does not fit its cell.
"""

import itertools
from typing import TYPE_CHECKING

import numpy as np
import torch

from ..crystal.lattice import Lattice
from ..errors import InputError, warn
from ..model.scattering_protocol import Modes
from ..states.search import SAME_ENERGY
from .linearisation import Linearisation
from .modes import is_stable, lowest_curvature
from .order import cell_for, cell_text, period, representative
from .spiral import SpiralEnergy, SpiralState, why_no_spiral

WORK, MOST_POINTS, LONGEST_EDGE = 2e9, 1800, 48  # a wave vector costs about (coordinates)^3
MOST_SINGLE_POINTS = 120
NEAR_ZERO = (1e-2, 1e-4)  # in turns per magnetic cell: where a long spiral first shows
NUMBERS_AT_ONCE = 2**19


def _curvatures(linear: Linearisation, turns: np.ndarray) -> np.ndarray:
    """(n,) at (n, periodic directions) wave vectors, in turns per magnetic cell."""
    pieces = np.array_split(_wave_vectors(linear, turns), -(-len(turns) * max(linear.size, 16) ** 2 // NUMBERS_AT_ONCE))
    with torch.no_grad():
        found = [lowest_curvature(linear.at(q).hessian, linear.scale) for q in pieces if len(q)]
    return torch.cat(found).numpy()


def _wave_vectors(linear: Linearisation, turns: np.ndarray) -> np.ndarray:
    lattice = linear.system.lattice
    return turns @ np.linalg.inv(lattice.supercell).T[list(lattice.periodic)]


def _grid(dimensions: int, edge: int) -> np.ndarray:
    """Half of the zone, since -q has the curvatures of q, and a few points next to its centre."""
    steps = np.indices([edge // 2 + 1] + [edge] * (dimensions - 1)).reshape(dimensions, -1).T
    around = np.array(list(itertools.product((0, 1, -1), repeat=dimensions)))[1 : 2 * 3 ** (dimensions - 1)]
    return np.concatenate([steps / edge, *(size * around for size in NEAR_ZERO)])


def softest_wave(linear: Linearisation, flat: float) -> tuple[bool, np.ndarray | None]:
    """Whether the zone could be searched, and if the state is unstable, the (d,) q at which its energy falls most."""
    from scipy.optimize import minimize

    dimensions, affordable = sum(linear.system.lattice.periodic), min(MOST_POINTS, WORK / max(linear.size, 1) ** 3)
    if linear.system.long_range:  # these take their wave vectors one by one
        affordable = min(affordable, MOST_SINGLE_POINTS)
    if not dimensions or affordable < 3**dimensions:
        return False, None
    edge = min(LONGEST_EDGE, int((2 * affordable) ** (1 / dimensions)))
    turns = _grid(dimensions, edge - edge % (6 if edge >= 6 else 2))
    try:
        curvatures = _curvatures(linear, turns)
    except InputError:  # phonons given as arrays know only the lattice's own wave vectors
        return False, None
    best = turns[curvatures.round(12).argmin()]
    if is_stable(torch.tensor(curvatures.min()), flat):
        return True, None
    simplex = best + np.vstack([np.zeros(dimensions), np.eye(dimensions) / (2 * edge)])
    options = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-15, "maxfev": int(min(300, affordable))}
    refined = minimize(lambda at: _curvatures(linear, at[None])[0], best, method="Nelder-Mead", options=options)
    if refined.fun < curvatures.min() - 1e-12:
        best = refined.x
    return True, _wave_vectors(linear, best[None])[0]


if TYPE_CHECKING:
    from .ground import GroundState

SCANNED_COORDINATES, SPIRAL_SITES = 1000, 24  # larger cells take too long, unless a spiral is asked for


@torch.no_grad()
def review(state: "GroundState", modes: Modes, starts: int, seed: int) -> list[str]:
    """Warn of each unstable sweep point, or make it a spiral, and return the verdicts. A given state has 0 `starts`."""
    system, key = state._system, "lattice.size" if modes.cell is None else "modes.cell"
    notes, all_searched = [], True
    for point in range(system.sweep.points):
        searched, q = _softest(state, point)
        may_try = modes.spiral is None and q is not None and starts and system.lattice.sites <= SPIRAL_SITES
        spiral = _lower_spiral(state, point, q, starts, seed, bool(modes.spiral)) if modes.spiral or may_try else None
        if spiral and (modes.spiral or (system.lattice.cells == 1 and not period(spiral.spiral.k)[1])):
            notes.append(_adopt(state, point, spiral, "" if modes.spiral else key))
            (searched, q), spiral = _softest(state, point), None
        if q is not None:
            state._unstable.add(point)
            warn(f"The state{state._where(point)} is unstable: {_advice(state, point, q, spiral, key)}")
        all_searched &= searched
    if state._unstable:
        notes.append("the state is unstable")
    elif all_searched:
        notes.append("the state is stable throughout the zone")
    return notes


def _softest(state: "GroundState", point: int) -> tuple[bool, np.ndarray | None]:
    if state._system.lattice.sites * state._system.params > SCANNED_COORDINATES:
        return False, None
    return softest_wave(state._linearised(point), state._flat(point))


def _lower_spiral(
    state: "GroundState", point: int, hint: np.ndarray | None, starts: int, seed: int, demanded: bool
) -> SpiralState | None:
    system = state._system
    if why_no_spiral(system):
        return None
    if _wants_gradients(state, point):
        if demanded:
            raise InputError(
                "modes.spiral", "a spiral's k passes no gradients. Give plain numbers, or a magnetic cell."
            )
        return None
    energy = SpiralEnergy(state._cell, system.sweep.select([point]), seed)
    if energy.axis is None:
        if demanded:
            raise InputError("modes.spiral", "the model has no axis of spin rotation. Give a magnetic cell instead.")
        return None
    found = energy.lowest(starts, hint)
    return found if found.energy < state._ground.energy[point] - SAME_ENERGY * energy.scale else None


def _adopt(state: "GroundState", point: int, found: SpiralState, unasked_key: str) -> str:
    spiral = state._adopt(point, found)
    k, axis = (spiral.k.round(7) + 0.0).tolist(), (spiral.axis.round(6) + 0.0).tolist()
    if unasked_key:
        warn(
            f"The order{state._where(point)} is an incommensurate spiral with k = {k}, so it is treated as one "
            f"(modes.spiral). For a run, the nearest small magnetic cell is "
            f"{unasked_key} = {cell_text(cell_for(state._system.lattice, found.spiral.k))}."
        )
    return f"the state{state._where(point)} is a spiral: the cell at R is turned about {axis} by 2 pi R.{k}"


def _advice(state: "GroundState", point: int, q: np.ndarray, spiral: SpiralState | None, key: str) -> str:
    falls = f"its energy falls fastest at q = {representative(q[None]).round(4).tolist()}."
    if state._spirals[point]:
        return f"{falls} The order is no single spiral: try a magnetic cell."
    if spiral:
        q = spiral.spiral.k
        falls += f" A spiral reaches {spiral.energy:.10g} per site; modes.spiral = true gives it exactly."
    return f"{falls} {_better_cell(state._system.lattice, q, key)}"


def _better_cell(lattice: Lattice, q: np.ndarray, key: str) -> str:
    length, exact = period(lattice.supercell @ q)
    if length == 1:
        return "It is no minimum of this cell." if exact else "The order's period is long: try a much larger cell."
    nearly = "" if exact else ", which comes nearest to that"
    return f"Try the magnetic cell {key} = {cell_text(cell_for(lattice, q))}{nearly}."


@torch.enable_grad()
def _wants_gradients(state: "GroundState", point: int) -> bool:
    member = state._system.sweep.select([point])
    return any(each.coefficient.initial(member).requires_grad for each in state._system.interactions)
