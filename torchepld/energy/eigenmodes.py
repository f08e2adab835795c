"""The eigenvectors of the atoms' harmonic energy, and the transform between real space and their amplitudes.

Along the axes where the crystal repeats that is an FFT, of half the zone. Within a block it is a dense matrix. On a CPU
each member's product is a call of its own, of a fixed shape, so its bits do not depend on the batch.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..crystal.grid import chemical_wave_vector
from ..errors import InputError
from .atoms import Atoms
from .coefficient import Coefficient
from .harmonic import DynamicalMatrix, Spring
from .sweep import Members, Sweep, point_label
from .values import Values

ZERO = 1e-12  # of the highest w^2: what rounding leaves of a zero mode
LARGEST_BLOCK, MOST_BYTES, AT_ONCE = 3000, 2**32, 2**20
LOCAL_REMEDY = "Without vibrations.damping, springs stay local at any size, and a [[reservoir]] can be the bath."


class Eigenmodes:
    """`frequency` and `multiplicity` have the items (wave, mode), and `vectors` (wave, component, mode)."""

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

    def _order(self, lead: int) -> list[int]:
        """Takes (lead axes, grid of cells, components) to (lead axes, wave axes, the other axes, components)."""
        grid = [lead + axis for axis in (*self.wave_axes, *self.block_axes)]
        return [*range(lead), *grid, lead + len(grid)]

    def _matrices(self, values: Values) -> Tensor:
        return values[self.vectors].view(-1, self.waves, self.block, self.block)

    def analyse(self, fields: Tensor, values: Values) -> Tensor:
        """From real (parts, ..., members, cells, atoms, axes) to amplitudes (parts, ..., members, modes)."""
        lead = fields.shape[:-3]
        grid = fields.reshape(*lead, *self.atoms.lattice.size, -1).permute(self._order(len(lead)))
        waves = _fourier(grid.reshape(*lead, *self.lengths, self.block), self.lengths, inverse=False)
        rows = waves.reshape(*lead, self.waves, self.block).movedim(0, -2).conj()
        return _product(rows, self._matrices(values)).conj().resolve_conj().movedim(-2, 0).flatten(-2)

    def synthesise(self, amplitudes: Tensor, values: Values) -> Tensor:
        """The inverse of `analyse`."""
        lead = amplitudes.shape[:-1]
        rows = amplitudes.unflatten(-1, (self.waves, self.block)).movedim(0, -2)
        waves = _product(rows, self._matrices(values).mT).movedim(-2, 0).reshape(*lead, *self.grid, self.block)
        return self._by_cell(_fourier(waves, self.lengths, inverse=True), lead)

    def _by_cell(self, blocks: Tensor, lead: tuple[int, ...]) -> Tensor:
        lattice = self.atoms.lattice
        grid = blocks.reshape(*lead, *self.lengths, *(lattice.size[axis] for axis in self.block_axes), -1)
        order = np.argsort(self._order(len(lead))).tolist()
        return grid.permute(order).reshape(*lead, lattice.cells, len(self.atoms.masses), -1)

    def live_share(self, values: Values) -> Tensor:
        """(members | 1, cells, atoms, axes): how much of each component lies outside the zero modes."""
        weights = (values[self.multiplicity] * (values[self.frequency] > 0)).view(-1, self.waves, 1, self.block)
        share = (self._matrices(values).abs().square() * weights).sum((1, 3)) / math.prod(self.lengths)
        return self._by_cell(share[:, None].expand(-1, math.prod(self.lengths), -1), share.shape[:1])


def _in_numpy(values: Tensor) -> bool:
    return values.device.type == "cpu" and not values.requires_grad


def _fourier(values: Tensor, lengths: list[int], inverse: bool) -> Tensor:
    """The unitary real FFT over the axes before the last."""
    axes = tuple(range(-1 - len(lengths), -1))
    if not lengths:
        return values.real if inverse else values + 0j
    if not _in_numpy(values):
        return (torch.fft.irfftn if inverse else torch.fft.rfftn)(values, lengths, axes, "ortho")
    import scipy.fft

    transform = scipy.fft.irfftn if inverse else scipy.fft.rfftn
    return torch.from_numpy(transform(values.numpy(), lengths, axes, "ortho", workers=torch.get_num_threads()))


def _product(rows: Tensor, matrices: Tensor) -> Tensor:
    """(..., members, waves, parts, block) times (members | 1, waves, block, block)."""
    if _in_numpy(rows):
        return torch.from_numpy(rows.resolve_conj().contiguous().numpy() @ matrices.numpy())
    if len(matrices) == 1:  # a broadcast product would copy the matrices for each member
        return torch.einsum("...kpa,kab->...kpb", rows, matrices[0])
    return torch.einsum("...mkpa,mkab->...mkpb", rows, matrices)
