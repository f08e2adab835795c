"""From a run file or a preset to the description of a model and its run."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..algebra import inputs
from ..crystal.lattice import Lattice
from ..errors import InputError, suggest
from ..protocol import Initial, Modes, Record, Run, Spectrum
from ..terms.model import Bath, Bond, Gilbert, Model, Onsite, Phonon
from ..terms.site import Site
from .overrides import apply_overrides
from .tb2j import read_exchange
from .text import decode, parse_toml, read_bytes, write_toml

PRESETS = Path(__file__).parent / "presets"
TERMS: dict[str, type] = {"bond": Bond, "onsite": Onsite, "phonon": Phonon, "gilbert": Gilbert}
TABLES: dict[str, Callable[..., Any]] = {"lattice": Lattice, "site": Site, "bath": Bath, "initial": Initial, "run": Run}
TABLES |= {"record": Record, "spectrum": Spectrum, "modes": Modes, "import": lambda tb2j: tb2j}
VALUES = ("strength", "coupling", "frequency", "damping", "drive", "friction", "temperature", "cutoff")
# Files that a run file names are copied beside run.toml under these names, so that it reruns wherever it is moved.
ATTACHED = {("import", "tb2j"): "exchange.out", ("initial", "file"): "initial.npy"}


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
    tables = {name: dict(_table(document, name)) for name in ("parameters", *TABLES)}
    attachments = {}
    for (table, key), copy in ATTACHED.items():
        if key in tables[table]:
            if not isinstance(tables[table][key], str | Path):
                raise InputError(f"{table}.{key}", f'expected a path in quotes, such as "{copy}".')
            tables[table][key] = attachments[copy] = path.parent / Path(tables[table][key]).expanduser()
            document[table][key] = copy

    def build(name: str) -> Any:
        return _build(TABLES[name], tables[name], name)

    site, terms = build("site"), []
    for name, kind in TERMS.items():
        terms += [_build(kind, entry, f"{name}[{n}]") for n, entry in enumerate(inputs.items(document.get(name, [])))]
    if "import" in document:
        exchange = read_exchange(decode(read_bytes(build("import"), "import.tb2j"), "import.tb2j", strict=False))
        for key in tables["lattice"].keys() & {"kind", "vectors", "basis"}:
            raise InputError(f"lattice.{key}", "import.tb2j gives the lattice. Keep only its size.")
        tables["lattice"] |= {"vectors": exchange.vectors, "basis": exchange.basis}
        terms += exchange.bonds(site)
    model = Model(build("lattice"), site, terms, bath=build("bath"), parameters=tables["parameters"])
    protocol = build("run"), build("initial"), build("record"), build("spectrum") if "spectrum" in document else None
    modes = build("modes")
    text = write_toml(document) if overrides or attachments else text
    return RunFile(path.stem, model, *protocol, modes, text, attachments)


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


def _home(key: str) -> str:
    """Where a misplaced key belongs, if anywhere."""
    homes = [name for name, kind in (TABLES | TERMS).items() if key in inspect.signature(kind).parameters]
    return f"The key {key} belongs under {' or '.join(f'[{home}]' for home in homes)}." if homes else ""


def _build(kind: Callable[..., Any], table: Any, section: str) -> Any:
    if not isinstance(table, dict):
        raise InputError(section, f"expected a table. Write [[{section.split('[')[0]}]], with its keys below.")
    known = inspect.signature(kind).parameters
    for key, value in table.items():
        if key not in known:
            raise InputError(f"{section}.{key}", f"this key is unknown. {_home(key) or suggest(key, known)}")
        if key in VALUES and isinstance(value, list | dict):
            raise InputError(
                f"{section}.{key}", "expected a number or a formula. To sweep it, list it under [parameters]."
            )
    for key, parameter in known.items():
        if parameter.default is parameter.empty and key not in table:
            raise InputError(f"{section}.{key}", "it is missing. Add it.")
    return kind(**table)
