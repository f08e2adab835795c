"""The bath's noise as filters driven by white noise, which keeps coloured noise Markovian and resumable.

Each real part of Gamma is sqrt(gamma / w) xi, where xi has the spectrum

    classical          T
    quantum-thermal    |e| n_B(|e|)                within 0.4% for |e| < 10 T
    quantum            that, plus |e| / 2          within 2% for cutoff / 300 < |e| < cutoff / 2

A filter H(s) = direct + sum_k r_k / (s - p_k) runs in the time `scale * t`, where scale is T or the cutoff, and
gives the spectrum scale |H(i e / scale)|^2. Its states u_k take implicit midpoint steps, which are stable at any dt.
"""

from dataclasses import dataclass, field

import numpy as np
import torch

from ..algebra.noise import Stream
from .coefficient import Coefficient

# |H(ix)|^2 = x / (e^x - 1), fitted by experiments/fit_kernel_constants.py
THERMAL_POLES = [-0.08318474, -0.56328824, -9.16708017, -2.10761649, -4.98330791 + 3.58069787j]
THERMAL_ZEROS = [-8.59984655e-02, -6.60652892e-01, -1.09634753e03, -2.50483785e-03 + 15.40266425j]
THERMAL_GAIN = 0.99826473


@dataclass(frozen=True, eq=False)
class Filter:
    stream: Stream
    scale: Coefficient
    direct: float = 0.0
    poles: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    residues: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))

    def coefficients(self, dt: float) -> tuple[Coefficient, Coefficient, list[tuple[Coefficient, Coefficient]]]:
        """A normal's gain straight through, what it adds to a state in half a step, and each pole's growth."""
        gain = Coefficient.derive(lambda scale: self.direct * (scale / dt).sqrt(), self.scale)
        kick = Coefficient.derive(lambda scale: (scale * dt).sqrt() / 2, self.scale)
        return gain, kick, [self._growth(pole, dt) for pole in self.poles]

    def _growth(self, pole: complex, dt: float) -> tuple[Coefficient, Coefficient]:
        """The real and imaginary parts of q / (1 - q), q = pole scale dt / 2: a state's change in half a step."""

        def parts(scale: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
            real, imag = scale * (pole.real * dt / 2), scale * (pole.imag * dt / 2)
            norm = (1 - real) * (1 - real) + imag * imag
            return (real * (1 - real) - imag * imag) / norm, imag / norm

        return (
            Coefficient.derive(lambda scale: parts(scale)[0], self.scale),
            Coefficient.derive(lambda scale: parts(scale)[1], self.scale),
        )

    def stationary_root(self) -> np.ndarray:
        """(poles, poles): turns complex normals, of unit variance in each part, into stationary states."""
        variances, axes = np.linalg.eigh(-1 / (self.poles[:, None] + self.poles.conj()))
        return axes * np.sqrt(variances.clip(0))


def _rational(stream: Stream, scale: Coefficient, poles: np.ndarray, zeros: np.ndarray, gain: float) -> Filter:
    """The partial fractions of gain prod(1 - s / zeros) / prod(1 - s / poles)."""
    residues = [
        -gain * pole * np.prod(1 - pole / zeros) / np.prod(1 - pole / np.delete(poles, k))
        for k, pole in enumerate(poles)
    ]
    return Filter(stream, scale, 0.0, poles, np.array(residues))


def _with_conjugates(roots: list[complex]) -> np.ndarray:
    return np.array(roots + [root.conjugate() for root in roots if root.imag], complex)


def white(temperature: Coefficient) -> Filter:
    return Filter(Stream.PHONON, temperature, direct=1.0)


def thermal(temperature: Coefficient) -> Filter:
    poles, zeros = _with_conjugates(THERMAL_POLES), _with_conjugates(THERMAL_ZEROS)
    return _rational(Stream.PHONON, temperature, poles, zeros, THERMAL_GAIN)


def zero_point(cutoff: Coefficient) -> Filter:
    """Alternating zeros and poles make the half derivative; a fourth-order Butterworth filter cuts it off."""
    zeros = -(4.0 ** np.arange(7)) / 2500 + 0j
    poles = np.concatenate([2 * zeros, -np.exp(1j * np.pi * np.array([1, -1, 3, -3]) / 8)])
    x = np.geomspace(1 / 100, 1 / 4, 50)[:, None]
    shape = np.abs(np.prod(1 - 1j * x / zeros, axis=1) / np.prod(1 - 1j * x / poles, axis=1))
    return _rational(Stream.ZERO_POINT, cutoff, poles, zeros, float(np.mean(np.sqrt(x[:, 0] / 2) / shape)))
