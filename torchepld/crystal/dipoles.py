"""The dipolar tensor of a lattice, whose moments have the energy (c / 2) sum_ij m_i . T_ij . m_j.

T_ij sums (1 - 3 n n) / (4 pi r^3) over the images along periodic directions, by Ewald's method. Where all three are
periodic, the sample's shape adds the *surface term* N / V at q = 0, with the (3, 3) demagnetisation tensor N and the
cell's volume V. Any other lattice has its shape already, and ignores N.

Sums are done in a cell whose lengths are of order one, and are then divided by the cube of its scale.
"""

import numpy as np
from scipy import fft

from .cell import cell_volume, in_space, scaled_to_order_one
from .ewald import SAME_WAVE_VECTOR, EwaldSum
from .grid import cell_coordinates, grid_coordinates, grid_wave_vector
from .lattice import Lattice

SPHERE = np.eye(3) / 3  # the demagnetisation tensor of a sphere


def has_surface_term(lattice: Lattice) -> bool:
    return sum(lattice.periodic) == 3


def padded_size(lattice: Lattice) -> tuple[int, ...]:
    """A grid on which a cyclic convolution does not wrap around the open directions."""
    # Between n cells in a row there are 2n - 1 different steps.
    return tuple(
        cells if periodic else fft.next_fast_len(2 * cells - 1, real=True)
        for cells, periodic in zip(lattice.size, lattice.periodic)
    )


def dipolar_tensor(lattice: Lattice, q: np.ndarray, demagnetization: np.ndarray = SPHERE) -> np.ndarray:
    """(count, sublattices, 3, sublattices, 3): sum_R T(r_b + R - r_a) exp(2 pi i q.R), in the endless crystal.

    `q` is (count, d), in reciprocal lattice units. The phase is that of the cells, so the result is periodic in q.
    """
    vectors, scale = scaled_to_order_one(in_space(lattice.vectors))
    separations = _sublattice_separations(lattice)
    # Whole cells are taken out of each separation, to keep the sum in space short. They come back as a phase.
    whole_cells = separations.round()
    ewald = EwaldSum(vectors, (separations - whole_cells) @ vectors)
    tensor = ewald.at(q) * _phase_of_shift(q, whole_cells)  # (count, sublattices^2, 3, 3)
    if lattice.dimensions == 3:
        tensor[_is_zone_centre(q)] += demagnetization / cell_volume(vectors)
    return _by_sublattice(tensor, len(lattice.basis)) / scale**3


def grid_tensor(lattice: Lattice, demagnetization: np.ndarray = SPHERE, q: np.ndarray | None = None) -> np.ndarray:
    """(*padded_size, sublattices, 3, sublattices, 3), such that sum_j T_ij m_j = ifftn(tensor @ fftn(m)).

    The moments m are padded with zeros. With `q` (d,), they carry the further phase exp(2 pi i q.cell) along the
    periodic directions. The cost is O(N log N).

    Along the periodic directions, Ewald's sum gives the transform directly. Along the open ones, every step between
    two cells is a displacement of its own, and an FFT over those steps follows.
    """
    vectors, scale = scaled_to_order_one(in_space(lattice.vectors))
    sublattices = len(lattice.basis)
    is_periodic = np.array(lattice.periodic)
    axes = lattice.grid_axes @ vectors
    periodic_axes = axes[is_periodic]  # (p, 3)
    shape = np.array(padded_size(lattice))
    periodic_shape = shape[is_periodic]
    open_shape = shape[~is_periodic]

    open_steps = _signed_steps(open_shape) @ axes[~is_periodic]  # (steps, 3)
    separations = _sublattice_separations(lattice) @ vectors
    displacements = (open_steps[:, None] + separations).reshape(-1, 3)  # (steps * sublattices^2, 3)
    # Whole cells are taken out of each displacement, to keep the sum in space short. They come back as a phase.
    whole_cells = (displacements @ np.linalg.pinv(periodic_axes)).round()
    ewald = EwaldSum(periodic_axes, displacements - whole_cells @ periodic_axes)

    twist = np.zeros(len(periodic_axes)) if q is None else grid_wave_vector(lattice, q)[is_periodic]
    turns = twist + _signed_steps(periodic_shape) / periodic_shape  # (waves, p), in turns per step of the grid
    tensor = ewald.long_range(turns) + _short_range_on_grid(ewald, periodic_shape, twist)
    tensor *= _phase_of_shift(turns, whole_cells)
    if has_surface_term(lattice):
        tensor[_is_zone_centre(turns)] += demagnetization / cell_volume(vectors)

    # So far the periodic directions come first. Put each in the lattice's place for it.
    tensor = tensor.reshape(*periodic_shape, *open_shape, sublattices**2, 3, 3)
    open_directions = np.flatnonzero(~is_periodic).tolist()
    places = [*np.flatnonzero(is_periodic).tolist(), *open_directions]
    tensor = np.moveaxis(tensor, range(len(places)), places)
    tensor = fft.ifftn(tensor, axes=open_directions, norm="forward")  # the plain sum with exp(+i k.step)
    return _by_sublattice(tensor, sublattices) / scale**3


