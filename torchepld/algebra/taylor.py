"""Arithmetic on truncated Taylor series, which gives a formula's high derivatives at many points at once."""

import functools
from typing import Any

import numpy as np

from .formula import Functions

ORDER = 6
ROUNDING = 1e-12


class Series:
    """`terms[k]` is the k-th derivative over k!, at each point: (ORDER + 1, points | 1)."""

    def __init__(self, terms: Any) -> None:
        self.terms = np.array(np.broadcast_arrays(*terms))

    @classmethod
    def line(cls, value: Any, slope: float = 0.0) -> "Series":
        return cls([np.atleast_1d(value), slope, *[0.0] * (ORDER - 1)])

    def __neg__(self) -> "Series":
        return Series(-self.terms)

    def __add__(self, other: "Series") -> "Series":
        return Series(self.terms + other.terms)

    def __sub__(self, other: "Series") -> "Series":
        return Series(self.terms - other.terms)

    def __mul__(self, other: "Series") -> "Series":
        return Series([(self.terms[: k + 1] * other.terms[k::-1]).sum(0) for k in range(ORDER + 1)])

    def __truediv__(self, other: "Series") -> "Series":
        below = other.terms
        found: list[np.ndarray] = []
        for k in range(ORDER + 1):
            found.append((self.terms[k] - sum(found[j] * below[k - j] for j in range(k))) / below[0])
        # Next to 0/0, as in sin(t)/t, the high terms are nothing but rounding.
        noise = [ROUNDING * np.abs(found[0]) * np.abs(below[1] / below[0]) ** k for k in range(ORDER + 1)]
        return Series([np.where(np.abs(term) < floor, 0, term) for term, floor in zip(found, noise)])

    def _chain(self, slope: list[np.ndarray], k: int) -> Any:
        """Term k of f(self), from the first k terms of f'(self)."""
        return sum(j * self.terms[j] * slope[k - j] for j in range(1, k + 1)) / k

    def exp(self) -> "Series":
        found = [np.exp(self.terms[0])]
        for k in range(1, ORDER + 1):
            found.append(self._chain(found, k))
        return Series(found)

    def sin_and_cos(self) -> tuple["Series", "Series"]:
        sin, cos = [np.sin(self.terms[0])], [np.cos(self.terms[0])]
        for k in range(1, ORDER + 1):
            sin.append(self._chain(cos, k))
            cos.append(-self._chain(sin, k))
        return Series(sin), Series(cos)

    def tanh(self) -> "Series":
        found = [np.tanh(self.terms[0])]
        slope = [1 - found[0] ** 2]
        for k in range(1, ORDER + 1):
            found.append(self._chain(slope, k))
            slope.append(-sum(found[j] * found[k - j] for j in range(k + 1)))
        return Series(found)

    def tangent(self, value: np.ndarray, slope: np.ndarray) -> "Series":
        """f(self) with f replaced by its tangent. A root or a modulus then passes on only its argument's own speed."""
        return Series([value, *(slope * self.terms[1:])])

    def log(self) -> "Series":
        return self.tangent(np.log(self.terms[0]), 1 / self.terms[0])

    def abs(self) -> "Series":
        modulus = np.abs(self.terms[0])
        return Series(self.tangent(modulus, self.terms[0].conj() / modulus).terms.real)

    def power(self, exponent: "Series") -> "Series":
        if exponent.terms[1:].any():
            return (exponent * self.log()).exp()
        value, p = self.terms[0], exponent.terms[0]
        shift = self - Series.line(value)
        found, raised, binomial = Series.line(value**p), Series.line(1.0), np.ones_like(p)
        root = (p.real > 0) & (p.real % 1 != 0)
        for k in range(1, ORDER + 1):
            raised = raised * shift
            binomial = binomial * (p - k + 1) / k * ~(root & (k > 1))
            found += Series(raised.terms * np.where(binomial == 0, 0, binomial * value ** (p - k)))
        return found


def _extremum(better: Any, *candidates: Series) -> Series:
    def pick(a: Series, b: Series) -> Series:
        return Series(np.where(better(a.terms[0], b.terms[0]), a.terms, b.terms))

    return functools.reduce(pick, candidates)


SERIES: Functions = {
    "#": Series.line,
    "**": Series.power,
    "sqrt": lambda x: x.power(Series.line(0.5)),
    "exp": Series.exp,
    "log": Series.log,
    "sin": lambda x: x.sin_and_cos()[0],
    "cos": lambda x: x.sin_and_cos()[1],
    "tanh": Series.tanh,
    "abs": Series.abs,
    "min": functools.partial(_extremum, np.less),
    "max": functools.partial(_extremum, np.greater),
}
