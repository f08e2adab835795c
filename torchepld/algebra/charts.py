"""The paper's chart of CP^(N-1), the space of a site's states (arXiv:2507.19764).

A state of N complex amplitudes c has 2N - 2 real parameters, once its norm and its overall phase are dropped. The chart
uses Nemoto's angles Omega = (x_1 ... x_(N-1), phi_1 ... phi_(N-1)): the x are hyperspherical angles for the moduli, and
the phi are the phases relative to the first amplitude.
"""

import torch
from torch import Tensor


def to_amplitudes(angles: Tensor) -> Tensor:
    """The state that the paper's angles stand for: c_a = exp(i phi_(a-1)) cos x_a prod_(b<a) sin x_b.

    Here a runs from 1 to N, with phi_0 = x_N = 0. `to_angles` is the inverse.

    Args:
        angles: (..., 2N - 2), first x_1 ... x_(N-1) and then phi_1 ... phi_(N-1), in radians.

    Returns:
        (..., N) complex amplitudes of norm 1, of which the first is real.

    >>> to_amplitudes(torch.zeros(2)).tolist()
    [(1+0j), 0j]
    """
    x, phi = angles.chunk(2, dim=-1)
    moduli = []
    product_of_sines = torch.ones_like(x[..., 0])
    for angle in x.unbind(-1):
        moduli.append(product_of_sines * angle.cos())
        product_of_sines = product_of_sines * angle.sin()
    modulus = torch.stack([*moduli, product_of_sines], -1)
    phase = torch.nn.functional.pad(phi, (1, 0))  # phi_0 = 0
    return torch.complex(modulus * phase.cos(), modulus * phase.sin())


def to_angles(amplitudes: Tensor) -> Tensor:
    """The paper's angles of a state. It is the inverse of `to_amplitudes`.

    Args:
        amplitudes: (..., N) complex. The norm and the overall phase are dropped.

    Returns:
        (..., 2N - 2): first the x, in [0, pi/2], and then the phi, in [0, 2 pi).

    >>> to_angles(torch.tensor([1, 0j])).tolist()
    [0.0, 0.0]
    """
    modulus = amplitudes.abs()
    phase = amplitudes.angle()
    # tan x_a is the norm of all amplitudes after c_a, over |c_a|. As a ratio, it needs no normalised state.
    tail_norms = modulus.square().flip(-1).cumsum(-1).flip(-1).sqrt()
    x = torch.atan2(tail_norms[..., 1:], modulus[..., :-1])
    phi = (phase[..., 1:] - phase[..., :1]) % (2 * torch.pi)
    return torch.cat([x, phi], -1)


def tangents(angles: Tensor) -> Tensor:
    """(..., 2N - 2, N): the tangent vectors dc/dOmega_p at the (..., 2N - 2) angles."""

    def real_amplitudes(point: Tensor) -> Tensor:
        return torch.view_as_real(to_amplitudes(point))  # jacrev takes no complex output

    points = angles.reshape(-1, angles.shape[-1])
    jacobians = torch.func.vmap(torch.func.jacrev(real_amplitudes))(points)  # (points, N, 2, 2N - 2)
    real, imag = jacobians.unbind(-2)
    return torch.complex(real, imag).mT.reshape(*angles.shape, -1)


def symplectic_form(vectors: Tensor) -> Tensor:
    """(..., p, p): the real antisymmetric iB_pq = -2 Im <v_p|v_q> between (..., p, N) tangent vectors."""
    return -2 * (vectors.conj() @ vectors.mT).imag


def berry_matrix(angles: Tensor) -> Tensor:
    """The real matrix iB of the paper's equation of motion, iB dOmega/dt = dH/dOmega.

    Its entries are iB_pq = -2 Im <dc/dOmega_p|dc/dOmega_q>. It is singular wherever an amplitude vanishes, which is
    why runs integrate the amplitudes by default. The uniform measure on CP^(N-1) is sqrt(det iB) dOmega.

    Args:
        angles: (..., 2N - 2), as for `to_amplitudes`.

    Returns:
        (..., 2N - 2, 2N - 2), antisymmetric.

    >>> round(berry_matrix(torch.tensor([torch.pi / 4, 0])).det().item(), 4)
    1.0
    """
    return symplectic_form(tangents(angles))
