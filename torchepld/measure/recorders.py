"""Recorders say when they want the state, and keep what they make of it in bounded memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

Measure = Callable[[Tensor, np.ndarray], np.ndarray]  # frames and their steps to (frames, members, ...)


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


class Timeline(StoredRecorder):
    """Keeps `measure` at chosen steps: the series and the snapshots. An extended run keeps the rows it has."""

    def __init__(self, steps: np.ndarray, measure: Measure, **metadata: Any) -> None:
        self.planned, self.measure, self.metadata = steps, measure, metadata
        self.steps: list[int] = []
        self.rows: list[np.ndarray] = []  # each (members, steps, ...)

    def due(self, first: int, last: int) -> np.ndarray:
        return self.planned[np.searchsorted(self.planned, first) : np.searchsorted(self.planned, last, "right")]

    def take(self, steps: np.ndarray, frames: Tensor) -> None:
        self.steps += steps.tolist()
        self.rows.append(self.measure(frames, steps).swapaxes(0, 1).copy())

    def save(self) -> Stored:
        self.rows = [np.concatenate(self.rows, 1)] if self.rows else []
        return Stored({"values": self.rows[0]} if self.rows else {}, self.metadata | {"steps": list(self.steps)})

    def restore(self, stored: Stored) -> None:
        self.steps, self.rows = list(stored.metadata["steps"]), list(stored.arrays.values())


class Blocks:
    """Sums over consecutive blocks of samples, (members, capacity, ...). When all are full, neighbours merge.

    Samples are added one by one, so the bits do not depend on how they arrived.
    """

    def __init__(self, sums: np.ndarray, count: int = 0) -> None:
        self.sums, self.count = sums, count

    @property
    def size(self) -> int:
        """Samples in a full block."""
        return 1 << (max(0, self.count - 1) // self.sums.shape[1]).bit_length()

    def counts(self) -> np.ndarray:
        """(capacity,): samples in each block."""
        return np.clip(self.count - self.size * np.arange(self.sums.shape[1]), 0, self.size)

    def add(self, samples: np.ndarray) -> None:
        """(samples, members, ...)."""
        capacity = self.sums.shape[1]
        while len(samples):
            size = self.size
            if self.count == size * capacity:
                self.sums[:, : capacity // 2] = self.sums[:, ::2] + self.sums[:, 1::2]
                self.sums[:, capacity // 2 :], size = 0, 2 * size
            block, filled = divmod(self.count, size)
            now, samples = samples[: size - filled], samples[size - filled :]
            if len(now) == 1:
                self.sums[:, block] += now[0]
            else:
                self.sums[:, block] = np.cumsum(np.concatenate([self.sums[None, :, block], now]), axis=0)[-1]
            self.count += len(now)
