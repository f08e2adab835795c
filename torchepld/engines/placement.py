"""Whether `device = "auto"` should pass a GPU over. The limits are estimates from latencies, not measurements."""

import torch

from .base import Job, Unavailable
from .cpu.compiler import toolchain
from .kernels.sitecode import require_supported

# A step on a GPU takes some microseconds however few its sites, in which a core's kernel does a few hundred sites.
FUSED_SITES_PER_THREAD, MOST_THREADS = 256, 16
# The torch engine spends a step on some hundred calls, each of which costs more on a GPU until it is this large.
TORCH_SITES = 4096


def has_cpu_kernels() -> bool:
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
        enough = TORCH_SITES
    elif has_cpu_kernels():
        enough = FUSED_SITES_PER_THREAD * min(torch.get_num_threads(), MOST_THREADS)
    else:
        return ""
    if members * sites >= enough:
        return ""
    return f"{members * sites} sites in all are too few for the GPU, which pays from about {enough} (or ask for cuda)"
