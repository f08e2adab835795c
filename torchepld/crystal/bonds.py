"""The bonds that a term names, in one cell and on the whole lattice."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..algebra import inputs
from ..errors import InputError
from .atoms import read_positions
from .grid import shifted_cells
from .neighbours import first_shells, warn_of_doubtful_shells
from .symmetry import Orbit

if TYPE_CHECKING:
    from .lattice import Lattice

MAX_SITES, MAX_SHELL = 2**31 - 1, 50


class Link(NamedTuple):
    """A bond of every cell: from sublattice `source` there to sublattice `target` in the cell at `offset`."""

    source: int
    target: int
    offset: tuple[int, ...]

    def reverse(self) -> "Link":
        return Link(self.target, self.source, tuple(-step for step in self.offset))


class Pairs(NamedTuple):
    """The bonds of some links, ordered by link, then by the cell that owns them. All arrays are (bonds,)."""

    links: list[Link]
    link: np.ndarray
    first: np.ndarray
    second: np.ndarray

    @classmethod
    def of(cls, lattice: "Lattice", links: list[Link]) -> "Pairs":
        far = np.stack([shifted_cells(lattice, link.offset) for link in links])
        link, cell = np.nonzero(far >= 0)
        source, target = np.array([link[:2] for link in links]).T
        width = len(lattice.basis)
        columns = link, cell * width + source[link], far[link, cell] * width + target[link]
        return cls(links, *(column.astype(np.int32) for column in columns))


def sublattice_list(lattice: "Lattice", value: Any, key: str) -> list[int]:
    if value is None:
        return list(range(len(lattice.basis)))
    if not (found := [inputs.whole(entry, key, 0, len(lattice.basis) - 1) for entry in inputs.items(value)]):
        raise InputError(key, "the list is empty. Name a sublattice, counting from 0.")
    return found


def find_links(lattice: "Lattice", key: str, shell: Any, offsets: Any, sublattices: Any) -> list[Link]:
    """The links that the term at `key` names."""
    if (shell is None) == (offsets is None):
        raise InputError(f"{key}.shell", "give either shell (1 for nearest neighbours), or offsets, or between.")
    ends = None if sublattices is None else sublattice_list(lattice, sublattices, f"{key}.sublattices")
    if ends is not None and len(ends) != 2:
        raise InputError(f"{key}.sublattices", "a bond joins two sublattices. Give both, as in [0, 0].")
    if shell is not None:
        links = _shell(lattice, inputs.whole(shell, f"{key}.shell", 1, MAX_SHELL), f"{key}.shell")
        if ends is not None:
            links = [link.reverse() if ends[0] > ends[1] else link for link in links if sorted(ends) == list(link[:2])]
        if not links:
            raise InputError(f"{key}.sublattices", f"no bond of shell {shell} joins {ends}. Check the shell.")
        return links
    if ends is None and len(lattice.basis) > 1:
        raise InputError(f"{key}.sublattices", "the cell has several sites. Say which two the offsets join, as [0, 1].")
    key, (source, target) = f"{key}.offsets", ends or (0, 0)
    links = []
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


def _shell(lattice: "Lattice", shell: int, key: str) -> list[Link]:
    """Links point from the lower sublattice to the higher, and within one to the offset that starts positive."""
    found = first_shells(lattice.vectors, lattice.basis, shell)
    shells = found.shells()
    if shells[-1] <= shell:
        raise InputError(key, f"from shell {shells[-1]} on, lengths lie too densely to tell shells apart. Use offsets.")
    warn_of_doubtful_shells(found, shell, key)
    ends, offsets = found.ends[shells == shell].tolist(), found.offsets[shells == shell].tolist()
    return sorted(Link(source, target, tuple(offset)) for (source, target), offset in zip(ends, offsets))


def read_ends(lattice: "Lattice", value: Any, key: str, counts: range) -> np.ndarray:
    """(n, d): the fractional positions of a site, or of the ends of a bond or a cluster."""
    ends = read_positions(value, key, lattice.dimensions)
    if len(ends) not in counts:
        wanted = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else counts[0]
        raise InputError(key, f"that makes {len(ends)} positions. Give {wanted}, in fractions of the cell's vectors.")
    return ends


def orbit_links(lattice: "Lattice", orbit: Orbit, key: str) -> list[Link]:
    """The bonds of an orbit, whose ends must be sites of `lattice`."""
    sublattice = {atom: number for number, atom in enumerate(lattice.atom_of_sublattice)}
    for atom in orbit.images[0].atoms:
        if atom not in sublattice:
            name = lattice.crystal.labels[atom] or "an atom"
            raise InputError(key, f"one end is {name}, which has no spin. Join two magnetic sites.")
    return [Link(sublattice[image.atoms[0]], sublattice[image.atoms[1]], image.offsets[1]) for image in orbit.images]
