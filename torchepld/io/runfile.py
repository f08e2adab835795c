"""From a run file or a preset to the description of a model and its run."""

import inspect
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..algebra import inputs
from ..crystal.lattice import Lattice
from ..errors import InputError, suggest
from ..model.model import SECTIONS, Bath, Model
from ..model.protocol import Initial, Record, Run
from ..model.scattering_protocol import Modes, Powder, Spectrum
from ..model.site import Site
from .imports import COPIES, Import
from .overrides import apply_overrides
from .ovf import is_ovf
from .text import decode, parse_toml, read_bytes, write_toml

PRESETS = Path(__file__).parent / "presets"
PYTHON_ONLY = ("phonon_bands", "global_phonons", "extra_energy")
# The order of the terms sets the order of the sums and the modes, so stored runs depend on it. New kinds come last.
FIRST_TERMS = ("bond", "onsite", "phonon", "gilbert")
_KINDS = {name: kind for kind, name in SECTIONS.items() if name not in PYTHON_ONLY}
TERMS: dict[str, type] = {name: _KINDS[name] for name in (*FIRST_TERMS, *_KINDS)}
TABLES: dict[str, Callable[..., Any]] = {"lattice": Lattice, "site": Site, "bath": Bath, "initial": Initial, "run": Run}
TABLES |= {"record": Record, "spectrum": Spectrum, "modes": Modes, "powder": Powder, "import": Import}
VALUES = ("strength", "coupling", "frequency", "damping", "drive", "friction", "temperature", "cutoff")
PYTHON_ONLY_KEYS = ("force_constants",)


@dataclass(frozen=True)
class RunFile:
    name: str
    model: Model
    run: Run
    initial: Initial
    record: Record
    spectrum: Spectrum | None
    modes: Modes
    text: str  # with the overrides applied, and naming the attachments' copies
    attachments: dict[str, Path]
    powder: Powder | None = None


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def read_run_file(source: str | Path, overrides: Mapping[str, Any] | None = None) -> RunFile:
    path = _locate(source)
    text = decode(read_bytes(path, "FILE"), path.name)
    document = parse_toml(text, path.name)
    apply_overrides(document, {key: inputs.listed(value) for key, value in (overrides or {}).items()})
    for name in document:
        if name not in (known := ["parameters", *TERMS, *TABLES]):
            raise InputError(name, f"this table is unknown. {_home(name) or suggest(name, known)}")
    tables = {name: dict(_table(document, name)) for name in ("parameters", *TABLES) if name != "site"}

    # Files that the run file names are copied beside run.toml, so that it reruns wherever the folder is moved.
    for key, copy in COPIES.items():
        if _find_file(tables["import"], "import", key, path.parent):
            document["import"][key] = copy
    attachments = {}
    if start := _find_file(tables["initial"], "initial", "file", path.parent):
        document["initial"]["file"] = copy = "initial.ovf" if is_ovf(start) else "initial.npy"
        attachments[copy] = start

    def build(name: str) -> Any:
        return _build(TABLES[name], tables[name], name)

    files = build("import") if "import" in document else None
    site = _sites(document.get("site", {}), files)
    terms = [term for name in TERMS for term in _terms(name, document.get(name, []))]
    common = {"bath": build("bath"), "parameters": tables["parameters"]}
    if files:
        model = files.model(site=site, terms=terms, **_repetition(tables["lattice"]), **common)
        attachments |= files._files()
    else:
        model = Model(build("lattice"), site, terms, **common)
    run, initial, record = build("run"), build("initial"), build("record")
    spectrum = build("spectrum") if "spectrum" in document else None
    modes = build("modes")
    powder = build("powder") if "powder" in document else None
    text = write_toml(document) if overrides or attachments else text
    return RunFile(path.stem, model, run, initial, record, spectrum, modes, text, attachments, powder)


def _find_file(table: dict[str, Any], section: str, key: str, folder: Path) -> Path | None:
    """Replace the name at `key`, if there is one, by its path from the run file's `folder`."""
    if key not in table:
        return None
    if not isinstance(table[key], str | Path) or not str(table[key]).strip() or "\0" in str(table[key]):
        raise InputError(f"{section}.{key}", f'expected a path in quotes, such as "{COPIES.get(key, "state.npy")}".')
    table[key] = folder / os.path.expanduser(table[key])
    return table[key]


def _repetition(lattice: dict[str, Any]) -> dict[str, Any]:
    """What [lattice] may say beside [import]."""
    _require_known(Lattice, lattice, "lattice")
    for key in lattice:
        if key not in ("size", "periodic"):
            raise InputError(f"lattice.{key}", "[import] gives the lattice. Keep only its size.")
    return {"size": None} | lattice


def _sites(content: Any, files: Import | None) -> Site | list[Site]:
    """One Site from [site], or a list of them from several [[site]] or from the moments of an imported file."""
    entries, sites = inputs.items(content) or [{}], []
    for n, entry in enumerate(entries):
        section = f"site[{n}]" if len(entries) > 1 else "site"
        _require_known(Site, entry, section)
        try:
            sites += [Site(**table) for table in (files._site_tables(entry) if files else [entry])]
        except InputError as error:
            raise InputError(re.sub(r"^site(?=\.)", section, error.key), error.message) from None
    return sites if len(sites) > 1 else sites[0]


def _terms(name: str, content: Any) -> list[Any]:
    """The terms of one [name], or of each [[name]]."""
    if isinstance(content, dict) and name not in FIRST_TERMS:
        return [_build(TERMS[name], content, name)]
    return [_build(TERMS[name], entry, f"{name}[{n}]") for n, entry in enumerate(inputs.items(content))]


def _locate(source: str | Path) -> Path:
    path = Path(source)
    if not path.is_file() and str(source) in preset_names():
        return PRESETS / f"{source}.toml"
    if not path.exists():
        raise InputError(str(source), f"there is no such file or preset. {suggest(str(source), preset_names())}")
    return path


def _table(document: dict[str, Any], name: str) -> dict[str, Any]:
    if not isinstance(table := document.get(name, {}), dict):
        raise InputError(name, f"expected one table. Write [{name}] on a line of its own, with its keys below.")
    return table


def keys_of(kind: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The keys of the table that builds a `kind`."""
    return {key: entry for key, entry in inspect.signature(kind).parameters.items() if key not in PYTHON_ONLY_KEYS}


def _home(key: str) -> str:
    """Where a misplaced key belongs, if anywhere."""
    homes = [name for name, kind in (TABLES | TERMS).items() if key in keys_of(kind)]
    return f"The key {key} belongs under {' or '.join(f'[{home}]' for home in homes)}." if homes else ""


def _require_known(kind: Callable[..., Any], table: Any, section: str) -> None:
    if not isinstance(table, dict):
        title = f"[[{section.split('[')[0]}]]" if "[" in section else f"[{section}]"
        raise InputError(section, f"expected a table. Write {title}, with its keys below.")
    known = keys_of(kind)
    for key in table:
        if key not in known:
            raise InputError(f"{section}.{key}", f"this key is unknown. {_home(key) or suggest(key, known)}")


def _build(kind: Callable[..., Any], table: Any, section: str) -> Any:
    _require_known(kind, table, section)
    for key, value in table.items():
        if key in VALUES and isinstance(value, list | dict):
            raise InputError(
                f"{section}.{key}", "expected a number or a formula. To sweep it, list it under [parameters]."
            )
    for key, parameter in keys_of(kind).items():
        if parameter.default is parameter.empty and key not in table:
            raise InputError(f"{section}.{key}", "it is missing. Add it.")
    return kind(**table)
