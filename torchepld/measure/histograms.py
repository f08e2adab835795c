"""Sums of the measured quantities by total energy, from which averages at nearby temperatures follow.

Reweighting (reweighting.py) gives each sample a weight that depends on its energy alone. So the samples need not be
kept: it is enough to know, as a function of the energy, how many there were and what their quantities add up to.

Each member has a grid of *nodes* about its first energy, whose spacing doubles whenever a sample falls outside. A
sample is shared between its two neighbouring nodes in proportion to its nearness (linear binning, or cloud in cell).
Unlike plain bins, that interpolates the Boltzmann factor, so a coarse grid leaves no bias to speak of, and a doubled
grid follows exactly from the old one.

For the sake of error bars, a member has a histogram of its own for each of a few consecutive *stretches* of the run.
"""

import numpy as np

from .recorders import Blocks

NODES_PER_SIDE = 24  # of the first energy; even, so that the grid can be doubled
NODES = 2 * NODES_PER_SIDE + 1
FIRST_SPACING = 2.0**-30  # in units of the temperature. A grid can only grow coarser, so it begins far too fine.
STRETCHES_PER_POINT = 64  # a sweep point's errors come from about so many, over all its members
MAX_STRETCHES_PER_SWEEP = 4096  # bounds the memory, unless the sweep has more than half as many members


def count_stretches(ensembles: int, members: int) -> int:
    """The stretches that each member keeps apart: a power of two, and at least 2, since they merge in pairs."""
    allowed = min(STRETCHES_PER_POINT // ensembles, MAX_STRETCHES_PER_SWEEP // members)
    exponent = allowed.bit_length() - 1  # log2, rounded down
    return 1 << max(1, exponent)


class Histograms:
    """The energy histograms of some members. Energies are per site, and counted from each member's first.

    Attributes:
        blocks: Its sums are (members, stretches, nodes, 1 + quantities): the number of samples, then their sums.
        spacing: (members,), the energy between neighbouring nodes.
    """

    def __init__(self, blocks: Blocks, spacing: np.ndarray) -> None:
        self.blocks = blocks
        self.spacing = spacing

    @classmethod
    def empty(cls, temperature: np.ndarray, stretches: int, quantities: int) -> "Histograms":
        """For members at the (members,) `temperature`."""
        sums = np.zeros((len(temperature), stretches, NODES, 1 + quantities))
        energy_scale = np.where(temperature > 0, temperature, 1)
        return cls(Blocks(sums), FIRST_SPACING * energy_scale)

    def energies(self) -> np.ndarray:
        """(members, nodes): where the nodes are."""
        return self.spacing[:, None] * np.arange(-NODES_PER_SIDE, NODES_PER_SIDE + 1)

    def add(self, energies: np.ndarray, samples: np.ndarray) -> None:
        """Take in the `samples` (samples, members, quantities), which have the `energies` (samples, members)."""
        energies = np.where(np.isfinite(energies), energies, 0)  # a blow-up is reported by the stepper
        # A grid is widened only when the sample that needs it is next, so the bits do not depend on the batches.
        while len(energies):
            is_outside = np.abs(energies) > NODES_PER_SIDE * self.spacing
            fitting = int(np.argmax(np.append(is_outside.any(1), True)))  # the samples before the first outside
            if not fitting:
                self._double_spacing(np.flatnonzero(is_outside[0]))
            for stretch, taken in self.blocks.places(fitting):
                self._deposit(stretch, energies[taken], samples[taken])
            energies = energies[fitting:]
            samples = samples[fitting:]

    def _double_spacing(self, members: np.ndarray) -> None:
        """For the `members` with these indices. The old grid becomes the middle half of the new one."""
        used = self.blocks.used
        fine = self.blocks.sums[members, :used]
        coarse = np.zeros_like(fine)
        middle = coarse[:, :, NODES_PER_SIDE // 2 : NODES - NODES_PER_SIDE // 2]  # a view
        # An even node coincides with a new one. An odd one lies half way between two, and gives half to each.
        middle += fine[:, :, ::2]
        middle[:, :, :-1] += fine[:, :, 1::2] / 2
        middle[:, :, 1:] += fine[:, :, 1::2] / 2
        self.blocks.sums[members, :used] = coarse
        self.spacing[members] *= 2

    def _deposit(self, stretch: int, energies: np.ndarray, samples: np.ndarray) -> None:
        """Share samples of one `stretch`, all within the grid, between the nodes below and above their energies."""
        members, stretches, _, width = self.blocks.sums.shape
        position = energies / self.spacing + NODES_PER_SIDE  # (samples, members), in nodes from the lowest
        lower_node = np.minimum(position.astype(np.int64), NODES - 2)
        shares = np.stack([lower_node + 1 - position, position - lower_node], -1)  # (samples, members, 2)
        values = np.concatenate([np.ones_like(samples[..., :1]), samples], -1)  # the 1 counts the sample
        deposits = shares[..., None] * values[:, :, None]  # (samples, members, 2, width)

        # In the flattened sums, the entries of the two nodes lie one after the other.
        first_entry = ((np.arange(members) * stretches + stretch) * NODES + lower_node) * width
        entries = first_entry[..., None] + np.arange(2 * width)
        # add.at goes through its entries in order, so the bits do not depend on how the samples arrived.
        np.add.at(self.blocks.sums.reshape(-1), entries.ravel(), deposits.ravel())
