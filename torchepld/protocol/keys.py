"""Readers that the tables of the protocol share."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..algebra import inputs
from ..algebra.noise import MAX_STEPS


def tidy(owner: object, section: str, **readers: Callable[[Any, str], Any]) -> None:
    for name, read in readers.items():
        if (value := getattr(owner, name)) is not None:
            object.__setattr__(owner, name, read(value, f"{section}.{name}"))


def one_of(*options: str) -> Callable[[Any, str], str]:
    return partial(inputs.choice, options=options)


step_count = partial(inputs.whole, most=MAX_STEPS // 2)
at_least_one = partial(inputs.whole, least=1, most=2**31 - 1)
