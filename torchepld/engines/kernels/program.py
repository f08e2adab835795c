"""Straight-line C++ with explicit fused multiply-adds, constants folded away and common terms shared.

The compiler is told not to contract or reorder, so every lane, layout and device does the same arithmetic.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple


class Value(NamedTuple):
    """`scale` times the variable `name`. The scale costs nothing until a sum needs it."""

    scale: float
    name: str

    def times(self, factor: float) -> "Value":
        return Value(self.scale * factor, self.name)


ONE = Value(1.0, "")
Pair = tuple[Value | None, Value | None]  # real and imaginary part
Product = tuple[float, Value | None, Value | None]  # a constant and two factors; None is an exact zero


def complex_product(left: Pair, right: Pair) -> tuple[list[Product], list[Product]]:
    """The terms of its real and of its imaginary part."""
    return [(1, left[0], right[0]), (-1, left[1], right[1])], [(1, left[0], right[1]), (1, left[1], right[0])]


def literal(number: float) -> str:
    return f"constant({float(number)!r})"


def tidy(ratio: float) -> float:
    """Ratios that only rounding keeps from a short number, such as 1, become that number."""
    short = float(f"{ratio:.3g}")
    return short if math.isclose(ratio, short, rel_tol=1e-15 * 4) else ratio


class Program:
    """The body of one generated function."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._names: dict[str, str] = {}

    def let(self, expression: str) -> Value:
        if expression not in self._names:
            self._names[expression] = name = f"v{len(self._names)}"
            self.lines.append(f"const V {name} = {expression};")
        return Value(1.0, self._names[expression])

    def do(self, statement: str) -> None:
        self.lines.append(statement + ";")

    def exact(self, value: Value | None) -> str:
        """An expression for `value` itself."""
        if value is None or not value.name:
            return literal(value.scale if value else 0)
        scale = tidy(value.scale)
        if abs(scale) == 1:
            return value.name if scale > 0 else f"-{value.name}"
        return self.let(f"{literal(scale)} * {value.name}").name

    def unit(self, value: Value | None) -> Value | None:
        """`value` with a scale of 1 or -1."""
        if value is None or abs(tidy(value.scale)) == 1:
            return value
        return self.let(self.exact(value))

    def add(self, *values: Value | None) -> Value | None:
        return self.total((1, value, ONE) for value in values)

    def total(self, products: Iterable[Product]) -> Value | None:
        """The sum of constant * a * b, as one chain of multiply-adds for each size of constant."""
        terms = [
            (c * a.scale * b.scale, sorted(filter(None, (a.name, b.name)))) for c, a, b in products if c and a and b
        ]
        if not terms:
            return None
        lead = next((c for c, _ in terms if math.isclose(c, abs(terms[0][0]), rel_tol=4e-15)), terms[0][0])
        groups: dict[float, list[tuple[str, list[str]]]] = {1.0: []}
        for constant, names in terms:
            ratio = tidy(constant / lead)
            size = next((known for known in groups if math.isclose(known, abs(ratio), rel_tol=4e-15)), abs(ratio))
            groups.setdefault(size, []).append(("-" if ratio < 0 else "", names))
        result = None
        for size, group in groups.items():
            chain = self._chain(group)
            result = chain if result is None else self.let(f"fused({literal(size)}, {chain}, {result})").name
        assert result is not None
        return Value(lead, result) if result[0] == "v" else self.let(result).times(lead)

    def _chain(self, terms: list[tuple[str, list[str]]]) -> str:
        result = None
        # Plain terms go first, since they need no multiply, and positive ones, since they need no negation.
        for sign, names in sorted(terms, key=lambda term: (len(term[1]), term[0])):
            first = sign + (names[0] if names else literal(1))
            if result is None:
                result = first if len(names) < 2 else self.let(f"{first} * {names[1]}").name
            elif len(names) < 2:
                result = self.let(f"{result} + {first}").name
            else:
                result = self.let(f"fused({first}, {names[1]}, {result})").name
        assert result is not None
        return result

    def function(self, name: str, comment: str) -> str:
        body = "".join(f"  {line}\n" for line in self.lines)
        return f"// {comment}\ntemplate <class V, class Cell>\nINLINE void {name}(Cell& cell) {{\n{body}}}\n"
