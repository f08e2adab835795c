"""A GPU kernel has to agree with an engine on the host for a few steps before a process uses it.

A *frame* is a state that the kernel stores on its way, as it does for each sample of a run.
"""

import contextlib
import dataclasses

import numpy as np
import torch
from torch import Tensor

from ...algebra.noise import Stream
from ...energy.hamiltonian import CPU
from ..base import Engine, Job, Unavailable
from ..cpu.engine import CpuEngine
from ..reference import TorchEngine
from .engine import CudaEngine

# The noise counts steps in two 32-bit words. The trial crosses from one value of the upper word to the next, so that a
# kernel which loses any part of the step's number draws other noise.
FIRST_STEP = 5 * 2**32 - 2
STEPS = 4
# The second step is not sampled, so that the later frames' numbers differ from those of their steps.
FRAME_STEPS = [FIRST_STEP + 1, FIRST_STEP + 3, FIRST_STEP + 4]
STEPS_PER_LAUNCH = 2  # the second launch then begins within the call, as launches do under a display's watchdog

SMALL_LATTICE = 2**12  # sites, up to which the torch engine's steps take less time than compiling for the CPU
NUDGE = 1e-4  # the change of the start by which the growth of errors is measured
MAX_GROWTH = 100  # of the tolerance, so that a wrong kernel fails even where the motion is chaotic
MAX_FLIPPED_FRACTION = 2e-3  # of the sites, whose Monte Carlo move rounding may have decided the other way

passed: set[tuple[torch.device, bool, str]] = set()  # device, whether the kernel is the resident one, and source


def proven(engine: CudaEngine) -> CudaEngine:
    """Return `engine` once its first and last member have agreed with the host's, or raise `Unavailable`.

    The host's engine runs on the CPU, so that the trial takes no more of the GPU's memory than a run does.
    """
    job = engine.job
    kernel = (job.device, engine.resident, engine.source)
    if kernel in passed:
        return engine
    compared = np.unique([0, job.shape[0] - 1])  # one index, if there is only one member
    host_members = job.system.sweep.select(job.members.index[compared])
    host = _host_engine(dataclasses.replace(job, members=host_members, device=CPU))
    start = _random_state(host.job, nudge=0.0)
    expected = _trial_states(host, start)
    on_gpu = _states_on_gpu(engine, start, compared)
    misses = (on_gpu - expected).abs().amax(-1)  # (states, members, sites)

    tolerance = _rounding_tolerance(job) * max(1.0, float(expected.abs().max()))
    allowed_fraction = 0.0
    if job.scheme.rejects_moves:
        allowed_fraction = MAX_FLIPPED_FRACTION
    elif not misses.max() <= tolerance:
        # Long steps magnify rounding, as they do any small difference.
        nudged = _trial_states(host, _random_state(host.job, NUDGE))
        growth = float((nudged - expected).abs().max()) / NUDGE
        tolerance *= min(max(growth, 1), MAX_GROWTH)
    if not misses.isfinite().all() or (misses > tolerance).double().mean() > allowed_fraction:
        miss = float(misses.max())
        raise Unavailable(f"the kernel disagrees with the {host.name} engine by {miss:.1e} within {STEPS} steps")
    passed.add(kernel)
    return engine


def _rounding_tolerance(job: Job) -> float:
    if job.dtype == torch.float32:
        return 1e-4
    if job.system.warm or job.system.filters:
        return 1e-5  # the engines draw their noise in float32, and round it differently
    return 1e-10


def _host_engine(job: Job) -> Engine:
    if job.system.lattice.sites > SMALL_LATTICE:
        with contextlib.suppress(Unavailable):
            return CpuEngine(job)
    return TorchEngine(job)


def _random_state(job: Job, nudge: float) -> Tensor:
    """(members, sites, width): always the same state, moved by about `nudge`."""
    system = job.system
    normals = job.noise.normal(Stream.INITIAL_ELECTRONS, job.shape[2])[0]  # (width, members, sites)
    state = 0.3 * normals.permute(1, 2, 0)  # the phonons are then about as far from rest as in a random start
    random_signs = state.flip(-1).sign()
    state = state + nudge * random_signs
    state *= torch.tensor(system.existing()).repeat(system.lattice.cells, 1)  # 0 for the levels and modes a site lacks
    amplitudes = system.layout.amplitudes
    state[..., amplitudes] /= state[..., amplitudes].norm(dim=-1, keepdim=True)
    return state.to(job.dtype)


def _states_on_gpu(engine: CudaEngine, start: Tensor, compared: np.ndarray) -> Tensor:
    """As `_trial_states`, of the `compared` members. Every member but the last starts as the first does."""
    job = engine.job
    row_of_member = np.zeros(job.shape[0], np.int64)
    row_of_member[-1] = len(compared) - 1
    steps_per_launch = engine.steps_per_launch
    engine.steps_per_launch = min(steps_per_launch, STEPS_PER_LAUNCH)
    try:
        return _trial_states(engine, start.to(job.device)[row_of_member], compared)
    except torch.OutOfMemoryError:  # it is a RuntimeError too, but no fault of the kernel
        raise
    except RuntimeError as error:
        raise Unavailable(f"the kernel failed on its trial steps: {error}") from error
    finally:
        engine.steps_per_launch = steps_per_launch


def _trial_states(engine: Engine, start: Tensor, members: np.ndarray | slice = slice(None)) -> Tensor:
    """(frames + 1, members, sites, params) on the CPU: the frames, and the state that the engine holds at the end."""
    # The clock still starts at 0, since the model's values need not make sense at so late a time.
    engine.step_at_time_zero = FIRST_STEP
    try:
        engine.load(start)
        frames = engine.advance(FIRST_STEP, STEPS, FRAME_STEPS)[:, members].detach().cpu()
    finally:
        engine.step_at_time_zero = 0
    last = engine.read()[members, :, : frames.shape[-1]].detach().cpu()
    return torch.cat([frames, last[None]])
