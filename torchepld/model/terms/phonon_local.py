"""The modes of a `Phonon` that sit on sites or on bonds. Their whole energy goes into the polynomial.

Bosons are stored in the slots of sites, so a bond's modes are *held* by its first site. In the real variables of the
polynomial, w |a|^2 is w (Re a^2 + Im a^2), and a + a* is 2 Re a.
"""

import functools
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...crystal.bonds import Link
from ...energy.coefficient import Coefficient
from ...energy.phonons.modes import LocalModes
from ...energy.polynomial import IMAG, REAL, Component, Polynomial, Role, Variable, multiply
from ...errors import InputError
from ..lowering.images import ONE_END, image_places
from ..lowering.lowering import Lowering
from ..lowering.operator_checks import warn_if_constant
from ..lowering.operators import Expansion, Symbols
from ..lowering.placement import Places, sublattice_of
from .bond import bond_places, warn_of_direction
from .mode_sets import has_frequency

if TYPE_CHECKING:
    from .phonon import Phonon


class PlacedPhonon(NamedTuple):
    """A `Phonon` as it was read at its `places`. The coefficients run over their items."""

    places: Places
    operators: list[list[Expansion]]  # the O, by placement and then by mode
    coupling: Coefficient
    frequency: Coefficient
    damping: Coefficient
    drive: Coefficient | None
    live: Coefficient  # 1 where there is a frequency and `where` holds
    symbol_values: Callable[[Symbols], Coefficient | None]  # of the symbols in the operators


def add_site_modes(lowering: Lowering, key: str, term: "Phonon") -> None:
    """Add one set of modes, on some sublattices or on the images of `at`."""
    if term.at is None:
        places = lowering.site_places(key, term.sublattices)
    else:
        places = image_places(lowering, key, term, "at", ONE_END)
        if not places.by_site:
            raise InputError(f"{key}.at", "the atom there has no spin. Give a magnetic site.")
    phonon = _read_phonon(lowering, key, term, places)
    _add_set(lowering, key, phonon, list(range(len(places.placements))), links=[])


def add_bond_modes(lowering: Lowering, key: str, term: "Phonon") -> list[Link]:
    """Add the modes on bonds, in as many sets as one site has bonds to hold. Returns the links."""
    links, places = bond_places(lowering, key, term)
    if not len(places):
        return links
    phonon = _read_phonon(lowering, key, term, places)
    if term.couples_to is not None:
        warn_of_direction(lowering, key, term, term.couples_to, links)

    # A site's first bond goes in one set of modes, its second in the next, and so on.
    numbers_by_set: dict[int, list[int]] = defaultdict(list)
    bonds_held = Counter[int]()
    for number, link in enumerate(links):
        numbers_by_set[bonds_held[link.source]].append(number)
        bonds_held[link.source] += 1
    for numbers in numbers_by_set.values():
        _add_set(lowering, key, phonon, numbers, [links[number] for number in numbers])
    return links


def _read_phonon(lowering: Lowering, key: str, term: "Phonon", places: Places) -> PlacedPhonon:
    """Read the term's operators and values, once for all of its sets."""
    operators = _read_operators(lowering, f"{key}.couples_to", term, places)
    coupling = lowering.value(f"{key}.coupling", term._value_or_zero("coupling"), places)
    frequency = lowering.value(f"{key}.frequency", term._value_or_zero("frequency"), places, signed=False)
    damping = lowering.value(f"{key}.damping", term._value_or_zero("damping"), places, signed=False)
    drive = None if term.drive is None else lowering.value(f"{key}.drive", term.drive, places)
    live = Coefficient.product(has_frequency(frequency), lowering.region(key, term.where, places))
    symbol_values = lowering.symbol_values(f"{key}.couples_to", places)
    return PlacedPhonon(places, operators, coupling, frequency, damping, drive, live, symbol_values)


def _read_operators(lowering: Lowering, key: str, term: "Phonon", places: Places) -> list[list[Expansion]]:
    """The operator of each mode at each placement. Without `couples_to` there is one mode, whose operator is 0."""
    if term.couples_to is None:
        return [[{}] for _ in places.placements]
    by_placement = lowering.expansions(key, term.couples_to, places.placements)
    for mode in range(max(map(len, by_placement))):
        # A group may be shorter on some kinds of site.
        of_mode = [expansions[mode] for expansions in by_placement if mode < len(expansions)]
        polynomials = [polynomial for expansion in of_mode for polynomial in expansion.values()]
        warn_if_constant(lowering.system, key, term.couples_to, polynomials)
    return by_placement


