"""From an operator as a user writes it to polynomials in a system's variables.

An *operator* is a formula such as "Sz**2" or "J * dot(S_i, S_j)", or a Hermitian matrix. Of names that are spelt alike,
a site's standard and own operators come first, then parameters, then everything else.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...algebra.formula import Formula, Misuse
from ...algebra.operator_formula import Meaning, evaluate_operators
from ...algebra.operator_sum import Operator
from ...algebra.operators import chop
from ...energy.polynomial import Polynomial, Variable, add, multiply
from ...energy.system import SiteOperator, System
from ...errors import InputError
from ..site import ENDS, Site, algebras_of, constant_names, entries, further_names, matrix_operator, standard_names
from .placement import Placement, on_site, sublattice_of

OF_BOND = -1
Expansion = dict[tuple[str, ...], Polynomial]  # by the formulas in the parameters that multiply each part


class Coordinate(NamedTuple):
    """A name for a linear function of the bosons. `at` takes a placement, and the number of an end or `OF_BOND`."""

    at: Callable[[Placement, int], Polynomial]
    of_bond: bool = False  # then it takes no _i or _j


def sites_at(system: System, placement: Placement) -> tuple[Site | None, ...]:
    sublattices = (sublattice_of(system.lattice, end) for end in placement.ends)
    return tuple(None if sublattice is None else system.sites[sublattice] for sublattice in sublattices)


def read_operators(
    system: System, value: Any, key: str, sites: Sequence[Site | None], symbols: Collection[str] | None
) -> list[Operator]:
    """On ends of these kinds. Parameters and further `symbols` stay symbolic; with None, parameters become numbers.

    With None the operator is read on one kind of site after the other, so a name that only other kinds have is 0.
    """
    found = []
    for entry in entries(value, key):
        if isinstance(entry, str):
            formula = Formula(entry, key)
            found += evaluate_operators(formula, _names(system, formula, sites, symbols))
        else:
            found.append(matrix_operator(entry, key, sites))
    return found


def _names(
    system: System, formula: Formula, sites: Sequence[Site | None], symbols: Collection[str] | None
) -> dict[str, Meaning]:
    algebras = algebras_of(sites)
    suffixes = ENDS[: len(sites)] if len(sites) > 1 else ("",)

    def moved(meaning: Meaning, end: int) -> Any:
        found = meaning()
        return (
            [part.at(end, algebras) for part in found]
            if isinstance(found, list)
            else Operator.of(found).at(end, algebras)
        )

    def by_end(names_of: Callable[[Site], dict[str, Meaning]]) -> dict[str, Meaning]:
        return {
            name + suffix: functools.partial(moved, meaning, end)
            for end, (site, suffix) in enumerate(zip(sites, suffixes))
            for name, meaning in (names_of(site) if site else {}).items()
        }

    names = constant_names() | by_end(further_names) | _coordinate_names(system, suffixes)
    names |= {name: functools.partial(Operator.symbol, name) for name in (*(symbols or ()), *system.sweep.values)}
    if symbols is None:
        names |= {name: functools.partial(_fixed_parameter, system, name) for name in system.sweep.values}
    standard = by_end(standard_names)
    names |= standard
    system.sweep.used |= formula.names - standard.keys()
    if symbols is None:
        for name in formula.names - names.keys():
            names |= _zero_like_on_other_sites(system, name)
    for name in sorted(formula.names - names.keys()):
        stem, suffix = name[:-2], name[-2:]
        if suffix in ENDS and stem in (symbols or ()):
            raise formula.error(f"{stem} belongs to the bond or cluster as a whole. Write it without {suffix}.")
        if suffix in ENDS[len(sites) :] and len(sites) > 1 and stem + ENDS[0] in names:
            raise formula.error(f"this term has {len(sites)} sites, so none is {suffix}. Use a [[cluster]] with more.")
        if symbols is None and name in ("t", "rx", "ry", "rz"):
            raise formula.error(f"{name} cannot stand in this operator. To measure by place, use record.q or profiles.")
        if len(sites) > 1 and name + ENDS[0] in names:
            raise formula.error(f"{name} needs a site. Write {' or '.join(name + suffix for suffix in suffixes)}.")
        if any(
            name in {each + suffix for suffix in suffixes for each in standard_names(kind)} for kind in system.sites
        ):
            raise formula.error(f"{name} does not exist on every site of this term. Name the term's sublattices.")
    return names


def _zero_like_on_other_sites(system: System, name: str) -> dict[str, Meaning]:
    """The name as 0, or as a group of zeros, if some kind of site has it."""
    for site in system.sites:
        if meaning := (further_names(site) | standard_names(site)).get(name):
            elsewhere = meaning()
            zero: Any = [Operator.of(0)] * len(elsewhere) if isinstance(elsewhere, list) else Operator.of(0)
            return {name: lambda zero=zero: zero}  # type: ignore[misc]
    return {}


def _fixed_parameter(system: System, name: str) -> complex:
    value = system.sweep.values[name]
    if value.ndim or isinstance(value, Tensor):
        raise Misuse(f"{name} is swept or asks for gradients. Here an operator takes only fixed parameters.")
    return complex(value)


def _coordinate_names(system: System, suffixes: Sequence[str]) -> dict[str, Meaning]:
    def meaning(name: str, end: int) -> Any:
        entry = system.coordinates[name]
        return (
            Operator.coordinate(end, name) if isinstance(entry, Coordinate) else [meaning(part, end) for part in entry]
        )

    names: dict[str, Meaning] = {}
    for name, entry in system.coordinates.items():
        of_bond = (entry if isinstance(entry, Coordinate) else system.coordinates[entry[0]]).of_bond
        for end, suffix in [(OF_BOND, "")] if of_bond else enumerate(suffixes):
            names[name + suffix] = functools.partial(meaning, name, end)
    return names


def expand(system: System, operator: Operator, placement: Placement, key: str) -> Expansion:
    """The operator's expectation at a placement in the cell at the origin."""
    parts: dict[tuple[Any, ...], dict[tuple[tuple[int, int], ...], float]] = defaultdict(dict)
    for product, factor in operator.expectation().items():
        parts[product.symbols, product.coordinates][product.labels] = factor
    found: dict[tuple[str, ...], list[Polynomial]] = defaultdict(list)
    for (symbols, coordinates), moments in parts.items():
        polynomial = _in_moments(system, moments, placement)
        for end, name in coordinates:
            try:
                polynomial = multiply(polynomial, system.coordinates[name].at(placement, end))
            except Misuse as misuse:
                raise InputError(key, str(misuse)) from None
        found[symbols].append(polynomial)
    return {symbols: total for symbols, polynomials in found.items() if (total := add(polynomials))}


