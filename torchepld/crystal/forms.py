"""What symmetry allows on a site or a bond: exchange matrices, g tensors and Stevens terms, as text to paste.

The operations that keep a site or a bond in place, its *stabiliser*, act linearly on the couplings there. What is
allowed is the subspace that they all leave unchanged. A *form* is a basis of it, with a name for each free number.
"""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ..algebra.stevens import STEVENS, stevens
from .symmetry import Orbit

ZERO = 1e-7  # below this a coefficient of order one is rounding
NULL_SINGULAR_VALUE = 1e-6  # a direction that the operations change by less than this is invariant
MIN_PIVOT = 1e-4  # a smaller entry is not divided by, since it may be rounding
SPHERE_POINTS = 60  # at which Stevens terms are compared; far more than the 13 of the highest rank
GOLDEN_ANGLE = 2.4  # radians between successive points of a spiral that covers the sphere evenly
MAX_DENOMINATOR = 24  # of a position that is printed as a fraction

Form = dict[str, np.ndarray]  # for each free number, by name, the (3, 3) matrix that it multiplies
StevensForm = dict[str, dict[str, float]]  # for each free number, the weights of the Stevens operators in its sum


def _matrix_parts() -> Form:
    """The nine parts of a 3 x 3 matrix: six symmetric J, and three antisymmetric Dzyaloshinskii-Moriya parts D.

    S_i . Dx . S_j is the x component of S_i x S_j.
    """
    axes = "xyz"
    parts = {}
    for a, b in (0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2):
        symmetric = np.zeros((3, 3))
        symmetric[a, b] = symmetric[b, a] = 1
        parts[f"J{axes[a]}{axes[b]}"] = symmetric
    for axis, unit_vector in zip(axes, np.eye(3)):
        parts[f"D{axis}"] = np.cross(unit_vector, np.eye(3))
    return parts


def invariants(actions: Sequence[np.ndarray]) -> dict[int, np.ndarray]:
    """A basis of the rows v with v A = v for every action A (n, n). Each is 1 at its key, where the others are 0."""
    size = len(actions[0])
    conditions = np.concatenate([(action - np.eye(size)).T for action in actions])
    _, singular_values, directions = np.linalg.svd(conditions, full_matrices=False)
    rows = directions[singular_values < NULL_SINGULAR_VALUE]

    # The SVD gives an arbitrary basis. Gauss-Jordan elimination makes it the reduced row echelon one, which is unique.
    pivot_columns: list[int] = []
    for column in range(size):
        done = len(pivot_columns)
        if done == len(rows):
            break
        candidates = np.abs(rows[done:, column])
        if candidates.max() > MIN_PIVOT:
            best = done + candidates.argmax()
            rows[[done, best]] = rows[[best, done]]
            pivot_row = rows[done] / rows[done, column]
            rows = rows - np.outer(rows[:, column], pivot_row)
            rows[done] = pivot_row
            pivot_columns.append(column)
    return dict(zip(pivot_columns, np.where(np.abs(rows) < ZERO, 0.0, rows)))


def carry_matrix(matrix: np.ndarray, rotation: np.ndarray, order: Sequence[int] = (0, 1)) -> np.ndarray:
    """R J R^T for (..., 3, 3), transposed if the ends swap. The two factors det(R) of two spins cancel."""
    turned = rotation @ matrix @ rotation.T
    ends_swap = order[0] != 0
    return turned.swapaxes(-1, -2) if ends_swap else turned


def matrix_form(orbit: Orbit) -> Form:
    """The allowed exchange matrices of a bond, or the allowed g tensors of a site."""
    named_parts = _matrix_parts()
    names = list(named_parts)
    parts = np.array(list(named_parts.values()))  # (9, 3, 3)
    to_weights = np.linalg.pinv(parts.reshape(9, 9))  # from a matrix's entries to the weights of its parts
    actions = [carry_matrix(parts, rotation, order).reshape(9, 9) @ to_weights for rotation, order in orbit.stabiliser]
    return {names[pivot]: np.tensordot(weights, parts, 1) for pivot, weights in invariants(actions).items()}


