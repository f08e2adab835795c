"""Arithmetic on truncated Taylor series, which gives a formula's high derivatives at many points at once.

This is Taylor-mode automatic differentiation: each operation has a recurrence for the terms of its result. It serves
`interval.py`, which reads a frequency from the derivatives at single points, where samples would alias. That module
gives the figures.

The series are meant for that estimate alone. Those of log, abs and roots are not the true ones: see `Series.tangent`.
"""

import functools
from collections.abc import Iterable

import numpy as np

from .formula import Functions

ORDER = 6  # the highest derivative. A wave of relative size 1e-6 dominates it once it is ten times as fast.
ROUNDING = 1e-12  # a generous bound on the relative error of a term


class Series:
    """`terms[k]` is the k-th derivative over k!, at each point: (ORDER + 1, points | 1)."""

    def __init__(self, terms: Iterable[np.ndarray | complex]) -> None:
        self.terms = np.array(np.broadcast_arrays(*terms))

    @classmethod
    def line(cls, value: np.ndarray | complex, slope: float = 0.0) -> "Series":
        """A straight line through `value` (points,); without a slope, a constant."""
        higher_terms = [0.0] * (ORDER - 1)
        return cls([np.atleast_1d(value), slope, *higher_terms])

    def __neg__(self) -> "Series":
        return Series(-self.terms)

    def __add__(self, other: "Series") -> "Series":
        return Series(self.terms + other.terms)

    def __sub__(self, other: "Series") -> "Series":
        return Series(self.terms - other.terms)

    def __mul__(self, other: "Series") -> "Series":
        """The Cauchy product: term k is the sum of a_j b_(k-j)."""
        return Series([(self.terms[: k + 1] * other.terms[k::-1]).sum(0) for k in range(ORDER + 1)])

    def __truediv__(self, other: "Series") -> "Series":
        """Solves quotient * other = self, term by term."""
        divisor = other.terms
        quotient: list[np.ndarray] = []
        for k in range(ORDER + 1):
            known_part = sum(quotient[j] * divisor[k - j] for j in range(k))
            quotient.append((self.terms[k] - known_part) / divisor[0])

        # Each step multiplies the error by this much. So next to 0/0, as in sin(t)/t, high terms are only rounding.
        growth = np.abs(divisor[1] / divisor[0])
        cleaned = []
        for k, term in enumerate(quotient):
            error = ROUNDING * np.abs(quotient[0]) * growth**k
            cleaned.append(np.where(np.abs(term) < error, 0, term))
        return Series(cleaned)

    def _chain_rule(self, slope: list[np.ndarray], k: int) -> np.ndarray:
        """Term k of f(x), where x is this series, from the first k terms of f'(x). It compares terms in f'(x) x'."""
        return np.asarray(sum(j * self.terms[j] * slope[k - j] for j in range(1, k + 1))) / k

    def exp(self) -> "Series":
        exp = [np.exp(self.terms[0])]
        for k in range(1, ORDER + 1):
            exp.append(self._chain_rule(exp, k))
        return Series(exp)

    def sin_and_cos(self) -> tuple["Series", "Series"]:
        """Both at once, since each is the other's slope."""
        sin = [np.sin(self.terms[0])]
        cos = [np.cos(self.terms[0])]
        for k in range(1, ORDER + 1):
            sin.append(self._chain_rule(cos, k))
            cos.append(-self._chain_rule(sin, k))
        return Series(sin), Series(cos)

    def tanh(self) -> "Series":
        """Built up together with its slope, 1 - tanh^2."""
        tanh = [np.tanh(self.terms[0])]
        slope = [1 - tanh[0] ** 2]
        for k in range(1, ORDER + 1):
            tanh.append(self._chain_rule(slope, k))
            slope.append(-sum(tanh[j] * tanh[k - j] for j in range(k + 1)))
        return Series(tanh)

    def tangent(self, value: np.ndarray, slope: np.ndarray) -> "Series":
        """f(self) with f replaced by its tangent, from its `value` and its `slope`, which are (points,).

        Near 0, the true derivatives of a logarithm, a root or a complex modulus grow without bound, and would read as
        a very high frequency. The tangent passes on only the argument's own speed.
        """
        return Series([value, *(slope * self.terms[1:])])

    def log(self) -> "Series":
        return self.tangent(np.log(self.terms[0]), 1 / self.terms[0])

    def abs(self) -> "Series":
        """From d|z| = Re(conj(z) dz) / |z|."""
        modulus = np.abs(self.terms[0])
        linearised = self.tangent(modulus, self.terms[0].conj() / modulus)
        return Series(linearised.terms.real)

    def power(self, exponent: "Series") -> "Series":
        """x ** p. For a constant p it is the binomial series: the sum of C(p, k) x_0^(p - k) (x - x_0)^k."""
        if exponent.terms[1:].any():
            return (exponent * self.log()).exp()
        value = self.terms[0]
        p = exponent.terms[0]
        is_root = (p.real > 0) & (p.real % 1 != 0)
        shift = self - Series.line(value)

        total = Series.line(value**p)
        shift_to_the_k = Series.line(1.0)
        binomial = np.ones_like(p)
        for k in range(1, ORDER + 1):
            shift_to_the_k = shift_to_the_k * shift
            binomial = binomial * (p - k + 1) / k
            if k > 1:
                binomial = np.where(is_root, 0, binomial)  # a root keeps only its tangent
            # Where the series has ended, x_0^(p - k) may be infinite, and must not turn the 0 into NaN.
            weight = np.where(binomial == 0, 0, binomial * value ** (p - k))
            total += Series(shift_to_the_k.terms * weight)
        return total


def _extremum(is_better: np.ufunc, *candidates: Series) -> Series:
    """min or max: at each point, the whole series of the candidate with the best value."""

    def pick(first: Series, second: Series) -> Series:
        return Series(np.where(is_better(first.terms[0], second.terms[0]), first.terms, second.terms))

    return functools.reduce(pick, candidates)


# The arithmetic with which `Formula.walk` expands a formula.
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
