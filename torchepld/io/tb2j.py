"""Reads the exchange.out of TB2J. The reader ends in an `Exchange`, of which tb2j_terms.py makes a model's terms.

TB2J's energy, in meV and for unit vectors n, is

    - sum over ordered pairs of [J_iso n_i.n_j + n_i.J_ani.n_j + D.(n_i x n_j)] - sum over atoms of n.A.n,

where a uniaxial single-ion term k1 (n.e)^2 is the tensor A = k1 e e^T. The cell, the atoms and A are read here, and the
pairs in tb2j_pairs.py.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..crystal.atoms import element_of
from ..crystal.lattice import Link
from ..errors import InputError, warn
from .structure import Structure
from .tb2j_pairs import bond_couplings, read_pairs, warn_if_unmerged
from .tb2j_syntax import GIVE_WHOLE_FILE, KEY, NUMBER, atom_index, cut_at, read_numbers, read_sections

# The terms among which a user may choose: J_iso, D, J_ani and the single-ion anisotropy A.
PARTS = ("iso", "dmi", "ani", "sia")

OLDEST_PAIR_HEADING = re.compile(r"^ *\d+\( *[A-Z]\w* *\) +\d+\(", re.MULTILINE)  # such as 0(Fe1  ) 1(Fe2  )
# Of the table of k1, which follows that of the atoms within their section.
K1_TABLE_TITLE = re.compile(r"^ *single.ion anisotropy.*$", re.MULTILINE | re.IGNORECASE)
# The start of a row of single-ion anisotropy: a label such as Cr1, before a number.
ATOM_LABEL = re.compile(r"^ *(?P<label>[A-Z][A-Za-z]?[\w-]*?\d+) +(?=[-+.\d]|nan|inf)", re.MULTILINE)
# Any line with a number as its first or second word.
ROW_OF_NUMBERS = re.compile(r"^ *(\S+ +)?[-+]?\d", re.MULTILINE)

NOT_ATOMS = ("(note", "atom", "symbol", "total")  # how the remarks, headings and sums in the atoms' table begin
# An atom's row holds x y z, and may go on with the charge and with one or three components of the moment.
ATOM_ROW_LENGTHS = (3, 4, 5, 7)
FIRST_MOMENT_COLUMN = 4


class Atom(NamedTuple):
    """One row of the section "Atoms"."""

    label: str  # such as "Cr1"
    position: np.ndarray  # (3,) Cartesian, in angstrom
    moment: float | None  # its size, in Bohr magnetons, if the file gives it


class Exchange(NamedTuple):
    """What an exchange.out says. Atoms are numbered by their place in `atoms`, and for unit vectors n

    H = - sum over bonds of n_source . coupling . n_target - sum over atoms of n . single_ion . n.
    """

    vectors: np.ndarray  # (3, 3) rows, in angstrom
    atoms: list[Atom]  # all of the cell, magnetic or not
    magnetic: list[int]  # the atoms that have a pair or a single-ion term
    couplings: dict[Link, np.ndarray]  # by bond: (3, 3) in meV, both directions added up
    single_ion: dict[int, np.ndarray]  # by atom: the symmetric A, (3, 3) in meV

    def structure(self) -> Structure:
        """The cell with all its atoms, in fractional coordinates."""
        to_fractional = np.linalg.inv(self.vectors)
        cartesian = np.array([atom.position for atom in self.atoms])
        fractional = cartesian @ to_fractional
        # A product's rounding can depend on its number of rows. Stored checkpoints have that of the magnetic rows.
        fractional[self.magnetic] = cartesian[self.magnetic] @ to_fractional

        labels = [atom.label for atom in self.atoms]
        elements = [element_of(label) or label for label in labels]
        return Structure(self.vectors, fractional, labels, elements)


def read_exchange(text: str, parts: Collection[str] = PARTS) -> Exchange:
    """The contents of a file's `text`. Of the energy, only the chosen `parts` are kept."""
    if OLDEST_PAIR_HEADING.search(text):
        raise InputError(
            KEY,
            "the file has TB2J's oldest layout, with atoms written like 0(Fe1  ), which is not supported. "
            "Write exchange.out again with a newer version of TB2J.",
        )
    sections = read_sections(text.expandtabs())

    vectors = read_numbers(sections["cell"], 9, "the cell").reshape(3, 3)
    if np.linalg.matrix_rank(vectors) < 3:
        raise InputError(KEY, f"the three vectors of its cell are not independent. {GIVE_WHOLE_FILE}")

    atom_table, *k1_tables = K1_TABLE_TITLE.split(sections["atoms"])
    atoms = _read_atoms(atom_table)
    labels = [atom.label for atom in atoms]

    pairs = read_pairs(sections["exchange"], labels)
    if "ani" in parts:
        warn_if_unmerged(pairs.values())
    single_ion = _read_single_ion([*k1_tables, sections.get("single ion anisotropy", "")], labels)

    # An atom is magnetic whichever parts are chosen, so that the choice does not change the lattice.
    magnetic = set(single_ion)
    for link in pairs:
        magnetic |= {link.source, link.target}

    return Exchange(
        vectors=vectors,
        atoms=atoms,
        magnetic=sorted(magnetic),
        couplings=bond_couplings(pairs, parts),
        single_ion=single_ion if "sia" in parts else {},
    )


