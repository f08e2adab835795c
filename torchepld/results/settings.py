"""The settings that a stored run was made with, by key, so that a change can be refused by name.

A key is the run file's, such as "bond[0].strength". What is stored for it is a digest: a short JSON value that stands
for the setting. Digests tolerate rounding, so that a run can move to another machine. Keys at their default are left
out, so a release that adds a key still resumes older runs.

Checkpoints hold these digests, so the way in which they are made must not change.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..algebra import inputs
from ..algebra.formula import Formula
from ..crystal.lattice import lattice_settings
from ..energy.sweep import Sweep
from ..errors import InputError
from ..model.model import ExtraEnergy, Model, keyed_terms
from ..model.site import Site, user_operators

# What a user has given for one key: a number, a formula, an array, a function, a path, or a nest of these.
Setting = Any
# A dataclass that stands for one table of the run file, such as a term or `Run`; or None if the table is missing.
Section = Any
Digests = dict[str, object]  # by key

FREE_TO_CHANGE = ("run.steps", "run.checkpoint_seconds", "spectrum.factor")  # they change nothing that is stored
PROTOCOL_SECTIONS = ("run", "initial", "record", "spectrum", "--dtype", "state")  # all other keys are the model's
MAX_LISTED_NUMBERS = 32  # an array with more is stored as a hash and a projection, to keep the header short
MAX_CACHED_WEIGHTS = 2**16  # the weights of an array this large are not kept, to spare memory
ROUNDING = 1e-12  # relative differences below this are another machine's, not the user's
FORMAT_1_TIMES = (0.0, 0.37, 4.1, 53.0)  # the values at these times are all that format 1 knows of a function


# Projections: weighted sums that any change of an array moves, but that rounding moves only a little


def weights(index: np.ndarray) -> np.ndarray:
    """A pseudo-random weight for each `index`, of either sign and of a size from 1 to 2, so that none is near 0."""
    # The multipliers and shifts of the SplitMix64 generator scramble the index into 64 bits.
    bits = (index.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    uniform = (bits >> np.uint64(11)) * 2.0**-52 - 1  # the top 53 bits, as a number from -1 to 1
    return uniform + np.sign(uniform)


def _entry_weights(count: int) -> np.ndarray:
    """(count,): the weights of an array's entries. The first is 1, so that a lone entry counts as a number does."""
    # The offset keeps them apart from the weights of a function's times, whose indices begin at 0.
    return np.append(1, weights(np.arange(1, count) + 2**62))


# A function of t gives an array of the same size at every half step.
_cached_entry_weights = functools.lru_cache(8)(_entry_weights)


def projection(array: np.ndarray) -> tuple[float, float]:
    """A weighted sum of the entries, which any change moves, and their largest size."""
    flat = array.ravel()
    if np.iscomplexobj(flat):
        # Without imaginary parts it counts as the real array that it equals.
        flat = np.concatenate([flat.real, flat.imag]) if flat.imag.any() else flat.real

    weights_for = _cached_entry_weights if flat.size < MAX_CACHED_WEIGHTS else _entry_weights
    weighted_sum = (flat * weights_for(flat.size)).sum()
    largest = np.abs(flat * 1.0).max()  # the factor makes floats of booleans and integers
    return float(weighted_sum), float(largest)


def same_projection(
    stored: float | np.ndarray, wanted: float | np.ndarray, largest: float | np.ndarray, count: int
) -> bool:
    """Whether weighted sums of `count` numbers, none above `largest` in size, differ only by rounding.

    The weights have random signs, so the numbers' rounding errors add up to about sqrt(count) times one of them.
    """
    tolerance = ROUNDING * math.sqrt(count) * largest
    return bool(np.all(np.abs(stored - wanted) <= tolerance))


# Digests


