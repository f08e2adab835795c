"""The interactions that each site takes part in, as seen from that site.

The energy lists an interaction once for each cell. A kernel gathers the forces on its own site and writes to no other,
so it needs the interaction once for each site in it: a bond gives one *contact* to each of its ends.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...crystal.grid import shifted_cells
from ...energy.colouring import is_own_image
from ...energy.polynomial import FIELD, PRESENCE, Component, Energy, Interaction, Monomial, Offset, difference
from ...energy.system import System

OwnMonomial = tuple[Component, ...]  # a product of the site's own variables, sorted
SplitMonomial = tuple[OwnMonomial, Monomial]  # that, and the other sites' variables, with offsets counted from here
SiteAddress = tuple[int, Offset]  # a sublattice and a cell
IsSameCell = Callable[
    [Offset], bool
]  # whether an offset leads back to its start, as it can on a small periodic lattice


class Contact(NamedTuple):
    """One interaction, from one of the sites in it."""

    interaction: Interaction
    origin: Offset  # of this site's cell, from the cell that the interaction is written for
    products: dict[SplitMonomial, float]  # the monomials that hold this site, and their factors

    def items(self, system: System) -> np.ndarray | None:
        """(cells,): the item of the coefficient that the site in each cell reads. None if it is the same everywhere."""
        if self.interaction.items is None or not any(self.origin):
            return self.interaction.items
        back_to_interaction = [-step for step in self.origin]
        return self.interaction.items[shifted_cells(system.lattice, back_to_interaction)]


def find_contacts(system: System, energy: Energy) -> dict[int, list[Contact]]:
    """The contacts of each sublattice. One that has none gives an empty list."""
    is_same_cell = functools.cache(functools.partial(is_own_image, system.lattice))
    contacts = defaultdict(list)
    for interaction in energy:
        products_of: dict[SiteAddress, dict[SplitMonomial, float]] = defaultdict(lambda: defaultdict(float))
        for monomial, factor in interaction.polynomial.items():
            for site in _sites_with_force(monomial, is_same_cell):
                products_of[site][_split(monomial, site, is_same_cell)] += factor
        for (sublattice, origin), products in products_of.items():
            contacts[sublattice].append(Contact(interaction, origin, dict(products)))
    return contacts


def _sites_with_force(monomial: Monomial, is_same_cell: IsSameCell) -> Iterator[SiteAddress]:
    """The sites that have a moving variable in the monomial. Periodic images of one site count once."""
    cells_seen: dict[int, list[Offset]] = defaultdict(list)  # by sublattice
    for sublattice, offset, component in monomial:
        if component == PRESENCE or component.kind == FIELD:
            continue
        if any(is_same_cell(difference(cell, offset)) for cell in cells_seen[sublattice]):
            continue
        cells_seen[sublattice].append(offset)
        yield sublattice, offset


def _split(monomial: Monomial, site: SiteAddress, is_same_cell: IsSameCell) -> SplitMonomial:
    """The variables of `site` in the monomial, and the others as seen from there."""
    sublattice, origin = site
    own_components = []
    others = []
    for variable in monomial:
        variable = variable._replace(offset=difference(variable.offset, origin))
        in_this_cell = is_same_cell(variable.offset)
        if in_this_cell and variable.component == PRESENCE:
            continue  # no edge lies within a cell, so it is 1
        if in_this_cell and variable.sublattice == sublattice:
            own_components.append(variable.component)
        else:
            others.append(variable)
    return tuple(sorted(own_components)), tuple(others)
