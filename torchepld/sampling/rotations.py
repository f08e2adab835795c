"""The dipoles of a state, and the state turned in spin space. Amplitudes are (2N, ..., sites)."""

import numpy as np
import torch
from torch import Tensor

from ..algebra.ordered import sum_last
from ..energy.system import System
from ..terms.site import groups

NO_DIPOLE = 1e-5


def has_spins(system: System) -> bool:
    return "S" in groups(system.site)


def _spin_matrices(system: System) -> Tensor:
    """(sublattices, 3, N, N); 0 for a site without a spin."""
    matrices = groups(system.site).get("S", np.zeros((3, system.levels, system.levels)))
    return torch.tensor(matrices, dtype=torch.complex128).expand(len(system.lattice.basis), -1, -1, -1)


def _generators(system: System) -> Tensor:
    """(sublattices, 3, N, N): what turns each site's amplitudes."""
    return _spin_matrices(system)


def complex_amplitudes(amplitudes: Tensor) -> Tensor:
    """(..., sites, N)."""
    return torch.complex(*amplitudes.chunk(2)).movedim(0, -1)


def real_amplitudes(c: Tensor) -> Tensor:
    return torch.cat([c.real, c.imag], -1).movedim(-1, 0)


def dipoles(system: System, amplitudes: Tensor) -> np.ndarray:
    """(..., sites, 3): <S>."""
    c = complex_amplitudes(amplitudes.detach())
    matrices = _spin_matrices(system).repeat(system.lattice.cells, 1, 1, 1)
    return torch.einsum("...sa,sxab,...sb->...sx", c.conj(), matrices, c).real.numpy()


def turned_by(system: System, amplitudes: Tensor, angles: Tensor) -> Tensor:
    """exp(-i angles . S) c, for rotation vectors (..., 3) that broadcast with the amplitudes' middle axes."""
    generators = _generators(system).to(amplitudes.device)
    c = complex_amplitudes(amplitudes).unflatten(-2, (-1, len(generators)))
    levels, axes = torch.linalg.eigh((angles[..., None, :, None, None] * generators).sum(-3))
    unitary = axes * torch.exp(-1j * levels)[..., None, :] @ axes.mH
    return real_amplitudes((unitary[..., None, :, :, :] * c[..., None, :]).sum(-1).flatten(-3, -2))


def turned(system: System, amplitudes: Tensor, rotation: np.ndarray) -> Tensor:
    """The state whose dipoles are those of `amplitudes`, times the proper (3, 3) `rotation`."""
    from scipy.spatial.transform import Rotation

    return turned_by(system, amplitudes, torch.tensor(Rotation.from_matrix(rotation).as_rotvec()))


def torque(system: System, amplitudes: Tensor, gradient: Tensor) -> Tensor:
    """(3, members, 1): the energy's slope under a turn of all spins together, from its `gradient` in the amplitudes."""
    generators = _generators(system).to(amplitudes.device)
    c, force = (complex_amplitudes(part).unflatten(-2, (-1, len(generators))) for part in (amplitudes, gradient))
    slopes = [(force.conj() * (one * c[..., None, :]).sum(-1)).imag for one in generators.unbind(1)]
    return sum_last(torch.stack(slopes).flatten(2))[..., None]


def time_reversed(system: System, amplitudes: Tensor) -> Tensor:
    conjugate = real_amplitudes(complex_amplitudes(amplitudes).conj().resolve_conj())
    return turned(system, conjugate, np.diag([-1.0, 1, -1]))
