"""What the fused engines share: they run a `SiteCode`, and hand the lattice to the host where a stage needs that."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..energy.coefficient import START
from ..energy.polynomial import Component
from ..energy.values import Values
from ..schemes.base import Host
from .base import Engine, Job
from .kernels.sitecode import SiteCode


class FusedEngine(Engine):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.code, self.host = SiteCode(job), EngineHost(self)

    @abstractmethod
    def _hold_table(self, kind: str, times: np.ndarray) -> None:
        """Point the kernel to the coefficients of one kind."""

    @abstractmethod
    def _begin(self, step: int, frame_of: np.ndarray, frames: Tensor) -> None:
        """Point the kernel to the steps that follow."""

    @abstractmethod
    def _run(self, first: int, last: int) -> None:
        """Those stages, counted through the steps."""

    @abstractmethod
    def gather(self, places: np.ndarray) -> Tensor:
        """(components, members, sites), from their (components, sublattices) `places` in a cell's row."""

    @abstractmethod
    def scatter(self, places: np.ndarray, values: Tensor) -> None: ...

    def pair_field(self, term: Any, sources: Tensor, values: Values) -> Tensor:
        return term.field(sources, values)

    def refresh(self) -> None:
        self._hold_table("uniform", START)
        self._hold_table("local", START)
        self.host.values.forget_all()

    def _advance(self, step: int, frame_of: np.ndarray, frames: Tensor) -> None:
        code, times = self.code, self.half_step_times(step, len(frame_of))
        self._hold_table("timed", times)
        self._hold_table("timed_local", times)
        self._begin(step, frame_of, frames)
        if not code.has_host_stages:
            return self._run(0, len(frame_of) * code.stage_count)
        tables = self.host.values.during(times)
        for n in range(len(frame_of)):
            for segment in code.segments:
                if isinstance(segment, range):
                    self._run(n * code.stage_count + segment.start, n * code.stage_count + segment.stop)
                else:
                    self.host.values = tables.at(2 * n + segment.half_steps)
                    segment.update(self.host, **segment.numbers)


class EngineHost(Host):
    def __init__(self, engine: FusedEngine) -> None:
        job = engine.job
        self.engine, self.system, self.memo = engine, job.system, {}
        self.values = Values(job.members, job.device, job.dtype, detached=True)
        self._places: dict[Any, np.ndarray] = {}

    def _find(self, register: str, components: Sequence[Component]) -> np.ndarray:
        if (key := (register, *components)) not in self._places:
            self._places[key] = np.ascontiguousarray(self.engine.code.places(register, components))
        return self._places[key]

    def read(self, register: str, components: Sequence[Component]) -> Tensor:
        return self.engine.gather(self._find(register, components))

    def write(self, register: str, components: Sequence[Component], values: Tensor) -> None:
        self.engine.scatter(self._find(register, components), values)

    def pair_field(self, term: Any, sources: Tensor) -> Tensor:
        return self.engine.pair_field(term, sources, self.values)
