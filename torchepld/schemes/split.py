"""The splitting scheme: one colour of variables moves at a time, by a flow that keeps exp(-H / T) exactly.

Variables of one colour share no term (see `energy.colouring`), so each moves among surroundings that stand still.
The electrons of a site turn in that frozen field, and a mode follows its exact damped, noisy motion about its rest.
So the equilibrium is right at any dt, and without damping the energy is conserved to rounding.
The colours go in a symmetric sequence (Strang splitting), which is of second order in time.

Where the energy is not linear in what moves, the field is its discrete gradient. That still conserves the energy and is
of second order, but the equilibrium is then right only as dt goes to 0. The same holds with friction or coloured noise.
"""

import dataclasses
import functools

from ..algebra.noise import Stream
from ..energy.colouring import Colouring, Group, colour
from ..energy.phonons.atoms import LocalAtoms
from ..energy.phonons.modes import components
from ..energy.polynomial import Energy, Role
from ..energy.system import System
from .atoms import move_atoms, moves_exactly, with_reservoirs
from .base import STATE, Array, Scheme, Site, Stage
from .local_moves import cayley, discrete_gradient, require_builtin_terms
from .long_range import anharmonic_key, field_stages, pair_terms
from .long_range_split import collective_step_stages, pair_step_stages
from .noise import NOISE, as_flat, as_pairs, mode_normals, noise_stages

MAX_ITERATIONS = 40  # of one group's implicit step, so that one which does not converge still ends


def scheme(system: System, dt: float) -> Scheme:
    """The sequence: pair terms and colours for half a step, the middle for a whole one, and the same way back."""
    require_builtin_terms(system, 'run.integrator = "split"')
    # Pair terms have half steps of their own, so the colours move without them.
    energy = tuple(interaction for interaction in system.interactions if interaction.role != Role.PAIR_FIELD)
    local_modes = [modes for modes in system.phonons if modes.is_local]
    colouring = colour(system, energy, local_modes)
    update = functools.partial(_update, energy=energy)

    # What is in the middle moves once, so the costly collective modes go there if there are any.
    middle = collective_step_stages(system, dt, visit=0)
    outer_colours = list(range(colouring.count))
    if not middle:
        last_colour = outer_colours.pop()
        middle = [Stage(update, {"share": 1.0}, colour=last_colour)]

    # White noise is part of a mode's exact motion, so only coloured noise is drawn here and held.
    stages = noise_stages(system, phonons=system.noise != "classical")
    if any(interaction.role == Role.MODE_FIELD for interaction in energy):
        # The colours feel the field of the collective modes. Like them, it takes the coefficients of the step's middle.
        stages += [dataclasses.replace(stage, half_steps=1) for stage in field_stages(system)]
    stages += pair_step_stages(system, dt / 2)
    stages += [Stage(update, {"share": 0.5}, colour=number, visit=0) for number in outer_colours]
    stages += middle
    stages += [Stage(update, {"share": 0.5}, colour=number, visit=1) for number in reversed(outer_colours)]
    stages += pair_step_stages(system, dt / 2)
    return Scheme(with_reservoirs(system, stages), colouring, caveat=_caveat(system, colouring))


def _caveat(system: System, colouring: Colouring) -> str:
    """The first reason why the equilibrium is not exact on this model, or "" if it is exact."""
    reasons = [f"{term.key} is Ohmic friction" for term in system.friction]
    reasons += [f"{term.key} couples all sites" for term in pair_terms(system)]
    for group in colouring.groups:
        if group.nonlinear_key and not moves_exactly(group):
            variables = "a mode's coordinate" if group.modes else "one site's moments"
            reasons.append(f"{group.nonlinear_key} is not linear in {variables}")
    key = anharmonic_key(system)
    if key:
        reasons.append(f"{key} is not linear in the modes' coordinates")
    if system.filters and system.noise != "classical":
        reasons.append("the noise is coloured")
    return reasons[0] if reasons else ""


def _update(site: Site, group: Group, share: Array, *, energy: Energy) -> None:
    """Move one group of variables through the time `share` * dt."""
    if isinstance(group.modes, LocalAtoms):
        move_atoms(site, group, share, energy)
    elif group.modes:
        _move_modes(site, group, share, energy)
    else:
        _turn_electrons(site, group, share, energy)


def _turn_electrons(site: Site, group: Group, share: Array, energy: Energy) -> None:
    """Let the amplitudes precess in the field of their frozen surroundings."""
    c = site.read(STATE, site.amplitudes)
    duration = share * site.dt
    start_moments = site.moments(c)

    def improved(guess: Array) -> Array:
        """The end of the step, in the mean field on the way to a `guess` of that end."""
        gradient = discrete_gradient(site, energy, group, start_moments, site.moments(guess))
        if site.system.friction:
            # The implicit midpoint rule. Without friction, the Cayley transform is its solution in closed form.
            middle = (c + guess) * 0.5
            return c + duration * site.velocity(middle, gradient)
        return cayley(site, c, gradient, duration)

    if group.nonlinear_key or site.system.friction:
        end = site.iterate(improved, c, MAX_ITERATIONS)
    else:
        # The field does not depend on the site's own state, so there is nothing to iterate.
        gradient = site.gradient(energy, group, start_moments)
        end = cayley(site, c, gradient, duration)
    site.move(STATE, site.amplitudes, site.normalised(end))


def _move_modes(site: Site, group: Group, share: Array, energy: Energy) -> None:
    """Let local modes follow their exact damped, noisy motion under the force of their frozen surroundings."""
    assert group.modes is not None
    system = site.system
    coordinates = components(group.slots)
    start = site.read(STATE, coordinates)  # (2 slots,)

    is_white = system.noise == "classical"
    if not system.filters:
        noise = None
    elif is_white:
        noise = mode_normals(site, Stream.SPLIT, group.slots)
    else:
        noise = as_pairs(site, site.read(NOISE, coordinates))
    white_temperature = system.temperature if is_white else None
    flow = group.modes.flow(site, group.slots, share, noise, white_temperature)

    def end_under(gradient: Array, taken_at: Array) -> Array:
        """The end of the step. The flow needs to know where the `gradient` was taken, to remove the mode's own w a."""
        end = flow(as_pairs(site, start), as_pairs(site, taken_at), as_pairs(site, gradient))
        return as_flat(site, end)

    def improved(guess: Array) -> Array:
        gradient = discrete_gradient(site, energy, group, start, guess)
        return end_under(gradient, taken_at=(start + guess) * 0.5)

    if group.nonlinear_key:
        end = site.iterate(improved, start, MAX_ITERATIONS)
    else:
        end = end_under(site.gradient(energy, group, start), taken_at=start)
    site.move(STATE, coordinates, end)
