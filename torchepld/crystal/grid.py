"""The cells of a lattice as a grid, and the wave vectors that it allows.

A supercell given as a matrix is made diagonal, as for its Smith normal form. So every lattice is a grid of
`lattice.size` cells in C order, whose axes are the rows of `lattice.grid_axes`, in chemical cells.
"""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from .cell import unit_free

if TYPE_CHECKING:
    from .lattice import Lattice


def diagonal_grid(supercell: np.ndarray, periodic: Sequence[bool], key: str) -> tuple[tuple[int, ...], np.ndarray]:
    """The size and the axes (d, d) of a grid that repeats as the rows of `supercell` do."""
    size, axes = _diagonalise(supercell)
    if 0 in size:
        raise InputError(key, f"the rows {supercell.tolist()} are not independent. Give a supercell with a volume.")
    repeats = np.gcd.reduce(supercell, axis=1)
    if math.prod(repeats.tolist()) == math.prod(size):
        return tuple(repeats.tolist()), supercell // repeats[:, None]
    off_diagonal = supercell - np.diag(supercell.diagonal())
    for axis, closed in enumerate(periodic):
        if not closed and (off_diagonal[axis].any() or off_diagonal[:, axis].any()):
            raise InputError(
                key,
                f"direction {axis + 1} is open, and this supercell is no stack of whole cells along it. "
                "Make it periodic, or give the larger cell as lattice.vectors with its basis.",
            )
    if max(abs(entry) for entry in axes.flat) * max(size) > 2**60:
        raise InputError(key, "this supercell is too skewed. Give shorter rows that span the same one.")
    return size, axes.astype(np.int64)


def _diagonalise(supercell: np.ndarray) -> tuple[tuple[int, ...], np.ndarray]:
    """Euclid's algorithm on rows and columns, in exact integers. `matrix @ axes` always spans the supercell."""
    d = len(supercell)
    matrix, axes = supercell.astype(object), np.eye(d, dtype=int).astype(object)
    for k in range(d):
        while matrix[k, k + 1 :].any() or matrix[k + 1 :, k].any():
            for other in range(k + 1, d):
                while matrix[other, k]:
                    if matrix[k, k]:
                        matrix[other] -= matrix[other, k] // matrix[k, k] * matrix[k]
                    if matrix[other, k]:
                        matrix[[k, other]] = matrix[[other, k]]
                while matrix[k, other]:
                    if matrix[k, k]:
                        times = matrix[k, other] // matrix[k, k]
                        matrix[:, other] -= times * matrix[:, k]
                        axes[k] += times * axes[other]
                    if matrix[k, other]:
                        matrix[:, [k, other]] = matrix[:, [other, k]]
                        axes[[k, other]] = axes[[other, k]]
        if matrix[k, k] < 0:
            axes[k] *= -1
    return tuple(abs(entry) for entry in matrix.diagonal()), axes


def adjugate(matrix: np.ndarray) -> tuple[np.ndarray, int]:
    """Whole numbers A and n > 0 with matrix^-1 = A / n, exactly."""
    d = len(matrix)
    padded = np.eye(3, dtype=int).astype(object)
    padded[:d, :d] = matrix.astype(object)
    columns = np.cross(padded[[1, 2, 0]], padded[[2, 0, 1]])
    determinant = int(padded[0] @ columns[0])
    return (columns.T[:d, :d] * (1 if determinant > 0 else -1)).astype(np.int64), abs(determinant)


def hermite_rows(generators: np.ndarray) -> np.ndarray:
    """(d, d): a triangular basis of the lattice that the (n, d) whole `generators` span, by Euclid's algorithm."""
    rows = [row.copy() for row in generators]
    basis = []
    for axis in range(generators.shape[1]):
        while len(reaching := [row for row in rows if row[axis]]) > 1:
            pivot = min(reaching, key=lambda row: abs(row[axis]))
            for row in reaching:
                if row is not pivot:
                    row -= row[axis] // pivot[axis] * pivot
        basis.append(reaching[0] * np.sign(reaching[0][axis]))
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
    cells = grid_coordinates(lattice) @ lattice.grid_axes
    return cells - supercell_shift(lattice, cells) @ lattice.supercell


