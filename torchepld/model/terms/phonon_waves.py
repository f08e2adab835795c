"""The modes of a `Phonon` whose values are formulas in k: plane waves, one branch for each operator and sublattice."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...energy.coefficient import Coefficient
from ...energy.phonons.collective import DispersiveModes
from ...energy.system import SiteOperator
from ...errors import InputError
from ..lowering.lowering import Lowering
from ..lowering.value import LocalVariable, read_value
from .mode_sets import add_collective, has_frequency, require_periodic

if TYPE_CHECKING:
    from .phonon import Phonon

WAVE_NAMES = ("kx", "ky", "kz", "k")  # the Cartesian components of the wave vector, and its length


class Dispersion(NamedTuple):
    """The values of the modes at some wave vectors. Their items are (wave vector, sublattice)."""

    coupling: Coefficient
    frequency: Coefficient
    damping: Coefficient
    live: Coefficient


def add_plane_waves(lowering: Lowering, key: str, term: "Phonon") -> None:
    """Add one set of plane waves, with a slot for each operator."""
    require_periodic(lowering, key)
    if term.where is not None:
        raise InputError(f"{key}.where", "plane waves fill the whole lattice. Remove where, or the k.")
    lattice = lowering.lattice
    sublattices = lowering.sublattices(key, term.sublattices)
    has_modes = np.isin(np.arange(len(lattice.basis)), sublattices)
    exists = None if has_modes.all() else Coefficient.constant(np.tile(has_modes, lattice.cells))

    sources: list[SiteOperator] = [{}]  # without `couples_to` there is one branch, whose operator is 0
    if term.couples_to is not None:
        sources = lowering.site_operators(f"{key}.couples_to", term.couples_to, sublattices)
    drive = None if term.drive is None else lowering.value(f"{key}.drive", term.drive, lowering.everywhere)

    # The modes keep the function, since linear modes need the values at other wave vectors than the lattice's own.
    dispersion = functools.partial(_dispersion, lowering, key, term, exists)
    on_lattice = dispersion(lattice.wave_vectors())
    modes = DispersiveModes(
        key=key,
        lattice=lattice,
        slots=lowering.next_slots(len(sources)),
        fields=lowering.next_fields(len(sources)),
        sources=sources,
        sublattices=sublattices,
        dispersion=dispersion,
        drive=drive,
        coupling=on_lattice.coupling,
        frequency=on_lattice.frequency,
        damping=on_lattice.damping,
        live=on_lattice.live,
    )
    add_collective(lowering, modes)


def _dispersion(lowering: Lowering, key: str, term: "Phonon", exists: Coefficient | None, k: np.ndarray) -> Dispersion:
    """The term's values at the Cartesian wave vectors `k`, (cells, components)."""
    system = lowering.system
    variables = _wave_variables(k, len(lowering.lattice.basis))

    def read(
        name: str, *, signed: bool, complex_allowed: bool = False, ignore: Coefficient | None = None
    ) -> Coefficient:
        value_key = f"{key}.{name}"
        coefficient = read_value(
            term._value_or_zero(name),
            value_key,
            lowering.sweep,
            items=1,
            signed=signed,
            complex_allowed=complex_allowed,
            variables=variables,
            ignore=ignore,
        )
        # Only the first reading, at the lattice's own wave vectors, is noted as what the user gave.
        system.given.setdefault(value_key, coefficient)
        system.given_by_mode.add(system.given[value_key])
        return coefficient

    frequency = read("frequency", signed=False)
    live = Coefficient.product(has_frequency(frequency), exists)
    # A coupling such as 1 / sqrt(k) diverges just where an acoustic mode has no frequency, and is ignored there.
    coupling = read("coupling", signed=True, complex_allowed=True, ignore=live)
    damping = read("damping", signed=False, ignore=live)
    return Dispersion(coupling, frequency, damping, live)


def _wave_variables(k: np.ndarray, sublattice_count: int) -> dict[str, LocalVariable]:
    """kx, ky, kz and k, with each wave vector repeated for every sublattice."""

    def fixed(values: np.ndarray) -> LocalVariable:
        return LocalVariable(lambda _members: values)

    in_three_dimensions = np.pad(k, ((0, 0), (0, 3 - k.shape[1])))
    by_mode = in_three_dimensions.repeat(sublattice_count, 0)  # (cells * sublattices, 3)
    columns = [*by_mode.T.copy(), np.linalg.norm(by_mode, axis=1)]
    return {name: fixed(column) for name, column in zip(WAVE_NAMES, columns)}
