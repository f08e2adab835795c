"""The ordering vector of a state, and the magnetic cell that a wave vector needs."""

import itertools
import math

import numpy as np

from ..crystal.cell import unit_free
from ..crystal.grid import allowed_wave_vectors, cell_coordinates
from ..crystal.lattice import Lattice
from ..energy.parts import part_of_site
from ..energy.sweep import Members
from ..energy.symmetry import primitive_cell
from ..energy.system import System

EXAMINED_PARTS = 16  # of a lattice that falls apart, the largest ones stand for all
LONGEST_PERIOD = 16  # of a commensurate order, in cells
COMMENSURATE = 2e-4  # in turns per cell


def folded(k: np.ndarray) -> np.ndarray:
    """`k` with each component in (-1/2, 1/2]."""
    return k - np.ceil(k - 0.5 - 1e-9) + 0.0


def representative(candidates: np.ndarray) -> np.ndarray:
    """(d,): one of the wave vectors (n, d) or their opposites, always the same one."""
    both = folded(np.concatenate([candidates, -candidates]))
    return max(both, key=lambda k: tuple(k.round(9)))


def ordering_vector(system: System, member: Members, field: np.ndarray, modulated: bool = False) -> np.ndarray:
    """(d,): the wave vector of the strongest Bragg peak of a field, in the reciprocal units of the chemical cell.

    Sites add as waves only if a translation of the model relates them, and only within a part that is coupled. The
    others add as intensities.

    Args:
        system: The model on its magnetic cell.
        member: The one member whose state this is.
        field: (sites, components).
        modulated: Whether to leave out the part of the field that is the same in every primitive cell.
    """
    lattice = system.lattice
    primitive = primitive_cell(system)
    classes = primitive.classes[list(lattice.atom_of_sublattice)]
    allowed = folded(allowed_wave_vectors(lattice))
    candidates = allowed + primitive.zone_centres()[:, None]  # (zones, cells, d)
    phases = np.exp(-2j * np.pi * candidates @ lattice.basis.T)  # (zones, cells, sublattices)
    parts = _largest_parts(system, member)
    power = np.zeros(candidates.shape[:2])
    for inside in parts:
        own = _without_uniform(system, field, inside) if modulated else field * inside[:, None]
        waves = np.fft.fftn(own.reshape(*lattice.size, -1), axes=range(lattice.dimensions))
        waves = waves.reshape(lattice.cells, len(classes), -1)
        for same in classes == np.unique(classes)[:, None]:
            amplitudes = np.einsum("zks,ksx->zkx", phases[..., same], waves[:, same])
            power += (np.abs(amplitudes) ** 2).sum(-1)
    strongest = candidates[power >= power.max() * (1 - 1e-6)]
    if primitive.is_chemical and len(parts) == 1:
        return representative(strongest)
    # Along a direction that nothing couples, all wave vectors tie. The shortest is the one without a component there.
    lengths = np.linalg.norm(strongest @ np.linalg.pinv(unit_free(lattice.vectors)[0]).T, axis=1)
    shortest = strongest[lengths <= lengths.min() * (1 + 1e-6)]
    if primitive.is_chemical:
        return representative(shortest)
    return max(np.concatenate([shortest, -shortest]) + 0.0, key=lambda k: tuple(k.round(9)))


def _largest_parts(system: System, member: Members) -> list[np.ndarray]:
    """Each is (sites,), true inside. Values that vary in space can hold parts in step that nothing couples."""
    if system.varies_in_space:
        return [np.ones(system.lattice.sites, bool)]
    labels = part_of_site(system, member)[0]
    largest = np.argsort(-np.bincount(labels), kind="stable")[:EXAMINED_PARTS]
    return [labels == part for part in largest]


def _without_uniform(system: System, field: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The (sites, components) `field` less its mean over equivalent sites, and 0 on the sites that are not `inside`."""
    lattice = system.lattice
    classes = np.tile(primitive_cell(system).classes[list(lattice.atom_of_sublattice)], lattice.cells)
    varying = np.zeros_like(field)
    for number in np.unique(classes[inside]):
        same = inside & (classes == number)
        varying[same] = field[same] - field[same].mean(0)
    return varying


def modulation(system: System, member: Members, field: np.ndarray) -> float:
    """The largest deviation of the (sites, components) `field` from one that repeats with the primitive cell."""
    return max(np.abs(_without_uniform(system, field, inside)).max() for inside in _largest_parts(system, member))


def spiral_vector(lattice: Lattice, spins: np.ndarray, k: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """(d,): of the wave vectors that turn the copies of the lattice as `k` does, the one that its `spins` follow."""
    x = np.cross(axis, np.eye(3)[np.abs(axis).argmin()])
    across = (spins @ (x + 1j * np.cross(axis, x))).reshape(lattice.cells, -1)
    candidates = k + allowed_wave_vectors(lattice)
    power = (np.abs(np.exp(-2j * np.pi * candidates @ cell_coordinates(lattice).T) @ across) ** 2).sum(1)
    return representative(candidates[power.argmax()][None])


def period(turns: np.ndarray) -> tuple[int, bool]:
    """The number of cells after which a wave of (d,) `turns` per cell best repeats, and whether it does so exactly."""
    lengths = np.arange(1, LONGEST_PERIOD + 1)
    multiples = lengths[:, None] * turns
    misses = np.abs(multiples - multiples.round()).max(1) / lengths
    exact = misses < COMMENSURATE
    return int(lengths[exact.argmax() if exact.any() else misses.round(12).argmin()]), bool(exact.any())


def cell_for(lattice: Lattice, q: np.ndarray) -> np.ndarray:
    """(d, d): the smallest supercell of the lattice's own that holds `q`, or the nearest fraction to it."""
    d, turns = lattice.dimensions, lattice.supercell @ q
    length = period(turns)[0]
    numerators = (length * turns).round().astype(int)
    repeats = length // np.gcd(numerators, length)
    if math.prod(repeats) == length:
        return repeats[:, None] * lattice.supercell
    steps = np.array(list(itertools.product(range(-length, length + 1), repeat=d)))
    steps = steps[(steps @ numerators % length == 0) & steps.any(1)][::-1]
    cells = steps @ lattice.supercell
    unit_vectors = lattice.vectors / np.abs(lattice.vectors).max()
    rows: list[np.ndarray] = []
    # In up to three dimensions, the shortest independent vectors of a lattice span it.
    for cell in cells[np.linalg.norm(cells @ unit_vectors, axis=1).round(9).argsort(kind="stable")]:
        if np.linalg.matrix_rank([*rows, cell]) > len(rows) and _spans_whole(lattice, [*rows, cell], length):
            rows.append(cell)
        if len(rows) == d:
            break
    return np.array(rows)


def _spans_whole(lattice: Lattice, rows: list[np.ndarray], length: int) -> bool:
    return len(rows) < lattice.dimensions or round(abs(np.linalg.det(rows))) == length * lattice.cells


def cell_text(cell: np.ndarray) -> str:
    """As it is written in a run file."""
    return str((cell.diagonal() if np.array_equal(cell, np.diag(cell.diagonal())) else cell).tolist())
