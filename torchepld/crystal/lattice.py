"""Lattices with a basis in one to three dimensions.

A user's `Lattice` holds all atoms. A model works on its *magnetic lattice*, which is a `Lattice` too, but holds only
the atoms with a spin. Those are its *sublattices*. Its `crystal` is the lattice of all atoms, which decides the
symmetry.
"""

import copy
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..algebra import inputs
from ..errors import InputError, suggest, warn
from .atoms import Occupant, element_of, read_atoms
from .bonds import MAX_SITES, Link, Pairs, find_links, orbit_links, read_ends, sublattice_list
from .cell_input import Row, Rows, read_basis, read_cell, settings_that_keep
from .grid import allowed_wave_vectors, cell_coordinates, diagonal_grid, first_zone, is_skewed, shifted_cells
from .spacegroup import SpaceGroup, ambiguous_origin, named_settings
from .symmetry import find_symmetry

__all__ = [
    "Lattice",
    "Link",
    "Pairs",
    "cell_coordinates",
    "find_links",
    "first_zone",
    "shifted_cells",
    "sublattice_list",
]

MAX_SUPERCELL_ENTRY = 10**5  # so that the determinant of a supercell's matrix fits in int64
MIN_FULL_OCCUPANCY = 0.9995  # what rounds to 1.000 counts as a full site


