"""Picks the device and the engine, and makes a GPU kernel prove itself before it is trusted."""

import contextlib
import dataclasses
import re

import numpy as np
import torch

from ..algebra import inputs
from ..algebra.noise import Stream
from ..energy.hamiltonian import CPU
from ..errors import InputError, RunError, warn
from .base import Engine, Job, Unavailable
from .cpu.engine import CpuEngine
from .cuda.engine import CudaEngine
from .kernels.sitecode import require_supported
from .reference import TorchEngine

TRIAL_STEPS = 3
SMALL_LATTICE = 2**12  # sites, up to which the torch engine's trial steps take less than compiling for the CPU
NUDGE, MOST_GROWTH = 1e-4, 100
FLIPPED_SHARE = 2e-3  # of the sites, whose Monte Carlo move rounding may have decided the other way
_proven: set[tuple[torch.device, bool, str]] = set()


def choose_device(name: str | torch.device, local_rank: int | None = None) -> torch.device:
    name = str(name).lower()
    if not (match := re.fullmatch(r"auto|cpu|cuda(?::(\d+))?", name)):
        raise InputError("--device", f"{name!r} is unknown. Use auto, cpu, cuda or cuda:N.")
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if not torch.cuda.is_available():
        why = (
            "no GPU or driver is visible" if torch.version.cuda else f"torch {torch.__version__} is built without CUDA"
        )
        raise InputError(
            "--device", f"cuda is not available: {why}. Use --device cpu, or a CUDA build of torch on a GPU."
        )
    if match[1]:
        index = int(match[1])
    else:  # the launcher's number alone decides, whatever device the user or another simulation has made current
        index = torch.cuda.current_device() if local_rank is None else local_rank % torch.cuda.device_count()
    if index >= torch.cuda.device_count():
        raise InputError("--device", f"there is no {name}. Choose from cuda:0 to cuda:{torch.cuda.device_count() - 1}.")
    return torch.device("cuda", index)


def choose_dtype(dtype: str | torch.dtype) -> torch.dtype:
    return getattr(torch, inputs.choice(str(dtype).removeprefix("torch."), "--dtype", ("float64", "float32")))


def choose_engine(job: Job, backend: str, insist: bool = False) -> tuple[Engine, str]:
    """The engine, and why it is not a fused one if that was open to choice.

    With `insist`, a fused engine that the model allows and the machine does not raises `Unavailable`.
    """
    backend = inputs.choice(backend, "--backend", ("auto", "fused", "torch"))
    if backend == "torch":
        return TorchEngine(job), ""
    try:
        require_supported(job)
    except Unavailable as reason:
        if backend == "fused":
            raise InputError("--backend", f"no fused engine runs this model: {reason}. Use auto or torch.") from None
        return TorchEngine(job), str(reason)
    try:
        return fused_engine(job), ""
    except Unavailable as reason:
        if insist:
            raise
        if backend == "fused":
            raise RunError(f"The fused engine cannot run on {job.device}: {reason}. Use --backend torch.") from None
        warn(f"Using the much slower torch engine on {job.device}: {reason}.")
        return TorchEngine(job), str(reason)


def fused_engine(job: Job) -> Engine:
    return CpuEngine(job) if job.device.type == "cpu" else proven(CudaEngine(job))


def proven(engine: CudaEngine) -> CudaEngine:
    """`engine`, once its first and last member have agreed with the host's for a few steps.

    The host's engine runs on the CPU, so that the trial takes no more of the GPU's memory than a run does.
    """
    job = engine.job
    if (key := (job.device, engine.resident, engine.source)) in _proven:
        return engine
    ends = np.unique([0, job.shape[0] - 1])
    host = _host_engine(dataclasses.replace(job, members=job.system.sweep.select(job.members.index[ends]), device=CPU))
    state = _trial_state(host.job, 0.0)
    expected = _trial_steps(host, state)
    try:
        row_of_member = torch.tensor(np.arange(job.shape[0]) == ends[-1], device=job.device).long() * (len(ends) - 1)
        misses = (_trial_steps(engine, state.to(job.device)[row_of_member])[ends].cpu() - expected).abs().amax(-1)
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        raise Unavailable(f"the kernel failed on its trial steps: {error}") from error
    noisy = job.system.warm or bool(job.system.filters)
    tolerance = 1e-4 if job.dtype == torch.float32 else 1e-5 if noisy else 1e-10
    tolerance *= max(1.0, float(expected.abs().max()))
    allowed = 0.0
    if job.run.integrator == "metropolis" or (job.own_scheme and job.own_scheme.colouring):
        allowed = FLIPPED_SHARE
    elif not misses.max() <= tolerance:  # long steps magnify rounding, as they do any small difference
        growth = float((_trial_steps(host, _trial_state(host.job, NUDGE)) - expected).abs().max()) / NUDGE
        tolerance *= min(max(growth, 1), MOST_GROWTH)
    if not misses.isfinite().all() or (misses > tolerance).double().mean() > allowed:
        miss = float(misses.max())
        raise Unavailable(f"the kernel disagrees with the {host.name} engine by {miss:.1e} after {TRIAL_STEPS} steps")
    _proven.add(key)
    return engine


def _host_engine(job: Job) -> Engine:
    if job.system.lattice.sites > SMALL_LATTICE:
        with contextlib.suppress(Unavailable):
            return CpuEngine(job)
    return TorchEngine(job)


def _trial_state(job: Job, nudge: float) -> torch.Tensor:
    """(members, sites, width): random, and moved by about `nudge`."""
    system, size = job.system, 2 * job.system.levels
    state = 0.3 * job.noise.normal(Stream.INITIAL_ELECTRONS, job.shape[2])[0].permute(1, 2, 0)
    state = state + nudge * state.flip(-1).sign()
    exists = [[system.has(sublattice, each) for each in system.layout()] for sublattice in system.sublattices]
    state *= torch.tensor(exists).repeat(system.lattice.cells, 1)
    state[..., :size] /= state[..., :size].norm(dim=-1, keepdim=True)
    return state.to(job.dtype)


def _trial_steps(engine: Engine, state: torch.Tensor) -> torch.Tensor:
    engine.load(state)
    return engine.advance(0, TRIAL_STEPS, [TRIAL_STEPS])[0].detach()
