"""From the description of a model to its `System`. All input is checked here, once; each term lowers itself."""

import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch

from ...algebra.formula import Condition, Formula
from ...algebra.operator_sum import Operator
from ...algebra.rotation import Turn
from ...crystal.bonds import sublattice_list
from ...crystal.grid import shifted_cells
from ...crystal.lattice import atoms_matching
from ...crystal.symmetry import Orbit, Symmetry, find_symmetry
from ...energy.coefficient import Coefficient, take_items
from ...energy.long_range import LongRange, PairTerm
from ...energy.phonons.atoms import find_atoms
from ...energy.polynomial import (
    FIELD,
    PRESENCE,
    Component,
    Interaction,
    Monomial,
    Polynomial,
    Role,
    Variable,
    difference,
    multiply,
)
from ...energy.system import SiteOperator, Summary, System
from ...errors import InputError, warn
from ..site import single, spaces_of
from .images import allowed
from .operators import Expansion, expand, read_operators, read_site_operators, sites_at
from .placement import End, Placement, Places, on_site, sublattice_of
from .value import LocalVariable, formula_coefficient, read_value

if TYPE_CHECKING:
    from ..model import Model

POSITION = ("rx", "ry", "rz")
ONE = Coefficient.constant(1)


class Term:
    """A part of a model. Its dataclass fields are the keys of the run file's table `section`."""

    section: ClassVar[str]
    rank: ClassVar[int] = 2  # those that define names go first: 0 for values, 1 for coordinates

    def _lower(self, lowering: "Lowering", key: str) -> None:
        raise NotImplementedError

    def _finish(self, lowering: "Lowering", key: str) -> None:
        """Called once all terms have been lowered."""


def lower(model: "Model", ensembles: int = 1) -> System:
    return model._lower(ensembles)


