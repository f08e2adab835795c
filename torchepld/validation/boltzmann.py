"""Does a run sample exp(-H / T)? Independent comparisons, at every sweep point.

Three sets of samples are made: the user's run, Monte Carlo of the same model, and the run again at a slightly higher
temperature. `samples` says what is kept of each, and `comparisons` has the statistical tests.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import torch

from ..algebra.inference import outside_inference_mode
from ..energy.coefficient import Coefficient
from ..energy.equilibrium import NO_EQUILIBRIUM, Equilibrium, Kind, Obstacle
from ..energy.hamiltonian import CPU
from ..energy.sweep import Members, point_label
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
from ..simulation.footprint import footprint, frames_per_batch, min_host_bytes
from ..simulation.loop import ShowProgress, run_loop
from ..simulation.montecarlo import SWEEPS_PER_SAMPLE, sample_equilibrium
from ..simulation.ranks import Ranks
from ..simulation.stepper import Stepper, Stepping
from ..states.effective_energy import EffectiveEnergy, require_builtin_terms
from ..states.initial import Start
from .comparisons import (
    Check,
    Report,
    compare_histograms,
    compare_samples,
    compare_slope,
    gaussian_histogram,
    hotelling,
    make_report,
)
from .samples import GAUSSIAN_EDGES, PHONON_COUNT, PHONON_HISTOGRAM, PHONON_SQUARES, Samples

MIN_MEMBERS = 48  # at each sweep point, since every p-value comes from the scatter between members
MAX_SAMPLES = 2000  # of each member, which bounds the time and the memory that measuring takes

# Bits that are flipped in the run's seed, so that the other two sets of samples are independent of the run
WARMER_SEED_BITS = 0x5DEECE66D
MONTE_CARLO_SEED_BITS = 0x2545F4914F

# A quantity that varies by less than this is constant but for rounding, and is not tested.
MIN_RELATIVE_RANGE = 1e-6  # of a series, against its largest value
MIN_ENERGY_RANGE = 1e-9  # of the energy per site, in units of T
MIN_SQUARED_TORQUE = 1e-20  # the mean of |grad H|^2, in units of T^2

WITHOUT_HISTOGRAM = ("total", "phonons", "torque", "laplacian")  # the arrays that have other checks

Sampled = dict[str, np.ndarray]  # what `Samples.arrays` gives; the members are along the first axis


class Options(NamedTuple):
    """How and where the samples are made."""

    backend: str
    device: torch.device
    dtype: torch.dtype
    progress: bool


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
    """Run the protocol with at least 48 members per point, and compare what it samples with Boltzmann's exp(-H / T).

    Use it to learn whether the time step is small enough and the thermalisation long enough. The shifted phonons
    a + V / w are compared with their Gaussian, the electrons' histograms with Monte Carlo, <|grad H|^2> with
    T <Laplacian H>, and the total energy's histogram with that of a slightly warmer run. It costs two runs and the
    Monte Carlo. To check the approach to equilibrium against exact solutions, use `validate_fokker_planck`.

    Args:
        model: What to simulate. All members get the first one's disorder and vacancies.
        run: The protocol that is tested. Its `ensembles` are raised to 48 if they are fewer, and each member gives at
            most 2000 samples.
        initial: The start; by default `Initial()`. Its `sweeps` also set how long Monte Carlo anneals, and it samples
            for twice as many. If a conserved moment keeps the run from equilibrium, the start is thermal instead, and
            the report's notes say so.
        backend: The engine of the runs: "fused" for compiled kernels, "torch", or "auto" for the fastest that works.
        device: "cpu", "cuda", "cuda:N", or "auto" for a GPU if there is one.
        dtype: The precision of the runs, float64 or float32. Monte Carlo is always in float64.
        progress: Whether to show progress bars.

    Returns:
        A report with `passed`, a `table` that has a row for each check at each sweep point, and the `curves` of its
        figures. A correct run fails with a chance of at most 1%. A point where Boltzmann does not apply gets a row
        that says why.

    Raises:
        InputError: If Boltzmann applies at no point, or the run has no steps.

    >>> spin = Model(Lattice("chain", 1), Site(0.5), [Onsite("Sz"), Gilbert("S", 1.0)], bath=Bath(0.5))
    >>> validate(spin, Run(dt=0.05, thermalize=1000, steps=2000, sample_every=50)).passed
    True
    """
    initial = initial or Initial()
    options = Options(backend, choose_device(device), choose_dtype(dtype), progress)

    # Where does Boltzmann apply?
    model = _with_one_disorder(model)
    system = lower(model, run.ensembles)
    require_builtin_terms(system, "the validation")
    equilibrium = Equilibrium(system, system.sweep.one_per_point())
    obstacles = _obstacles_by_point(equilibrium, run)
    _require_something_to_validate(obstacles, run)
    point_count = len(obstacles)
    applies = np.array([obstacle is None for obstacle in obstacles])

    # The system that is sampled. The points with an obstacle ride along at T = 1, and are not looked at.
    run = dataclasses.replace(run, ensembles=max(run.ensembles, MIN_MEMBERS))
    memory.require(min_host_bytes(model.lattice.cells, point_count * run.ensembles), CPU)
    temperatures = np.where(applies, equilibrium.temperature, 1.0)
    system = _at_temperatures(lower(_with_one_bath(model), run.ensembles), temperatures)
    job = Job(system, system.sweep.select(), run, options.device, options.dtype)
    footprint(job, backend != "torch", Initial("thermal")).require()  # Monte Carlo anneals, whatever the run's start
    initial, start_note = _start_that_can_equilibrate(initial, run, equilibrium, applies)

    sampled = _sample_dynamics(system, run, initial, options)
    reference = _sample_monte_carlo(system, run, initial, options)
    warming = _warming_factors(reference["total"], temperatures)
    warmer_system = _at_temperatures(system, temperatures * warming)
    warmer_run = dataclasses.replace(run, seed=run.seed ^ WARMER_SEED_BITS)
    warmer = _sample_dynamics(warmer_system, warmer_run, initial, options)

    all_checks = []
    point_of_check = []
    for point, obstacle in enumerate(obstacles):
        if obstacle:
            checks = [Check("not applicable", np.nan, np.nan, note=obstacle.reason)]
        else:
            members = slice(point * run.ensembles, (point + 1) * run.ensembles)
            checks = _compare(
                _of_members(sampled, members),
                _of_members(reference, members),
                _of_members(warmer, members),
                temperatures[point],
                warming[point],
            )
        label = point_label(system.sweep.columns, point)
        all_checks += [_annotated(check, label, start_note) for check in checks]
        point_of_check += [point] * len(checks)
    report = make_report(all_checks)
    return dataclasses.replace(report, table=with_parameters(report.table, system.sweep.columns, point_of_check))


# What is sampled


def _obstacles_by_point(equilibrium: Equilibrium, run: Run) -> list[Obstacle | None]:
    """For each sweep point, the first reason why Boltzmann does not apply there, or None if it does."""
    kinds = [*NO_EQUILIBRIUM, Kind.MEMBERS_DIFFER]
    if not run._traits.monte_carlo:  # only dynamics needs a path from the bath to the sites
        kinds.append(Kind.NO_CONTACT)
    obstacles = equilibrium.obstacles(kinds)

    def first_obstacle(point: int) -> Obstacle | None:
        return next((obstacle for obstacle in obstacles if obstacle.affects[point]), None)

    return [first_obstacle(point) for point in range(equilibrium.system.sweep.points)]


def _require_something_to_validate(obstacles: list[Obstacle | None], run: Run) -> None:
    """Refuse a sweep whose points all have an obstacle, and a run without steps."""
    first = obstacles[0]
    if first and all(obstacles):
        message = f"Boltzmann does not apply: {first.reason}. There is nothing to validate. {first.remedy}"
        raise InputError(first.key, message)
    if not run.steps:
        raise InputError("run.steps", "there are no steps to sample. Give some.")


def _with_one_disorder(model: Model) -> Model:
    """Every member gets the first one's, since the checks take the members for samples of one distribution."""
    terms = [
        dataclasses.replace(term, shared=True) if isinstance(term, Disorder | Vacancies) else term
        for term in model.terms
    ]
    return dataclasses.replace(model, terms=terms)


