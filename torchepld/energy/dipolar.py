"""The energy of all pairs of magnetic dipoles, as a convolution by FFT.

The *kernel* is the Fourier transform of the coupling between the spins: at each wave vector a Hermitian matrix of the
size n = 3 * sublattices. Along an open direction the grid is *padded* with zeros, so that the convolution does not wrap
around. Spins are real, so only half of the wave vectors are kept. In shapes, `*waves` stands for the axes of that half.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..algebra.integers import ceil_div
from ..algebra.ordered import LARGE_BATCH
from ..crystal.dipoles import grid_tensor, padded_size, site_tensor
from ..crystal.lattice import Lattice
from .coefficient import Coefficient
from .long_range import BlochTerm, PairTerm
from .polynomial import Polynomial
from .values import Values

ROUNDING = 1e-14  # relative to a matrix's largest entry; a smaller imaginary part is taken to be 0
PEAK_BYTES_PER_BLOCK = 600.0  # while the kernel is made, for each padded cell and pair of sublattices


def is_real(matrix: np.ndarray) -> bool:
    """Whether the matrix is real within rounding, as the kernel is where every site is a centre of inversion."""
    return bool(np.abs(matrix.imag).max() <= ROUNDING * np.abs(matrix).max())


class _Entries(NamedTuple):
    """A `WaveMatrix` on a device. Each number stands twice, for the real and the imaginary part of a spectrum.

    A complex matrix has twice as many columns: those of its real part, and then those of its imaginary part.
    """

    columns: Tensor  # (column, row, 1, *waves, 2)
    rows: list[list[Tensor]]  # views of the same entries, of which equal ones are shared


class WaveMatrix:
    """A matrix per wave vector, (*waves, n, n), which multiplies spectra (n, batch, *waves).

    The products are real and added in a fixed order, so a member's bits do not depend on the batch.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        self.by_column = np.moveaxis(matrix, (-1, -2), (0, 1))[:, :, None]  # (column, row, 1, *waves)
        self.is_real = is_real(matrix)
        self.is_symmetric = np.array_equal(matrix.real, matrix.real.swapaxes(-1, -2))  # of the real part
        self._stored: dict[tuple[torch.device, torch.dtype], _Entries] = {}

    def _entries(self, like: Tensor) -> _Entries:
        """The entries on the device and in the type of `like`. They are made once."""
        key = (like.device, like.dtype)
        if key not in self._stored:
            real = self.by_column.real
            parts = real if self.is_real else np.concatenate([real, self.by_column.imag])
            with torch._C._DisableFuncTorch():  # they outlive the transform that first asks for them
                columns = torch.tensor(np.stack([parts, parts], -1)).to(like.device, like.dtype).contiguous()
                rows = [list(row) for row in columns.transpose(0, 1)]
            if self.is_symmetric:  # reading one triangle twice takes less of the cache
                for row, column in zip(*np.tril_indices(len(rows), -1)):
                    rows[row][column] = rows[column][row]
            self._stored[key] = _Entries(columns, rows)
        return self._stored[key]

    def __call__(self, spectra: Tensor) -> Tensor:
        """The product, (n, batch, *waves)."""
        # (A + iB) x = A x + B (ix), in which only real numbers multiply the parts of x.
        parts = list(torch.view_as_real(spectra))  # (batch, *waves, 2) for each column
        if not self.is_real:
            parts += list(torch.view_as_real(spectra * 1j))
        entries = self._entries(parts[0])
        if spectra.is_cpu and parts[0].numel() > LARGE_BATCH and _is_plain(spectra):
            return torch.view_as_complex(_multiply_by_rows(entries.rows, parts))
        return torch.view_as_complex(_multiply_by_columns(entries.columns, parts))


def _multiply_by_columns(columns: Tensor, parts: list[Tensor]) -> Tensor:
    """(n, batch, *waves, 2): the sum of each column times its part, in few torch calls."""
    total = columns[0] * parts[0]
    for column, part in zip(columns[1:], parts[1:]):
        total += column * part
    return total