def _short_hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def digest(value: Setting) -> object:
    """A short JSON value, which `_same_digest` finds equal for equal settings, also if another machine rounded them."""
    if isinstance(value, Path):
        return "file " + _short_hash(value.read_bytes())
    if isinstance(value, Mapping):
        return _mapping_digest(value)
    if callable(value):
        return "a function of t"  # simulation/function_checks.py compares its values
    if isinstance(value, str):
        with contextlib.suppress(InputError):  # a text that is no formula stands for itself
            return Formula(value, "").canonical()
    if hasattr(value, "shape") and np.prod(value.shape) > MAX_LISTED_NUMBERS:
        is_tensor = hasattr(value, "detach")
        return _array_digest(np.asarray(value.detach().cpu().resolve_conj() if is_tensor else value))

    value = inputs.listed(value)
    if isinstance(value, list):
        return [digest(entry) for entry in value]
    # The digits after the 13th may be another machine's rounding.
    if isinstance(value, complex):
        return f"{value:.13g}"
    if isinstance(value, float):
        return float(f"{value:.13g}")
    return value


def _mapping_digest(mapping: Mapping[object, Setting]) -> list[object]:
    """Pairs of a name and a digest. Force constants, whose keys are thousands of links, are hashed as a whole."""
    if all(isinstance(name, str) for name in mapping):
        return [[name, digest(entry)] for name, entry in mapping.items()]
    links = json.dumps(list(mapping), default=lambda numbers: np.asarray(numbers).tolist())
    return [_short_hash(links.encode()), digest(np.array(list(mapping.values())))]


def _array_digest(array: np.ndarray) -> dict[str, object]:
    """The hash sees each entry to 7 digits of itself, and the sum sees all to 12 digits of the largest."""
    with np.errstate(over="ignore"):  # an entry may be too large for single precision
        coarse_hash = _short_hash((array + 0.0).astype(np.complex64).tobytes())  # adding 0.0 turns -0.0 into 0.0
    weighted_sum, largest = projection(array)
    shape = [length for length in array.shape if length > 1]
    return {"hash": f"array {coarse_hash}", "sum": weighted_sum, "largest": largest, "shape": shape}


def _same_digest(stored: object, wanted: object) -> bool:
    """Whether two digests stand for the same setting. A dictionary is always the digest of a large array."""
    if isinstance(stored, list) and isinstance(wanted, list):
        return len(stored) == len(wanted) and all(map(_same_digest, stored, wanted))
    if isinstance(wanted, dict) and isinstance(stored, str):  # format 1 has only the hash
        return stored == wanted["hash"]
    if isinstance(wanted, dict) and isinstance(stored, dict):
        if stored["hash"] != wanted["hash"] or stored["shape"] != wanted["shape"]:
            return False
        if not math.isfinite(stored["sum"]):
            return True  # such a sum cannot be compared, so the hash has to do
        return same_projection(stored["sum"], wanted["sum"], stored["largest"], count=math.prod(stored["shape"]))
    return stored == wanted


# The settings of a model and of a protocol


def _given_settings(sections: Mapping[str, Section]) -> dict[str, Setting]:
    """The fields of the named `sections` that are not at their default, by key. An ExtraEnergy counts as one value."""
    settings: dict[str, Setting] = {}
    for name, section in sections.items():
        if section is None:
            continue
        if isinstance(section, ExtraEnergy):
            settings[name] = section
            continue
        for field in dataclasses.fields(section):
            value = getattr(section, field.name)
            # Only plain values are compared, since == on an array gives no single answer.
            if isinstance(value, int | float | str | None) and value == field.default:
                continue
            if field.name == "file":
                value = Path(value)  # so that its contents are compared, and not its name
            settings[f"{name}.{field.name}"] = value
    return settings


def _term_settings(model: Model) -> dict[str, Setting]:
    """Those of all terms, and of the bath."""
    return _given_settings(keyed_terms(model) | {"bath": model.bath})


def functions_of(model: Model) -> dict[str, Setting]:
    """The functions of t and the ExtraEnergy terms, by key."""
    settings = _term_settings(model)
    return {key: value for key, value in settings.items() if callable(value) or isinstance(value, ExtraEnergy)}


