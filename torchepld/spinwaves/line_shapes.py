"""From the modes' lines to an intensity over omega. Each line has unit area, and keeps its own width."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .mode_weights import Lines


class _Faddeeva(torch.autograd.Function):
    """w(z) = exp(-z^2) erfc(-iz), which torch lacks."""

    @staticmethod
    def forward(context: Any, z: Tensor) -> Tensor:
        from scipy.special import wofz

        w = torch.from_numpy(wofz(z.detach().numpy()))
        context.save_for_backward(2j / math.sqrt(math.pi) - 2 * z * w)
        return w

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        return gradients[0] * context.saved_tensors[0].conj()


class LineShape(NamedTuple):
    """A Lorentzian of full width `fwhm`, or else a Gaussian whose sigma is `resolution`."""

    fwhm: float | None
    resolution: float | None

    def __call__(self, offset: Tensor, width: Tensor) -> Tensor:
        """At `offset` from the centre, convolved with the mode's own Lorentzian of half `width`."""
        if self.resolution is None:
            half = (self.fwhm or 0) / 2 + width
            return half / (math.pi * (offset * offset + half * half))
        sigma, height = self.resolution, 1 / (self.resolution * math.sqrt(2 * math.pi))
        if width.detach().max() < 1e-12 * sigma:
            return height * torch.exp(-0.5 * (offset / sigma).square())
        return height * _Faddeeva.apply((offset + 1j * width) / (sigma * math.sqrt(2))).real


def occupation(omega: Tensor, temperature: float) -> Tensor:
    """n_B. It is taken as 0 at omega = 0, where it has no value."""
    if not temperature:
        return torch.zeros_like(omega)
    ratio = torch.where(omega > 0, omega / temperature, 1)
    return torch.where(omega > 0, torch.exp(-ratio) / -torch.expm1(-ratio), 0)


def broadened(lines: Lines, column: str, omega: Tensor, shape: LineShape, temperature: float, gain: bool) -> Tensor:
    """(q, omega): the lines at +omega with 1 + n_B, or with `gain` at -omega with n_B."""
    factor = occupation(lines.omega, temperature) + (0 if gain else 1)
    offsets = (-omega if gain else omega) - lines.omega[..., None]
    return torch.einsum(
        "qm,qmw->qw", factor * lines.weights[column], shape(offsets, lines.width.clamp(min=0)[..., None])
    )
