"""The thermodynamics table by Monte Carlo, as a reference that shares no dynamics with a run."""

import dataclasses

import pandas as pd
import torch

from ..algebra import inputs
from ..algebra.inference import outside_inference_mode
from ..energy.hamiltonian import CPU, Hamiltonian
from ..energy.long_range import PairTerm
from ..energy.polynomial import Role
from ..energy.sweep import Sweep, point_label
from ..energy.system import System
from ..engines import memory
from ..engines.base import Job
from ..engines.choose import choose_device
from ..errors import warn
from ..measure.observables import Observables
from ..measure.recorders import Recorder
from ..measure.tables import estimates_by_point, thermodynamics_table
from ..measure.thermodynamics import Estimates
from ..model.lowering.lowering import lower
from ..model.model import Model
from ..model.protocol import Initial, Record, Run
from ..schemes import metropolis
from ..states.annealing import Annealing
from ..states.boundedness import warn_if_unbounded
from ..states.effective_energy import EffectiveEnergy
from .footprint import LEAST_PER_MEMBER, footprint, frames_per_batch, lower_bound
from .loop import ShowProgress, run_loop
from .ranks import Ranks
from .recording import make_averages
from .starting import Preparing
from .stepper import Stepper, Stepping

SWEEPS_PER_SAMPLE = 4


def sample_equilibrium(
    system: System,
    recorder: Recorder,
    sweeps: int,
    anneal: int,
    seed: int,
    device: torch.device,
    progress: bool = False,
) -> None:
    """Anneal a Metropolis chain for every member, and then sample it.

    Args:
        system: The model, which must have an equilibrium.
        recorder: Takes the samples. It should ask for every `SWEEPS_PER_SAMPLE`-th step, from that one on.
        sweeps: How long to sample. There is at least one sample.
        anneal: How many sweeps to anneal for.
        seed: Of the random numbers.
        device: Where to work.
        progress: Whether to show bars.
    """
    members = system.sweep.select()
    job = Job(system, members, Run(steps=sweeps), device, torch.float64)
    needs = footprint(job, True, Initial("thermal"))
    needs.add_to_host({"run.ensembles": system.sweep.members * 4.0 * LEAST_PER_MEMBER})
    needs.require()
    chains = Annealing(effective := EffectiveEnergy(system, members, seed, device), anneal)
    run_loop(Preparing(chains), [ShowProgress(progress, "annealing", unit="sweep")])
    engine = effective.engine_for(metropolis.scheme(system, 1.0))
    stepper = Stepper(engine, Ranks(False, device), idle=False, most_frames=frames_per_batch(job, needs))
    stepper.load(chains.result().permute(1, 2, 0), 0)
    last = SWEEPS_PER_SAMPLE * max(1, sweeps // SWEEPS_PER_SAMPLE)
    run_loop(Stepping(stepper, last, [recorder]), [ShowProgress(progress, "Monte Carlo", unit="sweep")])


def _warn_of_doubts(estimates: dict[int, Estimates], sweep: Sweep) -> None:
    """One warning, which gives the first doubtful point in full."""
    doubtful = [point for point, row in estimates.items() if row.doubts]
    if not doubtful:
        return
    subject = f"The point {point_label(sweep.columns, doubtful[0])}" if sweep.columns else "The run"
    sentences = [f"{subject} {'. It '.join(estimates[doubtful[0]].doubts)}."]
    sentences.append("In monte_carlo, run.steps is called sweeps, and run.thermalize is called anneal.")
    if len(doubtful) > 1:
        sentences.append(f"{len(doubtful) - 1} more point(s) are in doubt too.")
    warn(" ".join(sentences))


def _without_phonons(system: System) -> System:
    electronic = [each for each in system.interactions if each.role in (Role.ELECTRONIC, Role.PAIR_FIELD)]
    pairs = [term for term in system.long_range if isinstance(term, PairTerm)]
    # In a model with an equilibrium only a damping or friction depends on time, and the phonons' goes with them.
    given = {key: value for key, value in system.given.items() if not value.timed}
    return dataclasses.replace(
        system, interactions=electronic, long_range=list(pairs), phonons=[], filters=[], coordinates={}, given=given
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
    memory.require(lower_bound(model.lattice.cells, Sweep(model.parameters, ensembles).members), CPU)
    system = lower(model, ensembles)
    place = choose_device(device)
    metropolis.require_equilibrium(system)
    system = system if phonons else _without_phonons(system)
    warn_if_unbounded(system, 0.0)
    observables = Observables(Hamiltonian(system, system.sweep.select(), place), record or Record())
    run = Run(
        integrator="metropolis", thermalize=SWEEPS_PER_SAMPLE, sample_every=SWEEPS_PER_SAMPLE, ensembles=ensembles
    )
    averages = make_averages(Job(system, system.sweep.select(), run, place, torch.float64), observables, None)
    sample_equilibrium(system, averages, sweeps, anneal, inputs.whole(seed, "seed", most=2**63 - 1), place)
    estimates = estimates_by_point(averages.save(), ensembles, system.lattice.sites)
    _warn_of_doubts(estimates, system.sweep)
    return thermodynamics_table(estimates, system.sweep.columns)
