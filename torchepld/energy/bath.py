"""The bath's noise as filters driven by white noise, which keeps coloured noise Markovian and resumable.

Each real part of the phonons' random force Gamma is sqrt(gamma / w) xi, where xi has this spectrum in the energy e:

    classical          T
    quantum-thermal    |e| n_B(|e|)                within 0.4% for |e| < 10 T
    quantum            that, plus |e| / 2          within 2% for cutoff / 300 < |e| < cutoff / 2

A filter has the transfer function H(s) = direct + sum_k r_k / (s - p_k). It runs in the time `scale * t`, where scale
is T or the cutoff, and gives the spectrum scale |H(i e / scale)|^2. Each pole p_k has a state u_k, which obeys
du_k/dt = p_k u_k + white noise in that time. The states take implicit midpoint steps, which are stable at any dt;
`schemes.noise` takes them.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..algebra.noise import Stream
from .coefficient import Coefficient

# |H(ix)|^2 = x / (e^x - 1), fitted by experiments/fit_kernel_constants.py. A complex root stands for its conjugate too.
THERMAL_POLES = [-0.08318474, -0.56328824, -9.16708017, -2.10761649, -4.98330791 + 3.58069787j]
THERMAL_ZEROS = [-8.59984655e-02, -6.60652892e-01, -1.09634753e03, -2.50483785e-03 + 15.40266425j]
THERMAL_GAIN = 0.99826473


class StepCoefficients(NamedTuple):
    """What a filter needs for a step of a certain length."""

    gain: Coefficient  # from a standard normal straight through to the output
    kick: Coefficient  # what a standard normal adds to a state in half a step
    growth: list[tuple[Coefficient, Coefficient]]  # by pole; see `Filter._growth`


@dataclass(frozen=True, eq=False)
class Filter:
    """One independent part of the noise.

    Attributes:
        stream: The random numbers that drive it.
        scale: The energy that sets its speed and its size: the temperature or the cutoff.
        direct: The part of H that has no memory.
        poles: (poles,), the complex p_k.
        residues: (poles,), the complex r_k.
    """

    stream: Stream
    scale: Coefficient
    direct: float = 0.0
    poles: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    residues: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))

    def coefficients(self, dt: float) -> StepCoefficients:
        """For steps of length `dt`. White noise that is held through a step has the variance 1 / dt."""
        gain = Coefficient.derive(lambda scale: self.direct * (scale / dt).sqrt(), self.scale)
        kick = Coefficient.derive(lambda scale: (scale * dt).sqrt() / 2, self.scale)
        growth = [self._growth(pole, dt) for pole in self.poles]
        return StepCoefficients(gain, kick, growth)

    def _growth(self, pole: complex, dt: float) -> tuple[Coefficient, Coefficient]:
        """The real and imaginary parts of q / (1 - q), with q = pole scale dt / 2.

        That is a state's relative change in half a step, since the implicit rule has u_middle = u / (1 - q).
        """

        def parts(scale: Tensor) -> tuple[Tensor, Tensor]:
            q_real = scale * (pole.real * dt / 2)
            q_imag = scale * (pole.imag * dt / 2)
            denominator = (1 - q_real) * (1 - q_real) + q_imag * q_imag
            return (q_real * (1 - q_real) - q_imag * q_imag) / denominator, q_imag / denominator

        real = Coefficient.derive(lambda scale: parts(scale)[0], self.scale)
        imag = Coefficient.derive(lambda scale: parts(scale)[1], self.scale)
        return real, imag

    def stationary_root(self) -> np.ndarray:
        """(poles, poles): turns complex normals, of unit variance in each part, into stationary states.

        It is a square root of the states' covariance, -1 / (p_j + p_k*), which solves their Lyapunov equation.
        """
        covariance = -1 / (self.poles[:, None] + self.poles.conj())
        variances, axes = np.linalg.eigh(covariance)
        return axes * np.sqrt(variances.clip(0))  # rounding may take the smallest below 0


def _rational(stream: Stream, scale: Coefficient, poles: np.ndarray, zeros: np.ndarray, gain: float) -> Filter:
    """The filter H(s) = gain prod(1 - s / zeros) / prod(1 - s / poles), in partial fractions."""
    residues = []
    for number, pole in enumerate(poles):
        other_poles = np.delete(poles, number)
        residues.append(-gain * pole * np.prod(1 - pole / zeros) / np.prod(1 - pole / other_poles))
    return Filter(stream, scale, 0.0, poles, np.array(residues))


def _with_conjugates(roots: list[complex]) -> np.ndarray:
    conjugates = [root.conjugate() for root in roots if root.imag]
    return np.array(roots + conjugates, complex)


def white(temperature: Coefficient) -> Filter:
    """Classical noise, of the spectrum T."""
    return Filter(Stream.PHONON, temperature, direct=1.0)


def thermal(temperature: Coefficient) -> Filter:
    """The thermal part of quantum noise, of the spectrum |e| n_B(|e|)."""
    poles = _with_conjugates(THERMAL_POLES)
    zeros = _with_conjugates(THERMAL_ZEROS)
    return _rational(Stream.PHONON, temperature, poles, zeros, THERMAL_GAIN)


def zero_point(cutoff: Coefficient) -> Filter:
    """The zero-point part of quantum noise, of the spectrum |e| / 2 below the `cutoff`. So |H(ix)| = sqrt(x / 2)."""
    # Zeros and poles that alternate at equal ratios make |H| rise half of the way, on a logarithmic scale. That gives
    # it the mean slope 1/2 of a half derivative.
    zeros = -(4.0 ** np.arange(7)) / 2500 + 0j
    ladder_poles = 2 * zeros
    # A fourth-order Butterworth filter cuts it off at x = 1.
    butterworth_poles = -np.exp(1j * np.pi * np.array([1, -1, 3, -3]) / 8)
    poles = np.concatenate([ladder_poles, butterworth_poles])
    # The gain is fitted well inside the band, away from both of its edges.
    x = np.geomspace(1 / 100, 1 / 4, 50)[:, None]
    response = np.abs(np.prod(1 - 1j * x / zeros, axis=1) / np.prod(1 - 1j * x / poles, axis=1))
    gain = float(np.mean(np.sqrt(x[:, 0] / 2) / response))
    return _rational(Stream.ZERO_POINT, cutoff, poles, zeros, gain)
