"""A crystal's symmetry operations, and the orbits of its sites, bonds and clusters.

The atoms of a site, a bond or a cluster are its *ends*. Its *orbit* is the set of its images under all operations, and
its *stabiliser* is the set of operations that keep it in place, though they may permute its ends.

The operations are those of the given space group, or else spglib finds them. spglib knows only solids, so a chain or a
plane is first made into one, with wide gaps between its copies. The cell of that solid is the *frame*.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError, warn
from .atoms import MAX_ATOMS
from .cell import PositionFinder, in_space, normals, reduced_edges, scaled_to_order_one
from .neighbours import shortest_distance
from .spacegroup import SAME_POSITION, SpaceGroup, first_of_each_matrix, is_identity

if TYPE_CHECKING:
    from spglib import SpglibDataset

    from .lattice import Lattice

# These two are relative to the shortest distance between atoms, so that no unit enters.
TOLERANCE = 5e-3  # how far an operation may miss an atom: 0.01 angstrom in a usual crystal
NOTICEABLE_MISFIT = 1.5e-3  # more than four typed digits explain, so that it gets a warning

IMAGE_SEARCH_RADIUS = 0.1  # how far, in fractional coordinates, to look for the image of an atom
NORMAL_LENGTH = 2.3  # of a frame's added vectors, in the cell's longest edges
CHAIN_TURNS = 12  # equal turns about a chain that stand for all angles in an average
MAX_TRANSLATIONS_CHECKED = 32  # for their misfit; a large supercell has as many as it has primitive cells
WHOLE_ENTRY = 1e-12  # an entry of a rotation that is this near to 0, 1 or -1 is made exactly so

Place = tuple[int, tuple[int, ...]]  # an atom of the basis, and its cell


class Image(NamedTuple):
    """A copy of a site, bond or cluster. Its k-th end is the image of the original's k-th end."""

    atoms: tuple[int, ...]  # entries of the crystal's basis
    offsets: tuple[tuple[int, ...], ...]  # the ends' cells; the first is zero
    rotation: np.ndarray  # (3, 3) Cartesian R. Displacements turn by R, and spins by det(R) R.


@dataclass(frozen=True, eq=False)
class Orbit:
    """What symmetry makes of one site, bond or cluster.

    Attributes:
        images: Each once per cell, the original first.
        stabiliser: (R, order) for each operation that keeps the original. It takes end k to end `order[k]`.
    """

    images: list[Image]
    stabiliser: list[tuple[np.ndarray, tuple[int, ...]]]


class Symmetry:
    """The operations x -> W x + t of a crystal, on fractional positions.

    Attributes:
        crystal: The lattice of all atoms.
        group: The operations, whose `name`, `matrices` (operations, d, d) and `translations` (operations, d) are
            attributes here too.
        rotations: (operations, 3, 3), their Cartesian matrices R. These also act across a chain or a plane.
    """

    def __init__(self, crystal: "Lattice", group: SpaceGroup, rotations: np.ndarray) -> None:
        self.crystal = crystal
        self.group = group
        self.rotations = rotations
        self.name, self.matrices, self.translations = group
        self._finder = PositionFinder(crystal.basis)

    def locate(self, points: np.ndarray, tolerance: float = IMAGE_SEARCH_RADIUS) -> tuple[np.ndarray, np.ndarray]:
        """For fractional points (..., d): the atom there or -1, and its cell (..., d)."""
        atoms = self._finder.find(points, tolerance)
        cells = (points - self.crystal.basis[atoms]).round().astype(np.int64)
        return atoms, cells

    def orbit(self, ends: np.ndarray, key: str) -> Orbit:
        """The orbit of the atoms at the fractional `ends` (n, d), which stand at `key` in the input."""
        atoms, cells = self.locate(ends, SAME_POSITION)
        if (atoms < 0).any():
            raise self._no_atom(ends[atoms.argmin()], key)
        original = _places(atoms.tolist(), cells.tolist())
        if len(set(original)) < len(original):
            raise InputError(key, "two of the ends are the same atom. Give different ones, or use an [[onsite]] term.")

        exact_ends = self.crystal.basis[atoms] + cells
        atoms_by_operation, cells_by_operation = self.locate(self.group.images(exact_ends))
        copies: dict[frozenset[Place], list[Image]] = defaultdict(list)
        stabiliser = {}  # keyed by what an operation does, so that each is listed once
        for rotation, moved_atoms, moved_cells in zip(self.rotations, atoms_by_operation, cells_by_operation):
            places = _places(moved_atoms.tolist(), moved_cells.tolist())
            if set(places) == set(original):
                order = tuple(original.index(place) for place in places)
                rounded = rotation.round(6) + 0.0  # adding 0.0 turns -0 into 0
                stabiliser[order, rounded.tobytes()] = (rotation, order)
            else:
                copies[frozenset(places)].append(_image(moved_atoms, moved_cells, rotation))

        # Several operations lead to each copy, and one of them is chosen to carry the couplings there.
        others = [min(candidates, key=_preference) for candidates in copies.values()]
        others.sort(key=_preference)
        return Orbit([_image(atoms, cells, np.eye(3)), *others], list(stabiliser.values()))

    def _no_atom(self, point: np.ndarray, key: str) -> InputError:
        """The error for a fractional `point` (d,) without an atom. It names the nearest one."""
        separations = self.crystal.basis - point
        separations -= separations.round()
        scaled_vectors, _ = scaled_to_order_one(self.crystal.vectors)
        distances = np.linalg.norm(separations @ scaled_vectors, axis=1)
        nearest = point + separations[distances.argmin()]
        return InputError(
            key,
            f"no atom lies at {point.round(5).tolist()}. The nearest is at {(nearest.round(5) + 0.0).tolist()}. "
            "Give fractions of the cell's vectors; `torchepld symmetry` lists them.",
        )


