"""Ways to take a step: the integrators, and Monte Carlo.

Each scheme is written once, as a list of stages, and all engines run it. Read `base` first, which says how.
"""

from collections.abc import Callable

from ..energy.system import System
from . import metropolis, midpoint, rk4, split
from .base import Scheme

# By the value of `run.integrator`: the function that makes the scheme from a model and a time step
SCHEMES: dict[str, Callable[[System, float], Scheme]] = {
    "rk4": rk4.scheme,
    "midpoint": midpoint.scheme,
    "split": split.scheme,
    "metropolis": metropolis.scheme,
}
