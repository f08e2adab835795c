"""A Runge-Kutta step for plane waves and global modes that no local term holds.

Nothing in the kernels needs their coordinates, so the host takes them through the stages in mode space, which halves
the transforms. The kernels see a velocity only in the last stage, and it is worth the whole step.

Amplitudes in mode space are complex tensors (slots, members, sites). They obey

    da/dt = (-i / z) (w a + V + Gamma)
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ..energy.phonons.collective import CollectivePhonons
from ..energy.phonons.modes import components
from ..energy.polynomial import FIELD
from ..energy.system import System
from .base import STATE, Host, Site, Stage
from .long_range import SEND, SOURCE, VELOCITY, field_components, local_pushes, read_modes
from .noise import NOISE


class _StepSoFar(NamedTuple):
    """What the host keeps of a set of modes between the stages of a step, all in mode space."""

    start: Tensor  # the amplitudes at the start of the step
    noise: Tensor | None  # the held noise xi
    point: Tensor  # the amplitudes at which the next slope is taken
    change: Tensor | None  # the weighted sum of the slopes so far; None before the first


def stays_in_mode_space(system: System) -> bool:
    """Whether there are long-range terms, and all of them are phonons that this module can move."""
    phonons_only = all(isinstance(term, CollectivePhonons) for term in system.long_range)
    return bool(system.long_range) and phonons_only and not local_pushes(system)


def mode_space_stages(register: str, half_steps: int, ahead: float, weight: float, last: bool) -> list[Stage]:
    """The stages that prepare `Site.rate` at the point in `register`.

    `ahead` and `weight` are those of the tableau's row, times dt, and `last` says whether that row ends the step.
    """
    first = register == STATE
    respond = functools.partial(_respond, ahead=ahead, weight=weight, first=first, last=last)
    stages = []
    if first:
        stages.append(Stage(_stand_still, half_steps=half_steps, feeds_rate=True))
    stages.append(Stage(SEND[register], half_steps=half_steps, feeds_rate=True))
    stages.append(Stage(respond, half_steps=half_steps, on_host=True, feeds_rate=True))
    return stages


def _stand_still(site: Site) -> None:
    """Give the collective modes no velocity in real space. It stays so until the last stage."""
    coordinates = []
    for modes in site.system.phonons:
        if not modes.is_local:
            coordinates += components(modes.slots)
    site.write(VELOCITY, coordinates, site.stack([0.0] * len(coordinates)))


def _begin_step(host: Host, modes: CollectivePhonons) -> _StepSoFar:
    """Take the coordinates and the held noise into mode space."""
    start = modes.to_modes(read_modes(host, STATE, modes))
    noise = modes.to_modes(read_modes(host, NOISE, modes)) if host.system.filters else None
    return _StepSoFar(start, noise, point=start, change=None)


def _respond(host: Host, *, ahead: float, weight: float, first: bool, last: bool) -> None:
    """Give the sites the modes' field, and take the modes through one Runge-Kutta stage."""
    values = host.values
    for modes in host.system.long_range:
        assert isinstance(modes, CollectivePhonons)
        if first:
            host.memo[modes] = _begin_step(host, modes)
        so_far: _StepSoFar = host.memo[modes]
        host.write(FIELD, field_components(modes), modes.pull(so_far.point, values))

        # V + w a + Gamma. The tensors are as large as the lattice, so the arithmetic is done in place.
        force = modes.source(host.read(SOURCE, field_components(modes)), values)
        force.addcmul_(so_far.point, values[modes.frequency])
        if so_far.noise is not None:
            force.addcmul_(so_far.noise, values[modes.noise_gain])
        velocity = force.mul_(values[modes.complex_mobility])

        change = velocity * weight if so_far.change is None else so_far.change.add_(velocity, alpha=weight)
        if last:
            # The sites multiply this velocity by the weight, and so get the change of the whole step.
            host.write(VELOCITY, components(modes.slots), modes.to_sites(change.div_(weight)).flatten(0, 1))
        else:
            host.memo[modes] = so_far._replace(point=torch.add(so_far.start, velocity, alpha=ahead), change=change)
