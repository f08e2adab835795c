"""Reads a phonopy calculation: its primitive cell, masses and force constants.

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
from typing import Any, NamedTuple

import numpy as np

from ..algebra.formula import CONSTANTS
from ..crystal.lattice import Link
from ..errors import EpldWarning, InputError, warn
from .extras import require
from .force_constants import ForceConstants, drift, with_sum_rule
from .structure import Structure
from .text import MOST_BYTES, decode, read_bytes

KEY = "import.phonopy"
BESIDE = ("FORCE_CONSTANTS", "force_constants.hdf5", "FORCE_SETS")  # in phonopy's order of preference
PACKED: dict[bytes, Any] = {b"\xfd7zXZ": lzma, b"\x1f\x8b": gzip, b"BZh": bz2}
LARGE_DRIFT = 0.05  # of the largest force constant; converged forces stay far below it


class Phonons(NamedTuple):
    structure: Structure  # the primitive cell
    masses: np.ndarray  # (atoms,) in hbar^2 / (meV A^2)
    force_constants: ForceConstants  # in meV / A^2
    beside: Path | None  # the file that held the forces, unless the YAML file did


def read_phonopy(path: Path) -> Phonons:
    require("phonopy", "phonopy", KEY)
    from phonopy.interface.phonopy_yaml import load_phonopy_yaml
    from phonopy.physical_units import get_calculator_physical_units

    with _reading(path):
        document = _document(path)
        stored = load_phonopy_yaml(document)
        calculation = _calculation(stored, float(document.get("phonopy", {}).get("symmetry_tolerance", 1e-5)))
    has_forces = stored.force_constants is not None or _has_forces(stored.dataset)
    beside = None if has_forces else _file_beside(path)
    with _reading(beside or path):
        table = _force_constants(calculation, stored, beside)
    if stored.nac_params is not None or path.with_name("BORN").is_file():
        warn(
            f"{KEY}: the Born charges are left out. The long-range electric forces are then missing, so the polar "
            "optical modes have no LO-TO splitting, and differ from phonopy's near the zone centre."
        )
    units, usual = get_calculator_physical_units(stored.calculator), get_calculator_physical_units(None)
    to_mev = 1000 * (units.factor / usual.factor) ** 2  # a factor turns sqrt(force constant / amu) into THz
    cell = calculation.primitive
    structure = Structure.numbered(cell.cell * units.distance_to_A, cell.scaled_positions, list(cell.symbols))
    constants = _by_link(table * to_mev, cell)
    if (broken := drift(constants)) > LARGE_DRIFT:
        warn(
            f"{KEY}: a rigid shift of the crystal gives forces of {broken:.0%} of the largest force constant. They are "
            "removed, but the calculation seems poorly converged."
        )
    return Phonons(structure, cell.masses * CONSTANTS["amu"], with_sum_rule(constants), beside)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    """phonopy reports a damaged file by any of a dozen errors, and some of it by printing."""
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            for category in (DeprecationWarning, RuntimeWarning):
                warnings.simplefilter("ignore", category)
            yield
    except (InputError, EpldWarning, MemoryError):
        raise
    except Exception as error:
        fault = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(KEY, f"{path} cannot be read ({fault}). Give the whole file, as phonopy wrote it.") from None


def _document(path: Path) -> dict[str, Any]:
    import yaml

    data = read_bytes(path, KEY)
    for mark, packer in PACKED.items():
        if data.startswith(mark):
            data = packer.open(io.BytesIO(data)).read(MOST_BYTES)
    document = yaml.load(decode(data, KEY, strict=False), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    if not isinstance(document, dict) or "unit_cell" not in document:
        raise InputError(KEY, f"{path} has no unit_cell. Give phonopy.yaml, phonopy_disp.yaml or phonopy_params.yaml.")
    units = document.get("physical_unit", {})
    for name, unit in units.items():
        units[name] = str(unit).replace("Angstrom", "angstrom")  # the older spelling
    return document


def _calculation(stored: Any, tolerance: float) -> Any:
    """The Phonopy object whose supercell has the file's order of atoms, which is the order of the forces."""
    from phonopy import Phonopy

    for smith_form in (False, True):
        calculation = Phonopy(
            stored.unitcell,
            np.eye(3, dtype=int) if stored.supercell_matrix is None else stored.supercell_matrix,
            primitive_matrix=np.eye(3) if stored.primitive_matrix is None else stored.primitive_matrix,
            symprec=tolerance,
            calculator=stored.calculator,
            use_SNF_supercell=smith_form,
        )
        if stored.supercell is None or _same_order(stored.supercell, calculation.supercell):
            return calculation
    raise ValueError("its supercell does not follow from its unit_cell and supercell_matrix")


