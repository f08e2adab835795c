"""The topological charge of a plane's dipoles, by Berg and Luescher's sum over the triangles of the lattice.

    Q = sum over triangles of Omega / 4 pi,    tan(Omega / 2) = a . (b x c) / (1 + a.b + b.c + c.a)

for unit vectors a, b, c at the corners, counter-clockwise from above. It is the integral of n . (dn/dx x dn/dy) / 4 pi.
"""

import itertools

import numpy as np

from ..crystal.lattice import Lattice, shifted_cells
from ..errors import InputError

KEY = "record.topological_charge"
# Sites on one circle can be joined in several ways. A slight shear chooses the same way in every cell.
SHEAR = np.array([[1, 0.0123], [0.0071, 1.0037]])
NUDGE = np.array([0.00314, 0.00271])  # keeps the triangles' centres off the cell's edges
PATCH = 3  # cells around the one whose triangles are wanted
FLAT = 1e-12  # the volume between three unit vectors that rounding explains


def triangles(lattice: Lattice) -> np.ndarray:
    """(3, triangles): the corners of the Delaunay triangles that tile the plane of the first two lattice vectors."""
    from scipy.spatial import Delaunay

    if lattice.dimensions == 1 or lattice.size[2:] not in ((), (1,)):
        raise InputError(KEY, "it is defined on a plane. Use a lattice of two directions, or of size [n, m, 1].")
    width, plane = len(lattice.basis), _flat_vectors(lattice.vectors[:2])
    home = np.floor(lattice.basis[:, :2]).astype(int)
    cells = np.array(list(itertools.product(range(-PATCH, PATCH + 1), repeat=2)))
    offsets = (cells[:, None] - home).reshape(-1, 2)
    sublattices = np.tile(np.arange(width), len(cells))
    fractions = offsets + lattice.basis[sublattices, :2]
    mesh = Delaunay(fractions @ plane @ SHEAR).simplices  # counter-clockwise
    mesh = mesh[(np.floor(fractions[mesh].mean(1) + NUDGE) == 0).all(1)]
    if len(mesh) != 2 * width:  # Euler's formula
        raise InputError(KEY, "the sites do not form one layer, or the cell is very oblique. Give one layer's cell.")
    found = []
    for corners in mesh:
        shifts = np.pad(offsets[corners] - offsets[corners[0]], ((0, 0), (0, lattice.dimensions - 2)))
        far = np.stack([shifted_cells(lattice, shift) for shift in shifts])
        found.append(far[:, (far >= 0).all(0)] * width + sublattices[corners, None])
    return np.concatenate(found, 1)


def _flat_vectors(vectors: np.ndarray) -> np.ndarray:
    """(2, 2): two vectors in their own plane, seen from the side that z points to, in units of the first's length."""
    first, second = np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1]))) / np.linalg.norm(vectors[0])
    normal = np.cross(first, second)
    side = -1 if normal[2] < -1e-9 else 1
    return np.array([[1, 0], [first @ second, side * np.linalg.norm(normal)]])


def topological_charge(dipoles: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """From dipoles (3, ..., sites) of any length to (...,). A triangle of coplanar dipoles counts for nothing."""
    lengths = np.sqrt(_dot(dipoles, dipoles))
    a, b, c = (dipoles[..., sites] for sites in corners)
    length_a, length_b, length_c = (lengths[..., sites] for sites in corners)
    volume = _dot(a, np.cross(b, c, axis=0))
    below = length_a * length_b * length_c + _dot(a, b) * length_c + _dot(b, c) * length_a + _dot(c, a) * length_b
    # Three directions in one plane cover either nothing or, with a sign that rounding would choose, half the sphere.
    has_volume = np.abs(volume) > FLAT * length_a * length_b * length_c
    halves = np.where(has_volume, np.arctan2(volume, below), 0)
    total = np.cumsum(halves, -1)[..., -1] if corners.size else np.zeros(halves.shape[:-1])
    return (total / (2 * np.pi)).round(10) + 0.0  # so that a torus gives whole numbers


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
