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
from .polynomial import Interaction, Monomial, Offset, Polynomial, RelativeSite, Variable, difference, seen_from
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
    def variables(self) -> list[Variable]:
        """The moments that stand in it, sorted."""
        monomials = (monomial for polynomial in self.polynomials for monomial in polynomial)
        return sorted({variable for monomial in monomials for variable in _turning(monomial)})

    @property
    def sublattices(self) -> list[int]:
        """Those whose moments stand in it."""
        return sorted({variable.sublattice for variable in self.variables})


class Support(NamedTuple):
    """What the monomials of one cluster have in common. Only such monomials can cancel each other's changes."""

    sites: frozenset[RelativeSite]  # those of the moments
    fixed_factors: Monomial  # those that do not turn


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
        if not any(bases[sublattice].size for sublattice in sublattices):
            continue
        changes = turns.changes(cluster)
        weights = _weights(cluster, turns)
        if len(weights) == 1:  # the cluster demands the same of all members
            narrowed = _narrowed([bases[sublattice] for sublattice in sublattices], _form(weights, changes)[0])
            for sublattice, basis in zip(sublattices, narrowed):
                bases[sublattice] = basis
        bases_of_cluster = {sublattice: bases[sublattice] for sublattice in sublattices}
        changes_of_candidates = changes @ _block_diagonal(list(bases_of_cluster.values()))
        conditions.append(Condition(bases_of_cluster, _form(weights, changes_of_candidates)))
        if not any(basis.size for basis in bases):
            return np.zeros(1, bool)
    return _meets_all(conditions, bases)


def _meets_all(conditions: list[Condition], bases: list[np.ndarray]) -> np.ndarray:
    """(members | 1,): whether some X within the `bases` of all sublattices meets all `conditions` at once.

    Their forms are positive semi-definite, so a null vector of their sum is one of each.
    """
    starts = np.cumsum([0, *(basis.shape[1] for basis in bases)])
    member_count = max((len(condition.form) for condition in conditions), default=1)
    total = np.zeros((member_count, starts[-1], starts[-1]))
    for earlier_bases, form in conditions:
        places = np.concatenate([np.arange(starts[sublattice], starts[sublattice + 1]) for sublattice in earlier_bases])
        # Later clusters may have narrowed the bases in which this form was written.
        overlaps = [earlier.T @ bases[sublattice] for sublattice, earlier in earlier_bases.items()]
        change_of_basis = _block_diagonal(overlaps)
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
    """The matrix with these `blocks` on its diagonal. It is written out, since scipy.linalg is slow to import."""
    rows = []
    for number, block in enumerate(blocks):
        row = [np.zeros((len(block), other.shape[1])) for other in blocks]
        row[number] = block
        rows.append(row)
    return np.block(rows)


def _clusters(system: System, members: Members, time: float) -> Iterator[Cluster]:
    """All clusters, made one by one, since the first few often settle the question."""
    yield from _one_site_clusters(system, members)
    yield from _clusters_of_energy(system, members, time)


def _one_site_clusters(system: System, members: Members) -> Iterator[Cluster]:
    """Friction and long-range terms feel each of their operators site by site, so each is a cluster by itself."""
    operators = [(term.operators, term.strength.is_ever_nonzero(members)) for term in system.friction]
    operators += [(term.sources, sources_are_coupled(term, members)) for term in system.long_range]
    for site_operators, acts in operators:
        for operator in site_operators:
            for polynomial in operator.values():
                if any(_turning(monomial) for monomial in polynomial):
                    yield Cluster([polynomial], acts.astype(float).reshape(-1, 1, 1))


