"""The splitting scheme: one colour of variables moves at a time, by a flow that keeps exp(-H / T) exactly.

The electrons of a site turn in the frozen field of their surroundings, and a mode follows its exact damped, noisy
motion about its rest. So the equilibrium is right at any dt, and without damping the energy is conserved to rounding.
The colours go in a symmetric sequence, which is of second order in time.

Where the energy is not linear in what moves, the field is its discrete gradient. That still conserves the energy and is
of second order, but the equilibrium is then right only as dt goes to 0. The same holds with friction or coloured noise.
"""

import dataclasses
import functools

from ..algebra.noise import Stream
from ..energy.colouring import Colouring, Group, colour
from ..energy.long_range import PairTerm
from ..energy.phonons.atoms import LocalAtoms
from ..energy.phonons.modes import components
from ..energy.polynomial import Energy, Role
from ..energy.system import System
from .atoms import move_atoms, moves_exactly, with_reservoirs
from .base import STATE, Array, Scheme, Site, Stage
from .local_moves import cayley, discrete_gradient, require_builtin_terms
from .long_range import anharmonic_key, collective_step_stages, field_stages, pair_step_stages
from .noise import NOISE, as_flat, as_pairs, mode_normals, noise_stages

MOST_ITERATIONS = 40


def scheme(system: System, dt: float) -> Scheme:
    require_builtin_terms(system, 'run.integrator = "split"')
    energy = tuple(each for each in system.interactions if each.role != Role.PAIR_FIELD)
    colouring = colour(system, energy, [modes for modes in system.phonons if modes.is_local])
    update = functools.partial(_update, energy=energy)
    # What is in the middle moves once, so the costly collective modes go there if there are any.
    middle, outer = collective_step_stages(system, dt, 0), colouring.count
    fields = [dataclasses.replace(stage, half_steps=1) for stage in field_stages(system)]
    fields = fields if any(each.role == Role.MODE_FIELD for each in energy) else []
    if not middle:
        middle, outer = [Stage(update, {"share": 1.0}, colour=outer - 1)], outer - 1

    def half(visit: int) -> list[list[Stage]]:
        local = [[Stage(update, {"share": 0.5}, colour=number, visit=visit)] for number in range(outer)]
        return [pair_step_stages(system, dt / 2), *local]

    blocks = [fields, *half(0), middle, *reversed(half(1))]
    stages = noise_stages(system, phonons=system.noise != "classical") + [stage for block in blocks for stage in block]
    return Scheme(with_reservoirs(system, stages), colouring, caveat=_caveat(system, colouring))


def _caveat(system: System, colouring: Colouring) -> str:
    """Why the equilibrium is not exact."""
    reasons = [f"{term.key} is Ohmic friction" for term in system.friction]
    reasons += [f"{term.key} couples all sites" for term in system.long_range if isinstance(term, PairTerm)]
    for group in colouring.groups:
        if group.nonlinear_key and not moves_exactly(group):
            what = "a mode's coordinate" if group.modes else "one site's moments"
            reasons.append(f"{group.nonlinear_key} is not linear in {what}")
    if key := anharmonic_key(system):
        reasons.append(f"{key} is not linear in the modes' coordinates")
    if system.filters and system.noise != "classical":
        reasons.append("the noise is coloured")
    return reasons[0] if reasons else ""


def _update(site: Site, group: Group, share: Array, *, energy: Energy) -> None:
    if isinstance(group.modes, LocalAtoms):
        return move_atoms(site, group, share, energy)
    (_move_modes if group.modes else _turn_electrons)(site, group, share, energy)


def _turn_electrons(site: Site, group: Group, share: Array, energy: Energy) -> None:
    c, duration = site.read(STATE, site.amplitudes), share * site.dt
    start = site.moments(c)

    def turned(guess: Array) -> Array:
        gradient = discrete_gradient(site, energy, group, start, site.moments(guess))
        if site.system.friction:
            return c + duration * site.velocity((c + guess) * 0.5, gradient)
        return cayley(site, c, gradient, duration)

    if group.nonlinear_key or site.system.friction:
        end = site.iterate(turned, c, MOST_ITERATIONS)
    else:
        end = cayley(site, c, site.gradient(energy, group, start), duration)
    site.move(STATE, site.amplitudes, site.normalised(end))


def _move_modes(site: Site, group: Group, share: Array, energy: Energy) -> None:
    assert group.modes is not None
    modes, own, system = group.modes, components(group.slots), site.system
    start, white = site.read(STATE, own), system.noise == "classical"
    noise = None
    if system.filters:
        noise = mode_normals(site, Stream.SPLIT, group.slots) if white else as_pairs(site, site.read(NOISE, own))
    flow = modes.flow(site, group.slots, share, noise, system.temperature if white else None)

    def moved(gradient: Array, middle: Array) -> Array:
        return as_flat(site, flow(*(as_pairs(site, each) for each in (start, middle, gradient))))

    def improved(guess: Array) -> Array:
        return moved(discrete_gradient(site, energy, group, start, guess), (start + guess) * 0.5)

    if group.nonlinear_key:
        site.move(STATE, own, site.iterate(improved, start, MOST_ITERATIONS))
    else:
        site.move(STATE, own, moved(site.gradient(energy, group, start), start))
