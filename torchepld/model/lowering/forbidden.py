"""The message for a term that symmetry forbids: which operation changes it, and what would be allowed."""

from collections.abc import Sequence

import numpy as np

from ...algebra.operator_sum import Product
from ...algebra.stevens import RANKS
from ...crystal.forms import matrix_form, matrix_text, stevens_form, stevens_text, sum_text
from ...crystal.symmetry import Orbit
from ...errors import InputError
from ..site import Site
from ..site_operators import END_SUFFIXES

MAX_TERMS_SHOWN = 12  # an allowed part with more would be too long to read


def forbidden_term(
    key: str,
    orbit: Orbit,
    operation: int,
    sites: Sequence[Site | None],
    allowed_part: dict[Product, complex] | None,
) -> InputError:
    """The error for a term on ends of the kinds `sites`, which `orbit.stabiliser[operation]` changes."""
    rotation, order = orbit.stabiliser[operation]
    place = {1: "site", 2: "bond"}.get(len(sites), "cluster")
    text = f"symmetry forbids this term: it changes under {_operation_text(rotation)}, which keeps the {place}"
    if list(order) != sorted(order):
        text += " and swaps its ends" if len(sites) == 2 else " and permutes it"
    text += "."

    allowed_text = None if allowed_part is None else _operator_text(allowed_part, sites)
    if allowed_text:
        text += f" Its allowed part is {allowed_text}."
    if len(sites) == 2 and all(sites):
        text += f" The allowed exchange is {matrix_text(matrix_form(orbit))}."
    elif len(sites) == 1 and sites[0] is not None:
        text += f" The allowed crystal field is {_crystal_field_text(orbit, sites[0])}."

    by_hand = "sublattices" if len(sites) == 1 else "offsets"
    return InputError(key, f"{text} For a lower symmetry, add atoms or give lattice.spacegroup, or use {by_hand}.")


def _crystal_field_text(orbit: Orbit, site: Site) -> str:
    """The allowed Stevens terms. Those of a rank above 2s vanish, unless the spin is classical."""
    texts = []
    for rank in RANKS:
        if rank <= 2 * (site._space.spin or 0) or site.mode == "classical":
            form = stevens_form(orbit, rank)
            if form:
                texts.append(stevens_text(form))
    return " + ".join(texts) or "0"


def _operation_text(rotation: np.ndarray) -> str:
    """A Cartesian (3, 3) operation other than the identity, in words."""
    from scipy.spatial.transform import Rotation

    # An improper operation is a proper one times the inversion.
    is_proper = np.linalg.det(rotation) > 0
    rotation_vector = Rotation.from_matrix(rotation if is_proper else -rotation).as_rotvec(degrees=True)
    angle = round(float(np.linalg.norm(rotation_vector)))
    if angle == 0:
        return "inversion"
    direction = (rotation_vector / np.abs(rotation_vector).max()).round(3) + 0.0  # adding 0 turns -0 into 0
    axis = ", ".join(f"{component:g}" for component in direction)
    if is_proper:
        return f"the turn by {angle} degrees about [{axis}]"
    if angle == 180:
        return f"the mirror normal to [{axis}]"
    return f"the turn by {angle} degrees about [{axis}] with inversion"


def _operator_text(terms: dict[Product, complex], sites: Sequence[Site | None]) -> str | None:
    """An expectation as a formula, if it is short and all its factors have names."""
    suffix_of_end = dict(enumerate(END_SUFFIXES if len(sites) > 1 else ("",)))
    weights = {}
    for product, factor in terms.items():
        names = [name + suffix_of_end.get(end, "") for end, name in product.coordinates]  # a bond's own has no suffix
        for end, index in product.labels:
            site = sites[end]
            assert site is not None
            name = _moment_name(site, product, end, index)
            if name is None:
                return None
            names.append(name + suffix_of_end[end])
            if site.mode != "SU(N)":
                factor /= site.spin or 1  # the moment is the direction S / s
        if names:
            weights[" * ".join([*product.symbols, *names])] = factor.real
    return sum_text(weights) if len(weights) <= MAX_TERMS_SHOWN else None


def _moment_name(site: Site, product: Product, end: int, index: int) -> str | None:
    """The name of the operator behind one moment of a product, if there is one."""
    if site.mode == "SU(N)":
        basis_matrix = site._algebra.basis[index]
        return next((name for name, matrix in site._matrices.items() if np.allclose(matrix, basis_matrix)), None)
    # In the dipole mode, a product of one site's moments is not the expectation of the product of its operators.
    moments_at_end = sum(other_end == end for other_end, _ in product.labels)
    return "S" + "xyz"[index - 1] if moments_at_end == 1 else None