def _in_moments(system: System, moments: dict[tuple[tuple[int, int], ...], float], placement: Placement) -> Polynomial:
    def site_of(end: int) -> tuple[Site, int]:
        sublattice = sublattice_of(system.lattice, placement.ends[end])
        assert sublattice is not None
        return system.sites[sublattice], sublattice

    @functools.cache
    def variable(end: int, index: int) -> Variable:
        site, sublattice = site_of(end)
        return system.moment(site._algebra.basis[index], sublattice, placement.ends[end].offset)

    linear = {labels: factor for labels, factor in moments.items() if labels}
    if len(placement.ends) == 1 and len(linear) > 1 and site_of(0)[0].mode == "SU(N)":
        # One matrix is cheaper than many.
        site, sublattice = site_of(0)
        matrix = chop(np.sum([factor * site._algebra.basis[index] for ((_, index),), factor in linear.items()], 0))
        size = float(np.abs(matrix).max())
        return add([{(system.moment(matrix / size, sublattice, system.origin),): size, (): moments.get((), 0.0)}])
    return add({tuple(sorted(variable(*label) for label in labels)): factor} for labels, factor in moments.items())


def read_site_operators(
    system: System, value: Any, key: str, sublattices: Sequence[int] | None = None
) -> list[SiteOperator]:
    """One-site operators, for a measurement or a coupling. One that only some kinds of site have is 0 on the others."""
    found: list[SiteOperator] = []
    for entry in entries(value, key):
        read = functools.cache(lambda site, entry=entry: read_operators(system, entry, key, [site], None))
        by_sublattice, errors = {}, []
        for sublattice in system.sublattices if sublattices is None else sublattices:
            try:
                operators, placement = read(system.sites[sublattice]), on_site(system.lattice, sublattice)
                by_sublattice[sublattice] = [expand(system, each, placement, key).get((), {}) for each in operators]
            except InputError as error:
                errors.append(error)
        if not by_sublattice:
            raise errors[0]
        for n in range(max(map(len, by_sublattice.values()))):
            found.append({b: parts[n] for b, parts in by_sublattice.items() if n < len(parts) and parts[n]})
    return found


def has_group(system: System, name: str) -> bool:
    """Whether "S" or "Q" is that group on some site, and is not zero there."""
    for site in set(system.sites):
        meaning = None if name in site._own else standard_names(site).get(name)
        if meaning and any(operator.expectation() for operator in meaning()):  # type: ignore[union-attr]
            return True
    return False
