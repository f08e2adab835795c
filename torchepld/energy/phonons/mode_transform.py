"""Functions of the dynamical matrix D, applied to fields on the atoms.

Along the *wave axes*, where the crystal repeats, that takes a real FFT. Within a *block* (see `harmonic`) it takes the
eigenvectors. On a CPU each member's products are of a fixed shape and order, so its bits do not depend on the batch.

Several fields, such as u and p, go through together. They are called the *parts*.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..coefficient import Coefficient
from ..values import Values
from .eigenmodes import Eigenmodes

# Up to this size of a block, a whole map is kept as one matrix per wave, which is faster and eight times as large.
MAX_BLOCK_OF_WHOLE_MAP = 6


@dataclass(frozen=True, eq=False)
class ModeMap:
    """out[o] = sqrt(M)^after[o] sum_i f_oi(D) sqrt(M)^before[i] in[i], for the parts i and o.

    Attributes:
        rows: Each f_oi by its value for each mode; None for 0.
        before: The power -1, 0 or 1 for each part that goes in.
        after: The same for each part that comes out.
    """

    rows: Sequence[Sequence[Coefficient | None]]
    before: tuple[int, ...]
    after: tuple[int, ...]


class ModeTransform:
    """Fields are (parts, slots, ..., members, sites), and their waves (..., members, parts, block, waves)."""

    def __init__(self, modes: Eigenmodes) -> None:
        self.modes = modes
        self.atoms = modes.atoms
        self.lattice = modes.atoms.lattice
        # `Values` knows a coefficient by its identity, so each of these must be made only once.
        self.weights = functools.cache(self._weights)
        self._matrix = functools.cache(self._whole_map)
        self._index = functools.cache(lambda rows, device: torch.tensor(rows, device=device))
        # Whether a cell's (sublattice, slot) differ from its components, by their order or by unused places.
        self._needs_reordering = self.atoms.columns != tuple(range(len(self.atoms.column_sources)))

    def _weights(self, powers: tuple[int, ...]) -> Coefficient:
        """sqrt(M) to the power of each part. The items are (part, component of the block)."""

        def weights(root_mass: Tensor) -> Tensor:
            by_part = []
            for power in powers:
                if power > 0:
                    by_part.append(root_mass)
                elif power < 0:
                    by_part.append(1 / root_mass)
                else:
                    by_part.append(torch.ones_like(root_mass))
            return torch.cat(by_part, -1)

        return Coefficient.derive(weights, self.modes.root_mass)

    def _axis_order(self, batch_axes: int) -> list[int]:
        """Takes (part, slot, ..., the grid, sublattice) to (..., part, block axes, sublattice, slot, wave axes).

        The dots stand for `batch_axes` axes, of which the members' is the last.
        """
        part_axis = 0
        slot_axis = 1
        first_grid_axis = 2 + batch_axes
        sublattice_axis = first_grid_axis + self.lattice.dimensions
        block_axes = [first_grid_axis + axis for axis in self.modes.block_axes]
        wave_axes = [first_grid_axis + axis for axis in self.modes.wave_axes]
        return [*range(2, first_grid_axis), part_axis, *block_axes, sublattice_axis, slot_axis, *wave_axes]

    def _to_waves(self, fields: Tensor) -> Tensor:
        """From fields to their waves."""
        modes = self.modes
        batch = fields.shape[2:-1]
        leading = (*batch, len(fields))  # (..., members, parts)
        grid = fields.unflatten(-1, (*self.lattice.size, -1)).permute(self._axis_order(len(batch)))
        # (*leading, cells of a block, places of a cell, blocks)
        rows = grid.reshape(*leading, -1, len(self.atoms.column_sources), math.prod(modes.lengths))
        if self._needs_reordering:
            rows = rows.index_select(-2, self._index(self.atoms.columns, rows.device))
        waves = _fourier(rows.reshape(*leading, modes.block, *modes.lengths), modes.lengths, inverse=False)
        return waves.reshape(*leading, modes.block, modes.waves)

    def _to_fields(self, waves: Tensor) -> Tensor:
        """The inverse of `_to_waves`. Unused places are 0."""
        modes = self.modes
        leading = waves.shape[:-2]  # (..., members, parts)
        rows = _fourier(waves.reshape(*leading, modes.block, *modes.grid), modes.lengths, inverse=True)
        if self._needs_reordering:
            rows = rows.reshape(*leading, -1, len(self.atoms.columns), math.prod(modes.lengths))
            padded = torch.nn.functional.pad(rows, (0, 0, 0, 1))  # the component of zeros, for the unused places
            rows = padded.index_select(-2, self._index(self.atoms.column_sources, rows.device))
        block_size = [self.lattice.size[axis] for axis in modes.block_axes]
        grid = rows.reshape(*leading, *block_size, -1, len(self.atoms.slots), *modes.lengths)
        batch_axes = len(leading) - 1
        inverse_order = np.argsort(self._axis_order(batch_axes)).tolist()
        return grid.permute(inverse_order).flatten(2 + batch_axes)

    def _weighted(self, waves: Tensor, powers: tuple[int, ...], values: Values) -> Tensor:
        """Each part of the `waves` times its power of sqrt(M)."""
        return waves * values[self.weights(powers)].view(-1, len(powers), self.modes.block, 1)

    def _vectors(self, values: Values) -> Tensor:
        """(members | 1, waves, component, mode): the eigenvectors."""
        return values[self.modes.vectors].view(-1, self.modes.waves, self.modes.block, self.modes.block)

    def amplitudes(self, fields: Tensor, powers: tuple[int, ...], values: Values) -> list[Tensor]:
        """For each field times its power of sqrt(M), its complex projections on the modes, (..., members, modes)."""
        # e* . f is taken as the conjugate of f* . e, which spares a conjugate copy of the large eigenvectors.
        rows = self._weighted(self._to_waves(fields), powers, values).movedim(-1, -3).conj()
        projections = _product(rows, self._vectors(values)).conj().resolve_conj()  # (..., waves, parts, block)
        return [part.flatten(-2) for part in projections.unbind(-2)]

    def apply(self, function: ModeMap, fields: Tensor, values: Values) -> Tensor:
        """From the `fields` that go into the map to those that come out."""
        matrix = self._matrix(function)
        if matrix is None:
            return self._apply_by_modes(function, fields, values)
        waves = self._to_waves(fields).flatten(-3, -2)  # (..., members, parts * block, waves)
        table = values[matrix]
        matrices = table.view(len(table), -1, *waves.shape[-2:])
        return self._to_fields(_by_wave(matrices, waves).unflatten(-2, (-1, self.modes.block)))

    def _apply_by_modes(self, function: ModeMap, fields: Tensor, values: Values) -> Tensor:
        """Project on the modes, mix the parts of each mode, and add the modes up again."""
        amplitudes = self.amplitudes(fields, function.before, values)
        parts = []
        for row in function.rows:
            terms = (values[entry] * amplitude for entry, amplitude in zip(row, amplitudes) if entry)
            parts.append(functools.reduce(torch.add, terms).unflatten(-1, (self.modes.waves, -1)))
        rows = torch.stack(parts, -2)  # (..., members, waves, parts, block)
        waves = _product(rows, self._vectors(values).mT).movedim(-3, -1)
        return self._to_fields(self._weighted(waves, function.after, values))

    def _whole_map(self, function: ModeMap) -> Coefficient | None:
        """The map as one matrix per wave, with the items (part out, component, part in, component, wave).

        It is None where that would not pay: for large blocks, and for maps that depend on time.
        """
        modes = self.modes
        entries = [entry or Coefficient.constant(0) for row in function.rows for entry in row]
        if modes.block > MAX_BLOCK_OF_WHOLE_MAP or any(entry.timed for entry in entries):
            return None

        def of_member(vectors: Tensor, before: Tensor, after: Tensor, *factors: Tensor) -> Tensor:
            vectors = vectors.view(modes.waves, modes.block, modes.block)
            mixing = torch.stack([factor.expand(modes.waves * modes.block) for factor in factors]) + 0j
            mixing = mixing.view(len(function.after), len(function.before), modes.waves, modes.block)
            # f(D) = sum_n f_n e_n e_n*, for the parts o and i, the wave k, and the components a and b.
            matrices = torch.einsum("oikn,kan,kbn->oaibk", mixing, vectors, vectors.conj())
            mass_weights = after[:, None] * before
            return (matrices.reshape(len(after), len(before), -1) * mass_weights[..., None]).flatten()

        def table(*tables: Tensor) -> Tensor:
            # Each member is taken by itself, so that its bits do not depend on the others.
            member_count = max(parent.shape[1] for parent in tables)
            by_member = zip(*(parent[0].expand(member_count, -1) for parent in tables))
            return torch.stack([of_member(*tables_of_member) for tables_of_member in by_member])[None]

        weights_before = self.weights(function.before)
        weights_after = self.weights(function.after)
        return Coefficient.derive(table, modes.vectors, weights_before, weights_after, *entries)

    def live_share(self, values: Values) -> Tensor:
        """(slots, members | 1, sites): how much of each component lies outside the zero modes."""
        modes = self.modes
        live_count = values[modes.multiplicity] * (values[modes.frequency] > 0)
        live_count = live_count.view(-1, modes.waves, 1, modes.block)
        # The share is a mean over the blocks, and the same in each. So it is written as the uniform wave, whose
        # transform supplies the second factor 1 / sqrt(blocks).
        share = (self._vectors(values).abs().square() * live_count).sum((1, 3)) / math.sqrt(math.prod(modes.lengths))
        uniform_wave = torch.nn.functional.pad(share[:, None, :, None], (0, modes.waves - 1))
        return self._to_fields(uniform_wave + 0j)[0]


def _in_numpy(*tensors: Tensor) -> bool:
    """Whether numpy and scipy may do the work: on the CPU, if no gradient is wanted."""
    return all(tensor.device.type == "cpu" and not tensor.requires_grad for tensor in tensors)


def _fourier(values: Tensor, lengths: list[int], inverse: bool) -> Tensor:
    """The unitary real FFT over the last axes, which have these `lengths` in real space. There may be none."""
    if not lengths:
        return values.real if inverse else values + 0j
    axes = tuple(range(-len(lengths), 0))
    if not _in_numpy(values):
        torch_transform = torch.fft.irfftn if inverse else torch.fft.rfftn
        return torch_transform(values, lengths, axes, "ortho")
    import scipy.fft

    transform = scipy.fft.irfftn if inverse else scipy.fft.rfftn
    return torch.from_numpy(transform(values.numpy(), lengths, axes, "ortho", workers=torch.get_num_threads()))


def _by_wave(matrices: Tensor, waves: Tensor) -> Tensor:
    """(members | 1, out, in, waves) times (..., members, in, waves), which gives (..., members, out, waves)."""
    if _in_numpy(matrices, waves):
        return torch.from_numpy(np.einsum("...oik,...ik->...ok", matrices.numpy(), waves.numpy()))
    return (matrices * waves[..., None, :, :]).sum(-2)


def _product(rows: Tensor, matrices: Tensor) -> Tensor:
    """(..., members, waves, parts, block) times (members | 1, waves, block, block), in the shape of the first."""
    if _in_numpy(rows, matrices):
        return torch.from_numpy(rows.resolve_conj().contiguous().numpy() @ matrices.numpy())
    if len(matrices) == 1:  # a broadcast product would copy the matrices for each member
        return torch.einsum("...kpa,kab->...kpb", rows, matrices[0])
    return torch.einsum("...mkpa,mkab->...mkpb", rows, matrices)
