"""One kind of site: its Hilbert space, and the operators that have names in it.

`site_operators.py` says what those names mean in a formula.
"""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ..algebra import inputs
from ..algebra import operators as algebra
from ..algebra.formula import plain
from ..algebra.operator_sum import Operator
from ..algebra.site_algebra import DipoleAlgebra, MatrixAlgebra, SiteAlgebra
from ..algebra.site_space import SiteSpace, angular_momentum
from ..algebra.stevens import STEVENS
from ..crystal.form_factors import read_form_factor
from ..errors import InputError
from .input_types import FormFactorLike, Numbers, OperatorLike
from .site_operators import END_SUFFIXES, read_matrix, single_operator, site_operators

MAX_LEVELS = 16  # the largest N, which is that of spin 15/2
MODES = {"su(n)": "SU(N)", "sun": "SU(N)", "dipole": "dipole", "classical": "classical"}  # by their spellings


class Site:
    """One kind of magnetic site: a spin, or N levels with operators of your own.

    A spin has Sx Sy Sz (the group S) and Qz2 Qx2y2 Qxy Qyz Qzx (Q), in the basis m = S ... -S, and also Sp, Sm and the
    Stevens operators. Every site has the generalised Gell-Mann matrices G1, G2, ... (G).

    The mode says what the state of a spin may be:

    - "SU(N)": any vector in C^N. Take it for strong single-ion anisotropy, multipolar order and quadrupolar modes.
    - "dipole": a spin coherent state along n, of any length s > 0. Each operator stands for its expectation there, so
      one of rank 2 has 1 - 1/(2s) of its classical value. Take it for ordinary magnets: any s costs what 1/2 does.
    - "classical": S is the vector s n, whose components commute, as in atomistic spin dynamics.

    The last two store a two-component spinor, whose Pauli moments G are n.

    Args:
        spin: The length s, such as 0.5, 1 or "3/2". In the SU(N) mode it is a multiple of 1/2 up to 15/2, and
            N = 2s + 1. Give either this or `dimension`.
        dimension: N, from 2 to 16, for a site that is given no spin. It needs the SU(N) mode.
        operators: A table of your own operators, each a Hermitian matrix or a formula in those before it (default
            none). Outside the SU(N) mode they must be formulas. Your own Sx, Sy and Sz are a spin if they commute as
            one.
        mode: "SU(N)" (the default), "dipole" or "classical".
        sublattices: The entries of the lattice's basis on which this kind sits, from 0. The default is all. With
            several kinds of site, each needs this, `atoms` or `at`.
        atoms: In place of `sublattices`, an element or a label, or a list of them. Atoms that no kind names have no
            spin, and still count for the symmetry.
        g: A number (default 2) or a 3 x 3 tensor. The magnetic moment is -g S.
        at: The fractional position of the site that `g` is given for. Symmetry turns it for the others. By default
            all have the same tensor. Without `sublattices` and `atoms`, this kind sits on the images of that site.
        ion: A name such as "Fe2+", whose tabulated magnetic form factor neutrons see. The default is f = 1.
        form_factor: The coefficients [A, a, B, b, C, c, D] of j0 = A exp(-a u) + B exp(-b u) + C exp(-c u) + D, with
            u = (Q / 4 pi)^2. Or a table of "j0", "j2" and "lande", for f = j0 + (2 / lande - 1) j2. What it leaves out
            comes from `ion`.

    >>> Site(spin=1).operators["Sz"].real.diagonal().tolist()
    [1.0, 0.0, -1.0]
    """

    def __init__(
        self,
        spin: float | str | None = None,
        *,
        dimension: int | None = None,
        operators: Mapping[str, OperatorLike] | None = None,
        mode: str = "SU(N)",
        sublattices: Sequence[int] | None = None,
        atoms: str | Sequence[str] | None = None,
        g: Numbers = 2.0,
        at: Numbers = None,
        ion: str | None = None,
        form_factor: FormFactorLike = None,
    ) -> None:
        if (spin is None) == (dimension is None):
            raise InputError("site.spin", 'give either a spin, such as 1 or "3/2", or site.dimension.')
        if spin == "moment":
            raise InputError("site.spin", 'spin = "moment" takes it from [import] tb2j. Add that, or give a number.')
        self.mode = MODES[inputs.choice(mode, "site.mode", MODES)]
        self.spin = None if spin is None else inputs.number(spin, "site.spin")
        self.dimension = self._count_levels(dimension)

        self.sublattices = sublattices
        self.atoms = atoms
        inputs.at_most_one("site", self, ("sublattices", "atoms"))

        self.ion = ion
        self.form_factor = form_factor
        read_form_factor(ion, form_factor, "site")  # only to refuse a bad one at once
        self.g = read_tensor(g, "site.g")
        self.at = at

        gell_mann = {f"G{n}": matrix for n, matrix in enumerate(algebra.gell_mann_matrices(self.dimension), 1)}
        self._groups = {"S": algebra.DIPOLES, "Q": algebra.QUADRUPOLES, "G": tuple(gell_mann)}
        self._matrices: dict[str, np.ndarray] = {}  # (N, N), the user's too; empty outside the SU(N) mode
        if self.mode == "SU(N)":
            if self.spin is not None:
                self._matrices |= zip(algebra.DIPOLES, algebra.spin_matrices(self.dimension))
                self._matrices |= zip(algebra.QUADRUPOLES, algebra.quadrupole_matrices(self.dimension))
            self._matrices |= gell_mann

        if not isinstance(operators, Mapping | None):
            raise InputError("site.operators", "expected a table of NAME = matrix.")
        self._user_operators: dict[str, Operator] = {}
        for name, value in (operators or {}).items():
            self._define(name, value)
        # Reading the user's operators built the algebra before all were known. Its basis is to start with them all.
        self._forget("_algebra")
        self._forget("_space")

    def __repr__(self) -> str:
        if self.mode == "SU(N)":
            return f"<Site of {self.dimension} levels>"
        return f"<Site: {self.mode}, s = {self.spin}>"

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

    def expect(self, operator: OperatorLike, state: Tensor | np.ndarray) -> Tensor:
        """The expectation <O> of this site's operators in a state.

        It knows nothing of the lattice. In a model with vacancies or several kinds of site, use `Model.expect`.

        Args:
            operator: A formula in this site's names, a group such as "S", a Hermitian matrix, or a list of these.
            state: (..., params), whose first 2N numbers are Re c and Im c.

        Returns:
            (...) for one operator, and (..., n) for a group or a list of n.
        """
        state = as_state(state)
        levels = self.dimension
        c = torch.complex(state[..., :levels], state[..., levels : 2 * levels])

        # Each expectation is a polynomial in the moments <c|X|c> of the basis matrices X, linear in the SU(N) mode.
        polynomials = [component.expectation() for component in site_operators(self, operator, "operator")]
        products = [product for polynomial in polynomials for product in polynomial]
        indices = sorted({index for product in products for _, index in product.labels})
        matrices = torch.tensor(self._algebra.basis[indices], dtype=c.dtype, device=c.device)
        moments = dict(zip(indices, torch.einsum("...a,xab,...b->x...", c.conj(), matrices, c).real))

        expectations = []
        for polynomial in polynomials:
            total = 0 * state[..., 0]
            for product, factor in polynomial.items():
                total = total + math.prod((moments[index] for _, index in product.labels), start=factor)
            expectations.append(total)
        return torch.stack(expectations, -1).squeeze(-1)

    def _count_levels(self, dimension: int | None) -> int:
        """N, the number of complex amplitudes that the site stores."""
        if self.mode != "SU(N)":
            if self.spin is None or self.spin <= 0:
                raise InputError("site.spin", f"the {self.mode} mode needs a spin above 0. Give its length.")
            return 2  # a spinor
        if self.spin is not None and 2 * self.spin not in range(1, MAX_LEVELS):
            remedy = 'Give a multiple of 1/2 from 1/2 to 15/2, or set site.mode = "dipole".'
            raise InputError("site.spin", f"{self.spin:g} is no allowed spin. {remedy}")
        levels = dimension if self.spin is None else 2 * self.spin + 1
        return inputs.whole(levels, "site.dimension", 2, MAX_LEVELS)

    def _define(self, name: str, value: OperatorLike) -> None:
        """Add one of the user's operators. A formula may use those that were defined before it."""
        key = f"site.operators.{name}"
        name = plain(name)
        if not name.isidentifier() or name.endswith(END_SUFFIXES[:2]):
            raise InputError(key, "use a name of letters, digits and underscores that does not end in _i or _j.")
        self._forget("_space")  # the operators so far may have given the site a spin
        operator = single_operator(site_operators(self, value, key), key)
        self._user_operators[name] = operator
        if self.mode != "SU(N)":
            return
        if isinstance(value, str):
            self._matrices[name] = operator.matrix([self._algebra])
        else:
            self._matrices[name] = read_matrix(value, key, self.dimension)

    def _forget(self, cached_property: str) -> None:
        """Have a cached property worked out afresh when it is next used."""
        self.__dict__.pop(cached_property, None)

    @functools.cached_property
    def _algebra(self) -> SiteAlgebra:
        """The basis in which the site's operators are expanded, and the rule by which they multiply."""
        if self.mode != "SU(N)":
            assert self.spin is not None
            return DipoleAlgebra(self.spin, self.mode == "classical")
        # The basis starts with the operators that formulas are likely to name, so that these expand into few terms.
        likely_names = (*algebra.DIPOLES, *algebra.QUADRUPOLES, *self._user_operators)
        preferred = [self._matrices[name] for name in likely_names if name in self._matrices]
        return MatrixAlgebra(algebra.orthogonal_basis(preferred, self.dimension))

    @functools.cached_property
    def _space(self) -> SiteSpace:
        """The site's levels, its dipole if it has one, and how it turns."""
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
    def _kind_signature(self) -> str:
        """A text that is the same for sites that a symmetry may exchange. Their g tensors are left to the symmetry.

        Two spins are alike however they were written. Of other sites, only those that were written alike are.
        """
        space = self._space
        neutrons_see = (self.ion, self.form_factor)
        if space.is_one_spin and space.dipole is not None:
            dipole = space.standard_basis.conj().T @ space.dipole @ space.standard_basis
            rounded = dipole.round(5) + 0.0  # adding 0 turns -0 into 0
            return repr((self.mode == "classical", space.berry_weight, rounded.tolist(), neutrons_see))
        operators = {name: np.asarray(value, object).tolist() for name, value in user_operators(self).items()}
        return repr((self.dimension, operators, neutrons_see))


