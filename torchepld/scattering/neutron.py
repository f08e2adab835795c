"""What a neutron sees of the moments and of the atoms' motion. Lengths are in angstrom.

    neutron = sum_ab (delta_ab - Q_a Q_b / Q^2) M_a M_b*,    M(Q) = sum_j exp(-i Q.r_j) f_j(Q) g_j S_j / sqrt(sites)
    nuclear = |sum_j exp(-i Q.r_j) (b_j / p) Q.u_j|^2 / sites

With p = gamma r_0 / 2, either one times p^2 k_f / k_i is the cross section of a magnetic site.
"""

from typing import Any

import numpy as np
import torch

from ..crystal.form_factors import read_form_factor, scattering_length
from ..crystal.lattice import Lattice
from ..energy.system import System
from ..errors import InputError

MAGNETIC_LENGTH = 2.6954  # fm, p: the scattering length of one Bohr magneton
TENSOR_PARTS = ("xx", "yy", "zz", "xy_re", "xy_im", "xz_re", "xz_im", "yz_re", "yz_im")


def cartesian(vectors: np.ndarray, q: np.ndarray) -> np.ndarray:
    """(n, 3): the wave vectors (n, d) `q`, which are in the reciprocal units of the lattice `vectors`."""
    found = q @ (2 * np.pi * np.linalg.pinv(vectors).T)
    return np.pad(found, [(0, 0), (0, 3 - found.shape[1])])


def reduced(vectors: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """(n, d): the Cartesian (n, 3) `Q` in reciprocal lattice units. A plane or a chain sees only the part along it."""
    return Q[:, : vectors.shape[1]] @ vectors.T / (2 * np.pi)


def transverse(Q: np.ndarray) -> np.ndarray:
    """(n, 3, 3): P, such that |P M|^2 is the part of |M|^2 across Q. At Q = 0 it is the mean over directions, 2/3."""
    length = np.linalg.norm(Q, axis=1)[:, None]
    unit = Q / np.where(length > 0, length, 1)
    return np.where(length[..., None] > 0, np.eye(3) - unit[:, :, None] * unit[:, None], np.sqrt(2 / 3) * np.eye(3))


def magnetic_amplitudes(system: System, Q: np.ndarray) -> np.ndarray:
    """(n, sublattices, 3, 3): P f g, which takes each sublattice's S(Q) to its share of the scattered amplitude."""
    # What rounding has left of Q = 0 has no direction.
    Q = Q * (np.linalg.norm(Q, axis=1, keepdims=True) * np.abs(system.lattice.vectors).max() > 1e-12)
    length = np.linalg.norm(Q, axis=1)
    forms = [read_form_factor(site.ion, site.form_factor) for site in system.sites]
    factors = np.stack([form(length) for form in forms], 1)
    return factors[..., None, None] * (transverse(Q)[:, None] @ system.g)


def scattering_lengths(crystal: Lattice) -> np.ndarray:
    """(atoms,): the coherent lengths in fm. A position with several occupants has their mean."""
    key, lengths = "lattice.atoms", []
    for here in crystal.occupants:
        if not here or not all(one.element for one in here):
            raise InputError(key, "nuclear scattering needs every atom's element. Name them, as in { Fe = [0, 0, 0] }.")
        lengths.append(sum(one.occupancy * scattering_length(str(one.element), key) for one in here))
    return np.array(lengths)


def nuclear_amplitudes(crystal: Lattice, Q: np.ndarray) -> np.ndarray:
    """(n, atoms, 3): b Q / p, which takes each atom's u(Q) to its share of the one-phonon amplitude."""
    return Q[:, None] * scattering_lengths(crystal)[:, None] / MAGNETIC_LENGTH


def tensor_parts(waves: Any) -> Any:
    """From complex (3, ...) to (9, ...): the real numbers in x_a x_b*, in the order of TENSOR_PARTS."""
    real, imag = waves.real, waves.imag
    parts = [real[a] * real[a] + imag[a] * imag[a] for a in range(3)]
    for a, b in ((0, 1), (0, 2), (1, 2)):
        parts += [real[a] * real[b] + imag[a] * imag[b], imag[a] * real[b] - real[a] * imag[b]]
    return torch.stack(parts) if isinstance(waves, torch.Tensor) else np.stack(parts)


def sphere(count: int) -> np.ndarray:
    """(count, 3): directions that cover the sphere evenly, on a Fibonacci spiral."""
    n = np.arange(count)
    height, angle = (2 * n + 1) / count - 1, np.pi * (3 - np.sqrt(5)) * n
    radius = np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(angle), radius * np.sin(angle), height], 1)
