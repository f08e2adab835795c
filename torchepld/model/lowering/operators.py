"""From an operator as a user writes it to polynomials in a system's variables.

An *operator* is a formula such as "Sz**2" or "J * dot(S_i, S_j)", or a Hermitian matrix. It is first *read*, for ends
of given kinds, into an `Operator`. That is then *expanded* at a placement: its expectation becomes polynomials in the
moments and coordinates there. *Symbols* are the factors that do not depend on the state, such as J or cos(t). They are
kept apart from the polynomials and become coefficients, so that a sweep compiles once.

Of names that are spelt alike, a site's standard and own operators come first, then parameters, then everything else.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...algebra.formula import Formula, Misuse
from ...algebra.operator_formula import Meaning, evaluate_operators
from ...algebra.operator_sum import Operator
from ...algebra.operators import chop
from ...energy.polynomial import Polynomial, Variable, add, multiply
from ...energy.system import SiteOperator, System
from ...errors import InputError
from ..site import Site, algebras_of
from ..site_operators import (
    END_SUFFIXES,
    constant_names,
    derived_names,
    matrix_operator,
    operator_entries,
    standard_names,
)
from .placement import Placement, on_site, sublattice_of

OF_BOND = -1  # in place of the number of an end, for a coordinate that belongs to the bond as a whole

Symbols = tuple[str, ...]  # formulas in the parameters, the time, the position and the disorder, to be multiplied
Expansion = dict[Symbols, Polynomial]  # an expectation: the sum of each product of symbols times its polynomial
EndSites = tuple[Site | None, ...]  # the kind of site at each end, or None for an atom without a spin
Moments = tuple[tuple[int, int], ...]  # a product of moments, each as (end, index into that site's basis)
Coordinates = tuple[tuple[int, str], ...]  # a product of coordinates, each as (end or OF_BOND, name)


class Coordinate(NamedTuple):
    """A name for a linear function of the bosons, such as a displacement or a phonon's a + a*.

    `System.coordinates` maps each name to one of these, or for a vector to the tuple of its components' names.
    """

    at: Callable[[Placement, int], Polynomial]  # from a placement, and the number of an end or `OF_BOND`
    of_bond: bool = False  # then it takes no _i or _j


def sites_at(system: System, placement: Placement) -> EndSites:
    """The kind of site at each end of a placement."""
    sublattices = (sublattice_of(system.lattice, end) for end in placement.ends)
    return tuple(None if sublattice is None else system.sites[sublattice] for sublattice in sublattices)


def read_operators(
    system: System, value: object, key: str, sites: Sequence[Site | None], symbols: Collection[str] | None
) -> list[Operator]:
    """The operators in a formula, a matrix or a list of them, on ends of the kinds `sites`.

    The parameters and the further names in `symbols` stay symbolic. With None there, the operator is one to measure or
    to couple to, which has no coefficient. Parameters then become numbers. And since it is read on one kind of site
    after the other, a name that only other kinds have is 0.
    """
    operators = []
    for entry in operator_entries(value, key):
        if isinstance(entry, str):
            formula = Formula(entry, key)
            operators += evaluate_operators(formula, _meanings(system, formula, sites, symbols))
        else:
            operators.append(matrix_operator(entry, key, sites))
    return operators


def _meanings(
    system: System, formula: Formula, sites: Sequence[Site | None], symbols: Collection[str] | None
) -> dict[str, Meaning]:
    """What each name means in this formula. They are added from the lowest precedence to the highest."""
    parameters = system.sweep.values
    names = constant_names()
    names |= _names_at_ends(sites, derived_names)
    names |= _coordinate_names(system, _suffixes(sites))
    if symbols is None:
        names |= {name: functools.partial(_fixed_parameter, system, name) for name in parameters}
    else:
        names |= {name: functools.partial(Operator.symbol, name) for name in (*symbols, *parameters)}
    standard = _names_at_ends(sites, standard_names)
    names |= standard
    system.sweep.used |= formula.names - standard.keys()  # a parameter that an operator hides has not been used

    if symbols is None:
        for name in formula.names - names.keys():
            names |= _zero_if_other_sites_have(system, name)
    for name in sorted(formula.names - names.keys()):
        explanation = _why_unknown(system, name, names, sites, symbols)
        if explanation:
            raise formula.error(explanation)
    return names


def _suffixes(sites: Sequence[Site | None]) -> tuple[str, ...]:
    """What follows a name at each end: _i, _j, ..., or nothing on a single site."""
    return END_SUFFIXES[: len(sites)] if len(sites) > 1 else ("",)


def _names_at_ends(sites: Sequence[Site | None], names_of: Callable[[Site], dict[str, Meaning]]) -> dict[str, Meaning]:
    """Each site's names with the suffix of its end, as operators on all ends together."""
    algebras = algebras_of(sites)

    def at_end(meaning: Meaning, end: int) -> Operator | list[Operator]:
        on_one_site = meaning()
        if isinstance(on_one_site, list):
            return [component.at(end, algebras) for component in on_one_site]
        return Operator.of(on_one_site).at(end, algebras)

    names: dict[str, Meaning] = {}
    for end, (site, suffix) in enumerate(zip(sites, _suffixes(sites))):
        if site is not None:
            for name, meaning in names_of(site).items():
                names[name + suffix] = functools.partial(at_end, meaning, end)
    return names


