"""The fused CUDA engine: the CPU's site code and noise, launched on torch's tensors and stream."""

import ctypes
import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ...crystal.lattice import shifted_cells
from ...schemes.base import STATE
from ..base import Job
from ..fused import FusedEngine
from ..kernels.sitecode import SiteCode
from .runtime import CooperationRefused, Geometry, Gpu

ARRAYS = "rows shared arrivals neighbours identities stages passes numbers indices weights"
ARRAYS += " uniform local timed timed_local frame_of frames"
COUNTS = "members cells units tiles stage_count step first last show"
WARP, USUAL_THREADS, MOST_THREADS = 32, 128, 256
TILE, SPARE = 32, 2  # as in thread.h
DUMP, ZERO = -2, -1  # the spare entries stand for what a site does not have: one takes the writes, and one stays 0
SHARED_BYTES = 48 * 2**10  # what every device gives a block without being asked
MOST_STAGES = 2**31 - 1  # of one call, since the kernels count them in 32 bits
# Under a watchdog: statements per launch, counting a device as at least this full.
LAUNCH_WORK, BUSY_UNITS = 2 * 10**10, 2**15


class Arguments(ctypes.Structure):
    """As in thread.h."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ARRAYS.split()),
        *((name, ctypes.c_longlong) for name in COUNTS.split()),
    )


def cuda_source(code: SiteCode, kernels: Sequence[str] = ("resident", "staged")) -> str:
    return code.source("cuda/device.h", "cuda/thread.h", *(f"cuda/{name}.cu" for name in kernels))


def resident_geometry(code: SiteCode) -> Geometry | None:
    """None if a member does not fit in a block, or has to go to the host within a step."""
    job, lattice = code.job, code.system.lattice
    wanted = min(job.shape[0] * lattice.sites, max(lattice.sites, USUAL_THREADS))
    threads = -(-wanted // WARP) * WARP
    per_block, pitch = threads // lattice.sites, code.buffers * len(code.shared) | 1
    shared_bytes = per_block * lattice.cells * pitch * job.dtype.itemsize
    if threads > MOST_THREADS or shared_bytes > SHARED_BYTES or code.has_host_stages:
        return None
    return Geometry(-(-job.shape[0] // per_block), threads, shared_bytes)


def _tiled(values: Tensor) -> Tensor:
    """From (..., entries, units) to (..., tiles, entries, TILE)."""
    if padding := -values.shape[-1] % TILE:
        values = torch.nn.functional.pad(values, (0, padding))
    return values.reshape(*values.shape[:-1], values.shape[-1] // TILE, TILE).transpose(-3, -2)


open_gpu = cache(Gpu)


class CudaEngine(FusedEngine):
    name = "fused CUDA"

    def __init__(self, job: Job, gpu: Gpu | None = None) -> None:
        super().__init__(job)
        code, lattice, members = self.code, job.system.lattice, job.shape[0]
        self.gpu, self.units = gpu or open_gpu(job.device), members * lattice.cells
        self.tiles = -(-self.units // TILE)
        self._choose_kernel()
        self.arguments = Arguments(members=members, cells=lattice.cells, units=self.units, tiles=self.tiles)
        self.arguments.stage_count = code.stage_count
        self.arrays: dict[str, Tensor] = {}
        self._indices: dict[bytes, Tensor] = {}
        self._frame_of = np.zeros(0, np.int32)  # as it is on the device
        self._allocate()
        self.steps_per_call = min(code.coefficients.steps_per_call(members), MOST_STAGES // code.stage_count)
        self.steps_per_launch = self.steps_per_call
        if self.gpu.has_watchdog:
            self.steps_per_launch = max(1, LAUNCH_WORK // (code.statements * max(self.units, BUSY_UNITS)))
        self._hold("neighbours", torch.tensor(np.array([shifted_cells(lattice, o) for o in code.offsets])).int())
        self._hold("identities", torch.tensor(job.noise.identities()).int().T)
        for name in ("stages", "passes", "indices"):
            self._hold(name, torch.tensor(getattr(code, name)).int())
        for name in ("numbers", "weights"):
            self._hold(name, torch.tensor(getattr(code, name), dtype=job.dtype))
        self._state_places = code.places(STATE, job.system.layout.components)
        self.refresh()

    def _compile(self, kernel: str) -> int:
        """Make it the engine's kernel, and return the bytes that each thread spills."""
        self.resident, self.source = kernel == "resident", cuda_source(self.code, [kernel])
        self.function = self.gpu.function(self.source, kernel)
        return self.gpu.local_bytes(self.function)

    def _choose_kernel(self) -> None:
        """Resident if a member fits in a block, unless that kernel spills and the staged one spills less."""
        geometry = resident_geometry(self.code)
        spilled = self._compile("resident") if geometry else math.inf
        if spilled and self._compile("staged") >= spilled:
            self._compile("resident")
        if geometry and self.resident:
            self.geometry, self.cooperating_blocks = geometry, 0
        else:
            blocks = -(-self.units // USUAL_THREADS) * len(self.job.system.sites)
            self.geometry = Geometry(blocks, USUAL_THREADS, 0)
            self.cooperating_blocks = min(blocks, self.gpu.cooperating_blocks(self.function, USUAL_THREADS))

    def _allocate(self) -> None:
        code, job = self.code, self.job
        entries = {"rows": code.first_places("row")[-1] + SPARE}
        if not self.resident:
            entries["rows"] += code.first_places("work")[-1]
            entries["shared"] = code.buffers * len(code.shared)
            self._hold("arrivals", torch.zeros(1, dtype=torch.int64, device=job.device))
        for name, count in entries.items():
            self._hold(name, torch.zeros(self.tiles, count, TILE, dtype=job.dtype, device=job.device))

    def _hold(self, name: str, array: Tensor) -> None:
        """Put `array` on the device for the kernel. torch reuses what it replaces only later on the same stream."""
        self.arrays[name] = array.contiguous().to(self.job.device)
        setattr(self.arguments, name, self.arrays[name].data_ptr())

    def _hold_table(self, kind: str, times: np.ndarray) -> None:
        if self.code.coefficients.slots[kind]:
            table = self.code.coefficients.table(kind, times).flatten(2)  # (times | 1, slots, units or members)
            self._hold(kind, _tiled(table) if "local" in kind else table.mT)

    def _entries(self, places: np.ndarray, missing: int) -> Tensor:
        entries = np.where(places < 0, self.arrays["rows"].shape[1] + missing, places).astype(np.int64).ravel()
        if entries.tobytes() not in self._indices:
            self._indices[entries.tobytes()] = torch.from_numpy(entries).to(self.job.device)
        return self._indices[entries.tobytes()]

    def gather(self, places: np.ndarray) -> Tensor:
        (components, sublattices), (members, sites, _) = places.shape, self.job.shape
        tiles = self.arrays["rows"].index_select(1, self._entries(places, ZERO))
        by_unit = tiles.view(self.tiles, components, sublattices, TILE).permute(1, 0, 3, 2).flatten(1, 2)
        return by_unit[:, : self.units].reshape(components, members, sites)

    def scatter(self, places: np.ndarray, values: Tensor) -> None:
        (components, sublattices), (members, sites, _) = places.shape, self.job.shape
        by_site = values.to(self.job.dtype).expand(components, members, sites)
        by_unit = by_site.reshape(components, self.units, sublattices)
        tiles = _tiled(by_unit.mT.reshape(places.size, self.units))
        self.arrays["rows"].index_copy_(1, self._entries(places, DUMP), tiles)

    def load(self, state: Tensor) -> None:
        self.scatter(self._state_places, state.detach().to(self.job.device).permute(2, 0, 1))
        self._shown = False

    def read(self) -> Tensor:
        return self.gather(self._state_places).permute(1, 2, 0).contiguous()

    def _begin(self, step: int, frame_of: np.ndarray, frames: Tensor) -> None:
        # An upload makes the host wait for the device, and regular sampling asks for the same frames time after time.
        if not np.array_equal(frame_of, self._frame_of):
            self._frame_of = frame_of
            self._hold("frame_of", torch.from_numpy(frame_of))
        self.arguments.step, self.arguments.frames = step, frames.data_ptr()

    def _run(self, first: int, last: int) -> None:
        length = self.steps_per_launch * self.code.stage_count
        with self.gpu.current():
            for start in range(first, last, length):
                end = min(start + length, last)
                if self.resident:
                    self._launch(start, end)
                else:
                    self._run_staged(start, end)

    def _run_staged(self, first: int, last: int) -> None:
        show, self._shown = not self._shown, True
        if self.cooperating_blocks and last - first + show > 1:
            try:
                return self._launch(first, last, show, cooperative=True)
            except CooperationRefused:  # a shared device may grant fewer blocks than it reports
                self.cooperating_blocks = 0
        if show:
            self._launch(first, first, show=True)
        for stage in range(first, last):
            self._launch(stage, stage + 1)

    def _launch(self, first: int, last: int, show: bool = False, cooperative: bool = False) -> None:
        self.arguments.first, self.arguments.last, self.arguments.show = first, last, show
        geometry = self.geometry._replace(blocks=self.cooperating_blocks) if cooperative else self.geometry
        self.gpu.launch(self.function, geometry, self.arguments, cooperative)
