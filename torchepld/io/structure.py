"""A unit cell with its atoms, as a file gives it, and how two files' cells lie on each other.

The host is the structure that gives a model its lattice. The guest is another file's version of the same crystal, whose
data have to be carried over. To match them, find every supercell of the smaller cell that has the shape of the larger
one, shift each so that like atoms coincide, and keep the best.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..crystal.atoms import element_of
from ..errors import InputError, warn

# A relaxed cell and a measured one differ by a few per cent, and their atoms by a tenth of an angstrom.
MAX_STRAIN = 0.04  # cells that differ more are not of the same crystal
MAX_QUIET_STRAIN = 0.01  # cells that differ more are warned of
MAX_DISPLACEMENT = 0.3  # in angstrom; an atom that is farther from its partner is not the same atom


class Structure(NamedTuple):
    """A unit cell with one atom on each position."""

    vectors: np.ndarray  # (3, 3) rows, in angstrom
    positions: np.ndarray  # (atoms, 3), fractional
    labels: list[str]  # such as "Cr1"
    elements: list[str]  # such as "Cr"

    @classmethod
    def numbered(cls, vectors: np.ndarray, positions: np.ndarray, symbols: Sequence[str]) -> "Structure":
        """For a file without labels. The atoms get Cr1, Cr2, S1, ..., as TB2J would name them."""
        elements = [element_of(symbol) or symbol for symbol in symbols]
        counts: Counter[str] = Counter()
        labels = []
        for element in elements:
            counts[element] += 1
            labels.append(f"{element}{counts[element]}")
        return cls(np.array(vectors, float), np.array(positions, float), labels, elements)

    @property
    def volume(self) -> float:
        return abs(np.linalg.det(self.vectors))

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (n, 3) fractional points that lie close to atoms: the nearest atom (n,) and its cell (n, 3)."""
        separations = points[:, None] - self.positions  # (n, atoms, 3)
        cells = np.rint(separations)
        distances = np.linalg.norm((separations - cells) @ self.vectors, axis=-1)
        atoms = distances.argmin(1)
        return atoms, cells[np.arange(len(points)), atoms].astype(int)

    def describe(self) -> str:
        """The formula and the cell, for messages."""
        lengths = " x ".join(f"{length:.4g}" for length in np.linalg.norm(self.vectors, axis=1))
        formula = " ".join(f"{element}{count}" for element, count in sorted(Counter(self.elements).items()))
        return f"{formula} in a cell of {lengths} A, with {self.volume / len(self.labels):.3g} A^3 per atom"


class Match(NamedTuple):
    """How a guest lies in a host."""

    transform: np.ndarray  # (3, 3): the guest's fractional separation x is the host's x @ transform
    rotation: np.ndarray  # (3, 3): from the guest's Cartesian axes to the host's
    atoms: list[tuple[int, int]]  # (the guest's atom, the host's), for each atom of the larger cell


class _Supercell(NamedTuple):
    """A multiple of the small cell that has the shape of the large one."""

    multiple: np.ndarray  # (3, 3) integers: large.vectors = multiple @ small.vectors @ rotation.T, but for the strain
    rotation: np.ndarray  # (3, 3), which may include a reflection
    strain: float  # the largest relative change of a length


class _Fit(NamedTuple):
    """One way to lay the large cell's atoms on the small cell's."""

    supercell: _Supercell
    partners: list[int]  # the small cell's atom, for each atom of the large cell
    worst_atom: int  # the atom of the large cell that is farthest from its partner
    distance: float  # how far that is, in angstrom


def match_structures(guest: Structure, host: Structure, key: str, host_key: str) -> Match:
    """How the `guest` lies in the `host`, or an InputError. `key` and `host_key` name their files.

    The cells may differ in their axes, origin and order of atoms, and one may be a multiple of the other.
    """
    both = f"It has {guest.describe()}; {host_key} has {host.describe()}."
    remedy = "Give two files of the same structure."
    if _reduced_formula(guest) != _reduced_formula(host):
        raise InputError(key, f"its atoms do not match those of {host_key}. {both} {remedy}")

    guest_is_smaller = len(guest.labels) <= len(host.labels)
    small = guest if guest_is_smaller else host
    large = host if guest_is_smaller else guest
    fits = [_fit_atoms(small, large, supercell) for supercell in _supercells(small, large)]
    if not fits:
        raise InputError(key, f"its cell does not match that of {host_key}, nor a multiple of it. {both} {remedy}")

    best = min(fits, key=_misfit)
    if best.distance > MAX_DISPLACEMENT:
        key_of_large = host_key if guest_is_smaller else key
        raise InputError(
            key,
            f"its atoms do not match those of {host_key}: at best, {large.labels[best.worst_atom]} of {key_of_large} "
            f"is {best.distance:.2f} A from any like atom of the other file. {remedy}",
        )
    multiple, rotation, strain = best.supercell
    if strain > MAX_QUIET_STRAIN:
        warn(f"{key}: its cell differs from that of {host_key} by {strain:.1%}. The cell of {host_key} is used.")

    if guest_is_smaller:
        pairs = [(guest_atom, host_atom) for host_atom, guest_atom in enumerate(best.partners)]
        return Match(np.linalg.inv(multiple), rotation, pairs)
    return Match(multiple.astype(float), rotation.T, list(enumerate(best.partners)))


