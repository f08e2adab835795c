"""A crystal's symmetry operations, and the orbits of its sites, bonds and clusters."""

import math
import warnings
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..errors import InputError, warn
from .atoms import MAX_ATOMS
from .cell import PositionFinder, in_space, normals, reducing_matrix, unit_free
from .neighbours import shortest_distance
from .spacegroup import SAME_POSITION, SpaceGroup

if TYPE_CHECKING:
    from .lattice import Lattice

# Relative to the shortest distance between atoms, so that no unit enters: 0.01 angstrom in a usual crystal.
TOLERANCE = 5e-3
NOTICEABLE = 1.5e-3  # more than four typed digits explain
NEAREST = 0.1  # how far, in fractional coordinates, to look for the image of an atom
CHAIN_TURNS = 12


class Image(NamedTuple):
    """A copy of a site, bond or cluster. Its k-th end is the image of the original's k-th end."""

    atoms: tuple[int, ...]  # entries of the crystal's basis
    offsets: tuple[tuple[int, ...], ...]  # the ends' cells; the first is zero
    rotation: np.ndarray  # (3, 3) Cartesian R. Displacements turn by R, and spins by det(R) R.


@dataclass(frozen=True, eq=False)
class Orbit:
    images: list[Image]  # each once per cell, the original first
    stabiliser: list[tuple[np.ndarray, tuple[int, ...]]]  # (R, order): it takes end k of the original to end order[k]


class Symmetry:
    """The operations x -> W x + t of a crystal (`matrices`, `translations`), and their Cartesian `rotations`."""

    def __init__(self, crystal: "Lattice", group: SpaceGroup, rotations: np.ndarray) -> None:
        self.crystal, self.group, self.rotations = crystal, group, rotations
        self.name, self.matrices, self.translations = group
        self._finder = PositionFinder(crystal.basis)

    def locate(self, points: np.ndarray, tolerance: float = NEAREST) -> tuple[np.ndarray, np.ndarray]:
        """For fractional points (..., d): the atom there or -1, and its cell (..., d)."""
        atoms = self._finder.find(points, tolerance)
        return atoms, (points - self.crystal.basis[atoms]).round().astype(np.int64)

    def orbit(self, ends: np.ndarray, key: str) -> Orbit:
        """The images of the atoms at the fractional `ends` (n, d)."""
        atoms, cells = self.locate(ends, SAME_POSITION)
        if (atoms < 0).any():
            raise self._no_atom(ends[atoms.argmin()], key)
        original = _places(atoms.tolist(), cells.tolist())
        if len(set(original)) < len(original):
            raise InputError(key, "two of the ends are the same atom. Give different ones, or use an [[onsite]] term.")
        copies: dict[frozenset[Place], list[Image]] = defaultdict(list)
        stabiliser = {}
        moved_atoms, moved_cells = self.locate(self.group.images(self.crystal.basis[atoms] + cells))
        for rotation, moved, cell in zip(self.rotations, moved_atoms, moved_cells):
            places = _places(moved.tolist(), cell.tolist())
            if set(places) == set(original):
                order = tuple(original.index(place) for place in places)
                stabiliser[order, (rotation.round(6) + 0.0).tobytes()] = rotation, order
            else:
                copies[frozenset(places)].append(_image(moved, cell, rotation))
        others = sorted((min(alike, key=_preference) for alike in copies.values()), key=_preference)
        return Orbit([_image(atoms, cells, np.eye(3)), *others], list(stabiliser.values()))

    def _no_atom(self, point: np.ndarray, key: str) -> InputError:
        apart = self.crystal.basis - point
        apart -= apart.round()
        nearest = point + apart[np.linalg.norm(apart @ unit_free(self.crystal.vectors)[0], axis=1).argmin()]
        return InputError(
            key,
            f"no atom lies at {point.round(5).tolist()}. The nearest is at {(nearest.round(5) + 0.0).tolist()}. "
            "Give fractions of the cell's vectors; `torchepld symmetry` lists them.",
        )


Place = tuple[int, tuple[int, ...]]


