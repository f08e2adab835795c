"""Polynomials, evaluated in torch. A variable's values are (..., members, sites), and sums have a fixed order."""

import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..algebra.operators import real_form
from ..algebra.ordered import Bilinear, sum_last
from ..crystal.lattice import Lattice, shifted_cells
from .coefficient import Coefficient, take_items
from .polynomial import MOMENT, PRESENCE, Component, Interaction, Offset, Polynomial, variables_of
from .system import SiteOperator, System
from .values import Values

Variables = Mapping[Component, Tensor]
Shape = tuple[tuple[tuple[int, Component], ...], ...]  # monomials, with their sites numbered in order of appearance
CELLS_AT_ONCE = 2**18  # bounds the memory that many bonds take
FEW_MONOMIALS, SMALL_MODEL = 12, 2**13  # more monomials go in one call, if a member has no more products than that


class VariableReader:
    """From a state (params, ..., sites) to the variables that some polynomials use."""

    def __init__(self, system: System, used: Iterable[Component], device: torch.device, dtype: torch.dtype) -> None:
        self.layout = system.layout
        self.moments = sorted({each for each in used if each.kind == MOMENT and each != PRESENCE})
        forms = np.zeros((len(self.moments), self.layout.amplitude_count, self.layout.amplitude_count))
        for form, moment in zip(forms, self.moments):
            form[:] = real_form(system.operators[moment.number])
        self.quadratic = Bilinear(forms, device, dtype)

    def __call__(self, y: Tensor) -> dict[Component, Tensor]:
        layout = self.layout
        amplitudes = y[layout.amplitudes].contiguous()
        found = dict(zip(self.moments, self.quadratic(amplitudes, amplitudes).unbind(0)))
        found |= zip(layout.components[layout.bosons], y[layout.bosons].unbind(0))
        found[PRESENCE] = y.new_ones(()).expand(y.shape[1:])
        return found


def components_of(polynomials: Iterable[Polynomial]) -> set[Component]:
    return {variable.component for polynomial in polynomials for monomial in polynomial for variable in monomial}


def shape_of(polynomial: Polynomial) -> tuple[Shape, list[tuple[int, Offset]], list[float]]:
    """What is common to polynomials that differ only in their sites and factors; and those sites and factors."""
    sites = list(dict.fromkeys(variable.site for variable in variables_of(polynomial)))
    monomials = sorted(polynomial)
    shape = tuple(tuple((sites.index(each.site), each.component) for each in monomial) for monomial in monomials)
    return shape, sites, [polynomial[monomial] for monomial in monomials]


class Batch:
    """Polynomials of one shape, evaluated side by side: each torch call has its cost."""

    def __init__(
        self, lattice: Lattice, polynomials: list[Polynomial], device: torch.device, dtype: torch.dtype
    ) -> None:
        self.lattice, self.count = lattice, len(polynomials)
        shapes, sites, factors = zip(*map(shape_of, polynomials))
        self.shape = shapes[0]
        self.ends = [self._end(column, device) for column in zip(*sites)]
        self.used = sorted({factor for monomial in self.shape for factor in monomial})
        self.factors = [
            column[0] if len(set(column)) == 1 else torch.tensor(column, device=device, dtype=dtype)[:, None]
            for column in zip(*factors)
        ]
        # The choice rests on the model alone, so that a member's bits do not depend on the batch.
        self.table: tuple[Tensor, Tensor] | None = None
        if FEW_MONOMIALS < len(self.shape) <= SMALL_MODEL // (self.count * lattice.cells):
            degree, rows = max(map(len, self.shape)), {each: n for n, each in enumerate(self.used)}
            index = [[*map(rows.get, monomial), *[len(rows)] * (degree - len(monomial))] for monomial in self.shape]
            self.table = torch.tensor(index, device=device).T, torch.tensor(factors, device=device, dtype=dtype).T

    def _end(self, sites: tuple[tuple[int, Offset], ...], device: torch.device) -> "End":
        width, (first, offset) = len(self.lattice.basis), sites[0]
        if not any(offset) and list(sites) == [(first + n, offset) for n in range(len(sites))]:
            return End(slice(first, first + len(sites)), None)
        cells = np.array([shifted_cells(self.lattice, offset) for _, offset in sites])
        index = cells.clip(0) * width + np.array([[sublattice] for sublattice, _ in sites])
        inside = None if (cells >= 0).all() else torch.tensor(cells >= 0, device=device)
        return End(torch.tensor(index.ravel().astype(np.int32), device=device), inside)

    def _read(self, values: Tensor, end: "End") -> Tensor:
        if isinstance(end.sites, slice):
            return values.unflatten(-1, (self.lattice.cells, -1))[..., end.sites].mT
        found = values.index_select(-1, end.sites).unflatten(-1, (self.count, -1))
        return found if end.inside is None else found * end.inside

    def __call__(self, variables: Variables) -> Tensor:
        """(..., polynomials, cells)."""
        read = {(end, component): self._read(variables[component], self.ends[end]) for end, component in self.used}
        if self.table:
            (index, factors), rows = self.table, torch.stack([*read.values(), self._ones(variables[PRESENCE])])
            products = functools.reduce(torch.mul, (rows.index_select(0, each) for each in index))
            return (products * factors.view(len(factors), *[1] * (rows.ndim - 3), -1, 1)).cumsum(0)[-1]
        total = None
        for monomial, factor in zip(self.shape, self.factors):
            first, *others = [read[each] for each in monomial] or [self._ones(variables[PRESENCE])]
            term = first
            for other in others:
                term = term * other
            if isinstance(factor, Tensor) or factor != 1:
                term = term * factor
            total = term if total is None else total + term
        assert total is not None
        return total

    def _ones(self, presence: Tensor) -> Tensor:
        return presence[..., :1, None].expand(*presence.shape[:-1], self.count, self.lattice.cells)