def site_tensor(lattice: Lattice, demagnetization: np.ndarray = SPHERE, q: np.ndarray | None = None) -> np.ndarray:
    """(sites, 3, sites, 3): sum_L T(r_j + L - r_i) exp(2 pi i q.L) over the translations L of a small lattice."""
    # Back in space, the tensor depends only on the step from one cell to the other.
    by_step = fft.fftn(grid_tensor(lattice, demagnetization, q), axes=range(lattice.dimensions), norm="forward")
    places = grid_coordinates(lattice)
    steps = (places - places[:, None]) % padded_size(lattice)  # (cells, cells, d)
    tensor = by_step[tuple(np.moveaxis(steps, -1, 0))]  # (cells, cells, sublattices, 3, sublattices, 3)
    if q is not None:
        # That has the phase of the whole way from cell i to the image of cell j. Only that of L is to stay.
        cells_in_steps = cell_coordinates(lattice) @ np.linalg.inv(lattice.grid_axes).round()
        twist = grid_wave_vector(lattice, q) * lattice.periodic
        phase = np.exp(2j * np.pi * cells_in_steps @ twist)
        tensor = tensor * np.outer(phase, phase.conj())[:, :, None, None, None, None]
    return tensor.transpose(0, 2, 3, 1, 4, 5).reshape(lattice.sites, 3, lattice.sites, 3)


def _sublattice_separations(lattice: Lattice) -> np.ndarray:
    """(sublattices^2, d): the fractional r_b - r_a, with b running fastest."""
    return (lattice.basis - lattice.basis[:, None]).reshape(-1, lattice.dimensions)


def _phase_of_shift(turns: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """(waves, n, 1, 1): what a lattice sum at `turns` (waves, p) gains if its displacement grows by `cells` (n, p)."""
    return np.exp(-2j * np.pi * turns @ cells.T)[..., None, None]


def _is_zone_centre(turns: np.ndarray) -> np.ndarray:
    """(waves,): which of the wave vectors (waves, p) are equivalent to q = 0."""
    return np.abs(turns - turns.round()).max(1) < SAME_WAVE_VECTOR


def _signed_steps(shape: np.ndarray) -> np.ndarray:
    """(points, directions): 0, 1, ..., -1 in each direction, as an FFT orders them."""
    steps = np.indices(shape.tolist(), np.int64).reshape(len(shape), shape.prod()).T
    return (steps + shape // 2) % shape - shape // 2


def _short_range_on_grid(ewald: EwaldSum, shape: np.ndarray, twist: np.ndarray) -> np.ndarray:
    """(waves, displacements, 3, 3): Ewald's sum in space, at all wave vectors of a periodic grid, shifted by `twist`.

    Cells that differ by a period of the grid differ in phase only by the twist. So they are added up with that phase,
    and one FFT then serves all wave vectors.
    """
    if not len(shape):
        return ewald.short_range
    shape_per_cell = ewald.short_range.shape[1:]
    folded = np.zeros((*shape, *shape_per_cell), complex)
    phases = np.exp(2j * np.pi * ewald.cells @ twist)[:, None, None, None]
    np.add.at(folded, tuple((ewald.cells % shape).T), phases * ewald.short_range)
    waves = fft.ifftn(folded, axes=range(len(shape)), norm="forward", overwrite_x=True)
    return waves.reshape(-1, *shape_per_cell)


def _by_sublattice(tensor: np.ndarray, sublattices: int) -> np.ndarray:
    """From (..., sublattices^2, 3, 3) to (..., sublattices, 3, sublattices, 3)."""
    return tensor.reshape(*tensor.shape[:-3], sublattices, sublattices, 3, 3).swapaxes(-3, -2)
