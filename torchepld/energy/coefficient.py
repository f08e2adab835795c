"""Numbers in the Hamiltonian that may differ between times, members, and sites or bonds."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra.interval import Bound
from .sweep import Members

START = np.zeros(1)
PROBES = 48


@dataclass(frozen=True, eq=False)
class Coefficient:
    """`table(times, members)` is a CPU tensor (times, members, items), which may have size 1 along any of these.

    What it depends on is declared, never judged from its values: a table may widen at any time.
    """

    table: Callable[[np.ndarray, Members], Tensor]
    timed: bool = False
    text: str = ""
    per_member: bool = True
    per_place: bool = True
    bounded_by: Callable[[Members, float], Bound] | None = None  # from t = 0 to the given time

    @classmethod
    def constant(cls, value: Any) -> "Coefficient":
        """The same for all times and members: a number or (items,) values."""
        table = torch.as_tensor(value, dtype=torch.float64).reshape(1, 1, -1)
        return cls(lambda times, members: table, per_member=False, per_place=table.numel() > 1)

    @classmethod
    def derive(cls, function: Callable[..., Tensor], *parents: "Coefficient", **more: Any) -> "Coefficient":
        def table(times: np.ndarray, members: Members) -> Tensor:
            return function(*(parent.table(times, members) for parent in parents))

        depends = {name: any(getattr(p, name) for p in parents) for name in ("timed", "per_member", "per_place")}
        more.update(depends)
        return cls(table, text=parents[0].text, **more)

    @classmethod
    def product(cls, *factors: "Coefficient | None") -> "Coefficient":
        """Of those that are not None."""
        first, *others = given = [factor for factor in factors if factor is not None]
        if not others:
            return first

        def bounded_by(members: Members, until: float) -> Bound:
            bounds = [factor.bound(members, until) for factor in given]
            return Bound(math.prod(each.largest for each in bounds), sum(each.frequency for each in bounds))

        return cls.derive(lambda *tables: functools.reduce(torch.mul, tables), *given, bounded_by=bounded_by)

    def take(self, index: np.ndarray) -> "Coefficient":
        """The values of the items at `index`."""
        if not self.per_place:
            return self
        return Coefficient.derive(lambda table: take_items(table, index), self, bounded_by=self.bounded_by)

    @property
    def is_constant(self) -> bool:
        return not (self.timed or self.per_member or self.per_place)

    def initial(self, members: Members) -> Tensor:
        """(members | 1, items | 1) at t = 0."""
        return self.table(START, members)[0]

    def vanishes(self, members: Members) -> bool:
        if self.timed:
            return False
        values = self.initial(members)
        return not values.requires_grad and not values.any()

    def bound(self, members: Members, until: float) -> Bound:
        """How large it gets, and how fast it changes. For a Python function this is only what has been seen of it."""
        if self.timed and self.bounded_by:
            return self.bounded_by(members, until)
        times = probe_times(until) if self.timed else START
        return Bound(max(float(self.table(np.array([t]), members).detach().abs().max()) for t in times), 0.0)


def take_items(table: Tensor, index: Any) -> Tensor:
    return table if table.shape[-1] == 1 else table[..., index]


def probe_times(until: float) -> np.ndarray:
    """Times spread over a run, densest at its start and incommensurate with any round period."""
    return until * np.append(np.linspace(0, 1, PROBES, endpoint=False) ** np.e, 1)