def as_state(state: Tensor | np.ndarray) -> Tensor:
    """A tensor as it is, and an array as a copy, since a stored one may be read-only or have reversed strides."""
    if isinstance(state, Tensor):
        return state
    return torch.from_numpy(np.array(state, order="C"))


def read_tensor(value: object, key: str) -> np.ndarray:
    """A (3, 3) tensor. A number stands for that multiple of the identity."""
    if not isinstance(inputs.listed(value), list):
        return inputs.number(value, key) * np.eye(3)
    tensor = inputs.rows(value, key, 3)
    if tensor.shape != (3, 3):
        raise InputError(key, "give a number, or a 3 x 3 tensor.")
    return tensor


def user_operators(site: Site) -> dict[str, Numbers]:
    """The user's operators, in a form that can be compared: matrices, or else the terms of their expectations."""
    if site.mode == "SU(N)":
        return {name: site._matrices[name] for name in site._user_operators}
    return {name: _listed_terms(operator) for name, operator in site._user_operators.items()}


def _listed_terms(operator: Operator) -> list[list[object]]:
    """[the indices of its moments, its factor] for each term of the expectation, in a fixed order."""
    terms: list[list[object]] = []
    for product, factor in sorted(operator.expectation().items()):
        indices = [index for _, index in product.labels]
        terms.append([indices, factor])
    return terms


def algebras_of(sites: Sequence[Site | None]) -> list[SiteAlgebra | None]:
    """The algebra at each end of a term. None is an atom without a spin."""
    return [None if site is None else site._algebra for site in sites]


def spaces_of(sites: Sequence[Site | None]) -> list[SiteSpace | None]:
    """The space at each end of a term. None is an atom without a spin."""
    return [None if site is None else site._space for site in sites]
