"""Formulas over operators: products are operator products, and groups such as S are vectors of operators.

This is one of the arithmetics with which `Formula.walk` evaluates a formula. Parameters stay symbols, so that one
operator serves a whole sweep.
"""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from .formula import EXTREMA, NUMPY, UNARY, Formula, Misuse
from .operator_sum import Operator, Product

MAX_POWER = 64  # of an operator, which is multiplied out factor by factor

# What a name stands for. It is a function, so that only the names that a formula uses are worked out.
Meaning = Callable[[], Operator | complex | list[Operator]]


class Quantity:
    """An operator or a vector of operators, with the arithmetic of formulas. Numbers are operators too.

    Attributes:
        is_vector: Whether it is a vector, which may have just one component.
        parts: The vector's components, or the one operator.
    """

    def __init__(self, value: Operator | complex | list[Operator]) -> None:
        self.is_vector = isinstance(value, list)
        self.parts = value if isinstance(value, list) else [Operator.of(value)]

    def _with_parts(self, parts: list[Operator]) -> "Quantity":
        """A vector if this is one, and else a single operator."""
        return Quantity(parts if self.is_vector else parts[0])

    def components(self) -> list[Operator]:
        """The parts of what has to be a vector."""
        if not self.is_vector:
            raise Misuse("dot and cross take vectors, such as S_i or [0, 0, 1].")
        return self.parts

    def scalar(self, role: str) -> Operator:
        """The one part of what has to be a scalar. `role` names it in the message, as in "a divisor"."""
        if self.is_vector or not self.parts[0].is_scalar:
            raise Misuse(f"{role} must be a number or a parameter, not an operator, a coordinate or a vector.")
        return self.parts[0]

    def __neg__(self) -> "Quantity":
        return self._with_parts([-part for part in self.parts])

    def __add__(self, other: "Quantity") -> "Quantity":
        if self.is_vector != other.is_vector or len(self.parts) != len(other.parts):
            raise Misuse("only vectors of one length can be added. Use dot(...) to make a scalar.")
        return self._with_parts([left + right for left, right in zip(self.parts, other.parts)])

    def __sub__(self, other: "Quantity") -> "Quantity":
        return self + -other

    def __mul__(self, other: "Quantity") -> "Quantity":
        if self.is_vector and other.is_vector:
            raise Misuse("two vectors are multiplied. Write dot(A, B) or cross(A, B).")
        if self.is_vector:
            return Quantity([part * other.parts[0] for part in self.parts])
        return other._with_parts([self.parts[0] * part for part in other.parts])

    def __truediv__(self, other: "Quantity") -> "Quantity":
        reciprocal = _apply(lambda x: 1 / x, "1 / {}", other.scalar("a divisor"))
        return self * reciprocal


def _number(scalar: Operator) -> np.ndarray:
    """(): the value of an operator that is a number. It is real if it can be, so that min and max take it."""
    value = complex(scalar.terms.get(Product(), 0))
    return np.array(value if value.imag else value.real)


def _text(scalar: Operator) -> str:
    """A formula for a real scalar, in parentheses."""
    if any(complex(factor).imag for factor in scalar.terms.values()):
        raise Misuse("a function of a parameter must be real. Write cos(x) + 1j * sin(x) for exp(1j * x).")
    summands = []
    for product, factor in scalar.terms.items():
        symbols = [f"({symbol})" for symbol in product.symbols]
        summands.append(" * ".join([repr(complex(factor).real), *symbols]))
    total = " + ".join(summands) or "0"
    return f"({total})"


def _apply(function: Callable[..., np.ndarray], template: str, *scalars: Operator) -> Quantity:
    """A function of numbers is a number. One of parameters is a new symbol, whose text is `template` filled in."""
    if all(scalar.is_number for scalar in scalars):
        value = function(*map(_number, scalars))
        return Quantity(complex(np.asarray(value).item()))
    text = template.format(*map(_text, scalars))
    return Quantity(Operator.symbol(text))


def _power(base: Quantity, exponent: Quantity) -> Quantity:
    """Any power of a scalar, or a whole power of an operator."""
    power = exponent.scalar("an exponent")
    if base.is_vector:
        raise Misuse("a vector is raised to a power. Write dot(A, A).")
    (operator,) = base.parts
    if operator.is_scalar:
        return _apply(np.power, "{} ** {}", operator, power)
    if not power.is_number or _number(power).item() not in range(MAX_POWER + 1):
        raise Misuse(f"an operator's power must be a whole number from 0 to {MAX_POWER}.")
    raised = Operator.of(1)
    for _ in range(int(_number(power))):
        raised = raised * operator
    return Quantity(raised)


def _vector(*entries: Quantity) -> Quantity:
    """What a list in a formula stands for."""
    if not entries or any(entry.is_vector for entry in entries):
        raise Misuse("a vector lists numbers or operators, as in [0, 0, 1].")
    return Quantity([entry.parts[0] for entry in entries])


def _dot(*vectors: Quantity) -> Quantity:
    """The sum of a_i b_i, with a to the left."""
    if len(vectors) != 2 or len(vectors[0].components()) != len(vectors[1].components()):
        raise Misuse("dot takes two vectors of one length. Write decimals with a point, as in 0.5.")
    a, b = vectors
    first, *rest = (a_i * b_i for a_i, b_i in zip(a.parts, b.parts))
    return Quantity(sum(rest, first))


def _cross(*vectors: Quantity) -> Quantity:
    """The cross product a x b, with a to the left."""
    if [len(vector.components()) for vector in vectors] != [3, 3]:
        raise Misuse("cross takes two vectors of three components.")
    ax, ay, az = vectors[0].parts
    bx, by, bz = vectors[1].parts
    return Quantity([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])


def _on_scalars(name: str, *arguments: Quantity) -> Quantity:
    """A function such as cos or max, which takes no operators."""
    scalars = [argument.scalar(f"the argument of {name}") for argument in arguments]
    placeholders = ", ".join("{}" for _ in arguments)
    return _apply(NUMPY[name], f"{name}({placeholders})", *scalars)


FUNCTIONS: dict[str, Callable[..., Quantity]] = {
    "#": Quantity,
    "**": _power,
    "[]": _vector,
    "dot": _dot,
    "cross": _cross,
    **{name: functools.partial(_on_scalars, name) for name in (*UNARY, *EXTREMA)},
}


def evaluate_operators(formula: Formula, names: Mapping[str, Meaning]) -> list[Operator]:
    """The Hermitian operator that a formula stands for, or several if it is a vector."""
    try:
        # Names that the formula does not use stay in the table, so that a misspelt name gets them as suggestions.
        variables: dict[str, Quantity | None] = dict.fromkeys(names)
        for name, meaning in names.items():
            if name in formula.names:
                variables[name] = Quantity(meaning())
        operators = formula.walk(variables, FUNCTIONS).parts
        for operator in operators:
            operator.expectation()  # refuses one that is not Hermitian, while the message can still quote the formula
    except Misuse as misuse:
        raise formula.error(str(misuse)) from None
    return operators
