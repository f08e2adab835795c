"""Recorders say when they want the state, and keep what they make of it in bounded memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

Measure = Callable[[Tensor, np.ndarray], np.ndarray]  # frames and their steps to (frames, members, ...)
MANY_SUMS = 256  # with so many, a loop over the samples is faster than a running sum


@dataclass
class Stored:
    """All that a recorder holds: `arrays` whose first axis is the members, and `metadata`, common to all, for JSON."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)


class Recorder(ABC):
    @abstractmethod
    def due(self, first: int, last: int) -> np.ndarray:
        """The steps from `first` to `last`, inclusive, at which it wants the state."""

    @abstractmethod
    def take(self, steps: np.ndarray, frames: Tensor) -> None:
        """Receive the (steps, members, sites, params) states at due steps, in order."""

    def bytes_per_frame(self) -> int:
        """The temporaries of `take` for each state, in bytes, beyond those of measuring its energy."""
        return 0


class StoredRecorder(Recorder):
    """One that goes into checkpoints."""

    @abstractmethod
    def save(self) -> Stored: ...

    @abstractmethod
    def restore(self, stored: Stored) -> None: ...


def regular_steps(start: int, every: int, first: int, last: int) -> np.ndarray:
    """Those of start, start + every, ... that lie from `first` to `last`."""
    return np.arange(start + max(0, -(-(first - start) // every)) * every, last + 1, every)


def spread_steps(count: int, last: int, spacing: str) -> np.ndarray:
    """`count` distinct steps from 0 to `last`, as far as there are that many. A single one is the last."""
    count = min(count, last + 1)
    if count < 3:
        return np.array([0, last])[2 - count :]
    ideal = np.linspace(0, last, count) if spacing == "even" else np.append(0, np.geomspace(1, last, count - 1))
    return np.maximum(ideal.round().astype(np.int64), np.arange(count))


def nearest_steps(times: np.ndarray, dt: float) -> np.ndarray:
    """The distinct steps nearest to `times`, in order."""
    return np.unique(np.minimum(times / dt, 2.0**62).round().astype(np.int64))


class Timeline(StoredRecorder):
    """Keeps `measure` at chosen steps: the series and the snapshots. An extended run keeps the rows it has."""

    def __init__(self, steps: np.ndarray, measure: Measure, **metadata: Any) -> None:
        self.planned, self.measure, self.metadata = steps, measure, metadata
        self.constants: dict[str, np.ndarray] = {}  # (members, ...), stored beside the rows
        self.steps: list[int] = []
        self.rows: list[np.ndarray] = []  # each (members, steps, ...)

    def due(self, first: int, last: int) -> np.ndarray:
        return self.planned[np.searchsorted(self.planned, first) : np.searchsorted(self.planned, last, "right")]

    def take(self, steps: np.ndarray, frames: Tensor) -> None:
        self.steps += steps.tolist()
        self.rows.append(self.measure(frames, steps).swapaxes(0, 1).copy())

    def save(self) -> Stored:
        self.rows = [np.concatenate(self.rows, 1)] if self.rows else []
        arrays = {"values": self.rows[0]} if self.rows else {}
        return Stored(arrays | self.constants, self.metadata | {"steps": list(self.steps)})

    def restore(self, stored: Stored) -> None:
        self.steps = list(stored.metadata["steps"])
        self.rows = [stored.arrays["values"]] if "values" in stored.arrays else []


class Blocks:
    """Sums over consecutive blocks of samples, (members, capacity, ...). When all are full, neighbours merge.

    Samples are added one by one, so the bits do not depend on how they arrived.
    """

    def __init__(self, sums: np.ndarray, count: int = 0) -> None:
        self.sums, self.count = sums, count

    @classmethod
    def from_filled(cls, filled: np.ndarray, count: int, capacity: int) -> "Blocks":
        """The inverse of `filled`."""
        sums = np.zeros((len(filled), capacity, *filled.shape[2:]))
        sums[:, : filled.shape[1]] = filled
        return cls(sums, count)

    def filled(self) -> np.ndarray:
        """A copy of the sums without the empty blocks, to be stored."""
        return self.sums[:, : -(-self.count // self.size)].copy()

    @property
    def size(self) -> int:
        """Samples in a full block."""
        return 1 << (max(0, self.count - 1) // self.sums.shape[1]).bit_length()

    def counts(self) -> np.ndarray:
        """(capacity,): samples in each block."""
        return np.clip(self.count - self.size * np.arange(self.sums.shape[1]), 0, self.size)

    def places(self, samples: int) -> Iterator[tuple[int, slice]]:
        """Make room for so many samples, and give each block that they go to, with those of them that it takes."""
        capacity, done = self.sums.shape[1], 0
        while done < samples:
            size = self.size
            if self.count == size * capacity:
                self.sums[:, : capacity // 2] = self.sums[:, ::2] + self.sums[:, 1::2]
                self.sums[:, capacity // 2 :] = 0
                size *= 2
            block, filled = divmod(self.count, size)
            taken = min(size - filled, samples - done)
            yield block, slice(done, done + taken)
            self.count += taken
            done += taken

    def add(self, samples: np.ndarray) -> None:
        """(samples, members, ...)."""
        for block, taken in self.places(len(samples)):
            now, total = samples[taken], self.sums[:, block]
            if len(now) > 1 and total.size < MANY_SUMS:
                total[...] = np.cumsum(np.concatenate([total[None], now]), axis=0)[-1]
            else:
                for sample in now:
                    total += sample
