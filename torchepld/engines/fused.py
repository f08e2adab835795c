"""What the fused engines share: they run a `SiteCode`, and hand the lattice to the host where a stage needs that.

The *host* is torch, on the engine's device. It takes the stages that are not local, such as an FFT over the lattice.
"""

from abc import abstractmethod
from collections.abc import Hashable, Sequence

import numpy as np
from torch import Tensor

from ..energy.coefficient import START
from ..energy.long_range import PairTerm
from ..energy.polynomial import Component
from ..energy.values import Values
from ..schemes.base import Host
from .base import Engine, Job
from .kernels.sitecode import SiteCode


class FusedEngine(Engine):
    """An engine that runs generated code. A subclass lays the data out for its device, and calls the kernel."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.code = SiteCode(job)
        self.host = EngineHost(self)

    @abstractmethod
    def _hold_table(self, kind: str, times: np.ndarray) -> None:
        """Point the kernel to the coefficients of one kind."""

    @abstractmethod
    def _begin(self, step: int, frame_of: np.ndarray, frames: Tensor) -> None:
        """Point the kernel to the steps that follow."""

    @abstractmethod
    def _run(self, first: int, last: int) -> None:
        """Run the driver's stages from `first` up to but not including `last`, counted through the steps."""

    @abstractmethod
    def gather(self, places: np.ndarray) -> Tensor:
        """(components, members, sites), from their (components, sublattices) `places` in a cell's row. -1 reads 0."""

    @abstractmethod
    def scatter(self, places: np.ndarray, values: Tensor) -> None:
        """The reverse of `gather`. Values whose place is -1 are dropped."""

    def pair_field(self, term: PairTerm, sources: Tensor, values: Values) -> Tensor:
        """The field of a long-range term. An engine may have a faster way to it than the term's own."""
        return term.field(sources, values)

    def refresh(self) -> None:
        # The tables that depend on time are made anew for every call anyway.
        self._hold_table("uniform", START)
        self._hold_table("local", START)
        self.host.values.forget_all()

    def _advance(self, step: int, frame_of: np.ndarray, frames: Tensor) -> None:
        """All steps in one run of the kernel, unless the host has to act within each."""
        step_count = len(frame_of)
        times = self.half_step_times(step, step_count)
        self._hold_table("timed", times)
        self._hold_table("timed_local", times)
        self._begin(step, frame_of, frames)
        if self.code.has_host_stages:
            self._alternate_with_host(step_count, times)
        else:
            self._run(0, step_count * self.code.stage_count)

    def _alternate_with_host(self, step_count: int, times: np.ndarray) -> None:
        """Go through each step's segments: ranges of the kernel's stages, and single stages on the host."""
        tables = self.host.values.during(times)
        for step_in_call in range(step_count):
            stages_done = step_in_call * self.code.stage_count
            for segment in self.code.segments:
                if isinstance(segment, range):
                    self._run(stages_done + segment.start, stages_done + segment.stop)
                else:
                    self.host.values = tables.at(2 * step_in_call + segment.half_steps)
                    segment.update(self.host, **segment.numbers)


class EngineHost(Host):
    """What a stage on the host is called with. It copies registers out of the kernel's layout, and back into it."""

    def __init__(self, engine: FusedEngine) -> None:
        job = engine.job
        self.engine = engine
        self.system = job.system
        self.memo = {}
        self.values = Values(job.members, job.device, job.dtype, detached=True)
        self._known_places: dict[Hashable, np.ndarray] = {}

    def _places(self, register: str, components: Sequence[Component]) -> np.ndarray:
        """`SiteCode.places`, remembered, since every step asks for the same."""
        key = (register, *components)
        if key not in self._known_places:
            self._known_places[key] = np.ascontiguousarray(self.engine.code.places(register, components))
        return self._known_places[key]

    def read(self, register: str, components: Sequence[Component]) -> Tensor:
        return self.engine.gather(self._places(register, components))

    def write(self, register: str, components: Sequence[Component], values: Tensor) -> None:
        self.engine.scatter(self._places(register, components), values)

    def pair_field(self, term: PairTerm, sources: Tensor) -> Tensor:
        return self.engine.pair_field(term, sources, self.values)
