"""The settings that a stored run was made with, by key, so that a change can be refused by name.

Keys at their default are left out, so a release that adds a key still resumes older runs.
"""

import contextlib
import dataclasses
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..algebra import inputs
from ..algebra.formula import Formula
from ..energy.system import System
from ..errors import InputError
from ..terms.lowering import keyed_terms
from ..terms.model import ExtraEnergy, Model
from ..terms.site import own_operators

FREE_TO_CHANGE = ("run.steps", "run.checkpoint_seconds", "spectrum.factor")
SHOWN_NUMBERS = 32


def digest(value: Any) -> Any:
    """A short JSON value that is equal for equal settings, also when they were rounded on another machine."""
    if isinstance(value, Path):
        return "file " + hashlib.sha256(value.read_bytes()).hexdigest()[:16]
    if isinstance(value, Mapping):
        return [[name, digest(entry)] for name, entry in value.items()]
    if callable(value):
        return [digest(value(time)) for time in (0.0, 0.37, 4.1, 53.0)]
    if isinstance(value, str):
        with contextlib.suppress(InputError):
            return Formula(value, "").canonical()
    if hasattr(value, "shape") and np.prod(value.shape) > SHOWN_NUMBERS:
        array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
        return "array " + hashlib.sha256((array + 0.0).astype(np.complex64).tobytes()).hexdigest()[:16]
    value = inputs.listed(value)
    if isinstance(value, list):
        return [digest(entry) for entry in value]
    if isinstance(value, complex):
        return f"{value:.13g}"
    return float(f"{value:.13g}") if isinstance(value, float) else value


def describe_settings(model: Model, system: System, sections: Mapping[str, Any]) -> dict[str, Any]:
    """`sections` are the dataclasses of the protocol, by their table's name."""
    found: dict[str, Any] = {f"parameters.{name}": value for name, value in system.sweep.values.items()}
    found["parameters (the order of the swept ones)"] = list(system.sweep.columns)
    found |= {f"lattice.{name}": getattr(model.lattice, name) for name in ("size", "vectors", "basis", "periodic")}
    found |= {"site.spin": model.site.spin, "site.dimension": model.site.dimension}
    found |= {f"site.operators.{name}": matrix for name, matrix in own_operators(model.site).items()}
    for section, owner in (keyed_terms(model) | {"bath": model.bath} | dict(sections)).items():
        if isinstance(owner, ExtraEnergy):
            found[section] = getattr(owner.function, "__name__", "a function")
        elif owner is not None:
            for field in dataclasses.fields(owner):
                value = getattr(owner, field.name)
                if not (isinstance(value, int | float | str | None) and value == field.default):
                    found[f"{section}.{field.name}"] = Path(value) if field.name == "file" else value
    if found.get("initial.state") == "random":
        del found["initial.state"]
    return {key: digest(value) for key, value in found.items() if key not in FREE_TO_CHANGE}


def require_same(stored: Mapping[str, Any], wanted: Mapping[str, Any], folder: Path) -> None:
    changed = [key for key in {**wanted, **stored} if stored.get(key) != wanted.get(key)]
    if changed:
        was, now = (str(settings.get(changed[0], "not set"))[:60] for settings in (stored, wanted))
        others = f" So did {', '.join(changed[1:6])}." if changed[1:] else ""
        raise InputError(
            changed[0],
            f"it changed from {was} to {now} since the run in {folder} began.{others} "
            "Only run.steps may grow. Undo the change, or choose another --out.",
        )
