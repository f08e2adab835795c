"""One kind of site: its Hilbert space, and the operators that have names in it."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra import inputs
from ..algebra import operators as algebra
from ..algebra.formula import CONSTANTS, Formula, plain
from ..algebra.operator_formula import Meaning, evaluate_operators
from ..algebra.operator_sum import Operator, Product
from ..algebra.site_algebra import DipoleAlgebra, MatrixAlgebra, SiteAlgebra
from ..algebra.site_space import SiteSpace, angular_momentum
from ..algebra.stevens import STEVENS, stevens
from ..crystal.form_factors import read_form_factor
from ..errors import InputError

MAX_LEVELS = 16
MODES = {"su(n)": "SU(N)", "sun": "SU(N)", "dipole": "dipole", "classical": "classical"}
ENDS = ("_i", "_j", "_k", "_l", "_m", "_n")


class Site:
    """A `spin` (0.5, 1, "3/2", ...) or a bare `dimension` N, with `operators` of your own: matrices or formulas.

    A spin has Sx Sy Sz (the group S) and Qz2 Qx2y2 Qxy Qyz Qzx (Q), in the basis m = S ... -S, and also Sp, Sm and the
    Stevens operators. Every site has the generalised Gell-Mann matrices G1, G2, ... (G).

    The `mode` says what the state of a spin may be:

    - "SU(N)": any vector in C^N. `site.operators` maps the names to their matrices.
    - "dipole": a spin coherent state along n, of any length s > 0. Each operator stands for its expectation there, so
      one of rank 2 has 1 - 1/(2s) of its classical value.
    - "classical": S is the vector s n.

    The last two store a two-component spinor, whose Pauli moments G are n. In a model with several kinds of site, each
    names its `sublattices`, or its `atoms` by element or label. The magnetic moment is -g S, and `ion` or
    `form_factor` gives its form factor. A tensor `g` is that of the site `at` a fractional position, and symmetry
    turns it for the others.

    >>> Site(spin=1).operators["Sz"].real.diagonal().tolist()
    [1.0, 0.0, -1.0]
    """

    def __init__(
        self,
        spin: float | str | None = None,
        *,
        dimension: int | None = None,
        operators: Mapping[str, Any] | None = None,
        mode: str = "SU(N)",
        sublattices: Sequence[int] | None = None,
        atoms: str | Sequence[str] | None = None,
        g: Any = 2.0,
        at: Any = None,
        ion: str | None = None,
        form_factor: Any = None,
    ) -> None:
        if (spin is None) == (dimension is None):
            raise InputError("site.spin", 'give either a spin, such as 1 or "3/2", or site.dimension.')
        if spin == "moment":
            raise InputError("site.spin", 'spin = "moment" takes it from [import] tb2j. Add that, or give a number.')
        self.mode = MODES[inputs.choice(mode, "site.mode", MODES)]
        self.spin = None if spin is None else inputs.number(spin, "site.spin")
        self.dimension = self._levels(dimension)
        self.sublattices, self.atoms, self.ion, self.form_factor = sublattices, atoms, ion, form_factor
        inputs.at_most_one("site", self, ("sublattices", "atoms"))
        read_form_factor(ion, form_factor, "site")
        self.g, self.at = read_tensor(g, "site.g"), at
        gell_mann = {f"G{n}": matrix for n, matrix in enumerate(algebra.gell_mann_matrices(self.dimension), 1)}
        self._groups = {"S": algebra.DIPOLES, "Q": algebra.QUADRUPOLES, "G": tuple(gell_mann)}
        self._matrices: dict[str, np.ndarray] = {}
        if self.mode == "SU(N)":
            if self.spin is not None:
                self._matrices |= zip(algebra.DIPOLES, algebra.spin_matrices(self.dimension))
                self._matrices |= zip(algebra.QUADRUPOLES, algebra.quadrupole_matrices(self.dimension))
            self._matrices |= gell_mann
        if not isinstance(operators, Mapping | None):
            raise InputError("site.operators", "expected a table of NAME = matrix.")
        self._own: dict[str, Any] = {}  # matrices, or outside the SU(N) mode `Operator`s
        for name, value in (operators or {}).items():
            self._define(name, value)
        self._forget_derived()

    def __repr__(self) -> str:
        return f"<Site of {self.dimension} levels>" if self.mode == "SU(N)" else f"<Site: {self.mode}, s = {self.spin}>"

    def _levels(self, dimension: int | None) -> int:
        if self.mode != "SU(N)":
            if self.spin is None or self.spin <= 0:
                raise InputError("site.spin", f"the {self.mode} mode needs a spin above 0. Give its length.")
            return 2
        if self.spin is not None and 2 * self.spin not in range(1, MAX_LEVELS):
            remedy = 'Give a multiple of 1/2 from 1/2 to 15/2, or set site.mode = "dipole".'
            raise InputError("site.spin", f"{self.spin:g} is no allowed spin. {remedy}")
        return inputs.whole(dimension if self.spin is None else 2 * self.spin + 1, "site.dimension", 2, MAX_LEVELS)

    @functools.cached_property
    def _algebra(self) -> SiteAlgebra:
        if self.mode != "SU(N)":
            assert self.spin is not None
            return DipoleAlgebra(self.spin, self.mode == "classical")
        preferred = [name for name in (*algebra.DIPOLES, *algebra.QUADRUPOLES, *self._own) if name in self._matrices]
        return MatrixAlgebra(algebra.orthogonal_basis(map(self._matrices.__getitem__, preferred), self.dimension))

    @functools.cached_property
    def _space(self) -> SiteSpace:
        if self.mode != "SU(N)":
            assert self.spin is not None
            return SiteSpace.of_spinor(self._algebra, self.spin)
        if not all(name in self._matrices for name in algebra.DIPOLES):
            return SiteSpace(self._algebra, dipole=None, generators=None)
        dipole = np.stack([self._matrices[name] for name in algebra.DIPOLES])
        # A site with a spin stays in the basis m = S ... -S, even if the user gives the name Sz to something else.
        generators = angular_momentum(dipole) if self.spin is None else algebra.spin_matrices(self.dimension)
        return SiteSpace(self._algebra, dipole, generators)

    @property
    def _identity(self) -> str:
        """A text that is the same for sites that differ in nothing but where they sit, and their g tensors."""
        operators = {name: np.asarray(value, object).tolist() for name, value in own_operators(self).items()}
        return repr((self.mode, self.spin, self.dimension, operators, self.ion, self.form_factor))

    def _forget_derived(self) -> None:
        """Formulas among the user's operators were read before all were known. The basis is to start with them all."""
        self.__dict__.pop("_algebra", None)
        self.__dict__.pop("_space", None)

    @functools.cached_property
    def operators(self) -> dict[str, np.ndarray]:
        """The (N, N) matrix of each Hermitian operator that has a name. It is empty outside the SU(N) mode."""
        matrices = dict(self._matrices)
        if self.mode == "SU(N)" and self._space.is_one_spin:
            for name in (*algebra.QUADRUPOLES, *STEVENS):
                if name not in matrices:
                    (operator,) = site_operators(self, name, "site.operators")
                    matrices[name] = operator.matrix([self._algebra])
        return matrices

    def _define(self, name: str, value: Any) -> None:
        key, name = f"site.operators.{name}", plain(name)
        if not name.isidentifier() or name.endswith(ENDS[:2]):
            raise InputError(key, "use a name of letters, digits and underscores that does not end in _i or _j.")
        self.__dict__.pop("_space", None)  # the operators so far may have given the site a spin
        self._own[name] = operator = single(site_operators(self, value, key), key)
        if self.mode == "SU(N)":
            self._own[name] = self._matrices[name] = (
                operator.matrix([self._algebra]) if isinstance(value, str) else read_matrix(value, key, self.dimension)
            )

    def expect(self, operator: Any, state: Tensor | np.ndarray) -> Tensor:
        """<O> on a state (..., params): of shape (...) for one operator, and (..., n) for a group or a list.

        It knows nothing of the lattice. In a model with vacancies or several kinds of site, use `Model.expect`.
        """
        n, state = self.dimension, as_state(state)
        c = torch.complex(state[..., :n], state[..., n : 2 * n])
        rows = [each.expectation() for each in site_operators(self, operator, "operator")]
        used = sorted({x for row in rows for product in row for _, x in product.labels})
        matrices = torch.tensor(self._algebra.basis[used], dtype=c.dtype, device=c.device)
        moments = dict(zip(used, torch.einsum("...a,xab,...b->x...", c.conj(), matrices, c).real))
        found = []
        for row in rows:
            total = 0 * state[..., 0]
            for product, factor in row.items():
                total = total + math.prod((moments[x] for _, x in product.labels), start=factor)
            found.append(total)
        return torch.stack(found, -1).squeeze(-1)


