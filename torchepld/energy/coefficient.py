"""Numbers in the Hamiltonian that may differ between times, members, and sites or bonds.

A *member* is one copy of the system in the batch (see `sweep`). The *items* of a coefficient are the places at which
it has a value: sites, bonds, cells or modes, as its owner decides. In shapes, "n | 1" is an axis that has size 1 when
nothing varies along it.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..algebra.interval import Bound
from .sweep import Members

START = np.zeros(1)  # the times at which to read a value at t = 0
PROBES = 48  # the times before a run's end at which a function without a known bound is sampled

BoundFinder = Callable[[Members, float], Bound]  # from the members and a time, to a bound from t = 0 up to that time


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A recipe for a table of numbers. `values.Values` works the table out and keeps it.

    What it depends on is declared, never judged from its values: a table may widen at any time.

    Attributes:
        table: From the (times,) and the members to a CPU tensor (times | 1, members | 1, items | 1).
        timed: Whether it may depend on time.
        text: How it is shown to the user.
        per_member: Whether it may differ between members.
        per_place: Whether it may differ between items.
        bounded_by: What bounds it over a stretch of time, if more is known of it than its samples.
    """

    table: Callable[[np.ndarray, Members], Tensor]
    timed: bool = False
    text: str = ""
    per_member: bool = True
    per_place: bool = True
    bounded_by: BoundFinder | None = None

    @classmethod
    def constant(cls, value: ArrayLike | Tensor) -> "Coefficient":
        """The same for all times and members: a number, or an array whose flattened entries are the items."""
        table = torch.as_tensor(value, dtype=torch.float64).reshape(1, 1, -1)
        return cls(lambda times, members: table, per_member=False, per_place=table.numel() > 1)

    @classmethod
    def derive(
        cls, function: Callable[..., Tensor], *parents: "Coefficient", bounded_by: BoundFinder | None = None
    ) -> "Coefficient":
        """A `function` of the tables of the `parents`. It depends on whatever any of them depends on."""

        def table(times: np.ndarray, members: Members) -> Tensor:
            return function(*(parent.table(times, members) for parent in parents))

        return cls(
            table,
            timed=any(parent.timed for parent in parents),
            text=parents[0].text,
            per_member=any(parent.per_member for parent in parents),
            per_place=any(parent.per_place for parent in parents),
            bounded_by=bounded_by,
        )

    @classmethod
    def product(cls, *factors: "Coefficient | None") -> "Coefficient":
        """The product of those `factors` that are not None, of which there must be one at least."""
        present = [factor for factor in factors if factor is not None]
        first, *others = present
        if not others:
            return first

        def multiply(*tables: Tensor) -> Tensor:
            return functools.reduce(torch.mul, tables)

        def bounded_by(members: Members, until: float) -> Bound:
            bounds = [factor.bound(members, until) for factor in present]
            largest = math.prod(bound.largest for bound in bounds)
            # A product of oscillations holds the sum of their frequencies.
            frequency = sum(bound.frequency for bound in bounds)
            return Bound(largest, frequency)

        return cls.derive(multiply, *present, bounded_by=bounded_by)

    def take(self, index: np.ndarray) -> "Coefficient":
        """The coefficient whose items are this one's at `index`."""
        if not self.per_place:
            return self
        return Coefficient.derive(lambda table: take_items(table, index), self, bounded_by=self.bounded_by)

    @property
    def is_constant(self) -> bool:
        """Whether it is one number for all times, members and places."""
        return not (self.timed or self.per_member or self.per_place)

    def initial(self, members: Members) -> Tensor:
        """(members | 1, items | 1): the values at t = 0."""
        return self.table(START, members)[0]

    def vanishes(self, members: Members) -> bool:
        """Whether it is known to be 0 throughout. A 0 whose gradient is wanted does not count."""
        if self.timed:
            return False
        values = self.initial(members)
        return not values.requires_grad and not values.any()

    def is_ever_nonzero(self, members: Members) -> np.ndarray:
        """(members | 1,): whether any of its items differs from 0. One that depends on time is taken to."""
        return self.initial(members).ne(0).any(1).numpy() | self.timed

    def bound(self, members: Members, until: float) -> Bound:
        """How large it gets up to the time `until`, and how fast it changes.

        For a Python function this is only what has been seen of it at the `probe_times`.
        """
        if self.timed and self.bounded_by:
            return self.bounded_by(members, until)
        times = probe_times(until) if self.timed else START
        tables = (self.table(np.array([time]), members) for time in times)  # one at a time, to save memory
        largest = max(float(table.detach().abs().max()) for table in tables)
        return Bound(largest, 0.0)


def take_items(table: Tensor, index: np.ndarray | None) -> Tensor:
    """The items at `index` of a table (..., items | 1). One with a single item stays as it is, and needs no index."""
    return table if table.shape[-1] == 1 else table[..., index]


def probe_times(until: float) -> np.ndarray:
    """(PROBES + 1,) times spread over a run, densest at its start and incommensurate with any round period."""
    fractions = np.linspace(0, 1, PROBES, endpoint=False) ** np.e
    return until * np.append(fractions, 1)
