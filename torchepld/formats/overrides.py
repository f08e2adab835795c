"""--set KEY=VALUE."""

import re
from collections.abc import Mapping
from typing import Any

from ..errors import InputError, suggest
from .text import parse_toml

# Setting one of these drops the others.
ALTERNATIVES = [
    {"state", "directions", "amplitudes", "file"},
    {"q", "path"},
    {"shell", "offsets"},
    {"spin", "dimension"},
    {"kind", "vectors"},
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
        path = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
        parameters = document.get("parameters", {})
        if len(path) == 1:
            if not isinstance(parameters, dict) or key not in parameters:
                known = [*parameters, *(f"run.{name}" for name in ("steps", "dt", "seed", "ensembles", "thermalize"))]
                raise InputError(f"--set {key}", f"there is no such parameter. {suggest(key, known)}")
            path = ["parameters", key]
        table: Any = document
        while len(path) > 1 and isinstance(table, dict):
            name = path.pop(0)
            table = table.setdefault(name, {})
            if isinstance(table, list) or path[0].isdecimal():
                entries = table if isinstance(table, list) else [table]
                index = int(path.pop(0)) if path[0].isdecimal() else 0 if len(entries) == 1 else len(entries)
                if index >= len(entries):
                    raise InputError(f"--set {key}", f"say which one, from {name}[0] to {name}[{len(entries) - 1}].")
                table = entries[index]
        if not isinstance(table, dict) or len(path) != 1:
            raise InputError(f"--set {key}", "this is no key of a table. Set the whole value, as in lattice.size=[20].")
        for names in ALTERNATIVES:
            for other in names - {path[0]} if path[0] in names and table is not parameters else ():
                table.pop(other, None)
        table[path[0]] = value
