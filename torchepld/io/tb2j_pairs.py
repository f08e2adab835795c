"""The section "Exchange" of TB2J's exchange.out, which lists the pairs of atoms. tb2j.py gives the energy.

A pair is one direction of one bond. Its entry has a heading, and then fields, each of which is a label and numbers:

    Cr1   Cr2   (  0,   0,   0)  1.6000   ( 2.000,  3.464,  0.000)  4.000
    J_iso:  1.6000
    [Testing!] DMI: ( 0.0000  0.0100  0.0000)

The heading gives the two atoms, the cell of the second, J_iso, their separation and their distance.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..crystal.lattice import Link
from ..errors import InputError, warn
from .tb2j_syntax import GIVE_WHOLE_FILE, KEY, atom_index, cut_at, read_numbers

PAIR_HEADING = re.compile(
    r"^ *(?P<source>\S+) +(?P<target>\S+)"
    r" +\( *(?P<a>-?\d+)[, ] *(?P<b>-?\d+)[, ] *(?P<c>-?\d+) *\)"
    r" *(?P<J_iso>[^\s(]+) *\(.*$",
    re.MULTILINE,
)
# Remarks such as [Testing!] stand before some labels, and vary between versions.
FIELD_LABEL = re.compile(r"^ *(?:\[[A-Za-z]+!\])? *(?P<label>[A-Za-z][^:\n]*?) *:", re.MULTILINE)
# A rule of dashes ends an entry. Numbers after it belong to a pair whose heading was not recognised.
NUMBERS_AFTER_RULE = re.compile(r"^ *-{10,} *\n([^-]*\d.*)", re.MULTILINE)

READ_LABELS = {"J_iso", "DMI", "J_ani"}
# These fields, in lower case, only split up or add together the ones that are read.
REDUNDANT_LABELS = re.compile(r"combined j tensor.*|orbital contributions.*|isotropic j|dmi [xyz]|jani [xyz]{2}")

# sum |J_ani aa| / sum |J_iso| is above 1.5 along the spin axis a of a run that was not merged, and below 0.5 otherwise.
MAX_MERGED_ANISOTROPY = 0.8


class Pair(NamedTuple):
    """One direction of one bond, in meV."""

    isotropic: float  # J_iso
    dmi: np.ndarray  # (3,): the Dzyaloshinskii-Moriya vector D
    anisotropic: np.ndarray  # (3, 3): J_ani

    def matrix(self, parts: Collection[str]) -> np.ndarray:
        """(3, 3): the J with which the chosen `parts` of the energy are -n_i . J . n_j."""
        total = np.zeros((3, 3))
        if "iso" in parts:
            total += self.isotropic * np.eye(3)
        if "ani" in parts:
            total += self.anisotropic
        if "dmi" in parts:
            # D . (n_i x n_j) has the antisymmetric matrix J_ab = epsilon_abc D_c.
            dx, dy, dz = self.dmi
            total += np.array([[0, dz, -dy], [-dz, 0, dx], [dy, -dx, 0]])
        return total


def read_pairs(section: str, atom_labels: list[str]) -> dict[Link, Pair]:
    """All pairs in the `section`. The ends of a link are places in `atom_labels`."""
    preamble, entries = cut_at(PAIR_HEADING, section)
    if not entries:
        raise InputError(KEY, f"its section 'Exchange' lists no pair. {GIVE_WHOLE_FILE}")
    if "J_iso:" in preamble:
        raise InputError(KEY, f"the line of its first pair cannot be read. {GIVE_WHOLE_FILE}")

    pairs: dict[Link, Pair] = {}
    labels_by_pair: list[set[str]] = []
    ignored_labels: set[str] = set()
    for heading, entry in entries:
        source = atom_index(heading["source"], atom_labels)
        target = atom_index(heading["target"], atom_labels)
        link = Link(source, target, tuple(int(heading[axis]) for axis in "abc"))
        pair_name = f"the pair {heading['source']} {heading['target']} {link.offset}"
        if link in pairs:
            raise InputError(KEY, f"{pair_name} is listed twice. Remove one.")

        fields = _read_fields(entry, pair_name)
        pairs[link] = _pair_from_fields(fields, heading["J_iso"], pair_name)
        labels_by_pair.append(READ_LABELS & set(fields))
        for label, text in fields.items():
            is_nonzero = re.search("[1-9]", text)
            if is_nonzero and label not in READ_LABELS:
                ignored_labels.add(label)

    _check_last_pair(labels_by_pair, pair_name)
    if ignored_labels:
        _warn_of_ignored_fields(ignored_labels)
    return pairs


def _read_fields(entry: str, pair_name: str) -> dict[str, str]:
    """The text after each label of one pair. Text that belongs to no field is refused, since it may be a lost pair."""
    if entry.count("(") > entry.count(")") or entry.count("[") > entry.count("]"):
        raise InputError(KEY, f"{pair_name} is cut short. {GIVE_WHOLE_FILE}")

    before_first_label, labelled_texts = cut_at(FIELD_LABEL, entry)
    stray_texts = [before_first_label, *NUMBERS_AFTER_RULE.findall(entry)]
    fields: dict[str, str] = {}
    for match, text in labelled_texts:
        label = match["label"]
        if label in fields:
            stray_texts.append(match[0])
        elif not REDUNDANT_LABELS.fullmatch(label.lower()):
            fields[label] = text

    for stray_text in stray_texts:
        content = stray_text.strip(" -\n")
        if content:
            first_line = content.split("\n")[0]
            raise InputError(KEY, f"the line {first_line[:60]!r} after {pair_name} cannot be read. {GIVE_WHOLE_FILE}")
    return fields


def _pair_from_fields(fields: dict[str, str], isotropic_in_heading: str, pair_name: str) -> Pair:
    """A calculation without spin-orbit coupling gives neither DMI nor J_ani, which are then zero."""
    isotropic = read_numbers(fields.get("J_iso", isotropic_in_heading), 1, f"J_iso of {pair_name}")[0]
    dmi = np.zeros(3)
    if "DMI" in fields:
        dmi = read_numbers(fields["DMI"], 3, f"DMI of {pair_name}")
    anisotropic = np.zeros((3, 3))
    if "J_ani" in fields:
        anisotropic = read_numbers(fields["J_ani"], 9, f"J_ani of {pair_name}").reshape(3, 3)
    return Pair(isotropic, dmi, anisotropic)


def _check_last_pair(labels_by_pair: list[set[str]], last_name: str) -> None:
    """The file has no mark at its end. But it was cut off if the last pair lacks a field that all others have."""
    *earlier, last = labels_by_pair
    if not earlier:
        return
    missing = set.intersection(*earlier) - last
    if missing:
        raise InputError(
            KEY, f"{min(missing)} of {last_name} is missing, so the file seems cut short. {GIVE_WHOLE_FILE}"
        )


def _warn_of_ignored_fields(labels: set[str]) -> None:
    # B stands on the line of Jprime, so it is not seen as a label of its own.
    names = sorted("Jprime and B (biquadratic)" if label == "Jprime" else label for label in labels)
    warn(f"{KEY}: the pairs also list {', '.join(names)}. That is left out: only J_iso, DMI and J_ani are read.")


def warn_if_unmerged(pairs: Collection[Pair]) -> None:
    """A run with the spins along one axis cannot measure J_ani along it. The file's header does not tell."""
    isotropic = sum(abs(pair.isotropic) for pair in pairs)
    diagonal = np.sum([np.abs(np.diag(pair.anisotropic)) for pair in pairs], axis=0)  # (3,)
    if 0 < MAX_MERGED_ANISOTROPY * isotropic < diagonal.max():
        axis = "xyz"[diagonal.argmax()]
        warn(
            f"{KEY}: J_ani {axis}{axis} is {diagonal.max() / isotropic:.2g} times J_iso. That is the mark of an "
            f"unmerged run with the spins along {axis}, in which J_ani and the DMI along {axis} are artefacts. Merge "
            'three orientations with TB2J_merge.py, or set import.parts = ["iso"].'
        )


def bond_couplings(pairs: dict[Link, Pair], parts: Collection[str]) -> dict[Link, np.ndarray]:
    """One (3, 3) matrix for each bond: the sum of the chosen `parts` over both of its directions."""
    matrices = {link: pair.matrix(parts) for link, pair in pairs.items()}
    one_way = sum(link.reverse() not in matrices for link in matrices)
    if one_way:
        warn(
            f"{KEY}: {one_way} pairs are listed in one direction only. The other is taken to be alike; "
            "is the file whole?"
        )
    if any(link == link.reverse() and matrix.any() for link, matrix in matrices.items()):
        warn(f"{KEY}: it pairs an atom with itself in one cell. TB2J's energy has no such term, so it is left out.")

    couplings = {}
    for link, matrix in matrices.items():
        reverse = link.reverse()
        if reverse not in matrices:
            couplings[link] = matrix + matrix
        elif link > reverse:  # this holds for one of a bond's two directions, and never for an atom with itself
            couplings[link] = matrix + matrices[reverse].T  # n_j . J . n_i = n_i . J^T . n_j
    return couplings
