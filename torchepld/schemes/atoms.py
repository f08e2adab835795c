"""How schemes move atoms: the reservoirs' exact step, and under "split" one atom's motion among frozen neighbours.

An atom's displacement u and momentum p along one axis are the real and imaginary parts of one boson slot of a site.
`energy.phonons.atoms` says which site holds which atom.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra.noise import Stream
from ..energy.coefficient import Coefficient
from ..energy.colouring import Group
from ..energy.phonons.atoms import Atoms, LocalAtoms, find_atoms
from ..energy.phonons.modes import components, elementwise, safe_root
from ..energy.polynomial import IMAG, Component, Energy
from ..energy.system import System
from .base import STATE, Array, Site, Stage
from .local_moves import discrete_gradient
from .noise import as_flat, as_pairs

MAX_ITERATIONS = 40  # of an atom's implicit step, so that one which does not converge still ends


class _Relaxation(NamedTuple):
    """The exact Ornstein-Uhlenbeck step  p -> p + loss p + deviation normal  of a momentum in a reservoir."""

    loss: Coefficient  # exp(-friction duration) - 1
    deviation: Coefficient  # sqrt(m T (1 - exp(-2 friction duration)))


def with_reservoirs(system: System, stages: list[Stage]) -> list[Stage]:
    """Half a step of the reservoirs before the `stages` and half after, which is Strang splitting.

    A reservoir's step is exact, so it keeps the Boltzmann weight at its own temperature.
    """
    atoms = find_atoms(system)
    if atoms is None or not atoms.reservoirs:
        return stages
    before = Stage(_thermostat, half_steps=0)
    after = Stage(_thermostat, half_steps=2, visit=1)
    return [before, *stages, after]


def _relaxation_by_atom(atoms: Atoms, bath_temperature: Coefficient, duration: float) -> list[_Relaxation]:
    """The step of each atom of the unit cell. The items of its coefficients are the cells."""
    expm1 = elementwise("expm1")

    def loss(friction: Tensor) -> Tensor:
        return expm1(-duration * friction)

    def deviation(mass: Tensor, friction: Tensor, *reservoirs: Tensor) -> Tensor:
        """`reservoirs` has the friction and then the temperature of each. `friction` is their total."""
        # Several reservoirs act as one, whose temperature is the mean of theirs, weighted by their frictions.
        frictions = reservoirs[::2]
        temperatures = reservoirs[1::2]
        heating = sum(rate * temperature for rate, temperature in zip(frictions, temperatures))
        thermalised_fraction = -expm1(-2 * duration * friction)
        variance = thermalised_fraction * mass * heating / torch.where(friction > 0, friction, 1)
        return safe_root(variance)

    @functools.cache  # equal atoms share their coefficients, and so a kernel's tables
    def relaxation(mass: Coefficient, friction: Coefficient, *reservoirs: Coefficient) -> _Relaxation:
        return _Relaxation(
            Coefficient.derive(loss, friction), Coefficient.derive(deviation, mass, friction, *reservoirs)
        )

    reservoir_columns = []
    for reservoir in atoms.reservoirs:
        reservoir_columns.append(reservoir.friction)
        reservoir_columns.append(atoms.temperatures(reservoir, bath_temperature))
    return [relaxation(*of_atom) for of_atom in zip(atoms.masses, atoms.frictions, *reservoir_columns)]


def _relaxation_by_slot(atoms: Atoms, bath_temperature: Coefficient, duration: float) -> list[_Relaxation]:
    """The step of each slot. The items of its coefficients are the sites."""
    losses, deviations = zip(*_relaxation_by_atom(atoms, bath_temperature, duration))
    axis_count = len(atoms.axes)
    # Slots that hold the same atoms, such as their x and y, share their coefficients.
    by_held_atoms: dict[tuple[int, ...], _Relaxation] = {}
    relaxations = []
    for slot in atoms.slots:
        held_atoms = tuple(atoms.numbers.get((sublattice, slot), 0) // axis_count for sublattice in atoms.sublattices)
        if held_atoms not in by_held_atoms:
            by_held_atoms[held_atoms] = _Relaxation(atoms.in_slot(losses, slot), atoms.in_slot(deviations, slot))
        relaxations.append(by_held_atoms[held_atoms])
    return relaxations


def _thermostat(site: Site) -> None:
    """Half a step of the reservoirs' friction and noise, on the momenta that this site holds."""
    atoms = find_atoms(site.system)
    assert atoms is not None
    momentum_components = [Component(IMAG, slot) for slot in atoms.slots]
    relaxations = site.once(_relaxation_by_slot, atoms, site.system.temperature, site.dt / 2)
    momenta = site.read(STATE, momentum_components)
    normals = site.normals(Stream.RESERVOIR, range(len(momentum_components)))

    new_momenta = []
    for p, normal, relaxation in zip(momenta, normals, relaxations):
        damped = p + site.value(relaxation.loss) * p
        new_momenta.append(damped + site.value(relaxation.deviation) * normal)
    # No neighbour looks at a momentum, so this need not be a `move`.
    site.write(STATE, momentum_components, site.stack(new_momenta))


