"""The energy of all pairs of magnetic dipoles, as a convolution by FFT."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra.ordered import LARGE_BATCH
from ..crystal.dipoles import grid_tensor, padded_size, site_tensor
from ..crystal.lattice import Lattice
from .coefficient import Coefficient
from .long_range import BlochTerm, PairTerm
from .polynomial import Polynomial
from .values import Values


def is_real(matrix: np.ndarray) -> bool:
    """As the kernel is where every site is a centre of inversion."""
    return bool(np.abs(matrix.imag).max() <= 1e-14 * np.abs(matrix).max())


class WaveMatrix:
    """A matrix per wave vector, (*waves, n, n), which multiplies spectra (n, batch, *waves).

    The products are real and added in a fixed order, so a member's bits do not depend on the batch.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        self.by_column = np.moveaxis(matrix, (-1, -2), (0, 1))[:, :, None]
        self.is_real = is_real(matrix)
        self.is_symmetric = np.array_equal(matrix.real, matrix.real.swapaxes(-1, -2))
        self._stored: dict[Any, tuple[Tensor, list[list[Tensor]]]] = {}

    def _distinct_entries(self, like: Tensor) -> tuple[Tensor, list[list[Tensor]]]:
        """The columns (column, row, 1, *waves, 2), and by row the same entries, of which equal ones are shared."""
        if (like.device, like.dtype) not in self._stored:
            real = self.by_column.real
            parts = real if self.is_real else np.concatenate([real, self.by_column.imag])
            with torch._C._DisableFuncTorch():  # they outlive the transform that first asks for them
                columns = torch.tensor(np.stack([parts, parts], -1)).to(like.device, like.dtype).contiguous()
                rows = [list(row) for row in columns.transpose(0, 1)]
            if self.is_symmetric:
                for row, column in zip(*np.tril_indices(len(rows), -1)):
                    rows[row][column] = rows[column][row]
            self._stored[like.device, like.dtype] = columns, rows
        return self._stored[like.device, like.dtype]

    def __call__(self, spectra: Tensor) -> Tensor:
        parts = list(torch.view_as_real(spectra))
        if not self.is_real:
            parts += list(torch.view_as_real(spectra * 1j))
        columns, rows = self._distinct_entries(parts[0])
        if spectra.is_cpu and parts[0].numel() > LARGE_BATCH and _is_plain(spectra):
            # The same roundings as below, a row at a time, so that the work stays in cache.
            total, product = parts[0].new_empty(len(rows), *parts[0].shape), torch.empty_like(parts[0])
            for out, row in zip(total, rows):
                torch.mul(row[0], parts[0], out=out)
                for entry, part in zip(row[1:], parts[1:]):
                    out.add_(torch.mul(entry, part, out=product))
            return torch.view_as_complex(total)
        total = columns[0] * parts[0]
        for column, part in zip(columns[1:], parts[1:]):
            total += column * part
        return torch.view_as_complex(total)


def _is_plain(tensor: Tensor) -> bool:
    """Whether nothing differentiates it, so that it may be worked on in place."""
    return not (tensor.requires_grad or torch._C._functorch.is_functorch_wrapped_tensor(tensor))


