"""What a run records, and what a checkpoint has to say about it for the results to be made without the model."""

from typing import Any

from .. import __version__
from ..engines.base import Job
from ..measure.observables import Observables
from ..measure.recorders import Measure, StoredRecorder, Timeline, spread_steps
from ..measure.thermodynamics import Averages
from ..model import inputs
from ..model.protocol import Record
from ..model.ring import ring_parameters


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
    tensors, run = job.tensors, job.run
    return {
        "release": __version__,
        "step": step,
        "last_step": run.last_step,
        "dt": run.dt,
        "ensembles": run.ensembles,
        "params": tensors.params,
        "levels": tensors.levels,
        "spin": tensors.site.spin,
        "swept": {name: values.tolist() for name, values in tensors.sweep.columns.items()},
        "vectors": tensors.lattice.vectors.tolist(),
        "ring": ring_parameters(tensors),
    }
