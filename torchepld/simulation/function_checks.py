"""What the model's Python functions returned at every time that a run has used, so that a changed one is refused.

The values go into a sum with pseudo-random weights. Unlike a hash, it tolerates another machine's rounding.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra.noise import Stream
from ..engines.base import Job
from ..errors import InputError
from ..measure.recorders import Stored
from ..model.model import ExtraEnergy, Model
from ..results.fingerprint import fingerprint
from ..results.settings import functions_of, projection, same_projection, weights
from .loop import progress_bar

STEPS_AT_ONCE, PROBE_NUMBERS = 2**11, 2**20


class Trace:
    """Of one function of t. `sums` is (members | 1, 2): the weighted sum and the largest size, over `count` times."""

    def __init__(self, function: Callable[..., Any], job: Job) -> None:
        self.function, self.job = function, job
        self.sums, self.count, self.items = np.zeros((1, 2)), 0, 1
        self.fingerprint = fingerprint(function)

    def values(self, half_steps: np.ndarray) -> np.ndarray:
        """(times, members | 1, 2): each value's projection and largest size."""
        rows = []
        for time in (half_steps * (self.job.run.dt / 2)).tolist():
            value = self.function(time)
            if isinstance(value, float | int):
                rows.append((value, abs(value)))
            else:
                array = np.asarray(value.detach().cpu().resolve_conj() if isinstance(value, Tensor) else value)
                rows.append(projection(array))
                self.items = max(self.items, array.size)
        return np.array(rows, float)[:, None]

    def extend(self, step: int) -> None:
        half_steps = np.arange(self.count, 2 * step + 1)
        if not len(half_steps):
            return
        values = np.nan_to_num(self.values(half_steps), posinf=0, neginf=0)
        terms = values[..., 0] * weights(half_steps)[:, None]
        terms[0] += self.sums[:, 0]  # one by one from here, so that the bits do not depend on the chunks
        self.sums = np.stack([terms.cumsum(0)[-1], np.maximum(values[..., 1].max(0), self.sums[:, 1])], -1)
        self.count = 2 * step + 1

    def current_fingerprint(self) -> str | None:
        """None for good, once what the function reads has been changed during the run."""
        if self.fingerprint != fingerprint(self.function):
            self.fingerprint = None
        return self.fingerprint


class EnergyTrace(Trace):
    """Of an ExtraEnergy, which gets a new random state at every time."""

    def values(self, half_steps: np.ndarray) -> np.ndarray:
        job, rows = self.job, []
        params, size = job.system.params, job.system.layout.amplitude_count
        batch = max(1, PROBE_NUMBERS // math.prod(job.shape))
        for first in half_steps[::batch].tolist():
            count = min(batch, int(half_steps[-1]) + 1 - first)
            states = job.noise.normal(Stream.INITIAL_ELECTRONS, params, first, count).permute(0, 2, 3, 1)
            states[..., :size] /= states[..., :size].norm(dim=-1, keepdim=True)
            rows += [self.energies(state, half_step) for half_step, state in enumerate(states, first)]
        return np.stack([rows, np.abs(rows)], -1)

    def energies(self, state: Tensor, half_step: int) -> np.ndarray:
        """(members,)."""
        with torch.no_grad():
            found = self.function(state[..., : self.job.system.params].double(), half_step * (self.job.run.dt / 2))
        return np.broadcast_to(torch.as_tensor(found).cpu().double().numpy(), len(state))


class History:
    """The part "functions" of a checkpoint."""

    def __init__(self, model: Model, job: Job) -> None:
        self.job, self.step = job, 0
        self.traces = {
            key: EnergyTrace(value.function, job) if isinstance(value, ExtraEnergy) else Trace(value, job)
            for key, value in functions_of(model).items()
        }

    def extend(self, step: int, progress: bool = False) -> None:
        """Take in the times up to `step`."""
        first = min((trace.count // 2 for trace in self.traces.values()), default=step)
        with progress_bar(first, step, progress and step - first > STEPS_AT_ONCE, "checking functions") as bar:
            for end in (*range(first + STEPS_AT_ONCE, step, STEPS_AT_ONCE), step):
                for trace in self.traces.values():
                    trace.extend(end)
                bar.update(end - bar.n)
        self.step = step

    def _present(self, trace: Trace, state: Tensor) -> np.ndarray:
        """(members,): random states never order, so an ExtraEnergy is also asked about the run's own state."""
        found = trace.energies(state, 2 * self.step) if isinstance(trace, EnergyTrace) else np.zeros(len(state))
        return np.nan_to_num(found)

    def save(self, state: Tensor) -> Stored:
        arrays, facts = {}, {}
        for number, (key, trace) in enumerate(self.traces.items()):
            sums = np.broadcast_to(trace.sums, (len(state), 2))
            arrays[str(number)] = np.column_stack([sums, self._present(trace, state)])
            facts[key] = {"array": str(number), "items": trace.items, "fingerprint": trace.current_fingerprint()}
        return Stored(arrays, facts)

    def verify(self, stored: Stored, state: Tensor, step: int, folder: Path, progress: bool) -> None:
        """Go to `step` of a stored run. A function is replayed unless its fingerprint proves it unchanged."""
        replayed = {}
        for key, trace in self.traces.items():
            facts = stored.metadata[key]
            if trace.fingerprint and trace.fingerprint == facts["fingerprint"]:
                rows = len(state) if isinstance(trace, EnergyTrace) else 1
                trace.sums = stored.arrays[facts["array"]][:rows, :2]
                trace.count, trace.items = 2 * step + 1, facts["items"]
            else:
                replayed[key] = trace
        self.extend(step, progress)
        for key, trace in replayed.items():
            total, largest, present = stored.arrays[stored.metadata[key]["array"]].T
            now = self._present(trace, state)
            scale = np.maximum(largest, np.abs(present))
            same = same_projection(total, trace.sums[:, 0], largest, trace.count * trace.items)
            if not (same and same_projection(present, now, scale, state.shape[1])):
                raise InputError(
                    key,
                    f"the function no longer gives the values that the run in {folder} used between t = 0 and "
                    f"{step * self.job.run.dt:g}. Undo the change, or choose another folder.",
                )