def _places(atoms: list[int], cells: list[list[int]]) -> list[Place]:
    """The ends as (atom, cell), moved so that the result is the same in any cell and, as a set, in any order."""
    _, origin = min(zip(atoms, cells))  # which end is the least depends neither on their order nor on a translation
    places = []
    for atom, cell in zip(atoms, cells):
        offset = tuple(coordinate - zero for coordinate, zero in zip(cell, origin))
        places.append((atom, offset))
    return places


def _image(atoms: np.ndarray, cells: np.ndarray, rotation: np.ndarray) -> Image:
    """The image with these ends, moved so that the first lies in cell 0."""
    offsets = (cells - cells[0]).tolist()
    return Image(tuple(atoms.tolist()), tuple(map(tuple, offsets)), rotation)


def _preference(image: Image) -> tuple[tuple[int, ...], list[list[int]], bool, float, list[list[float]]]:
    """A sort key that does not depend on how a library lists the operations, so that runs repeat everywhere.

    Low atoms come first, then positive offsets, proper rotations, and large traces, which for those are small angles.
    """
    rotation = image.rotation.round(6)
    negated_offsets = (-np.array(image.offsets)).tolist()
    is_improper = np.linalg.det(rotation) < 0
    return image.atoms, negated_offsets, is_improper, -rotation.trace().round(4), (-rotation).tolist()


def find_symmetry(lattice: "Lattice", kinds: Sequence[Hashable] | None = None) -> Symmetry:
    """The given space group, or else that of the atoms. A chain or a plane has that object's symmetry in space.

    Operations that would mix the sites of `lattice` with the other atoms of its crystal are left out, and so are
    those that would mix sites of different `kinds`, of which there is one per sublattice.
    """
    crystal = lattice.crystal
    types = _atom_types(lattice, kinds)
    frame = _frame(crystal.vectors)
    if crystal.group is None:
        name, matrices, translations = _search(crystal, frame, types)
    else:
        name, matrices, translations = _subgroup(crystal, crystal.group, types)
    rotations = _exact_rotations(frame, matrices)

    # Positions have only the lattice's own directions. What happens across them stays in the rotations.
    dimensions = crystal.dimensions
    matrices = matrices[:, :dimensions, :dimensions]
    translations = translations[:, :dimensions]
    if dimensions == 1:
        # A turn by one radian never closes, so what it keeps is kept by every turn about the chain.
        rotations = np.concatenate([rotations, _turn_by_one_radian(frame[0])[None]])
        matrices = np.concatenate([matrices, [[[1]]]])
        translations = np.concatenate([translations, [[0]]])

    symmetry = Symmetry(crystal, SpaceGroup(name, matrices, translations), rotations)
    if crystal.group is None:
        _warn_if_approximate(symmetry, frame)
    return symmetry


