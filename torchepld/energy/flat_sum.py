"""The energy of a small lattice in a handful of torch calls, however many terms it has."""

import functools

import numpy as np
import torch
from torch import Tensor

from ..crystal.grid import shifted_cells
from ..crystal.lattice import Lattice
from .coefficient import Coefficient, take_items
from .evaluation import Variables, components_of
from .polynomial import PRESENCE, Energy
from .values import Values

MOST_PRODUCTS = 2**14


def is_small(lattice: Lattice, energy: Energy) -> bool:
    """It rests on the model alone, so that a member's bits do not depend on the batch."""
    return 0 < lattice.cells * sum(len(each.polynomial) for each in energy) <= MOST_PRODUCTS


class FlatSum:
    """Like `EnergySum`, with one table of the variables of every monomial in every cell."""

    def __init__(self, lattice: Lattice, energy: Energy, device: torch.device, dtype: torch.dtype) -> None:
        self.components = components_of(each.polynomial for each in energy) | {PRESENCE}
        self.order = [PRESENCE, *sorted(self.components - {PRESENCE})]  # so that entry 0 of the table is 1
        groups = [group for timed in (False, True) if (group := [x for x in energy if x.coefficient.timed == timed])]
        self.coefficients = [_in_each_cell(group, lattice.cells) for group in groups]
        degree = max(1, *(len(monomial) for each in energy for monomial in each.polynomial))
        shifted, row = functools.cache(functools.partial(shifted_cells, lattice)), self.order.index
        entries, factors, strengths = [], [], []
        for number, each in enumerate(each for group in groups for each in group):
            for monomial, factor in each.polynomial.items():
                entry, inside = np.zeros((degree, lattice.cells), np.int64), np.ones(lattice.cells, bool)
                for place, (sublattice, offset, component) in enumerate(monomial):
                    entry[place] = row(component) * lattice.sites + shifted(offset) * len(lattice.basis) + sublattice
                    inside &= shifted(offset) >= 0
                entries.append(entry[:, inside])
                factors.append(np.full(inside.sum(), factor))
                strengths.append(number * lattice.cells + np.flatnonzero(inside))
        self.entries = torch.tensor(np.concatenate(entries, 1), device=device)
        self.factors = torch.tensor(np.concatenate(factors), device=device, dtype=dtype)
        self.strengths = torch.tensor(np.concatenate(strengths), device=device)

    def parts(self, variables: Variables, values: Values) -> list[Tensor]:
        table = torch.cat([variables[component] for component in self.order], -1)
        strengths = [values[coefficient] for coefficient in self.coefficients]
        leading = torch.broadcast_shapes(*(each.shape[:-1] for each in strengths))
        weights = torch.cat([each.expand(*leading, -1) for each in strengths], -1).index_select(-1, self.strengths)
        return [
            functools.reduce(torch.mul, (table.index_select(-1, row) for row in self.entries), weights * self.factors)
        ]


def _in_each_cell(group: list, cells: int) -> Coefficient:
    """One coefficient whose items are (interaction, cell)."""
    distinct = list(dict.fromkeys(each.coefficient for each in group))

    def join(*tables: Tensor) -> Tensor:
        table_of, leading = dict(zip(distinct, tables)), torch.broadcast_shapes(*(table.shape[:2] for table in tables))
        return torch.cat([take_items(table_of[x.coefficient], x.items).expand(*leading, cells) for x in group], -1)

    return Coefficient.derive(join, *distinct)
