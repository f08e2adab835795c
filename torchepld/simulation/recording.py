"""What a run records, and what a checkpoint has to say about it for the results to be made without the model.

The recorders themselves are in the folder measure/. This file builds those that a `Record` asks for.
"""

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
from .footprint import DOUBLE
from .ring import ring_parameters

STEPS_BETWEEN_GRADIENTS = 200  # H is differentiated for the spin temperature about so often ...
MAX_SAMPLES_PER_GRADIENT = 8  # ... but for at least one in so many samples
STORED_COPIES = 2.0  # of what a recorder keeps: its own, and the checkpoint's
SERIES_COPIES = 4.0  # the series is also copied into its table
SERIES_INDEX_COLUMNS = 3  # member, step and time


def make_recorders(
    job: Job, observables: Observables, record: Record, initial: Initial | None = None
) -> dict[str, StoredRecorder]:
    """All recorders but the spectrum's, by the name of their part of a checkpoint."""
    run = job.run
    recorders: dict[str, StoredRecorder] = {
        "series": _make_series(job, observables, record),
        "averages": make_averages(job, observables, initial),
    }
    snapshot_steps = _snapshot_steps(record, run)
    if len(snapshot_steps):
        if snapshot_steps[-1] > run.last_step:
            warn(f"record.snapshot_times goes beyond the run's end at t = {run.last_step * run.dt:g}. Raise run.steps.")
        recorders["snapshots"] = _make_snapshots(job, record, snapshot_steps)
    if observables.profiles:
        recorders["profiles"] = _make_profiles(job, observables, record)
    return recorders


def _make_series(job: Job, observables: Observables, record: Record) -> Timeline:
    """The recorder behind series.csv."""
    run = job.run
    members, sites, _ = job.shape
    names = observables.detailed

    def measure(frames: Tensor, steps: np.ndarray) -> np.ndarray:
        return observables.measure(frames, steps * run.dt, names)

    series = Timeline(spread_steps(record.series, run.last_step, record.spacing), measure, names=names)
    if occupancy := job.system.occupancy:  # a vacancy's place in the state holds numbers that mean nothing
        is_occupied = occupancy.initial(job.members) > 0
        series.constants["occupied"] = is_occupied.expand(members, sites).numpy().copy()
    return series


def _make_snapshots(job: Job, record: Record, snapshot_steps: np.ndarray) -> Timeline:
    """The recorder that keeps the states themselves, of `record.sites` or else of all sites."""
    last_site = job.shape[1] - 1
    listed = [] if record.sites is None else inputs.items(record.sites)
    chosen_sites = [inputs.whole(site, "record.sites", 0, last_site) for site in listed]

    def keep(frames: Tensor, steps: np.ndarray) -> np.ndarray:
        kept = frames[:, :, chosen_sites] if chosen_sites else frames
        return kept.detach().cpu().numpy()

    return Timeline(snapshot_steps, keep, sites=chosen_sites)


def _make_profiles(job: Job, observables: Observables, record: Record) -> profiles.Profiles:
    """The recorder behind profiles.csv. It samples at the same steps as the averages."""
    run = job.run

    def measure(frames: Tensor, steps: np.ndarray) -> dict[str, np.ndarray]:
        return observables.measure_profiles(frames, steps * run.dt)

    return profiles.Profiles(run.thermalize, run.sample_every, job.shape[0], _layers(job, observables, record), measure)


def make_averages(job: Job, observables: Observables, initial: Initial | None) -> Averages:
    """The recorder behind thermodynamics.csv. Without `initial`, the start is taken to be thermal."""
    return Averages(
        start=job.run.thermalize,
        every=job.run.sample_every,
        members=job.shape[0],
        names=observables.averaged,
        measure=_measure_for_averages(observables, job.run),
        conditions=find_conditions(job, initial),
        stretches=_histogram_stretches(job),
    )


def _histogram_stretches(job: Job) -> int:
    """0 if there is nothing to reweight. It is the same on every rank, since all have to store the same arrays."""
    system = job.system
    if system.warm and system.noise == "classical":
        return count_stretches(job.run.ensembles, system.sweep.members)
    return 0