def _clusters_of_energy(system: System, members: Members, time: float) -> Iterator[Cluster]:
    """The monomials of the local energy, grouped by their support. A term is an interaction with an anchor."""
    by_support: dict[Support, dict[tuple[Interaction, Offset], Polynomial]] = defaultdict(lambda: defaultdict(dict))
    for interaction in system.energy:
        for monomial, factor in interaction.polynomial.items():
            if _turning(monomial):
                anchor, support = _support(monomial)
                by_support[support][interaction, anchor][monomial] = factor
    for terms in by_support.values():
        polynomials = [seen_from(polynomial, anchor) for (_, anchor), polynomial in terms.items()]
        tables = [_by_anchor_cell(system, interaction, anchor, members, time) for interaction, anchor in terms]
        coefficients = np.stack(np.broadcast_arrays(*tables), 1)  # (members | 1, terms, cells | 1)
        yield Cluster(polynomials, coefficients @ coefficients.swapaxes(1, 2))


def _turning(monomial: Monomial) -> list[Variable]:
    """Its factors that change when the sites turn."""
    return [variable for variable in monomial if variable.is_electronic]


def _support(monomial: Monomial) -> tuple[Offset, Support]:
    """Its *anchor*, which is the cell of its first site, and its support as seen from there."""
    anchor = min(variable.offset for variable in _turning(monomial))
    moved = [variable._replace(offset=difference(variable.offset, anchor)) for variable in monomial]
    sites = frozenset(variable.site for variable in moved if variable.is_electronic)
    fixed_factors = tuple(variable for variable in moved if not variable.is_electronic)
    return anchor, Support(sites, fixed_factors)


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
        sizes = []
        for monomial, factor in polynomial.items():
            of_operators = [self.operator_sizes[variable.component.number] for variable in _turning(monomial)]
            sizes.append(abs(factor) * np.prod(of_operators))
        return max(sizes)

    def changes(self, cluster: Cluster) -> np.ndarray:
        """(terms, states, generators): d polynomial / d angle at random states, scaled to give means over them."""
        sublattices = cluster.sublattices
        starts = np.cumsum([0, *(self.levels[sublattice] ** 2 - 1 for sublattice in sublattices)])
        columns = {sublattice: slice(start, end) for sublattice, start, end in zip(sublattices, starts, starts[1:])}
        count = starts[-1] + SPARE_STATES
        moments, rates = self._moments_and_rates(cluster.variables, count)

        # The chain rule: d polynomial / d angle is the sum of d polynomial / d moment times d moment / d angle.
        changes = np.zeros((len(cluster.polynomials), count, starts[-1]))
        for change, polynomial in zip(changes, cluster.polynomials):
            slopes: dict[Variable, np.ndarray] = defaultdict(lambda: np.zeros(count))
            for monomial, factor in polynomial.items():
                turning = _turning(monomial)  # the other factors are common to the cluster
                for place, variable in enumerate(turning):
                    others = [moments[other] for other in turning[:place] + turning[place + 1 :]]
                    slopes[variable] += factor * np.prod(others, axis=0)
            for variable, slope in slopes.items():
                change[:, columns[variable.sublattice]] += slope[:, None] * rates[variable]
        return changes / np.sqrt(count)

    def _moments_and_rates(
        self, variables: list[Variable], count: int
    ) -> tuple[dict[Variable, np.ndarray], dict[Variable, np.ndarray]]:
        """At `count` random states: each variable's (states,) values, and (states, generators) d moment / d angle."""
        states: dict[RelativeSite, tuple[np.ndarray, np.ndarray]] = {}
        moments = {}
        rates = {}
        for variable in variables:
            levels = self.levels[variable.sublattice]
            if variable.site not in states:
                states[variable.site] = self._random_states(levels, count)
            c, turned = states[variable.site]
            applied = c @ self.system.operators[variable.component.number][:levels, :levels].T  # O c
            moments[variable] = (c.conj() * applied).sum(1).real
            # With dc = -i X c d angle, the moment changes by 2 Im <O c, X c>.
            rates[variable] = 2 * np.einsum("sa,xas->sx", applied.conj(), turned).imag
        return moments, rates

    def _random_states(self, levels: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """c (states, N), and X c for each generator, (generators, N, states)."""
        c = self.random.normal(size=(count, levels)) + 1j * self.random.normal(size=(count, levels))
        c /= np.linalg.norm(c, axis=1, keepdims=True)
        return c, self.generators[levels] @ c.T
