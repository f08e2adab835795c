"""Lattices with a basis in one to three dimensions, and their bonds."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..algebra import inputs
from ..errors import InputError

HEXAGONAL = [[1, 0], [-0.5, math.sqrt(3) / 2]]
FCC = [[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
KINDS: dict[str, tuple[Any, Any]] = {
    "chain": ([[1]], None),
    "square": (np.eye(2), None),
    "cubic": (np.eye(3), None),
    "triangular": (HEXAGONAL, None),
    "honeycomb": (HEXAGONAL, [[1 / 3, 2 / 3], [2 / 3, 1 / 3]]),
    "kagome": (HEXAGONAL, [[0, 0], [0.5, 0], [0, 0.5]]),
    "bcc": ([[-0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0.5, 0.5, -0.5]], None),
    "fcc": (FCC, None),
    "diamond": (FCC, [[0, 0, 0], [0.25, 0.25, 0.25]]),
    "pyrochlore": (FCC, [[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0], [0, 0, 0.5]]),
}
MAX_SITES, MAX_SHELL = 2**31 - 1, 50
SAME_DISTANCE = 2e-3  # relative; a basis typed to three or four digits must not split a shell


class Link(NamedTuple):
    """A bond of every cell: from sublattice `source` there to sublattice `target` in the cell at `offset`."""

    source: int
    target: int
    offset: tuple[int, ...]

    def reverse(self) -> "Link":
        return Link(self.target, self.source, tuple(-step for step in self.offset))


class Lattice:
    """A named `kind`, or `vectors` (Cartesian rows) with a `basis` (fractional rows), repeated `size` times.

    Sites are ordered by cell, last direction fastest, then by sublattice. `periodic` is one flag or one per direction.
    """

    def __init__(
        self,
        kind: str | None = None,
        size: int | Sequence[int] | None = None,
        *,
        periodic: bool | Sequence[bool] = True,
        vectors: Any = None,
        basis: Any = None,
    ) -> None:
        if (kind is None) == (vectors is None):
            raise InputError("lattice.kind", 'give either a kind, such as "chain", or lattice.vectors.')
        if kind is not None:
            vectors, usual_basis = KINDS[inputs.choice(kind, "lattice.kind", KINDS)]
            basis = usual_basis if basis is None else basis
        self.vectors = inputs.rows(vectors, "lattice.vectors")
        self.dimensions = d = len(self.vectors)
        if self.vectors.shape[1] > 3 or np.linalg.matrix_rank(self.vectors) < d:
            raise InputError("lattice.vectors", "give one to three independent vectors of up to three components.")
        self.basis = np.zeros((1, d)) if basis is None else inputs.rows(basis, "lattice.basis", d)
        apart = self.basis[:, None] - self.basis
        if (np.abs(apart - apart.round()).max(-1) < 1e-9).sum() > len(self.basis):
            raise InputError("lattice.basis", "two sites coincide. List each site of the cell once.")
        if size is None:
            raise InputError("lattice.size", f"it is missing. Give the number of cells, as in size = {[10] * d}.")
        self.size = tuple(inputs.whole(n, "lattice.size", 1) for n in self._per_direction(size, "lattice.size"))
        self.periodic = tuple(self._per_direction(periodic, "lattice.periodic"))
        if not all(isinstance(flag, bool) for flag in self.periodic):
            raise InputError("lattice.periodic", "write true or false, without quotes.")
        self.cells = math.prod(self.size)
        self.sites = self.cells * len(self.basis)
        if self.sites > MAX_SITES:
            raise InputError("lattice.size", f"{self.sites:.3g} sites fit in no memory; the limit is {MAX_SITES}.")

    def __repr__(self) -> str:
        return f"<Lattice of {' x '.join(map(str, self.size))} cells, {self.sites} sites>"

    def _per_direction(self, value: Any, key: str) -> list[Any]:
        value = inputs.listed(value)
        if not isinstance(value, list):
            return [value] * self.dimensions
        if len(value) != self.dimensions:
            raise InputError(key, f"{len(value)} entries for {self.dimensions} directions. Give one per direction.")
        return value

    def positions(self) -> np.ndarray:
        """(sites, components): Cartesian positions."""
        return ((cell_coordinates(self)[:, None] + self.basis) @ self.vectors).reshape(self.sites, -1)

    def wave_vectors(self) -> np.ndarray:
        """(cells, components): the allowed Cartesian k in the first zone. Row n has k.a_d = 2 pi n_d / size_d."""
        return first_zone(self, cell_coordinates(self) / self.size)

    def bonds(self, shell: int | None = None, offsets: Any = None, sublattices: Any = None) -> np.ndarray:
        """(bonds, 2): the sites i and j of the bonds that a `Bond` with these arguments has, in per-bond order."""
        pairs = Pairs.of(self, find_links(self, "bond", shell, offsets, sublattices))
        return np.stack([pairs.first, pairs.second], 1).astype(np.int64)


def cell_coordinates(lattice: Lattice) -> np.ndarray:
    """(cells, d)."""
    return np.indices(lattice.size).reshape(lattice.dimensions, -1).T


def shifted_cells(lattice: Lattice, offset: Sequence[int]) -> np.ndarray:
    """(cells,): the cell at `offset` from each, or -1 beyond an open edge."""
    index, inside = np.zeros((), np.int64), np.ones((), bool)
    for length, step, periodic in zip(lattice.size, offset, lattice.periodic):
        moved = np.arange(length) + step
        index = index[..., None] * length + moved % length
        inside = inside[..., None] & (periodic | ((moved >= 0) & (moved < length)))
    return np.where(inside, index, -1).ravel()


def first_zone(lattice: Lattice, q: np.ndarray) -> np.ndarray:
    """The shortest Cartesian wave vectors equivalent to (n, d) `q` in reciprocal lattice units."""
    reciprocal = 2 * np.pi * np.linalg.pinv(lattice.vectors).T
    q = q - np.ceil(q - 0.5)
    best = q @ reciprocal
    for shift in itertools.product(range(-2, 3), repeat=lattice.dimensions):
        k = (q + shift) @ reciprocal
        best = np.where(((k * k).sum(1) < (best * best).sum(1) * (1 - 1e-9))[:, None], k, best)
    return best


class Pairs(NamedTuple):
    """The bonds of some links, ordered by link, then by the cell that owns them. All arrays are (bonds,)."""

    links: list[Link]
    link: np.ndarray
    first: np.ndarray
    second: np.ndarray

    @classmethod
    def of(cls, lattice: Lattice, links: list[Link]) -> "Pairs":
        far = np.stack([shifted_cells(lattice, link.offset) for link in links])
        link, cell = np.nonzero(far >= 0)
        source, target = np.array([link[:2] for link in links]).T
        width = len(lattice.basis)
        columns = link, cell * width + source[link], far[link, cell] * width + target[link]
        return cls(links, *(column.astype(np.int32) for column in columns))


def sublattice_list(lattice: Lattice, value: Any, key: str) -> list[int]:
    if value is None:
        return list(range(len(lattice.basis)))
    if not (found := [inputs.whole(entry, key, 0, len(lattice.basis) - 1) for entry in inputs.items(value)]):
        raise InputError(key, "the list is empty. Name a sublattice, counting from 0.")
    return found


def find_links(lattice: Lattice, key: str, shell: Any, offsets: Any, sublattices: Any) -> list[Link]:
    """The links that the term at `key` names."""
    if (shell is None) == (offsets is None):
        raise InputError(f"{key}.shell", "give either shell (1 for nearest neighbours) or offsets.")
    ends = None if sublattices is None else sublattice_list(lattice, sublattices, f"{key}.sublattices")
    if ends is not None and len(ends) != 2:
        raise InputError(f"{key}.sublattices", "a bond joins two sublattices. Give both, as in [0, 0].")
    if shell is not None:
        links = _shell(lattice, inputs.whole(shell, f"{key}.shell", 1, MAX_SHELL))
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


def _shell(lattice: Lattice, shell: int) -> list[Link]:
    """Links point from the lower sublattice to the higher, and within one to the offset that starts positive."""
    pairs = list(itertools.combinations_with_replacement(range(len(lattice.basis)), 2))
    plane_spacing = 1 / np.linalg.norm(np.linalg.pinv(lattice.vectors), axis=0)
    radius = plane_spacing.min()
    while True:
        reach = np.ceil(radius / plane_spacing + np.ptp(lattice.basis, axis=0)).astype(int)
        offsets = np.array(list(itertools.product(*(range(-n, n + 1) for n in reach))))
        found = []
        for source, target in pairs:
            apart = offsets + lattice.basis[target] - lattice.basis[source]
            lengths = np.linalg.norm(apart @ lattice.vectors, axis=1)
            for length, offset in zip(lengths[lengths <= radius], offsets[lengths <= radius].tolist()):
                if source != target or offset > [0] * lattice.dimensions:
                    found.append((length, Link(source, target, tuple(offset))))
        found.sort()
        lengths = np.array([length for length, _ in found])
        shells = np.cumsum(np.diff(lengths, prepend=0) > SAME_DISTANCE * lengths)
        if (shells > shell).any():
            return sorted(link for (_, link), number in zip(found, shells) if number == shell)
        radius *= 1.5
