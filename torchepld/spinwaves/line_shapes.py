"""From the modes' lines to an intensity over omega.

Each line has unit area. It is the instrument's line shape, convolved with the Lorentzian of the mode's own damping.
A mode gives a line at +omega, where the probe creates a quantum. Above T = 0 it gives one at -omega too, where the
probe absorbs one: the side of energy *gain*.
"""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..model.scattering_protocol import Modes, Powder
from ..scattering.channels import Probe
from .mode_weights import Domain, Lines, Probes, columns_of

# If every width is below this share of the resolution, the Voigt profile is a Gaussian, which is much cheaper.
NEGLIGIBLE_WIDTH = 1e-12


class _AutogradContext(Protocol):
    """What torch hands from `forward` to `backward`."""

    saved_tensors: tuple[Tensor, ...]

    def save_for_backward(self, *tensors: Tensor) -> None: ...


class _Faddeeva(torch.autograd.Function):
    """The Faddeeva function w(z) = exp(-z^2) erfc(-iz), which torch lacks, with its first derivative."""

    @staticmethod
    def forward(context: _AutogradContext, z: Tensor) -> Tensor:
        """scipy gives the value, and the derivative follows from it."""
        from scipy.special import wofz

        w = torch.from_numpy(wofz(z.detach().numpy()))
        derivative = 2j / math.sqrt(math.pi) - 2 * z * w
        context.save_for_backward(derivative)
        return w

    @staticmethod
    def backward(context: _AutogradContext, *gradients: Tensor) -> Tensor:
        (derivative,) = context.saved_tensors
        return gradients[0] * derivative.conj()  # torch's convention for a holomorphic function


class LineShape(NamedTuple):
    """A Lorentzian of full width `fwhm`, or else a Gaussian whose sigma is `resolution`."""

    fwhm: float | None
    resolution: float | None

    def __call__(self, offset: Tensor, width: Tensor) -> Tensor:
        """The line at `offset` from its centre, convolved with the mode's own Lorentzian of half `width`."""
        if self.resolution is None:
            half_width = (self.fwhm or 0) / 2 + width  # the widths of two Lorentzians add
            return half_width / (math.pi * (offset * offset + half_width * half_width))
        sigma = self.resolution
        height = 1 / (sigma * math.sqrt(2 * math.pi))
        if width.detach().max() < NEGLIGIBLE_WIDTH * sigma:
            return height * torch.exp(-0.5 * (offset / sigma).square())
        # A Gaussian convolved with a Lorentzian is the Voigt profile.
        return height * _Faddeeva.apply((offset + 1j * width) / (sigma * math.sqrt(2))).real


def occupation(omega: Tensor, temperature: float) -> Tensor:
    """The Bose occupation n_B. It is taken as 0 at omega = 0, where it has no value."""
    if not temperature:
        return torch.zeros_like(omega)
    # The branch that `where` discards must be finite too, or it would put NaN into the gradient.
    ratio = torch.where(omega > 0, omega / temperature, 1)
    # This is 1 / (exp(ratio) - 1), in a form that cannot overflow.
    return torch.where(omega > 0, torch.exp(-ratio) / -torch.expm1(-ratio), 0)


def broadened(lines: Lines, column: str, omega: Tensor, shape: LineShape, temperature: float, gain: bool) -> Tensor:
    """(q, omega): one `column`'s lines at +omega with the factor 1 + n_B, or with `gain` those at -omega with n_B."""
    thermal_factor = occupation(lines.omega, temperature) + (0 if gain else 1)
    energies = -omega if gain else omega
    offsets = energies - lines.omega[..., None]  # (q, places, omega)
    areas = thermal_factor * lines.weights[column]
    widths = lines.width.clamp(min=0)[..., None]  # a mode that grows has a negative one
    return torch.einsum("qm,qmw->qw", areas, shape(offsets, widths))


def intensity_map(probes: Probes, Q: np.ndarray, domains: list[Domain], request: Modes | Powder) -> Tensor:
    """(columns, q, omega): the sum of all lines of all `domains`, for one batch of Cartesian `Q` (q, 3).

    The `request` gives the energies, the line shape and the temperature.
    """
    omega = torch.tensor(request.omega)
    shape = LineShape(request.fwhm, request.resolution)
    sides = (False, True) if request.temperature else (False,)
    contributions = []
    for gain, domain, harmonic in itertools.product(sides, domains, probes.harmonics):
        # To give up the momentum Q, the probe creates a quantum of Q or absorbs one of -Q.
        lines = probes.lines(-Q if gain else Q, domain, harmonic, adjoint=gain)
        maps = [broadened(lines, column, omega, shape, request.temperature, gain) for column in lines.weights]
        signs = _gain_signs(probes.channels) if gain else 1
        contributions.append(torch.stack(maps) * signs)
    return sum(contributions[1:], contributions[0])


def _gain_signs(channels: Mapping[str, Probe]) -> Tensor:
    """(columns, 1, 1): -1 for the imaginary parts of a tensor, and otherwise 1.

    A mode's twin at -omega has the conjugate amplitudes, and so the conjugate tensor.
    """
    signs = []
    for name, probe in channels.items():
        columns = columns_of(name, probe)
        is_tensor = len(columns) > 1
        signs += [-1.0 if is_tensor and column.endswith("_im") else 1.0 for column in columns]
    return torch.tensor(signs, dtype=torch.float64).view(-1, 1, 1)
