"""How the operators of one site multiply, and what their expectations are in terms of the site's moments.

A site has a `basis` of Hermitian matrices, whose expectations are its *moments*. An operator is a weighted sum of
*labels*, and each algebra has labels of its own kind. The expectation of a label is a polynomial in the moments.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from typing import Any, TypeAlias

import numpy as np

from .operators import chop, gell_mann_matrices

# Only the algebra that made a label knows what it is: an index for `MatrixAlgebra`, and a word for `DipoleAlgebra`.
# Other code hashes it, sorts it, and relies on the identity's label being the only one that is false.
Label: TypeAlias = Any
Word = tuple[int, ...]  # a product of spin components, as in (1, 3) for Sx Sz

Sum = dict[Label, complex]  # an operator: the factor of each label
Expectation = dict[tuple[int, ...], complex]  # a polynomial: {indices of the moments in a monomial: its factor}


class SiteAlgebra(ABC):
    """The rules for one kind of site.

    Attributes:
        basis: (N^2, N, N), orthogonal and Hermitian, with the identity first.
        identity: The label of the identity.
    """

    basis: np.ndarray
    identity: Label

    @abstractmethod
    def product(self, left: Label, right: Label) -> Sum:
        """The operator product of two labels."""

    @abstractmethod
    def expectation(self, label: Label) -> Expectation:
        """The expectation of a label, as a polynomial in the moments."""


class MatrixAlgebra(SiteAlgebra):
    """SU(N): the labels are the indices of the basis matrices, so every expectation is linear in the moments."""

    identity = 0

    def __init__(self, basis: np.ndarray) -> None:
        self.basis = basis
        flat = basis.reshape(len(basis), -1)
        self._norms = np.linalg.norm(flat, axis=1)
        self._dual = flat.conj() / self._norms[:, None]  # its rows project on the normalised basis matrices
        self._products: dict[tuple[int, int], Sum] = {}  # filled on demand, since there are N^4 of them

    def expand(self, matrix: np.ndarray, scale: float | None = None) -> Sum:
        """An (N, N) matrix as a sum of labels. Parts that are mere rounding beside `scale` are left out."""
        factors = chop(self._dual @ matrix.ravel(), scale) / self._norms
        return {int(label): complex(factors[label]) for label in np.flatnonzero(factors)}

    def product(self, left: int, right: int) -> Sum:
        """The product of two basis matrices, expanded in the basis."""
        if left == self.identity:
            return {right: 1}
        if right == self.identity:
            return {left: 1}
        if (left, right) not in self._products:
            # The factors set the scale, since the product itself may be nothing but rounding.
            scale = self._norms[left] * self._norms[right]
            self._products[left, right] = self.expand(self.basis[left] @ self.basis[right], scale)
        return self._products[left, right]

    def expectation(self, label: int) -> Expectation:
        if label == self.identity:
            return {(): 1}
        return {(label,): 1}


class DipoleAlgebra(SiteAlgebra):
    """A spin of any length s along the unit vector n, which is the Pauli moment of a spinor.

    Labels are words in the axes 1, 2, 3. In a spin coherent state, if <X> = f(n), then

        <S_a X> = s n_a f + (df/dn_a - n_a n.df/dn) / 2 + i (df/dn x n)_a / 2

    A `classical` spin keeps only the first term, so that its components commute.
    """

    identity = ()

    def __init__(self, spin: float, classical: bool) -> None:
        self.spin = spin
        self.classical = classical
        self.basis = np.concatenate([np.eye(2)[None], gell_mann_matrices(2)])
        self._expectations: dict[Word, Expectation] = {(): {(): 1}}

    def product(self, left: Word, right: Word) -> Sum:
        word = left + right
        if self.classical:
            word = tuple(sorted(word))
        return {word: 1}

    def expectation(self, label: Word) -> Expectation:
        """Builds the word up from its right end, one letter at a time, and remembers every suffix."""
        for start in reversed(range(len(label))):
            suffix = label[start:]
            if suffix not in self._expectations:
                self._expectations[suffix] = self._prepend(suffix[0], self._expectations[suffix[1:]])
        return self._expectations[label]

    def _prepend(self, a: int, rest: Expectation) -> Expectation:
        """<S_a X> from `rest` = <X>, by the class's equation, monomial by monomial."""
        polynomial: Expectation = defaultdict(complex)
        for axes, factor in rest.items():
            times_n_a = tuple(sorted((a, *axes)))
            if self.classical:
                polynomial[times_n_a] += self.spin * factor
                continue
            # For a monomial, n.df/dn is its degree times f (Euler's theorem), so that term joins the first.
            polynomial[times_n_a] += (self.spin - len(axes) / 2) * factor
            # The two other terms, by the product rule: each factor n_b is taken out in turn.
            for place, b in enumerate(axes):
                others = axes[:place] + axes[place + 1 :]
                if b == a:
                    polynomial[others] += factor / 2
                else:
                    c = 6 - a - b  # the third axis
                    levi_civita = 1 if (b - a) % 3 == 1 else -1
                    polynomial[tuple(sorted((c, *others)))] += 0.5j * levi_civita * factor
        return {axes: factor for axes, factor in polynomial.items() if factor}
