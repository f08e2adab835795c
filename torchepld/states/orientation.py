"""A standard direction for the spins of a state, where its model leaves the direction free.

A minimiser ends in any of the states that a symmetry relates. Turning that state to a standard direction makes what is
measured on it, such as a neutron's view, independent of the seed.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..energy.rotations import NO_DIPOLE, dipoles, has_spins, turned
from .effective_energy import EffectiveEnergy
from .minimiser import MAX_STATIONARY_FORCE, descend, force_scale

# A turn is free if the energy per site rises by no more than rounding, which has these two parts.
ROUNDING_OF_SCALE = 1e-13  # times the unit of energy
ROUNDING_OF_ENERGY = 1e-15  # times the energy itself, which may hold a large constant


class _Rotations(NamedTuple):
    """The two (3, 3) rotations that are tried on one member."""

    about_z: np.ndarray  # for a model that has only this axis of symmetry
    to_standard: np.ndarray  # for an isotropic one: collinear spins go along z, and coplanar ones into the xy plane


def _rotation_to_z(axis: np.ndarray, spins: np.ndarray) -> np.ndarray:
    """The rotation that takes the unit vector `axis` to z, and the first spin not along it into the xz plane."""
    # If all spins lie along the axis, a Cartesian direction stands in.
    for vector in (*spins, *np.eye(3)):
        across = vector - axis * (vector @ axis)
        if np.linalg.norm(across) > NO_DIPOLE:
            break
    new_x = across / np.linalg.norm(across)
    return np.array([new_x, np.cross(axis, new_x), axis])


def _main_axis(spins: np.ndarray) -> np.ndarray:
    """The normal of coplanar (n, 3) spins. For collinear ones, or those in no plane, the first one's direction."""
    first = spins[0] / np.linalg.norm(spins[0])
    normals = np.cross(first, spins)
    normals = normals[np.linalg.norm(normals, axis=1) > NO_DIPOLE]
    if len(normals) == 0:
        return first
    normal = normals[0] / np.linalg.norm(normals[0])
    is_coplanar = np.abs(spins @ normal).max() < NO_DIPOLE
    return normal if is_coplanar else first


def _rotations_for(spins: np.ndarray) -> _Rotations:
    """For the (sites, 3) dipoles of one member."""
    spins = spins[np.linalg.norm(spins, axis=1) > NO_DIPOLE]
    if len(spins) == 0:
        return _Rotations(about_z=np.eye(3), to_standard=np.eye(3))
    z = np.array([0.0, 0.0, 1.0])
    return _Rotations(about_z=_rotation_to_z(z, spins), to_standard=_rotation_to_z(_main_axis(spins), spins))


def standard_orientation(effective: EffectiveEnergy, amplitudes: Tensor) -> Tensor:
    """Minima (components, members, sites), each turned to a standard direction if that costs no energy."""
    system = effective.system
    if not has_spins(system):
        return amplitudes
    rotations = [_rotations_for(spins) for spins in dipoles(system, amplitudes, effective.values)]
    before = descend(effective, amplitudes, iterations=0)
    rounding = ROUNDING_OF_SCALE * force_scale(effective)[:, 0]
    max_energy = before.energy + rounding + ROUNDING_OF_ENERGY * before.energy.abs()

    # The full rotation is tried last, so that it wins where both are free.
    about_z = [rotation.about_z for rotation in rotations]
    to_standard = [rotation.to_standard for rotation in rotations]
    best = amplitudes
    for matrices in (about_z, to_standard):
        trials = [turned(system, member, matrix) for member, matrix in zip(amplitudes.unbind(1), matrices)]
        after = descend(effective, torch.stack(trials, 1), iterations=0)
        is_equal_minimum = (after.energy <= max_energy) & (after.residual < MAX_STATIONARY_FORCE)
        best = torch.where(is_equal_minimum[:, None], after.amplitudes, best)
    return best
