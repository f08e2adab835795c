"""The operators of one kind of site: what their names mean in a formula, and how a matrix is read.

A name's `Meaning` is a function without arguments that builds its operator, or a list of them for a group. So of the
many names that a site has, only those that a formula uses are ever built.

*Standard* names (S, Q, G, their components and the user's own operators) take precedence over a parameter of the same
name. *Derived* names (Sp, Sm and the Stevens operators) give way to anything that the user has named.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..algebra import inputs
from ..algebra import operators as algebra
from ..algebra.formula import CONSTANTS, Formula
from ..algebra.operator_formula import Meaning, evaluate_operators
from ..algebra.operator_sum import Operator, Product
from ..algebra.site_algebra import MatrixAlgebra, SiteAlgebra
from ..algebra.stevens import STEVENS, stevens
from ..errors import InputError

if TYPE_CHECKING:
    from .site import Site

END_SUFFIXES = ("_i", "_j", "_k", "_l", "_m", "_n")  # they tell the sites of a bond or a cluster apart: Sz_i * Sz_j
MAX_ELEMENT = 1e300  # the size from which `inputs.number` refuses a number as not finite


def site_operators(site: "Site", value: object, key: str) -> list[Operator]:
    """The operators in a formula of this site's own names, in a group, in a matrix, or in a list of these."""
    names = constant_names() | derived_names(site) | standard_names(site)  # of equal names, the last wins
    operators = []
    for entry in operator_entries(value, key):
        if isinstance(entry, str):
            operators += evaluate_operators(Formula(entry, key), names)
        else:
            operators.append(matrix_operator(entry, key, [site]))
    return operators


def single_operator(operators: list[Operator], key: str) -> Operator:
    """The only one, where a vector of operators would make no sense."""
    if len(operators) != 1:
        raise InputError(key, "this is a vector of operators. Pick a component, or make a scalar with dot(...).")
    return operators[0]


def constant_names() -> dict[str, Meaning]:
    """pi, kB and the other constants."""
    return {name: functools.partial(complex, value) for name, value in CONSTANTS.items()}


def standard_names(site: "Site") -> dict[str, Meaning]:
    """The operators and groups that take precedence over a parameter of the same name."""
    return _standard_names(site, site._algebra, len(site._user_operators))


@functools.lru_cache(maxsize=32)  # a long list of bonds asks for the same ones again and again
def _standard_names(site: "Site", site_algebra: SiteAlgebra, _defined_so_far: int) -> dict[str, Meaning]:
    """The algebra and the count of the user's operators are in the cache's key, as both change while a site is made."""
    builders: dict[str, Callable[[], Operator]] = {}
    if isinstance(site_algebra, MatrixAlgebra):
        for name, matrix in site._matrices.items():
            builders[name] = functools.cache(functools.partial(Operator.from_matrix, matrix, [site_algebra]))
    else:
        for name, operator in _spinor_operators(site).items():
            builders[name] = functools.partial(Operator.of, operator)

    names: dict[str, Meaning] = dict(builders)
    for group, components in site._groups.items():
        if group not in names and all(name in builders for name in components):
            names[group] = functools.partial(_build_group, [builders[name] for name in components])
    return names


def _build_group(builders: list[Callable[[], Operator]]) -> list[Operator]:
    return [build() for build in builders]


def _spinor_operators(site: "Site") -> dict[str, Operator]:
    """The standard operators of a site in the dipole or the classical mode, the user's included."""
    spin = _spin_components(site)
    operators = dict(zip(algebra.DIPOLES, spin))
    operators |= zip(algebra.QUADRUPOLES, _quadrupoles(site))
    for number, component in enumerate(spin, 1):
        operators[f"G{number}"] = component * (1 / (site.spin or 1))  # the Pauli moments are the direction n = S / s
    return operators | site._user_operators


def _spin_components(site: "Site") -> list[Operator]:
    """Sx, Sy and Sz as the generators of rotations, whatever the user has given those names to."""
    site_algebra = site._algebra
    if isinstance(site_algebra, MatrixAlgebra):
        assert site._space.generators is not None
        return [Operator.from_matrix(matrix, [site_algebra]) for matrix in site._space.generators]
    # In a `DipoleAlgebra` a label lists the components that are multiplied, with 1, 2, 3 for x, y, z.
    products = [Product(labels=((0, (axis,)),)) for axis in (1, 2, 3)]
    return [Operator({product: 1}, [site_algebra]) for product in products]


