"""Reads a phonopy calculation: its primitive cell, masses and force constants. The reader ends in `Phonons`.

phonopy displaces atoms in a supercell, and a first-principles program, its "calculator", gives the forces. phonopy
calls these displacements and forces a dataset. The YAML file holds the cells. The dataset, or the force constants made
from it, are in that file too, or in another one beside it.

`phonopy.load` is not used. It takes files from the working folder, may choose other axes than the file's, and reads
YAML with a loader that can run code.
"""

import bz2
import contextlib
import gzip
import io
import lzma
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..algebra.formula import CONSTANTS
from ..crystal.lattice import Link
from ..errors import EpldWarning, InputError, warn
from .extras import require
from .force_constants import ForceConstants, drift, with_sum_rule
from .structure import Structure
from .text import MAX_FILE_BYTES, decode, read_bytes

if TYPE_CHECKING:
    from phonopy import Phonopy
    from phonopy.interface.phonopy_yaml import PhonopyYamlData
    from phonopy.structure.atoms import PhonopyAtoms
    from phonopy.structure.cells import Primitive

KEY = "import.phonopy"
FORCE_FILES = ("FORCE_CONSTANTS", "force_constants.hdf5", "FORCE_SETS")  # in phonopy's order of preference
# The module that unpacks a file, by the bytes with which the file begins.
DECOMPRESSORS: dict[bytes, ModuleType] = {b"\xfd7zXZ": lzma, b"\x1f\x8b": gzip, b"BZh": bz2}

MEV_PER_EV = 1000
DEFAULT_SYMMETRY_TOLERANCE = 1e-5  # phonopy's, for a file that states none
MAX_QUIET_DRIFT = 0.05  # of the largest force constant; converged forces stay far below it
MAX_POSITION_ERROR = 1e-3  # fractional, between a stored and a rebuilt supercell; another order differs far more
MAX_DISPLACEMENT_ERROR = 1e-4  # between two files' displacements, which are typically 0.01 in the same unit

# What a YAML file holds, before phonopy has checked it.
YamlDocument = dict[str, Any]
# phonopy's nested dictionary, of one of two kinds. If one atom is displaced at a time, "first_atoms" lists each
# supercell's "number", "displacement" and "forces". If all move at random, it has "displacements" and "forces".
Dataset = dict[str, Any]


class Phonons(NamedTuple):
    """What a phonopy calculation says, in our units."""

    structure: Structure  # the primitive cell
    masses: np.ndarray  # (atoms,) in hbar^2 / (meV A^2)
    force_constants: ForceConstants  # in meV / A^2; they obey the acoustic sum rule
    beside: Path | None  # the file that held the forces, unless the YAML file did


def read_phonopy(path: Path) -> Phonons:
    """The calculation whose YAML file is at `path`."""
    require("phonopy", "phonopy", KEY)
    from phonopy.interface.phonopy_yaml import load_phonopy_yaml

    with _blaming(path):
        document = _read_yaml(path)
        stored = load_phonopy_yaml(document)
        tolerance = document.get("phonopy", {}).get("symmetry_tolerance", DEFAULT_SYMMETRY_TOLERANCE)
        calculation = _rebuild_calculation(stored, float(tolerance))

    yaml_has_forces = stored.force_constants is not None or _has_forces(stored.dataset)
    force_file = None if yaml_has_forces else _find_force_file(path)
    with _blaming(force_file or path):
        supercell_constants = _supercell_force_constants(calculation, stored, force_file)

    # The Born charges are the parameters of phonopy's non-analytic correction, or "nac".
    if stored.nac_params is not None or path.with_name("BORN").is_file():
        warn(
            f"{KEY}: the Born charges are left out. The long-range electric forces are then missing, so the polar "
            "optical modes have no LO-TO splitting, and differ from phonopy's near the zone centre."
        )

    to_angstrom, to_mev_per_square_angstrom = _unit_factors(stored.calculator)
    primitive = calculation.primitive
    structure = Structure.numbered(primitive.cell * to_angstrom, primitive.scaled_positions, list(primitive.symbols))
    constants = _by_link(supercell_constants * to_mev_per_square_angstrom, primitive)

    breach = drift(constants)
    if breach > MAX_QUIET_DRIFT:
        warn(
            f"{KEY}: a rigid shift of the crystal gives forces of {breach:.0%} of the largest force constant. They are "
            "removed, but the calculation seems poorly converged."
        )
    return Phonons(
        structure=structure,
        masses=primitive.masses * CONSTANTS["amu"],
        force_constants=with_sum_rule(constants),
        beside=force_file,
    )


