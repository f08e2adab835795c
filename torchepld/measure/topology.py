"""The topological charge of a plane's dipoles, by Berg and Luescher's sum over the triangles of the lattice.

    Q = sum over triangles of Omega / 4 pi,    tan(Omega / 2) = a . (b x c) / (1 + a.b + b.c + c.a)

for unit vectors a, b, c at the corners, counter-clockwise from above. Omega is the signed solid angle that they span.
Q is the lattice's form of the integral of n . (dn/dx x dn/dy) / 4 pi, and on a periodic plane it is a whole number.
"""

import itertools

import numpy as np

from ..crystal.lattice import Lattice, shifted_cells
from ..errors import InputError

KEY = "record.topological_charge"
# Sites on one circle can be joined in several ways. A slight shear chooses the same way in every cell.
SHEAR = np.array([[1, 0.0123], [0.0071, 1.0037]])
NUDGE = np.array([0.00314, 0.00271])  # keeps the triangles' centres off the cell's edges
PATCH_RADIUS = 3  # cells around the one whose triangles are wanted, so that the patch's edge does not shape them
COPLANAR_VOLUME = 1e-12  # the volume between three unit vectors that rounding explains
CHARGE_DECIMALS = 10  # so that a torus gives whole numbers


def triangles(lattice: Lattice) -> np.ndarray:
    """(3, triangles): the sites at the corners of the Delaunay triangles that tile the lattice's plane.

    A small patch is triangulated, and the triangles of its middle unit cell are then repeated over all cells.
    """
    from scipy.spatial import Delaunay

    if lattice.dimensions == 1 or lattice.size[2:] not in ((), (1,)):
        raise InputError(KEY, "it is defined on a plane. Use a lattice of two directions, or of size [n, m, 1].")
    sites_per_cell = len(lattice.basis)
    plane_vectors = _flat_vectors(lattice.vectors[:2])

    # Each site of the patch has a cell's offset and a sublattice. A basis position may lie outside its own cell.
    basis_cells = np.floor(lattice.basis[:, :2]).astype(int)
    patch_cells = np.array(list(itertools.product(range(-PATCH_RADIUS, PATCH_RADIUS + 1), repeat=2)))
    offsets = (patch_cells[:, None] - basis_cells).reshape(-1, 2)
    sublattices = np.tile(np.arange(sites_per_cell), len(patch_cells))
    fractional = offsets + lattice.basis[sublattices, :2]

    mesh = Delaunay(fractional @ plane_vectors @ SHEAR).simplices  # (triangles, 3), counter-clockwise
    cell_of_centre = np.floor(fractional[mesh].mean(1) + NUDGE)
    mesh = mesh[(cell_of_centre == 0).all(1)]
    if len(mesh) != 2 * sites_per_cell:  # by Euler's formula, a torus has two triangles for each vertex
        raise InputError(KEY, "the sites do not form one layer, or the cell is very oblique. Give one layer's cell.")

    corner_sites = []
    for corners in mesh:
        shifts = np.pad(offsets[corners] - offsets[corners[0]], ((0, 0), (0, lattice.dimensions - 2)))
        corner_cells = np.stack([shifted_cells(lattice, shift) for shift in shifts])  # (3, cells)
        is_inside = (corner_cells >= 0).all(0)  # no corner lies beyond an open edge
        corner_sites.append(corner_cells[:, is_inside] * sites_per_cell + sublattices[corners, None])
    return np.concatenate(corner_sites, 1)


def _flat_vectors(vectors: np.ndarray) -> np.ndarray:
    """(2, 2): two vectors in their own plane, seen from the side that z points to, in units of the first's length."""
    first, second = np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1]))) / np.linalg.norm(vectors[0])
    normal = np.cross(first, second)
    handedness = -1 if normal[2] < -1e-9 else 1
    return np.array([[1, 0], [first @ second, handedness * np.linalg.norm(normal)]])


def topological_charge(dipoles: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """From dipoles (3, ..., sites) of any length to (...,), over the `triangles` with these `corners`."""
    lengths = np.sqrt(_dot(dipoles, dipoles))
    a, b, c = (dipoles[..., sites] for sites in corners)
    length_a, length_b, length_c = (lengths[..., sites] for sites in corners)
    # The formula is multiplied through by the three lengths, so that a dipole of length 0 needs no division.
    volume = _dot(a, np.cross(b, c, axis=0))
    denominator = length_a * length_b * length_c + _dot(a, b) * length_c + _dot(b, c) * length_a + _dot(c, a) * length_b
    # Three directions in one plane cover either nothing or, with a sign that rounding would choose, half the sphere.
    # Such a triangle counts for nothing.
    has_volume = np.abs(volume) > COPLANAR_VOLUME * length_a * length_b * length_c
    half_angles = np.where(has_volume, np.arctan2(volume, denominator), 0)
    # cumsum adds in a fixed order.
    total = np.cumsum(half_angles, -1)[..., -1] if corners.size else np.zeros(half_angles.shape[:-1])
    return (total / (2 * np.pi)).round(CHARGE_DECIMALS) + 0.0  # adding 0.0 turns -0.0 into 0.0


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
