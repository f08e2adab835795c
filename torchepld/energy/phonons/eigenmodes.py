"""The frequencies and eigenvectors of the atoms' harmonic energy, for half the zone of the axes where it repeats."""

import math

import numpy as np
import torch
from torch import Tensor

from ...crystal.grid import chemical_wave_vector
from ...errors import InputError
from ..coefficient import Coefficient
from ..sweep import Members, Sweep, point_label
from .atoms import Atoms
from .harmonic import DynamicalMatrix, Spring, block_cells

ZERO = 1e-12  # of the highest w^2: what rounding leaves of a zero mode
LARGEST_BLOCK, MOST_BYTES, AT_ONCE = 3000, 2**32, 2**20
LOCAL_REMEDY = "Without vibrations.damping, springs stay local at any size, and a [[reservoir]] can be the bath."


class Eigenmodes:
    """`frequency` and `multiplicity` have the items (wave, mode), `vectors` (wave, component, mode), and `root_mass`
    the components of a block.
    """

    def __init__(self, atoms: Atoms, springs: list[Spring], sweep: Sweep) -> None:
        if not springs:
            message = 'the atoms have no springs, so no normal modes. Add a bond such as "0.5 * K * stretch**2".'
            raise InputError("vibrations.damping", message)
        self.atoms, self.springs, self.sweep, lattice = atoms, springs, sweep, atoms.lattice
        keys = {each.coefficient: each.key for each in springs} | dict.fromkeys(atoms.masses, "vibrations.mass")
        self.per_member = any(each.per_member for each in keys)
        self.wave_axes, why = self._repeating_axes(keys)
        self.block_axes = [axis for axis in range(lattice.dimensions) if axis not in self.wave_axes]
        self.lengths = [lattice.size[axis] for axis in self.wave_axes]
        self.grid = [*self.lengths[:-1], self.lengths[-1] // 2 + 1] if self.lengths else []
        self.block = len(atoms.numbers) * lattice.cells // math.prod(self.lengths)
        self.waves, copies = math.prod(self.grid), sweep.members if self.per_member else 1
        if self.block > LARGEST_BLOCK or 16 * copies * self.waves * self.block**2 > MOST_BYTES:
            raise InputError(
                "lattice.size",
                f"the normal modes would take {copies * self.waves} matrices of size {self.block}{why}. "
                f"Use fewer cells or members. {LOCAL_REMEDY}",
            )
        index = np.indices(self.grid).reshape(len(self.grid), self.waves).T
        turns = np.zeros((self.waves, lattice.dimensions))
        turns[:, list(self.wave_axes)] = index / self.lengths
        self.q = chemical_wave_vector(lattice, turns)
        twice = 2 * index[:, -1] % self.lengths[-1] != 0 if self.lengths else np.zeros(1)
        self.multiplicity = Coefficient.constant((1.0 + twice).repeat(self.block))
        cells, count = block_cells(lattice, self.wave_axes)[0], len(atoms.masses)
        held = (cells[:, None] * count + np.arange(count)).repeat(len(atoms.axes))
        self.root_mass = Coefficient.derive(lambda x: x.sqrt().expand(-1, -1, self.block), atoms.mass.take(held))
        self._solved: dict[int, tuple[Tensor, Tensor]] = {}
        self.frequency = Coefficient(lambda _, members: self._table(members, 0), per_member=self.per_member)
        self.vectors = Coefficient(lambda _, members: self._table(members, 1), per_member=self.per_member)

    def _repeating_axes(self, keys: dict[Coefficient, str]) -> tuple[tuple[int, ...], str]:
        """And why the others are not among them."""
        lattice, members = self.atoms.lattice, self.sweep.select()
        reasons = {axis: "the lattice is open" for axis, periodic in enumerate(lattice.periodic) if not periodic}
        self._members_differ = False
        for coefficient, key in keys.items():
            table = coefficient.initial(members)
            if table.requires_grad:
                raise InputError(key, f"gradients do not flow through the normal modes. {LOCAL_REMEDY}")
            if len(table) > 1:
                by_point = table.unflatten(0, (self.sweep.points, -1))
                self._members_differ |= bool((by_point != by_point[:, :1]).any())
            for axis in range(lattice.dimensions) if table.shape[1] > 1 else ():
                if table.unflatten(1, lattice.size).diff(dim=1 + axis).any():
                    reasons.setdefault(axis, f"{key} varies from cell to cell")
        why = f", since {next(iter(reasons.values()))}" if reasons else ""
        return tuple(axis for axis in range(lattice.dimensions) if axis not in reasons), why

    def _table(self, members: Members, part: int) -> Tensor:
        leaders = members.index if self._members_differ else members.points * self.sweep.ensembles
        found = [self._solve(int(member))[part] for member in (leaders if self.per_member else [0])]
        return (found[0] if len(found) == 1 else torch.stack(found)).view(1, len(found), -1)

    def _solve(self, member: int) -> tuple[Tensor, Tensor]:
        if member not in self._solved:
            matrix = DynamicalMatrix(self.atoms, self.springs, self.sweep.select([member]), self.wave_axes)
            squares = np.empty((self.waves, self.block))
            vectors = np.empty((self.waves, self.block, self.block), complex)
            at_once = max(1, AT_ONCE // self.block**2)
            for first in range(0, self.waves, at_once):
                piece = slice(first, first + at_once)
                matrices = matrix(self.q[piece])
                squares[piece], vectors[piece] = np.linalg.eigh(matrices if self.lengths else matrices.real)
            if squares.min() < -ZERO * matrix.scale:
                raise self._unstable(squares, member)
            frequency = np.sqrt(np.where(squares > ZERO * matrix.scale, squares, 0))
            self._solved[member] = torch.from_numpy(frequency), torch.from_numpy(vectors)
        return self._solved[member]

    def _unstable(self, squares: np.ndarray, member: int) -> InputError:
        q = self.q[squares[:, 0].argmin()]
        shown = ", ".join(f"{x:.4g}" for x in q - np.ceil(q - 0.5) + 0.0)
        label = point_label(self.sweep.columns, member // self.sweep.ensembles)
        cut = " An open edge cuts springs, and the surface is not relaxed." * (not all(self.atoms.lattice.periodic))
        return InputError(
            "vibrations",
            f"the normal mode at q = [{shown}] is unstable{f' at {label}' if label else ''}, with the frequency "
            f"{math.sqrt(-squares.min()):.4g}i.{cut} Stiffen the springs, or choose a lattice.size without this q. "
            "For a double well, leave out vibrations.damping and use a [[reservoir]].",
        )
