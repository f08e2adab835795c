"""What a run's samples stand for: the model's `Equilibrium`, joined with the scheme and the start.

Samples are *canonical* if they follow exp(-H / T). Only then are their variances the specific heat and the
susceptibilities. What is found here is stored with the averages, so that their table can be made without the model.
"""

import numpy as np
import torch
from torch import Tensor

from ..energy.equilibrium import (
    NO_EQUILIBRIUM,
    OUT_OF_REACH,
    SAME_TEMPERATURE,
    SEVERAL_TEMPERATURES,
    Equilibrium,
    Kind,
    hamiltonian_axes,
    has_timed_reservoir,
    timed_weight_keys,
)
from ..engines.base import TABLE_ELEMENTS, Engine, Job
from ..errors import warn
from ..measure.averages import Conditions
from ..measure.thermodynamics import UNRESOLVED
from ..model.protocol import Initial
from ..states.effective_energy import EffectiveEnergy
from ..states.global_moves import Turning
from .damping import level_splitting, relaxation_times
from .ranks import Ranks

MIN_TEMPERATURE_IN_ROUNDINGS = 50  # of the level splitting; less heat than that is lost in the rounding of the state
MANY_STARTS = 8  # thermal starts from which the members' scatter shows the spread of the order's direction


def find_conditions(job: Job, initial: Initial | None) -> Conditions:
    """What the model says about the statistics of a job's members. Without `initial`, the start is taken as thermal."""
    system = job.system
    run = job.run
    thermal_start = initial is None or (initial.state == "thermal" and initial.phonons in (None, "random"))
    changes = Changes(job)
    equilibrium = Equilibrium(system, job.members, changes.first_sample_time)
    hottest = equilibrium.hottest  # (members,)
    no_member = np.zeros(len(hottest), bool)

    # Whether values do change in time is seen as the run goes, so a pulse that has ended does no harm.
    canonical = ~equilibrium.is_blocked(set(NO_EQUILIBRIUM) - {Kind.TIME_DEPENDENCE})
    conserved = no_member
    if canonical.any() and not run._traits.monte_carlo and equilibrium.obstacles(OUT_OF_REACH):
        # What the bath cannot change keeps the distribution that the start gave it.
        needs_bath = ~_starts_canonical(job, initial, changes)
        canonical &= ~(needs_bath & equilibrium.is_blocked([Kind.NO_CONTACT]))
        conserved = canonical & needs_bath & equilibrium.is_blocked([Kind.CONSERVED_MOMENT])

    relaxation = np.zeros(len(hottest))
    unresolved = no_member
    zero_point_heat = no_member
    if hottest.any() or system.noise == "quantum":
        splitting = level_splitting(job)
        min_temperature = MIN_TEMPERATURE_IN_ROUNDINGS * torch.finfo(job.dtype).eps * splitting
        unresolved = (hottest > 0) & (hottest < min_temperature)
        # A level splitting D feels the temperature (D / 2) coth(D / 2T), which at T = D is 8% above T.
        zero_point_heat = (system.noise == "quantum") & equilibrium.has_contact & (hottest < splitting)
        if hottest.any() and not run._traits.monte_carlo:
            time_between_samples = run.dt * run.sample_every
            relaxation = relaxation_times(job, splitting, hottest) / time_between_samples
    if unresolved.any():
        warn(f"At T = {hottest[unresolved].max():g} the run {UNRESOLVED}.")

    return Conditions(
        warm=hottest > 0,
        canonical=canonical,
        relaxation=relaxation,
        unresolved=unresolved,
        thermal_start=thermal_start,
        members_differ=system.sweep.members_differ,
        varies=changes.varies,
        flags={
            "conserved": conserved,
            "zero_point_heat": zero_point_heat,
            "several_temperatures": equilibrium.is_blocked(SEVERAL_TEMPERATURES),
            "timed_reservoir": np.full(len(hottest), has_timed_reservoir(system)),
        },
        noise=system.noise if system.filters else "classical",
        hamiltonian_axes=hamiltonian_axes(system, changes.first_sample_time),
    )


def _starts_canonical(job: Job, initial: Initial | None, changes: "Changes") -> np.ndarray:
    """(members,): whether the members of a point together follow exp(-H / T) at the first sample, even with no bath.

    Each then keeps the energy that it started with, so it takes several thermal starts of one Hamiltonian.
    """
    system = job.system
    is_thermal = initial is None or (initial.state == "thermal" and (initial.phonons is None or not system.phonons))
    if not is_thermal or job.run.ensembles == 1 or system.sweep.members_differ:
        return np.zeros(job.shape[0], bool)
    return ~changes.between(0, job.run.thermalize)  # with no bath, a pulse is never forgotten