def supercell_shift(lattice: "Lattice", cells: np.ndarray) -> np.ndarray:
    """(..., d): which copy of the supercell holds the chemical `cells` (..., d), in rows of `lattice.supercell`."""
    inverse, divisor = adjugate(lattice.supercell)
    return np.asarray(cells) @ inverse // divisor


def grid_steps(lattice: "Lattice", offsets: Sequence[int] | np.ndarray) -> np.ndarray:
    """(..., d): chemical `offsets` along the grid's axes, not wrapped."""
    if not is_skewed(lattice):
        return np.asarray(offsets)
    return np.asarray(offsets) @ adjugate(lattice.grid_axes)[0]


def cell_index(lattice: "Lattice", cells: np.ndarray) -> np.ndarray:
    """(...,): the number of each of the chemical `cells` (..., d), as if all directions were periodic."""
    steps = grid_steps(lattice, cells)
    return np.ravel_multi_index(tuple(np.moveaxis(steps, -1, 0)), lattice.size, mode="wrap")


def grid_offset(lattice: "Lattice", offset: Sequence[int]) -> tuple[int, ...]:
    """The shortest step on the grid that leads where the chemical `offset` does; itself, for an ordinary size."""
    if not is_skewed(lattice):
        return tuple(offset)
    steps, size = grid_steps(lattice, offset), np.array(lattice.size)
    shortest = np.sign(steps) * ((np.abs(steps) + (size - 1) // 2) % size - (size - 1) // 2)
    return tuple(np.where(lattice.periodic, shortest, steps).tolist())


def shifted_cells(lattice: "Lattice", offset: Sequence[int]) -> np.ndarray:
    """(cells,): the cell at the chemical `offset` from each, or -1 beyond an open edge."""
    index, inside = np.zeros((), np.int64), np.ones((), bool)
    for length, step, periodic in zip(lattice.size, grid_offset(lattice, offset), lattice.periodic):
        moved = np.arange(length) + step
        index = index[..., None] * length + moved % length
        inside = inside[..., None] & (periodic | ((moved >= 0) & (moved < length)))
    return np.where(inside, index, -1).ravel()


def grid_wave_vector(lattice: "Lattice", q: np.ndarray) -> np.ndarray:
    """(..., d): `q` in turns per step of the grid. It is allowed if this times `lattice.size` is whole."""
    return np.asarray(q) @ lattice.grid_axes.T


def chemical_wave_vector(lattice: "Lattice", turns: np.ndarray) -> np.ndarray:
    """(..., d): the inverse of `grid_wave_vector`, in the chemical cell's reciprocal lattice units."""
    return np.asarray(turns) @ adjugate(lattice.grid_axes)[0].T


def allowed_wave_vectors(lattice: "Lattice") -> np.ndarray:
    """(cells, d): the allowed q in [0, 1), in reciprocal lattice units, in the order of an FFT over the grid."""
    if not is_skewed(lattice):
        return grid_coordinates(lattice) / lattice.size
    common = math.lcm(*lattice.size)
    numerators = grid_coordinates(lattice) * (common // np.array(lattice.size))
    return chemical_wave_vector(lattice, numerators) % common / common


def first_zone(lattice: "Lattice", q: np.ndarray) -> np.ndarray:
    """The shortest Cartesian wave vectors equivalent to (n, d) `q` in reciprocal lattice units."""
    vectors, scale = unit_free(lattice.vectors)
    reciprocal = 2 * np.pi * np.linalg.pinv(vectors).T
    q = q - np.ceil(q - 0.5)
    best = q @ reciprocal
    for shift in itertools.product(range(-2, 3), repeat=lattice.dimensions):
        k = (q + shift) @ reciprocal
        shorter = (k * k).sum(1) < (best * best).sum(1) * (1 - 1e-9)
        best = np.where(shorter[:, None], k, best)
    return best / scale
