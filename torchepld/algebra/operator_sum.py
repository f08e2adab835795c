"""Operators on a few sites, as sparse sums of products. They may hold parameters and boson coordinates.

The sites that a term joins are its *ends*, counted from 0: one for an on-site term, and two for a bond. Each end has a
`SiteAlgebra`, whose *labels* name its operators. A *symbol* is a real scalar that is kept as the text of a formula, so
that its value may change with the member, the place or the time.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from .formula import Misuse
from .operators import ROUNDING, chop
from .site_algebra import Label, MatrixAlgebra, SiteAlgebra

MAX_PRODUCTS = 500_000  # pairs of terms in one multiplication, so that a high power is refused rather than hanging
MAX_FACTOR = 1e150  # the product of two factors below this cannot overflow
HERMITIAN_TOLERANCE = 1e-9  # the imaginary part that an expectation may have, relative to the size of its terms

Key = TypeVar("Key", bound=Hashable)
EndLabels = tuple[tuple[int, Label], ...]


class Product(NamedTuple):
    """One term of an operator, without its number. The empty product is the identity. Each field is sorted."""

    symbols: tuple[str, ...] = ()  # real formulas in the parameters, the time and the position
    coordinates: tuple[tuple[int, str], ...] = ()  # (end, name); the end is -1 for a bond's own coordinate
    labels: EndLabels = ()  # (end, label), for the ends that do not hold the identity


def collect(pairs: Iterable[tuple[Key, complex]]) -> dict[Key, complex]:
    """The sum of the values for each key, in which what cancels up to rounding is exactly zero, and left out."""
    sums: dict[Key, complex] = defaultdict(complex)
    magnitudes: dict[Key, float] = defaultdict(float)  # the rounding of a sum grows with the size of its terms
    for key, value in pairs:
        sums[key] += value
        magnitudes[key] += abs(value)

    nonzero = {}
    for key, total in sums.items():
        if not magnitudes[key] < MAX_FACTOR:  # written with `not`, so that NaN is refused too
            raise Misuse("the result is not finite. Check for a division by zero or an overflow.")
        rounding = ROUNDING * magnitudes[key]
        real = total.real if abs(total.real) > rounding else 0.0
        imag = total.imag if abs(total.imag) > rounding else 0.0
        if real or imag:
            nonzero[key] = complex(real, imag)
    return nonzero


class Operator:
    """The sum of factor * product over `terms`, with +, - and the operator product *.

    Attributes:
        terms: The factor of each product.
        algebras: One entry per end, None for an atom without a spin. It may be empty if no product has a label.
    """

    def __init__(self, terms: Mapping[Product, complex], algebras: Sequence[SiteAlgebra | None] = ()) -> None:
        self.terms = terms
        self.algebras = tuple(algebras)

    @classmethod
    def of(cls, value: "Operator | complex") -> "Operator":
        """An operator as it is, or a number as that multiple of the identity."""
        if isinstance(value, Operator):
            return value
        return cls(collect([(Product(), complex(value))]))

    @classmethod
    def symbol(cls, text: str) -> "Operator":
        """The real scalar that the formula `text` stands for."""
        return cls({Product(symbols=(text,)): 1})

    @classmethod
    def coordinate(cls, end: int, name: str) -> "Operator":
        """A boson's coordinate at one end."""
        return cls({Product(coordinates=((end, name),)): 1})

    @classmethod
    def from_matrix(cls, matrix: np.ndarray, algebras: Sequence[MatrixAlgebra]) -> "Operator":
        """From a matrix on the product of the ends' spaces, the first end being the slowest index."""
        levels = [algebra.basis.shape[-1] for algebra in algebras]
        factors = matrix.reshape(levels * 2)  # a row axis for each end, then a column axis for each
        norms = np.ones(())
        for end, algebra in enumerate(algebras):
            basis_norms = np.linalg.norm(algebra.basis, axis=(1, 2))
            dual = algebra.basis.conj() / basis_norms[:, None, None]
            # Projecting on this end's basis removes its row and column axes, and appends an axis for its label.
            column_axis = len(levels) - end
            factors = np.tensordot(factors, dual, ([0, column_axis], [1, 2]))
            norms = np.multiply.outer(norms, basis_norms)
        factors = chop(factors) / norms  # chopped in the normalised basis, where sizes can be compared

        terms = {}
        for indices in np.argwhere(factors).tolist():
            labels = tuple((end, label) for end, label in enumerate(indices) if label)
            terms[Product(labels=labels)] = factors[tuple(indices)]
        return cls(terms, algebras)

    def matrix(self, algebras: Sequence[SiteAlgebra]) -> np.ndarray:
        """The inverse of `from_matrix`."""
        size = math.prod(algebra.basis.shape[-1] for algebra in algebras)
        total = np.zeros((size, size), complex)
        for product, factor in self.terms.items():
            label_at = dict(product.labels)
            term = np.ones((1, 1))
            for end, algebra in enumerate(algebras):
                term = np.kron(term, algebra.basis[label_at.get(end, 0)])
            total += factor * term
        return chop(total)

    def at(self, end: int, algebras: Sequence[SiteAlgebra | None]) -> "Operator":
        """This one-site operator on one `end` of several."""
        moved = {}
        for product, factor in self.terms.items():
            labels = tuple((end, label) for _, label in product.labels)
            moved[product._replace(labels=labels)] = factor
        return Operator(moved, algebras)

    @property
    def is_scalar(self) -> bool:
        """Whether it holds only numbers and symbols."""
        return not any(product.labels or product.coordinates for product in self.terms)

    @property
    def is_number(self) -> bool:
        """Whether it holds not even a symbol."""
        return not any(product.labels or product.coordinates or product.symbols for product in self.terms)

    def __neg__(self) -> "Operator":
        return self * -1

    def __add__(self, other: "Operator | complex") -> "Operator":
        other = Operator.of(other)
        terms = collect([*self.terms.items(), *other.terms.items()])
        return Operator(terms, self.algebras or other.algebras)

    def __sub__(self, other: "Operator | complex") -> "Operator":
        return self + -Operator.of(other)

    def __rsub__(self, other: complex) -> "Operator":
        return -self + other

    def __mul__(self, other: "Operator | complex") -> "Operator":
        other = Operator.of(other)
        if len(self.terms) * len(other.terms) > MAX_PRODUCTS:
            raise Misuse("the operator has too many products. Lower its power, or split it into several terms.")
        algebras = self.algebras or other.algebras
        return Operator(collect(_multiply_out(self, other, algebras)), algebras)

    # Python reflects these only if the left side is a number, which commutes with everything.
    __radd__ = __add__
    __rmul__ = __mul__

    def expectation(self) -> dict[Product, float]:
        """The energy function: the expectation in a product of the ends' states, as a polynomial in their moments.

        The labels of its products are indices into each end's basis, and may repeat. Raises `Misuse` unless the
        operator is Hermitian.
        """
        return self._expectation

    @cached_property
    def _expectation(self) -> dict[Product, float]:
        """In a product state the expectation factorises, so the ends' polynomials are multiplied out."""
        pairs = []
        for product, factor in self.terms.items():
            polynomials = [_algebra(self.algebras, end).expectation(label).items() for end, label in product.labels]
            for monomials in itertools.product(*polynomials):
                moments = []
                for (end, _), (indices, _) in zip(product.labels, monomials):
                    moments += [(end, index) for index in indices]
                weight = math.prod(coefficient for _, coefficient in monomials)
                pairs.append((product._replace(labels=tuple(moments)), factor * weight))
        terms = collect(pairs)
        if not self._is_real(terms):
            raise Misuse("the operator is not Hermitian. Add its conjugate, as in Sx*Sy + Sy*Sx.")
        return {product: factor.real for product, factor in terms.items() if factor.real}

    def _is_real(self, terms: dict[Product, complex]) -> bool:
        """Whether a polynomial in the moments is real.

        It is tried at a generic point, since a dipole's imaginary part may vanish only because |n| = 1.
        """
        if not any(factor.imag for factor in terms.values()):
            return True
        moments = _generic_moments(self.algebras)
        # Symbols and coordinates are independent real numbers, so what multiplies each set of them has to be real.
        groups = defaultdict(list)
        for product, factor in terms.items():
            value = factor * math.prod(moments[label] for label in product.labels)
            groups[product.symbols, product.coordinates].append(value)
        return all(abs(sum(values).imag) <= HERMITIAN_TOLERANCE * sum(map(abs, values)) for values in groups.values())


