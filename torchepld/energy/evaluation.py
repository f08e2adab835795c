"""Polynomials, evaluated in torch. A variable's values are (..., members, sites), and sums have a fixed order.

Each torch call has a fixed cost, so polynomials of one *shape* are evaluated side by side, as a `Batch`. They have
one shape if they differ only in their sites and their factors, as the bonds of a Heisenberg model do. The sites of a
shape are numbered, and are called its *ends*.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..algebra.operators import real_form
from ..algebra.ordered import Bilinear, sum_last
from ..crystal.lattice import Lattice, shifted_cells
from .coefficient import Coefficient, take_items
from .polynomial import MOMENT, PRESENCE, Component, Interaction, Polynomial, RelativeSite, variables_of
from .system import SiteOperator, System
from .values import Values

MAX_BATCH_CELLS = 2**18  # polynomials times cells in one batch; it bounds the memory that many bonds take
FEW_MONOMIALS = 12  # up to here a batch multiplies monomial by monomial; with more, it may take them all at once
MAX_PRODUCTS_AT_ONCE = 2**13  # monomials times polynomials times cells, as taking all at once holds all in memory

Variables = Mapping[Component, Tensor]  # (..., members, sites) each
ShapeVariable = tuple[int, Component]  # the number of an end, and a component of its site
Shape = tuple[tuple[ShapeVariable, ...], ...]  # monomials without their factors


class VariableReader:
    """From a state (params, ..., sites) to the bosons' coordinates and to those moments that are `used`."""

    def __init__(self, system: System, used: Iterable[Component], device: torch.device, dtype: torch.dtype) -> None:
        self.layout = system.layout
        self.moments = sorted({component for component in used if component.kind == MOMENT and component != PRESENCE})
        # A moment c* O c is a real quadratic form in (Re c, Im c).
        size = self.layout.amplitude_count
        forms = np.zeros((len(self.moments), size, size))
        for form, moment in zip(forms, self.moments):
            form[:] = real_form(system.operators[moment.number])
        self.quadratic = Bilinear(forms, device, dtype)

    def __call__(self, y: Tensor) -> dict[Component, Tensor]:
        """(..., sites) for each variable."""
        layout = self.layout
        amplitudes = y[layout.amplitudes].contiguous()
        variables = dict(zip(self.moments, self.quadratic(amplitudes, amplitudes).unbind(0)))
        variables |= zip(layout.components[layout.bosons], y[layout.bosons].unbind(0))
        variables[PRESENCE] = y.new_ones(()).expand(y.shape[1:])
        return variables


def components_of(polynomials: Iterable[Polynomial]) -> set[Component]:
    """The components that stand in any of the `polynomials`, on whatever site."""
    return {variable.component for polynomial in polynomials for monomial in polynomial for variable in monomial}


class ShapedPolynomial(NamedTuple):
    """A polynomial, split into what it may share with others and what it has for itself."""

    shape: Shape
    sites: list[RelativeSite]  # by end
    factors: list[float]  # by monomial


def split_by_shape(polynomial: Polynomial) -> ShapedPolynomial:
    """The ends are numbered in the order of their sites, and the monomials are sorted."""
    sites = list(dict.fromkeys(variable.site for variable in variables_of(polynomial)))
    monomials = sorted(polynomial)
    shape = []
    for monomial in monomials:
        shape.append(tuple((sites.index(variable.site), variable.component) for variable in monomial))
    return ShapedPolynomial(tuple(shape), sites, [polynomial[monomial] for monomial in monomials])


class End(NamedTuple):
    """Where one end of a batch's polynomials lies, for each polynomial in each cell."""

    sites: Tensor | slice  # (polynomials * cells,) sites; or a range of sublattices of the cell itself
    inside: Tensor | None  # (polynomials, cells), if some lie beyond an open edge


class MonomialTable(NamedTuple):
    """What a batch needs to multiply all its monomials at once."""

    rows: Tensor  # (degree, monomials): where each factor stands among the variables that were read
    factors: Tensor  # (monomials, polynomials)


