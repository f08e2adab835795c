"""Ewald's sum of the dipolar tensor T(r) = (1 - 3 n n) / (4 pi r^3) over a lattice of up to three directions.

1/r is split into erfc(alpha r) / r, which is summed in space, and a smooth rest, which is summed over wave vectors.
"""

import math

import numpy as np
from scipy import special

from .cell import cell_volume, lattice_points, reducing_matrix

CUTOFF = 5.6  # in widths of the Gaussians, beyond which exp(-x^2) is 2e-14
SHARPNESS = 0.8  # alpha, in inverse cell lengths. It is small, since the sum in space serves all q at once.
SAME_WAVE_VECTOR = 1e-10  # turns per cell
NUMBERS_AT_ONCE = 2**20


class EwaldSum:
    """sum_R T(d + R) exp(i q.R) over the lattice of `vectors` (p, 3), for each of the displacements d (n, 3).

    The term with d + R = 0 is left out. With p = 3 the sum at q = 0 depends on the sample's shape, and is given
    for a demagnetisation factor of zero. Lengths should be of order one.
    """

    def __init__(self, vectors: np.ndarray, displacements: np.ndarray) -> None:
        self.vectors, self.displacements = vectors, displacements
        self.directions = p = len(vectors)
        self.reducing = reducing_matrix(vectors) if p else np.zeros((0, 0), np.int64)
        self.reduced = self.reducing @ vectors
        self.volume = cell_volume(vectors)
        self.alpha = SHARPNESS / self.volume ** (1 / p) if p else 0.0
        self.cells, self.short_range = self._short_range()  # (cells, p) and (cells, n, 3, 3)

    def at(self, q: np.ndarray) -> np.ndarray:
        """(count, n, 3, 3) for `q` (count, p) in turns per vector."""
        found = self.long_range(q)
        step = max(1, NUMBERS_AT_ONCE // len(self.cells))
        for start in range(0, len(q), step):
            angles = 2 * np.pi * q[start : start + step] @ self.cells.T
            cosine, sine = (np.tensordot(wave(angles), self.short_range, 1) for wave in (np.cos, np.sin))
            found[start : start + step] += cosine + 1j * sine
        return found

    def _short_range(self) -> tuple[np.ndarray, np.ndarray]:
        cells = np.zeros((1, 0), np.int64)
        if self.directions:
            along = self.displacements @ np.linalg.pinv(self.reduced)
            cells = lattice_points(self.reduced, CUTOFF / self.alpha, np.abs(along).max())
            farthest = np.linalg.norm(along @ self.reduced, axis=1).max() + CUTOFF / self.alpha
            cells = cells[np.linalg.norm(cells @ self.reduced, axis=1) <= farthest] @ self.reducing
        r = self.displacements + (cells @ self.vectors)[:, None]
        length = np.linalg.norm(r, axis=-1)
        itself = length < 1e-10
        length[itself] = 1
        x = self.alpha * length
        gaussian = 2 / math.sqrt(math.pi) * x * np.exp(-(x**2))
        even = (special.erfc(x) + gaussian) / length**3
        radial = (3 * even + 2 * x**2 * gaussian / length**3) / length**2
        even[itself] = -4 * self.alpha**3 / (3 * math.sqrt(math.pi))  # takes out its own smooth part
        tensor = even[..., None, None] * np.eye(3) - radial[..., None, None] * _outer(r, r)
        return cells, tensor / (4 * np.pi)

    def long_range(self, q: np.ndarray) -> np.ndarray:
        """(count, n, 3, 3): the smooth part."""
        found = np.zeros((len(q), len(self.displacements), 3, 3), complex)
        if not self.directions:
            return found
        reciprocal = 2 * np.pi * np.linalg.pinv(self.reduced).T
        turns = q @ self.reducing.T
        turns = turns - turns.round()
        turns[np.abs(turns).max(1) < SAME_WAVE_VECTOR] = 0
        largest = 2 * self.alpha * CUTOFF
        zones = lattice_points(reciprocal, largest, 0.5) @ reciprocal
        smooth = {1: self._smooth_chain, 2: self._smooth_plane, 3: self._smooth_solid}[self.directions]
        step = max(1, NUMBERS_AT_ONCE // (9 * len(self.displacements) + 200))
        for start in range(0, len(q), step):
            inner, part = turns[start : start + step] @ reciprocal, found[start : start + step]
            for zone in zones:
                k = zone - inner
                if (near := (k * k).sum(1) < largest**2).any():
                    phase = np.exp(1j * k[near] @ self.displacements.T)
                    part[near] += phase[..., None, None] * smooth(k[near])
        found /= 4 * np.pi * self.volume
        return found

    # Each of these is minus the second derivative of erf(alpha r) / r, transformed along the lattice:
    # (count, n | 1, 3, 3) for k (count, 3).

    def _smooth_solid(self, k: np.ndarray) -> np.ndarray:
        squared = (k * k).sum(1)
        weight = 4 * np.pi * np.exp(-squared / (4 * self.alpha**2)) / np.where(squared > 0, squared, 1)
        return (weight[:, None, None] * _outer(k, k))[:, None]

    def _smooth_plane(self, k: np.ndarray) -> np.ndarray:
        normal = np.cross(*self.reduced) / self.volume
        length = np.linalg.norm(k, axis=1)[:, None]
        wave, height = length / (2 * self.alpha), self.alpha * self.displacements @ normal
        gaussian = np.exp(-(wave**2) - height**2)
        # exp(+-k z) erfc(wave +- height), in forms that cannot overflow
        far = gaussian * special.erfcx(wave + np.abs(height))
        near = np.exp(-2 * wave * np.abs(height)) * special.erfc(wave - np.abs(height))
        along = np.pi * (near + far) / np.where(length > 0, length, 1)
        mixed = np.pi * (near - far) * np.sign(height)
        across = 4 * math.sqrt(math.pi) * self.alpha * gaussian - np.pi * length * (near + far)
        return (
            along[..., None, None] * _outer(k, k)[:, None]
            + 1j * mixed[..., None, None] * (_outer(k, normal) + _outer(normal, k))[:, None]
            + across[..., None, None] * _outer(normal, normal)
        )

    def _smooth_chain(self, k: np.ndarray) -> np.ndarray:
        """From erf(alpha r) / r = 2 / sqrt(pi) integral of exp(-t^2 r^2) up to alpha, by quadrature in log t."""
        across = np.eye(3) - _outer(self.reduced[0], self.reduced[0]) / self.volume**2
        aside = self.displacements @ across
        nodes, weights = np.polynomial.legendre.leggauss(12)
        panels = np.arange(40)[:, None]
        t = self.alpha * np.exp(-(panels + (nodes + 1) / 2) / 2).ravel()
        waves = np.exp(-(k * k).sum(1)[:, None] / (4 * t**2)) * np.tile(weights / 2, len(panels))
        decay = np.exp(-(t**2)[:, None] * (aside * aside).sum(1))
        zeroth, first, second = (((waves * t**power) @ decay)[..., None, None] for power in (0, 2, 4))
        k = k[:, None]
        mixed = _outer(k, aside) + _outer(aside, k)
        return zeroth * _outer(k, k) + 2 * first * (across + 1j * mixed) - 4 * second * _outer(aside, aside)


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[..., :, None] * right[..., None, :]