class Lattice:
    """A cell and its atoms, repeated `size` times.

    Give the cell in one of three ways: `kind`, `vectors` or `constants`. Fill it with a `basis`, or with named `atoms`.
    To read a crystal from a file, use `Import` instead. Any number may be written as a formula, such as "1/3".

    Sites are ordered by cell, last direction fastest, then by sublattice. If `size` is a matrix, `positions` tells
    the order.

    Args:
        kind: A named cell with its basis. "chain", "square" and "cubic" have unit vectors. "triangular", "honeycomb"
            and "kagome" have the vectors (1, 0) and (-1/2, sqrt(3)/2). "bcc", "fcc", "diamond" and "pyrochlore" have
            primitive cells of the unit cube.
        size: The number of cells, one for all directions or one for each. Or a (d, d) matrix of whole numbers, whose
            rows are a supercell's vectors, in cells. It has to be given.
        periodic: Whether the lattice closes on itself: one flag for all directions, or one for each. Bonds that would
            cross an open edge are left out.
        vectors: (d, components), the cell's vectors as Cartesian rows of up to three components.
        basis: (sites, d), every site of the cell in fractions of its vectors, kept in this order. The default is the
            kind's basis, or else one site at the origin.
        constants: a, b, c and the angles alpha, beta, gamma in degrees. a lies along x, and b in the xy plane.
        spacegroup: A number or a Hermann-Mauguin symbol, for three dimensions only. A group with two origins needs its
            choice, as in "F d -3 m :2". Without a group, the symmetry is found from the atoms.
        atoms: In place of `basis`: for each label, a fractional position or several, which `spacegroup` expands.
            A label starts with its element, as in "Fe" or "Fe2".

    >>> iodide = Lattice(
    ...     constants=[4.05, 4.05, 6.75, 90, 90, 120],
    ...     spacegroup=164,
    ...     atoms={"Fe": [0, 0, 0], "I": ["1/3", "2/3", 0.25]},
    ...     size=[[1, 0, 0], [0, 1, 1], [0, -2, 2]],
    ... )
    >>> iodide.labels, len(iodide.positions(atoms="Fe"))
    (('Fe', 'I', 'I'), 4)
    """

    vectors: np.ndarray  # (d, components): the cell's Cartesian rows
    dimensions: int  # d
    basis: np.ndarray  # (basis entries, d), fractional
    periodic: tuple[bool, ...]  # per direction
    size: tuple[int, ...]  # cells along each axis of the grid
    supercell: np.ndarray  # (d, d): the rows along which the whole lattice repeats, in cells
    grid_axes: np.ndarray  # (d, d): the grid's steps, in cells
    cells: int
    sites: int
    group: SpaceGroup | None  # only if it was given
    occupants: tuple[tuple[Occupant, ...], ...]  # per basis entry, the main one first; none if unnamed
    species: tuple[str, ...]  # per basis entry: symmetry joins only equal ones
    moments: np.ndarray | None  # (basis entries, 3), Cartesian, from a magnetic structure's file
    atom_of_sublattice: tuple[int, ...]  # per basis entry, its index in the basis of `crystal`

    def __init__(
        self,
        kind: str | None = None,
        size: int | Sequence[int] | Sequence[Sequence[int]] | np.ndarray | None = None,
        *,
        periodic: bool | Sequence[bool] = True,
        vectors: Rows | None = None,
        basis: Rows | None = None,
        constants: Row | None = None,
        spacegroup: int | str | None = None,
        atoms: Mapping[str, Rows] | None = None,
    ) -> None:
        self.vectors, default_basis = read_cell(kind, vectors, constants)
        self.dimensions = len(self.vectors)
        if atoms is not None and basis is not None:
            raise InputError("lattice.basis", "it cannot stand beside lattice.atoms. Keep one of them.")
        settings = self._read_settings(spacegroup)
        if atoms is None:
            self._fill_with_basis(default_basis if basis is None else basis, settings)
        else:
            self._fill_with_atoms(atoms, settings)
        self.moments = None
        self.atom_of_sublattice = tuple(range(len(self.basis)))
        self._crystal: Lattice | None = None  # None if this lattice holds all atoms
        self._labels_added = False  # by `with_labels`; older runs of imported models were stored without such labels
        self.periodic = tuple(self._per_direction(periodic, "lattice.periodic"))
        if not all(isinstance(flag, bool) for flag in self.periodic):
            raise InputError("lattice.periodic", "write true or false, without quotes.")
        self._repeat(size, "lattice.size")

    def _read_settings(self, spacegroup: int | str | None) -> list[SpaceGroup]:
        """The settings that `spacegroup` may mean in this cell: none, one, or two origins."""
        if spacegroup is None:
            return []
        if self.dimensions != 3:
            raise InputError("lattice.spacegroup", "a chain's or a plane's symmetry is found from its atoms. Omit it.")
        return named_settings(spacegroup, self.vectors, "lattice.spacegroup")

    def _fill_with_basis(self, basis: Rows | None, settings: list[SpaceGroup]) -> None:
        """Sites without names. They are all listed, so the group only has to keep them."""
        self.basis = read_basis(basis, self.dimensions)
        self.group = _only_setting(settings_that_keep(self.basis, settings))
        self.occupants = ((),) * len(self.basis)
        self.species = ("",) * len(self.basis)

    def _fill_with_atoms(self, atoms: Mapping[str, Rows], settings: list[SpaceGroup]) -> None:
        """Named atoms, which the group expands."""
        self.group = _only_setting(settings)
        self.basis, occupants = read_atoms(atoms, self.vectors, self.group)
        self.occupants = tuple((occupant,) for occupant in occupants)
        self.species = tuple(occupant.label for occupant in occupants)

    def __repr__(self) -> str:
        return f"<Lattice of {' x '.join(map(str, self.size))} cells, {self.sites} sites>"

    @property
    def crystal(self) -> "Lattice":
        """The lattice of all atoms, of which this one may hold only the magnetic ones."""
        return self._crystal or self

    @property
    def labels(self) -> tuple[str | None, ...]:
        """The label of each basis entry; None if it has no name."""
        return tuple(occupants[0].label if occupants else None for occupants in self.occupants)

    @property
    def elements(self) -> tuple[str | None, ...]:
        """The element of each basis entry; None if its label names no element."""
        return tuple(occupants[0].element if occupants else None for occupants in self.occupants)

    def _per_direction(self, value: object, key: str) -> list[inputs.Unchecked]:
        """One entry for each direction, from such a list or from one value for all."""
        value = inputs.listed(value)
        if not isinstance(value, list):
            return [value] * self.dimensions
        if len(value) != self.dimensions:
            raise InputError(key, f"{len(value)} entries for {self.dimensions} directions. Give one per direction.")
        return value

    def _repeat(self, size: object, key: str) -> None:
        """Set all that depends on the size, which is cells per direction or a supercell's matrix."""
        if size is None:
            raise InputError(key, f"it is missing. Give the number of cells, as in size = {[10] * self.dimensions}.")
        entries = [inputs.listed(entry) for entry in self._per_direction(size, key)]
        if any(isinstance(entry, list) for entry in entries):
            self.supercell = _read_supercell(entries, key, self.dimensions)
            self.size, self.grid_axes = diagonal_grid(self.supercell, self.periodic, key)
        else:
            self.size = tuple(inputs.whole(entry, key, 1) for entry in entries)
            self.supercell = np.diag(self.size)
            self.grid_axes = np.eye(self.dimensions, dtype=np.int64)
        self.cells = math.prod(self.size)
        self.sites = self.cells * len(self.basis)
        if self.sites > MAX_SITES:
            shown = min(self.sites, 10**300)  # the format converts it to a float
            raise InputError(key, f"{shown:.3g} sites fit in no memory; the limit is {MAX_SITES}.")

    def _only(self, atoms: str | Sequence[str] | None) -> "Lattice":
        """The lattice of the atoms with these elements or labels; itself, for None."""
        if atoms is None:
            return self
        return magnetic_lattice(self, sorted(atoms_matching(self, atoms, "atoms")))

    def positions(self, atoms: str | Sequence[str] | None = None) -> np.ndarray:
        """Where the sites are, in the order in which states and values per site list them.

        Args:
            atoms: An element or a label, or several, to get only those atoms. The default is all atoms.

        Returns:
            (sites, components), Cartesian.
        """
        # All atoms are placed first: a product of another shape may round the same atom's position differently.
        placed = (cell_coordinates(self)[:, None] + self.crystal.basis) @ self.vectors  # (cells, atoms, components)
        chosen = list(self._only(atoms).atom_of_sublattice)
        return placed[:, chosen].reshape(-1, self.vectors.shape[1])

    def wave_vectors(self) -> np.ndarray:
        """The wave vectors that fit the periodic lattice, in the order of an FFT over its cells.

        Returns:
            (cells, components): Cartesian k in the first Brillouin zone. Row n has k.a_d = 2 pi n_d / size_d, up to
            whole turns.
        """
        return first_zone(self, allowed_wave_vectors(self))

    def bonds(
        self,
        shell: int | None = None,
        offsets: Rows | None = None,
        sublattices: Sequence[int] | np.ndarray | None = None,
        *,
        between: Rows | None = None,
        atoms: str | Sequence[str] | None = None,
    ) -> np.ndarray:
        """The bonds that a `Bond` with these arguments has, in the order in which it takes values per bond.

        Give one of `shell`, `offsets` and `between`.

        Args:
            shell: The shell of neighbours; 1 for the nearest.
            offsets: (n, d) whole numbers: for each bond of a cell, the cell of site j as seen from that of site i.
            sublattices: The sublattices of i and of j, counted from 0. They select among a shell's bonds, and
                `offsets` needs them if the cell has several sites.
            between: (2, d), the fractional ends of one bond, which symmetry copies.
            atoms: The elements or labels of the magnetic atoms, if only some are. Shells, sublattices and sites then
                count only those.

        Returns:
            (bonds, 2): the sites i and j.
        """
        lattice = self._only(atoms)
        if between is None:
            links = find_links(lattice, "bond", shell, offsets, sublattices)
        elif all(other is None for other in (shell, offsets, sublattices)):
            ends = read_ends(lattice, between, "bond.between", range(2, 3))
            orbit = find_symmetry(lattice).orbit(ends, "bond.between")
            links = orbit_links(lattice, orbit, "bond.between")
        else:
            raise InputError("bond.between", "it names the bonds by itself. Remove shell, offsets and sublattices.")
        pairs = Pairs.of(lattice, links)
        return np.stack([pairs.first, pairs.second], 1).astype(np.int64)


