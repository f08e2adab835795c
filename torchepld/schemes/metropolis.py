"""Monte Carlo: a step is a sweep of Metropolis moves on exp(-H / T), one colour at a time.

Gaussian modes on sites and bonds are integrated out, and drawn afresh for the new electrons at the end of the sweep.
Other local modes take moves of their own. Long-range terms act through a field that is drawn before the sweep.
A move's size depends only on what stands still during it, so nothing has to be tuned or stored.
"""

import dataclasses
import functools

import numpy as np

from ..algebra.noise import RUN_STREAMS, Stream
from ..energy.coefficient import Coefficient
from ..energy.colouring import Group, colour
from ..energy.effective import Reduction, integrate_out, terms_with
from ..energy.equilibrium import NO_EQUILIBRIUM, Equilibrium, Kind
from ..energy.phonons.modes import ModeSet, components
from ..energy.polynomial import Component, Energy
from ..energy.state_layout import AMPLITUDE_IMAG, AMPLITUDE_REAL
from ..energy.system import System
from .base import STATE, Array, Scheme, Site, Stage
from .local_moves import discrete_gradient, require_builtin_terms
from .long_range import pair_energy_change, sample_stages
from .noise import as_flat, as_pairs, mode_normals

LONGEST_STEP = 3.0
PROBE = {Component(AMPLITUDE_REAL, 0): 0.8, Component(AMPLITUDE_REAL, 1): 0.36, Component(AMPLITUDE_IMAG, 1): 0.48}


def require_temperature(system: System) -> None:
    """A thermal start samples H at t = 0 at the bath's temperature, whatever becomes of either later."""
    require_builtin_terms(system, "Monte Carlo")
    Equilibrium(system).require([Kind.ZERO_TEMPERATURE, Kind.GRADIENT], "a thermal start")


def require_equilibrium(system: System) -> None:
    require_builtin_terms(system, "Monte Carlo")
    Equilibrium(system).require(NO_EQUILIBRIUM, "Monte Carlo")


def scheme(system: System, dt: float) -> Scheme:
    require_equilibrium(system)
    reduction = integrate_out(system)
    moves = sweep(system, reduction, system.temperature)
    draws = [Stage(functools.partial(_draw_modes, reduction=reduction))] if reduction.gaussian else []
    stages = [dataclasses.replace(stage, visit=RUN_STREAMS) for stage in moves.stages + draws]
    return dataclasses.replace(moves, stages=stages)


def sweep(system: System, reduction: Reduction, temperature: Coefficient, step: Coefficient | None = None) -> Scheme:
    """The moves alone. `step` is the size of the electrons' moves, if that is not to follow from their field."""
    colouring = colour(system, reduction.energy, reduction.explicit)
    update = functools.partial(_update, energy=reduction.energy, temperature=temperature, step=step)
    moves = [Stage(update, colour=number) for number in range(colouring.count)]
    return Scheme(sample_stages(system, temperature) + moves, colouring, rejects_moves=True)


def _update(site: Site, group: Group, *, energy: Energy, temperature: Coefficient, step: Coefficient | None) -> None:
    if group.modes:
        _move_modes(site, group, energy, temperature)
    else:
        _move_electrons(site, group, energy, site.value(temperature), step)


def _exponential(first: Array, second: Array) -> Array:
    """-log(uniform), from two normals."""
    return (first * first + second * second) * 0.5


def _move_electrons(site: Site, group: Group, energy: Energy, heat: Array, step: Coefficient | None) -> None:
    c, levels = site.read(STATE, site.amplitudes), site.system.levels
    numbers = [number + (kind != AMPLITUDE_REAL) * levels for kind, number in site.amplitudes]
    normals = site.normals(Stream.METROPOLIS, [*numbers, 2 * levels, 2 * levels + 1])
    size = site.value(step) if step else _step_size(site, group, energy, heat, c)
    proposal = site.normalised(c + size * site.existing(site.amplitudes, normals[:-2]))
    start, end = site.moments(c), site.moments(proposal)
    change = site.total(discrete_gradient(site, energy, group, start, end) * (end - start))
    change = change + pair_energy_change(site, c, proposal)
    site.move(STATE, site.amplitudes, site.where_less(change, heat * _exponential(*normals[-2:]), proposal, c))


def _stiffness_factor(system: System) -> Coefficient:
    """A move of size s costs about this times |h| s^2."""
    factors = [system.berry_weight(b) * (site.dimension - 1) for b, site in enumerate(system.sites)]
    return Coefficient.constant(factors[0] if len(set(factors)) == 1 else np.tile(factors, system.lattice.cells))


def _step_size(site: Site, group: Group, energy: Energy, heat: Array, c: Array) -> Array:
    """Such that a move costs about T. The field is taken in a fixed state, so that the way back is as likely."""
    probe = site.stack([0 * part + PROBE.get(component, 0.0) for part, component in zip(c, site.amplitudes)])
    real, imag = site.hamiltonian(site.gradient(energy, group, site.moments(probe)))
    field = site.sqrt(site.total([site.total(x * x + y * y) for x, y in zip(real, imag)]))
    return site.sqrt(heat / (site.value(site.once(_stiffness_factor, site.system)) * field + heat / LONGEST_STEP**2))


def _move_modes(site: Site, group: Group, energy: Energy, temperature: Coefficient) -> None:
    """Re a takes a random step. Im a stands in no other term, so it is drawn from its Gaussian."""
    assert group.modes is not None
    own, heat = components(group.slots), site.value(temperature)
    real, imag = as_pairs(site, site.read(STATE, own))
    normals = site.normals(Stream.MODE_MOVES, [4 * slot + n for n in range(4) for slot in group.slots])
    steps, draws, first, second = (normals[n * len(real) : (n + 1) * len(real)] for n in range(4))
    width, imag_width = group.modes.thermal_widths(site, group.slots, temperature)

    def flat(real_part: Array) -> Array:
        return as_flat(site, [real_part, imag])

    # Springs and wells may confine a mode more than its own frequency does.
    above, below = (site.gradient(energy, group, flat(0 * real + side * width))[: len(real)] for side in (1, -1))
    confinement = (above - below) * width / (2 * heat)
    proposal = real + 2.4 * width * steps / site.sqrt(site.sqrt(confinement * confinement + 0.1))
    changes = discrete_gradient(site, energy, group, flat(real), flat(proposal))[: len(real)] * (proposal - real)
    allowed = heat * _exponential(first, second)
    moved = [site.where_less(*each) for each in zip(changes, allowed, proposal, real)]
    site.move(STATE, own, as_flat(site, [moved, imag_width * draws]))


def _draw_modes(site: Site, *, reduction: Reduction) -> None:
    """a = -V / w, plus its thermal scatter."""
    system, y = site.system, site.read(STATE, site.params)
    for modes in reduction.gaussian:
        own = components(modes.slots)
        pushes = site.once(_pushes, system, modes)
        gradient = dict(zip(site.params, site.state_gradient(pushes, y)))
        rest = site.stack([gradient.get(each, 0.0) for each in own]) * (-0.5 * site.value(modes.inverse_frequency))
        width, _ = modes.thermal_widths(site, tuple(modes.slots), system.temperature)
        site.write(STATE, own, rest + width * as_flat(site, mode_normals(site, Stream.GIBBS, modes.slots)))


def _pushes(system: System, modes: ModeSet) -> Energy:
    return tuple(terms_with(system, modes))
