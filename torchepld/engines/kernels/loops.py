"""Many neighbours become loops over tables, so that the code does not grow with the number of bonds.

A *turn* of a loop handles one contact. Its other sites are its *ends*, numbered from 0; a bond has one. Contacts can
share a loop if they have the same *shape*: the same products of variables, whichever sites the ends are. What differs
from turn to turn comes from tables: where the ends are, and the constant *weight* of each product.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ...energy.polynomial import Component
from .contacts import Contact, OwnMonomial, SiteAddress
from .expression import ROUNDING, tidy
from .program import OWN_NAME, block_text, indented
from .tables import ANY_ITEM, KINDS, Resources, ScaleOf, Slot

# A site with up to this many products that hold other sites' variables has them all written out.
MAX_PRODUCTS_WRITTEN_OUT = 160
# Fewer contacts of one shape are not worth a loop.
MIN_TURNS = 4
# Up to this many products of a turn, each has its own sum, so that none waits for another.
MAX_SEPARATE_SUMS = 12
# Fewer sums than this would leave the multipliers waiting, so several turns then keep sums of their own.
BUSY_SUMS = 9

EndVariable = tuple[int, Component]  # the number of an end, and a variable of the site there
Product = tuple[OwnMonomial, tuple[EndVariable, ...]]


class Turn(NamedTuple):
    """One contact, in the form that a loop takes."""

    contact: Contact
    ends: list[SiteAddress]
    weights: dict[Product, float]


class Shape(NamedTuple):
    """What the turns of a loop have in common."""

    kind: str | None  # of the table that holds their coefficients; None if those are constants, which join the weights
    end_count: int
    products: frozenset[Product]


class LoopPlan(NamedTuple):
    """The turns of one loop, and the `kind` of their `Shape`."""

    kind: str | None
    turns: list[Turn]


class Loop:
    """The code of one loop, which leaves an array of sums.

    Attributes:
        products: All that occur in some turn.
        weights: (turns, columns), the table of constant factors.
        column_of: For each product, its column of `weights`.
        sum_of: For each product, the sum that it is added to.
        outputs: For each sum, the monomial in the site's own variables that it multiplies, and a further factor.
    """

    def __init__(self, resources: Resources, plan: LoopPlan, scale_of: ScaleOf) -> None:
        self.resources = resources
        self.kind = plan.kind
        self.turns = plan.turns
        self.products = sorted({product for turn in self.turns for product in turn.weights})
        self.weights = np.array([self._weights_of(turn, scale_of) for turn in self.turns])
        own_monomials = [own_monomial for own_monomial, _ in self.products]
        if len(self.products) <= MAX_SEPARATE_SUMS:
            # A sum of its own lets a product take a factor after the loop, so proportional columns can be shared.
            self.weights, self.column_of, factors = _distinct_columns(self.weights)
            self.outputs = list(zip(own_monomials, factors))
            self.sum_of = list(range(len(self.products)))
        else:
            distinct_monomials = sorted(set(own_monomials))
            self.outputs = [(own_monomial, 1.0) for own_monomial in distinct_monomials]
            self.column_of = list(range(len(self.products)))
            self.sum_of = [distinct_monomials.index(own_monomial) for own_monomial in own_monomials]

    def _weights_of(self, turn: Turn, scale_of: ScaleOf) -> list[float]:
        """The turn's weight for each product, with a constant coefficient and the shared values' scales taken in."""
        coefficient = turn.contact.interaction.coefficient
        strength = 1.0 if self.kind else float(self.resources.coefficients.initial(coefficient))
        weights = []
        for product in self.products:
            _, end_variables = product
            scale = math.prod(scale_of(component) for _, component in end_variables)
            weights.append(turn.weights.get(product, 0.0) * strength * scale)
        return weights

    def text(self) -> str:
        """The text of the loop's block. It claims its tables, so it is called once, and only if the sums are used.

        The loop is unrolled `ways` times, with a set of sums for each way. These are added up at the end.
        """
        turn_count = len(self.turns)
        sum_count = len(self.outputs)
        body = self._body()
        ways = max(1, min(BUSY_SUMS // sum_count, turn_count // 2))
        self.resources.looped_products += turn_count * len(self.products)

        def one_turn(number: str, way: int) -> list[str]:
            setup = [f"const int n = {number};", f"V* sum = {OWN_NAME} + {way * sum_count};"]
            return ["{", *indented(setup + body), "}"]

        left_over = turn_count % ways
        looped_turns = turn_count - left_over
        lines = [
            f"V {OWN_NAME}[{ways * sum_count}] = {{}};",
            f"LOOP for (int first = 0; first < {looped_turns}; first += {ways}) {{",
        ]
        for way in range(ways):
            lines += indented(one_turn(f"first + {way}", way))
        lines.append("}")
        for way in range(left_over):
            lines += one_turn(str(looped_turns + way), way)
        for index in range(sum_count, ways * sum_count):
            lines.append(f"{OWN_NAME}[{index % sum_count}] += {OWN_NAME}[{index}];")
        return block_text(lines)

    def _body(self) -> list[str]:
        """The lines that add turn `n` to `sum`."""
        resources = self.resources
        lines = []
        common_factors = []
        if self.kind:
            slots = [self._slot(turn.contact) for turn in self.turns]
            first_slot = resources.coefficients.append(self.kind, slots)
            lines.append(f"const V strength = cell.{self.kind}({first_slot} + n);")
            common_factors.append("strength")

        # An end's variables are shared one after another, so that one index for each turn finds them all.
        name_of: dict[EndVariable, str] = {}
        end_variables = sorted({variable for _, variables in self.products for variable in variables})
        for end, sites in enumerate(zip(*(turn.ends for turn in self.turns))):
            components = [component for number, component in end_variables if number == end]
            cell = self._by_turn([resources.neighbour(offset) for _, offset in sites])
            place = self._by_turn([resources.shared_place(sublattice, components) for sublattice, _ in sites])
            for index, component in enumerate(components):
                name = f"far{end}_{index}"
                name_of[end, component] = name
                lines.append(f"const V {name} = cell.near({cell}, {place} + {index});")

        first_weight = len(resources.weights)
        column_count = self.weights.shape[1]
        resources.weights += self.weights.ravel().tolist()
        for (_, variables), column, sum_index in zip(self.products, self.column_of, self.sum_of):
            weight = f"cell.weight({first_weight + column} + n * {column_count})"
            value = " * ".join(common_factors + [name_of[variable] for variable in variables])
            lines.append(f"sum[{sum_index}] = fused({weight}, {value}, sum[{sum_index}]);")
        return lines

    def _slot(self, contact: Contact) -> Slot:
        items = contact.items(self.resources.system)
        return Slot(contact.interaction.coefficient, 1.0, ANY_ITEM if items is None else items)

    def _by_turn(self, numbers: list[int]) -> str:
        """The C++ expression for `numbers[n]`. Evenly spaced ones need no table."""
        spacings = set(np.diff(numbers).tolist())
        if len(spacings) == 1:
            return f"{numbers[0]} + n * {spacings.pop()}"
        first_index = len(self.resources.indices)
        self.resources.indices += numbers
        return f"cell.index({first_index} + n)"


def _distinct_columns(table: np.ndarray) -> tuple[np.ndarray, list[int], list[float]]:
    """The columns that are no multiple of an earlier one; and for each column, which of them it is and times what.

    Isotropic exchange then loads one weight for its three products.
    """
    kept: list[np.ndarray] = []
    places = []
    factors = []
    for column in table.T:
        match = _find_multiple(column, kept)
        if match is None:
            match = (len(kept), 1.0)
            kept.append(column)
        place, ratio = match
        places.append(place)
        factors.append(tidy(ratio))
    return np.column_stack(kept), places, factors


def _find_multiple(column: np.ndarray, candidates: list[np.ndarray]) -> tuple[int, float] | None:
    """The number of the first candidate of which `column` is a multiple, and the ratio."""
    largest = np.abs(column).argmax()
    for number, candidate in enumerate(candidates):
        ratio = column[largest] / candidate[largest] if candidate[largest] else 0.0
        if np.allclose(column, ratio * candidate, rtol=ROUNDING, atol=0):
            return number, ratio
    return None


def find_loops(contacts: list[Contact]) -> tuple[list[LoopPlan], list[Contact]]:
    """The loops of a site, and the contacts that are left to be written out."""
    products_with_others = sum(bool(others) for contact in contacts for _, others in contact.products)
    if products_with_others <= MAX_PRODUCTS_WRITTEN_OUT:
        return [], contacts

    written_out = []
    turns_by_shape: dict[Shape, list[Turn]] = defaultdict(list)
    for contact in contacts:
        on_site, with_others = _separate_on_site(contact)
        if on_site.products:
            written_out.append(on_site)
        if with_others.products:
            turn = _as_turn(with_others)
            turns_by_shape[_shape_of(turn)].append(turn)

    loops = []
    for shape, turns in _merge_shapes(turns_by_shape).items():
        if len(turns) >= MIN_TURNS:
            loops.append(LoopPlan(shape.kind, turns))
        else:
            written_out += [turn.contact for turn in turns]
    return loops, written_out


def _separate_on_site(contact: Contact) -> tuple[Contact, Contact]:
    """The part of a contact that holds only the site's own variables, and the rest."""
    on_site = {}
    with_others = {}
    for (own_monomial, others), factor in contact.products.items():
        if others:
            with_others[own_monomial, others] = factor
        else:
            on_site[own_monomial, others] = factor
    return contact._replace(products=on_site), contact._replace(products=with_others)


