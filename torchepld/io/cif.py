"""A crystal, and a magnetic structure's moments, from a CIF or an mCIF."""

import math
import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from ..crystal.atoms import MAX_ATOMS, Occupant, element_of
from ..crystal.cell import PositionFinder, cell_volume, reducing_matrix, vectors_from_constants
from ..crystal.lattice import Lattice
from ..crystal.neighbours import neighbours_within
from ..crystal.spacegroup import SAME_POSITION, SpaceGroup, ambiguous_origin
from ..errors import InputError, warn
from .cif_symmetry import is_magnetic, read_groups
from .cif_syntax import Block, read_blocks

CLOSEST = 0.6  # angstrom; the shortest real bond, of H2, has 0.74
FULL = 1.05  # the most that occupancies add up to on one position, with their rounding
CHECK_ORIGIN = "Check the positions, and that the space group has the origin and the axes that they were given for."


class Atoms(NamedTuple):
    positions: np.ndarray  # (atoms, 3), fractional
    occupants: list[tuple[Occupant, ...]]
    moments: np.ndarray  # (atoms, 3), Cartesian, in Bohr magnetons


def read_cif(text: str, key: str = "import.cif", *, size: Any = 1, periodic: Any = True) -> Lattice:
    """The lattice in the file's cell, in angstrom, with a along x and b in the xy plane.

    The file's operators are its symmetry. For P1 and for a magnetic structure, that is found from the atoms.
    """
    block = _structure(read_blocks(text, key), key)
    vectors = _cell(block)
    formula = _formula(block)
    listed = _listed_atoms(block, vectors, formula)
    groups, time_signs = read_groups(block, vectors)
    group, atoms = _only_sound_setting(block, vectors, groups, time_signs, listed, formula)
    lattice = Lattice(vectors=vectors, basis=atoms.positions, size=size, periodic=periodic)
    lattice.occupants = tuple(atoms.occupants)
    lattice.species = tuple(
        " ".join(f"{one.element or one.label}{one.occupancy:.2f}" for one in here) for here in atoms.occupants
    )
    if len(group.matrices) > 1 and not is_magnetic(block):
        lattice.group = group
    if atoms.moments.any():
        lattice.moments = atoms.moments
    return lattice


def _structure(blocks: list[Block], key: str) -> Block:
    structures = [block for block in blocks if block.column("_atom_site_fract_x")]
    if not structures:
        raise InputError(key, "the file lists no atoms under _atom_site_fract_x. Give a CIF of a crystal structure.")
    if len(structures) > 1:
        warn(f"{key}: of {len(structures)} structures the first, {structures[0].name!r}, is used. Delete the others.")
    for tag in structures[0].columns:
        if ("_ssg_" in tag or "_fourier_" in tag) and structures[0].column(tag):
            raise InputError(key, f"the structure is modulated ({tag[:60]}). Give a commensurate cell of it.")
    return structures[0]


def _cell(block: Block) -> np.ndarray:
    lengths = [block.numbers(f"_cell_length_{axis}", 1)[0] for axis in "abc"]
    angles = [block.numbers(f"_cell_angle_{angle}", 1, 90.0)[0] for angle in ("alpha", "beta", "gamma")]
    vectors = vectors_from_constants(lengths + angles, block.key)
    if (shortest := np.linalg.norm(reducing_matrix(vectors) @ vectors, axis=1).min()) < CLOSEST:
        raise InputError(
            block.key, f"the cell repeats after {shortest:.2g} angstrom. Check its lengths and their unit."
        )
    volume = cell_volume(vectors)
    if abs((stated := block.numbers("_cell_volume", 1, volume)[0]) - volume) > 0.01 * volume:
        warn(f"{block.key}: the cell has the volume {volume:.5g}, but _cell_volume is {stated:.5g}. Check the cell.")
    return vectors


def _formula(block: Block) -> dict[str, float]:
    """Amounts by element, or none if the file has no formula that is a sum of elements."""
    text = (block.text("_chemical_formula_sum") or "")[:500]
    while group := re.search(r"\(([^()]*)\)(\d{1,4}\.?\d{0,6})?", text):
        inner = " ".join(f"{name}{amount * float(group[2] or 1):f}" for name, amount in _amounts(group[1]).items())
        text = f"{text[: group.start()]} {inner or '?'} {text[group.end() :]}"
    return _amounts(text)


