"""Writes the equations of motion of one site."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from ...algebra.operators import chop, real_matrix, traceless
from ...crystal.lattice import Link, shifted_cells
from ...energy.coefficient import Coefficient
from ...energy.phonons import Form, LocalModes
from .program import ONE, Product, Value, complex_product
from .site import SiteWriter
from .solve import solve, solve_rotation

FEW_OPERATORS = 8  # up to this many, friction is solved for its fields; beyond, for the 2N velocities


class Push(NamedTuple):
    """One contribution to the field on an operator: factor * coefficient * value."""

    coefficient: Coefficient
    items: np.ndarray
    factor: float
    value: Value | None


class RateWriter(SiteWriter):
    def write(self) -> None:
        self.pushes: dict[int, list[Push]] = defaultdict(list)
        self.matrices = [traceless(matrix) for matrix in self.system.operators]
        self.push_bonds()
        for term in self.system.onsite:
            if self.sublattice in term.sublattices:
                self.pushes[term.operators[0]].append(Push(term.strength, self.sites, 1, ONE))
        for modes in self.all_phonons:
            self.push_phonons(modes)
        fields = [(x, self.field(x)) for x in sorted(self.pushes) if self.matrices[x].any()]
        if len(self.rubbed) <= FEW_OPERATORS:
            slopes = self.precession(fields + self.friction_fields(fields))
        else:
            slopes = self.rubbed_precession(fields)
        # Every read of c comes before the first write, since a stage may overwrite its own input.
        sources = {slot: source for modes in self.phonons for slot, source in zip(modes.slots, self.sources(modes))}
        for index, slope in enumerate(slopes):
            self.slope(index, slope)
        for modes in self.all_phonons:
            for slot in modes.slots:
                self.phonon_slopes(modes, slot, sources.get(slot))

    def slope(self, index: int, value: Value | None) -> None:
        self.program.do(f"cell.slope({self.sublattice * self.system.params + index}, {self.program.exact(value)})")

    def ends(self, links: list[Link], form: Form) -> list[tuple[int, Link, bool, Form]]:
        """Each bond of this site: the number of its link, the link from here, whether it starts here, and the form."""
        mirrored = {(y, x): value for (x, y), value in form.items()}
        found = [(n, link, True, form) for n, link in enumerate(links) if link.source == self.sublattice]
        return found + [
            (n, link.reverse(), False, mirrored) for n, link in enumerate(links) if link.target == self.sublattice
        ]

    def pulls(self, links: list[Link], form: Form) -> dict[int, Value | None]:
        """By operator x of this site: sum_y form[x, y] O^y over the far ends of `links`."""
        products: dict[int, list[Product]] = defaultdict(list)
        for (x, y), value in form.items():
            if x:
                products[x].append((value, self.program.add(*(self.near(link, "moment", y) for link in links)), ONE))
        return {x: self.program.total(terms) for x, terms in products.items()}

    def push_bonds(self) -> None:
        lattice, width = self.code.lattice, len(self.code.lattice.basis)
        for term in self.system.bonds:
            # Bonds of one strength and form are summed first and multiplied once.
            groups: dict[Any, tuple[list[Link], Form, np.ndarray]] = {}
            for n, link, outgoing, form in self.ends(term.pairs.links, term.form):
                items = self.sites[:1]
                label: Any = tuple(sorted((place, f"{value:.13e}") for place, value in form.items()))
                if not self.code.slots.is_shared(term.strength):
                    bonds, items = np.flatnonzero(term.pairs.link == n), np.zeros(lattice.cells, int)
                    label = n, outgoing
                    items[(term.pairs.first if outgoing else term.pairs.second)[bonds] // width] = bonds
                groups.setdefault(label, ([], form, items))[0].append(link)
            for links, form, items in groups.values():
                for x, pull in self.pulls(links, form).items():
                    self.pushes[x].append(Push(term.strength, items, 1, pull))

    def push_phonons(self, modes: LocalModes) -> None:
        lattice = self.code.lattice
        for slot, x in zip(modes.slots, modes.operators if self.sublattice in modes.sublattices else []):
            self.pushes[x].append(Push(modes.coupling, self.sites, 2, self.own("phonon", slot)))
        for slot, bond_form in zip(modes.slots, modes.forms):
            for _, link, outgoing, form in self.ends(modes.links, bond_form):
                holders = shifted_cells(lattice, link.offset).clip(0) * len(lattice.basis) + link.target
                displacement = self.own("phonon", slot) if outgoing else self.near(link, "phonon", slot)
                for x, pull in self.pulls([link], form).items():
                    value = self.program.total([(1, displacement, pull)])
                    self.pushes[x].append(Push(modes.coupling, self.sites if outgoing else holders, 2, value))

    def lead(self, row: int) -> float:
        """The size of an operator's first element. Fields are scaled by it, so that h needs few multiplies."""
        parts = np.abs(np.stack([self.matrices[row].real, self.matrices[row].imag], -1)).ravel()
        return float(parts[parts > 0][0])

    def field(self, row: int) -> Value | None:
        """dH/dO."""
        lead = self.lead(row)
        products = [self.scaled(p.coefficient, p.value, p.factor * lead, p.items) for p in self.pushes[row]]
        found = self.program.total(products)
        return found and found.times(1 / lead)

    def friction_fields(self, fields: list[tuple[int, Value | None]]) -> list[tuple[int, Value | None]]:
        """f = K dO/dt - eta. With dO/dt = drift + A f, it solves (1 - K A) f = K drift - eta."""
        total, matrices = self.program.total, self.matrices
        rubbed = [(n, friction, x) for n, (friction, x) in self.rubbed.items() if matrices[x].any()]

        def response(x: int, y: int) -> Value | None:
            scale = np.abs(matrices[x]).max() * np.abs(matrices[y]).max()
            return self.expect(chop(-1j * (matrices[x] @ matrices[y] - matrices[y] @ matrices[x]), scale))

        right, matrix = [], []
        for n, friction, x in rubbed:
            drift = total((1, response(x, y), field) for y, field in fields)
            right.append(total([(-1, self.noise("friction", n), ONE), self.scaled(friction, drift)]))
            matrix.append([total([self.scaled(friction, response(x, y), -1)]) for _, _, y in rubbed])
        single = len(rubbed) == 3 and len({friction for _, friction, _ in rubbed}) == 1
        solution = (solve_rotation if single else solve)(self.program, matrix, right)
        return [(x, field) for (_, _, x), field in zip(rubbed, solution)]

    def rubbed_precession(self, fields: list[tuple[int, Value | None]]) -> list[Value | None]:
        """dc/dt = v, in real form, from (1 + i M) v = -i (h - eta.O) c with M = 2 sum_x K_x (O_x c)(O_x c)^T."""
        program, size = self.program, 2 * self.system.levels
        kicks = [(x, program.total([(-1, self.noise("friction", n), ONE)])) for n, (_, x) in self.rubbed.items()]
        free, name = self.precession(fields + kicks), f"system{self.sublattice}"
        products: dict[tuple[int, int], list[Product]] = defaultdict(list)
        for friction, x in self.rubbed.values():
            rows = real_matrix(self.matrices[x])
            pushed = [program.total((weight, self.y(b), ONE) for b, weight in enumerate(row) if weight) for row in rows]
            for a, left in enumerate(pushed):
                weighted = program.total([self.scaled(friction, left, 2)])
                for b in range(a, size) if weighted else ():
                    products[a, b].append((1, weighted, pushed[b]))
        program.do(f"V {name}[{size}][{size + 1}]")
        for a in range(size):
            other, sign = (a + size // 2, -1) if a < size // 2 else (a - size // 2, 1)
            row = [program.total(products[min(other, b), max(other, b)]) for b in range(size)]
            entries = [program.total([(a == b, ONE, ONE), (sign, entry, ONE)]) for b, entry in enumerate(row)]
            for b, entry in enumerate([*entries, free[a]]):
                program.do(f"{name}[{a}][{b}] = {program.exact(entry)}")
        program.do(f"solve_dense({name})")
        return [program.let(f"{name}[{a}][{size}]") for a in range(size)]

    def precession(self, fields: list[tuple[int, Value | None]]) -> list[Value | None]:
        """-i h c, as Re and Im of every level."""
        program, levels = self.program, range(self.system.levels)

        def element(a: int, b: int, part: str) -> Value | None:
            if a > b:
                mirror = element(b, a, part)
                return mirror and mirror.times(-1 if part == "imag" else 1)
            return program.unit(program.total((getattr(self.matrices[x][a, b], part), f, ONE) for x, f in fields))

        h = [[(element(a, b, "real"), element(a, b, "imag")) for b in levels] for a in levels]
        products = [[complex_product(h[a][b], self.c(b)) for b in levels] for a in levels]
        real = [program.total(term for pair in row for term in pair[1]) for row in products]
        return real + [program.total((-c, a, b) for pair in row for c, a, b in pair[0]) for row in products]

    def sources(self, modes: LocalModes) -> list[Value | None]:
        """The operator that each mode couples to."""
        if not modes.links:
            return [self.moment(x) for x in modes.operators]
        link = modes.links[modes.sublattices.index(self.sublattice)]
        return [
            self.program.total(
                (value, self.moment(x), self.near(link, "moment", y) if y else ONE) for (x, y), value in form.items()
            )
            for form in modes.forms
        ]

    def phonon_slopes(self, modes: LocalModes, slot: int, source: Value | None) -> None:
        """(-i / z)(w a + g O + drive + Gamma)."""
        total, places = self.program.total, [2 * self.system.levels + slot + n * self.system.modes for n in range(2)]
        slopes: list[Value | None] = [None, None]
        if self.sublattice in modes.sublattices:
            real, imag = (
                [(1, self.noise("phonon", 2 * slot + n), ONE), self.scaled(modes.frequency, self.y(place))]
                for n, place in enumerate(places)
            )
            real += [self.scaled(modes.coupling, source), *([self.scaled(modes.drive, ONE)] if modes.drive else [])]
            mobility = self.slot(modes.mobility[0]), self.slot(modes.mobility[1])
            slopes = [total(terms) for terms in complex_product((total(real), total(imag)), mobility)]
        for place, slope in zip(places, slopes):
            self.slope(place, slope)
