"""Averages at another temperature from the samples at one: each counts exp(-(1/T' - 1/T) H) times."""

import numpy as np

from .averages import read_histograms
from .errorbars import Weights
from .recorders import Stored
from .thermodynamics import Statistics


class Reweighting:
    """Of the `members` of one sweep point, which were sampled at `temperature` and have histograms."""

    def __init__(self, stored: Stored, members: slice, sites: int, temperature: float) -> None:
        histograms = read_histograms(stored, members)
        assert histograms is not None
        self.stored, self.sites, self.temperature = stored, sites, temperature
        self.plain, self.origin = Weights.of(histograms.blocks), stored.arrays["origin"][members]
        self.sums = histograms.blocks.filled()  # (members, blocks, nodes, 1 + quantities)
        self.counts = self.sums[..., 0].sum(1)  # (members, nodes)
        first = self.origin[:, [stored.metadata["names"].index("total_energy")]]
        self.energies = sites * (histograms.energies() + (first - first[0]))  # (members, nodes)
        # Members with different Hamiltonians have partition functions of their own.
        self.pooled = (1,) if stored.metadata["members_differ"] else (0, 1)

    def _factors(self, target: float) -> np.ndarray:
        """(members, nodes): the weight of a sample at each node. They add up to 1 over the samples that are pooled."""
        exponent = np.where(self.counts > 0, (1 / self.temperature - 1 / target) * self.energies, -np.inf)
        factors = np.exp(exponent - exponent.max(self.pooled, keepdims=True))
        return factors / (factors * self.counts).sum(self.pooled, keepdims=True)

    def overlap(self, target: float) -> float:
        """The share of the samples that still count, <w>^2 / <w^2>."""
        squares = (self._factors(target) ** 2 * self.counts).sum(self.pooled)
        return float(np.min(1 / (squares * self.counts.sum(self.pooled))))

    def columns(self, target: float) -> dict[str, float]:
        sums = np.einsum("mn,mbnq->mbq", self._factors(target), self.sums)
        weights = np.maximum(sums[..., 0], np.finfo(float).tiny)  # a stretch may count for nothing at all
        means = sums[..., 1:] / weights[..., None]
        statistics = Statistics(self.stored, self.origin, means, self.plain._replace(blocks=weights))
        return statistics.columns(self.sites, target)
