"""The settings that a stored run was made with, by key, so that a change can be refused by name.

Keys at their default are left out, so a release that adds a key still resumes older runs.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..algebra import inputs
from ..algebra.formula import Formula
from ..crystal.lattice import lattice_settings
from ..energy.sweep import Sweep
from ..errors import InputError
from ..model.model import ExtraEnergy, Model, keyed_terms
from ..model.site import Site, own_operators

FREE_TO_CHANGE = ("run.steps", "run.checkpoint_seconds", "spectrum.factor")
PROTOCOL = ("run", "initial", "record", "spectrum", "--dtype", "state")
SHOWN_NUMBERS = 32
ROUNDING = 1e-12  # relative differences below this are another machine's, not the user's
FORMAT_1_TIMES = (0.0, 0.37, 4.1, 53.0)  # all that format 1 knows of a function


def weights(index: np.ndarray) -> np.ndarray:
    """A pseudo-random weight of size 1 to 2, and of either sign, for each index (the SplitMix64 mixer)."""
    bits = (index.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    uniform = (bits >> np.uint64(11)) * 2.0**-52 - 1
    return uniform + np.sign(uniform)


@functools.lru_cache(8)
def _item_weights(count: int) -> np.ndarray:
    return np.append(1, weights(np.arange(1, count) + 2**62))  # one item counts as a plain number does


def projection(array: np.ndarray) -> tuple[float, float]:
    """A weighted sum of the entries, which any change moves, and their largest size."""
    flat = array.ravel()
    if np.iscomplexobj(flat):
        flat = np.concatenate([flat.real, flat.imag]) if flat.imag.any() else flat.real
    own_weights = _item_weights if flat.size < 2**16 else _item_weights.__wrapped__
    return float((flat * own_weights(flat.size)).sum()), float(np.abs(flat * 1.0).max())


def same_projection(stored: Any, wanted: Any, largest: Any, count: int) -> bool:
    return bool(np.all(np.abs(stored - wanted) <= ROUNDING * math.sqrt(count) * largest))


def _short_hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def digest(value: Any) -> Any:
    """A short JSON value, which `_same` finds equal for equal settings, also if another machine rounded them."""
    if isinstance(value, Path):
        return "file " + _short_hash(value.read_bytes())
    if isinstance(value, Mapping) and all(isinstance(name, str) for name in value):
        return [[name, digest(entry)] for name, entry in value.items()]
    if isinstance(value, Mapping):  # force constants by link
        names = json.dumps(list(value), default=lambda name: np.asarray(name).tolist())
        return [_short_hash(names.encode()), digest(np.array(list(value.values())))]
    if callable(value):
        return "a function of t"  # history.py compares its values
    if isinstance(value, str):
        with contextlib.suppress(InputError):
            return Formula(value, "").canonical()
    if hasattr(value, "shape") and np.prod(value.shape) > SHOWN_NUMBERS:
        array = np.asarray(value.detach().cpu().resolve_conj() if hasattr(value, "detach") else value)
        # The hash sees each entry to 7 digits of itself, and the sum sees all to 12 digits of the largest.
        with np.errstate(over="ignore"):
            coarse = "array " + _short_hash((array + 0.0).astype(np.complex64).tobytes())
        total, largest = projection(array)
        return {"hash": coarse, "sum": total, "largest": largest, "shape": [n for n in array.shape if n > 1]}
    value = inputs.listed(value)
    if isinstance(value, list):
        return [digest(entry) for entry in value]
    if isinstance(value, complex):
        return f"{value:.13g}"
    return float(f"{value:.13g}") if isinstance(value, float) else value


def _same(stored: Any, wanted: Any) -> bool:
    if isinstance(stored, list) and isinstance(wanted, list):
        return len(stored) == len(wanted) and all(map(_same, stored, wanted))
    if isinstance(wanted, dict) and isinstance(stored, str):  # format 1 has only the hash
        return stored == wanted["hash"]
    if isinstance(wanted, dict) and isinstance(stored, dict):
        alike = (stored["hash"], stored["shape"]) == (wanted["hash"], wanted["shape"])
        unusable = not math.isfinite(stored["sum"])
        count = math.prod(stored["shape"])
        return alike and (unusable or same_projection(stored["sum"], wanted["sum"], stored["largest"], count))
    return stored == wanted


def _given(owners: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The keys of some dataclasses that are not at their default, with their values."""
    for section, owner in owners.items():
        if isinstance(owner, ExtraEnergy):
            yield section, owner
        elif owner is not None:
            for field in dataclasses.fields(owner):
                value = getattr(owner, field.name)
                if not (isinstance(value, int | float | str | None) and value == field.default):
                    yield f"{section}.{field.name}", Path(value) if field.name == "file" else value


