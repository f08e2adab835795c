"""Does a run sample exp(-H / T)? Independent comparisons, at every sweep point."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr

from ..algebra.inference import outside_inference_mode
from ..energy.coefficient import Coefficient
from ..energy.equilibrium import NO_EQUILIBRIUM, Equilibrium, Kind, Obstacle
from ..energy.hamiltonian import CPU
from ..energy.sweep import point_label
from ..energy.system import System
from ..engines import memory
from ..engines.base import Job
from ..engines.choose import choose_device, choose_dtype, choose_engine
from ..errors import InputError
from ..measure.tables import with_parameters
from ..model.lowering.lowering import lower
from ..model.model import Model
from ..model.protocol import Initial, Run
from ..model.terms.disorder import Disorder, Vacancies
from ..model.terms.reservoir import Reservoir
from ..simulation.footprint import footprint, frames_per_batch, lower_bound
from ..simulation.loop import ShowProgress, run_loop
from ..simulation.montecarlo import SWEEPS_PER_SAMPLE, sample_equilibrium
from ..simulation.ranks import Ranks
from ..simulation.stepper import Stepper, Stepping
from ..states.effective_energy import EffectiveEnergy, require_builtin_terms
from ..states.initial import Start
from .comparisons import Check, Report, compare_samples, compare_shares, compare_slope, hotelling, make_report
from .samples import GAUSSIAN_EDGES, Samples

LEAST_MEMBERS, MOST_SAMPLES = 48, 2000
OTHER_SEEDS = 0x5DEECE66D, 0x2545F4914F  # keep the warmer run and Monte Carlo independent of the run itself


class Options(NamedTuple):
    backend: str
    device: torch.device
    dtype: torch.dtype
    progress: bool


def _obstacles_by_point(equilibrium: Equilibrium, run: Run) -> list[Obstacle | None]:
    """For each sweep point, the first reason why Boltzmann does not apply there."""
    kinds = [*NO_EQUILIBRIUM, Kind.MEMBERS_DIFFER]
    if not run._traits.monte_carlo:
        kinds.append(Kind.NO_CONTACT)
    obstacles = equilibrium.obstacles(kinds)
    points = range(equilibrium.system.sweep.points)
    return [next((obstacle for obstacle in obstacles if obstacle.affects[point]), None) for point in points]


def _with_one_bath(model: Model) -> Model:
    """Reservoirs take the bath's temperature, which in equilibrium is theirs, so that they are warmed with it."""
    terms = [
        dataclasses.replace(term, temperature=None) if isinstance(term, Reservoir) else term for term in model.terms
    ]
    return dataclasses.replace(model, terms=terms)


def _at_temperatures(system: System, by_point: np.ndarray) -> System:
    """The same model with the bath at these (points,) temperatures."""
    temperature = Coefficient(lambda _, members: torch.tensor(by_point[members.points]).view(1, -1, 1), per_place=False)
    filters = [dataclasses.replace(part, scale=temperature) for part in system.filters]
    return dataclasses.replace(system, temperature=temperature, filters=filters)


def _with_one_disorder(model: Model) -> Model:
    """Every member gets the first one's, since the checks take the members for samples of one distribution."""
    quenched = Disorder, Vacancies
    terms = [dataclasses.replace(term, shared=True) if isinstance(term, quenched) else term for term in model.terms]
    return dataclasses.replace(model, terms=terms)


