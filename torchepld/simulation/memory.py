"""How much memory a run needs, estimated before anything large is allocated."""

import contextlib
from pathlib import Path

import numpy as np
import psutil
import torch

from ..engines.base import Job
from ..errors import InputError
from ..measure.thermodynamics import BLOCKS
from ..protocol import Record

LEAST_PER_SITE, LEAST_PER_MEMBER = 300, 7 * 8 * BLOCKS  # bytes that the smallest model takes
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def estimate(job: Job, record: Record, columns: int, fused: bool) -> dict[str, float]:
    """Bytes, by the key that sets them."""
    members, sites, width = job.shape
    system, size = job.system, job.dtype.itemsize
    bonds = sum(len(term.pairs.first) for term in system.bonds)
    # The integrator's copies and the noise, which the fused CPU engine holds for few sites at a time, then a state
    # being measured or stored, in float64.
    copies = 0.5 if fused and job.device.type == "cpu" else 3.8
    per_site = size * (copies * system.params + width) + 8 * (2 * width + 3 * len(system.operators))
    if not fused:
        products = sum(2 * np.count_nonzero(matrix) for matrix in system.operators)
        per_site += size * (8 * width + 3 * products + 4 * len(system.operators) * bonds / sites)
    rows = job.run.last_step + 1
    snapshot_sites = sites if record.sites is None else np.size(record.sites)
    return {
        "lattice.size": members * sites * per_site + 48 * bonds,
        "run.ensembles": members * 2 * BLOCKS * 8 * (columns + 4.0),
        "record.series": members * min(record.series, rows) * 8 * 4.0 * (columns + 3),
        "record.snapshots": members * min(record.snapshots, rows) * 2.0 * snapshot_sites * system.params * size,
    }


def capacity(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[1]
    limits = [psutil.virtual_memory().total]
    for path in CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def readable(size: float) -> str:
    unit = int(np.clip(np.log10(max(size, 1)) // 3, 1, 5))
    return f"{size / 1000**unit:.3g} {' kMGTP'[unit]}B"


def require(needs: dict[str, float], device: torch.device) -> None:
    if (total := sum(needs.values())) > capacity(device):
        raise InputError(
            max(needs, key=needs.__getitem__),
            f"the run needs at least {readable(total)} of memory, and {device} has {readable(capacity(device))}. "
            "Make it smaller, lower run.ensembles or the sweep, or share the members over more ranks.",
        )
