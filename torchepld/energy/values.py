"""The coefficients' values for some members, on a device."""

import numpy as np
import torch
from torch import Tensor

from .coefficient import Coefficient
from .sweep import Members


class Values:
    """`values[coefficient]` is a tensor (members | 1, items | 1), which is worked out when it is first asked for.

    A new `Values` stands at t = 0. `during` gives one for several times, in which a coefficient that depends on time is
    (times, members | 1, items | 1), and `at` then picks one of these times. All such copies share the tables that do
    not depend on time.

    Args:
        members: Those whose values are wanted.
        device: Where the tables are kept.
        dtype: The type of real tables. Complex ones have the same precision.
        detached: Whether to cut the tables off from parameters whose gradients are wanted.
    """

    def __init__(self, members: Members, device: torch.device, dtype: torch.dtype, detached: bool = False) -> None:
        self.members = members
        self.device = device
        self.dtype = dtype
        self.detached = detached
        self.times = np.zeros(1)
        self.index = 0  # into `times`; `during` makes it a slice of them all
        self._static: dict[Coefficient, Tensor] = {}  # (members | 1, items | 1) each
        self._timed: dict[Coefficient, Tensor] = {}  # (times, members | 1, items | 1) each

    def _copy(self, **changes: object) -> "Values":
        """A shallow copy with some attributes changed. It shares the stores of tables that are not among them."""
        copy = object.__new__(Values)
        copy.__dict__ = self.__dict__ | changes
        return copy

    def during(self, times: np.ndarray) -> "Values":
        """The values at all of these (times,)."""
        return self._copy(times=times, index=slice(None), _timed={})

    def at(self, index: int) -> "Values":
        """The values at one of its `times`."""
        return self._copy(index=index)

    def __getitem__(self, coefficient: Coefficient) -> Tensor:
        store = self._timed if coefficient.timed else self._static
        if coefficient not in store:
            store[coefficient] = self._evaluate(coefficient)
        if coefficient.timed:
            return store[coefficient][self.index]
        return store[coefficient]

    def _evaluate(self, coefficient: Coefficient) -> Tensor:
        """The table on the device, in the shape in which it is stored."""
        times = self.times if coefficient.timed else self.times[:1]
        # The first to ask may be a measurement, which turns gradients off. The table must still serve the dynamics.
        with torch.set_grad_enabled(not self.detached):
            table = coefficient.table(times, self.members)
            dtype = self.dtype.to_complex() if table.is_complex() else self.dtype
            table = table.to(self.device, dtype)
            if self.detached:
                table = table.detach()
            if coefficient.timed:
                return table.expand(len(self.times), -1, -1)
            return table[0]

    def prepare(self, coefficients: list[Coefficient]) -> "Values":
        """Work these out in advance, since tensors made within a `torch.func` transform must not outlive it."""
        for coefficient in coefficients:
            self[coefficient]
        return self

    def forget_all(self) -> None:
        """Drop all tables that do not depend on time, in every copy. They are worked out again on demand."""
        self._static.clear()

    def forget(self, *coefficients: Coefficient) -> None:
        """Drop the tables of these time-independent `coefficients`, which would otherwise be kept for good."""
        for coefficient in coefficients:
            self._static.pop(coefficient, None)
