"""[[bond]]: a term on pairs of sites. Phonons on bonds find their places here too.

A *link* is a bond that every cell has: from one sublattice there to another in the cell at some offset.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

from ...algebra import inputs
from ...algebra.formula import Formula
from ...crystal.bonds import Link, find_links, orbit_links
from ...energy.polynomial import Monomial, seen_from
from ...errors import InputError, warn
from ..input_types import Numbers, OperatorLike
from ..lowering.images import TWO_ENDS, image_places, images_text, warn_if_repeated
from ..lowering.lowering import Lowering, Term
from ..lowering.operators import Expansion, Symbols
from ..lowering.placement import Places, on_link
from ..lowering.value import Value

if TYPE_CHECKING:
    from .phonon import Phonon

MAX_LINKS_SHOWN = 6  # in a warning, which a far shell would otherwise fill


@dataclass(frozen=True, eq=False)
class Bond(Term):
    """A term on pairs of sites, such as an exchange: H = sum over bonds of strength * operator, with each bond once.

    Give either `operator` or `exchange`, and one of `shell`, `offsets` and `between`. For a real crystal, and for any
    operator that changes when i and j swap, `between` is the safe choice. For three or more sites, use `Cluster`.

    Args:
        operator: A formula in the operators of the two ends, such as "dot(S_i, S_j)", or a Hermitian matrix on the
            product of their spaces. A formula may hold parameters, the time t, the position, disorder and coordinates.
        strength: Its factor (default 1): a number, a formula, an array with a value for each bond in the order of
            `Lattice.bonds`, or a function of t that returns one.
        shell: The bonds of one length: 1 for nearest neighbours, 2 for the next, and so on.
        offsets: A list of cells. A bond goes from the first of `sublattices` in cell 0 to the second in each of these.
        sublattices: Those of i and j, counting the cell's magnetic sites from 0. With `offsets` they are needed if the
            cell has several sites. With `shell` they keep only the bonds from the first to the second.
        between: The fractional positions of the two ends of one bond, which may be atoms without a spin. Symmetry
            turns the operator for each image of that bond. An operator that the bond's symmetry forbids is refused.
        exchange: In place of an operator, J of S_i . J . S_j: a number or a 3 x 3 matrix, whose entries may be
            formulas. A positive J is antiferromagnetic.
        where: A condition on the middle of the bond, such as "rx < 2". The default is everywhere.

    >>> ferromagnet = Bond("dot(S_i, S_j)", -1, shell=1)
    >>> xxz = Bond(exchange=[[1, 0, 0], [0, 1, 0], [0, 0, "Delta"]], offsets=[[1, 0]])
    >>> kitaev = Bond("K * Sz_i * Sz_j", between=[[0, 0, 0], [0, 0, 1]])
    """

    operator: OperatorLike | None = None
    strength: Value = 1.0
    _: KW_ONLY
    shell: int | None = None
    offsets: Numbers = None
    sublattices: Sequence[int] | None = None
    between: Numbers = None
    exchange: Numbers = None
    where: str | None = None

    section = "bond"

    def _lower(self, lowering: Lowering, key: str) -> None:
        operator = self._operator(key)
        if self.between is None:
            self._lower_on_links(lowering, key, operator)
        else:
            self._lower_on_images(lowering, key, operator)

    def _operator(self, key: str) -> OperatorLike:
        """The one that was given, or the formula of the exchange."""
        if inputs.at_most_one(key, self, ("operator", "exchange")) is None:
            raise InputError(f"{key}.operator", "it is missing. Add it, or give exchange.")
        if self.operator is not None:
            return self.operator
        return _exchange_formula(self.exchange, f"{key}.exchange")

    def _lower_on_links(self, lowering: Lowering, key: str, operator: OperatorLike) -> None:
        """On a shell or at offsets, with the same operator on every link."""
        links, places = bond_places(lowering, key, self)
        if not len(places):
            return
        expansions = lowering.add_operator(key, operator, self.strength, self.where, places)
        if isinstance(self.strength, str | float | int):  # arrays and functions cannot be told apart by their text
            _refuse_reversed_copies(lowering, key, links, expansions)
        warn_of_direction(lowering, key, self, operator, links)
        lowering.summarise(key, lowering.operator_text(key, operator) + links_text(links), len(places), "bonds")

    def _lower_on_images(self, lowering: Lowering, key: str, operator: OperatorLike) -> None:
        """On the images of `between`. Its ends may be atoms without a spin, which no link could name."""
        places = image_places(lowering, key, self, "between", TWO_ENDS)
        if not len(places):
            _warn_of_no_bonds(key)
            return
        lowering.add_operator(key, operator, self.strength, self.where, places)
        warn_if_repeated(lowering, key, places, operator)
        text = lowering.operator_text(key, operator) + images_text(lowering, places)
        lowering.summarise(key, text, len(places), "bonds")


def _exchange_formula(exchange: object, key: str) -> str:
    """S_i . J . S_j as a formula, from a number or a 3 x 3 matrix J."""
    matrix = inputs.listed(exchange)
    if not isinstance(matrix, list):
        return f"{_factor_text(matrix, key)} * dot(S_i, S_j)"
    rows = [inputs.items(row) for row in matrix]
    if [len(row) for row in rows] != [3, 3, 3]:
        raise InputError(key, "give a number, or a 3 x 3 matrix as three rows.")
    products = []
    for a, row in zip("xyz", rows):
        for b, entry in zip("xyz", row):
            factor = _factor_text(entry, key)
            if factor != "0.0":
                products.append(f"{factor} * S{a}_i * S{b}_j")
    return " + ".join(products) or "0 * dot(S_i, S_j)"


def _factor_text(entry: object, key: str) -> str:
    """A number with all its digits, or a formula in brackets. It is parsed first, so it cannot escape them."""
    if isinstance(entry, str):
        return f"({Formula(entry, key).text})"
    return repr(inputs.number(entry, key))


def bond_places(lowering: Lowering, key: str, term: "Bond | Phonon") -> tuple[list[Link], Places]:
    """The links between magnetic sites that a term names, and their places, in the same order."""
    lattice = lowering.lattice
    if term.between is None:
        links = find_links(lattice, key, term.shell, term.offsets, term.sublattices)
        places = Places(lattice, [on_link(lattice, link) for link in links])
    else:
        places = image_places(lowering, key, term, "between", TWO_ENDS)
        carried = places.placements[0].carried
        assert carried is not None
        links = orbit_links(lattice, carried.orbit, f"{key}.between")
    if not len(places):
        _warn_of_no_bonds(key)
    return links, places


def _warn_of_no_bonds(key: str) -> None:
    warn(f"{key} has no bonds: all of them cross an open edge.")


def links_text(links: list[Link]) -> str:
    """Such as " on 0->1[0, 0], 0->1[-1, 0]": the sublattices and the offset of each link."""
    return " on " + ", ".join(f"{link.source}->{link.target}{list(link.offset)}" for link in links)


def _refuse_reversed_copies(lowering: Lowering, key: str, links: list[Link], expansions: list[Expansion]) -> None:
    """Refuse the same term on a bond and on its reverse, as comes from a list that has both i -> j and j -> i."""
    values = lowering.given_text(key, "strength", "where")
    for link, expansion in zip(links, expansions):
        reversed_copy = (link.reverse(), values, _fingerprint(_from_far_end(expansion, link)))
        earlier = lowering.seen.get(reversed_copy)
        if earlier:
            raise InputError(
                key, f"it lists a bond of {earlier} in the other direction, which would count twice. Keep one."
            )
        lowering.seen[link, values, _fingerprint(expansion)] = key


def warn_of_direction(
    lowering: Lowering, key: str, term: "Bond | Phonon", operator: OperatorLike, links: list[Link]
) -> None:
    """Warn if an operator on a shell depends on which way its bonds point.

    A shell points them by a convention that knows nothing of the crystal.
    """
    if term.shell is None:
        return
    # One link for each pair of sublattices is enough. Between two that the user has named, the direction is theirs.
    samples = {}
    for link in links:
        if term.sublattices is None or link.source == link.target:
            samples[link.source, link.target] = link
    if not all(_is_same_both_ways(lowering, key, operator, link) for link in samples.values()):
        shown_links = links_text(links[:MAX_LINKS_SHOWN]).strip()
        warn(
            f"{key}: the operator changes when i and j swap, so it depends on the direction that the shell chose "
            f"for each bond ({shown_links}). Name one bond with between, or list offsets."
        )


def _is_same_both_ways(lowering: Lowering, key: str, operator: OperatorLike, link: Link) -> bool:
    """Whether the operator gives the same polynomials on a link and on its reverse."""
    (forward,) = lowering.expansions(key, operator, [on_link(lowering.lattice, link)])
    try:
        (backward,) = lowering.expansions(key, operator, [on_link(lowering.lattice, link.reverse())])
    except InputError:  # the ends are of two kinds, and it makes sense in one order only
        backward = [{}] * len(forward)
    return all(_are_close(_from_far_end(there, link), back) for there, back in zip(forward, backward))


def _from_far_end(expansion: Expansion, link: Link) -> Expansion:
    """As seen from the cell of the link's second site, which owns the reversed link."""
    return {symbols: seen_from(polynomial, link.offset) for symbols, polynomial in expansion.items()}


def _factors(expansion: Expansion) -> dict[tuple[Symbols, Monomial], float]:
    """All its numbers in one flat table."""
    return {
        (symbols, monomial): factor
        for symbols, polynomial in expansion.items()
        for monomial, factor in polynomial.items()
    }


def _fingerprint(expansion: Expansion) -> frozenset[tuple[Symbols, Monomial, str]]:
    """A hashable form, with ten digits of each factor, so that rounding does not hide a copy."""
    return frozenset((*product, f"{factor:.9e}") for product, factor in _factors(expansion).items())


def _are_close(left: Expansion, right: Expansion) -> bool:
    left_factors = _factors(left)
    right_factors = _factors(right)
    if left_factors.keys() != right_factors.keys():
        return False
    return all(math.isclose(factor, right_factors[product]) for product, factor in left_factors.items())
