"""The energy as one site sees it: a polynomial in its own variables, whose factors come from its neighbours.

Every force in a kernel is a derivative of that polynomial. A few neighbours are written out one by one, with equal
factors summed first. Many become loops over tables, so that the code does not grow with the number of bonds.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...crystal.grid import shifted_cells
from ...energy.coefficient import Coefficient
from ...energy.colouring import is_own_image
from ...energy.polynomial import FIELD, PRESENCE, Component, Energy, Interaction, Monomial, Offset, difference
from ...energy.system import System
from .expression import Expression
from .program import Program, verbatim
from .tables import ANY_ITEM, KINDS, Resources, Slot

LONG_LIST, SHORTEST_LOOP = 160, 4  # products with neighbours; turns
FEW_SUMS = 12  # up to this many products of a turn, each has its own sum, so that none waits for another
Own = tuple[Component, ...]


class Contact(NamedTuple):
    """One interaction, from one of the sites in it."""

    interaction: Interaction
    origin: Offset  # of this site's cell, from the cell that the interaction is written for
    products: dict[tuple[Own, Monomial], float]  # this site's variables, and the others' as seen from here

    def items(self, system: System) -> np.ndarray | None:
        if self.interaction.items is None or not any(self.origin):
            return self.interaction.items
        return self.interaction.items[shifted_cells(system.lattice, [-step for step in self.origin])]


def find_contacts(system: System, energy: Energy) -> dict[int, list[Contact]]:
    """By sublattice."""
    is_self, found = functools.cache(functools.partial(is_own_image, system.lattice)), defaultdict(list)
    for interaction in energy:
        by_site: dict[tuple[int, Offset], dict[tuple[Own, Monomial], float]] = defaultdict(lambda: defaultdict(float))
        for monomial, factor in interaction.polynomial.items():
            done: list[tuple[int, Offset]] = []
            for sublattice, origin, component in monomial:
                if component == PRESENCE or component.kind == FIELD:
                    continue
                if any(b == sublattice and is_self(difference(cell, origin)) for b, cell in done):
                    continue
                done.append((sublattice, origin))
                own, others = [], []
                for variable in monomial:
                    variable = variable._replace(offset=difference(variable.offset, origin))
                    if not is_self(variable.offset) or (
                        variable.sublattice != sublattice and variable.component != PRESENCE
                    ):
                        others.append(variable)
                    elif variable.component != PRESENCE:
                        own.append(variable.component)
                by_site[sublattice, origin][tuple(sorted(own)), tuple(others)] += factor
        for (sublattice, origin), products in by_site.items():
            found[sublattice].append(Contact(interaction, origin, dict(products)))
    return found


Shape = frozenset[tuple[Own, tuple[tuple[int, Component], ...]]]  # products, with the neighbours numbered


class Turn(NamedTuple):
    contact: Contact
    neighbours: list[tuple[int, Offset]]
    weights: dict[tuple[Own, tuple[tuple[int, Component], ...]], float]


class Environment:
    """`factors[own]` multiplies that product of the site's own variables."""

    def __init__(
        self,
        resources: Resources,
        program: Program,
        contacts: list[Contact],
        coefficient: Callable[[Coefficient, np.ndarray | None], Expression],
        scale: Callable[[Component], float],
    ) -> None:
        self.resources, self.program, self.scale = resources, program, scale
        loops, contacts = _find_loops(contacts)
        # Contacts that read the same coefficient are summed first, and multiplied once.
        sums: dict[tuple[Coefficient, int | None], dict[Own, list[Expression]]] = defaultdict(lambda: defaultdict(list))
        strengths = {}
        for number, contact in enumerate(contacts):
            items = contact.items(resources.system)
            label = contact.interaction.coefficient, None if items is None else number
            strengths[label] = coefficient(contact.interaction.coefficient, items)
            for (own, others), factor in contact.products.items():
                sums[label][own].append(math.prod(map(self._near, others), start=Expression.of(program, factor)))
        parts: dict[Own, list[Expression]] = defaultdict(list)
        for label, by_own in sums.items():
            for own, products in by_own.items():
                parts[own].append(strengths[label] * Expression.sum(program, products))
        for kind, turns in loops:
            for own, total in self._loop(kind, turns):
                parts[own].append(total)
        self.factors = {own: Expression.sum(program, each) for own, each in parts.items()}

    def _near(self, variable: tuple[int, Offset, Component]) -> Expression:
        """It reads 0 beyond an open edge."""
        (sublattice, offset, component), resources = variable, self.resources

        def text() -> str:
            return f"cell.near({resources.neighbour(offset)}, {resources.shared_place(sublattice, [component])})"

        return Expression.of(self.program, self.program.node(text, key=variable)) * self.scale(component)

    def _loop(self, kind: str | None, turns: list[Turn]) -> list[tuple[Own, Expression]]:
        products = sorted({product for turn in turns for product in turn.weights})
        sums = [own for own, _ in products] if len(products) <= FEW_SUMS else sorted({own for own, _ in products})
        text = functools.partial(self._loop_text, kind, turns, products, sums)
        outputs = self.program.block(text, outputs=len(sums), key=tuple(id(turn.contact) for turn in turns))
        return [(own, Expression.of(self.program, node)) for own, node in zip(sums, outputs)]

    def _loop_text(self, kind: str | None, turns: list[Turn], products: list, sums: list[Own]) -> str:
        resources, count = self.resources, len(turns[0].neighbours)
        read = [sorted({c for _, others in products for end, c in others if end == n}) for n in range(count)]
        first_index, first_weight = len(resources.indices), len(resources.weights)
        for turn in turns:
            for (sublattice, offset), components in zip(turn.neighbours, read):
                resources.indices += [resources.neighbour(offset), resources.shared_place(sublattice, components)]
            strength = 1.0 if kind else float(resources.coefficients.initial(turn.contact.interaction.coefficient))
            for product in products:
                scale = math.prod(self.scale(component) for _, component in product[1])
                resources.weights.append(turn.weights.get(product, 0.0) * strength * scale)
        body, factor = [], []
        if kind:
            items = [turn.contact.items(resources.system) for turn in turns]
            slots = [
                Slot(t.contact.interaction.coefficient, 1.0, ANY_ITEM if i is None else i) for t, i in zip(turns, items)
            ]
            body, factor = (
                [f"const V strength = cell.{kind}({resources.coefficients.append(kind, slots)} + n);"],
                ["strength"],
            )
        for end, components in enumerate(read):
            column, place = (f"cell.index({first_index + 2 * end + part} + n * {2 * count})" for part in range(2))
            body += [f"const V far{end}_{j} = cell.near({column}, {place} + {j});" for j in range(len(components))]
        for number, (own, others) in enumerate(products):
            value = " * ".join([*factor, *(f"far{end}_{read[end].index(component)}" for end, component in others)])
            total = f"@[{number if len(sums) == len(products) else sums.index(own)}]"
            weight = f"cell.weight({first_weight + number} + n * {len(products)})"
            body.append(f"{total} = fused({weight}, {value}, {total});")
        lines = [
            f"V @[{len(sums)}] = {{}};",
            f"LOOP for (int n = 0; n < {len(turns)}; n++) {{",
            *(f"  {x}" for x in body),
            "}",
        ]
        return verbatim(lines).replace("@", "{self}")