class _Holders:
    """The sites that hold one set of modes, which are the first ends of some placements.

    Attributes:
        placement_numbers: For each sublattice that holds modes, the number of its placement.
        exists: Per site, 0 if its bond would cross an open edge. It is None if none does.
    """

    def __init__(self, places: Places, numbers: list[int]) -> None:
        lattice = places.lattice
        self.placement_numbers: dict[int, int] = {}
        for number in numbers:
            sublattice = sublattice_of(lattice, places.placements[number].ends[0])
            assert sublattice is not None  # the places of phonons are those of magnetic sites
            self.placement_numbers[sublattice] = number

        self.exists: Coefficient | None = None
        self._item_of_site: np.ndarray | None = None  # None if the items are the sites already
        if places.by_site:
            return
        item = np.zeros((lattice.cells, len(lattice.basis)), np.int64)
        exists = np.ones((lattice.cells, len(lattice.basis)), np.int64)
        for sublattice, number in self.placement_numbers.items():
            item[:, sublattice] = places.items(number)
            exists[:, sublattice] = places.inside(places.placements[number])
        self._item_of_site = item.ravel()
        if not exists.all():
            self.exists = Coefficient.constant(exists)

    def by_site(self, value: Coefficient) -> Coefficient:
        """Take a value from the term's items to the sites that hold them."""
        return value if self._item_of_site is None else value.take(self._item_of_site)


def _add_set(lowering: Lowering, key: str, phonon: PlacedPhonon, numbers: list[int], links: list[Link]) -> None:
    """Add one set of modes: those of the placements `numbers`, which for bonds are the `links`."""
    holders = _Holders(phonon.places, numbers)
    live = Coefficient.product(holders.by_site(phonon.live), holders.exists)

    def where_live(value: Coefficient) -> Coefficient:
        return Coefficient.product(holders.by_site(value), live)

    coupling = where_live(phonon.coupling)
    frequency = where_live(phonon.frequency)
    damping = where_live(phonon.damping)
    drive = None if phonon.drive is None else where_live(phonon.drive)
    occupied = lowering.occupied(phonon.places)
    if occupied is not None:
        occupied = holders.by_site(occupied)

    @functools.cache
    def coupling_with(symbols: Symbols) -> Coefficient:
        """g times the symbols of a part of the operators. A vacancy uncouples a mode, which goes on moving."""
        symbol_value = phonon.symbol_values(symbols)
        if symbol_value is not None:
            symbol_value = holders.by_site(symbol_value)
        return Coefficient.product(coupling, occupied, symbol_value)

    sites = lowering.everywhere
    origin = lowering.system.origin
    slots = lowering.next_slots(max(len(phonon.operators[number]) for number in numbers))
    for sublattice, number in holders.placement_numbers.items():
        real_parts = [Variable(sublattice, origin, Component(REAL, slot)) for slot in slots]
        imaginary_parts = [Variable(sublattice, origin, Component(IMAG, slot)) for slot in slots]

        squares: Polynomial = {(part, part): 1.0 for part in real_parts + imaginary_parts}
        lowering.add(key, frequency, squares, sites, sublattice, Role.HARMONIC)

        placement = phonon.places.placements[number]
        for symbols, polynomial in _coupling_energy(phonon.operators[number], real_parts).items():
            lowering.add(key, coupling_with(symbols), polynomial, sites, sublattice, placement=placement)

        if drive is not None:
            coordinates: Polynomial = {(part,): 2.0 for part in real_parts}
            lowering.add(f"{key}.drive", drive, coordinates, sites, sublattice)

    modes = LocalModes(
        key=key,
        lattice=lowering.lattice,
        slots=slots,
        sublattices=list(holders.placement_numbers),
        links=links,
        coupling=coupling,
        frequency=frequency,
        damping=damping,
        drive=drive,
        live=live,
    )
    lowering.system.phonons.append(modes)


def _coupling_energy(operators: list[Expansion], real_parts: list[Variable]) -> Expansion:
    """The sum of O (a + a*) over the modes of one placement."""
    energy: Expansion = {}
    for real_part, operator in zip(real_parts, operators):
        for symbols, polynomial in operator.items():
            # Each mode's monomials hold its own coordinate, so none of them is there yet.
            energy.setdefault(symbols, {}).update(multiply(polynomial, {(real_part,): 2.0}))
    return energy
