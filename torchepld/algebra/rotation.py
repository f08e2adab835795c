"""How an operator on a few sites turns under a symmetry operation with the Cartesian matrix R.

Spins, and with them all multipoles, turn by det(R) R. Displacements turn by R, and strains as their products.
Any other coordinate is a scalar. It is the expectation that is turned, so every mode of a site is treated alike.

An expectation is a polynomial, whose *variables* are the moments and the boson coordinates at its ends. A turn replaces
each variable by a linear combination of variables, and may permute the ends.
"""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, TypeVar

import numpy as np

from .operator_sum import Operator, Product, collect
from .operators import chop
from .site_algebra import SiteAlgebra
from .site_space import SiteSpace

DISPLACEMENTS = {"ux": 0, "uy": 1, "uz": 2}  # the Cartesian axis of each
STRAINS = {"e_xx": (0, 0), "e_yy": (1, 1), "e_zz": (2, 2), "e_xy": (0, 1), "e_yz": (1, 2), "e_zx": (2, 0)}

Variable = int | str  # a moment's index into the basis, or a coordinate's name
Point = dict[tuple[int, Variable], np.ndarray]  # the values in a few states, by (end, variable)
Name = TypeVar("Name", int, str)


class Expectation(Operator):
    """An operator of which only the energy function is kept. Its labels are indices into each end's basis."""

    def expectation(self) -> dict[Product, float]:
        return {product: factor.real for product, factor in self.terms.items()}


