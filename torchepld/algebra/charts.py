"""The paper's chart of CP^(N-1): Nemoto's angles (x_1 ... x_(N-1), phi_1 ... phi_(N-1))."""

import torch
from torch import Tensor


def to_amplitudes(angles: Tensor) -> Tensor:
    """(..., 2N - 2) angles to (..., N) complex c_a = exp(i phi_(a-1)) cos x_a prod_(b<a) sin x_b.

    >>> to_amplitudes(torch.zeros(2)).tolist()
    [(1+0j), 0j]
    """
    x, phi = angles.chunk(2, dim=-1)
    moduli, sines = [], torch.ones_like(x[..., 0])
    for angle in x.unbind(-1):
        moduli.append(sines * angle.cos())
        sines = sines * angle.sin()
    modulus, phase = torch.stack([*moduli, sines], -1), torch.nn.functional.pad(phi, (1, 0))
    return torch.complex(modulus * phase.cos(), modulus * phase.sin())


def to_angles(amplitudes: Tensor) -> Tensor:
    """(..., N) complex amplitudes to (..., 2N - 2) angles, x in [0, pi/2] and phi in [0, 2 pi).

    The norm and the overall phase are dropped.

    >>> to_angles(torch.tensor([1, 0j])).tolist()
    [0.0, 0.0]
    """
    modulus, phase = amplitudes.abs(), amplitudes.angle()
    tails = modulus.square().flip(-1).cumsum(-1).flip(-1).sqrt()
    x = torch.atan2(tails[..., 1:], modulus[..., :-1])
    return torch.cat([x, (phase[..., 1:] - phase[..., :1]) % (2 * torch.pi)], -1)


def tangents(angles: Tensor) -> Tensor:
    """(..., 2N - 2, N): dc/dOmega_p."""
    flat = angles.reshape(-1, angles.shape[-1])
    jacobian = torch.func.jacrev(lambda at: torch.view_as_real(to_amplitudes(at)))
    real, imag = torch.func.vmap(jacobian)(flat).unbind(-2)
    return torch.complex(real, imag).mT.reshape(*angles.shape, -1)


def symplectic_form(vectors: Tensor) -> Tensor:
    """(..., p, p): the real antisymmetric iB between (..., p, N) tangent vectors."""
    return -2 * (vectors.conj() @ vectors.mT).imag


def berry_matrix(angles: Tensor) -> Tensor:
    """(..., 2N - 2, 2N - 2): the real matrix iB of the equation of motion iB dOmega/dt = dH/dOmega.

    It is singular wherever an amplitude vanishes. The uniform measure on CP^(N-1) is sqrt(det iB) dOmega.

    >>> round(berry_matrix(torch.tensor([torch.pi / 4, 0])).det().item(), 4)
    1.0
    """
    return symplectic_form(tangents(angles))
