"""Readers of the energy axis and the line shape, which `[modes]` and `[powder]` share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..algebra import inputs
from ..energy.sweep import Sweep
from ..errors import InputError


def axis(value: Any, key: str) -> np.ndarray:
    """(n,) from a number, a list, or a range that is written as under [parameters]."""
    try:
        values = Sweep({"axis": value if isinstance(value, Mapping) else inputs.items(value)}, 1).values["axis"]
    except InputError as error:
        raise InputError(error.key.replace("parameters.axis", key), error.message) from None
    return np.asarray(values, float)


def not_negative(value: Any, key: str) -> float:
    if (found := inputs.number(value, key)) < 0:
        raise InputError(key, f"{found:g} is negative. Give 0 or more.")
    return found


def flag(value: Any, key: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(key, "write true or false, without quotes.")
    return bool(value)


def require_line_shape(section: str, owner: object) -> None:
    if not inputs.at_most_one(section, owner, ("fwhm", "resolution")):
        raise InputError(
            f"{section}.fwhm", "it is missing. Give a Lorentzian's full width, or a Gaussian's sigma as resolution."
        )
