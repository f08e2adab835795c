"""A site's strain, as a linear function of the displacements: the least-squares fit to its nearest neighbours.

With the vectors d_n to the neighbours, the gradient of u is fitted to  u_n - u = d_n . grad u.  The solution is
grad u = sum_n W_n (u_n - u), where W is the pseudo-inverse of the matrix of the d_n.

At an open edge some neighbours are missing, and W differs. One polynomial has to serve all cells, so each weight is
itself a polynomial in the *presences* of nearby cells, which are 1 on the lattice and 0 beyond it.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from ...crystal.cell import in_space
from ...crystal.grid import grid_steps
from ...crystal.lattice import Lattice
from ...crystal.neighbours import SAME_DISTANCE, neighbours_within, shortest_distance
from ...energy.phonons.atoms import Atoms
from ...energy.polynomial import PRESENCE, Monomial, Polynomial, Variable, add, multiply, scale, seen_from
from .placement import End, Placement

# The two Cartesian axes of each component of the strain.
STRAINS = {"e_xx": (0, 0), "e_yy": (1, 1), "e_zz": (2, 2), "e_xy": (0, 1), "e_yz": (1, 2), "e_zx": (2, 0)}
MAX_FLAT_ANGLE = 1e-3  # bonds that leave a plane by less than this count as lying in it
SEARCH_GROWTH = 1.5  # the factor by which the search for neighbours widens
ROUNDING = 1e-12  # a factor below this share of its natural size is what rounding leaves of 0


class GradientFit(NamedTuple):
    """du/dr_axis = sum_n weights[axis][n] * (u of neighbours[n] - u), at one atom of the cell at the origin."""

    neighbours: list[End]
    weights: list[list[Polynomial]]


class EdgeCase(NamedTuple):
    """The cells that lie alike along one open axis: those near one edge, say, or those in the bulk."""

    steps: set[int]  # those that stay on the lattice
    indicator: Polynomial  # in the presences: 1 in these cells, and 0 in all others


def strain(atoms: Atoms, axes: tuple[int, int], placement: Placement, end: int) -> Polynomial:
    """(du_a / dr_b + du_b / dr_a) / 2 at that end, for the `axes` (a, b).

    Along a direction without neighbours, u does not change.
    """
    atom, offset = placement.ends[end]
    origin = (0,) * len(offset)
    fit = _fit_gradient(atoms.lattice, atom)
    parts = []
    for component, direction in (axes, axes[::-1]):
        if component not in atoms.axes:
            continue  # atoms do not move along it
        for neighbour, weight in zip(fit.neighbours, fit.weights[direction]):
            there = atoms.variable(neighbour.atom, component, neighbour.offset)
            here = atoms.variable(atom, component, origin)
            parts.append(multiply(weight, {(there,): 0.5, (here,): -0.5}))
    polynomial = add(parts)
    largest = max(map(abs, polynomial.values()), default=0)
    polynomial = _without_small_factors(polynomial, ROUNDING * largest)
    # The fit is that of the atom at the origin, and this end lies `offset` cells further on.
    return seen_from(polynomial, tuple(-step for step in offset))


def _without_small_factors(polynomial: Polynomial, threshold: float) -> Polynomial:
    return {monomial: factor for monomial, factor in polynomial.items() if abs(factor) > threshold}


@functools.lru_cache(64)
def _fit_gradient(lattice: Lattice, atom: int) -> GradientFit:
    """The fit at one atom. At an open edge it takes the neighbours that are there."""
    neighbours, vectors = _spanning_neighbours(lattice, atom)
    open_axes = [axis for axis, periodic in enumerate(lattice.periodic) if not periodic]
    # The edges run along the axes of the grid, which for a matrix supercell are not the cell's own.
    neighbour_steps = grid_steps(lattice, np.array([end.offset for end in neighbours])).tolist()
    cases_by_axis = []
    for axis in open_axes:
        steps_along_axis = sorted({0, *(steps[axis] for steps in neighbour_steps)})
        cases_by_axis.append(_edge_cases(lattice, axis, steps_along_axis))

    # Each combination of cases (the bulk, a face, a corner) has its own fit, which its indicator switches on.
    # A periodic lattice has just one, the empty combination.
    parts: list[list[list[Polynomial]]] = [[[] for _ in neighbours] for _ in range(3)]
    for cases in itertools.product(*cases_by_axis):
        indicator: Polynomial = {(): 1.0}
        is_present = np.ones(len(neighbours), bool)
        for axis, case in zip(open_axes, cases):
            indicator = multiply(indicator, case.indicator)
            is_present &= [steps[axis] in case.steps for steps in neighbour_steps]
        weights = np.linalg.pinv(vectors * is_present[:, None], MAX_FLAT_ANGLE)  # (3, neighbours)
        for (direction, neighbour), weight in np.ndenumerate(weights):
            parts[direction][neighbour].append(scale(indicator, float(weight)))

    threshold = ROUNDING / math.sqrt((vectors**2).sum(1).max())  # a weight is an inverse length
    total_weights = []
    for by_neighbour in parts:
        total_weights.append([_without_small_factors(add(by_case), threshold) for by_case in by_neighbour])
    return GradientFit(neighbours, total_weights)


def _spanning_neighbours(lattice: Lattice, atom: int) -> tuple[list[End], np.ndarray]:
    """The nearest atoms, and those of further shells that add a direction; and the vectors (n, 3) to them."""
    radius = SEARCH_GROWTH * shortest_distance(lattice.vectors, lattice.crystal.basis)
    while True:
        ends, vectors = _neighbours_within(lattice, atom, radius)
        lengths = np.linalg.norm(vectors, axis=1)
        directions = vectors / lengths[:, None]
        is_chosen = np.zeros(len(ends), bool)
        span = np.zeros((0, 3))  # an orthonormal basis of the directions to the chosen ones
        # A shell at the very rim of the search may not have been found whole.
        for length in np.unique(lengths[lengths < radius / (1 + SAME_DISTANCE)]):
            is_in_shell = np.abs(lengths - length) <= SAME_DISTANCE * length
            # The next layer of a stack may by chance be as far away as some atoms of this layer. Those must stay out,
            # or with their long lever they would take over the fit within the layer.
            beyond_span = directions - directions @ span.T @ span
            is_chosen |= is_in_shell & (np.linalg.norm(beyond_span, axis=1) > MAX_FLAT_ANGLE)
            _, sizes, axes = np.linalg.svd(directions[is_chosen], full_matrices=False)
            span = axes[sizes > MAX_FLAT_ANGLE]
        if len(span) >= lattice.dimensions:
            return list(itertools.compress(ends, is_chosen)), vectors[is_chosen]
        radius *= SEARCH_GROWTH


def _neighbours_within(lattice: Lattice, atom: int, radius: float) -> tuple[list[End], np.ndarray]:
    """The atoms of any kind within a distance of one, and the Cartesian vectors (n, 3) to them."""
    basis = lattice.crystal.basis
    bonds = neighbours_within(lattice.vectors, basis, radius)
    # Each bond is listed once, so the atom may be either of its ends.
    pairs = bonds.ends.tolist()
    ends = []
    for (source, target), offset in zip(pairs, bonds.offsets.tolist()):
        if source == atom:
            ends.append(End(target, tuple(offset)))
    for (source, target), offset in zip(pairs, (-bonds.offsets).tolist()):
        if target == atom:
            ends.append(End(source, tuple(offset)))
    fractional = np.reshape([basis[end.atom] + end.offset - basis[atom] for end in ends], (-1, lattice.dimensions))
    return ends, in_space(fractional @ lattice.vectors)


def _edge_cases(lattice: Lattice, axis: int, steps: list[int]) -> list[EdgeCase]:
    """Sort the cells along an open axis by which of the `steps` they can take without leaving the lattice."""
    length = lattice.size[axis]
    stays_inside = [[0 <= cell + step < length for step in steps] for cell in range(length)]
    patterns = np.unique(stays_inside, axis=0)  # (cases, steps)

    presences: list[Monomial] = []
    for step in steps:
        offset = tuple((step * lattice.grid_axes[axis]).tolist())
        presences.append((Variable(0, offset, PRESENCE),) if any(offset) else ())  # a cell's own presence is 1

    # A pattern holds the values of the presences in its cells. So the factors that combine them to 1 in one case,
    # and to 0 in the others, are a column of the patterns' pseudo-inverse.
    factors_by_case = np.linalg.pinv(patterns.astype(float)).T  # (cases, steps)
    return [
        EdgeCase(set(itertools.compress(steps, pattern)), dict(zip(presences, factors.tolist())))
        for pattern, factors in zip(patterns, factors_by_case)
    ]
