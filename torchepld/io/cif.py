"""Reads a crystal, and a magnetic structure's moments, from a CIF or an mCIF. The reader ends in a `Crystal`.

This file knows which tag holds what. The grammar is in cif_syntax.py and the space group in cif_symmetry.py, and
cif_atoms.py fills the unit cell.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..crystal.atoms import MAX_ATOMS, Occupant, element_of
from ..crystal.cell import cell_volume, reducing_matrix, vectors_from_constants
from ..crystal.lattice import Lattice
from ..crystal.spacegroup import SpaceGroup, ambiguous_origin
from ..errors import InputError, warn
from .cif_atoms import (
    CHECK_ORIGIN,
    MAX_OCCUPANCY,
    MIN_DISTANCE,
    Atoms,
    Composition,
    count_formula_units,
    fill_cell,
    too_many_atoms,
)
from .cif_symmetry import StatedSymmetry, is_magnetic, read_symmetry
from .cif_syntax import Block, read_blocks

MAX_VOLUME_ERROR = 0.01  # relative; a stated volume that differs more from the cell's is not just rounded
MAX_FORMULA_UNITS_ERROR = 0.05  # relative; partial occupancies keep the counted Z from being exact
MAX_FORMULA_LENGTH = 500  # characters that are read, which bounds the work of expanding its brackets
MAX_LABEL_LENGTH = 30  # characters that are kept, since labels go into tables and messages

ELEMENT_WITH_AMOUNT = re.compile(r"([A-Z][a-z]?)(\d{1,6}\.?\d{0,6}|\.\d{1,6})?")  # such as Fe, O4 or Zn.03
INNERMOST_BRACKET = re.compile(r"\((?P<inside>[^()]*)\)(?P<factor>\d{1,4}\.?\d{0,6})?")  # such as (O H)2

# What `Lattice` takes as its size: a number of cells, one for each direction, or the rows of a supercell.
LatticeSize = int | Sequence[int] | Sequence[Sequence[int]] | np.ndarray | None


class Crystal(NamedTuple):
    """What a CIF says: the unit cell with all its atoms, also those that the file leaves to symmetry."""

    vectors: np.ndarray  # (3, 3) rows, in angstrom, with a along x and b in the xy plane
    atoms: Atoms  # their positions, occupants and moments
    group: SpaceGroup | None  # None for P1 and for a magnetic structure, whose symmetry is found from the atoms

    def lattice(self, size: LatticeSize, periodic: bool | Sequence[bool]) -> Lattice:
        """The cell, repeated. The arguments are those of `Lattice`."""
        lattice = Lattice(vectors=self.vectors, basis=self.atoms.positions, size=size, periodic=periodic)
        lattice.occupants = tuple(self.atoms.occupants)
        lattice.species = tuple(_species(occupants) for occupants in self.atoms.occupants)
        if self.group is not None:
            lattice.group = self.group
        if self.atoms.moments.any():
            lattice.moments = self.atoms.moments
        return lattice


class _Candidate(NamedTuple):
    """A setting of the space group that gives a possible crystal."""

    group: SpaceGroup
    atoms: Atoms
    agrees_with_z: bool  # whether the cell holds as many formula units as the file says, if it does say


def read_cif(
    text: str, key: str = "import.cif", *, size: LatticeSize = 1, periodic: bool | Sequence[bool] = True
) -> Lattice:
    """The lattice of `size` cells of the crystal in a file's `text`."""
    return read_crystal(text, key).lattice(size, periodic)


def read_crystal(text: str, key: str) -> Crystal:
    """The first structure in a file's `text`, in the file's own cell."""
    block = _block_with_structure(read_blocks(text, key), key)
    vectors = _read_cell(block)
    formula = _read_formula(block)
    listed = _read_asymmetric_unit(block, vectors, formula)
    symmetry = read_symmetry(block, vectors)
    setting = _choose_setting(block, vectors, symmetry, listed, formula)

    # P1 is what programs write when they know no symmetry, and a magnetic group has lost some of the crystal's.
    states_crystal_symmetry = len(setting.group.matrices) > 1 and not is_magnetic(block)
    return Crystal(vectors, setting.atoms, setting.group if states_crystal_symmetry else None)


