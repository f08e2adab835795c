"""What a run records, and what a checkpoint has to say about it for the results to be made without the model."""

import numpy as np
from torch import Tensor

from .. import __version__
from ..algebra import inputs
from ..energy.state_layout import StateLayout
from ..engines.base import Job
from ..errors import InputError, warn
from ..measure import profiles
from ..measure.averages import SPIN_TEMPERATURE, Averages, bytes_per_member
from ..measure.histograms import count_stretches
from ..measure.observables import Observables
from ..measure.recorders import Measure, StoredRecorder, Timeline, nearest_steps, spread_steps
from ..model.protocol import Initial, Record, Run, axis
from ..results.geometry import Geometry, SiteKind
from ..results.header import Header
from .conditions import find_conditions
from .ring import ring_parameters

GRADIENT_STEPS, MOST_SHARING = 200, 8  # H is differentiated about so often, but for at least one in so many samples


def make_recorders(
    job: Job, observables: Observables, record: Record, initial: Initial | None = None
) -> dict[str, StoredRecorder]:
    run, (members, sites, _) = job.run, job.shape
    rows = spread_steps(record.series, run.last_step, record.spacing)
    series = Timeline(rows, _measuring(observables, observables.detailed, run), names=observables.detailed)
    if occupancy := job.system.occupancy:  # a vacancy's place in the state holds numbers that mean nothing
        series.constants["occupied"] = (occupancy.initial(job.members) > 0).expand(members, sites).numpy().copy()
    recorders: dict[str, StoredRecorder] = {"series": series, "averages": make_averages(job, observables, initial)}
    if len(steps := _snapshot_steps(record, run)):
        if steps[-1] > run.last_step:
            warn(f"record.snapshot_times goes beyond the run's end at t = {run.last_step * run.dt:g}. Raise run.steps.")
        listed = [] if record.sites is None else inputs.items(record.sites)
        chosen = [inputs.whole(site, "record.sites", 0, sites - 1) for site in listed]
        recorders["snapshots"] = Timeline(
            steps,
            lambda frames, _: (frames[:, :, chosen] if chosen else frames).detach().cpu().numpy(),
            sites=chosen,
        )
    if observables.profiles:
        recorders["profiles"] = profiles.Profiles(
            run.thermalize,
            run.sample_every,
            members,
            _layers(job, observables, record),
            lambda frames, steps: observables.measure_profiles(frames, steps * run.dt),
        )
    return recorders


def make_averages(job: Job, observables: Observables, initial: Initial | None) -> Averages:
    run, names = job.run, observables.averaged
    return Averages(
        run.thermalize,
        run.sample_every,
        job.shape[0],
        names,
        _measuring_averages(observables, run),
        find_conditions(job, initial),
        _histogram_stretches(job),
    )


def _histogram_stretches(job: Job) -> int:
    """0 if there is nothing to reweight. It is the same on every rank, since all have to store the same arrays."""
    system = job.system
    if system.warm and system.noise == "classical":
        return count_stretches(job.run.ensembles, system.sweep.members)
    return 0


def _measuring(observables: Observables, names: list[str], run: Run) -> Measure:
    return lambda frames, steps: observables.measure(frames, steps * run.dt, names)


def _measuring_averages(observables: Observables, run: Run) -> Measure:
    """The spin temperature's sums cost as much as all else, so frequent samples share them. Their ratio stays right."""
    names, stride = observables.averaged, int(np.clip(GRADIENT_STEPS // run.sample_every, 1, MOST_SHARING))
    cheap = [n for n, name in enumerate(names) if name not in SPIN_TEMPERATURE]

    def measure(frames: Tensor, steps: np.ndarray) -> np.ndarray:
        found = np.zeros((*frames.shape[:2], len(names)))
        in_full = (steps - run.thermalize) // run.sample_every % stride == 0
        for rows, columns in ((np.flatnonzero(in_full), range(len(names))), (np.flatnonzero(~in_full), cheap)):
            if len(rows):
                chosen = frames if len(rows) == len(frames) else frames[rows]
                values = observables.measure(chosen, steps[rows] * run.dt, [names[n] for n in columns])
                found[np.ix_(rows, np.arange(found.shape[1]), np.asarray(columns))] = values
        return found

    return measure


def _snapshot_steps(record: Record, run: Run) -> np.ndarray:
    if record.snapshot_times is None:
        return spread_steps(record.snapshots, run.last_step, record.spacing)
    times = axis(record.snapshot_times, "record.snapshot_times")
    if times.min() < 0:
        raise InputError("record.snapshot_times", "a time is negative. They count from the start of thermalisation.")
    return nearest_steps(times, run.dt)


def _layers(job: Job, observables: Observables, record: Record) -> profiles.Layers:
    positions = {name: np.asarray(each.positions) for each in observables.profiles for name in each.names}
    direction = "a" if record.direction is None else record.direction
    return profiles.Layers(positions, profiles.layer_normal(job.system.lattice.vectors, direction))


def recorder_bytes(job: Job, observables: Observables, record: Record) -> dict[str, float]:
    """What the recorders hold, with the copies that a checkpoint and the tables take, by the key that sets it."""
    run, (members, sites, _) = job.run, job.shape
    rows = run.last_step + 1
    snapshots = min(record.snapshots, rows) if record.snapshot_times is None else len(_snapshot_steps(record, run))
    snapshot_sites = sites if record.sites is None else np.size(record.sites)
    snapshot_key = "record.snapshots" if record.snapshot_times is None else "record.snapshot_times"
    needs = {
        "run.ensembles": members * 2.0 * bytes_per_member(observables.averaged, _histogram_stretches(job)),
        "record.series": members * min(record.series, rows) * 8 * 4.0 * (len(observables.detailed) + 3),
        snapshot_key: members * snapshots * 2.0 * snapshot_sites * job.system.params * job.dtype.itemsize,
    }
    if observables.profiles:
        layers = _layers(job, observables, record)
        needs["record.profiles"] = members * 2.0 * 8 * profiles.BLOCKS * len(layers.counts) * len(layers.heights)
    return needs


def make_header(job: Job, step: int, note: str) -> Header:
    """Of this rank's members at `step`, with the `note` on their start. A run's folder adds the settings."""
    system, run = job.system, job.run
    return Header(
        step=step,
        first_member=int(job.members.index[0]),
        members=system.sweep.members,
        settings={},
        release=__version__,
        last_step=run.last_step,
        dt=run.dt,
        integrator=run.integrator,
        ensembles=run.ensembles,
        sites=system.lattice.sites,
        layout=StateLayout(system.layout.levels, system.layout.modes),
        kinds=tuple(SiteKind.of(site) for site in system.sites),
        energy_unit=system.energy_unit,
        length_unit=system.length_unit,
        swept={name: values.tolist() for name, values in system.sweep.columns.items()},
        vectors=system.lattice.vectors,
        geometry=Geometry.of(system.lattice),
        ring=ring_parameters(system),
        note=note,
    )
