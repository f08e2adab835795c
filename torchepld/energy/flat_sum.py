"""The energy of a small lattice in a handful of torch calls, however many terms it has.

All variables of all sites are laid in one row. Each monomial in each cell is then a *product* of entries of that row,
and one gather fetches the first factor of every product, another the second, and so on.
"""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..crystal.grid import shifted_cells
from ..crystal.lattice import Lattice
from .coefficient import Coefficient, take_items
from .evaluation import Variables, components_of
from .polynomial import PRESENCE, Energy, Interaction, Monomial, Offset
from .values import Values

MAX_PRODUCTS = 2**14  # monomials times cells, since every temporary holds them all for each member


def is_small(lattice: Lattice, energy: Energy) -> bool:
    """Whether `FlatSum` suits. It rests on the model alone, so that a member's bits do not depend on the batch."""
    monomials = sum(len(interaction.polynomial) for interaction in energy)
    return 0 < lattice.cells * monomials <= MAX_PRODUCTS


class FlatSum:
    """Like `EnergySum`, with one table of the variables of every monomial in every cell.

    Attributes:
        order: The components, as they follow each other in the row of variables. Each takes one entry for each site.
        coefficients: One for the constant interactions and one for those that depend on time, as far as there are any.
        entries: (degree, products), where each factor of a product stands in the row of variables.
        factors: (products,), the number by which each is multiplied in its polynomial.
        strengths: (products,), where each one's strength stands among the items of the `coefficients`.
    """

    def __init__(self, lattice: Lattice, energy: Energy, device: torch.device, dtype: torch.dtype) -> None:
        self.lattice = lattice
        self.components = components_of(interaction.polynomial for interaction in energy) | {PRESENCE}
        self.order = [PRESENCE, *sorted(self.components - {PRESENCE})]  # so that entry 0 of the row is 1

        # Kept apart, the constant coefficients are worked out only once.
        constant = [interaction for interaction in energy if not interaction.coefficient.timed]
        timed = [interaction for interaction in energy if interaction.coefficient.timed]
        self.coefficients = [_in_each_cell(group, lattice.cells) for group in (constant, timed) if group]

        degree = max(1, *(len(monomial) for interaction in energy for monomial in interaction.polynomial))
        cells_at = functools.cache(functools.partial(shifted_cells, lattice))
        entries = []
        factors = []
        strengths = []
        for number, interaction in enumerate(constant + timed):
            for monomial, factor in interaction.polynomial.items():
                entries_by_cell, inside = self._locate(monomial, degree, cells_at)
                entries.append(entries_by_cell[:, inside])
                factors.append(np.full(inside.sum(), factor))
                strengths.append(number * lattice.cells + np.flatnonzero(inside))
        self.entries = torch.tensor(np.concatenate(entries, 1), device=device)
        self.factors = torch.tensor(np.concatenate(factors), device=device, dtype=dtype)
        self.strengths = torch.tensor(np.concatenate(strengths), device=device)

    def _locate(
        self, monomial: Monomial, degree: int, cells_at: Callable[[Offset], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The entries (degree, cells) of a monomial's factors, and (cells,) whether all of them lie on the lattice."""
        lattice = self.lattice
        entries = np.zeros((degree, lattice.cells), np.int64)  # a shorter monomial is filled up with the 1 at entry 0
        inside = np.ones(lattice.cells, bool)
        for place, (sublattice, offset, component) in enumerate(monomial):
            cells = cells_at(offset)  # -1 beyond an open edge
            sites = cells * len(lattice.basis) + sublattice
            entries[place] = self.order.index(component) * lattice.sites + sites
            inside &= cells >= 0
        return entries, inside

    def parts(self, variables: Variables, values: Values) -> list[Tensor]:
        """A single part, (..., products): the energy of each monomial in each cell."""
        row = torch.cat([variables[component] for component in self.order], -1)
        tables = [values[coefficient] for coefficient in self.coefficients]
        leading = torch.broadcast_shapes(*(table.shape[:-1] for table in tables))
        strengths = torch.cat([table.expand(*leading, -1) for table in tables], -1).index_select(-1, self.strengths)
        products = strengths * self.factors
        for entries in self.entries:
            products = products * row.index_select(-1, entries)
        return [products]


def _in_each_cell(group: list[Interaction], cells: int) -> Coefficient:
    """One coefficient whose items are (interaction, cell)."""
    distinct = list(dict.fromkeys(interaction.coefficient for interaction in group))

    def join(*tables: Tensor) -> Tensor:
        table_of = dict(zip(distinct, tables))
        times_and_members = torch.broadcast_shapes(*(table.shape[:2] for table in tables))
        pieces = []
        for interaction in group:
            table = take_items(table_of[interaction.coefficient], interaction.items)
            pieces.append(table.expand(*times_and_members, cells))
        return torch.cat(pieces, -1)

    return Coefficient.derive(join, *distinct)
