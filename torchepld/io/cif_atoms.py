"""From the atoms that a CIF lists, its asymmetric unit, to all atoms of the unit cell.

A wrong origin or a missing operator gives a wrong crystal, and no other sign. So the filled cell is checked: its atoms
may not overlap, and must add up to the chemical formula.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..crystal.atoms import MAX_ATOMS, Occupant
from ..crystal.cell import PositionFinder
from ..crystal.neighbours import neighbours_within
from ..crystal.spacegroup import SAME_POSITION, SpaceGroup
from ..errors import InputError

MIN_DISTANCE = 0.6  # between atoms, in angstrom; the shortest real bond, of H2, has 0.74
MAX_OCCUPANCY = 1.05  # the most that occupancies add up to on one position, with their rounding
MAX_IMAGES = 4 * MAX_ATOMS  # before they are merged, when a position that elements share still counts once for each
MAX_MOMENT_ASYMMETRY = 0.03  # relative; by this much a moment's rounded components may break its site's symmetry
# Formulas are often idealised, so an element's amount per formula unit may be off by a fraction and a constant.
FORMULA_RELATIVE_TOLERANCE = 0.04
FORMULA_ABSOLUTE_TOLERANCE = 0.05

CHECK_ORIGIN = "Check the positions, and that the space group has the origin and the axes that they were given for."

Composition = dict[str, float]  # the amount of each element, such as {"Mn": 1, "F": 2}


class Atoms(NamedTuple):
    """Positions in a cell, with what sits on them."""

    positions: np.ndarray  # (atoms, 3), fractional
    occupants: list[tuple[Occupant, ...]]  # of each position, the commonest first; there are several in an alloy
    moments: np.ndarray  # (atoms, 3), Cartesian, in Bohr magnetons


def fill_cell(listed: Atoms, group: SpaceGroup, time_signs: np.ndarray, vectors: np.ndarray, key: str) -> Atoms:
    """All atoms of the cell, or an InputError if they overlap.

    Args:
        listed: The asymmetric unit, with one occupant for each entry.
        group: The operations that give the other atoms.
        time_signs: (operations,), -1 where time is reversed.
        vectors: (3, 3), the cell's vectors as rows, in angstrom.
        key: The file's name in errors.
    """
    images = _symmetry_images(listed, group, time_signs, vectors, key)
    atoms = _merge_shared_positions(images, key)
    _check_distances(atoms, vectors, key)
    return atoms


def _symmetry_images(listed: Atoms, group: SpaceGroup, time_signs: np.ndarray, vectors: np.ndarray, key: str) -> Atoms:
    """The distinct images of each listed atom, with its moment turned along."""
    rotations = vectors.T @ group.matrices @ np.linalg.inv(vectors.T)  # (operations, 3, 3), Cartesian
    # A moment is an axial vector, which inversion leaves alone, and is odd under time reversal.
    moment_signs = time_signs * np.sign(np.linalg.det(rotations))
    moment_rotations = rotations * moment_signs[:, None, None]

    positions: list[np.ndarray] = []
    occupants: list[tuple[Occupant, ...]] = []
    moments: list[np.ndarray] = []
    for position, occupants_here, moment in zip(listed.positions, listed.occupants, listed.moments):
        images, image_of_operation = group.expand(position)
        turned = moment_rotations @ moment  # (operations, 3)

        # All operations that lead to one image must give it the same moment. Their mean removes the file's rounding.
        image_moments = np.array([turned[image_of_operation == image].mean(0) for image in range(len(images))])
        asymmetry = np.linalg.norm(turned - image_moments[image_of_operation], axis=1).max()
        if asymmetry > MAX_MOMENT_ASYMMETRY * np.linalg.norm(moment):
            label = occupants_here[0].label
            raise InputError(key, f"the moment of {label} lacks the symmetry of its site. Check it, and the operators.")

        positions.extend(images)
        occupants.extend([occupants_here] * len(images))
        moments.extend(image_moments)
        if len(positions) > MAX_IMAGES:
            raise too_many_atoms(key)
    return Atoms(np.array(positions), occupants, np.array(moments))


def _merge_shared_positions(atoms: Atoms, key: str) -> Atoms:
    """One entry for each position, with all its occupants and the largest of their moments."""
    first_on_position = PositionFinder(atoms.positions).first_duplicates(SAME_POSITION)  # (atoms,)
    kept = np.unique(first_on_position)
    if len(kept) > MAX_ATOMS:
        raise too_many_atoms(key)

    occupants = []
    moments = []
    for first in kept:
        sharing = np.flatnonzero(first_on_position == first)
        occupants.append(_occupants_of_position([atoms.occupants[atom][0] for atom in sharing], key))
        moments.append(max(atoms.moments[sharing], key=lambda moment: moment @ moment))
    return Atoms(atoms.positions[kept], occupants, np.array(moments))


def _occupants_of_position(sharing: list[Occupant], key: str) -> tuple[Occupant, ...]:
    """Those that share one position, the commonest first. They may not fill it more than once."""
    occupants = sorted(sharing, key=lambda occupant: -occupant.occupancy)
    if _total_occupancy(tuple(occupants)) <= MAX_OCCUPANCY:
        return tuple(occupants)

    kinds = {(occupant.element or occupant.label, occupant.occupancy) for occupant in occupants}
    if len(kinds) == 1:
        return (occupants[0],)  # the file lists both an atom and its image

    names = " and ".join(occupant.label for occupant in occupants[:4])
    raise InputError(key, f"{names} overlap: they fill one position more than once. Give occupancies. {CHECK_ORIGIN}")


def _total_occupancy(occupants: tuple[Occupant, ...]) -> float:
    return sum(occupant.occupancy for occupant in occupants)


def _check_distances(atoms: Atoms, vectors: np.ndarray, key: str) -> None:
    """Refuse atoms that overlap. Positions that are occupied in part may lie close: only one is taken at a time."""
    close_pairs = neighbours_within(vectors, atoms.positions, MIN_DISTANCE)
    occupancies = np.array([_total_occupancy(occupants) for occupants in atoms.occupants])
    overlapping = np.flatnonzero(occupancies[close_pairs.ends].sum(1) > MAX_OCCUPANCY)
    if len(overlapping) == 0:
        return

    pair = overlapping[0]
    first, second = (atoms.occupants[atom][0].label for atom in close_pairs.ends[pair])
    distance = close_pairs.lengths[pair]
    raise InputError(key, f"{first} and {second} overlap: they lie {distance:.2g} angstrom apart. {CHECK_ORIGIN}")


def count_formula_units(atoms: Atoms, formula: Composition, key: str) -> float:
    """Z, how often the cell holds the `formula`, or 0 if that is empty. Other proportions raise an InputError."""
    contents: Composition = defaultdict(float)
    for occupants in atoms.occupants:
        for occupant in occupants:
            contents[occupant.element or occupant.label] += occupant.occupancy

    # Hydrogen is left out, since X-rays often miss it.
    elements = sorted((formula.keys() | contents.keys()) - {"H", "D"})
    in_formula = np.array([formula.get(element, 0.0) for element in elements])
    in_cell = np.array([contents.get(element, 0.0) for element in elements])
    if not in_formula.any():
        return 0.0

    formula_units = in_cell.sum() / in_formula.sum()
    tolerance = FORMULA_RELATIVE_TOLERANCE * in_formula + FORMULA_ABSOLUTE_TOLERANCE
    if not formula_units or (np.abs(in_cell / formula_units - in_formula) > tolerance).any():
        raise InputError(
            key,
            f"the cell holds {_formula_text(contents)}, which does not match the formula {_formula_text(formula)}. "
            f"{CHECK_ORIGIN} If the atoms are right, delete _chemical_formula_sum.",
        )
    return float(formula_units)


def _formula_text(composition: Composition) -> str:
    """Such as "F4 Mn2"."""
    return " ".join(f"{element}{amount:.4g}" for element, amount in sorted(composition.items())[:12])


def too_many_atoms(key: str) -> InputError:
    return InputError(key, f"the cell has over {MAX_ATOMS} atoms. Give a smaller one.")