def _generic_moments(algebras: Sequence[SiteAlgebra | None]) -> dict[tuple[int, int], float]:
    """Moments in no special direction, by (end, index into the basis). Those of a spinor form a unit vector."""
    random = np.random.default_rng(0)
    moments = {}
    for end, algebra in enumerate(algebras):
        if algebra is None:
            continue
        direction = random.normal(size=len(algebra.basis) - 1)
        sizes = np.linalg.norm(algebra.basis[1:], axis=(1, 2)) / np.sqrt(2)  # 1 for a Pauli matrix
        for index, moment in enumerate(sizes * direction / np.linalg.norm(direction), 1):
            moments[end, index] = moment
    return moments


def _algebra(algebras: Sequence[SiteAlgebra | None], end: int) -> SiteAlgebra:
    """The algebra of an end that holds a label, and that therefore has a spin."""
    algebra = algebras[end]
    assert algebra is not None
    return algebra


def _multiply_out(
    left: Operator, right: Operator, algebras: Sequence[SiteAlgebra | None]
) -> Iterator[tuple[Product, complex]]:
    """The terms of left * right, before equal products are collected."""
    for left_product, left_factor in left.terms.items():
        for right_product, right_factor in right.terms.items():
            for product, factor in _multiply(left_product, right_product, algebras):
                yield product, left_factor * right_factor * factor


def _multiply(left: Product, right: Product, algebras: Sequence[SiteAlgebra | None]) -> list[tuple[Product, complex]]:
    """The terms of the product of two products. Only labels at the same end fail to commute."""
    symbols = tuple(sorted(left.symbols + right.symbols))
    coordinates = tuple(sorted(left.coordinates + right.coordinates))
    left_labels = dict(left.labels)
    right_labels = dict(right.labels)

    # At each end the two labels multiply to a sum, which is distributed over the terms from the ends before.
    terms: list[tuple[EndLabels, complex]] = [((), 1)]
    for end in sorted(left_labels.keys() | right_labels.keys()):
        algebra = _algebra(algebras, end)
        at_end = algebra.product(left_labels.get(end, algebra.identity), right_labels.get(end, algebra.identity))
        extended = []
        for labels, factor in terms:
            for label, weight in at_end.items():
                with_label = (*labels, (end, label)) if label else labels  # the identity is not listed
                extended.append((with_label, factor * weight))
        terms = extended
    return [(Product(symbols, coordinates, labels), factor) for labels, factor in terms]
