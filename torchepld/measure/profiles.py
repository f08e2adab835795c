"""Profiles: quantities averaged over time and over the layers across a direction.

A quantity lives on *items*, which are the sites or the atoms. An item's *height* is its position along the direction,
and a *layer* is the items of one height.
"""

from collections.abc import Callable, Mapping

import numpy as np
from torch import Tensor

from ..algebra import inputs
from ..errors import InputError
from .errorbars import Weights
from .recorders import Blocks, Stored, StoredRecorder, regular_steps

BLOCKS = 32  # per member; fewer than the averages have, since each holds a sum for every layer
SAME_LAYER = 1e-6  # of the lattice's extent: heights that differ by less are one
KEY = "record.direction"


def layer_normal(vectors: np.ndarray, direction: object) -> np.ndarray:
    """(3,): the unit vector across the layers of a lattice with these `vectors`.

    The `direction` is "x", "y", "z", a Cartesian vector, or "a", "b", "c" for a stack of lattice planes.
    """
    vectors = np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))
    if isinstance(direction, str):
        # The planes that are stacked along a lattice vector are normal to its reciprocal vector.
        reciprocal_vectors = dict(zip("abc", np.linalg.pinv(vectors).T))
        named = reciprocal_vectors | dict(zip("xyz", np.eye(3)))
        normal = named[inputs.choice(direction, KEY, named)]
    else:
        components = [inputs.number(component, KEY) for component in inputs.items(direction)]
        if len(components) > 3 or not any(components):
            raise InputError(KEY, 'give "a", "b", "c", "x", "y", "z", or a Cartesian vector such as [1, 1, 0].')
        normal = np.pad(components, (0, 3 - len(components)))
    normal = normal / np.abs(normal).max()  # so that neither the test nor the norm depends on the size given
    if np.abs(vectors @ normal).max() <= SAME_LAYER * np.abs(vectors).max():
        raise InputError(KEY, "the lattice does not extend that way. Give a direction along it.")
    return normal / np.linalg.norm(normal)


class Layers:
    """The layers that hold the items of any quantity. `positions` gives each quantity's items, (items, 3).

    Attributes:
        heights: (layers,), in rising order.
        order: For each quantity, (items,): the indices that sort its items by layer.
        counts: For each quantity, (layers,): how many of its items each layer has.
    """

    def __init__(self, positions: Mapping[str, np.ndarray], normal: np.ndarray) -> None:
        item_heights = {name: points @ normal for name, points in positions.items()}
        all_heights = np.unique(np.concatenate(list(item_heights.values())))
        extent = max(np.ptp(points, axis=0).max() for points in positions.values())
        begins_layer = np.diff(all_heights, prepend=-np.inf) > SAME_LAYER * extent
        self.heights = all_heights[begins_layer]
        self.order: dict[str, np.ndarray] = {}
        self.counts: dict[str, np.ndarray] = {}
        for name, heights in item_heights.items():
            layer_of_item = np.searchsorted(self.heights, heights, "right") - 1
            self.order[name] = np.argsort(layer_of_item, kind="stable")
            self.counts[name] = np.bincount(layer_of_item, minlength=len(self.heights))

    def means(self, name: str, values: np.ndarray) -> np.ndarray:
        """From a quantity's (..., items) to (..., layers), which is NaN in a layer without items."""
        counts = self.counts[name]
        # A running sum adds in a fixed order, and a layer's sum is its difference between the layer's two ends.
        running = np.cumsum(values[..., self.order[name]], -1)
        running = np.concatenate([np.zeros_like(running[..., :1]), running], -1)
        ends = np.cumsum(counts)
        layer_sums = running[..., ends] - running[..., ends - counts]
        return layer_sums / np.where(counts > 0, counts, np.nan)


class Profiles(StoredRecorder):
    """Block sums (members, blocks, names, layers) of the layers' means.

    Args:
        start: The step of the first sample.
        every: The steps between samples.
        members: How many there are.
        layers: Where the quantities' items lie.
        measure: From frames and their steps to each quantity's (frames, members, items).
    """

    def __init__(
        self,
        start: int,
        every: int,
        members: int,
        layers: Layers,
        measure: Callable[[Tensor, np.ndarray], dict[str, np.ndarray]],
    ) -> None:
        self.start = start
        self.every = every
        self.layers = layers
        self.measure = measure
        self.names = list(layers.counts)
        self.blocks = Blocks(np.zeros((members, BLOCKS, len(self.names), len(layers.heights))))

    def due(self, first: int, last: int) -> np.ndarray:
        return regular_steps(self.start, self.every, first, last)

    def take(self, steps: np.ndarray, frames: Tensor) -> None:
        values = self.measure(frames, steps)
        layer_means = [self.layers.means(name, values[name]) for name in self.names]
        self.blocks.add(np.stack(layer_means, -2))

    def save(self) -> Stored:
        """The sums, with each layer's position and the most items that any quantity has in it."""
        metadata = {
            "names": self.names,
            "count": self.blocks.count,
            "position": self.layers.heights.tolist(),
            "sites": np.max(list(self.layers.counts.values()), axis=0).tolist(),
        }
        return Stored({"sums": self.blocks.filled()}, metadata)

    def restore(self, stored: Stored) -> None:
        self.blocks = Blocks.from_filled(stored.arrays["sums"], stored.metadata["count"], BLOCKS)


def profile_columns(stored: Stored, members: slice) -> dict[str, list[float]]:
    """The (layers,) columns of profiles.csv, for the `members` of one sweep point."""
    blocks = Blocks.from_filled(stored.arrays["sums"][members], stored.metadata["count"], BLOCKS)
    weights = Weights.of(blocks)
    block_means = np.moveaxis(blocks.filled(), (2, 3), (0, 1)) / weights.blocks  # (names, layers, members, blocks)
    columns = {"position": stored.metadata["position"], "sites": stored.metadata["sites"]}
    for name, series_by_layer in zip(stored.metadata["names"], block_means):
        columns[name] = [weights.mean(series) for series in series_by_layer]
        columns[f"{name}_err"] = [weights.error(series) for series in series_by_layer]
    return columns
