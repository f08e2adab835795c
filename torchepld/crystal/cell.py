"""The geometry of one cell: its vectors, and positions that repeat with it."""

import itertools
import math
from typing import Any

import numpy as np

from ..algebra import inputs
from ..errors import InputError


def vectors_from_constants(constants: Any, key: str) -> np.ndarray:
    """(3, 3) rows from a, b, c and the angles in degrees, with a along x and b in the xy plane."""
    numbers = [inputs.positive(entry, key) for entry in inputs.items(constants)]
    if len(numbers) != 6:
        raise InputError(key, "give a, b, c and three angles in degrees, as in [4, 4, 6.5, 90, 90, 120].")
    lengths, angles = numbers[:3], numbers[3:]
    if max(angles) < math.pi + 0.01:
        raise InputError(key, f"the angles {angles} look like radians. Give them in degrees.")
    alpha, beta, gamma = (round(math.cos(math.radians(angle)), 15) for angle in angles)
    cosines = np.array([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])
    if max(angles) >= 180 or np.linalg.det(cosines) < 1e-9 or max(lengths) > 1e9 * min(lengths):
        raise InputError(key, f"{numbers} enclose no volume. Check the lengths and the angles.")
    return np.linalg.cholesky(cosines) * np.array(lengths)[:, None]


def unit_free(vectors: np.ndarray) -> tuple[np.ndarray, float]:
    """Vectors of order one, whose squares cannot overflow, and the power of two that they were divided by."""
    scale = 2.0 ** math.frexp(np.abs(vectors).max())[1]
    return vectors / scale, scale


def in_space(vectors: np.ndarray) -> np.ndarray:
    """(..., 3): Cartesian vectors, with zeros for the components that they leave out."""
    return np.concatenate([vectors, np.zeros((*vectors.shape[:-1], 3 - vectors.shape[-1]))], -1)


def normals(vectors: np.ndarray) -> np.ndarray:
    """(3 - d, 3): unit vectors at right angles to a chain or a plane, and to each other."""
    return np.linalg.qr(in_space(unit_free(vectors)[0]).T, mode="complete")[0].T[len(vectors) :]


def cell_volume(vectors: np.ndarray) -> float:
    """The length of a chain's cell, the area of a plane's, or the volume."""
    return float(np.prod(np.linalg.svd(vectors, compute_uv=False)))


def reducing_matrix(vectors: np.ndarray) -> np.ndarray:
    """(d, d) whole numbers of determinant 1, whose product with `vectors` is a short, nearly square cell."""
    vectors, d = unit_free(vectors)[0], len(vectors)
    matrix, shortened = np.eye(d, dtype=np.int64), True
    while shortened:
        shortened = False
        for axis in range(d):
            others = np.delete(matrix, axis, 0)
            for steps in itertools.product((-1, 0, 1), repeat=d - 1):
                if not any(steps):
                    continue
                step = np.array(steps) @ others
                along = step @ vectors
                overlap = matrix[axis] @ vectors @ along / (along @ along)
                if abs(overlap) > 0.501:
                    matrix[axis] -= round(overlap) * step
                    shortened = True
    return matrix


def lattice_points(vectors: np.ndarray, radius: float, margin: float = 0) -> np.ndarray:
    """(n, d) whole numbers: a box that holds every point within `radius`, and `margin` cells more."""
    planes_per_length = np.linalg.norm(np.linalg.pinv(vectors), axis=0)
    reach = np.floor(radius * planes_per_length + margin + 1e-9).astype(int)
    return np.indices(2 * reach + 1).reshape(len(vectors), -1).T - reach


def wrapped(positions: np.ndarray) -> np.ndarray:
    """Fractional positions in [0, 1), where rounding cannot turn 0 into 0.999..."""
    return np.maximum(positions - np.floor(positions + 1e-9), 0.0)


class PositionFinder:
    """Finds which of the fractional `positions` (n, d) a point is, in any cell."""

    def __init__(self, positions: np.ndarray) -> None:
        from scipy.spatial import cKDTree

        self.tree = cKDTree(wrapped(positions), boxsize=1)

    def find(self, points: np.ndarray, tolerance: float) -> np.ndarray:
        """(...,) for points (..., d): the nearest position, or -1 if some coordinate is off by over `tolerance`."""
        distance, index = self.tree.query(wrapped(points), p=np.inf, distance_upper_bound=tolerance)
        return np.where(np.isfinite(distance), index, -1)

    def firsts(self, tolerance: float) -> np.ndarray:
        """(n,): for each position, the first that is the same."""
        first = np.full(self.tree.n, -1)
        for index in range(self.tree.n):
            if first[index] < 0:
                same = np.array(self.tree.query_ball_point(self.tree.data[index], tolerance, p=np.inf))
                first[same[first[same] < 0]] = index
        return first
