"""The thermodynamics table by Monte Carlo, as a reference that shares no dynamics with a run.

Each member is one Markov chain. A *sweep* offers every site one Metropolis move, and takes the place of a time step.
"""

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
from .footprint import MIN_BYTES_PER_MEMBER, footprint, frames_per_batch, min_host_bytes
from .loop import ShowProgress, run_loop
from .ranks import Ranks
from .recording import make_averages
from .starting import Preparing
from .stepper import Stepper, Stepping

SWEEPS_PER_SAMPLE = 4  # successive sweeps are correlated, so measuring each would add little
MAX_SEED = 2**63 - 1  # the largest int64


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
    needs = footprint(job, fused=True, initial=Initial("thermal"))
    needs.add_to_host({"run.ensembles": system.sweep.members * 4.0 * MIN_BYTES_PER_MEMBER})
    needs.require()

    effective = EffectiveEnergy(system, members, seed, device)
    chains = Annealing(effective, anneal)
    run_loop(Preparing(chains), [ShowProgress(progress, "annealing", unit="sweep")])

    engine = effective.engine_for(metropolis.scheme(system, 1.0))
    stepper = Stepper(engine, Ranks(False, device), idle=False, max_frames=frames_per_batch(job, needs))
    stepper.load(chains.result().permute(1, 2, 0), 0)
    last_sweep = SWEEPS_PER_SAMPLE * max(1, sweeps // SWEEPS_PER_SAMPLE)
    run_loop(Stepping(stepper, last_sweep, [recorder]), [ShowProgress(progress, "Monte Carlo", unit="sweep")])


def _warn_of_doubts(estimates: dict[int, Estimates], sweep: Sweep) -> None:
    """One warning, which gives the first doubtful point in full."""
    doubtful = [point for point, row in estimates.items() if row.doubts]
    if not doubtful:
        return
    first = doubtful[0]
    subject = f"The point {point_label(sweep.columns, first)}" if sweep.columns else "The run"
    predicates = ". It ".join(estimates[first].doubts)
    sentences = [f"{subject} {predicates}."]
    sentences.append("In monte_carlo, run.steps is called sweeps, and run.thermalize is called anneal.")
    if len(doubtful) > 1:
        sentences.append(f"{len(doubtful) - 1} more point(s) are in doubt too.")
    warn(" ".join(sentences))


def _without_phonons(system: System) -> System:
    """The electrons alone: the terms that hold no boson's coordinate, long-range ones included."""
    electronic_roles = (Role.ELECTRONIC, Role.PAIR_FIELD)
    electronic = [interaction for interaction in system.interactions if interaction.role in electronic_roles]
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
    """Averages in equilibrium, by Metropolis Monte Carlo. Use it to check a run, or where no dynamics is wanted.

    The weight is exp(-H / T), with the uniform measure on each site's CP^(N-1). For checkpoints, ranks or tempering,
    run a `Simulation` with the integrator "metropolis".

    Args:
        model: It must have an equilibrium: a classical bath at one temperature above 0, and no drive.
        sweeps: How long each chain is sampled. A sweep offers every site one move, and every fourth is measured.
        anneal: The sweeps in which each chain is first cooled to its temperature.
        ensembles: The independent chains for each point of the model's parameter sweep.
        seed: Of the random numbers.
        phonons: If true, the phonons are integrated out exactly. If false, they are left out of the model, as in the
            u3MC of the paper (arXiv:2507.19764).
        record: Its `operators`, its structure factors at `q` and its `topological_charge` become further columns.
        device: "auto", "cpu", "cuda" or "cuda:N".

    Returns:
        The table of `Results.thermodynamics`, with one row for each point of the parameter sweep.

    >>> paramagnet = Model(Lattice("chain", 16), Site(0.5), [Onsite("Sz", -1)], bath=Bath(0.5))
    >>> round(float(monte_carlo(paramagnet, anneal=20).energy[0]), 1)  # -(coth(1) - 1) / 2
    -0.2
    """
    sweeps = inputs.whole(sweeps, "sweeps", 1)
    anneal = inputs.whole(anneal, "anneal", 1)
    ensembles = inputs.whole(ensembles, "ensembles", 1)
    memory.require(min_host_bytes(model.lattice.cells, Sweep(model.parameters, ensembles).members), CPU)
    system = lower(model, ensembles)
    chosen_device = choose_device(device)
    metropolis.require_equilibrium(system)
    if not phonons:
        system = _without_phonons(system)
    warn_if_unbounded(system, 0.0)

    observables = Observables(Hamiltonian(system, system.sweep.select(), chosen_device), record or Record())
    # This `Run` only tells the recorder when to sample, and that the samples come from Monte Carlo.
    run = Run(
        integrator="metropolis", thermalize=SWEEPS_PER_SAMPLE, sample_every=SWEEPS_PER_SAMPLE, ensembles=ensembles
    )
    job = Job(system, system.sweep.select(), run, chosen_device, torch.float64)
    averages = make_averages(job, observables, initial=None)
    seed = inputs.whole(seed, "seed", most=MAX_SEED)
    sample_equilibrium(system, averages, sweeps, anneal, seed, chosen_device)

    estimates = estimates_by_point(averages.save(), ensembles, system.lattice.sites)
    _warn_of_doubts(estimates, system.sweep)
    return thermodynamics_table(estimates, system.sweep.columns)
