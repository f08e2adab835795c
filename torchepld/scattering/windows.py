"""Overlapping Gaussian windows over a stream of samples, and their spectra.

A window exp(-sigma^2 t^2) convolves S with a Gaussian of width sigma. Each window's weighted mean is taken out first
and kept as the elastic weight; the split is orthogonal, so  integral S d omega + elastic = static  over all omega.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..model.scattering_protocol import Spectrum
from .neutron import tensor_parts

HALF_WINDOW, HOPS = 3.0, 3  # a window spans +-3 / sigma, and the next starts a third of it later
LONGEST = 2**26
CACHED_NUMBERS, DEVICE_NUMBERS = 2**18, 2**25  # transformed at once on a CPU, and on a GPU


class Windows:
    """Windows of `length` samples `interval` apart in time. The frequencies are spacing * (-reach ... reach)."""

    def __init__(self, spectrum: Spectrum, interval: float) -> None:
        self.width = spectrum.resolution * interval  # sigma, in radians per sample
        if self.width * LONGEST < 2 * HALF_WINDOW:
            raise InputError("spectrum.resolution", "its window fits in no memory. Give a coarser one.")
        self.hop = math.ceil(2 * HALF_WINDOW / spectrum.resolution / interval / HOPS)
        self.length = HOPS * self.hop
        # A length that transforms quickly, and puts the frequencies 0.5 to 0.7 sigma apart
        self.padded = min(base << max(0, math.ceil(math.log2(1.5 * self.length / base))) for base in (4, 5, 6))
        self.spacing = 2 * math.pi / (self.padded * interval)
        self.reach = int(spectrum.omega_max / self.spacing)

    def count(self, samples: int) -> int:
        """The windows that so many samples complete."""
        return max(0, (samples - self.length) // self.hop + 1)

    def shape(self, device: torch.device) -> Tensor:
        """(length,), with squares that sum to 1."""
        values = np.exp(-((self.width * (np.arange(self.length) - (self.length - 1) / 2)) ** 2))
        return torch.tensor(values / np.linalg.norm(values), dtype=torch.float32, device=device)

    def move_on(self, buffer: Tensor) -> None:
        for start in range(0, self.length - self.hop, self.hop):
            buffer[..., start : start + self.hop] = buffer[..., start + self.hop : start + 2 * self.hop]

    def close(self, buffer: Tensor, tensor: bool) -> Tensor:
        """From a full (members, components, q, length) to (members, parts, q, omega + 2): S, elastic and static weight.

        The components' squares are summed, or with `tensor` all their products are kept. The buffer moves on by a hop.
        """
        members, components, wave_vectors, _ = buffer.shape
        found = buffer.real.new_empty(members, 9 if tensor else 1, wave_vectors, 2 * self.reach + 3)
        window = self.shape(buffer.device)
        weights, interleaved = window.square().to(buffer.dtype), window.repeat_interleave(2)
        # On a CPU a piece fits in the cache, and every member goes through the same shapes, so that its bits do not
        # depend on the batch. A GPU takes as many members at once as it may.
        rows = max(1, (CACHED_NUMBERS if buffer.is_cpu else DEVICE_NUMBERS) // (components * self.padded))
        piece = min(rows, wave_vectors)
        group = 1 if buffer.is_cpu else min(members, rows // piece)
        padded = buffer.new_zeros(group * components * piece, self.padded)
        for some, their in zip(buffer.split(group), found.split(group)):
            for waves, out in zip(some.split(piece, 2), their.split(piece, 2)):
                work = padded[: math.prod(waves.shape[:3])].unflatten(0, waves.shape[:3])
                mean = waves @ weights
                torch.sub(waves, mean[..., None], out=work[..., : self.length])
                self.move_on(waves)
                torch.view_as_real(work).flatten(-2)[..., : 2 * self.length] *= interleaved
                density = _products(torch.fft.ifft(work, norm="forward"), tensor)
                out[..., : self.reach] = density[..., self.padded - self.reach :]
                out[..., self.reach : -2] = density[..., : self.reach + 1]
                out[..., -2] = _products(mean, tensor)
                out[..., -1] = density.sum(-1)
        found[..., :-2] /= self.padded * self.spacing
        found[..., -1] = found[..., -1] / self.padded + found[..., -2]
        return found


def _products(waves: Tensor, tensor: bool) -> Tensor:
    """From (members, components, ...), which it may overwrite, to (members, parts, ...)."""
    if tensor:
        return tensor_parts(waves.transpose(0, 1)).transpose(0, 1)
    squares = torch.view_as_real(waves).square_().sum(1, keepdim=True)
    return squares[..., 0] + squares[..., 1]
