"""The implicit midpoint rule, of second order and symplectic.

Its midpoint solves  y_mid = y + (dt / 2) f(y_mid),  and the step is  y -> y + dt f(y_mid).  A fixed-point iteration
finds y_mid, and each iteration has the form of a Runge-Kutta stage.
"""

from ..energy.system import System
from .base import Scheme
from .runge_kutta import Row, from_tableau

# The count is fixed, so that sites need not wait on one another. What is left changes the norm by about
# (dt |h| / 2)^12 a step.
ITERATIONS = 10

IMPROVE_MIDPOINT = Row(time=1 / 2, ahead=1 / 2, weight=0)
TAKE_STEP = Row(time=1 / 2, ahead=0, weight=1)
TABLEAU = [IMPROVE_MIDPOINT] * (ITERATIONS - 1) + [TAKE_STEP]


def scheme(system: System, dt: float) -> Scheme:
    return from_tableau(system, dt, TABLEAU)
