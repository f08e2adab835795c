"""The numbers of generated code. Sums of products stay open until they are used, and then become multiply-adds.

An `Expression` passes through three forms, each of which may cost operations to reach:

- *open*: a sum of terms, each a constant times at most two values. Adding and scaling such sums generates no code.
- *closed*: a constant times at most one value. Only closed expressions can be multiplied with each other.
- *unit*: plus or minus one value, or a plain constant.

So a constant factor costs nothing for as long as possible: it is carried along, or folded into a coefficient's table.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from ...schemes.base import Array
from .program import Node, Program

# Terms in one chain of multiply-adds. A longer sum is halved, so that its parts need not wait for one another.
MAX_CHAIN_LENGTH = 6
# Constants that differ by this fraction or less, some units in the last place of a float64, count as equal.
ROUNDING = 4e-15

Factors = tuple[Node, ...]  # the values that a term multiplies: none, one or two
Scalar: TypeAlias = "Expression | float"


class SignedTerm(NamedTuple):
    """Plus or minus a product of one or two values."""

    is_negative: bool
    factors: Factors


def literal(number: float) -> str:
    """The C++ for a constant of the type V."""
    return f"constant({float(number)!r})"


def tidy(ratio: float) -> float:
    """Ratios that only rounding keeps from a short number, such as 1, become that number."""
    short = float(f"{ratio:.3g}")
    return short if math.isclose(ratio, short, rel_tol=ROUNDING) else ratio


def with_multiples(program: Program, node: Node) -> Node:
    """Let `node`, a factor of many products, take their constants. One multiply then serves all that have the same."""

    def times(factor: float) -> Node:
        multiple = node if tidy(factor) == 1 else program.node(f"{literal(tidy(factor))} * {{0}}", node)
        multiple.times_constant = lambda further: times(factor * further)
        return multiple

    return times(1.0)


class Expression:
    """A number in generated code: the sum of constant * factors over `terms`. Without terms, it is 0.

    Arithmetic with an array gives `NotImplemented`, so that numpy takes over and goes element by element.
    """

    __slots__ = ("_closed", "program", "terms")

    def __init__(self, program: Program, terms: dict[Factors, float]) -> None:
        self.program = program
        self.terms = terms
        self._closed: Expression | None = None

    @classmethod
    def of(cls, program: Program, value: "Scalar | Node") -> "Expression":
        """`value` as an expression. A sum that has been closed before is taken in that form, not added up again."""
        if isinstance(value, Expression):
            return value._closed or value
        if isinstance(value, Node):
            return cls(program, {(value,): 1.0})
        if value:
            return cls(program, {(): float(value)})
        return cls(program, {})

    @classmethod
    def sum(cls, program: Program, values: Iterable[Scalar]) -> "Expression":
        """The open sum. Terms with the same factors are joined, and dropped if they cancel to rounding."""
        terms: dict[Factors, float] = {}
        for value in values:
            for factors, constant in cls.of(program, value).terms.items():
                total = terms.get(factors, 0.0) + constant
                if abs(total) > ROUNDING * abs(constant):
                    terms[factors] = total
                else:
                    terms.pop(factors, None)
        return cls(program, terms)

    @property
    def is_constant(self) -> bool:
        """Whether it is a plain number other than 0. That number is `terms[()]`."""
        return list(self.terms) == [()]

    def _only_term(self) -> tuple[Factors, float]:
        (term,) = self.terms.items()
        return term

    def __add__(self, other: "Scalar | np.ndarray") -> "Expression":
        if isinstance(other, np.ndarray):
            return NotImplemented
        return Expression.sum(self.program, [self, other])

    __radd__ = __add__

    def __neg__(self) -> "Expression":
        return self * -1.0

    def __sub__(self, other: "Scalar | np.ndarray") -> "Expression":
        if isinstance(other, np.ndarray):
            return NotImplemented
        return self + -other

    def __rsub__(self, other: Scalar) -> "Expression":
        return -self + other

    def __mul__(self, other: "Scalar | np.ndarray") -> "Expression":
        if isinstance(other, np.ndarray):
            return NotImplemented
        left = Expression.of(self.program, self)
        right = Expression.of(self.program, other)
        if not left.terms or not right.terms:
            return Expression(self.program, {})
        # Two kinds of product leave a factor open, and either side may be the simple one.
        for multiplier, rest in ((left, right), (right, left)):
            if multiplier.is_constant:
                scale = multiplier.terms[()]
                return Expression(self.program, {factors: constant * scale for factors, constant in rest.terms.items()})
            regrouped = rest._times_pass_number(multiplier)
            if regrouped is not None:
                return regrouped
        left_factors, left_constant = left.closed()._only_term()
        right_factors, right_constant = right.closed()._only_term()
        factors = tuple(sorted(left_factors + right_factors, key=lambda node: node.number))  # x y and y x are one term
        return Expression(self.program, {factors: left_constant * right_constant})

    __rmul__ = __mul__

    def _times_pass_number(self, multiplier: "Expression") -> "Expression | None":
        """dt (coefficient x) as (dt coefficient) x, so that several x share the first product.

        It gives None unless `multiplier` is a number of the pass, such as dt, and `self` has the form coefficient x.
        """
        if len(self.terms) != 1 or len(multiplier.terms) != 1:
            return None
        factors, constant = self._only_term()
        step_factors, step_constant = multiplier._only_term()
        if len(step_factors) != 1 or not step_factors[0].is_pass_number:
            return None
        coefficients = [factor for factor in factors if factor.times_constant]
        variables = [factor for factor in factors if not factor.times_constant]
        if len(coefficients) != 1 or len(variables) != 1:
            return None
        product = self.program.node("{0} * {1}", step_factors[0], coefficients[0])
        step_times_coefficient = with_multiples(self.program, product)
        return Expression(self.program, {(step_times_coefficient, variables[0]): constant * step_constant})

    def __truediv__(self, other: "Scalar | np.ndarray") -> "Expression":
        if isinstance(other, np.ndarray):
            return NotImplemented
        return self * (1 / other)

    def __rtruediv__(self, other: Scalar) -> "Expression":
        # Division is slow. Going through the reciprocal lets all quotients with this denominator share one.
        factors, scale = self.closed()._only_term()
        reciprocal: Node | float = 1.0
        if factors:
            reciprocal = with_multiples(self.program, self.program.node("constant(1.0) / {0}", *factors))
        return Expression.of(self.program, reciprocal) * (other / scale)

    def closed(self) -> "Expression":
        """The same, as a constant times at most one value."""
        if not self.terms:
            return self
        if len(self.terms) == 1 and len(next(iter(self.terms))) < 2:
            return self
        if self._closed is None:
            self._closed = self._multiply_add()
        return self._closed

    def _multiply_add(self) -> "Expression":
        """Generate the sum as one chain of multiply-adds for each size of constant, and then join the chains.

        For example, 2 a b - 2 c d + 6 e becomes 2 * fused(3, e, fused_minus(c, d, a * b)).
        """
        scale = self._common_scale()
        terms_by_size = self._terms_by_size(scale)
        total, sign = self._chain(terms_by_size.pop(1.0))
        for size, terms in terms_by_size.items():
            chain, chain_sign = self._chain(terms)
            total = self.program.node(f"fused({literal(size * chain_sign * sign)}, {{0}}, {{1}})", chain, total)
        return Expression(self.program, {(total,): scale * sign})

    def _common_scale(self) -> float:
        """The constant to leave outside the sum: that of the first term whose constant would cost a multiply.

        It is taken as positive if some such term has it with that sign.
        """
        costly_constants = [
            constant
            for factors, constant in self.terms.items()
            if factors and not any(factor.times_constant for factor in factors)
        ]
        if not costly_constants:
            return 1.0
        for constant in costly_constants:
            if math.isclose(constant, abs(costly_constants[0]), rel_tol=ROUNDING):
                return constant
        return costly_constants[0]

    def _terms_by_size(self, scale: float) -> dict[float, list[SignedTerm]]:
        """The terms, grouped by the size of their constant in units of `scale`.

        A plain number and a product with a coefficient absorb their constant, so they join the group of size 1.
        """
        groups: dict[float, list[SignedTerm]] = {1.0: []}
        for factors, constant in self.terms.items():
            ratio = tidy(constant / scale)
            if not factors:
                factors = (self.program.node(literal(ratio)),)
                ratio = 1.0
            else:
                factors, ratio = _absorb_constant(factors, ratio)
            equal_sizes = (size for size in groups if math.isclose(size, abs(ratio), rel_tol=ROUNDING))
            size = next(equal_sizes, abs(ratio))
            groups.setdefault(size, []).append(SignedTerm(ratio < 0, factors))
        return groups

    def _chain(self, terms: list[SignedTerm]) -> tuple[Node, int]:
        """The sum of `terms`, as a value and a sign. The sign is the first term's, so nothing has to be negated."""
        node = self.program.node
        if len(terms) > MAX_CHAIN_LENGTH:
            middle = len(terms) // 2
            left, left_sign = self._chain(terms[:middle])
            right, right_sign = self._chain(terms[middle:])
            text = "{0} + {1}" if left_sign == right_sign else "{0} - {1}"
            return node(text, left, right), left_sign
        # Plain terms go first, since they need no multiply to start the chain.
        first, *rest = sorted(terms, key=lambda term: (len(term.factors), term.is_negative))
        total = node("{0} * {1}", *first.factors) if len(first.factors) > 1 else first.factors[0]
        for term in rest:
            subtracts = term.is_negative != first.is_negative
            if len(term.factors) == 1:
                text = "{0} - {1}" if subtracts else "{0} + {1}"
            else:
                text = "fused_minus({1}, {2}, {0})" if subtracts else "fused({1}, {2}, {0})"
            total = node(text, total, *term.factors)
        return total, -1 if first.is_negative else 1

    def unit(self) -> "Expression":
        """The same, as plus or minus one value. That is worth its multiply before it enters several sums."""
        if not self.terms:
            return self
        factors, scale = self.closed()._only_term()
        size = abs(tidy(scale))
        if not factors or size == 1:
            return Expression(self.program, {factors: tidy(scale)})
        (node,) = factors
        if node.times_constant:
            scaled = node.times_constant(size)
        else:
            scaled = self.program.node(f"{literal(size)} * {{0}}", node)
        return Expression(self.program, {(scaled,): math.copysign(1, scale)})

    def node(self) -> Node:
        """The same, as one value that a statement can name."""
        unit = self.unit()
        if not unit.terms:
            return self.program.node(literal(0.0))
        factors, scale = unit._only_term()
        if not factors:
            return self.program.node(literal(scale))
        if scale > 0:
            return factors[0]
        return self.program.node("-{0}", *factors)


def _absorb_constant(factors: Factors, constant: float) -> tuple[Factors, float]:
    """The same product, with the size of `constant` taken into the first factor that can take it, if there is one."""
    for place, factor in enumerate(factors):
        if factor.times_constant:
            others = factors[:place] + factors[place + 1 :]
            return (factor.times_constant(abs(constant)), *others), math.copysign(1, constant)
    return factors, constant


def array(parts: Iterable[Array]) -> np.ndarray:
    """An array of objects, from expressions or from equally shaped arrays of them, stacked along a new first axis."""
    listed = list(parts)
    part_shape = np.shape(listed[0]) if listed else ()
    stacked = np.empty((len(listed), *part_shape), object)
    for index, part in enumerate(listed):
        stacked[index] = part
    return stacked
