"""Whether a state's energy falls along any wave, also one that does not fit its cell."""

import itertools

import numpy as np
import torch

from ..errors import InputError
from .linearisation import Linearisation
from .modes import is_stable, lowest_curvature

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