class Batch:
    """Polynomials of one shape, evaluated side by side."""

    def __init__(
        self, lattice: Lattice, polynomials: list[Polynomial], device: torch.device, dtype: torch.dtype
    ) -> None:
        self.lattice = lattice
        self.count = len(polynomials)
        shapes, sites, factors = zip(*map(split_by_shape, polynomials))
        self.shape: Shape = shapes[0]
        self.ends = [self._locate(sites_of_end, device) for sites_of_end in zip(*sites)]
        self.used = sorted({variable for monomial in self.shape for variable in monomial})

        # By monomial: a number if all polynomials share it, or else (polynomials, 1).
        self.factors: list[float | Tensor] = []
        for factors_of_monomial in zip(*factors):
            if len(set(factors_of_monomial)) == 1:
                self.factors.append(factors_of_monomial[0])
            else:
                self.factors.append(torch.tensor(factors_of_monomial, device=device, dtype=dtype)[:, None])

        # The choice of method rests on the model alone, so that a member's bits do not depend on the other members.
        self.table: MonomialTable | None = None
        if FEW_MONOMIALS < len(self.shape) <= MAX_PRODUCTS_AT_ONCE // (self.count * lattice.cells):
            rows = torch.tensor(self._rows_of_monomials(), device=device)
            self.table = MonomialTable(rows.T, torch.tensor(factors, device=device, dtype=dtype).T)

    def _rows_of_monomials(self) -> list[list[int]]:
        """(monomials, degree) places in `used`. A shorter monomial is filled up with a last row, which holds ones."""
        degree = max(map(len, self.shape))
        row_of = {variable: row for row, variable in enumerate(self.used)}
        row_of_ones = len(self.used)
        rows = []
        for monomial in self.shape:
            padding = [row_of_ones] * (degree - len(monomial))
            rows.append([row_of[variable] for variable in monomial] + padding)
        return rows

    def _locate(self, sites: Sequence[RelativeSite], device: torch.device) -> End:
        """From one end's site in each polynomial to its sites on the whole lattice."""
        first, first_offset = sites[0]
        consecutive = [(first + number, first_offset) for number in range(len(sites))]
        if not any(first_offset) and list(sites) == consecutive:
            return End(slice(first, first + len(sites)), None)  # these can be read without a copy

        cells = np.array([shifted_cells(self.lattice, offset) for _, offset in sites])  # -1 beyond an open edge
        sublattices = np.array([[sublattice] for sublattice, _ in sites])
        index = cells.clip(0) * len(self.lattice.basis) + sublattices
        inside = None if (cells >= 0).all() else torch.tensor(cells >= 0, device=device)
        return End(torch.tensor(index.ravel().astype(np.int32), device=device), inside)

    def _read(self, values: Tensor, end: End) -> Tensor:
        """From a variable's (..., sites) values to those at one end, (..., polynomials, cells)."""
        if isinstance(end.sites, slice):
            return values.unflatten(-1, (self.lattice.cells, -1))[..., end.sites].mT
        gathered = values.index_select(-1, end.sites).unflatten(-1, (self.count, -1))
        return gathered if end.inside is None else gathered * end.inside

    def __call__(self, variables: Variables) -> Tensor:
        """(..., polynomials, cells): the value of each polynomial, as seen from each cell."""
        at_ends = {(end, component): self._read(variables[component], self.ends[end]) for end, component in self.used}
        if self.table:
            return self._all_at_once(self.table, at_ends, variables[PRESENCE])
        return self._one_by_one(at_ends, variables[PRESENCE])

    def _all_at_once(self, table: MonomialTable, at_ends: dict[ShapeVariable, Tensor], presence: Tensor) -> Tensor:
        """The sum of the monomials, in a number of torch calls that grows only with the degree."""
        stacked = torch.stack([*at_ends.values(), self._ones(presence)])  # (used + 1, ..., polynomials, cells)
        products = functools.reduce(torch.mul, (stacked.index_select(0, rows) for rows in table.rows))
        middle_axes = [1] * (stacked.ndim - 3)
        factors = table.factors.view(len(table.factors), *middle_axes, -1, 1)
        return (products * factors).cumsum(0)[-1]  # unlike `sum`, this adds in a fixed order

    def _one_by_one(self, at_ends: dict[ShapeVariable, Tensor], presence: Tensor) -> Tensor:
        """The sum of the monomials, with temporaries no larger than the result."""
        total = None
        for monomial, factor in zip(self.shape, self.factors):
            term = at_ends[monomial[0]] if monomial else self._ones(presence)
            for variable in monomial[1:]:
                term = term * at_ends[variable]
            if isinstance(factor, Tensor) or factor != 1:
                term = term * factor
            total = term if total is None else total + term
        assert total is not None
        return total

    def _ones(self, presence: Tensor) -> Tensor:
        """(..., polynomials, cells): a view of ones."""
        return presence[..., :1, None].expand(*presence.shape[:-1], self.count, self.lattice.cells)


