"""The minimum below a state, by batched L-BFGS. Every member keeps its own history, step and verdict."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra.noise import Stream
from .effective_energy import EffectiveEnergy, dot, require_builtin_terms
from .rotations import has_spins, torque, turned_by

HISTORY, MOST_ITERATIONS, MOST_KICKS = 6, 3000, 8
TOLERANCE, ACCEPTABLE = 1e-11, 1e-6  # the largest force left, relative to that in a random state
KICK, LONGEST_MOVE = 0.03, 0.4
TURN_AT, TURNS = (40, 120, 400, 1200), 40  # the iterations at which all spins turn together, and in how many steps
SHORTEST_TURN, LONGEST_TURN = 1e-3, 0.8  # radians
ROUNDING, POLISHES, POLISH_ITERATIONS = 2e-15, 2, 100


class Minimum(NamedTuple):
    amplitudes: Tensor  # (components, members, sites): a point of the `EffectiveEnergy`
    energy: Tensor  # (members,) per site, with the phonons at rest
    residual: Tensor  # (members,) the largest relative force left


class _Secant(NamedTuple):
    move: Tensor
    change: Tensor  # of the gradient
    inverse: Tensor  # 1 / (move . change)


def _largest(vectors: Tensor) -> Tensor:
    return vectors.abs().amax((0, 2))[:, None]


def _direction(gradient: Tensor, history: list[_Secant], inverse_curvature: Tensor) -> Tensor:
    """The gradient times the inverse Hessian that the `history` implies: L-BFGS's two loops."""
    direction, weights = gradient, []
    for move, change, inverse in reversed(history):
        weights.append(inverse * dot(move, direction))
        direction = direction - weights[-1] * change
    direction = inverse_curvature * direction
    for (move, change, inverse), weight in zip(history, reversed(weights)):
        direction = direction + (weight - inverse * dot(change, direction)) * move
    return direction


def _remember(history: list[_Secant], newest: _Secant, learned: Tensor) -> None:
    """Drop the oldest secant and add the `newest`, for the members that have `learned`."""
    if learned.all():
        history[:] = [*history[1:], newest]
    elif learned.any():
        for place, newer in enumerate([*history[1:], newest]):
            history[place] = _Secant(*(torch.where(learned, new, old) for new, old in zip(newer, history[place])))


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
    history = [_Secant(0 * slope, 0 * slope, 0 * energy)] * HISTORY
    inverse_curvature = LONGEST_TURN / _largest(slope).clamp(min=1e-300)
    length, travelled = torch.ones_like(energy), torch.zeros_like(energy)
    for _ in range(TURNS):
        moving = wanted & (_largest(slope) > least_force * x.shape[-1]) & (length > 1e-3)
        if not moving.any():
            break
        direction = _direction(slope, history, inverse_curvature)
        move = torch.where(moving, -length * (LONGEST_TURN / _largest(direction)).clamp(max=1) * direction, 0)
        trial = effective.normalise(turned_by(system, x, move[..., 0].T))
        trial_energy, gradient = effective.slope(trial)
        accepted, change = moving & (trial_energy < energy), torque(system, trial, gradient) - slope
        curvature = dot(move, change)
        learned = accepted & (curvature > 0)
        _remember(history, _Secant(move, change, 1 / curvature), learned)
        inverse_curvature = torch.where(learned, curvature / dot(change, change), inverse_curvature)
        x = torch.where(accepted, trial, x)
        slope = torch.where(accepted, slope + change, slope)
        energy = torch.where(accepted, trial_energy, energy)
        length = torch.where(accepted, 1, 0.3 * length)
        travelled += accepted * _largest(move)
    return x, travelled > SHORTEST_TURN


def descend(
    effective: EffectiveEnergy, x: Tensor, tolerance: float = TOLERANCE, iterations: int | None = None
) -> Minimum:
    """Go downhill from the amplitudes `x` until the relative force is below `tolerance`. It may end on a saddle."""
    scale = force_scale(effective)
    energy, gradient = effective.slope(x)
    rounding = 1e-14 * (scale * x.shape[-1] + energy.abs())
    history = [_Secant(0 * x, 0 * x, 0 * energy)] * HISTORY
    inverse_curvature, length = 0.2 / scale, torch.ones_like(energy)
    for iteration in range(MOST_ITERATIONS if iterations is None else min(iterations, MOST_ITERATIONS)):
        moving = (_largest(gradient) > tolerance * scale) & (length > 1e-8)
        if not moving.any():
            break
        if iteration in TURN_AT and has_spins(effective.system):
            lower, far = _turn_downhill(effective, x, moving, 0.01 * tolerance * scale)
            x = torch.where(far, lower, x)
            energy, gradient = effective.slope(x)
            history = [secant._replace(inverse=secant.inverse * ~far) for secant in history]
            inverse_curvature, length = torch.where(far, 0.2 / scale, inverse_curvature), torch.where(far, 1, length)
        direction = _direction(gradient, history, inverse_curvature)
        trial = effective.normalise(x - length * (LONGEST_MOVE / _largest(direction)).clamp(max=1) * direction)
        trial_energy, trial_gradient = effective.slope(trial)
        accepted = moving & (trial_energy <= energy + rounding)
        move, change = trial - x, trial_gradient - gradient
        curvature = dot(move, change)
        learned = accepted & (curvature > 0)
        _remember(history, _Secant(move, change, 1 / curvature), learned)
        bolder = torch.where(accepted, 2 * inverse_curvature, inverse_curvature)
        inverse_curvature = torch.where(learned, curvature / dot(change, change), bolder)
        x = torch.where(accepted, trial, x)
        gradient = torch.where(accepted, trial_gradient, gradient)
        energy = torch.where(accepted, trial_energy, energy)
        length = torch.where(accepted, 1, 0.3 * length)
    return Minimum(x, energy[:, 0] / x.shape[-1], (_largest(gradient) / scale)[:, 0])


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
