"""How much memory is free, and refusing work that needs more. `simulation/footprint.py` says how much a run needs.

Needs are counted in bytes, by the key of the input that sets them, so that an error can name the one to lower.
"""

import contextlib
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import torch

from ..errors import InputError

FIXED_BYTES = 2 * 10**7  # what any run takes: generated code, and the pieces in which noise is drawn
MIN_BYTES_PER_SITE = 300  # bytes that the smallest model takes for each site
SIZE_PREFIXES = ("k", "M", "G", "T", "P")


class CgroupFiles(NamedTuple):
    """How a version of Linux's control groups names what it says of memory."""

    limit: str
    usage: str
    counter_prefix: str  # of the counters in memory.stat that include the groups below


CGROUP_1_FILES = CgroupFiles("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
CGROUP_2_FILES = CgroupFiles("memory.max", "memory.current", "")


@dataclass
class Needs:
    """Bytes by the key that sets them, on the host and on the GPU if there is one."""

    device: torch.device
    on_host: Counter[str] = field(default_factory=Counter)
    on_gpu: Counter[str] = field(default_factory=Counter)

    @property
    def _on_device(self) -> Counter[str]:
        return self.on_host if self.device.type == "cpu" else self.on_gpu

    @property
    def total(self) -> float:
        """On the device that integrates."""
        return self._on_device.total()

    def add_to_host(self, needs: Mapping[str, float]) -> None:
        self.on_host.update({key: int(size) for key, size in needs.items()})

    def add_to_device(self, needs: Mapping[str, float]) -> None:
        self._on_device.update({key: int(size) for key, size in needs.items()})

    def add_to_both(self, needs: Mapping[str, float]) -> None:
        """What lives on the device and is copied into checkpoints."""
        self.add_to_device(needs)
        if self.device.type != "cpu":
            self.add_to_host(needs)

    def require(self, ranks_on_device: int = 1, ranks_on_node: int = 1) -> None:
        """Refuse the work unless that many ranks with these needs fit on the GPU and on the node."""
        if self.on_gpu:
            require(self.on_gpu, self.device, ranks_on_device)
        require(self.on_host, torch.device("cpu"), ranks_on_node)


def cgroup_room(listing: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> float:
    """Bytes left under the tightest limit of the process's control group and those above it, as Slurm nests them."""
    room = math.inf
    if not listing.exists():
        return room
    for line in listing.read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        # Version 2 has one hierarchy, whose line names no controller. Version 1 has a hierarchy for memory.
        if not controllers:
            mount = root
            files = CGROUP_2_FILES
        elif "memory" in controllers.split(","):
            mount = root / "memory"
            files = CGROUP_1_FILES
        else:
            continue
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # a level without a limit has no such file, or says "max"
                room = min(room, _room_in(mount / level, files))
    return room


def _room_in(group: Path, files: CgroupFiles) -> float:
    """Bytes left under one group's limit. If its usage cannot be read, that is the whole limit."""
    limit = int((group / files.limit).read_text())
    used = 0
    with contextlib.suppress(OSError, ValueError):
        counters = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        cached = sum(int(counters.get(files.counter_prefix + name, 0)) for name in ("active_file", "inactive_file"))
        used = int((group / files.usage).read_text()) - cached  # the system gives cached files up on demand
    return limit - used


def free_bytes(device: torch.device) -> float:
    """What this process can still allocate on the device."""
    if device.type == "cuda":
        # The driver counts as used what torch has reserved and is free to use again.
        unused_cache = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free, _ = torch.cuda.mem_get_info(device)
        return free + unused_cache
    return max(0, min(psutil.virtual_memory().available, cgroup_room()))


def readable(size: float) -> str:
    """A number of bytes as text, such as "1.5 GB"."""
    thousands = int(np.clip(np.log10(max(size, 1)) // 3, 1, len(SIZE_PREFIXES)))
    return f"{size / 1000**thousands:.3g} {SIZE_PREFIXES[thousands - 1]}B"


def require(needs: Mapping[str, float], device: torch.device, sharers: int = 1) -> None:
    """Refuse `needs`, by the key of the largest, unless `sharers` ranks with such needs fit on the device."""
    total = sharers * sum(needs.values())
    free = free_bytes(device)
    if total > free:
        place = "GPU" if device.type == "cuda" else "node"
        who = "the run needs" if sharers == 1 else f"the {sharers} ranks on this {place} need"
        largest_key = max(needs, key=lambda key: needs[key])
        raise InputError(
            largest_key,
            f"{who} at least {readable(total)} of memory, and {device} has {readable(free)} free. "
            "Make it smaller, lower run.ensembles or the sweep, or share the members over more nodes or GPUs.",
        )