def g_form(orbit: Orbit) -> Form:
    """The allowed g tensors of a site, with symmetric parts such as gxy and antisymmetric ones such as az."""
    return {name.replace("J", "g").replace("D", "a"): part for name, part in matrix_form(orbit).items()}


def _points_on_sphere() -> np.ndarray:
    """(SPHERE_POINTS, 3) unit vectors along a Fibonacci spiral."""
    azimuths = GOLDEN_ANGLE * np.arange(SPHERE_POINTS)
    heights = np.linspace(-0.95, 0.95, SPHERE_POINTS)
    radii = np.sqrt(1 - heights**2)
    return np.stack([radii * np.cos(azimuths), radii * np.sin(azimuths), heights], 1)


def stevens_form(orbit: Orbit, rank: int) -> StevensForm:
    """The allowed sums of a site's Stevens operators of one rank, each under the name of its first.

    The operators turn as their classical limits do, which are functions on the sphere. So the action of a rotation
    follows from fitting the turned functions with the unturned ones. The ranks are even, so det(R) does not matter.
    """
    names = [name for name in STEVENS if int(name[1]) == rank]

    def harmonics(directions: np.ndarray) -> np.ndarray:
        x, y, z = directions.T
        return np.array([stevens(name, x, y, z, 1.0, classical=True) for name in names])  # (operators, points)

    points = _points_on_sphere()
    to_weights = np.linalg.pinv(harmonics(points))
    actions = [harmonics(points @ rotation) @ to_weights for rotation, _ in orbit.stabiliser]
    form = {}
    for pivot, weights in invariants(actions).items():
        form[names[pivot]] = {name: float(weight) for name, weight in zip(names, weights) if weight}
    return form


def sum_text(weights: dict[str, float]) -> str:
    """Such as "O40 + 5 * O44", or "0" if no weight is left."""
    text = ""
    for name, weight in weights.items():
        if abs(weight) > ZERO:
            size = f"{abs(weight):.10g}"
            term = name if size == "1" else f"{size} * {name}"
            if text:
                text += f" - {term}" if weight < 0 else f" + {term}"
            else:
                text = f"-{term}" if weight < 0 else term
    return text or "0"


def matrix_text(form: Form) -> str:
    """The form as a matrix in TOML, with its names as parameters."""
    rows = []
    for a in range(3):
        entries = []
        for b in range(3):
            formula = sum_text({name: part[a, b] for name, part in form.items()})
            entries.append(formula if formula == "0" else f'"{formula}"')
        rows.append(_list_text(entries))
    return _list_text(rows)


def stevens_text(form: StevensForm, suffix: str = "") -> str:
    """Such as "B20 * O20 + B40 * (O40 + 5 * O44)". The `suffix` ends each parameter's name."""
    terms = []
    for name, weights in form.items():
        operators = sum_text(weights)
        if len(weights) != 1:
            operators = f"({operators})"
        terms.append(f"B{name[1:]}{suffix} * {operators}")
    return " + ".join(terms)


def position_text(position: np.ndarray) -> str:
    """A position in TOML. Thirds, sixths and the like are fractions, since no decimal gives them exactly."""
    entries = []
    for coordinate in position:
        fraction = Fraction(coordinate).limit_denominator(MAX_DENOMINATOR)
        if fraction.denominator % 3 == 0 and abs(coordinate - fraction) < ZERO:
            entries.append(f'"{fraction}"')
        else:
            entries.append(f"{round(coordinate, 7) + 0.0:.10g}")  # adding 0.0 turns -0 into 0
    return _list_text(entries)


def _list_text(entries: list[str]) -> str:
    return f"[{', '.join(entries)}]"