def as_state(state: Tensor | np.ndarray) -> Tensor:
    return state if isinstance(state, Tensor) else torch.from_numpy(np.array(state, order="C"))


def read_tensor(value: Any, key: str) -> np.ndarray:
    """(3, 3), for which a number may stand."""
    if not isinstance(inputs.listed(value), list):
        return inputs.number(value, key) * np.eye(3)
    if (tensor := inputs.rows(value, key, 3)).shape != (3, 3):
        raise InputError(key, "give a number, or a 3 x 3 tensor.")
    return tensor


def standard_names(site: Site) -> dict[str, Meaning]:
    """The operators and groups that take precedence over a parameter of the same name."""
    return _standard_names(site, site._algebra, len(site._own))


@functools.lru_cache(maxsize=32)  # a long list of bonds asks for the same ones again and again
def _standard_names(site: Site, own: SiteAlgebra, _defined_so_far: int) -> dict[str, Meaning]:
    names: dict[str, Meaning] = {}
    if isinstance(own, MatrixAlgebra):
        for name, matrix in site._matrices.items():
            names[name] = functools.cache(functools.partial(Operator.from_matrix, matrix, [own]))
    else:
        x, y, z = _spin(site)
        found = dict(zip((*algebra.DIPOLES, *algebra.QUADRUPOLES), (x, y, z, *_quadrupoles(site))))
        found |= {f"G{n}": part * (1 / (site.spin or 1)) for n, part in enumerate((x, y, z), 1)}
        names |= {name: functools.partial(Operator.of, operator) for name, operator in (found | site._own).items()}
    for group, members in site._groups.items():
        if group not in names and all(name in names for name in members):
            names[group] = functools.partial(_group, [names[name] for name in members])
    return names