def _with_one_bath(model: Model) -> Model:
    """Reservoirs take the bath's temperature, which in equilibrium is theirs, so that they are warmed with it."""
    terms = [
        dataclasses.replace(term, temperature=None) if isinstance(term, Reservoir) else term for term in model.terms
    ]
    return dataclasses.replace(model, terms=terms)


def _at_temperatures(system: System, temperatures: np.ndarray) -> System:
    """The same model with the bath, and so its noise, at these (points,) temperatures."""

    def table(times: np.ndarray, members: Members) -> torch.Tensor:
        return torch.tensor(temperatures[members.points]).view(1, -1, 1)

    temperature = Coefficient(table, per_place=False)
    filters = [dataclasses.replace(bath_filter, scale=temperature) for bath_filter in system.filters]
    return dataclasses.replace(system, temperature=temperature, filters=filters)


def _start_that_can_equilibrate(
    initial: Initial, run: Run, equilibrium: Equilibrium, applies: np.ndarray
) -> tuple[Initial, str]:
    """The start to use, and a note if it is not the user's. `applies` (points,) says which points count.

    Dynamics never changes a conserved moment, so that has Boltzmann's distribution only if it starts with it.
    """
    if run._traits.monte_carlo or initial.state == "thermal":
        return initial, ""
    obstacles = equilibrium.obstacles([Kind.CONSERVED_MOMENT])
    conserved = [obstacle for obstacle in obstacles if (obstacle.affects & applies).any()]
    if not conserved:
        return initial, ""
    return Initial("thermal", sweeps=initial.sweeps), f"{conserved[-1].reason}, so the run started thermal"


