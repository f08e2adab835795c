"""Looks for a direction in which the bosons' energy falls without end, as that of a cubic term does.

The search goes downhill on large spheres in the space of all coordinates, and then follows the lowest ray outwards.
A ray that it finds shows that there is no equilibrium. If it finds none, that proves nothing.
"""

import numpy as np
import torch
from torch import Tensor

from ..algebra.noise import Stream
from ..algebra.ordered import norm_first
from ..energy.effective import is_gaussian
from ..energy.hamiltonian import CPU
from ..energy.polynomial import PRESENCE, Interaction, Role, Variable
from ..energy.sweep import point_label
from ..energy.system import System
from ..errors import warn
from .effective_energy import EffectiveEnergy

RADII = (1e1, 1e3, 1e7)  # the highest powers rule far out, but a weak direction may hide behind them
# The steps on the spheres shrink geometrically between these lengths, which are in units of the radius.
FIRST_STEP = 0.7
LAST_STEP = 0.01

# The search comes before every run, so it has to be quick.
MAX_WORK = 2**19  # sites times radii, sweep points and iterations
WORK_PER_SITE = 16  # the least that one sweep point takes: about the radii times MIN_ITERATIONS
MAX_POINTS = 64  # of a sweep, spread evenly over it
MAX_MONOMIALS = 6000  # over all iterations, since each costs some torch calls
MAX_ITERATIONS = 60  # for a model so small that those limits do not bind
MIN_ITERATIONS = 5  # for one so large that they would leave none

TINY = 1e-300  # keeps a vector of length 0 from being divided by 0


def warn_if_unbounded(system: System, until: float) -> None:
    """Warn if the energy has no lower bound at the start, the middle or the end of the time from 0 to `until`."""
    anharmonic_keys = [modes.key for modes in system.phonons if not is_gaussian(system, modes)]
    if not anharmonic_keys:
        return
    couplings = [interaction for interaction in system.interactions if interaction.role == Role.COUPLING]
    if all(_is_spring(system, coupling) for coupling in couplings):
        return

    points = _points_to_search(system)
    first_members = system.sweep.select(points * system.sweep.ensembles)
    effective = EffectiveEnergy(system, first_members, 0, CPU)
    times = (0.0, until / 2, until) if system.timed_keys() else (0.0,)
    for time in times:
        falls = _falls_without_end(effective, time)
        if falls.any():
            label = point_label(system.sweep.columns, int(points[falls.argmax()]))
            where = f" at {label}" if label else ""
            keys = ", ".join(dict.fromkeys(anharmonic_keys))
            warn(
                f"The energy has no lower bound in the coordinates of {keys}{where}, so there is no equilibrium and "
                "the run may blow up. Add a positive even power that outgrows the other terms."
            )
            return


def _points_to_search(system: System) -> np.ndarray:
    """The numbers of as many sweep points as the work allows, evenly spread."""
    affordable = MAX_WORK // WORK_PER_SITE // system.lattice.sites
    count = int(np.clip(affordable, 1, min(MAX_POINTS, system.sweep.points)))
    return np.unique(np.linspace(0, system.sweep.points - 1, count).round().astype(int))


def _is_spring(system: System, interaction: Interaction) -> bool:
    """Whether what is not linear in the coordinates is a constant quadratic form that is never negative."""
    form: dict[tuple[Variable, Variable], float] = {}
    cell_sets = set()  # for each product in the form, the cells that it reaches
    for monomial, factor in interaction.polynomial.items():
        variables = [variable for variable in monomial if variable.component != PRESENCE]
        coordinate_count = sum(variable.is_coordinate for variable in variables)
        if coordinate_count <= 1:
            continue
        if len(variables) > 2:  # a higher power, or a spring whose strength depends on the electrons
            return False
        form[variables[0], variables[1]] = factor
        cell_sets.add(frozenset(variable.offset for variable in monomial))
    if not form:
        return True

    # An open edge drops the products that reach beyond it. It must take all of the form or none.
    stays_whole = len(cell_sets) == 1 or all(system.lattice.periodic)
    coefficient = interaction.coefficient
    is_never_negative = not coefficient.timed and bool((coefficient.initial(system.sweep.select()) >= 0).all())
    return stays_whole and is_never_negative and _is_positive_semidefinite(form)


