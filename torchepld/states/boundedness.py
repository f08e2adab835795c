"""Looks for a direction in which the bosons' energy falls without end."""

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

RADII = 1e1, 1e3, 1e7  # the highest powers rule far out, but a weak direction may hide behind them
MOST_POINTS, WORK, MOST_ITERATIONS = 64, 2**19, 60
MOST_MONOMIALS = 6000  # over all iterations: each costs some torch calls


def warn_if_unbounded(system: System, until: float) -> None:
    """It descends on large spheres in the coordinates, and then follows the ray outwards. What it finds is a proof."""
    anharmonic = [modes.key for modes in system.phonons if not is_gaussian(system, modes)]
    if not anharmonic or all(_is_spring(system, each) for each in system.interactions if each.role == Role.COUPLING):
        return
    count = int(np.clip(WORK // 16 // system.lattice.sites, 1, min(MOST_POINTS, system.sweep.points)))
    points = np.unique(np.linspace(0, system.sweep.points - 1, count).round().astype(int))
    effective = EffectiveEnergy(system, system.sweep.select(points * system.sweep.ensembles), 0, CPU)
    for time in (0.0, until / 2, until) if system.timed_keys() else (0.0,):
        if (falls := _falls(effective, time)).any():
            label = point_label(system.sweep.columns, int(points[falls.argmax()]))
            return warn(
                f"The energy has no lower bound in the coordinates of {', '.join(dict.fromkeys(anharmonic))}"
                f"{f' at {label}' if label else ''}, so there is no equilibrium and the run may blow up. "
                "Add a positive even power that outgrows the other terms."
            )


def _is_spring(system: System, interaction: Interaction) -> bool:
    """Whether what is not linear in the coordinates is a constant quadratic form that is never negative."""
    form: dict[tuple[Variable, Variable], float] = {}
    cells = set()
    for monomial, factor in interaction.polynomial.items():
        variables = [variable for variable in monomial if variable.component != PRESENCE]
        if sum(variable.is_coordinate for variable in variables) > 1:
            if len(variables) > 2:
                return False
            form[variables[0], variables[1]] = factor
            cells.add(frozenset(variable.offset for variable in monomial))
    if not form:
        return True
    used = sorted({variable for pair in form for variable in pair})
    matrix = np.zeros((len(used), len(used)))
    for (first, second), factor in form.items():
        matrix[used.index(first), used.index(second)] = factor
    coefficient, eigenvalues = interaction.coefficient, np.linalg.eigvalsh(matrix + matrix.T)
    whole = len(cells) == 1 or all(system.lattice.periodic)  # an open edge takes all of it or none
    positive = not coefficient.timed and bool((coefficient.initial(system.sweep.select()) >= 0).all())
    return whole and positive and eigenvalues[0] >= -1e-12 * eigenvalues[-1]


@torch.no_grad()
def _falls(effective: EffectiveEnergy, time: float) -> np.ndarray:
    """(members,)."""
    hamiltonian, size = effective.hamiltonian, effective.size
    values = hamiltonian.prepare(effective.values.during(np.array([time])).at(0))
    start = effective.scatter(Stream.MINIMISER, 1, sets=effective.system.phonons)[size:, None]
    exists = start != 0
    radii = torch.tensor(RADII, dtype=torch.float64).view(-1, 1, 1)

    def energy(c: Tensor, direction: Tensor, radius: Tensor) -> Tensor:
        return hamiltonian.energies(torch.cat([c, radius * direction]), values)[1]

    def on_sphere(vector: Tensor) -> Tensor:
        return vector / vector.square().sum((0, 3), keepdim=True).sqrt().clamp(min=1e-300)

    c = effective.random_amplitudes(Stream.MINIMISER)[:, None].repeat(1, len(RADII), 1, 1)
    direction = on_sphere(start.repeat(1, len(RADII), 1, 1))
    typical = energy(c, direction, radii).abs()
    monomials = sum(len(each.polynomial) for each in effective.system.interactions)
    iterations = int(np.clip(min(WORK // c[0].numel(), MOST_MONOMIALS // max(monomials, 1)), 5, MOST_ITERATIONS))
    for length in np.geomspace(0.7, 0.01, iterations).tolist():
        turn, push = torch.func.grad(lambda c, ray: energy(c, ray, radii).sum(), (0, 1))(c, direction)
        turn, push = (
            turn - c * (turn * c).sum(0),
            exists * (push - direction * (push * direction).sum((0, 3), keepdim=True)),
        )
        c = c - length * turn / norm_first(turn).clamp(min=1e-300)
        c, direction = c / norm_first(c), on_sphere(direction - length * on_sphere(push))
    near, far, farthest = (energy(c, direction, radii * factor) for factor in (1, 1e3, 1e6))
    return ((near < -1e-6 * typical) & (far < 100 * near) & (farthest < 100 * far)).any(0).numpy()