def _warming_factors(total_energies: np.ndarray, temperatures: np.ndarray) -> np.ndarray:
    """(points,): T' / T of the warmer run, from the (members, samples) energies at the (points,) temperatures.

    The histograms have to differ, and also to overlap. The heat capacity is spread^2 / T^2, so warming by the fraction
    T / spread shifts the energy by about one spread. A small system is warmed by no more than half.
    """
    spread = total_energies.reshape(len(temperatures), -1).std(1)
    return 1 + temperatures / np.maximum(spread, 2 * temperatures)


def _sample_dynamics(system: System, run: Run, initial: Initial, options: Options) -> Sampled:
    """Follow the protocol, and sample after its thermalisation."""
    job = Job(system, system.sweep.select(), run, options.device, options.dtype)
    engine, _ = choose_engine(job, options.backend)
    max_frames = frames_per_batch(job, footprint(job, options.backend != "torch", initial))
    stepper = Stepper(engine, Ranks(False, job.device), idle=False, max_frames=max_frames)
    stepper.load(Start(system, initial).state(job.members, run.seed, job.device).detach(), 0)

    # At most MAX_SAMPLES samples, and at least one
    every = max(run.sample_every, math.ceil(run.steps / MAX_SAMPLES))
    every = min(every, run.steps)
    effective = EffectiveEnergy(system, job.members, run.seed, job.device)
    samples = Samples(effective, start=run.thermalize + every, every=every)
    with torch.no_grad():
        run_loop(Stepping(stepper, run.last_step, [samples]), [ShowProgress(options.progress)])
    return samples.arrays()


def _sample_monte_carlo(system: System, run: Run, initial: Initial, options: Options) -> Sampled:
    """Anneal for the start's number of sweeps, and sample for twice as many."""
    effective = EffectiveEnergy(system, system.sweep.select(), run.seed, options.device)
    samples = Samples(effective, start=SWEEPS_PER_SAMPLE, every=SWEEPS_PER_SAMPLE)
    seed = run.seed ^ MONTE_CARLO_SEED_BITS
    sample_equilibrium(system, samples, 2 * initial.sweeps, initial.sweeps, seed, options.device, options.progress)
    return samples.arrays()


