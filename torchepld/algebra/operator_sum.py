"""Operators on a few sites, as sparse sums of products. They may hold parameters and boson coordinates."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .formula import Misuse
from .operators import ROUNDING, chop
from .site_algebra import MatrixAlgebra, SiteAlgebra

MOST_PRODUCTS = 500_000


class Product(NamedTuple):
    symbols: tuple[str, ...] = ()  # real formulas in the parameters, the time and the position
    coordinates: tuple[tuple[int, str], ...] = ()  # (end, name); the end is -1 for a bond's own coordinate
    labels: tuple[tuple[int, Any], ...] = ()  # (end, label), for the ends that do not hold the identity


def collect(pairs: Iterable[tuple[Hashable, complex]]) -> dict[Any, complex]:
    """The sum for each key, in which what cancels up to rounding is exactly zero."""
    sums: dict[Hashable, complex] = defaultdict(complex)
    sizes: dict[Hashable, float] = defaultdict(float)
    for key, value in pairs:
        sums[key] += value
        sizes[key] += abs(value)
    found = {}
    for key, value in sums.items():
        if not sizes[key] < 1e150:
            raise Misuse("the result is not finite. Check for a division by zero or an overflow.")
        real, imag = (part if abs(part) > ROUNDING * sizes[key] else 0.0 for part in (value.real, value.imag))
        if real or imag:
            found[key] = complex(real, imag)
    return found


class Operator:
    """The sum of factor * product over `terms`. `algebras` has one entry per end, None for an atom without a spin."""

    def __init__(self, terms: Mapping[Product, complex], algebras: Sequence[SiteAlgebra | None] = ()) -> None:
        self.terms, self.algebras = terms, tuple(algebras)

    @classmethod
    def of(cls, value: "Operator | complex") -> "Operator":
        return value if isinstance(value, Operator) else cls(collect([(Product(), complex(value))]))

    @classmethod
    def symbol(cls, text: str) -> "Operator":
        return cls({Product(symbols=(text,)): 1})

    @classmethod
    def coordinate(cls, end: int, name: str) -> "Operator":
        return cls({Product(coordinates=((end, name),)): 1})

    @classmethod
    def from_matrix(cls, matrix: np.ndarray, algebras: Sequence[MatrixAlgebra]) -> "Operator":
        """From a matrix on the product of the ends' spaces, the first end being the slowest index."""
        sizes = [algebra.basis.shape[-1] for algebra in algebras]
        factors, norms = matrix.reshape(sizes * 2), np.ones(())
        for end, algebra in enumerate(algebras):
            own = np.linalg.norm(algebra.basis, axis=(1, 2))
            dual = algebra.basis.conj() / own[:, None, None]
            factors = np.tensordot(factors, dual, ([0, len(sizes) - end], [1, 2]))
            norms = np.multiply.outer(norms, own)
        factors = chop(factors) / norms
        terms = {
            Product(labels=tuple((end, label) for end, label in enumerate(labels) if label)): factors[tuple(labels)]
            for labels in np.argwhere(factors).tolist()
        }
        return cls(terms, algebras)

    def matrix(self, algebras: Sequence[SiteAlgebra]) -> np.ndarray:
        """The inverse of `from_matrix`."""
        size = math.prod(algebra.basis.shape[-1] for algebra in algebras)
        found = np.zeros((size, size), complex)
        for product, factor in self.terms.items():
            labels, term = dict(product.labels), np.ones((1, 1))
            for end, algebra in enumerate(algebras):
                term = np.kron(term, algebra.basis[labels.get(end, 0)])
            found += factor * term
        return chop(found)

    def at(self, end: int, algebras: Sequence[SiteAlgebra | None]) -> "Operator":
        """This one-site operator on one `end` of several."""
        moved = {
            product._replace(labels=tuple((end, label) for _, label in product.labels)): factor
            for product, factor in self.terms.items()
        }
        return Operator(moved, algebras)

    @property
    def is_scalar(self) -> bool:
        return not any(product.labels or product.coordinates for product in self.terms)

    @property
    def is_number(self) -> bool:
        return not any(any(product) for product in self.terms)

    def __neg__(self) -> "Operator":
        return self * -1

    def __add__(self, other: "Operator | complex") -> "Operator":
        other = Operator.of(other)
        return Operator(collect([*self.terms.items(), *other.terms.items()]), self.algebras or other.algebras)

    def __sub__(self, other: "Operator | complex") -> "Operator":
        return self + -Operator.of(other)

    def __rsub__(self, other: complex) -> "Operator":
        return -self + other

    def __mul__(self, other: "Operator | complex") -> "Operator":
        other = Operator.of(other)
        if len(self.terms) * len(other.terms) > MOST_PRODUCTS:
            raise Misuse("the operator has too many products. Lower its power, or split it into several terms.")
        algebras = self.algebras or other.algebras
        pairs = (
            (product, a * b * factor)
            for left, a in self.terms.items()
            for right, b in other.terms.items()
            for product, factor in _multiply(left, right, algebras)
        )
        return Operator(collect(pairs), algebras)

    __radd__, __rmul__ = __add__, __mul__

    def expectation(self) -> dict[Product, float]:
        """The energy function. The labels of its products are indices into each end's basis, and may repeat."""
        return self._expectation

    @cached_property
    def _expectation(self) -> dict[Product, float]:
        pairs = []
        for product, factor in self.terms.items():
            by_end = [_algebra(self.algebras, end).expectation(label).items() for end, label in product.labels]
            for choice in itertools.product(*by_end):
                moments = tuple((end, x) for (end, _), (indices, _) in zip(product.labels, choice) for x in indices)
                pairs.append((product._replace(labels=moments), factor * math.prod(part for _, part in choice)))
        terms = collect(pairs)
        if not self._is_real(terms):
            raise Misuse("the operator is not Hermitian. Add its conjugate, as in Sx*Sy + Sy*Sx.")
        return {product: factor.real for product, factor in terms.items() if factor.real}

    def _is_real(self, terms: dict[Product, complex]) -> bool:
        """Tried at a generic point, since an imaginary part may vanish only because |n| = 1."""
        if not any(factor.imag for factor in terms.values()):
            return True
        random = np.random.default_rng(0)
        moments: dict[tuple[int, int], float] = {}
        for end, algebra in enumerate(self.algebras):
            if algebra:
                direction = random.normal(size=len(algebra.basis) - 1)
                sizes = np.linalg.norm(algebra.basis[1:], axis=(1, 2)) / np.sqrt(2)
                moments |= {(end, x): m for x, m in enumerate(sizes * direction / np.linalg.norm(direction), 1)}
        parts = defaultdict(list)
        for product, factor in terms.items():
            parts[product[:2]].append(factor * math.prod(moments[label] for label in product.labels))
        return all(abs(sum(values).imag) <= 1e-9 * sum(map(abs, values)) for values in parts.values())


def _algebra(algebras: Sequence[SiteAlgebra | None], end: int) -> SiteAlgebra:
    found = algebras[end]
    assert found is not None
    return found


def _multiply(left: Product, right: Product, algebras: Sequence[SiteAlgebra | None]) -> list[tuple[Product, complex]]:
    symbols = tuple(sorted(left.symbols + right.symbols))
    coordinates = tuple(sorted(left.coordinates + right.coordinates))
    first, second = dict(left.labels), dict(right.labels)
    found: list[tuple[tuple[tuple[int, Any], ...], complex]] = [((), 1)]
    for end in sorted(first.keys() | second.keys()):
        algebra = _algebra(algebras, end)
        options = algebra.product(first.get(end, algebra.identity), second.get(end, algebra.identity)).items()
        found = [((*labels, (end, label)) if label else labels, a * b) for labels, a in found for label, b in options]
    return [(Product(symbols, coordinates, labels), factor) for labels, factor in found]
