"""A `Phonon`'s name, by which its coordinate a + a* stands in the operators of other terms."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from ...algebra.formula import Misuse, plain
from ...energy.phonons.modes import LocalModes, ModeSet
from ...energy.polynomial import REAL, Component, Offset, Polynomial, Variable
from ...errors import InputError
from ..lowering.lowering import Lowering
from ..lowering.operators import OF_BOND, Coordinate
from ..lowering.placement import Placement, on_link, sublattice_of
from ..site_operators import END_SUFFIXES, standard_names


class Holder(NamedTuple):
    """The site in whose slots a mode is stored."""

    sublattice: int
    offset: Offset


def name_coordinates(lowering: Lowering, key: str, name: object, sets: Sequence[ModeSet], on_bonds: bool) -> None:
    """Enter the modes of one term in `system.coordinates`: as NAME, or as NAME0, NAME1, ... and their vector NAME."""
    if not isinstance(name, str) or not plain(name).isidentifier() or plain(name).endswith(END_SUFFIXES):
        raise InputError(key, 'give a name of letters, digits and underscores, such as "x".')
    name = plain(name)
    count = len(sets[0].slots)
    component_names = [name] if count == 1 else [f"{name}{number}" for number in range(count)]
    _require_unused(lowering, key, {name, *component_names})

    def coordinate_at(number: int, placement: Placement, end: int) -> Polynomial:
        candidates = [(modes, holder) for modes in sets for holder in _holders(modes, placement, end)]
        if len(candidates) != 1:
            place = "bond" if on_bonds else "site"
            raise Misuse(
                f"{component_names[number]} does not name one mode on every {place} of this term. "
                f"Use the same {place}s."
            )
        modes, holder = candidates[0]
        real_part = Variable(holder.sublattice, holder.offset, Component(REAL, modes.slots[number]))
        return {(real_part,): 2.0}  # a + a*

    coordinates = lowering.system.coordinates
    for number, component_name in enumerate(component_names):
        coordinates[component_name] = Coordinate(functools.partial(coordinate_at, number), of_bond=on_bonds)
    if count != 1:
        coordinates[name] = tuple(component_names)


def _require_unused(lowering: Lowering, key: str, names: set[str]) -> None:
    """Refuse a name that would be hidden by another meaning, or that is another mode's."""
    system = lowering.system
    taken = {*system.coordinates, *system.sweep.values, *lowering.random_variables, "t"}
    for site in system.sites:
        taken.update(standard_names(site))
    clashes = sorted(names & taken)
    if clashes:
        raise InputError(key, f"{clashes[0]} already names a parameter, an operator or a coordinate. Choose another.")


def _holders(modes: ModeSet, placement: Placement, end: int) -> list[Holder]:
    """The sites that hold a mode of this set at that end of a placement, or with `OF_BOND` on its bond."""
    lattice = modes.lattice
    ends = placement.ends
    if end != OF_BOND or len(ends) == 1:
        sublattice = sublattice_of(lattice, ends[end])
        if sublattice is None or sublattice not in modes.sublattices:
            return []
        return [Holder(sublattice, ends[end].offset)]

    # The other term may point the bond either way. The mode stays with the first site of the phonon's own link.
    assert isinstance(modes, LocalModes)
    holders = []
    for link in modes.links:
        if on_link(lattice, link).ends == ends:
            holders.append(Holder(link.source, ends[0].offset))
        elif on_link(lattice, link.reverse()).ends == ends:
            holders.append(Holder(link.source, ends[1].offset))
    return holders