class EnergySum:
    """The energy of some interactions, in batches. `coefficients` holds one for each batch."""

    def __init__(
        self, lattice: Lattice, interactions: Iterable[Interaction], device: torch.device, dtype: torch.dtype
    ) -> None:
        groups = _batchable_groups(interactions, max_size=max(1, MAX_BATCH_CELLS // lattice.cells))
        self.batches = []
        for group in groups:
            self.batches.append(Batch(lattice, [interaction.polynomial for interaction in group], device, dtype))
        self.coefficients = [_side_by_side(group) for group in groups]
        self.components = components_of(interaction.polynomial for group in groups for interaction in group)

    def parts(self, variables: Variables, values: Values) -> list[Tensor]:
        """(..., items) for each batch: the energy of each of its interactions in each cell."""
        parts = []
        for batch, coefficient in zip(self.batches, self.coefficients):
            strength = values[coefficient]
            interactions = batch.count if strength.shape[-1] > 1 else 1
            strength = strength.unflatten(-1, (interactions, -1))  # (..., interactions | 1, cells | 1)
            parts.append((strength * batch(variables)).flatten(-2))
        return parts


def _batchable_groups(interactions: Iterable[Interaction], max_size: int) -> list[list[Interaction]]:
    """Groups of one shape, whose coefficients can be joined without making any of them depend on time or place."""
    alike: dict[tuple[Shape, bool, bool], list[Interaction]] = {}
    for interaction in interactions:
        shape = split_by_shape(interaction.polynomial).shape
        is_uniform = interaction.items is None
        alike.setdefault((shape, interaction.coefficient.timed, is_uniform), []).append(interaction)
    groups = []
    for group in alike.values():
        for start in range(0, len(group), max_size):
            groups.append(group[start : start + max_size])
    return groups


def _side_by_side(group: list[Interaction]) -> Coefficient:
    """One coefficient for a group. Its items are (interaction, cell), or the interactions, or all the same."""
    distinct = list(dict.fromkeys(interaction.coefficient for interaction in group))
    if len(distinct) == 1 and group[0].items is None:
        return distinct[0]

    def join(*tables: Tensor) -> Tensor:
        table_of = dict(zip(distinct, tables))
        times_and_members = torch.broadcast_shapes(*(table.shape[:2] for table in tables))
        pieces = []
        for interaction in group:
            table = take_items(table_of[interaction.coefficient], interaction.items)
            cells = 1 if interaction.items is None else len(interaction.items)
            pieces.append(table.expand(*times_and_members, cells))
        return torch.cat(pieces, -1)

    return Coefficient.derive(join, *distinct)


def add_up(parts: list[Tensor], like: Tensor) -> Tensor:
    """(...,): the sum of (..., items) energies.

    With none it is a zero that can still be differentiated by the state `like`, (params, ..., sites).
    """
    if not parts:
        return 0 * like[0, ..., 0]
    first, *others = [sum_last(part) for part in parts]
    return sum(others, first)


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
        """One batch for all sublattices if they have one shape. Else one for each, and None where it is 0."""
        lattice = self.system.lattice
        polynomials = [operator.get(sublattice) for sublattice in self.system.sublattices]
        nonzero = [polynomial for polynomial in polynomials if polynomial]
        if len(nonzero) == len(polynomials):
            shapes = {split_by_shape(polynomial).shape for polynomial in nonzero}
            if len(shapes) == 1:
                return [Batch(lattice, nonzero, device, dtype)]
        return [Batch(lattice, [polynomial], device, dtype) if polynomial else None for polynomial in polynomials]

    def of_variables(self, variables: Variables, values: Values | None = None) -> Tensor:
        """(operators, ..., members, sites), from variables that have been read already."""
        presence = variables[PRESENCE]
        zeros = presence.new_zeros(()).expand(*presence.shape[:-1], 1, self.system.lattice.cells)
        rows = []
        for batches in self.batches:
            parts = [batch(variables) if batch else zeros for batch in batches]
            row = parts[0] if len(parts) == 1 else torch.cat(parts, -2)  # (..., sublattices, cells)
            row = row.mT.flatten(-2)  # the sites are numbered by (cell, sublattice)
            rows.append(row)
        expectations = torch.stack(rows) if rows else presence[None][:0]
        if values and self.system.occupancy:
            return expectations * values[self.system.occupancy]
        return expectations

    def __call__(self, y: Tensor, values: Values | None = None) -> Tensor:
        """From a state (params, ..., members, sites) to (operators, ..., members, sites)."""
        return self.of_variables(self.reader(y), values)