def _term_values(model: Model) -> dict[str, Any]:
    return dict(_given(keyed_terms(model) | {"bath": model.bath}))


def functions_of(model: Model) -> dict[str, Any]:
    """The functions of t and the ExtraEnergy terms, by key."""
    return {
        key: value for key, value in _term_values(model).items() if callable(value) or isinstance(value, ExtraEnergy)
    }


def _site_settings(site: Site) -> dict[str, Any]:
    found: dict[str, Any] = {"spin": site.spin, "dimension": site.dimension}
    found |= {f"operators.{name}": matrix for name, matrix in own_operators(site).items()}
    for name in ("sublattices", "atoms", "at", "ion", "form_factor"):
        if getattr(site, name) is not None:
            found[name] = getattr(site, name)
    if site.mode != "SU(N)":
        found["mode"] = site.mode
    if (site.g != 2 * np.eye(3)).any():
        found["g"] = site.g
    return found


def model_settings(model: Model) -> dict[str, Any]:
    sweep = Sweep(model.parameters, 1)
    found: dict[str, Any] = {f"parameters.{name}": value for name, value in sweep.values.items()}
    found["parameters (the order of the swept ones)"] = list(sweep.columns)
    found |= {f"lattice.{name}": value for name, value in lattice_settings(model.lattice).items()}
    sites = [model.site] if isinstance(model.site, Site) else list(model.site)
    for number, site in enumerate(sites):
        section = "site" if len(sites) == 1 else f"site[{number}]"
        found |= {f"{section}.{name}": value for name, value in _site_settings(site).items()}
    if np.array_equal(found.get("site.sublattices", ()), np.arange(len(model.lattice.basis))):
        del found["site.sublattices"]  # all of them are the default
    for key, value in _term_values(model).items():
        found[key] = "a function" if isinstance(value, ExtraEnergy) else value
    return {key: digest(value) for key, value in found.items()}


def protocol_settings(sections: Mapping[str, Any]) -> dict[str, Any]:
    """`sections` are the dataclasses of the protocol, by their table's name."""
    found = dict(_given(sections))
    if found.get("initial.state") == "random":
        del found["initial.state"]
    return {key: digest(value) for key, value in found.items() if key not in FREE_TO_CHANGE}


def format_1_functions(model: Model) -> dict[str, Any]:
    """The settings of the model's functions, as format 1 stored them."""
    return {
        key: digest(getattr(value.function, "__name__", "a function"))
        if isinstance(value, ExtraEnergy)
        else [digest(value(time)) for time in FORMAT_1_TIMES]
        for key, value in functions_of(model).items()
    }


def model_stamp(model: Model) -> str:
    """Equal for equal models."""
    return _short_hash(json.dumps(model_settings(model), sort_keys=True, default=str).encode())


def changed_keys(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    return [key for key in {**wanted, **stored} if not _same(stored.get(key), wanted.get(key))]


def changed_model_keys(stored: Mapping[str, Any], model: Model) -> list[str]:
    of_the_model = {key: value for key, value in stored.items() if key.partition(".")[0] not in PROTOCOL}
    return changed_keys(of_the_model, model_settings(model))


def require_same(stored: Mapping[str, Any], wanted: Mapping[str, Any], folder: Path) -> None:
    if not (changed := changed_keys(stored, wanted)):
        return
    was, now = (settings.get(changed[0], "its default") for settings in (stored, wanted))
    how = "" if isinstance(was, dict) or isinstance(now, dict) else f" from {str(was)[:60]} to {str(now)[:60]}"
    others = f" So did {', '.join(changed[1:6])}." if changed[1:] else ""
    raise InputError(
        changed[0],
        f"it changed{how} since the run in {folder} began.{others} "
        "Only run.steps may grow. Undo the change, or choose another --out.",
    )