def _only_setting(settings: list[SpaceGroup]) -> SpaceGroup | None:
    """The one setting, or None if no group was given. A choice of origin is never guessed."""
    if len(settings) > 1:
        raise ambiguous_origin(settings, "lattice.spacegroup")
    return settings[0] if settings else None


def _read_supercell(value: object, key: str, dimensions: int) -> np.ndarray:
    """(d, d) whole numbers."""
    matrix = []
    for row in inputs.rows(value, key, dimensions):
        matrix.append([inputs.whole(entry, key, -MAX_SUPERCELL_ENTRY, MAX_SUPERCELL_ENTRY) for entry in row])
    return np.array(matrix)


def with_size(lattice: Lattice, size: object, key: str = "lattice.size") -> Lattice:
    """The same crystal, repeated otherwise."""
    resized = copy.copy(lattice)
    resized._repeat(size, key)
    if lattice.crystal is not lattice:
        resized._crystal = with_size(lattice.crystal, size, key)
    return resized


def with_labels(lattice: Lattice, labels: Sequence[str], elements: Sequence[str | None] | None = None) -> Lattice:
    """The same lattice with a name for each basis entry, as from a file. Symmetry may join atoms of one element."""
    named = copy.copy(lattice)
    named._labels_added = True
    if elements is None:
        elements = [element_of(label) for label in labels]
    named.occupants = tuple((Occupant(label, element),) for label, element in zip(labels, elements, strict=True))
    named.species = tuple(element or label for label, element in zip(labels, elements))
    return named


