"""The minimum below a state, by batched L-BFGS. Every member keeps its own history, step and verdict."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..algebra.noise import Stream
from ..energy.sweep import Members
from ..energy.system import System
from ..errors import warn
from .effective_energy import EffectiveEnergy, dot, require_builtin_terms, unit

HISTORY, MOST_ITERATIONS, MOST_KICKS = 6, 3000, 8
TOLERANCE, ACCEPTABLE = 1e-11, 1e-6  # the largest force left, relative to that in a random state
KICK, LONGEST_MOVE = 0.03, 0.4
ROUNDING, POLISHES, POLISH_ITERATIONS = 2e-15, 2, 100


class Minimum(NamedTuple):
    amplitudes: Tensor  # (2N, members, sites)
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


def descend(
    effective: EffectiveEnergy, x: Tensor, tolerance: float = TOLERANCE, iterations: int | None = None
) -> Minimum:
    """Go downhill from the amplitudes `x` until the relative force is below `tolerance`. It may end on a saddle."""
    scale = effective.scale()
    energy, gradient = effective.slope(x)
    rounding = 1e-14 * (scale * x.shape[-1] + energy.abs())
    history = [_Secant(0 * x, 0 * x, 0 * energy)] * HISTORY
    inverse_curvature, length = 0.2 / scale, torch.ones_like(energy)
    for _ in range(MOST_ITERATIONS if iterations is None else iterations):
        moving = (_largest(gradient) > tolerance * scale) & (length > 1e-8)
        if not moving.any():
            break
        direction = _direction(gradient, history, inverse_curvature)
        trial = unit(x - length * (LONGEST_MOVE / _largest(direction)).clamp(max=1) * direction)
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
    scale = effective.scale()[:, 0]
    best = descend(effective, amplitudes)
    improving = torch.ones_like(best.energy, dtype=torch.bool)
    for number in range(1, MOST_KICKS + 1):
        kicked = unit(best.amplitudes + KICK * improving[:, None] * effective.random(Stream.MINIMISER, number))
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


def ground_state(system: System, members: Members, starts: int, seed: int, device: torch.device) -> Minimum:
    """The lowest of `starts` minima. Members with the same Hamiltonian share the search."""
    leaders = members.index if system.sweep.members_differ else members.points * members.ensembles
    leaders, leader_of = np.unique(leaders, return_inverse=True)
    single = EffectiveEnergy(system, system.sweep.select(leaders), seed, device)
    begin = torch.cat([single.random(Stream.INITIAL_ELECTRONS, start) for start in range(starts)], 1)
    found = relax(EffectiveEnergy(system, system.sweep.select(np.tile(leaders, starts)), seed, device), begin)
    winner = found.energy.view(starts, -1).argmin(0) * len(leaders) + torch.arange(len(leaders), device=device)
    winner = winner[leader_of]
    return Minimum(found.amplitudes[:, winner], found.energy[winner], found.residual[winner])


def report(minimum: Minimum) -> str:
    """A line on convergence, and a warning if there was none."""
    worst = float(minimum.residual.max())
    if worst > ACCEPTABLE:
        warn(f"The minimiser did not converge: a relative force of {worst:.1e} is left. Try a smaller lattice.size.")
    verdict = "converged" if worst <= ACCEPTABLE else "did not converge"
    lowest = float(minimum.energy.min())
    return f"the minimiser {verdict}: lowest energy {lowest:.10g} per site, relative force {worst:.0e}"
