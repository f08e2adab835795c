"""The energy. This is the one statement of the physics; the torch engine differentiates it.

Tensors here have their components first: a state y is (params, ..., members, sites), and moments are
(operators, ..., members, sites).
"""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..algebra.operators import real_form, traceless
from ..algebra.ordered import Bilinear, sum_first, sum_last
from ..crystal.lattice import Link, cell_coordinates
from .coefficient import Coefficient
from .phonons import Complex, LocalModes, Values, pair_operators
from .sweep import Members
from .system import BondTerm, System

CPU = torch.device("cpu")
FEW_TERMS = 6
BONDS_AT_ONCE = 2**18  # bounds the memory that a large lattice's energy takes


class BondSet(NamedTuple):
    strength: Coefficient
    rows: Tensor  # the moments that it uses
    operator: Callable[[Tensor, Tensor, int], Tensor]  # those at both ends and the first bond's number, to (..., bonds)
    first: Tensor
    second: Tensor


class Moments:
    """<O> of some Hermitian matrices, from amplitudes (2N, ...)."""

    def __init__(self, matrices: Iterable[np.ndarray], device: torch.device, dtype: torch.dtype) -> None:
        matrices = list(matrices)
        self.quadratic = Bilinear(np.stack([real_form(traceless(matrix)) for matrix in matrices]), device, dtype)
        self.constant = torch.tensor([np.trace(m).real / len(m) for m in matrices], device=device, dtype=dtype)

    def __call__(self, amplitudes: Tensor) -> Tensor:
        amplitudes = amplitudes.contiguous()
        return self.quadratic(amplitudes, amplitudes).add_(self.constant.view(-1, *[1] * (amplitudes.ndim - 1)))


