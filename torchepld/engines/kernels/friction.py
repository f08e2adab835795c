"""Ohmic friction in generated code: the field on each damped operator O gains K dO/dt - eta.

dO/dt depends on those fields in turn, so the motion takes a linear solve at each site. With few damped operators, the
unknowns are their fields. With many, they are the 2N real velocities. `engines/torch_friction.py` is the same in torch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...algebra.operators import chop, real_matrix
from ...energy.polynomial import Polynomial, derivative, variables_of
from .electrons import Electrons, Fields
from .expression import Expression, Scalar, array
from .program import initialiser

# Up to this many damped operators, the unknowns are their fields. That solve is written out in full, so its code grows
# as the cube of their number.
MAX_FIELDS_SOLVED = 8

Matrix = list[list[Expression]]


class DampedOperator(NamedTuple):
    """An operator O, as a polynomial in the site's moments, with its friction K and its noise eta."""

    polynomial: Polynomial
    friction: Expression
    noise: Expression


def damped_velocity(electrons: Electrons, fields: Fields, damped: list[DampedOperator]) -> np.ndarray:
    """(2N,): dc/dt under the energy's `fields` and the friction on the `damped` operators, if there are any."""
    slopes = [_slope_by_moments(electrons, operator.polynomial) for operator in damped]
    if len(damped) > MAX_FIELDS_SOLVED:
        noise_fields = [-operator.noise for operator in damped]
        free_velocity = electrons.precession(_add_fields(fields, slopes, noise_fields))
        return _solve_for_velocities(electrons, free_velocity, slopes, damped)
    other_fields, direct_fields = _split_fields(fields, slopes)
    whole_fields = _solve_for_fields(electrons, other_fields, direct_fields, slopes, damped)
    return electrons.precession(_add_fields(other_fields, slopes, whole_fields))


def _slope_by_moments(electrons: Electrons, polynomial: Polynomial) -> Fields:
    """dO/d(moment). By the chain rule, a field f on O acts as the field f dO/d(moment) on each moment."""
    return {
        variable.component: electrons.evaluate(derivative(polynomial, variable))
        for variable in variables_of(polynomial)
    }


def _add_fields(fields: Fields, slopes: list[Fields], operator_fields: list[Expression]) -> Fields:
    """`fields`, together with `operator_fields` on the operators whose `slopes` by the moments are given."""
    total = dict(fields)
    for slope, field in zip(slopes, operator_fields):
        for moment, factor in slope.items():
            total[moment] = total.get(moment, 0.0) + factor * field
    return total


def _split_fields(fields: Fields, slopes: list[Fields]) -> tuple[Fields, list[Scalar]]:
    """The fields that are left, and the energy's *direct* field on each damped operator.

    Only an operator that is a constant multiple of one moment has a direct field; for the others it is 0. The solve
    takes that field along with the friction's, which saves working out the drift that it causes.
    """
    other_fields = dict(fields)
    direct_fields: list[Scalar] = []
    for slope in slopes:
        (moment, factor), *further_moments = slope.items()
        if not further_moments and factor.is_constant:
            direct_fields.append(other_fields.pop(moment, 0.0) * (1 / factor.terms[()]))
        else:
            direct_fields.append(0.0)
    return other_fields, direct_fields


def _response(electrons: Electrons, observed: Fields, driving: Fields) -> Expression:
    """d<A>/dt = -i <[A, B]> / berry_weight, of the `observed` operator A under the energy <B> of the `driving` one."""
    terms = []
    for observed_moment, observed_factor in observed.items():
        for driving_moment, driving_factor in driving.items():
            a = electrons.matrix(observed_moment)
            b = electrons.matrix(driving_moment)
            # Elements that are only rounding would each cost code.
            commutator = chop(-1j * (a @ b - b @ a), np.abs(a).max() * np.abs(b).max())
            terms.append(electrons.expect(commutator / electrons.berry_weight) * observed_factor * driving_factor)
    return electrons.total(terms)


def _solve_for_fields(
    electrons: Electrons,
    other_fields: Fields,
    direct_fields: list[Scalar],
    slopes: list[Fields],
    damped: list[DampedOperator],
) -> list[Expression]:
    """The whole fields f = direct + K dO/dt - eta on the damped operators.

    Here dO/dt = drift + A f, where the `other_fields` give the drift, and the antisymmetric A holds the operators'
    responses to one another. So it solves (1 - K A) f = direct + K drift - eta.
    """
    right_side = []
    for direct_field, slope, operator in zip(direct_fields, slopes, damped):
        drift = _response(electrons, slope, other_fields)
        right_side.append(operator.friction * drift - operator.noise + direct_field)
    matrix = []  # -K A
    for slope, operator in zip(slopes, damped):
        row = []
        for other_slope in slopes:
            entry = -operator.friction * _response(electrons, slope, other_slope)
            # The diagonal of A vanishes, which the symbolic sums need not show.
            row.append(Expression.of(electrons.program, 0) if other_slope is slope else entry)
        matrix.append(row)
    # With equal frictions -K A is antisymmetric too, as in Gilbert damping of a dipole.
    if len(damped) == 3 and all(operator.friction.terms == damped[0].friction.terms for operator in damped):
        return _solve_antisymmetric(matrix, right_side)
    return _solve_by_elimination(matrix, right_side)


