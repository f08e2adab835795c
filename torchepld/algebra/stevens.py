"""The Stevens operators of ranks 2, 4 and 6, in which crystal fields are written.

The operator of rank k and order q is O_kq = (P F + F P) / 2. F is a polynomial in Sz of degree k - q, and
P = Re (Sx + i Sy)^q. Its name is "Okq", as in "O43". A negative order, as in "O4m3", takes Im in place of Re.
"""

from typing import Any, TypeAlias

import numpy as np

from .operators import spin_matrices

# Anything with +, - and * among its kind and with real numbers, where * is the operator product and a number stands
# for that multiple of the identity: a symbolic operator, a wrapped matrix, an array of classical values, or a number.
Operand: TypeAlias = Any

RANKS = (2, 4, 6)


def _names() -> tuple[str, ...]:
    """O20, O21, O2m1, O22, O2m2, O40, ..."""
    names = []
    for rank in RANKS:
        names.append(f"O{rank}0")
        for order in range(1, rank + 1):
            names += [f"O{rank}{order}", f"O{rank}m{order}"]
    return tuple(names)


STEVENS = _names()

# By (rank, order): the classical F, as the factors of Sz^(k - q), s^2 Sz^(k - q - 2), s^4 Sz^(k - q - 4), ...
CLASSICAL_FACTORS = {
    (2, 0): [3, -1],
    (4, 0): [35, -30, 3],
    (4, 1): [7, -3],
    (4, 2): [7, -1],
    (6, 0): [231, -315, 105, -5],
    (6, 1): [33, -30, 5],
    (6, 2): [33, -18, 1],
    (6, 3): [11, -3],
    (6, 4): [11, -1],
}


def _quantum_coefficients(rank: int, order: int, x: float) -> list[float]:
    """The coefficients of an F of degree 2 or more, from the highest power of Sz down, for x = s(s + 1)."""
    coefficients: dict[tuple[int, int], list[float]] = {
        (2, 0): [3, 0, -x],
        (4, 0): [35, 0, 25 - 30 * x, 0, 3 * x**2 - 6 * x],
        (4, 1): [7, 0, -3 * x - 1, 0],
        (4, 2): [7, 0, -x - 5],
        (6, 0): [231, 0, 735 - 315 * x, 0, 105 * x**2 - 525 * x + 294, 0, -5 * x**3 + 40 * x**2 - 60 * x],
        (6, 1): [33, 0, 15 - 30 * x, 0, 5 * x**2 - 10 * x + 12, 0],
        (6, 2): [33, 0, -18 * x - 123, 0, x**2 + 10 * x + 102],
        (6, 3): [11, 0, -3 * x - 59, 0],
        (6, 4): [11, 0, -x - 38],
    }
    return coefficients[rank, order]


def _classical_coefficients(rank: int, order: int, x: float) -> list[float]:
    """The same with only the terms of the highest degree in the spin, for x = s^2. The others only order operators."""
    coefficients: list[float] = [0] * (rank - order + 1)
    coefficients[::2] = [factor * x**power for power, factor in enumerate(CLASSICAL_FACTORS[rank, order])]
    return coefficients


def _polynomial_in_sz(rank: int, order: int, sz: Operand, x: float, classical: bool) -> Operand:
    """F, by Horner's rule."""
    degree = rank - order
    coefficients: list[float]
    if degree == 0:
        coefficients = [1]
    elif degree == 1:
        coefficients = [1, 0]
    elif classical:
        coefficients = _classical_coefficients(rank, order, x)
    else:
        coefficients = _quantum_coefficients(rank, order, x)

    polynomial = coefficients[0]
    for coefficient in coefficients[1:]:
        polynomial = sz * polynomial
        if coefficient:
            polynomial = polynomial + coefficient
    return polynomial


def stevens(
    name: str, sx: Operand, sy: Operand, sz: Operand, s_times_s_plus_1: float, classical: bool = False
) -> Operand:
    """The Stevens operator `name`, built from the spin's components in their own arithmetic.

    For commuting components of a vector of length s, set `classical` and pass s^2 as `s_times_s_plus_1`. The result is
    then the harmonic polynomial that the operator tends to at large s.
    """
    rank = int(name[1])
    order = int(name[-1])
    axial = _polynomial_in_sz(rank, order, sz, s_times_s_plus_1, classical)
    if order == 0:
        return axial

    # (Sx + i Sy)^q in real arithmetic, since the operands need not take complex numbers.
    real = sx
    imaginary = sy
    for _ in range(order - 1):
        next_real = real * sx - imaginary * sy
        imaginary = real * sy + imaginary * sx
        real = next_real
    transverse = imaginary if "m" in name else real
    if order == rank:
        return transverse  # F is 1
    return (transverse * axial + axial * transverse) * 0.5


class _Matrix:
    """A matrix with the arithmetic of an `Operand`. numpy's own * and + with a number act element by element."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix

    def _matrix_of(self, other: "_Matrix | float") -> np.ndarray:
        if isinstance(other, _Matrix):
            return other.matrix
        return other * np.eye(len(self.matrix))

    def __add__(self, other: "_Matrix | float") -> "_Matrix":
        return _Matrix(self.matrix + self._matrix_of(other))

    def __sub__(self, other: "_Matrix | float") -> "_Matrix":
        return _Matrix(self.matrix - self._matrix_of(other))

    def __mul__(self, other: "_Matrix | float") -> "_Matrix":
        return _Matrix(self.matrix @ self._matrix_of(other))


def stevens_matrix(name: str, levels: int) -> np.ndarray:
    """(N, N), for the spin s = (N - 1) / 2 in the basis m = s, ..., -s. It is zero if the rank exceeds 2s."""
    rank = int(name[1])
    if rank >= levels:
        return np.zeros((levels, levels), complex)
    spin = (levels - 1) / 2
    sx, sy, sz = (_Matrix(component) for component in spin_matrices(levels))
    return stevens(name, sx, sy, sz, spin * (spin + 1)).matrix
