"""The parts of a lattice that nothing couples, such as the layers of a stack without exchange between them.

Each part can be turned on its own at no cost to the others, and has no order in common with them. The parts are the
connected components of the graph in which two sites are joined if they stand in one product of the polynomial.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..crystal.grid import shifted_cells
from .polynomial import PRESENCE, Interaction, RelativeSite, difference
from .sweep import Members
from .system import System

ZERO_EIGENVALUE = 1e-9  # of a matrix of whole numbers; a smaller one is rounding
MAX_CACHED_OFFSETS = 32  # each takes an array over all cells


class Coupling(NamedTuple):
    """An interaction that holds several sites in one product, with enough pairs of those sites to connect them."""

    interaction: Interaction
    pairs: set[tuple[RelativeSite, RelativeSite]]


class Hop(NamedTuple):
    """A coupling from a site of the sublattice `source` to one of `target`, in the cell at the (d,) `step` from it."""

    source: int
    target: int
    step: np.ndarray


def part_of_site(system: System, members: Members) -> np.ndarray:
    """(members, sites): the number of each site's part, counted from 0 in the order of the sites.

    A term that is 0 at t = 0 couples nothing. Long-range terms, and the user's own energies, couple everything.
    """
    member_count = len(members.index)
    shape = (member_count, system.lattice.sites)
    if system.long_range or system.extra:
        return np.zeros(shape, np.int64)
    couplings = _couplings(system)
    acts_by_coupling = [_acts_in_cell(coupling.interaction, members) for coupling in couplings]

    # A member's pattern says in which cells each coupling acts. Most members share theirs, so it is written as bytes,
    # which can be the key of a cache.
    def pattern_of(member: int) -> tuple[bytes, ...]:
        return tuple(acts[member % len(acts)].tobytes() for acts in acts_by_coupling)

    @functools.cache
    def parts_for(pattern: tuple[bytes, ...]) -> np.ndarray:
        return _connected_parts(system, couplings, [np.frombuffer(row, bool) for row in pattern])

    patterns = [pattern_of(member) for member in range(member_count)]
    if len(set(patterns)) == 1:
        return np.broadcast_to(parts_for(patterns[0]), shape)
    return np.stack([parts_for(pattern) for pattern in patterns])


def uncoupled_directions(system: System, member: Members) -> np.ndarray:
    """(n, d): a basis of the wave vectors, in reciprocal lattice units, along which nothing in the model disperses.

    These are the ones at right angles to every translation that a chain of couplings spans.
    """
    if system.long_range or system.extra:
        return np.zeros((0, system.lattice.dimensions))
    translations = _spanned_translations(system, _hops(system, member))
    eigenvalues, eigenvectors = np.linalg.eigh(translations.T @ translations)
    return eigenvectors.T[eigenvalues < ZERO_EIGENVALUE]


def _hops(system: System, member: Members) -> list[Hop]:
    """Both directions of each pair of sites that is coupled in any cell."""
    forward = []
    for interaction, pairs in _couplings(system):
        if _acts_in_cell(interaction, member).any():
            for (source, source_offset), (target, target_offset) in pairs:
                forward.append(Hop(source, target, np.array(difference(target_offset, source_offset))))
    backward = [Hop(hop.target, hop.source, -hop.step) for hop in forward]
    return forward + backward


def _spanned_translations(system: System, hops: list[Hop]) -> np.ndarray:
    """(n, d): translations that generate all those by which chains of `hops` lead from a site to its own copies.

    It walks along the hops, and notes the cell in which each sublattice is first met. Meeting it again in another cell
    shows a translation.
    """
    dimensions = system.lattice.dimensions
    first_met_in: dict[int, np.ndarray] = {}
    translations = [np.zeros(dimensions)]
    for root in system.sublattices:
        if root in first_met_in:
            continue
        first_met_in[root] = np.zeros(dimensions)
        waiting = [root]
        while waiting:
            here = waiting.pop()
            for hop in hops:
                if hop.source != here:
                    continue
                reached = first_met_in[here] + hop.step
                if hop.target not in first_met_in:
                    first_met_in[hop.target] = reached
                    waiting.append(hop.target)
                translations.append(reached - first_met_in[hop.target])
    return np.array(translations)


def _couplings(system: System) -> list[Coupling]:
    """The interactions that couple sites. Within each product, the first site is paired with each of the others."""
    couplings = []
    for interaction in system.interactions:
        pairs: set[tuple[RelativeSite, RelativeSite]] = set()
        for monomial in interaction.polynomial:
            sites = sorted({variable.site for variable in monomial if variable.component != PRESENCE})
            pairs.update((sites[0], other) for other in sites[1:])
        if pairs:
            couplings.append(Coupling(interaction, pairs))
    return couplings


def _acts_in_cell(interaction: Interaction, members: Members) -> np.ndarray:
    """(members | 1, cells | 1): where the interaction's coefficient is not 0."""
    acts = interaction.coefficient.initial(members).detach().numpy() != 0
    if interaction.items is None or acts.shape[1] == 1:
        return acts
    return acts[:, interaction.items]


def _connected_parts(system: System, couplings: list[Coupling], acts_by_coupling: list[np.ndarray]) -> np.ndarray:
    """(sites,): the parts of one member, whose `couplings` act in the (cells | 1,) cells given for each."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    lattice = system.lattice
    cells_at = functools.lru_cache(maxsize=MAX_CACHED_OFFSETS)(functools.partial(shifted_cells, lattice))
    # Each site starts as a part of its own, and each pair merges the parts that it joins. One pair at a time keeps the
    # memory low, and the nearest few usually connect everything.
    parts = np.arange(lattice.sites)
    for coupling, acts in zip(couplings, acts_by_coupling):
        for pair in sorted(coupling.pairs):
            cells = np.stack([cells_at(offset) for _, offset in pair])  # (2, cells), -1 beyond an open edge
            sites = cells * len(system.sites) + np.array([[sublattice] for sublattice, _ in pair])
            is_joined = acts & (cells >= 0).all(0)
            joined_parts = parts[sites[:, is_joined]]  # (2, bonds)
            count = parts.max() + 1
            graph = coo_array((np.ones(joined_parts.shape[1], bool), tuple(joined_parts)), shape=(count, count))
            _, merged = connected_components(graph, directed=False)
            parts = merged[parts]
            if not parts.any():  # only part 0 is left
                return parts.astype(np.int64)
    return parts.astype(np.int64)
