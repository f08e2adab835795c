"""The fused CUDA engine: the CPU's site code and noise, launched on torch's tensors and stream."""

import ctypes
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ...crystal.lattice import shifted_cells
from ...schemes.base import STATE
from ..base import Job
from ..fused import FusedEngine
from ..kernels.sitecode import SiteCode
from .runtime import Gpu

ARRAYS = "rows scratch neighbours identities stages passes numbers indices weights"
ARRAYS += " uniform local timed timed_local frame_of frames"
COUNTS = "members cells stage_count step first last"
WARP, USUAL_THREADS, MOST_THREADS = 32, 128, 256
SHARED_BYTES = 48 * 2**10  # what every device gives a block without being asked
LAUNCH_WORK, BUSY_UNITS = 2 * 10**10, 2**15  # statements per launch, counting a device as at least this full


class Arguments(ctypes.Structure):
    """As in driver.cu."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ARRAYS.split()),
        *((name, ctypes.c_longlong) for name in COUNTS.split()),
    )


def cuda_source(code: SiteCode) -> str:
    return code.source("cuda/device.h", "cuda/driver.cu")


open_gpu = cache(Gpu)


class CudaEngine(FusedEngine):
    name = "fused CUDA"

    def __init__(self, job: Job, gpu: Gpu | None = None) -> None:
        super().__init__(job)
        code, lattice, members = self.code, job.system.lattice, job.shape[0]
        self.gpu, self.source = gpu or open_gpu(job.device), cuda_source(code)
        self.units = units = members * lattice.cells
        threads = -(-min(members * lattice.sites, max(lattice.sites, USUAL_THREADS)) // WARP) * WARP
        per_block = threads // lattice.sites
        shared_bytes = code.buffers * len(code.shared) * per_block * lattice.cells * job.dtype.itemsize
        self.resident = threads <= MOST_THREADS and shared_bytes <= SHARED_BYTES and not code.has_host_stages
        self.function = self.gpu.function(self.source, "resident" if self.resident else "staged")
        self.arguments = Arguments(members=members, cells=lattice.cells, stage_count=code.stage_count)
        self.arrays: dict[str, Tensor] = {}
        self._indices: dict[bytes, Tensor] = {}
        # Two more rows stand for what a site does not have: one takes the writes, and the last stays 0.
        self._hold("rows", torch.zeros(code.first_places("row")[-1] + 2, units, dtype=job.dtype, device=job.device))
        if self.resident:
            self.geometry = -(-members // per_block), threads, shared_bytes
        else:
            self.geometry = -(-units // USUAL_THREADS) * len(lattice.basis), USUAL_THREADS, 0
            rows = code.first_places("work")[-1] + code.buffers * len(code.shared)
            self._hold("scratch", torch.empty(rows, units, dtype=job.dtype, device=job.device))
        self.steps_per_call = code.coefficients.steps_per_call(members)
        self.steps_per_launch = max(1, LAUNCH_WORK // (code.statements * max(units, BUSY_UNITS)))
        self._hold("neighbours", torch.tensor(np.array([shifted_cells(lattice, o) for o in code.offsets])).int())
        self._hold("identities", torch.tensor(job.noise.identities()).int())
        for name in ("stages", "passes", "indices"):
            self._hold(name, torch.tensor(getattr(code, name)).int())
        for name in ("numbers", "weights"):
            self._hold(name, torch.tensor(getattr(code, name), dtype=job.dtype))
        self._state_places = code.places(STATE, job.system.layout())
        self.refresh()

    def _hold(self, name: str, array: Tensor) -> None:
        """Put `array` on the device for the kernel. torch reuses what it replaces only later on the same stream."""
        self.arrays[name] = array.contiguous().to(self.job.device)
        setattr(self.arguments, name, self.arrays[name].data_ptr())

    def _hold_table(self, kind: str, times: np.ndarray) -> None:
        if self.code.coefficients.slots[kind]:
            self._hold(kind, self.code.coefficients.table(kind, times))

    def _rows_at(self, places: np.ndarray, missing: int) -> Tensor:
        rows = np.where(places < 0, len(self.arrays["rows"]) + missing, places).astype(np.int64).ravel()
        if rows.tobytes() not in self._indices:
            self._indices[rows.tobytes()] = torch.from_numpy(rows).to(self.job.device)
        return self._indices[rows.tobytes()]

    def gather(self, places: np.ndarray) -> Tensor:
        rows = self.arrays["rows"].index_select(0, self._rows_at(places, -1))
        return rows.view(*places.shape, self.units).mT.reshape(len(places), *self.job.shape[:2])

    def scatter(self, places: np.ndarray, values: Tensor) -> None:
        values = values.to(self.job.dtype).expand(len(places), *self.job.shape[:2]).reshape(len(places), self.units, -1)
        self.arrays["rows"].index_copy_(0, self._rows_at(places, -2), values.mT.reshape(-1, self.units))

    def load(self, state: Tensor) -> None:
        self.scatter(self._state_places, state.detach().to(self.job.device).permute(2, 0, 1))
        self._shown = False

    def read(self) -> Tensor:
        return self.gather(self._state_places).permute(1, 2, 0).contiguous()

    def _begin(self, step: int, frame_of: np.ndarray, frames: Tensor) -> None:
        self._hold("frame_of", torch.from_numpy(frame_of))
        self.arguments.step, self.arguments.frames = step, frames.data_ptr()

    def _run(self, first: int, last: int) -> None:
        length = self.steps_per_launch * self.code.stage_count if self.resident else 1
        show_state = [] if self.resident or self._shown else [-1]
        self._shown = True
        with self.gpu.current():
            for start in (*show_state, *range(first, last, length)):
                self.arguments.first, self.arguments.last = start, min(start + length, last)
                self.gpu.launch(self.function, self.geometry, self.arguments)