def _coordinate_names(system: System, suffixes: Sequence[str]) -> dict[str, Meaning]:
    """The bosons' names: those of sites at each end, and those of bonds without a suffix."""

    def meaning(name: str, end: int) -> Operator | list[Operator]:
        entry = system.coordinates[name]
        if isinstance(entry, Coordinate):
            return Operator.coordinate(end, name)
        return [Operator.coordinate(end, component) for component in entry]

    names: dict[str, Meaning] = {}
    for name, entry in system.coordinates.items():
        first_component = entry if isinstance(entry, Coordinate) else system.coordinates[entry[0]]
        if first_component.of_bond:
            names[name] = functools.partial(meaning, name, OF_BOND)
        else:
            for end, suffix in enumerate(suffixes):
                names[name + suffix] = functools.partial(meaning, name, end)
    return names


def _fixed_parameter(system: System, name: str) -> complex:
    """The one value of a parameter."""
    value = system.sweep.values[name]
    if value.ndim or isinstance(value, Tensor):
        raise Misuse(f"{name} is swept or asks for gradients. Here an operator takes only fixed parameters.")
    return complex(value)


def _zero_if_other_sites_have(system: System, name: str) -> dict[str, Meaning]:
    """The name as 0, or as a group of zeros, if some kind of site has it. Otherwise nothing."""
    meanings = ((derived_names(site) | standard_names(site)).get(name) for site in system.sites)
    meaning = next(filter(None, meanings), None)
    if meaning is None:
        return {}
    elsewhere = meaning()
    zero = [Operator.of(0)] * len(elsewhere) if isinstance(elsewhere, list) else Operator.of(0)
    return {name: lambda: zero}


def _why_unknown(
    system: System, name: str, known: Collection[str], sites: Sequence[Site | None], symbols: Collection[str] | None
) -> str | None:
    """The message for a name that is one of the usual slips. Any other is left to the formula's own message."""
    suffixes = _suffixes(sites)
    has_several_ends = len(sites) > 1
    stem = name[:-2]
    suffix = name[-2:]
    if suffix in END_SUFFIXES and stem in (symbols or ()):
        return f"{stem} belongs to the bond or cluster as a whole. Write it without {suffix}."
    if has_several_ends and suffix in END_SUFFIXES[len(sites) :] and stem + END_SUFFIXES[0] in known:
        return f"this term has {len(sites)} sites, so none is {suffix}. Use a [[cluster]] with more."
    if symbols is None and name in ("t", "rx", "ry", "rz"):
        return f"{name} cannot stand in this operator. To measure by place, use record.q or profiles."
    if has_several_ends and name + END_SUFFIXES[0] in known:
        spellings = " or ".join(name + end_suffix for end_suffix in suffixes)
        return f"{name} needs a site. Write {spellings}."
    for site in system.sites:
        names_of_site = {standard + end_suffix for end_suffix in suffixes for standard in standard_names(site)}
        if name in names_of_site:
            return f"{name} does not exist on every site of this term. Name the term's sublattices."
    return None