def moves_exactly(group: Group) -> bool:
    """Whether these are atoms in harmonic wells. The midpoint rule then keeps both the energy and the volume."""
    return isinstance(group.modes, LocalAtoms) and group.degree <= 2


def _probe_length(mass: Coefficient, dt: float) -> Coefficient:
    """sqrt(dt / m), the distance over which the curvature is measured. With hbar = 1 it is a length in any units."""
    return Coefficient.derive(lambda mass_table: (dt / mass_table).sqrt(), mass)


def move_atoms(site: Site, group: Group, share: Array, energy: Energy) -> None:
    """Move a group of atoms' coordinates through the time tau = `share` * dt, while all else stands still.

    This is the implicit midpoint rule with the discrete gradient G between u and the new u', which keeps the energy:

        m (u' - u) = (p - G tau / 2) tau,        p' = p - G tau

    Newton's method solves it, with the curvature at the start. All arrays are (slots,).
    """
    atoms = group.modes
    assert isinstance(atoms, LocalAtoms)
    coordinates = components(group.slots)
    duration = share * site.dt
    start, p = as_pairs(site, site.read(STATE, coordinates))
    slot_count = len(p)
    masses = [site.once(atoms.mass_in_slot, slot) for slot in group.slots]
    mass = site.stack([site.value(slot_mass) for slot_mass in masses])
    probe = site.stack([site.value(site.once(_probe_length, slot_mass, site.dt)) for slot_mass in masses])

    def slope_at(u: Array) -> Array:
        """dH/du."""
        return site.gradient(energy, group, as_flat(site, [u, p]))[:slot_count]

    def mean_slope_up_to(u: Array) -> Array:
        """G."""
        return discrete_gradient(site, energy, group, as_flat(site, [start, p]), as_flat(site, [u, p]))[:slot_count]

    # A finite difference gives the curvature, and is exact in a harmonic well.
    probed = start + probe
    slope = slope_at(start)
    curvature = (slope_at(probed) - slope) / probe
    if not moves_exactly(group):
        # It then only speeds the iteration. Its absolute value cannot make the Jacobian singular.
        curvature = site.sqrt(curvature * curvature)
    inverse_jacobian = 1 / (mass + curvature * (duration * duration * 0.25))

    def newton_step(guess: Array) -> Array:
        residual = (p - mean_slope_up_to(guess) * (duration * 0.5)) * duration - mass * (guess - start)
        return guess + inverse_jacobian * residual

    # The first Newton step, from u' = u. In a harmonic well the equation is linear, and this solves it.
    shift = inverse_jacobian * (p - slope * (duration * 0.5)) * duration
    if moves_exactly(group):
        end = start + shift
        mean_slope = slope + curvature * shift * 0.5
    else:
        end = site.iterate(newton_step, start + shift, MAX_ITERATIONS)
        mean_slope = mean_slope_up_to(end)
    end_momentum = p - mean_slope * duration
    site.move(STATE, coordinates, as_flat(site, [end, end_momentum]))
