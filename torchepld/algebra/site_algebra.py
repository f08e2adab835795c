"""How the operators of one site multiply, and what their expectations are in terms of the site's moments.

An operator is a sum of *labels*. The expectation of a label is a polynomial in the moments of `basis`, written as
{indices into the basis: factor}.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np

from .operators import chop, gell_mann_matrices

Sum = dict[Any, complex]
Expectation = dict[tuple[int, ...], complex]


class SiteAlgebra(ABC):
    basis: np.ndarray  # (N^2, N, N), orthogonal and Hermitian, with the identity first
    identity: Hashable

    @abstractmethod
    def product(self, left: Any, right: Any) -> Sum: ...

    @abstractmethod
    def expectation(self, label: Any) -> Expectation: ...


class MatrixAlgebra(SiteAlgebra):
    """SU(N): the labels are the basis matrices, so every expectation is linear in the moments."""

    identity = 0

    def __init__(self, basis: np.ndarray) -> None:
        self.basis = basis
        flat = basis.reshape(len(basis), -1)
        self._norms = np.linalg.norm(flat, axis=1)
        self._dual = flat.conj() / self._norms[:, None]
        self._products: dict[tuple[int, int], Sum] = {}

    def expand(self, matrix: np.ndarray, scale: float | None = None) -> Sum:
        factors = chop(self._dual @ matrix.ravel(), scale) / self._norms
        return {int(label): complex(factors[label]) for label in np.flatnonzero(factors)}

    def product(self, left: int, right: int) -> Sum:
        if not left or not right:
            return {left or right: 1}
        if (left, right) not in self._products:
            scale = self._norms[left] * self._norms[right]
            self._products[left, right] = self.expand(self.basis[left] @ self.basis[right], scale)
        return self._products[left, right]

    def expectation(self, label: int) -> Expectation:
        return {(label,) if label else (): 1}


class DipoleAlgebra(SiteAlgebra):
    """A spin of any length s along the unit vector n, which is the Pauli moment of a spinor.

    Labels are words in the axes 1, 2, 3. In a spin coherent state, if <X> = f(n), then

        <S_a X> = s n_a f + (df/dn_a - n_a n.df/dn) / 2 + i (df/dn x n)_a / 2

    A `classical` spin keeps only the first term.
    """

    identity = ()

    def __init__(self, spin: float, classical: bool) -> None:
        self.spin, self.classical = spin, classical
        self.basis = np.concatenate([np.eye(2)[None], gell_mann_matrices(2)])
        self._expectations: dict[tuple[int, ...], Expectation] = {(): {(): 1}}

    def product(self, left: tuple[int, ...], right: tuple[int, ...]) -> Sum:
        return {tuple(sorted(left + right)) if self.classical else left + right: 1}

    def expectation(self, label: tuple[int, ...]) -> Expectation:
        for start in reversed(range(len(label))):
            if label[start:] not in self._expectations:
                self._expectations[label[start:]] = self._prepend(label[start], self._expectations[label[start + 1 :]])
        return self._expectations[label]

    def _prepend(self, a: int, rest: Expectation) -> Expectation:
        found: Expectation = defaultdict(complex)
        for axes, factor in rest.items():
            length = self.spin if self.classical else self.spin - len(axes) / 2
            found[tuple(sorted((a, *axes)))] += length * factor
            for place, b in enumerate(() if self.classical else axes):
                others = axes[:place] + axes[place + 1 :]
                if b == a:
                    found[others] += factor / 2
                else:
                    handedness = 1 if (b - a) % 3 == 1 else -1
                    found[tuple(sorted((6 - a - b, *others)))] += 0.5j * handedness * factor
        return {axes: factor for axes, factor in found.items() if factor}
