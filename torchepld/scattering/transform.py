"""A channel's Fourier components, x(q) = sum_j exp(-i q.r_j) x_j / sqrt(sites)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra.ordered import fft, sum_first, sum_last
from ..crystal.grid import cell_coordinates, grid_wave_vector
from ..energy.evaluation import SiteValues
from ..energy.system import System
from .channels import boson_slots, mixing, part_names, probe_positions, spins
from .neutron import cartesian, tensor_parts

NUMBERS_AT_ONCE = 2**18  # in the sums for wave vectors that no FFT gives


class Transform:
    """The components of one of `read_channels`' probes at the wave vectors `q`.

    `Q` (n, 3) gives them in space, for a neutron that leaves a plane or a chain.
    """

    def __init__(
        self,
        system: System,
        probe: Any,
        q: np.ndarray,
        device: torch.device,
        dtype: torch.dtype,
        Q: np.ndarray | None = None,
    ) -> None:
        self.system, self.lattice, self.q = system, system.lattice, q
        lattice = system.lattice
        self.parts = part_names("", probe)
        self.slots, self.is_complex = boson_slots(system, probe), probe is None
        if self.slots is None:
            self.operators = SiteValues(system, spins(system) if isinstance(probe, str) else probe, device, dtype)
        where = probe_positions(system, probe)
        self.components = len(self.operators if self.slots is None else where)
        grid = grid_wave_vector(lattice, q) * lattice.size
        self.index = None
        if np.abs(grid - grid.round()).max() < 1e-9 * max(1, np.abs(grid).max()):
            index = np.ravel_multi_index(tuple((grid.round().astype(np.int64) % lattice.size).T), lattice.size)
            sites = np.arange(lattice.sites).reshape(lattice.cells, -1)
            self.index = torch.tensor(sites[index].ravel(), dtype=torch.int64, device=device)
        angles = (-2 * np.pi * q @ where.mT)[:, None, None]  # (components | 1, 1, 1, q, sublattices)
        self.phases = torch.tensor(np.exp(1j * angles), device=device).to(dtype.to_complex())
        self.amplitudes = None  # (out, components, 1, 1, q, sublattices, 1)
        if (matrices := mixing(system, probe, cartesian(lattice.vectors, q) if Q is None else Q)) is not None:
            amplitudes = torch.tensor(matrices, device=device, dtype=dtype).permute(2, 3, 0, 1)
            self.amplitudes, self.components = amplitudes[:, :, None, None, :, :, None], len(amplitudes)

    def __call__(self, y: Tensor, occupancy: Tensor | None) -> Tensor:
        """From (params, frames, members, sites), in this transform's dtype, to (components, frames, members, q).

        `occupancy` (members | 1, sites) is 0 at vacancies.
        """
        if self.slots is None:
            field = self.operators(y) if occupancy is None else self.operators(y) * occupancy
        else:
            real, imag = self.system.layout.coordinates(y, self.slots)
            field = (torch.complex(real, imag) if self.is_complex else real).contiguous()
        waves = self._over_cells(field)
        torch.view_as_real(waves).mul_(self.lattice.sites**-0.5)
        if waves.shape[-1] > 1 or self.amplitudes is not None:  # otherwise a common phase changes no intensity
            waves = _multiply(waves, self.phases)
        if self.amplitudes is not None:
            numbers = torch.view_as_real(waves)
            waves = torch.view_as_complex(torch.stack([sum_first(numbers * row) for row in self.amplitudes]))
        return sum_first(waves.movedim(-1, 0))

    def products(self, waves: Tensor) -> Tensor:
        """From (components, ...) to (parts, ...): the intensity, or the tensor's nine parts."""
        return tensor_parts(waves) if len(self.parts) > 1 else power(waves)[None]

    def _over_cells(self, field: Tensor) -> Tensor:
        """(..., sites) to (..., q, sublattices)."""
        lattice = self.lattice
        if self.index is not None:
            grid = fft(field.unflatten(-1, (*lattice.size, -1)), range(-1 - lattice.dimensions, -1))
            chosen = grid.reshape(field.shape).gather(-1, self.index.expand(*field.shape[:-1], -1))
            return chosen.unflatten(-1, (len(self.q), -1))
        field = field.unflatten(-1, (lattice.cells, -1)).mT.to(self.phases.dtype).unsqueeze(-3)
        cells, piece = cell_coordinates(lattice), max(1, NUMBERS_AT_ONCE // field.numel())
        found = []
        for start in range(0, len(self.q), piece):
            turns = (self.q[start : start + piece, None, None] * cells).sum(-1)
            found.append(sum_last(_multiply(field, torch.tensor(np.exp(-2j * np.pi * turns)).to(field))))
        return torch.cat(found, -2)


def _multiply(a: Tensor, b: Tensor) -> Tensor:
    """a * b in real arithmetic, whose rounding does not depend on an element's place in the batch."""
    return torch.complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def power(waves: Tensor) -> Tensor:
    """The sum of |x|^2 over the first axis."""
    squares = sum_first(torch.view_as_real(waves).square())
    return squares[..., 0] + squares[..., 1]
