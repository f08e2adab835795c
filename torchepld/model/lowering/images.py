"""`between` and `at`: symmetry carries a term from one site, bond or cluster to all its images.

A term must be unchanged by the operations that keep its own place. One that is not is refused.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...algebra.operator_sum import Operator, Product, collect
from ...algebra.rotation import Expectation, Point, Turn, generic_point, value_at
from ...algebra.stevens import RANKS
from ...crystal.bonds import read_ends
from ...crystal.forms import matrix_form, matrix_text, position_text, stevens_form, stevens_text, sum_text
from ...crystal.symmetry import Orbit
from ...errors import InputError, warn
from ..site import ENDS, Site, algebras_of, spaces_of
from .operators import OF_BOND
from .placement import Carried, End, Placement, Places

if TYPE_CHECKING:
    from .lowering import Lowering

# How much an operation may change a term, relative to its size.
EXACT = 1e-7
SMALL = 1e-4  # what four typed digits can cause
ROUNDED = 3e-3  # what three can; allowed only if each number is that near to an allowed one
POINTS = 24


def image_places(lowering: "Lowering", key: str, term: Any, name: str, counts: range) -> Places:
    """The orbit of the positions under the term's key `name`, of which there must be one of `counts`."""
    for other in ("shell", "offsets", "sublattices"):
        if getattr(term, other, None) is not None:
            raise InputError(f"{key}.{other}", f"{name} says where the term acts by itself. Keep one of them.")
    ends = read_ends(lowering.lattice, getattr(term, name), f"{key}.{name}", counts)
    orbit = lowering.symmetry.orbit(ends, f"{key}.{name}")
    placements = [
        Placement(tuple(map(End, image.atoms, image.offsets)), Carried(orbit, image.rotation)) for image in orbit.images
    ]
    return Places(lowering.lattice, placements)


def warn_if_repeated(lowering: "Lowering", key: str, places: Places, operator: Any) -> None:
    """Symmetry supplies the images, so listing one of them as well counts the whole class twice."""
    crystal = lowering.lattice.crystal

    def shape(placement: Placement) -> tuple[Any, ...]:
        origin = np.array(min(placement.ends).offset)
        return tuple(sorted((end.atom, *(end.offset - origin).tolist()) for end in placement.ends))

    shapes = [shape(placement) for placement in places.placements]
    values = lowering.given_text(key, "strength", "where")
    earlier = lowering.seen.setdefault((min(shapes), values, repr(operator)), key)
    if earlier != key:
        atoms = "-".join(crystal.labels[end.atom] or "site" for end in places.placements[0].ends)
        warn(f"{key} repeats {earlier} on the same class ({atoms}), which now counts twice. Symmetry gives the images.")


def allowed(
    lowering: "Lowering", key: str, operators: list[Operator], orbit: Orbit, sites: Sequence[Site | None], modes: bool
) -> list[Operator]:
    """The operators, made exactly symmetric if rounding has left them nearly so.

    If each couples to one of a set of equal `modes`, these may turn too, so only the sum of squares has to stay.
    """
    algebras = algebras_of(sites)
    terms = [operator.expectation() for operator in operators]
    used = {each for part in terms for product in part for each in (*product.labels, *product.coordinates)}
    for end, name in used:
        if isinstance(name, int) and (site := sites[end]) and not site._space.is_one_spin:
            raise InputError(
                key, "how a site turns is known only if it is one spin and no more. Give site.spin, or use offsets."
            )
    of_first_bond = sorted(str(name) for end, name in used if end == OF_BOND)
    if of_first_bond and any(set(order[:2]) != {0, 1} for _, order in orbit.stabiliser):
        raise InputError(
            key,
            f"{of_first_bond[0]} is that of a cluster's first two sites, and symmetry takes those to other sites of "
            "this cluster. Write it with the displacements u_i, u_j, u_k, or use a [[bond]], or offsets.",
        )
    turns = [Turn(rotation, spaces_of(sites), order) for rotation, order in orbit.stabiliser]
    point = generic_point(algebras, {name for _, name in used if isinstance(name, str)}, POINTS)
    evaluate = _evaluator(lowering, key, terms, modes)
    original = evaluate(point)
    size = np.linalg.norm(original - original.mean(1, keepdims=True), axis=1) + 1e-6 * np.abs(original).max(1) + 1e-300
    changes = [(np.linalg.norm(evaluate(turn.point(point, used)) - original, axis=1) / size).max() for turn in turns]
    if (change := max(changes)) < 1e-12:
        return operators
    if modes:
        if change > ROUNDED:
            raise _forbidden(key, orbit, int(np.argmax(changes)), sites, None)
        return operators
    (operator,) = operators
    mean = collect((product, x / len(turns)) for turn in turns for product, x in turn.operator(operator).terms.items())
    if change > ROUNDED or (change > SMALL and not _each_is_near(terms[0], mean)):
        raise _forbidden(key, orbit, int(np.argmax(changes)), sites, mean)
    if change > EXACT:
        warn(f"{key} misses its symmetry by {change:.0e}. That is taken for rounding, and the allowed part is used.")
    return [Expectation(mean, algebras)]


