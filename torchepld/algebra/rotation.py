"""How an operator on a few sites turns under a symmetry operation with the Cartesian matrix R.

Spins, and with them all multipoles, turn by det(R) R. Displacements turn by R, and strains as their products.
Any other coordinate is a scalar. It is the expectation that is turned, so every mode of a site is treated alike.
"""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from .operator_sum import Operator, Product, collect
from .operators import chop
from .site_algebra import SiteAlgebra
from .site_space import SiteSpace

POLAR = {"ux": (0,), "uy": (1,), "uz": (2,)}
POLAR_PAIRS = {"e_xx": (0, 0), "e_yy": (1, 1), "e_zz": (2, 2), "e_xy": (0, 1), "e_yz": (1, 2), "e_zx": (2, 0)}
Point = dict[tuple[int, int | str], np.ndarray]  # by end, and by index into the basis or a coordinate's name


class Expectation(Operator):
    """An operator of which only the energy function is kept. Its labels are indices into each end's basis."""

    def expectation(self) -> dict[Product, float]:
        return {product: factor.real for product, factor in self.terms.items()}


class Turn:
    """One operation. It takes end k to end `order[k]`, or to end k of an image if there is no order."""

    def __init__(self, rotation: np.ndarray, spaces: Sequence[SiteSpace | None], order: Sequence[int] = ()) -> None:
        self.rotation = rotation
        self.spaces = spaces
        self.algebras = [space.algebra if space else None for space in spaces]
        self.ends = dict(enumerate(order or range(len(spaces))))
        self._mixing = functools.cache(self._mixing_of)
        self._product = functools.cache(self._turned_product)

    def _mixing_of(self, space: SiteSpace) -> np.ndarray:
        """D with U B_x U* = sum_y D_xy B_y."""
        unitary = space.rotation(self.rotation)
        algebra = space.algebra
        norms = np.linalg.norm(algebra.basis, axis=(1, 2))
        units = algebra.basis / norms[:, None, None]
        turned = (unitary @ units @ unitary.conj().T).reshape(len(units), -1)
        return chop((turned @ units.reshape(len(units), -1).conj().T).real, 1.0) * norms[:, None] / norms

    def linear(self, end: int, name: int | str) -> dict[int | str, float]:
        """What one moment or coordinate becomes, in those of the end that it is taken to."""
        columns = self.rotation.T
        if isinstance(name, int):
            row = self._mixing(self.spaces[end])[name]
            return {int(index): row[index] for index in np.flatnonzero(row)}
        if name in POLAR:
            return {other: columns[POLAR[name][0], c] for other, (c,) in POLAR.items()}
        if name in POLAR_PAIRS:
            both = np.outer(*columns[list(POLAR_PAIRS[name])])
            return {other: both[c, d] + both[d, c] * (c != d) for other, (c, d) in POLAR_PAIRS.items()}
        return {name: 1.0}

    def _turned_product(self, end: int, names: tuple[int | str, ...]) -> dict[tuple[int | str, ...], complex]:
        if not names:
            return {(): 1}
        rest, last = self._product(end, names[:-1]), self.linear(end, names[-1])
        return collect((tuple(sorted((*some, name))), a * b) for some, a in rest.items() for name, b in last.items())

    def operator(self, operator: Operator) -> Expectation:
        terms: Mapping[Product, complex] = operator.expectation()
        # One end at a time, so that sums are collected before they multiply.
        for field in ("labels", "coordinates"):
            for end in self.ends:
                terms = collect(pair for item in terms.items() for pair in self._at_end(*item, field, end))

        def moved(factors: tuple[tuple[int, object], ...]) -> tuple[tuple[int, object], ...]:
            return tuple(sorted((self.ends.get(end, end), name) for end, name in factors))

        terms = {Product(p.symbols, moved(p.coordinates), moved(p.labels)): x for p, x in terms.items()}  # type: ignore[arg-type]
        return Expectation(terms, self.algebras)

    def _at_end(self, product: Product, factor: complex, field: str, end: int) -> list[tuple[Product, complex]]:
        factors = getattr(product, field)
        others = [each for each in factors if each[0] != end]
        turned = self._product(end, tuple(name for at, name in factors if at == end))
        return [
            (product._replace(**{field: tuple(sorted(others + [(end, name) for name in names]))}), factor * weight)  # type: ignore[arg-type]
            for names, weight in turned.items()
        ]

    def point(self, point: Point, wanted: set[tuple[int, int | str]]) -> Point:
        """Where an operator has the values that the turned one has at `point`."""
        return {
            (end, name): np.sum([x * point[self.ends.get(end, end), n] for n, x in self.linear(end, name).items()], 0)
            for end, name in wanted
        }


def generic_point(algebras: Sequence[SiteAlgebra | None], coordinates: set[str], count: int) -> Point:
    """`count` states in no special position, on which a function that is not zero does not vanish."""
    random = np.random.default_rng(0)
    point: Point = {}
    for end, algebra in enumerate(algebras):
        if algebra is not None:
            states = random.normal(size=(count, algebra.basis.shape[-1], 2)) @ [1, 1j]
            states /= np.linalg.norm(states, axis=1)[:, None]
            moments = np.einsum("pa,xab,pb->xp", states.conj(), algebra.basis, states).real
            point |= {(end, index): values for index, values in enumerate(moments)}
    for end in range(-1, len(algebras)):
        point |= {(end, name): random.normal(size=count) for name in sorted({*coordinates, *POLAR, *POLAR_PAIRS})}
    return point


def value_at(terms: Mapping[Product, float], point: Point) -> np.ndarray | float:
    """The sum of the products, without their symbols."""
    return sum(
        factor * math.prod(point[each] for each in (*product.labels, *product.coordinates))
        for product, factor in terms.items()
    )
