"""A standard direction for the spins of a state, where its model leaves the direction free."""

import numpy as np
import torch
from torch import Tensor

from ..energy.rotations import NO_DIPOLE, dipoles, has_spins, turned
from .effective_energy import EffectiveEnergy
from .minimiser import ACCEPTABLE, descend, force_scale


def _frame(z: np.ndarray, spins: np.ndarray) -> np.ndarray:
    """The rotation that takes the unit vector `z` to z, and the first spin that is not along it into the xz plane."""
    for spin in (*spins, *np.eye(3)):
        across = spin - z * (spin @ z)
        if np.linalg.norm(across) > NO_DIPOLE:
            break
    x = across / np.linalg.norm(across)
    return np.array([x, np.cross(z, x), z])


def _standard_frames(spins: np.ndarray) -> list[np.ndarray]:
    """Collinear spins go along z and coplanar ones into the xy plane; failing that, they only turn about z."""
    spins = spins[np.linalg.norm(spins, axis=1) > NO_DIPOLE]
    if not len(spins):
        return []
    first = spins[0] / np.linalg.norm(spins[0])
    normals = np.cross(first, spins)
    normals = normals[np.linalg.norm(normals, axis=1) > NO_DIPOLE]
    axis = first
    if len(normals):
        normal = normals[0] / np.linalg.norm(normals[0])
        axis = normal if np.abs(spins @ normal).max() < NO_DIPOLE else first
    return [_frame(axis, spins), _frame(np.eye(3)[2], spins)]


def standard_orientation(effective: EffectiveEnergy, amplitudes: Tensor) -> Tensor:
    """Minima (2N, members, sites), each turned to a standard direction if that costs no energy.

    Where the model leaves the direction free, a neutron's view of the state then does not depend on the seed.
    """
    system = effective.system
    if not has_spins(system):
        return amplitudes
    frames = [_standard_frames(spins) or [np.eye(3)] * 2 for spins in dipoles(system, amplitudes, effective.values)]
    before, rounding = descend(effective, amplitudes, iterations=0), 1e-13 * force_scale(effective)[:, 0]
    best = amplitudes
    for choice in (1, 0):
        trials = [turned(system, own, frame[choice]) for own, frame in zip(amplitudes.unbind(1), frames)]
        after = descend(effective, torch.stack(trials, 1), iterations=0)
        free = after.energy <= before.energy + rounding + 1e-15 * before.energy.abs()
        best = torch.where((free & (after.residual < ACCEPTABLE))[:, None], after.amplitudes, best)
    return best
