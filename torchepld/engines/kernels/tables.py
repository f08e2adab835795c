"""What generated code asks its driver for, numbered in the order of asking."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...energy.coefficient import Coefficient, take_items
from ...energy.polynomial import Component, Offset
from ..base import TABLE_ELEMENTS, GradientsWanted, Job

# By (varies in time, varies from cell to cell). These are also the names of the kernels' accessors.
KINDS = {(False, False): "uniform", (False, True): "local", (True, False): "timed", (True, True): "timed_local"}
MOST_STEPS_PER_CALL = 2**16
ANY_ITEM = np.zeros(1, np.int64)


class Slot(NamedTuple):
    coefficient: Coefficient
    factor: float
    items: np.ndarray  # (cells,) the item of the coefficient that each cell reads, or (1,) if all read the same


class CoefficientTable:
    """Coefficients are arguments of a kernel, so a sweep compiles once."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.slots: dict[str, list[Slot]] = {kind: [] for kind in KINDS.values()}
        self._known: dict[tuple[Coefficient, float, bytes], str] = {}
        self._initial: dict[Coefficient, Tensor] = {}

    def initial(self, coefficient: Coefficient) -> Tensor:
        if coefficient not in self._initial:
            self._initial[coefficient] = coefficient.initial(self.job.members)
        return self._initial[coefficient]

    def read(self, coefficient: Coefficient, factor: float, items: np.ndarray | None) -> str:
        """The C++ expression for `factor` times the coefficient of each cell's item."""
        if items is None:
            items = ANY_ITEM
        elif not coefficient.timed:  # then its one table is all there is to know
            values = take_items(self.initial(coefficient), items)
            items = items[:1] if (values == values[:, :1]).all() else items
        key = coefficient, float(f"{factor:.14e}"), items.tobytes()
        if key not in self._known:
            kind = KINDS[coefficient.timed, len(items) > 1]
            self._known[key] = f"cell.{kind}({self.append(kind, [Slot(coefficient, factor, items)])})"
        return self._known[key]

    def append(self, kind: str, slots: list[Slot]) -> int:
        """The number of the first."""
        self.slots[kind] += slots
        return len(self.slots[kind]) - len(slots)

    def table(self, kind: str, times: np.ndarray) -> Tensor:
        """(times | 1, slots, members, cells | 1) on the CPU, in the job's dtype."""
        job, slots = self.job, self.slots[kind]
        shape = len(times) if "timed" in kind else 1, len(slots), job.shape[0]
        out = torch.empty(*shape, job.system.lattice.cells if "local" in kind else 1, dtype=job.dtype)
        tables = {c: c.table(times, job.members) for c in dict.fromkeys(slot.coefficient for slot in slots)}
        if "timed" in kind and any(table.requires_grad for table in tables.values()):
            raise GradientsWanted("backend", 'a function of t has begun to ask for gradients. Use backend="torch".')
        for index, (coefficient, factor, items) in enumerate(slots):
            out[:, index] = take_items(tables[coefficient].detach(), items) * factor
        return out

    def steps_per_call(self, members: int) -> int:
        """As many as keep the time tables of that many (padded) members small."""
        per_time = len(self.slots["timed"]) + len(self.slots["timed_local"]) * self.job.system.lattice.cells
        return int(np.clip(TABLE_ELEMENTS // max(1, 2 * per_time * members), 1, MOST_STEPS_PER_CALL))


class Resources:
    def __init__(self, job: Job) -> None:
        self.job, self.system = job, job.system
        self.coefficients = CoefficientTable(job)
        self.offsets: dict[Offset, int] = {}  # of the neighbouring cells
        self.shared: list[tuple[int, Component]] = []  # the (sublattice, variable) that neighbours see
        self.indices: list[int] = []  # for loops over neighbours
        self.weights: list[float] = []
        self.looped_products = 0
        self.made: dict[object, object] = {}
        self._blocks: dict[tuple[tuple[int, Component], ...], int] = {}

    def neighbour(self, offset: Offset) -> int:
        return self.offsets.setdefault(offset, len(self.offsets))

    def shared_place(self, sublattice: int, components: Sequence[Component]) -> int:
        """Where these variables stand one after another."""
        block = tuple((sublattice, component) for component in components)
        if block not in self._blocks:
            starts = (n for n in range(len(self.shared)) if tuple(self.shared[n : n + len(block)]) == block)
            self._blocks[block] = start = next(starts, len(self.shared))
            self.shared += block if start == len(self.shared) else ()
        return self._blocks[block]
