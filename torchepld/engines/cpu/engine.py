"""The fused CPU engine: generated code, SIMD lanes, threads, and many steps per call.

It owns the arrays that `driver.cpp` works on, and calls that through ctypes. `layout.py` explains blocks, rows, lanes,
strips and teams, and `schedule.py` tasks and sweeps.
"""

import ctypes
import itertools
import math
import threading
from collections.abc import Callable, Sequence
from ctypes import c_longlong, c_void_p
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...energy.long_range import LongRange, PairTerm
from ...energy.values import Values
from ..base import Job, Unavailable
from ..fused import FusedEngine
from ..kernels.sitecode import SiteCode
from .compiler import load_library
from .convolution import Convolution, suits
from .layout import L2_BYTES, Layout
from .schedule import plan

# The fields of `Arguments`, in their order: pointers, and then integers.
ARRAYS = (
    "rows work shared neighbours cells members identities strips merges patterns waits progress"
    " stages passes numbers indices weights uniform local timed timed_local frame_of frames"
)
COUNTS = "row_count shared_rows member_count cell_count outgrows_cache stage_count step steps first last"

ALIGNMENT = 64  # bytes, as the widest vectors need
NEIGHBOUR_UNIT = 8  # bytes, in which the table of neighbours counts; the processor's addressing scales by 8 for free
LARGE_ROWS = 2**14  # beyond this many, the memory that making the layout has used is worth returning to the system
PREFETCH_BYTES = 4 * L2_BYTES  # a larger block has its rows fetched ahead
MIN_SITES_FOR_THREADS = 300_000  # statements executed, below which starting a thread costs more than it saves
PORTIONS_PER_THREAD = 8  # into which the blocks are divided, so that a thread that is done early can take more


class Arguments(ctypes.Structure):
    """As in driver.cpp, which gives each array's shape."""

    _fields_ = (
        *((name, c_void_p) for name in ARRAYS.split()),
        *((name, c_longlong) for name in COUNTS.split()),
    )


class Pool:
    """One thread's `count` pieces of scratch memory, and the stack of their addresses that the kernel lends from."""

    def __init__(self, count: int, piece_bytes: int) -> None:
        self.memory = _aligned_zeros(count * piece_bytes, torch.uint8)
        self.stack = self.memory.data_ptr() + piece_bytes * np.arange(count, dtype=np.uintp)


def cpu_source(code: SiteCode) -> str:
    """The whole C++ of a model's kernel."""
    return code.source("cpu/simd.h", "cpu/normals.h", "cpu/driver.cpp")


