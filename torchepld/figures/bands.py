"""A table of linear modes as bands along a path, and those bands as a map."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

Q_COLUMNS = ("q1", "q2", "q3")
MAP_COLUMNS = 400  # about; the bands are interpolated between the table's wave vectors to give so many
LONGEST_STEP = 0.25  # of the map's height, between two wave vectors of one band
BLUR = 0.006  # a map drawn from the modes alone has a Gaussian of this fraction of its height
SILENT = 1e-9  # of the largest weight
ENERGY, WIDTH, WEIGHT = range(3)  # the columns of an array of lines


def wave_vectors_of(rows: pd.DataFrame) -> np.ndarray:
    """(rows, d)."""
    return rows[[name for name in Q_COLUMNS if name in rows]].to_numpy(float)


class Bands(NamedTuple):
    """The modes of one sweep point.

    Attributes:
        rows: Its part of the table, with one row for each mode.
        q: (n, d), the wave vectors in their order.
        number: (rows,), the index into `q` of each row.
    """

    rows: pd.DataFrame
    q: np.ndarray
    number: np.ndarray

    @classmethod
    def of(cls, rows: pd.DataFrame) -> "Bands":
        """Several domains may follow one another, each along the whole path."""
        number = np.zeros(len(rows), int)
        domains = rows["domain"].to_numpy() if "domain" in rows else np.zeros(len(rows), int)
        paths = []
        for domain in np.unique(domains):
            q = wave_vectors_of(rows)[domains == domain]
            is_new = np.append(True, np.diff(q, axis=0).any(1))
            number[domains == domain] = np.cumsum(is_new) - 1
            paths.append(q[is_new])
        return cls(rows, max(paths, key=len), number)


def broadened(bands: Bands, channel: str, omega: np.ndarray) -> np.ndarray:
    """(columns, omega): each mode as a line of its own width, blurred just enough to be seen."""
    from scipy.special import voigt_profile

    top = omega[-1]
    lines = _lines(bands, channel, top)
    steps = max(1, MAP_COLUMNS // len(bands.q))
    columns = [column for here, there in itertools.pairwise(lines) for column in _between(here, there, steps)]
    intensities = []
    for column in [*columns, lines[-1]]:
        centres, widths, weights = column.T
        intensities.append(weights @ voigt_profile(omega / top - centres[:, None], BLUR, widths[:, None]))
    return np.array(intensities) / top


def _lines(bands: Bands, channel: str, top: float) -> list[np.ndarray]:
    """At each wave vector, (modes, 3): the energy and width in units of `top`, and the weight, of those that show."""
    rows = bands.rows
    lines = np.stack([rows["omega"] / top, rows["width"].abs() / top, rows[f"weight_{channel}"].fillna(0)], 1)
    sizes = np.abs(lines[:, WEIGHT])
    shows = sizes > SILENT * sizes.max()
    return [lines[shows & (bands.number == n)] for n in range(len(bands.q))]


def _between(here: np.ndarray, there: np.ndarray, steps: int) -> list[np.ndarray]:
    """The lines at so many `steps` on the way to the next wave vector, so that a steep band does not fall into pieces.

    A line goes on to the one most like it. One without a partner stays where it is, for half of the way.
    """
    from scipy.optimize import linear_sum_assignment

    # Pairs are chosen by their energies. Their weights only decide between lines that nearly cross.
    weight_here = here[:, None, WEIGHT]
    weight_there = there[None, :, WEIGHT]
    weight_change = np.abs(weight_here - weight_there) / (np.abs(weight_here) + np.abs(weight_there))
    energy_change = here[:, None, ENERGY] - there[None, :, ENERGY]
    start, end = linear_sum_assignment(np.hypot(energy_change, 0.1 * weight_change) ** 2)
    is_near = np.abs(here[start, ENERGY] - there[end, ENERGY]) < LONGEST_STEP
    start = start[is_near]
    end = end[is_near]

    alone_here = np.delete(here, start, 0)
    alone_there = np.delete(there, end, 0)
    columns = []
    for fraction in np.arange(steps) / steps:
        paired = (1 - fraction) * here[start] + fraction * there[end]
        columns.append(np.concatenate([paired, alone_there if fraction > 0.5 else alone_here]))
    return columns
