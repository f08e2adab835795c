"""A run as it was understood, and what it will cost."""

import dataclasses
import time
from dataclasses import dataclass

import pandas as pd

from ..engines.base import Engine, Job
from ..engines.memory import readable
from ..model.model import Model
from ..model.protocol import Initial
from ..states.initial import Start
from .advice import equilibrium_advice, safe_dt

TRIAL_SITES, TRIAL_SECONDS, SHOWN_TERMS = 2**17, 0.15, 24


@dataclass(frozen=True, eq=False)
class Description:
    """`terms` has a row per term of H. `memory` is in bytes, and `seconds` estimates the stepping alone."""

    terms: pd.DataFrame
    sites: int
    levels: int
    bonds_per_site: float
    modes_per_site: float
    sweep_points: int
    members: int
    engine: str
    memory: float
    seconds: float
    safe_dt: float
    kinds: str = ""
    equilibrium: str = ""  # the scheme and dt that suit averages in equilibrium

    def __str__(self) -> str:
        rows = [f"  {row.key:<11} {row.formula}   [{row.per_site:g} per site]" for row in self.terms.itertuples()]
        rows[SHOWN_TERMS:] = [f"  ... and {len(rows) - SHOWN_TERMS} more"] * (len(rows) > SHOWN_TERMS)
        metadata = {
            "sites": f"{self.sites}, each {self.kinds}",
            "bonds per site": f"{self.bonds_per_site:g}, each counted once",
            "modes per site": f"{self.modes_per_site:g}",
            "sweep": f"{self.sweep_points} point(s), {self.members} member(s) in all",
            "engine": self.engine,
            "memory": f"about {readable(self.memory)}",
            "run time": f"about {duration(self.seconds)}",
            "safe dt": f'{self.safe_dt:g}, with integrator = "rk4", for trajectories and spectra',
            "equilibrium": self.equilibrium,
        }
        return "\n".join(["Hamiltonian, the sum of", *rows, *(f"{name:<16}{text}" for name, text in metadata.items())])


def duration(seconds: float) -> str:
    size, unit = next(pair for pair in ((86400, "days"), (3600, "h"), (60, "min"), (0, "s")) if seconds >= 2 * pair[0])
    return f"{seconds / max(size, 1):.3g} {unit}"


def _seconds_per_step(job: Job, kind: type[Engine]) -> float:
    members, sites, _ = job.shape
    trial = dataclasses.replace(job, members=job.system.sweep.select(job.members.index[: max(1, TRIAL_SITES // sites)]))
    if job.device.type != "cpu":  # a GPU is not full at that size
        trial = job
    engine, steps, repeats = kind(trial), 1, 1
    engine.load(Start(job.system, Initial()).state(trial.members, 0, job.device).detach())
    engine.advance(0, 1)
    while True:
        began = time.perf_counter()
        for _ in range(repeats):
            engine.advance(0, steps, [steps]).cpu()
        if (elapsed := time.perf_counter() - began) > TRIAL_SECONDS:
            return elapsed / (steps * repeats) * members / trial.shape[0]
        if steps < job.run.last_step:  # beyond it, the model's values in time need not make sense
            steps = min(3 * steps, job.run.last_step)
        else:
            repeats *= 3


def describe(model: Model, job: Job, kind: type[Engine], engine: str, memory: float) -> Description:
    system, sites = job.system, job.system.lattice.sites
    rows = [(term.key, term.formula, term.count / sites) for term in system.summaries]
    bonds, modes = (sum(term.count for term in system.summaries if term.counts == what) for what in ("bonds", "modes"))
    kinds = [
        f"SU({site.dimension})" if site.mode == "SU(N)" else f"a {site.mode} spin {site.spin:g}"
        for site in system.sites
    ]
    return Description(
        terms=pd.DataFrame(rows, columns=["key", "formula", "per_site"]),
        sites=sites,
        levels=system.levels,
        bonds_per_site=bonds / sites,
        modes_per_site=modes / sites,
        sweep_points=system.sweep.points,
        members=system.sweep.members,
        engine=engine,
        memory=memory,
        seconds=_seconds_per_step(job, kind) * job.run.last_step,
        safe_dt=safe_dt(system, job.run),
        kinds=" or ".join(dict.fromkeys(kinds)),
        equilibrium=equilibrium_advice(system, job.run),
    )
