"""The coefficients' values for some members, on a device."""

import numpy as np
import torch
from torch import Tensor

from .coefficient import Coefficient
from .sweep import Members


class Values:
    """`values[coefficient]` is (members | 1, items | 1), or (times, members | 1, items | 1) before `at` picks a time.

    Each is worked out when it is first asked for. Those that do not depend on time are kept for good.
    """

    def __init__(self, members: Members, device: torch.device, dtype: torch.dtype, detached: bool = False) -> None:
        self.members, self.device, self.dtype, self.detached = members, device, dtype, detached
        self.times, self.index = np.zeros(1), 0
        self._static: dict[Coefficient, Tensor] = {}
        self._timed: dict[Coefficient, Tensor] = {}

    def _copy(self, **changes: object) -> "Values":
        copy = object.__new__(Values)
        copy.__dict__ = self.__dict__ | changes
        return copy

    def during(self, times: np.ndarray) -> "Values":
        return self._copy(times=times, index=slice(None), _timed={})

    def at(self, index: int) -> "Values":
        """At one of its `times`."""
        return self._copy(index=index)

    def __getitem__(self, coefficient: Coefficient) -> Tensor:
        known = self._timed if coefficient.timed else self._static
        if coefficient not in known:
            with torch.set_grad_enabled(not self.detached):  # a measurement may be the first to ask
                table = coefficient.table(self.times if coefficient.timed else self.times[:1], self.members)
                table = table.to(self.device, self.dtype.to_complex() if table.is_complex() else self.dtype)
                table = table.detach() if self.detached else table
                known[coefficient] = table.expand(len(self.times), -1, -1) if coefficient.timed else table[0]
        return known[coefficient][self.index] if coefficient.timed else known[coefficient]

    def prepare(self, coefficients: list[Coefficient]) -> "Values":
        """Work these out now. Tensors made within a `torch.func` transform must not outlive it."""
        for coefficient in coefficients:
            self[coefficient]
        return self

    def forget_all(self) -> None:
        self._static.clear()

    def forget(self, *coefficients: Coefficient) -> None:
        for coefficient in coefficients:
            self._static.pop(coefficient, None)
