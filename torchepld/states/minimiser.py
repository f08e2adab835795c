"""The minimum below a state, by batched L-BFGS. Every member keeps its own history, step and verdict."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra.noise import Stream
from ..energy.rotations import has_spins, torque, turned_by
from .effective_energy import EffectiveEnergy, require_builtin_terms
from .lbfgs import Lbfgs, largest

MOST_ITERATIONS, MOST_KICKS = 3000, 8
TOLERANCE, ACCEPTABLE = 1e-11, 1e-6  # the largest force left, relative to that in a random state
KICK, LONGEST_MOVE = 0.03, 0.4
TURN_AT, TURNS = (40, 120, 400, 1200), 40  # the iterations at which all spins turn together, and in how many steps
SHORTEST_TURN, LONGEST_TURN = 1e-3, 0.8  # radians
ROUNDING, POLISHES, POLISH_ITERATIONS = 2e-15, 2, 100


class Minimum(NamedTuple):
    amplitudes: Tensor  # (components, members, sites): a point of the `EffectiveEnergy`
    energy: Tensor  # (members,) per site, with the phonons at rest
    residual: Tensor  # (members,) the largest relative force left


def force_scale(effective: EffectiveEnergy) -> Tensor:
    """(members, 1): the unit of energy. On a cell of one site the forces may cancel, and leave only rounding."""
    energy = effective.slope(effective.random(Stream.MINIMISER))[0].abs() / effective.system.lattice.sites
    return torch.maximum(effective.scale(), 0.1 * energy)


def _turn_downhill(effective: EffectiveEnergy, x: Tensor, wanted: Tensor, least_force: Tensor) -> tuple[Tensor, Tensor]:
    """Turn all spins together. Returns the amplitudes, and (members, 1) which of those `wanted` turned by much.

    A weak anisotropy leaves a shallow, curved valley, which straight steps follow only by creeping.
    """
    system = effective.system
    energy, gradient = effective.slope(x)
    slope = torque(system, x, gradient)
    search = Lbfgs(slope, LONGEST_TURN / largest(slope).clamp(min=1e-300), LONGEST_TURN)
    travelled = torch.zeros_like(energy)
    for _ in range(TURNS):
        moving = wanted & (largest(slope) > least_force * x.shape[-1]) & (search.length > 1e-3)
        if not moving.any():
            break
        move = torch.where(moving, search.move(slope), 0)
        trial = effective.normalise(turned_by(system, x, move[..., 0].T))
        trial_energy, gradient = effective.slope(trial)
        accepted = moving & (trial_energy < energy)
        change = torque(system, trial, gradient) - slope
        search.learn(move, change, accepted)
        x = torch.where(accepted, trial, x)
        slope = torch.where(accepted, slope + change, slope)
        energy = torch.where(accepted, trial_energy, energy)
        travelled += accepted * largest(move)
    return x, travelled > SHORTEST_TURN


def descend(
    effective: EffectiveEnergy, x: Tensor, tolerance: float = TOLERANCE, iterations: int | None = None
) -> Minimum:
    """Go downhill from the amplitudes `x` until the relative force is below `tolerance`. It may end on a saddle."""
    scale = force_scale(effective)
    energy, gradient = effective.slope(x)
    rounding = 1e-14 * (scale * x.shape[-1] + energy.abs())
    search = Lbfgs(gradient, 0.2 / scale, LONGEST_MOVE, boldness=2)
    for iteration in range(MOST_ITERATIONS if iterations is None else min(iterations, MOST_ITERATIONS)):
        moving = (largest(gradient) > tolerance * scale) & (search.length > 1e-8)
        if not moving.any():
            break
        if iteration in TURN_AT and has_spins(effective.system):
            lower, far = _turn_downhill(effective, x, moving, 0.01 * tolerance * scale)
            x = torch.where(far, lower, x)
            energy, gradient = effective.slope(x)
            search.restart(far)
        trial = effective.normalise(x + search.move(gradient))
        trial_energy, trial_gradient = effective.slope(trial)
        accepted = moving & (trial_energy <= energy + rounding)
        search.learn(trial - x, trial_gradient - gradient, accepted)
        x = torch.where(accepted, trial, x)
        gradient = torch.where(accepted, trial_gradient, gradient)
        energy = torch.where(accepted, trial_energy, energy)
    return Minimum(x, energy[:, 0] / x.shape[-1], (largest(gradient) / scale)[:, 0])


def _either(second_wins: Tensor, first: Minimum, second: Minimum) -> Minimum:
    return Minimum(
        torch.where(second_wins[:, None], second.amplitudes, first.amplitudes),
        torch.where(second_wins, second.energy, first.energy),
        torch.where(second_wins, second.residual, first.residual),
    )


def relax(effective: EffectiveEnergy, amplitudes: Tensor) -> Minimum:
    """The minimum below `amplitudes`. A saddle is left by a small kick; a true minimum is not moved."""
    require_builtin_terms(effective.system, "the minimiser")
    scale = force_scale(effective)[:, 0]
    best = descend(effective, amplitudes)
    improving = torch.ones_like(best.energy, dtype=torch.bool)
    for number in range(1, MOST_KICKS + 1):
        kicked = effective.normalise(
            best.amplitudes + KICK * improving[:, None] * effective.random(Stream.MINIMISER, number)
        )
        other = descend(effective, kicked)
        improving &= other.energy < best.energy - 1e-11 * scale
        if not improving.any():
            break
        best = _either(improving, best, other)
    return best


def polish(effective: EffectiveEnergy, amplitudes: Tensor) -> Minimum:
    """Take a minimum's force down to rounding, since the smallest gap that can be told from 0 goes with it."""
    best = descend(effective, amplitudes, iterations=0)
    for _ in range(POLISHES):
        other = descend(effective, best.amplitudes, ROUNDING, POLISH_ITERATIONS)
        best = _either(other.residual < best.residual, best, other)
    return best
