"""The ordering vector of a state, and the magnetic cell that a wave vector needs.

The *ordering vector* k is where a state has its strongest Bragg peak. Wave vectors are in the reciprocal units of the
chemical cell, which is the unit cell that the user gave. That may hold several *primitive* cells of the model. A wave
vector times a cell's vectors gives the *turns* of its phase from one such cell to the next.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..crystal.cell import scaled_to_order_one
from ..crystal.grid import allowed_wave_vectors, cell_coordinates
from ..crystal.lattice import Lattice
from ..energy.parts import part_of_site
from ..energy.rotations import NO_DIPOLE
from ..energy.sweep import Members
from ..energy.symmetry import primitive_cell
from ..energy.system import System

# Of a lattice that falls into uncoupled parts, so many of the largest stand for all. Each costs an FFT.
MAX_EXAMINED_PARTS = 16
# The longest period, in cells, that counts as commensurate. Any wave vector is close to some longer one.
MAX_PERIOD = 16
# In turns per cell: a wave vector this close to a fraction is that fraction.
COMMENSURATE = 2e-4
# Peaks, or lengths, that differ by less than this share are equal, so that rounding does not choose between them.
TIE = 1e-6


class Period(NamedTuple):
    """After how many cells a wave best repeats."""

    length: int
    is_exact: bool


def folded(k: np.ndarray) -> np.ndarray:
    """`k` with each component in (-1/2, 1/2]."""
    # The margin keeps a rounded 1/2 on the upper side, and adding 0.0 turns -0.0 into 0.0.
    return k - np.ceil(k - 0.5 - 1e-9) + 0.0


def representative(candidates: np.ndarray) -> np.ndarray:
    """(d,): one of the wave vectors (n, d) or their opposites, folded, and the same one whatever their order."""
    return _last_in_order(folded(np.concatenate([candidates, -candidates])))


def _last_in_order(wave_vectors: np.ndarray) -> np.ndarray:
    """(d,): of the (n, d), that with the largest first component; among equals the largest second, and so on."""
    return max(wave_vectors, key=lambda k: tuple(k.round(9)))


def state_ordering_vector(system: System, member: Members, c: np.ndarray, spins: np.ndarray) -> np.ndarray:
    """(d,): the ordering vector of a state's dipoles, or of all its multipoles where it is those that order.

    Args:
        system: The model on its magnetic cell.
        member: The one member whose state this is.
        c: (sites, N), its amplitudes.
        spins: (sites, 3), its dipoles.
    """
    multipoles = (c[:, :, None] * c[:, None].conj()).reshape(len(c), -1)  # the density matrix holds them all
    # A field induces short or uniform dipoles beside any order. The order is then that of what alternates.
    full_length = max(space.spin or 0.0 for space in system.spaces)
    are_short = np.linalg.norm(spins, axis=1).max() < max(full_length / 2, NO_DIPOLE)
    are_uniform = modulation(system, member, spins) < NO_DIPOLE
    # Disorder and edges make any state vary a little, which is no order unless there is nothing else.
    has_dipoles = np.abs(spins).max() > NO_DIPOLE
    is_regular = all(system.lattice.periodic) and not system.varies_in_space
    dipoles_are_induced = is_regular and (are_short or are_uniform)
    if (dipoles_are_induced or not has_dipoles) and modulation(system, member, multipoles) > NO_DIPOLE:
        return ordering_vector(system, member, multipoles, modulated=True)
    return ordering_vector(system, member, spins if has_dipoles else multipoles)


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
    classes = primitive.classes[list(lattice.atom_of_sublattice)]  # sublattices that a translation relates share one
    # The primitive cell's zone holds several zones of the chemical cell, which only the sublattices' phases tell apart.
    candidates = folded(allowed_wave_vectors(lattice)) + primitive.zone_centres()[:, None]  # (zones, cells, d)
    phases = np.exp(-2j * np.pi * candidates @ lattice.basis.T)  # (zones, cells, sublattices)

    parts = _largest_parts(system, member)
    power = np.zeros(candidates.shape[:2])
    for inside in parts:
        part_field = _without_uniform(system, field, inside) if modulated else field * inside[:, None]
        waves = np.fft.fftn(part_field.reshape(*lattice.size, -1), axes=range(lattice.dimensions))
        waves = waves.reshape(lattice.cells, len(classes), -1)  # (wave vectors, sublattices, components)
        for number in np.unique(classes):
            in_class = classes == number
            amplitudes = np.einsum("zks,ksx->zkx", phases[..., in_class], waves[:, in_class])
            power += (np.abs(amplitudes) ** 2).sum(-1)

    strongest = candidates[power >= power.max() * (1 - TIE)]
    if primitive.is_chemical and len(parts) == 1:
        return representative(strongest)
    # Along a direction that nothing couples, all wave vectors tie. The shortest is the one without a component there.
    to_cartesian = np.linalg.pinv(scaled_to_order_one(lattice.vectors)[0]).T
    lengths = np.linalg.norm(strongest @ to_cartesian, axis=1)
    shortest = strongest[lengths <= lengths.min() * (1 + TIE)]
    if primitive.is_chemical:
        return representative(shortest)
    # Folding into the chemical cell's zone would give another wave vector of the primitive cell.
    return _last_in_order(np.concatenate([shortest, -shortest]) + 0.0)


def _largest_parts(system: System, member: Members) -> list[np.ndarray]:
    """The largest sets of sites that are coupled among themselves. Each is (sites,), true inside."""
    if system.varies_in_space:  # such values can hold parts in step that nothing couples
        return [np.ones(system.lattice.sites, bool)]
    labels = part_of_site(system, member)[0]
    largest = np.argsort(-np.bincount(labels), kind="stable")[:MAX_EXAMINED_PARTS]
    return [labels == part for part in largest]


def _without_uniform(system: System, field: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The (sites, components) `field` less its mean over equivalent sites, and 0 on the sites that are not `inside`."""
    lattice = system.lattice
    classes = np.tile(primitive_cell(system).classes[list(lattice.atom_of_sublattice)], lattice.cells)
    varying = np.zeros_like(field)
    for number in np.unique(classes[inside]):
        equivalent = inside & (classes == number)
        varying[equivalent] = field[equivalent] - field[equivalent].mean(0)
    return varying