def sampled_turns_of_chain(symmetry: Symmetry) -> Symmetry:
    """A chain's symmetry with its turns by any angle replaced by the multiples of 30 degrees, so that it is a group.

    An average over these is exact for all that depends on the angle by harmonics below the twelfth.
    """
    from scipy.spatial.transform import Rotation

    axis = _frame(symmetry.crystal.vectors)[0]
    angles = np.arange(CHAIN_TURNS) * 2 * np.pi / CHAIN_TURNS
    turns = Rotation.from_rotvec(np.outer(angles, axis / np.linalg.norm(axis))).as_matrix()
    # The last operation is the turn that stands for all angles. Each of the others is combined with each new turn.
    rotations = (turns[:, None] @ symmetry.rotations[:-1]).reshape(-1, 3, 3)
    matrices = np.tile(symmetry.matrices[:-1], (CHAIN_TURNS, 1, 1))
    translations = np.tile(symmetry.translations[:-1], (CHAIN_TURNS, 1))
    return Symmetry(symmetry.crystal, SpaceGroup(symmetry.name, matrices, translations), rotations)


def _turn_by_one_radian(axis: np.ndarray) -> np.ndarray:
    """(3, 3), by Rodrigues' formula."""
    cross_matrix = np.cross(np.eye(3), axis / np.linalg.norm(axis))
    return np.eye(3) + math.sin(1) * cross_matrix + (1 - math.cos(1)) * cross_matrix @ cross_matrix


def _atom_types(lattice: "Lattice", kinds: Sequence[Hashable] | None) -> np.ndarray:
    """(atoms,): a number for each atom of the crystal, which is equal for those that an operation may exchange."""
    crystal = lattice.crystal
    roles: list[Hashable] = [None] * len(crystal.basis)
    for sublattice, atom in enumerate(lattice.atom_of_sublattice):
        kind = None if kinds is None else kinds[sublattice]
        roles[atom] = ("site", kind)
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(identity, len(numbers)) for identity in zip(crystal.species, roles)])


def _frame(vectors: np.ndarray) -> np.ndarray:
    """(3, 3), unit-free: the cell, made a solid by normals that are too long for any operation to mix them with it."""
    vectors, _ = scaled_to_order_one(vectors)
    longest_edge = reduced_edges(vectors).max()
    return np.concatenate([in_space(vectors), NORMAL_LENGTH * longest_edge * normals(vectors)])


def _dataset(frame: np.ndarray, positions: np.ndarray, types: np.ndarray, tolerance: float) -> "SpglibDataset":
    """What spglib finds. Depending on its version, it fails by returning None or by raising."""
    import spglib

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about how it will report failure
        try:
            dataset = spglib.get_symmetry_dataset((frame, positions, types), symprec=tolerance)
        except getattr(spglib, "SpglibError", ()):
            dataset = None
    if dataset is None:
        raise InputError("lattice", "no symmetry can be found for these atoms. Give lattice.spacegroup, even if 1.")
    return dataset


def _search(crystal: "Lattice", frame: np.ndarray, types: np.ndarray) -> SpaceGroup:
    """The operations of the atoms, in the three directions of the frame.

    They are sought in the primitive cell, since a larger one may hide some: those that do not map it to itself.
    """
    if len(types) > MAX_ATOMS:
        raise InputError("lattice.basis", f"symmetry is found for up to {MAX_ATOMS} atoms. Give a smaller cell.")
    tolerance = TOLERANCE * shortest_distance(frame[: crystal.dimensions], crystal.basis)
    positions = in_space(crystal.basis)
    as_given = _dataset(frame, positions, types, tolerance)
    centrings = as_given.translations[(as_given.rotations == np.eye(3)).all((1, 2))]

    # A fractional row times `to_primitive` is that position in fractions of the primitive cell.
    to_primitive = (frame @ np.linalg.inv(as_given.primitive_lattice)).round()
    from_primitive = np.linalg.inv(to_primitive)
    _, primitive_atoms = np.unique(as_given.mapping_to_primitive, return_index=True)
    primitive_positions = positions[primitive_atoms] @ to_primitive
    primitive = _dataset(from_primitive @ frame, primitive_positions, types[primitive_atoms], tolerance)

    # Back in the given cell, each operation comes once with each centring.
    matrices = from_primitive.T @ primitive.rotations @ to_primitive.T
    translations = (primitive.translations @ from_primitive)[:, None] + centrings
    name = _group_name(primitive, matrices, crystal.dimensions)
    return SpaceGroup(name, matrices.repeat(len(centrings), 0), translations.reshape(-1, 3))


