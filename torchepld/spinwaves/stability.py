"""Whether a state is stable beyond its own cell, and what to do if it is not.

The minimiser tries only states that repeat with the magnetic cell, so its minimum may still be a saddle of the endless
crystal. Then the Hessian H(q) has a negative eigenvalue at some q, and a wave of that q lowers the energy.

`softest_wave` searches the zone for such a wave. `review` acts on the outcome for each sweep point: it replaces the
state by a spiral where that is allowed and lower, and otherwise warns and names a cell that holds the wave.

The search measures wave vectors in *turns* per magnetic cell, along the periodic directions only.
"""

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from ..algebra.integers import ceil_div
from ..crystal.lattice import Lattice
from ..errors import InputError, warn
from ..model.scattering_protocol import Modes
from ..states.search import SAME_ENERGY
from .linearisation import Linearisation
from .magnetic_cell import size_key
from .modes import is_stable, lowest_curvature
from .order import cell_for, cell_text, period, representative
from .spiral import SpiralEnergy, SpiralState, why_no_spiral

if TYPE_CHECKING:
    from .ground import GroundState

# The search is made unasked, so all of these bound its time.
MAX_WORK = 2e9  # operations on the grid, where a wave vector costs about (coordinates)^3
MAX_GRID_POINTS = 1800  # wave vectors, however cheap
MAX_UNBATCHED_POINTS = 120  # wave vectors of a model with long-range terms, which take them one by one
MAX_GRID_EDGE = 48  # wave vectors along one direction
MAX_REFINEMENTS = 300  # wave vectors tried around the grid's softest
MAX_SCANNED_COORDINATES = 1000  # real numbers in the cell's state; a larger cell is not searched at all
MAX_SPIRAL_SITES = 24  # in a larger cell a spiral is looked for only if it is asked for

# In turns: a long spiral first shows this close to the zone's centre, between the points of any grid.
NEAR_ZERO = (1e-2, 1e-4)
# The elements in one batch of Hessians, which bounds the memory.
NUMBERS_AT_ONCE = 2**19
# Smaller Hessians are counted as this large, since what is kept for each q beside them then matters as much.
MIN_COUNTED_SIZE = 16
# Relative curvatures that agree to so many decimals are equal, so that rounding does not choose the q that is reported.
CURVATURE_DECIMALS = 12


class ZoneSearch(NamedTuple):
    """The outcome of a search for a wave that lowers the energy."""

    searched: bool  # whether the zone could be searched at all
    unstable_q: np.ndarray | None  # (d,): where the energy falls fastest, if it falls anywhere


NOT_SEARCHED = ZoneSearch(searched=False, unstable_q=None)


def softest_wave(linear: Linearisation, flat: float) -> ZoneSearch:
    """Search the zone on a grid, and refine its softest point if that is unstable.

    `flat` is the relative curvature that cannot be told from 0.
    """
    from scipy.optimize import minimize

    dimensions = sum(linear.system.lattice.periodic)
    affordable_points = min(MAX_GRID_POINTS, MAX_WORK / max(linear.size, 1) ** 3)
    if linear.system.long_range:
        affordable_points = min(affordable_points, MAX_UNBATCHED_POINTS)
    if not dimensions or affordable_points < 3**dimensions:
        return NOT_SEARCHED

    edge = min(MAX_GRID_EDGE, int((2 * affordable_points) ** (1 / dimensions)))  # only half of the grid is needed
    # A multiple of 6 puts both 1/2 and 1/3 on the grid, where most orders lie.
    multiple = 6 if edge >= 6 else 2
    turns = _grid(dimensions, edge - edge % multiple)
    try:
        curvatures = _lowest_curvatures(linear, turns)
    except InputError:  # phonons given as arrays know only the lattice's own wave vectors
        return NOT_SEARCHED
    softest = turns[curvatures.round(CURVATURE_DECIMALS).argmin()]
    if is_stable(torch.tensor(curvatures.min()), flat):
        return ZoneSearch(searched=True, unstable_q=None)

    # The lowest eigenvalue has kinks where branches cross, so the Nelder-Mead method, which takes no gradient, is used.
    simplex = softest + np.vstack([np.zeros(dimensions), np.eye(dimensions) / (2 * edge)])
    max_evaluations = int(min(MAX_REFINEMENTS, affordable_points))
    options = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-15, "maxfev": max_evaluations}
    refined = minimize(
        lambda trial: _lowest_curvatures(linear, trial[None])[0], softest, method="Nelder-Mead", options=options
    )
    if refined.fun < curvatures.min() - 10**-CURVATURE_DECIMALS:
        softest = refined.x
    return ZoneSearch(searched=True, unstable_q=_wave_vectors(linear, softest[None])[0])


