"""Every scheme and kind of term on one device's fused engine, against the torch engine on the CPU."""

import math
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import torch

from ..errors import EpldWarning, Stopped
from ..model.model import Model
from ..model.protocol import INTEGRATORS, Initial, Record, Run
from ..model.scattering_protocol import Spectrum
from ..schemes import SCHEMES
from ..simulation.simulation import Simulation
from .selftest_models import MODELS, paper_ring

STEPS, DT, MEMBERS = 4, 0.02, 3
SMALL, LARGE = 6, 300  # cells: a member within one block of a GPU, and across several
TOLERANCES = {torch.float64: 1e-5, torch.float32: 2e-4}  # the engines' normals agree to 2e-6
TIMED_SITES, TIMED_SECONDS = {"cuda": 2**18, "cpu": 2**12}, 0.2


class Case(NamedTuple):
    name: str
    model: Model
    integrator: str
    tempering: str | None = None
    initial: Initial | None = None
    record: Record | None = None
    spectrum: Spectrum | None = None
    steps: int = STEPS
    timed: bool = True


class Outcome(NamedTuple):
    """`miss` is the largest difference, and `speed` in site steps per second. A case that failed has a `fault`."""

    case: Case
    miss: float
    speed: float
    fault: str


def cases() -> Iterator[Case]:
    for name, (build, has_equilibrium) in MODELS.items():
        for integrator in SCHEMES:
            if has_equilibrium or not INTEGRATORS[integrator].monte_carlo:
                yield Case(name, build(SMALL), integrator)
    for integrator in SCHEMES:
        yield Case("a large lattice", paper_ring(LARGE), integrator)
    ring = paper_ring(SMALL)
    yield Case("tempering", ring, "rk4", tempering="T", timed=False)
    yield Case("thermal start", ring, "rk4", initial=Initial("thermal", sweeps=20), timed=False)
    record = Record(operators=["Qxy"], q=[[0.5]], snapshots=2)
    spectrum = Spectrum(omega_max=50, resolution=24)
    yield Case("records and spectra", ring, "rk4", record=record, spectrum=spectrum, steps=16, timed=False)


def _simulation(case: Case, members: int, backend: str, device: torch.device, dtype: torch.dtype) -> Simulation:
    run = Run(
        dt=DT, steps=case.steps, sample_every=2, ensembles=members, integrator=case.integrator, tempering=case.tempering
    )
    return Simulation(
        case.model, run, case.initial, case.record, case.spectrum, backend=backend, device=device, dtype=dtype
    )


def _numbers(simulation: Simulation) -> torch.Tensor:
    """All that a run gives, as one vector."""
    results = simulation.run()
    parts = [results.state, torch.tensor(results.series.drop(columns="step").to_numpy(float))]
    if "spectrum" in simulation._recorders:
        assert results.spectrum, "the run is too short for its spectrum"
        parts.append(torch.tensor(results.spectrum["S"]))
    return torch.cat([part.double().flatten() for part in parts]).nan_to_num(nan=math.pi)


def _speed(case: Case, device: torch.device, dtype: torch.dtype) -> float:
    """With enough members to fill the device."""
    members = max(1, TIMED_SITES[device.type] // (2 * case.model.lattice.sites))
    simulation = _simulation(case, members, "fused", device, dtype)
    simulation._make_ready()
    engine, done, steps = simulation._stepper.engine, 0, 1
    while True:
        began = time.perf_counter()
        float(engine.advance(done, steps, [done + steps]).sum())  # which waits for the device
        if (elapsed := time.perf_counter() - began) > TIMED_SECONDS and done:
            return math.prod(engine.job.shape[:2]) * steps / elapsed
        done, steps = done + steps, 3 * steps


def check(case: Case, device: torch.device, dtype: torch.dtype, timed: bool = True) -> Outcome:
    miss = speed = math.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpldWarning)  # such short runs are full of doubts
        try:
            expected = _numbers(_simulation(case, MEMBERS, "torch", torch.device("cpu"), dtype))
            found = _numbers(_simulation(case, MEMBERS, "fused", device, dtype))
            miss = float(((found - expected).abs() / expected.abs().clamp(min=1)).max())
            fault = "" if miss <= TOLERANCES[dtype] else "it disagrees with the torch engine"
            if timed and case.timed and not fault:
                speed = _speed(case, device, dtype)
        except Stopped:
            raise
        except Exception as error:
            fault = f"{type(error).__name__}: {error}"  # the report is to show every failure, not only the first
    return Outcome(case, miss, speed, fault)
