"""Axes in reciprocal space: paths spaced by |Q| with named corners, and planes with their true angles.

Wave vectors are in reciprocal lattice units, as (n, d) for a list and (nu, nv, d) for a plane.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from matplotlib.axes import Axes

from ..scattering.wavevectors import distance_along
from .style import FEW_POINTS, evenly_spread

MAX_CORNERS = 24  # a list that turns more often is no path
MAX_TICKS = 12  # on a list that is no path
TICK_SIZE = 8  # points
LABEL_LINES = 3  # over which crowded tick labels are staggered
GREEK = {"G": r"\Gamma", "GAMMA": r"\Gamma", "SIGMA": r"\Sigma", "DELTA": r"\Delta", "LAMBDA": r"\Lambda"}


@dataclass(frozen=True)
class Frame:
    """What a table of wave vectors does not say.

    Attributes:
        vectors: The cell's vectors, which give distances in q. None if they are not known.
        labels: The index and the name of each named corner of a path.
        units: Those of "energy" and "length", each "" if the model does not fix it.
    """

    vectors: np.ndarray | None = None
    labels: Sequence[tuple[int, str]] = ()
    units: dict[str, str] = field(default_factory=lambda: {"energy": "", "length": ""})

    def cell(self, dimensions: int) -> np.ndarray:
        return np.eye(dimensions) if self.vectors is None else self.vectors

    def inverse_unit(self, quantity: str) -> str:
        """Such as "1/meV" for "energy", or "" if there is no unit."""
        unit = self.units[quantity]
        return f"1/{unit}" if unit else ""


def index_text(index: float) -> str:
    """A simple fraction where it is one, so that neither 3/8 nor 1/3 is rounded. Fifths and tenths stay decimals."""
    fraction = Fraction(float(index)).limit_denominator(12)
    is_simple = abs(fraction - index) < 1e-9 and fraction.denominator % 5 != 0
    text = str(fraction) if is_simple else f"{index:.5g}"
    return text.replace("-", "\N{MINUS SIGN}")


def q_text(q: np.ndarray) -> str:
    if len(q) == 1:
        return index_text(q[0])
    return "(" + ", ".join(map(index_text, q)) + ")"


def name_text(name: str) -> str:
    """G is Gamma, and H_2 has a subscript. Any other name stays plain text."""
    letter, _, number = name.partition("_")
    greek = GREEK.get(letter.upper())
    if greek and not number:
        return f"${greek}$"
    if greek and number.isdigit():
        return f"${greek}_{{{number}}}$"
    if letter.isalpha() and number.isdigit():
        return f"{letter}$_{{{number}}}$"
    return name.replace("$", r"\$")


def corners_of(q: np.ndarray) -> list[int]:
    """The indices of the ends of a list of wave vectors, and of the places where it turns."""
    steps = np.diff(q, axis=0)
    headings = steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-300)
    bends = np.abs(np.diff(headings, axis=0)).max(1, initial=0)
    turns = 1 + np.flatnonzero(bends > 1e-6)
    return sorted({0, *turns.tolist(), len(q) - 1})


def is_path(q: np.ndarray) -> bool:
    """Whether neighbours in the list are neighbours in the zone, so that a map between them makes sense."""
    corners = len(corners_of(q))
    has_straight_legs = corners <= MAX_CORNERS and 2 * corners <= len(q) + 1
    return len(q) > FEW_POINTS and has_straight_legs and not _jumps(q)


def _jumps(q: np.ndarray) -> bool:
    """Whether one step crosses most of the list's extent, as from row to row of a grid, or goes nowhere."""
    steps = np.linalg.norm(np.diff(q, axis=0), axis=1)
    extent = np.linalg.norm(np.ptp(q, axis=0))
    return bool(steps.max() > 0.6 * extent or not steps.all())


def route_through(q: np.ndarray) -> np.ndarray:
    """The indices of those of a grid's wave vectors that lie on the way 0, (1/2, 0), (1/2, 1/2), ... and back to 0."""
    extended = np.ptp(q, axis=0) > 0
    # Corner n has 1/2 along the first n directions in which the grid extends.
    corners = [0.5 * extended * (np.cumsum(extended) <= n) for n in (*range(extended.sum() + 1), 0)]
    route: list[int] = []
    for start, end in itertools.pairwise(corners):
        leg = end - start
        fraction = (q - start) @ leg / max(leg @ leg, 1e-300)
        on_line = np.abs(start + fraction[:, None] * leg - q).max(1) < 1e-9
        on_leg = np.flatnonzero(on_line & (np.abs(fraction - 0.5) < 0.5 + 1e-9))
        route += on_leg[np.argsort(fraction[on_leg])].tolist()
    return np.array([index for index, _ in itertools.groupby(route)], int)  # two legs both hold their corner


