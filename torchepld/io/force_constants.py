"""Force constants by link: H = 1/2 sum over cells R and links of u_source(R) . Phi . u_target(R + offset).

Both directions of every pair are listed, and so is each atom with itself.
"""

from collections import Counter

import numpy as np

from ..crystal.lattice import Link
from .structure import Match, Structure

ForceConstants = dict[Link, np.ndarray]
NEGLIGIBLE = 1e-12  # of the largest force constant: rounding


def _at_zone_centre(constants: ForceConstants) -> np.ndarray:
    """(atoms, atoms, 3, 3): the sum over offsets."""
    atoms = 1 + max(link.source for link in constants)
    total = np.zeros((atoms, atoms, 3, 3))
    for link, matrix in constants.items():
        total[link.source, link.target] += matrix
    return total


def _largest(constants: ForceConstants) -> float:
    return max(np.abs(matrix).max() for matrix in constants.values())


def drift(constants: ForceConstants) -> float:
    """The force that a rigid shift causes, relative to the largest force constant."""
    return np.abs(_at_zone_centre(constants).sum(1)).max() / _largest(constants)


def with_sum_rule(constants: ForceConstants) -> ForceConstants:
    """The nearest force constants that are symmetric under exchange of the ends, and blind to a rigid shift."""
    zero = np.zeros((3, 3))
    links = sorted({*constants, *(link.reverse() for link in constants)})
    symmetric = {link: (constants.get(link, zero) + constants.get(link.reverse(), zero).T) / 2 for link in links}
    total = _at_zone_centre(symmetric)
    # Projecting out the translations on both sides keeps the matrix symmetric, which mending the diagonal would not.
    excess = total.mean(0, keepdims=True) + total.mean(1, keepdims=True) - total.mean((0, 1))
    shares = Counter(link[:2] for link in links)
    mended = {link: matrix - excess[link[:2]] / shares[link[:2]] for link, matrix in symmetric.items()}
    least = NEGLIGIBLE * _largest(mended)
    cleaned = {link: np.where(np.abs(matrix) > least, matrix, 0.0) for link, matrix in mended.items()}
    return {link: matrix for link, matrix in cleaned.items() if matrix.any()}


def moved_to(constants: ForceConstants, own: Structure, host: Structure, match: Match) -> ForceConstants:
    """The force constants of the cell `own`, in the cell, the order of atoms and the Cartesian axes of `host`."""
    # Where the host's cell is the smaller one, several atoms fall on each of its atoms, and are averaged.
    shares = Counter(there for _, there in match.atoms)
    moved: ForceConstants = {}
    for here, there in match.atoms:
        links = [link for link in constants if link.source == here]
        separations = np.array([own.positions[link.target] + link.offset for link in links]) - own.positions[here]
        targets, offsets = host.nearest(host.positions[there] + separations @ match.transform)
        for link, target, offset in zip(links, targets.tolist(), offsets.tolist()):
            turned = match.rotation @ constants[link] @ match.rotation.T
            new = Link(there, target, tuple(offset))
            moved[new] = moved.get(new, 0) + turned / shares[there]
    return dict(sorted(moved.items()))
