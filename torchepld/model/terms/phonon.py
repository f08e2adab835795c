"""[[phonon]]: damped modes on sites, on bonds, or as plane waves."""

import functools
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch

from ...algebra.formula import Formula, Misuse, plain
from ...crystal.bonds import Link
from ...energy.coefficient import Coefficient
from ...energy.phonons.collective import DispersiveModes
from ...energy.phonons.modes import LocalModes, ModeSet
from ...energy.polynomial import IMAG, REAL, Component, Polynomial, Role, Variable, multiply
from ...errors import InputError
from ..lowering.images import image_places
from ..lowering.lowering import Lowering, Term, shown
from ..lowering.operators import OF_BOND, Coordinate, Expansion
from ..lowering.placement import Placement, Places, on_link, sublattice_of
from ..lowering.value import LocalVariable, Value, read_value
from ..site import ENDS, standard_names
from .bond import bond_places, links_text, warn_of_direction

WAVE_NAMES = ("kx", "ky", "kz", "k")
LOWEST_FREQUENCY = 1e-14  # of the highest: what rounding leaves of a formula's zero
VALUES = ("coupling", "frequency", "damping", "drive")


@dataclass(frozen=True, eq=False)
class Phonon(Term):
    """H = w |a|^2 + (g O + drive)(a + a*), with one damped mode per site and per operator O in `couples_to`.

    With `shell` or `offsets` the operators are two-site ones, and there is one mode per bond. If the coupling, the
    frequency or the damping is a formula in kx, ky, kz or k, the modes are plane waves. For couplings that mix
    sublattices or operators, use `PhononBands`.

    With `between` (one bond's fractional ends) or `at` (one site), symmetry turns the operators for each image.

    With a `name`, the coordinate a + a* may stand in any operator. Several modes are NAME0, NAME1, ..., and NAME is
    their vector. Without `couples_to` there is one mode, which only such operators couple.

    >>> einstein = Phonon("Q", coupling=0.5, frequency=0.5, damping=0.1)
    >>> named = Phonon("Qz2", name="x", coupling=0.4, frequency=1)  # then Onsite("0.05 * x**4") is a quartic well
    """

    couples_to: Any = None
    _: KW_ONLY
    coupling: Value | None = None
    frequency: Value
    damping: Value = 0.0
    drive: Value | None = None
    shell: int | None = None
    offsets: Any = None
    sublattices: Sequence[int] | None = None
    between: Any = None
    at: Any = None
    name: str | None = None
    where: str | None = None

    section, rank = "phonon", 1

    def _lower(self, lowering: Lowering, key: str) -> None:
        for missing in ("couples_to", "coupling"):
            if getattr(self, missing) is None and (
                self.name is None or (self.couples_to, self.coupling) != (None, None)
            ):
                raise InputError(f"{key}.{missing}", "it is missing. Add it.")
        values = [(name, getattr(self, name)) for name in VALUES[:3]]
        names = {each for name, x in values if isinstance(x, str) for each in Formula(x, f"{key}.{name}").names}
        dispersive = names & set(WAVE_NAMES) - set(lowering.sweep.values)
        on_bonds = self.shell is not None or self.offsets is not None or self.between is not None
        if self.at is not None and (on_bonds or dispersive):
            raise InputError(f"{key}.at", "it places one local mode per site. Remove it, or the bonds and any k.")
        if dispersive and on_bonds:
            raise InputError(key, "bond phonons cannot depend on k. Remove the shell or offsets, or the k.")
        first, links = len(lowering.system.phonons), []
        if dispersive:
            self._plane_waves(lowering, key)
        elif on_bonds:
            links = self._on_bonds(lowering, key)
        else:
            places = self._sites(lowering, key)
            self._add_set(lowering, key, self._read(lowering, key, places), places, range(len(places.placements)), [])
        sets = lowering.system.phonons[first:]
        if self.name is not None and sets:
            _name_coordinates(lowering, f"{key}.name", self.name, sets, on_bonds)
        operator = "0" if self.couples_to is None else shown(self.couples_to)
        text = f"w |a|^2 + g O (a + a*), O = {operator}, {lowering.given_text(key, *VALUES, 'where')}"
        lowering.summarise(key, text + (links_text(links) if links else ""), count_modes(lowering, sets), "modes")

    def _sites(self, lowering: Lowering, key: str) -> Places:
        if self.at is None:
            return lowering.site_places(key, self.sublattices)
        places = image_places(lowering, key, self, "at", range(1, 2))
        if not places.by_site:
            raise InputError(f"{key}.at", "the atom there has no spin. Give a magnetic site.")
        return places

    def _read(self, lowering: Lowering, key: str, places: Places) -> dict[str, Any]:
        """Its values over the `places`, and the expansions of its operators at each."""
        found: dict[str, Any] = {"expansions": [[{}] for _ in places.placements], "drive": None}
        if self.couples_to is not None:
            found["expansions"] = by_placement = lowering.expansions(
                f"{key}.couples_to", self.couples_to, places.placements
            )
            for n in range(max(map(len, by_placement))):
                parts = [
                    part for expansions in by_placement for each in expansions[n : n + 1] for part in each.values()
                ]
                lowering.warn_if_constant(f"{key}.couples_to", self.couples_to, parts)
        for name in VALUES:
            if name != "drive" or self.drive is not None:
                value = 0.0 if getattr(self, name) is None else getattr(self, name)
                found[name] = lowering.value(f"{key}.{name}", value, places, signed=name in ("coupling", "drive"))
        found["live"] = Coefficient.product(has_frequency(found["frequency"]), lowering.region(key, self.where, places))
        return found | {"symbols": lowering.symbol_values(f"{key}.couples_to", places)}

    def _on_bonds(self, lowering: Lowering, key: str) -> list[Link]:
        links, places = bond_places(lowering, key, self)
        if not len(places):
            return links
        read = self._read(lowering, key, places)
        if self.couples_to is not None:
            warn_of_direction(lowering, key, self, self.couples_to, links)
        # A site's first bond goes in one set of modes, its second in the next, and so on.
        ranks = [sum(other.source == link.source for other in links[:n]) for n, link in enumerate(links)]
        for rank in range(max(ranks) + 1):
            numbers = [n for n, each in enumerate(ranks) if each == rank]
            self._add_set(lowering, key, read, places, numbers, [links[n] for n in numbers])
        return links

    def _add_set(
        self, lowering: Lowering, key: str, read: dict[str, Any], places: Places, numbers: Any, links: list[Link]
    ) -> None:
        """One set of modes, held by the first ends of the placements `numbers`."""
        lattice, everywhere = lowering.lattice, lowering.everywhere
        holders = {sublattice_of(lattice, places.placements[n].ends[0]) or 0: n for n in numbers}
        by_site, exists = _by_site(places, holders)
        live = Coefficient.product(by_site(read["live"]), exists)
        coupling, frequency, damping, drive = (read[x] and Coefficient.product(by_site(read[x]), live) for x in VALUES)
        occupied = by_site(lowering.occupied(places))
        strength = functools.cache(
            lambda symbols: Coefficient.product(coupling, occupied, by_site(read["symbols"](symbols)))
        )
        slots = lowering.next_slots(max(len(read["expansions"][n]) for n in numbers))
        for sublattice, number in holders.items():
            real, imag = ([_coordinate(lowering, sublattice, kind, slot) for slot in slots] for kind in (REAL, IMAG))
            lowering.add(key, frequency, {(x, x): 1.0 for x in real + imag}, everywhere, sublattice, Role.HARMONIC)
            pushes: Expansion = {}
            for x, expansion in zip(real, read["expansions"][number]):
                for symbols, polynomial in expansion.items():
                    pushes.setdefault(symbols, {}).update(multiply(polynomial, {(x,): 2.0}))
            for symbols, polynomial in pushes.items():
                lowering.add(
                    key, strength(symbols), polynomial, everywhere, sublattice, None, places.placements[number]
                )
            if drive:
                lowering.add(f"{key}.drive", drive, {(x,): 2.0 for x in real}, everywhere, sublattice)
        values = {"coupling": coupling, "frequency": frequency, "damping": damping, "drive": drive, "live": live}
        lowering.system.phonons.append(
            LocalModes(key=key, lattice=lattice, slots=slots, sublattices=list(holders), links=links, **values)
        )

    def _plane_waves(self, lowering: Lowering, key: str) -> None:
        require_periodic(lowering, key)
        if self.where is not None:
            raise InputError(f"{key}.where", "plane waves fill the whole lattice. Remove where, or the k.")
        lattice, sublattices = lowering.lattice, lowering.sublattices(key, self.sublattices)
        inside = np.isin(np.arange(len(lattice.basis)), sublattices)
        exists = None if inside.all() else Coefficient.constant(np.tile(inside, lattice.cells))

        def dispersion(k: np.ndarray) -> tuple[Coefficient, Coefficient, Coefficient, Coefficient]:
            k = np.pad(k, ((0, 0), (0, 3 - k.shape[1]))).repeat(len(lattice.basis), 0)
            columns = [*k.T.copy(), np.linalg.norm(k, axis=1)]
            variables = {name: LocalVariable(lambda _, x=x: x) for name, x in zip(WAVE_NAMES, columns)}  # type: ignore[misc]

            def value(name: str, **options: Any) -> Coefficient:
                given = 0.0 if getattr(self, name) is None else getattr(self, name)
                found = read_value(given, f"{key}.{name}", lowering.sweep, 1, variables=variables, **options)
                lowering.system.in_k.add(lowering.system.given.setdefault(f"{key}.{name}", found))
                return found

            w = value("frequency", signed=False)
            live = Coefficient.product(has_frequency(w), exists)
            return (
                value("coupling", ignore=live, complex_allowed=True),
                w,
                value("damping", ignore=live, signed=False),
                live,
            )

        sources = (
            [{}]
            if self.couples_to is None
            else lowering.site_operators(f"{key}.couples_to", self.couples_to, sublattices)
        )
        fields: dict[str, Any] = {"sources": sources, "sublattices": sublattices, "dispersion": dispersion}
        fields["drive"] = (
            None if self.drive is None else lowering.value(f"{key}.drive", self.drive, lowering.everywhere)
        )
        fields |= zip(("coupling", "frequency", "damping", "live"), dispersion(lattice.wave_vectors()))
        add_collective(lowering, DispersiveModes, key, len(sources), **fields)


