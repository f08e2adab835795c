"""Channels: what a spectrum, a structure factor or a mode's weight is taken of.

A channel's *probe* is a list of site operators, None for the phonons' amplitudes, or one of the BUILT_IN names.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..algebra import inputs
from ..algebra.operators import DIPOLES
from ..energy.phonons.atoms import find_atoms
from ..energy.system import SiteOperator, System
from ..errors import InputError
from ..model.lowering.operators import has_group, read_site_operators
from ..model.site import own_operators
from .neutron import TENSOR_PARTS, magnetic_amplitudes, nuclear_amplitudes, scattering_lengths

PHONONS = "a"
OF_ATOMS = ("u", "nuclear")
BUILT_IN = (PHONONS, "neutron", "tensor", *OF_ATOMS)
TAKEN_NAMES, TAKEN_ENDINGS = ("q", "omega", "temperature", "file", "allow_pickle"), ("_err", "_elastic", "_static")


def is_probe(probe: Any, name: str) -> bool:
    return isinstance(probe, str) and probe == name


def part_names(name: str, probe: Any) -> list[str]:
    """The arrays or columns that a channel gives."""
    return [f"{name}_{part}" for part in TENSOR_PARTS] if is_probe(probe, "tensor") else [name]


def named_operators(value: Any, key: str) -> dict[str, Any]:
    """A table of name = operator, or a list of formulas. A formula's name is <formula>, which no spreadsheet runs."""
    if not isinstance(value, Mapping):
        if not all(isinstance(entry, str) for entry in inputs.items(value)):
            raise InputError(key, "expected a list of formulas, or a table of NAME = operator.")
        return {text if text.isidentifier() else f"<{text}>": text for text in map(str.strip, inputs.items(value))}
    for name in value:
        if not name.isidentifier():
            raise InputError(f"{key}.{name}", "use a name of letters, digits and underscores.")
    return dict(value)


def read_channels(system: System, value: Any, key: str) -> dict[str, Any]:
    """Each channel's probe."""
    channels = {}
    for name, operator in named_operators(_usual_channels(system) if value is None else value, key).items():
        if name in TAKEN_NAMES or name.endswith(TAKEN_ENDINGS):
            raise InputError(key, f"the name {name!r} is taken by another array. Choose another.")
        channels[name] = _read_probe(system, operator, key)
    if not channels:
        raise InputError(key, 'the list is empty. Name a channel, such as "S".')
    parts = [part for name, probe in channels.items() for part in part_names(name, probe)]
    for name in channels:
        if parts.count(name) > 1:
            raise InputError(key, f"the name {name!r} is taken by a part of the tensor. Choose another.")
    return channels


def _own_names(system: System) -> list[str]:
    return list(dict.fromkeys(name for site in system.sites for name in own_operators(site)))


def _usual_channels(system: System) -> list[str]:
    electronic = [name for name in "SQ" if has_group(system, name)] or _own_names(system) or ["G"]
    return electronic + [PHONONS] * bool(_phonon_slots(system)) + ["u"] * bool(find_atoms(system))


def _phonon_slots(system: System) -> int:
    """The atoms' slots come after these."""
    return atoms.slots.start if (atoms := find_atoms(system)) else system.modes


def _read_probe(system: System, operator: Any, key: str) -> Any:
    atoms = find_atoms(system)
    users_own = {*_own_names(system), *system.coordinates} - (atoms.names if atoms else set())
    if not isinstance(operator, str) or operator not in BUILT_IN or operator in users_own:
        return read_site_operators(system, operator, key)
    if operator == PHONONS:
        if not _phonon_slots(system):
            remedy = 'The atoms\' motion is the channel "u".' if atoms else f"Remove {PHONONS!r}."
            raise InputError(key, f"the model has no {'[[phonon]]' if atoms else 'phonons'}. {remedy}")
        return None
    if operator in OF_ATOMS:
        if not atoms:
            raise InputError(key, f"{operator!r} needs moving atoms. Add [vibrations].")
        if operator == "nuclear":
            scattering_lengths(system.lattice.crystal)  # refuses atoms without an element
        return operator
    try:
        spins(system)
    except InputError:
        raise InputError(key, f"{operator!r} needs a spin. Give site.spin, or define Sx, Sy and Sz.") from None
    return operator


def spins(system: System) -> list[SiteOperator]:
    return read_site_operators(system, list(DIPOLES), "site")


def phonon_positions(system: System) -> np.ndarray:
    """(modes, sublattices, d): where each mode sits in its cell. A bond's mode sits at its middle."""
    return np.concatenate([modes.positions() for modes in system.phonons])


def boson_slots(system: System, probe: Any) -> slice | None:
    """The slots that a probe reads, unless it is made of site operators."""
    if probe is None:
        return slice(_phonon_slots(system))
    return slice(_phonon_slots(system), system.modes) if isinstance(probe, str) and probe in OF_ATOMS else None


def probe_positions(system: System, probe: Any) -> np.ndarray:
    """(components | 1, sublattices, d): where what a probe reads sits in its cell."""
    slots = boson_slots(system, probe)
    return system.lattice.basis[None] if slots is None else phonon_positions(system)[slots]


def mixing(system: System, probe: Any, Q: np.ndarray) -> np.ndarray | None:
    """(n, sublattices, out, components): how a probe combines what it reads at the Cartesian `Q`, if it does."""
    if is_probe(probe, "neutron"):
        return magnetic_amplitudes(system, Q)
    if not (isinstance(probe, str) and probe in OF_ATOMS and (atoms := find_atoms(system))):
        return None
    by_atom = np.eye(3)[list(atoms.axes), None]  # (..., out, atoms | 1, 3)
    if probe == "nuclear":
        by_atom = nuclear_amplitudes(system.lattice.crystal, Q)[:, None]
    found = np.zeros((len(Q), by_atom.shape[-3], len(system.sites), len(atoms.slots)))
    found[..., atoms.places[..., 0], atoms.places[..., 1]] = by_atom[..., list(atoms.axes)]
    return found.swapaxes(1, 2)
