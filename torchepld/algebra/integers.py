"""Arithmetic on whole numbers that Python has no operator for."""

from typing import TypeVar

import numpy as np

Integers = TypeVar("Integers", int, np.ndarray)


def ceil_div(count: Integers, size: Integers | int) -> Integers:
    """count / size, rounded up: how many pieces of that size hold them all."""
    # // rounds down, so negating twice rounds up. Unlike ceil(count / size), it is exact for any size of number.
    return -(-count // size)