def _group(members: list[Any]) -> list[Operator]:
    return [member() for member in members]


def _spin(site: Site) -> list[Operator]:
    own = site._algebra
    if isinstance(own, MatrixAlgebra):
        assert site._space.generators is not None
        return [Operator.from_matrix(matrix, [own]) for matrix in site._space.generators]
    return [Operator({Product(labels=((0, (axis,)),)): 1}, [own]) for axis in (1, 2, 3)]


def _quadrupoles(site: Site) -> list[Operator]:
    x, y, z = _spin(site)
    return [(2 * z * z - x * x - y * y) * 3**-0.5, x * x - y * y, x * y + y * x, y * z + z * y, z * x + x * z]


def further_names(site: Site) -> dict[str, Meaning]:
    """Sp, Sm and the Stevens operators, which give way to anything that the user has named.

    A spin that is given by its own matrices gets its quadrupoles in this way too.
    """
    if not site._space.is_one_spin:
        return {}
    spin = site.spin or (site.dimension - 1) / 2

    def ladder(sense: complex) -> Operator:
        x, y, _ = _spin(site)
        return x + y * sense

    def quadrupole(number: int) -> Operator:
        return _quadrupoles(site)[number]

    def crystal_field(name: str) -> Operator:
        classical = site.mode == "classical"
        x, y, z = _spin(site)
        return Operator.of(stevens(name, x, y, z, spin * spin if classical else spin * (spin + 1), classical))

    names: dict[str, Meaning] = {"Sp": functools.partial(ladder, 1j), "Sm": functools.partial(ladder, -1j)}
    if site.spin is None:
        names |= {name: functools.partial(quadrupole, number) for number, name in enumerate(algebra.QUADRUPOLES)}
        names["Q"] = functools.partial(_quadrupoles, site)
    return names | {name: functools.partial(crystal_field, name) for name in STEVENS}


