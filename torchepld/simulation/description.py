"""A run as it was understood, and what it will cost."""

import dataclasses
import time
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..crystal.lattice import find_links
from ..engines.base import Engine, Job
from ..protocol import Initial
from ..sampling.initial import Start
from ..terms.lowering import keyed_terms
from ..terms.model import Bond, Model, Phonon
from .advice import safe_dt
from .memory import readable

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

    def __str__(self) -> str:
        rows = [f"  {row.key:<12}{row.formula}   [{row.per_site:g} per site]" for row in self.terms.itertuples()]
        rows[SHOWN_TERMS:] = [f"  ... and {len(rows) - SHOWN_TERMS} more"] * (len(rows) > SHOWN_TERMS)
        metadata = {
            "sites": f"{self.sites}, each SU({self.levels})",
            "bonds per site": f"{self.bonds_per_site:g}, each counted once",
            "modes per site": f"{self.modes_per_site:g}",
            "sweep": f"{self.sweep_points} point(s), {self.members} member(s) in all",
            "engine": self.engine,
            "memory": f"about {readable(self.memory)}",
            "run time": f"about {duration(self.seconds)}",
            "safe dt": f"{self.safe_dt:g}",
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
    engine, steps = kind(trial), 1
    engine.load(Start(job.system, Initial()).state(trial.members, 0, job.device).detach())
    engine.advance(0, 1)
    while True:
        began = time.perf_counter()
        engine.advance(0, steps, [steps]).cpu()
        if (elapsed := time.perf_counter() - began) > TRIAL_SECONDS:
            return elapsed / steps * members / trial.shape[0]
        steps *= 3


def describe(model: Model, job: Job, kind: type[Engine], engine: str, memory: float) -> Description:
    system, lattice, rows = job.system, model.lattice, []
    bonds = {term.key: len(term.pairs.first) for term in system.bonds}
    counts = bonds | {term.key: len(term.sublattices) * lattice.cells for term in (*system.onsite, *system.friction)}
    for modes in system.phonons:
        live = np.broadcast_to(modes.live.initial(job.members)[0], lattice.sites)
        counts[modes.key] = counts.get(modes.key, 0) + len(modes.slots) * int(live.sum())
    for key, term in keyed_terms(model).items():
        given = {
            name.removeprefix(f"{key}."): value.text
            for name, value in system.given.items()
            if name.startswith(f"{key}.")
        }
        operator = getattr(term, "operator", getattr(term, "couples_to", ""))
        operator = operator if isinstance(operator, str) or isinstance(operator[0], str) else "a matrix"
        if "strength" in given:
            formula = f"({given['strength']}) * ({operator})"
        else:
            law = "friction on O" if "friction" in given else "w |a|^2 + g O (a + a*)" if given else "a Python function"
            formula = ", ".join(
                [law, *([f"O = {operator}"] * bool(given)), *(f"{name} = {text}" for name, text in given.items())]
            )
        if isinstance(term, Bond | Phonon) and (term.shell is not None or term.offsets is not None):
            links = find_links(lattice, key, term.shell, term.offsets, term.sublattices)
            formula += " on " + ", ".join(f"{link.source}->{link.target}{list(link.offset)}" for link in links)
        rows.append((key, formula, counts.get(key, 0) / lattice.sites))
    modes_in_all = sum(counts[key] for key in {modes.key for modes in system.phonons})
    return Description(
        terms=pd.DataFrame(rows, columns=["key", "formula", "per_site"]),
        sites=lattice.sites,
        levels=system.levels,
        bonds_per_site=sum(bonds.values()) / lattice.sites,
        modes_per_site=modes_in_all / lattice.sites,
        sweep_points=system.sweep.points,
        members=system.sweep.members,
        engine=engine,
        memory=memory,
        seconds=_seconds_per_step(job, kind) * job.run.last_step,
        safe_dt=safe_dt(system, job.run),
    )