def _species(occupants: tuple[Occupant, ...]) -> str:
    """A name such as "Mn0.97 Zn0.03". Symmetry may exchange only positions that have the same one."""
    return " ".join(f"{occupant.element or occupant.label}{occupant.occupancy:.2f}" for occupant in occupants)


def _block_with_structure(blocks: list[Block], key: str) -> Block:
    """The first block that lists atoms. Others may hold only the publication's details."""
    structures = [block for block in blocks if block.column("_atom_site_fract_x")]
    if not structures:
        raise InputError(key, "the file lists no atoms under _atom_site_fract_x. Give a CIF of a crystal structure.")
    block = structures[0]
    if len(structures) > 1:
        warn(f"{key}: of {len(structures)} structures the first, {block.name!r}, is used. Delete the others.")

    # A superspace group (ssg) or Fourier components describe a wave, of which the listed atoms are only the average.
    for tag in block.columns:
        if ("_ssg_" in tag or "_fourier_" in tag) and block.column(tag):
            raise InputError(key, f"the structure is modulated ({tag[:60]}). Give a commensurate cell of it.")
    return block


def _read_cell(block: Block) -> np.ndarray:
    """(3, 3): the cell's vectors as rows, in angstrom."""
    lengths = [block.number(f"_cell_length_{axis}") for axis in "abc"]
    angles = [block.number(f"_cell_angle_{angle}", default=90.0) for angle in ("alpha", "beta", "gamma")]
    vectors = vectors_from_constants(lengths + angles, block.key)

    # A very oblique cell repeats after less than any of its three lengths, which its reduced cell shows.
    reduced_vectors = reducing_matrix(vectors) @ vectors
    shortest = np.linalg.norm(reduced_vectors, axis=1).min()
    if shortest < MIN_DISTANCE:
        raise InputError(
            block.key, f"the cell repeats after {shortest:.2g} angstrom. Check its lengths and their unit."
        )

    volume = cell_volume(vectors)
    stated = block.number("_cell_volume", default=volume)
    if abs(stated - volume) > MAX_VOLUME_ERROR * volume:
        warn(f"{block.key}: the cell has the volume {volume:.5g}, but _cell_volume is {stated:.5g}. Check the cell.")
    return vectors


def _read_formula(block: Block) -> Composition:
    """The chemical formula. It is empty if the file has none that is a sum of elements."""
    text = block.text("_chemical_formula_sum") or ""
    text = text[:MAX_FORMULA_LENGTH]

    # Multiply out the brackets from the inside, so that (O H)2 becomes O2 H2.
    while bracket := INNERMOST_BRACKET.search(text):
        factor = float(bracket["factor"] or 1)
        inside = _parse_amounts(bracket["inside"])
        expanded = " ".join(f"{element}{amount * factor:f}" for element, amount in inside.items())
        if not expanded:
            expanded = "?"  # an unreadable bracket makes the whole formula unreadable
        text = f"{text[: bracket.start()]} {expanded} {text[bracket.end() :]}"
    return _parse_amounts(text)


def _parse_amounts(text: str) -> Composition:
    """From a formula without brackets. It is empty if the `text` holds anything but elements and their amounts."""
    amounts: Composition = {}
    for symbol, amount in ELEMENT_WITH_AMOUNT.findall(text):
        amounts[symbol] = amounts.get(symbol, 0) + float(amount or 1)

    unread = ELEMENT_WITH_AMOUNT.sub("", text).strip()
    if unread or any(element_of(symbol) != symbol for symbol in amounts):
        return {}
    return amounts


