"""Turn what people write into plain values, or say what is wrong with it."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch

from ..errors import InputError, suggest
from .formula import Formula, plain


def listed(value: Any) -> Any:
    """Arrays, system, tuples and ranges as lists; anything else as it is."""
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        return value.tolist()
    return list(value) if isinstance(value, tuple | range) else value


def number(value: Any, key: str, complex_allowed: bool = False) -> Any:
    """A finite number, which may be written as a formula without parameters, such as "1/3"."""
    value = listed(value)
    if isinstance(value, str):
        value = Formula(value, key).evaluate({}).item()
    if isinstance(value, bool) or not isinstance(value, int | float | complex):
        raise InputError(key, f"expected a number, not {value!r}.")
    if not abs(value) < 1e300:
        raise InputError(key, f"{value} is not a finite number. Give an ordinary one.")
    if value.imag and not complex_allowed:
        raise InputError(key, f"{value} is complex. Give a real number.")
    return complex(value) if complex_allowed else float(value.real)


def positive(value: Any, key: str) -> float:
    if (found := number(value, key)) <= 0:
        raise InputError(key, f"{found:g} is not positive. Give a number above 0.")
    return found


def whole(value: Any, key: str, least: float = 0, most: float = math.inf) -> int:
    """An integer, which may be written 1e6."""
    found = value if type(value) is int else number(value, key)
    if found != int(found):
        raise InputError(key, f"{found:g} is not a whole number. Give an integer.")
    if not least <= found <= most:
        limit = f"at least {least:.0f}" if found < least else f"at most {most:.0f}"
        raise InputError(key, f"{int(found)} is out of range. Give {limit}.")
    return int(found)


def choice(value: Any, key: str, options: Iterable[str]) -> str:
    """One of `options`, in any case."""
    word = plain(str(value)).lower().replace("_", "-")
    if word not in options:
        raise InputError(key, f"{value!r} is unknown. {suggest(word, options)}")
    return word


def items(value: Any) -> list[Any]:
    """A list, for which one element may stand alone."""
    value = listed(value)
    return value if isinstance(value, list) else [value]


def rows(value: Any, key: str, width: int | None = None, complex_allowed: bool = False) -> np.ndarray:
    """(rows, width) numbers. One row may stand alone, and rows of width 1 may drop their brackets."""
    table = [listed(row) for row in items(value)]
    if not any(isinstance(row, list) for row in table):
        table = [[entry] for entry in table] if width == 1 else [table]
    lengths = {len(row) if isinstance(row, list) else 0 for row in table}
    if len(lengths) != 1 or 0 in lengths or (width is not None and lengths != {width}):
        wanted = "one length" if width is None else f"{width} number{'s' * (width > 1)} each"
        raise InputError(key, f"expected a list of rows of {wanted}. Write decimals with a point, as in 0.5.")
    return np.array([[number(entry, key, complex_allowed) for entry in row] for row in table])


def at_most_one(section: str, owner: object, keys: Sequence[str]) -> str | None:
    """Which of the alternative `keys` is set on `owner`."""
    given = [key for key in keys if getattr(owner, key) is not None]
    if len(given) > 1:
        raise InputError(f"{section}.{given[1]}", f"it cannot stand beside {section}.{given[0]}. Keep one of them.")
    return given[0] if given else None
