"""The fused CUDA engine: the CPU's site code and noise, launched on torch's tensors and stream."""

import ctypes
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ...crystal.lattice import shifted_cells
from ...energy.coefficient import START
from ..base import Engine, Job
from ..kernels.sitecode import SiteCode
from .runtime import Gpu

ARRAYS = "state scratch neighbours identities uniform local timed timed_local frame_of frames"
COUNTS = "members cells step first last"
WARP, USUAL_THREADS, MOST_THREADS = 32, 128, 256
SHARED_BYTES = 48 * 2**10  # what every device gives a block without being asked
LAUNCH_WORK, BUSY_UNITS = 2 * 10**10, 2**15  # statements per launch, counting a device as at least this full


class Arguments(ctypes.Structure):
    """As in driver.cu."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ARRAYS.split()),
        *((name, ctypes.c_longlong) for name in COUNTS.split()),
        ("dt", ctypes.c_double),
    )


def cuda_source(code: SiteCode) -> str:
    return code.source("cuda/device.h", "cuda/driver.cu")


open_gpu = cache(Gpu)


class CudaEngine(Engine):
    name = "fused CUDA"

    def __init__(self, job: Job, gpu: Gpu | None = None) -> None:
        super().__init__(job)
        self.code = code = SiteCode(job)
        self.gpu, self.source = gpu or open_gpu(job.device), cuda_source(code)
        lattice, members = job.system.lattice, job.shape[0]
        self.units = units = members * lattice.cells
        threads = -(-min(units, max(lattice.cells, USUAL_THREADS)) // WARP) * WARP
        shared_bytes = 2 * len(code.shared) * threads * job.dtype.itemsize
        self.resident = threads <= MOST_THREADS and shared_bytes <= SHARED_BYTES
        self.function = self.gpu.function(self.source, "resident" if self.resident else "staged")
        self.arguments = Arguments(members=members, cells=lattice.cells, dt=job.run.dt)
        self.arrays: dict[str, Tensor] = {}
        if self.resident:
            self.geometry = -(-members // (threads // lattice.cells)), threads, shared_bytes
        else:
            self.geometry = -(-units // USUAL_THREADS), USUAL_THREADS, 0
            rows = 2 * len(lattice.basis) * job.system.params + len(code.noises) + 2 * len(code.shared)
            self._hold("scratch", torch.empty(rows, units, dtype=job.dtype, device=job.device))
        self.steps_per_call = code.slots.steps_per_call(members)
        self.steps_per_launch = max(1, LAUNCH_WORK // (code.stages * code.statements * max(units, BUSY_UNITS)))
        self._hold("neighbours", torch.tensor(np.array([shifted_cells(lattice, o) for o in code.offsets])).int())
        self._hold("identities", torch.tensor(job.noise.identities()).int())
        self._hold_table("uniform", START)
        self._hold_table("local", START)

    def _hold(self, name: str, array: Tensor) -> None:
        """Put `array` on the device for the kernel. torch reuses what it replaces only later on the same stream."""
        self.arrays[name] = array.contiguous().to(self.job.device)
        setattr(self.arguments, name, self.arrays[name].data_ptr())

    def _hold_table(self, kind: str, times: np.ndarray) -> None:
        if self.code.slots.slots[kind]:
            self._hold(kind, self.code.slots.table(kind, times))

    def load(self, state: Tensor) -> None:
        params = self.job.system.params
        cells = state.detach().to(self.job.device, self.job.dtype).reshape(self.units, -1, state.shape[-1])
        self._hold("state", torch.cat([cells[..., :params].flatten(1), cells[..., params:].flatten(1)], 1).T)

    def read(self) -> Tensor:
        members, sites, width = self.job.shape
        params, per_cell = self.job.system.params, len(self.job.system.lattice.basis)
        dynamic, memory = self.arrays["state"].T.split([per_cell * params, per_cell * (width - params)], 1)
        return torch.cat([dynamic.reshape(members, sites, params), memory.reshape(members, sites, width - params)], 2)

    def _advance(self, step: int, frame_of: np.ndarray, frames: Tensor) -> None:
        arguments, count = self.arguments, len(frame_of)
        times = self.job.half_step_times(step, count)
        self._hold_table("timed", times)
        self._hold_table("timed_local", times)
        self._hold("frame_of", torch.from_numpy(frame_of))
        arguments.step, arguments.frames = step, frames.data_ptr()
        launches = range(0, count, self.steps_per_launch) if self.resident else range(-1, count * self.code.stages)
        with self.gpu.current():
            for first in launches:
                arguments.first, arguments.last = first, min(first + self.steps_per_launch, count)
                self.gpu.launch(self.function, self.geometry, arguments)
