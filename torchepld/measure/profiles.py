"""Profiles: quantities averaged over time and over the layers across a direction."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from ..algebra import inputs
from ..errors import InputError
from .errorbars import Weights
from .recorders import Blocks, Stored, StoredRecorder, regular_steps

BLOCKS = 32
SAME_LAYER = 1e-6  # of the lattice's extent
KEY = "record.direction"


def layer_normal(vectors: np.ndarray, direction: Any) -> np.ndarray:
    """(3,): a unit vector from "x", "y", "z", a Cartesian vector, or "a", "b", "c" for a stack of lattice planes."""
    vectors = np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))
    if isinstance(direction, str):
        stacks = dict(zip("abc", np.linalg.pinv(vectors).T))
        named = stacks | dict(zip("xyz", np.eye(3)))
        normal = named[inputs.choice(direction, KEY, named)]
    else:
        given = [inputs.number(part, KEY) for part in inputs.items(direction)]
        if len(given) > 3 or not any(given):
            raise InputError(KEY, 'give "a", "b", "c", "x", "y", "z", or a Cartesian vector such as [1, 1, 0].')
        normal = np.pad(given, (0, 3 - len(given)))
    normal = normal / np.abs(normal).max()
    if np.abs(vectors @ normal).max() <= SAME_LAYER * np.abs(vectors).max():
        raise InputError(KEY, "the lattice does not extend that way. Give a direction along it.")
    return normal / np.linalg.norm(normal)


class Layers:
    """The layers that hold the items of any quantity. `positions` gives each quantity's items, (items, 3)."""

    def __init__(self, positions: Mapping[str, np.ndarray], normal: np.ndarray) -> None:
        heights = {name: where @ normal for name, where in positions.items()}
        every = np.unique(np.concatenate(list(heights.values())))
        extent = max(np.ptp(where, axis=0).max() for where in positions.values())
        self.heights = every[np.diff(every, prepend=-np.inf) > SAME_LAYER * extent]  # (layers,)
        self.order, self.counts = {}, {}
        for name, height in heights.items():
            layer = np.searchsorted(self.heights, height, "right") - 1
            self.order[name] = np.argsort(layer, kind="stable")
            self.counts[name] = np.bincount(layer, minlength=len(self.heights))

    def means(self, name: str, values: np.ndarray) -> np.ndarray:
        """From (..., items) to (..., layers), which is NaN in a layer without items."""
        counts = self.counts[name]
        totals = np.cumsum(values[..., self.order[name]], -1)  # in a fixed order
        totals = np.concatenate([np.zeros_like(totals[..., :1]), totals], -1)
        ends = np.cumsum(counts)
        return (totals[..., ends] - totals[..., ends - counts]) / np.where(counts > 0, counts, np.nan)


class Profiles(StoredRecorder):
    """Block sums (members, blocks, names, layers). `measure` gives each name's (frames, members, items)."""

    def __init__(
        self,
        start: int,
        every: int,
        members: int,
        layers: Layers,
        measure: Callable[[Tensor, np.ndarray], dict[str, np.ndarray]],
    ) -> None:
        self.start, self.every, self.layers, self.measure = start, every, layers, measure
        self.names = list(layers.counts)
        self.blocks = Blocks(np.zeros((members, BLOCKS, len(self.names), len(layers.heights))))

    def due(self, first: int, last: int) -> np.ndarray:
        return regular_steps(self.start, self.every, first, last)

    def take(self, steps: np.ndarray, frames: Tensor) -> None:
        values = self.measure(frames, steps)
        self.blocks.add(np.stack([self.layers.means(name, values[name]) for name in self.names], -2))

    def save(self) -> Stored:
        metadata = {"names": self.names, "count": self.blocks.count, "position": self.layers.heights.tolist()}
        metadata["sites"] = np.max(list(self.layers.counts.values()), axis=0).tolist()
        return Stored({"sums": self.blocks.filled()}, metadata)

    def restore(self, stored: Stored) -> None:
        self.blocks = Blocks.from_filled(stored.arrays["sums"], stored.metadata["count"], BLOCKS)


def profile_columns(stored: Stored, members: slice) -> dict[str, Any]:
    """The (layers,) columns of one sweep point."""
    blocks = Blocks.from_filled(stored.arrays["sums"][members], stored.metadata["count"], BLOCKS)
    weights = Weights.of(blocks)
    means = np.moveaxis(blocks.filled(), (2, 3), (0, 1)) / weights.blocks  # (names, layers, members, blocks)
    columns = {"position": stored.metadata["position"], "sites": stored.metadata["sites"]}
    for name, layers in zip(stored.metadata["names"], means):
        columns[name] = [weights.mean(series) for series in layers]
        columns[f"{name}_err"] = [weights.error(series) for series in layers]
    return columns