def _solve_antisymmetric(m: Matrix, right_side: list[Expression]) -> list[Expression]:
    """Solve (1 + m) f = b for an antisymmetric 3 x 3 m, in closed form with one division.

    Such an m is a cross product, m f = f x a, and then f = (b + (a . b) a + a x b) / (1 + a . a).
    """
    a = [m[1][2].closed(), m[2][0].closed(), m[0][1].closed()]
    b = [part.closed() for part in right_side]
    a_dot_b = sum(a[i] * b[i] for i in range(3))
    one = Expression.of(b[0].program, 1)
    inverse = 1 / sum((a[i] * a[i] for i in range(3)), one)
    solution = []
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        solution.append((b[i] + a[i] * a_dot_b + a[j] * b[k] - a[k] * b[j]) * inverse)
    return solution


def _solve_by_elimination(m: Matrix, b: list[Expression]) -> list[Expression]:
    """Solve (1 + m) f = b by Gaussian elimination. It needs no pivoting, as m is similar to an antisymmetric matrix."""
    size = len(b)
    rows = []  # of the augmented matrix (1 + m | b)
    for i in range(size):
        left_side = [m[i][j] + int(i == j) for j in range(size)]
        rows.append([*left_side, b[i]])
    for i, row in enumerate(rows):
        inverse_pivot = 1 / row[i]
        row[i + 1 :] = [entry * inverse_pivot for entry in row[i + 1 :]]
        for lower in rows[i + 1 :]:
            lower[i + 1 :] = [lower[j] - lower[i] * row[j] for j in range(i + 1, size + 1)]
    solution = [row[-1] for row in rows]
    for i in reversed(range(size)):  # back substitution
        solution[i] = solution[i] - sum(rows[i][j] * solution[j] for j in range(i + 1, size))
    return solution


def _solve_for_velocities(
    electrons: Electrons, free_velocity: np.ndarray, slopes: list[Fields], damped: list[DampedOperator]
) -> np.ndarray:
    """(2N,): the v of (1 + i M) v = `free_velocity`, in real form. The kernel solves it with `solve.h`."""
    levels = electrons.levels
    size = 2 * levels
    friction_terms = _friction_matrix_terms(electrons, slopes, damped)
    entries = []  # of the augmented matrix, row by row
    for row in range(size):
        # Multiplying by i takes (x, y) to (-y, x), so a row of i M is plus or minus a row from the other half of M.
        source_row = (row + levels) % size
        sign = -1 if row < levels else 1
        for column in range(size):
            terms = friction_terms[min(source_row, column), max(source_row, column)]
            entries.append(electrons.total(terms).closed() * sign + int(row == column))
        entries.append(free_velocity[row])
    text = f"V {{self}}[{size}], {{self}}_system[{size}][{size + 1}] = {initialiser(len(entries))};"
    text += "\nsolve_dense({self}_system, {self});"
    outputs = electrons.program.block(text, *(entry.node() for entry in entries), outputs=size)
    return array(Expression.of(electrons.program, node) for node in outputs)


def _friction_matrix_terms(
    electrons: Electrons, slopes: list[Fields], damped: list[DampedOperator]
) -> dict[tuple[int, int], list[Expression]]:
    """The terms of each element in the upper triangle of the symmetric (2N, 2N) matrix M.

    M = (2 / berry_weight) sum K p p^T over the damped operators, where p is dO/dc* in real form.
    """
    size = 2 * electrons.levels
    terms: dict[tuple[int, int], list[Expression]] = {(a, b): [] for a in range(size) for b in range(a, size)}
    for slope, operator in zip(slopes, damped):
        p = _apply_to_amplitudes(electrons, slope)
        for a in range(size):
            weighted = (operator.friction * p[a] * (2 / electrons.berry_weight)).closed()
            if not weighted.terms:
                continue
            for b in range(a, size):
                terms[a, b].append(weighted * p[b])
    return terms


def _apply_to_amplitudes(electrons: Electrons, operator: Fields) -> Sequence[Expression]:
    """(2N,): the operator times c, in real form."""
    by_moment = []
    for moment, factor in operator.items():
        product = []
        for row in real_matrix(electrons.matrix(moment)):
            row_times_c = electrons.total(electrons.c[column] * row[column] for column in np.flatnonzero(row))
            product.append(row_times_c * factor)
        by_moment.append(product)
    return [electrons.total(parts).closed() for parts in zip(*by_moment)]
