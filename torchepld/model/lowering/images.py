"""`between` and `at`: symmetry carries a term from one site, bond or cluster to all its images.

The images make up an *orbit*, and the operations that keep the original place are its *stabiliser*. A term must be
unchanged by these, or else its images would depend on which operation carried it there. One that changes is refused,
with a message from `forbidden.py`.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...algebra.operator_sum import Operator, Product, collect
from ...algebra.rotation import Expectation, Point, Turn, generic_point, value_at
from ...crystal.bonds import read_ends
from ...crystal.forms import position_text
from ...crystal.symmetry import Orbit
from ...errors import InputError, warn
from ..site import Site, algebras_of, spaces_of
from .forbidden import forbidden_term
from .operators import OF_BOND, Symbols
from .placement import Carried, End, Placement, Places

if TYPE_CHECKING:
    from .lowering import Lowering, Term

# How many positions `at` and a bond's `between` may list.
ONE_END = range(1, 2)
TWO_ENDS = range(2, 3)

# How much an operation of the stabiliser may change a term, relative to its size.
MAX_EXACT_CHANGE = 1e-12  # floating-point error: the term is left as it is
MAX_SILENT_CHANGE = 1e-7  # beyond this, the use of its allowed part is warned of
MAX_SMALL_CHANGE = 1e-4  # what four typed digits can cause
MAX_ROUNDING_CHANGE = 3e-3  # what three can; allowed only if each number is that near to an allowed one

TEST_STATES = 24  # the random states at which a term is compared with its images
TEST_VALUES = 3  # the random values that are tried for a symbol that has no fixed one

Terms = dict[Product, float]  # an operator's expectation, as the factor of each product
Factors = set[tuple[int, int | str]]  # moments as (end, index into the basis), and coordinates as (end, name)


def image_places(lowering: "Lowering", key: str, term: "Term", name: str, end_counts: range) -> Places:
    """The orbit of the positions in the term's field `name`, whose number must be one of `end_counts`."""
    for other in ("shell", "offsets", "sublattices"):
        if getattr(term, other, None) is not None:
            raise InputError(f"{key}.{other}", f"{name} says where the term acts by itself. Keep one of them.")
    positions = read_ends(lowering.lattice, getattr(term, name), f"{key}.{name}", end_counts)
    orbit = lowering.symmetry.orbit(positions, f"{key}.{name}")
    placements = []
    for image in orbit.images:
        ends = tuple(End(atom, offset) for atom, offset in zip(image.atoms, image.offsets))
        placements.append(Placement(ends, Carried(orbit, image.rotation)))
    return Places(lowering.lattice, placements)


def images_text(lowering: "Lowering", places: Places) -> str:
    """The end of a term's line in `show`: its first place, and the number of its images."""
    basis = lowering.lattice.crystal.basis
    positions = [position_text(basis[end.atom] + end.offset) for end in places.placements[0].ends]
    preposition = "between" if len(positions) > 1 else "at"
    return f" {preposition} {', '.join(positions)} and its images, {len(places.placements)} a cell"


def warn_if_repeated(lowering: "Lowering", key: str, places: Places, operator: object) -> None:
    """Symmetry supplies the images, so a second term on one of them counts the whole class twice."""
    orbit_name = min(_shape(placement) for placement in places.placements)  # the same whichever image was given
    values = lowering.given_text(key, "strength", "where")
    earlier = lowering.seen.setdefault((orbit_name, values, repr(operator)), key)
    if earlier != key:
        labels = lowering.lattice.crystal.labels
        atoms = "-".join(labels[end.atom] or "site" for end in places.placements[0].ends)
        warn(f"{key} repeats {earlier} on the same class ({atoms}), which now counts twice. Symmetry gives the images.")


def _shape(placement: Placement) -> tuple[tuple[int, ...], ...]:
    """(atom, *offset) of each end, in a form that depends neither on their order nor on the cell that owns them."""
    origin = np.array(min(placement.ends).offset)
    return tuple(sorted((end.atom, *(end.offset - origin).tolist()) for end in placement.ends))


def symmetrised(
    lowering: "Lowering",
    key: str,
    operators: list[Operator],
    orbit: Orbit,
    sites: Sequence[Site | None],
    coupled_to_modes: bool,
) -> list[Operator]:
    """The operators, made exactly symmetric if rounding has left them nearly so. Others are refused.

    There is one operator, unless they are `coupled_to_modes`: each to one of a set of equal modes. Those may turn into
    one another too, so only the sum of the operators' squares has to stay, and they are returned as they are.
    """
    expectations = [operator.expectation() for operator in operators]
    factors = _factors_in(expectations)
    _require_known_turning(key, factors, orbit, sites)

    turns = [Turn(rotation, spaces_of(sites), order) for rotation, order in orbit.stabiliser]
    evaluate = _evaluator(lowering, key, expectations, coupled_to_modes)
    changes = _relative_changes(evaluate, turns, factors, sites)
    change = max(changes)
    worst_operation = int(np.argmax(changes))
    if change < MAX_EXACT_CHANGE:
        return operators
    if coupled_to_modes:
        if change > MAX_ROUNDING_CHANGE:
            raise forbidden_term(key, orbit, worst_operation, sites, None)
        return operators

    (operator,) = operators
    allowed_part = _mean_over(turns, operator)
    if change > MAX_ROUNDING_CHANGE or (change > MAX_SMALL_CHANGE and not _is_rounded(expectations[0], allowed_part)):
        raise forbidden_term(key, orbit, worst_operation, sites, allowed_part)
    if change > MAX_SILENT_CHANGE:
        warn(f"{key} misses its symmetry by {change:.0e}. That is taken for rounding, and the allowed part is used.")
    return [Expectation(allowed_part, algebras_of(sites))]


