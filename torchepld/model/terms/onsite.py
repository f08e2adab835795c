"""[[onsite]]: a term on single sites."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ...algebra import inputs
from ..input_types import Numbers, OperatorLike
from ..lowering.images import ONE_END, image_places, images_text, warn_if_repeated
from ..lowering.lowering import Lowering, Term
from ..lowering.placement import Places
from ..lowering.value import Value


@dataclass(frozen=True, eq=False)
class Onsite(Term):
    """A term on single sites, such as a crystal field or a Zeeman energy: H = sum_i strength * operator_i.

    It acts on every magnetic site, unless one of `sublattices`, `at` and `atoms` narrows it. With `at` or `atoms`, a
    term in the displacements may act on atoms without a spin. For a magnetic field in tesla, use `Field`.

    Args:
        operator: A formula such as "Sz**2", or a Hermitian matrix. A formula may hold parameters, the time t, the
            position rx ry rz, disorder and the coordinates of phonons.
        strength: Its factor (default 1): a number, a formula, an array (sites,) or (rows, sites) whose rows are the
            sweep points or all members, or a function of t that returns one.
        sublattices: Those on which it acts, counting the cell's magnetic sites from 0. The default is all.
        at: The fractional position of one site. The operator is that site's, and symmetry turns it for the equivalent
            ones. An operator that the site's symmetry forbids is refused.
        where: A condition such as "rx < 2". The term acts only where it holds. The default is everywhere.
        atoms: The element or label of the atoms on which it acts, or a list of them.

    >>> crystal_field = Onsite("B20 * O20", at=[0, 0, 0])
    >>> easy_axis = Onsite("Sz**2", -0.5)
    >>> edge_field = Onsite("B * Sx + 0.1 * rx * Sz", where="rx < 2")
    """

    operator: OperatorLike
    strength: Value = 1.0
    _: KW_ONLY
    sublattices: Sequence[int] | None = None
    at: Numbers = None
    where: str | None = None
    atoms: str | Sequence[str] | None = None

    section = "onsite"

    def _lower(self, lowering: Lowering, key: str) -> None:
        places = self._places(lowering, key)
        lowering.add_operator(key, self.operator, self.strength, self.where, places)
        text = lowering.operator_text(key, self.operator)
        if self.at is not None:
            warn_if_repeated(lowering, key, places, self.operator)
            text += images_text(lowering, places)
        lowering.summarise(key, text, sum(places.counts))

    def _places(self, lowering: Lowering, key: str) -> Places:
        """The atoms on which it acts."""
        if self.atoms is not None:
            inputs.at_most_one(key, self, ("atoms", "sublattices", "at"))
            return lowering.atom_places(key, self.atoms)
        if self.at is not None:
            return image_places(lowering, key, self, "at", ONE_END)
        return lowering.site_places(key, self.sublattices)
