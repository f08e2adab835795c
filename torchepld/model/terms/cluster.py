"""[[cluster]]: a term on three to six sites."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from ...algebra import inputs
from ...crystal.bonds import sublattice_list
from ...crystal.lattice import MAX_SITES, Lattice
from ...energy.polynomial import Offset
from ...errors import InputError, warn
from ..input_types import Numbers, OperatorLike
from ..lowering.images import image_places, images_text, warn_if_repeated
from ..lowering.lowering import Lowering, Term
from ..lowering.placement import Placement, Places, on_sites
from ..lowering.value import Value
from ..site_operators import END_SUFFIXES

CLUSTER_SIZES = range(3, len(END_SUFFIXES) + 1)  # fewer sites are a bond, and more would have no names


@dataclass(frozen=True, eq=False)
class Cluster(Term):
    """A term on three to six sites, such as a scalar chirality or a ring exchange: H = sum of strength * operator.

    Give either `offsets`, for one cluster in every cell, or `between`, for all the images of one. For two sites, use
    `Bond`.

    Args:
        operator: A formula whose sites are _i _j _k _l _m _n, in this order, or a Hermitian matrix on the product of
            their spaces.
        strength: Its factor (default 1): a number, a formula, an array with a value for each cluster, or a function
            of t that returns one.
        sublattices: With `offsets`, the sublattice of each site, the first included. They are needed if the cell has
            several sites.
        offsets: The cells of the second, third, ... site, counted from that of the first.
        between: The fractional positions of the sites of one cluster. Symmetry turns the operator for each image of it.
            An operator that the cluster's symmetry forbids is refused.
        where: A condition on the middle of the cluster, such as "rx < 2". The default is everywhere.

    >>> chirality = Cluster("dot(S_i, cross(S_j, S_k))", 0.2, offsets=[[1, 0], [1, 1]])
    """

    operator: OperatorLike
    strength: Value = 1.0
    _: KW_ONLY
    sublattices: Sequence[int] | None = None
    offsets: Numbers = None
    between: Numbers = None
    where: str | None = None

    section = "cluster"

    def _lower(self, lowering: Lowering, key: str) -> None:
        if self.between is None:
            places = Places(lowering.lattice, [self._placement(lowering.lattice, key)])
        else:
            places = image_places(lowering, key, self, "between", CLUSTER_SIZES)
        if not len(places):
            warn(f"{key} has no clusters: all of them cross an open edge.")
            return
        lowering.add_operator(key, self.operator, self.strength, self.where, places)

        text = lowering.operator_text(key, self.operator)
        if self.between is None:
            text += " on " + ", ".join(f"{end.atom}{list(end.offset)}" for end in places.placements[0].ends)
        else:
            warn_if_repeated(lowering, key, places, self.operator)
            text += images_text(lowering, places)
        lowering.summarise(key, text, len(places))

    def _placement(self, lattice: Lattice, key: str) -> Placement:
        """The one cluster that `offsets` and `sublattices` name."""
        cells = self._cells(lattice, f"{key}.offsets")
        sublattices = self._sublattices(lattice, f"{key}.sublattices", len(cells))
        sites = list(zip(sublattices, cells))
        if len(set(sites)) < len(sites):
            raise InputError(f"{key}.offsets", "two ends are the same site. List each site once.")
        return on_sites(lattice, sites)

    def _cells(self, lattice: Lattice, key: str) -> list[Offset]:
        """The cell of each site, from the first on, which lies at the origin."""
        if self.offsets is None:
            raise InputError(key, "it is missing. Give the cells of the second, third, ... site, or between.")
        offsets = inputs.rows(self.offsets, key, lattice.dimensions)
        if (offsets != offsets.round()).any() or np.abs(offsets).max() > MAX_SITES:
            raise InputError(key, "give whole numbers of cells. Use sublattices within a cell.")
        count = len(offsets) + 1
        if count not in CLUSTER_SIZES:
            raise InputError(key, f"that makes {count} sites. Give 2 to 5 offsets, or use a [[bond]].")
        origin = (0,) * lattice.dimensions
        return [origin, *(tuple(offset) for offset in offsets.astype(int).tolist())]

    def _sublattices(self, lattice: Lattice, key: str, count: int) -> list[int]:
        """The sublattice of each of the `count` sites."""
        if self.sublattices is None:
            if len(lattice.basis) > 1:
                raise InputError(key, f"the cell has several sites. Name one for each of the {count} ends.")
            return [0] * count
        sublattices = sublattice_list(lattice, self.sublattices, key)
        if len(sublattices) != count:
            raise InputError(key, f"give {count}: one for the first site, and one for each offset.")
        return sublattices
