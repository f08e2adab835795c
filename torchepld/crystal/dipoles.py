"""The dipolar tensor of a lattice, whose moments have the energy (c / 2) sum_ij m_i . T_ij . m_j.

T_ij sums (1 - 3 n n) / (4 pi r^3) over the images along periodic directions. Where all three are periodic, the
sample's shape adds N / V at q = 0. Any other lattice has its shape already, and ignores N.
"""

import numpy as np
from scipy import fft

from .cell import cell_volume, in_space, unit_free
from .ewald import SAME_WAVE_VECTOR, EwaldSum
from .grid import cell_coordinates, grid_coordinates, grid_wave_vector
from .lattice import Lattice

SPHERE = np.eye(3) / 3


def has_surface_term(lattice: Lattice) -> bool:
    return sum(lattice.periodic) == 3


def padded_size(lattice: Lattice) -> tuple[int, ...]:
    """A grid on which a cyclic convolution does not wrap around the open directions."""
    return tuple(
        n if closed else fft.next_fast_len(2 * n - 1, True) for n, closed in zip(lattice.size, lattice.periodic)
    )


def dipolar_tensor(lattice: Lattice, q: np.ndarray, demagnetization: np.ndarray = SPHERE) -> np.ndarray:
    """(count, sublattices, 3, sublattices, 3): sum_R T(r_b + R - r_a) exp(2 pi i q.R), in the endless crystal.

    `q` is (count, d), in reciprocal lattice units. The phase is that of the cells, so the result is periodic in q.
    """
    vectors, scale = unit_free(in_space(lattice.vectors))
    apart = (lattice.basis - lattice.basis[:, None]).reshape(-1, lattice.dimensions)
    whole = apart.round()
    tensor = EwaldSum(vectors, (apart - whole) @ vectors).at(q) * np.exp(-2j * np.pi * q @ whole.T)[..., None, None]
    if lattice.dimensions == 3:
        tensor[np.abs(q - q.round()).max(1) < SAME_WAVE_VECTOR] += demagnetization / cell_volume(vectors)
    return _by_sublattice(tensor, len(lattice.basis)) / scale**3


def grid_tensor(lattice: Lattice, demagnetization: np.ndarray = SPHERE, q: np.ndarray | None = None) -> np.ndarray:
    """(*padded_size, sublattices, 3, sublattices, 3), such that sum_j T_ij m_j = ifftn(tensor @ fftn(m)).

    The moments m are padded with zeros. With `q` (d,), they carry the further phase exp(2 pi i q.cell) along the
    periodic directions. The cost is O(N log N).
    """
    vectors, scale = unit_free(in_space(lattice.vectors))
    axes, closed = lattice.grid_axes @ vectors, np.array(lattice.periodic)
    shape, width = np.array(padded_size(lattice)), len(lattice.basis)
    twist = np.zeros(closed.sum()) if q is None else grid_wave_vector(lattice, q)[closed]
    steps = _signed_steps(shape[~closed])
    apart = (lattice.basis - lattice.basis[:, None]).reshape(-1, lattice.dimensions) @ vectors
    displacements = ((steps @ axes[~closed])[:, None] + apart).reshape(-1, 3)
    whole = (displacements @ np.linalg.pinv(axes[closed])).round()  # taken out, to keep the sum in space short
    ewald = EwaldSum(axes[closed], displacements - whole @ axes[closed])
    turns = twist + _signed_steps(shape[closed]) / shape[closed]
    tensor = ewald.long_range(turns) + _short_range_on_grid(ewald, shape[closed], twist)
    tensor *= np.exp(-2j * np.pi * turns @ whole.T)[..., None, None]
    if has_surface_term(lattice):
        tensor[np.abs(turns - turns.round()).max(1) < SAME_WAVE_VECTOR] += demagnetization / cell_volume(vectors)
    tensor = tensor.reshape(*shape[closed], *shape[~closed], width**2, 3, 3)
    order = np.concatenate([np.flatnonzero(closed), np.flatnonzero(~closed)])
    tensor = np.moveaxis(tensor, range(len(order)), order.tolist())
    tensor = fft.ifftn(tensor, axes=np.flatnonzero(~closed).tolist(), norm="forward")
    return _by_sublattice(tensor, width) / scale**3


def site_tensor(lattice: Lattice, demagnetization: np.ndarray = SPHERE, q: np.ndarray | None = None) -> np.ndarray:
    """(sites, 3, sites, 3): sum_L T(r_j + L - r_i) exp(2 pi i q.L) over the translations L of a small lattice."""
    by_step = fft.fftn(grid_tensor(lattice, demagnetization, q), axes=range(lattice.dimensions), norm="forward")
    places = grid_coordinates(lattice)
    steps = (places - places[:, None]) % padded_size(lattice)
    tensor = by_step[tuple(np.moveaxis(steps, -1, 0))]  # (cells, cells, sublattices, 3, sublattices, 3)
    if q is not None:
        on_grid = cell_coordinates(lattice) @ np.linalg.inv(lattice.grid_axes).round()
        phase = np.exp(2j * np.pi * on_grid @ (grid_wave_vector(lattice, q) * lattice.periodic))
        tensor = tensor * np.outer(phase, phase.conj())[:, :, None, None, None, None]
    return tensor.transpose(0, 2, 3, 1, 4, 5).reshape(lattice.sites, 3, lattice.sites, 3)


def _signed_steps(shape: np.ndarray) -> np.ndarray:
    """(points, directions): 0, 1, ..., -1 in each direction, as an FFT orders them."""
    steps = np.indices(shape.tolist(), np.int64).reshape(len(shape), shape.prod()).T
    return (steps + shape // 2) % shape - shape // 2


def _short_range_on_grid(ewald: EwaldSum, shape: np.ndarray, twist: np.ndarray) -> np.ndarray:
    """(points, displacements, 3, 3)."""
    if not len(shape):
        return ewald.short_range
    folded = np.zeros((*shape, *ewald.short_range.shape[1:]), complex)
    phases = np.exp(2j * np.pi * ewald.cells @ twist)[:, None, None, None]
    np.add.at(folded, tuple((ewald.cells % shape).T), phases * ewald.short_range)
    waves = fft.ifftn(folded, axes=range(len(shape)), norm="forward", overwrite_x=True)
    return waves.reshape(-1, *ewald.short_range.shape[1:])


def _by_sublattice(tensor: np.ndarray, width: int) -> np.ndarray:
    """From (..., width^2, 3, 3) to (..., width, 3, width, 3)."""
    return tensor.reshape(*tensor.shape[:-3], width, width, 3, 3).swapaxes(-3, -2)
