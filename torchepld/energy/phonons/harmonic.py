"""The harmonic part of the atoms' energy, and its matrix at any wave vector.

A *block* is what repeats: one cell, or where the springs or masses vary or the lattice is open, all cells along those
axes. Its components are numbered by (cell, atom, axis).
"""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...crystal.grid import shifted_cells
from ...crystal.lattice import Lattice
from ...errors import InputError
from ..coefficient import Coefficient
from ..polynomial import PRESENCE, Offset, Polynomial, difference
from ..sweep import Members
from .atoms import Atoms

if TYPE_CHECKING:
    from ..system import System


class Spring(NamedTuple):
    """H = sum over the cells R of coefficient(R) u(R + left) . matrix . u(R + right) / 2."""

    key: str
    coefficient: Coefficient  # its items are the cells
    left: Offset
    right: Offset
    needs: frozenset[Offset]  # the cells that must lie on the lattice
    matrix: np.ndarray  # (components, components) of a cell


def given_springs(atoms: Atoms, constants: Any) -> list[Spring]:
    """From force constants. Each pair carries its share of the self term, so an open edge keeps the sum rule."""
    if constants is None:
        return []
    key, count, origin = "vibrations.force_constants", len(atoms.masses), (0,) * atoms.lattice.dimensions
    blocks: dict[Offset, np.ndarray] = defaultdict(lambda: np.zeros((count, 3, count, 3)))
    try:
        if not isinstance(constants, Mapping):
            raise TypeError
        for (source, target, offset), block in constants.items():
            if min(source, target) < 0 or np.shape(offset) != np.shape(origin) or np.shape(block) != (3, 3):
                raise ValueError
            blocks[tuple(int(step) for step in offset)][source, :, target] = np.asarray_chkfinite(block)
    except (TypeError, ValueError, IndexError):
        raise InputError(key, f"give {{(atom, atom, offset): 3 x 3 numbers}}, with atoms below {count}.") from None
    largest = max((np.abs(block).max() for block in blocks.values()), default=0)
    for offset, block in list(blocks.items()):
        if np.abs(blocks[difference(origin, offset)].transpose(2, 3, 0, 1) - block).max() > 1e-9 * largest:
            raise InputError(key, f"the blocks at {list(offset)} are not the transposes of those back. List both ways.")
    one, found, axes = Coefficient.constant(1), [], list(atoms.axes)

    def add(right: Offset, needs: Offset, block: np.ndarray) -> None:
        matrix = block[:, axes][..., axes].reshape(count * len(axes), -1)
        found.append(Spring(key, one, origin, right, frozenset({origin, needs}), matrix))

    for offset, block in blocks.items():
        add(offset, offset, block)
        if not all(atoms.lattice.periodic):
            own = np.einsum("aibj,ac->aicj", block, np.eye(count))
            add(origin, origin, own)
            add(origin, offset, -own)
    return found


def take_springs(system: "System", atoms: Atoms) -> list[Spring]:
    """Removes from the polynomial what is quadratic in u, and depends neither on time nor on anything else."""
    found, kept, size = [], [], len(atoms.numbers)
    for each in system.interactions:
        rest: Polynomial = {}
        matrices: dict[tuple[Offset, Offset, frozenset[Offset]], np.ndarray] = defaultdict(
            lambda: np.zeros((size,) * 2)
        )
        for monomial, factor in each.polynomial.items():
            variables = [variable for variable in monomial if variable.component != PRESENCE]
            numbers = [atoms.number_of(variable) for variable in variables]
            if each.coefficient.timed or len(numbers) != 2 or None in numbers:
                rest[monomial] = factor
            else:
                needs = frozenset(variable.offset for variable in monomial)
                matrices[variables[0].offset, variables[1].offset, needs][numbers[0], numbers[1]] += 2 * factor
        coefficient = each.coefficient if each.items is None else each.coefficient.take(each.items)
        found += [Spring(each.key, coefficient, *cells, matrix) for cells, matrix in matrices.items()]
        if rest or not matrices:
            kept.append(dataclasses.replace(each, polynomial=rest) if matrices else each)
    system.interactions[:] = kept
    return found


def block_cells(lattice: Lattice, wave_axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The cells of the first block, and (cells,) the place of each cell in its block."""
    grid = np.arange(lattice.cells).reshape(lattice.size)
    first = grid[tuple(slice(1 if axis in wave_axes else None) for axis in range(lattice.dimensions))]
    return first.ravel(), np.broadcast_to(np.arange(first.size).reshape(first.shape), lattice.size).ravel()


def by_cell(lattice: Lattice, coefficient: Coefficient, member: Members) -> np.ndarray:
    """(cells,) for one member."""
    return np.broadcast_to(coefficient.initial(member).detach()[0].numpy(), lattice.cells)


def inverse_root_masses(atoms: Atoms, member: Members, cells: np.ndarray) -> np.ndarray:
    masses = np.stack([by_cell(atoms.lattice, mass, member)[cells] for mass in atoms.masses], 1)
    return masses.repeat(len(atoms.axes)) ** -0.5


class DynamicalMatrix:
    """D(q) = M^-1/2 sum_R Phi(R) exp(2 pi i q.R) M^-1/2 of one member, for a block. R is the offset between cells."""

    def __init__(self, atoms: Atoms, springs: list[Spring], member: Members, wave_axes: tuple[int, ...]) -> None:
        from scipy.sparse import coo_array

        lattice, count = atoms.lattice, len(atoms.numbers)
        cells, place = block_cells(lattice, wave_axes)
        self.size, weights = len(cells) * count, inverse_root_masses(atoms, member, cells)
        offsets = {offset for spring in springs for offset in spring.needs}
        far = {offset: shifted_cells(lattice, offset)[cells] for offset in offsets}
        steps: dict[Offset, int] = {}
        entries = []
        for spring in springs:
            inside = np.logical_and.reduce([far[offset] >= 0 for offset in spring.needs])
            first, second = np.nonzero(spring.matrix)
            rows = place[far[spring.left][inside], None] * count + first
            columns = place[far[spring.right][inside], None] * count + second
            strength = by_cell(lattice, spring.coefficient, member)[cells][inside, None]
            values = strength * spring.matrix[first, second] * weights[rows] * weights[columns]
            step = np.full(values.size, steps.setdefault(difference(spring.right, spring.left), len(steps)))
            entries.append((values.ravel(), (rows * self.size + columns).ravel(), step))
        values, *index = (np.concatenate(column) for column in zip(*entries))
        self.parts = coo_array((values, tuple(index)), (self.size**2, len(steps))).tocsr()
        self.steps = np.array(list(steps))
        # A bound on the eigenvalues at any q, against which rounding is judged.
        self.scale = float(np.bincount(index[0] // self.size, np.abs(values), 1).max())

    def __call__(self, q: np.ndarray) -> np.ndarray:
        """(n, size, size) at the (n, d) wave vectors."""
        phases = np.exp(2j * np.pi * (self.steps[:, None] * q).sum(-1))
        matrices = (self.parts @ phases).T.reshape(-1, self.size, self.size)
        return (matrices + matrices.conj().swapaxes(1, 2)) / 2
