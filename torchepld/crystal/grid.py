"""The cells of a lattice as a grid, and the wave vectors that it allows.

The *chemical cell* is the unit cell that was entered. The *supercell* is the whole lattice, whose vectors are the rows
of a matrix of whole numbers, in chemical cells. Usually that matrix is diagonal; else the lattice is *skewed*.

A skewed supercell is made diagonal, as for its Smith normal form. So every lattice is a grid of `lattice.size` cells in
C order, whose axes are the rows of `lattice.grid_axes`, in chemical cells. Neighbours and FFTs then work alike on all.
The axes have the determinant 1 or -1, so their inverse is whole too.
"""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from .cell import reducing_matrix, scaled_to_order_one

if TYPE_CHECKING:
    from .lattice import Lattice

MAX_COORDINATE = 2**60  # of a point of the grid, in chemical cells, so that sums of a few fit in int64
ZONE_REACH = 2  # reciprocal cells to each side in which the shortest equivalent wave vector is sought
SAME_LENGTH = 1e-9  # relative; on a zone's boundary, rounding must not choose among equally short wave vectors


def diagonal_grid(supercell: np.ndarray, periodic: Sequence[bool], key: str) -> tuple[tuple[int, ...], np.ndarray]:
    """The size and the axes (d, d) of a grid that repeats as the rows of `supercell` do."""
    size, axes = _diagonalise(supercell)
    if 0 in size:
        raise InputError(key, f"the rows {supercell.tolist()} are not independent. Give a supercell with a volume.")

    # If the rows are multiples of the vectors of some unit cell, those are the axes. The grid then has the
    # supercell's own faces, so that any direction may be open.
    repeats = np.gcd.reduce(supercell, axis=1)
    if math.prod(repeats.tolist()) == math.prod(size):
        return tuple(repeats.tolist()), supercell // repeats[:, None]

    # Else the axes mix the directions, which only periodic ones allow.
    off_diagonal = supercell - np.diag(supercell.diagonal())
    for axis, is_periodic in enumerate(periodic):
        is_mixed = off_diagonal[axis].any() or off_diagonal[:, axis].any()
        if is_mixed and not is_periodic:
            raise InputError(
                key,
                f"direction {axis + 1} is open, and this supercell is no stack of whole cells along it. "
                "Make it periodic, or give the larger cell as lattice.vectors with its basis.",
            )
    if max(abs(entry) for entry in axes.flat) * max(size) > MAX_COORDINATE:
        raise InputError(key, "this supercell is too skewed. Give shorter rows that span the same one.")
    return size, axes.astype(np.int64)


def _diagonalise(supercell: np.ndarray) -> tuple[tuple[int, ...], np.ndarray]:
    """The size and the axes, by Euclid's algorithm on rows and columns. `matrix @ axes` always spans the supercell."""
    dimensions = len(supercell)
    # As objects the entries are Python's integers, which cannot overflow.
    matrix = supercell.astype(object)
    axes = np.eye(dimensions, dtype=int).astype(object)
    for k in range(dimensions):
        # Clearing row k may fill column k again, but the entry on the diagonal shrinks each time.
        while matrix[k, k + 1 :].any() or matrix[k + 1 :, k].any():
            for other in range(k + 1, dimensions):
                _clear_below_diagonal(matrix, k, other)
                _clear_above_diagonal(matrix, axes, k, other)
        if matrix[k, k] < 0:
            axes[k] *= -1
    return tuple(abs(entry) for entry in matrix.diagonal()), axes


def _clear_below_diagonal(matrix: np.ndarray, k: int, other: int) -> None:
    """Make matrix[other, k] zero by operations on rows, which choose other vectors of the same supercell."""
    while matrix[other, k]:
        if matrix[k, k]:
            quotient = matrix[other, k] // matrix[k, k]
            matrix[other] -= quotient * matrix[k]
        if matrix[other, k]:
            matrix[[k, other]] = matrix[[other, k]]


