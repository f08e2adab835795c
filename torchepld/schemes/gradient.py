"""Not a way to move: one "step" replaces the state by dH/d(state). This is how the minimiser gets its forces."""

import functools

from ..energy.polynomial import Energy
from ..energy.system import System
from .base import STATE, Scheme, Site, Stage
from .long_range import field_stages


def scheme(system: System, energy: Energy) -> Scheme:
    return Scheme([*field_stages(system), Stage(functools.partial(_update, energy=energy), half_steps=0)])


def _update(site: Site, *, energy: Energy) -> None:
    site.write(STATE, site.params, site.state_gradient(energy, site.read(STATE, site.params)))
