"""A channel's Fourier components in a run, x(q) = sum_j exp(-i q.r_j) x_j / sqrt(sites).

A position is a cell's plus a place within the cell, so the sum has two steps. The sum over cells is an FFT for each
sublattice. The sum over sublattices then brings in their phases, and the probe's mixing if it has one.

All sums go in a fixed order, so that a member's bits do not depend on the batch that it is in.
"""

import numpy as np
import torch
from torch import Tensor

from ..algebra.ordered import fft, sum_first, sum_last
from ..crystal.grid import cell_coordinates, grid_wave_vector
from ..crystal.lattice import Lattice
from ..energy.evaluation import SiteValues
from ..energy.system import System
from .channels import Probe, boson_slots, mixing, part_names, probe_positions, site_operators
from .neutron import cartesian, tensor_parts

# Bounds the memory of the direct sums, for wave vectors that no FFT gives.
NUMBERS_AT_ONCE = 2**18
# A wave vector within this relative distance of the FFT's grid lies on it but for rounding.
ON_FFT_GRID = 1e-9


class Transform:
    """The Fourier components of one probe at fixed wave vectors.

    Args:
        system: The model.
        probe: What is measured, as `read_channels` gives it.
        q: (q, d), the wave vectors in reciprocal lattice units.
        device: That of the states.
        dtype: The real type of the states.
        Q: (q, 3), the wave vectors in space, for a neutron that leaves a plane or a chain. By default they lie in it.

    Attributes:
        components: How many Fourier components there are at each q, after any mixing.
        parts: The endings of the names of the real `products`: one, or nine for the tensor.
        slots: The boson slots that the probe reads. If it is None, the probe reads `operators`.
    """

    def __init__(
        self,
        system: System,
        probe: Probe,
        q: np.ndarray,
        device: torch.device,
        dtype: torch.dtype,
        Q: np.ndarray | None = None,
    ) -> None:
        self.system = system
        self.lattice = system.lattice
        self.q = q
        self.parts = part_names("", probe)
        self.slots = boson_slots(system, probe)
        self.is_complex = probe is None
        positions = probe_positions(system, probe)
        if self.slots is None:
            self.operators = SiteValues(system, site_operators(system, probe), device, dtype)
            self.components = len(self.operators)
        else:
            self.components = len(positions)

        self.fft_index = _fft_index(self.lattice, q, device)
        angles = (-2 * np.pi * q @ positions.mT)[:, None, None]  # (components | 1, 1, 1, q, sublattices)
        self.phases = torch.tensor(np.exp(1j * angles), device=device).to(dtype.to_complex())

        self.mixing: Tensor | None = None  # (outputs, components, 1, 1, q, sublattices, 1)
        if Q is None:
            Q = cartesian(self.lattice.vectors, q)
        matrices = mixing(system, probe, Q)
        if matrices is not None:
            by_output = torch.tensor(matrices, device=device, dtype=dtype).permute(2, 3, 0, 1)
            self.mixing = by_output[:, :, None, None, :, :, None]
            self.components = len(by_output)

    def __call__(self, y: Tensor, occupancy: Tensor | None) -> Tensor:
        """From (params, frames, members, sites), in this transform's dtype, to (components, frames, members, q).

        `occupancy` (members | 1, sites) is 0 at vacancies.
        """
        waves = self._sum_over_cells(self._read(y, occupancy))  # (components, frames, members, q, sublattices)
        torch.view_as_real(waves).mul_(self.lattice.sites**-0.5)
        sublattices = waves.shape[-1]
        if sublattices > 1 or self.mixing is not None:  # otherwise a common phase changes no intensity
            waves = _multiply(waves, self.phases)
        if self.mixing is not None:
            # The mixing is real, and so acts on the real and the imaginary parts alike.
            real_and_imag = torch.view_as_real(waves)
            waves = torch.view_as_complex(torch.stack([sum_first(real_and_imag * row) for row in self.mixing]))
        return sum_first(waves.movedim(-1, 0))

    def products(self, waves: Tensor) -> Tensor:
        """From (components, ...) to (parts, ...): the intensity, or the tensor's nine parts."""
        return tensor_parts(waves) if len(self.parts) > 1 else power(waves)[None]

    def _read(self, y: Tensor, occupancy: Tensor | None) -> Tensor:
        """(components, frames, members, sites): what the probe reads on each site."""
        if self.slots is None:
            return self.operators(y) if occupancy is None else self.operators(y) * occupancy
        real, imag = self.system.layout.coordinates(y, self.slots)
        field = torch.complex(real, imag) if self.is_complex else real
        return field.contiguous()

    def _sum_over_cells(self, field: Tensor) -> Tensor:
        """From (..., sites) to (..., q, sublattices): sum over the cells R of exp(-i q.R) field."""
        lattice = self.lattice
        if self.fft_index is not None:
            grid_axes = range(-1 - lattice.dimensions, -1)  # the last axis is the sublattice
            transformed = fft(field.unflatten(-1, (*lattice.size, -1)), grid_axes)
            chosen = transformed.reshape(field.shape).gather(-1, self.fft_index.expand(*field.shape[:-1], -1))
            return chosen.unflatten(-1, (len(self.q), -1))

        # An open direction allows any wave vector, and those are summed directly.
        field = field.unflatten(-1, (lattice.cells, -1)).mT  # (..., sublattices, cells)
        field = field.to(self.phases.dtype).unsqueeze(-3)
        cells = cell_coordinates(lattice)
        q_at_once = max(1, NUMBERS_AT_ONCE // field.numel())
        sums = []
        for start in range(0, len(self.q), q_at_once):
            turns = (self.q[start : start + q_at_once, None, None] * cells).sum(-1)  # (q, 1, cells)
            phases = torch.tensor(np.exp(-2j * np.pi * turns)).to(field)
            sums.append(sum_last(_multiply(field, phases)))
        return torch.cat(sums, -2)


def _fft_index(lattice: Lattice, q: np.ndarray, device: torch.device) -> Tensor | None:
    """(q * sublattices,): where the wave vectors stand in a flattened FFT. None if any of them is off its grid."""
    steps = grid_wave_vector(lattice, q) * lattice.size  # (q, d), in steps of the FFT's grid
    on_grid = np.abs(steps - steps.round()).max() < ON_FFT_GRID * max(1, np.abs(steps).max())
    if not on_grid:
        return None
    wrapped = steps.round().astype(np.int64) % lattice.size
    cells = np.ravel_multi_index(tuple(wrapped.T), lattice.size)
    sites = np.arange(lattice.sites).reshape(lattice.cells, -1)
    return torch.tensor(sites[cells].ravel(), dtype=torch.int64, device=device)


def _multiply(a: Tensor, b: Tensor) -> Tensor:
    """a * b in real arithmetic, whose rounding does not depend on an element's place in the batch."""
    return torch.complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def power(waves: Tensor) -> Tensor:
    """From complex (components, ...) to (...): the sum of |x|^2."""
    squares = sum_first(torch.view_as_real(waves).square())
    return squares[..., 0] + squares[..., 1]
