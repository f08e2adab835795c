"""Overlapping Gaussian windows over a stream of samples, and their spectra.

This is Welch's method: the spectrum is the mean of the periodograms of many windows, so a run keeps only the samples of
one. A window exp(-sigma^2 t^2) convolves S with a Gaussian of width sigma, which is the spectrum's resolution.

Each window's weighted mean is taken out first and kept as the *elastic* weight, so that a Bragg peak does not drown the
low frequencies. The split is orthogonal, so over all omega

    integral S d omega + elastic = static,

where the *static* weight is the equal-time structure factor.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..model.scattering_protocol import Spectrum
from .neutron import TENSOR_PARTS, tensor_parts

# A window spans this many times 1 / sigma to each side. It has fallen to exp(-9) there, so the cut hardly rings.
HALF_WINDOW = 3.0
# The next window starts a length / HOPS later, so that what one window suppresses at its edge another weighs fully.
HOPS = 3
# The samples in a window. A longer one would fit in no memory.
MAX_LENGTH = 2**26
# Zeros pad a window to at least this many times its length, which puts the frequencies 0.5 to 0.7 sigma apart.
MIN_PADDING = 1.5
# The padded length is one of these times a power of two, which transforms quickly.
FAST_LENGTHS = (4, 5, 6)
# The numbers that are transformed at once: on a CPU what fits in the cache, and on a GPU enough to keep it busy.
CPU_NUMBERS_AT_ONCE = 2**18
GPU_NUMBERS_AT_ONCE = 2**25

# Where the two weights stand in a window's result, after the frequencies
ELASTIC = -2
STATIC = -1


class Windows:
    """The windows for a `spectrum` whose samples are an `interval` of time apart.

    Attributes:
        length: The samples in a window.
        hop: The samples from the start of one window to that of the next.
        padded: The length of the FFT.
        spacing: The distance between frequencies.
        reach: The frequencies that are kept are spacing * (-reach, ..., reach).
    """

    def __init__(self, spectrum: Spectrum, interval: float) -> None:
        self.width = spectrum.resolution * interval  # sigma, in radians per sample
        if self.width * MAX_LENGTH < 2 * HALF_WINDOW:
            raise InputError("spectrum.resolution", "its window fits in no memory. Give a coarser one.")
        self.hop = math.ceil(2 * HALF_WINDOW / spectrum.resolution / interval / HOPS)
        self.length = HOPS * self.hop
        self.padded = _fast_length(MIN_PADDING * self.length)
        self.spacing = 2 * math.pi / (self.padded * interval)
        self.reach = int(spectrum.omega_max / self.spacing)

    def count(self, samples: int) -> int:
        """The windows that so many samples complete."""
        return max(0, (samples - self.length) // self.hop + 1)

    def shape(self, device: torch.device) -> Tensor:
        """(length,): the window, with squares that sum to 1."""
        from_centre = np.arange(self.length) - (self.length - 1) / 2
        values = np.exp(-((self.width * from_centre) ** 2))
        return torch.tensor(values / np.linalg.norm(values), dtype=torch.float32, device=device)

    def move_on(self, buffer: Tensor) -> None:
        """Drop the oldest hop of `buffer` (..., length), in place, which frees its last one."""
        # One hop at a time, since the source and the target of a copy must not overlap.
        for start in range(0, self.length - self.hop, self.hop):
            buffer[..., start : start + self.hop] = buffer[..., start + self.hop : start + 2 * self.hop]

    def close(self, buffer: Tensor, tensor: bool) -> Tensor:
        """The spectrum of a full window. The buffer then moves on by a hop.

        Args:
            buffer: (members, components, q, length), complex.
            tensor: Whether all products of the components are kept. Otherwise their squares are summed.

        Returns:
            (members, parts, q, omega + 2): S at each frequency, then the elastic and the static weight.
        """
        members, components, q_count, _ = buffer.shape
        parts = len(TENSOR_PARTS) if tensor else 1
        frequency_count = 2 * self.reach + 1
        spectra = buffer.real.new_empty(members, parts, q_count, frequency_count + 2)
        window = self.shape(buffer.device)
        mean_weights = window.square().to(buffer.dtype)
        interleaved_window = window.repeat_interleave(2)  # for real and imaginary parts in turn

        # On a CPU a piece fits in the cache, and every member goes through the same shapes, so that its bits do not
        # depend on the batch. A GPU takes as many members at once as it may.
        numbers_at_once = CPU_NUMBERS_AT_ONCE if buffer.is_cpu else GPU_NUMBERS_AT_ONCE
        rows_at_once = max(1, numbers_at_once // (components * self.padded))
        q_at_once = min(rows_at_once, q_count)
        members_at_once = 1 if buffer.is_cpu else min(members, rows_at_once // q_at_once)
        # Only the first `length` columns are ever written, so the rest stays the padding of zeros.
        scratch = buffer.new_zeros(members_at_once * components * q_at_once, self.padded)

        for group_samples, group_spectra in zip(buffer.split(members_at_once), spectra.split(members_at_once)):
            for samples, out in zip(group_samples.split(q_at_once, 2), group_spectra.split(q_at_once, 2)):
                series_shape = samples.shape[:3]
                signal = scratch[: math.prod(series_shape)].unflatten(0, series_shape)
                mean = samples @ mean_weights
                torch.sub(samples, mean[..., None], out=signal[..., : self.length])
                self.move_on(samples)
                torch.view_as_real(signal).flatten(-2)[..., : 2 * self.length] *= interleaved_window
                # S is defined with exp(+i omega t), which is the inverse transform without its factor 1 / n.
                periodogram = _products(torch.fft.ifft(signal, norm="forward"), tensor)
                out[..., : self.reach] = periodogram[..., self.padded - self.reach :]  # negative frequencies come last
                out[..., self.reach : ELASTIC] = periodogram[..., : self.reach + 1]
                out[..., ELASTIC] = _products(mean, tensor)
                out[..., STATIC] = periodogram.sum(-1)

        # By Parseval's theorem, the periodogram's mean is all the inelastic weight, also that beyond `reach`.
        spectra[..., :ELASTIC] /= self.padded * self.spacing
        spectra[..., STATIC] = spectra[..., STATIC] / self.padded + spectra[..., ELASTIC]
        return spectra


def _fast_length(minimum: float) -> int:
    """The shortest length of at least `minimum` that is one of FAST_LENGTHS times a power of two."""
    lengths = []
    for base in FAST_LENGTHS:
        doublings = max(0, math.ceil(math.log2(minimum / base)))
        lengths.append(base * 2**doublings)
    return min(lengths)


def _products(waves: Tensor, tensor: bool) -> Tensor:
    """From complex (members, components, ...), which it may overwrite, to real (members, parts, ...)."""
    if tensor:
        return tensor_parts(waves.transpose(0, 1)).transpose(0, 1)
    squares = torch.view_as_real(waves).square_().sum(1, keepdim=True)
    return squares[..., 0] + squares[..., 1]
