"""Neighbours by distance, and their shells."""

from typing import NamedTuple

import numpy as np

from ..errors import warn
from .cell import lattice_points, reducing_matrix, unit_free

# All three are relative to the length, so that no unit enters.
SAME_DISTANCE = 2e-3  # a basis typed to four digits must not split a shell
EQUAL_DISTANCE = 1e-6  # a shell that is wider than this was merged
NEAR_DISTANCE = 1e-2  # shells that are nearer than this may be one that rounding has split


class Neighbours(NamedTuple):
    """Each pair once, by length: from the lower atom to the higher, or to the offset that starts positive."""

    lengths: np.ndarray  # (pairs,)
    ends: np.ndarray  # (pairs, 2)
    offsets: np.ndarray  # (pairs, d)

    def shells(self) -> np.ndarray:
        """(pairs,), from 1."""
        return np.cumsum(np.diff(self.lengths, prepend=0) > SAME_DISTANCE * self.lengths)


def neighbours_within(vectors: np.ndarray, basis: np.ndarray, radius: float) -> Neighbours:
    vectors, scale = unit_free(vectors)
    # In a reduced cell, with every atom inside it, a small box of cells holds the sphere.
    reducing = reducing_matrix(vectors)
    reduced = reducing @ vectors
    positions = basis @ np.linalg.inv(reducing).round()
    home = np.floor(positions).astype(np.int64)
    inside = (positions - home) @ reduced
    cells = lattice_points(reduced, radius / scale, margin=1)
    found = []
    for source in range(len(basis)):
        apart = (inside[source:] - inside[source])[:, None] + cells @ reduced
        distance = np.linalg.norm(apart, axis=-1)
        later, cell = np.nonzero(distance <= radius / scale)
        target = source + later
        offsets = (cells[cell] + home[source] - home[target]) @ reducing
        leading = offsets[np.arange(len(offsets)), (offsets != 0).argmax(1)]
        once = (target != source) | (leading > 0)
        ends = np.stack([np.full_like(target, source), target], 1)
        found.append((distance[later, cell][once] * scale, ends[once], offsets[once]))
    lengths, ends, offsets = (np.concatenate(column) for column in zip(*found))
    order = np.argsort(lengths, kind="stable")
    return Neighbours(lengths[order], ends[order], offsets[order])


def first_shells(vectors: np.ndarray, basis: np.ndarray, count: int) -> Neighbours:
    """The first `count` shells in whole, and at least one pair beyond."""
    unit, scale = unit_free(vectors)
    shortest = np.linalg.norm(reducing_matrix(unit) @ unit, axis=1).min() * scale
    radius = 1.01 * shortest / len(basis) ** (1 / len(vectors))
    while True:
        found = neighbours_within(vectors, basis, radius)
        shells = found.shells()
        if (shells > count).any():
            return found
        # Far out, distances lie so densely that no gap would ever end a shell.
        if len(shells) and found.lengths[-1] > 1.5 * found.lengths[shells == shells[-1]][0]:
            return found
        radius *= 1.5


def shortest_distance(vectors: np.ndarray, basis: np.ndarray) -> float:
    return float(first_shells(vectors, basis, 0).lengths[0])


def warn_of_doubtful_shells(found: Neighbours, shell: int, key: str) -> None:
    """Earlier shells count too, since they decide which one has this number."""
    shells = found.shells()
    remedy = 'Type the cell and the positions exactly (as "1/3"), or name the bonds with between or offsets.'
    for number in range(1, shell + 1):
        lengths, beyond = found.lengths[shells == number], found.lengths[shells > number]
        if lengths[-1] - lengths[0] > EQUAL_DISTANCE * lengths[-1]:
            warn(
                f"{key}: bonds of lengths {lengths[0]:.7g} to {lengths[-1]:.7g} were merged into shell {number}, "
                f"since they differ by steps of under {SAME_DISTANCE:.1%}. {remedy}"
            )
            return
        if beyond[0] - lengths[-1] < NEAR_DISTANCE * beyond[0]:
            warn(
                f"{key}: shells {number} and {number + 1} nearly coincide, at {lengths[-1]:.5g} and {beyond[0]:.5g}, "
                f"and count as two. {remedy}"
            )
            return
