"""What generated code asks its driver for, numbered in the order of asking: coefficients, neighbours, shared values.

A coefficient holds its values by *item*, such as a site or a bond. The kernels read one value for each cell, from a
*slot* in one of four tables. A table's *kind* says whether its values vary in time and from cell to cell.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...energy.coefficient import Coefficient, take_items
from ...energy.polynomial import Component, Offset
from ..base import TABLE_ELEMENTS, GradientsWanted, Job, Memo

# By (varies in time, varies from cell to cell). These are also the names of the kernels' accessors.
KINDS = {(False, False): "uniform", (False, True): "local", (True, False): "timed", (True, True): "timed_local"}
# Bounds the arrays that have an entry for each step of a call, also where no coefficient depends on time.
MAX_STEPS_PER_CALL = 2**16
# The `items` of a coefficient that is the same everywhere.
ANY_ITEM = np.zeros(1, np.int64)

SharedValue = tuple[int, Component]  # a sublattice, and a variable of it that neighbours see
ScaleOf = Callable[[Component], float]  # the constant factor that a variable's shared value leaves out


class Slot(NamedTuple):
    """One entry of a table: `factor` times a coefficient."""

    coefficient: Coefficient
    factor: float
    items: np.ndarray  # (cells,) the item of the coefficient that each cell reads, or (1,) if all read the same


class CoefficientTable:
    """The slots of each kind, and their values. These are arguments of a kernel, so a sweep compiles once."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.slots: dict[str, list[Slot]] = {kind: [] for kind in KINDS.values()}
        self._accessors: dict[Hashable, str] = {}
        self._initial: dict[Coefficient, Tensor] = {}

    def initial(self, coefficient: Coefficient) -> Tensor:
        """(members | 1, items | 1): the coefficient at the start."""
        if coefficient not in self._initial:
            self._initial[coefficient] = coefficient.initial(self.job.members)
        return self._initial[coefficient]

    def read(self, coefficient: Coefficient, factor: float, items: np.ndarray | None) -> str:
        """The C++ expression for `factor` times the coefficient of each cell's item. It claims a slot if need be."""
        if items is None:
            items = ANY_ITEM
        elif not coefficient.timed:
            # Its values at the start are all there is to know. If the cells agree, one number serves them all.
            values = take_items(self.initial(coefficient), items)
            if (values == values[:, :1]).all():
                items = items[:1]
        rounded_factor = float(f"{factor:.14e}")  # factors that differ only by rounding share a slot
        key = (coefficient, rounded_factor, items.tobytes())
        if key not in self._accessors:
            kind = KINDS[coefficient.timed, len(items) > 1]
            number = self.append(kind, [Slot(coefficient, factor, items)])
            self._accessors[key] = f"cell.{kind}({number})"
        return self._accessors[key]

    def append(self, kind: str, slots: list[Slot]) -> int:
        """Add consecutive slots to a table, and return the number of the first."""
        first = len(self.slots[kind])
        self.slots[kind] += slots
        return first

    def table(self, kind: str, times: np.ndarray) -> Tensor:
        """(times | 1, slots, members, cells | 1): the values of one kind, on the CPU and in the job's dtype."""
        job = self.job
        slots = self.slots[kind]
        is_timed = "timed" in kind
        time_count = len(times) if is_timed else 1
        cell_count = job.system.lattice.cells if "local" in kind else 1
        table = torch.empty(time_count, len(slots), job.shape[0], cell_count, dtype=job.dtype)
        distinct_coefficients = dict.fromkeys(slot.coefficient for slot in slots)
        values_of = {coefficient: coefficient.table(times, job.members) for coefficient in distinct_coefficients}
        if is_timed and any(values.requires_grad for values in values_of.values()):
            raise GradientsWanted("backend", 'a function of t has begun to ask for gradients. Use backend="torch".')
        for number, slot in enumerate(slots):
            table[:, number] = take_items(values_of[slot.coefficient].detach(), slot.items) * slot.factor
        return table

    def steps_per_call(self, members: int) -> int:
        """As many as keep the time tables of that many (padded) members small."""
        per_time = len(self.slots["timed"]) + len(self.slots["timed_local"]) * self.job.system.lattice.cells
        per_step = 2 * per_time * members  # the tables hold every half step
        return int(np.clip(TABLE_ELEMENTS // max(1, per_step), 1, MAX_STEPS_PER_CALL))


class Resources:
    """All that the functions of one kernel have asked for. `cell.h` lists the accessors through which they read it.

    Attributes:
        coefficients: The slots of the four tables.
        offsets: The number of each neighbouring cell, by its offset.
        shared: What a cell shows to its neighbours, in the order of storage.
        indices: The table of integers for loops over neighbours.
        weights: The table of constant factors for those loops.
        looped_products: How many multiply-adds those loops execute, for estimates of the work.
        made: The results of `KernelSite.once`, which all sites have in common.
    """

    def __init__(self, job: Job) -> None:
        self.job = job
        self.system = job.system
        self.coefficients = CoefficientTable(job)
        self.offsets: dict[Offset, int] = {}
        self.shared: list[SharedValue] = []
        self.indices: list[int] = []
        self.weights: list[float] = []
        self.looped_products = 0
        self.made: Memo = {}
        self._start_of_run: dict[tuple[SharedValue, ...], int] = {}

    def neighbour(self, offset: Offset) -> int:
        """The number of the neighbouring cell at `offset`."""
        return self.offsets.setdefault(offset, len(self.offsets))

    def shared_place(self, sublattice: int, components: Sequence[Component]) -> int:
        """Where these variables stand one after another in `shared`. If they do so nowhere, they are appended."""
        run = tuple((sublattice, component) for component in components)
        if run not in self._start_of_run:
            self._start_of_run[run] = self._find_or_append(run)
        return self._start_of_run[run]

    def _find_or_append(self, run: tuple[SharedValue, ...]) -> int:
        """The first place at which `shared` holds this run of values."""
        for start in range(len(self.shared)):
            if tuple(self.shared[start : start + len(run)]) == run:
                return start
        start = len(self.shared)
        self.shared += run
        return start
