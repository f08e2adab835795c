"""What symmetry allows on a site or a bond: exchange matrices, g tensors and Stevens terms, as text to paste."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ..algebra.stevens import STEVENS, stevens
from .symmetry import Orbit

ZERO = 1e-7  # below this a coefficient of order one is rounding
Form = dict[str, np.ndarray]  # for each free number, by name, what it multiplies


def _matrix_parts() -> Form:
    """The nine parts of a 3 x 3 matrix. S_i . Dx . S_j is the x component of S_i x S_j."""
    unit, parts = np.eye(3), {}
    for a, b in (0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2):
        parts["J" + "xyz"[a] + "xyz"[b]] = np.maximum(np.outer(unit[a], unit[b]), np.outer(unit[b], unit[a]))
    return parts | {"D" + "xyz"[a]: np.cross(unit[a], unit) for a in range(3)}


def invariants(actions: Sequence[np.ndarray]) -> dict[int, np.ndarray]:
    """A basis of the rows v with v A = v for every action A (n, n). Each is 1 at its key, where the others are 0."""
    size = len(actions[0])
    conditions = np.concatenate([(action - np.eye(size)).T for action in actions])
    _, singular, rows = np.linalg.svd(conditions, full_matrices=False)
    rows = rows[singular < 1e-6]
    pivots: list[int] = []
    for column in range(size):
        done = len(pivots)
        if done < len(rows) and np.abs(rows[done:, column]).max() > 1e-4:
            best = done + np.abs(rows[done:, column]).argmax()
            rows[[done, best]] = rows[[best, done]]
            pivot = rows[done] / rows[done, column]
            rows = rows - np.outer(rows[:, column], pivot)
            rows[done] = pivot
            pivots.append(column)
    return dict(zip(pivots, np.where(np.abs(rows) < ZERO, 0.0, rows)))


def carry_matrix(matrix: np.ndarray, rotation: np.ndarray, order: Sequence[int] = (0, 1)) -> np.ndarray:
    """R J R^T for (..., 3, 3), transposed if the ends swap. The two factors det(R) of two spins cancel."""
    turned = rotation @ matrix @ rotation.T
    return turned.swapaxes(-1, -2) if order[0] else turned


def matrix_form(orbit: Orbit) -> Form:
    """The allowed exchange matrices of a bond, or the allowed g tensors of a site."""
    names, parts = list(_matrix_parts()), np.array(list(_matrix_parts().values()))
    expand = np.linalg.pinv(parts.reshape(9, 9))
    actions = [carry_matrix(parts, rotation, order).reshape(9, 9) @ expand for rotation, order in orbit.stabiliser]
    return {names[pivot]: np.tensordot(row, parts, 1) for pivot, row in invariants(actions).items()}


def g_form(orbit: Orbit) -> Form:
    return {name.replace("J", "g").replace("D", "a"): part for name, part in matrix_form(orbit).items()}


def stevens_form(orbit: Orbit, rank: int) -> dict[str, dict[str, float]]:
    """The allowed sums of a site's Stevens operators of one rank, each under the name of its first."""
    names = [name for name in STEVENS if int(name[1]) == rank]
    turns, heights = 2.4 * np.arange(60), np.linspace(-0.95, 0.95, 60)  # a spiral that covers the sphere
    radii = np.sqrt(1 - heights**2)
    points = np.stack([radii * np.cos(turns), radii * np.sin(turns), heights], 1)

    def values(where: np.ndarray) -> np.ndarray:
        x, y, z = where.T
        return np.array([stevens(name, x, y, z, 1.0, classical=True) for name in names])

    expand = np.linalg.pinv(values(points))
    actions = [values(points @ rotation) @ expand for rotation, _ in orbit.stabiliser]
    return {
        names[pivot]: {name: float(weight) for name, weight in zip(names, row) if weight}
        for pivot, row in invariants(actions).items()
    }


def sum_text(weights: dict[str, float]) -> str:
    """Such as "O40 + 5 * O44"."""
    text = ""
    for name, weight in weights.items():
        if abs(weight) > ZERO:
            size = f"{abs(weight):.10g}"
            text += (" - " if weight < 0 else " + ") + (name if size == "1" else f"{size} * {name}")
    return "0" if not text else "-" * text.startswith(" -") + text[3:]


def matrix_text(form: Form) -> str:
    """In TOML, with the form's names as parameters."""
    rows = []
    for a in range(3):
        entries = [sum_text({name: part[a, b] for name, part in form.items()}) for b in range(3)]
        rows.append("[" + ", ".join(entry if entry == "0" else f'"{entry}"' for entry in entries) + "]")
    return f"[{', '.join(rows)}]"


def stevens_text(form: dict[str, dict[str, float]], suffix: str = "") -> str:
    """Such as "B20 * O20 + B40 * (O40 + 5 * O44)"."""
    sums = {
        name: sum_text(weights) if len(weights) == 1 else f"({sum_text(weights)})" for name, weights in form.items()
    }
    return " + ".join(f"B{name[1:]}{suffix} * {text}" for name, text in sums.items())


def position_text(position: np.ndarray) -> str:
    """In TOML, with thirds as fractions."""
    entries = []
    for x in position:
        fraction = Fraction(x).limit_denominator(24)
        is_third = fraction.denominator % 3 == 0 and abs(x - fraction) < 1e-7
        entries.append(f'"{fraction}"' if is_third else f"{round(x, 7) + 0.0:.10g}")
    return f"[{', '.join(entries)}]"