# The checks


def _of_members(sampled: Sampled, members: slice) -> Sampled:
    return {name: array[members] for name, array in sampled.items()}


def _compare(sampled: Sampled, reference: Sampled, warmer: Sampled, temperature: float, warming: float) -> list[Check]:
    """The checks of one sweep point: of the run, against Monte Carlo and a run at `warming` times the temperature."""
    checks = []
    if "phonons" in sampled and sampled["phonons"][:, PHONON_COUNT].all():
        checks += _check_phonons(sampled["phonons"])
    for name, series in sampled.items():
        if name in WITHOUT_HISTOGRAM:
            continue
        if np.ptp(reference[name]) > MIN_RELATIVE_RANGE * np.abs(reference[name]).max():
            checks.append(compare_samples(f"{name} histogram", name, series, reference[name]))
    if np.ptp(reference["energy"]) > MIN_ENERGY_RANGE * temperature:
        checks.append(_check_mean_energy(sampled["energy"], reference["energy"], temperature))

    torque = sampled["torque"].mean(1, keepdims=True)
    laplacian = sampled["laplacian"].mean(1, keepdims=True)
    if torque.mean() > MIN_SQUARED_TORQUE * temperature**2:
        checks.append(_check_spin_temperature(torque, laplacian, temperature))
    if np.ptp(reference["total"]) > 0:
        expected_slope = (1 - 1 / warming) / temperature  # 1 / T - 1 / T'
        checks.append(compare_slope("energy slope", sampled["total"], warmer["total"], expected_slope))
    return checks


def _check_phonons(sums: np.ndarray) -> list[Check]:
    """The shifted and scaled Gaussian modes must be standard normals. `samples` describes the columns of `sums`."""
    means = sums / sums[:, PHONON_COUNT, None]
    label = "(a + V / w) sqrt(2 w / T), each part"
    expected = gaussian_histogram(GAUSSIAN_EDGES)
    histogram_check = compare_histograms(
        "phonon histogram", label, GAUSSIAN_EDGES, means[:, PHONON_HISTOGRAM], expected
    )

    variances = means[:, PHONON_SQUARES]
    statistic, p_value = hotelling(variances[:, None] - 1)
    note = f"variance / expected = {variances.mean():.4f}"
    return [histogram_check, Check("phonon variance", statistic, p_value, note=note)]


def _check_mean_energy(energies: np.ndarray, reference_energies: np.ndarray, temperature: float) -> Check:
    """From the (members, samples) energies per site of the run and of Monte Carlo."""
    # In units of T, so that the test's thresholds for rounding do not depend on the unit of energy.
    means = energies.mean(1, keepdims=True) / temperature
    reference_means = reference_energies.mean(1, keepdims=True) / temperature
    statistic, p_value = hotelling(means, reference_means)
    difference = temperature * (means - reference_means).mean()
    return Check("mean energy", statistic, p_value, note=f"run - Monte Carlo = {difference:.2g}")


def _check_spin_temperature(torque: np.ndarray, laplacian: np.ndarray, temperature: float) -> Check:
    """Boltzmann's weight gives <|grad H|^2> = T <Laplacian H>, which needs no other sampler.

    `torque` and `laplacian` are (members, 1): each member's time averages of the two.
    """
    statistic, p_value = hotelling((torque - temperature * laplacian) / torque.mean())
    ratio = torque.mean() / laplacian.mean() / temperature
    return Check("spin temperature", statistic, p_value, note=f"spin temperature / T = {ratio:.4f}")


def _annotated(check: Check, title: str, note: str) -> Check:
    """The check with this title on its figure, and this note after its own."""
    curve = dataclasses.replace(check.curve, title=title) if check.curve else None
    notes = [text for text in (check.note, note) if text]
    return dataclasses.replace(check, curve=curve, note="; ".join(notes))
