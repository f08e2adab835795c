"""Interval arithmetic: ranges that are sure to hold a formula's values, for many boxes of its variables at once.

Such a range is an *enclosure*: an `Interval` of real numbers, or a `Region` of complex ones. Each holds arrays, with
one entry per box. An enclosure is too wide where a variable occurs twice, since each occurrence is taken to vary by
itself: for t in [0, 1], t - t gives [-1, 1]. The excess shrinks with the box, which is why `interval.py` subdivides.
That module also says what this gives that sampling does not. The ends are rounded to nearest, not outwards.
"""

import functools
from collections.abc import Callable
from typing import overload

import numpy as np

from .formula import Functions

Ends = np.ndarray | float  # (boxes | 1,), or one number for all boxes
ArrayFunction = Callable[[np.ndarray], np.ndarray]


class Interval:
    """Real numbers from `low` to `high`, which are (boxes | 1,). An end that is undefined is infinite."""

    def __init__(self, low: Ends, high: Ends) -> None:
        self.low = np.where(np.isnan(low), -np.inf, low)
        self.high = np.where(np.isnan(high), np.inf, high)

    @property
    def largest(self) -> np.ndarray:
        """An upper bound on the modulus."""
        return np.maximum(-self.low, self.high)

    @property
    def smallest(self) -> np.ndarray:
        """A lower bound on the modulus, which is 0 if the interval holds 0."""
        return np.maximum(0, np.maximum(self.low, -self.high))

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    @overload
    def __add__(self, other: "Interval") -> "Interval": ...
    @overload
    def __add__(self, other: "Region") -> "Region": ...
    def __add__(self, other: "Enclosure") -> "Enclosure":
        if isinstance(other, Region):
            return other + self
        return Interval(self.low + other.low, self.high + other.high)

    @overload
    def __sub__(self, other: "Interval") -> "Interval": ...
    @overload
    def __sub__(self, other: "Region") -> "Region": ...
    def __sub__(self, other: "Enclosure") -> "Enclosure":
        return self + -other

    @overload
    def __mul__(self, other: "Interval") -> "Interval": ...
    @overload
    def __mul__(self, other: "Region") -> "Region": ...
    def __mul__(self, other: "Enclosure") -> "Enclosure":
        if isinstance(other, Region):
            return other * self
        # A product is linear in each factor, so its extremes lie among the four products of the ends.
        corners = np.array([self.low * other.low, self.low * other.high, self.high * other.low, self.high * other.high])
        corners[np.isnan(corners)] = 0  # zero times an infinite end
        return Interval(corners.min(0), corners.max(0))

    @overload
    def __truediv__(self, other: "Interval") -> "Interval": ...
    @overload
    def __truediv__(self, other: "Region") -> "Region": ...
    def __truediv__(self, other: "Enclosure") -> "Enclosure":
        return self * other.inverse()

    def inverse(self) -> "Interval":
        """1 / x, which is unbounded on each side from which the interval reaches 0."""
        holds_pole = (self.low < 0) & (self.high > 0)
        low = np.where(holds_pole | (self.high == 0), -np.inf, 1 / self.high)
        high = np.where(holds_pole | (self.low == 0), np.inf, 1 / self.low)
        return Interval(low, high)

    def rising(self, function: ArrayFunction, start: float = -np.inf) -> "Interval":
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
        return self._wave(np.sin, crest=np.pi / 2)

    def cos(self) -> "Interval":
        return self._wave(np.cos, crest=0)

    def _wave(self, function: ArrayFunction, crest: float) -> "Interval":
        """Sine or cosine: between its values at the ends, unless the interval holds a crest or a trough."""
        at_low = function(self.low)
        at_high = function(self.high)
        low = np.where(self._holds_phase(crest + np.pi), -1, np.fmin(at_low, at_high))
        high = np.where(self._holds_phase(crest), 1, np.fmax(at_low, at_high))
        return Interval(low, high)

    def _holds_phase(self, phase: float) -> np.ndarray:
        """Whether phase + 2 pi n lies within, for some whole n."""
        first_from_low = phase + 2 * np.pi * np.ceil((self.low - phase) / (2 * np.pi))
        return first_from_low <= self.high

    def power(self, exponent: "Enclosure") -> "Enclosure":
        """x ** y. It is exp(y log x), except for a whole y, for which x may be negative."""
        if isinstance(exponent, Region):
            return (exponent * self.log()).exp()
        return self.real_power(exponent)

    def real_power(self, exponent: "Interval") -> "Interval":
        """`power`, for an exponent that is real."""
        is_whole = (exponent.low == exponent.high) & (exponent.low % 1 == 0)
        order = np.where(is_whole, np.abs(exponent.low), 0)
        # An odd power rises with x, and an even one with |x|.
        base = _where(order % 2 == 0, self.abs(), self)
        raised = base.rising(lambda x: x**order)
        raised = _where(exponent.low < 0, raised.inverse(), raised)
        if is_whole.all():
            return raised
        return _where(is_whole, raised, (exponent * self.log()).exp())