def _as_turn(contact: Contact) -> Turn:
    """Number the contact's other sites, and write its products in terms of those numbers."""
    ends = sorted({variable.site for _, others in contact.products for variable in others})
    weights = {}
    for (own_monomial, others), factor in contact.products.items():
        end_variables = tuple((ends.index(variable.site), variable.component) for variable in others)
        weights[own_monomial, end_variables] = factor
    return Turn(contact, ends, weights)


def _shape_of(turn: Turn) -> Shape:
    coefficient = turn.contact.interaction.coefficient
    kind = None if coefficient.is_constant else KINDS[coefficient.timed, coefficient.per_place]
    return Shape(kind, len(turn.ends), frozenset(turn.weights))


def _merge_shapes(turns_by_shape: dict[Shape, list[Turn]]) -> dict[Shape, list[Turn]]:
    """Let a shape with a few products missing join a fuller one, with zeros in the table."""
    merged: dict[Shape, list[Turn]] = {}
    fullest_first = sorted(turns_by_shape, key=lambda shape: -len(shape.products))
    for shape in fullest_first:
        turns = turns_by_shape[shape]
        hosts = (fuller for fuller in merged if _should_join(shape, len(turns), fuller))
        merged.setdefault(next(hosts, shape), []).extend(turns)
    return merged


def _should_join(shape: Shape, turn_count: int, fuller: Shape) -> bool:
    """Whether it fits into the loop of `fuller`, and either fills most of it or is too short for a loop of its own."""
    if shape.kind != fuller.kind or shape.end_count != fuller.end_count or not shape.products <= fuller.products:
        return False
    fills_most = 2 * len(shape.products) > len(fuller.products)
    return fills_most or turn_count < MIN_TURNS
