"""[[gilbert]]: friction and noise on the electrons themselves."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ...algebra import inputs
from ...energy.coefficient import Coefficient
from ...energy.polynomial import add, scale
from ...energy.system import Friction, SiteOperator
from ...errors import InputError
from ..lowering.lowering import Lowering, Term, shown
from ..lowering.value import Value


@dataclass(frozen=True, eq=False)
class Gilbert(Term):
    """The Ohmic limit: the field on O gains K dO/dt - eta, with <eta eta> = 2 T K delta(t - t').

    K is `friction` times `matrix`, a positive semi-definite matrix over the operators (default: the identity).
    On the dipole of a spin S in a coherent state this is the stochastic LLG equation with alpha = K S.

    >>> llg = Gilbert("S", 0.1)
    """

    couples_to: Any
    friction: Value = 1.0
    _: KW_ONLY
    matrix: Any = None
    sublattices: Sequence[int] | None = None
    where: str | None = None

    section = "gilbert"

    def _lower(self, lowering: Lowering, key: str) -> None:
        if lowering.system.noise != "classical":
            raise InputError("bath.noise", f'{key} has classical noise only. Use noise = "classical", or phonons.')
        sublattices, places = lowering.sublattices(key, self.sublattices), lowering.everywhere
        operators = lowering.site_operators(f"{key}.couples_to", self.couples_to, sublattices)
        if self.matrix is not None:
            operators = _principal_operators(operators, self.matrix, f"{key}.matrix")
        friction = lowering.value(f"{key}.friction", self.friction, places, signed=False)
        strength = Coefficient.product(friction, lowering.region(key, self.where, places))
        lowering.system.friction.append(Friction(key, operators, strength))
        text = f"friction on O, O = {shown(self.couples_to)}, {lowering.given_text(key, 'friction', 'where')}"
        lowering.summarise(key, text, len(sublattices) * lowering.lattice.cells)


def _principal_operators(operators: list[SiteOperator], value: Any, key: str) -> list[SiteOperator]:
    """The combinations on which the matrix is the identity."""
    matrix = inputs.rows(value, key, len(operators))
    symmetric = matrix.shape == matrix.T.shape and np.allclose(matrix, matrix.T, atol=1e-8 * np.abs(matrix).max())
    rates, axes = np.linalg.eigh(matrix) if symmetric else (-np.ones(1), matrix)
    if rates[0] < -1e-12 * rates[-1] or rates[-1] <= 0:
        raise InputError(key, "give a square, symmetric, positive semi-definite matrix.")
    sublattices = sorted({sublattice for operator in operators for sublattice in operator})
    return [
        {b: add(scale(operator.get(b, {}), weight) for operator, weight in zip(operators, row)) for b in sublattices}
        for row in (axes * np.sqrt(rates.clip(0))).T[rates > 1e-12 * rates[-1]].tolist()
    ]
