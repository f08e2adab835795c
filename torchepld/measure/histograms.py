"""Sums of the measured quantities by total energy, from which averages at nearby temperatures follow.

Each member has a grid of nodes about its first energy, whose spacing doubles whenever a sample falls outside. A sample
is shared between its two neighbouring nodes in proportion to its nearness. Unlike bins, that interpolates the
Boltzmann factor, so a coarse grid leaves no bias to speak of, and a doubled grid follows exactly from the old one.
"""

import numpy as np

from .recorders import Blocks

REACH = 24  # nodes on either side of the first energy
NODES = 2 * REACH + 1
FINEST = 2.0**-30  # the first spacing, in units of the temperature
PIECES = 64  # a sweep point's errors come from about so many stretches of its members' samples
MOST_PIECES = 4096  # of a whole sweep, unless it has more than half as many members


def count_stretches(ensembles: int, members: int) -> int:
    """The stretches that each member keeps apart: a power of two."""
    return 1 << max(1, min(PIECES // ensembles, MOST_PIECES // members).bit_length() - 1)


class Histograms:
    """`blocks.sums` is (members, stretches, nodes, 1 + quantities): the number of samples, then their sums."""

    def __init__(self, blocks: Blocks, spacing: np.ndarray) -> None:
        self.blocks, self.spacing = blocks, spacing

    @classmethod
    def empty(cls, temperature: np.ndarray, stretches: int, quantities: int) -> "Histograms":
        sums = np.zeros((len(temperature), stretches, NODES, 1 + quantities))
        return cls(Blocks(sums), FINEST * np.where(temperature > 0, temperature, 1))

    def energies(self) -> np.ndarray:
        """(members, nodes): where the nodes are, from each member's first energy."""
        return self.spacing[:, None] * np.arange(-REACH, REACH + 1)

    def add(self, energies: np.ndarray, samples: np.ndarray) -> None:
        """`energies` (samples, members), from each member's first, and the `samples` (samples, members, quantities)."""
        energies = np.where(np.isfinite(energies), energies, 0)  # a blow-up is reported by the stepper
        while len(energies):
            outside = np.abs(energies) > REACH * self.spacing
            inside = int(np.argmax(np.append(outside.any(1), True)))
            if not inside:
                self._widen(np.flatnonzero(outside[0]))
            for block, taken in self.blocks.places(inside):
                self._deposit(block, energies[taken], samples[taken])
            energies, samples = energies[inside:], samples[inside:]

    def _widen(self, members: np.ndarray) -> None:
        used = -(-self.blocks.count // self.blocks.size)
        old = self.blocks.sums[members, :used]
        new = np.zeros_like(old)
        middle = new[:, :, REACH // 2 : NODES - REACH // 2]
        middle += old[:, :, ::2]
        middle[:, :, :-1] += old[:, :, 1::2] / 2
        middle[:, :, 1:] += old[:, :, 1::2] / 2
        self.blocks.sums[members, :used] = new
        self.spacing[members] *= 2

    def _deposit(self, block: int, energies: np.ndarray, samples: np.ndarray) -> None:
        members, stretches, _, width = self.blocks.sums.shape
        place = energies / self.spacing + REACH
        lower = np.minimum(place.astype(np.int64), NODES - 2)
        shares = np.stack([lower + 1 - place, place - lower], -1)  # (samples, members, 2)
        values = np.concatenate([np.ones_like(samples[..., :1]), samples], -1)
        first = ((np.arange(members) * stretches + block) * NODES + lower) * width
        # add.at goes through its entries in order, so the bits do not depend on how the samples arrived.
        index = first[..., None] + np.arange(2 * width)
        np.add.at(self.blocks.sums.reshape(-1), index.ravel(), (shares[..., None] * values[:, :, None]).ravel())
