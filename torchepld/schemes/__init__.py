"""Ways to take a step. Each is one file that all engines run; `base` says how."""

from collections.abc import Callable

from ..energy.system import System
from . import metropolis, midpoint, rk4, split
from .base import Scheme

SCHEMES: dict[str, Callable[[System, float], Scheme]] = {
    "rk4": rk4.scheme,
    "midpoint": midpoint.scheme,
    "split": split.scheme,
    "metropolis": metropolis.scheme,
}
