"""How schemes move atoms: the reservoirs' exact step, and under "split" one atom's motion among frozen neighbours."""

import functools
from typing import Any

import torch
from torch import Tensor

from ..algebra.noise import Stream
from ..energy.coefficient import Coefficient
from ..energy.colouring import Group
from ..energy.phonons.atoms import Atoms, LocalAtoms, find_atoms
from ..energy.phonons.modes import _ufunc, components, safe_root
from ..energy.polynomial import IMAG, Component, Energy
from ..energy.system import System
from .base import STATE, Array, Site, Stage
from .local_moves import discrete_gradient
from .noise import as_flat, as_pairs

MOST_ITERATIONS = 40


def with_reservoirs(system: System, stages: list[Stage]) -> list[Stage]:
    """Half a step of the reservoirs before the `stages` and half after. Each keeps its own Boltzmann weight."""
    atoms = find_atoms(system)
    if atoms is None or not atoms.reservoirs:
        return stages
    return [Stage(_thermostat, half_steps=0), *stages, Stage(_thermostat, half_steps=2, visit=1)]


def _relaxation(atoms: Atoms, bath: Coefficient, duration: float) -> list[tuple[Coefficient, Coefficient]]:
    """By slot, the a and b of the exact Ornstein-Uhlenbeck step  p -> p + a p + b normal."""
    expm1 = _ufunc("expm1")

    def deviation(mass: Tensor, friction: Tensor, *pairs: Tensor) -> Tensor:
        heating = sum(each * temperature for each, temperature in zip(pairs[::2], pairs[1::2]))
        return safe_root(-expm1(-2 * duration * friction) * mass * heating / torch.where(friction > 0, friction, 1))

    @functools.cache
    def of_atom(mass: Coefficient, friction: Coefficient, *pairs: Coefficient) -> tuple[Coefficient, Coefficient]:
        loss = Coefficient.derive(lambda rate: expm1(-duration * rate), friction)
        return loss, Coefficient.derive(deviation, mass, friction, *pairs)

    pairs = [part for each in atoms.reservoirs for part in (each.friction, atoms.temperatures(each, bath))]
    losses, deviations = zip(*(of_atom(*each) for each in zip(atoms.masses, atoms.frictions, *pairs)))
    in_slot = functools.cache(lambda values, held: atoms.in_slot(values, first_slot[held]))
    holding = [
        tuple(atoms.numbers.get((b, slot), 0) // len(atoms.axes) for b in atoms.sublattices) for slot in atoms.slots
    ]
    first_slot = dict(zip(holding, atoms.slots))
    return [(in_slot(losses, held), in_slot(deviations, held)) for held in holding]


def _thermostat(site: Site) -> None:
    atoms = find_atoms(site.system)
    assert atoms is not None
    own = [Component(IMAG, slot) for slot in atoms.slots]
    steps = site.once(_relaxation, atoms, site.system.temperature, site.dt / 2)
    moved = [
        p + site.value(loss) * p + site.value(deviation) * normal
        for p, normal, (loss, deviation) in zip(
            site.read(STATE, own), site.normals(Stream.RESERVOIR, range(len(own))), steps
        )
    ]
    site.write(STATE, own, site.stack(moved))  # no neighbour looks at a momentum


def moves_exactly(group: Group) -> bool:
    """Whether these are atoms in harmonic wells. The midpoint rule then keeps both the energy and the volume."""
    return isinstance(group.modes, LocalAtoms) and group.degree <= 2


def _probe_length(mass: Coefficient, dt: float) -> Coefficient:
    return Coefficient.derive(lambda value: (dt / value).sqrt(), mass)


def move_atoms(site: Site, group: Group, share: Array, energy: Energy) -> None:
    """The implicit midpoint rule with the discrete gradient, solved by Newton's method with the starting curvature."""
    atoms, own, duration = group.modes, components(group.slots), share * site.dt
    assert isinstance(atoms, LocalAtoms)
    start, p = as_pairs(site, site.read(STATE, own))
    masses = [site.once(atoms.mass_in_slot, slot) for slot in group.slots]
    mass = site.stack([site.value(each) for each in masses])
    probe = site.stack([site.value(site.once(_probe_length, each, site.dt)) for each in masses])

    def at(u: Array) -> Any:
        return as_flat(site, [u, p])

    slope, beyond = (site.gradient(energy, group, at(u))[: len(p)] for u in (start, start + probe))
    curvature = (beyond - slope) / probe
    if not moves_exactly(group):
        curvature = site.sqrt(curvature * curvature)  # it only speeds the iteration, and must not make it singular
    mobility = 1 / (mass + curvature * (duration * duration * 0.25))

    def improved(guess: Array) -> Array:
        mean = discrete_gradient(site, energy, group, at(start), at(guess))[: len(p)]
        return guess + mobility * ((p - mean * (duration * 0.5)) * duration - mass * (guess - start))

    shift = mobility * (p - slope * (duration * 0.5)) * duration
    if moves_exactly(group):
        end, mean = start + shift, slope + curvature * shift * 0.5
    else:
        end = site.iterate(improved, start + shift, MOST_ITERATIONS)
        mean = discrete_gradient(site, energy, group, at(start), at(end))[: len(p)]
    site.move(STATE, own, as_flat(site, [end, p - mean * duration]))