def expand(system: System, operator: Operator, placement: Placement, key: str) -> Expansion:
    """The operator's expectation at a placement in the cell at the origin."""
    # Terms that differ only in their moments are kept together, so that on one site they can become one matrix.
    groups: dict[tuple[Symbols, Coordinates], dict[Moments, float]] = defaultdict(dict)
    for product, factor in operator.expectation().items():
        groups[product.symbols, product.coordinates][product.labels] = factor

    parts: dict[Symbols, list[Polynomial]] = defaultdict(list)
    for (symbols, coordinates), moments in groups.items():
        polynomial = _in_moments(system, moments, placement)
        for end, name in coordinates:
            try:
                polynomial = multiply(polynomial, system.coordinates[name].at(placement, end))
            except Misuse as misuse:
                raise InputError(key, str(misuse)) from None
        parts[symbols].append(polynomial)

    totals = {symbols: add(polynomials) for symbols, polynomials in parts.items()}
    return {symbols: total for symbols, total in totals.items() if total}


def _in_moments(system: System, terms: dict[Moments, float], placement: Placement) -> Polynomial:
    """The sum of factor * moments, in the system's variables. Its table of operators gains any new matrix."""

    def sublattice_at(end: int) -> int:
        sublattice = sublattice_of(system.lattice, placement.ends[end])
        assert sublattice is not None  # an atom without a spin has no moments
        return sublattice

    @functools.cache
    def variable(end: int, index: int) -> Variable:
        sublattice = sublattice_at(end)
        matrix = system.sites[sublattice]._algebra.basis[index]
        return system.moment(matrix, sublattice, placement.ends[end].offset)

    varying_terms = {moments: factor for moments, factor in terms.items() if moments}
    if len(placement.ends) == 1 and len(varying_terms) > 1 and system.sites[sublattice_at(0)].mode == "SU(N)":
        return _as_one_moment(system, sublattice_at(0), varying_terms, constant=terms.get((), 0.0))

    polynomials = []
    for moments, factor in terms.items():
        monomial = tuple(sorted(variable(end, index) for end, index in moments))
        polynomials.append({monomial: factor})
    return add(polynomials)


def _as_one_moment(system: System, sublattice: int, terms: dict[Moments, float], constant: float) -> Polynomial:
    """On one SU(N) site each term is one basis matrix. They are summed, as one moment is cheaper than many."""
    basis = system.sites[sublattice]._algebra.basis
    matrix = chop(np.sum([factor * basis[index] for ((_, index),), factor in terms.items()], 0))
    size = float(np.abs(matrix).max())  # taken out, so that multiples of one operator share a row of the table
    moment = system.moment(matrix / size, sublattice, system.origin)
    return add([{(moment,): size, (): constant}])


def read_site_operators(
    system: System, value: object, key: str, sublattices: Sequence[int] | None = None
) -> list[SiteOperator]:
    """One-site operators, for a measurement or a coupling, on some `sublattices` or on all.

    One that only some kinds of site have is 0 on the others.
    """
    if sublattices is None:
        sublattices = system.sublattices
    operators: list[SiteOperator] = []
    for entry in operator_entries(value, key):
        by_sublattice = _polynomials_by_sublattice(system, entry, key, sublattices)
        # A group may be longer on one kind of site than on another, as G is.
        for component in range(max(map(len, by_sublattice.values()))):
            operator = {}
            for sublattice, polynomials in by_sublattice.items():
                if component < len(polynomials) and polynomials[component]:
                    operator[sublattice] = polynomials[component]
            operators.append(operator)
    return operators


def _polynomials_by_sublattice(
    system: System, entry: object, key: str, sublattices: Sequence[int]
) -> dict[int, list[Polynomial]]:
    """The components of one formula or matrix, on each sublattice where it makes sense. It must on at least one."""

    @functools.cache
    def read(site: Site) -> list[Operator]:
        return read_operators(system, entry, key, [site], None)

    by_sublattice = {}
    errors = []
    for sublattice in sublattices:
        try:
            operators = read(system.sites[sublattice])
            placement = on_site(system.lattice, sublattice)
            expansions = [expand(system, operator, placement, key) for operator in operators]
        except InputError as error:
            errors.append(error)
        else:
            by_sublattice[sublattice] = [expansion.get((), {}) for expansion in expansions]  # there are no symbols
    if not by_sublattice:
        raise errors[0]
    return by_sublattice


def has_group(system: System, name: str) -> bool:
    """Whether "S" or "Q" is that group on some site, and is not zero there, as Q is on a spin 1/2."""
    for site in set(system.sites):
        meaning = standard_names(site).get(name)
        if meaning is None or name in site._user_operators:
            continue
        group = meaning()
        if isinstance(group, list) and any(operator.expectation() for operator in group):
            return True
    return False