class Turn:
    """One symmetry operation, as it acts on the operators of a site, a bond or a cluster.

    Args:
        rotation: (3, 3), the Cartesian R, proper or not.
        spaces: The space of each end, or None for an atom without a spin.
        order: The operation takes end k to end `order[k]`. Without an order, it takes it to end k of an image.
    """

    def __init__(self, rotation: np.ndarray, spaces: Sequence[SiteSpace | None], order: Sequence[int] = ()) -> None:
        self.rotation = rotation
        self.spaces = spaces
        self.algebras = [space.algebra if space else None for space in spaces]
        self.ends = dict(enumerate(order or range(len(spaces))))  # where each end goes
        # Cached for each instance, since a cache on the class would keep every Turn alive.
        self._mixing = functools.cache(self._mixing_of)
        self._monomial = functools.cache(self._turned_monomial)

    def _mixing_of(self, space: SiteSpace) -> np.ndarray:
        """(N^2, N^2): the D with U B_x U* = sum_y D_xy B_y, for the site's basis B and its rotation U."""
        unitary = space.rotation(self.rotation)
        basis = space.algebra.basis
        norms = np.linalg.norm(basis, axis=(1, 2))
        normalised = basis / norms[:, None, None]
        turned = unitary @ normalised @ unitary.conj().T
        # In the normalised basis D is orthogonal, so its entries are judged against 1.
        overlaps = turned.reshape(len(basis), -1) @ normalised.reshape(len(basis), -1).conj().T
        return chop(overlaps.real, 1.0) * norms[:, None] / norms

    def linear(self, end: int, name: Variable) -> dict[Variable, float]:
        """What one moment or coordinate becomes, in those of the end that it is taken to."""
        if isinstance(name, int):
            row = self._mixing(self.spaces[end])[name]
            return {int(index): row[index] for index in np.flatnonzero(row)}
        if name in DISPLACEMENTS:
            a = DISPLACEMENTS[name]
            return {other: self.rotation[c, a] for other, c in DISPLACEMENTS.items()}
        if name in STRAINS:
            a, b = STRAINS[name]
            weights = np.outer(self.rotation[:, a], self.rotation[:, b])
            combination: dict[Variable, float] = {}
            for other, (c, d) in STRAINS.items():
                combination[other] = weights[c, d]
                if c != d:  # the strain is symmetric, so one name stands for both e_cd and e_dc
                    combination[other] += weights[d, c]
            return combination
        return {name: 1.0}

    def _turned_monomial(self, end: int, names: tuple[Variable, ...]) -> dict[tuple[Variable, ...], complex]:
        """The polynomial that a product of one end's variables becomes. It recurses on all but the last of them."""
        if not names:
            return {(): 1}
        leading = self._monomial(end, names[:-1])
        last = self.linear(end, names[-1])
        return collect(
            (tuple(sorted((*monomial, name))), factor * weight)
            for monomial, factor in leading.items()
            for name, weight in last.items()
        )

    def operator(self, operator: Operator) -> Expectation:
        """The turned operator's expectation."""
        terms: Mapping[Product, complex] = operator.expectation()
        # One end at a time, so that sums are collected before they multiply.
        for end in self.ends:
            terms = collect(self._turn_at_end(terms, "labels", end))
        for end in self.ends:
            terms = collect(self._turn_at_end(terms, "coordinates", end))
        permuted = {
            Product(product.symbols, self._permute(product.coordinates), self._permute(product.labels)): factor
            for product, factor in terms.items()
        }
        return Expectation(permuted, self.algebras)

    def _turn_at_end(
        self, terms: Mapping[Product, complex], field: Literal["labels", "coordinates"], end: int
    ) -> Iterator[tuple[Product, complex]]:
        """The terms, not yet collected, after one end's variables in that `field` of each product are turned."""
        for product, factor in terms.items():
            variables = getattr(product, field)
            here = tuple(name for at, name in variables if at == end)
            elsewhere = [(at, name) for at, name in variables if at != end]
            for names, weight in self._monomial(end, here).items():
                turned = tuple(sorted(elsewhere + [(end, name) for name in names]))
                if field == "labels":
                    yield product._replace(labels=turned), factor * weight
                else:
                    yield product._replace(coordinates=turned), factor * weight

    def _destination(self, end: int) -> int:
        return self.ends.get(end, end)  # a bond's own coordinate, at -1, stays there

    def _permute(self, variables: tuple[tuple[int, Name], ...]) -> tuple[tuple[int, Name], ...]:
        return tuple(sorted((self._destination(end), name) for end, name in variables))

    def point(self, point: Point, wanted: set[tuple[int, Variable]]) -> Point:
        """The `wanted` variables of the point where an operator has the values that the turned one has at `point`.

        Turning a point costs far less than multiplying out a turned operator.
        """
        turned = {}
        for end, name in wanted:
            destination = self._destination(end)
            parts = [weight * point[destination, other] for other, weight in self.linear(end, name).items()]
            turned[end, name] = np.sum(parts, 0)
        return turned


def generic_point(algebras: Sequence[SiteAlgebra | None], coordinates: set[str], count: int) -> Point:
    """`count` states in no special position, on which a function that is not zero does not vanish."""
    random = np.random.default_rng(0)
    point: Point = {}
    for end, algebra in enumerate(algebras):
        if algebra is None:
            continue
        levels = algebra.basis.shape[-1]
        states = random.normal(size=(count, levels, 2)) @ [1, 1j]  # (count, N) complex
        states /= np.linalg.norm(states, axis=1)[:, None]
        moments = np.einsum("pa,xab,pb->xp", states.conj(), algebra.basis, states).real  # (N^2, count)
        for index, values in enumerate(moments):
            point[end, index] = values

    # A turn mixes the components, so all displacements and strains need values, whichever the operator uses.
    names = sorted({*coordinates, *DISPLACEMENTS, *STRAINS})
    for end in range(-1, len(algebras)):
        for name in names:
            point[end, name] = random.normal(size=count)
    return point


def value_at(terms: Mapping[Product, float], point: Point) -> np.ndarray | float:
    """(count,): the sum of the products, without their symbols. A constant gives a number."""
    return sum(
        factor * math.prod(point[variable] for variable in (*product.labels, *product.coordinates))
        for product, factor in terms.items()
    )
