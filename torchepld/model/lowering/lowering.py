"""From the description of a model to its `System`: the tools with which each term adds itself to the energy.

A term is strength * operator at some places. It is *lowered* to interactions, each a coefficient times a polynomial in
the sites' moments and the bosons' coordinates. A *key*, such as "bond[0].strength", names what the user wrote, for
messages and for `System.given`.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from enum import IntEnum
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import torch

from ...algebra.formula import Condition, Formula
from ...algebra.operator_sum import Operator
from ...algebra.rotation import Turn
from ...crystal.bonds import sublattice_list
from ...crystal.grid import shifted_cells
from ...crystal.lattice import Lattice, atoms_matching
from ...crystal.symmetry import Orbit, Symmetry, find_symmetry
from ...energy.coefficient import Coefficient, take_items
from ...energy.long_range import LongRange, PairTerm
from ...energy.polynomial import FIELD, PRESENCE, Component, Interaction, Polynomial, Role, Variable, multiply
from ...energy.system import SiteOperator, Summary, System
from ...errors import InputError, warn
from ..input_types import OperatorLike
from ..site import spaces_of
from ..site_operators import single_operator
from .images import symmetrised
from .operator_checks import cancels_over_lattice, warn_if_constant, warn_if_spin_too_short
from .operators import EndSites, Expansion, Symbols, expand, read_operators, read_site_operators, sites_at
from .placement import End, Placement, Places, on_site, sublattice_of
from .value import LocalVariable, Value, formula_coefficient, read_value

if TYPE_CHECKING:
    from ..model import Model

POSITION = ("rx", "ry", "rz")  # the names of the Cartesian position in formulas
ONE = Coefficient.constant(1)


class Rank(IntEnum):
    """When a term is lowered. Those that define names go before those that may use them."""

    RANDOM_NUMBERS = 0  # disorder and vacancies, on which any value may depend
    COORDINATES = 1  # phonons and atoms, whose coordinates may stand in any operator
    ENERGY = 2  # all other terms


class Term:
    """A part of a model. Its dataclass fields are the keys of the run file's table `section`."""

    section: ClassVar[str]
    rank: ClassVar[Rank] = Rank.ENERGY

    def _lower(self, lowering: "Lowering", key: str) -> None:
        """Check this term, which messages call `key`, and add it to `lowering.system`."""
        raise NotImplementedError

    def _finish(self, lowering: "Lowering", key: str) -> None:
        """Called once all terms have been lowered."""


def lower(model: "Model", ensembles: int = 1) -> System:
    """The `System` of a model, with `ensembles` members for each sweep point."""
    return model._lower(ensembles)


