"""[[cluster]]: a term on three to six sites."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ...algebra import inputs
from ...crystal.bonds import sublattice_list
from ...crystal.lattice import MAX_SITES, Lattice
from ...errors import InputError, warn
from ..lowering.images import image_places, images_text, warn_if_repeated
from ..lowering.lowering import Lowering, Term
from ..lowering.placement import Placement, Places, on_sites
from ..lowering.value import Value
from ..site import ENDS


@dataclass(frozen=True, eq=False)
class Cluster(Term):
    """H = strength * operator on one cluster of every cell, whose sites are _i _j _k _l _m _n in the operator.

    `sublattices` names all of them, and `offsets` gives the cells of the second, third, ... from that of the first.
    Or `between` lists their fractional positions, and symmetry gives every image of that cluster.

    >>> chirality = Cluster("dot(S_i, cross(S_j, S_k))", 0.2, offsets=[[1, 0], [1, 1]])
    """

    operator: Any
    strength: Value = 1.0
    _: KW_ONLY
    sublattices: Sequence[int] | None = None
    offsets: Any = None
    between: Any = None
    where: str | None = None

    section = "cluster"

    def _lower(self, lowering: Lowering, key: str) -> None:
        if self.between is None:
            places = Places(lowering.lattice, [self._placement(lowering.lattice, key)])
        else:
            places = image_places(lowering, key, self, "between", range(3, len(ENDS) + 1))
        if not len(places):
            return warn(f"{key} has no clusters: all of them cross an open edge.")
        lowering.add_operator(key, self.operator, self.strength, self.where, places)
        ends = ", ".join(f"{end.atom}{list(end.offset)}" for end in places.placements[0].ends)
        text = f" on {ends}"
        if self.between is not None:
            warn_if_repeated(lowering, key, places, self.operator)
            text = images_text(lowering, places)
        lowering.summarise(key, lowering.operator_text(key, self.operator) + text, len(places))

    def _placement(self, lattice: Lattice, key: str) -> Placement:
        if self.offsets is None:
            raise InputError(
                f"{key}.offsets", "it is missing. Give the cells of the second, third, ... site, or between."
            )
        offsets = inputs.rows(self.offsets, f"{key}.offsets", lattice.dimensions)
        if (offsets != offsets.round()).any() or np.abs(offsets).max() > MAX_SITES:
            raise InputError(f"{key}.offsets", "give whole numbers of cells. Use sublattices within a cell.")
        count = len(offsets) + 1
        if not 3 <= count <= len(ENDS):
            raise InputError(f"{key}.offsets", f"that makes {count} sites. Give 2 to 5 offsets, or use a [[bond]].")
        if self.sublattices is None and len(lattice.basis) > 1:
            raise InputError(
                f"{key}.sublattices", f"the cell has several sites. Name one for each of the {count} ends."
            )
        given = [0] * count if self.sublattices is None else self.sublattices
        if len(sublattices := sublattice_list(lattice, given, f"{key}.sublattices")) != count:
            raise InputError(f"{key}.sublattices", f"give {count}: one for the first site, and one for each offset.")
        sites = list(zip(sublattices, map(tuple, np.pad(offsets, ((1, 0), (0, 0))).astype(int).tolist())))
        if len(set(sites)) < count:
            raise InputError(f"{key}.offsets", "two ends are the same site. List each site once.")
        return on_sites(lattice, sites)
