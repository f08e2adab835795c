"""Interval arithmetic: ranges that are sure to hold a formula's values, for many boxes of its variables at once."""

import functools
from typing import Any

import numpy as np

from .formula import Functions


class Interval:
    """Real numbers from `low` to `high`. An end that is undefined is infinite."""

    def __init__(self, low: Any, high: Any) -> None:
        self.low = np.where(np.isnan(low), -np.inf, low)
        self.high = np.where(np.isnan(high), np.inf, high)

    @property
    def largest(self) -> np.ndarray:
        """A bound on the modulus."""
        return np.maximum(-self.low, self.high)

    @property
    def smallest(self) -> np.ndarray:
        return np.maximum(0, np.maximum(self.low, -self.high))

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Region):
            return other + self
        return Interval(self.low + other.low, self.high + other.high)

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Region):
            return other * self
        products = np.array([a * b for a in (self.low, self.high) for b in (other.low, other.high)])
        products[np.isnan(products)] = 0  # zero times an infinite end
        return Interval(products.min(0), products.max(0))

    def __truediv__(self, other: Any) -> Any:
        return self * other.inverse()

    def inverse(self) -> "Interval":
        pole = (self.low < 0) & (self.high > 0)
        low = np.where(pole | (self.high == 0), -np.inf, 1 / self.high)
        return Interval(low, np.where(pole | (self.low == 0), np.inf, 1 / self.low))

    def rising(self, function: Any, start: float = -np.inf) -> "Interval":
        """The image under a function that rises from `start` on, and is undefined before."""
        return Interval(function(np.maximum(self.low, start)), function(np.maximum(self.high, start)))

    def exp(self) -> "Interval":
        return self.rising(np.exp)

    def log(self) -> "Interval":
        return self.rising(np.log, 0)

    def sqrt(self) -> "Interval":
        return self.rising(np.sqrt, 0)

    def tanh(self) -> "Interval":
        return self.rising(np.tanh)

    def abs(self) -> "Interval":
        return Interval(self.smallest, self.largest)

    def sin(self) -> "Interval":
        return self._wave(np.sin, np.pi / 2)

    def cos(self) -> "Interval":
        return self._wave(np.cos, 0)

    def _wave(self, function: Any, crest: float) -> "Interval":
        def holds(phase: float) -> np.ndarray:
            return phase + 2 * np.pi * np.ceil((self.low - phase) / (2 * np.pi)) <= self.high

        ends = function(self.low), function(self.high)
        return Interval(np.where(holds(crest + np.pi), -1, np.fmin(*ends)), np.where(holds(crest), 1, np.fmax(*ends)))

    def power(self, exponent: Any) -> Any:
        if isinstance(exponent, Region):
            return (exponent * self.log()).exp()
        whole = (exponent.low == exponent.high) & (exponent.low % 1 == 0)
        order = np.where(whole, np.abs(exponent.low), 0)
        base = _where(order % 2 == 0, self.abs(), self)
        raised = base.rising(lambda x: x**order)
        raised = _where(exponent.low < 0, raised.inverse(), raised)
        return raised if whole.all() else _where(whole, raised, (exponent * self.log()).exp())


class Region:
    """Complex numbers within a rectangle and within `largest` of 0. The disc keeps |exp(i w t)| at 1."""

    def __init__(self, real: Interval, imag: Interval, largest: Any = np.inf) -> None:
        self.largest = np.fmin(largest, np.hypot(real.largest, imag.largest))
        self.real, self.imag = (
            Interval(np.maximum(part.low, -self.largest), np.minimum(part.high, self.largest)) for part in (real, imag)
        )

    @classmethod
    def of(cls, value: Any) -> "Region":
        return value if isinstance(value, Region) else cls(value, between(0.0, 0.0))

    @classmethod
    def disc(cls, radius: Any) -> "Region":
        return cls(between(-np.inf, np.inf), between(-np.inf, np.inf), radius)

    @property
    def smallest(self) -> np.ndarray:
        return np.hypot(self.real.smallest, self.imag.smallest)

    def __neg__(self) -> "Region":
        return Region(-self.real, -self.imag, self.largest)

    def __add__(self, other: Any) -> "Region":
        other = Region.of(other)
        return Region(self.real + other.real, self.imag + other.imag, self.largest + other.largest)

    def __sub__(self, other: Any) -> "Region":
        return self + -other

    def __mul__(self, other: Any) -> "Region":
        other = Region.of(other)
        real = self.real * other.real - self.imag * other.imag
        return Region(real, self.real * other.imag + self.imag * other.real, self.largest * other.largest)

    def __truediv__(self, other: Any) -> "Region":
        return self * other.inverse()

    def inverse(self) -> "Region":
        square = Interval(self.smallest**2, self.largest**2)
        return Region(self.real / square, -self.imag / square, 1 / self.smallest)

    def exp(self) -> "Region":
        modulus = self.real.exp()
        return Region(modulus * self.imag.cos(), modulus * self.imag.sin(), modulus.high)

    def log(self) -> "Region":
        return Region(self.abs().log(), between(-np.pi, np.pi))

    def sqrt(self) -> "Region":
        return Region.disc(np.sqrt(self.largest))

    def tanh(self) -> "Region":
        turned = self * between(1j, 1j)
        return turned.sin() / turned.cos() * between(-1j, -1j)

    def abs(self) -> Interval:
        return Interval(self.smallest, self.largest)

    def sin(self) -> "Region":
        return (self - between(np.pi / 2, np.pi / 2)).cos()

    def cos(self) -> "Region":
        turned = self * between(1j, 1j)
        return (turned.exp() + (-turned).exp()) * between(0.5, 0.5)

    def power(self, exponent: Any) -> "Region":
        if isinstance(exponent, Region):
            return (exponent * self.log()).exp()
        return Region.disc(self.abs().power(exponent).high)


def between(low: Any, high: Any) -> Any:
    """The Interval, or for complex numbers the Region, with these corners."""
    low, high = np.atleast_1d(low, high)
    if np.iscomplexobj(low):
        return Region(Interval(low.real, high.real), Interval(low.imag, high.imag))
    return Interval(low, high)


def _where(condition: np.ndarray, a: Interval, b: Interval) -> Interval:
    return Interval(np.where(condition, a.low, b.low), np.where(condition, a.high, b.high))


def _extremum(pick: Any, *ranges: Interval) -> Interval:
    lows, highs = [part.low for part in ranges], [part.high for part in ranges]
    return Interval(functools.reduce(pick, lows), functools.reduce(pick, highs))


ENCLOSURES: Functions = {
    "#": lambda number: between(number, number),
    "**": lambda base, exponent: base.power(exponent),
    "sqrt": lambda x: x.sqrt(),
    "exp": lambda x: x.exp(),
    "log": lambda x: x.log(),
    "sin": lambda x: x.sin(),
    "cos": lambda x: x.cos(),
    "tanh": lambda x: x.tanh(),
    "abs": lambda x: x.abs(),
    "min": functools.partial(_extremum, np.minimum),
    "max": functools.partial(_extremum, np.maximum),
}