def _factors_in(expectations: list[Terms]) -> Factors:
    """The moments and coordinates that they depend on."""
    factors: Factors = set()
    for terms in expectations:
        for product in terms:
            factors.update(product.labels, product.coordinates)
    return factors


def _require_known_turning(key: str, factors: Factors, orbit: Orbit, sites: Sequence[Site | None]) -> None:
    """Refuse a term with a factor of which it is not known what symmetry makes."""
    for end, name in factors:
        is_moment = isinstance(name, int)
        site = sites[end] if is_moment else None
        if site is not None and not site._space.is_one_spin:
            raise InputError(
                key, "how a site turns is known only if it is one spin and no more. Give site.spin, or use offsets."
            )
    bond_coordinates = sorted(str(name) for end, name in factors if end == OF_BOND)
    if bond_coordinates and any(set(order[:2]) != {0, 1} for _, order in orbit.stabiliser):
        raise InputError(
            key,
            f"{bond_coordinates[0]} is that of a cluster's first two sites, and symmetry takes those to other sites of "
            "this cluster. Write it with the displacements u_i, u_j, u_k, or use a [[bond]], or offsets.",
        )


def _relative_changes(
    evaluate: Callable[[Point], np.ndarray], turns: list[Turn], factors: Factors, sites: Sequence[Site | None]
) -> list[float]:
    """How much each operation changes a term's values at some random states, in the worst case of its symbols.

    Values are compared, and not factors, since different polynomials can be one function: in the dipole mode
    n . n = 1. The change is relative to how much the term varies from state to state, so a constant cannot hide it.
    """
    coordinates = {name for _, name in factors if isinstance(name, str)}
    states = generic_point(algebras_of(sites), coordinates, TEST_STATES)
    original = evaluate(states)  # (cases, states)
    variation = np.linalg.norm(original - original.mean(1, keepdims=True), axis=1)
    size = variation + 1e-6 * np.abs(original).max(1) + 1e-300  # the last two serve a constant term, and one that is 0
    changes = []
    for turn in turns:
        turned = evaluate(turn.point(states, factors))
        changes.append((np.linalg.norm(turned - original, axis=1) / size).max())
    return changes


def _evaluator(
    lowering: "Lowering", key: str, expectations: list[Terms], coupled_to_modes: bool
) -> Callable[[Point], np.ndarray]:
    """A function from some states to what symmetry must keep there, (cases, states).

    A *case* is one set of values for the symbols. Parameters have their own, at every sweep point, so
    A Sx Sx + B Sy Sy may be allowed where A = B.
    """
    # For each product of symbols, the part of each operator that it multiplies.
    parts: dict[Symbols, list[Terms]] = defaultdict(lambda: [{} for _ in expectations])
    parts[()] = [{} for _ in expectations]  # so that even the operator 0 has a part
    for number, terms in enumerate(expectations):
        for product, factor in terms.items():
            parts[product.symbols][number][product] = factor
    cases = _symbol_cases(lowering, key, list(parts))

    def values_of(part: list[Terms], states: Point) -> list[np.ndarray]:
        return [value_at(terms, states) + np.zeros(TEST_STATES) for terms in part]  # a constant is broadcast

    def evaluate(states: Point) -> np.ndarray:
        by_part = np.array([values_of(part, states) for part in parts.values()])  # (parts, operators, states)
        values = np.tensordot(cases, by_part, 1)  # (cases, operators, states)
        if not coupled_to_modes:
            return values[:, 0]
        # The scalar product of the operators' values in two states stays just if they mix by an orthogonal matrix,
        # which a turn of the modes can undo. Each state is paired with the one before it.
        return (values * np.roll(values, 1, -1)).sum(1)

    return evaluate


def _symbol_cases(lowering: "Lowering", key: str, products: list[Symbols]) -> np.ndarray:
    """(cases, products): the distinct sets of values with which the products of symbols are tried."""
    members = lowering.sweep.one_per_point()
    random = np.random.default_rng(0)
    weights = np.ones((TEST_VALUES, len(members.index), len(products)))
    for column, symbols in enumerate(products):
        value = lowering.symbol_value(key, symbols, lowering.everywhere)
        if value is None:
            continue
        if value.timed or value.per_place or value.initial(members).requires_grad:
            # It may come to be anything, so the term must be symmetric with random values of its size.
            weights[..., column] = random.normal(size=(TEST_VALUES, 1)) * (value.bound(members, 1.0).largest or 1.0)
        else:
            weights[..., column] = value.initial(members)[:, 0].numpy()
    return np.unique(weights.reshape(-1, len(products)), axis=0)


def _mean_over(turns: list[Turn], operator: Operator) -> dict[Product, complex]:
    """The mean of an operator over a group, which projects it onto the part that the group keeps."""
    return collect(
        (product, factor / len(turns)) for turn in turns for product, factor in turn.operator(operator).terms.items()
    )


def _is_rounded(given: Terms, allowed: dict[Product, complex]) -> bool:
    """Whether each given number is an allowed one to three digits. A small term that is forbidden outright is not."""
    largest = max(map(abs, given.values()))
    for product in {*given, *allowed}:
        factor = given.get(product, 0)
        tolerance = MAX_ROUNDING_CHANGE * abs(factor) + MAX_SMALL_CHANGE * largest
        if abs(factor - allowed.get(product, 0)) > tolerance:
            return False
    return True
