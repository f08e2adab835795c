"""From a value as a user gives it to a `Coefficient`, with every check on the way.

A *value* (a strength, coupling, frequency, damping, drive, friction or temperature) is one of:

- a number, or a formula in the parameters, the time t, the position rx ry rz, and any `Disorder`;
- a tensor of shape (), (items,) or (rows, items), where items are the sites or the term's bonds (or 1 for all alike),
  and rows are the sweep points or all members;
- a function of t that returns such a tensor.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...algebra import inputs
from ...algebra.formula import Condition, Formula
from ...algebra.interval import Bound, bound
from ...energy.coefficient import START, Coefficient, probe_times
from ...energy.sweep import Members, Sweep
from ...errors import InputError, ShapeError

Value = float | complex | str | Tensor | np.ndarray | Callable[[float], Any]
Table = Callable[[np.ndarray, Members], Tensor]
KINKS = 4  # of a function's second differences, the largest few may belong to a jump


class LocalVariable(NamedTuple):
    """A name that formulas may use, with one number per item: (items,), or (members, items) if `per_member`."""

    values: Callable[[Members], np.ndarray]
    per_member: bool = False


def read_value(
    value: Any,
    key: str,
    sweep: Sweep,
    items: int,
    *,
    signed: bool = True,
    complex_allowed: bool = False,
    variables: Mapping[str, LocalVariable] | None = None,
    ignore: Coefficient | None = None,
) -> Coefficient:
    """The coefficient for what a user gave at `key`. Where `ignore` is 0 the value is taken as 0."""
    if isinstance(value, str):
        raw = formula_coefficient(Formula(value, key), sweep, variables or {})
    elif callable(value):
        raw = _function_coefficient(value, key, sweep, items)
    else:
        raw = _array_coefficient(_array(value, key, sweep, items), sweep)

    def table(times: np.ndarray, members: Members) -> Tensor:
        found = raw.table(times, members)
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
            when = f" at t = {times[int(bad.nonzero()[0, 0])]:g}" if raw.timed else ""
            raise InputError(key, f"{raw.text} {fault}{when}. {remedy}")

    table(START, sweep.one_per_point() if isinstance(value, str) or ignore else sweep.select([0]))
    parents = [raw, *([ignore] if ignore else [])]
    depends = {name: any(getattr(each, name) for each in parents) for name in ("timed", "per_member", "per_place")}
    return Coefficient(table, text=raw.text, bounded_by=raw.bounded_by, **depends)


def formula_variables(
    names: set[str], sweep: Sweep, variables: Mapping[str, LocalVariable], members: Members
) -> dict[str, Any]:
    """For those members. A parameter shadows any other name; all are listed, for the sake of suggestions."""
    known: dict[str, Any] = {name: each.values(members) if name in names else 0 for name, each in variables.items()}
    for name, value in sweep.variables.items():
        known[name] = value[members.points] if name in names and name in sweep.columns else value
    return known


def formula_coefficient(formula: Any, sweep: Sweep, variables: Mapping[str, LocalVariable]) -> Coefficient:
    """Of a `Formula` or a `Condition`."""
    sweep.used |= formula.names
    local = [variables[name] for name in formula.names & variables.keys() - sweep.values.keys()]
    timed, random = "t" in formula.names and "t" not in sweep.values, any(each.per_member for each in local)

    def table(times: np.ndarray, members: Members) -> Tensor:
        # Unless there is disorder, the members of a sweep point are alike.
        _, first, row = np.unique(members.index if random else members.points, return_index=True, return_inverse=True)
        known = formula_variables(formula.names, sweep, variables, sweep.select(members.index[first]))
        found = torch.as_tensor(formula.evaluate({"t": times.reshape(-1, 1, 1), **known}))
        found = found.reshape((1,) * (3 - found.ndim) + found.shape)
        return _rows(found.double() if found.dtype == torch.bool else found, row if found.shape[1] > 1 else None)

    def bounded_by(members: Members, until: float) -> Bound:
        if isinstance(formula, Condition):
            return Bound(1.0, 0.0)
        members = members if random else sweep.select(np.unique(members.points) * sweep.ensembles)
        known = formula_variables(formula.names, sweep, variables, members)
        return bound(formula, {name: known[name] for name in formula.names & known.keys()}, 0.0, until)

    swept = bool(formula.names & sweep.columns.keys())
    return Coefficient(table, timed, formula.text, swept or random, bool(local), bounded_by)


def _rows(table: Tensor, rows: np.ndarray | None) -> Tensor:
    return table if rows is None else table[:, rows]


def _member_rows(table: Tensor, sweep: Sweep, members: Members) -> Tensor:
    rows = table.shape[1]
    return _rows(table, None if rows == 1 else members.index if rows == sweep.members else members.points)


def _array_coefficient(array: Tensor, sweep: Sweep) -> Coefficient:
    text = f"{array.item():g}" if array.numel() == 1 else "an array"
    per_member, per_place = (size > 1 for size in array.shape)
    return Coefficient(lambda _, members: _member_rows(array[None], sweep, members), False, text, per_member, per_place)


def _function_coefficient(function: Callable[[float], Any], key: str, sweep: Sweep, items: int) -> Coefficient:
    """It may come to depend on anything at any time. Nothing bounds it, so its size and speed are noted as it runs."""
    largest = curvature = 0.0

    def table(times: np.ndarray, members: Members) -> Tensor:
        nonlocal largest, curvature
        arrays = [_member_rows(_array(function(float(t)), key, sweep, items)[None], sweep, members) for t in times]
        found = torch.cat(torch.broadcast_tensors(*arrays))
        seen, steps = found.detach(), np.diff(times)
        largest = max(largest, float(seen.abs().max()))
        if len(steps) > KINKS + 1 and steps[0] > 0 and np.allclose(steps, steps[0], atol=0):
            bends = seen.diff(n=2, dim=0).abs().amax((1, 2)).sort(descending=True).values
            curvature = max(curvature, float(bends[KINKS]) / steps[0] ** 2)
        return found

    def bounded_by(members: Members, until: float) -> Bound:
        for time in probe_times(until):
            table(np.array([time]), members)
        return Bound(largest, (curvature / largest) ** 0.5 if largest else 0.0)

    return Coefficient(table, True, "a function of t", True, items > 1, bounded_by)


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
        raise ShapeError(
            key,
            f"the shape {tuple(found.shape)} does not fit. Give ({items},) for one value per site or bond, "
            f"or ({sweep.members}, {items}) or ({sweep.members}, 1) for values per member.",
        )
    sweep.members_differ |= shape[0] > sweep.points
    return found.reshape(shape)
