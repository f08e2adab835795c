"""The thermodynamics table by Monte Carlo, as a reference that shares no dynamics with a run."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..algebra import inputs
from ..energy.hamiltonian import CPU, Hamiltonian
from ..energy.long_range import PairTerm
from ..energy.polynomial import Role
from ..energy.sweep import Sweep
from ..energy.system import System
from ..engines.base import Job
from ..engines.choose import choose_device
from ..measure.observables import Observables
from ..protocol import Initial, Record, Run
from ..sampling.annealing import Annealing
from ..sampling.effective_energy import EffectiveEnergy
from ..schemes import metropolis
from ..terms.lowering import lower
from ..terms.model import Model
from . import memory
from .boundedness import warn_if_unbounded
from .footprint import footprint, frames_per_batch
from .inference import outside_inference_mode
from .recording import make_averages
from .tables import estimates_by_point, thermodynamics_table

SWEEPS_PER_SAMPLE = 4


def thermal_frames(system: System, sweeps: int, anneal: int, seed: int, device: torch.device) -> Iterator[Tensor]:
    """Equilibrium states of all members, some (frames, members, sites, params) at a time."""
    members = system.sweep.select()
    job = Job(system, members, Run(steps=sweeps), device, torch.float64)
    needs = footprint(job, True, Initial("thermal"))
    needs.add_to_host({"run.ensembles": system.sweep.members * 4.0 * memory.LEAST_PER_MEMBER})
    needs.require()
    chains = Annealing(effective := EffectiveEnergy(system, members, seed, device), anneal)
    while not chains.done:
        chains.step()
    engine = effective.engine_for(metropolis.scheme(system, 1.0))
    engine.load(chains.result().permute(1, 2, 0))
    samples = max(1, sweeps // SWEEPS_PER_SAMPLE)
    batch = frames_per_batch(job, needs)
    for first in range(0, samples, batch):
        stops = SWEEPS_PER_SAMPLE * np.arange(first + 1, min(first + batch, samples) + 1)
        yield engine.advance(SWEEPS_PER_SAMPLE * first, SWEEPS_PER_SAMPLE * len(stops), stops.tolist())


def _without_phonons(system: System) -> System:
    electronic = [each for each in system.interactions if each.role in (Role.ELECTRONIC, Role.PAIR_FIELD)]
    pairs = [term for term in system.long_range if isinstance(term, PairTerm)]
    return dataclasses.replace(
        system, interactions=electronic, long_range=list(pairs), phonons=[], filters=[], coordinates={}
    )


@outside_inference_mode
def monte_carlo(
    model: Model,
    *,
    sweeps: int = 2000,
    anneal: int = 600,
    ensembles: int = 32,
    seed: int = 0,
    phonons: bool = True,
    record: Record | None = None,
    device: str | torch.device = "auto",
) -> pd.DataFrame:
    """The table of `Results.thermodynamics` from `ensembles` Metropolis chains per sweep point.

    Each is annealed for `anneal` sweeps and sampled for `sweeps`. The phonons are integrated out exactly; with
    `phonons=False` they are left out of the model, as in the paper's u3MC.

    The weight is exp(-H / T), with the uniform measure on each site's CP^(N-1). For checkpoints, ranks or tempering,
    run a `Simulation` with the integrator "metropolis".

    >>> paramagnet = Model(Lattice("chain", 16), Site(0.5), [Onsite("Sz", -1)], bath=Bath(0.5))
    >>> round(float(monte_carlo(paramagnet, anneal=20).energy[0]), 1)  # -(coth(1) - 1) / 2
    -0.2
    """
    counts = {"sweeps": sweeps, "anneal": anneal, "ensembles": ensembles}
    sweeps, anneal, ensembles = (inputs.whole(value, name, 1) for name, value in counts.items())
    memory.require(memory.lower_bound(model.lattice.cells, Sweep(model.parameters, ensembles).members), CPU)
    system, place = lower(model, ensembles), choose_device(device)
    metropolis.require_equilibrium(system)
    system = system if phonons else _without_phonons(system)
    warn_if_unbounded(system, 0.0)
    observables = Observables(Hamiltonian(system, system.sweep.select(), place), record or Record())
    run = Run(integrator="metropolis", sample_every=SWEEPS_PER_SAMPLE, ensembles=ensembles)
    averages = make_averages(Job(system, system.sweep.select(), run, place, torch.float64), observables, None)
    for frames in thermal_frames(system, sweeps, anneal, inputs.whole(seed, "seed", most=2**63 - 1), place):
        averages.take(SWEEPS_PER_SAMPLE * (averages.blocks.count + np.arange(len(frames))), frames)
    return thermodynamics_table(
        estimates_by_point(averages.save(), ensembles, system.lattice.sites), system.sweep.columns
    )