def _coordinate(lowering: Lowering, sublattice: int, kind: str, slot: int) -> Variable:
    return Variable(sublattice, lowering.system.origin, Component(kind, slot))


def _by_site(places: Places, holders: dict[int, int]) -> tuple[Any, Coefficient | None]:
    """What takes a value from the items to the sites that hold them; and 0 where a held bond crosses an edge."""
    if places.by_site:
        return lambda value: value, None
    lattice = places.lattice
    item, exists = np.zeros((2, lattice.cells, len(lattice.basis)), np.int64)
    exists[:] = 1
    for sublattice, number in holders.items():
        item[:, sublattice], exists[:, sublattice] = places.items(number), places.inside(places.placements[number])
    return lambda value: value and value.take(item.ravel()), None if exists.all() else Coefficient.constant(exists)


def has_frequency(frequency: Coefficient) -> Coefficient:
    return Coefficient.derive(lambda w: (w > LOWEST_FREQUENCY * w.amax(-1, keepdim=True)).to(torch.float64), frequency)


def require_periodic(lowering: Lowering, key: str) -> None:
    if not all(lowering.lattice.periodic):
        raise InputError(key, "plane-wave phonons need a periodic lattice. Set lattice.periodic = true.")


def add_collective(lowering: Lowering, kind: type, key: str, count: int, **fields: Any) -> None:
    numbers = {"slots": lowering.next_slots(count), "fields": lowering.next_fields(len(fields["sources"]))}
    modes = kind(key=key, lattice=lowering.lattice, **numbers, **fields)
    lowering.system.phonons.append(modes)
    lowering.add_long_range(modes)


