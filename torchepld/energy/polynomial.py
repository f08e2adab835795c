"""The energy's one form: polynomials in the sites' moments and the bosons' coordinates, repeated in every cell.

A *moment* is the expectation <O> of a one-site operator, and a *coordinate* is the real or the imaginary part of a
boson. A `Variable` is one of these on a certain site, which is given relative to the cell that the polynomial is seen
from. Every variable reads 0 beyond an open edge. An `Interaction` sums a polynomial over all cells.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from .coefficient import Coefficient

# The kinds of `Component` that stand in polynomials.
MOMENT = "moment"  # <O>, numbered by the row of O in the system's operator table
REAL = "real"  # Re a of a boson, numbered by its slot
IMAG = "imag"  # Im a, likewise
FIELD = "field"  # what a long-range term exerts; it is worked out between stages

Offset = tuple[int, ...]  # from one unit cell to another, in lattice vectors
RelativeSite = tuple[int, Offset]  # a sublattice, and the offset of its cell


class Component(NamedTuple):
    """One of the numbers that a site has: which `kind`, and which `number` among those of its kind."""

    kind: str
    number: int


# The identity's moment: 1 on the lattice, and like any variable 0 beyond an open edge. As a factor, it makes a monomial
# vanish where a site is missing on which it does not otherwise depend.
PRESENCE = Component(MOMENT, 0)


class Variable(NamedTuple):
    """A component of the site `sublattice` in the cell at `offset`."""

    sublattice: int
    offset: Offset
    component: Component

    @property
    def site(self) -> RelativeSite:
        return self.sublattice, self.offset

    @property
    def is_coordinate(self) -> bool:
        """Whether it belongs to a boson."""
        return self.component.kind in (REAL, IMAG)

    @property
    def is_electronic(self) -> bool:
        """Whether it depends on the electrons, as every moment but the identity's does."""
        return self.component.kind == MOMENT and self.component != PRESENCE


Monomial = tuple[Variable, ...]  # sorted, with a variable repeated for its power
Polynomial = dict[Monomial, float]  # the factor of each monomial


class Role(Enum):
    """The part that an interaction plays in H."""

    ELECTRONIC = "no boson coordinate"
    HARMONIC = "a boson's own quadratic energy"
    COUPLING = "anything else with a coordinate"
    MODE_FIELD = "the pull of collective modes; a force, whose energy those modes count"
    PAIR_FIELD = "the pull of all other sites; a force, whose energy the long-range term counts"


BOSONIC_ROLES = (Role.HARMONIC, Role.COUPLING)
ENERGY_ROLES = (Role.ELECTRONIC, *BOSONIC_ROLES)  # those that count in H; the others only give forces


@dataclass(frozen=True, eq=False)
class Interaction:
    """The sum over cells of coefficient * polynomial.

    Attributes:
        key: The input that it comes from, for messages.
        role: The part that it plays in H.
        coefficient: Its strength.
        polynomial: Its form, as seen from one cell.
        items: (cells,), the item of the coefficient that each cell takes; None if that is the same everywhere.
    """

    key: str
    role: Role
    coefficient: Coefficient
    polynomial: Polynomial
    items: np.ndarray | None = None

    def coefficient_by_cell(self) -> Coefficient:
        """The coefficient, with the cells as its items."""
        return self.coefficient if self.items is None else self.coefficient.take(self.items)


Energy = tuple[Interaction, ...]  # a sum of interactions; as a tuple, it can be the key of a cache


def add(polynomials: Iterable[Mapping[Monomial, float]]) -> Polynomial:
    """The sum, without the monomials that cancel exactly."""
    total: Polynomial = defaultdict(float)
    for polynomial in polynomials:
        for monomial, factor in polynomial.items():
            total[monomial] += factor
    return {monomial: factor for monomial, factor in total.items() if factor}


def multiply(left: Polynomial, right: Polynomial) -> Polynomial:
    """The product. Variables are numbers and not operators, so they commute."""
    return add(
        {_multiply_monomials(left_monomial, right_monomial): left_factor * right_factor}
        for left_monomial, left_factor in left.items()
        for right_monomial, right_factor in right.items()
    )


def _multiply_monomials(left: Monomial, right: Monomial) -> Monomial:
    """A site's presence is 0 or 1 and so equals its square. It is not repeated."""
    new = (variable for variable in right if variable.component != PRESENCE or variable not in left)
    return tuple(sorted((*left, *new)))


def scale(polynomial: Polynomial, factor: float) -> Polynomial:
    """The polynomial times a number."""
    return {monomial: value * factor for monomial, value in polynomial.items()}


def rename(polynomial: Polynomial, new_name: Callable[[Variable], Variable]) -> Polynomial:
    """The polynomial with `new_name(variable)` in place of each variable."""
    return add({tuple(sorted(map(new_name, monomial))): factor} for monomial, factor in polynomial.items())


def difference(offset: Offset, origin: Offset) -> Offset:
    """`offset` minus `origin`."""
    return tuple(end - start for end, start in zip(offset, origin))


def seen_from(polynomial: Polynomial, origin: Offset) -> Polynomial:
    """The polynomial with its offsets counted from the cell at `origin`."""
    return rename(polynomial, lambda variable: variable._replace(offset=difference(variable.offset, origin)))


def without(monomial: Monomial, place: int) -> Monomial:
    """The monomial without its factor number `place`."""
    return monomial[:place] + monomial[place + 1 :]


def derivative(polynomial: Polynomial, variable: Variable) -> Polynomial:
    """d polynomial / d variable, by the product rule: one term for each place in which the variable stands."""
    return add(
        {without(monomial, place): factor}
        for monomial, factor in polynomial.items()
        for place, candidate in enumerate(monomial)
        if candidate == variable
    )


def variables_of(polynomial: Polynomial) -> list[Variable]:
    """Its distinct variables, sorted."""
    return sorted({variable for monomial in polynomial for variable in monomial})
