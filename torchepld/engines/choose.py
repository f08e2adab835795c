"""Picks the device and the engine."""

import re

import torch

from ..algebra import inputs
from ..errors import InputError, RunError, warn
from .base import Engine, Job, Unavailable
from .cpu.engine import CpuEngine
from .cuda.engine import CudaEngine
from .cuda.trial import proven
from .kernels.sitecode import require_supported
from .reference import TorchEngine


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
