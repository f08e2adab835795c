"""The fused CUDA engine: the CPU's site code and noise, launched on torch's tensors and stream.

One thread works on one site. There are two kernels. In the *resident* one, a block of threads keeps whole members in
its registers and shared memory through many steps. The *staged* one takes members of any size: it keeps everything in
global memory, and the whole grid waits between stages.

A *unit* is one cell of one member, and its numbers are its *entries*. Arrays over units are *tiled*, as
(tiles, entries, TILE), so that the threads of a warp read consecutive addresses.
"""

import ctypes
import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ...algebra.integers import ceil_div
from ...crystal.lattice import shifted_cells
from ...schemes.base import STATE
from ..base import Job
from ..fused import FusedEngine
from ..kernels.sitecode import SiteCode
from .runtime import CooperationRefused, Geometry, Gpu

# The fields of `Arguments`, in their order: pointers, and then integers.
ARRAYS = (
    "rows shared arrivals neighbours identities stages passes numbers indices weights"
    " uniform local timed timed_local frame_of frames"
)
COUNTS = "members cells units tiles stage_count step first last show"

WARP = 32  # threads that run in lockstep; a block is a whole number of warps
USUAL_THREADS = 128  # of a block, unless a resident member needs more
MAX_THREADS = 256  # of a block; the kernels are compiled for this bound, MAX_THREADS in thread.h
MAX_SHARED_BYTES = 48 * 2**10  # the shared memory that every device gives a block without being asked
MAX_STAGES = 2**31 - 1  # of one call, since the kernels count them in 32 bits
TILE = 32  # units; as in thread.h

# A row ends in spare entries, which stand for what a site does not have. So one indexed copy serves all sublattices.
SPARE = 2  # as in thread.h
DUMP = -2  # counted from the row's end: the one that takes the writes
ZERO = -1  # and the one that is read, which stays 0

# A display's watchdog ends long kernels. Under one, a launch executes at most this many statements.
MAX_STATEMENTS_PER_LAUNCH = 2 * 10**10
# Fewer units than this leave a device partly idle and finish no sooner, so they count as this many.
BUSY_UNITS = 2**15


class Arguments(ctypes.Structure):
    """As in thread.h, which gives each array's shape."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ARRAYS.split()),
        *((name, ctypes.c_longlong) for name in COUNTS.split()),
    )


def cuda_source(code: SiteCode, kernels: Sequence[str] = ("resident", "staged")) -> str:
    """The whole CUDA source of a model, with those kernels."""
    return code.source("cuda/device.h", "cuda/thread.h", *(f"cuda/{name}.cu" for name in kernels))


def resident_geometry(code: SiteCode) -> Geometry | None:
    """The resident kernel's launch. None if a member does not fit in a block, or goes to the host within a step."""
    members, sites, _ = code.job.shape
    # A block holds at least one member, and as many small ones as fill the usual size.
    wanted_threads = min(members * sites, max(sites, USUAL_THREADS))
    threads = ceil_div(wanted_threads, WARP) * WARP
    members_per_block = threads // sites
    pitch = (code.buffers * len(code.shared)) | 1  # a unit's shared numbers, made odd as in resident.cu
    shared_bytes = members_per_block * code.system.lattice.cells * pitch * code.job.dtype.itemsize
    if threads > MAX_THREADS or shared_bytes > MAX_SHARED_BYTES or code.has_host_stages:
        return None
    return Geometry(ceil_div(members, members_per_block), threads, shared_bytes)


def _tiled(values: Tensor) -> Tensor:
    """From (..., entries, units) to (..., tiles, entries, TILE). Zeros fill the last tile."""
    padding = -values.shape[-1] % TILE
    if padding:
        values = torch.nn.functional.pad(values, (0, padding))
    tiles = values.shape[-1] // TILE
    return values.reshape(*values.shape[:-1], tiles, TILE).transpose(-3, -2)


open_gpu = cache(Gpu)  # one for each device, so that engines share its loaded kernels