def constant_names() -> dict[str, Meaning]:
    return {name: functools.partial(complex, value) for name, value in CONSTANTS.items()}


def entries(value: Any, key: str) -> list[Any]:
    """The formulas and matrices in `value`, which is one of these or a list of them."""
    value = inputs.listed(value)
    if isinstance(value, str):
        return [value]
    if not isinstance(value, list) or not value:
        raise InputError(key, f'expected an operator such as "Sz", or a matrix, not {value!r}.')
    first = inputs.listed(value[0])
    if isinstance(first, str) or (isinstance(first, list) and first and isinstance(inputs.listed(first[0]), list)):
        return [entry for part in value for entry in entries(part, key)]
    return [value]


def read_matrix(value: Any, key: str, size: int) -> np.ndarray:
    matrix = _numbers(value, key)
    if matrix.shape != (size, size):
        raise InputError(key, f"the matrix is {matrix.shape[0]} x {matrix.shape[1]}. Give a {size} x {size} one.")
    if not algebra.is_hermitian(matrix):
        raise InputError(key, "the matrix is not Hermitian. Make each element the conjugate of its mirror image.")
    return (matrix + matrix.conj().T) / 2


def _numbers(value: Any, key: str) -> np.ndarray:
    """Rows of plain finite numbers need no reading one by one, which long lists of bonds would wait for."""
    rows = inputs.listed(value)
    if all(isinstance(row, list) and len(row) == len(rows) and {*map(type, row)} <= {float, complex} for row in rows):
        matrix = np.array(rows, complex)
        if (np.abs(matrix) < 1e300).all():
            return matrix
    return inputs.rows(value, key, complex_allowed=True)


def matrix_operator(value: Any, key: str, sites: Sequence[Site | None]) -> Operator:
    algebras = [site._algebra for site in sites if site and isinstance(site._algebra, MatrixAlgebra)]
    if len(algebras) < len(sites):
        raise InputError(key, 'a matrix needs sites in the SU(N) mode. Write a formula, such as "Sz**2".')
    size = int(np.prod([each.basis.shape[-1] for each in algebras]))
    return Operator.from_matrix(read_matrix(value, key, size), algebras)


def site_operators(site: Site, value: Any, key: str) -> list[Operator]:
    """From a formula in this site's own names, a group, a matrix, or a list of these."""
    names, found = constant_names() | further_names(site) | standard_names(site), []
    for entry in entries(value, key):
        is_formula = isinstance(entry, str)
        found += evaluate_operators(Formula(entry, key), names) if is_formula else [matrix_operator(entry, key, [site])]
    return found


def single(operators: list[Any], key: str) -> Any:
    if len(operators) != 1:
        raise InputError(key, "this is a vector of operators. Pick a component, or make a scalar with dot(...).")
    return operators[0]


def own_operators(site: Site) -> dict[str, Any]:
    """The user's operators, in a form that can be compared: matrices, or else the terms of their expectations."""
    if site.mode == "SU(N)":
        return dict(site._own)
    return {
        name: [[[x for _, x in product.labels], factor] for product, factor in sorted(operator.expectation().items())]
        for name, operator in site._own.items()
    }


def algebras_of(sites: Sequence[Site | None]) -> list[SiteAlgebra | None]:
    return [None if site is None else site._algebra for site in sites]


def spaces_of(sites: Sequence[Site | None]) -> list[SiteSpace | None]:
    return [None if site is None else site._space for site in sites]
