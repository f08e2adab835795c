"""Parameters, the grid that the listed ones span, and the members that run on it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra import inputs
from ..algebra.formula import plain
from ..errors import InputError, suggest

MAX_POINTS = 10**7


@dataclass(frozen=True, eq=False)
class Members:
    """Some members of the batch, by their `index` on the ensembles axis. Both arrays are (members,)."""

    index: np.ndarray
    ensembles: int

    @property
    def points(self) -> np.ndarray:
        return self.index // self.ensembles

    @property
    def replicas(self) -> np.ndarray:
        return self.index % self.ensembles


class Sweep:
    """`variables` maps each parameter to a number, or to a (points, 1) column if it is swept."""

    def __init__(self, parameters: Mapping[str, Any], ensembles: int) -> None:
        self.values = {_name(name): _values(value, f"parameters.{name}") for name, value in parameters.items()}
        axes = {name: values for name, values in self.values.items() if values.ndim}
        self.shape = tuple(map(len, axes.values()))
        self.points, self.ensembles = math.prod(self.shape), ensembles
        if self.points > MAX_POINTS:
            raise InputError("parameters", f"{self.points} sweep points fit in no memory. Use at most {MAX_POINTS}.")
        self.members = self.points * ensembles
        self.variables = dict(self.values)
        self.columns: dict[str, np.ndarray] = {}
        for (name, values), index in zip(axes.items(), np.indices(self.shape)):
            self.variables[name] = column = values[index.reshape(-1, 1)]
            self.columns[name] = (column.detach().numpy() if isinstance(column, Tensor) else column)[:, 0]
        self.used: set[str] = set()  # the names that formulas have asked for
        self.members_differ = False  # whether any value differs between the members of one point

    def select(self, index: Any = None) -> Members:
        """The members at `index`, or all."""
        return Members(np.arange(self.members) if index is None else np.asarray(index, np.int64), self.ensembles)

    def one_per_point(self) -> Members:
        return self.select(np.arange(self.points) * self.ensembles)


def point_label(columns: Mapping[str, Any], point: int) -> str:
    return ", ".join(f"{name} = {values[point]:g}" for name, values in columns.items())


def _name(name: str) -> str:
    if not plain(name).isidentifier():
        raise InputError(f"parameters.{name}", "formulas cannot use this name. Use letters, digits and underscores.")
    return plain(name)


def _values(value: Any, key: str) -> Any:
    """An array of shape () or (n,); a tensor if gradients are wanted."""
    if isinstance(value, Mapping):
        return _range(value, key)
    numbers = inputs.listed(value)
    if numbers == []:
        raise InputError(key, "the list is empty. Give at least one value.")
    found = np.array([inputs.number(entry, key) for entry in inputs.items(numbers)])
    if isinstance(value, Tensor) and value.requires_grad:
        return value.to("cpu", torch.float64)
    return found if isinstance(numbers, list) else found[0]


def _range(table: Mapping[str, Any], key: str) -> np.ndarray:
    known = ("from", "to", "count", "spacing")
    for name in table:
        if name not in known:
            raise InputError(f"{key}.{name}", f"this key is unknown. {suggest(name, known)}")
    for name in known[:3]:
        if name not in table:
            raise InputError(f"{key}.{name}", "it is missing. A range is {from = 0.1, to = 1, count = 10}.")
    start, stop = (inputs.number(table[name], f"{key}.{name}") for name in ("from", "to"))
    count = inputs.whole(table["count"], f"{key}.count", 1, MAX_POINTS)
    if inputs.choice(table.get("spacing", "even"), f"{key}.spacing", ("even", "linear", "log")) != "log":
        return np.linspace(start, stop, count)
    if start * stop <= 0:
        raise InputError(key, "a log range cannot reach or cross 0. Give two ends of one sign.")
    return np.geomspace(start, stop, count)