class Lowering:
    """What terms use to add themselves to `system`.

    Attributes:
        everywhere: All magnetic sites, as the places of a term.
        random_variables: For the name of each `Disorder`, what gives its numbers at some places.
        seen: What terms note down in order to notice duplicates, with the key of the term that did.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.lattice = system.lattice
        self.sweep = system.sweep
        self.everywhere = Places.everywhere(system.lattice)
        self.random_variables: dict[str, Callable[[Places], LocalVariable]] = {}
        self.seen: dict[Hashable, str] = {}

    @functools.cached_property
    def symmetry(self) -> Symmetry:
        """That of the crystal with its kinds of site. It is found only if a term asks for it."""
        return find_symmetry(self.lattice, self.system.sites)

    # Where a term acts

    def sublattices(self, key: str, value: Sequence[int] | None) -> list[int]:
        """Those that a term names, in order and each once. None stands for all."""
        return sorted(set(sublattice_list(self.lattice, value, f"{key}.sublattices")))

    def site_places(self, key: str, sublattices: Sequence[int] | None) -> Places:
        """The magnetic sites of some sublattices, or of all."""
        placements = [on_site(self.lattice, sublattice) for sublattice in self.sublattices(key, sublattices)]
        return Places(self.lattice, placements)

    def atom_places(self, key: str, names: str | Sequence[str]) -> Places:
        """The atoms with these elements or labels, magnetic or not."""
        atoms = atoms_matching(self.lattice.crystal, names, f"{key}.atoms")
        return Places(self.lattice, [Placement((End(atom, self.system.origin),)) for atom in atoms])

    # Its values

    def value(self, key: str, value: Value, places: Places, *, signed: bool = True) -> Coefficient:
        """Read a number, formula, array or function at the `places`. Unless it is `signed`, it may not be negative."""
        if isinstance(value, str):
            self._refuse_coordinates(Formula(value, key))
        coefficient = read_value(value, key, self.sweep, len(places), signed=signed, variables=self._variables(places))
        self.system.given.setdefault(key, coefficient)
        return coefficient

    def _refuse_coordinates(self, formula: Formula) -> None:
        """A value cannot depend on the state. But a parameter or a disorder may have a coordinate's name."""
        coordinates = self.system.coordinates.keys() - {*self.sweep.values, *self.random_variables}
        misplaced = sorted(formula.names & coordinates)
        if misplaced:
            raise formula.error(f"{misplaced[0]} is a coordinate. Move it into the operator.")

    def _variables(self, places: Places) -> dict[str, LocalVariable]:
        """The names that differ from place to place: the position, and any disorder."""

        def position(axis: int) -> LocalVariable:
            return LocalVariable(lambda _members: places.positions[axis])  # worked out only if a formula uses it

        variables = {name: position(axis) for axis, name in enumerate(POSITION)}
        return variables | {name: at_places(places) for name, at_places in self.random_variables.items()}

    def region(self, key: str, where: str | None, places: Places) -> Coefficient | None:
        """1 where the condition holds and 0 elsewhere, or None if there is no condition."""
        if where is None:
            return None
        holds = formula_coefficient(Condition(where, f"{key}.where"), self.sweep, self._variables(places))
        self.system.given[f"{key}.where"] = holds
        if holds.vanishes(self.sweep.select()):
            extent = ", ".join(f"{name} from {r.min():g} to {r.max():g}" for name, r in zip(POSITION, places.positions))
            warn(f"{key}.where holds nowhere, so the term has no effect. It could act at {extent}.")
        return holds

    def occupied(self, places: Places) -> Coefficient | None:
        """0 for the items that touch a vacancy and 1 for the others, or None if the model has no vacancies."""
        occupancy = self.system.occupancy
        if occupancy is None or places.by_site:
            return occupancy
        sites_by_end = []  # (items,) for each end
        for end in range(len(places.listed[0].ends)):
            by_placement = [_site_numbers(self.lattice, placement.ends[end]) for placement in places.listed]
            sites_by_end.append(places.gather(by_placement))

        def at_all_ends(table: torch.Tensor) -> torch.Tensor:
            # An atom without a spin has the number -1, so it reads the 1 that is appended: it is never vacant.
            padded = torch.nn.functional.pad(table, (0, 1), value=1)
            return functools.reduce(torch.mul, (take_items(padded, sites) for sites in sites_by_end))

        return Coefficient.derive(at_all_ends, occupancy)

    def symbol_value(self, key: str, symbols: Symbols, places: Places) -> Coefficient | None:
        """The product of the symbols of one part of an `Expansion`, or None if it has none."""
        if not symbols:
            return None
        text = symbols[0] if len(symbols) == 1 else " * ".join(f"({symbol})" for symbol in symbols)
        return read_value(text, key, self.sweep, len(places), variables=self._variables(places))

    def symbol_values(self, key: str, places: Places) -> Callable[[Symbols], Coefficient | None]:
        """`symbol_value` with a memory, so that all placements of a term share one coefficient for each product."""

        @functools.cache
        def product(symbols: Symbols) -> Coefficient | None:
            coefficient = self.symbol_value(key, symbols, places)
            if coefficient is not None:
                # An operator may hold several products, and each needs an entry of its own.
                unique_key = f"{key}: {coefficient.text}" if key in self.system.given else key
                self.system.given[unique_key] = coefficient
            return coefficient

        return product

    # Its operators

    def expansions(
        self, key: str, value: OperatorLike, placements: Sequence[Placement], scalar: bool = False
    ) -> list[list[Expansion]]:
        """The polynomials of the operators in `value`, by placement and then by operator.

        A `scalar` is one operator that enters the energy as it is. Otherwise each couples to a mode of its own.
        """
        symbols = ("t", *POSITION, *self.random_variables)

        @functools.cache
        def read(sites: EndSites) -> list[Operator]:
            operators = read_operators(self.system, value, key, sites, symbols)
            return [single_operator(operators, key)] if scalar else operators

        @functools.cache
        def read_symmetric(sites: EndSites, orbit: Orbit) -> list[Operator]:
            return symmetrised(self, key, read(sites), orbit, sites, coupled_to_modes=not scalar)

        def operators_at(placement: Placement) -> list[Operator]:
            sites = sites_at(self.system, placement)
            if placement.carried is None:
                return read(sites)
            turn = Turn(placement.carried.rotation, spaces_of(sites))
            return [turn.operator(operator) for operator in read_symmetric(sites, placement.carried.orbit)]

        by_placement = []
        for placement in placements:
            by_placement.append([expand(self.system, operator, placement, key) for operator in operators_at(placement)])
        return by_placement

    def site_operators(self, key: str, value: OperatorLike, sublattices: Sequence[int]) -> list[SiteOperator]:
        """One-site operators of the electrons alone and without symbols, as friction and collective modes need them."""
        operators = read_site_operators(self.system, value, key, sublattices)
        for operator in operators:
            polynomials = list(operator.values())
            if any(variable.is_coordinate for variable in _variables_in(polynomials)):
                raise InputError(key, "it must be an operator of the electrons. Remove the coordinate.")
            warn_if_constant(self.system, key, value, polynomials)
        return operators

    # Adding to the energy

    def add_operator(
        self, key: str, operator: OperatorLike, strength: Value, where: str | None, places: Places
    ) -> list[Expansion]:
        """Add strength * operator at all `places`, and return its expansion at each placement."""
        operator_key = f"{key}.operator"
        by_placement = self.expansions(operator_key, operator, places.placements, scalar=True)
        expansions = [expansion for (expansion,) in by_placement]
        polynomials = [polynomial for expansion in expansions for polynomial in expansion.values()]
        warn_if_constant(self.system, operator_key, operator, polynomials)
        warn_if_spin_too_short(self.system, operator_key, polynomials)

        factors = [self.value(f"{key}.strength", strength, places), self.region(key, where, places)]
        # A vacancy has lost its spin and not its atom, so a term in the coordinates alone stays.
        if any(not variable.is_coordinate for variable in _variables_in(polynomials)):
            factors.append(self.occupied(places))
        symbol_values = self.symbol_values(operator_key, places)

        @functools.cache
        def coefficient(symbols: Symbols) -> Coefficient:
            return Coefficient.product(*factors, symbol_values(symbols))

        for number, expansion in enumerate(expansions):
            if places.counts[number] == 0:
                continue  # this placement crosses an open edge in every cell
            for symbols, polynomial in expansion.items():
                self.add(key, coefficient(symbols), polynomial, places, number)

        is_uniform = not any(coefficient(symbols).per_place for expansion in expansions for symbols in expansion)
        if is_uniform and all(self.lattice.periodic) and cancels_over_lattice(expansions):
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
        """Add coefficient * polynomial in every cell.

        Args:
            key: The term that it belongs to.
            coefficient: A value over the items of `places`.
            polynomial: As seen from the cell that owns it.
            places: Those of the coefficient.
            number: Which of their placements says what item each cell takes.
            role: By default each monomial's own: a coupling if it holds a boson, and else electronic.
            placement: What must lie on the lattice for the term to exist. By default it is placement `number`.
        """
        polynomial = self._cut_at_edges(polynomial, placement or places.placements[number])
        by_role: dict[Role, Polynomial] = defaultdict(dict)
        for monomial, factor in polynomial.items():
            has_boson = any(variable.is_coordinate for variable in monomial)
            default_role = Role.COUPLING if has_boson else Role.ELECTRONIC
            by_role[role or default_role][monomial] = factor
        items = places.items(number) if coefficient.per_place else None
        for part_role, part in by_role.items():
            self.system.interactions.append(Interaction(key, part_role, coefficient, part, items))

    def _cut_at_edges(self, polynomial: Polynomial, placement: Placement) -> Polynomial:
        """Make the whole polynomial vanish wherever its placement crosses an open edge.

        Variables read 0 beyond the edge, which removes a monomial that has one in every cell of the placement. Any
        other, such as the u_i^2 of a spring, is multiplied by the presence of the cells that it misses.
        """
        offsets = {end.offset for end in placement.ends}
        if all(self.lattice.periodic) or len(offsets) == 1:
            return polynomial
        cut: Polynomial = {}
        for monomial, factor in polynomial.items():
            missed = offsets - {variable.offset for variable in monomial}
            presences = tuple(Variable(0, offset, PRESENCE) for offset in sorted(missed))
            cut |= multiply({monomial: factor}, {presences: 1})
        return cut

    def next_slots(self, count: int) -> range:
        """The next free slots for bosons. They are taken once the modes have joined `system.phonons`."""
        return range(self.system.modes, self.system.modes + count)

    def next_fields(self, count: int) -> range:
        """The next free numbers for the fields of a long-range term. `add_long_range` takes them."""
        first = sum(len(term.fields) for term in self.system.long_range)
        return range(first, first + count)

    def add_long_range(self, term: LongRange) -> None:
        """The local energy gains field * source. A set of modes must also be added to `system.phonons`."""
        system = self.system
        system.long_range.append(term)
        role = Role.PAIR_FIELD if isinstance(term, PairTerm) else Role.MODE_FIELD
        occupancy = system.occupancy or ONE
        for number, source in zip(term.fields, term.sources):
            for sublattice, polynomial in source.items():
                field: Polynomial = {(Variable(sublattice, system.origin, Component(FIELD, number)),): 1.0}
                self.add(term.key, occupancy, multiply(polynomial, field), self.everywhere, sublattice, role)

    # What `show` prints

    def summarise(self, key: str, formula: str, count: int, counts: str = "") -> None:
        """Give the term its line: how it was understood, and its `count` of what it `counts`, such as "bonds"."""
        self.system.summaries.append(Summary(key, formula, count, counts))

    def given_text(self, key: str, *names: str) -> str:
        """Those of the named values that the term has, as in "coupling = g, frequency = 0.5"."""
        texts = []
        for name in names:
            value = self.system.given.get(f"{key}.{name}")
            if value is not None:
                texts.append(f"{name} = {value.text}")
        return ", ".join(texts)

    def operator_text(self, key: str, operator: OperatorLike) -> str:
        """What `add_operator` added, as in "(-J) * (Sz_i * Sz_j) where rx < 2"."""
        strength = self.system.given[f"{key}.strength"]
        text = f"({strength.text}) * ({shown(operator)})"
        region = self.system.given.get(f"{key}.where")
        if region is not None:
            text += f" where {region.text}"
        return text


def shown(operator: OperatorLike) -> str:
    """A formula, or a list of them, as it was written. A matrix would be too long."""
    if isinstance(operator, str) or isinstance(operator[0], str):
        return str(operator)
    return "a matrix"


def _site_numbers(lattice: Lattice, end: End) -> np.ndarray:
    """(cells,): the site at this end of each cell's copy of a placement, or -1 for an atom without a spin."""
    sublattice = sublattice_of(lattice, end)
    if sublattice is None:
        return np.full(lattice.cells, -1)
    return shifted_cells(lattice, end.offset) * len(lattice.basis) + sublattice


def _variables_in(polynomials: list[Polynomial]) -> Iterator[Variable]:
    """Every factor of every monomial."""
    for polynomial in polynomials:
        for monomial in polynomial:
            yield from monomial
