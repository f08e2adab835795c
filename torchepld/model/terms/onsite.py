"""[[onsite]]: a term on single sites."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ...algebra import inputs
from ..lowering.images import image_places, images_text, warn_if_repeated
from ..lowering.lowering import Lowering, Term
from ..lowering.value import Value


@dataclass(frozen=True, eq=False)
class Onsite(Term):
    """H = sum_i strength * operator, on every site, on those of some `sublattices`, or `where` a condition holds.

    With `at`, a fractional position, the operator is that site's, and symmetry turns it for the equivalent ones.
    `atoms` names elements or labels. With it or with `at`, a term in the displacements may act on atoms without a spin.

    >>> crystal_field = Onsite("B20 * O20", at=[0, 0, 0])
    >>> easy_axis = Onsite("Sz**2", -0.5)
    >>> edge_field = Onsite("B * Sx + 0.1 * rx * Sz", where="rx < 2")
    """

    operator: Any
    strength: Value = 1.0
    _: KW_ONLY
    sublattices: Sequence[int] | None = None
    at: Any = None
    where: str | None = None
    atoms: str | Sequence[str] | None = None

    section = "onsite"

    def _lower(self, lowering: Lowering, key: str) -> None:
        if self.atoms is not None:
            inputs.at_most_one(key, self, ("atoms", "sublattices", "at"))
            places = lowering.atom_places(key, self.atoms)
        elif self.at is None:
            places = lowering.site_places(key, self.sublattices)
        else:
            places = image_places(lowering, key, self, "at", range(1, 2))
        lowering.add_operator(key, self.operator, self.strength, self.where, places)
        text = lowering.operator_text(key, self.operator)
        if self.at is not None:
            warn_if_repeated(lowering, key, places, self.operator)
            text += images_text(lowering, places)
        lowering.summarise(key, text, sum(places.counts))
