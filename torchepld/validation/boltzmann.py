"""Does a run sample exp(-H / T)? Three independent comparisons, at every sweep point."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor
from tqdm.auto import tqdm

from ..algebra.noise import Stream
from ..algebra.operators import gell_mann_matrices
from ..algebra.ordered import norm_first
from ..engines.base import Job
from ..engines.choose import choose_device, choose_dtype, choose_engine
from ..errors import InputError
from ..measure.recorders import Recorder, Stored, regular_steps
from ..model.advice import thermalised
from ..model.coefficient import Coefficient
from ..model.hamiltonian import Hamiltonian, Moments
from ..model.lowering import lower
from ..model.protocol import Initial, Run
from ..model.site import groups
from ..model.sweep import point_label
from ..model.tensors import Tensors
from ..model.terms import Model
from ..sampling.initial import Start
from ..sampling.landscape import Landscape, require_builtin_terms
from ..simulation import memory
from ..simulation.montecarlo import thermal_frames
from ..simulation.ranks import Ranks
from ..simulation.results import with_parameters
from ..simulation.stepper import Stepper
from .comparisons import (
    Check,
    Report,
    compare_samples,
    compare_shares,
    compare_slope,
    histograms,
    hotelling,
    make_report,
)

LEAST_MEMBERS, MOST_SAMPLES = 48, 2000
GAUSSIAN_EDGES = np.linspace(-4, 4, 33)
OTHER_SEEDS = 0x5DEECE66D, 0x2545F4914F  # keep the warmer run and Monte Carlo independent of the run itself


class Samples(Recorder):
    """Per member: energies and moments sample by sample, and the shifted phonons' histogram and variance."""

    def __init__(self, hamiltonian: Hamiltonian, start: int = 0, every: int = 1) -> None:
        self.hamiltonian, self.values, self.start, self.every = hamiltonian, hamiltonian.values(0), start, every
        site = hamiltonian.tensors.site
        self.spin = "S" in groups(site)
        self.moments = Moments(
            groups(site)["S"] if self.spin else gell_mann_matrices(site.dimension), hamiltonian.device, torch.float64
        )
        self.rows: dict[str, list[np.ndarray]] = {}
        self.phonon_sums: Any = 0.0

    def due(self, first: int, last: int) -> np.ndarray:
        return regular_steps(self.start, self.every, first, last)

    @torch.no_grad()
    def take(self, steps: np.ndarray, frames: Tensor) -> None:
        hamiltonian, values, sites = self.hamiltonian, self.values, frames.shape[2]
        amplitudes, phonons = hamiltonian.split(frames.permute(3, 0, 1, 2).double())
        moments, spins = hamiltonian.moments(amplitudes), self.moments(amplitudes)
        found = {
            "total": hamiltonian.coupled(phonons, moments, values),
            "energy": hamiltonian.electronic(moments, values) / sites,
        }
        found["magnetization" if self.spin else "uniform moment"] = norm_first(spins.mean(-1))
        found["dipole norm" if self.spin else "population"] = (
            norm_first(spins) if self.spin else amplitudes[:: len(amplitudes) // 2].square().sum(0)
        ).mean(-1)
        for name, series in found.items():
            self.rows.setdefault(name, []).append(series.T.cpu().numpy())
        for modes, actual, rest in zip(hamiltonian.tensors.phonons, phonons, hamiltonian.rest(moments, values)):
            shifted = torch.stack(modes.to_modes(actual[0] - rest[0], actual[1] - rest[1]))
            shifted = shifted * (2 * values[modes.frequency] / values[hamiltonian.tensors.temperature]).sqrt()
            live = values[modes.live].expand(frames.shape[1:3]).cpu().numpy() > 0
            sums = np.zeros((len(live), len(GAUSSIAN_EDGES) + 1))
            for member, normals in enumerate(shifted.movedim(-2, 0).cpu().numpy()):
                if (normals := normals[..., live[member]].reshape(1, -1)).size:
                    sums[member] = normals.size * np.append(
                        histograms(normals, GAUSSIAN_EDGES), [np.mean(normals**2), 1]
                    )
            self.phonon_sums = self.phonon_sums + sums

    def save(self) -> Stored:
        arrays = {name: np.concatenate(rows, 1) for name, rows in self.rows.items()}
        return Stored(arrays | ({"phonons": self.phonon_sums} if np.ndim(self.phonon_sums) else {}))

    def restore(self, stored: Stored) -> None:
        self.rows = {name: [array] for name, array in stored.arrays.items() if name != "phonons"}
        self.phonon_sums = stored.arrays.get("phonons", 0.0)


class Options(NamedTuple):
    backend: str
    device: torch.device
    dtype: torch.dtype
    progress: bool


def _obstacles(tensors: Tensors) -> list[tuple[str, str] | None]:
    """For each sweep point, the key and the reason why Boltzmann does not apply there."""
    members, points = tensors.sweep.one_per_point(), tensors.sweep.points
    require_builtin_terms(tensors, "the validation")
    if timed := tensors.timed_keys():
        return [(timed[0], "a drive or another value depends on time")] * points
    if tensors.noise != "classical":
        return [("bath.noise", "quantum noise does not sample the classical weight")] * points
    if tensors.sweep.members_differ:
        return [("run.ensembles", "the members of a point have different Hamiltonians")] * points
    temperature = tensors.temperature.initial(members).detach().expand(points, -1).numpy()
    tests = [
        (~temperature.any(1), ("bath.temperature", "T = 0")),
        (np.ptp(temperature, axis=1) > 0, ("bath.temperature", "the temperature differs between sites")),
        (~thermalised(tensors), ("phonon", "with no damping or no coupling, the electrons feel no bath")),
    ]
    return [next((why for fails, why in tests if fails[point]), None) for point in range(points)]


def _conserves_a_moment(tensors: Tensors, device: torch.device) -> bool:
    """Whether the total of some one-site operator commutes with everything, so that the bath cannot thermalise it."""
    if tensors.friction:
        return False
    count = tensors.levels**2 + 2
    for leader in tensors.sweep.one_per_point().index:
        landscape = Landscape(tensors, tensors.sweep.select([leader]), 0, device)
        hamiltonian, matrices, rates = landscape.hamiltonian, gell_mann_matrices(tensors.levels), []
        for number in range(count):
            amplitudes = landscape.random(Stream.INITIAL_ELECTRONS, number).requires_grad_()
            energy = hamiltonian.coupled(
                landscape.scatter(Stream.INITIAL_PHONONS, number), hamiltonian.moments(amplitudes), landscape.values
            )
            force, c = (
                torch.complex(*x[:, 0].detach().chunk(2)).cpu().numpy()
                for x in (torch.autograd.grad(energy, amplitudes)[0], amplitudes)
            )
            rates.append(np.einsum("as,xab,bs->x", c.conj(), matrices, force).imag)
        sizes = np.linalg.svd(rates, compute_uv=False)
        if sizes[-1] <= 1e-10 * sizes[0]:
            return True
    return False


def _warmer(tensors: Tensors, factors: np.ndarray) -> Tensors:
    """The same model with each point's temperature multiplied."""
    scale = Coefficient(lambda _, members: torch.tensor(factors[members.points]).view(1, -1, 1))
    temperature = Coefficient.derive(torch.mul, tensors.temperature, scale)
    filters = [dataclasses.replace(part, scale=temperature) for part in tensors.filters]
    return dataclasses.replace(tensors, temperature=temperature, filters=filters)


def _dynamics(tensors: Tensors, run: Run, initial: Initial, options: Options) -> dict[str, np.ndarray]:
    job = Job(tensors, tensors.sweep.select(), run, options.device, options.dtype)
    stepper = Stepper(choose_engine(job, options.backend)[0], Ranks(False, job.device), idle=False)
    stepper.load(Start(tensors, initial).state(job.members, run.seed, job.device).detach(), 0)
    every = min(max(run.sample_every, -(-run.steps // MOST_SAMPLES)), run.steps)
    samples = Samples(Hamiltonian(tensors, job.members, job.device), run.thermalize + every, every)
    with (
        tqdm(total=run.last_step, unit="step", unit_scale=True, disable=not options.progress, mininterval=1) as bar,
        torch.no_grad(),
    ):
        while stepper.step < run.last_step:
            stepper.chunk(run.last_step, [samples])
            bar.update(stepper.step - bar.n)
    return samples.save().arrays


def _monte_carlo(tensors: Tensors, run: Run, initial: Initial, device: torch.device) -> dict[str, np.ndarray]:
    samples = Samples(Hamiltonian(tensors, tensors.sweep.select(), device))
    for frames in thermal_frames(tensors, 2 * initial.sweeps, initial.sweeps, run.seed ^ OTHER_SEEDS[1], device):
        samples.take(np.zeros(len(frames)), frames)
    return samples.save().arrays


def _compare(
    run: dict[str, np.ndarray], warmer: np.ndarray, reference: dict[str, np.ndarray], slope: float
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
        if name not in ("total", "phonons") and np.ptp(reference[name]) > 1e-6 * np.abs(reference[name]).max():
            checks.append(compare_samples(f"{name} histogram", name, series, reference[name]))
    if np.ptp(reference["energy"]) > 1e-9:
        means = [each["energy"].mean(1, keepdims=True) for each in (run, reference)]
        checks.append(
            Check("mean energy", *hotelling(*means), note=f"run - Monte Carlo = {(means[0] - means[1]).mean():.2g}")
        )
    if np.ptp(reference["total"]) > 0:
        checks.append(compare_slope("energy slope", run["total"], warmer, slope))
    return checks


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
    """
    initial, options = initial or Initial(), Options(backend, choose_device(device), choose_dtype(dtype), progress)
    obstacles = _obstacles(lower(model, run.ensembles))
    if all(obstacles) and obstacles[0]:
        raise InputError(obstacles[0][0], f"Boltzmann does not apply: {obstacles[0][1]}. There is nothing to validate.")
    if not run.steps:
        raise InputError("run.steps", "there are no steps to sample. Give some.")
    run = dataclasses.replace(run, ensembles=max(run.ensembles, LEAST_MEMBERS))
    memory.require({"lattice.size": 2e3 * len(obstacles) * run.ensembles * model.lattice.sites}, options.device)
    tensors, note = lower(model, run.ensembles), ""
    temperature = (
        tensors.temperature.initial(tensors.sweep.one_per_point()).detach().expand(len(obstacles), -1)[:, 0].numpy()
    )
    if any(obstacles):  # those points ride along at T = 1, and are not looked at
        temperature = np.where([bool(obstacle) for obstacle in obstacles], 1.0, temperature)
        tensors = _warmer(dataclasses.replace(tensors, temperature=Coefficient.constant(1)), temperature)
    if initial.state != "thermal" and _conserves_a_moment(tensors, options.device):
        initial, note = (
            Initial("thermal", sweeps=initial.sweeps),
            "a total moment is conserved, so the run started thermal",
        )
    sampled, reference = _dynamics(tensors, run, initial, options), _monte_carlo(tensors, run, initial, options.device)
    # Far enough that the histograms differ, and near enough that they overlap.
    spread = reference["total"].reshape(len(obstacles), -1).std(1)
    factors = 1 + temperature / np.maximum(spread, 2 * temperature)
    warmer = _dynamics(
        _warmer(tensors, factors), dataclasses.replace(run, seed=run.seed ^ OTHER_SEEDS[0]), initial, options
    )
    checks, points = [], []
    for point, obstacle in enumerate(obstacles):
        own = slice(point * run.ensembles, (point + 1) * run.ensembles)
        if obstacle:
            found = [Check("not applicable", np.nan, np.nan, note=obstacle[1])]
        else:
            here, there = ({name: array[own] for name, array in arrays.items()} for arrays in (sampled, reference))
            found = _compare(here, warmer["total"][own], there, (1 - 1 / factors[point]) / temperature[point])
        label = point_label(tensors.sweep.columns, point)
        for check in found:
            curve = check.curve and dataclasses.replace(check.curve, title=label)
            checks.append(dataclasses.replace(check, curve=curve, note="; ".join(filter(None, (check.note, note)))))
        points += [point] * len(found)
    report = make_report(checks)
    return dataclasses.replace(report, table=with_parameters(report.table, tensors.sweep.columns, points))
