"""Parameters, the grid that the listed ones span, and the members that run on it.

A parameter with a list or a range of values is *swept*, and is one axis of a grid of *points*. Each point runs in
`ensembles` copies, its *replicas*. The batch holds all these copies, the *members*, point after point.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..algebra import inputs
from ..algebra.formula import plain
from ..errors import InputError, suggest

MAX_POINTS = 10**7  # of a sweep; more would fit in no memory, so they are refused before any table is made
REQUIRED_RANGE_KEYS = ("from", "to", "count")
RANGE_KEYS = (*REQUIRED_RANGE_KEYS, "spacing")

# A numpy scalar or array, or a tensor if gradients are wanted. Clients use what these have in common, for which there
# is no type.
ParameterValues: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class Members:
    """Some members of the batch.

    Attributes:
        index: (members,), where each stands on the ensembles axis of the whole batch.
        ensembles: The replicas that each sweep point has.
    """

    index: np.ndarray
    ensembles: int

    @property
    def points(self) -> np.ndarray:
        """(members,): the sweep point of each."""
        return self.index // self.ensembles

    @property
    def replicas(self) -> np.ndarray:
        """(members,): the number of each among the members of its point."""
        return self.index % self.ensembles


class Sweep:
    """The grid of a model's parameters.

    Args:
        parameters: By name: a number, a list of numbers, or a range such as {"from": 0.1, "to": 1, "count": 10}.
        ensembles: The replicas of each point.

    Attributes:
        values: Each parameter's values, of shape () or (n,).
        shape: The number of values of each swept parameter. The last varies fastest from point to point.
        points: The size of the grid.
        members: The size of the batch.
        variables: What formulas read: each parameter as a number, or as a (points, 1) column if it is swept.
        columns: What tables show: each swept parameter as a (points,) array.
        used: The names that formulas have asked for.
        members_differ: Whether any value differs between the members of one point.
    """

    def __init__(self, parameters: Mapping[str, object], ensembles: int) -> None:
        self.values = {
            _read_name(name): _read_values(value, f"parameters.{name}") for name, value in parameters.items()
        }
        swept = {name: values for name, values in self.values.items() if values.ndim}
        self.shape = tuple(len(values) for values in swept.values())
        self.points = math.prod(self.shape)
        self.ensembles = ensembles
        if self.points > MAX_POINTS:
            raise InputError("parameters", f"{self.points} sweep points fit in no memory. Use at most {MAX_POINTS}.")
        self.members = self.points * ensembles

        self.variables = dict(self.values)
        self.columns: dict[str, np.ndarray] = {}
        for (name, values), index_on_axis in zip(swept.items(), np.indices(self.shape)):
            column = values[index_on_axis.reshape(-1, 1)]
            self.variables[name] = column
            if isinstance(column, Tensor):
                column = column.detach().numpy()
            self.columns[name] = column[:, 0]

        # Lowering fills these in as it reads the model's values.
        self.used: set[str] = set()
        self.members_differ = False

    def select(self, index: ArrayLike | None = None) -> Members:
        """The members at `index`, or all."""
        if index is None:
            return Members(np.arange(self.members), self.ensembles)
        return Members(np.asarray(index, np.int64), self.ensembles)

    def one_per_point(self) -> Members:
        """The first member of each point."""
        return self.select(np.arange(self.points) * self.ensembles)


def point_label(columns: Mapping[str, ParameterValues], point: int) -> str:
    """A point's swept values, such as "T = 0.1, B = 2". It is empty if nothing is swept."""
    return ", ".join(f"{name} = {values[point]:g}" for name, values in columns.items())


def _read_name(name: str) -> str:
    """A parameter's name, as formulas spell it."""
    if not plain(name).isidentifier():
        raise InputError(f"parameters.{name}", "formulas cannot use this name. Use letters, digits and underscores.")
    return plain(name)


def _read_values(value: object, key: str) -> ParameterValues:
    """A parameter's values, of shape () or (n,)."""
    if isinstance(value, Mapping):
        return _read_range(value, key)
    entries = inputs.listed(value)
    if entries == []:
        raise InputError(key, "the list is empty. Give at least one value.")
    numbers = np.array([inputs.number(entry, key) for entry in inputs.items(entries)])
    if isinstance(value, Tensor) and value.requires_grad:
        return value.to("cpu", torch.float64)  # its entries have been checked, but only itself carries the gradient
    return numbers if isinstance(entries, list) else numbers[0]


def _read_range(table: Mapping[str, object], key: str) -> np.ndarray:
    """(count,): the values of a range, with both of its ends."""
    for name in table:
        if name not in RANGE_KEYS:
            raise InputError(f"{key}.{name}", f"this key is unknown. {suggest(name, RANGE_KEYS)}")
    for name in REQUIRED_RANGE_KEYS:
        if name not in table:
            raise InputError(f"{key}.{name}", "it is missing. A range is {from = 0.1, to = 1, count = 10}.")
    start = inputs.number(table["from"], f"{key}.from")
    stop = inputs.number(table["to"], f"{key}.to")
    count = inputs.whole(table["count"], f"{key}.count", 1, MAX_POINTS)
    spacing = inputs.choice(table.get("spacing", "even"), f"{key}.spacing", ("even", "linear", "log"))
    if spacing != "log":
        return np.linspace(start, stop, count)
    if start * stop <= 0:
        raise InputError(key, "a log range cannot reach or cross 0. Give two ends of one sign.")
    return np.geomspace(start, stop, count)
