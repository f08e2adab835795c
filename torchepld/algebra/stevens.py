"""The Stevens operators of ranks 2, 4 and 6."""

from typing import Any

import numpy as np

from .operators import spin_matrices

RANKS = (2, 4, 6)
STEVENS = tuple(
    f"O{rank}{sign}{order}" for rank in RANKS for order in range(rank + 1) for sign in (("", "m") if order else ("",))
)


def _factor_in_sz(rank: int, order: int, x: Any) -> list[Any]:
    """The coefficients of F, from the highest power of Sz down, for x = s(s + 1)."""
    if rank - order < 2:
        return [1, 0][: rank - order + 1]
    factors: dict[tuple[int, int], list[Any]] = {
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
    return factors[rank, order]


def _classical_factor_in_sz(rank: int, order: int, x: Any) -> list[Any]:
    """The terms of F of the highest degree in the spin, for x = s^2. The others only order operators."""
    if rank - order < 2:
        return [1, 0][: rank - order + 1]
    leading = {(2, 0): [3, -1], (4, 0): [35, -30, 3], (4, 1): [7, -3], (4, 2): [7, -1], (6, 0): [231, -315, 105, -5]}
    leading |= {(6, 1): [33, -30, 5], (6, 2): [33, -18, 1], (6, 3): [11, -3], (6, 4): [11, -1]}
    coefficients = [0] * (rank - order + 1)
    coefficients[::2] = [number * x**power for power, number in enumerate(leading[rank, order])]
    return coefficients


def stevens(name: str, sx: Any, sy: Any, sz: Any, s_times_s_plus_1: float, classical: bool = False) -> Any:
    """O_kq = (P F + F P) / 2, with F a polynomial in Sz, and P = Re (Sx + i Sy)^q, or Im for a name with m.

    The operators need only +, - and * among themselves and with real numbers: * is the operator product, and a
    number stands for that multiple of the identity. For commuting components of a vector of length s, set
    `classical` and pass s^2: the result is then the harmonic polynomial that the operator tends to at large s.
    """
    rank, order = int(name[1]), int(name[-1])
    coefficients = (_classical_factor_in_sz if classical else _factor_in_sz)(rank, order, s_times_s_plus_1)
    factor = coefficients[0]
    for coefficient in coefficients[1:]:
        factor = sz * factor + coefficient if coefficient else sz * factor
    if order == 0:
        return factor
    real, imaginary = sx, sy
    for _ in range(order - 1):
        real, imaginary = real * sx - imaginary * sy, real * sy + imaginary * sx
    part = imaginary if "m" in name else real
    return part if order == rank else (part * factor + factor * part) * 0.5


class _Operator:
    """A matrix with the arithmetic that `stevens` asks for."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix

    def _matrix_of(self, other: Any) -> np.ndarray:
        return other.matrix if isinstance(other, _Operator) else other * np.eye(len(self.matrix))

    def __add__(self, other: Any) -> "_Operator":
        return _Operator(self.matrix + self._matrix_of(other))

    def __sub__(self, other: Any) -> "_Operator":
        return _Operator(self.matrix - self._matrix_of(other))

    def __mul__(self, other: Any) -> "_Operator":
        return _Operator(self.matrix @ self._matrix_of(other))


def stevens_matrix(name: str, levels: int) -> np.ndarray:
    """(N, N), for the spin s = (N - 1) / 2 in the basis m = s, ..., -s. It is zero if the rank exceeds 2s."""
    if int(name[1]) >= levels:
        return np.zeros((levels, levels), complex)
    s = (levels - 1) / 2
    sx, sy, sz = (_Operator(component) for component in spin_matrices(levels))
    return stevens(name, sx, sy, sz, s * (s + 1)).matrix
