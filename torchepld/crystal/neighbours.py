"""Neighbours by distance, and their shells. A *shell* is all pairs of atoms at one distance; shell 1 is the nearest."""

from typing import NamedTuple

import numpy as np

from ..errors import warn
from .cell import lattice_points, reduced_edges, reducing_matrix, scaled_to_order_one

# All three are relative to the length, so that no unit enters.
SAME_DISTANCE = 2e-3  # a basis typed to four digits must not split a shell
EQUAL_DISTANCE = 1e-6  # a shell that is wider than this was merged
NEAR_DISTANCE = 1e-2  # shells that are nearer than this may be one that rounding has split

RADIUS_GROWTH = 1.5  # by which the search widens until it has enough shells
MAX_SHELL_SPREAD = 1.5  # of a shell's longest pair over its shortest, at which the search for its end is given up


class Neighbours(NamedTuple):
    """Each pair once, by length: from the lower atom to the higher, or to the offset that starts positive."""

    lengths: np.ndarray  # (pairs,)
    ends: np.ndarray  # (pairs, 2): the two entries of the basis
    offsets: np.ndarray  # (pairs, d): the second one's cell, as seen from that of the first

    def shells(self) -> np.ndarray:
        """(pairs,): the shell of each pair, from 1. Every gap in the lengths starts a new one."""
        gaps = np.diff(self.lengths, prepend=0)
        return np.cumsum(gaps > SAME_DISTANCE * self.lengths)


def neighbours_within(vectors: np.ndarray, basis: np.ndarray, radius: float) -> Neighbours:
    """All pairs up to `radius` apart in the endless crystal of these `vectors` and this fractional `basis`."""
    vectors, scale = scaled_to_order_one(vectors)
    radius = radius / scale
    # In a reduced cell, with every atom inside it, a small box of cells holds the sphere.
    reducing = reducing_matrix(vectors)
    reduced = reducing @ vectors
    fractional = basis @ np.linalg.inv(reducing).round()
    home_cells = np.floor(fractional).astype(np.int64)  # (atoms, d): the reduced cell that each atom was given in
    positions = (fractional - home_cells) @ reduced
    cells = lattice_points(reduced, radius, margin=1)

    by_source = []
    for source in range(len(basis)):
        separations = (positions[source:] - positions[source])[:, None] + cells @ reduced
        distances = np.linalg.norm(separations, axis=-1)  # (atoms from the source on, cells)
        atoms_later, cell = np.nonzero(distances <= radius)
        lengths = distances[atoms_later, cell] * scale
        target = source + atoms_later
        ends = np.stack([np.full_like(target, source), target], 1)
        offsets = (cells[cell] + home_cells[source] - home_cells[target]) @ reducing  # in the cell as it was given
        # An atom meets its own copies at opposite offsets, which are one bond, and itself at offset 0.
        first_nonzero_step = offsets[np.arange(len(offsets)), (offsets != 0).argmax(1)]
        counts = (target != source) | (first_nonzero_step > 0)
        by_source.append((lengths[counts], ends[counts], offsets[counts]))

    lengths, ends, offsets = (np.concatenate(column) for column in zip(*by_source))
    order = np.argsort(lengths, kind="stable")
    return Neighbours(lengths[order], ends[order], offsets[order])


def first_shells(vectors: np.ndarray, basis: np.ndarray, count: int) -> Neighbours:
    """The first `count` shells in whole, and at least one pair beyond, unless the shells run together before that."""
    scaled_vectors, scale = scaled_to_order_one(vectors)
    shortest_edge = reduced_edges(scaled_vectors).min() * scale
    radius = 1.01 * shortest_edge / len(basis) ** (1 / len(vectors))  # a little over the spacing of evenly spread atoms
    while True:
        neighbours = neighbours_within(vectors, basis, radius)
        shells = neighbours.shells()
        if (shells > count).any():
            return neighbours
        if len(shells):
            # Far out, distances lie so densely that no gap would ever end a shell.
            last_shell = neighbours.lengths[shells == shells[-1]]
            if last_shell[-1] > MAX_SHELL_SPREAD * last_shell[0]:
                return neighbours
        radius *= RADIUS_GROWTH


def shortest_distance(vectors: np.ndarray, basis: np.ndarray) -> float:
    """The distance between the two nearest atoms."""
    return float(first_shells(vectors, basis, 0).lengths[0])


def warn_of_doubtful_shells(neighbours: Neighbours, shell: int, key: str) -> None:
    """Warn of the first shell up to `shell` that rounded input may have merged or split.

    Earlier shells count too, since they decide which one has this number.
    """
    shells = neighbours.shells()
    remedy = 'Type the cell and the positions exactly (as "1/3"), or name the bonds with between or offsets.'
    for number in range(1, shell + 1):
        lengths = neighbours.lengths[shells == number]
        shortest = lengths[0]
        longest = lengths[-1]
        if longest - shortest > EQUAL_DISTANCE * longest:
            warn(
                f"{key}: bonds of lengths {shortest:.7g} to {longest:.7g} were merged into shell {number}, "
                f"since they differ by steps of under {SAME_DISTANCE:.1%}. {remedy}"
            )
            return
        next_length = neighbours.lengths[shells > number][0]
        if next_length - longest < NEAR_DISTANCE * next_length:
            warn(
                f"{key}: shells {number} and {number + 1} nearly coincide, at {longest:.5g} and {next_length:.5g}, "
                f"and count as two. {remedy}"
            )
            return
