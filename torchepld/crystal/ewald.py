"""Ewald's sum of the dipolar tensor T(r) = (1 - 3 n n) / (4 pi r^3) over a lattice of up to three directions.

T is minus the second derivative of 1 / (4 pi r), and its sum converges slowly or only conditionally. So 1/r is split:

    1/r = erfc(alpha r) / r + erf(alpha r) / r

The first part has a short range, and is summed in space. The second is smooth, and Poisson's formula turns its sum into
one over wave vectors. Both fall off like Gaussians, and the total does not depend on alpha.
"""

import math

import numpy as np
from scipy import special

from .cell import cell_volume, lattice_points, reducing_matrix

CUTOFF = 5.6  # in widths of the Gaussians, beyond which exp(-x^2) is 2e-14
SHARPNESS = 0.8  # alpha, in inverse cell lengths. It is small, since the sum in space serves all q at once.
SAME_WAVE_VECTOR = 1e-10  # in turns per cell: a q this near a reciprocal lattice point is that point
SAME_POINT = 1e-10  # a distance below this is that of a dipole from itself
NUMBERS_AT_ONCE = 2**20  # bounds the temporaries, by taking the wave vectors in batches
SCRATCH_PER_WAVE = 200  # an allowance for the numbers that a wave vector needs beside its tensors

# A chain's Gauss-Legendre quadrature. Each panel spans 1/2 in log t, so together they reach down to t = alpha e^-20.
CHAIN_PANELS = 40
NODES_PER_PANEL = 12


