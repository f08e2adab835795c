"""Reads a run file or a preset. The reader ends in a `RunFile`, which describes a model and its run.

Each table of the file stands for one class of the Python interface, and its keys are that class's arguments. So the
classes check the values, and this file checks only the names and the layout. A section is a table's name in messages,
such as "run" or "bond[1]". A preset is a run file that comes with the package.
"""

import inspect
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from ..algebra import inputs
from ..crystal.lattice import Lattice
from ..errors import InputError, suggest
from ..model.lowering.lowering import Term
from ..model.model import SECTIONS, Bath, Model
from ..model.protocol import Initial, Record, Run
from ..model.scattering_protocol import Modes, Powder, Spectrum
from ..model.site import Site
from .imports import COPY_NAMES, Import
from .overrides import apply_overrides
from .ovf import is_ovf
from .text import Table, decode, parse_toml, read_bytes, write_toml

PRESETS = Path(__file__).parent / "presets"

# These terms and keys take large arrays or functions, which a run file cannot hold.
PYTHON_ONLY_TERMS = ("phonon_bands", "global_phonons", "extra_energy")
PYTHON_ONLY_KEYS = ("force_constants",)
# From Python these keys take arrays too. In a run file a list there is refused, as a misplaced attempt at a sweep.
COEFFICIENT_KEYS = ("strength", "coupling", "frequency", "damping", "drive", "friction", "temperature", "cutoff")

# The order of the terms sets the order of the sums and the modes, so stored runs depend on it. New kinds come last.
FIRST_TERMS = ("bond", "onsite", "phonon", "gilbert")
_TERM_CLASSES = {name: term_class for term_class, name in SECTIONS.items() if name not in PYTHON_ONLY_TERMS}

# The class of each table, by its name: first for the terms, of which there may be several, and then for the others.
TERMS: dict[str, type] = {name: _TERM_CLASSES[name] for name in (*FIRST_TERMS, *_TERM_CLASSES)}
TABLES: dict[str, type] = {
    "lattice": Lattice,
    "site": Site,
    "bath": Bath,
    "initial": Initial,
    "run": Run,
    "record": Record,
    "spectrum": Spectrum,
    "modes": Modes,
    "powder": Powder,
    "import": Import,
}

Built = TypeVar("Built")


@dataclass(frozen=True)
class RunFile:
    """What a run file says. A table that it leaves out has its defaults, or is None if it asks for extra work.

    Attributes:
        name: The file's name without its suffix, or the preset's name.
        model: From [lattice] or [import], [site], the terms, [bath] and [parameters].
        run: From [run].
        initial: From [initial].
        record: From [record].
        spectrum: From [spectrum].
        modes: From [modes].
        text: What to store as run.toml. It has the overrides applied, and names the attachments' copies.
        attachments: The files that the run file names, each by the name of its copy. They are copied beside run.toml,
            so that it reruns wherever the folder is moved.
        powder: From [powder].
    """

    name: str
    model: Model
    run: Run
    initial: Initial
    record: Record
    spectrum: Spectrum | None
    modes: Modes
    text: str
    attachments: dict[str, Path]
    powder: Powder | None = None


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def read_run_file(source: str | Path, overrides: Mapping[str, object] | None = None) -> RunFile:
    """Read the file or preset `source`. `overrides` replace its values, by keys such as "J" or "run.steps"."""
    path = _locate(source)
    text = decode(read_bytes(path, "FILE"), path.name)
    document = parse_toml(text, path.name)
    if overrides:
        apply_overrides(document, {key: inputs.listed(value) for key, value in overrides.items()})

    # The `tables` are copies. They get the paths of the original files, and the `document` gets the copies' names.
    tables = _single_tables(document)
    for key, copy_name in COPY_NAMES.items():
        if _resolve_path(tables["import"], "import", key, path.parent):
            document["import"][key] = copy_name
    attachments = {}
    initial_file = _resolve_path(tables["initial"], "initial", "file", path.parent)
    if initial_file:
        copy_name = "initial.ovf" if is_ovf(initial_file) else "initial.npy"
        document["initial"]["file"] = copy_name
        attachments[copy_name] = initial_file

    imported = _build(Import, tables["import"], "import") if "import" in document else None
    model = _build_model(document, tables, imported)
    if imported:
        attachments |= imported._files()

    run = _build(Run, tables["run"], "run")
    initial = _build(Initial, tables["initial"], "initial")
    record = _build(Record, tables["record"], "record")
    spectrum = _build(Spectrum, tables["spectrum"], "spectrum") if "spectrum" in document else None
    modes = _build(Modes, tables["modes"], "modes")
    powder = _build(Powder, tables["powder"], "powder") if "powder" in document else None

    # Writing the text anew loses the user's comments, so that is done only if something has changed.
    if overrides or attachments:
        text = write_toml(document)
    return RunFile(path.stem, model, run, initial, record, spectrum, modes, text, attachments, powder)


def _locate(source: str | Path) -> Path:
    """The file to read. The user's own goes before a preset of the same name, but a folder does not."""
    path = Path(source)
    if not path.is_file() and str(source) in preset_names():
        return PRESETS / f"{source}.toml"
    if not path.exists():
        raise InputError(str(source), f"there is no such file or preset. {suggest(str(source), preset_names())}")
    return path


