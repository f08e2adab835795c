"""The frequencies and eigenvectors of the atoms' harmonic energy, for half the zone of the axes where it repeats.

Displacements are real, so the modes at -q are the conjugates of those at q, and only the *waves* of a real FFT are
kept. `harmonic` explains blocks and wave axes.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...crystal.grid import chemical_wave_vector
from ...errors import InputError
from ..coefficient import Coefficient
from ..sweep import Members, Sweep, point_label
from .atoms import Atoms
from .harmonic import DynamicalMatrix, Spring, block_cells

ZERO_MODE_TOLERANCE = 1e-12  # of the bound on w^2: what rounding leaves of a zero mode
MAX_BLOCK = 3000  # components; the time to diagonalise a block grows as their cube
MAX_BYTES = 2**32  # of all eigenvectors together
BYTES_PER_ENTRY = 16  # of a complex matrix
ENTRIES_AT_ONCE = 2**20  # of the matrices that are diagonalised in one call; it bounds the temporaries
LOCAL_REMEDY = "Without vibrations.damping, springs stay local at any size, and a [[reservoir]] can be the bath."


class _Solution(NamedTuple):
    """The normal modes of one member."""

    frequency: Tensor  # (waves, modes); exactly 0 for a zero mode
    vectors: Tensor  # (waves, components, modes)


class Eigenmodes:
    """The normal modes of all members. Each is diagonalised when it is first asked for.

    Attributes:
        per_member: Whether the springs or the masses may differ between members.
        wave_axes: The axes of the grid along which the crystal repeats.
        block_axes: The others.
        lengths: The lattice's size along the wave axes.
        grid: The shape of the waves; it is `lengths`, with the last about halved.
        waves: Their number.
        block: The number of a block's components, and so of the modes at each wave.
        q: (waves, d), in reciprocal lattice units.
        frequency: w, with the items (wave, mode).
        multiplicity: 2 for a mode that also stands for its partner at -q, and else 1; with the same items.
        vectors: The eigenvectors, with the items (wave, component, mode).
        root_mass: sqrt(M), whose items are the components of a block.
    """

    def __init__(self, atoms: Atoms, springs: list[Spring], sweep: Sweep) -> None:
        if not springs:
            message = 'the atoms have no springs, so no normal modes. Add a bond such as "0.5 * K * stretch**2".'
            raise InputError("vibrations.damping", message)
        self.atoms = atoms
        self.springs = springs
        self.sweep = sweep
        lattice = atoms.lattice

        # All that D depends on, with the key that messages give for it.
        key_of = {spring.coefficient: spring.key for spring in springs}
        key_of |= dict.fromkeys(atoms.masses, "vibrations.mass")
        self.per_member = any(coefficient.per_member for coefficient in key_of)
        why_not_repeating, self._members_differ = self._survey(key_of)

        self.wave_axes = tuple(axis for axis in range(lattice.dimensions) if axis not in why_not_repeating)
        self.block_axes = [axis for axis in range(lattice.dimensions) if axis in why_not_repeating]
        self.lengths = [lattice.size[axis] for axis in self.wave_axes]
        self.grid = [*self.lengths[:-1], self.lengths[-1] // 2 + 1] if self.lengths else []
        self.waves = math.prod(self.grid)
        self.block = len(atoms.numbers) * lattice.cells // math.prod(self.lengths)
        self._require_room(why_not_repeating)

        wave_numbers = np.indices(self.grid).reshape(len(self.grid), self.waves).T  # (waves, wave axes)
        turns_per_step = np.zeros((self.waves, lattice.dimensions))
        turns_per_step[:, list(self.wave_axes)] = wave_numbers / self.lengths
        self.q = chemical_wave_vector(lattice, turns_per_step)
        self.multiplicity = self._multiplicity(wave_numbers)
        self.root_mass = self._root_mass()

        self._solved: dict[int, _Solution] = {}
        self.frequency = Coefficient(self._frequency_table, per_member=self.per_member)
        self.vectors = Coefficient(self._vectors_table, per_member=self.per_member)

    def _survey(self, key_of: dict[Coefficient, str]) -> tuple[dict[int, str], bool]:
        """For each axis along which the crystal does not repeat, why not; and whether a point's members differ."""
        lattice = self.atoms.lattice
        members = self.sweep.select()
        reasons = {axis: "the lattice is open" for axis, periodic in enumerate(lattice.periodic) if not periodic}
        members_differ = False
        for coefficient, key in key_of.items():
            table = coefficient.initial(members)  # (members | 1, cells | 1)
            if table.requires_grad:
                raise InputError(key, f"gradients do not flow through the normal modes. {LOCAL_REMEDY}")
            if len(table) > 1:
                by_point = table.unflatten(0, (self.sweep.points, -1))
                members_differ |= bool((by_point != by_point[:, :1]).any())
            if table.shape[1] > 1:
                on_grid = table.unflatten(1, lattice.size)
                for axis in range(lattice.dimensions):
                    if on_grid.diff(dim=1 + axis).any():
                        reasons.setdefault(axis, f"{key} varies from cell to cell")
        return reasons, members_differ

    def _require_room(self, why_not_repeating: dict[int, str]) -> None:
        """Refuse blocks that would take too long to diagonalise, or whose eigenvectors would take too much memory."""
        copies = self.sweep.members if self.per_member else 1
        matrices = copies * self.waves
        if self.block <= MAX_BLOCK and BYTES_PER_ENTRY * matrices * self.block**2 <= MAX_BYTES:
            return
        reasons = list(why_not_repeating.values())
        why = f", since {reasons[0]}" if reasons else ""
        raise InputError(
            "lattice.size",
            f"the normal modes would take {matrices} matrices of size {self.block}{why}. "
            f"Use fewer cells or members. {LOCAL_REMEDY}",
        )

    def _multiplicity(self, wave_numbers: np.ndarray) -> Coefficient:
        """A wave's partner at -q was left out, unless its last wave number is 0 or half the length."""
        partner_is_missing = 2 * wave_numbers[:, -1] % self.lengths[-1] != 0 if self.lengths else np.zeros(1)
        return Coefficient.constant((1.0 + partner_is_missing).repeat(self.block))

    def _root_mass(self) -> Coefficient:
        """sqrt(M) for each component of the first block, which stands for all blocks."""
        atoms = self.atoms
        atom_count = len(atoms.masses)
        cells, _ = block_cells(atoms.lattice, self.wave_axes)
        atom_of_component = (cells[:, None] * atom_count + np.arange(atom_count)).repeat(len(atoms.axes))
        masses = atoms.mass.take(atom_of_component)
        return Coefficient.derive(lambda mass: mass.sqrt().expand(-1, -1, self.block), masses)

    def _frequency_table(self, times: np.ndarray, members: Members) -> Tensor:
        return _as_table([solution.frequency for solution in self._solutions(members)])

    def _vectors_table(self, times: np.ndarray, members: Members) -> Tensor:
        return _as_table([solution.vectors for solution in self._solutions(members)])

    def _solutions(self, members: Members) -> list[_Solution]:
        """One for each member, or one for all. Members that are alike share that of the first member of their point."""
        if not self.per_member:
            return [self._solve(0)]
        representatives = members.index if self._members_differ else members.points * self.sweep.ensembles
        return [self._solve(int(member)) for member in representatives]

    def _solve(self, member: int) -> _Solution:
        """The modes of the member with this index, which are kept."""
        if member not in self._solved:
            matrix = DynamicalMatrix(self.atoms, self.springs, self.sweep.select([member]), self.wave_axes)
            squares, vectors = self._diagonalise(matrix)
            rounding = ZERO_MODE_TOLERANCE * matrix.scale
            if squares.min() < -rounding:
                raise self._unstable(squares, member)
            frequency = np.sqrt(np.where(squares > rounding, squares, 0))
            self._solved[member] = _Solution(torch.from_numpy(frequency), torch.from_numpy(vectors))
        return self._solved[member]

    def _diagonalise(self, matrix: DynamicalMatrix) -> tuple[np.ndarray, np.ndarray]:
        """w^2 (waves, modes), in ascending order, and the eigenvectors (waves, components, modes)."""
        squares = np.empty((self.waves, self.block))
        vectors = np.empty((self.waves, self.block, self.block), complex)
        waves_at_once = max(1, ENTRIES_AT_ONCE // self.block**2)
        for first in range(0, self.waves, waves_at_once):
            piece = slice(first, first + waves_at_once)
            matrices = matrix(self.q[piece])
            if not self.lengths:  # there is only q = 0, where D is real
                matrices = matrices.real
            squares[piece], vectors[piece] = np.linalg.eigh(matrices)
        return squares, vectors

    def _unstable(self, squares: np.ndarray, member: int) -> InputError:
        """The error that names the most unstable mode."""
        q = self.q[squares[:, 0].argmin()]
        centred_q = q - np.ceil(q - 0.5) + 0.0  # within (-1/2, 1/2]; adding 0 turns -0 into 0
        shown_q = ", ".join(f"{component:.4g}" for component in centred_q)
        label = point_label(self.sweep.columns, member // self.sweep.ensembles)
        at_point = f" at {label}" if label else ""
        is_periodic = all(self.atoms.lattice.periodic)
        edge_hint = "" if is_periodic else " An open edge cuts springs, and the surface is not relaxed."
        return InputError(
            "vibrations",
            f"the normal mode at q = [{shown_q}] is unstable{at_point}, with the frequency "
            f"{math.sqrt(-squares.min()):.4g}i.{edge_hint} "
            "Stiffen the springs, or choose a lattice.size without this q. "
            "For a double well, leave out vibrations.damping and use a [[reservoir]].",
        )


def _as_table(by_member: list[Tensor]) -> Tensor:
    """(1, members | 1, items), as a coefficient has it. A single member's tensor is not copied."""
    stacked = by_member[0] if len(by_member) == 1 else torch.stack(by_member)
    return stacked.view(1, len(by_member), -1)
