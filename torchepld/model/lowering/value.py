"""From a value as a user gives it to a `Coefficient`, with every check on the way.

A *value* (a strength, coupling, frequency, damping, drive, friction or temperature) is one of:

- a number, or a formula in the parameters, the time t, the position rx ry rz, and any `Disorder`;
- a tensor of shape (), (items,) or (rows, items), where items are the sites or the term's bonds (or 1 for all alike),
  and rows are the sweep points or all members;
- a function of t that returns such a tensor.

Each becomes a function that gives a *table* (times, members, items), with size 1 along what it does not depend on.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...algebra import inputs
from ...algebra.formula import Condition, Formula
from ...algebra.interval import Bound, bound
from ...energy.coefficient import START, Coefficient, probe_times
from ...energy.sweep import Members, Sweep
from ...errors import InputError, ShapeError
from ..input_types import Numbers

Value = float | complex | str | Tensor | np.ndarray | Callable[[float], object]

MAX_KINKS = 4  # so many of a function's largest second differences are ignored, as they may belong to a jump


class LocalVariable(NamedTuple):
    """A name that formulas may use, with one number per item: (items,), or (members, items) if `per_member`."""

    values: Callable[[Members], np.ndarray]
    per_member: bool = False


def read_value(
    value: Value,
    key: str,
    sweep: Sweep,
    items: int,
    *,
    signed: bool = True,
    complex_allowed: bool = False,
    variables: Mapping[str, LocalVariable] | None = None,
    ignore: Coefficient | None = None,
) -> Coefficient:
    """The coefficient for what a user gave. It checks every table that it makes, as a value may go bad at any time.

    Args:
        value: A number, a formula, an array or a function of t.
        key: Its name in messages.
        sweep: The parameters and the members.
        items: How many sites or bonds an array may list values for.
        signed: Whether it may be negative.
        complex_allowed: Whether it may be complex.
        variables: The names that a formula may use beside the parameters and t.
        ignore: Where this is 0 the value is taken as 0, and not checked. So 1 / k may stand for a mode that has no
            frequency at k = 0.
    """
    if isinstance(value, str):
        unchecked = formula_coefficient(Formula(value, key), sweep, variables or {})
    elif callable(value):
        unchecked = _function_coefficient(value, key, sweep, items)
    else:
        unchecked = _array_coefficient(_read_array(value, key, sweep, items), sweep)

    def refuse(is_bad: Tensor, times: np.ndarray, fault: str, remedy: str) -> None:
        if not is_bad.any():
            return
        when = ""
        if unchecked.timed:
            first_bad_time = times[int(is_bad.nonzero()[0, 0])]
            when = f" at t = {first_bad_time:g}"
        raise InputError(key, f"{unchecked.text} {fault}{when}. {remedy}")

    def checked_table(times: np.ndarray, members: Members) -> Tensor:
        table = unchecked.table(times, members)
        if ignore is not None:
            table = torch.where(ignore.table(times, members) != 0, table, 0)
        if table.is_complex() and not complex_allowed:
            refuse(table.imag != 0, times, "is complex", "Give a real value.")
            table = table.real
        refuse(~table.isfinite(), times, "is not finite", "Check for NaN, an overflow or a division by zero.")
        if not signed:
            refuse(table < 0, times, "is negative", "Give a value of 0 or more.")
        return table

    # One table at t = 0 is made at once, so that bad input is refused before any long work.
    uses_parameters = isinstance(value, str) or ignore is not None
    checked_table(START, sweep.one_per_point() if uses_parameters else sweep.select([0]))

    parents = [unchecked] if ignore is None else [unchecked, ignore]
    return Coefficient(
        checked_table,
        timed=any(parent.timed for parent in parents),
        text=unchecked.text,
        per_member=any(parent.per_member for parent in parents),
        per_place=any(parent.per_place for parent in parents),
        bounded_by=unchecked.bounded_by,
    )


def formula_coefficient(formula: Formula, sweep: Sweep, variables: Mapping[str, LocalVariable]) -> Coefficient:
    """The unchecked coefficient of a `Formula`, or of a `Condition` as 1 and 0. Its names say what it depends on."""
    sweep.used |= formula.names
    unshadowed = variables.keys() - sweep.values.keys()
    local_variables = [variables[name] for name in formula.names & unshadowed]
    is_timed = "t" in formula.names and "t" not in sweep.values
    is_swept = bool(formula.names & sweep.columns.keys())
    has_member_disorder = any(variable.per_member for variable in local_variables)

    def table(times: np.ndarray, members: Members) -> Tensor:
        # Unless there is disorder, the members of a sweep point are alike, and the first is evaluated for them all.
        labels = members.index if has_member_disorder else members.points
        _, first_of_label, row_of_member = np.unique(labels, return_index=True, return_inverse=True)
        distinct_members = sweep.select(members.index[first_of_label])
        known = _known_names(formula.names, sweep, variables, distinct_members)

        values = torch.as_tensor(formula.evaluate({"t": times.reshape(-1, 1, 1), **known}))
        values = values.reshape((1,) * (3 - values.ndim) + values.shape)
        if values.dtype == torch.bool:
            values = values.double()
        return values[:, row_of_member] if values.shape[1] > 1 else values

    def bounded_by(members: Members, until: float) -> Bound:
        if isinstance(formula, Condition):
            return Bound(1.0, 0.0)
        if not has_member_disorder:
            members = sweep.select(np.unique(members.points) * sweep.ensembles)  # the first of each point
        known = _known_names(formula.names, sweep, variables, members)
        return bound(formula, {name: known[name] for name in formula.names & known.keys()}, 0.0, until)

    return Coefficient(
        table,
        timed=is_timed,
        text=formula.text,
        per_member=is_swept or has_member_disorder,
        per_place=bool(local_variables),
        bounded_by=bounded_by,
    )


def _known_names(
    used: set[str], sweep: Sweep, variables: Mapping[str, LocalVariable], members: Members
) -> dict[str, Numbers]:
    """What the names stand for in those members, in shapes that broadcast to (members, items).

    A parameter shadows any other name. Those that are not `used` are not worked out, but they are listed, so that the
    message for a misspelt name can suggest them.
    """
    known: dict[str, Numbers] = {}
    for name, variable in variables.items():
        known[name] = variable.values(members) if name in used else 0
    for name, value in sweep.variables.items():
        needs_rows = name in used and name in sweep.columns
        known[name] = value[members.points] if needs_rows else value
    return known


def _array_coefficient(array: Tensor, sweep: Sweep) -> Coefficient:
    """The unchecked coefficient of an array (rows | 1, items | 1)."""

    def table(_times: np.ndarray, members: Members) -> Tensor:
        return _member_rows(array[None], sweep, members)

    rows, items = array.shape
    text = f"{array.item():g}" if array.numel() == 1 else "an array"
    return Coefficient(table, timed=False, text=text, per_member=rows > 1, per_place=items > 1)


def _function_coefficient(function: Callable[[float], object], key: str, sweep: Sweep, items: int) -> Coefficient:
    """The unchecked coefficient of a Python function of t.

    It may come to depend on anything at any time. Nothing bounds it, so its size and speed are noted as it runs.
    """
    largest_value = 0.0
    largest_curvature = 0.0  # |d2f/dt2|

    def table_at(time: float, members: Members) -> Tensor:
        array = _read_array(function(time), key, sweep, items)
        return _member_rows(array[None], sweep, members)

    def table(times: np.ndarray, members: Members) -> Tensor:
        nonlocal largest_value, largest_curvature
        by_time = [table_at(float(time), members) for time in times]
        values = torch.cat(torch.broadcast_tensors(*by_time))
        largest_value = max(largest_value, float(values.detach().abs().max()))

        # Second differences measure the curvature, if the times are evenly spaced and there are enough of them.
        steps = np.diff(times)
        if len(steps) > MAX_KINKS + 1 and steps[0] > 0 and np.allclose(steps, steps[0], atol=0):
            bends = values.detach().diff(n=2, dim=0).abs().amax((1, 2))  # (times - 2,)
            largest_smooth_bend = float(bends.sort(descending=True).values[MAX_KINKS])
            largest_curvature = max(largest_curvature, largest_smooth_bend / steps[0] ** 2)
        return values

    def bounded_by(members: Members, until: float) -> Bound:
        for time in probe_times(until):
            table(np.array([time]), members)  # only for the size that it notes
        # A sine of frequency w has |f''| = w^2 |f|.
        frequency = (largest_curvature / largest_value) ** 0.5 if largest_value else 0.0
        return Bound(largest_value, frequency)

    return Coefficient(
        table, timed=True, text="a function of t", per_member=True, per_place=items > 1, bounded_by=bounded_by
    )


def _member_rows(table: Tensor, sweep: Sweep, members: Members) -> Tensor:
    """From (times, rows | 1, items), with a row for each sweep point or each member, to (times, members | 1, items)."""
    rows = table.shape[1]
    if rows == 1:
        return table
    return table[:, members.index if rows == sweep.members else members.points]


def as_tensor(value: object, key: str) -> Tensor:
    """A CPU tensor in float64 or complex128. One that asks for gradients keeps them."""
    try:
        tensor = value if isinstance(value, Tensor) else torch.tensor(np.array(value))
    except (TypeError, ValueError, RuntimeError):
        # It is no array of numbers. Either it is a formula such as "1/3", or this says what is wrong with it.
        tensor = torch.tensor(np.array(inputs.number(value, key)))
    if tensor.dtype == torch.bool and not tensor.ndim:
        raise InputError(key, f"expected a number, not {value!r}.")
    return tensor.to("cpu", torch.complex128 if tensor.is_complex() else torch.float64)


def _read_array(value: object, key: str, sweep: Sweep, items: int) -> Tensor:
    """(rows | 1, items | 1), where the rows are the sweep points or all members."""
    array = as_tensor(value, key)
    shape = (1,) * (2 - array.ndim) + tuple(array.shape)
    if len(shape) != 2 or shape[0] not in (1, sweep.points, sweep.members) or shape[1] not in (1, items):
        raise ShapeError(
            key,
            f"the shape {tuple(array.shape)} does not fit. Give ({items},) for one value per site or bond, "
            f"or ({sweep.members}, {items}) or ({sweep.members}, 1) for values per member.",
        )
    sweep.members_differ |= shape[0] > sweep.points
    return array.reshape(shape)
