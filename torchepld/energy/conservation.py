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
SPARE_STATES = 4  # random states beyond the number of unknowns


class Cluster(NamedTuple):
    """The terms on one set of sites."""

    polynomials: list[Polynomial]
    overlaps: np.ndarray  # (members | 1, terms, terms): the sums over cells of the products of their coefficients


def sources_are_coupled(term: LongRange, members: Members) -> np.ndarray:
    """(members | 1,): whether a long-range term acts on the electrons through its sources, at t = 0 or later."""
    if not components_of(part for source in term.sources for part in source.values()):
        return np.zeros(1, bool)
    stiffness = term.stiffness(Values(members, torch.device("cpu"), torch.float64, detached=True))
    return (stiffness > 0).numpy() | any(coefficient.timed for coefficient in term.coefficients())


def conserves_a_moment(system: System, members: Members, time: float) -> np.ndarray:
    """(members | 1,): whether any such total is conserved, with the values of H at this `time`."""
    if system.extra:  # a user's function may break any symmetry
        return np.zeros(1, bool)
    turns = Turns(system)
    # A positive semi-definite form, which is 0 on the X that all members conserve.
    common = np.zeros((turns.count, turns.count))
    varying = []
    for number, cluster in enumerate(_clusters(system, members, time), 1):
        columns, changes = turns.changes(cluster.polynomials)
        sizes = np.array([turns.size(polynomial) for polynomial in cluster.polynomials])
        scale = np.einsum("mkk,k->m", cluster.overlaps, sizes**2)
        weights = cluster.overlaps / np.where(scale > 0, scale, 1)[:, None, None]
        if not np.allclose(weights, weights[0], rtol=NO_CHANGE / 10, atol=0):
            varying.append((weights, columns, changes))
            continue
        weighted = np.einsum("kl,lsx->ksx", weights[0], changes)
        common[np.ix_(columns, columns)] += np.tensordot(changes, weighted, ([0, 1], [0, 1]))
        # Most models break every symmetry within their first few clusters, so look now and then.
        if number.bit_count() == 1 and np.linalg.eigvalsh(common)[0] > NO_CHANGE:
            return np.zeros(1, bool)

    eigenvalues, eigenvectors = np.linalg.eigh(common)
    candidates = eigenvectors[:, eigenvalues <= NO_CHANGE]  # (generators, candidates)
    if not candidates.size:
        return np.zeros(1, bool)
    forms = np.zeros((1, candidates.shape[1], candidates.shape[1]))  # (members | 1, ...): what each member adds
    for weights, columns, changes in varying:
        projected = changes @ candidates[columns]
        products = np.einsum("ksx,lsy->klxy", projected, projected, optimize=True)
        forms = forms + np.tensordot(weights, products, 2)
    return np.linalg.eigvalsh(forms)[:, 0] <= NO_CHANGE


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
        self.starts = np.cumsum([0, *(levels**2 - 1 for levels in self.levels)])
        self.count = int(self.starts[-1])
        self.operator_sizes = [np.abs(operator).max() for operator in system.operators]
        self.random = np.random.default_rng(0)  # the answer does not depend on the states, nor any run on these numbers

    def size(self, polynomial: Polynomial) -> float:
        """About its largest monomial, against which a change counts as rounding."""
        return max(
            abs(factor) * np.prod([self.operator_sizes[v.component.number] for v in monomial if _turns(v)])
            for monomial, factor in polynomial.items()
        )

    def changes(self, polynomials: list[Polynomial]) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the generators that act on one cluster, and d polynomial / d angle for each of them.

        The latter is (polynomials, states, generators), at random states, and scaled to give means over the states.
        """
        variables = sorted({v for polynomial in polynomials for monomial in polynomial for v in monomial if _turns(v)})
        sublattices = sorted({variable.sublattice for variable in variables})
        columns = np.concatenate([np.arange(self.starts[b], self.starts[b + 1]) for b in sublattices])
        count = len(columns) + SPARE_STATES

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

        changes = np.zeros((len(polynomials), count, len(columns)))
        for change, polynomial in zip(changes, polynomials):
            slopes: dict[Variable, np.ndarray] = defaultdict(lambda: np.zeros(count))
            for monomial, factor in polynomial.items():
                turning = [variable for variable in monomial if _turns(variable)]  # the rest is common to the cluster
                for place, variable in enumerate(turning):
                    others = [moments[other] for other in turning[:place] + turning[place + 1 :]]
                    slopes[variable] += factor * np.prod(others, axis=0)
            for variable, slope in slopes.items():
                first = int(np.searchsorted(columns, self.starts[variable.sublattice]))
                change[:, first : first + rates[variable].shape[1]] += slope[:, None] * rates[variable]
        return columns, changes / np.sqrt(count)

    def _random_states(self, levels: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """c (states, N), and X c for each generator, (generators, N, states)."""
        c = self.random.normal(size=(count, levels)) + 1j * self.random.normal(size=(count, levels))
        c /= np.linalg.norm(c, axis=1, keepdims=True)
        return c, self.generators[levels] @ c.T