def _multiply_by_rows(rows: list[list[Tensor]], parts: list[Tensor]) -> Tensor:
    """The same with the same roundings, but in place and a row at a time, so that the work stays in cache."""
    total = parts[0].new_empty(len(rows), *parts[0].shape)
    product = torch.empty_like(parts[0])
    for row_total, row in zip(total, rows):
        torch.mul(row[0], parts[0], out=row_total)
        for entry, part in zip(row[1:], parts[1:]):
            torch.mul(entry, part, out=product)
            row_total.add_(product)
    return total


def _is_plain(tensor: Tensor) -> bool:
    """Whether nothing differentiates it, so that it may be worked on in place."""
    return not (tensor.requires_grad or torch._C._functorch.is_functorch_wrapped_tensor(tensor))


class _Eigenbasis(NamedTuple):
    """The kernel, diagonalised at each wave vector."""

    # Flattened from (n, *waves). As a coefficient, they are copied to a device once and not in every sweep.
    eigenvalues: Coefficient
    to_eigenbasis: WaveMatrix
    from_eigenbasis: WaveMatrix  # with the inverse FFT's factor 1 / cells


@dataclass(eq=False, kw_only=True)
class DipolarEnergy(PairTerm):
    """strength * S_i . g_i^T T_ij g_j . S_j / 2, summed over all i and j, with the T of `crystal.dipoles`.

    Attributes:
        key: The input that it comes from.
        lattice: The sites.
        sources: Sx, Sy and Sz.
        fields: The numbers of their FIELD components.
        g: (sublattices, 3, 3), the g tensors.
        demagnetization: The demagnetising tensor of the sample's shape.
        strength: It is the same at all times and places.
    """

    key: str
    lattice: Lattice
    sources: list[dict[int, Polynomial]]
    fields: range
    g: np.ndarray
    demagnetization: np.ndarray
    strength: Coefficient

    @cached_property
    def _padded(self) -> tuple[int, ...]:
        """The size of the padded grid."""
        return padded_size(self.lattice)

    @cached_property
    def _kernel(self) -> np.ndarray:
        """(*waves, n, n), for a real FFT along the last axis."""
        return self.half_kernel(self.lattice.dimensions - 1)

    def half_kernel(self, axis: int) -> np.ndarray:
        """(*waves, n, n) over (component, sublattice), on the half of the grid that a real FFT along `axis` keeps."""
        kept_waves = range(self._padded[axis] // 2 + 1)
        tensor = grid_tensor(self.lattice, self.demagnetization).take(kept_waves, axis)
        # a and b are sublattices, x and y the components of the moments, and c and d those of the spins.
        tensor = np.einsum("axc,...axby,byd->...cadb", self.g, tensor, self.g, optimize=True)
        size = 3 * len(self.g)
        matrix = tensor.reshape(*tensor.shape[:-4], size, size)
        return (matrix + matrix.conj().swapaxes(-1, -2)) / 2  # so that it is Hermitian to the bit

    @cached_property
    def _multiply(self) -> WaveMatrix:
        """The kernel, with the inverse FFT's factor 1 / cells."""
        return WaveMatrix(self._kernel / math.prod(self._padded))

    @cached_property
    def _largest_eigenvalue(self) -> float:
        """In size, of the kernel at any wave vector."""
        return float(np.abs(np.linalg.eigvalsh(self._kernel)).max())

    @property
    def table_bytes(self) -> float:
        """The memory at the peak, while the kernel is made. It is the same for any number of members."""
        return PEAK_BYTES_PER_BLOCK * len(self.g) ** 2 * math.prod(self._padded)

    def coefficients(self) -> list[Coefficient]:
        return [self.strength]

    def stiffness(self, values: Values) -> Tensor:
        return values[self.strength][:, 0].abs() * self._largest_eigenvalue

    def _to_waves(self, sources: Tensor, size: tuple[int, ...]) -> Tensor:
        """From (3, ..., sites) on a grid of this `size` to (n, batch, *waves)."""
        sublattices = len(self.g)
        grid = sources.reshape(3, -1, *size, sublattices)
        grid = grid.movedim(-1, 1).reshape(3 * sublattices, -1, *size)
        return torch.fft.rfftn(grid, s=self._padded)

    def _to_sites(self, spectra: Tensor) -> Tensor:
        """From (n, batch, *waves) to (3, batch, sites), without the factor 1 / cells."""
        grid = torch.fft.irfftn(spectra, s=self._padded, norm="forward")
        without_padding = (..., *(slice(length) for length in self.lattice.size))
        grid = grid[without_padding].unflatten(0, (3, -1))  # (3, sublattices, batch, *size)
        return grid.movedim(1, -1).reshape(3, -1, self.lattice.sites)

    def field(self, sources: Tensor, values: Values) -> Tensor:
        """(3, ..., sites): dH/dS."""
        spectra = self._multiply(self._to_waves(sources, self.lattice.size))
        field = self._to_sites(spectra).view(sources.shape)
        strength = values[self.strength]
        if _is_plain(field) and _is_plain(strength):
            return field.mul_(strength)
        return field * strength

    @property
    def noise_draws(self) -> int:
        """Enough for the whole padded grid: its ratio to the lattice, rounded up."""
        return ceil_div(math.prod(self._padded), self.lattice.cells)

    @cached_property
    def _eigenbasis(self) -> _Eigenbasis:
        eigenvalues, eigenvectors = np.linalg.eigh(self._kernel)
        to_eigenbasis = WaveMatrix(eigenvectors.conj().swapaxes(-1, -2))
        from_eigenbasis = WaveMatrix(eigenvectors / math.prod(self._padded))
        return _Eigenbasis(Coefficient.constant(np.moveaxis(eigenvalues, -1, 0)), to_eigenbasis, from_eigenbasis)

    def field_noise(self, normals: Tensor, values: Values) -> Tensor:
        """(3, members, sites): a field of the covariance `stiffness` - K, which is diagonal in the kernel's eigenbasis.

        Open directions need noise on the whole padded grid, so `normals` is (3 * noise_draws, members, sites).
        """
        basis = self._eigenbasis
        padded_sites = math.prod(self._padded) * len(self.g)
        # A component's draws are laid end to end, which gives (3, members, padded sites).
        white = normals.unflatten(0, (3, -1)).movedim(1, 2).flatten(2)[..., :padded_sites]

        wave_axes = [1] * len(self._padded)
        strength = values[self.strength].view(-1, *wave_axes)  # (members | 1, 1, ...)
        eigenvalues = values[basis.eigenvalues].view(-1, 1, *self._kernel.shape[:-2])  # (n, 1, *waves)
        variance = strength.abs() * self._largest_eigenvalue - strength * eigenvalues
        deviation = variance.clamp(min=0).sqrt()

        spectra = basis.to_eigenbasis(self._to_waves(white, self._padded))
        spectra = torch.view_as_complex(torch.view_as_real(spectra) * deviation[..., None])
        return self._to_sites(basis.from_eigenbasis(spectra))

    def bloch(self, q: np.ndarray, values: Values) -> BlochTerm:
        """The Hessian in the spins at `q`. The term has no modes of its own."""
        sites = self.lattice.sites
        g = np.tile(self.g, (self.lattice.cells, 1, 1))  # (sites, 3, 3)
        tensor = site_tensor(self.lattice, self.demagnetization, q)
        tensor = np.einsum("ixc,ixjy,jyd->cidj", g, tensor, g, optimize=True)
        hessian = torch.tensor(tensor.reshape(3 * sites, 3 * sites)) * values[self.strength].squeeze()
        return BlochTerm(hessian, form=hessian.new_zeros(0, 0), coordinates=hessian.new_zeros(2, 0, sites, 0))
