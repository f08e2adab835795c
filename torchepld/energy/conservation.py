"""Whether the total of a one-site operator is conserved, so that no bath can thermalise it.

The total of X is conserved if turning every site by exp(-i angle X) changes neither H, at any values of the bosons'
coordinates, nor any operator that friction acts on. X may differ between sublattices, as it must between kinds of site.

The change is linear in X, so the conserved X are a null space. Terms on different sets of sites cannot cancel, so each
*cluster* of sites gives conditions of its own, which are taken at a few random states of those sites alone. The cost
thus depends on the unit cell, and on the lattice only through coefficients that vary from place to place.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from ..algebra.operators import gell_mann_matrices
from ..crystal.lattice import shifted_cells
from .evaluation import components_of
from .long_range import LongRange
from .polynomial import MOMENT, PRESENCE, Interaction, Monomial, Offset, Polynomial, Variable, difference, seen_from
from .sweep import Members
from .system import System
from .values import Values

# Of the squared change of a cluster's energy, relative to its size. So an anisotropy of 1e-5 of a bond still counts,
# and the rounding of matrices that were typed with eight digits does not.
NO_CHANGE = 1e-13
NO_PART = 1e-6  # of a unit vector: a smaller part is rounding
SPARE_STATES = 4  # random states beyond the number of unknowns


class Cluster(NamedTuple):
    """The terms on one set of sites."""

    polynomials: list[Polynomial]
    overlaps: np.ndarray  # (members | 1, terms, terms): the sums over cells of the products of their coefficients

    @property
    def sublattices(self) -> list[int]:
        """Those whose moments stand in it."""
        monomials = (monomial for polynomial in self.polynomials for monomial in polynomial)
        return sorted({variable.sublattice for monomial in monomials for variable in monomial if _turns(variable)})


def sources_are_coupled(term: LongRange, members: Members) -> np.ndarray:
    """(members | 1,): whether a long-range term acts on the electrons through its sources, at t = 0 or later."""
    if not components_of(part for source in term.sources for part in source.values()):
        return np.zeros(1, bool)
    stiffness = term.stiffness(Values(members, torch.device("cpu"), torch.float64, detached=True))
    return (stiffness > 0).numpy() | any(coefficient.timed for coefficient in term.coefficients())


class Condition(NamedTuple):
    """What one cluster demands: that X, written in the `bases` of its sublattices, be a null vector of the `form`."""

    bases: dict[int, np.ndarray]  # by sublattice, (generators, candidates)
    form: np.ndarray  # (members | 1, candidates, candidates), positive semi-definite


def conserves_a_moment(system: System, members: Members, time: float) -> np.ndarray:
    """(members | 1,): whether any such total is conserved, with the values of H at this `time`."""
    if system.extra:  # a user's function may break any symmetry
        return np.zeros(1, bool)
    turns = Turns(system)
    # By sublattice, an orthonormal basis of the X that are still candidates. Each cluster narrows those of its own
    # sublattices, which keeps the matrices small in a large unit cell, and settles most models within a few clusters.
    bases = [np.eye(levels**2 - 1) for levels in turns.levels]
    conditions = []
    for cluster in _clusters(system, members, time):
        sublattices = cluster.sublattices
        if not any(bases[b].size for b in sublattices):
            continue
        changes = turns.changes(cluster)
        weights = _weights(cluster, turns)
        if len(weights) == 1:  # the cluster demands the same of all members
            narrowed = _narrowed([bases[b] for b in sublattices], _form(weights, changes)[0])
            for sublattice, basis in zip(sublattices, narrowed):
                bases[sublattice] = basis
        own = {b: bases[b] for b in sublattices}
        conditions.append(Condition(own, _form(weights, changes @ _block_diagonal(list(own.values())))))
        if not any(basis.size for basis in bases):
            return np.zeros(1, bool)

    # The candidates have to meet all conditions at once.
    starts = np.cumsum([0, *(basis.shape[1] for basis in bases)])
    count = max((len(condition.form) for condition in conditions), default=1)
    total = np.zeros((count, starts[-1], starts[-1]))
    for earlier_bases, form in conditions:
        places = np.concatenate([np.arange(starts[b], starts[b + 1]) for b in earlier_bases])
        change_of_basis = _block_diagonal([earlier.T @ bases[b] for b, earlier in earlier_bases.items()])
        total[:, places[:, None], places] += change_of_basis.T @ form @ change_of_basis
    return np.linalg.eigvalsh(total)[:, 0] <= NO_CHANGE


def _weights(cluster: Cluster, turns: "Turns") -> np.ndarray:
    """(members | 1, terms, terms): the overlaps, scaled so that the cluster's energy is of order 1."""
    sizes = np.array([turns.size(polynomial) for polynomial in cluster.polynomials])
    scale = np.einsum("mkk,k->m", cluster.overlaps, sizes**2)
    weights = cluster.overlaps / np.where(scale > 0, scale, 1)[:, None, None]
    is_common = np.allclose(weights, weights[0], rtol=NO_CHANGE / 10, atol=0)  # as in a sweep of its strength alone
    return weights[:1] if is_common else weights


