"""Not a way to move: one "step" replaces the state by dH/d(state).

This is how the minimiser gets its forces from a compiled kernel.
"""

import functools

from ..energy.polynomial import Energy
from ..energy.system import System
from .base import STATE, Scheme, Site, Stage
from .long_range import field_stages


def scheme(system: System, energy: Energy) -> Scheme:
    """The scheme that gives the gradient of `energy`, at the time at which the step starts."""
    update = functools.partial(_update, energy=energy)
    return Scheme([*field_stages(system), Stage(update, half_steps=0)])


def _update(site: Site, *, energy: Energy) -> None:
    y = site.read(STATE, site.params)
    gradient = site.state_gradient(energy, y)
    # This is no `move`, since the neighbours must go on seeing the state while they work out their own gradients.
    site.write(STATE, site.params, gradient)