def _clear_above_diagonal(matrix: np.ndarray, axes: np.ndarray, k: int, other: int) -> None:
    """Make matrix[k, other] zero by operations on columns. The axes take their inverses, which keeps the product."""
    while matrix[k, other]:
        if matrix[k, k]:
            quotient = matrix[k, other] // matrix[k, k]
            matrix[:, other] -= quotient * matrix[:, k]
            axes[k] += quotient * axes[other]
        if matrix[k, other]:
            matrix[:, [k, other]] = matrix[:, [other, k]]
            axes[[k, other]] = axes[[other, k]]


def adjugate(matrix: np.ndarray) -> tuple[np.ndarray, int]:
    """Whole numbers A (d, d) and n > 0 with matrix^-1 = A / n, exactly, for a whole `matrix` of up to three rows."""
    dimensions = len(matrix)
    padded = np.eye(3, dtype=int).astype(object)
    padded[:dimensions, :dimensions] = matrix.astype(object)
    # As for reciprocal vectors, each row of cofactors is the cross product of the two other rows.
    cofactors = np.cross(padded[[1, 2, 0]], padded[[2, 0, 1]])
    determinant = int(padded[0] @ cofactors[0])
    sign = 1 if determinant > 0 else -1
    numerators = cofactors.T[:dimensions, :dimensions] * sign
    return numerators.astype(np.int64), abs(determinant)


def hermite_rows(generators: np.ndarray) -> np.ndarray:
    """(d, d): a triangular basis of the lattice that the (n, d) whole `generators` span, by Euclid's algorithm."""
    rows = [row.copy() for row in generators]
    basis = []
    for axis in range(generators.shape[1]):
        # The row with the smallest entry on this axis reduces the others, until only one has any.
        nonzero = [row for row in rows if row[axis]]
        while len(nonzero) > 1:
            pivot = min(nonzero, key=lambda row: abs(row[axis]))
            for row in nonzero:
                if row is not pivot:
                    row -= row[axis] // pivot[axis] * pivot  # in place, so also in `rows`
            nonzero = [row for row in rows if row[axis]]
        last = nonzero[0]
        basis.append(last * np.sign(last[axis]))
        rows = [row for row in rows if not row[axis]]
    return np.array(basis)


def is_skewed(lattice: "Lattice") -> bool:
    """Whether the size was given as a matrix that is not just a number of cells per direction."""
    return not np.array_equal(lattice.supercell, np.diag(lattice.size))


def grid_coordinates(lattice: "Lattice") -> np.ndarray:
    """(cells, d): each cell's place on the grid."""
    return np.indices(lattice.size).reshape(lattice.dimensions, -1).T


def cell_coordinates(lattice: "Lattice") -> np.ndarray:
    """(cells, d): each cell's place within the supercell, in chemical cells."""
    if not is_skewed(lattice):
        return grid_coordinates(lattice)
    # The grid has another shape than the supercell, so each cell is brought back from the copy in which it lies.
    cells = grid_coordinates(lattice) @ lattice.grid_axes
    return cells - supercell_shift(lattice, cells) @ lattice.supercell


def supercell_shift(lattice: "Lattice", cells: np.ndarray) -> np.ndarray:
    """(..., d): which copy of the supercell holds the chemical `cells` (..., d), in rows of `lattice.supercell`."""
    numerators, denominator = adjugate(lattice.supercell)
    return np.asarray(cells) @ numerators // denominator


def _inverse_axes(lattice: "Lattice") -> np.ndarray:
    """(d, d) whole numbers: the chemical cell's vectors, in steps of the grid."""
    inverse, _ = adjugate(lattice.grid_axes)  # the denominator is 1
    return inverse


def grid_steps(lattice: "Lattice", offsets: Sequence[int] | np.ndarray) -> np.ndarray:
    """(..., d): chemical `offsets` along the grid's axes, not wrapped."""
    if not is_skewed(lattice):
        return np.asarray(offsets)
    return np.asarray(offsets) @ _inverse_axes(lattice)


def cell_index(lattice: "Lattice", cells: np.ndarray) -> np.ndarray:
    """(...,): the number of each of the chemical `cells` (..., d), as if all directions were periodic."""
    steps = grid_steps(lattice, cells)
    return np.ravel_multi_index(tuple(np.moveaxis(steps, -1, 0)), lattice.size, mode="wrap")