def _unit_factors(calculator: str | None) -> tuple[float, float]:
    """What turns a calculator's lengths into angstrom, and its force constants into meV / A^2."""
    from phonopy.physical_units import get_calculator_physical_units

    units = get_calculator_physical_units(calculator)
    default_units = get_calculator_physical_units(None)  # eV and angstrom
    # A `factor` turns sqrt(force constant / amu) into THz, so its square is proportional to the force constant's unit.
    return units.distance_to_A, MEV_PER_EV * (units.factor / default_units.factor) ** 2


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Turn any failure into an InputError that names `path`.

    phonopy reports a damaged file by any of a dozen errors, and some of it by printing.
    """
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.simplefilter("ignore", RuntimeWarning)
            yield
    except (InputError, EpldWarning, MemoryError):
        raise
    except Exception as error:
        one_line = " ".join(str(error).split())
        fault = one_line[:200] or type(error).__name__
        raise InputError(KEY, f"{path} cannot be read ({fault}). Give the whole file, as phonopy wrote it.") from None


def _read_yaml(path: Path) -> YamlDocument:
    """The contents of the file, which may be compressed. The safe loader makes only plain data, and runs nothing."""
    import yaml

    data = read_bytes(path, KEY)
    for signature, decompressor in DECOMPRESSORS.items():
        if data.startswith(signature):
            data = decompressor.open(io.BytesIO(data)).read(MAX_FILE_BYTES)

    safe_loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # not every build has the faster one in C
    document = yaml.load(decode(data, KEY, strict=False), safe_loader)
    if not isinstance(document, dict) or "unit_cell" not in document:
        raise InputError(KEY, f"{path} has no unit_cell. Give phonopy.yaml, phonopy_disp.yaml or phonopy_params.yaml.")

    units = document.get("physical_unit", {})
    for quantity, unit in units.items():
        units[quantity] = str(unit).replace("Angstrom", "angstrom")  # the older spelling
    return document


def _rebuild_calculation(stored: "PhonopyYamlData", symmetry_tolerance: float) -> "Phonopy":
    """The Phonopy object whose supercell has the file's order of atoms, which is the order of the forces."""
    from phonopy import Phonopy

    supercell_matrix = np.eye(3, dtype=int) if stored.supercell_matrix is None else stored.supercell_matrix
    primitive_matrix = np.eye(3) if stored.primitive_matrix is None else stored.primitive_matrix

    # phonopy can build a supercell with or without the Smith normal form, and the two order its atoms differently.
    for use_smith_normal_form in (False, True):
        calculation = Phonopy(
            stored.unitcell,
            supercell_matrix,
            primitive_matrix=primitive_matrix,
            symprec=symmetry_tolerance,
            calculator=stored.calculator,
            use_SNF_supercell=use_smith_normal_form,
        )
        if stored.supercell is None or _same_order_of_atoms(stored.supercell, calculation.supercell):
            return calculation
    raise ValueError("its supercell does not follow from its unit_cell and supercell_matrix")


def _same_order_of_atoms(first: "PhonopyAtoms", second: "PhonopyAtoms") -> bool:
    if len(first) != len(second):
        return False
    separations = first.scaled_positions - second.scaled_positions
    return bool(np.abs(separations - separations.round()).max() < MAX_POSITION_ERROR)


def _has_forces(dataset: Dataset | None) -> bool:
    """A file that was written before the calculator ran lists only the displacements."""
    if dataset is None:
        return False
    if "first_atoms" in dataset:
        return all("forces" in supercell for supercell in dataset["first_atoms"])
    return "forces" in dataset


def _find_force_file(path: Path) -> Path:
    """The first of FORCE_FILES that lies beside the YAML file at `path`."""
    for name in FORCE_FILES:
        if path.with_name(name).is_file():
            return path.with_name(name)
    raise InputError(
        KEY, f"{path} holds no forces. Put FORCE_SETS, FORCE_CONSTANTS or force_constants.hdf5 in the same folder."
    )