def _places(atoms: list[int], cells: list[list[int]]) -> list[Place]:
    """The ends as (atom, cell), moved so that the result is the same in any cell and, as a set, in any order."""
    origin = min(zip(atoms, cells))[1]
    return [(atom, tuple(n - zero for n, zero in zip(cell, origin))) for atom, cell in zip(atoms, cells)]


def _image(atoms: np.ndarray, cells: np.ndarray, rotation: np.ndarray) -> Image:
    return Image(tuple(atoms.tolist()), tuple(map(tuple, (cells - cells[0]).tolist())), rotation)


def _preference(image: Image) -> tuple[Any, ...]:
    """An order that does not depend on how a library lists the operations, so that runs repeat everywhere."""
    rotation = image.rotation.round(6)
    improper, smallness = np.linalg.det(rotation) < 0, rotation.trace().round(4)
    return image.atoms, (-np.array(image.offsets)).tolist(), improper, -smallness, (-rotation).tolist()


def find_symmetry(lattice: "Lattice", kinds: Sequence[Hashable] | None = None) -> Symmetry:
    """The given space group, or else that of the atoms. A chain or a plane has that object's symmetry in space.

    Operations that would mix the sites of `lattice` with the other atoms of its crystal are left out, and so are
    those that would mix sites of different `kinds`, of which there is one per sublattice.
    """
    crystal = lattice.crystal
    roles: list[Hashable] = [None] * len(crystal.basis)
    for sublattice, atom in enumerate(lattice.atom_of_sublattice):
        roles[atom] = ("site", None if kinds is None else kinds[sublattice])
    types = _numbered(list(zip(crystal.species, roles)))
    frame = _frame(crystal.vectors)
    if crystal.group is None:
        name, matrices, translations = _search(crystal, frame, types)
    else:
        name, matrices, translations = _subgroup(crystal, crystal.group, types)
    rotations = _exact_rotations(frame, matrices)
    d = crystal.dimensions
    matrices, translations = matrices[:, :d, :d], translations[:, :d]
    if d == 1:  # a turn by one radian never closes, so what it keeps is kept by every turn about the chain
        across = np.cross(np.eye(3), frame[0] / np.linalg.norm(frame[0]))
        turn = np.eye(3) + math.sin(1) * across + (1 - math.cos(1)) * across @ across
        rotations = np.concatenate([rotations, turn[None]])
        matrices, translations = np.concatenate([matrices, [[[1]]]]), np.concatenate([translations, [[0]]])
    symmetry = Symmetry(crystal, SpaceGroup(name, matrices, translations), rotations)
    if crystal.group is None:
        _warn_if_approximate(symmetry, frame, matrices)
    return symmetry


def sampled_turns_of_chain(symmetry: Symmetry) -> Symmetry:
    """A chain's symmetry with its turns by any angle replaced by the multiples of 30 degrees, so that it is a group.

    An average over these is exact for all that depends on the angle by harmonics below the twelfth.
    """
    from scipy.spatial.transform import Rotation

    axis = _frame(symmetry.crystal.vectors)[0]
    angles = np.arange(CHAIN_TURNS) * 2 * np.pi / CHAIN_TURNS
    turns = Rotation.from_rotvec(np.outer(angles, axis / np.linalg.norm(axis))).as_matrix()
    name, matrices, translations = symmetry.group
    finite = slice(-1)  # the last operation is the turn that stands for all angles
    rotations = (turns[:, None] @ symmetry.rotations[finite]).reshape(-1, 3, 3)
    group = SpaceGroup(
        name, np.tile(matrices[finite], (CHAIN_TURNS, 1, 1)), np.tile(translations[finite], (CHAIN_TURNS, 1))
    )
    return Symmetry(symmetry.crystal, group, rotations)


def _numbered(things: Sequence[Hashable]) -> np.ndarray:
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(thing, len(numbers)) for thing in things])


def _frame(vectors: np.ndarray) -> np.ndarray:
    """(3, 3), unit-free: the cell, made a solid by normals that are too long for any operation to mix them with it."""
    vectors = unit_free(vectors)[0]
    longest = np.linalg.norm(reducing_matrix(vectors) @ vectors, axis=1).max()
    return np.concatenate([in_space(vectors), 2.3 * longest * normals(vectors)])