@dataclass(eq=False, kw_only=True)
class DipolarEnergy(PairTerm):
    """strength * S_i . g_i^T T_ij g_j . S_j / 2 over all i and j, with the T of `crystal.dipoles`."""

    key: str
    lattice: Lattice
    sources: list[dict[int, Polynomial]]  # Sx, Sy, Sz
    fields: range
    g: np.ndarray  # (sublattices, 3, 3)
    demagnetization: np.ndarray
    strength: Coefficient  # the same at all times and places

    @cached_property
    def _padded(self) -> tuple[int, ...]:
        return padded_size(self.lattice)

    @cached_property
    def _kernel(self) -> np.ndarray:
        return self.half_kernel(self.lattice.dimensions - 1)

    def half_kernel(self, axis: int) -> np.ndarray:
        """(*waves, n, n) over (component, sublattice), on the half of the grid that a real FFT along `axis` keeps."""
        tensor = grid_tensor(self.lattice, self.demagnetization).take(range(self._padded[axis] // 2 + 1), axis)
        tensor = np.einsum("axc,...axby,byd->...cadb", self.g, tensor, self.g, optimize=True)
        matrix = tensor.reshape(*tensor.shape[:-4], 3 * len(self.g), 3 * len(self.g))
        return (matrix + matrix.conj().swapaxes(-1, -2)) / 2

    @cached_property
    def _multiply(self) -> WaveMatrix:
        return WaveMatrix(self._kernel / math.prod(self._padded))

    @cached_property
    def _largest_eigenvalue(self) -> float:
        return float(np.abs(np.linalg.eigvalsh(self._kernel)).max())

    @property
    def table_bytes(self) -> float:
        """At the peak, while the kernel is made. It is the same for any number of members."""
        return 600.0 * len(self.g) ** 2 * math.prod(self._padded)

    def coefficients(self) -> list[Coefficient]:
        return [self.strength]

    def stiffness(self, values: Values) -> Tensor:
        return values[self.strength][:, 0].abs() * self._largest_eigenvalue

    def _to_waves(self, sources: Tensor, size: tuple[int, ...]) -> Tensor:
        """From (3, ..., sites) on a grid of this size to (n, batch, *waves)."""
        width = len(self.g)
        grid = sources.reshape(3, -1, *size, width).movedim(-1, 1).reshape(3 * width, -1, *size)
        return torch.fft.rfftn(grid, s=self._padded)

    def _to_sites(self, spectra: Tensor) -> Tensor:
        """(3, batch, sites), without the factor 1 / cells."""
        grid = torch.fft.irfftn(spectra, s=self._padded, norm="forward")
        grid = grid[(..., *(slice(n) for n in self.lattice.size))]
        return grid.unflatten(0, (3, -1)).movedim(1, -1).reshape(3, -1, self.lattice.sites)

    def field(self, sources: Tensor, values: Values) -> Tensor:
        spectra = self._multiply(self._to_waves(sources, self.lattice.size))
        field, strength = self._to_sites(spectra).view(sources.shape), values[self.strength]
        return field.mul_(strength) if _is_plain(field) and _is_plain(strength) else field * strength

    @property
    def noise_draws(self) -> int:
        return -(-math.prod(self._padded) // self.lattice.cells)

    @cached_property
    def _eigenvectors(self) -> tuple[Coefficient, WaveMatrix, WaveMatrix]:
        """The eigenvalues, flattened from (n, *waves), and the changes to their basis and back.

        As a coefficient, the eigenvalues are copied to a device once and not in every sweep.
        """
        eigenvalues, vectors = np.linalg.eigh(self._kernel)
        forth = WaveMatrix(vectors.conj().swapaxes(-1, -2))
        back = WaveMatrix(vectors / math.prod(self._padded))
        return Coefficient.constant(np.moveaxis(eigenvalues, -1, 0)), forth, back

    def field_noise(self, normals: Tensor, values: Values) -> Tensor:
        """Open directions need noise on the whole padded grid, so `normals` is (3 * noise_draws, members, sites)."""
        eigenvalues, forth, back = self._eigenvectors
        padded_sites = math.prod(self._padded) * len(self.g)
        white = normals.unflatten(0, (3, -1)).movedim(1, 2).flatten(2)[..., :padded_sites]
        strength = values[self.strength].view(-1, *[1] * len(self._padded))
        by_wave = values[eigenvalues].view(-1, 1, *self._kernel.shape[:-2])
        variance = strength.abs() * self._largest_eigenvalue - strength * by_wave
        gain = variance.clamp(min=0).sqrt()
        spectra = torch.view_as_real(forth(self._to_waves(white, self._padded))) * gain[..., None]
        return self._to_sites(back(torch.view_as_complex(spectra)))

    def bloch(self, q: np.ndarray, values: Values) -> BlochTerm:
        sites, g = self.lattice.sites, np.tile(self.g, (self.lattice.cells, 1, 1))
        tensor = np.einsum(
            "ixc,ixjy,jyd->cidj", g, site_tensor(self.lattice, self.demagnetization, q), g, optimize=True
        )
        hessian = torch.tensor(tensor.reshape(3 * sites, 3 * sites)) * values[self.strength].squeeze()
        return BlochTerm(hessian, hessian.new_zeros(0, 0), hessian.new_zeros(2, 0, sites, 0))