def _site_settings(site: Site) -> dict[str, Setting]:
    """By the keys of [site]. A Site is no dataclass, so its defaults are spelled out here."""
    settings: dict[str, Setting] = {"spin": site.spin, "dimension": site.dimension}
    for name, operator in user_operators(site).items():
        settings[f"operators.{name}"] = operator
    for name in ("sublattices", "atoms", "at", "ion", "form_factor"):
        if getattr(site, name) is not None:
            settings[name] = getattr(site, name)
    if site.mode != "SU(N)":
        settings["mode"] = site.mode
    if (site.g != 2 * np.eye(3)).any():
        settings["g"] = site.g
    return settings


def model_settings(model: Model) -> Digests:
    """The digests of a model's parameters, lattice, sites, terms and bath."""
    settings: dict[str, Setting] = {}
    sweep = Sweep(model.parameters, 1)
    for name, value in sweep.values.items():
        settings[f"parameters.{name}"] = value
    settings["parameters (the order of the swept ones)"] = list(sweep.columns)  # it says which member has which values

    for name, value in lattice_settings(model.lattice).items():
        settings[f"lattice.{name}"] = value

    sites = [model.site] if isinstance(model.site, Site) else list(model.site)
    for number, site in enumerate(sites):
        section = "site" if len(sites) == 1 else f"site[{number}]"
        for name, value in _site_settings(site).items():
            settings[f"{section}.{name}"] = value
    all_sublattices = np.arange(len(model.lattice.basis))
    if np.array_equal(settings.get("site.sublattices", ()), all_sublattices):
        del settings["site.sublattices"]  # all of them are the default

    for key, value in _term_settings(model).items():
        settings[key] = "a function" if isinstance(value, ExtraEnergy) else value
    return {key: digest(value) for key, value in settings.items()}


def protocol_settings(sections: Mapping[str, Section]) -> Digests:
    """The digests of how a model is run. `sections` are the dataclasses of the protocol, by their table's name."""
    settings = _given_settings(sections)
    if settings.get("initial.state") == "random":
        del settings["initial.state"]  # the default, spelled out
    return {key: digest(value) for key, value in settings.items() if key not in FREE_TO_CHANGE}


def format_1_functions(model: Model) -> Digests:
    """The model's functions as format 1 stored them: an ExtraEnergy by its name, and the others by a few values."""
    digests: Digests = {}
    for key, value in functions_of(model).items():
        if isinstance(value, ExtraEnergy):
            digests[key] = digest(getattr(value.function, "__name__", "a function"))
        else:
            digests[key] = [digest(value(time)) for time in FORMAT_1_TIMES]
    return digests


def model_stamp(model: Model) -> str:
    """One short hash, which is equal for equal models."""
    text = json.dumps(model_settings(model), sort_keys=True, default=str)
    return _short_hash(text.encode())


# Comparing them


def changed_keys(stored: Mapping[str, object], wanted: Mapping[str, object]) -> list[str]:
    """The keys whose digests differ, or that only one side has."""
    all_keys = dict.fromkeys([*wanted, *stored])  # each once, in order
    return [key for key in all_keys if not _same_digest(stored.get(key), wanted.get(key))]


def changed_model_keys(stored: Mapping[str, object], model: Model) -> list[str]:
    """The keys in which a `model` differs from that of a stored run, however that was run."""
    stored_model = {key: value for key, value in stored.items() if key.partition(".")[0] not in PROTOCOL_SECTIONS}
    return changed_keys(stored_model, model_settings(model))


def require_same_settings(stored: Mapping[str, object], wanted: Mapping[str, object], folder: Path) -> None:
    """Refuse to resume the run in `folder` with other settings. The error stands at the first key that has changed."""
    changed = changed_keys(stored, wanted)
    if not changed:
        return

    key, *other_keys = changed
    old = stored.get(key, "its default")
    new = wanted.get(key, "its default")
    is_large_array = isinstance(old, dict) or isinstance(new, dict)  # its hash would tell the user nothing
    how = "" if is_large_array else f" from {str(old)[:60]} to {str(new)[:60]}"
    others = f" So did {', '.join(other_keys[:5])}." if other_keys else ""
    raise InputError(
        key,
        f"it changed{how} since the run in {folder} began.{others} "
        "Only run.steps may grow. Undo the change, or choose another --out.",
    )
