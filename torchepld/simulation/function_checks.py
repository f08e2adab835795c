"""What the model's Python functions returned at every time that a run has used, so that a changed one is refused.

A formula can be compared as text when a run is resumed, but a function can only be called again. So its values go into
a *checksum*: a sum with pseudo-random weights. Unlike a hash, that tolerates another machine's rounding.

The schemes evaluate H at multiples of dt / 2, so times are counted in *half steps*. A function's *fingerprint* is a
hash of its code and of what it reads. Where that is unchanged, the function need not be called again.
"""

import math
from collections.abc import Callable
from pathlib import Path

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

STEPS_AT_ONCE = 2**11  # between updates of the progress bar
MAX_PROBE_NUMBERS = 2**20  # in the random states that are drawn at once for an ExtraEnergy


class Trace:
    """The checksum of one function of t.

    Attributes:
        sums: (members | 1, 2), the checksum and the largest absolute value, which sets the scale of its rounding.
        count: The half steps that have been taken in.
        items: The most numbers that one call has returned.
    """

    def __init__(self, function: Callable[..., object], job: Job) -> None:
        self.function = function
        self.job = job
        self.sums = np.zeros((1, 2))
        self.count = 0
        self.items = 1
        self.fingerprint = fingerprint(function)

    def values(self, half_steps: np.ndarray) -> np.ndarray:
        """(times, members | 1, 2): each value projected onto one number, and its largest absolute entry."""
        times = half_steps * (self.job.run.dt / 2)
        rows = []
        for time in times.tolist():
            value = self.function(time)
            if isinstance(value, float | int):
                rows.append((value, abs(value)))
            else:
                array = np.asarray(value.detach().cpu().resolve_conj() if isinstance(value, Tensor) else value)
                rows.append(projection(array))
                self.items = max(self.items, array.size)
        return np.array(rows, float)[:, None]

    def extend(self, step: int) -> None:
        """Take in the times up to `step`."""
        half_steps = np.arange(self.count, 2 * step + 1)
        if not len(half_steps):
            return
        values = np.nan_to_num(self.values(half_steps), posinf=0, neginf=0)
        terms = values[..., 0] * weights(half_steps)[:, None]
        # The terms are added one by one to the sum so far, so that the bits do not depend on the chunks.
        terms[0] += self.sums[:, 0]
        checksum = terms.cumsum(0)[-1]
        largest = np.maximum(values[..., 1].max(0), self.sums[:, 1])
        self.sums = np.stack([checksum, largest], -1)
        self.count = 2 * step + 1

    def current_fingerprint(self) -> str | None:
        """None for good, once what the function reads has been changed during the run."""
        if self.fingerprint != fingerprint(self.function):
            self.fingerprint = None
        return self.fingerprint


class EnergyTrace(Trace):
    """The checksum of an ExtraEnergy. It is a function of the state too, so it gets a new random one at every time."""

    def values(self, half_steps: np.ndarray) -> np.ndarray:
        """(times, members, 2): the energies and their absolute values, at consecutive `half_steps`."""
        job = self.job
        amplitude_count = job.system.layout.amplitude_count
        batch_length = max(1, MAX_PROBE_NUMBERS // math.prod(job.shape))
        rows = []
        for first in half_steps[::batch_length].tolist():
            count = min(batch_length, int(half_steps[-1]) + 1 - first)
            # (times, members, sites, params), with |c| = 1 on every site
            states = job.noise.normal(Stream.INITIAL_ELECTRONS, job.system.params, first, count).permute(0, 2, 3, 1)
            states[..., :amplitude_count] /= states[..., :amplitude_count].norm(dim=-1, keepdim=True)
            rows += [self.energies(state, half_step) for half_step, state in enumerate(states, first)]
        return np.stack([rows, np.abs(rows)], -1)

    def energies(self, state: Tensor, half_step: int) -> np.ndarray:
        """(members,): the function's values for a state (members, sites, params or more)."""
        time = half_step * (self.job.run.dt / 2)
        with torch.no_grad():
            energies = self.function(state[..., : self.job.system.params].double(), time)
        return np.broadcast_to(torch.as_tensor(energies).cpu().double().numpy(), len(state))


class History:
    """The traces of all of a model's functions, by their key. It is the part "functions" of a checkpoint."""

    def __init__(self, model: Model, job: Job) -> None:
        self.job = job
        self.step = 0
        self.traces: dict[str, Trace] = {}
        for key, value in functions_of(model).items():
            if isinstance(value, ExtraEnergy):
                self.traces[key] = EnergyTrace(value.function, job)
            else:
                self.traces[key] = Trace(value, job)

    def extend(self, step: int, progress: bool = False) -> None:
        """Take in the times up to `step`."""
        first = min((trace.count // 2 for trace in self.traces.values()), default=step)
        shows_bar = progress and step - first > STEPS_AT_ONCE
        ends = [*range(first + STEPS_AT_ONCE, step, STEPS_AT_ONCE), step]
        with progress_bar(first, step, shows_bar, "checking functions") as bar:
            for end in ends:
                for trace in self.traces.values():
                    trace.extend(end)
                bar.update(end - bar.n)
        self.step = step

    def _present_energy(self, trace: Trace, state: Tensor) -> np.ndarray:
        """(members,): random states never order, so an ExtraEnergy is also asked about the run's own state."""
        if not isinstance(trace, EnergyTrace):
            return np.zeros(len(state))
        return np.nan_to_num(trace.energies(state, 2 * self.step))

    def save(self, state: Tensor) -> Stored:
        """Each function has an array (members, 3): the checksum, the largest value, and the energy of `state`."""
        stored = Stored()
        for number, (key, trace) in enumerate(self.traces.items()):
            name = str(number)
            sums = np.broadcast_to(trace.sums, (len(state), 2))
            stored.arrays[name] = np.column_stack([sums, self._present_energy(trace, state)])
            stored.metadata[key] = {"array": name, "items": trace.items, "fingerprint": trace.current_fingerprint()}
        return stored

    def verify(self, stored: Stored, state: Tensor, step: int, folder: Path, progress: bool) -> None:
        """Go to `step` of a stored run. A function is replayed unless its fingerprint proves it unchanged."""
        replayed = {}
        for key, trace in self.traces.items():
            facts = stored.metadata[key]
            if trace.fingerprint and trace.fingerprint == facts["fingerprint"]:
                rows = len(state) if isinstance(trace, EnergyTrace) else 1
                trace.sums = stored.arrays[facts["array"]][:rows, :2]
                trace.count = 2 * step + 1
                trace.items = facts["items"]
            else:
                replayed[key] = trace
        self.extend(step, progress)

        for key, trace in replayed.items():
            stored_checksum, largest, stored_energy = stored.arrays[stored.metadata[key]["array"]].T
            energy = self._present_energy(trace, state)
            energy_scale = np.maximum(largest, np.abs(stored_energy))
            same_past = same_projection(stored_checksum, trace.sums[:, 0], largest, trace.count * trace.items)
            if not (same_past and same_projection(stored_energy, energy, energy_scale, state.shape[1])):
                raise InputError(
                    key,
                    f"the function no longer gives the values that the run in {folder} used between t = 0 and "
                    f"{step * self.job.run.dt:g}. Undo the change, or choose another folder.",
                )