def grid_offset(lattice: "Lattice", offset: Sequence[int]) -> tuple[int, ...]:
    """The shortest step on the grid that leads where the chemical `offset` does; itself, for an ordinary size."""
    if not is_skewed(lattice):
        return tuple(offset)
    steps = grid_steps(lattice, offset)
    size = np.array(lattice.size)
    # The length is wrapped and the sign restored, so that opposite offsets stay opposite even at half a period.
    half = (size - 1) // 2
    shortest = np.sign(steps) * ((np.abs(steps) + half) % size - half)
    return tuple(np.where(lattice.periodic, shortest, steps).tolist())


def shifted_cells(lattice: "Lattice", offset: Sequence[int]) -> np.ndarray:
    """(cells,): the cell at the chemical `offset` from each, or -1 beyond an open edge."""
    # Both gain one axis for each direction, which builds up the index in C order.
    index = np.zeros((), np.int64)
    exists = np.ones((), bool)
    for length, step, periodic in zip(lattice.size, grid_offset(lattice, offset), lattice.periodic):
        moved = np.arange(length) + step
        within_edges = (moved >= 0) & (moved < length)
        index = index[..., None] * length + moved % length
        exists = exists[..., None] & (periodic | within_edges)
    return np.where(exists, index, -1).ravel()


def grid_wave_vector(lattice: "Lattice", q: np.ndarray) -> np.ndarray:
    """(..., d): `q` in turns per step of the grid. It is allowed if this times `lattice.size` is whole."""
    return np.asarray(q) @ lattice.grid_axes.T


def chemical_wave_vector(lattice: "Lattice", turns: np.ndarray) -> np.ndarray:
    """(..., d): the inverse of `grid_wave_vector`, in the chemical cell's reciprocal lattice units."""
    return np.asarray(turns) @ _inverse_axes(lattice).T


def allowed_wave_vectors(lattice: "Lattice") -> np.ndarray:
    """(cells, d): the allowed q in [0, 1), in reciprocal lattice units, in the order of an FFT over the grid."""
    if not is_skewed(lattice):
        return grid_coordinates(lattice) / lattice.size
    # In whole numbers over one denominator, wrapping into [0, 1) is exact.
    denominator = math.lcm(*lattice.size)
    numerators = grid_coordinates(lattice) * (denominator // np.array(lattice.size))
    return chemical_wave_vector(lattice, numerators) % denominator / denominator


def first_zone(lattice: "Lattice", q: np.ndarray) -> np.ndarray:
    """(n, components): the shortest Cartesian wave vectors equivalent to (n, d) `q` in reciprocal lattice units."""
    vectors, scale = scaled_to_order_one(lattice.vectors)
    reciprocal = 2 * np.pi * np.linalg.pinv(vectors).T
    q = q - np.ceil(q - 0.5)  # in (-1/2, 1/2], which is the first Brillouin zone only for right angles
    shortest = _shortest_nearby(q, reciprocal)
    # In a strongly skewed cell the zone lies beyond that reach. A reduced cell always has it within reach.
    reduced = reducing_matrix(reciprocal) @ reciprocal
    reduced_q = shortest @ np.linalg.pinv(reduced)
    shortest = _shorter(shortest, _shortest_nearby(reduced_q - np.round(reduced_q), reduced))
    return shortest / scale


def _shortest_nearby(q: np.ndarray, reciprocal: np.ndarray) -> np.ndarray:
    """(n, components): the shortest Cartesian images within ZONE_REACH of `q`, which is in units of `reciprocal`."""
    shortest = q @ reciprocal
    for shift in itertools.product(range(-ZONE_REACH, ZONE_REACH + 1), repeat=len(reciprocal)):
        shortest = _shorter(shortest, (q + shift) @ reciprocal)
    return shortest


def _shorter(k: np.ndarray, candidate: np.ndarray) -> np.ndarray:
    """Row by row the shorter wave vector. On the zone's edge, where they are equally long, `k` stays."""
    is_shorter = (candidate * candidate).sum(1) < (k * k).sum(1) * (1 - SAME_LENGTH)
    return np.where(is_shorter[:, None], candidate, k)
