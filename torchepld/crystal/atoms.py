"""The atoms of a cell, from a table of labels and positions and a space group."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ..algebra import inputs
from ..errors import InputError
from .cell import cell_volume, reduced_edges, scaled_to_order_one
from .neighbours import neighbours_within
from .spacegroup import SpaceGroup

MAX_ATOMS = 2000  # in a cell, since the search for its symmetry and its neighbours takes all pairs
MAX_CELLS_AWAY = 1e6  # a position further out has lost the digits that place it within its cell
LABEL = r"[A-Za-z][\w+'-]{0,30}"

# Atoms that a space group has made overlap if they are nearer than both of these shares. So neither vacuum nor a large
# cell misleads.
OVERLAP_OF_EDGE = 0.05  # of the cell's shortest edge
OVERLAP_OF_SPACING = 0.15  # of the mean spacing of the atoms
SAME_PLACE = 1e-6  # of the shortest edge; atoms that were all listed by hand overlap only if they coincide


class Occupant(NamedTuple):
    """What sits on a position. A position may have several, or one that is there only in part."""

    label: str
    element: str | None
    occupancy: float = 1.0


def element_of(label: str, expected: Collection[str] = ()) -> str | None:
    """The element that a label such as Fe1, CrM or Ca1+ starts with.

    Two letters go before one, unless only the one is among the `expected` elements.
    """
    import gemmi

    letters = re.match("[A-Za-z]{0,2}", label)
    start = letters[0].capitalize() if letters else ""
    symbols = []
    for symbol in (start, start[:1]):
        # gemmi forgives some misspellings, so the name has to come back as it went in.
        if symbol and gemmi.Element(symbol).atomic_number and gemmi.Element(symbol).name == symbol:
            symbols.append(symbol)
    for symbol in symbols:
        if symbol in expected:
            return symbol
    return symbols[0] if symbols else None


def read_atoms(atoms: object, vectors: np.ndarray, group: SpaceGroup | None) -> tuple[np.ndarray, list[Occupant]]:
    """The positions (atoms, d) and occupants of a cell, label by label, each given position before its images."""
    if not isinstance(atoms, Mapping) or not atoms:
        raise InputError("lattice.atoms", "expected labels with fractional positions, as in { Fe = [0, 0, 0] }.")
    positions: list[np.ndarray] = []
    occupants: list[Occupant] = []
    for label, value in atoms.items():
        if not isinstance(label, str) or not re.fullmatch(LABEL, label):
            raise InputError("lattice.atoms", f"{label!r} is no label. Start with the element, as in Fe or Fe2.")
        for position in read_positions(value, f"lattice.atoms.{label}", len(vectors)):
            if group is None:
                images = position[None]
            else:
                images, _ = group.expand(position)
            positions += list(images)
            occupants += [Occupant(label, element_of(label))] * len(images)
            if len(positions) > MAX_ATOMS:
                raise InputError("lattice.atoms", f"the cell has over {MAX_ATOMS} atoms. Give a smaller one.")
    basis = np.array(positions)
    _refuse_overlap(vectors, basis, occupants, group)
    return basis, occupants


def read_positions(value: object, key: str, dimensions: int) -> np.ndarray:
    """(n, d) fractional coordinates. One position may stand alone."""
    positions = inputs.rows(value, key, dimensions)
    if np.abs(positions).max() > MAX_CELLS_AWAY:
        raise InputError(key, "a position lies over a million cells away. Give fractions of the cell's vectors.")
    return positions


def _refuse_overlap(
    vectors: np.ndarray, basis: np.ndarray, occupants: list[Occupant], group: SpaceGroup | None
) -> None:
    """Overlapping atoms betray a position that is listed twice, a special one typed inexactly, or a wrong origin."""
    scaled_vectors, scale = scaled_to_order_one(vectors)
    edge = reduced_edges(scaled_vectors).min()
    if group is None:
        radius = SAME_PLACE * edge
        advice = "List each atom once."
    else:
        spacing = (cell_volume(scaled_vectors) / len(basis)) ** (1 / len(vectors))
        radius = min(OVERLAP_OF_EDGE * edge, OVERLAP_OF_SPACING * spacing)
        advice = f'Give one position per orbit of {group.name}, exactly (as "1/3"), and check the origin.'

    overlaps = neighbours_within(vectors, basis, radius * scale)
    if len(overlaps.lengths):
        first, second = (occupants[atom].label for atom in overlaps.ends[0])
        distance = overlaps.lengths[0]
        raise InputError("lattice.atoms", f"{first} and {second} overlap: they lie {distance:.2g} apart. {advice}")