class CpuEngine(FusedEngine):
    """Runs the generated code on as many threads as torch is set to use."""

    name = "fused CPU"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.library = load_library(cpu_source(self.code))
        self.convolutions: dict[LongRange, Convolution] = {
            term: Convolution(term, job.dtype, _run_together) for term in job.system.long_range if suits(term)
        }
        self._arrange()

    def _arrange(self) -> None:
        """Lay the members out for the present number of threads. The state has to be loaded afterwards."""
        job = self.job
        code = self.code
        lattice = job.system.lattice
        members = job.shape[0]
        self.threads = torch.get_num_threads()
        lanes = self.library.lanes()
        vectors_per_row = code.first_places("row")[-1] + code.first_places("work")[-1] + code.buffers * len(code.shared)
        row_bytes = vectors_per_row * lanes * job.dtype.itemsize
        tile = code.scheme.colouring.tile if code.scheme.colouring else None
        layout = Layout(lattice, list(code.offsets), members, lanes, row_bytes, self.threads, tile)
        self.layout = layout
        self.schedule = plan(layout, code.stage_count, self.threads)
        if layout.rows > LARGE_ROWS:
            _return_freed_memory()
        self.steps_per_call = code.coefficients.steps_per_call(layout.blocks * lanes)
        self.arguments = Arguments(
            row_count=layout.rows,
            shared_rows=layout.shared_rows,
            member_count=members,
            cell_count=lattice.cells,
            outgrows_cache=layout.rows * row_bytes > PREFETCH_BYTES,
            stage_count=code.stage_count,
        )
        self.arrays: dict[str, Tensor] = {}
        self._allocate()
        self._hold_layout()
        self._hold_code_tables()
        self.refresh()

    def _allocate(self) -> None:
        """The memory that the kernel writes to."""
        code = self.code
        layout = self.layout
        dtype = self.job.dtype
        row_size = code.first_places("row")[-1] * layout.lanes
        shared_row_size = len(code.shared) * layout.lanes
        work_bytes = code.first_places("work")[-1] * layout.lanes * dtype.itemsize
        self._hold("rows", _aligned_zeros(layout.blocks * layout.rows * row_size, dtype))
        self._hold("shared", _aligned_zeros(layout.blocks * code.buffers * layout.shared_rows * shared_row_size, dtype))
        self._hold("work", torch.zeros(layout.blocks * layout.rows, dtype=torch.int64))  # addresses within the pools
        busy_threads = self.threads if layout.team else min(self.threads, layout.blocks)
        self.pools = [Pool(self.schedule.in_flight, work_bytes) for _ in range(busy_threads)]
        self._hold("progress", torch.zeros(math.prod(layout.strip_grid) + 1, dtype=torch.int64))

    def _hold_layout(self) -> None:
        """The tables that say where everything is, and who waits for whom."""
        job = self.job
        layout = self.layout
        waits = self.schedule.waits
        # The kernel finds a neighbour by an unsigned 32-bit offset, which travels in a signed tensor.
        row_length = len(self.code.shared) * layout.lanes * job.dtype.itemsize // NEIGHBOUR_UNIT
        if layout.shared_rows * row_length >= 2**32:
            raise Unavailable("one member's moments take over 32 GB")
        self._hold_integers("neighbours", (layout.neighbours.astype(np.uint32) * np.uint32(row_length)).view(np.int32))
        self._hold_integers("cells", layout.cells)
        self._hold_integers("members", layout.members)
        self._hold_integers("merges", layout.merges)

        # Rows, merges and waits are each sorted by strip, so a strip needs only where its own begin.
        strips = np.arange(math.prod(layout.strip_grid) + 1)
        sorted_by_strip = (layout.strip_of_row, layout.strip_of_merge, waits[:, 0])
        self._hold_integers("strips", np.column_stack([np.searchsorted(owners, strips) for owners in sorted_by_strip]))
        self._hold_integers("waits", waits[:, 1])

        lane_integer = torch.int64 if job.dtype == torch.float64 else torch.int32  # a shuffle needs them as wide
        self._hold_integers("patterns", layout.patterns, lane_integer)
        self._hold_integers("identities", job.noise.identities()[:, layout.members].transpose(1, 0, 2))

    def _hold_code_tables(self) -> None:
        """The tables that come with the generated code."""
        code = self.code
        self._hold_integers("stages", code.stages)
        self._hold_integers("passes", code.passes)
        self._hold_integers("indices", code.indices)
        self._hold("numbers", torch.tensor(code.numbers, dtype=self.job.dtype))
        self._hold("weights", torch.tensor(code.weights, dtype=self.job.dtype))

    def _hold(self, name: str, array: Tensor) -> None:
        """Keep `array` alive and point the kernel to it. torch aligns its memory to 64 bytes, as vectors need."""
        self.arrays[name] = array.contiguous()
        setattr(self.arguments, name, self.arrays[name].data_ptr())

    def _hold_integers(self, name: str, array: np.ndarray | list[int], dtype: torch.dtype = torch.int32) -> None:
        self._hold(name, torch.tensor(np.ascontiguousarray(array)).to(dtype))

    def _hold_table(self, kind: str, times: np.ndarray) -> None:
        """Spread the coefficients over the lanes. Padding, whose index is -1, takes the last member's or cell's."""
        if not self.code.coefficients.slots[kind]:
            return
        members = torch.tensor(self.layout.members)[:, None]  # (blocks, 1, lanes)
        cells = torch.tensor(self.layout.cells) if "local" in kind else 0
        table = self.code.coefficients.table(kind, times)[:, :, members, cells]
        self._hold(kind, table.permute(2, 0, 3, 1, 4))  # (blocks, times, rows | 1, slots, lanes)

    def load(self, state: Tensor) -> None:
        state = state.detach().to("cpu", self.job.dtype).contiguous()
        self.library.load(ctypes.byref(self.arguments), c_longlong(self.layout.blocks), c_void_p(state.data_ptr()))

    def read(self) -> Tensor:
        state = torch.empty(self.job.shape, dtype=self.job.dtype)
        self.library.store(ctypes.byref(self.arguments), c_longlong(self.layout.blocks), c_void_p(state.data_ptr()))
        return state

    def advance(self, step: int, count: int, stops: Sequence[int] = ()) -> Tensor:
        """As `Engine.advance`. If torch's number of threads has changed, the members are first laid out anew."""
        if torch.get_num_threads() != self.threads:
            state = self.read()
            self._arrange()
            self.load(state)
        return super().advance(step, count, stops)

    def _exchange(self, copy: Callable[..., None], places: np.ndarray, plain: Tensor) -> None:
        """Call the driver's `gather` or `scatter` with a contiguous tensor (components, members, sites)."""
        copy(
            ctypes.byref(self.arguments),
            c_longlong(self.layout.blocks),
            c_void_p(places.ctypes.data),
            c_longlong(len(places)),
            c_void_p(plain.data_ptr()),
        )

    def gather(self, places: np.ndarray) -> Tensor:
        plain = torch.empty(len(places), *self.job.shape[:2], dtype=self.job.dtype)
        self._exchange(self.library.gather, places, plain)
        return plain

    def scatter(self, places: np.ndarray, values: Tensor) -> None:
        plain = values.to(self.job.dtype).expand(len(places), *self.job.shape[:2]).contiguous()
        self._exchange(self.library.scatter, places, plain)

    def pair_field(self, term: PairTerm, sources: Tensor, values: Values) -> Tensor:
        if term in self.convolutions:
            return self.convolutions[term](sources, values)
        return term.field(sources, values)

    def _begin(self, step: int, frame_of: np.ndarray, frames: Tensor) -> None:
        self.arguments.step = step
        self.arguments.steps = len(frame_of)
        self.arguments.frame_of = frame_of.ctypes.data
        self.arguments.frames = frames.data_ptr()

    def _run(self, first: int, last: int) -> None:
        """With a team, with one thread, or with several threads that each take whole blocks."""
        layout = self.layout
        self.arguments.first = first
        self.arguments.last = last
        if layout.team:
            self._run_as_team()
            return
        statements = (last - first) * self.code.statements // self.code.stage_count * layout.rows * layout.blocks
        threads = min(self.threads, layout.blocks, statements // MIN_SITES_FOR_THREADS)
        if threads <= 1:
            self._run_blocks(0, layout.blocks, self.schedule.tasks[0], self.pools[0])
        else:
            self._share_out_blocks(threads)

    def _run_as_team(self) -> None:
        """Every thread goes through all blocks, and takes its own strips of each."""
        self.arrays["progress"].numpy()[:] = 0
        calls = [
            partial(self._run_blocks, 0, self.layout.blocks, tasks, pool)
            for tasks, pool in zip(self.schedule.tasks, self.pools)
        ]
        _run_together(calls)

    def _share_out_blocks(self, threads: int) -> None:
        """Threads take portions of the blocks as they come free, so that a busy core does not hold the others up."""
        blocks = self.layout.blocks
        portions = min(blocks, PORTIONS_PER_THREAD * threads)
        edges = np.linspace(0, blocks, portions + 1).astype(int).tolist()
        queue = iter(list(itertools.pairwise(edges)))  # the interpreter lock lets threads share a list's iterator

        def drain(pool: Pool) -> None:
            for first_block, last_block in queue:
                self._run_blocks(first_block, last_block, self.schedule.tasks[0], pool)

        _run_together([partial(drain, pool) for pool in self.pools[:threads]])

    def _run_blocks(self, first_block: int, last_block: int, tasks: np.ndarray, pool: Pool) -> None:
        """One call of the kernel: the `tasks` of every sweep, on the blocks up to but not including `last_block`."""
        self.library.advance(
            ctypes.byref(self.arguments),
            c_longlong(first_block),
            c_longlong(last_block),
            c_void_p(tasks.ctypes.data),
            c_longlong(len(tasks)),
            c_longlong(self.schedule.depth),
            c_void_p(pool.stack.ctypes.data),
        )


def _return_freed_memory() -> None:
    """glibc would keep the layout's temporaries for the whole run, which is a sixth of a large lattice's memory."""
    malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # other C libraries do not have it
    if malloc_trim:
        malloc_trim(0)


def _aligned_zeros(count: int, dtype: torch.dtype) -> Tensor:
    """The bytes of `count` zeros, aligned for vectors. They come from numpy, which asks the system for huge pages."""
    size = count * dtype.itemsize
    raw = torch.from_numpy(np.zeros(size + ALIGNMENT, np.uint8))
    start = -raw.data_ptr() % ALIGNMENT
    return raw[start : start + size]


def _run_together(calls: Sequence[Callable[[], None]]) -> None:
    """Run the calls at once, the first of them on this thread. ctypes releases the interpreter lock."""
    threads = [threading.Thread(target=call) for call in calls[1:]]
    for thread in threads:
        thread.start()
    try:
        calls[0]()
    finally:
        for thread in threads:
            thread.join()
