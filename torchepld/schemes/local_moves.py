"""What schemes share that move one group of variables while the others stand still."""

from typing import Any

import numpy as np

from ..energy.colouring import Group
from ..energy.polynomial import Energy
from ..energy.system import System
from ..errors import InputError
from .base import Array, Site


def require_builtin_terms(system: System, purpose: str) -> None:
    if system.extra:
        raise InputError("extra_energy[0]", f"{purpose} cannot take an extra energy. Write it with built-in terms.")


def discrete_gradient(site: Site, energy: Energy, group: Group, start: Array, end: Array) -> Array:
    """The mean gradient on the line between two values of a group's variables.

    Its product with their difference is exactly the change of energy, as Gauss's rule is exact for polynomials.
    """
    nodes, weights = np.polynomial.legendre.leggauss(-(-group.degree // 2))
    points = [start + (node + 1) / 2 * (end - start) for node in nodes.tolist()]
    return site.total([site.gradient(energy, group, at) * (w / 2) for at, w in zip(points, weights.tolist())])


class Complex:
    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = real, imag

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Complex") -> "Complex":
        return Complex(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    def inverse(self) -> "Complex":
        size = 1 / (self.real * self.real + self.imag * self.imag)
        return Complex(self.real * size, -self.imag * size)


def cayley(site: Site, c: Array, gradient: Array, duration: Any) -> Array:
    """(1 + iK)^-1 (1 - iK) c with K = h duration / 2. It is unitary and commutes with h, so it keeps the energy.

    The Hermitian part of 1 + iK is the identity, so the elimination needs no pivoting.
    """
    levels, (real, imag) = len(c) // 2, site.hamiltonian(gradient * (duration * 0.5))
    rows = [[Complex(float(a == b) - imag[a][b], real[a][b]) for b in range(levels)] for a in range(levels)]
    for a, row in enumerate(rows):
        row.append(Complex(c[a], c[levels + a]))
    for a, row in enumerate(rows):
        inverse = row[a].inverse()
        row[a + 1 :] = [entry * inverse for entry in row[a + 1 :]]
        for lower in rows[a + 1 :]:
            lower[a + 1 :] = [lower[b] - lower[a] * row[b] for b in range(a + 1, levels + 1)]
    solution = [row[-1] for row in rows]
    for a in reversed(range(levels)):
        for b in range(a + 1, levels):
            solution[a] = solution[a] - rows[a][b] * solution[b]
    return 2 * site.stack([*(each.real for each in solution), *(each.imag for each in solution)]) - c