def _same_order(first: Any, second: Any) -> bool:
    if len(first) != len(second):
        return False
    apart = first.scaled_positions - second.scaled_positions
    return bool(np.abs(apart - apart.round()).max() < 1e-3)


def _has_forces(dataset: Any) -> bool:
    if dataset is None:
        return False
    return all("forces" in entry for entry in dataset.get("first_atoms", [dataset]))


def _file_beside(path: Path) -> Path:
    for name in BESIDE:
        if path.with_name(name).is_file():
            return path.with_name(name)
    raise InputError(
        KEY, f"{path} holds no forces. Put FORCE_SETS, FORCE_CONSTANTS or force_constants.hdf5 in the same folder."
    )


def _force_constants(calculation: Any, stored: Any, beside: Path | None) -> np.ndarray:
    """(atoms of the primitive cell, atoms of the supercell, 3, 3), in the calculator's units."""
    from phonopy import file_IO
    from phonopy.cui.load_helper import read_force_constants_from_hdf5

    own, atoms = calculation.primitive.p2s_map, len(calculation.supercell)
    if beside and beside.name == "FORCE_CONSTANTS":
        with _as_plain_text(beside) as plain:
            table = file_IO.parse_FORCE_CONSTANTS(plain, p2s_map=own)
    elif beside and beside.name == "force_constants.hdf5":
        table = read_force_constants_from_hdf5(beside, p2s_map=own, calculator=stored.calculator)
    elif stored.force_constants is not None:
        table = stored.force_constants
    else:
        calculation.dataset = _force_sets(beside, atoms, stored.dataset) if beside else stored.dataset
        random_displacements = "first_atoms" not in calculation.dataset
        calculation.produce_force_constants(
            calculate_full_force_constants=False, fc_calculator="symfc" if random_displacements else None
        )
        table = calculation.force_constants
    if table.shape[:2] not in ((len(own), atoms), (atoms, atoms)):
        raise ValueError(f"it is for {table.shape[1]} atoms, and the supercell has {atoms}")
    if not np.isfinite(table).all() or not table.any():
        raise ValueError("its forces are zero or not numbers")
    return table[own] if len(table) == atoms else table


@contextlib.contextmanager
def _as_plain_text(path: Path) -> Iterator[Path]:
    """A copy in the encoding that phonopy reads."""
    if not (text := decode(read_bytes(path, KEY), KEY, strict=False)).strip():
        raise ValueError("it is empty")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, path.name).write_text(text, "ascii", "replace")
        yield Path(folder, path.name)


def _force_sets(path: Path, atoms: int, planned: Any) -> Any:
    """`planned` holds the displacements that the YAML file lists, if any."""
    from phonopy.file_IO import parse_FORCE_SETS

    with _as_plain_text(path) as plain:
        dataset = parse_FORCE_SETS(plain, natom=atoms)
    if planned is not None:
        found, wanted = _displacements(dataset), _displacements(planned)
        if found.shape != wanted.shape or np.abs(found - wanted).max() > 1e-4:
            warn(f"{KEY}: FORCE_SETS has other displacements than the YAML file. Are both of one calculation?")
    return dataset


def _displacements(dataset: Any) -> np.ndarray:
    if "first_atoms" in dataset:
        return np.array([[entry["number"], *entry["displacement"]] for entry in dataset["first_atoms"]])
    return np.asarray(dataset["displacements"])


def _by_link(table: np.ndarray, cell: Any) -> ForceConstants:
    """A pair on the supercell's boundary has several nearest images, which share its force constant equally."""
    separations, images = cell.get_smallest_vectors()  # fractional; (count, first row) for each pair
    positions = cell.scaled_positions
    constants: ForceConstants = {}
    for source, far in np.ndindex(table.shape[:2]):
        target = int(cell.p2p_map[cell.s2p_map[far]])
        count, first = images[far, source]
        for separation in separations[first : first + count]:
            offset = np.rint(separation + positions[source] - positions[target]).astype(int)
            constants[Link(source, target, tuple(offset.tolist()))] = table[source, far] / count
    return constants
