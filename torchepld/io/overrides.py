"""Overrides, which change a run file's values before it is read further: --set KEY=VALUE on the command line."""

import re
from collections.abc import Mapping

from ..errors import InputError, suggest
from .text import Table, parse_toml

# The keys in each set exclude one another. So setting one of them drops the others from the same table.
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
# These are suggested beside the parameters, for a user who has left out the "run." before one.
COMMON_RUN_KEYS = ("run.steps", "run.dt", "run.seed", "run.ensembles", "run.thermalize")


def parse_assignment(text: str) -> tuple[str, object]:
    """The key and the value of KEY=VALUE.

    The value is TOML. What is not, such as a bare word or a formula whose quotes the shell has taken, is a string.
    """
    key, equals, value = text.partition("=")
    if not equals or not key.strip() or not value.strip():
        raise InputError("--set", f"{text!r} is not KEY=VALUE. Write, for example, --set run.steps=1000.")
    try:
        return key.strip(), parse_toml(f"value = {value}", "--set")["value"]
    except InputError:
        return key.strip(), value.strip()


def apply_overrides(document: Table, overrides: Mapping[str, object]) -> None:
    """Change the `document` in place.

    A key is a parameter's name, or is dotted: run.steps, bond[1].strength, or phonon.damping if there is one such term.
    """
    for key, value in overrides.items():
        path = _split_key(document, key)
        table = _containing_table(document, path, key)
        name = path[-1]

        # Under [parameters], and deeper than a table's own keys, the names are the user's and exclude nothing.
        names = [part for part in path if not part.isdecimal()]
        if len(names) == 2 and names[0] != "parameters":
            _drop_alternatives(table, name)
        table[name] = value


def _drop_alternatives(table: Table, name: str) -> None:
    for alternatives in ALTERNATIVES:
        if name in alternatives:
            for rival in alternatives - {name}:
                table.pop(rival, None)


def _split_key(document: Table, key: str) -> list[str]:
    """The path to a value: ["bond", "1", "strength"] from bond[1].strength, and ["parameters", "J"] from J."""
    path = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    if len(path) > 1:
        return path

    parameters = document.get("parameters", {})
    parameter_names = list(parameters) if isinstance(parameters, dict) else []
    if key not in parameter_names:
        suggestion = suggest(key, [*parameter_names, *COMMON_RUN_KEYS])
        raise InputError(f"--set {key}", f"there is no such parameter. {suggestion}")
    return ["parameters", key]


def _containing_table(document: Table, path: list[str], key: str) -> Table:
    """The table that holds the last name of `path`. Missing tables are made on the way."""
    reached: object = document
    remaining = list(path)
    while len(remaining) > 1 and isinstance(reached, dict):
        name = remaining.pop(0)
        reached = reached.setdefault(name, {})
        if remaining[0].isdecimal():
            reached = _numbered_entry(reached, int(remaining.pop(0)), name, key)
        elif isinstance(reached, list):
            reached = _numbered_entry(reached, None, name, key)

    if not isinstance(reached, dict) or len(remaining) != 1:
        raise InputError(f"--set {key}", "this is no key of a table. Set the whole value, as in lattice.size=[20].")
    return reached


def _numbered_entry(content: object, index: int | None, name: str, key: str) -> object:
    """One of the tables [[name]]. A single [name] counts as number 0, and an only entry needs no `index`."""
    entries = content if isinstance(content, list) else [content]
    if index is None and len(entries) == 1:
        return entries[0]
    if index is None or index >= len(entries):
        raise InputError(f"--set {key}", f"say which one, from {name}[0] to {name}[{len(entries) - 1}].")
    return entries[index]
