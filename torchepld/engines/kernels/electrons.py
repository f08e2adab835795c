"""The algebra of one site's amplitudes in generated code: moments, the mean-field Hamiltonian h, and precession.

The N amplitudes c = x + i y are held as 2N real expressions, x before y. The operators' matrices are known when the
code is generated, so their zeros cost nothing. `friction.py` adds Ohmic friction to the motion.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from ...energy.polynomial import Component, Polynomial
from ...energy.system import System
from .expression import Expression, Scalar, array
from .program import Program

# An operator, as a sum over moments of a field times that moment's matrix. For the energy, a field is dH/d(moment).
Fields = Mapping[Component, Expression]


class Electrons:
    """The electrons of one sublattice at the amplitudes `c`, (2N,). They obey  i berry_weight dc/dt = dH/dc*."""

    def __init__(self, program: Program, system: System, sublattice: int, c: np.ndarray) -> None:
        self.program = program
        self.system = system
        self.c = array(Expression.of(program, part).unit() for part in c)  # every amplitude enters many sums
        self.levels = len(c) // 2
        self.berry_weight = system.berry_weight(sublattice)

    def matrix(self, moment: Component) -> np.ndarray:
        """(N, N): the moment's operator, without the padding for the levels that only other sublattices have."""
        return self.system.operators[moment.number][: self.levels, : self.levels]

    def total(self, values: Iterable[Scalar]) -> Expression:
        return Expression.sum(self.program, values)

    def expect(self, matrix: np.ndarray) -> Expression:
        """c* matrix c for a Hermitian matrix.

        It goes through the elements c_a* c_b of the density matrix, which all of a site's moments then share.
        """
        x, y = np.split(self.c, 2)
        terms = []
        for a, b in np.argwhere(np.triu(matrix)).tolist():
            # An element above the diagonal also stands for its conjugate below.
            weight = complex(matrix[a, b]) * (1 if a == b else 2)
            density_real = (x[a] * x[b] + y[a] * y[b]).closed()
            terms.append(density_real * weight.real)
            density_imag = (x[a] * y[b] - y[a] * x[b]).closed()
            terms.append(density_imag * -weight.imag)
        return self.total(terms).closed()

    def moment(self, moment: Component) -> Expression:
        return self.expect(self.matrix(moment))

    def evaluate(self, polynomial: Polynomial) -> Expression:
        """The value of a polynomial in this site's moments."""
        return self.total(
            math.prod((self.moment(variable.component) for variable in monomial), start=factor)
            for monomial, factor in polynomial.items()
        )

    def hamiltonian(self, fields: Fields) -> tuple[np.ndarray, np.ndarray]:
        """The real and imaginary (N, N) parts of h = sum(field * matrix) / berry_weight, so that i dc/dt = h c."""
        scaled_terms = []
        for moment, field in fields.items():
            # Each field is made at the size of its operator's first element. Most operators have few distinct sizes,
            # so h then needs few multiplies.
            matrix = self.matrix(moment) / self.berry_weight
            sizes = np.abs(np.stack([matrix.real, matrix.imag], -1)).ravel()
            first_size = float(sizes[sizes > 0][0])
            scaled_field = (Expression.of(self.program, field) * first_size).closed()
            scaled_terms.append((matrix / first_size, scaled_field))
        real, imag = np.empty((2, self.levels, self.levels), object)
        for a, b in zip(*np.triu_indices(self.levels)):
            elements = [(matrix[a, b], field) for matrix, field in scaled_terms]
            real[a, b] = self.total(field * element.real for element, field in elements if element.real).unit()
            imag[a, b] = self.total(field * element.imag for element, field in elements if element.imag).unit()
            real[b, a] = real[a, b]  # h is Hermitian
            imag[b, a] = -imag[a, b]
        return real, imag

    def precession(self, fields: Fields) -> np.ndarray:
        """(2N,): dc/dt = -i h c, the motion without friction."""
        real, imag = self.hamiltonian(fields)
        x, y = np.split(self.c, 2)
        x_rates = [self.total(row) for row in real * y + imag * x]
        y_rates = [self.total(row) for row in imag * y - real * x]
        return array(x_rates + y_rates)
