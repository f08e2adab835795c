"""[[onsite]]: a term on single sites."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from .lowering import Lowering, Term
from .value import Value


@dataclass(frozen=True, eq=False)
class Onsite(Term):
    """H = sum_i strength * operator, on every site, on those of some `sublattices`, or `where` a condition holds.

    >>> easy_axis = Onsite("Sz**2", -0.5)
    >>> edge_field = Onsite("B * Sx + 0.1 * rx * Sz", where="rx < 2")
    """

    operator: Any
    strength: Value = 1.0
    _: KW_ONLY
    sublattices: Sequence[int] | None = None
    where: str | None = None

    section = "onsite"

    def _lower(self, lowering: Lowering, key: str) -> None:
        places = lowering.site_places(key, self.sublattices)
        lowering.add_operator(key, self.operator, self.strength, self.where, places)
        lowering.summarise(key, lowering.operator_text(key, self.operator), sum(places.counts))
