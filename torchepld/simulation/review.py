"""Looks beyond a state's cell: for a wave that lowers its energy, for a better cell, and for a spiral."""

from typing import TYPE_CHECKING

import numpy as np
import torch

from ..crystal.lattice import Lattice
from ..errors import InputError, warn
from ..measure.order import cell_for, cell_text, period, representative
from ..measure.stability import softest_wave
from ..protocol import Modes
from ..sampling.search import SAME_ENERGY
from ..sampling.spiral import SpiralEnergy, SpiralState, why_no_spiral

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