def _find_loops(contacts: list[Contact]) -> tuple[list[tuple[str | None, list[Turn]]], list[Contact]]:
    """Each loop's kind of coefficient (None if constant) and turns; and the contacts that are left."""
    if sum(bool(others) for contact in contacts for _, others in contact.products) <= LONG_LIST:
        return [], contacts
    alike: dict[tuple[str | None, int, Shape], list[Turn]] = defaultdict(list)
    left = []
    for contact in contacts:
        local = {product: factor for product, factor in contact.products.items() if not product[1]}
        left += [contact._replace(products=local)] if local else []
        far = {product: factor for product, factor in contact.products.items() if product[1]}
        neighbours = sorted({variable.site for _, others in far for variable in others})
        weights = {
            (own, tuple((neighbours.index(each.site), each.component) for each in others)): factor
            for (own, others), factor in far.items()
        }
        coefficient = contact.interaction.coefficient
        kind = None if coefficient.is_constant else KINDS[coefficient.timed, coefficient.per_place]
        if far:
            alike[kind, len(neighbours), frozenset(weights)].append(
                Turn(contact._replace(products=far), neighbours, weights)
            )
    # A shape with a few products missing joins a fuller one, with zeros in the table.
    merged: dict[tuple[str | None, int, Shape], list[Turn]] = {}
    for (kind, count, shape), turns in sorted(alike.items(), key=lambda entry: -len(entry[0][2])):
        fuller = (key for key in merged if key[:2] == (kind, count) and shape <= key[2])
        worth = (key for key in fuller if 2 * len(shape) > len(key[2]) or len(turns) < SHORTEST_LOOP)
        merged.setdefault(next(worth, (kind, count, shape)), []).extend(turns)
    left += [turn.contact for turns in merged.values() if len(turns) < SHORTEST_LOOP for turn in turns]
    return [(kind, turns) for (kind, _, _), turns in merged.items() if len(turns) >= SHORTEST_LOOP], left
