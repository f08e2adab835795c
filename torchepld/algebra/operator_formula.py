"""Formulas over matrices: products are operator products, and groups such as S are vectors of operators."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .formula import CONSTANTS, EXTREMA, NUMPY, UNARY, Formula, Misuse
from .operators import chop, is_hermitian

MAX_POWER = 64


class Quantity:
    """A number (), a vector of numbers (n,), an operator (D, D) or a vector of operators (n, D, D)."""

    def __init__(self, value: Any) -> None:
        self.value = np.asarray(value, complex)
        self.is_vector, self.is_operator = self.value.ndim % 2 == 1, self.value.ndim >= 2

    def parts(self) -> list["Quantity"]:
        if not self.is_vector:
            raise Misuse("dot and cross take vectors, such as S_i or [0, 0, 1].")
        return [Quantity(part) for part in self.value]

    def like(self, other: "Quantity") -> np.ndarray:
        """The value, with numbers turned into multiples of the identity if `other` is an operator."""
        if other.is_operator and not self.is_operator:
            return self.value[..., None, None] * np.eye(other.value.shape[-1])
        return self.value

    def number(self, role: str) -> Any:
        if self.value.ndim:
            raise Misuse(f"{role} must be a number, not an operator or a vector.")
        return self.value.real if self.value.imag == 0 else self.value

    def __neg__(self) -> "Quantity":
        return Quantity(-self.value)

    def __add__(self, other: "Quantity") -> "Quantity":
        left, right = self.like(other), other.like(self)
        if left.shape != right.shape:
            raise Misuse("only vectors of one length can be added. Use dot(...) to make a scalar.")
        return Quantity(left + right)

    def __sub__(self, other: "Quantity") -> "Quantity":
        return self + -other

    def __mul__(self, other: "Quantity") -> "Quantity":
        if self.is_vector and other.is_vector:
            raise Misuse("two vectors are multiplied. Write dot(A, B) or cross(A, B).")
        if not self.value.ndim or not other.value.ndim:
            return Quantity(self.value * other.value)
        return Quantity(self.like(other) @ other.like(self))

    def __truediv__(self, other: "Quantity") -> "Quantity":
        return Quantity(self.value / other.number("a divisor"))


def _power(base: Quantity, exponent: Quantity) -> Quantity:
    power = exponent.number("an exponent")
    if base.is_vector:
        raise Misuse("a vector is raised to a power. Write dot(A, A).")
    if not base.is_operator:
        return Quantity(base.number("a base") ** power)
    if power not in range(MAX_POWER + 1):
        raise Misuse(f"an operator's power must be a whole number from 0 to {MAX_POWER}.")
    return Quantity(np.linalg.matrix_power(base.value, int(power)))


def _vector(*parts: Quantity) -> Quantity:
    if not parts or any(part.is_vector for part in parts):
        raise Misuse("a vector lists numbers or operators, as in [0, 0, 1].")
    widest = max(parts, key=lambda part: part.value.ndim)
    return Quantity([part.like(widest) for part in parts])


def _dot(*vectors: Quantity) -> Quantity:
    if len(vectors) != 2 or len(vectors[0].parts()) != len(vectors[1].parts()):
        raise Misuse("dot takes two vectors of one length. Write decimals with a point, as in 0.5.")
    first, *rest = (a * b for a, b in zip(vectors[0].parts(), vectors[1].parts()))
    return sum(rest, first)


def _cross(*vectors: Quantity) -> Quantity:
    if [len(vector.parts()) for vector in vectors] != [3, 3]:
        raise Misuse("cross takes two vectors of three components.")
    a, b = (vector.parts() for vector in vectors)
    return _vector(*(a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)))


def _on_numbers(name: str) -> Callable[..., Quantity]:
    return lambda *values: Quantity(NUMPY[name](*(value.number(f"the argument of {name}") for value in values)))


FUNCTIONS: dict[str, Callable[..., Quantity]] = {"#": Quantity, "**": _power, "[]": _vector}
FUNCTIONS |= {"dot": _dot, "cross": _cross} | {name: _on_numbers(name) for name in (*UNARY, *EXTREMA)}


def evaluate_operators(formula: Formula, names: Mapping[str, np.ndarray], levels: int, sites: int) -> np.ndarray:
    """(n, D, D) Hermitian matrices on one site (D = N) or two (D = N^2); n > 1 if the formula is a vector."""
    one = np.eye(levels)
    embeddings: dict[str, Callable[[np.ndarray], np.ndarray]] = (
        {"": lambda m: m} if sites == 1 else {"_i": lambda m: np.kron(m, one), "_j": lambda m: np.kron(one, m)}
    )
    variables: dict[str, Quantity | None] = {name: Quantity(value) for name, value in CONSTANTS.items()}
    for name, matrix in names.items():
        if sites == 2 and name in formula.names:
            raise formula.error(f"{name} needs a site. In a bond, write {name}_i or {name}_j.")
        for suffix, embed in embeddings.items():
            variables[name + suffix] = Quantity(embed(matrix)) if name + suffix in formula.names else None
    result = formula.walk(variables, FUNCTIONS)
    matrices = result.like(Quantity(np.eye(levels**sites))).reshape(-1, levels**sites, levels**sites)
    if not (np.abs(matrices) < 1e150).all():
        raise formula.error("the result is not finite. Check for a division by zero or an overflow.")
    if not all(map(is_hermitian, matrices)):
        raise formula.error("the operator is not Hermitian. Add its conjugate, as in Sx*Sy + Sy*Sx.")
    return chop((matrices + matrices.conj().swapaxes(1, 2)) / 2)
