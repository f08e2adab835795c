"""The parts of a lattice that nothing couples, such as the layers of a stack without exchange between them.

Each part can be turned on its own at no cost to the others, and has no order in common with them.
"""

import functools

import numpy as np

from ..crystal.grid import shifted_cells
from .polynomial import PRESENCE, Interaction, Offset, difference
from .sweep import Members
from .system import System

Site = tuple[int, Offset]  # a sublattice, and the offset of its cell


def part_of_site(system: System, members: Members) -> np.ndarray:
    """(members, sites): the number of each site's part, counted from 0 in the order of the sites.

    A term that is 0 at t = 0 couples nothing. Long-range terms, and the user's own energies, couple everything.
    """
    shape = (len(members.index), system.lattice.sites)
    if system.long_range or system.extra:
        return np.zeros(shape, np.int64)
    couplings = _couplings(system)
    acts = [_acts_in_cell(interaction, members) for interaction, _ in couplings]

    @functools.cache
    def parts_for(pattern: tuple[bytes, ...]) -> np.ndarray:
        return _connected(system, couplings, [np.frombuffer(row, bool) for row in pattern])

    patterns = [tuple(table[member % len(table)].tobytes() for table in acts) for member in range(shape[0])]
    if len(set(patterns)) == 1:
        return np.broadcast_to(parts_for(patterns[0]), shape)
    return np.stack([parts_for(pattern) for pattern in patterns])


def uncoupled_directions(system: System, member: Members) -> np.ndarray:
    """(n, d): a basis of the wave vectors, in reciprocal lattice units, along which nothing in the model disperses.

    These are the ones at right angles to every translation that a chain of couplings spans.
    """
    dimensions = system.lattice.dimensions
    if system.long_range or system.extra:
        return np.zeros((0, dimensions))
    links = [
        (first[0], second[0], np.array(difference(second[1], first[1])))
        for interaction, pairs in _couplings(system)
        if _acts_in_cell(interaction, member).any()
        for first, second in pairs
    ]
    links += [(target, source, -step) for source, target, step in links]
    # Walk along the couplings, and note the cell in which each sublattice is first met. Meeting it again in another
    # cell shows a translation.
    cell_of: dict[int, np.ndarray] = {}
    translations = [np.zeros(dimensions)]
    for root in system.sublattices:
        waiting = [] if root in cell_of else [root]
        cell_of.setdefault(root, np.zeros(dimensions))
        while waiting:
            here = waiting.pop()
            for _, target, step in (link for link in links if link[0] == here):
                if target not in cell_of:
                    waiting.append(target)
                translations.append(cell_of[here] + step - cell_of.setdefault(target, cell_of[here] + step))
    spanned = np.array(translations)
    sizes, axes = np.linalg.eigh(spanned.T @ spanned)
    return axes.T[sizes < 1e-9]


def _couplings(system: System) -> list[tuple[Interaction, set[tuple[Site, Site]]]]:
    """The interactions that hold several sites in one product, with enough pairs of those sites to connect them."""
    found = []
    for interaction in system.interactions:
        pairs: set[tuple[Site, Site]] = set()
        for monomial in interaction.polynomial:
            first, *others = sorted({each.site for each in monomial if each.component != PRESENCE}) or [(0, ())]
            pairs.update((first, other) for other in others)
        if pairs:
            found.append((interaction, pairs))
    return found


def _acts_in_cell(interaction: Interaction, members: Members) -> np.ndarray:
    """(members | 1, cells | 1): where the interaction's coefficient is not 0."""
    acts = interaction.coefficient.initial(members).detach().numpy() != 0
    return acts if interaction.items is None or acts.shape[1] == 1 else acts[:, interaction.items]


def _connected(
    system: System, couplings: list[tuple[Interaction, set[tuple[Site, Site]]]], acts: list[np.ndarray]
) -> np.ndarray:
    """(sites,): the parts of one member, whose `couplings` act in the (cells | 1,) cells given for each."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    lattice = system.lattice
    cells_at = functools.lru_cache(maxsize=32)(functools.partial(shifted_cells, lattice))
    labels = np.arange(lattice.sites)
    # One pair at a time keeps the memory low, and the nearest few usually connect everything.
    for (_, pairs), acting in zip(couplings, acts):
        for pair in sorted(pairs):
            cells = np.stack([cells_at(offset) for _, offset in pair])
            sites = cells * len(system.sites) + np.array([[sublattice] for sublattice, _ in pair])
            ends = labels[sites[:, acting & (cells >= 0).all(0)]]
            count = labels.max() + 1
            graph = coo_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(count, count))
            labels = connected_components(graph, directed=False)[1][labels]
            if not labels.any():
                return labels.astype(np.int64)
    return labels.astype(np.int64)
