"""Reads a lattice's unit cell: a named kind, vectors or constants, and the basis that goes with it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..algebra import inputs
from ..errors import InputError
from .atoms import read_positions
from .cell import scaled_to_order_one, vectors_from_constants
from .spacegroup import SpaceGroup

SAME_SITE = 1e-9  # in each fractional coordinate: two entries of a basis that are this near coincide

# What a user may write for a list of rows. A number may be a formula, as in "1/3", and one row may stand alone.
Row = Sequence[float | str] | np.ndarray
Rows = Sequence[Row | float | str] | np.ndarray | float | str


class NamedCell(NamedTuple):
    vectors: Rows
    basis: Rows | None = None  # None for one site at the origin


HEXAGONAL: Rows = [[1, 0], [-0.5, math.sqrt(3) / 2]]
BCC = [[-0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0.5, 0.5, -0.5]]  # a primitive cell of the unit cube
FCC = [[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]  # likewise
KINDS = {
    "chain": NamedCell([[1]]),
    "square": NamedCell(np.eye(2)),
    "cubic": NamedCell(np.eye(3)),
    "triangular": NamedCell(HEXAGONAL),
    "honeycomb": NamedCell(HEXAGONAL, [[1 / 3, 2 / 3], [2 / 3, 1 / 3]]),
    "kagome": NamedCell(HEXAGONAL, [[0, 0], [0.5, 0], [0, 0.5]]),
    "bcc": NamedCell(BCC),
    "fcc": NamedCell(FCC),
    "diamond": NamedCell(FCC, [[0, 0, 0], [0.25, 0.25, 0.25]]),
    "pyrochlore": NamedCell(FCC, [[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0], [0, 0, 0.5]]),
}


def read_cell(kind: object, vectors: object, constants: object) -> tuple[np.ndarray, Rows | None]:
    """The vectors (d, components) from the one argument that is given, and the basis that goes with them by default."""
    if sum(given is not None for given in (kind, vectors, constants)) != 1:
        raise InputError(
            "lattice.kind", 'give either a kind, such as "chain", or lattice.vectors, or lattice.constants.'
        )
    if constants is not None:
        return vectors_from_constants(constants, "lattice.constants"), None
    basis = None
    if kind is not None:
        vectors, basis = KINDS[inputs.choice(kind, "lattice.kind", KINDS)]
    rows = inputs.rows(vectors, "lattice.vectors")
    scaled_rows, _ = scaled_to_order_one(rows)
    if rows.shape[1] > 3 or np.linalg.matrix_rank(scaled_rows) < len(rows):
        raise InputError("lattice.vectors", "give one to three independent vectors of up to three components.")
    return rows, basis


def read_basis(value: object, dimensions: int) -> np.ndarray:
    """(sites, d) distinct fractional positions. None is one site at the origin."""
    if value is None:
        return np.zeros((1, dimensions))
    basis = read_positions(value, "lattice.basis", dimensions)
    for index, position in enumerate(basis):
        separations = basis[:index] - position
        coincides = np.abs(separations - separations.round()).max(-1) < SAME_SITE
        if coincides.any():
            raise InputError("lattice.basis", "two sites coincide. List each site of the cell once.")
    return basis


def settings_that_keep(basis: np.ndarray, settings: list[SpaceGroup]) -> list[SpaceGroup]:
    """Those of a space group's settings that map a complete basis onto itself, which may settle the origin."""
    keeping = [setting for setting in settings if setting.keeps(basis)]
    if settings and not keeping:
        raise InputError(
            "lattice.basis",
            f"{settings[0].name} carries these sites to others that are not listed. List them all and check the "
            "origin, or give lattice.atoms, which the group expands.",
        )
    return keeping
