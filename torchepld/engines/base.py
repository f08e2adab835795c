"""What every engine offers, and the `Job` that it is made for.

A *member* is one trajectory of a batch: one replica at one point of a sweep. A *frame* is a copy of the state that an
engine stores on its way, so that many steps and samples need only one call.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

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

# Noise and time-dependent coefficients are prepared this many numbers at a time, which bounds their memory.
TABLE_ELEMENTS = 2**21
# A fixed-point iteration has settled when its relative change is at most this many machine epsilons.
SETTLED_EPSILONS = 4

# Remembered results of any function that is passed to `Site.once`, so they can be of any type.
Memo = dict[Hashable, Any]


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
    scheme_override: Scheme | None = None  # in place of the run's integrator

    @cached_property
    def scheme(self) -> Scheme:
        return self.scheme_override or SCHEMES[self.run.integrator](self.system, self.run.dt)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(members, sites, width) of the state that engines hold, which includes the noise filters."""
        return len(self.members.index), self.system.lattice.sites, self.system.width

    @property
    def noise(self) -> Noise:
        """The random numbers of these members."""
        return Noise(self.run.seed, self.members.points, self.members.replicas, self.system.lattice.sites, self.device)


class Engine(ABC):
    """Holds the state of a job's members, and advances it by the job's scheme."""

    name: str
    steps_per_call: int  # of `_advance`: as many as the prepared tables allow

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
        job = self.job
        members, sites, _ = job.shape
        # For each stop, the step that arrives there. The first of this call is 0.
        arriving_step = np.asarray(stops, np.int64) - step - 1
        frames = torch.empty(len(arriving_step), members, sites, job.system.params, device=job.device, dtype=job.dtype)
        for start in range(0, count, self.steps_per_call):
            length = min(self.steps_per_call, count - start)
            frames_due = np.flatnonzero((arriving_step >= start) & (arriving_step < start + length))
            frame_of = np.full(length, -1, np.int32)
            frame_of[arriving_step[frames_due] - start] = frames_due
            self._advance(step + start, frame_of, frames)
        return frames


def iteration_tolerance(dtype: torch.dtype) -> float:
    """The |change|^2 / |x|^2 at which `Site.iterate` stops, in every engine."""
    return (SETTLED_EPSILONS * torch.finfo(dtype).eps) ** 2
