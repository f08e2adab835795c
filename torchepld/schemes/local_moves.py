"""What the schemes share that move one group of variables while the others stand still."""

import math

import numpy as np

from ..energy.colouring import Group
from ..energy.polynomial import Energy
from ..energy.system import System
from ..errors import InputError
from .base import Array, Site


def require_builtin_terms(system: System, purpose: str) -> None:
    """Refuse an `ExtraEnergy`, which is no part of the polynomial. `purpose` is the subject of the message."""
    if system.extra:
        raise InputError("extra_energy[0]", f"{purpose} cannot take an extra energy. Write it with built-in terms.")


def discrete_gradient(site: Site, energy: Energy, group: Group, start: Array, end: Array) -> Array:
    """(variables,): the mean gradient on the line between two values of a group's variables.

    Its product with their difference is exactly the change of energy. This is the "average vector field" method.
    """
    # Gauss-Legendre quadrature with n nodes is exact up to the degree 2n - 1, and the gradient's is one below H's.
    nodes, weights = np.polynomial.legendre.leggauss(math.ceil(group.degree / 2))
    # The rule is for the interval from -1 to 1, so its nodes are shifted and its weights halved.
    points = [start + (node + 1) / 2 * (end - start) for node in nodes.tolist()]
    terms = [site.gradient(energy, group, point) * (weight / 2) for point, weight in zip(points, weights.tolist())]
    return site.total(terms)


class Complex:
    """A complex number made of two real numbers of a `Site`, since generated code has no complex type."""

    def __init__(self, real: Array, imag: Array) -> None:
        self.real = real
        self.imag = imag

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Complex") -> "Complex":
        real = self.real * other.real - self.imag * other.imag
        imag = self.real * other.imag + self.imag * other.real
        return Complex(real, imag)

    def inverse(self) -> "Complex":
        inverse_square = 1 / (self.real * self.real + self.imag * self.imag)
        return Complex(self.real * inverse_square, -self.imag * inverse_square)


def cayley(site: Site, c: Array, gradient: Array, duration: Array) -> Array:
    """(2N,): the amplitudes `c` after a `duration` in the constant field h that the `gradient` by the moments gives.

    This is the Cayley transform (1 + iK)^-1 (1 - iK) c with K = h duration / 2, which stands in for
    exp(-i h duration) c. It is unitary and commutes with h, so it keeps the norm and the energy.
    """
    levels = len(c) // 2
    k_real, k_imag = site.hamiltonian(gradient * (duration * 0.5))

    # The augmented matrix of the equations (1 + iK) x = c
    rows = []
    for a in range(levels):
        row = [Complex(float(a == b) - k_imag[a][b], k_real[a][b]) for b in range(levels)]
        right_side = Complex(c[a], c[levels + a])
        rows.append([*row, right_side])
    # The Hermitian part of 1 + iK is the identity, so no pivot can vanish.
    solution = _solve_without_pivoting(rows)

    # (1 + iK)^-1 (1 - iK) = 2 (1 + iK)^-1 - 1, which saves a product with K.
    real_parts = [entry.real for entry in solution]
    imag_parts = [entry.imag for entry in solution]
    return 2 * site.stack(real_parts + imag_parts) - c


def _solve_without_pivoting(rows: list[list[Complex]]) -> list[Complex]:
    """Gaussian elimination. The `rows` (n, n + 1) end in the right-hand side, and are overwritten."""
    size = len(rows)
    # Only what lies to the right of a pivot is read again, so the ones and zeros are never written.
    for pivot, row in enumerate(rows):
        inverse = row[pivot].inverse()
        later_columns = range(pivot + 1, size + 1)
        for column in later_columns:
            row[column] = row[column] * inverse
        for lower_row in rows[pivot + 1 :]:
            for column in later_columns:
                lower_row[column] = lower_row[column] - lower_row[pivot] * row[column]

    # Back substitution
    solution = [row[-1] for row in rows]
    for unknown in reversed(range(size)):
        for column in range(unknown + 1, size):
            solution[unknown] = solution[unknown] - rows[unknown][column] * solution[column]
    return solution
