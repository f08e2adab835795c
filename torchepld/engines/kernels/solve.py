"""Writes out the linear solve for friction on a few operators; solve.h has the one for many."""

from .program import ONE, Program, Value


def _reciprocal(program: Program, value: Value | None) -> Value:
    return program.let(f"constant(1.0) / {program.exact(value)}")


def solve_rotation(program: Program, m: list[list[Value | None]], b: list[Value | None]) -> list[Value | None]:
    """(1 + m) f = b for an antisymmetric 3 x 3 m, in closed form with one division."""
    total, axis = program.total, [m[1][2], m[2][0], m[0][1]]
    along = total((1, a, part) for a, part in zip(axis, b))
    inverse = _reciprocal(program, total([(1, ONE, ONE), *((1, a, a) for a in axis)]))
    turned = [
        total([(1, b[i], ONE), (1, axis[i], along), (1, axis[i - 2], b[i - 1]), (-1, axis[i - 1], b[i - 2])])
        for i in range(3)
    ]
    return [total([(1, part, inverse)]) for part in turned]


def solve(program: Program, m: list[list[Value | None]], b: list[Value | None]) -> list[Value | None]:
    """(1 + m) f = b by elimination. It needs no pivoting, since m is similar to an antisymmetric matrix."""
    total, size = program.total, len(b)
    rows = [[ONE if i == j else m[i][j] for j in range(size)] + [b[i]] for i in range(size)]
    for i, row in enumerate(rows):
        inverse = ONE if row[i] == ONE else _reciprocal(program, row[i])
        row[i + 1 :] = [total([(1, entry, inverse)]) for entry in row[i + 1 :]]
        for lower in rows[i + 1 :]:
            lower[i + 1 :] = [total([(1, lower[j], ONE), (-1, lower[i], row[j])]) for j in range(i + 1, size + 1)]
    solution = [row[-1] for row in rows]
    for i in reversed(range(size)):
        solution[i] = total([(1, solution[i], ONE), *((-1, rows[i][j], solution[j]) for j in range(i + 1, size))])
    return solution
