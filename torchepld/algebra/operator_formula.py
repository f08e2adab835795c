"""Formulas over operators: products are operator products, and groups such as S are vectors of operators."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .formula import EXTREMA, NUMPY, UNARY, Formula, Misuse
from .operator_sum import Operator, Product

MAX_POWER = 64


class Quantity:
    """An operator or a vector of operators, with the arithmetic of formulas. Numbers are operators too."""

    def __init__(self, value: Operator | complex | list[Operator]) -> None:
        self.is_vector = isinstance(value, list)
        self.parts = value if isinstance(value, list) else [Operator.of(value)]

    def _like(self, parts: list[Operator]) -> "Quantity":
        return Quantity(parts if self.is_vector else parts[0])

    def components(self) -> list[Operator]:
        if not self.is_vector:
            raise Misuse("dot and cross take vectors, such as S_i or [0, 0, 1].")
        return self.parts

    def scalar(self, role: str) -> Operator:
        if self.is_vector or not self.parts[0].is_scalar:
            raise Misuse(f"{role} must be a number or a parameter, not an operator, a coordinate or a vector.")
        return self.parts[0]

    def __neg__(self) -> "Quantity":
        return self._like([-part for part in self.parts])

    def __add__(self, other: "Quantity") -> "Quantity":
        if (self.is_vector, len(self.parts)) != (other.is_vector, len(other.parts)):
            raise Misuse("only vectors of one length can be added. Use dot(...) to make a scalar.")
        return self._like([a + b for a, b in zip(self.parts, other.parts)])

    def __sub__(self, other: "Quantity") -> "Quantity":
        return self + -other

    def __mul__(self, other: "Quantity") -> "Quantity":
        if self.is_vector and other.is_vector:
            raise Misuse("two vectors are multiplied. Write dot(A, B) or cross(A, B).")
        return (self if self.is_vector else other)._like([a * b for a in self.parts for b in other.parts])

    def __truediv__(self, other: "Quantity") -> "Quantity":
        return self * _apply(lambda x: 1 / x, "1 / {}", other.scalar("a divisor"))


def _number(scalar: Operator) -> np.ndarray:
    value = complex(scalar.terms.get(Product(), 0))
    return np.array(value if value.imag else value.real)


def _text(scalar: Operator) -> str:
    """A formula for a real scalar."""
    if any(complex(factor).imag for factor in scalar.terms.values()):
        raise Misuse("a function of a parameter must be real. Write cos(x) + 1j * sin(x) for exp(1j * x).")
    products = [
        " * ".join([repr(complex(factor).real), *(f"({symbol})" for symbol in product.symbols)])
        for product, factor in scalar.terms.items()
    ]
    return f"({' + '.join(products) or 0})"


def _apply(function: Callable[..., Any], template: str, *scalars: Operator) -> Quantity:
    """A function of numbers is a number. One of parameters is a new symbol."""
    if all(scalar.is_number for scalar in scalars):
        return Quantity(complex(np.asarray(function(*map(_number, scalars))).item()))
    return Quantity(Operator.symbol(template.format(*map(_text, scalars))))


def _power(base: Quantity, exponent: Quantity) -> Quantity:
    power = exponent.scalar("an exponent")
    if base.is_vector:
        raise Misuse("a vector is raised to a power. Write dot(A, A).")
    (operator,) = base.parts
    if operator.is_scalar:
        return _apply(np.power, "{} ** {}", operator, power)
    if not power.is_number or _number(power).item() not in range(MAX_POWER + 1):
        raise Misuse(f"an operator's power must be a whole number from 0 to {MAX_POWER}.")
    return Quantity(functools.reduce(Operator.__mul__, [operator] * int(_number(power)), Operator.of(1)))


def _vector(*parts: Quantity) -> Quantity:
    if not parts or any(part.is_vector for part in parts):
        raise Misuse("a vector lists numbers or operators, as in [0, 0, 1].")
    return Quantity([part.parts[0] for part in parts])


def _dot(*vectors: Quantity) -> Quantity:
    if len(vectors) != 2 or len(vectors[0].components()) != len(vectors[1].components()):
        raise Misuse("dot takes two vectors of one length. Write decimals with a point, as in 0.5.")
    first, *rest = (a * b for a, b in zip(vectors[0].parts, vectors[1].parts))
    return Quantity(sum(rest, first))


def _cross(*vectors: Quantity) -> Quantity:
    if [len(vector.components()) for vector in vectors] != [3, 3]:
        raise Misuse("cross takes two vectors of three components.")
    a, b = (vector.parts for vector in vectors)
    return Quantity([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def _on_scalars(name: str, *values: Quantity) -> Quantity:
    template = f"{name}({', '.join(['{}'] * len(values))})"
    return _apply(NUMPY[name], template, *(value.scalar(f"the argument of {name}") for value in values))


FUNCTIONS: dict[str, Callable[..., Quantity]] = {"#": Quantity, "**": _power, "[]": _vector}
FUNCTIONS |= {"dot": _dot, "cross": _cross}
FUNCTIONS |= {name: functools.partial(_on_scalars, name) for name in (*UNARY, *EXTREMA)}

Meaning = Callable[[], Operator | complex | list[Operator]]


def evaluate_operators(formula: Formula, names: Mapping[str, Meaning]) -> list[Operator]:
    """The Hermitian operator, or several if the formula is a vector. Only the names that it uses are worked out."""
    try:
        variables = {name: Quantity(meaning()) if name in formula.names else None for name, meaning in names.items()}
        found = formula.walk(variables, FUNCTIONS).parts
        for operator in found:
            operator.expectation()
    except Misuse as misuse:
        raise formula.error(str(misuse)) from None
    return found