def _dynamics(system: System, run: Run, initial: Initial, options: Options) -> dict[str, np.ndarray]:
    job = Job(system, system.sweep.select(), run, options.device, options.dtype)
    engine, _ = choose_engine(job, options.backend)
    batch = frames_per_batch(job, footprint(job, options.backend != "torch", initial))
    stepper = Stepper(engine, Ranks(False, job.device), idle=False, most_frames=batch)
    stepper.load(Start(system, initial).state(job.members, run.seed, job.device).detach(), 0)
    every = min(max(run.sample_every, -(-run.steps // MOST_SAMPLES)), run.steps)
    samples = Samples(EffectiveEnergy(system, job.members, run.seed, job.device), run.thermalize + every, every)
    with torch.no_grad():
        run_loop(Stepping(stepper, run.last_step, [samples]), [ShowProgress(options.progress)])
    return samples.arrays()


def _monte_carlo(system: System, run: Run, initial: Initial, options: Options) -> dict[str, np.ndarray]:
    effective = EffectiveEnergy(system, system.sweep.select(), run.seed, options.device)
    samples = Samples(effective, start=SWEEPS_PER_SAMPLE, every=SWEEPS_PER_SAMPLE)
    seed = run.seed ^ OTHER_SEEDS[1]
    sample_equilibrium(system, samples, 2 * initial.sweeps, initial.sweeps, seed, options.device, options.progress)
    return samples.arrays()


def _compare(
    run: dict[str, np.ndarray], warmer: np.ndarray, reference: dict[str, np.ndarray], slope: float, temperature: float
) -> list[Check]:
    checks = []
    if "phonons" in run and run["phonons"][:, -1].all():
        means = run["phonons"][:, :-1] / run["phonons"][:, -1:]
        gaussian = np.diff(np.concatenate([[0], ndtr(GAUSSIAN_EDGES[1:-1]), [1]]))
        label = "(a + V / w) sqrt(2 w / T), each part"
        checks.append(compare_shares("phonon histogram", label, GAUSSIAN_EDGES, means[:, :-1], gaussian))
        note = f"variance / expected = {means[:, -1].mean():.4f}"
        checks.append(Check("phonon variance", *hotelling(means[:, -1:] - 1), note=note))
    for name, series in run.items():
        if (
            name not in ("total", "phonons", "torque", "laplacian")
            and np.ptp(reference[name]) > 1e-6 * np.abs(reference[name]).max()
        ):
            checks.append(compare_samples(f"{name} histogram", name, series, reference[name]))
    if np.ptp(reference["energy"]) > 1e-9 * temperature:
        means = [each["energy"].mean(1, keepdims=True) / temperature for each in (run, reference)]
        checks.append(
            Check(
                "mean energy",
                *hotelling(*means),
                note=f"run - Monte Carlo = {temperature * (means[0] - means[1]).mean():.2g}",
            )
        )
    # <|grad H|^2> = T <Laplacian H> holds for the Boltzmann weight alone, and needs no other sampler.
    torque, laplacian = (run[name].mean(1, keepdims=True) for name in ("torque", "laplacian"))
    if torque.mean() > 1e-20 * temperature**2:
        note = f"spin temperature / T = {torque.mean() / laplacian.mean() / temperature:.4f}"
        checks.append(
            Check("spin temperature", *hotelling((torque - temperature * laplacian) / torque.mean()), note=note)
        )
    if np.ptp(reference["total"]) > 0:
        checks.append(compare_slope("energy slope", run["total"], warmer, slope))
    return checks


@outside_inference_mode
def validate(
    model: Model,
    run: Run,
    initial: Initial | None = None,
    *,
    backend: str = "auto",
    device: str | torch.device = "auto",
    dtype: str | torch.dtype = torch.float64,
    progress: bool = False,
) -> Report:
    """Run the protocol with at least 48 members per point, and compare what it samples with Boltzmann.

    The shifted phonons a + V / w are compared with their Gaussian, the electrons' histograms with Monte Carlo, and the
    total energy with that of a slightly warmer run. A point where Boltzmann does not apply gets a row that says why;
    if it applies nowhere, that is an `InputError`.

    >>> spin = Model(Lattice("chain", 1), Site(0.5), [Onsite("Sz"), Gilbert("S", 1.0)], bath=Bath(0.5))
    >>> validate(spin, Run(dt=0.05, thermalize=1000, steps=2000, sample_every=50)).passed
    True
    """
    initial, options = initial or Initial(), Options(backend, choose_device(device), choose_dtype(dtype), progress)
    model = _with_one_disorder(model)
    system = lower(model, run.ensembles)
    require_builtin_terms(system, "the validation")
    equilibrium = Equilibrium(system, system.sweep.one_per_point())
    obstacles = _obstacles_by_point(equilibrium, run)
    if all(obstacles) and (first := obstacles[0]):
        message = f"Boltzmann does not apply: {first.reason}. There is nothing to validate. {first.remedy}"
        raise InputError(first.key, message)
    if not run.steps:
        raise InputError("run.steps", "there are no steps to sample. Give some.")
    run = dataclasses.replace(run, ensembles=max(run.ensembles, LEAST_MEMBERS))
    memory.require(lower_bound(model.lattice.cells, len(obstacles) * run.ensembles), CPU)
    # The points with an obstacle ride along at T = 1, and are not looked at.
    applies = np.array([obstacle is None for obstacle in obstacles])
    temperature = np.where(applies, equilibrium.temperature, 1.0)
    system = _at_temperatures(lower(_with_one_bath(model), run.ensembles), temperature)
    job = Job(system, system.sweep.select(), run, options.device, options.dtype)
    footprint(job, backend != "torch", Initial("thermal")).require()
    note = ""
    if not run._traits.monte_carlo and initial.state != "thermal":
        for conserved in equilibrium.obstacles([Kind.CONSERVED_MOMENT]):
            if (conserved.affects & applies).any():
                initial = Initial("thermal", sweeps=initial.sweeps)
                note = f"{conserved.reason}, so the run started thermal"
    sampled = _dynamics(system, run, initial, options)
    reference = _monte_carlo(system, run, initial, options)
    # Far enough that the histograms differ, and near enough that they overlap.
    spread = reference["total"].reshape(len(obstacles), -1).std(1)
    factors = 1 + temperature / np.maximum(spread, 2 * temperature)
    warmer = _dynamics(
        _at_temperatures(system, temperature * factors),
        dataclasses.replace(run, seed=run.seed ^ OTHER_SEEDS[0]),
        initial,
        options,
    )
    checks, points = [], []
    for point, obstacle in enumerate(obstacles):
        own = slice(point * run.ensembles, (point + 1) * run.ensembles)
        if obstacle:
            found = [Check("not applicable", np.nan, np.nan, note=obstacle.reason)]
        else:
            here, there = ({name: array[own] for name, array in arrays.items()} for arrays in (sampled, reference))
            found = _compare(
                here, warmer["total"][own], there, (1 - 1 / factors[point]) / temperature[point], temperature[point]
            )
        label = point_label(system.sweep.columns, point)
        for check in found:
            curve = check.curve and dataclasses.replace(check.curve, title=label)
            checks.append(dataclasses.replace(check, curve=curve, note="; ".join(filter(None, (check.note, note)))))
        points += [point] * len(found)
    report = make_report(checks)
    return dataclasses.replace(report, table=with_parameters(report.table, system.sweep.columns, points))