def path_axis(axis: Axes, q: np.ndarray, frame: Frame, inches: float) -> np.ndarray:
    """Label the x axis, which is about `inches` long, and return where the wave vectors go on it.

    A scan of one index is drawn against that index, a path against the distance along it, and any other list against
    the number of each entry.
    """
    names = dict(frame.labels)
    varying = np.flatnonzero(np.ptp(q, axis=0))
    is_scan = len(varying) == 1 and (np.diff(q[:, varying[0]]) > 0).all()
    if is_scan and not names and len(q) > FEW_POINTS:
        indices = [f"${'hkl'[n]}$" if n in varying else index_text(index) for n, index in enumerate(q[0])]
        axis.set_xlabel(f"({', '.join(indices)}) (r.l.u.)" if len(indices) > 1 else "$q$ (r.l.u.)")
        return q[:, varying[0]]

    if is_path(q):
        x = distance_along(frame.cell(q.shape[1]), q)
        x = x / x[-1]
        ticks = sorted({*corners_of(q), *names})
        for corner in ticks[1:-1]:
            axis.axvline(x[corner], color="0.6", linewidth=0.5, zorder=1.5)
    else:
        x = np.arange(len(q), dtype=float)
        ticks = evenly_spread(len(q), MAX_TICKS)
    texts = [name_text(names[n]) if n in names else q_text(q[n]) for n in ticks]
    # A name's text holds markup that takes no room, so its width is judged by the name itself.
    characters = [1 + len(names[n]) if n in names else len(text) for n, text in zip(ticks, texts)]
    places = x[ticks] / max(x[-1], 1) * inches
    axis.set_xticks(x[ticks], _staggered(texts, places, characters), fontsize=TICK_SIZE + 2 if names else TICK_SIZE)
    all_are_named = names.keys() >= set(ticks)
    axis.set_xlabel("" if all_are_named else "$q$ (r.l.u.)")
    return x


def _staggered(texts: list[str], places: np.ndarray, characters: list[int]) -> list[str]:
    """A label that would touch the one before it goes a line lower, and is left out if all lines are full.

    `places` are the labels' centres in inches.
    """
    right_ends = [-np.inf] * LABEL_LINES
    labels = []
    for text, place, count in zip(texts, places, characters):
        half_width = (0.52 * count + 0.6) * TICK_SIZE / 72 / 2  # a character is about half as wide as it is high
        free_lines = [line for line, end in enumerate(right_ends) if end < place - half_width]
        if free_lines:
            labels.append("\n" * free_lines[0] + text)
            right_ends[free_lines[0]] = place + half_width
        else:
            labels.append("")
    return labels


def plane_axes(axis: Axes, q: np.ndarray, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Label the axes for a parallelogram of wave vectors, and return their x and y, each (nu, nv).

    A wave vector is written as origin + xi d1 + eta d2, with each direction scaled so that its largest index is 1.
    The picture is sheared and stretched so that the angles and the lengths of Cartesian Q come out true.
    """
    edges = np.stack([q[-1, 0] - q[0, 0], q[0, -1] - q[0, 0]])
    directions = edges / edges[[0, 1], np.abs(edges).argmax(1), None]
    xi_eta = q @ np.linalg.pinv(directions)  # (nu, nv, 2)
    origin = q[0, 0] - xi_eta[0, 0] @ directions

    x_label = rf"$\xi$ {q_text(directions[0])}"
    if np.abs(origin).max() > 1e-9:
        x_label += f" + {q_text(origin)}"
    axis.set(xlabel=f"{x_label} (r.l.u.)", ylabel=rf"$\eta$ {q_text(directions[1])} (r.l.u.)")

    first, second = directions @ np.linalg.pinv(frame.cell(q.shape[-1])).T  # Cartesian
    shear = first @ second / (first @ first)
    axis.set_aspect(float(np.linalg.norm(second - shear * first) / np.linalg.norm(first)))
    return xi_eta[..., 0] + shear * xi_eta[..., 1], xi_eta[..., 1]