def count_modes(lowering: Lowering, sets: list[ModeSet]) -> int:
    lattice, count = lowering.lattice, 0
    for modes in sets:
        live = np.broadcast_to(modes.live.initial(lowering.sweep.select([0]))[0], lattice.sites)
        count += len(modes.slots) * int(live.reshape(lattice.cells, -1)[:, modes.sublattices].sum())
    return count


def _name_coordinates(lowering: Lowering, key: str, name: Any, sets: list[Any], on_bonds: bool) -> None:
    system, count = lowering.system, len(sets[0].slots)
    if not isinstance(name, str) or not (name := plain(name)).isidentifier() or name.endswith(ENDS):
        raise InputError(key, 'give a name of letters, digits and underscores, such as "x".')
    names = [name] if count == 1 else [f"{name}{n}" for n in range(count)]
    taken = {*system.coordinates, *system.sweep.values, *lowering.random_variables, "t"}
    if clash := sorted({name, *names} & taken.union(*map(standard_names, system.sites))):
        raise InputError(key, f"{clash[0]} already names a parameter, an operator or a coordinate. Choose another.")

    def at(placement: Placement, end: int, number: int) -> Polynomial:
        held = [(modes, holder) for modes in sets for holder in _holders(modes, placement, end)]
        if len(held) != 1:
            what = "bond" if on_bonds else "site"
            raise Misuse(f"{names[number]} does not name one mode on every {what} of this term. Use the same {what}s.")
        ((modes, holder),) = held
        return {(Variable(*holder, Component(REAL, modes.slots[number])),): 2.0}

    for number, each in enumerate(names):
        system.coordinates[each] = Coordinate(functools.partial(at, number=number), on_bonds)
    system.coordinates.setdefault(name, tuple(names))


def _holders(modes: Any, placement: Placement, end: int) -> list[tuple[int, tuple[int, ...]]]:
    """The sites that hold a mode of this set at that end, or on that bond."""
    lattice, ends = modes.lattice, placement.ends
    if end != OF_BOND or len(ends) == 1:
        sublattice = sublattice_of(lattice, ends[end])
        return [(sublattice, ends[end].offset)] if sublattice is not None and sublattice in modes.sublattices else []
    found = []
    for link in modes.links:
        if on_link(lattice, link).ends == ends:
            found.append((link.source, ends[0].offset))
        elif on_link(lattice, link.reverse()).ends == ends:
            found.append((link.source, ends[1].offset))
    return found
