"""What a run records, and what a checkpoint has to say about it for the results to be made without the model."""

from typing import Any

from .. import __version__
from ..algebra import inputs
from ..engines.base import Job
from ..measure.observables import Observables
from ..measure.recorders import Measure, StoredRecorder, Timeline, spread_steps
from ..measure.thermodynamics import Averages
from ..protocol import Record
from .geometry import describe_lattice
from .ring import ring_parameters


def make_recorders(job: Job, observables: Observables, record: Record) -> dict[str, StoredRecorder]:
    run, (members, sites, _) = job.run, job.shape
    detailed, averaged = observables.detailed, observables.averaged

    def measuring(names: list[str]) -> Measure:
        return lambda frames, steps: observables.measure(frames, steps * run.dt, names)

    rows = spread_steps(record.series, run.last_step, record.spacing)
    recorders: dict[str, StoredRecorder] = {
        "series": Timeline(rows, measuring(detailed), names=detailed),
        "averages": Averages(run.thermalize, run.sample_every, members, averaged, measuring(averaged)),
    }
    if record.snapshots:
        listed = [] if record.sites is None else inputs.items(record.sites)
        chosen = [inputs.whole(site, "record.sites", 0, sites - 1) for site in listed]
        recorders["snapshots"] = Timeline(
            spread_steps(record.snapshots, run.last_step, record.spacing),
            lambda frames, _: (frames[:, :, chosen] if chosen else frames).detach().cpu().numpy(),
            sites=chosen,
        )
    return recorders


def header(job: Job, step: int) -> dict[str, Any]:
    system, run = job.system, job.run
    return {
        "release": __version__,
        "step": step,
        "last_step": run.last_step,
        "dt": run.dt,
        "ensembles": run.ensembles,
        "params": system.params,
        "levels": system.levels,
        "spin": system.site.spin,
        "swept": {name: values.tolist() for name, values in system.sweep.columns.items()},
        "vectors": system.lattice.vectors.tolist(),
        "lattice": describe_lattice(system.lattice),
        "ring": ring_parameters(system),
    }
