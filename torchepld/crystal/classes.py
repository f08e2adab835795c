"""The classes of a lattice's sites and bonds: those that symmetry carries into each other.

One shell of neighbours may hold several classes, since bonds of equal length need not be equivalent.
"""

from typing import NamedTuple

import numpy as np

from .bonds import Link
from .cell import in_space, scaled_to_order_one
from .lattice import Lattice
from .neighbours import first_shells
from .symmetry import Orbit, Symmetry


class BondClass(NamedTuple):
    """Bonds that are equivalent by symmetry."""

    ends: np.ndarray  # (2, d), fractional, of the bond that stands for the class
    length: float
    shell: int  # counted from 1
    orbit: Orbit  # of that bond

    def coordination(self, end: int) -> int:
        """How many bonds of the class meet at the atom at this end."""
        atom = self.orbit.images[0].atoms[end]
        return sum(image.atoms.count(atom) for image in self.orbit.images)


def site_classes(lattice: Lattice, symmetry: Symmetry) -> list[Orbit]:
    """One orbit for each set of equivalent sites, in the order of their first sublattices."""
    orbits: list[Orbit] = []
    classified: set[int] = set()
    for atom in lattice.atom_of_sublattice:
        if atom in classified:
            continue
        orbit = symmetry.orbit(lattice.crystal.basis[[atom]], "lattice")
        orbits.append(orbit)
        classified.update(image.atoms[0] for image in orbit.images)
    return orbits


def bond_classes(lattice: Lattice, symmetry: Symmetry, shells: int) -> list[BondClass]:
    """The classes in the first `shells` shells, by length."""
    neighbours = first_shells(lattice.vectors, lattice.basis, shells)
    classes: list[BondClass] = []
    classified: set[Link] = set()  # these links join atoms of the crystal, as orbits do, and not sublattices
    for length, shell, pair, offset in zip(
        neighbours.lengths, neighbours.shells(), neighbours.ends, neighbours.offsets
    ):
        source, target = (lattice.atom_of_sublattice[sublattice] for sublattice in pair)
        if shell > shells or Link(source, target, tuple(offset.tolist())) in classified:
            continue
        cells = np.stack([np.zeros_like(offset), offset])
        links = _links_both_ways(symmetry.orbit(lattice.basis[pair] + cells, "lattice"))
        classified.update(links)
        ends = _plainest_ends(lattice.crystal, [link for link in links if link.source == source])
        classes.append(BondClass(ends, float(length), int(shell), symmetry.orbit(ends, "lattice")))
    return classes


def _links_both_ways(orbit: Orbit) -> list[Link]:
    """Each bond of the orbit, followed by its reverse."""
    links = []
    for image in orbit.images:
        link = Link(image.atoms[0], image.atoms[1], image.offsets[1])
        links += [link, link.reverse()]
    return links


def _plainest_ends(crystal: Lattice, links: list[Link]) -> np.ndarray:
    """(2, d): the ends of the bond whose exchange matrix should look simplest: along few axes, and x first."""
    ends = np.array([[crystal.basis[link.source], crystal.basis[link.target] + link.offset] for link in links])
    scaled_vectors, _ = scaled_to_order_one(crystal.vectors)
    bond_vectors = in_space((ends[:, 1] - ends[:, 0]) @ scaled_vectors)
    directions = (bond_vectors / np.linalg.norm(bond_vectors, axis=1)[:, None]).round(3)  # so that ties are exact
    ranking = [(np.count_nonzero(direction), *-direction) for direction in directions]
    return ends[ranking.index(min(ranking))]