class Region:
    """Complex numbers within the rectangle `real` x `imag`, and also within `largest` of 0.

    The disc keeps |exp(i w t)| at 1, where the corners of the rectangle alone would give sqrt(2).
    """

    def __init__(self, real: Interval, imag: Interval, largest: Ends = np.inf) -> None:
        # The disc and the rectangle each trim the other.
        self.largest = np.fmin(largest, np.hypot(real.largest, imag.largest))
        self.real = Interval(np.maximum(real.low, -self.largest), np.minimum(real.high, self.largest))
        self.imag = Interval(np.maximum(imag.low, -self.largest), np.minimum(imag.high, self.largest))

    @classmethod
    def of(cls, value: "Enclosure") -> "Region":
        """A region as it is, or an interval as a piece of the real axis."""
        return value if isinstance(value, Region) else cls(value, _in_all_boxes(0.0, 0.0))

    @classmethod
    def disc(cls, radius: Ends) -> "Region":
        """All numbers up to that modulus, for results whose phase is not followed."""
        whole_axis = _in_all_boxes(-np.inf, np.inf)
        return cls(whole_axis, whole_axis, radius)

    @property
    def smallest(self) -> np.ndarray:
        """A lower bound on the modulus."""
        return np.hypot(self.real.smallest, self.imag.smallest)

    def __neg__(self) -> "Region":
        return Region(-self.real, -self.imag, self.largest)

    def __add__(self, other: "Enclosure") -> "Region":
        other = Region.of(other)
        return Region(self.real + other.real, self.imag + other.imag, self.largest + other.largest)

    def __sub__(self, other: "Enclosure") -> "Region":
        return self + -other

    def __mul__(self, other: "Enclosure") -> "Region":
        other = Region.of(other)
        real = self.real * other.real - self.imag * other.imag
        imag = self.real * other.imag + self.imag * other.real
        return Region(real, imag, self.largest * other.largest)

    def __truediv__(self, other: "Enclosure") -> "Region":
        return self * other.inverse()

    def inverse(self) -> "Region":
        """1 / z = conj(z) / |z|^2."""
        squared_modulus = Interval(self.smallest**2, self.largest**2)
        return Region(self.real / squared_modulus, -self.imag / squared_modulus, 1 / self.smallest)

    def exp(self) -> "Region":
        modulus = self.real.exp()
        return Region(modulus * self.imag.cos(), modulus * self.imag.sin(), modulus.high)

    def log(self) -> "Region":
        return Region(self.abs().log(), _in_all_boxes(-np.pi, np.pi))

    def sqrt(self) -> "Region":
        return Region.disc(np.sqrt(self.largest))

    def tanh(self) -> "Region":
        """tanh z = -i tan(i z)."""
        iz = self * exactly(1j)
        return iz.sin() / iz.cos() * exactly(-1j)

    def abs(self) -> Interval:
        return Interval(self.smallest, self.largest)

    def sin(self) -> "Region":
        return (self - exactly(np.pi / 2)).cos()

    def cos(self) -> "Region":
        iz = self * exactly(1j)
        return (iz.exp() + (-iz).exp()) * exactly(0.5)

    def power(self, exponent: "Enclosure") -> "Region":
        """z ** y. For a real y only the modulus |z|^y is followed."""
        if isinstance(exponent, Region):
            return (exponent * self.log()).exp()
        return Region.disc(self.abs().real_power(exponent).high)


Enclosure = Interval | Region


def between(low: np.ndarray | complex, high: np.ndarray | complex) -> Enclosure:
    """The Interval, or for complex numbers the Region, with these corners."""
    lows, highs = np.atleast_1d(low, high)
    if np.iscomplexobj(lows):
        return Region(Interval(lows.real, highs.real), Interval(lows.imag, highs.imag))
    return Interval(lows, highs)


def exactly(value: np.ndarray | complex) -> Enclosure:
    """The enclosure that holds only this value."""
    return between(value, value)


def _in_all_boxes(low: float, high: float) -> Interval:
    return Interval(np.atleast_1d(low), np.atleast_1d(high))


def _where(condition: np.ndarray, if_true: Interval, if_false: Interval) -> Interval:
    return Interval(np.where(condition, if_true.low, if_false.low), np.where(condition, if_true.high, if_false.high))


def _extremum(pick: np.ufunc, *intervals: Interval) -> Interval:
    """min or max. Both rise with every argument, so they act on the low and on the high ends apart."""
    low = functools.reduce(pick, [interval.low for interval in intervals])
    high = functools.reduce(pick, [interval.high for interval in intervals])
    return Interval(low, high)


# The arithmetic with which `Formula.walk` encloses a formula.
ENCLOSURES: Functions = {
    "#": exactly,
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