def _group_name(dataset: "SpglibDataset", matrices: np.ndarray, dimensions: int) -> str:
    """The space group's name. For a chain or a plane that would describe the frame, so only what is theirs is said."""
    if dimensions == 1:
        is_reversible = (matrices[:, 0, 0] < 0).any()
        return f"a chain, {'with' if is_reversible else 'without'} a centre of inversion"
    if dimensions == 2:
        return f"a plane with the point group {dataset.pointgroup}"
    return f"{dataset.international} ({dataset.number})"


def _subgroup(crystal: "Lattice", group: SpaceGroup, types: np.ndarray) -> SpaceGroup:
    """The operations of `group` that take every atom to one of its own type."""
    finder = PositionFinder(crystal.basis)
    keeps_types = np.ones(len(group.matrices), bool)
    for step in [np.zeros(3), *np.eye(3)]:  # a W that is not whole treats the cells differently
        image_atoms = finder.find(group.images(crystal.basis + step), IMAGE_SEARCH_RADIUS)  # (operations, atoms)
        keeps_types &= (types[image_atoms] == types).all(1)
    if keeps_types.all():
        return group
    name = f"the part of {group.name} that keeps the kinds of site apart"
    return SpaceGroup(name, group.matrices[keeps_types], group.translations[keeps_types])


def _exact_rotations(frame: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """(operations, 3, 3), in the nearest cell that has the symmetry exactly, with the same a axis and ab plane.

    In a cell whose constants were rounded, the Cartesian matrices would not be quite orthogonal.
    """
    # The average of the metric over a group is invariant under it.
    metric = frame @ frame.T
    ideal_metric = (matrices.transpose(0, 2, 1) @ metric @ matrices).mean(0)
    # A cell is the Cholesky factor of its metric times an orthogonal matrix, which is kept.
    orientation = np.linalg.solve(np.linalg.cholesky(metric), frame)
    ideal_frame = np.linalg.cholesky(ideal_metric) @ orientation
    rotations = ideal_frame.T @ matrices @ np.linalg.inv(ideal_frame.T)
    is_whole = np.abs(rotations - rotations.round()) < WHOLE_ENTRY
    return np.where(is_whole, rotations.round(), rotations)


def _warn_if_approximate(symmetry: Symmetry, frame: np.ndarray) -> None:
    """Warn if the operations that were found miss the atoms or strain the cell by more than typing explains."""
    crystal = symmetry.crystal
    vectors = frame[: crystal.dimensions]
    # One operation for each rotation, and some pure translations, stand for all.
    pure_translations = np.flatnonzero(is_identity(symmetry.rotations))[:MAX_TRANSLATIONS_CHECKED]
    checked = np.union1d(first_of_each_matrix(symmetry.rotations, 6), pure_translations)
    matrices = symmetry.matrices[checked]

    moved = SpaceGroup("", matrices, symmetry.translations[checked]).images(crystal.basis)
    atoms, cells = symmetry.locate(moved)
    largest_miss = np.linalg.norm((moved - cells - crystal.basis[atoms]) @ vectors, axis=-1).max()
    turned_vectors = matrices.transpose(0, 2, 1) @ vectors
    strain = np.abs(np.linalg.norm(turned_vectors, axis=-1) / np.linalg.norm(vectors, axis=-1) - 1).max()
    misfit = max(largest_miss / shortest_distance(vectors, crystal.basis), strain)
    if misfit > NOTICEABLE_MISFIT:
        warn(
            f"The symmetry found, {symmetry.name}, holds only within {misfit:.2%}. If that is rounding, type more "
            "digits. If the distortion is meant, give lattice.spacegroup, or name the bonds with offsets."
        )
