"""Averages at another temperature from the samples at one: Ferrenberg and Swendsen's single-histogram reweighting.

Samples that follow exp(-H / T) stand for the temperature T' if each is counted with a weight w:

    <A> at T' = <A w> / <w>,    w = exp((1/T - 1/T') H)

That works only as far as the energies that matter at T' were visited at T. The `overlap` measures it, and it falls
faster with |T' - T| the larger the lattice is. The sums by energy come from histograms.py.
"""

import numpy as np

from .averages import read_histograms
from .errorbars import Weights
from .recorders import Stored
from .thermodynamics import Statistics


class Reweighting:
    """The samples of one sweep point, ready to be reweighted.

    Args:
        stored: What the `Averages` saved. It must have histograms.
        members: Those of the sweep point.
        sites: The number of sites of one member.
        temperature: That at which they were sampled.
    """

    def __init__(self, stored: Stored, members: slice, sites: int, temperature: float) -> None:
        histograms = read_histograms(stored, members)
        assert histograms is not None
        self.stored = stored
        self.sites = sites
        self.temperature = temperature
        self.equal_weights = Weights.of(histograms.blocks)
        self.origin = stored.arrays["origin"][members]  # (members, names)
        self.sums = histograms.blocks.filled()  # (members, stretches, nodes, 1 + quantities)
        self.counts = self.sums[..., 0].sum(1)  # (members, nodes)

        # Each member's grid lies about its own first energy. H at the nodes is counted from that of the first member,
        # since a common constant drops out of the weights.
        first_energies = self.origin[:, [stored.metadata["names"].index("total_energy")]]  # (members, 1)
        self.energies = sites * (histograms.energies() + (first_energies - first_energies[0]))  # (members, nodes)
        # The axes of (members, nodes) over which the weights are normalised. Members with different Hamiltonians have
        # partition functions of their own, so each is normalised alone.
        self.pooled_axes = (1,) if stored.metadata["members_differ"] else (0, 1)

    def _sample_weights(self, target: float) -> np.ndarray:
        """(members, nodes): the weight of a sample at each node. They add up to 1 over the samples that are pooled."""
        exponent = np.where(self.counts > 0, (1 / self.temperature - 1 / target) * self.energies, -np.inf)
        weights = np.exp(exponent - exponent.max(self.pooled_axes, keepdims=True))  # at most 1, so none overflows
        return weights / (weights * self.counts).sum(self.pooled_axes, keepdims=True)

    def overlap(self, target: float) -> float:
        """The share of the samples that still count at the temperature `target`.

        It is <w>^2 / <w^2>: Kish's effective sample size over the true one. Of members that differ, the worst counts.
        """
        sum_of_squares = (self._sample_weights(target) ** 2 * self.counts).sum(self.pooled_axes)
        samples = self.counts.sum(self.pooled_axes)
        return float(np.min(1 / (sum_of_squares * samples)))

    def columns(self, target: float) -> dict[str, float]:
        """A row of the thermodynamics table at the temperature `target`. Each stretch serves as one weighted block."""
        # Summed over the nodes: (members, stretches, 1 + quantities)
        sums = np.einsum("mn,mbnq->mbq", self._sample_weights(target), self.sums)
        stretch_weights = np.maximum(sums[..., 0], np.finfo(float).tiny)  # a stretch may count for nothing at all
        means = sums[..., 1:] / stretch_weights[..., None]
        weights = self.equal_weights._replace(blocks=stretch_weights)
        return Statistics(self.stored, self.origin, means, weights).columns(self.sites, target)
