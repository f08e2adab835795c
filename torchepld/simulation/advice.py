"""What can be said about a run before it starts: which dt suits it, and what is legal but surely unintended.

A time step is judged by its *phase*: the radians by which the model's fastest motion advances in one step.
"""

import numpy as np
import torch

from ..energy.bounds import frequencies, level_spreads, noise_rate
from ..energy.coefficient import probe_times
from ..energy.equilibrium import BATH_KEY, NO_EQUILIBRIUM, OUT_OF_REACH, Equilibrium, Kind, distinct_members
from ..energy.evaluation import components_of
from ..energy.polynomial import MOMENT, PRESENCE, Variable
from ..energy.system import System
from ..engines.base import Job
from ..errors import InputError, warn
from ..model.protocol import Initial, Run
from ..schemes import SCHEMES
from ..states.boundedness import warn_if_unbounded

SAFE_PHASE = 0.25  # at which "rk4" follows the motion well
COARSE_PHASE = 1.5  # above which a run that has to follow the motion gets a warning
SAMPLING_PHASE = 10.0  # suggested for "split" where only its equilibrium matters, which is exact at any dt
STRONG_FRICTION = 300  # K |O|^2, beyond which float32 loses the velocity in rounding
STEPS_BETWEEN_REVIEWS = 100  # so that a loop over `advance(1)` does not bound the frequencies at every step
SPAN_TOLERANCE = 1e-8  # the relative remainder up to which an operator counts as a combination of others


def fastest_rate(system: System, run: Run) -> float:
    """What a step has to resolve: the fastest frequency in any member, and the noise of friction."""
    members = distinct_members(system)
    duration = run.dt * run.last_step
    return frequencies(system, members, duration).fastest + noise_rate(system, members, duration)


def safe_dt(system: System, run: Run, phase: float = SAFE_PHASE) -> float:
    """The time step that has this `phase`, to two digits. It is infinite if nothing moves."""
    fastest = fastest_rate(system, run)
    if not fastest:
        return float("inf")
    return float(f"{phase / fastest:.2g}")


def equilibrium_advice(system: System, run: Run) -> str:
    """Which scheme and dt suit averages in equilibrium: "split" where it is exact, else "metropolis", else "rk4"."""
    equilibrium = Equilibrium(system)
    obstacles = equilibrium.obstacles(NO_EQUILIBRIUM)
    has_none = equilibrium.is_blocked(NO_EQUILIBRIUM)  # (members,)
    why_none = f"since {obstacles[0].reason} ({obstacles[0].key})" if obstacles else ""
    if has_none.all():
        return f"there is none, {why_none}"

    # "split" is a dynamics, so it also fails where there is an equilibrium that the bath cannot reach.
    unreached = [obstacle for obstacle in equilibrium.obstacles(OUT_OF_REACH) if (obstacle.affects & ~has_none).any()]
    why_not_split = _why_inexact("split", system, run)
    if not why_not_split and unreached:
        why_not_split = unreached[0].reason

    if not why_not_split:
        advice = f'integrator = "split", exact at any dt; try dt = {safe_dt(system, run, SAMPLING_PHASE):.1g}'
    elif not _why_inexact("metropolis", system, run):
        advice = f'integrator = "metropolis" ("split" is not exact here: {why_not_split})'
    else:
        advice = f'integrator = "rk4" with dt = {safe_dt(system, run):g}'
    return f"{advice}. Some sweep points have none, {why_none}" if obstacles else advice


def _why_inexact(integrator: str, system: System, run: Run) -> str:
    """Why a scheme refuses this model or does not sample it exactly, or "" if it does."""
    try:
        return SCHEMES[integrator](system, run.dt).caveat
    except InputError as error:
        return error.message


def review(job: Job, initial: Initial, follows_motion: bool = False) -> None:
    """Warn about what is probably a slip. This also finds most values that turn bad during the run.

    `follows_motion` says that the trajectory itself is wanted, as for a spectrum, and not only its averages.
    """
    system = job.system
    run = job.run
    members = system.sweep.one_per_point()
    duration = run.dt * run.last_step

    for name in sorted(system.sweep.values.keys() - system.sweep.used):
        warn(f"parameters.{name} is not used in any formula.")
    for key in system.timed_keys():
        for time in probe_times(duration):
            system.given[key].table(np.array([time]), members)  # only for the error that a bad value raises
    for key in dict.fromkeys(modes.key for modes in system.phonons):
        if all(modes.live.vanishes(members) for modes in system.phonons if modes.key == key):
            warn(f"{key}.frequency is 0, so these modes stay at 0 and couple to nothing.")
    warn_if_unbounded(system, duration)
    if job.scheme.caveat:
        warn(
            f'run.integrator = "{run.integrator}" is of second order in dt here, and not exact at any dt, because '
            f'{job.scheme.caveat}. Keep dt small, or sample the equilibrium with "metropolis".'
        )
    if not run._traits.monte_carlo:
        equilibrium = Equilibrium(system, members)
        _warn_if_bath_is_out_of_touch(equilibrium, initial)
        _warn_if_spins_stay_short(equilibrium, initial)
        _warn_if_friction_is_too_strong(job)
        review_dt(job, follows_motion)


