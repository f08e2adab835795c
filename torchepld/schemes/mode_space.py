"""A Runge-Kutta step for plane waves and global modes that no local term holds.

Nothing in the kernels needs their coordinates, so the host takes them through the stages in mode space, which halves
the transforms. The kernels see a velocity only in the last stage, and it is worth the whole step.
"""

import functools

import torch

from ..energy.phonons.collective import CollectivePhonons
from ..energy.phonons.modes import components
from ..energy.polynomial import FIELD
from ..energy.system import System
from .base import STATE, Host, Site, Stage
from .long_range import SEND, SOURCE, VELOCITY, field_components, local_pushes
from .noise import NOISE


def stays_in_mode_space(system: System) -> bool:
    phonons_only = all(isinstance(term, CollectivePhonons) for term in system.long_range)
    return bool(system.long_range) and phonons_only and not local_pushes(system)


def mode_space_stages(register: str, half_steps: int, ahead: float, weight: float, last: bool) -> list[Stage]:
    """What `Site.rate` needs at the point in `register`."""
    first = register == STATE
    respond = functools.partial(_respond, ahead=ahead, weight=weight, first=first, last=last)
    updates = [(_stand_still, False)] * first + [(SEND[register], False), (respond, True)]
    return [Stage(update, half_steps=half_steps, on_host=on_host, feeds_rate=True) for update, on_host in updates]


def _stand_still(site: Site) -> None:
    own = [each for modes in site.system.phonons if not modes.is_local for each in components(modes.slots)]
    site.write(VELOCITY, own, site.stack([0.0] * len(own)))


def _respond(host: Host, *, ahead: float, weight: float, first: bool, last: bool) -> None:
    values = host.values
    for modes in host.system.long_range:
        assert isinstance(modes, CollectivePhonons)
        own = components(modes.slots)
        if first:
            start, noise = (
                modes.to_modes(host.read(register, own).unflatten(0, (2, -1))) if present else None
                for register, present in ((STATE, True), (NOISE, host.system.filters))
            )
            host.memo[modes] = start, noise, start, 0
        start, noise, point, change = host.memo[modes]
        host.write(FIELD, field_components(modes), modes.pull(point, values))
        force = modes.source(host.read(SOURCE, field_components(modes)), values)
        force.addcmul_(point, values[modes.frequency])
        if noise is not None:
            force.addcmul_(noise, values[modes.noise_gain])
        velocity = force.mul_(values[modes.complex_mobility])
        change = velocity * weight if first else change.add_(velocity, alpha=weight)
        if last:
            host.write(VELOCITY, own, modes.to_sites(change.div_(weight)).flatten(0, 1))
        else:
            host.memo[modes] = start, noise, torch.add(start, velocity, alpha=ahead), change
