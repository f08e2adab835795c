"""Numbers in the Hamiltonian that may differ between times, members, and sites or bonds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra import inputs
from ..algebra.formula import Formula
from ..errors import InputError
from .sweep import Members, Sweep

START = np.zeros(1)


@dataclass(frozen=True, eq=False)
class Coefficient:
    """`table(times, members)` is a CPU tensor (times, members, items), with size 1 along what it does not depend on."""

    table: Callable[[np.ndarray, Members], Tensor]
    timed: bool = False
    text: str = ""

    @classmethod
    def constant(cls, value: Any) -> "Coefficient":
        """The same for all times and members: a number or (items,) values."""
        table = torch.as_tensor(value, dtype=torch.float64).reshape(1, 1, -1)
        return cls(lambda times, members: table)

    @classmethod
    def derive(cls, function: Callable[..., Tensor], *parents: "Coefficient") -> "Coefficient":
        def table(times: np.ndarray, members: Members) -> Tensor:
            return function(*(parent.table(times, members) for parent in parents))

        return cls(table, any(parent.timed for parent in parents), parents[0].text)

    def take(self, index: np.ndarray) -> "Coefficient":
        """The values of the items at `index`; a value common to all items stays as it is."""
        return Coefficient.derive(lambda table: table if table.shape[-1] == 1 else table[..., index], self)

    def initial(self, members: Members) -> Tensor:
        """(members | 1, items | 1) at t = 0."""
        return self.table(START, members)[0]

    def vanishes(self, members: Members) -> bool:
        if self.timed:
            return False
        values = self.initial(members)
        return not values.requires_grad and not values.any()


def read_value(
    value: Any,
    key: str,
    sweep: Sweep,
    items: int,
    *,
    signed: bool = True,
    complex_allowed: bool = False,
    variables: Mapping[str, np.ndarray] | None = None,
    ignore: Coefficient | None = None,
) -> Coefficient:
    """The coefficient for what a user gave at `key`.

    `variables` are further (items,) arrays that a formula may use. Where `ignore` is 0 the value is taken as 0.
    """
    text = "a function of t" if callable(value) else "an array"
    if isinstance(value, str):
        formula = Formula(value, key)
        known = {**(variables or {}), **sweep.variables}
        sweep.used |= formula.names
        timed, text = "t" in formula.names and "t" not in known, formula.text

        def raw(times: np.ndarray) -> Tensor:
            return formula.evaluate({"t": times.reshape(-1, 1, 1), **known})

    elif callable(value):
        timed = True

        def raw(times: np.ndarray) -> Tensor:
            return torch.stack(torch.broadcast_tensors(*(_array(value(float(t)), key, sweep, items) for t in times)))

    else:
        timed, fixed = False, _array(value, key, sweep, items)
        text = f"{fixed.item():g}" if fixed.numel() == 1 else text

        def raw(times: np.ndarray) -> Tensor:
            return fixed

    def table(times: np.ndarray, members: Members) -> Tensor:
        found = raw(times)
        found = found.reshape((1,) * (3 - found.ndim) + found.shape)
        if found.shape[1] > 1:
            found = found[:, members.index if found.shape[1] == sweep.members else members.points]
        if ignore is not None:
            found = torch.where(ignore.table(times, members) != 0, found, 0)
        if found.is_complex() and not complex_allowed:
            refuse(found.imag != 0, times, "is complex", "Give a real value.")
            found = found.real
        refuse(~found.isfinite(), times, "is not finite", "Check for NaN, an overflow or a division by zero.")
        if not signed:
            refuse(found < 0, times, "is negative", "Give a value of 0 or more.")
        return found

    def refuse(bad: Tensor, times: np.ndarray, fault: str, remedy: str) -> None:
        if bad.any():
            when = f" at t = {times[int(bad.nonzero()[0, 0])]:g}" if timed else ""
            raise InputError(key, f"{text} {fault}{when}. {remedy}")

    table(START, sweep.one_per_point() if isinstance(value, str) or ignore else sweep.select([0]))
    return Coefficient(table, timed, text)


def as_tensor(value: Any, key: str) -> Tensor:
    """A CPU tensor in float64 or complex128."""
    try:
        found = value if isinstance(value, Tensor) else torch.tensor(np.array(value))
    except (TypeError, ValueError, RuntimeError):
        found = torch.tensor(np.array(inputs.number(value, key)))
    if found.dtype == torch.bool and not found.ndim:
        raise InputError(key, f"expected a number, not {value!r}.")
    return found.to("cpu", torch.complex128 if found.is_complex() else torch.float64)


def _array(value: Any, key: str, sweep: Sweep, items: int) -> Tensor:
    """(rows | 1, items | 1)."""
    found = as_tensor(value, key)
    shape = (1,) * (2 - found.ndim) + tuple(found.shape)
    if len(shape) != 2 or shape[0] not in (1, sweep.points, sweep.members) or shape[1] not in (1, items):
        raise InputError(
            key,
            f"the shape {tuple(found.shape)} does not fit. Give ({items},) for one value per site or bond, "
            f"or ({sweep.members}, {items}) or ({sweep.members}, 1) for values per member.",
        )
    sweep.members_differ |= shape[0] > sweep.points
    return found.reshape(shape)
