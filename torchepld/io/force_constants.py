"""Force constants by link: H = 1/2 sum over cells R and links of u_source(R) . Phi . u_target(R + offset).

u is an atom's displacement. Both directions of every pair are listed, and so is each atom with itself. The acoustic sum
rule says that a rigid shift of the crystal causes no force: the Phi of all links from one atom add up to zero.
"""

from collections import Counter

import numpy as np

from ..crystal.lattice import Link
from .structure import Match, Structure

ForceConstants = dict[Link, np.ndarray]  # Phi, (3, 3), of each link
NEGLIGIBLE = 1e-12  # of the largest force constant; a smaller entry is left over from rounding


def _at_zone_centre(constants: ForceConstants) -> np.ndarray:
    """(atoms, atoms, 3, 3): the Fourier transform at q = 0, which is the sum over offsets."""
    atoms = 1 + max(link.source for link in constants)
    total = np.zeros((atoms, atoms, 3, 3))
    for link, matrix in constants.items():
        total[link.source, link.target] += matrix
    return total


def _largest_entry(constants: ForceConstants) -> float:
    return max(np.abs(matrix).max() for matrix in constants.values())


def drift(constants: ForceConstants) -> float:
    """The breach of the sum rule: the force that a rigid shift causes, relative to the largest force constant."""
    force_per_shift = _at_zone_centre(constants).sum(1)  # (atoms, 3, 3)
    return np.abs(force_per_shift).max() / _largest_entry(constants)


def with_sum_rule(constants: ForceConstants) -> ForceConstants:
    """The nearest force constants that are symmetric under exchange of the ends, and obey the acoustic sum rule."""
    symmetric = _symmetrised(constants)

    # Project the translations out of the matrix at q = 0, on both sides. Unlike a correction of the diagonal alone,
    # that keeps it symmetric. The projection subtracts the means of columns and rows, and adds the overall mean back.
    total = _at_zone_centre(symmetric)
    excess = total.mean(0, keepdims=True) + total.mean(1, keepdims=True) - total.mean((0, 1))

    # The change is smallest if all links between the same two atoms take equal parts of their excess.
    links_of_pair = Counter((link.source, link.target) for link in symmetric)
    corrected = {}
    for link, matrix in symmetric.items():
        pair = (link.source, link.target)
        corrected[link] = matrix - excess[pair] / links_of_pair[pair]
    return _without_negligible(corrected)


def _symmetrised(constants: ForceConstants) -> ForceConstants:
    """Second derivatives commute, so the Phi of a reversed link must be the transpose. Take the mean of the two."""
    zero = np.zeros((3, 3))
    links = set(constants) | {link.reverse() for link in constants}
    symmetric = {}
    for link in sorted(links):
        forward = constants.get(link, zero)
        backward = constants.get(link.reverse(), zero)
        symmetric[link] = (forward + backward.T) / 2
    return symmetric


def _without_negligible(constants: ForceConstants) -> ForceConstants:
    """With exact zeros in place of rounding errors, and without the links that have nothing else."""
    threshold = NEGLIGIBLE * _largest_entry(constants)
    kept = {}
    for link, matrix in constants.items():
        cleaned = np.where(np.abs(matrix) > threshold, matrix, 0.0)
        if cleaned.any():
            kept[link] = cleaned
    return kept


def moved_to(constants: ForceConstants, guest: Structure, host: Structure, match: Match) -> ForceConstants:
    """The force constants of the cell `guest`, in the cell, the order of atoms and the Cartesian axes of `host`."""
    # Where the host's cell is the smaller one, several atoms fall on each of its atoms, and are averaged.
    guests_of_host_atom = Counter(host_atom for _, host_atom in match.atoms)

    moved: ForceConstants = {}
    for guest_atom, host_atom in match.atoms:
        # Follow each link's separation from the matching atom of the host, and see on which atom it ends there.
        links = [link for link in constants if link.source == guest_atom]
        far_ends = np.array([guest.positions[link.target] + link.offset for link in links])  # (links, 3), fractional
        separations = far_ends - guest.positions[guest_atom]
        targets, offsets = host.nearest(host.positions[host_atom] + separations @ match.transform)

        for link, target, offset in zip(links, targets.tolist(), offsets.tolist()):
            rotated = match.rotation @ constants[link] @ match.rotation.T
            host_link = Link(host_atom, target, tuple(offset))
            moved[host_link] = moved.get(host_link, 0) + rotated / guests_of_host_atom[host_atom]
    return dict(sorted(moved.items()))
