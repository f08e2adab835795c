"""The minimum below a state, by batched L-BFGS. Every member keeps its own history, step and verdict.

`descend` goes downhill, `relax` also leaves saddles, and `polish` takes the force that is left down to rounding. All
work on *points* of an `EffectiveEnergy`. A *relative* force or energy is one in units of `force_scale`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra.noise import Stream
from ..energy.rotations import has_spins, torque, turned_by
from .effective_energy import EffectiveEnergy, require_builtin_terms
from .lbfgs import Lbfgs, largest

# A descent
MAX_ITERATIONS = 3000  # after which it gives up
TOLERANCE = 1e-11  # the largest relative force at which it stops
MAX_STATIONARY_FORCE = 1e-6  # the largest relative force at which a state still counts as stationary
FIRST_MOVE = 0.2  # under a relative force of 1, before anything is known of the curvature
MAX_MOVE = 0.4  # of any component in one step; amplitudes lie on unit spheres, which a longer step would leave far
MIN_STEP_FRACTION = 1e-8  # of the quasi-Newton step; a member whose steps fail down to this has stalled
ENERGY_ROUNDING = 1e-14  # relative: a step may go uphill by this, since near a minimum the gain is below rounding

# Turns of all spins together, within a descent
TURN_AT = (40, 120, 400, 1200)  # the iterations at which they are tried
MAX_TURN_STEPS = 40  # each time
MAX_TURN = 0.8  # radians in one step
MIN_TURN = 1e-3  # radians in all; a smaller turn is not worth the loss of the descent's history
MIN_TURN_STEP_FRACTION = 1e-3  # as MIN_STEP_FRACTION
TURN_TOLERANCE = 0.01  # of the descent's, for the torque per site

# Kicks off a saddle
KICK = 0.03  # times a random point
MAX_KICKS = 8  # in a row that each lead lower
MIN_KICK_GAIN = 1e-11  # relative, per site; a kick that gains less has only found the same minimum again

# Polishing
POLISHES = 2  # descents, each with a fresh history
POLISH_TOLERANCE = 2e-15  # about the rounding of a relative force
POLISH_ITERATIONS = 100  # of each, since rounding may keep the force above that tolerance


class Minimum(NamedTuple):
    """Where each member's descent has ended."""

    amplitudes: Tensor  # (components, members, sites): a point of the `EffectiveEnergy`
    energy: Tensor  # (members,) per site, with the phonons at rest
    residual: Tensor  # (members,) the largest relative force left


def force_scale(effective: EffectiveEnergy) -> Tensor:
    """(members, 1): the unit of forces and energies, which is the force in a random state.

    On a cell of one site the forces may cancel and leave only rounding, so it is at least a tenth of a site's energy.
    """
    energy, _ = effective.slope(effective.random(Stream.MINIMISER))
    energy_per_site = energy.abs() / effective.system.lattice.sites
    return torch.maximum(effective.scale(), 0.1 * energy_per_site)


def _turn_downhill(effective: EffectiveEnergy, x: Tensor, wanted: Tensor, min_torque: Tensor) -> tuple[Tensor, Tensor]:
    """Minimise over rotations of all spins together.

    A weak anisotropy leaves a shallow, curved valley, which straight steps follow only by creeping.

    Args:
        effective: The energy.
        x: The point to start from.
        wanted: (members, 1), which members are to turn.
        min_torque: (members, 1), the torque per site at which a member stops.

    Returns:
        The new point, and (members, 1) whether each member has turned by more than MIN_TURN.
    """
    system = effective.system
    sites = x.shape[-1]
    energy, gradient = effective.slope(x)
    torques = torque(system, x, gradient)  # (3, members, 1): the gradient by the rotation vector
    # The first step is as long as is allowed. The clamp keeps a torque of 0 from being divided by.
    search = Lbfgs(torques, MAX_TURN / largest(torques).clamp(min=1e-300), MAX_TURN)
    angle_travelled = torch.zeros_like(energy)
    for _ in range(MAX_TURN_STEPS):
        moving = wanted & (largest(torques) > min_torque * sites) & (search.length > MIN_TURN_STEP_FRACTION)
        if not moving.any():
            break
        rotation = torch.where(moving, search.move(torques), 0)
        trial = effective.normalise(turned_by(system, x, rotation[..., 0].T))
        trial_energy, gradient = effective.slope(trial)
        accepted = moving & (trial_energy < energy)
        torque_change = torque(system, trial, gradient) - torques
        search.learn(rotation, torque_change, accepted)

        x = torch.where(accepted, trial, x)
        torques = torch.where(accepted, torques + torque_change, torques)
        energy = torch.where(accepted, trial_energy, energy)
        angle_travelled += accepted * largest(rotation)
    return x, angle_travelled > MIN_TURN


