"""A site's strain, as a linear function of the displacements: the least-squares fit to its nearest neighbours."""

import functools
import itertools
import math

import numpy as np

from ...crystal.cell import in_space
from ...crystal.grid import grid_steps
from ...crystal.lattice import Lattice
from ...crystal.neighbours import SAME_DISTANCE, neighbours_within, shortest_distance
from ...energy.phonons.atoms import Atoms
from ...energy.polynomial import PRESENCE, Offset, Polynomial, Variable, add, multiply, scale, seen_from
from .placement import End, Placement

STRAINS = {"e_xx": (0, 0), "e_yy": (1, 1), "e_zz": (2, 2), "e_xy": (0, 1), "e_yz": (1, 2), "e_zx": (2, 0)}
FLAT = 1e-3  # bonds that leave a plane by less than this angle count as lying in it


def strain(atoms: Atoms, pair: tuple[int, int], placement: Placement, end: int) -> Polynomial:
    """(du_a / dr_b + du_b / dr_a) / 2 at that end. Along a direction without neighbours, u does not change."""
    atom, offset = placement.ends[end]
    lattice, origin = atoms.lattice, (0,) * len(offset)
    neighbours, weights = _fit(lattice, atom)
    parts = []
    for axis, across in (pair, pair[::-1]):
        for neighbour, weight in zip(neighbours, weights[across]) if axis in atoms.axes else ():
            far, near = atoms.variable(neighbour.atom, axis, neighbour.offset), atoms.variable(atom, axis, origin)
            parts.append(multiply(weight, {(far,): 0.5, (near,): -0.5}))
    return seen_from(_without_rounding(add(parts)), tuple(-step for step in offset))


def _without_rounding(polynomial: Polynomial) -> Polynomial:
    largest = max(map(abs, polynomial.values()), default=0)
    return {monomial: factor for monomial, factor in polynomial.items() if abs(factor) > 1e-12 * largest}


def _neighbours(lattice: Lattice, atom: int) -> tuple[list[End], np.ndarray]:
    """The nearest atoms, and of the further shells those that add a direction; and the vectors (n, 3) to them."""
    basis, radius = lattice.crystal.basis, 1.5 * shortest_distance(lattice.vectors, lattice.crystal.basis)
    while True:
        near = neighbours_within(lattice.vectors, basis, radius)
        ends = [End(b, tuple(step)) for (a, b), step in zip(near.ends.tolist(), near.offsets.tolist()) if a == atom]
        ends += [End(a, tuple(step)) for (a, b), step in zip(near.ends.tolist(), (-near.offsets).tolist()) if b == atom]
        apart = np.reshape([basis[end.atom] + end.offset - basis[atom] for end in ends], (-1, lattice.dimensions))
        vectors = in_space(apart @ lattice.vectors)
        lengths, chosen, rank = np.linalg.norm(vectors, axis=1), np.zeros(len(ends), bool), 0
        for length in np.unique(lengths[lengths < radius / (1 + SAME_DISTANCE)]):
            more = chosen | (np.abs(lengths - length) <= SAME_DISTANCE * length)
            if (new_rank := np.linalg.matrix_rank(vectors[more] / lengths[more, None], FLAT)) > rank:
                chosen, rank = more, new_rank
        if rank >= lattice.dimensions:
            return list(itertools.compress(ends, chosen)), vectors[chosen]
        radius *= 1.5


def _edge_cases(lattice: Lattice, axis: int, steps: list[int]) -> list[tuple[set[int], Polynomial]]:
    """Along an open axis: each set of `steps` that some cell can take, and the polynomial that is 1 just there."""
    length = lattice.size[axis]
    cases = np.unique([[0 <= cell + step < length for step in steps] for cell in range(length)], axis=0)
    offsets: list[Offset] = [tuple((step * lattice.grid_axes[axis]).tolist()) for step in steps]
    monomials = [(Variable(0, offset, PRESENCE),) if any(offset) else () for offset in offsets]
    indicators = np.linalg.pinv(cases.astype(float)).T
    return [
        (set(itertools.compress(steps, case)), dict(zip(monomials, factors.tolist())))
        for case, factors in zip(cases, indicators)
    ]


@functools.lru_cache(64)
def _fit(lattice: Lattice, atom: int) -> tuple[list[End], list[list[Polynomial]]]:
    """The neighbours, and by axis the weight of each in d/dr. At an open edge the fit takes those that are there."""
    neighbours, vectors = _neighbours(lattice, atom)
    open_axes = [axis for axis, periodic in enumerate(lattice.periodic) if not periodic]
    # The edges run along the axes of the grid, which for a matrix supercell are not the cell's own.
    on_grid = grid_steps(lattice, np.array([end.offset for end in neighbours])).tolist()
    cases = [_edge_cases(lattice, k, sorted({0, *(step[k] for step in on_grid)})) for k in open_axes]
    parts: list[list[list[Polynomial]]] = [[[] for _ in neighbours] for _ in range(3)]
    for case in itertools.product(*cases):
        there = [all(step[k] in steps for k, (steps, _) in zip(open_axes, case)) for step in on_grid]
        one: Polynomial = {(): 1.0}
        indicator = functools.reduce(multiply, (each for _, each in case), one)
        weights = np.linalg.pinv(vectors * np.array(there)[:, None], FLAT)
        for (axis, n), weight in np.ndenumerate(weights):
            parts[axis][n].append(scale(indicator, float(weight)))
    least = 1e-12 / math.sqrt((vectors**2).sum(1).max())
    return neighbours, [[{m: x for m, x in add(each).items() if abs(x) > least} for each in row] for row in parts]