class Lowering:
    """What terms use to add themselves to `system`."""

    def __init__(self, system: System) -> None:
        self.system, self.lattice, self.sweep = system, system.lattice, system.sweep
        self.everywhere = Places.everywhere(system.lattice)
        self.random_variables: dict[str, Callable[[Places], LocalVariable]] = {}
        self.seen: dict[Any, str] = {}  # what terms note down in order to notice duplicates, and their keys

    @functools.cached_property
    def symmetry(self) -> Symmetry:
        return find_symmetry(self.lattice, self.system.sites)

    def variables(self, places: Places) -> dict[str, LocalVariable]:
        found = {name: LocalVariable(lambda _, n=n: places.positions[n]) for n, name in enumerate(POSITION)}  # type: ignore[misc]
        return found | {name: make(places) for name, make in self.random_variables.items()}

    def value(self, key: str, value: Any, places: Places, **options: Any) -> Coefficient:
        if isinstance(value, str):
            formula, known = Formula(value, key), {*self.sweep.values, *self.random_variables}
            if misplaced := sorted(formula.names & self.system.coordinates.keys() - known):
                raise formula.error(f"{misplaced[0]} is a coordinate. Move it into the operator.")
        found = read_value(value, key, self.sweep, len(places), variables=self.variables(places), **options)
        self.system.given.setdefault(key, found)
        return found

    def region(self, key: str, where: Any, places: Places) -> Coefficient | None:
        """1 where the condition holds."""
        if where is None:
            return None
        found = formula_coefficient(Condition(where, f"{key}.where"), self.sweep, self.variables(places))
        self.system.given[f"{key}.where"] = found
        if found.vanishes(self.sweep.select()):
            extent = ", ".join(f"{name} from {r.min():g} to {r.max():g}" for name, r in zip(POSITION, places.positions))
            warn(f"{key}.where holds nowhere, so the term has no effect. It could act at {extent}.")
        return found

    def occupied(self, places: Places) -> Coefficient | None:
        """0 for the items that touch a vacancy."""
        occupancy, lattice = self.system.occupancy, self.lattice
        if occupancy is None or places.by_site:
            return occupancy

        def sites(placement: Placement, end: int) -> np.ndarray:
            sublattice = sublattice_of(lattice, placement.ends[end])
            cells = shifted_cells(lattice, placement.ends[end].offset)
            return np.full(lattice.cells, -1) if sublattice is None else cells * len(lattice.basis) + sublattice

        ends = [places.gather([sites(each, n) for each in places.listed]) for n in range(len(places.listed[0].ends))]

        def at_all_ends(table: torch.Tensor) -> torch.Tensor:
            padded = torch.nn.functional.pad(table, (0, 1), value=1)  # an atom without a spin is never vacant
            return functools.reduce(torch.mul, (take_items(padded, end) for end in ends))

        return Coefficient.derive(at_all_ends, occupancy)

    def sublattices(self, key: str, value: Any) -> list[int]:
        return sorted(set(sublattice_list(self.lattice, value, f"{key}.sublattices")))

    def site_places(self, key: str, sublattices: Any) -> Places:
        return Places(self.lattice, [on_site(self.lattice, b) for b in self.sublattices(key, sublattices)])

    def atom_places(self, key: str, names: Any) -> Places:
        """The atoms with these elements or labels, magnetic or not."""
        atoms = atoms_matching(self.lattice.crystal, names, f"{key}.atoms")
        return Places(self.lattice, [Placement((End(atom, self.system.origin),)) for atom in atoms])

    def expansions(
        self, key: str, value: Any, placements: Sequence[Placement], one: bool = False
    ) -> list[list[Expansion]]:
        """By placement and by operator."""
        symbols = ("t", *POSITION, *self.random_variables)

        @functools.cache
        def read(sites: tuple[Any, ...]) -> list[Operator]:
            operators = read_operators(self.system, value, key, sites, symbols)
            return [single(operators, key)] if one else operators

        @functools.cache
        def symmetric(sites: tuple[Any, ...], orbit: Orbit) -> list[Operator]:
            return allowed(self, key, read(sites), orbit, sites, modes=not one)

        def operators_at(placement: Placement) -> list[Operator]:
            sites = sites_at(self.system, placement)
            if placement.carried is None:
                return read(sites)
            turn = Turn(placement.carried.rotation, spaces_of(sites))
            return [turn.operator(operator) for operator in symmetric(sites, placement.carried.orbit)]

        return [
            [expand(self.system, each, placement, key) for each in operators_at(placement)] for placement in placements
        ]

    def site_operators(self, key: str, value: Any, sublattices: Sequence[int]) -> list[SiteOperator]:
        """Of the electrons alone, and without symbols."""
        found = read_site_operators(self.system, value, key, sublattices)
        for operator in found:
            if any(each.is_coordinate for part in operator.values() for monomial in part for each in monomial):
                raise InputError(key, "it must be an operator of the electrons. Remove the coordinate.")
            self.warn_if_constant(key, value, list(operator.values()))
        return found

    def warn_if_constant(self, key: str, value: Any, polynomials: list[Polynomial]) -> None:
        if isinstance(value, str | list) and not any(monomial for each in polynomials for monomial in each):
            shown, site = repr(value) if isinstance(value, str) else "an operator", self.system.sites[0]
            where = f"spin {site.spin:g}" if site.spin and len(set(self.system.sites)) == 1 else "this site"
            atoms = find_atoms(self.system)
            frozen = " Atoms move only along vibrations.components." * bool(atoms and len(atoms.axes) < 3)
            warn(f"{key}: {shown} is a constant on {where}, so it has no effect on the electrons.{frozen}")

    def symbol_value(self, key: str, symbols: tuple[str, ...], places: Places) -> Coefficient | None:
        """The product of an expansion's symbols."""
        if not symbols:
            return None
        text = symbols[0] if len(symbols) == 1 else " * ".join(f"({symbol})" for symbol in symbols)
        return read_value(text, key, self.sweep, len(places), variables=self.variables(places))

    def _warn_if_too_short(self, key: str, polynomials: list[Polynomial]) -> None:
        """A product of k components of one dipole carries the factors 1 - n / 2s, for n < k."""
        short = {
            b: site.spin for b, site in enumerate(self.system.sites) if site.mode == "dipole" and 2 * site.spin % 1
        }
        for monomial in (monomial for polynomial in polynomials for monomial in polynomial) if short else ():
            powers = Counter(variable.site for variable in monomial if not variable.is_coordinate)
            for (sublattice, _), rank in powers.items():
                if 2 * short.get(sublattice, rank) < rank - 1:
                    return warn(
                        f"{key}.operator has rank {rank}, which a spin {short[sublattice]:g} is too short for: in the "
                        'dipole mode its sign may be reversed. Use site.mode = "classical".'
                    )

    def symbol_values(self, key: str, places: Places) -> Callable[[tuple[str, ...]], Coefficient | None]:
        """Gives the product of an expansion's symbols, as one coefficient for all placements."""

        @functools.cache
        def product(symbols: tuple[str, ...]) -> Coefficient | None:
            if found := self.symbol_value(key, symbols, places):
                self.system.given[f"{key}: {found.text}" if key in self.system.given else key] = found
            return found

        return product

    def add_operator(self, key: str, operator: Any, strength: Any, where: Any, places: Places) -> list[Expansion]:
        """Add strength * operator at all `places`, and return its expansion at each."""
        expansions = [each for (each,) in self.expansions(f"{key}.operator", operator, places.placements, one=True)]
        polynomials = [polynomial for expansion in expansions for polynomial in expansion.values()]
        self.warn_if_constant(f"{key}.operator", operator, polynomials)
        self._warn_if_too_short(key, polynomials)
        factors = [self.value(f"{key}.strength", strength, places), self.region(key, where, places)]
        if any(not each.is_coordinate for polynomial in polynomials for monomial in polynomial for each in monomial):
            factors.append(self.occupied(places))
        symbol_values = self.symbol_values(f"{key}.operator", places)
        coefficient = functools.cache(lambda symbols: Coefficient.product(*factors, symbol_values(symbols)))
        for number, expansion in enumerate(expansions):
            for symbols, polynomial in expansion.items() if places.counts[number] else ():
                self.add(key, coefficient(symbols), polynomial, places, number)
        is_uniform = not any(coefficient(symbols).per_place for expansion in expansions for symbols in expansion)
        if is_uniform and all(self.lattice.periodic) and _cancels(expansions):
            warn(
                f"{key} has no effect: its copies on neighbouring sites or bonds cancel. Check its signs and its ends."
            )
        return expansions

    def add(
        self,
        key: str,
        coefficient: Coefficient,
        polynomial: Polynomial,
        places: Places,
        number: int,
        role: Role | None = None,
        placement: Placement | None = None,
    ) -> None:
        """Add coefficient * polynomial in every cell, with the items of placement `number`."""
        by_role: dict[Role, Polynomial] = defaultdict(dict)
        for monomial, factor in self._cut_at_edges(polynomial, placement or places.placements[number]).items():
            has_boson = any(variable.is_coordinate for variable in monomial)
            by_role[role or (Role.COUPLING if has_boson else Role.ELECTRONIC)][monomial] = factor
        items = places.items(number) if coefficient.per_place else None
        self.system.interactions += [Interaction(key, each, coefficient, part, items) for each, part in by_role.items()]

    def _cut_at_edges(self, polynomial: Polynomial, placement: Placement) -> Polynomial:
        """Variables read 0 beyond an open edge. A monomial that misses some cell of its placement gets its presence."""
        offsets = {end.offset for end in placement.ends}
        if all(self.lattice.periodic) or len(offsets) == 1:
            return polynomial
        found: Polynomial = {}
        for monomial, factor in polynomial.items():
            missed = offsets - {variable.offset for variable in monomial}
            found |= multiply({monomial: factor}, {tuple(Variable(0, each, PRESENCE) for each in sorted(missed)): 1})
        return found

    def next_slots(self, count: int) -> range:
        return range(self.system.modes, self.system.modes + count)

    def next_fields(self, count: int) -> range:
        first = sum(len(term.fields) for term in self.system.long_range)
        return range(first, first + count)

    def add_long_range(self, term: LongRange) -> None:
        """The local energy gains field * source. A set of modes must also be added to `system.phonons`."""
        system, role = self.system, Role.PAIR_FIELD if isinstance(term, PairTerm) else Role.MODE_FIELD
        system.long_range.append(term)
        for number, source in zip(term.fields, term.sources):
            for sublattice, polynomial in source.items():
                field: Polynomial = {(Variable(sublattice, system.origin, Component(FIELD, number)),): 1.0}
                self.add(
                    term.key, system.occupancy or ONE, multiply(polynomial, field), self.everywhere, sublattice, role
                )

    def summarise(self, key: str, formula: str, count: int, counts: str = "") -> None:
        self.system.summaries.append(Summary(key, formula, count, counts))

    def given_text(self, key: str, *names: str) -> str:
        """Such as "coupling = g, frequency = 0.5"."""
        given = self.system.given
        return ", ".join(f"{name} = {given[f'{key}.{name}'].text}" for name in names if f"{key}.{name}" in given)

    def operator_text(self, key: str, operator: Any) -> str:
        where = self.given_text(key, "where").replace(" =", "", 1)
        return f"({self.system.given[f'{key}.strength'].text}) * ({shown(operator)}){' ' * bool(where)}{where}"


def _cancels(expansions: list[Expansion]) -> bool:
    """Whether a term that holds variables adds up to a constant over a periodic lattice."""
    totals: dict[tuple[tuple[str, ...], Monomial], float] = defaultdict(float)
    largest = 0.0
    for expansion in expansions:
        for symbols, polynomial in expansion.items():
            for monomial, factor in polynomial.items():
                if monomial:
                    # Products that differ by a whole cell are the same, once they are summed over all cells.
                    origin = monomial[0].offset
                    at_origin = tuple(each._replace(offset=difference(each.offset, origin)) for each in monomial)
                    totals[symbols, at_origin] += factor
                    largest = max(largest, abs(factor))
    return bool(totals) and max(map(abs, totals.values())) < 1e-12 * largest


def shown(operator: Any) -> str:
    return str(operator) if isinstance(operator, str) or isinstance(operator[0], str) else "a matrix"