def _read_asymmetric_unit(block: Block, vectors: np.ndarray, formula: Composition) -> Atoms:
    """One atom for each line of the file, except those with the occupancy 0."""
    count = len(block.column("_atom_site_fract_x"))
    if count > MAX_ATOMS:
        raise too_many_atoms(block.key)
    positions = np.stack([block.numbers(f"_atom_site_fract_{axis}", count) for axis in "xyz"], 1)

    # Many files have only one of these two columns, which then serves for both.
    labels = block.column("_atom_site_label", "_atom_site_type_symbol")
    symbols = block.column("_atom_site_type_symbol", "_atom_site_label")
    if len(labels) != count or len(symbols) != count:
        raise InputError(block.key, "the atoms have no names. Add _atom_site_label to the loop of their positions.")

    occupancies = block.numbers("_atom_site_occupancy", count, default=1.0)
    occupants: list[tuple[Occupant, ...]] = []
    for label, symbol, occupancy in zip(labels, symbols, occupancies):
        plain_label = re.sub(r"[^\w+'()-]", "_", label[:MAX_LABEL_LENGTH], flags=re.ASCII)
        if not 0 <= occupancy <= MAX_OCCUPANCY:
            raise InputError(block.key, f"{plain_label} has the occupancy {occupancy:g}. Give one from 0 to 1.")
        # The formula decides whether a label such as CO1 means cobalt or carbon.
        element = element_of(symbol, formula) or element_of(label, formula)
        occupants.append((Occupant(plain_label, element, float(occupancy)),))

    occupied = np.flatnonzero(occupancies > 0)
    if len(occupied) == 0:
        raise InputError(block.key, "every atom has the occupancy 0. Give them their occupancies.")
    moments = _read_moments(block, vectors, labels)
    return Atoms(positions[occupied], [occupants[line] for line in occupied], moments[occupied])


def _read_moments(block: Block, vectors: np.ndarray, labels: list[str]) -> np.ndarray:
    """(labels, 3): Cartesian, in Bohr magnetons. An atom that the file gives no moment has 0."""
    moments = np.zeros((len(labels), 3))
    has_older_tags = bool(block.column("_magnetic_atom_site_moment_label"))
    prefix = "_magnetic_atom_site_moment" if has_older_tags else "_atom_site_moment"
    magnetic_labels = block.column(f"{prefix}_label")
    if not magnetic_labels:
        return moments

    # The components are either Cartesian, or along unit vectors in the directions of a, b and c.
    if not block.column(f"{prefix}_crystalaxis_x") and block.column(f"{prefix}_cartn_x"):
        frame = "cartn"
        axes = np.eye(3)
    else:
        frame = "crystalaxis"
        axes = vectors / np.linalg.norm(vectors, axis=1)[:, None]
    components = np.stack([block.numbers(f"{prefix}_{frame}_{axis}", len(magnetic_labels)) for axis in "xyz"], 1)

    for label, moment in zip(magnetic_labels, components @ axes):
        if labels.count(label) != 1:
            raise InputError(block.key, f"a moment is given for {label[:30]!r}. Give exactly one atom that label.")
        moments[labels.index(label)] = moment
    return moments


def _choose_setting(
    block: Block, vectors: np.ndarray, symmetry: StatedSymmetry, listed: Atoms, formula: Composition
) -> _Candidate:
    """The only setting that makes a possible crystal of the `listed` atoms.

    Where the symbol leaves the origin open, the distances, the formula and Z, the number of formula units in the cell,
    may still decide it. If they do not, that is an error.
    """
    # 0 stands for an unknown Z. A magnetic cell is often a multiple of the chemical one, so its Z is not relied on.
    stated_z = 0.0 if is_magnetic(block) else block.number("_cell_formula_units_z", default=0.0)

    candidates = []
    faults = []
    for group in symmetry.settings:
        try:
            atoms = fill_cell(listed, group, symmetry.time_signs, vectors, block.key)
            counted_z = count_formula_units(atoms, formula, block.key)
        except InputError as fault:
            faults.append(fault)
            continue
        z_is_unknown = stated_z == 0 or counted_z == 0
        agrees_with_z = z_is_unknown or math.isclose(counted_z, stated_z, rel_tol=MAX_FORMULA_UNITS_ERROR)
        candidates.append(_Candidate(group, atoms, agrees_with_z))
    if not candidates:
        raise faults[0]

    # Z only breaks a tie: by itself, a wrong one gives a warning.
    best = [candidate for candidate in candidates if candidate.agrees_with_z] or candidates
    if len(best) > 1:
        raise ambiguous_origin(symmetry.settings, block.key)

    chosen = best[0]
    if len(symmetry.settings) > 1:
        name = chosen.group.name
        warn(f"{block.key}: the file names no origin. Only {name} fits its formula and distances, so it is used.")
    if not chosen.agrees_with_z:
        warn(f"{block.key}: the cell does not hold Z = {stated_z:g} formula units, as the file says. {CHECK_ORIGIN}")
    return chosen
