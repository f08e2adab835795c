"""The bonds that a term names, in one cell and on the whole lattice.

A term names them by a shell of neighbours, by offsets, or by the ends of one bond, which symmetry then copies. Each
way gives *links*, the bonds of one cell. `Pairs` repeats those over the lattice.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..algebra import inputs
from ..errors import InputError
from .atoms import read_positions
from .grid import shifted_cells
from .neighbours import first_shells, warn_of_doubtful_shells
from .symmetry import Orbit

if TYPE_CHECKING:
    from .lattice import Lattice

MAX_SITES = 2**31 - 1  # sites are numbered in int32
MAX_SHELL = 50  # bounds the search for neighbours


class Link(NamedTuple):
    """A bond of every cell: from sublattice `source` there to sublattice `target` in the cell at `offset`."""

    source: int
    target: int
    offset: tuple[int, ...]

    def reverse(self) -> "Link":
        """The same bond, seen from its other end."""
        return Link(self.target, self.source, tuple(-step for step in self.offset))


class Pairs(NamedTuple):
    """The bonds of some links, ordered by link, then by the cell that owns them. All arrays are (bonds,)."""

    links: list[Link]
    link: np.ndarray  # each bond's index into `links`
    first: np.ndarray  # the site at its source
    second: np.ndarray  # the site at its target

    @classmethod
    def of(cls, lattice: "Lattice", links: list[Link]) -> "Pairs":
        """All copies of `links` on the lattice, without those that would cross an open edge."""
        target_cells = np.stack([shifted_cells(lattice, link.offset) for link in links])  # (links, cells)
        link_index, cell = np.nonzero(target_cells >= 0)
        sources = np.array([link.source for link in links])
        targets = np.array([link.target for link in links])
        sublattices = len(lattice.basis)
        first = cell * sublattices + sources[link_index]
        second = target_cells[link_index, cell] * sublattices + targets[link_index]
        return cls(links, link_index.astype(np.int32), first.astype(np.int32), second.astype(np.int32))


def sublattice_list(lattice: "Lattice", value: object, key: str) -> list[int]:
    """The sublattices that `value` names, in its order. None names them all."""
    if value is None:
        return list(range(len(lattice.basis)))
    sublattices = [inputs.whole(entry, key, 0, len(lattice.basis) - 1) for entry in inputs.items(value)]
    if not sublattices:
        raise InputError(key, "the list is empty. Name a sublattice, counting from 0.")
    return sublattices


def find_links(lattice: "Lattice", key: str, shell: object, offsets: object, sublattices: object) -> list[Link]:
    """The links that the term at `key` names, by a `shell` or by `offsets`, and perhaps between two `sublattices`."""
    if (shell is None) == (offsets is None):
        raise InputError(f"{key}.shell", "give either shell (1 for nearest neighbours), or offsets, or between.")
    ends = None
    if sublattices is not None:
        ends = sublattice_list(lattice, sublattices, f"{key}.sublattices")
        if len(ends) != 2:
            raise InputError(f"{key}.sublattices", "a bond joins two sublattices. Give both, as in [0, 0].")

    if shell is not None:
        number = inputs.whole(shell, f"{key}.shell", 1, MAX_SHELL)
        links = _shell_links(lattice, number, f"{key}.shell")
        if ends is not None:
            links = _links_joining(links, *ends)
        if not links:
            raise InputError(f"{key}.sublattices", f"no bond of shell {shell} joins {ends}. Check the shell.")
        return links

    if ends is None and len(lattice.basis) > 1:
        raise InputError(f"{key}.sublattices", "the cell has several sites. Say which two the offsets join, as [0, 1].")
    source, target = ends or (0, 0)
    return _offset_links(lattice, source, target, offsets, f"{key}.offsets")


def _shell_links(lattice: "Lattice", shell: int, key: str) -> list[Link]:
    """Links point from the lower sublattice to the higher, and within one to the offset that starts positive."""
    neighbours = first_shells(lattice.vectors, lattice.basis, shell)
    shells = neighbours.shells()
    if shells[-1] <= shell:  # no gap was found that ends this shell
        raise InputError(key, f"from shell {shells[-1]} on, lengths lie too densely to tell shells apart. Use offsets.")
    warn_of_doubtful_shells(neighbours, shell, key)
    ends = neighbours.ends[shells == shell].tolist()
    offsets = neighbours.offsets[shells == shell].tolist()
    return sorted(Link(source, target, tuple(offset)) for (source, target), offset in zip(ends, offsets))


def _links_joining(links: list[Link], source: int, target: int) -> list[Link]:
    """Those of a shell's links that join two sublattices, pointing from `source` to `target`."""
    if source <= target:
        return [link for link in links if (link.source, link.target) == (source, target)]
    return [link.reverse() for link in links if (link.source, link.target) == (target, source)]


def _offset_links(lattice: "Lattice", source: int, target: int, offsets: object, key: str) -> list[Link]:
    """One link for each row of `offsets`, none of which may repeat a bond."""
    links: list[Link] = []
    for row in inputs.rows(offsets, key, lattice.dimensions):
        if (row != row.round()).any() or np.abs(row).max() > MAX_SITES:
            raise InputError(key, f"{row.tolist()} is not a whole number of cells. Use sublattices within a cell.")
        link = Link(source, target, tuple(int(step) for step in row))
        if link == link.reverse():
            raise InputError(key, "a zero offset joins a site to itself. Use an [[onsite]] term.")
        if link in links or link.reverse() in links:
            how = "again" if link in links else "in both directions"
            raise InputError(key, f"the bond {list(link.offset)} is listed {how} and would count twice. List it once.")
        links.append(link)
    return links


def read_ends(lattice: "Lattice", value: object, key: str, counts: range) -> np.ndarray:
    """(n, d): the fractional positions of a site, or of the ends of a bond or a cluster. n has to be in `counts`."""
    ends = read_positions(value, key, lattice.dimensions)
    if len(ends) not in counts:
        wanted = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else f"{counts[0]}"
        raise InputError(key, f"that makes {len(ends)} positions. Give {wanted}, in fractions of the cell's vectors.")
    return ends


def orbit_links(lattice: "Lattice", orbit: Orbit, key: str) -> list[Link]:
    """The bonds of an orbit, whose ends must be sites of `lattice`."""
    sublattice_of_atom = {atom: sublattice for sublattice, atom in enumerate(lattice.atom_of_sublattice)}
    # Symmetry never mixes sites with other atoms, so what holds for the first bond holds for all.
    for atom in orbit.images[0].atoms:
        if atom not in sublattice_of_atom:
            name = lattice.crystal.labels[atom] or "an atom"
            raise InputError(key, f"one end is {name}, which has no spin. Join two magnetic sites.")
    return [
        Link(sublattice_of_atom[image.atoms[0]], sublattice_of_atom[image.atoms[1]], image.offsets[1])
        for image in orbit.images
    ]