class End(NamedTuple):
    sites: Tensor | slice  # (polynomials * cells,) sites, or sublattices of the same cell
    inside: Tensor | None  # (polynomials, cells), if some lie beyond an open edge


class EnergySum:
    """The energy of some interactions."""

    def __init__(
        self, lattice: Lattice, interactions: Iterable[Interaction], device: torch.device, dtype: torch.dtype
    ) -> None:
        alike: dict[tuple[Shape, bool, bool], list[Interaction]] = {}
        for each in interactions:
            alike.setdefault((shape_of(each.polynomial)[0], each.coefficient.timed, each.items is None), []).append(
                each
            )
        size = max(1, CELLS_AT_ONCE // lattice.cells)
        groups = [group[start : start + size] for group in alike.values() for start in range(0, len(group), size)]
        self.batches = [Batch(lattice, [each.polynomial for each in group], device, dtype) for group in groups]
        self.coefficients = [_side_by_side(group) for group in groups]
        self.components = components_of(each.polynomial for group in groups for each in group)

    def parts(self, variables: Variables, values: Values) -> list[Tensor]:
        """(..., items) each."""
        found = []
        for batch, coefficient in zip(self.batches, self.coefficients):
            strength = values[coefficient]
            strength = strength.unflatten(-1, (batch.count if strength.shape[-1] > 1 else 1, -1))
            found.append((strength * batch(variables)).flatten(-2))
        return found


def _side_by_side(group: list[Interaction]) -> Coefficient:
    """One coefficient whose items are (interaction, cell), or the interactions, or all the same."""
    distinct = list(dict.fromkeys(each.coefficient for each in group))
    if len(distinct) == 1 and group[0].items is None:
        return distinct[0]

    def join(*tables: Tensor) -> Tensor:
        table_of, lead = dict(zip(distinct, tables)), torch.broadcast_shapes(*(table.shape[:2] for table in tables))
        parts = [
            take_items(table_of[each.coefficient], each.items).expand(
                *lead, 1 if each.items is None else len(each.items)
            )
            for each in group
        ]
        return torch.cat(parts, -1)

    return Coefficient.derive(join, *distinct)


def add_up(parts: list[Tensor], like: Tensor) -> Tensor:
    """(...,): the sum of (..., items) energies. With none it is a zero that can still be differentiated."""
    totals = [sum_last(part) for part in parts] or [0 * like[0, ..., 0]]
    return sum(totals[1:], totals[0])


class SiteValues:
    """Evaluates some `SiteOperator`s on every site. At a vacancy they are 0, if `values` are given."""

    def __init__(self, system: System, operators: list[SiteOperator], device: torch.device, dtype: torch.dtype) -> None:
        self.system = system
        self.components = components_of(polynomial for operator in operators for polynomial in operator.values())
        self.reader = VariableReader(system, self.components, device, dtype)
        self.batches = [self._batches(operator, device, dtype) for operator in operators]

    def __len__(self) -> int:
        return len(self.batches)

    def _batches(self, operator: SiteOperator, device: torch.device, dtype: torch.dtype) -> list[Batch | None]:
        """One for all sublattices, or else one for each."""
        lattice, polynomials = self.system.lattice, [operator.get(b) for b in self.system.sublattices]
        given = [polynomial for polynomial in polynomials if polynomial]
        if len(given) == len(polynomials) and len({shape_of(polynomial)[0] for polynomial in given}) == 1:
            return [Batch(lattice, given, device, dtype)]
        return [Batch(lattice, [polynomial], device, dtype) if polynomial else None for polynomial in polynomials]

    def of_variables(self, variables: Variables, values: Values | None = None) -> Tensor:
        presence, rows = variables[PRESENCE], []
        zeros = presence.new_zeros(()).expand(*presence.shape[:-1], 1, self.system.lattice.cells)
        for batches in self.batches:
            parts = [batch(variables) if batch else zeros for batch in batches]
            rows.append((parts[0] if len(parts) == 1 else torch.cat(parts, -2)).mT.flatten(-2))
        found = torch.stack(rows) if rows else presence[None][:0]
        return found * values[self.system.occupancy] if values and self.system.occupancy else found

    def __call__(self, y: Tensor, values: Values | None = None) -> Tensor:
        """From a state (params, ..., members, sites) to (operators, ..., members, sites)."""
        return self.of_variables(self.reader(y), values)
