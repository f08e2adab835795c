"""The coefficients that generated code reads. Their values are arguments, so a sweep compiles once."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...energy.coefficient import Coefficient
from ..base import TABLE_ELEMENTS, Job

# By (varies in time, varies from cell to cell). These are also the names of the kernels' accessors.
KINDS = {(False, False): "uniform", (False, True): "local", (True, False): "timed", (True, True): "timed_local"}
MOST_STEPS_PER_CALL = 2**16


class Slot(NamedTuple):
    coefficient: Coefficient
    factor: float
    items: np.ndarray  # (cells,) the item of the coefficient that each cell reads, or (1,) if all read the same


class Slots:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.slots: dict[str, list[Slot]] = {kind: [] for kind in KINDS.values()}
        self._known: dict[tuple[Coefficient, float, bytes], str] = {}
        self._initial: dict[Coefficient, Tensor] = {}

    def _at_start(self, coefficient: Coefficient) -> Tensor:
        if coefficient not in self._initial:
            self._initial[coefficient] = coefficient.initial(self.job.members)
        return self._initial[coefficient]

    def is_shared(self, coefficient: Coefficient) -> bool:
        """Whether one value serves all sites or bonds."""
        return self._at_start(coefficient).shape[-1] == 1

    def read(self, coefficient: Coefficient, factor: float, items: np.ndarray) -> str:
        """The C++ expression for `factor` times the coefficient of each cell's item."""
        values = self._at_start(coefficient)
        if self.is_shared(coefficient):
            items = np.zeros(1, np.int64)
        elif not coefficient.timed and (values[:, items] == values[:, items[:1]]).all():
            items = items[:1]
        key = coefficient, float(f"{factor:.14e}"), items.tobytes()
        if key not in self._known:
            kind = KINDS[coefficient.timed, len(items) > 1]
            self._known[key] = f"cell.{kind}({len(self.slots[kind])})"
            self.slots[kind].append(Slot(coefficient, factor, items))
        return self._known[key]

    def table(self, kind: str, times: np.ndarray) -> Tensor:
        """(times | 1, slots, members, cells | 1) on the CPU, in the job's dtype."""
        job, slots = self.job, self.slots[kind]
        shape = len(times) if "timed" in kind else 1, len(slots), job.shape[0]
        out = torch.empty(*shape, job.system.lattice.cells if "local" in kind else 1, dtype=job.dtype)
        tables = {c: c.table(times, job.members) for c in dict.fromkeys(slot.coefficient for slot in slots)}
        for index, (coefficient, factor, items) in enumerate(slots):
            table = tables[coefficient]
            out[:, index] = (table[..., items] if table.shape[-1] > 1 else table) * factor
        return out

    def steps_per_call(self, members: int) -> int:
        """As many as keep the time tables of that many (padded) members small."""
        per_time = len(self.slots["timed"]) + len(self.slots["timed_local"]) * self.job.system.lattice.cells
        return int(np.clip(TABLE_ELEMENTS // max(1, 2 * per_time * members), 1, MOST_STEPS_PER_CALL))
