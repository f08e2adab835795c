"""The classes of a lattice's sites and bonds: those that symmetry carries into each other."""

from typing import NamedTuple

import numpy as np

from .bonds import Link
from .cell import in_space, unit_free
from .lattice import Lattice
from .neighbours import first_shells
from .symmetry import Image, Orbit, Symmetry


class BondClass(NamedTuple):
    ends: np.ndarray  # (2, d), fractional, of one bond
    length: float
    shell: int
    orbit: Orbit

    def coordination(self, end: int) -> int:
        """How many bonds of the class meet at the atom at this end."""
        return sum(image.atoms.count(self.orbit.images[0].atoms[end]) for image in self.orbit.images)


def site_classes(lattice: Lattice, symmetry: Symmetry) -> list[Orbit]:
    orbits: list[Orbit] = []
    seen: set[int] = set()
    for atom in lattice.atom_of_sublattice:
        if atom not in seen:
            orbits.append(symmetry.orbit(lattice.crystal.basis[[atom]], "lattice"))
            seen |= {image.atoms[0] for image in orbits[-1].images}
    return orbits


def bond_classes(lattice: Lattice, symmetry: Symmetry, shells: int) -> list[BondClass]:
    """Those in the first `shells` shells, by length."""
    found = first_shells(lattice.vectors, lattice.basis, shells)
    numbers = found.shells()
    classes: list[BondClass] = []
    seen: set[Link] = set()
    for length, shell, pair, offset in zip(found.lengths, numbers, found.ends, found.offsets):
        source, target = (lattice.atom_of_sublattice[end] for end in pair)
        if shell > shells or Link(source, target, tuple(offset.tolist())) in seen:
            continue
        orbit = symmetry.orbit(lattice.basis[pair] + [0 * offset, offset], "lattice")
        links = [link for image in orbit.images for link in (_link(image), _link(image).reverse())]
        seen.update(links)
        ends = _plainest(lattice.crystal, [link for link in links if link.source == source])
        classes.append(BondClass(ends, float(length), int(shell), symmetry.orbit(ends, "lattice")))
    return classes


def _link(image: Image) -> Link:
    return Link(image.atoms[0], image.atoms[1], image.offsets[1])


def _plainest(crystal: Lattice, links: list[Link]) -> np.ndarray:
    """The ends of the bond whose form should be simplest: along few axes, and x first."""
    ends = np.array([[crystal.basis[link.source], crystal.basis[link.target] + link.offset] for link in links])
    directions = in_space((ends[:, 1] - ends[:, 0]) @ unit_free(crystal.vectors)[0])
    directions = (directions / np.linalg.norm(directions, axis=1)[:, None]).round(3)
    ranking = [(np.count_nonzero(direction), *-direction) for direction in directions]
    return ends[ranking.index(min(ranking))]
