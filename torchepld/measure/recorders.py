"""Recorders say when they want the state, and keep what they make of it in bounded memory.

They get *frames* in batches: the states (steps, members, sites, params) at the steps that they asked for. How the steps
fall into batches depends on the clock, so what a recorder keeps must not depend on it, down to the last bit.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

from ..algebra.integers import ceil_div

Measure: TypeAlias = Callable[[Tensor, np.ndarray], np.ndarray]  # frames and their steps to (frames, members, ...)
Metadata: TypeAlias = dict[str, Any]  # any values that JSON can hold; each recorder knows its own keys

MANY_SUMS = 256  # with so many in a block, a loop over the samples is faster than a running sum
MAX_STEP = 2.0**62  # any later step is cut to this one, which still fits in an int64


@dataclass
class Stored:
    """All that a recorder holds, as one part of a checkpoint.

    Attributes:
        arrays: Their first axis is the members, so that checkpoints can be split over ranks and joined again.
        metadata: What is common to all members.
    """

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    metadata: Metadata = field(default_factory=dict)


class Recorder(ABC):
    """Anything that looks at the states of a run as it goes."""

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
    """A recorder that goes into checkpoints."""

    @abstractmethod
    def save(self) -> Stored:
        """All that it holds. Later samples must not change what was returned."""

    @abstractmethod
    def restore(self, stored: Stored) -> None:
        """Go on from what `save` gave, to the same bits as if the run had never stopped."""


def regular_steps(start: int, every: int, first: int, last: int) -> np.ndarray:
    """Those of start, start + every, ... that lie from `first` to `last`."""
    skipped = max(0, ceil_div(first - start, every))
    return np.arange(start + skipped * every, last + 1, every)


def spread_steps(count: int, last: int, spacing: str) -> np.ndarray:
    """`count` distinct steps from 0 to `last`, as far as there are that many, with "even" or "log" `spacing`."""
    count = min(count, last + 1)
    if count < 3:
        return np.array([0, last])[2 - count :]  # both ends, the last alone, or none
    ideal = np.linspace(0, last, count) if spacing == "even" else np.append(0, np.geomspace(1, last, count - 1))
    # The first logarithmic steps lie less than 1 apart. Making the n-th at least n keeps them distinct.
    return np.maximum(ideal.round().astype(np.int64), np.arange(count))


def nearest_steps(times: np.ndarray, dt: float) -> np.ndarray:
    """The distinct steps nearest to `times`, in order."""
    steps = np.minimum(times / dt, MAX_STEP).round().astype(np.int64)
    return np.unique(steps)


class Timeline(StoredRecorder):
    """Keeps a row for each of some steps: the series and the snapshots. An extended run keeps the rows it has.

    Args:
        steps: When to record, in order.
        measure: Makes the rows from the frames.
        **metadata: Stored with them, to say what they hold.
    """

    def __init__(self, steps: np.ndarray, measure: Measure, **metadata: object) -> None:
        self.planned_steps = steps
        self.measure = measure
        self.metadata = metadata
        self.constants: dict[str, np.ndarray] = {}  # (members, ...), stored beside the rows
        self.recorded_steps: list[int] = []
        self.batches: list[np.ndarray] = []  # each (members, steps, ...)

    def due(self, first: int, last: int) -> np.ndarray:
        begin = np.searchsorted(self.planned_steps, first)
        end = np.searchsorted(self.planned_steps, last, "right")
        return self.planned_steps[begin:end]

    def take(self, steps: np.ndarray, frames: Tensor) -> None:
        self.recorded_steps += steps.tolist()
        # A snapshot may be a view of the frames, and only a copy lets go of those.
        self.batches.append(self.measure(frames, steps).swapaxes(0, 1).copy())

    def save(self) -> Stored:
        """The rows are "values", (members, steps, ...), if there are any."""
        arrays = {}
        if self.batches:
            arrays["values"] = np.concatenate(self.batches, 1)
            self.batches = [arrays["values"]]  # so that the rows are not held twice
        return Stored(arrays | self.constants, self.metadata | {"steps": list(self.recorded_steps)})

    def restore(self, stored: Stored) -> None:
        self.recorded_steps = list(stored.metadata["steps"])
        self.batches = [stored.arrays["values"]] if "values" in stored.arrays else []


class Blocks:
    """Sums over consecutive blocks of samples: binning, for a run whose length need not be known.

    A block begins as one sample. When all blocks are full, neighbours merge, which doubles their size and frees half of
    them. Samples are added one by one, so the bits do not depend on how they arrived.

    Attributes:
        sums: (members, capacity, ...), with an even capacity.
        count: The samples of each member so far.
    """

    def __init__(self, sums: np.ndarray, count: int = 0) -> None:
        self.sums = sums
        self.count = count

    @classmethod
    def from_filled(cls, filled: np.ndarray, count: int, capacity: int) -> "Blocks":
        """The inverse of `filled`."""
        sums = np.zeros((len(filled), capacity, *filled.shape[2:]))
        sums[:, : filled.shape[1]] = filled
        return cls(sums, count)

    def filled(self) -> np.ndarray:
        """A copy of the sums without the empty blocks, to be stored."""
        return self.sums[:, : self.used].copy()

    @property
    def capacity(self) -> int:
        return self.sums.shape[1]

    @property
    def size(self) -> int:
        """Samples in a full block: the smallest power of two at which the blocks hold all samples."""
        merges = (max(0, self.count - 1) // self.capacity).bit_length()
        return 1 << merges

    @property
    def used(self) -> int:
        """The blocks that hold any sample."""
        return ceil_div(self.count, self.size)

    def counts(self) -> np.ndarray:
        """(capacity,): samples in each block."""
        return np.clip(self.count - self.size * np.arange(self.capacity), 0, self.size)

    def places(self, samples: int) -> Iterator[tuple[int, slice]]:
        """Make room for so many samples, and give each block that they go to, with those of them that it takes.

        The caller adds them to that block before it asks for the next, since the blocks may merge in between.
        """
        capacity = self.capacity
        placed = 0
        while placed < samples:
            size = self.size
            if self.count == size * capacity:
                self.sums[:, : capacity // 2] = self.sums[:, ::2] + self.sums[:, 1::2]
                self.sums[:, capacity // 2 :] = 0
                size *= 2
            block, already_in_block = divmod(self.count, size)
            taken = min(size - already_in_block, samples - placed)
            yield block, slice(placed, placed + taken)
            self.count += taken
            placed += taken

    def add(self, samples: np.ndarray) -> None:
        """Take in (samples, members, ...)."""
        for block, taken in self.places(len(samples)):
            new_samples = samples[taken]
            total = self.sums[:, block]  # a view
            if len(new_samples) > 1 and total.size < MANY_SUMS:
                # cumsum adds strictly in order, as the loop does. sum would add in pairs, and round differently.
                total[...] = np.cumsum(np.concatenate([total[None], new_samples]), axis=0)[-1]
            else:
                for sample in new_samples:
                    total += sample