class CudaEngine(FusedEngine):
    """Runs the generated code on the job's GPU, or on another `gpu`, such as an emulated one.

    Attributes:
        resident: Whether the kernel is the resident one.
        source: The text of the kernel.
        cooperating_blocks: The blocks of a cooperative launch, which can take many stages of the staged kernel at
            once. It is 0 if there are no such launches.
        steps_per_launch: The most steps that one launch takes.
    """

    name = "fused CUDA"

    def __init__(self, job: Job, gpu: Gpu | None = None) -> None:
        super().__init__(job)
        code = self.code
        cells = job.system.lattice.cells
        members = job.shape[0]
        self.gpu = gpu or open_gpu(job.device)
        self.units = members * cells
        self.tiles = ceil_div(self.units, TILE)
        self._choose_kernel()
        self.arguments = Arguments(
            members=members, cells=cells, units=self.units, tiles=self.tiles, stage_count=code.stage_count
        )
        self.arrays: dict[str, Tensor] = {}
        self._entry_indices: dict[bytes, Tensor] = {}
        self._frame_of = np.zeros(0, np.int32)  # as it is on the device
        self._allocate()
        self.steps_per_call = min(code.coefficients.steps_per_call(members), MAX_STAGES // code.stage_count)
        self.steps_per_launch = self.steps_per_call
        if self.gpu.has_watchdog:
            statements_per_step = code.statements * max(self.units, BUSY_UNITS)
            self.steps_per_launch = max(1, MAX_STATEMENTS_PER_LAUNCH // statements_per_step)
        self._hold_fixed_tables()
        self._state_places = code.places(STATE, job.system.layout.components)
        self.refresh()

    def _compile(self, kernel: str) -> int:
        """Make it the engine's kernel, and return the bytes that each thread spills from its registers to memory."""
        self.resident = kernel == "resident"
        self.source = cuda_source(self.code, [kernel])
        self.function = self.gpu.function(self.source, kernel)
        return self.gpu.local_bytes(self.function)

    def _choose_kernel(self) -> None:
        """Resident if a member fits in a block, unless that kernel spills and the staged one spills less."""
        geometry = resident_geometry(self.code)
        resident_spill = self._compile("resident") if geometry else math.inf
        if resident_spill > 0:
            staged_spill = self._compile("staged")
            if staged_spill >= resident_spill:
                self._compile("resident")  # it is loaded already, so this only switches back
        if geometry and self.resident:
            self.geometry = geometry
            self.cooperating_blocks = 0
        else:
            blocks = ceil_div(self.units, USUAL_THREADS) * len(self.job.system.sites)  # each for one sublattice
            self.geometry = Geometry(blocks, USUAL_THREADS, shared_bytes=0)
            self.cooperating_blocks = min(blocks, self.gpu.cooperating_blocks(self.function, USUAL_THREADS))

    def _allocate(self) -> None:
        """The global memory that the kernel writes to. The resident one has its work and shared values on chip."""
        code = self.code
        job = self.job
        entries = {"rows": code.first_places("row")[-1] + SPARE}
        if not self.resident:
            entries["rows"] += code.first_places("work")[-1]
            entries["shared"] = code.buffers * len(code.shared)
            self._hold("arrivals", torch.zeros(1, dtype=torch.int64, device=job.device))
        for name, count in entries.items():
            self._hold(name, torch.zeros(self.tiles, count, TILE, dtype=job.dtype, device=job.device))

    def _hold_fixed_tables(self) -> None:
        """Upload the tables that stay the same for the engine's life."""
        code = self.code
        job = self.job
        neighbours = np.array([shifted_cells(job.system.lattice, offset) for offset in code.offsets])
        self._hold("neighbours", torch.tensor(neighbours).int())
        self._hold("identities", torch.tensor(job.noise.identities()).int().T)
        self._hold("stages", torch.tensor(code.stages).int())
        self._hold("passes", torch.tensor(code.passes).int())
        self._hold("indices", torch.tensor(code.indices).int())
        self._hold("numbers", torch.tensor(code.numbers, dtype=job.dtype))
        self._hold("weights", torch.tensor(code.weights, dtype=job.dtype))

    def _hold(self, name: str, array: Tensor) -> None:
        """Put `array` on the device for the kernel.

        A queued kernel may still need the array that this replaces. That is safe, because torch reuses the memory only
        for later work on the same stream.
        """
        self.arrays[name] = array.contiguous().to(self.job.device)
        setattr(self.arguments, name, self.arrays[name].data_ptr())

    def _hold_table(self, kind: str, times: np.ndarray) -> None:
        if self.code.coefficients.slots[kind]:
            table = self.code.coefficients.table(kind, times).flatten(2)  # (times | 1, slots, units or members)
            self._hold(kind, _tiled(table) if "local" in kind else table.mT)

    def _entries(self, places: np.ndarray, spare: int) -> Tensor:
        """The flattened `places` as an index on the device, with a `spare` entry for each -1. It is uploaded once."""
        spare_entry = self.arrays["rows"].shape[1] + spare
        entries = np.where(places < 0, spare_entry, places).astype(np.int64).ravel()
        key = entries.tobytes()
        if key not in self._entry_indices:
            self._entry_indices[key] = torch.from_numpy(entries).to(self.job.device)
        return self._entry_indices[key]

    def gather(self, places: np.ndarray) -> Tensor:
        """As `FusedEngine.gather`, by torch's own operations on the device."""
        components, sublattices = places.shape
        members, sites, _ = self.job.shape
        tiles = self.arrays["rows"].index_select(1, self._entries(places, ZERO))
        tiles = tiles.view(self.tiles, components, sublattices, TILE)
        by_unit = tiles.permute(1, 0, 3, 2).flatten(1, 2)  # (components, padded units, sublattices)
        return by_unit[:, : self.units].reshape(components, members, sites)

    def scatter(self, places: np.ndarray, values: Tensor) -> None:
        """The steps of `gather` in reverse."""
        components, sublattices = places.shape
        members, sites, _ = self.job.shape
        by_site = values.to(self.job.dtype).expand(components, members, sites)
        by_unit = by_site.reshape(components, self.units, sublattices)
        tiles = _tiled(by_unit.mT.reshape(places.size, self.units))
        self.arrays["rows"].index_copy_(1, self._entries(places, DUMP), tiles)

    def load(self, state: Tensor) -> None:
        self.scatter(self._state_places, state.detach().to(self.job.device).permute(2, 0, 1))
        self._state_is_shown = False  # to the neighbours; the resident kernel does that at every launch anyway

    def read(self) -> Tensor:
        return self.gather(self._state_places).permute(1, 2, 0).contiguous()

    def _begin(self, step: int, frame_of: np.ndarray, frames: Tensor) -> None:
        """As `FusedEngine._begin`, with `frame_of` uploaded only if it has changed."""
        # An upload makes the host wait for the device, and regular sampling asks for the same frames time after time.
        if not np.array_equal(frame_of, self._frame_of):
            self._frame_of = frame_of
            self._hold("frame_of", torch.from_numpy(frame_of))
        self.arguments.step = step
        self.arguments.frames = frames.data_ptr()

    def _run(self, first: int, last: int) -> None:
        """Queue the stages, in pieces that a watchdog allows."""
        stages_per_launch = self.steps_per_launch * self.code.stage_count
        with self.gpu.current():
            for start in range(first, last, stages_per_launch):
                end = min(start + stages_per_launch, last)
                if self.resident:
                    self._launch(start, end)
                else:
                    self._run_staged(start, end)

    def _run_staged(self, first: int, last: int) -> None:
        """In one cooperative launch if possible. Otherwise each stage is a launch, whose end is then the barrier."""
        show = not self._state_is_shown
        self._state_is_shown = True
        stage_count = last - first + int(show)  # showing the state is one more
        if self.cooperating_blocks and stage_count > 1:
            try:
                self._launch(first, last, show, cooperative=True)
                return
            except CooperationRefused:  # a shared device may grant fewer blocks than it reports
                self.cooperating_blocks = 0
        if show:
            self._launch(first, first, show=True)
        for stage in range(first, last):
            self._launch(stage, stage + 1)

    def _launch(self, first: int, last: int, show: bool = False, cooperative: bool = False) -> None:
        """Queue one launch for a range of stages. With `show`, it first shows the state to the neighbours."""
        self.arguments.first = first
        self.arguments.last = last
        self.arguments.show = show
        geometry = self.geometry._replace(blocks=self.cooperating_blocks) if cooperative else self.geometry
        self.gpu.launch(self.function, geometry, self.arguments, cooperative)
