"""What every engine offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..algebra.noise import Noise
from ..energy.sweep import Members
from ..energy.system import System
from ..errors import InputError
from ..model.protocol import Run
from ..schemes import SCHEMES
from ..schemes.base import Scheme

TABLE_ELEMENTS = 2**21  # noise and time-dependent coefficients are prepared this many numbers at a time


class Unavailable(Exception):
    """A fused engine cannot run this model or on this machine. The message says why."""


class GradientsWanted(InputError):
    """In the midst of a run, a value asks for gradients, which only the torch engine gives."""


@dataclass(frozen=True, eq=False)
class Job:
    """Some members of a model, and how and where to integrate them."""

    system: System
    members: Members
    run: Run
    device: torch.device
    dtype: torch.dtype
    own_scheme: Scheme | None = None  # in place of the run's integrator

    @cached_property
    def scheme(self) -> Scheme:
        return self.own_scheme or SCHEMES[self.run.integrator](self.system, self.run.dt)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(members, sites, width) of the state that engines hold, which includes the noise filters."""
        return len(self.members.index), self.system.lattice.sites, self.system.width

    @property
    def noise(self) -> Noise:
        return Noise(self.run.seed, self.members.points, self.members.replicas, self.system.lattice.sites, self.device)


class Engine(ABC):
    name: str
    steps_per_call: int  # as many as the prepared tables allow

    def __init__(self, job: Job) -> None:
        self.job = job
        self.step_at_time_zero = 0  # only a kernel's trial moves it

    def half_step_times(self, step: int, count: int) -> np.ndarray:
        """(2 count + 1,): every time at which `count` steps from `step` evaluate the Hamiltonian."""
        first = step - self.step_at_time_zero
        return np.arange(2 * first, 2 * (first + count) + 1) * (self.job.run.dt / 2)

    @abstractmethod
    def load(self, state: Tensor) -> None:
        """Take a state of `job.shape`."""

    @abstractmethod
    def read(self) -> Tensor:
        """A copy of the state, of `job.shape`."""

    @abstractmethod
    def refresh(self) -> None:
        """Read the coefficients again, some of which annealing sets from outside."""

    @abstractmethod
    def _advance(self, step: int, frame_of: np.ndarray, frames: Tensor) -> None:
        """Take len(frame_of) steps. After step n, if frame_of[n] >= 0, put the state in that row of `frames`."""

    def advance(self, step: int, count: int, stops: Sequence[int] = ()) -> Tensor:
        """Go from `step` to `step + count`, and return (stops, members, sites, params), the states at `stops`."""
        job, ends = self.job, np.asarray(stops, np.int64) - step - 1
        frames = torch.empty(len(ends), *job.shape[:2], job.system.params, device=job.device, dtype=job.dtype)
        for start in range(0, count, self.steps_per_call):
            frame_of = np.full(min(self.steps_per_call, count - start), -1, np.int32)
            rows = np.flatnonzero((ends >= start) & (ends < start + len(frame_of)))
            frame_of[ends[rows] - start] = rows
            self._advance(step + start, frame_of, frames)
        return frames
