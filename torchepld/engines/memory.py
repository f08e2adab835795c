"""How much memory is free, and refusing work that needs more. `footprint` says how much a run needs."""

import contextlib
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import psutil
import torch

from ..errors import InputError

FIXED_BYTES = 2 * 10**7  # generated code, and the pieces in which noise is drawn
LEAST_PER_SITE = 300  # bytes that the smallest model takes
CGROUP_1_FILES = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
CGROUP_2_FILES = "memory.max", "memory.current", ""


@dataclass
class Needs:
    """Bytes by the key that sets them, on the host and on the GPU if there is one."""

    device: torch.device
    on_host: Counter[str] = field(default_factory=Counter)
    on_gpu: Counter[str] = field(default_factory=Counter)

    @property
    def total(self) -> float:
        """On the device that integrates."""
        return (self.on_host if self.device.type == "cpu" else self.on_gpu).total()

    def add_to_host(self, needs: Mapping[str, float]) -> None:
        self.on_host.update({key: int(size) for key, size in needs.items()})

    def add_to_device(self, needs: Mapping[str, float]) -> None:
        (self.on_host if self.device.type == "cpu" else self.on_gpu).update({key: int(n) for key, n in needs.items()})

    def add_to_both(self, needs: Mapping[str, float]) -> None:
        """What lives on the device and is copied into checkpoints."""
        self.add_to_device(needs)
        if self.device.type != "cpu":
            self.add_to_host(needs)

    def require(self, ranks_on_device: int = 1, ranks_on_node: int = 1) -> None:
        if self.on_gpu:
            require(self.on_gpu, self.device, ranks_on_device)
        require(self.on_host, torch.device("cpu"), ranks_on_node)


def cgroup_room(listing: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> float:
    """Bytes left under the tightest limit of the process's control group and those above it, as Slurm nests them."""
    room = math.inf
    for line in listing.read_text().splitlines() if listing.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, files = (root / "memory", CGROUP_1_FILES) if controllers else (root, CGROUP_2_FILES)
        own = Path(group.lstrip("/"))
        for level in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # "max" is no limit
                room = min(room, _room_in(mount / level, *files))
    return room


def _room_in(group: Path, limit_file: str, usage_file: str, cache_prefix: str) -> float:
    limit, used = int((group / limit_file).read_text()), 0
    with contextlib.suppress(OSError, ValueError):
        counters = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        cache = sum(int(counters.get(f"{cache_prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
        used = int((group / usage_file).read_text()) - cache  # the system gives cached files up on demand
    return limit - used


def free_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        unused_cache = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + unused_cache
    return max(0, min(psutil.virtual_memory().available, cgroup_room()))


def readable(size: float) -> str:
    unit = int(np.clip(np.log10(max(size, 1)) // 3, 1, 5))
    return f"{size / 1000**unit:.3g} {' kMGTP'[unit]}B"


def require(needs: Mapping[str, float], device: torch.device, sharers: int = 1) -> None:
    """Refuse `needs`, by the key of the largest, unless `sharers` ranks with such needs fit on the device."""
    total, free = sharers * sum(needs.values()), free_bytes(device)
    if total > free:
        who = (
            "the run needs"
            if sharers == 1
            else f"the {sharers} ranks on this {'GPU' if device.type == 'cuda' else 'node'} need"
        )
        raise InputError(
            max(needs, key=needs.__getitem__),
            f"{who} at least {readable(total)} of memory, and {device} has {readable(free)} free. "
            "Make it smaller, lower run.ensembles or the sweep, or share the members over more nodes or GPUs.",
        )
