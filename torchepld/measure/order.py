"""The ordering vector of a state, and the magnetic cell that a wave vector needs."""

import itertools
import math

import numpy as np

from ..crystal.grid import allowed_wave_vectors, cell_coordinates
from ..crystal.lattice import Lattice

LONGEST_PERIOD = 16  # of a commensurate order, in cells
COMMENSURATE = 2e-4  # in turns per cell


def folded(k: np.ndarray) -> np.ndarray:
    """`k` with each component in (-1/2, 1/2]."""
    return k - np.ceil(k - 0.5 - 1e-9) + 0.0


def representative(candidates: np.ndarray) -> np.ndarray:
    """(d,): one of the wave vectors (n, d) or their opposites, always the same one."""
    both = folded(np.concatenate([candidates, -candidates]))
    return max(both, key=lambda k: tuple(k.round(9)))


def ordering_vector(lattice: Lattice, field: np.ndarray) -> np.ndarray:
    """(d,): the allowed q at which a (sites, components) `field` is strongest, its sublattices taken one by one."""
    waves = np.fft.fftn(field.reshape(*lattice.size, -1), axes=range(lattice.dimensions))
    power = (np.abs(waves) ** 2).sum(-1).ravel()
    return representative(allowed_wave_vectors(lattice)[power >= power.max() * (1 - 1e-6)])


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