def modulation(system: System, member: Members, field: np.ndarray) -> float:
    """The largest deviation of the (sites, components) `field` from one that repeats with the primitive cell."""
    return max(np.abs(_without_uniform(system, field, inside)).max() for inside in _largest_parts(system, member))


def spiral_vector(lattice: Lattice, spins: np.ndarray, k: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """(d,): of the wave vectors that turn the copies of the lattice as `k` does, the one that its `spins` follow.

    The copies fix k only up to a wave vector that fits the lattice. The (sites, 3) `spins` within it settle the rest.
    """
    # The part of a spin across the axis is written as a complex number, whose phase is its angle about the axis.
    first_normal = np.cross(axis, np.eye(3)[np.abs(axis).argmin()])
    second_normal = np.cross(axis, first_normal)
    transverse = (spins @ (first_normal + 1j * second_normal)).reshape(lattice.cells, -1)
    candidates = k + allowed_wave_vectors(lattice)
    phases = np.exp(-2j * np.pi * candidates @ cell_coordinates(lattice).T)
    power = (np.abs(phases @ transverse) ** 2).sum(1)
    return representative(candidates[power.argmax()][None])


def period(turns: np.ndarray) -> Period:
    """The shortest exact period of a wave of (d,) `turns` per cell, or else the one that comes nearest."""
    lengths = np.arange(1, MAX_PERIOD + 1)
    total_turns = lengths[:, None] * turns
    misses = np.abs(total_turns - total_turns.round()).max(1) / lengths  # in turns per cell
    is_exact = misses < COMMENSURATE
    # A multiple of a period misses by as much. Rounding makes that a tie, which the shorter one wins.
    best = is_exact.argmax() if is_exact.any() else misses.round(12).argmin()
    return Period(int(lengths[best]), bool(is_exact.any()))


def cell_for(lattice: Lattice, q: np.ndarray) -> np.ndarray:
    """(d, d): the smallest supercell of the lattice's own that holds `q`, or the nearest fraction to it.

    Its rows are in chemical cells. If the wave has the period L, that supercell holds L copies of the lattice.
    """
    turns = lattice.supercell @ q
    length = period(turns).length
    numerators = (length * turns).round().astype(int)  # turns = numerators / length
    # A plain repetition along each direction is easiest to read, and serves if it is no larger than need be.
    repeats = length // np.gcd(numerators, length)
    if math.prod(repeats) == length:
        return repeats[:, None] * lattice.supercell

    # The translations by whole turns form a lattice. They are reversed so that positive ones come first among equals.
    steps = np.array(list(itertools.product(range(-length, length + 1), repeat=lattice.dimensions)))
    keeps_phase = steps @ numerators % length == 0
    translations = steps[keeps_phase & steps.any(1)][::-1] @ lattice.supercell
    unit_vectors = lattice.vectors / np.abs(lattice.vectors).max()
    by_length = np.linalg.norm(translations @ unit_vectors, axis=1).round(9).argsort(kind="stable")

    # In up to three dimensions, the shortest independent vectors of a lattice span it.
    rows: list[np.ndarray] = []
    for translation in translations[by_length]:
        extended = [*rows, translation]
        is_independent = np.linalg.matrix_rank(extended) > len(rows)
        if is_independent and _can_be_smallest_cell(lattice, extended, length):
            rows = extended
        if len(rows) == lattice.dimensions:
            break
    return np.array(rows)


def _can_be_smallest_cell(lattice: Lattice, rows: list[np.ndarray], length: int) -> bool:
    """Whether the `rows` enclose just `length` copies of the lattice, or are still too few to tell."""
    if len(rows) < lattice.dimensions:
        return True
    return round(abs(np.linalg.det(rows))) == length * lattice.cells


def cell_text(cell: np.ndarray) -> str:
    """The (d, d) `cell` as it is written in a run file: its diagonal, if that says all."""
    is_diagonal = np.array_equal(cell, np.diag(cell.diagonal()))
    return str(cell.diagonal().tolist() if is_diagonal else cell.tolist())
