"""Channels: what a spectrum, a structure factor or a mode's weight is taken of.

A *channel* has a name, which labels its output, and a `Probe`, which says what is measured. A probe reads some
*components* in every cell, either site operators or bosons' coordinates, and may mix them in a way that depends on Q.
Runs (`transform.py`) and linear modes (`spinwaves/mode_weights.py`) both ask this module what a probe reads, where that
sits, and how it is mixed.
"""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from ..algebra import inputs
from ..algebra.operators import DIPOLES
from ..energy.phonons.atoms import find_atoms
from ..energy.system import SiteOperator, System
from ..errors import InputError
from ..model.lowering.operators import has_group, read_site_operators
from ..model.site import user_operators
from .neutron import TENSOR_PARTS, magnetic_amplitudes, nuclear_amplitudes, scattering_lengths

NamedProbe = Literal["neutron", "tensor", "u", "nuclear"]

Probe = list[SiteOperator] | NamedProbe | None
"""What a channel measures.

    probe              reads                          gives
    site operators     their expectation values       the sum of their intensities
    "neutron"          the dipoles                    the magnetic cross section (see `neutron.py`)
    "tensor"           the dipoles                    all nine products S_a S_b*, apart
    "u"                the atoms' displacements       the intensity of their sum over atoms, added over the axes
    "nuclear"          the atoms' displacements       the one-phonon cross section (see `neutron.py`)
    None               the phonons' amplitudes a      the sum of their intensities

Users write "a" for None. It is the only probe whose components are complex, and so differ from their adjoints.
"""

PHONONS = "a"
NAMED_PROBES: dict[str, NamedProbe] = {"neutron": "neutron", "tensor": "tensor", "u": "u", "nuclear": "nuclear"}
ATOM_PROBES = ("u", "nuclear")
BUILT_IN = (PHONONS, *NAMED_PROBES)

# A channel's name becomes that of an array in spectrum.npz. These belong to other arrays, or to arguments of np.savez.
TAKEN_NAMES = ("q", "omega", "temperature", "file", "allow_pickle")
# These mark the arrays that go with each channel.
TAKEN_ENDINGS = ("_err", "_elastic", "_static")


def is_probe(probe: Probe, name: NamedProbe) -> bool:
    """Whether `probe` is the built-in one of that `name`."""
    return isinstance(probe, str) and probe == name


def _reads_atoms(probe: Probe) -> bool:
    return isinstance(probe, str) and probe in ATOM_PROBES


def part_names(name: str, probe: Probe) -> list[str]:
    """The arrays or columns that a channel gives: one, or the nine parts of the tensor."""
    if is_probe(probe, "tensor"):
        return [f"{name}_{part}" for part in TENSOR_PARTS]
    return [name]


def named_operators(value: object, key: str) -> dict[str, object]:
    """The user's operators by name, still unread, from a table of name = operator or a list of formulas."""
    if isinstance(value, Mapping):
        for name in value:
            if not name.isidentifier():
                raise InputError(f"{key}.{name}", "use a name of letters, digits and underscores.")
        return dict(value)

    operators: dict[str, object] = {}
    for entry in inputs.items(value):
        if not isinstance(entry, str):
            raise InputError(key, "expected a list of formulas, or a table of NAME = operator.")
        formula = str.strip(entry)
        # The brackets keep a spreadsheet from running a column's title, such as -Sz, as a formula of its own.
        operators[formula if formula.isidentifier() else f"<{formula}>"] = formula
    return operators


def read_channels(system: System, value: object, key: str) -> dict[str, Probe]:
    """Each channel's probe, by its name, from the user's `value` for `key`. None gives the model's usual channels."""
    if value is None:
        value = _usual_channels(system)
    channels = {}
    for name, operator in named_operators(value, key).items():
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


def _user_operator_names(system: System) -> list[str]:
    """The names of the operators that the user defined on the sites, each once."""
    names = [name for site in system.sites for name in user_operators(site)]
    return list(dict.fromkeys(names))


