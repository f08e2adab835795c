"""The harmonic part of the atoms' energy, and its dynamical matrix at any wave vector.

A *block* is what repeats: one cell, or where the springs or masses vary or the lattice is open, all cells along those
axes. Its components are numbered by (cell, atom, axis). The axes along which it repeats are the *wave axes*.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...crystal.grid import shifted_cells
from ...crystal.lattice import Lattice
from ...errors import InputError
from ..coefficient import Coefficient
from ..polynomial import PRESENCE, Interaction, Offset, Polynomial, difference
from ..sweep import Members
from .atoms import Atoms

if TYPE_CHECKING:
    from ..system import System

FORCE_CONSTANTS_KEY = "vibrations.force_constants"
MAX_ASYMMETRY = 1e-9  # of the force constants, relative to the largest; more is a mistake and not rounding


class Spring(NamedTuple):
    """H = sum over the cells R of coefficient(R) u(R + left) . matrix . u(R + right) / 2."""

    key: str
    coefficient: Coefficient  # its items are the cells
    left: Offset
    right: Offset
    needs: frozenset[Offset]  # the cells that must lie on the lattice
    matrix: np.ndarray  # (components, components) of a cell


def given_springs(atoms: Atoms, constants: object) -> list[Spring]:
    """The springs of the user's force `constants`, {(atom, atom, offset): 3 x 3 numbers}; none for None.

    Each pair carries its share of the self term, so an open edge keeps the acoustic sum rule.
    """
    if constants is None:
        return []
    atom_count = len(atoms.masses)
    origin = (0,) * atoms.lattice.dimensions
    axes = list(atoms.axes)
    one = Coefficient.constant(1)

    def spring(right: Offset, needs: Offset, block: np.ndarray) -> Spring:
        matrix = block[:, axes][..., axes].reshape(atom_count * len(axes), -1)
        return Spring(FORCE_CONSTANTS_KEY, one, origin, right, frozenset({origin, needs}), matrix)

    springs = []
    for offset, block in _read_force_constants(constants, atom_count, origin).items():
        springs.append(spring(right=offset, needs=offset, block=block))
        if not all(atoms.lattice.periodic):
            # By the sum rule, an atom's self term holds minus the sum of its blocks to all others. The next two springs
            # cancel in the bulk. Where the cell at `offset` is missing, only the first acts, and takes that share out.
            row_sums = np.einsum("aibj,ac->aicj", block, np.eye(atom_count))
            springs.append(spring(right=origin, needs=origin, block=row_sums))
            springs.append(spring(right=origin, needs=offset, block=-row_sums))
    return springs


def _read_force_constants(constants: object, atom_count: int, origin: Offset) -> dict[Offset, np.ndarray]:
    """(atoms, 3, atoms, 3) for each offset between two cells, checked to be symmetric."""
    blocks: dict[Offset, np.ndarray] = defaultdict(lambda: np.zeros((atom_count, 3, atom_count, 3)))
    try:  # there are many ways to be of the wrong form, and one remedy
        if not isinstance(constants, Mapping):
            raise TypeError
        for (source, target, offset), block in constants.items():
            if min(source, target) < 0 or np.shape(offset) != np.shape(origin) or np.shape(block) != (3, 3):
                raise ValueError
            cell = tuple(int(step) for step in offset)
            blocks[cell][source, :, target] = np.asarray_chkfinite(block)
    except (TypeError, ValueError, IndexError):
        message = f"give {{(atom, atom, offset): 3 x 3 numbers}}, with atoms below {atom_count}."
        raise InputError(FORCE_CONSTANTS_KEY, message) from None

    largest = max((np.abs(block).max() for block in blocks.values()), default=0)
    for offset, block in list(blocks.items()):  # a copy, since looking up a missing way back adds it
        way_back = blocks[difference(origin, offset)]
        if np.abs(way_back.transpose(2, 3, 0, 1) - block).max() > MAX_ASYMMETRY * largest:
            message = f"the blocks at {list(offset)} are not the transposes of those back. List both ways."
            raise InputError(FORCE_CONSTANTS_KEY, message)
    return blocks


def take_springs(system: "System", atoms: Atoms) -> list[Spring]:
    """Remove from the system's polynomial what is quadratic in u, and depends neither on time nor on anything else.

    It returns that as springs, for the normal modes to take over.
    """
    all_springs = []
    kept = []
    for interaction in system.interactions:
        springs, remainder = _split_off_springs(interaction, atoms)
        all_springs += springs
        if not springs:
            kept.append(interaction)
        elif remainder:
            kept.append(dataclasses.replace(interaction, polynomial=remainder))
    system.interactions[:] = kept
    return all_springs


def _split_off_springs(interaction: Interaction, atoms: Atoms) -> tuple[list[Spring], Polynomial]:
    """The springs in one interaction, and the remainder of its polynomial."""
    size = len(atoms.numbers)
    remainder: Polynomial = {}
    # By the `left`, `right` and `needs` of a spring.
    matrices: dict[tuple[Offset, Offset, frozenset[Offset]], np.ndarray] = defaultdict(lambda: np.zeros((size, size)))
    for monomial, factor in interaction.polynomial.items():
        variables = [variable for variable in monomial if variable.component != PRESENCE]
        numbers = [atoms.number_of(variable) for variable in variables]
        if interaction.coefficient.timed or len(numbers) != 2 or None in numbers:
            remainder[monomial] = factor
            continue
        left, right = variables
        row, column = numbers
        needs = frozenset(variable.offset for variable in monomial)
        matrices[left.offset, right.offset, needs][row, column] += 2 * factor  # a spring's energy has a factor 1/2
    coefficient = interaction.coefficient_by_cell()
    springs = [Spring(interaction.key, coefficient, *offsets, matrix) for offsets, matrix in matrices.items()]
    return springs, remainder


def block_cells(lattice: Lattice, wave_axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The cells of the first block, and (cells,) the place of each cell in its block."""
    grid = np.arange(lattice.cells).reshape(lattice.size)
    extent = tuple(slice(1) if axis in wave_axes else slice(None) for axis in range(lattice.dimensions))
    first_block = grid[extent]
    places = np.arange(first_block.size).reshape(first_block.shape)
    return first_block.ravel(), np.broadcast_to(places, lattice.size).ravel()