@torch.no_grad()
def warn_if_order_is_stuck(job: Job, initial: Initial, engine: Engine, ranks: Ranks) -> None:
    """Warn if a Monte Carlo run that has ended was too short to turn its order as a whole. All ranks call it.

    Moves of single sites turn an ordered magnet very slowly. Many thermal starts vary its direction all the same, and
    so do swaps with a hot point.
    """
    run = job.run
    has_many_starts = initial.state == "thermal" and run.ensembles >= MANY_STARTS
    if not run.steps or has_many_starts:
        return
    effective = EffectiveEnergy(job.system, job.members, run.seed, job.device)
    point = effective.point(engine.read().double().permute(2, 0, 1))
    temperature = effective.values[job.system.temperature][:, :1]  # (members | 1, 1)
    turning = Turning(effective, point, temperature, run.last_step)
    stuck = turning.is_stuck()  # (members, 1)
    if run.tempering:
        columns = torch.broadcast_tensors(stuck.double(), turning.ordered.double(), temperature)
        any_is_stuck = _stuck_despite_swaps(job, ranks, torch.cat(columns, 1).cpu().numpy())
    else:
        any_is_stuck = bool(stuck.any())
    if any_is_stuck:
        warn(
            "The run is too short to turn the order in its weak field or anisotropy, so what depends on its direction "
            'still shows the start. Use initial.state = "thermal" with many run.ensembles, or raise run.steps.'
        )


def _stuck_despite_swaps(job: Job, ranks: Ranks, local_rows: np.ndarray) -> bool:
    """Whether a stuck member has no partner along the tempering axis that is disordered, or else hotter and free.

    `local_rows` is (members, 3), for this rank's: whether each is stuck, whether it is ordered, and its temperature.
    """
    sweep = job.system.sweep
    # Ranks without members come last, and their stand-ins are cut off.
    all_rows = np.concatenate(ranks.all_gather(local_rows))[: sweep.members]
    stuck, ordered, temperature = all_rows.T.reshape(3, *sweep.shape, sweep.ensembles)
    axis = list(sweep.columns).index(str(job.run.tempering))
    melts = (ordered == 0).any(axis, keepdims=True)
    hottest_free = np.where(stuck == 0, temperature, 0).max(axis, keepdims=True)
    freed = melts | (hottest_free > temperature * (1 + SAME_TEMPERATURE))
    return bool(((stuck > 0) & ~freed).any())


class Changes:
    """Compares the values in H and T that may depend on time, at every step, with those at the first sample.

    So a pulse or an annealing that ends within the thermalisation leaves an equilibrium, and no later one is missed.
    """

    def __init__(self, job: Job) -> None:
        self.job = job
        self.first_sample_time = job.run.thermalize * job.run.dt
        times = np.array([self.first_sample_time])
        timed = [job.system.given[key] for key in timed_weight_keys(job.system)]
        # (members | 1, items | 1) for each coefficient
        self.references = {coefficient: coefficient.table(times, job.members)[0].detach() for coefficient in timed}
        # (members | 1, 1): the highest of any site
        self.temperature = job.system.temperature.table(times, job.members)[0].detach().amax(1, keepdim=True)

    def between(self, first: int, last: int) -> np.ndarray:
        """(members,): whether a value differs at any of the steps from `first` to `last`."""
        members, sites, _ = self.job.shape
        changed = np.zeros(members, bool)
        steps_at_once = max(1, TABLE_ELEMENTS // (members * sites))
        for coefficient, reference in self.references.items():
            # The tail of a pulse is never quite 0, but a change far below T does not show in exp(-H / T).
            tolerance = SAME_TEMPERATURE * torch.maximum(reference.abs(), self.temperature)
            for begin in range(first, last + 1, steps_at_once):
                if changed.all():
                    return changed
                times = np.arange(begin, min(begin + steps_at_once, last + 1)) * self.job.run.dt
                table = coefficient.table(times, self.job.members).detach()  # (times, members | 1, items | 1)
                changed |= ((table - reference).abs() > tolerance).any(2).any(0).numpy()
        return changed

    def varies(self, steps: np.ndarray, frames: Tensor) -> np.ndarray:
        """(members,): whether H or T has changed since the sample before `steps`, whose states are the `frames`."""
        run = self.job.run
        previous_sample = max(run.thermalize, steps[0] - run.sample_every)
        return self._extra_energy_varies(steps, frames) | self.between(previous_sample + 1, steps[-1])

    @torch.no_grad()
    def _extra_energy_varies(self, steps: np.ndarray, frames: Tensor) -> np.ndarray:
        """(members,). The user's functions can only be asked, so they get each sample's state at three times."""
        run = self.job.run
        members = self.job.shape[0]
        if not self.job.system.extra:
            return np.zeros(members, bool)
        changed = torch.zeros(members, dtype=torch.bool, device=frames.device)  # read back once, at the end
        for function in self.job.system.extra:
            for step, frame in zip(steps, frames):
                reference = function(frame, self.first_sample_time)
                # An irrational share of the interval is out of step with the samples, and so with any drive that they
                # are in step with.
                earlier_step = max(run.thermalize, step - run.sample_every * (step * np.e % 1))
                for probed_step in (step, earlier_step):
                    change = function(frame, float(probed_step * run.dt)) - reference
                    changed |= change.abs() > SAME_TEMPERATURE * reference.abs()
        return changed.cpu().numpy()
