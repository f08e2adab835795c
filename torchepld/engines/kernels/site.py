"""The quantities of one site that every generated function builds on."""

from functools import cache
from typing import Any

import numpy as np

from ...algebra.operators import chop, traceless
from ...crystal.lattice import Link
from ...energy.bath import Filter
from ...energy.coefficient import Coefficient
from ...energy.phonons import LocalModes
from ..base import Job
from .program import ONE, Product, Program, Value
from .slots import Slots


class Plan:
    """What the generated functions have asked their driver for, numbered in the order of asking."""

    def __init__(self, job: Job) -> None:
        self.job, self.system, self.lattice = job, job.system, job.system.lattice
        self.slots = Slots(job)
        self.offsets: dict[tuple[int, ...], int] = {}
        self.shared: dict[tuple[int, str, int], int] = {}  # (sublattice, "moment" or "phonon", which) -> place
        self.noises: dict[tuple[int, str, int], int] = {}  # (sublattice, "phonon" or "friction", which) -> place
        # Cached, so that the same coefficient takes one slot however often it is derived.
        self.derive, self.filter_coefficients = cache(Coefficient.derive), cache(Filter.coefficients)


class SiteWriter:
    """The quantities of one site of the cell, within one function."""

    def __init__(self, code: Plan, program: Program, sublattice: int) -> None:
        self.code, self.program, self.sublattice, self.system = code, program, sublattice, code.system
        self.sites = np.arange(code.lattice.cells) * len(code.lattice.basis) + sublattice
        local = [modes for modes in self.system.phonons if isinstance(modes, LocalModes)]
        self.all_phonons, self.phonons = local, [modes for modes in local if sublattice in modes.sublattices]
        rubbed = [(term, x) for term in self.system.friction for x in term.operators]
        self.rubbed = {n: (term.strength, x) for n, (term, x) in enumerate(rubbed) if sublattice in term.sublattices}

    def y(self, index: int) -> Value:
        return self.program.let(f"cell.y({self.sublattice * self.system.params + index})")

    def c(self, level: int) -> tuple[Value, Value]:
        return self.y(level), self.y(self.system.levels + level)

    def slot(self, coefficient: Coefficient, factor: float = 1, items: np.ndarray | None = None) -> Value:
        read = self.code.slots.read(coefficient, abs(factor), self.sites if items is None else items)
        return self.program.let(read).times(np.sign(factor))

    def scaled(self, coefficient: Coefficient, value: Value | None, factor: float = 1, items: Any = None) -> Product:
        """factor * coefficient * value, with every constant folded into the coefficient's slot."""
        if value is None or not factor:
            return 0, None, None
        return 1, self.slot(coefficient, factor * value.scale, items), Value(1, value.name)

    def expect(self, matrix: np.ndarray) -> Value | None:
        """c* matrix c, from the elements of the density matrix."""
        total, terms = self.program.total, []
        for a, b in zip(*np.nonzero(np.triu(matrix))):
            (ar, ai), (br, bi), weight = self.c(a), self.c(b), matrix[a, b] * (1 if a == b else 2)
            if weight.real:
                terms.append((weight.real, total([(1, ar, br), (1, ai, bi)]), ONE))
            if weight.imag:
                terms.append((-weight.imag, total([(1, ar, bi), (-1, ai, br)]), ONE))
        return total(terms)

    def moment(self, row: int) -> Value | None:
        matrix = self.system.operators[row]
        trace = float(chop(np.trace(matrix).real, np.abs(matrix).max())) / len(matrix)
        return self.program.total([(1, self.expect(traceless(matrix)), ONE), (trace, ONE, ONE)])

    def own(self, kind: str, which: int) -> Value:
        found = self.moment(which) if kind == "moment" else self.y(2 * self.system.levels + which)
        assert found is not None
        return found

    def near(self, link: Link, kind: str, which: int) -> Value:
        """A moment or Re a at the far end of `link`. It reads 0 beyond an open edge."""
        code = self.code
        place = code.shared.setdefault((link.target, kind, which), len(code.shared))
        neighbour = code.offsets.setdefault(link.offset, len(code.offsets))
        scale = SiteWriter(code, Program(), 0).own(kind, which).scale if kind == "moment" else 1
        return self.program.let(f"cell.near({neighbour}, {place})").times(scale)

    def noise(self, kind: str, which: int) -> Value | None:
        place = self.code.noises.get((self.sublattice, kind, which))
        return None if place is None else self.program.let(f"cell.noise({place})")
