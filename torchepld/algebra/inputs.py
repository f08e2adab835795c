"""Turn what people write into plain values, or say what is wrong with it.

Every reader takes the raw `value` and its `key`, which is where the value stands in the input, such as "run.steps".
A bad value raises an `InputError` that names the key and the remedy.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias, overload

import numpy as np
import torch

from ..errors import InputError, suggest
from .formula import Formula, plain

# Whatever a user wrote, with its container made plain. Its entries have yet to be checked, so they may be anything.
Unchecked: TypeAlias = Any

MAX_MAGNITUDE = 1e300  # a number this near the end of float64 counts as infinite


def listed(value: object) -> Unchecked:
    """Arrays, tensors, tuples and ranges as lists; anything else as it is. An array of no dimension gives a number."""
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        return value.tolist()
    if isinstance(value, tuple | range):
        return list(value)
    return value


@overload
def number(value: object, key: str) -> float: ...
@overload
def number(value: object, key: str, complex_allowed: bool) -> complex: ...
def number(value: object, key: str, complex_allowed: bool = False) -> complex:
    """A finite number, which may be written as a formula without parameters, such as "1/3"."""
    value = listed(value)
    if isinstance(value, str):
        value = Formula(value, key).evaluate({}).item()
    if isinstance(value, bool) or not isinstance(value, int | float | complex):
        raise InputError(key, f"expected a number, not {value!r}.")
    if not abs(value) < MAX_MAGNITUDE:  # written with `not`, so that NaN is refused too
        raise InputError(key, f"{value} is not a finite number. Give an ordinary one.")
    if complex_allowed:
        return complex(value)
    if value.imag:
        raise InputError(key, f"{value} is complex. Give a real number.")
    return float(value.real)


def positive(value: object, key: str) -> float:
    """A finite number above 0."""
    real = number(value, key)
    if real <= 0:
        raise InputError(key, f"{real:g} is not positive. Give a number above 0.")
    return real


def whole(value: object, key: str, least: float = 0, most: float = math.inf) -> int:
    """An integer from `least` to `most`, both included. It may be written 1e6."""
    # An int does not pass through a float, which would round a large one such as a seed.
    count = value if type(value) is int else number(value, key)
    if count != int(count):
        raise InputError(key, f"{count:g} is not a whole number. Give an integer.")
    if not least <= count <= most:
        limit = f"at least {least:.0f}" if count < least else f"at most {most:.0f}"
        raise InputError(key, f"{int(count)} is out of range. Give {limit}.")
    return int(count)


def choice(value: object, key: str, options: Iterable[str]) -> str:
    """One of `options`, which may be written in any case, and with _ for -."""
    word = plain(str(value)).lower().replace("_", "-")
    if word not in options:
        raise InputError(key, f"{value!r} is unknown. {suggest(word, options)}")
    return word


def items(value: object) -> list[Unchecked]:
    """A list, for which one element may stand alone."""
    value = listed(value)
    return value if isinstance(value, list) else [value]


def rows(value: object, key: str, width: int | None = None, complex_allowed: bool = False) -> np.ndarray:
    """(rows, width) numbers. One row may stand alone, and rows of width 1 may drop their brackets.

    Without a `width`, any will do that all rows share.
    """
    table = [listed(row) for row in items(value)]
    is_flat = not any(isinstance(row, list) for row in table)
    if is_flat and width == 1:
        table = [[entry] for entry in table]
    elif is_flat:
        table = [table]

    lengths = {len(row) if isinstance(row, list) else 0 for row in table}
    is_rectangular = len(lengths) == 1 and 0 not in lengths
    if not is_rectangular or (width is not None and lengths != {width}):
        # A decimal comma is a likely cause, since it splits one number into two.
        raise InputError(
            key, f"expected a list of rows of {_width_text(width)}. Write decimals with a point, as in 0.5."
        )
    return np.array([[number(entry, key, complex_allowed) for entry in row] for row in table])


def _width_text(width: int | None) -> str:
    if width is None:
        return "one length"
    noun = "numbers" if width > 1 else "number"
    return f"{width} {noun} each"


def at_most_one(section: str, owner: object, keys: Sequence[str]) -> str | None:
    """Which of the alternative `keys` is set on `owner`, which stands at `section`. Two of them are an error."""
    given = [key for key in keys if getattr(owner, key) is not None]
    if len(given) > 1:
        raise InputError(f"{section}.{given[1]}", f"it cannot stand beside {section}.{given[0]}. Keep one of them.")
    return given[0] if given else None