def _is_positive_semidefinite(form: dict[tuple[Variable, Variable], float]) -> bool:
    """To rounding, for a quadratic form that is given by the factors of its products."""
    variables = sorted({variable for pair in form for variable in pair})
    matrix = np.zeros((len(variables), len(variables)))
    for (first, second), factor in form.items():
        matrix[variables.index(first), variables.index(second)] = factor
    eigenvalues = np.linalg.eigvalsh(matrix + matrix.T)
    return bool(eigenvalues[0] >= -1e-12 * eigenvalues[-1])


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """(1, radii, members, 1): the scalar product of two vectors (coordinates, radii, members, sites)."""
    return (first * second).sum((0, 3), keepdim=True)


def _unit_vector(vector: Tensor) -> Tensor:
    """A vector (coordinates, radii, members, sites), with the length 1 over the whole lattice."""
    return vector / vector.square().sum((0, 3), keepdim=True).sqrt().clamp(min=TINY)


def _iteration_count(system: System, sites_in_batch: int) -> int:
    monomials = sum(len(interaction.polynomial) for interaction in system.interactions)
    affordable = min(MAX_WORK // sites_in_batch, MAX_MONOMIALS // max(monomials, 1))
    return int(np.clip(affordable, MIN_ITERATIONS, MAX_ITERATIONS))


@torch.no_grad()
def _falls_without_end(effective: EffectiveEnergy, time: float) -> np.ndarray:
    """(members,): whether a ray was found along which the energy at that `time` does so.

    All radii are searched at once: the amplitudes c and the ray's direction are (components, radii, members, sites).
    """
    hamiltonian = effective.hamiltonian
    values = hamiltonian.prepare(effective.values.during(np.array([time])).at(0))
    radii = torch.tensor(RADII, dtype=torch.float64).view(-1, 1, 1)

    def energy(c: Tensor, direction: Tensor, radius: Tensor) -> Tensor:
        """(radii, members): that of the terms with a coordinate."""
        _, bosonic = hamiltonian.energies(torch.cat([c, radius * direction]), values)
        return bosonic

    def total_energy(c: Tensor, direction: Tensor) -> Tensor:
        return energy(c, direction, radii).sum()

    random_state = effective.scatter(Stream.MINIMISER, 1, sets=effective.system.phonons)
    random_coordinates = random_state[effective.amplitude_count :, None]
    exists = random_coordinates != 0
    c = effective.random_amplitudes(Stream.MINIMISER)[:, None].repeat(1, len(RADII), 1, 1)
    direction = _unit_vector(random_coordinates.repeat(1, len(RADII), 1, 1))
    typical_energy = energy(c, direction, radii).abs()

    # Steepest descent along the spheres. The gradients differ by many orders between the radii, so only their
    # directions are used. The electrons move as well, since a term's sign may depend on them.
    iterations = _iteration_count(effective.system, sites_in_batch=c[0].numel())
    for step in np.geomspace(FIRST_STEP, LAST_STEP, iterations).tolist():
        by_c, by_direction = torch.func.grad(total_energy, (0, 1))(c, direction)
        by_c = by_c - c * (by_c * c).sum(0)
        by_direction = exists * (by_direction - direction * _dot(by_direction, direction))
        c = c - step * by_c / norm_first(by_c).clamp(min=TINY)
        c = c / norm_first(c)
        direction = _unit_vector(direction - step * _unit_vector(by_direction))

    # The energy must be negative beyond rounding, and keep falling. Even a linear fall gains a factor of 1000 from
    # each radius to the next, so to ask for 100 leaves room.
    near, far, farthest = (energy(c, direction, radii * factor) for factor in (1, 1e3, 1e6))
    is_negative = near < -1e-6 * typical_energy
    keeps_falling = (far < 100 * near) & (farthest < 100 * far)
    return (is_negative & keeps_falling).any(0).numpy()