def descend(
    effective: EffectiveEnergy, x: Tensor, tolerance: float = TOLERANCE, iterations: int | None = None
) -> Minimum:
    """Go downhill from the point `x` until the relative force is below `tolerance`. It may end on a saddle.

    `iterations` lowers the limit on the steps. With 0, this only gives the energy and the force at `x`.
    """
    sites = x.shape[-1]
    scale = force_scale(effective)
    energy, gradient = effective.slope(x)
    rounding = ENERGY_ROUNDING * (scale * sites + energy.abs())
    search = Lbfgs(gradient, FIRST_MOVE / scale, MAX_MOVE, boldness=2)
    max_iterations = MAX_ITERATIONS if iterations is None else min(iterations, MAX_ITERATIONS)
    for iteration in range(max_iterations):
        moving = (largest(gradient) > tolerance * scale) & (search.length > MIN_STEP_FRACTION)
        if not moving.any():
            break
        if iteration in TURN_AT and has_spins(effective.system):
            turned, has_turned = _turn_downhill(effective, x, moving, TURN_TOLERANCE * tolerance * scale)
            x = torch.where(has_turned, turned, x)
            energy, gradient = effective.slope(x)
            search.restart(has_turned)

        # The step is straight, and its end is put back on the spheres.
        trial = effective.normalise(x + search.move(gradient))
        trial_energy, trial_gradient = effective.slope(trial)
        accepted = moving & (trial_energy <= energy + rounding)
        search.learn(trial - x, trial_gradient - gradient, accepted)

        x = torch.where(accepted, trial, x)
        gradient = torch.where(accepted, trial_gradient, gradient)
        energy = torch.where(accepted, trial_energy, energy)
    return Minimum(x, energy=energy[:, 0] / sites, residual=(largest(gradient) / scale)[:, 0])


def _where(condition: Tensor, then: Minimum, otherwise: Minimum) -> Minimum:
    """Member by member, one minimum or the other. The `condition` is (members,)."""
    return Minimum(
        torch.where(condition[:, None], then.amplitudes, otherwise.amplitudes),
        torch.where(condition, then.energy, otherwise.energy),
        torch.where(condition, then.residual, otherwise.residual),
    )


def relax(effective: EffectiveEnergy, amplitudes: Tensor) -> Minimum:
    """The minimum below the point `amplitudes`. A saddle is left by a small kick; a true minimum is not moved."""
    require_builtin_terms(effective.system, "the minimiser")
    scale = force_scale(effective)[:, 0]
    best = descend(effective, amplitudes)
    # A member is kicked until the first kick that leads no lower, so its result does not depend on the others.
    improving = torch.ones_like(best.energy, dtype=torch.bool)
    for number in range(1, MAX_KICKS + 1):
        kick_size = KICK * improving[:, None]
        kicked = effective.normalise(best.amplitudes + kick_size * effective.random(Stream.MINIMISER, number))
        candidate = descend(effective, kicked)
        improving &= candidate.energy < best.energy - MIN_KICK_GAIN * scale
        if not improving.any():
            break
        best = _where(improving, candidate, best)
    return best


def polish(effective: EffectiveEnergy, amplitudes: Tensor) -> Minimum:
    """Take a minimum's force down to rounding, since the smallest gap that can be told from 0 goes with it."""
    best = descend(effective, amplitudes, iterations=0)
    for _ in range(POLISHES):
        candidate = descend(effective, best.amplitudes, POLISH_TOLERANCE, POLISH_ITERATIONS)
        # The energies are equal to rounding, so only the forces can tell which is better.
        best = _where(candidate.residual < best.residual, candidate, best)
    return best
