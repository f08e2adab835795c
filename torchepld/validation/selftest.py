"""Every scheme and kind of term on one device's fused engine, against the torch engine on the CPU.

`torchepld selftest` runs these cases, to show that the compiled kernels are right on the user's own machine. Both
engines draw the same noise, so a few steps of the same run must give the same numbers.
"""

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

STEPS = 4  # so few that chaos has no time to amplify rounding
DT = 0.02
MEMBERS = 3  # at each of the models' two temperatures
SMALL_CELLS = 6  # a member lies within one block of a GPU
LARGE_CELLS = 300  # it spreads across several
TOLERANCES = {torch.float64: 1e-5, torch.float32: 2e-4}  # the engines' normals agree to 2e-6

TIMED_SITES = {"cuda": 2**18, "cpu": 2**12}  # of all members together: enough to fill the device
TIMED_SECONDS = 0.2  # the shortest call of the engine from which a speed is taken


class Case(NamedTuple):
    """One run that both engines make."""

    name: str
    model: Model
    integrator: str
    tempering: str | None = None  # the swept parameter along which members swap
    initial: Initial | None = None
    record: Record | None = None
    spectrum: Spectrum | None = None
    steps: int = STEPS
    timed: bool = True  # False if its kernels are those of another case


class Outcome(NamedTuple):
    """How a case went. A number that was not measured is NaN."""

    case: Case
    miss: float  # the largest difference between the engines, relative for numbers above 1
    speed: float  # of the fused engine, in site steps per second
    fault: str  # why it failed, or ""


def cases() -> Iterator[Case]:
    """Each model under each scheme that can run it, and then what surrounds the steps: swaps, starts and records."""
    for name, model in MODELS.items():
        for integrator in SCHEMES:
            if model.has_equilibrium or not INTEGRATORS[integrator].monte_carlo:
                yield Case(name, model.build(SMALL_CELLS), integrator)
    for integrator in SCHEMES:
        yield Case("a large lattice", paper_ring(LARGE_CELLS), integrator)

    ring = paper_ring(SMALL_CELLS)
    yield Case("tempering", ring, "rk4", tempering="T", timed=False)
    yield Case("thermal start", ring, "rk4", initial=Initial("thermal", sweeps=20), timed=False)
    record = Record(operators=["Qxy"], q=[[0.5]], snapshots=2)
    spectrum = Spectrum(omega_max=50, resolution=24)  # so coarse that 16 steps give one
    yield Case("records and spectra", ring, "rk4", record=record, spectrum=spectrum, steps=16, timed=False)


def check(case: Case, device: torch.device, dtype: torch.dtype, timed: bool = True) -> Outcome:
    """Compare the fused engine on `device` with the torch engine. If they agree, `timed` adds its speed."""
    miss = math.nan
    speed = math.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpldWarning)  # such short runs are full of doubts
        try:
            expected = _all_numbers(_simulation(case, MEMBERS, "torch", torch.device("cpu"), dtype))
            fused = _all_numbers(_simulation(case, MEMBERS, "fused", device, dtype))
            differences = (fused - expected).abs() / expected.abs().clamp(min=1)
            miss = float(differences.max())
            fault = "" if miss <= TOLERANCES[dtype] else "it disagrees with the torch engine"
            if timed and case.timed and not fault:
                speed = _speed(case, device, dtype)
        except Stopped:  # a signal ends the whole test
            raise
        except Exception as error:  # the report is to show every failure, not only the first
            fault = f"{type(error).__name__}: {error}"
    return Outcome(case, miss, speed, fault)


def _simulation(case: Case, members: int, backend: str, device: torch.device, dtype: torch.dtype) -> Simulation:
    """With so many `members` at each sweep point."""
    run = Run(
        dt=DT, steps=case.steps, sample_every=2, ensembles=members, integrator=case.integrator, tempering=case.tempering
    )
    return Simulation(
        case.model, run, case.initial, case.record, case.spectrum, backend=backend, device=device, dtype=dtype
    )


def _all_numbers(simulation: Simulation) -> torch.Tensor:
    """Run it, and give its last state, its series and any spectrum as one vector."""
    results = simulation.run()
    series = results.series.drop(columns="step").to_numpy(float)
    parts = [results.state, torch.tensor(series)]
    if "spectrum" in simulation._recorders:
        assert results.spectrum, "the run is too short for its spectrum"
        parts.append(torch.tensor(results.spectrum["S"]))
    numbers = torch.cat([part.double().flatten() for part in parts])
    # NaN becomes a number that no result has, so that it agrees with NaN and with nothing else.
    return numbers.nan_to_num(nan=math.pi)


def _speed(case: Case, device: torch.device, dtype: torch.dtype) -> float:
    """The fused engine's site steps per second, with enough members to fill the device."""
    sweep_points = 2
    members = max(1, TIMED_SITES[device.type] // (sweep_points * case.model.lattice.sites))
    simulation = _simulation(case, members, "fused", device, dtype)
    simulation._make_ready()
    engine = simulation._stepper.engine
    all_members, sites, _ = engine.job.shape

    # Calls grow until one lasts long enough. The first never counts, since it pays for what is set up on first use.
    steps_done = 0
    steps = 1
    while True:
        began = time.perf_counter()
        float(engine.advance(steps_done, steps, [steps_done + steps]).sum())  # reading a number waits for the device
        seconds = time.perf_counter() - began
        if steps_done > 0 and seconds > TIMED_SECONDS:
            return all_members * sites * steps / seconds
        steps_done += steps
        steps *= 3
