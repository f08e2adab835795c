"""Functions of the dynamical matrix, applied to fields on the atoms.

Along the axes where the crystal repeats that takes a real FFT, and within a block the eigenvectors. On a CPU each
member's products are of a fixed shape and order, so its bits do not depend on the batch.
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

SMALL_BLOCK = 6  # up to here a whole map is kept as one matrix per wave, which is faster and eight times as large


@dataclass(frozen=True, eq=False)
class ModeMap:
    """out[o] = sqrt(M)^after[o] sum_i f_oi(D) sqrt(M)^before[i] in[i], where `rows` holds each f by mode, or None."""

    rows: Sequence[Sequence[Coefficient | None]]
    before: tuple[int, ...]
    after: tuple[int, ...]


class ModeTransform:
    """Fields are (parts, slots, ..., members, sites), and their waves (..., members, parts, block, waves)."""

    def __init__(self, modes: Eigenmodes) -> None:
        self.modes, self.atoms, self.lattice = modes, modes.atoms, modes.atoms.lattice
        self.weights = functools.cache(self._weights)
        self._matrix = functools.cache(self._whole_map)
        self._index = functools.cache(lambda rows, device: torch.tensor(rows, device=device))
        self._has_gaps = self.atoms.columns != tuple(range(len(self.atoms.column_sources)))

    def _weights(self, powers: tuple[int, ...]) -> Coefficient:
        """The items are (part, component of the block)."""

        def weights(root: Tensor) -> Tensor:
            return torch.cat([root if n > 0 else 1 / root if n < 0 else torch.ones_like(root) for n in powers], -1)

        return Coefficient.derive(weights, self.modes.root_mass)

    def _order(self, lead: int) -> list[int]:
        """Takes (part, slot, ..., the grid, sublattice) to (..., part, block axes, sublattice, slot, wave axes)."""
        block, waves = ([2 + lead + axis for axis in axes] for axes in (self.modes.block_axes, self.modes.wave_axes))
        return [*range(2, 2 + lead), 0, *block, 2 + lead + self.lattice.dimensions, 1, *waves]

    def _to_waves(self, fields: Tensor) -> Tensor:
        modes, lead = self.modes, (*fields.shape[2:-1], len(fields))
        grid = fields.unflatten(-1, (*self.lattice.size, -1)).permute(self._order(len(lead) - 1))
        rows = grid.reshape(*lead, -1, len(self.atoms.column_sources), math.prod(modes.lengths))
        if self._has_gaps:
            rows = rows.index_select(-2, self._index(self.atoms.columns, rows.device))
        waves = _fourier(rows.reshape(*lead, modes.block, *modes.lengths), modes.lengths, inverse=False)
        return waves.reshape(*lead, modes.block, modes.waves)

    def _to_fields(self, waves: Tensor) -> Tensor:
        modes, lead = self.modes, waves.shape[:-2]
        rows = _fourier(waves.reshape(*lead, modes.block, *modes.grid), modes.lengths, inverse=True)
        if self._has_gaps:
            rows = rows.reshape(*lead, -1, len(self.atoms.columns), math.prod(modes.lengths))
            padded = torch.nn.functional.pad(rows, (0, 0, 0, 1))
            rows = padded.index_select(-2, self._index(self.atoms.column_sources, rows.device))
        block = [self.lattice.size[axis] for axis in modes.block_axes]
        grid = rows.reshape(*lead, *block, -1, len(self.atoms.slots), *modes.lengths)
        return grid.permute(np.argsort(self._order(len(lead) - 1)).tolist()).flatten(1 + len(lead))

    def _weighted(self, waves: Tensor, powers: tuple[int, ...], values: Values) -> Tensor:
        return waves * values[self.weights(powers)].view(-1, len(powers), self.modes.block, 1)

    def _vectors(self, values: Values) -> Tensor:
        return values[self.modes.vectors].view(-1, self.modes.waves, self.modes.block, self.modes.block)

    def amplitudes(self, fields: Tensor, powers: tuple[int, ...], values: Values) -> list[Tensor]:
        """Of each field times its power of sqrt(M): (..., members, modes), complex."""
        rows = self._weighted(self._to_waves(fields), powers, values).movedim(-1, -3).conj()
        return [part.flatten(-2) for part in _product(rows, self._vectors(values)).conj().resolve_conj().unbind(-2)]

    def apply(self, function: ModeMap, fields: Tensor, values: Values) -> Tensor:
        modes, matrix = self.modes, self._matrix(function)
        if matrix is not None:
            waves = self._to_waves(fields).flatten(-3, -2)
            matrices = values[matrix].view(len(values[matrix]), -1, *waves.shape[-2:])
            return self._to_fields(_by_wave(matrices, waves).unflatten(-2, (-1, modes.block)))
        amplitudes = self.amplitudes(fields, function.before, values)
        parts = [
            functools.reduce(torch.add, (values[entry] * each for entry, each in zip(row, amplitudes) if entry))
            for row in function.rows
        ]
        rows = torch.stack([part.unflatten(-1, (modes.waves, -1)) for part in parts], -2)
        waves = _product(rows, self._vectors(values).mT).movedim(-3, -1)
        return self._to_fields(self._weighted(waves, function.after, values))

    def _whole_map(self, function: ModeMap) -> Coefficient | None:
        """The items are (part out, component, part in, component, wave)."""
        modes, entries = self.modes, [entry or Coefficient.constant(0) for row in function.rows for entry in row]
        if modes.block > SMALL_BLOCK or any(entry.timed for entry in entries):
            return None

        def of_member(vectors: Tensor, before: Tensor, after: Tensor, *factors: Tensor) -> Tensor:
            vectors = vectors.view(modes.waves, modes.block, modes.block)
            mixing = torch.stack([each.expand(modes.waves * modes.block) for each in factors]) + 0j
            mixing = mixing.view(len(function.after), len(function.before), modes.waves, modes.block)
            found = torch.einsum("oikn,kan,kbn->oaibk", mixing, vectors, vectors.conj())
            return (found.reshape(len(after), len(before), -1) * (after[:, None] * before)[..., None]).flatten()

        def table(*tables: Tensor) -> Tensor:
            count = max(each.shape[1] for each in tables)
            return torch.stack([of_member(*row) for row in zip(*(each[0].expand(count, -1) for each in tables))])[None]

        return Coefficient.derive(table, modes.vectors, *map(self.weights, (function.before, function.after)), *entries)

    def live_share(self, values: Values) -> Tensor:
        """(slots, members | 1, sites): how much of each component lies outside the zero modes."""
        modes = self.modes
        weights = (values[modes.multiplicity] * (values[modes.frequency] > 0)).view(-1, modes.waves, 1, modes.block)
        share = (self._vectors(values).abs().square() * weights).sum((1, 3)) / math.sqrt(math.prod(modes.lengths))
        uniform = torch.nn.functional.pad(share[:, None, :, None], (0, modes.waves - 1))
        return self._to_fields(uniform + 0j)[0]


def _in_numpy(*tensors: Tensor) -> bool:
    return all(each.device.type == "cpu" and not each.requires_grad for each in tensors)


def _fourier(values: Tensor, lengths: list[int], inverse: bool) -> Tensor:
    """The unitary real FFT over the last axes."""
    axes = tuple(range(-len(lengths), 0))
    if not lengths:
        return values.real if inverse else values + 0j
    if not _in_numpy(values):
        return (torch.fft.irfftn if inverse else torch.fft.rfftn)(values, lengths, axes, "ortho")
    import scipy.fft

    transform = scipy.fft.irfftn if inverse else scipy.fft.rfftn
    return torch.from_numpy(transform(values.numpy(), lengths, axes, "ortho", workers=torch.get_num_threads()))


def _by_wave(matrices: Tensor, waves: Tensor) -> Tensor:
    """(members | 1, out, in, waves) times (..., members, in, waves)."""
    if _in_numpy(matrices, waves):
        return torch.from_numpy(np.einsum("...oik,...ik->...ok", matrices.numpy(), waves.numpy()))
    return (matrices * waves[..., None, :, :]).sum(-2)


def _product(rows: Tensor, matrices: Tensor) -> Tensor:
    """(..., members, waves, parts, block) times (members | 1, waves, block, block)."""
    if _in_numpy(rows, matrices):
        return torch.from_numpy(rows.resolve_conj().contiguous().numpy() @ matrices.numpy())
    if len(matrices) == 1:  # a broadcast product would copy the matrices for each member
        return torch.einsum("...kpa,kab->...kpb", rows, matrices[0])
    return torch.einsum("...mkpa,mkab->...mkpb", rows, matrices)
