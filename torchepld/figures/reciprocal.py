"""Axes in reciprocal space: paths spaced by |Q| with named corners, and planes with their true angles."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..scattering.wavevectors import distance_along
from .style import some

MOST_CORNERS = 24
TICK_SIZE = 8  # points
GREEK = {"G": r"\Gamma", "GAMMA": r"\Gamma", "SIGMA": r"\Sigma", "DELTA": r"\Delta", "LAMBDA": r"\Lambda"}


@dataclass(frozen=True)
class Frame:
    """What a table of wave vectors does not say: the cell's `vectors`, the (index, name) of corners, and the units."""

    vectors: np.ndarray | None = None
    labels: Sequence[tuple[int, str]] = ()
    units: dict[str, str] = field(default_factory=lambda: {"energy": "", "length": ""})

    def cell(self, dimensions: int) -> np.ndarray:
        return np.eye(dimensions) if self.vectors is None else self.vectors


def index_text(index: float) -> str:
    """A simple fraction where it is one, so that neither 3/8 nor 1/3 is rounded."""
    fraction = Fraction(float(index)).limit_denominator(12)
    text = str(fraction) if abs(fraction - index) < 1e-9 and fraction.denominator % 5 else f"{index:.5g}"
    return text.replace("-", "\N{MINUS SIGN}")


def q_text(q: np.ndarray) -> str:
    return index_text(q[0]) if len(q) == 1 else "(" + ", ".join(map(index_text, q)) + ")"


def name_text(name: str) -> str:
    """G is Gamma, and H_2 has a subscript. Any other name stays plain text."""
    letter, _, number = name.partition("_")
    if letter.upper() in GREEK and (number.isdigit() or not number):
        return f"${GREEK[letter.upper()]}_{{{number}}}$" if number else f"${GREEK[letter.upper()]}$"
    return f"{letter}$_{{{number}}}$" if letter.isalpha() and number.isdigit() else name.replace("$", r"\$")


def corners_of(q: np.ndarray) -> list[int]:
    """The ends of (n, d) wave vectors, and the places where they turn."""
    legs = np.diff(q, axis=0)
    heading = legs / np.maximum(np.linalg.norm(legs, axis=1, keepdims=True), 1e-300)
    turns = 1 + np.flatnonzero(np.abs(np.diff(heading, axis=0)).max(1, initial=0) > 1e-6)
    return sorted({0, *turns.tolist(), len(q) - 1})


def is_path(q: np.ndarray) -> bool:
    """Whether neighbours in the list are neighbours in the zone, so that a map between them makes sense."""
    corners = len(corners_of(q))
    return len(q) > 7 and corners <= MOST_CORNERS and 2 * corners <= len(q) + 1 and not _jumps(q)


def _jumps(q: np.ndarray) -> bool:
    steps = np.linalg.norm(np.diff(q, axis=0), axis=1)
    return bool(steps.max() > 0.6 * np.linalg.norm(np.ptp(q, axis=0)) or not steps.all())


def route_through(q: np.ndarray) -> np.ndarray:
    """The indices of those of a grid's wave vectors that lie on the way 0, (1/2, 0), (1/2, 1/2), ... and back to 0."""
    extended = np.ptp(q, axis=0) > 0
    corners = [0.5 * extended * (np.cumsum(extended) <= n) for n in (*range(extended.sum() + 1), 0)]
    route: list[int] = []
    for start, end in itertools.pairwise(corners):
        share = (q - start) @ (end - start) / max((end - start) @ (end - start), 1e-300)
        on_line = np.abs(start + share[:, None] * (end - start) - q).max(1) < 1e-9
        on_leg = np.flatnonzero(on_line & (np.abs(share - 0.5) < 0.5 + 1e-9))
        route += on_leg[np.argsort(share[on_leg])].tolist()
    return np.array([index for index, _ in itertools.groupby(route)], int)


def path_axis(axis: Axes, q: np.ndarray, frame: Frame, inches: float) -> np.ndarray:
    """Label the x axis, which is about `inches` long, and return where the (n, d) wave vectors go on it."""
    names, moving = dict(frame.labels), np.flatnonzero(np.ptp(q, axis=0))
    if len(moving) == 1 and (np.diff(q[:, moving[0]]) > 0).all() and not names and len(q) > 7:
        parts = [f"${'hkl'[n]}$" if n in moving else index_text(index) for n, index in enumerate(q[0])]
        axis.set_xlabel(f"({', '.join(parts)}) (r.l.u.)" if len(parts) > 1 else "$q$ (r.l.u.)")
        return q[:, moving[0]]
    if is_path(q):
        x, marked = distance_along(frame.cell(q.shape[1]), q), sorted({*corners_of(q), *names})
        x = x / x[-1]
        for corner in marked[1:-1]:
            axis.axvline(x[corner], color="0.6", linewidth=0.5, zorder=1.5)
    else:
        x, marked = np.arange(len(q), dtype=float), some(len(q), 12)
    texts = [name_text(names[n]) if n in names else q_text(q[n]) for n in marked]
    lengths = [1 + len(names[n]) if n in names else len(text) for n, text in zip(marked, texts)]
    places = x[marked] / max(x[-1], 1) * inches
    axis.set_xticks(x[marked], _staggered(texts, places, lengths), fontsize=TICK_SIZE + 2 * bool(names))
    axis.set_xlabel("" if names.keys() >= set(marked) else "$q$ (r.l.u.)")
    return x


def _staggered(texts: list[str], places: np.ndarray, lengths: list[int]) -> list[str]:
    """A label that would touch the one before it goes a line lower, and is left out if three lines are full."""
    ends, found = [-np.inf] * 3, []
    for text, place, length in zip(texts, places, lengths):
        half = (0.52 * length + 0.6) * TICK_SIZE / 72 / 2
        line = next((line for line, end in enumerate(ends) if end < place - half), None)
        found.append("" if line is None else "\n" * line + text)
        if line is not None:
            ends[line] = place + half
    return found


def plane_axes(axis: Axes, q: np.ndarray, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Label the axes for a parallelogram of (nu, nv, d) wave vectors, and return their (nu, nv) x and y."""
    edges = np.stack([q[-1, 0] - q[0, 0], q[0, -1] - q[0, 0]])
    directions = edges / edges[[0, 1], np.abs(edges).argmax(1), None]
    along = q @ np.linalg.pinv(directions)  # (nu, nv, 2)
    base = q[0, 0] - along[0, 0] @ directions
    first, second = directions @ np.linalg.pinv(frame.cell(q.shape[-1])).T
    slant = first @ second / (first @ first)
    labels: dict[str, Any] = {}
    for key, symbol, direction in zip(("xlabel", "ylabel"), (r"$\xi$", r"$\eta$"), directions):
        labels[key] = f"{symbol} {q_text(direction)}"
    if np.abs(base).max() > 1e-9:
        labels["xlabel"] += f" + {q_text(base)}"
    axis.set(**{key: f"{text} (r.l.u.)" for key, text in labels.items()})
    axis.set_aspect(float(np.linalg.norm(second - slant * first) / np.linalg.norm(first)))
    return along[..., 0] + slant * along[..., 1], along[..., 1]