def _read_atoms(table: str) -> list[Atom]:
    """The atoms, in the file's order."""
    atoms: list[Atom] = []
    for line in table.split("\n"):
        label, _, columns = line.strip().partition(" ")
        is_blank_or_rule = not label.strip("-")
        if is_blank_or_rule or label.lower().startswith(NOT_ATOMS):
            continue
        if not NUMBER.match(columns.strip()):
            warn(f"{KEY}: the line {line.strip()[:60]!r} under Atoms is unknown. It and what follows it are left out.")
            break
        if any(label == atom.label for atom in atoms):
            raise InputError(KEY, f"the atom {label} is listed twice. {GIVE_WHOLE_FILE}")
        atoms.append(_read_atom(label, columns))
    return atoms


def _read_atom(label: str, columns: str) -> Atom:
    """From the `columns` that follow its label. A row of an unknown length is refused as a faulty full one."""
    length = len(NUMBER.findall(columns))
    expected_length = length if length in ATOM_ROW_LENGTHS else max(ATOM_ROW_LENGTHS)
    row = read_numbers(columns, expected_length, f"the row of {label}")

    moment_components = row[FIRST_MOMENT_COLUMN:]
    moment = float(np.linalg.norm(moment_components)) if len(moment_components) else None
    return Atom(label, position=row[:3], moment=moment)


def _read_single_ion(tables: list[str], atom_labels: list[str]) -> dict[int, np.ndarray]:
    """The symmetric (3, 3) tensor A of each atom for which that is not zero.

    A table's rows hold k1 and its axis, or a tensor over three lines. An atom that has both gets their sum, as in TB2J.
    """
    tensors: dict[int, np.ndarray] = {}
    for table in tables:
        heading, rows = cut_at(ATOM_LABEL, table)
        if ROW_OF_NUMBERS.search(heading):
            raise InputError(KEY, f"its single-ion anisotropy has numbers that belong to no atom. {GIVE_WHOLE_FILE}")

        for match, row in rows:
            subject = f"the single-ion anisotropy of {match['label']}"
            tensor = _uniaxial_tensor(row, subject) if "k1" in heading else read_numbers(row, 9, subject).reshape(3, 3)
            symmetric = (tensor + tensor.T) / 2  # the rest drops out of n.A.n
            atom = atom_index(match["label"], atom_labels)
            tensors[atom] = tensors.get(atom, 0) + symmetric
    return {atom: tensor for atom, tensor in sorted(tensors.items()) if tensor.any()}


def _uniaxial_tensor(row: str, subject: str) -> np.ndarray:
    """(3, 3): k1 e e^T, from a `row` with k1 and an axis that need not be normalised."""
    k1, *axis = read_numbers(row, 4, subject)
    if k1 == 0:
        return np.zeros((3, 3))
    if not any(axis):
        raise InputError(KEY, f"{subject} has no axis: k1dir is zero. Give it a direction.")
    return k1 * np.outer(axis, axis) / np.dot(axis, axis)