def _quadrupoles(site: "Site") -> list[Operator]:
    """Qz2, Qx2y2, Qxy, Qyz and Qzx."""
    x, y, z = _spin_components(site)
    return [
        (2 * z * z - x * x - y * y) * 3**-0.5,
        x * x - y * y,
        x * y + y * x,
        y * z + z * y,
        z * x + x * z,
    ]


def derived_names(site: "Site") -> dict[str, Meaning]:
    """Sp, Sm and the Stevens operators, if the site is one spin that fills all its levels.

    A spin that is given by its own matrices gets its quadrupoles in this way too.
    """
    if not site._space.is_one_spin:
        return {}
    spin = site.spin or (site.dimension - 1) / 2

    def ladder(factor_of_y: complex) -> Operator:
        x, y, _ = _spin_components(site)
        return x + y * factor_of_y

    def quadrupole(number: int) -> Operator:
        return _quadrupoles(site)[number]

    def crystal_field(name: str) -> Operator:
        is_classical = site.mode == "classical"
        x, y, z = _spin_components(site)
        spin_squared = spin * spin if is_classical else spin * (spin + 1)
        return Operator.of(stevens(name, x, y, z, spin_squared, is_classical))

    names: dict[str, Meaning] = {"Sp": functools.partial(ladder, 1j), "Sm": functools.partial(ladder, -1j)}
    if site.spin is None:
        names |= {name: functools.partial(quadrupole, number) for number, name in enumerate(algebra.QUADRUPOLES)}
        names["Q"] = functools.partial(_quadrupoles, site)
    return names | {name: functools.partial(crystal_field, name) for name in STEVENS}


def operator_entries(value: object, key: str) -> list[object]:
    """The formulas and matrices in `value`, which is one of these or a list of them."""
    value = inputs.listed(value)
    if isinstance(value, str):
        return [value]
    if not isinstance(value, list) or not value:
        raise InputError(key, f'expected an operator such as "Sz", or a matrix, not {value!r}.')
    # A matrix is a list too. Its first element is a row of numbers, which is neither a formula nor a matrix.
    first = inputs.listed(value[0])
    if isinstance(first, str) or _starts_with_a_list(first):
        return [entry for part in value for entry in operator_entries(part, key)]
    return [value]


def _starts_with_a_list(value: object) -> bool:
    return isinstance(value, list) and len(value) > 0 and isinstance(inputs.listed(value[0]), list)


def matrix_operator(value: object, key: str, sites: Sequence["Site | None"]) -> Operator:
    """The operator of a Hermitian matrix on the tensor product of some sites."""
    algebras = [site._algebra for site in sites if site and isinstance(site._algebra, MatrixAlgebra)]
    if len(algebras) < len(sites):
        raise InputError(key, 'a matrix needs sites in the SU(N) mode. Write a formula, such as "Sz**2".')
    size = int(np.prod([site_algebra.basis.shape[-1] for site_algebra in algebras]))
    return Operator.from_matrix(read_matrix(value, key, size), algebras)


def read_matrix(value: object, key: str, size: int) -> np.ndarray:
    """A complex (size, size) matrix. It must be Hermitian up to rounding, and is made exactly so."""
    matrix = _read_complex_rows(value, key)
    if matrix.shape != (size, size):
        raise InputError(key, f"the matrix is {matrix.shape[0]} x {matrix.shape[1]}. Give a {size} x {size} one.")
    if not algebra.is_hermitian(matrix):
        raise InputError(key, "the matrix is not Hermitian. Make each element the conjugate of its mirror image.")
    return (matrix + matrix.conj().T) / 2


def _read_complex_rows(value: object, key: str) -> np.ndarray:
    """Rows of plain finite numbers need no reading one by one, which long lists of bonds would wait for."""
    rows = inputs.listed(value)
    if isinstance(rows, list) and all(_is_plain_row(row, len(rows)) for row in rows):
        matrix = np.array(rows, complex)
        if (np.abs(matrix) < MAX_ELEMENT).all():
            return matrix
    return inputs.rows(value, key, complex_allowed=True)


def _is_plain_row(row: object, length: int) -> bool:
    return isinstance(row, list) and len(row) == length and set(map(type, row)) <= {float, complex}
