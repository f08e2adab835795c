"""The geometry of one unit cell: its vectors, and positions that repeat with it.

`vectors` are Cartesian rows, (d, components), for a lattice of d directions. A chain or a plane may have fewer than
three components, or lie askew in space. *Fractional* positions count in those vectors.
"""

import itertools
import math

import numpy as np

from ..algebra import inputs
from ..errors import InputError

MIN_SQUARED_VOLUME = 1e-9  # of a cell with edges of length 1; a flatter one is taken for flat
MAX_ASPECT_RATIO = 1e9  # of a cell's longest edge to its shortest
MAX_REDUCED_OVERLAP = 0.501  # a little over 1/2, so that rounding cannot swap equally short vectors for ever
WHOLE_TOLERANCE = 1e-9  # a number of cells this little below a whole one counts as that


def vectors_from_constants(constants: object, key: str) -> np.ndarray:
    """(3, 3) rows from a, b, c and the angles in degrees, with a along x and b in the xy plane."""
    numbers = [inputs.positive(entry, key) for entry in inputs.items(constants)]
    if len(numbers) != 6:
        raise InputError(key, "give a, b, c and three angles in degrees, as in [4, 4, 6.5, 90, 90, 120].")
    lengths = numbers[:3]
    angles = numbers[3:]
    if max(angles) < math.pi + 0.01:
        raise InputError(key, f"the angles {angles} look like radians. Give them in degrees.")

    # Rounded, so that 90 and 120 degrees give exactly 0 and -1/2.
    cos_alpha, cos_beta, cos_gamma = (round(math.cos(math.radians(angle)), 15) for angle in angles)
    gram = np.array([[1, cos_gamma, cos_beta], [cos_gamma, 1, cos_alpha], [cos_beta, cos_alpha, 1]])
    is_flat = max(angles) >= 180 or np.linalg.det(gram) < MIN_SQUARED_VOLUME
    if is_flat or max(lengths) > MAX_ASPECT_RATIO * min(lengths):
        raise InputError(key, f"{numbers} enclose no volume. Check the lengths and the angles.")
    # The Cholesky factor's rows have these scalar products, and it is lower triangular, which is the convention.
    return np.linalg.cholesky(gram) * np.array(lengths)[:, None]


def scaled_to_order_one(vectors: np.ndarray) -> tuple[np.ndarray, float]:
    """Vectors of order one, whose squares cannot overflow, and the scale that they were divided by.

    The scale is a power of two, so the division rounds nothing.
    """
    _, exponent = math.frexp(np.abs(vectors).max())
    scale = 2.0**exponent
    return vectors / scale, scale


def in_space(vectors: np.ndarray) -> np.ndarray:
    """(..., 3): Cartesian vectors, with zeros for the components that they leave out."""
    missing = np.zeros((*vectors.shape[:-1], 3 - vectors.shape[-1]))
    return np.concatenate([vectors, missing], -1)


def normals(vectors: np.ndarray) -> np.ndarray:
    """(3 - d, 3): unit vectors at right angles to a chain or a plane, and to each other."""
    scaled_vectors, _ = scaled_to_order_one(vectors)
    # The first d columns of a complete QR decomposition span the vectors, and the others span the rest of space.
    orthonormal, _ = np.linalg.qr(in_space(scaled_vectors).T, mode="complete")
    return orthonormal.T[len(vectors) :]


def cell_volume(vectors: np.ndarray) -> float:
    """The length of a chain's cell, the area of a plane's, or the volume."""
    # The product of the singular values is |det|, and exists for a matrix that is not square too.
    return float(np.prod(np.linalg.svd(vectors, compute_uv=False)))


def reducing_matrix(vectors: np.ndarray) -> np.ndarray:
    """(d, d) whole numbers of determinant 1, whose product with `vectors` is a short, nearly square cell.

    It is a greedy lattice reduction: a vector is shortened by a whole multiple of another one, or of the sum or the
    difference of two others, until none can be.
    """
    vectors, _ = scaled_to_order_one(vectors)
    dimensions = len(vectors)
    combinations = [signs for signs in itertools.product((-1, 0, 1), repeat=dimensions - 1) if any(signs)]
    matrix = np.eye(dimensions, dtype=np.int64)
    shortened = True
    while shortened:
        shortened = False
        for axis in range(dimensions):
            others = np.delete(matrix, axis, 0)
            for signs in combinations:
                step = np.array(signs) @ others
                cartesian_step = step @ vectors
                overlap = matrix[axis] @ vectors @ cartesian_step / (cartesian_step @ cartesian_step)
                if abs(overlap) > MAX_REDUCED_OVERLAP:
                    matrix[axis] -= round(overlap) * step
                    shortened = True
    return matrix


def reduced_edges(vectors: np.ndarray) -> np.ndarray:
    """(d,): the lengths of the reduced cell's vectors, which do not depend on how skewed a cell was entered."""
    return np.linalg.norm(reducing_matrix(vectors) @ vectors, axis=1)


def lattice_points(vectors: np.ndarray, radius: float, margin: float = 0) -> np.ndarray:
    """(n, d) whole numbers: a box that holds every point within `radius`, and `margin` cells more."""
    # The dual vectors are as long as the lattice planes are dense, which says how many of them a sphere cuts.
    planes_per_length = np.linalg.norm(np.linalg.pinv(vectors), axis=0)
    reach = np.floor(radius * planes_per_length + margin + WHOLE_TOLERANCE).astype(int)
    return np.indices(2 * reach + 1).reshape(len(vectors), -1).T - reach


def wrapped(positions: np.ndarray) -> np.ndarray:
    """Fractional positions in [0, 1), where rounding cannot turn 0 into 0.999..."""
    return np.maximum(positions - np.floor(positions + WHOLE_TOLERANCE), 0.0)


class PositionFinder:
    """Finds which of the fractional `positions` (n, d) a point is, in any cell. It is a periodic k-d tree."""

    def __init__(self, positions: np.ndarray) -> None:
        from scipy.spatial import cKDTree

        self.tree = cKDTree(wrapped(positions), boxsize=1)

    def find(self, points: np.ndarray, tolerance: float) -> np.ndarray:
        """(...,) for points (..., d): the nearest position, or -1 if some coordinate is off by over `tolerance`."""
        distance, index = self.tree.query(wrapped(points), p=np.inf, distance_upper_bound=tolerance)
        return np.where(np.isfinite(distance), index, -1)

    def first_duplicates(self, tolerance: float) -> np.ndarray:
        """(n,): for each position, the first that is the same within `tolerance`."""
        first = np.full(self.tree.n, -1)
        for index in range(self.tree.n):
            if first[index] < 0:
                same = np.array(self.tree.query_ball_point(self.tree.data[index], tolerance, p=np.inf))
                unclaimed = same[first[same] < 0]
                first[unclaimed] = index
        return first
