"""What a neutron sees of the moments and of the atoms' motion. Lengths are in angstrom.

    neutron = sum_ab (delta_ab - Q_a Q_b / Q^2) M_a M_b*,    M(Q) = sum_j exp(-i Q.r_j) f_j(Q) g_j S_j / sqrt(sites)
    nuclear = |sum_j exp(-i Q.r_j) (b_j / p) Q.u_j|^2 / sites

Here f is the magnetic form factor, g the g tensor, b the coherent scattering length and u an atom's displacement.
With p = gamma r_0 / 2, either one times p^2 k_f / k_i is the cross section of a magnetic site.

A capital Q is Cartesian, with three components. A small q is in reciprocal lattice units, with one for each direction
of the lattice.
"""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..crystal.form_factors import read_form_factor, scattering_length
from ..crystal.lattice import Lattice
from ..energy.system import System
from ..errors import InputError

MAGNETIC_LENGTH = 2.6954  # fm, p: the scattering length of one Bohr magneton
# The nine real numbers in the Hermitian tensor x_a x_b*
TENSOR_PARTS = ("xx", "yy", "zz", "xy_re", "xy_im", "xz_re", "xz_im", "yz_re", "yz_im")
# A |Q| below this, in units of 1 / the cell's size, is what rounding has left of Q = 0. It has no direction.
ZERO_Q = 1e-12

Array = TypeVar("Array", np.ndarray, Tensor)


def cartesian(vectors: np.ndarray, q: np.ndarray) -> np.ndarray:
    """(n, 3): the wave vectors (n, d) `q`, which are in the reciprocal units of the lattice `vectors`."""
    # The pseudoinverse also serves a plane or a chain in a space of more dimensions.
    reciprocal_vectors = 2 * np.pi * np.linalg.pinv(vectors).T
    Q = q @ reciprocal_vectors
    return np.pad(Q, [(0, 0), (0, 3 - Q.shape[1])])


def reduced(vectors: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """(n, d): the Cartesian (n, 3) `Q` in reciprocal lattice units. A plane or a chain sees only the part along it."""
    return Q[:, : vectors.shape[1]] @ vectors.T / (2 * np.pi)


def transverse(Q: np.ndarray) -> np.ndarray:
    """(n, 3, 3): P, such that |P M|^2 is the part of |M|^2 across Q. At Q = 0 it is the mean over directions, 2/3."""
    length = np.linalg.norm(Q, axis=1)[:, None]
    direction = Q / np.where(length > 0, length, 1)
    projector = np.eye(3) - direction[:, :, None] * direction[:, None]
    return np.where(length[..., None] > 0, projector, np.sqrt(2 / 3) * np.eye(3))


def magnetic_amplitudes(system: System, Q: np.ndarray) -> np.ndarray:
    """(n, sublattices, 3, 3): P f g, which takes each sublattice's S(Q) to its share of the scattered amplitude."""
    cell_size = np.abs(system.lattice.vectors).max()
    has_direction = np.linalg.norm(Q, axis=1, keepdims=True) * cell_size > ZERO_Q
    Q = Q * has_direction
    length = np.linalg.norm(Q, axis=1)
    form_factors = [read_form_factor(site.ion, site.form_factor) for site in system.sites]
    factors = np.stack([form_factor(length) for form_factor in form_factors], 1)  # (n, sublattices)
    return factors[..., None, None] * (transverse(Q)[:, None] @ system.g)


def scattering_lengths(crystal: Lattice) -> np.ndarray:
    """(atoms,): the coherent lengths in fm. A position with several occupants has their mean."""
    key = "lattice.atoms"
    lengths = []
    for occupants in crystal.occupants:
        if not occupants or not all(occupant.element for occupant in occupants):
            raise InputError(key, "nuclear scattering needs every atom's element. Name them, as in { Fe = [0, 0, 0] }.")
        shares = [occupant.occupancy * scattering_length(str(occupant.element), key) for occupant in occupants]
        lengths.append(sum(shares))
    return np.array(lengths)


def nuclear_amplitudes(crystal: Lattice, Q: np.ndarray) -> np.ndarray:
    """(n, atoms, 3): b Q / p, which takes each atom's u(Q) to its share of the one-phonon amplitude."""
    return Q[:, None] * scattering_lengths(crystal)[:, None] / MAGNETIC_LENGTH


def tensor_parts(waves: Array) -> Array:
    """From complex (3, ...) to (9, ...): the real numbers in x_a x_b*, in the order of TENSOR_PARTS."""
    real = waves.real
    imag = waves.imag
    parts = [real[a] * real[a] + imag[a] * imag[a] for a in range(3)]
    for a, b in ((0, 1), (0, 2), (1, 2)):
        parts.append(real[a] * real[b] + imag[a] * imag[b])
        parts.append(imag[a] * real[b] - real[a] * imag[b])
    if isinstance(waves, Tensor):
        return torch.stack(parts)
    return np.stack(parts)


def sphere(count: int) -> np.ndarray:
    """(count, 3): directions that cover the sphere evenly, on a Fibonacci spiral."""
    index = np.arange(count)
    height = (2 * index + 1) / count - 1  # equal steps in height cut a sphere into equal areas
    golden_angle = np.pi * (3 - np.sqrt(5))  # far from any simple fraction of a turn, so points do not line up
    azimuth = golden_angle * index
    radius = np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), height], 1)