def _grid(dimensions: int, edge: int) -> np.ndarray:
    """(n, dimensions) turns: half of the zone, since -q has the curvatures of q, and a few points near its centre."""
    shape = [edge // 2 + 1] + [edge] * (dimensions - 1)
    steps = np.indices(shape).reshape(dimensions, -1).T
    # The directions to all neighbours on a grid, without the null one and those whose first component is -1
    directions = np.array(list(itertools.product((0, 1, -1), repeat=dimensions)))
    directions = directions[1 : 2 * 3 ** (dimensions - 1)]
    return np.concatenate([steps / edge, *(distance * directions for distance in NEAR_ZERO)])


def _wave_vectors(linear: Linearisation, turns: np.ndarray) -> np.ndarray:
    """From (n, periodic directions) turns to (n, d) in the reciprocal units of the chemical cell."""
    lattice = linear.system.lattice
    return turns @ np.linalg.inv(lattice.supercell).T[list(lattice.periodic)]


def _lowest_curvatures(linear: Linearisation, turns: np.ndarray) -> np.ndarray:
    """(n,): the Hessian's lowest relative eigenvalue at the (n, periodic directions) `turns`."""
    numbers = len(turns) * max(linear.size, MIN_COUNTED_SIZE) ** 2
    batch_count = ceil_div(numbers, NUMBERS_AT_ONCE)
    batches = np.array_split(_wave_vectors(linear, turns), batch_count)
    with torch.no_grad():
        curvatures = [lowest_curvature(linear.at(q).hessian, linear.scale) for q in batches if len(q)]
    return torch.cat(curvatures).numpy()


@torch.no_grad()
def review(state: "GroundState", modes: Modes, starts: int, seed: int) -> list[str]:
    """Warn of each unstable sweep point, or make it a spiral. Return the verdicts, for the state's summary.

    Args:
        state: The state, which this changes where it adopts a spiral.
        modes: Its `spiral` demands a spiral, forbids one, or with None leaves it open.
        starts: The least number of random starts for a spiral. It is 0 for a given state, which is never replaced.
        seed: The seed of those starts.
    """
    lattice = state._system.lattice
    key = size_key(modes.cell)
    demanded = bool(modes.spiral)
    may_try_unasked = modes.spiral is None and starts > 0 and lattice.sites <= MAX_SPIRAL_SITES
    verdicts = []
    all_searched = True
    for point in range(state._system.sweep.points):
        search = _search_zone(state, point)
        spiral = None
        if demanded or (may_try_unasked and search.unstable_q is not None):
            spiral = _lower_spiral(state, point, search.unstable_q, starts, seed, demanded)

        # Unasked, a spiral is adopted only if the user chose no larger cell, and no small cell could hold it.
        if spiral and (demanded or (lattice.cells == 1 and not period(spiral.spiral.k).is_exact)):
            verdicts.append(_adopt(state, point, spiral, key, demanded))
            search = _search_zone(state, point)
            spiral = None

        if search.unstable_q is not None:
            state._unstable.add(point)
            advice = _advice(state, point, search.unstable_q, spiral, key)
            warn(f"The state{state._where(point)} is unstable: {advice}")
        all_searched &= search.searched

    if state._unstable:
        verdicts.append("the state is unstable")
    elif all_searched:
        verdicts.append("the state is stable throughout the zone")
    return verdicts


def _search_zone(state: "GroundState", point: int) -> ZoneSearch:
    """`softest_wave` for one sweep point, unless its cell is too large."""
    if state._system.lattice.sites * state._system.params > MAX_SCANNED_COORDINATES:
        return NOT_SEARCHED
    return softest_wave(state._linearised(point), state._flat(point))


def _lower_spiral(
    state: "GroundState", point: int, hint: np.ndarray | None, starts: int, seed: int, demanded: bool
) -> SpiralState | None:
    """A spiral of lower energy than the state's, or None. The search begins at the wave vector `hint` (d,).

    If the spiral is `demanded`, a model that cannot have one is refused.
    """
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
    spiral = energy.lowest(starts, hint)
    is_lower = spiral.energy < state._ground.energy[point] - SAME_ENERGY * energy.scale
    return spiral if is_lower else None


@torch.enable_grad()
def _wants_gradients(state: "GroundState", point: int) -> bool:
    """Whether the energy depends on a parameter that asks for derivatives."""
    member = state._system.sweep.select([point])
    return any(interaction.coefficient.initial(member).requires_grad for interaction in state._system.interactions)


def _adopt(state: "GroundState", point: int, minimum: SpiralState, key: str, demanded: bool) -> str:
    """Make one sweep point a spiral, with a warning unless that was `demanded`, and return the verdict."""
    spiral = state._adopt(point, minimum)
    k = (spiral.k.round(7) + 0.0).tolist()  # adding 0.0 turns -0.0 into 0.0
    axis = (spiral.axis.round(6) + 0.0).tolist()
    if not demanded:
        cell = cell_text(cell_for(state._system.lattice, minimum.spiral.k))
        warn(
            f"The order{state._where(point)} is an incommensurate spiral with k = {k}, so it is treated as one "
            f"(modes.spiral). For a run, the nearest small magnetic cell is {key} = {cell}."
        )
    return f"the state{state._where(point)} is a spiral: the cell at R is turned about {axis} by 2 pi R.{k}"


def _advice(state: "GroundState", point: int, q: np.ndarray, spiral: SpiralState | None, key: str) -> str:
    """What to say of a state that is unstable at `q`. `spiral` is a lower one that was found and not adopted."""
    finding = f"its energy falls fastest at q = {representative(q[None]).round(4).tolist()}."
    if state._spirals[point]:
        return f"{finding} The order is no single spiral: try a magnetic cell."
    if spiral:
        q = spiral.spiral.k  # a true minimum says more of the order than the first wave to grow does
        finding += f" A spiral reaches {spiral.energy:.10g} per site; modes.spiral = true gives it exactly."
    return f"{finding} {_better_cell(state._system.lattice, q, key)}"


def _better_cell(lattice: Lattice, q: np.ndarray, key: str) -> str:
    """A sentence that names the cell which holds the wave vector `q`, as a value for `key`."""
    length, is_exact = period(lattice.supercell @ q)
    if length == 1:
        return "It is no minimum of this cell." if is_exact else "The order's period is long: try a much larger cell."
    nearly = "" if is_exact else ", which comes nearest to that"
    return f"Try the magnetic cell {key} = {cell_text(cell_for(lattice, q))}{nearly}."
