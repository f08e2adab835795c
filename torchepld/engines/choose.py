"""Picks the device, the precision and the engine from what the user asks for."""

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
    """The device called auto, cpu, cuda or cuda:N. `local_rank` is the number of this process on its node."""
    name = str(name).lower()
    match = re.fullmatch(r"auto|cpu|cuda(?::(?P<index>\d+))?", name)
    if not match:
        raise InputError("--device", f"{name!r} is unknown. Use auto, cpu, cuda or cuda:N.")
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    _require_cuda()
    if match["index"]:
        index = int(match["index"])
    elif local_rank is None:
        index = torch.cuda.current_device()
    else:  # the launcher's number alone decides, whatever device the user or another simulation has made current
        index = local_rank % torch.cuda.device_count()
    if index >= torch.cuda.device_count():
        raise InputError("--device", f"there is no {name}. Choose from cuda:0 to cuda:{torch.cuda.device_count() - 1}.")
    return torch.device("cuda", index)


def _require_cuda() -> None:
    """Without CUDA, say whether the machine or the build of torch lacks it."""
    if torch.cuda.is_available():
        return
    why = "no GPU or driver is visible" if torch.version.cuda else f"torch {torch.__version__} is built without CUDA"
    raise InputError("--device", f"cuda is not available: {why}. Use --device cpu, or a CUDA build of torch on a GPU.")


def choose_dtype(dtype: str | torch.dtype) -> torch.dtype:
    """float64 or float32, given by name or as torch's own."""
    name = inputs.choice(str(dtype).removeprefix("torch."), "--dtype", ("float64", "float32"))
    return getattr(torch, name)


def choose_engine(job: Job, backend: str, insist: bool = False) -> tuple[Engine, str]:
    """The engine, and why it is not a fused one if that was open to choice.

    With `insist`, a fused engine that the model allows and the machine does not raises `Unavailable`.
    """
    backend = inputs.choice(backend, "--backend", ("auto", "fused", "torch"))
    if backend == "torch":
        return TorchEngine(job), ""
    # If the model rules the fused engines out, there is nothing to mend, and so no warning.
    try:
        require_supported(job)
    except Unavailable as reason:
        if backend == "fused":
            raise InputError("--backend", f"no fused engine runs this model: {reason}. Use auto or torch.") from None
        return TorchEngine(job), str(reason)
    # If the machine does, as it does without a compiler, the user should hear of it.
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
    """The fused engine of the job's device, or raise `Unavailable`. A GPU's kernel first has to pass its trial."""
    if job.device.type == "cpu":
        return CpuEngine(job)
    return proven(CudaEngine(job))