def _warn_if_bath_is_out_of_touch(equilibrium: Equilibrium, initial: Initial) -> None:
    """A temperature that the electrons never feel is a slip, unless it serves a thermal start or the phonons alone."""
    system = equilibrium.system
    bath = system.given[BATH_KEY]  # as the user gave it: reservoirs may well be meant for the atoms alone
    is_warm = bath.initial(equilibrium.members).ne(0).any(1).numpy() | bath.timed
    components = components_of(interaction.polynomial for interaction in system.interactions) - {PRESENCE}
    acts_on_electrons = any(component.kind == MOMENT for component in components)
    is_about_electrons = acts_on_electrons or not system.coordinates
    for obstacle in equilibrium.obstacles([Kind.NO_CONTACT]):
        if (is_warm & obstacle.affects).any() and initial.state != "thermal" and is_about_electrons:
            warn(
                "bath.temperature is above 0 where nothing couples the electrons to the bath, so they will not "
                f"thermalise. {obstacle.remedy}"
            )


def _warn_if_spins_stay_short(equilibrium: Equilibrium, initial: Initial) -> None:
    """A random state of a spin S > 1/2 has a dipole shorter than S, and a field on the dipole can only turn it."""
    system = equilibrium.system
    starts_at_random = initial._is_random and system.lattice.moments is None
    if starts_at_random and equilibrium.has_contact.any() and _has_site_with_only_dipoles(system):
        warn(
            "Every operator is a dipole, so each spin keeps the shortened length of its random start. "
            'Set initial.directions or site.mode = "dipole" for spins of full length, or couple the bath to Q.'
        )


def _has_site_with_only_dipoles(system: System) -> bool:
    """Whether some site of more than two levels feels nothing but fields on its dipole."""
    polynomials = [interaction.polynomial for interaction in system.interactions]
    for term in system.friction:
        for operator in term.operators:
            polynomials += operator.values()
    variables: set[Variable] = set()
    for polynomial in polynomials:
        for monomial in polynomial:
            variables.update(monomial)

    for sublattice, space in enumerate(system.spaces):
        if space.generators is None or space.levels <= 2:
            continue
        n = space.levels
        components = {variable.component for variable in variables if variable.sublattice == sublattice}
        matrices = [system.operators[number][:n, :n] for kind, number in components if kind == MOMENT]
        operators = np.reshape(matrices, (-1, n * n))
        # Project each operator onto the span of 1, Sx, Sy and Sz, and see whether anything is left over.
        span = np.array([np.eye(n), *space.generators]).reshape(4, -1)
        remainder = operators @ np.linalg.pinv(span) @ span - operators
        if np.abs(remainder).max(initial=0) <= SPAN_TOLERANCE * np.abs(operators).max(initial=0):
            return True
    return False


def _warn_if_friction_is_too_strong(job: Job) -> None:
    """Of each friction that float32 cannot carry. The size |O| of an operator is the spread of its levels."""
    if job.dtype != torch.float32:
        return
    system = job.system
    members = system.sweep.one_per_point()
    for term in system.friction:
        spreads = []
        for operator in term.operators:
            polynomials = list(operator.values()) or [{}]
            spreads += [level_spreads(system, polynomial).max() for polynomial in polynomials]
        operator_size = max(spreads)
        friction = term.strength.bound(members, job.run.dt * job.run.last_step).largest
        if friction * operator_size**2 > STRONG_FRICTION:
            warn(f"{term.key}.friction is so strong that float32 rounding will show in the motion. Use float64.")


def review_dt(job: Job, follows_motion: bool = False) -> None:
    """Warn if dt is too coarse, unless the run only samples an equilibrium with a scheme that is exact at any dt."""
    system = job.system
    run = job.run
    if run._traits.monte_carlo:
        return
    is_exact = run._traits.exact_at_any_dt and not job.scheme.caveat
    only_samples = is_exact and system.warm and not follows_motion
    # A sweep may well begin at T = 0. Any other obstacle means that the motion itself matters.
    if only_samples and not Equilibrium(system).obstacles(set(NO_EQUILIBRIUM) - {Kind.ZERO_TEMPERATURE}):
        return
    if run.dt * fastest_rate(system, run) > COARSE_PHASE:
        warn(f"run.dt = {run.dt:g} is too coarse to follow this model's motion; {safe_dt(system, run):g} is safe.")


class TimeStepMonitor:
    """Reviews dt again as a run goes, since how large and fast a Python function gets is known only once it has run.

    It does nothing unless the model `has_functions`, and nothing more once it has seen dt to be too coarse.
    """

    def __init__(self, job: Job, has_functions: bool, follows_motion: bool) -> None:
        self.job = job
        self.has_functions = has_functions
        self.follows_motion = follows_motion
        self.fastest_seen = fastest_rate(job.system, job.run) if has_functions else 0.0
        self.next_review = 0  # a step

    def review_if_due(self, step: int) -> None:
        if step >= self.next_review:
            self.review(step)

    def review(self, step: int) -> None:
        """Bound the frequencies anew, with all that the functions have returned up to `step`."""
        if self.has_functions and self.fastest_seen * self.job.run.dt <= COARSE_PHASE:
            self.fastest_seen = fastest_rate(self.job.system, self.job.run)
            self.next_review = step + STEPS_BETWEEN_REVIEWS
            if self.fastest_seen * self.job.run.dt > COARSE_PHASE:
                review_dt(self.job, self.follows_motion)
