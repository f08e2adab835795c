"""The energy's one form: polynomials in the sites' moments and the bosons' coordinates, repeated in every cell."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from .coefficient import Coefficient

MOMENT, REAL, IMAG = "moment", "real", "imag"  # <O> of a row of the operator table; the two parts of a boson slot
FIELD = "field"  # what a long-range term exerts; it is worked out between stages
Offset = tuple[int, ...]


class Component(NamedTuple):
    """One of the numbers that a site has."""

    kind: str
    number: int


PRESENCE = Component(MOMENT, 0)  # the identity's moment: 1 on the lattice, and like any variable 0 beyond an open edge


class Variable(NamedTuple):
    """A component of the site `sublattice` in the cell at `offset`."""

    sublattice: int
    offset: Offset
    component: Component

    @property
    def site(self) -> tuple[int, Offset]:
        return self.sublattice, self.offset

    @property
    def is_coordinate(self) -> bool:
        return self.component.kind in (REAL, IMAG)


Monomial = tuple[Variable, ...]  # sorted, with a variable repeated for its power
Polynomial = dict[Monomial, float]


class Role(Enum):
    ELECTRONIC = "no boson coordinate"
    HARMONIC = "a boson's own quadratic energy"
    COUPLING = "anything else with a coordinate"
    MODE_FIELD = "the pull of collective modes; a force, whose energy those modes count"
    PAIR_FIELD = "the pull of all other sites; a force, whose energy the long-range term counts"


ENERGY_ROLES = Role.ELECTRONIC, Role.HARMONIC, Role.COUPLING


@dataclass(frozen=True, eq=False)
class Interaction:
    """The sum over cells of coefficient * polynomial. `items` (cells,) says which value each cell takes."""

    key: str
    role: Role
    coefficient: Coefficient
    polynomial: Polynomial
    items: np.ndarray | None = None  # None if the coefficient is the same everywhere


Energy = tuple[Interaction, ...]


def add(polynomials: Iterable[Mapping[Monomial, float]]) -> Polynomial:
    found: Polynomial = defaultdict(float)
    for polynomial in polynomials:
        for monomial, factor in polynomial.items():
            found[monomial] += factor
    return {monomial: factor for monomial, factor in found.items() if factor}


def multiply(left: Polynomial, right: Polynomial) -> Polynomial:
    return add({_merge(a, b): x * y} for a, x in left.items() for b, y in right.items())


def _merge(left: Monomial, right: Monomial) -> Monomial:
    new = (variable for variable in right if variable.component != PRESENCE or variable not in left)
    return tuple(sorted((*left, *new)))


def scale(polynomial: Polynomial, factor: float) -> Polynomial:
    return {monomial: value * factor for monomial, value in polynomial.items()}


def rename(polynomial: Polynomial, new_name: Callable[[Variable], Variable]) -> Polynomial:
    return add({tuple(sorted(map(new_name, monomial))): factor} for monomial, factor in polynomial.items())


def difference(offset: Offset, origin: Offset) -> Offset:
    return tuple(a - b for a, b in zip(offset, origin))


def seen_from(polynomial: Polynomial, origin: Offset) -> Polynomial:
    """With offsets counted from the cell at `origin`."""
    return rename(polynomial, lambda variable: variable._replace(offset=difference(variable.offset, origin)))


def without(monomial: Monomial, place: int) -> Monomial:
    return monomial[:place] + monomial[place + 1 :]


def derivative(polynomial: Polynomial, variable: Variable) -> Polynomial:
    return add(
        {without(monomial, place): factor}
        for monomial, factor in polynomial.items()
        for place, each in enumerate(monomial)
        if each == variable
    )


def variables_of(polynomial: Polynomial) -> list[Variable]:
    return sorted({variable for monomial in polynomial for variable in monomial})
