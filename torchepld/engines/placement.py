"""Whether a job suits the GPU. The limits are estimates from latencies, not measurements on one."""

import torch

from ..errors import warn
from .base import Job, Unavailable
from .cpu.compiler import toolchain
from .cuda import engine as cuda_engine
from .kernels.sitecode import require_supported

# A step on a GPU takes some microseconds however few its sites, in which a core's kernel does a few hundred sites.
FUSED_SITES_PER_THREAD = 256
# No more threads than this are counted in the CPU's favour.
MAX_THREADS_COUNTED = 16
# The torch engine spends a step on some hundred calls, each of which costs more on a GPU until it is this large.
TORCH_SITES = 4096
# A step of a model that is not local issues some tens of launches, which take 0.5 to 2 ms however few its sites.
# In that time the CPU does about this many, with one thread or more: its FFTs and copies hardly gain from threads.
NON_LOCAL_SITES = 4096
# Cards for computing take 2 or 3 times as long for float64 as for float32, and those for graphics 32 or 64 times.
SLOW_FLOAT64 = 8


def has_cpu_kernels() -> bool:
    """Whether there is a C++ compiler for the fused CPU engine."""
    try:
        toolchain()
    except Unavailable:
        return False
    return True


def is_fused(job: Job, backend: str) -> bool:
    """Whether the model and the `backend` allow a fused engine."""
    try:
        require_supported(job)
    except Unavailable:
        return False
    return str(backend).lower() != "torch"


def why_cpu(job: Job, backend: str) -> str:
    """Why the CPU would be faster, or "" if it would not."""
    members, sites, _ = job.shape
    if not is_fused(job, backend):
        break_even = TORCH_SITES
    elif not has_cpu_kernels():
        return ""  # the CPU would have only the torch engine to set against the GPU's kernel
    elif job.system.is_local:
        break_even = FUSED_SITES_PER_THREAD * min(torch.get_num_threads(), MAX_THREADS_COUNTED)
    else:
        break_even = NON_LOCAL_SITES
    all_sites = members * sites
    if all_sites >= break_even:
        return ""
    return f"{all_sites} sites in all are too few for the GPU, which pays from about {break_even} (or ask for cuda)"


def warn_if_float64_is_slow(job: Job) -> None:
    """Suggest float32 on a GPU that is made for graphics."""
    if job.device.type != "cuda" or job.dtype != torch.float64:
        return
    try:
        slowdown = cuda_engine.open_gpu(job.device).float64_slowdown()
    except Unavailable:  # without NVIDIA's bindings, the device cannot be asked
        return
    if slowdown >= SLOW_FLOAT64:
        warn(
            f"This GPU computes in float64 at 1/{slowdown} of its speed in float32. "
            'If seven digits are enough, use --dtype float32, or dtype="float32" in Python.'
        )