def _amounts(text: str) -> dict[str, float]:
    part = re.compile(r"([A-Z][a-z]?)(\d{1,6}\.?\d{0,6}|\.\d{1,6})?")
    amounts: dict[str, float] = {}
    for name, amount in part.findall(text):
        amounts[name] = amounts.get(name, 0) + float(amount or 1)
    readable = not part.sub("", text).strip() and all(element_of(name) == name for name in amounts)
    return amounts if readable else {}


def _listed_atoms(block: Block, vectors: np.ndarray, formula: dict[str, float]) -> Atoms:
    """One per line of the file."""
    count = len(block.column("_atom_site_fract_x"))
    if count > MAX_ATOMS:
        raise _too_many(block.key)
    positions = np.stack([block.numbers(f"_atom_site_fract_{axis}", count) for axis in "xyz"], 1)
    labels = block.column("_atom_site_label", "_atom_site_type_symbol")
    symbols = block.column("_atom_site_type_symbol", "_atom_site_label")
    if len(labels) != count or len(symbols) != count:
        raise InputError(block.key, "the atoms have no names. Add _atom_site_label to the loop of their positions.")
    occupancies = block.numbers("_atom_site_occupancy", count, 1.0)
    occupants: list[tuple[Occupant, ...]] = []
    for label, symbol, occupancy in zip(labels, symbols, occupancies):
        name = re.sub(r"[^\w+'()-]", "_", label[:30], flags=re.ASCII)
        if not 0 <= occupancy <= FULL:
            raise InputError(block.key, f"{name} has the occupancy {occupancy:g}. Give one from 0 to 1.")
        element = element_of(symbol, formula) or element_of(label, formula)
        occupants.append((Occupant(name, element, float(occupancy)),))
    there = np.flatnonzero(occupancies > 0)
    if not len(there):
        raise InputError(block.key, "every atom has the occupancy 0. Give them their occupancies.")
    return Atoms(positions[there], [occupants[n] for n in there], _moments(block, vectors, labels)[there])


def _moments(block: Block, vectors: np.ndarray, labels: list[str]) -> np.ndarray:
    """(lines, 3), Cartesian."""
    moments = np.zeros((len(labels), 3))
    prefix = "_magnetic_atom_site_moment" if block.column("_magnetic_atom_site_moment_label") else "_atom_site_moment"
    if not (owners := block.column(f"{prefix}_label")):
        return moments
    frames = {"crystalaxis": vectors / np.linalg.norm(vectors, axis=1)[:, None], "cartn": np.eye(3)}
    frame = next((name for name in frames if block.column(f"{prefix}_{name}_x")), "crystalaxis")
    components = np.stack([block.numbers(f"{prefix}_{frame}_{axis}", len(owners)) for axis in "xyz"], 1)
    for owner, moment in zip(owners, components @ frames[frame]):
        if labels.count(owner) != 1:
            raise InputError(block.key, f"a moment is given for {owner[:30]!r}. Give exactly one atom that label.")
        moments[labels.index(owner)] = moment
    return moments


def _only_sound_setting(
    block: Block,
    vectors: np.ndarray,
    groups: list[SpaceGroup],
    time_signs: np.ndarray,
    listed: Atoms,
    formula: dict[str, float],
) -> tuple[SpaceGroup, Atoms]:
    """Where the symbol leaves the origin open, the distances, the formula and Z may still decide it."""
    units = 0.0 if is_magnetic(block) else block.numbers("_cell_formula_units_z", 1, 0.0)[0]
    sound, faults = [], []
    for group in groups:
        try:
            atoms = _merge(_expand(listed, group, time_signs, vectors, block.key), block.key)
            _check_distances(atoms, vectors, block.key)
            found = _formula_units(atoms, formula, block.key)
            sound.append((group, atoms, not (units and found) or math.isclose(found, units, rel_tol=0.05)))
        except InputError as fault:
            faults.append(fault)
    if not sound:
        raise faults[0]
    best = [candidate for candidate in sound if candidate[2]] or sound
    if len(best) > 1:
        raise ambiguous_origin(groups, block.key)
    group, atoms, units_agree = best[0]
    if len(groups) > 1:
        warn(f"{block.key}: the file names no origin. Only {group.name} fits its formula and distances, so it is used.")
    if not units_agree:
        warn(f"{block.key}: the cell does not hold Z = {units:g} formula units, as the file says. {CHECK_ORIGIN}")
    return group, atoms


