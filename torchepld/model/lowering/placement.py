"""Where a term acts: on which sites, bonds or clusters of every cell.

An *end* is one atom that the term touches. A *placement* is one site, bond or cluster, given by its ends, and every
cell owns a copy of it. The *items* are those copies in the order in which an array lists one value for each.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...crystal.bonds import Link
from ...crystal.grid import cell_coordinates, shifted_cells, supercell_shift
from ...crystal.lattice import Lattice
from ...crystal.symmetry import Orbit
from ...energy.polynomial import Offset


class End(NamedTuple):
    """One atom of a placement."""

    atom: int  # among all atoms of the crystal, magnetic or not
    offset: Offset  # its cell, from the one that owns the placement


@dataclass(frozen=True, eq=False)
class Carried:
    """How symmetry has carried a term here: from the first image of `orbit`, by the Cartesian (3, 3) `rotation`."""

    orbit: Orbit
    rotation: np.ndarray


class Placement(NamedTuple):
    """One site, bond or cluster of a cell. The first end lies in that cell."""

    ends: tuple[End, ...]
    carried: Carried | None = None  # None if the operator holds here as it was written


def on_sites(lattice: Lattice, sites: Sequence[tuple[int, Offset]]) -> Placement:
    """The placement whose ends are these magnetic sites, each as (sublattice, offset)."""
    return Placement(tuple(End(int(lattice.atom_of_sublattice[sublattice]), offset) for sublattice, offset in sites))


def on_site(lattice: Lattice, sublattice: int) -> Placement:
    """The placement on one magnetic site."""
    origin = (0,) * lattice.dimensions
    return on_sites(lattice, [(sublattice, origin)])


def on_link(lattice: Lattice, link: Link) -> Placement:
    """The placement on one bond between magnetic sites."""
    origin = (0,) * lattice.dimensions
    return on_sites(lattice, [(link.source, origin), (link.target, link.offset)])


def sublattice_of(lattice: Lattice, end: End) -> int | None:
    """The number of that atom among the magnetic sites of the cell, or None if it has no spin."""
    magnetic_atoms = list(lattice.atom_of_sublattice)
    return magnetic_atoms.index(end.atom) if end.atom in magnetic_atoms else None


class Places:
    """The `placements` of a term in every cell, and the items that its values may list one number for.

    If each placement is one magnetic site, the places go `by_site`: the items are then all magnetic sites, also those
    of other sublattices. Otherwise they go by placement and then by cell, without those that cross an open edge.
    """

    def __init__(self, lattice: Lattice, placements: list[Placement]) -> None:
        self.lattice = lattice
        self.placements = placements
        self.by_site = all(_is_magnetic_site(lattice, placement) for placement in placements)

    @classmethod
    def everywhere(cls, lattice: Lattice) -> "Places":
        """All magnetic sites. The number of a placement is then its sublattice."""
        return cls(lattice, [on_site(lattice, sublattice) for sublattice in range(len(lattice.basis))])

    def __len__(self) -> int:
        """The number of items."""
        return self.lattice.sites if self.by_site else sum(self.counts)

    def inside(self, placement: Placement) -> np.ndarray:
        """(cells,): whether each cell's copy of the placement lies wholly on the lattice."""
        return np.logical_and.reduce([shifted_cells(self.lattice, end.offset) >= 0 for end in placement.ends])

    @cached_property
    def counts(self) -> list[int]:
        """How often each placement occurs on the lattice."""
        if all(self.lattice.periodic):
            return [self.lattice.cells] * len(self.placements)
        return [int(self.inside(placement).sum()) for placement in self.placements]

    def items(self, number: int) -> np.ndarray:
        """(cells,): the item of placement `number` in each cell. Where it crosses an edge, any item stands in."""
        lattice = self.lattice
        placement = self.placements[number]
        if self.by_site:
            sublattice = lattice.atom_of_sublattice.index(placement.ends[0].atom)
            return np.arange(lattice.cells) * len(lattice.basis) + sublattice
        first_item = sum(self.counts[:number])
        return (first_item + np.cumsum(self.inside(placement)) - 1).clip(0)

    @cached_property
    def listed(self) -> list[Placement]:
        """The placements that the items run over."""
        return Places.everywhere(self.lattice).placements if self.by_site else self.placements

    def gather(self, by_cell: list[np.ndarray]) -> np.ndarray:
        """Put values in the order of the items: from (..., cells) for each of `listed` to (..., items)."""
        if self.by_site:
            leading_shape = by_cell[0].shape[:-1]
            return np.stack(by_cell, -1).reshape(*leading_shape, -1)
        existing = [values[..., self.inside(placement)] for placement, values in zip(self.listed, by_cell)]
        return np.concatenate(existing, -1)

    @cached_property
    def positions(self) -> np.ndarray:
        """(3, items): the Cartesian position of each site, or of the middle of each bond or cluster."""
        lattice = self.lattice
        cells = cell_coordinates(lattice)  # (cells, d)
        by_placement = []
        for placement in self.listed:
            middle = np.mean([lattice.crystal.basis[end.atom] + end.offset for end in placement.ends], axis=0)
            # A bond across a periodic edge lies at the far edge, whichever of its ends it was written from. So it is
            # moved by whole supercells, until the lowest copy of the supercell that it touches is the first.
            lowest_copy = np.min([supercell_shift(lattice, cells + end.offset) for end in placement.ends], axis=0)
            fractional = cells - lowest_copy @ lattice.supercell + middle
            by_placement.append((fractional @ lattice.vectors).T)
        positions = self.gather(by_placement)
        return np.pad(positions, ((0, 3 - len(positions)), (0, 0)))  # a chain or a plane lacks some components


def _is_magnetic_site(lattice: Lattice, placement: Placement) -> bool:
    return len(placement.ends) == 1 and sublattice_of(lattice, placement.ends[0]) is not None