def _usual_channels(system: System) -> list[str]:
    """Dipoles and quadrupoles, or else the user's operators, or else the generators; and whatever bosons there are."""
    multipoles = [name for name in ("S", "Q") if has_group(system, name)]
    channels = multipoles or _user_operator_names(system) or ["G"]
    if _phonon_slot_count(system):
        channels.append(PHONONS)
    if find_atoms(system):
        channels.append("u")
    return channels


def _phonon_slot_count(system: System) -> int:
    """How many of a site's boson slots hold phonons. The atoms' slots come after these."""
    atoms = find_atoms(system)
    return atoms.slots.start if atoms else system.modes


def _read_probe(system: System, operator: object, key: str) -> Probe:
    """The probe that the user's `operator` stands for. A built-in one is refused if the model lacks what it reads."""
    atoms = find_atoms(system)
    # An operator or a coordinate that the user has named hides the built-in probe of that name.
    user_names = {*_user_operator_names(system), *system.coordinates}
    if atoms:
        user_names -= atoms.names
    if not isinstance(operator, str) or operator not in BUILT_IN or operator in user_names:
        return read_site_operators(system, operator, key)

    if operator == PHONONS:
        if _phonon_slot_count(system):
            return None
        if atoms:
            raise InputError(key, 'the model has no [[phonon]]. The atoms\' motion is the channel "u".')
        raise InputError(key, f"the model has no phonons. Remove {PHONONS!r}.")

    if operator in ATOM_PROBES:
        if not atoms:
            raise InputError(key, f"{operator!r} needs moving atoms. Add [vibrations].")
        if operator == "nuclear":
            scattering_lengths(system.lattice.crystal)  # refuses atoms without an element
    else:
        try:
            spins(system)
        except InputError:
            raise InputError(key, f"{operator!r} needs a spin. Give site.spin, or define Sx, Sy and Sz.") from None
    return NAMED_PROBES[operator]


def spins(system: System) -> list[SiteOperator]:
    """Sx, Sy and Sz."""
    return read_site_operators(system, list(DIPOLES), "site")


def boson_slots(system: System, probe: Probe) -> slice | None:
    """The boson slots that a probe reads. None if it reads site operators."""
    if probe is None:
        return slice(_phonon_slot_count(system))
    if _reads_atoms(probe):
        return slice(_phonon_slot_count(system), system.modes)
    return None


def site_operators(system: System, probe: Probe) -> list[SiteOperator]:
    """The operators that a probe without `boson_slots` reads."""
    assert probe is not None
    return spins(system) if isinstance(probe, str) else probe


def phonon_positions(system: System) -> np.ndarray:
    """(modes, sublattices, d): where each mode sits in its cell. A bond's mode sits at its middle."""
    return np.concatenate([modes.positions() for modes in system.phonons])


def probe_positions(system: System, probe: Probe) -> np.ndarray:
    """(components | 1, sublattices, d): the fractional position in its cell of what a probe reads."""
    slots = boson_slots(system, probe)
    return system.lattice.basis[None] if slots is None else phonon_positions(system)[slots]


def mixing(system: System, probe: Probe, Q: np.ndarray) -> np.ndarray | None:
    """(n, sublattices, outputs, components): how a probe combines what it reads, at the Cartesian (n, 3) `Q`.

    It is None for a probe that takes its components as they are.
    """
    if is_probe(probe, "neutron"):
        return magnetic_amplitudes(system, Q)
    if not _reads_atoms(probe):
        return None
    atoms = find_atoms(system)
    if not atoms:
        return None

    # What each atom's displacement along x, y and z adds to each output
    axes = list(atoms.axes)
    by_atom = np.eye(3)[axes, None]  # (axes, 1, 3): "u" has an output for each axis, to which all atoms add alike
    if probe == "nuclear":
        by_atom = nuclear_amplitudes(system.lattice.crystal, Q)[:, None]  # (n, 1, atoms, 3)
    # The displacements are stored in the boson slots of the magnetic sites, so each weight goes to its slot.
    outputs = by_atom.shape[-3]
    matrices = np.zeros((len(Q), outputs, len(system.sites), len(atoms.slots)))
    sublattice = atoms.places[..., 0]
    slot = atoms.places[..., 1]
    matrices[..., sublattice, slot] = by_atom[..., axes]
    return matrices.swapaxes(1, 2)
