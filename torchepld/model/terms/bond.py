"""[[bond]]: a term on pairs of sites."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ...algebra import inputs
from ...algebra.formula import Formula
from ...crystal.bonds import Link, find_links, orbit_links
from ...energy.polynomial import seen_from
from ...errors import InputError, warn
from ..lowering.images import image_places, images_text, warn_if_repeated
from ..lowering.lowering import Lowering, Term
from ..lowering.operators import Expansion
from ..lowering.placement import Places, on_link
from ..lowering.value import Value


@dataclass(frozen=True, eq=False)
class Bond(Term):
    """H = strength * operator on each bond, once: those of a `shell`, or at cell `offsets` between two `sublattices`.

    Or `between` gives the fractional ends of one bond, and symmetry turns the operator for each of its images.

    In place of an operator, `exchange` is J of S_i . J . S_j: a number, or a 3 x 3 matrix. Its entries may be formulas.
    A positive J is antiferromagnetic.

    >>> ferromagnet = Bond("dot(S_i, S_j)", -1, shell=1)
    >>> xxz = Bond(exchange=[[1, 0, 0], [0, 1, 0], [0, 0, "Delta"]], offsets=[[1, 0]])
    >>> kitaev = Bond("K * Sz_i * Sz_j", between=[[0, 0, 0], [0, 0, 1]])
    """

    operator: Any = None
    strength: Value = 1.0
    _: KW_ONLY
    shell: int | None = None
    offsets: Any = None
    sublattices: Sequence[int] | None = None
    between: Any = None
    exchange: Any = None
    where: str | None = None

    section = "bond"

    def _lower(self, lowering: Lowering, key: str) -> None:
        operator = self._operator(key)
        if self.between is not None:
            return self._lower_images(lowering, key, operator)
        links, places = bond_places(lowering, key, self)
        if not len(places):
            return
        expansions = lowering.add_operator(key, operator, self.strength, self.where, places)
        if isinstance(self.strength, str | float | int):
            _refuse_twins(lowering, key, links, expansions)
        warn_of_direction(lowering, key, self, operator, links)
        lowering.summarise(key, lowering.operator_text(key, operator) + links_text(links), len(places), "bonds")

    def _lower_images(self, lowering: Lowering, key: str, operator: Any) -> None:
        """Its ends may be atoms without a spin."""
        places = image_places(lowering, key, self, "between", range(2, 3))
        if not len(places):
            return warn(f"{key} has no bonds: all of them cross an open edge.")
        lowering.add_operator(key, operator, self.strength, self.where, places)
        warn_if_repeated(lowering, key, places, operator)
        text = lowering.operator_text(key, operator) + images_text(lowering, places)
        lowering.summarise(key, text, len(places), "bonds")

    def _operator(self, key: str) -> Any:
        if inputs.at_most_one(key, self, ("operator", "exchange")) is None:
            raise InputError(f"{key}.operator", "it is missing. Add it, or give exchange.")
        if self.exchange is None:
            return self.operator
        key, rows = f"{key}.exchange", inputs.listed(self.exchange)
        if not isinstance(rows, list):
            return f"{_factor(rows, key)} * dot(S_i, S_j)"
        rows = [inputs.listed(row) for row in rows]
        if [len(row) if isinstance(row, list) else 0 for row in rows] != [3, 3, 3]:
            raise InputError(key, "give a number, or a 3 x 3 matrix as three rows.")
        factors = {f"S{a}_i * S{b}_j": _factor(x, key) for a, row in zip("xyz", rows) for b, x in zip("xyz", row)}
        return " + ".join(f"{x} * {pair}" for pair, x in factors.items() if x != "0.0") or "0 * dot(S_i, S_j)"


def _factor(entry: Any, key: str) -> str:
    return f"({Formula(entry, key).text})" if isinstance(entry, str) else repr(inputs.number(entry, key))


def bond_places(lowering: Lowering, key: str, term: Any) -> tuple[list[Link], Places]:
    if term.between is None:
        links = find_links(lowering.lattice, key, term.shell, term.offsets, term.sublattices)
        places = Places(lowering.lattice, [on_link(lowering.lattice, link) for link in links])
    else:
        places = image_places(lowering, key, term, "between", range(2, 3))
        assert places.placements[0].carried
        links = orbit_links(lowering.lattice, places.placements[0].carried.orbit, f"{key}.between")
    if not len(places):
        warn(f"{key} has no bonds: all of them cross an open edge.")
    return links, places


def links_text(links: list[Link]) -> str:
    return " on " + ", ".join(f"{link.source}->{link.target}{list(link.offset)}" for link in links)


def _from_far_end(expansion: Expansion, link: Link) -> Expansion:
    return {symbols: seen_from(polynomial, link.offset) for symbols, polynomial in expansion.items()}


def _fingerprint(expansion: Expansion) -> frozenset[Any]:
    return frozenset(
        (s, monomial, f"{factor:.9e}") for s, part in expansion.items() for monomial, factor in part.items()
    )


def _refuse_twins(lowering: Lowering, key: str, links: list[Link], expansions: list[Expansion]) -> None:
    values = lowering.given_text(key, "strength", "where")
    for link, expansion in zip(links, expansions):
        if twin := lowering.seen.get((link.reverse(), values, _fingerprint(_from_far_end(expansion, link)))):
            raise InputError(
                key, f"it lists a bond of {twin} in the other direction, which would count twice. Keep one."
            )
        lowering.seen[link, values, _fingerprint(expansion)] = key


def _same(left: Expansion, right: Expansion) -> bool:
    flat = [{(s, m): x for s, part in each.items() for m, x in part.items()} for each in (left, right)]
    return flat[0].keys() == flat[1].keys() and all(math.isclose(x, flat[1][name]) for name, x in flat[0].items())


def warn_of_direction(lowering: Lowering, key: str, term: Any, operator: Any, links: list[Link]) -> None:
    """A shell points its bonds by a convention that knows nothing of the crystal."""
    if term.shell is None:
        return
    chosen = {link[:2]: link for link in links if term.sublattices is None or link.source == link.target}
    for link in chosen.values():
        (forward,) = lowering.expansions(key, operator, [on_link(lowering.lattice, link)])
        try:
            (backward,) = lowering.expansions(key, operator, [on_link(lowering.lattice, link.reverse())])
        except InputError:
            backward = [{}] * len(forward)
        if not all(_same(_from_far_end(one, link), other) for one, other in zip(forward, backward)):
            return warn(
                f"{key}: the operator changes when i and j swap, so it depends on the direction that the shell chose "
                f"for each bond ({links_text(links[:6]).strip()}). Name one bond with between, or list offsets."
            )
