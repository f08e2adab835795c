"""The classical Runge-Kutta rule, of fourth order. It is the paper's scheme, and the default."""

from ..energy.system import System
from .base import Scheme
from .runge_kutta import Row, from_tableau

TABLEAU = [
    Row(time=0, ahead=1 / 2, weight=1 / 6),
    Row(time=1 / 2, ahead=1 / 2, weight=1 / 3),
    Row(time=1 / 2, ahead=1, weight=1 / 3),
    Row(time=1, ahead=0, weight=1 / 6),
]


def scheme(system: System, dt: float) -> Scheme:
    return from_tableau(system, dt, TABLEAU)
