"""[[gilbert]]: friction and noise on the electrons themselves."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from ...algebra import inputs
from ...energy.coefficient import Coefficient
from ...energy.polynomial import add, scale
from ...energy.system import Friction, SiteOperator
from ...errors import InputError
from ..input_types import Numbers, OperatorLike
from ..lowering.lowering import Lowering, Term, shown
from ..lowering.value import Value

MAX_ASYMMETRY = 1e-8  # of the matrix, relative to its largest element
ZERO_RATE = 1e-12  # an eigenvalue within this share of the largest is what rounding leaves of 0


@dataclass(frozen=True, eq=False)
class Gilbert(Term):
    """Gilbert damping and thermal noise, acting directly on the spins. It is the Ohmic limit of damped phonons.

    The field on each operator O gains K dO/dt - eta, with

        <eta(t) eta(t')> = 2 T K delta(t - t'),    K = friction * matrix.

    On the dipole of a spin s in a coherent state this is the stochastic Landau-Lifshitz-Gilbert equation with
    alpha = K s. Use it to thermalise a model without phonons. To derive the damping from the lattice, use `Phonon`
    instead. It needs a bath with classical noise.

    Args:
        couples_to: The damped one-site operators O, as a group such as "S", a formula, a matrix, or a list of these.
            They may hold parameters that are not swept, and no coordinates.
        friction: The size of K, 0 or more (default 1). It is a value like any strength.
        matrix: A symmetric, positive semi-definite matrix with a row for each operator. The default is the identity.
        sublattices: Those on which it acts. The default is all.
        where: A condition such as "rx < 2". It acts only where that holds. The default is everywhere.

    >>> llg = Gilbert("S", 0.1)
    """

    couples_to: OperatorLike
    friction: Value = 1.0
    _: KW_ONLY
    matrix: Numbers = None
    sublattices: Sequence[int] | None = None
    where: str | None = None

    section = "gilbert"

    def _lower(self, lowering: Lowering, key: str) -> None:
        if lowering.system.noise != "classical":
            raise InputError("bath.noise", f'{key} has classical noise only. Use noise = "classical", or phonons.')
        sublattices = lowering.sublattices(key, self.sublattices)
        operators = lowering.site_operators(f"{key}.couples_to", self.couples_to, sublattices)
        if self.matrix is not None:
            operators = _principal_operators(operators, self.matrix, f"{key}.matrix")

        places = lowering.everywhere  # the operators are 0 on the other sublattices
        friction = lowering.value(f"{key}.friction", self.friction, places, signed=False)
        strength = Coefficient.product(friction, lowering.region(key, self.where, places))
        lowering.system.friction.append(Friction(key, operators, strength))

        text = f"friction on O, O = {shown(self.couples_to)}, {lowering.given_text(key, 'friction', 'where')}"
        lowering.summarise(key, text, len(sublattices) * lowering.lattice.cells)


def _principal_operators(operators: list[SiteOperator], matrix: Numbers, key: str) -> list[SiteOperator]:
    """The combinations on which the matrix is the identity, so that each can have a noise of its own.

    They are sqrt(rate) v . O, for the matrix's eigenvectors v whose eigenvalue, the rate, is above 0.
    """
    rates, eigenvectors = _diagonalise(inputs.rows(matrix, key, len(operators)), key)
    is_damped = rates > ZERO_RATE * rates[-1]
    weights_by_combination = (eigenvectors * np.sqrt(rates.clip(0))).T[is_damped]  # (combinations, operators)

    sublattices = sorted({sublattice for operator in operators for sublattice in operator})
    combinations = []
    for weights in weights_by_combination.tolist():
        combination = {}
        for sublattice in sublattices:
            parts = [scale(operator.get(sublattice, {}), weight) for operator, weight in zip(operators, weights)]
            combination[sublattice] = add(parts)
        combinations.append(combination)
    return combinations


def _diagonalise(matrix: np.ndarray, key: str) -> tuple[np.ndarray, np.ndarray]:
    """The rising eigenvalues, and the eigenvectors as columns. A negative rate is refused: it would pump energy in."""
    is_square = matrix.shape == matrix.T.shape
    if is_square and np.allclose(matrix, matrix.T, atol=MAX_ASYMMETRY * np.abs(matrix).max()):
        rates, eigenvectors = np.linalg.eigh(matrix)
        if rates[-1] > 0 and rates[0] >= -ZERO_RATE * rates[-1]:
            return rates, eigenvectors
    raise InputError(key, "give a square, symmetric, positive semi-definite matrix.")