class EwaldSum:
    """sum_R T(d + R) exp(i q.R) over the lattice of `vectors` (p, 3), for each of the displacements d (n, 3).

    The term with d + R = 0 is left out. With p = 3 the sum at q = 0 depends on the sample's shape, and is given
    for a demagnetisation factor of zero. With p = 0 it is the bare T(d). Lengths should be of order one.

    Attributes:
        reduced: (p, 3), short vectors of the same lattice, which are `reducing @ vectors`.
        cells: (cells, p), the R of the sum in space, in `vectors`.
        short_range: (cells, n, 3, 3), the terms of that sum, without their phases.
    """

    def __init__(self, vectors: np.ndarray, displacements: np.ndarray) -> None:
        self.vectors = vectors
        self.displacements = displacements
        self.directions = len(vectors)
        self.volume = cell_volume(vectors)
        if self.directions:
            self.reducing = reducing_matrix(vectors)
            self.alpha = SHARPNESS / self.volume ** (1 / self.directions)
        else:
            self.reducing = np.zeros((0, 0), np.int64)
            self.alpha = 0.0  # all of 1/r goes into the sum in space, which has one term
        self.reduced = self.reducing @ vectors
        self.cells = self._cells_in_range()
        self.short_range = self._short_range()

    def at(self, q: np.ndarray) -> np.ndarray:
        """(count, n, 3, 3): the whole sum, for `q` (count, p) in turns per vector."""
        total = self.long_range(q)
        batch_size = max(1, NUMBERS_AT_ONCE // len(self.cells))
        for start in range(0, len(q), batch_size):
            batch = slice(start, start + batch_size)
            angles = 2 * np.pi * q[batch] @ self.cells.T
            # Two real products, so that the large real table need not be made complex.
            real = np.tensordot(np.cos(angles), self.short_range, 1)
            imag = np.tensordot(np.sin(angles), self.short_range, 1)
            total[batch] += real + 1j * imag
        return total

    def _cells_in_range(self) -> np.ndarray:
        """(cells, p): enough lattice points to hold all that come within the cutoff for some displacement."""
        if not self.directions:
            return np.zeros((1, 0), np.int64)
        radius = CUTOFF / self.alpha
        fractional = self.displacements @ np.linalg.pinv(self.reduced)  # their parts along the lattice
        box = lattice_points(self.reduced, radius, margin=np.abs(fractional).max())
        farthest = np.linalg.norm(fractional @ self.reduced, axis=1).max() + radius
        in_sphere = np.linalg.norm(box @ self.reduced, axis=1) <= farthest
        return box[in_sphere] @ self.reducing

    def _short_range(self) -> np.ndarray:
        """(cells, n, 3, 3): minus the second derivative of erfc(alpha r) / (4 pi r), at r = d + R."""
        r = self.displacements + (self.cells @ self.vectors)[:, None]
        length = np.linalg.norm(r, axis=-1)
        is_self = length < SAME_POINT
        length[is_self] = 1  # any number that can be divided by
        x = self.alpha * length
        gaussian = 2 / math.sqrt(math.pi) * x * np.exp(-(x**2))
        isotropic = (special.erfc(x) + gaussian) / length**3
        radial = (3 * isotropic + 2 * x**2 * gaussian / length**3) / length**2
        # The sum over wave vectors includes a dipole's smooth field on itself. Ewald's self term takes that out.
        isotropic[is_self] = -4 * self.alpha**3 / (3 * math.sqrt(math.pi))
        tensor = isotropic[..., None, None] * np.eye(3) - radial[..., None, None] * _outer(r, r)
        return tensor / (4 * np.pi)

    def long_range(self, q: np.ndarray) -> np.ndarray:
        """(count, n, 3, 3): the smooth part, as a sum over k = G - q for the reciprocal lattice points G."""
        total = np.zeros((len(q), len(self.displacements), 3, 3), complex)
        if not self.directions:
            return total
        # The sum is periodic in q. With q within half a zone of 0, one set of G serves them all.
        reciprocal = 2 * np.pi * np.linalg.pinv(self.reduced).T
        turns = q @ self.reducing.T
        turns = turns - turns.round()
        turns[np.abs(turns).max(1) < SAME_WAVE_VECTOR] = 0  # else rounding would give k = 0 a direction
        max_k = 2 * self.alpha * CUTOFF
        zone_centres = lattice_points(reciprocal, max_k, margin=0.5) @ reciprocal

        transform = {1: self._smooth_chain, 2: self._smooth_plane, 3: self._smooth_solid}[self.directions]
        batch_size = max(1, NUMBERS_AT_ONCE // (9 * len(self.displacements) + SCRATCH_PER_WAVE))
        for start in range(0, len(q), batch_size):
            cartesian_q = turns[start : start + batch_size] @ reciprocal
            batch_total = total[start : start + batch_size]  # a view
            for centre in zone_centres:
                k = centre - cartesian_q
                in_range = (k * k).sum(1) < max_k**2
                if in_range.any():
                    phase = np.exp(1j * k[in_range] @ self.displacements.T)
                    batch_total[in_range] += phase[..., None, None] * transform(k[in_range])
        total /= 4 * np.pi * self.volume
        return total

    # Each of the next three is minus the second derivative of erf(alpha r) / r, Fourier transformed along the lattice
    # and left in space across it: (count, n | 1, 3, 3) for k (count, 3).

    def _smooth_solid(self, k: np.ndarray) -> np.ndarray:
        """4 pi k k exp(-k^2 / 4 alpha^2) / k^2, and 0 at k = 0, where the surface term belongs."""
        k_squared = (k * k).sum(1)
        weight = 4 * np.pi * np.exp(-k_squared / (4 * self.alpha**2)) / np.where(k_squared > 0, k_squared, 1)
        return (weight[:, None, None] * _outer(k, k))[:, None]

    def _smooth_plane(self, k: np.ndarray) -> np.ndarray:
        """At the height z above the plane, erf(alpha r) / r has the transform

            (pi / k) [exp(k z) erfc(k / 2 alpha + alpha z) + exp(-k z) erfc(k / 2 alpha - alpha z)].

        A derivative along the plane multiplies that by i k, and one across it is d/dz.
        """
        normal = np.cross(*self.reduced) / self.volume
        k_length = np.linalg.norm(k, axis=1)[:, None]
        wave = k_length / (2 * self.alpha)  # (count, 1)
        height = self.alpha * self.displacements @ normal  # (n,)
        gaussian = np.exp(-(wave**2) - height**2)
        # The terms with exp(k |z|) and exp(-k |z|). With erfcx(x) = exp(x^2) erfc(x), the first cannot overflow.
        growing = gaussian * special.erfcx(wave + np.abs(height))
        decaying = np.exp(-2 * wave * np.abs(height)) * special.erfc(wave - np.abs(height))

        along = np.pi * (decaying + growing) / np.where(k_length > 0, k_length, 1)
        mixed = np.pi * (decaying - growing) * np.sign(height)
        across = 4 * math.sqrt(math.pi) * self.alpha * gaussian - np.pi * k_length * (decaying + growing)
        return (
            along[..., None, None] * _outer(k, k)[:, None]
            + 1j * mixed[..., None, None] * (_outer(k, normal) + _outer(normal, k))[:, None]
            + across[..., None, None] * _outer(normal, normal)
        )

    def _smooth_chain(self, k: np.ndarray) -> np.ndarray:
        """erf(alpha r) / r is 2 / sqrt(pi) times the integral of exp(-t^2 r^2) over t from 0 to alpha.

        At the distance rho from the chain its transform is therefore 2 int exp(-k^2 / 4 t^2 - t^2 rho^2) d(log t),
        which is done by quadrature. Each derivative across the chain brings down a factor t^2.
        """
        projector_across = np.eye(3) - _outer(self.reduced[0], self.reduced[0]) / self.volume**2
        rho = self.displacements @ projector_across  # (n, 3)
        nodes, weights = np.polynomial.legendre.leggauss(NODES_PER_PANEL)
        panels = np.arange(CHAIN_PANELS)[:, None]
        t = self.alpha * np.exp(-(panels + (nodes + 1) / 2) / 2).ravel()
        # A panel is a quarter as wide as [-1, 1]. With the integral's factor 2, that halves the weights.
        along = np.exp(-(k * k).sum(1)[:, None] / (4 * t**2)) * np.tile(weights / 2, CHAIN_PANELS)  # (count, nodes)
        across = np.exp(-(t**2)[:, None] * (rho * rho).sum(1))  # (nodes, n)

        def integral(power: int) -> np.ndarray:
            """(count, n, 1, 1): the transform with t^power under the integral."""
            return ((along * t**power) @ across)[..., None, None]

        k = k[:, None]
        mixed = _outer(k, rho) + _outer(rho, k)
        return (
            integral(0) * _outer(k, k)
            + 2 * integral(2) * (projector_across + 1j * mixed)
            - 4 * integral(4) * _outer(rho, rho)
        )


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(..., 3, 3): the outer products of (..., 3) vectors that broadcast."""
    return left[..., :, None] * right[..., None, :]
