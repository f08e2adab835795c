"""The partition function of a classical Heisenberg ring whose spins have a variable length s between 0 and 1.

The ring has the weight  prod_i 2 s_i exp(k S_i.S_(i+1) - b s_i^2).  Spherical harmonics diagonalise the directions, and
leave for each order l a transfer operator in the lengths alone:

    Z = sum_l (2l + 1) Tr T_l^sites,     T_l(s, s') = sqrt(p(s) p(s')) i_l(k s s'),     p(s) = 2s exp(-b s^2)

Here i_l is the modified spherical Bessel function. Gauss-Legendre quadrature in s makes each T_l a symmetric matrix
(Nystrom's method). The derivatives of Z are taken analytically, since finite differences would lose half the digits.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ive

from ..errors import InputError

MAX_CANCELLATION = 1e10  # the sum of the terms' sizes over Z; beyond it, fewer than six digits are left
NEGLIGIBLE_TERM = 1e-18  # of the sum so far: the series in l ends there
MIN_RELATIVE_GAP = 1e-7  # eigenvalues that are closer count as equal, since their divided difference would be rounding


class LogDerivatives(NamedTuple):
    """Derivatives of log Z / sites."""

    by_k: float
    by_b: float
    by_kk: float
    by_kb: float


class _TransferMatrices:
    """The (nodes, nodes) matrices T_l for a k >= 0, and their derivatives.

    All lack the same constant factor, which cancels in the derivatives of log Z.
    """

    def __init__(self, k: float, b: float) -> None:
        # At low temperatures the kernel is sharply peaked, and needs more nodes.
        nodes, weights = np.polynomial.legendre.leggauss(int(24 + 3 * np.sqrt(k + b)))
        s = (nodes + 1) / 2
        self._length_products = np.outer(s, s)
        self.b_factor = -(s[:, None] ** 2 + s**2) / 2  # a derivative by b multiplies each entry by this

        # i_l(x) = sqrt(pi / 2x) exp(x) ive(l + 1/2, x). Its exp(x) joins the other exponential, and the largest value
        # of both is taken out, so that nothing overflows.
        self._x = np.maximum(k * self._length_products, 1e-100)  # not 0, so that k = 0 is no special case
        exponent = self._x + b * self.b_factor
        quadrature = np.outer(weights * s, weights * s)
        self._envelope = np.sqrt(quadrature * np.pi / (2 * self._x)) * np.exp(exponent - exponent.max())
        self._by_order: dict[int, np.ndarray] = {}

    def matrix(self, order: int) -> np.ndarray:
        """T_l."""
        if order not in self._by_order:
            self._by_order[order] = self._envelope * ive(order + 0.5, self._x)
        return self._by_order[order]

    def by_k(self, order: int) -> np.ndarray:
        """dT_l / dk."""
        return self._differentiated(self.matrix, order)

    def by_kk(self, order: int) -> np.ndarray:
        """d2T_l / dk2."""
        return self._differentiated(self.by_k, order)

    def _differentiated(self, of_order: Callable[[int], np.ndarray], order: int) -> np.ndarray:
        """One more derivative by k, from the recurrence  (2l + 1) i_l' = l i_(l-1) + (l + 1) i_(l+1)."""
        below = of_order(max(order - 1, 0))  # for l = 0 its factor vanishes
        above = of_order(order + 1)
        return self._length_products * (order * below + (order + 1) * above) / (2 * order + 1)


def _divided_differences(eigenvalues: np.ndarray, exponent: int) -> np.ndarray:
    """(nodes, nodes): (u^n - v^n) / (u - v) for all pairs of eigenvalues, or its limit n v^(n-1) where they agree."""
    powers = eigenvalues**exponent
    gaps = eigenvalues[:, None] - eigenvalues
    are_equal = np.abs(gaps) < MIN_RELATIVE_GAP * np.abs(eigenvalues).max() + 1e-300
    limits = exponent * eigenvalues ** max(exponent - 1, 0)
    quotients = (powers[:, None] - powers) / np.where(are_equal, 1, gaps)
    return np.where(are_equal, limits, quotients)


def _traces(matrices: _TransferMatrices, order: int, sites: int, unit: float) -> np.ndarray:
    """(5,): Tr T^sites for T = T_l / `unit`, and then its derivatives by k, b, kk and kb, each divided by `sites`."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrices.matrix(order) / unit)

    def in_eigenbasis(matrix: np.ndarray) -> np.ndarray:
        return eigenvectors.T @ matrix @ eigenvectors / unit

    t_k = in_eigenbasis(matrices.by_k(order))
    t_b = in_eigenbasis(matrices.b_factor * matrices.matrix(order))
    t_kk = in_eigenbasis(matrices.by_kk(order))
    t_kb = in_eigenbasis(matrices.b_factor * matrices.by_k(order))

    # A derivative acts on one bond, and the other bonds give T^(sites - 1). Two derivatives may also act on different
    # bonds. The sum over the distance between those is a geometric series, whose value is a divided difference.
    other_bonds = eigenvalues ** (sites - 1)
    between_bonds = _divided_differences(eigenvalues, sites - 1)
    return np.array(
        [
            other_bonds @ eigenvalues,
            other_bonds @ np.diag(t_k),
            other_bonds @ np.diag(t_b),
            other_bonds @ np.diag(t_kk) + (between_bonds * t_k * t_k).sum(),
            other_bonds @ np.diag(t_kb) + (between_bonds * t_k * t_b).sum(),
        ]
    )


def log_derivatives(k: float, b: float, sites: int) -> LogDerivatives:
    """The derivatives of log Z / sites, for k = J / T and b = g^2 / w T."""
    matrices = _TransferMatrices(abs(k), b)
    # In units of the largest eigenvalue of all, no power overflows.
    largest_eigenvalue = np.linalg.eigvalsh(matrices.matrix(0))[-1]

    sums = np.zeros(5)
    sum_of_sizes = 0.0  # Z without the signs of its terms
    for order in itertools.count():
        term = (2 * order + 1) * _traces(matrices, order, sites, largest_eigenvalue)
        # i_l(-x) = (-1)^l i_l(x), so the series of an odd antiferromagnetic ring alternates.
        is_negative = k < 0 and order * sites % 2 == 1
        sums = sums - term if is_negative else sums + term
        sum_of_sizes += term[0]
        if order > 1 and term[0] < NEGLIGIBLE_TERM * sum_of_sizes:
            break
    partition_function = sums[0]
    if partition_function * MAX_CANCELLATION < sum_of_sizes:
        raise InputError(
            "temperature", "this odd antiferromagnetic ring is too cold to sum. Raise it, or use an even ring."
        )

    # From the derivatives of Z by |k| to those of log Z by k
    z_k, z_b, z_kk, z_kb = sums[1:] / partition_function
    sign = -1 if k < 0 else 1
    return LogDerivatives(
        by_k=sign * z_k,
        by_b=z_b,
        by_kk=z_kk - sites * z_k * z_k,
        by_kb=sign * (z_kb - sites * z_k * z_b),
    )