class Hamiltonian:
    """The energy of some `members` of a model, on a device.

    With `unwrap`, a bond that leaves the lattice ends in a copy of it: the moments `far` then span all `images`.
    """

    def __init__(
        self,
        system: System,
        members: Members,
        device: torch.device = CPU,
        dtype: torch.dtype = torch.float64,
        unwrap: bool = False,
    ) -> None:
        self.system, self.members, self.device, self.dtype, self.unwrap = system, members, device, dtype, unwrap
        self.images = {(0,) * system.lattice.dimensions: 0}  # shift in lattice sizes -> number of the copy
        self.moments = Moments(system.operators, device, dtype)
        count = len(system.operators)
        alike: dict[frozenset[int], list[BondTerm]] = {}
        for term in system.bonds:
            alike.setdefault(frozenset(row for place in term.form for row in place), []).append(term)
        self.bonds = [
            self._bond_set(terms)
            for group in alike.values()
            for terms in ([group] if len(group) > FEW_TERMS else [[term] for term in group])
        ]
        self.sources = []
        for modes in system.phonons:
            partner = self._partners(modes) if isinstance(modes, LocalModes) and modes.links else None
            self.sources.append(modes.source(count, partner, device, dtype))
        self.coefficients = [bonds.strength for bonds in self.bonds] + [term.strength for term in system.onsite]
        self.coefficients += [system.temperature, *(c for modes in system.phonons for c in modes.coefficients())]
        self._static: dict[Coefficient, Tensor] = {}

    def _bond_set(self, terms: list[BondTerm]) -> BondSet:
        """Many terms, as imported exchange has, go as one with a matrix per bond: each torch call has its cost."""
        pairs, device = [term.pairs for term in terms], self.device
        first = torch.tensor(np.concatenate([each.first for each in pairs]), device=device)
        second = np.concatenate([self._far_sites(each.first, each.second, each.links, each.link) for each in pairs])
        ends, counts = (first, torch.tensor(second, device=device)), [len(each.first) for each in pairs]
        used = sorted({row for term in terms for place in term.form for row in place} or {0})
        forms = [{(used.index(x), used.index(y)): value for (x, y), value in term.form.items()} for term in terms]
        rows = torch.tensor(used, device=device)
        if len(terms) == 1:
            pair = pair_operators(forms, len(used), device, self.dtype)
            return BondSet(terms[0].strength, rows, lambda here, there, _: pair(here, there)[0], *ends)
        places = sorted({place for form in forms for place in form} or {(0, 0)})
        matrices = np.repeat([[form.get(place, 0) for form in forms] for place in places], counts, axis=1)
        weights = torch.tensor(matrices, device=device, dtype=self.dtype)

        def operator(here: Tensor, there: Tensor, start: int) -> Tensor:
            left, right, own = here.unbind(0), there.unbind(0), weights[:, start : start + here.shape[-1]]
            products = [left[x] * right[y] * weight for (x, y), weight in zip(places, own)]
            return sum(products[1:], products[0])

        def side_by_side(*tables: Tensor) -> Tensor:
            lead = torch.broadcast_shapes(*(table.shape[:2] for table in tables))
            return torch.cat([table.expand(*lead, count) for table, count in zip(tables, counts)], -1)

        return BondSet(Coefficient.derive(side_by_side, *(term.strength for term in terms)), rows, operator, *ends)

    def _far_sites(self, first: np.ndarray, second: np.ndarray, links: list[Link], link: np.ndarray) -> np.ndarray:
        if not self.unwrap:
            return second
        lattice = self.system.lattice
        cells = cell_coordinates(lattice)[first // len(lattice.basis)] + np.array([each.offset for each in links])[link]
        copies = [self.images.setdefault(tuple(shift), len(self.images)) for shift in (cells // lattice.size).tolist()]
        return second + lattice.sites * np.array(copies)

    def _partners(self, modes: LocalModes) -> np.ndarray:
        link_of_sublattice = np.zeros(len(modes.lattice.basis), int)
        link_of_sublattice[modes.sublattices] = range(len(modes.links))
        link = np.tile(link_of_sublattice, modes.lattice.cells)
        return self._far_sites(np.arange(modes.lattice.sites), modes.partner(), modes.links, link)

    def tables(self, times: np.ndarray, more: Iterable[Coefficient] = ()) -> dict[Coefficient, Tensor]:
        """The energy's coefficients and `more`, each (times, members | 1, items | 1), or without times if static."""
        found = {}
        for coefficient in (*self.coefficients, *more):
            if coefficient not in self._static:
                table = coefficient.table(times, self.members)
                found[coefficient] = table.to(
                    self.device, self.dtype.to_complex() if table.is_complex() else self.dtype
                )
                if not coefficient.timed:
                    self._static[coefficient] = found[coefficient][0]
        return found | self._static

    def values(self, time: float, more: Iterable[Coefficient] = ()) -> Values:
        """The coefficients at one time, each (members | 1, items | 1)."""
        return at_index(self.tables(np.array([time], float), more), 0)

    def split(self, y: Tensor) -> tuple[Tensor, list[Complex]]:
        """The amplitudes (2N, ...), and each set's phonons in real space."""
        sizes = [len(modes.slots) for modes in self.system.phonons]
        amplitudes, *parts = y.split([2 * self.system.levels, *sizes, *sizes])
        return amplitudes, list(zip(parts[: len(sizes)], parts[len(sizes) :]))

    @staticmethod
    def join(amplitudes: Tensor, phonons: list[Complex]) -> Tensor:
        return torch.cat([amplitudes, *(real for real, _ in phonons), *(imag for _, imag in phonons)])

    def bond_energies(self, moments: Tensor, values: Values, far: Tensor | None = None) -> list[Tensor]:
        """Per set of bonds, (..., bonds)."""
        energies = []
        for strength, rows, operator, first, second in self.bonds:
            here = moments.index_select(0, rows)
            there = here if far is None else far.index_select(0, rows)
            pieces = zip(first.split(BONDS_AT_ONCE), second.split(BONDS_AT_ONCE), itertools.count(0, BONDS_AT_ONCE))
            parts = [operator(here.index_select(-1, i), there.index_select(-1, j), start) for i, j, start in pieces]
            energies.append(values[strength] * (parts[0] if len(parts) == 1 else torch.cat(parts, -1)))
        return energies

    def onsite_energies(self, moments: Tensor, values: Values) -> list[Tensor]:
        """Per term, (..., sites)."""
        return [values[term.strength] * moments[term.operators[0]] for term in self.system.onsite]

    def phonon_energies(
        self, phonons: list[Complex], moments: Tensor, values: Values, far: Tensor | None = None
    ) -> list[Tensor]:
        """Per set, (..., sites) in mode space: w |a|^2 + (a* V + c.c.)."""
        energies = []
        for modes, source, amplitude in zip(self.system.phonons, self.sources, phonons):
            real, imag = modes.to_modes(*amplitude)
            force, force_imag = source(moments, moments if far is None else far, values)
            energy = (real * real).add_(imag * imag).mul(values[modes.frequency]).add_(real * force, alpha=2)
            energies.append(sum_first(energy if force_imag is None else energy.add_(imag * force_imag, alpha=2)))
        return energies

    def binding_energies(self, moments: Tensor, values: Values) -> list[Tensor]:
        """Per set, (..., sites) in mode space: -|V|^2 / w, which is what integrating the phonons out leaves."""
        energies = []
        for modes, source in zip(self.system.phonons, self.sources):
            real, imag = source(moments, moments, values)
            energies.append(
                -values[modes.inverse_frequency] * sum_first(real * real if imag is None else real * real + imag * imag)
            )
        return energies

    def rest(self, moments: Tensor, values: Values) -> list[Complex]:
        """The phonons a = -V / w at which they feel no force, in real space."""
        found = []
        for modes, source in zip(self.system.phonons, self.sources):
            real, imag = source(moments, moments, values)
            inverse_frequency = values[modes.inverse_frequency]
            found.append(
                modes.to_sites(
                    -inverse_frequency * real, torch.zeros_like(real) if imag is None else -inverse_frequency * imag
                )
            )
        return found

    def electronic(self, moments: Tensor, values: Values, far: Tensor | None = None) -> Tensor:
        """(...,): bonds and on-site terms."""
        return add_up(self.bond_energies(moments, values, far) + self.onsite_energies(moments, values), moments)

    def coupled(self, phonons: list[Complex], moments: Tensor, values: Values, far: Tensor | None = None) -> Tensor:
        """(...,): electrons, phonons and their coupling."""
        return self.electronic(moments, values, far) + add_up(
            self.phonon_energies(phonons, moments, values, far), moments
        )

    def effective(self, amplitudes: Tensor, values: Values) -> Tensor:
        """(...,): the energy whose Boltzmann weight the electrons alone follow."""
        moments = self.moments(amplitudes)
        return self.electronic(moments, values) + add_up(self.binding_energies(moments, values), moments)

    def extra_energies(self, y: Tensor, time: float) -> list[Tensor]:
        """Per function of the user's, (members,)."""
        return [function(y.permute(1, 2, 0), time) for function in self.system.extra]

    def total(self, y: Tensor, values: Values, time: float) -> Tensor:
        """(members,): H."""
        amplitudes, phonons = self.split(y)
        return self.coupled(phonons, self.moments(amplitudes), values) + sum(self.extra_energies(y, time))

    def gradient(self, y: Tensor, values: Values, time: float) -> Tensor:
        """dH/dy. The order of this sum does not reach the gradient, so it is left to torch."""

        def energy(at: Tensor) -> Tensor:
            amplitudes, phonons = self.split(at)
            moments = self.moments(amplitudes)
            parts = self.bond_energies(moments, values) + self.onsite_energies(moments, values)
            parts += self.phonon_energies(phonons, moments, values) + self.extra_energies(at, time)
            return torch.cat([part.flatten() for part in parts or [0 * moments]]).sum()

        return torch.func.grad(energy)(y)

    def fields(self, y: Tensor, values: Values) -> Tensor:
        """(members, sites, N, N): h = sum_x (dH/dO^x) O^x."""
        amplitudes, phonons = self.split(y)
        slopes = torch.func.grad(lambda moments: self.coupled(phonons, moments, values).sum())(self.moments(amplitudes))
        matrices = torch.tensor(np.array([traceless(matrix) for matrix in self.system.operators]), device=self.device)
        return torch.einsum("xms,xab->msab", slopes.to(matrices.dtype), matrices)


def add_up(energies: list[Tensor], moments: Tensor) -> Tensor:
    """(...,): the sum of (..., items) energies. With none it is a zero that can still be differentiated."""
    totals = [sum_last(energy) for energy in energies] or [0 * moments[0, ..., 0]]
    return sum(totals[1:], totals[0])


def at_index(tables: Values, index: int) -> Values:
    """The values at one of the times of `Hamiltonian.tables`."""
    return {coefficient: table[index] if coefficient.timed else table for coefficient, table in tables.items()}