def _single_tables(document: Table) -> dict[str, Table]:
    """A copy of each table that may stand only once, which is empty if it is missing. Unknown tables are refused."""
    known = ["parameters", *TERMS, *TABLES]
    for name in document:
        if name not in known:
            raise InputError(name, f"this table is unknown. {_where_key_belongs(name) or suggest(name, known)}")

    tables = {}
    for name in ("parameters", *TABLES):
        if name == "site":
            continue  # there may be several
        table = document.get(name, {})
        if not isinstance(table, dict):
            raise InputError(name, f"expected one table. Write [{name}] on a line of its own, with its keys below.")
        tables[name] = dict(table)
    return tables


def _resolve_path(table: Table, section: str, key: str, folder: Path) -> Path | None:
    """Replace the file name at `key`, if there is one, by its path from the run file's `folder`, and return that."""
    if key not in table:
        return None
    name = table[key]
    if not isinstance(name, str | Path) or not str(name).strip() or "\0" in str(name):
        example = COPY_NAMES.get(key, "state.npy")
        raise InputError(f"{section}.{key}", f'expected a path in quotes, such as "{example}".')
    path = folder / os.path.expanduser(name)
    table[key] = path
    return path


def _build_model(document: Table, tables: dict[str, Table], imported: Import | None) -> Model:
    """The model, on the lattice of the `imported` files if there are any."""
    site = _build_sites(document.get("site", {}), imported)
    terms = []
    for name in TERMS:
        terms += _build_terms(name, document.get(name, []))
    bath = _build(Bath, tables["bath"], "bath")
    parameters = tables["parameters"]

    if imported is None:
        lattice = _build(Lattice, tables["lattice"], "lattice")
        return Model(lattice, site, terms, bath=bath, parameters=parameters)

    _check_lattice_beside_import(tables["lattice"])
    size = tables["lattice"].get("size")  # Lattice itself refuses a missing one
    periodic = tables["lattice"].get("periodic", True)
    return imported.model(size, site, terms, periodic=periodic, bath=bath, parameters=parameters)


def _check_lattice_beside_import(lattice: Table) -> None:
    """An imported file gives the cell, so [lattice] may say only how that repeats."""
    _require_known_keys(Lattice, lattice, "lattice")
    for key in lattice:
        if key not in ("size", "periodic"):
            raise InputError(f"lattice.{key}", "[import] gives the lattice. Keep only its size.")


def _build_sites(content: object, imported: Import | None) -> Site | list[Site]:
    """One Site from [site], or a list of them from several [[site]] or from the moments of an imported file."""
    entries = inputs.items(content) or [{}]
    sites = []
    for number, entry in enumerate(entries):
        section = f"site[{number}]" if len(entries) > 1 else "site"
        table = _require_known_keys(Site, entry, section)
        try:
            argument_sets = imported._site_tables(table) if imported else [table]
            sites += [Site(**arguments) for arguments in argument_sets]
        except InputError as error:
            # A Site does not know which of several it is, so its site.spin has to become site[1].spin.
            key = re.sub(r"^site(?=\.)", section, error.key)
            raise InputError(key, error.message) from None
    return sites if len(sites) > 1 else sites[0]


def _build_terms(name: str, content: object) -> list[Term]:
    """The terms of one [name], or of each [[name]]. Messages number the FIRST_TERMS even where there is only one."""
    term_class = TERMS[name]
    if isinstance(content, dict) and name not in FIRST_TERMS:
        return [_build(term_class, content, name)]
    return [_build(term_class, entry, f"{name}[{number}]") for number, entry in enumerate(inputs.items(content))]


def _build(table_class: Callable[..., Built], content: object, section: str) -> Built:
    """The object that one table stands for."""
    table = _require_known_keys(table_class, content, section)
    for key, value in table.items():
        if key in COEFFICIENT_KEYS and isinstance(value, list | dict):
            raise InputError(
                f"{section}.{key}", "expected a number or a formula. To sweep it, list it under [parameters]."
            )
    for key, parameter in keys_of(table_class).items():
        is_required = parameter.default is parameter.empty
        if is_required and key not in table:
            raise InputError(f"{section}.{key}", "it is missing. Add it.")
    return table_class(**table)


def keys_of(table_class: Callable[..., object]) -> dict[str, inspect.Parameter]:
    """The keys of the table that stands for a class, with their defaults."""
    parameters = inspect.signature(table_class).parameters
    return {key: parameter for key, parameter in parameters.items() if key not in PYTHON_ONLY_KEYS}


def _require_known_keys(table_class: Callable[..., object], content: object, section: str) -> Table:
    """The `content`, once it is known to be a table with no keys but those of its class."""
    if not isinstance(content, dict):
        name, is_numbered, _ = section.partition("[")
        title = f"[[{name}]]" if is_numbered else f"[{name}]"
        raise InputError(section, f"expected a table. Write {title}, with its keys below.")

    known = keys_of(table_class)
    for key in content:
        if key not in known:
            remedy = _where_key_belongs(key) or suggest(key, known)
            raise InputError(f"{section}.{key}", f"this key is unknown. {remedy}")
    return content


def _where_key_belongs(key: str) -> str:
    """A sentence that names the tables which have a misplaced `key`, or "" if none has."""
    titles = [f"[{name}]" for name, table_class in (TABLES | TERMS).items() if key in keys_of(table_class)]
    if not titles:
        return ""
    return f"The key {key} belongs under {' or '.join(titles)}."
