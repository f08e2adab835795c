"""The energy as one site sees it: a polynomial in its own variables, whose factors come from its neighbours.

Every force in a kernel is a derivative of that polynomial. A few neighbours are written out one by one, with equal
factors summed first. Many become `loops`.
"""

import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ...energy.coefficient import Coefficient
from ...energy.polynomial import Variable
from .contacts import Contact, OwnMonomial
from .expression import Expression
from .loops import Loop, LoopPlan, find_loops
from .program import Program
from .tables import Resources, ScaleOf

# Gives a coefficient in generated code, from the item (cells,) that each cell reads, or None if all read the same.
ReadCoefficient = Callable[[Coefficient, np.ndarray | None], Expression]
# Tells apart the values of coefficients. One that varies from place to place also has the number of its contact.
StrengthLabel = tuple[Coefficient, int | None]


class Environment:
    """The polynomial of one site. `factors` has what multiplies each monomial in the site's own variables."""

    def __init__(
        self,
        resources: Resources,
        program: Program,
        contacts: list[Contact],
        read_coefficient: ReadCoefficient,
        scale_of: ScaleOf,
    ) -> None:
        self.resources = resources
        self.program = program
        self.scale_of = scale_of
        self._parts: dict[OwnMonomial, list[Expression]] = defaultdict(list)
        loops, single_contacts = find_loops(contacts)
        self._write_out(single_contacts, read_coefficient)
        for plan in loops:
            self._add_loop(plan)
        self.factors = {monomial: Expression.sum(program, parts) for monomial, parts in self._parts.items()}

    def _write_out(self, contacts: list[Contact], read_coefficient: ReadCoefficient) -> None:
        """Add contacts one by one. Those that read the same coefficient are summed first, and multiplied once."""
        strengths: dict[StrengthLabel, Expression] = {}
        products: dict[StrengthLabel, dict[OwnMonomial, list[Expression]]] = defaultdict(lambda: defaultdict(list))
        for number, contact in enumerate(contacts):
            coefficient = contact.interaction.coefficient
            items = contact.items(self.resources.system)
            label = (coefficient, None if items is None else number)
            strengths[label] = read_coefficient(coefficient, items)
            for (own_monomial, others), factor in contact.products.items():
                product = math.prod(map(self._read_neighbour, others), start=Expression.of(self.program, factor))
                products[label][own_monomial].append(product)
        for label, products_by_monomial in products.items():
            for own_monomial, summands in products_by_monomial.items():
                self._parts[own_monomial].append(strengths[label] * Expression.sum(self.program, summands))

    def _add_loop(self, plan: LoopPlan) -> None:
        """Add the sums of a loop over many contacts."""
        loop = Loop(self.resources, plan, self.scale_of)
        key = tuple(id(turn.contact) for turn in plan.turns)
        sums = self.program.block(loop.text, outputs=len(loop.outputs), key=key)
        for (own_monomial, factor), total in zip(loop.outputs, sums):
            self._parts[own_monomial].append(Expression.of(self.program, total) * factor)

    def _read_neighbour(self, variable: Variable) -> Expression:
        """Another site's variable. It reads 0 beyond an open edge."""
        resources = self.resources

        def text() -> str:  # called only if the value is used, so that no site shares what nobody reads
            cell = resources.neighbour(variable.offset)
            place = resources.shared_place(variable.sublattice, [variable.component])
            return f"cell.near({cell}, {place})"

        shared_value = Expression.of(self.program, self.program.node(text, key=variable))
        return shared_value * self.scale_of(variable.component)