def by_cell(lattice: Lattice, coefficient: Coefficient, member: Members) -> np.ndarray:
    """(cells,): one member's values at t = 0, of a coefficient whose items are the cells."""
    return np.broadcast_to(coefficient.initial(member).detach()[0].numpy(), lattice.cells)


def inverse_root_masses(atoms: Atoms, member: Members, cells: np.ndarray) -> np.ndarray:
    """1 / sqrt(M) of one member, flattened from (these `cells`, atoms, axes)."""
    masses = np.stack([by_cell(atoms.lattice, mass, member)[cells] for mass in atoms.masses], 1)
    return masses.repeat(len(atoms.axes)) ** -0.5


class DynamicalMatrix:
    """D(q) = M^-1/2 sum_R Phi(R) exp(2 pi i q.R) M^-1/2 of one member, for a block. R is the offset between cells.

    Attributes:
        size: The components of a block.
        steps: (offsets, d), the distinct R.
        parts: A sparse matrix (size * size, offsets), whose columns are the flattened M^-1/2 Phi(R) M^-1/2.
        scale: A bound on the eigenvalues at any q, against which rounding is judged.
    """

    def __init__(self, atoms: Atoms, springs: list[Spring], member: Members, wave_axes: tuple[int, ...]) -> None:
        from scipy.sparse import coo_array

        lattice = atoms.lattice
        per_cell = len(atoms.numbers)
        cells, place_in_block = block_cells(lattice, wave_axes)
        self.size = len(cells) * per_cell
        weights = inverse_root_masses(atoms, member, cells)
        offsets = {offset for spring in springs for offset in spring.needs}
        cells_at = {offset: shifted_cells(lattice, offset)[cells] for offset in offsets}  # -1 beyond an open edge

        number_of_step: dict[Offset, int] = {}
        entries = []
        for spring in springs:
            # The arrays here are (the block's cells in which the spring acts, its matrix's entries that are not 0).
            acts = np.logical_and.reduce([cells_at[offset] >= 0 for offset in spring.needs])
            left_components, right_components = np.nonzero(spring.matrix)
            rows = place_in_block[cells_at[spring.left][acts], None] * per_cell + left_components
            columns = place_in_block[cells_at[spring.right][acts], None] * per_cell + right_components
            strength = by_cell(lattice, spring.coefficient, member)[cells][acts, None]
            values = strength * spring.matrix[left_components, right_components] * weights[rows] * weights[columns]
            step = number_of_step.setdefault(difference(spring.right, spring.left), len(number_of_step))
            entries.append((values.ravel(), (rows * self.size + columns).ravel(), np.full(values.size, step)))
        values, flat_places, step_numbers = (np.concatenate(column) for column in zip(*entries))

        self.parts = coo_array((values, (flat_places, step_numbers)), (self.size**2, len(number_of_step))).tocsr()
        self.steps = np.array(list(number_of_step))
        # Gershgorin's bound, the largest sum of the sizes of a row's entries.
        row_sums = np.bincount(flat_places // self.size, weights=np.abs(values), minlength=1)
        self.scale = float(row_sums.max())

    def __call__(self, q: np.ndarray) -> np.ndarray:
        """(n, size, size) at the (n, d) wave vectors, in reciprocal lattice units."""
        phases = np.exp(2j * np.pi * (self.steps[:, None] * q).sum(-1))  # (offsets, n)
        matrices = (self.parts @ phases).T.reshape(-1, self.size, self.size)
        # A spring from the polynomial lists each pair in one order only. The energy is that of the Hermitian part.
        return (matrices + matrices.conj().swapaxes(1, 2)) / 2
