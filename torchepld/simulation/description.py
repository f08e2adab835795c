"""A run as it was understood, and what it will cost: the output of `torchepld show`."""

import dataclasses
import time
from dataclasses import dataclass

import pandas as pd

from ..energy.system import System
from ..engines.base import Engine, Job
from ..engines.memory import readable
from ..model.protocol import Initial
from ..states.initial import Start
from .advice import equilibrium_advice, safe_dt

TRIAL_SITES = 2**17  # a CPU is timed on members with about so many sites in all, and the time is scaled up
MIN_TRIAL_SECONDS = 0.15  # a shorter timing is too noisy, and is repeated with more steps
MAX_TERMS_SHOWN = 24  # so that a model with hundreds of bonds still fits on a screen
SECONDS_PER_UNIT = {"days": 86400, "h": 3600, "min": 60}


@dataclass(frozen=True, eq=False)
class Description:
    """What `Simulation.describe` gives. Print it for a summary.

    Args:
        terms: A row for each term of H, with its `key`, its `formula`, and how many of it there are `per_site`.
        sites: Those of one member's lattice.
        levels: N, the largest number of levels of a site.
        bonds_per_site: With each bond counted once.
        modes_per_site: The phonon modes.
        sweep_points: The combinations of the swept parameters.
        members: Those of all sweep points together.
        engine: As `Simulation.engine`.
        memory: An estimate of the peak on the device that integrates, in bytes.
        seconds: An estimate for the stepping alone, without the start and the measurements.
        safe_dt: A time step at which "rk4" follows the motion.
        kinds: The kinds of site, in words.
        equilibrium: The scheme and dt that suit averages in equilibrium, in words.
    """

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
    equilibrium: str = ""

    def __str__(self) -> str:
        rows = [f"  {row.key:<11} {row.formula}   [{row.per_site:g} per site]" for row in self.terms.itertuples()]
        hidden = len(rows) - MAX_TERMS_SHOWN
        if hidden > 0:
            rows = [*rows[:MAX_TERMS_SHOWN], f"  ... and {hidden} more"]
        facts = {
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
        rows += [f"{name:<16}{text}" for name, text in facts.items()]
        return "\n".join(["Hamiltonian, the sum of", *rows])


def duration(seconds: float) -> str:
    """In the largest unit of which there are at least two."""
    for unit, size in SECONDS_PER_UNIT.items():
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"


def _seconds_per_step(job: Job, engine_class: type[Engine]) -> float:
    """For all of the job's members, from timing a fresh engine on a random state."""
    members, sites, _ = job.shape
    trial = job  # a GPU is not full at `TRIAL_SITES`, so its time could not be scaled up from there
    if job.device.type == "cpu":
        first_members = job.members.index[: max(1, TRIAL_SITES // sites)]
        trial = dataclasses.replace(job, members=job.system.sweep.select(first_members))
    engine = engine_class(trial)
    engine.load(Start(job.system, Initial()).state(trial.members, 0, job.device).detach())
    engine.advance(0, 1)  # untimed, since a first step has costs that later ones have not

    steps = 1
    repeats = 1
    while True:
        began = time.perf_counter()
        for _ in range(repeats):
            engine.advance(0, steps, [steps]).cpu()  # fetching a frame waits for a GPU to finish
        elapsed = time.perf_counter() - began
        if elapsed > MIN_TRIAL_SECONDS:
            return elapsed / (steps * repeats) * members / trial.shape[0]
        if steps < job.run.last_step:  # beyond it, the model's values in time need not make sense
            steps = min(3 * steps, job.run.last_step)
        else:
            repeats *= 3


def _kinds_of_site(system: System) -> str:
    """Such as "SU(3) or a dipole spin 2.5"."""
    kinds = []
    for site in system.sites:
        if site.mode == "SU(N)":
            kinds.append(f"SU({site.dimension})")
        else:
            kinds.append(f"a {site.mode} spin {site.spin:g}")
    return " or ".join(dict.fromkeys(kinds))


def describe(job: Job, engine_class: type[Engine], engine: str, memory: float) -> Description:
    """Of a job that runs on an `engine_class`. `engine` and `memory` are passed on as the fields of those names."""
    system = job.system
    sites = system.lattice.sites
    rows = [(term.key, term.formula, term.count / sites) for term in system.summaries]
    bonds = sum(term.count for term in system.summaries if term.counts == "bonds")
    modes = sum(term.count for term in system.summaries if term.counts == "modes")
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
        seconds=_seconds_per_step(job, engine_class) * job.run.last_step,
        safe_dt=safe_dt(system, job.run),
        kinds=_kinds_of_site(system),
        equilibrium=equilibrium_advice(system, job.run),
    )