def _evaluator(
    lowering: "Lowering", key: str, terms: list[dict[Product, float]], squares: bool
) -> Callable[[Point], np.ndarray]:
    """Gives (cases, numbers). Parameters have their values, so A Sx Sx + B Sy Sy may be allowed where A = B."""
    parts: dict[tuple[str, ...], list[dict[Product, float]]] = defaultdict(lambda: [{} for _ in terms])
    parts[()]
    for number, operator in enumerate(terms):
        for product, factor in operator.items():
            parts[product.symbols][number][product] = factor
    members, random = lowering.sweep.one_per_point(), np.random.default_rng(0)
    weights = np.ones((3, len(members.index), len(parts)))
    for column, symbols in enumerate(parts):
        if value := lowering.symbol_value(key, symbols, lowering.everywhere):
            if value.timed or value.per_place or value.initial(members).requires_grad:  # it may be anything
                weights[..., column] = random.normal(size=(3, 1)) * (value.bound(members, 1.0).largest or 1.0)
            else:
                weights[..., column] = value.initial(members)[:, 0].numpy()
    cases = np.unique(weights.reshape(-1, len(parts)), axis=0)

    def evaluate(point: Point) -> np.ndarray:
        values = np.array([[value_at(each, point) + np.zeros(POINTS) for each in part] for part in parts.values()])
        values = np.tensordot(cases, values, 1)  # (cases, operators, points)
        return (values * np.roll(values, 1, -1)).sum(1) if squares else values[:, 0]

    return evaluate


def _each_is_near(given: dict[Product, float], mean: dict[Product, complex]) -> bool:
    largest = max(map(abs, given.values()))
    return all(
        abs(given.get(product, 0) - mean.get(product, 0)) <= ROUNDED * abs(given.get(product, 0)) + SMALL * largest
        for product in {*given, *mean}
    )


def _forbidden(
    key: str, orbit: Orbit, culprit: int, sites: Sequence[Site | None], mean: dict[Product, complex] | None
) -> InputError:
    rotation, order = orbit.stabiliser[culprit]
    place = {1: "site", 2: "bond"}.get(len(sites), "cluster")
    moves = "" if list(order) == sorted(order) else " and swaps its ends" if len(sites) == 2 else " and permutes it"
    text = f"symmetry forbids this term: it changes under {_operation_text(rotation)}, which keeps the {place}{moves}."
    if mean is not None and (part := _operator_text(mean, sites)):
        text += f" Its allowed part is {part}."
    if len(sites) == 2 and all(sites):
        text += f" The allowed exchange is {matrix_text(matrix_form(orbit))}."
    elif len(sites) == 1 and (site := sites[0]):
        ranks = [rank for rank in RANKS if rank <= 2 * (site._space.spin or 0) or site.mode == "classical"]
        forms = [stevens_text(form) for rank in ranks if (form := stevens_form(orbit, rank))]
        text += f" The allowed crystal field is {' + '.join(forms) or 0}."
    by_hand = "sublattices" if len(sites) == 1 else "offsets"
    return InputError(key, f"{text} For a lower symmetry, add atoms or give lattice.spacegroup, or use {by_hand}.")


def _operation_text(rotation: np.ndarray) -> str:
    from scipy.spatial.transform import Rotation

    proper = np.linalg.det(rotation) > 0
    turn = Rotation.from_matrix(rotation if proper else -rotation).as_rotvec(degrees=True)
    if not (angle := round(float(np.linalg.norm(turn)))):
        return "inversion"
    axis = ", ".join(f"{x:g}" for x in (turn / np.abs(turn).max()).round(3) + 0.0)
    if angle == 180 and not proper:
        return f"the mirror normal to [{axis}]"
    return f"the turn by {angle} degrees about [{axis}]" + ("" if proper else " with inversion")


def _operator_text(terms: dict[Product, complex], sites: Sequence[Site | None]) -> str | None:
    """If it is short, and all its factors have names."""
    suffixes = dict(enumerate(ENDS if len(sites) > 1 else ("",)))
    weights = {}
    for product, factor in terms.items():
        names = [name + suffixes.get(end, "") for end, name in product.coordinates]
        for end, index in product.labels:
            site = sites[end]
            assert site is not None
            if site.mode == "SU(N)":
                matrix = site._algebra.basis[index]
                found = next((name for name, each in site._matrices.items() if np.allclose(each, matrix)), None)
            else:
                found = "S" + "xyz"[index - 1] if sum(at == end for at, _ in product.labels) == 1 else None
                factor /= site.spin or 1
            if found is None:
                return None
            names.append(found + suffixes[end])
        if names:
            weights[" * ".join([*product.symbols, *names])] = factor.real
    return sum_text(weights) if len(weights) <= 12 else None


def images_text(lowering: "Lowering", places: Places) -> str:
    basis = lowering.lattice.crystal.basis
    ends = [position_text(basis[end.atom] + end.offset) for end in places.placements[0].ends]
    return f" {'between' if ends[1:] else 'at'} {', '.join(ends)} and its images, {len(places.placements)} a cell"
