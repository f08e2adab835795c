"""The atoms of a cell, from a table of labels and positions and a space group."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..algebra import inputs
from ..errors import InputError
from .cell import cell_volume, reducing_matrix, unit_free
from .neighbours import neighbours_within
from .spacegroup import SpaceGroup

MAX_ATOMS = 2000


class Occupant(NamedTuple):
    """What sits on a position. A position may have several, or one that is there only in part."""

    label: str
    element: str | None
    occupancy: float = 1.0


def element_of(label: str, expected: Collection[str] = ()) -> str | None:
    """The element that a label such as Fe1, CrM or Ca1+ starts with. An `expected` one is preferred."""
    import gemmi

    letters = re.match("[A-Za-z]{0,2}", label)
    start = letters[0].capitalize() if letters else ""
    symbols = [symbol for symbol in (start, start[:1]) if symbol and gemmi.Element(symbol).atomic_number]
    symbols = [symbol for symbol in symbols if gemmi.Element(symbol).name == symbol]
    return next((symbol for symbol in symbols if symbol in expected), symbols[0] if symbols else None)


def read_atoms(atoms: Any, vectors: np.ndarray, group: SpaceGroup | None) -> tuple[np.ndarray, list[Occupant]]:
    """The positions (atoms, d) and occupants of a cell, label by label, each given position before its images."""
    if not isinstance(atoms, Mapping) or not atoms:
        raise InputError("lattice.atoms", "expected labels with fractional positions, as in { Fe = [0, 0, 0] }.")
    positions: list[np.ndarray] = []
    occupants: list[Occupant] = []
    for label, value in atoms.items():
        if not isinstance(label, str) or not re.fullmatch(r"[A-Za-z][\w+'-]{0,30}", label):
            raise InputError("lattice.atoms", f"{label!r} is no label. Start with the element, as in Fe or Fe2.")
        for position in read_positions(value, f"lattice.atoms.{label}", len(vectors)):
            images = position[None] if group is None else group.expand(position)[0]
            positions += list(images)
            occupants += [Occupant(label, element_of(label))] * len(images)
            if len(positions) > MAX_ATOMS:
                raise InputError("lattice.atoms", f"the cell has over {MAX_ATOMS} atoms. Give a smaller one.")
    basis = np.array(positions)
    _refuse_overlap(vectors, basis, occupants, group)
    return basis, occupants


def read_positions(value: Any, key: str, dimensions: int) -> np.ndarray:
    """(n, d) fractional coordinates."""
    positions = inputs.rows(value, key, dimensions)
    if np.abs(positions).max() > 1e6:
        raise InputError(key, "a position lies over a million cells away. Give fractions of the cell's vectors.")
    return positions


def _refuse_overlap(
    vectors: np.ndarray, basis: np.ndarray, occupants: list[Occupant], group: SpaceGroup | None
) -> None:
    """Near means small beside both the cell and the room per atom, so that neither vacuum nor a large cell misleads."""
    unit, scale = unit_free(vectors)
    shortest_edge = np.linalg.norm(reducing_matrix(unit) @ unit, axis=1).min()
    room = (cell_volume(unit) / len(basis)) ** (1 / len(unit))
    radius = min(0.05 * shortest_edge, 0.15 * room) if group else 1e-6 * shortest_edge
    close = neighbours_within(vectors, basis, radius * scale)
    if len(close.lengths):
        first, second = (occupants[atom].label for atom in close.ends[0])
        advice = (
            f'Give one position per orbit of {group.name}, exactly (as "1/3"), and check the origin.' if group else ""
        )
        raise InputError(
            "lattice.atoms",
            f"{first} and {second} overlap: they lie {close.lengths[0]:.2g} apart. {advice or 'List each atom once.'}",
        )
