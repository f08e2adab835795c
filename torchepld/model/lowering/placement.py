"""Where a term acts: on which sites, bonds or clusters of every cell."""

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
    atom: int  # among all atoms of the crystal, magnetic or not
    offset: Offset


@dataclass(frozen=True, eq=False)
class Carried:
    """A place to which symmetry has carried a term from the first image of `orbit`, by the Cartesian `rotation`."""

    orbit: Orbit
    rotation: np.ndarray


class Placement(NamedTuple):
    """One site, bond or cluster of a cell. The first end lies in that cell."""

    ends: tuple[End, ...]
    carried: Carried | None = None


def on_sites(lattice: Lattice, sites: Sequence[tuple[int, Offset]]) -> Placement:
    """From (sublattice, offset) of each end."""
    return Placement(tuple(End(int(lattice.atom_of_sublattice[b]), offset) for b, offset in sites))


def on_site(lattice: Lattice, sublattice: int) -> Placement:
    return on_sites(lattice, [(sublattice, (0,) * lattice.dimensions)])


def on_link(lattice: Lattice, link: Link) -> Placement:
    return on_sites(lattice, [(link.source, (0,) * lattice.dimensions), (link.target, link.offset)])


def sublattice_of(lattice: Lattice, end: End) -> int | None:
    """None for an atom without a spin."""
    atoms = list(lattice.atom_of_sublattice)
    return atoms.index(end.atom) if end.atom in atoms else None


class Places:
    """The `placements` of a term in every cell, and the *items* that its values may list one number for.

    For one-site terms the items are all magnetic sites. Otherwise they go by placement and then by cell, without those
    that cross an open edge.
    """

    def __init__(self, lattice: Lattice, placements: list[Placement]) -> None:
        self.lattice, self.placements = lattice, placements
        self.by_site = all(
            len(each.ends) == 1 and sublattice_of(lattice, each.ends[0]) is not None for each in placements
        )

    @classmethod
    def everywhere(cls, lattice: Lattice) -> "Places":
        return cls(lattice, [on_site(lattice, sublattice) for sublattice in range(len(lattice.basis))])

    def inside(self, placement: Placement) -> np.ndarray:
        """(cells,): whether the placement lies wholly on the lattice."""
        return np.logical_and.reduce([shifted_cells(self.lattice, end.offset) >= 0 for end in placement.ends])

    @cached_property
    def counts(self) -> list[int]:
        """How often each placement occurs."""
        if all(self.lattice.periodic):
            return [self.lattice.cells] * len(self.placements)
        return [int(self.inside(placement).sum()) for placement in self.placements]

    def __len__(self) -> int:
        return self.lattice.sites if self.by_site else sum(self.counts)

    def items(self, number: int) -> np.ndarray:
        """(cells,): the item of that placement in each cell. Where it crosses an edge, any item stands in."""
        lattice, placement = self.lattice, self.placements[number]
        if self.by_site:
            sublattice = lattice.atom_of_sublattice.index(placement.ends[0].atom)
            return np.arange(lattice.cells) * len(lattice.basis) + sublattice
        return (sum(self.counts[:number]) + np.cumsum(self.inside(placement)) - 1).clip(0)

    @cached_property
    def listed(self) -> list[Placement]:
        """The placements that the items run over."""
        return Places.everywhere(self.lattice).placements if self.by_site else self.placements

    def gather(self, by_cell: list[np.ndarray]) -> np.ndarray:
        """(..., items), from (..., cells) for each of `listed`."""
        if self.by_site:
            return np.stack(by_cell, -1).reshape(*by_cell[0].shape[:-1], -1)
        return np.concatenate([values[..., self.inside(each)] for each, values in zip(self.listed, by_cell)], -1)

    @cached_property
    def positions(self) -> np.ndarray:
        """(3, items): the Cartesian position of each site, or of the middle of each bond or cluster."""
        lattice, cells = self.lattice, cell_coordinates(self.lattice)
        by_placement = []
        for placement in self.listed:
            middle = np.mean([lattice.crystal.basis[end.atom] + end.offset for end in placement.ends], axis=0)
            # A bond across a periodic edge lies at the far edge, whichever of its ends it was written from.
            copies = np.min([supercell_shift(lattice, cells + end.offset) for end in placement.ends], axis=0)
            by_placement.append(((cells - copies @ lattice.supercell + middle) @ lattice.vectors).T)
        found = self.gather(by_placement)
        return np.pad(found, ((0, 3 - len(found)), (0, 0)))
