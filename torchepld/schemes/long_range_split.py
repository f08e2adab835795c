"""The split scheme's steps for long-range terms, which no colouring can take apart.

Collective modes all move at once among frozen electrons. All electrons turn at once in the field of the pair terms.
`long_range` explains these terms, and how the sites and the host talk.
"""

import functools

from ..algebra.noise import Stream
from ..energy.coefficient import Coefficient
from ..energy.colouring import Group
from ..energy.polynomial import Energy, Role
from ..energy.system import System
from .base import STATE, Array, Host, Site, Stage, show_state
from .local_moves import cayley
from .long_range import (
    DRAW,
    SEND,
    SOURCE,
    anharmonic_key,
    collective_modes,
    field_components,
    pair_terms,
    read_modes,
    read_noise,
    rest_of,
    set_modes,
    set_pair_fields,
)

ITERATIONS = 3  # towards the force at the middle of an implicit step; each gains one order of symmetry in time


def collective_step_stages(system: System, duration: float, visit: int) -> list[Stage]:
    """The exact motion of collective modes among frozen electrons. An anharmonic force is taken half way along it."""
    if not collective_modes(system):
        return []
    stages = []
    if system.filters and system.noise == "classical":  # coloured noise is drawn at the start of the step, and held
        stages.append(Stage(DRAW[Stream.SPLIT], visit=visit))
    iterations = ITERATIONS if anharmonic_key(system) else 1
    for iteration in range(iterations):
        step = functools.partial(_step_modes, duration=duration, first=iteration == 0, last=iteration == iterations - 1)
        stages += [Stage(SEND[STATE]), Stage(step, on_host=True), Stage(show_state)]
    return stages


def _step_modes(host: Host, *, duration: float, first: bool, last: bool) -> None:
    """One iteration: move the modes from the step's start, about the rest that the force last sent gives them."""
    system = host.system
    white_temperature = system.temperature if system.noise == "classical" else None
    for modes in collective_modes(system):
        if first:
            host.memo[modes] = read_modes(host, STATE, modes)
        start = host.memo[modes]
        noise = read_noise(host, modes)
        end = modes.step(start, rest_of(host, modes), noise, white_temperature, duration, host.values)
        # Until the last iteration the sites are shown the middle of the step, so that they send the force there.
        set_modes(host, modes, end if last else (start + end) / 2)


def pair_step_stages(system: System, duration: float) -> list[Stage]:
    """The electrons turn in the field of the pair terms alone, which is taken half way by iteration."""
    if not pair_terms(system):
        return []
    stages = [Stage(SEND[STATE])]
    for iteration in range(ITERATIONS):
        last = iteration == ITERATIONS - 1
        stages.append(Stage(set_pair_fields, on_host=True))
        stages.append(Stage(TURN[last], {"duration": duration}))
    return stages


def _pair_field_energy(system: System) -> tuple[Energy, Group]:
    """The terms field * source of the pair terms, and the group of all electrons, in which those are linear."""
    energy = tuple(interaction for interaction in system.interactions if interaction.role == Role.PAIR_FIELD)
    all_electrons = Group(
        modes=None,
        slots=(),
        sublattices=list(system.sublattices),
        colours=Coefficient.constant(0),
        degree=1,
        nonlinear_key="",
    )
    return energy, all_electrons


def _turn_in_pair_field(site: Site, duration: Array, *, last: bool) -> None:
    """One iteration: turn the electrons from the step's start in the present field. Only the `last` one is kept."""
    c = site.read(STATE, site.amplitudes)
    energy, all_electrons = site.once(_pair_field_energy, site.system)
    # The sources of a pair term are linear in the moments, so the gradient is the same all along the turn.
    gradient = site.gradient(energy, all_electrons, site.moments(c))
    end = cayley(site, c, gradient, duration)
    if last:
        site.move(STATE, site.amplitudes, site.normalised(end))
        return
    for term in pair_terms(site.system):
        # A pair term is quadratic in its sources, so the field of their mean is its discrete gradient.
        mean_sources = (site.evaluate(term.sources, c) + site.evaluate(term.sources, end)) * 0.5
        site.write(SOURCE, field_components(term), mean_sources)


# By whether it is the last iteration. These are made once, so that all stages which use one share its generated code.
TURN = {last: functools.partial(_turn_in_pair_field, last=last) for last in (False, True)}
