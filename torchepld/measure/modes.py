"""The normal modes of the linearised equations of motion."""

from typing import NamedTuple

import numpy as np

from ..crystal.lattice import cell_coordinates
from .linearisation import Linearisation
from .wavevectors import phonon_positions

ZERO = 2e-5  # relative. A Goldstone mode is only as exact as the square root of the minimiser's residual.


class Branches(NamedTuple):
    """The modes at one wave vector, by rising frequency."""

    frequencies: np.ndarray  # (n,) complex W
    weights: np.ndarray  # (n, channels): |x(q)|^2 for one quantum
    stable: bool


def branches(linear: Linearisation, q: np.ndarray, channels: dict[str, np.ndarray | None]) -> Branches:
    hessian, form, phonons = linear.matrices(q)
    frequencies, vectors = np.linalg.eig(1j * np.linalg.solve(form, hessian))
    curvatures = np.linalg.eigvalsh(hessian)
    zero = ZERO * max(np.abs(frequencies).max(), 1e-300)
    quanta = (form - form.conj().T) / 2j  # x* quanta x counts the quanta in x
    frequencies, vectors = _positive(frequencies, vectors, quanta, zero)
    lattice, weights = linear.system.lattice, []
    for matrices in channels.values():
        where = phonon_positions(linear.system) if matrices is None else lattice.basis[None]
        positions = (cell_coordinates(lattice)[:, None] + where[:, None]).reshape(len(where), linear.sites, -1)
        field = phonons @ vectors if matrices is None else linear._slopes(matrices) @ vectors[: linear.electrons]
        weights.append(
            (np.abs((np.exp(-2j * np.pi * positions @ q)[..., None] * field).sum(1)) ** 2).sum(0) / linear.sites
        )
    stable = curvatures[0] >= -1e-7 * np.abs(curvatures).max()
    return Branches(frequencies, np.transpose(weights), bool(stable))


def _positive(
    frequencies: np.ndarray, vectors: np.ndarray, quanta: np.ndarray, zero: float
) -> tuple[np.ndarray, np.ndarray]:
    """The modes with omega >= 0, each scaled to one quantum, or NaN where it holds none.

    Every mode has a twin at -omega and -q. Of the modes at W = 0, which are their own twins, half are kept.
    """
    frequencies = np.where(np.abs(frequencies) < zero, 0, frequencies)
    frequencies = np.where(np.abs(frequencies.real) < 1e-4 * zero, 1j * frequencies.imag, frequencies)
    todo, found = np.flatnonzero(frequencies.real >= 0), []
    while len(todo):
        same = np.abs(frequencies[todo] - frequencies[todo[0]]) < 1e-3 * zero
        frequency, group, todo = frequencies[todo[0]], vectors[:, todo[same]], todo[~same]
        counts, mixing = np.linalg.eigh(group.conj().T @ quanta @ group)  # degenerate modes become orthogonal
        group = group @ mixing * np.where(np.abs(counts) > 1e-3, np.abs(counts).clip(1e-3) ** -0.5, np.nan)
        found += [(frequency, vector) for vector in group.T[len(counts) // 2 if frequency == 0 else 0 :]]
    found.sort(key=lambda mode: (mode[0].real, -mode[0].imag))
    return np.array([mode[0] for mode in found], complex), np.reshape([mode[1] for mode in found], (-1, len(vectors))).T
