"""The Hilbert space of one site and the operators that have names in it."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra import inputs
from ..algebra import operators as algebra
from ..algebra.formula import Formula, plain
from ..algebra.operator_formula import evaluate_operators
from ..errors import InputError

MAX_LEVELS = 16


class Site:
    """A `spin` (0.5, 1, "3/2", ...) or a bare `dimension` N, with `operators` of your own: matrices or formulas.

    `site.operators` maps every name to its matrix. A spin has Sx Sy Sz (the group S) and Qz2 Qx2y2 Qxy Qyz Qzx (Q),
    in the basis m = S ... -S. Every site has the generalised Gell-Mann matrices G1, G2, ... (G).
    """

    def __init__(
        self,
        spin: float | str | None = None,
        *,
        dimension: int | None = None,
        operators: Mapping[str, Any] | None = None,
    ) -> None:
        if (spin is None) == (dimension is None):
            raise InputError("site.spin", 'give either a spin, such as 1 or "3/2", or site.dimension.')
        self.spin = None if spin is None else inputs.number(spin, "site.spin")
        if self.spin is not None and 2 * self.spin not in range(1, MAX_LEVELS):
            raise InputError("site.spin", f"{self.spin:g} is no allowed spin. Give a multiple of 1/2 from 1/2 to 15/2.")
        levels = dimension if self.spin is None else 2 * self.spin + 1
        self.dimension = n = inputs.whole(levels, "site.dimension", 2, MAX_LEVELS)
        gell_mann = {f"G{index}": matrix for index, matrix in enumerate(algebra.gell_mann_matrices(n), 1)}
        self._groups = {"S": algebra.DIPOLES, "Q": algebra.QUADRUPOLES, "G": tuple(gell_mann)}
        self.operators: dict[str, np.ndarray] = {}
        if self.spin is not None:
            self.operators |= zip(algebra.DIPOLES, algebra.spin_matrices(n))
            self.operators |= zip(algebra.QUADRUPOLES, algebra.quadrupole_matrices(n))
        self.operators |= gell_mann
        if not isinstance(operators, Mapping | None):
            raise InputError("site.operators", "expected a table of NAME = matrix.")
        self._own = [self._define(name, value) for name, value in (operators or {}).items()]

    def __repr__(self) -> str:
        return f"<Site of {self.dimension} levels>"

    def _define(self, name: str, value: Any) -> str:
        key, name = f"site.operators.{name}", plain(name)
        if not name.isidentifier() or name.endswith(("_i", "_j")):
            raise InputError(key, "use a name of letters, digits and underscores that does not end in _i or _j.")
        self.operators[name] = one_operator(self, value, key)
        return name

    def expect(self, operator: Any, state: Tensor) -> Tensor:
        """c* O c on a state (..., params): of shape (...) for one operator, and (..., n) for a group or a list."""
        n = self.dimension
        c = torch.complex(state[..., :n], state[..., n : 2 * n])
        matrices = torch.tensor(operator_list(self, operator, "operator"), dtype=c.dtype, device=c.device)
        return torch.einsum("...a,xab,...b->...x", c.conj(), matrices, c).real.squeeze(-1)


def groups(site: Site) -> dict[str, np.ndarray]:
    """The groups whose operators all exist, each as (n, N, N)."""
    return {
        group: np.stack([site.operators[name] for name in names])
        for group, names in site._groups.items()
        if group not in site.operators and all(name in site.operators for name in names)
    }


def own_operators(site: Site) -> dict[str, np.ndarray]:
    return {name: site.operators[name] for name in site._own}


def natural_basis(site: Site) -> np.ndarray:
    """(N^2, N, N): an orthogonal basis that starts with the identity, S, Q and the user's operators."""
    names = [name for name in (*algebra.DIPOLES, *algebra.QUADRUPOLES, *site._own) if name in site.operators]
    return algebra.orthogonal_basis((site.operators[name] for name in names), site.dimension)


def operator_list(site: Site, value: Any, key: str, sites: int = 1, parameters: Collection[str] = ()) -> np.ndarray:
    """(n, D, D) from a formula, a group, a matrix, or a list of these, on one site or two."""
    size, value = site.dimension**sites, inputs.listed(value)
    if isinstance(value, str):
        formula, names = Formula(value, key), site.operators | groups(site)
        if misplaced := sorted(formula.names & set(parameters) - set(names)):
            raise formula.error(f"{misplaced[0]} is a parameter. Parameters belong in the strength or the coupling.")
        return evaluate_operators(formula, names, site.dimension, sites)
    if not isinstance(value, list) or not value:
        raise InputError(key, f'expected an operator such as "Sz", or a {size} x {size} matrix, not {value!r}.')
    first = inputs.listed(value[0])
    if isinstance(first, str) or (isinstance(first, list) and first and isinstance(inputs.listed(first[0]), list)):
        return np.concatenate([operator_list(site, entry, key, sites, parameters) for entry in value])
    matrix = inputs.rows(value, key, complex_allowed=True)
    if matrix.shape != (size, size):
        raise InputError(key, f"the matrix is {matrix.shape[0]} x {matrix.shape[1]}. Give a {size} x {size} one.")
    if not algebra.is_hermitian(matrix):
        raise InputError(key, "the matrix is not Hermitian. Make each element the conjugate of its mirror image.")
    return (matrix + matrix.conj().T)[None] / 2


def one_operator(site: Site, value: Any, key: str, sites: int = 1, parameters: Collection[str] = ()) -> np.ndarray:
    """(D, D)."""
    matrices = operator_list(site, value, key, sites, parameters)
    if len(matrices) != 1:
        raise InputError(key, "this is a vector of operators. Pick a component, or make a scalar with dot(...).")
    return matrices[0]