def _form(weights: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """(members | 1, X, X): the squared change of a cluster's energy, from its terms' (terms, states, X) changes."""
    return np.tensordot(weights, np.einsum("ksx,lsy->klxy", changes, changes, optimize=True), 2)


def _narrowed(bases: list[np.ndarray], form: np.ndarray) -> list[np.ndarray]:
    """The `bases` of a cluster's sublattices, without what is part of no null vector of its `form`.

    The form is that of all generators. Within the bases, their rounding would grow from one bond to the next.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(form)
    null_vectors = eigenvectors[:, eigenvalues <= NO_CHANGE]
    ends = np.cumsum([len(basis) for basis in bases])
    narrowed = []
    for basis, parts in zip(bases, np.split(null_vectors, ends[:-1])):
        directions, lengths, _ = np.linalg.svd(parts, full_matrices=False)
        allowed = directions[:, lengths > NO_PART]
        outside = basis - allowed @ (allowed.T @ basis)
        _, distances, combinations = np.linalg.svd(outside, full_matrices=False)
        narrowed.append(basis @ combinations[distances <= NO_PART].T)
    return narrowed


def _block_diagonal(blocks: list[np.ndarray]) -> np.ndarray:
    """Written out, since scipy.linalg is slow to import."""
    return np.block(
        [
            [block if row == column else np.zeros((len(block), other.shape[1])) for column, other in enumerate(blocks)]
            for row, block in enumerate(blocks)
        ]
    )


def _clusters(system: System, members: Members, time: float) -> Iterator[Cluster]:
    """Friction and long-range terms feel each of their operators site by site, so each is a cluster by itself."""
    operators = [
        (term.operators, term.strength.initial(members).ne(0).any(1).numpy() | term.strength.timed)
        for term in system.friction
    ]
    operators += [(term.sources, sources_are_coupled(term, members)) for term in system.long_range]
    for site_operators, acts in operators:
        for operator in site_operators:
            for polynomial in operator.values():
                if any(map(_turns, (variable for monomial in polynomial for variable in monomial))):
                    yield Cluster([polynomial], acts.astype(float).reshape(-1, 1, 1))

    by_support: dict[object, dict[tuple[Interaction, Offset], Polynomial]] = defaultdict(lambda: defaultdict(dict))
    for interaction in system.energy:
        for monomial, factor in interaction.polynomial.items():
            if any(map(_turns, monomial)):
                anchor, support = _support(monomial)
                by_support[support][interaction, anchor][monomial] = factor
    for terms in by_support.values():
        polynomials = [seen_from(polynomial, anchor) for (_, anchor), polynomial in terms.items()]
        tables = [_by_anchor_cell(system, interaction, anchor, members, time) for interaction, anchor in terms]
        coefficients = np.stack(np.broadcast_arrays(*tables), 1)  # (members | 1, terms, cells | 1)
        yield Cluster(polynomials, coefficients @ coefficients.swapaxes(1, 2))


def _turns(variable: Variable) -> bool:
    return variable.component.kind == MOMENT and variable.component != PRESENCE


def _support(monomial: Monomial) -> tuple[Offset, object]:
    """The cell of its first site; and as seen from there, its sites and its factors that do not turn."""
    anchor = min(variable.offset for variable in monomial if _turns(variable))
    moved = [variable._replace(offset=difference(variable.offset, anchor)) for variable in monomial]
    sites = frozenset(variable.site for variable in moved if _turns(variable))
    return anchor, (sites, tuple(variable for variable in moved if not _turns(variable)))


def _by_anchor_cell(
    system: System, interaction: Interaction, anchor: Offset, members: Members, time: float
) -> np.ndarray:
    """(members | 1, cells | 1): the coefficient of the copy of the term whose first site lies in each cell."""
    table = interaction.coefficient.table(np.array([time]), members)[0].detach().numpy()
    if interaction.items is None or table.shape[1] == 1:
        return table[:, :1]
    cells = shifted_cells(system.lattice, difference(system.origin, anchor))  # -1 beyond an open edge
    return table[:, interaction.items[cells]] * (cells >= 0)


class Turns:
    """How polynomials change as the sites turn. The unknowns are the Gell-Mann matrices of each sublattice."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.levels = [space.levels for space in system.spaces]
        self.generators = {levels: gell_mann_matrices(levels) for levels in set(self.levels)}
        self.operator_sizes = [np.abs(operator).max() for operator in system.operators]
        self.random = np.random.default_rng(0)  # the answer does not depend on the states, nor any run on these numbers

    def size(self, polynomial: Polynomial) -> float:
        """About its largest monomial, against which a change counts as rounding."""
        return max(
            abs(factor) * np.prod([self.operator_sizes[v.component.number] for v in monomial if _turns(v)])
            for monomial, factor in polynomial.items()
        )

    def changes(self, cluster: Cluster) -> np.ndarray:
        """(terms, states, generators): d polynomial / d angle at random states, scaled to give means over them."""
        polynomials = cluster.polynomials
        variables = sorted({v for polynomial in polynomials for monomial in polynomial for v in monomial if _turns(v)})
        starts = np.cumsum([0, *(self.levels[b] ** 2 - 1 for b in cluster.sublattices)])
        columns = dict(zip(cluster.sublattices, map(slice, starts, starts[1:])))
        count = starts[-1] + SPARE_STATES

        states: dict[tuple[int, Offset], tuple[np.ndarray, np.ndarray]] = {}
        moments: dict[Variable, np.ndarray] = {}
        rates: dict[Variable, np.ndarray] = {}
        for variable in variables:
            levels = self.levels[variable.sublattice]
            if variable.site not in states:
                states[variable.site] = self._random_states(levels, count)
            c, turned = states[variable.site]
            applied = c @ self.system.operators[variable.component.number][:levels, :levels].T  # O c
            moments[variable] = (c.conj() * applied).sum(1).real
            # With dc = -i X c d angle, the moment changes by 2 Im <O c, X c>.
            rates[variable] = 2 * np.einsum("sa,xas->sx", applied.conj(), turned).imag

        changes = np.zeros((len(polynomials), count, starts[-1]))
        for change, polynomial in zip(changes, polynomials):
            slopes: dict[Variable, np.ndarray] = defaultdict(lambda: np.zeros(count))
            for monomial, factor in polynomial.items():
                turning = [variable for variable in monomial if _turns(variable)]  # the rest is common to the cluster
                for place, variable in enumerate(turning):
                    others = [moments[other] for other in turning[:place] + turning[place + 1 :]]
                    slopes[variable] += factor * np.prod(others, axis=0)
            for variable, slope in slopes.items():
                change[:, columns[variable.sublattice]] += slope[:, None] * rates[variable]
        return changes / np.sqrt(count)

    def _random_states(self, levels: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """c (states, N), and X c for each generator, (generators, N, states)."""
        c = self.random.normal(size=(count, levels)) + 1j * self.random.normal(size=(count, levels))
        c /= np.linalg.norm(c, axis=1, keepdims=True)
        return c, self.generators[levels] @ c.T