def _measure_for_averages(observables: Observables, run: Run) -> Measure:
    """Measures the averaged quantities, but the two sums of the spin temperature only at some of the samples.

    They need the gradient of H, which costs as much as all else. The other samples count both as 0, which lowers their
    means by the same factor and so leaves their ratio right.
    """
    names = observables.averaged
    samples_per_gradient = int(np.clip(STEPS_BETWEEN_GRADIENTS // run.sample_every, 1, MAX_SAMPLES_PER_GRADIENT))
    all_columns = list(range(len(names)))
    cheap_columns = [column for column, name in enumerate(names) if name not in SPIN_TEMPERATURE]

    def measure(frames: Tensor, steps: np.ndarray) -> np.ndarray:
        frame_count, members = frames.shape[:2]
        samples = np.zeros((frame_count, members, len(names)))
        sample_numbers = (steps - run.thermalize) // run.sample_every
        with_gradient = sample_numbers % samples_per_gradient == 0
        for is_chosen, columns in ((with_gradient, all_columns), (~with_gradient, cheap_columns)):
            rows = np.flatnonzero(is_chosen)
            if not len(rows):
                continue
            chosen_frames = frames if len(rows) == frame_count else frames[rows]  # indexing makes a copy
            values = observables.measure(chosen_frames, steps[rows] * run.dt, [names[column] for column in columns])
            samples[np.ix_(rows, np.arange(members), np.asarray(columns))] = values
        return samples

    return measure


def _snapshot_steps(record: Record, run: Run) -> np.ndarray:
    """In order, from either `record.snapshots` or `record.snapshot_times`."""
    if record.snapshot_times is None:
        return spread_steps(record.snapshots, run.last_step, record.spacing)
    times = axis(record.snapshot_times, "record.snapshot_times")
    if times.min() < 0:
        raise InputError("record.snapshot_times", "a time is negative. They count from the start of thermalisation.")
    return nearest_steps(times, run.dt)


def _layers(job: Job, observables: Observables, record: Record) -> profiles.Layers:
    """Those across `record.direction` that hold the sites or atoms of any profile."""
    positions = {}
    for profile in observables.profiles:
        for name in profile.names:
            positions[name] = np.asarray(profile.positions)
    direction = "a" if record.direction is None else record.direction
    return profiles.Layers(positions, profiles.layer_normal(job.system.lattice.vectors, direction))


def recorder_bytes(job: Job, observables: Observables, record: Record) -> dict[str, float]:
    """What the recorders hold, with the copies that a checkpoint and the tables take, by the key that sets it."""
    members, sites, _ = job.shape
    max_rows = job.run.last_step + 1
    if record.snapshot_times is None:
        snapshot_key = "record.snapshots"
        snapshots = min(record.snapshots, max_rows)
    else:
        snapshot_key = "record.snapshot_times"
        snapshots = len(_snapshot_steps(record, job.run))
    snapshot_sites = sites if record.sites is None else int(np.size(record.sites))

    # Each of these is for one member.
    snapshot_bytes = snapshot_sites * job.system.params * job.dtype.itemsize
    averages_bytes = bytes_per_member(observables.averaged, _histogram_stretches(job))
    series_bytes = min(record.series, max_rows) * DOUBLE * (len(observables.detailed) + SERIES_INDEX_COLUMNS)
    needs = {
        "run.ensembles": members * STORED_COPIES * averages_bytes,
        "record.series": members * SERIES_COPIES * series_bytes,
        snapshot_key: members * snapshots * STORED_COPIES * snapshot_bytes,
    }
    if observables.profiles:
        layers = _layers(job, observables, record)
        profile_bytes = DOUBLE * profiles.BLOCKS * len(layers.counts) * len(layers.heights)
        needs["record.profiles"] = members * STORED_COPIES * profile_bytes
    return needs


def make_header(job: Job, step: int, note: str) -> Header:
    """Of this rank's members at `step`, with the `note` on their start. A run's folder adds the settings."""
    system = job.system
    run = job.run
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