def _dataset(frame: np.ndarray, positions: np.ndarray, types: np.ndarray, tolerance: float) -> Any:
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
    """In the primitive cell, since a larger one may hide operations: those that do not map it to itself."""
    if len(types) > MAX_ATOMS:
        raise InputError("lattice.basis", f"symmetry is found for up to {MAX_ATOMS} atoms. Give a smaller cell.")
    d = crystal.dimensions
    tolerance = TOLERANCE * shortest_distance(frame[:d], crystal.basis)
    positions = in_space(crystal.basis)
    whole = _dataset(frame, positions, types, tolerance)
    centrings = whole.translations[(whole.rotations == np.eye(3)).all((1, 2))]
    to_primitive = (frame @ np.linalg.inv(whole.primitive_lattice)).round()  # fractional rows times this
    from_primitive = np.linalg.inv(to_primitive)
    one_each = np.unique(whole.mapping_to_primitive, return_index=True)[1]
    primitive = _dataset(from_primitive @ frame, positions[one_each] @ to_primitive, types[one_each], tolerance)
    matrices = from_primitive.T @ primitive.rotations @ to_primitive.T
    translations = (primitive.translations @ from_primitive)[:, None] + centrings
    name = f"{primitive.international} ({primitive.number})"
    if d == 2:
        name = f"a plane with the point group {primitive.pointgroup}"
    elif d == 1:
        name = f"a chain, {'with' if (matrices[:, 0, 0] < 0).any() else 'without'} a centre of inversion"
    return SpaceGroup(name, matrices.repeat(len(centrings), 0), translations.reshape(-1, 3))


def _subgroup(crystal: "Lattice", group: SpaceGroup, types: np.ndarray) -> SpaceGroup:
    finder = PositionFinder(crystal.basis)
    keeps = np.ones(len(group.matrices), bool)
    for step in [np.zeros(3), *np.eye(3)]:  # a W that is not whole treats the cells differently
        keeps &= (types[finder.find(group.images(crystal.basis + step), NEAREST)] == types).all(1)
    if keeps.all():
        return group
    name = f"the part of {group.name} that keeps the kinds of site apart"
    return SpaceGroup(name, group.matrices[keeps], group.translations[keeps])


def _exact_rotations(frame: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """(operations, 3, 3), in the nearest cell that has the symmetry exactly, with the same a axis and ab plane."""
    metric = frame @ frame.T
    ideal_metric = (matrices.transpose(0, 2, 1) @ metric @ matrices).mean(0)
    ideal = np.linalg.cholesky(ideal_metric) @ np.linalg.solve(np.linalg.cholesky(metric), frame)
    rotations = ideal.T @ matrices @ np.linalg.inv(ideal.T)
    return np.where(np.abs(rotations - rotations.round()) < 1e-12, rotations.round(), rotations)


def _warn_if_approximate(symmetry: Symmetry, frame: np.ndarray, matrices: np.ndarray) -> None:
    crystal = symmetry.crystal
    vectors = frame[: crystal.dimensions]
    some = np.unique(symmetry.rotations.round(6) + 0.0, axis=0, return_index=True)[1]
    some = np.union1d(some, np.flatnonzero(np.abs(symmetry.rotations - np.eye(3)).max((1, 2)) < 1e-6)[:32])
    moved = SpaceGroup("", matrices[some], symmetry.translations[some]).images(crystal.basis)
    atoms, cells = symmetry.locate(moved)
    misfit = np.linalg.norm((moved - cells - crystal.basis[atoms]) @ vectors, axis=-1).max()
    turned = matrices[some].transpose(0, 2, 1) @ vectors
    strain = np.abs(np.linalg.norm(turned, axis=-1) / np.linalg.norm(vectors, axis=-1) - 1).max()
    if (worst := max(misfit / shortest_distance(vectors, crystal.basis), strain)) > NOTICEABLE:
        warn(
            f"The symmetry found, {symmetry.name}, holds only within {worst:.2%}. If that is rounding, type more "
            "digits. If the distortion is meant, give lattice.spacegroup, or name the bonds with offsets."
        )
