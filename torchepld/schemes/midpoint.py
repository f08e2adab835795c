"""The implicit midpoint rule, of second order and symplectic, by fixed-point iteration."""

from ..energy.system import System
from .base import Scheme
from .runge_kutta import Row, from_tableau

# The count is fixed, so that sites need not wait on one another. What is left changes the norm by about
# (dt |h| / 2)^12 a step.
ITERATIONS = 10
TABLEAU = [Row(time=1 / 2, ahead=1 / 2, weight=0)] * (ITERATIONS - 1) + [Row(time=1 / 2, ahead=0, weight=1)]


def scheme(system: System, dt: float) -> Scheme:
    return from_tableau(system, dt, TABLEAU)
