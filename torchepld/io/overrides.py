"""--set KEY=VALUE."""

import re
from collections.abc import Mapping
from typing import Any

from ..errors import InputError, suggest
from .text import parse_toml

# Setting one of these drops the others from the same table.
ALTERNATIVES = [
    {"state", "directions", "amplitudes", "file"},
    {"q", "path"},
    {"shell", "offsets", "between"},
    {"between", "sublattices"},
    {"at", "sublattices"},
    {"operator", "exchange"},
    {"spin", "dimension"},
    {"kind", "vectors", "constants"},
    {"atoms", "basis"},
    {"atoms", "sublattices"},
    {"ion", "form_factor"},
    {"fwhm", "resolution"},
]


def parse_assignment(text: str) -> tuple[str, Any]:
    """The value is TOML; what is not, such as a bare word or a formula, is taken as a string."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip() or not value.strip():
        raise InputError("--set", f"{text!r} is not KEY=VALUE. Write, for example, --set run.steps=1000.")
    try:
        return key.strip(), parse_toml(f"value = {value}", "--set")["value"]
    except InputError:
        return key.strip(), value.strip()


def apply_overrides(document: dict[str, Any], overrides: Mapping[str, Any]) -> None:
    """Keys are parameters, or dotted: run.steps, bond[1].strength, or phonon.damping if there is one such term."""
    for key, value in overrides.items():
        path = _path(document, key)
        table, name = _owner(document, path, key), path[-1]
        names = [part for part in path if not part.isdecimal()]
        if len(names) == 2 and names[0] != "parameters":  # deeper down, the names are the user's own
            rivals = {other for group in ALTERNATIVES if name in group for other in group}
            for other in rivals - {name}:
                table.pop(other, None)
        table[name] = value


def _path(document: dict[str, Any], key: str) -> list[str]:
    path = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    if len(path) > 1:
        return path
    parameters = document.get("parameters", {})
    if not isinstance(parameters, dict) or key not in parameters:
        known = [*(parameters if isinstance(parameters, dict) else ())]
        known += [f"run.{name}" for name in ("steps", "dt", "seed", "ensembles", "thermalize")]
        raise InputError(f"--set {key}", f"there is no such parameter. {suggest(key, known)}")
    return ["parameters", key]


def _owner(document: dict[str, Any], path: list[str], key: str) -> dict[str, Any]:
    """The table that holds the last name of `path`. Missing tables are made."""
    table: Any = document
    rest = list(path)
    while len(rest) > 1 and isinstance(table, dict):
        name = rest.pop(0)
        table = table.setdefault(name, {})
        if isinstance(table, list) or rest[0].isdecimal():
            entries = table if isinstance(table, list) else [table]
            index = int(rest.pop(0)) if rest[0].isdecimal() else 0 if len(entries) == 1 else len(entries)
            if index >= len(entries):
                raise InputError(f"--set {key}", f"say which one, from {name}[0] to {name}[{len(entries) - 1}].")
            table = entries[index]
    if not isinstance(table, dict) or len(rest) != 1:
        raise InputError(f"--set {key}", "this is no key of a table. Set the whole value, as in lattice.size=[20].")
    return table