def atoms_matching(lattice: Lattice, value: object, key: str) -> list[int]:
    """The basis entries, in order, that have an element or a label among `value`, which is one name or a list."""
    names_by_entry = [_names_of(occupants) for occupants in lattice.occupants]
    known = sorted(set().union(*names_by_entry))
    if not known:
        raise InputError(key, "the lattice's atoms have no names. Give lattice.atoms, or count them with sublattices.")
    wanted = inputs.items(value)
    if not wanted or not all(isinstance(name, str) for name in wanted):
        raise InputError(key, f'expected an element or a label in quotes, such as "{known[0]}", or a list of them.')
    for name in wanted:
        if name not in known:
            raise InputError(key, f"the crystal has no atom {name!r}. {suggest(name, known)}")
    return [index for index, names in enumerate(names_by_entry) if names.intersection(wanted)]


def _names_of(occupants: Sequence[Occupant]) -> set[str]:
    """All labels and elements by which a position may be named."""
    names = [occupant.label for occupant in occupants] + [occupant.element for occupant in occupants]
    return {name for name in names if name}


def magnetic_lattice(lattice: Lattice, indices: Sequence[int]) -> Lattice:
    """The lattice of only these basis entries, in this order. Its `crystal` still has all atoms."""
    indices = list(indices)
    for occupants in dict.fromkeys(lattice.occupants[index] for index in indices):  # each kind of position once
        if len(occupants) > 1 or any(occupant.occupancy < MIN_FULL_OCCUPANCY for occupant in occupants):
            shares = " and ".join(f"{occupant.label} has occupancy {occupant.occupancy:g}" for occupant in occupants)
            warn(f"A magnetic site is partly occupied: {shares}. The model puts one whole spin on every such site.")
    if indices == list(range(len(lattice.basis))):
        return lattice

    magnetic = copy.copy(lattice)
    magnetic._crystal = lattice.crystal
    magnetic.basis = lattice.basis[indices]
    magnetic.sites = lattice.cells * len(indices)
    magnetic.atom_of_sublattice = tuple(lattice.atom_of_sublattice[index] for index in indices)
    magnetic.occupants = tuple(lattice.occupants[index] for index in indices)
    magnetic.species = tuple(lattice.species[index] for index in indices)
    magnetic.moments = None if lattice.moments is None else lattice.moments[indices]
    return magnetic


def lattice_settings(lattice: Lattice) -> dict[str, object]:
    """What a checkpoint compares, by key within [lattice]. What is at its default is left out."""
    settings: dict[str, object] = {
        "size": lattice.supercell if is_skewed(lattice) else lattice.size,
        "vectors": lattice.vectors,
        "basis": lattice.basis,
        "periodic": lattice.periodic,
    }
    if any(lattice.labels) and not lattice._labels_added:
        settings["atoms"] = list(lattice.labels)
    if lattice.group is not None:
        settings["spacegroup"] = lattice.group.name
    if lattice.moments is not None:
        settings["moments"] = lattice.moments
    return settings