def _expand(listed: Atoms, group: SpaceGroup, time_signs: np.ndarray, vectors: np.ndarray, key: str) -> Atoms:
    rotations = vectors.T @ group.matrices @ np.linalg.inv(vectors.T)
    axial = rotations * (time_signs * np.sign(np.linalg.det(rotations)))[:, None, None]
    positions, occupants, moments = [], [], []
    for position, here, moment in zip(*listed):
        images, which = group.expand(position)
        turned = axial @ moment
        means = np.array([turned[which == image].mean(0) for image in range(len(images))])
        if np.linalg.norm(turned - means[which], axis=1).max() > 0.03 * np.linalg.norm(moment):
            raise InputError(
                key, f"the moment of {here[0].label} lacks the symmetry of its site. Check it, and the operators."
            )
        positions += list(images)
        occupants += [here] * len(images)
        moments += list(means)
        if len(positions) > 4 * MAX_ATOMS:
            raise _too_many(key)
    return Atoms(np.array(positions), occupants, np.array(moments))


def _merge(atoms: Atoms, key: str) -> Atoms:
    """One entry for the atoms that share a position."""
    firsts = PositionFinder(atoms.positions).firsts(SAME_POSITION)
    kept = np.unique(firsts)
    if len(kept) > MAX_ATOMS:
        raise _too_many(key)
    occupants, moments = [], []
    for first in kept:
        sharing = np.flatnonzero(firsts == first)
        here = sorted((atoms.occupants[n][0] for n in sharing), key=lambda one: -one.occupancy)
        if sum(one.occupancy for one in here) > FULL:
            if len({(one.element or one.label, one.occupancy) for one in here}) > 1:
                names = " and ".join(one.label for one in here[:4])
                raise InputError(
                    key, f"{names} overlap: they fill one position more than once. Give occupancies. {CHECK_ORIGIN}"
                )
            here = here[:1]  # the file lists an atom and its image
        occupants.append(tuple(here))
        moments.append(max(atoms.moments[sharing], key=lambda moment: moment @ moment))
    return Atoms(atoms.positions[kept], occupants, np.array(moments))


def _check_distances(atoms: Atoms, vectors: np.ndarray, key: str) -> None:
    """Positions that are each occupied in part may lie close: only one of them is taken at a time."""
    close = neighbours_within(vectors, atoms.positions, CLOSEST)
    filling = np.array([sum(one.occupancy for one in here) for here in atoms.occupants])
    for pair in np.flatnonzero(filling[close.ends].sum(1) > FULL)[:1]:
        first, second = (atoms.occupants[atom][0].label for atom in close.ends[pair])
        raise InputError(
            key, f"{first} and {second} overlap: they lie {close.lengths[pair]:.2g} angstrom apart. {CHECK_ORIGIN}"
        )


def _formula_units(atoms: Atoms, formula: dict[str, float], key: str) -> float:
    """How often the cell holds the formula; 0 if there is none. Hydrogen is left out, since X-rays often miss it."""
    counts: dict[str, float] = defaultdict(float)
    for here in atoms.occupants:
        for one in here:
            counts[one.element or one.label] += one.occupancy
    heavy = sorted((formula.keys() | counts.keys()) - {"H", "D"})
    stated, found = (np.array([amounts.get(name, 0.0) for name in heavy]) for amounts in (formula, counts))
    if not stated.any():
        return 0.0
    units = found.sum() / stated.sum()
    if not units or (np.abs(found / units - stated) > 0.04 * stated + 0.05).any():
        held, written = (" ".join(f"{a}{n:.4g}" for a, n in sorted(each.items())[:12]) for each in (counts, formula))
        raise InputError(
            key,
            f"the cell holds {held}, which does not match the formula {written}. {CHECK_ORIGIN} "
            "If the atoms are right, delete _chemical_formula_sum.",
        )
    return float(units)


def _too_many(key: str) -> InputError:
    return InputError(key, f"the cell has over {MAX_ATOMS} atoms. Give a smaller one.")