def _misfit(fit: _Fit) -> tuple[float, float, float]:
    """The order of preference. A nearly symmetric crystal also fits when mirrored or turned, but less well.

    The rounding lets fits tie that are equivalent by symmetry. Of those, the smallest rotation has the largest trace.
    """
    return round(fit.distance, 3), round(fit.supercell.strain, 4), -np.trace(fit.supercell.rotation)


def _reduced_formula(structure: Structure) -> dict[str, int]:
    """The smallest whole numbers that give the elements' proportions."""
    counts = Counter(structure.elements)
    formula_units = math.gcd(*counts.values())
    return {element: count // formula_units for element, count in counts.items()}


def _supercells(small: Structure, large: Structure) -> Iterator[_Supercell]:
    """Each supercell of `small` that has the shape of `large`, within MAX_STRAIN."""
    cells, atoms_left_over = divmod(len(large.labels), len(small.labels))
    if atoms_left_over:
        return
    volume_ratio = large.volume / (cells * small.volume)
    if abs(volume_ratio - 1) > 3 * MAX_STRAIN:  # the strains of the three directions add up
        return

    choices_of_a, choices_of_b, choices_of_c = _translations_as_long_as(np.linalg.norm(large.vectors, axis=1), small)
    for a, b in itertools.product(choices_of_a, choices_of_b):
        cells_spanned = np.abs(choices_of_c @ np.cross(a, b))
        for c in choices_of_c[cells_spanned == cells]:
            multiple = np.array([a, b, c])
            # Polar decomposition, by SVD: the map from the supercell to the large cell is a stretch and a rotation.
            deformation = np.linalg.solve(multiple @ small.vectors, large.vectors).T
            left, stretches, right = np.linalg.svd(deformation)
            strain = np.abs(stretches - 1).max()
            if strain < MAX_STRAIN:
                yield _Supercell(multiple, left @ right, float(strain))


def _translations_as_long_as(wanted_lengths: np.ndarray, structure: Structure) -> list[np.ndarray]:
    """For each length, the (n, 3) lattice translations that have it within MAX_STRAIN, in cells."""
    # A vector of length L crosses at most L / d lattice planes of spacing d. The inverse's columns have lengths 1 / d.
    inverse_spacings = np.linalg.norm(np.linalg.inv(structure.vectors), axis=0)
    reach = np.ceil((1 + MAX_STRAIN) * wanted_lengths.max() * inverse_spacings)
    ranges = [range(-int(cells), int(cells) + 1) for cells in reach]
    translations = np.array(list(itertools.product(*ranges)))

    lengths = np.linalg.norm(translations @ structure.vectors, axis=1)
    lengths = lengths.clip(1e-9)  # the zero translation is among them
    return [translations[np.abs(wanted / lengths - 1) < MAX_STRAIN] for wanted in wanted_lengths]


def _fit_atoms(small: Structure, large: Structure, supercell: _Supercell) -> _Fit:
    """The best fit over all shifts of the origin.

    One atom of the large cell, the anchor, has to land on an atom of its element. So only those shifts are tried, and
    they are fewest if the anchor is of the rarest element.
    """
    points = large.positions @ supercell.multiple  # (large atoms, 3), in the small cell's fractional coordinates
    same_element = np.array(large.elements)[:, None] == np.array(small.elements)  # (large atoms, small atoms)
    anchor = same_element.sum(1).argmin()

    fits = []
    for anchor_partner in np.flatnonzero(same_element[anchor]):
        shift = small.positions[anchor_partner] - points[anchor]
        separations = (points + shift)[:, None] - small.positions  # (large atoms, small atoms, 3)
        separations -= np.rint(separations)  # to the nearest periodic image
        all_distances = np.linalg.norm(separations @ small.vectors, axis=-1)
        partners = np.where(same_element, all_distances, np.inf).argmin(1)

        # The anchor may itself be displaced. Taking out the mean displacement gives the least-squares shift.
        displacements = separations[np.arange(len(points)), partners]
        distances = np.linalg.norm((displacements - displacements.mean(0)) @ small.vectors, axis=1)
        worst_atom = int(distances.argmax())
        fits.append(_Fit(supercell, partners.tolist(), worst_atom, distances[worst_atom]))
    return min(fits, key=lambda fit: round(fit.distance, 6))  # of equivalent shifts, the first wins on every machine
