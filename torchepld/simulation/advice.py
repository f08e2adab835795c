"""What can be said about a run before it starts: which dt suits it, and what is legal but surely unintended."""

import numpy as np
import torch

from ..energy.bounds import frequencies, level_spreads, noise_rate
from ..energy.coefficient import probe_times
from ..energy.equilibrium import BATH_KEY, NO_EQUILIBRIUM, OUT_OF_REACH, Equilibrium, Kind, distinct_members
from ..energy.evaluation import components_of
from ..energy.polynomial import MOMENT, PRESENCE
from ..energy.system import System
from ..engines.base import Job
from ..errors import InputError, warn
from ..model.protocol import Initial, Run
from ..schemes import SCHEMES
from ..states.boundedness import warn_if_unbounded

SAFE_PHASE, COARSE_PHASE, SAMPLING_PHASE = 0.25, 1.5, 10.0  # radians per step of the fastest motion
STRONG_FRICTION = 300  # K |O|^2, beyond which float32 loses the velocity in rounding


def fastest_rate(system: System, run: Run) -> float:
    """What a step has to resolve: the fastest frequency in any member, and the noise of friction."""
    members = distinct_members(system)
    duration = run.dt * run.last_step
    return frequencies(system, members, duration).fastest + noise_rate(system, members, duration)


def safe_dt(system: System, run: Run, phase: float = SAFE_PHASE) -> float:
    fastest = fastest_rate(system, run)
    return float(f"{phase / fastest:.2g}") if fastest else float("inf")


def equilibrium_advice(system: System, run: Run) -> str:
    """Which scheme and dt suit averages in equilibrium."""

    def caveat(name: str) -> str:
        try:
            return SCHEMES[name](system, run.dt).caveat
        except InputError as error:
            return error.message

    equilibrium = Equilibrium(system)
    obstacles = equilibrium.obstacles(NO_EQUILIBRIUM)
    lacks_one = equilibrium.is_blocked(NO_EQUILIBRIUM)
    why_none = f"since {obstacles[0].reason} ({obstacles[0].key})" if obstacles else ""
    if lacks_one.all():
        return f"there is none, {why_none}"
    unreached = [obstacle for obstacle in equilibrium.obstacles(OUT_OF_REACH) if (obstacle.affects & ~lacks_one).any()]
    why_not_split = caveat("split") or (unreached[0].reason if unreached else "")
    if not why_not_split:
        advice = f'integrator = "split", exact at any dt; try dt = {safe_dt(system, run, SAMPLING_PHASE):.1g}'
    elif not caveat("metropolis"):
        advice = f'integrator = "metropolis" ("split" is not exact here: {why_not_split})'
    else:
        advice = f'integrator = "rk4" with dt = {safe_dt(system, run):g}'
    return f"{advice}. Some sweep points have none, {why_none}" if obstacles else advice


def _only_dipoles(system: System) -> bool:
    """Whether some site of more than two levels feels nothing but fields on its dipole, which only turn it."""
    polynomials = [each.polynomial for each in system.interactions]
    polynomials += [part for term in system.friction for operator in term.operators for part in operator.values()]
    variables = {variable for polynomial in polynomials for monomial in polynomial for variable in monomial}
    for sublattice, space in enumerate(system.spaces):
        if space.generators is not None and space.levels > 2:
            n, own = space.levels, {v.component for v in variables if v.sublattice == sublattice}
            used = np.reshape([system.operators[x][:n, :n] for kind, x in own if kind == MOMENT], (-1, n * n))
            span = np.array([np.eye(n), *space.generators]).reshape(4, -1)
            if np.abs(used @ np.linalg.pinv(span) @ span - used).max(initial=0) <= 1e-8 * np.abs(used).max(initial=0):
                return True
    return False


def review(job: Job, initial: Initial, follows_motion: bool = False) -> None:
    """Warn about what is probably a slip. This also finds most values that turn bad during the run."""
    system, run, members = job.system, job.run, job.system.sweep.one_per_point()
    for name in sorted(system.sweep.values.keys() - system.sweep.used):
        warn(f"parameters.{name} is not used in any formula.")
    for key in system.timed_keys():
        for time in probe_times(run.dt * run.last_step):
            system.given[key].table(np.array([time]), members)
    for key in dict.fromkeys(modes.key for modes in system.phonons):
        if all(modes.live.vanishes(members) for modes in system.phonons if modes.key == key):
            warn(f"{key}.frequency is 0, so these modes stay at 0 and couple to nothing.")
    warn_if_unbounded(system, run.dt * run.last_step)
    if job.scheme.caveat:
        warn(
            f'run.integrator = "{run.integrator}" is of second order in dt here, and not exact at any dt, because '
            f'{job.scheme.caveat}. Keep dt small, or sample the equilibrium with "metropolis".'
        )
    if not run._traits.monte_carlo:
        _review_bath(job, initial)
        review_dt(job, follows_motion)


def _review_bath(job: Job, initial: Initial) -> None:
    system, members = job.system, job.system.sweep.one_per_point()
    equilibrium = Equilibrium(system, members)
    bath = system.given[BATH_KEY]  # as the user gave it: reservoirs may well be meant for the atoms alone
    warm = bath.initial(members).ne(0).any(1).numpy() | bath.timed
    acts = any(each.kind == MOMENT for each in components_of(x.polynomial for x in system.interactions) - {PRESENCE})
    for obstacle in equilibrium.obstacles([Kind.NO_CONTACT]):
        if (warm & obstacle.affects).any() and initial.state != "thermal" and (acts or not system.coordinates):
            warn(
                "bath.temperature is above 0 where nothing couples the electrons to the bath, so they will not "
                f"thermalise. {obstacle.remedy}"
            )
    if (
        initial._is_random
        and system.lattice.moments is None
        and equilibrium.has_contact.any()
        and _only_dipoles(system)
    ):
        warn(
            "Every operator is a dipole, so each spin keeps the shortened length of its random start. "
            'Set initial.directions or site.mode = "dipole" for spins of full length, or couple the bath to Q.'
        )
    for term in system.friction if job.dtype == torch.float32 else ():
        width = max(
            level_spreads(system, part).max() for operator in term.operators for part in operator.values() or [{}]
        )
        if term.strength.bound(members, job.run.dt * job.run.last_step).largest * width**2 > STRONG_FRICTION:
            warn(f"{term.key}.friction is so strong that float32 rounding will show in the motion. Use float64.")


def review_dt(job: Job, follows_motion: bool = False) -> None:
    """A Python function is known only as far as it has run, so with one this is worth asking again at the end."""
    system, run = job.system, job.run
    if run._traits.monte_carlo:
        return
    is_exact = run._traits.exact_at_any_dt and not job.scheme.caveat
    only_samples = is_exact and system.warm and not follows_motion
    # A sweep may well begin at T = 0. Any other obstacle means that the motion itself matters.
    if only_samples and not Equilibrium(system).obstacles(set(NO_EQUILIBRIUM) - {Kind.ZERO_TEMPERATURE}):
        return
    if run.dt * fastest_rate(system, run) > COARSE_PHASE:
        warn(f"run.dt = {run.dt:g} is too coarse to follow this model's motion; {safe_dt(system, run):g} is safe.")