def _supercell_force_constants(
    calculation: "Phonopy", stored: "PhonopyYamlData", force_file: Path | None
) -> np.ndarray:
    """(atoms of the primitive cell, atoms of the supercell, 3, 3), in the calculator's units."""
    from phonopy import file_IO
    from phonopy.cui.load_helper import read_force_constants_from_hdf5

    primitive_atoms = calculation.primitive.p2s_map  # their numbers in the supercell
    atom_count = len(calculation.supercell)
    if force_file and force_file.name == "FORCE_CONSTANTS":
        with _ascii_copy(force_file) as copy:
            constants = file_IO.parse_FORCE_CONSTANTS(copy, p2s_map=primitive_atoms)
    elif force_file and force_file.name == "force_constants.hdf5":
        constants = read_force_constants_from_hdf5(force_file, p2s_map=primitive_atoms, calculator=stored.calculator)
    elif stored.force_constants is not None:
        constants = stored.force_constants
    elif force_file:
        constants = _fit_force_constants(calculation, _read_force_sets(force_file, atom_count, stored.dataset))
    else:
        constants = _fit_force_constants(calculation, stored.dataset)

    # phonopy's compact form has a row for each atom of the primitive cell, and its full form for each of the supercell.
    compact_shape = (len(primitive_atoms), atom_count)
    full_shape = (atom_count, atom_count)
    if constants.shape[:2] not in (compact_shape, full_shape):
        raise ValueError(f"it is for {constants.shape[1]} atoms, and the supercell has {atom_count}")
    if not np.isfinite(constants).all() or not constants.any():
        raise ValueError("its forces are zero or not numbers")
    return constants[primitive_atoms] if len(constants) == atom_count else constants


def _fit_force_constants(calculation: "Phonopy", dataset: Dataset) -> np.ndarray:
    """The compact form, from displacements and forces. Finite differences cannot take random ones, but symfc can."""
    calculation.dataset = dataset
    has_random_displacements = "first_atoms" not in calculation.dataset
    calculation.produce_force_constants(
        calculate_full_force_constants=False, fc_calculator="symfc" if has_random_displacements else None
    )
    return calculation.force_constants


@contextlib.contextmanager
def _ascii_copy(path: Path) -> Iterator[Path]:
    """A temporary copy of a text file, in an encoding that phonopy reads."""
    text = decode(read_bytes(path, KEY), KEY, strict=False)
    if not text.strip():
        raise ValueError("it is empty")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_text(text, "ascii", "replace")
        yield copy


def _read_force_sets(path: Path, atom_count: int, planned: Dataset | None) -> Dataset:
    """The dataset in FORCE_SETS. `planned` holds the displacements that the YAML file lists, if any."""
    from phonopy.file_IO import parse_FORCE_SETS

    with _ascii_copy(path) as copy:
        dataset = parse_FORCE_SETS(copy, natom=atom_count)

    if planned is not None:
        actual = _displacements(dataset)
        expected = _displacements(planned)
        if actual.shape != expected.shape or np.abs(actual - expected).max() > MAX_DISPLACEMENT_ERROR:
            warn(f"{KEY}: FORCE_SETS has other displacements than the YAML file. Are both of one calculation?")
    return dataset


def _displacements(dataset: Dataset) -> np.ndarray:
    """(supercells, 4), the displaced atom's number and its displacement; or (supercells, atoms, 3) if all move."""
    if "first_atoms" in dataset:
        return np.array([[supercell["number"], *supercell["displacement"]] for supercell in dataset["first_atoms"]])
    return np.asarray(dataset["displacements"])


def _by_link(supercell_constants: np.ndarray, primitive: "Primitive") -> ForceConstants:
    """From (primitive atoms, supercell atoms, 3, 3) to links, which do not depend on the supercell.

    A pair's force constant is given to its nearest periodic image. A pair on the supercell's boundary has several
    nearest images, which share it equally.
    """
    # `separations` lists all pairs' nearest images, in the primitive cell's fractional coordinates. For each pair,
    # `image_rows` says how many there are, and in which row they begin.
    separations, image_rows = primitive.get_smallest_vectors()
    positions = primitive.scaled_positions

    constants: ForceConstants = {}
    for source, supercell_atom in np.ndindex(supercell_constants.shape[:2]):
        # s2p_map gives the equivalent atom of the primitive cell by its number in the supercell. p2p_map renumbers it.
        target = int(primitive.p2p_map[primitive.s2p_map[supercell_atom]])
        image_count, first_row = image_rows[supercell_atom, source]
        for separation in separations[first_row : first_row + image_count]:
            offset = np.rint(separation + positions[source] - positions[target]).astype(int)
            link = Link(source, target, tuple(offset.tolist()))
            constants[link] = supercell_constants[source, supercell_atom] / image_count
    return constants
