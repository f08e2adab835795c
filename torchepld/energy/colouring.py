"""Colours for schemes that move some variables while all others stand still: none shares a term with its own colour.

This generalises the checkerboard. A *group* is what a site moves at once, and a *unit* is a group on one sublattice.
The units of all cells are the vertices of a graph, whose edges join those that stand in one monomial. The graph is
coloured greedily on a small *tile* of cells, and the tile is repeated over the lattice.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..crystal.grid import grid_offset
from ..crystal.lattice import Lattice
from .coefficient import Coefficient
from .phonons.modes import ModeSet
from .polynomial import Energy, Monomial, Offset, Role, difference
from .system import System

MAX_TILE_CELLS = 4096  # cells; a larger tile is slow to colour, so a smaller one with seams is taken instead
ELECTRONS = 0  # the number of their group
NO_COLOUR = -1.0  # of a site that does not have the group

Unit = tuple[int, int]  # the number of a group, and a sublattice
PlacedUnit = tuple[Unit, Offset]  # a unit, and the offset of its cell


class Edge(NamedTuple):
    """In every cell, `unit` shares a monomial with the `other` that is `step` away on the grid."""

    unit: Unit
    other: Unit
    step: Offset


@dataclass(frozen=True, eq=False)
class Group:
    """What a site moves at once: its electrons, or some slots of a set of modes that share no term.

    Attributes:
        modes: The set of modes, or None for the electrons.
        slots: Those of the set's slots that belong to the group.
        sublattices: Those that have the group.
        colours: Per site, its colour; -1 where the group does not exist.
        degree: That of the energy in one site's variables of the group.
        nonlinear_key: A term that is not linear in them, other than a mode's own energy; or "".
    """

    modes: ModeSet | None
    slots: tuple[int, ...]
    sublattices: list[int]
    colours: Coefficient
    degree: int
    nonlinear_key: str


@dataclass(frozen=True, eq=False)
class Colouring:
    """The groups with their colours. The electrons' group is the first."""

    groups: list[Group]
    count: int  # of the colours, which all groups share
    tile: tuple[int, ...]  # the cells after which the colours repeat


class _Contents(NamedTuple):
    """The variables of a group, as in `Group`."""

    modes: ModeSet | None
    slots: tuple[int, ...]

    def exist_on(self, sublattice: int) -> bool:
        return self.modes is None or any(self.modes.has(sublattice, slot) for slot in self.slots)


class _Graph(NamedTuple):
    """How the groups stand in the energy."""

    edges: set[Edge]  # each is listed from both of its ends
    degrees: list[int]  # by group
    nonlinear_keys: list[str]  # by group


def colour(system: System, energy: Energy, moving: list[ModeSet]) -> Colouring:
    """Colour the electrons and the `moving` modes, so that no two of one colour share a monomial of the `energy`."""
    lattice = system.lattice
    contents = [_Contents(None, ())]
    for modes in moving:
        contents += [_Contents(modes, slots) for slots in _slot_groups(modes, energy)]
    graph = _graph(lattice, energy, contents)

    units: list[Unit] = []
    for sublattice in system.sublattices:
        units += [(number, sublattice) for number, content in enumerate(contents) if content.exist_on(sublattice)]
    table, tile = _colour_greedily(lattice, units, graph.edges)

    groups = []
    for number, (modes_of_group, slots) in enumerate(contents):
        sublattices = [sublattice for group, sublattice in units if group == number]
        by_site = np.full((lattice.cells, len(system.sites)), NO_COLOUR)
        for sublattice in sublattices:
            by_site[:, sublattice] = table[:, units.index((number, sublattice))]
        colours = Coefficient.constant(by_site)
        degree = graph.degrees[number]
        groups.append(Group(modes_of_group, slots, sublattices, colours, degree, graph.nonlinear_keys[number]))
    return Colouring(groups, int(table.max()) + 1, tile)


def is_own_image(lattice: Lattice, offset: Offset) -> bool:
    """Whether the cell at `offset` is the cell itself, as it may be around a small periodic lattice."""
    if not any(offset):
        return True
    for step, size, periodic in zip(grid_offset(lattice, offset), lattice.size, lattice.periodic):
        net_step = step % size if periodic else step
        if net_step:
            return False
    return True


def _slot_groups(modes: ModeSet, energy: Energy) -> list[tuple[int, ...]]:
    """All slots of the set in one group; or each by itself, if any monomial holds two of them."""
    for interaction in energy:
        for monomial in interaction.polynomial:
            slots = {variable.component.number for variable in monomial if variable.is_coordinate}
            if len(slots.intersection(modes.slots)) > 1:
                return [(slot,) for slot in modes.slots]
    return [tuple(modes.slots)]


def _graph(lattice: Lattice, energy: Energy, contents: list[_Contents]) -> _Graph:
    """Read the edges off the monomials, and how often each unit stands in them."""
    group_of_slot = {slot: number for number, content in enumerate(contents) for slot in content.slots}
    edges: set[Edge] = set()
    degrees = [1] * len(contents)
    nonlinear_keys = [""] * len(contents)
    for interaction in energy:
        # Monomials that differ only in their operators give the same edges.
        for factors in {_moving_factors(monomial, group_of_slot) for monomial in interaction.polynomial}:
            for unit, origin in set(factors):
                power = 0
                for other, offset in factors:
                    step = difference(offset, origin)
                    if other == unit and is_own_image(lattice, step):
                        power += 1
                    else:
                        edges.add(Edge(unit, other, grid_offset(lattice, step)))
                group, _ = unit
                degrees[group] = max(degrees[group], power)
                if power > 1 and interaction.role != Role.HARMONIC:
                    nonlinear_keys[group] = interaction.key
    return _Graph(edges, degrees, nonlinear_keys)


def _moving_factors(monomial: Monomial, group_of_slot: dict[int, int]) -> tuple[PlacedUnit, ...]:
    """The unit of each factor that belongs to a group."""
    factors = []
    for variable in monomial:
        if variable.is_electronic:
            group = ELECTRONS
        elif variable.is_coordinate and variable.component.number in group_of_slot:
            group = group_of_slot[variable.component.number]
        else:
            continue
        unit = (group, variable.sublattice)
        factors.append((unit, variable.offset))
    return tuple(factors)


def _colour_greedily(lattice: Lattice, units: list[Unit], edges: set[Edge]) -> tuple[np.ndarray, tuple[int, ...]]:
    """The (cells, units) colours, and the tile on which they were found.

    Each vertex in turn takes the lowest colour that none of its earlier neighbours has.
    """
    classes, tile = _choose_tile(lattice, edges)
    colours: list[int] = []
    for neighbours in _earlier_neighbours(classes, tile, units, edges):
        taken = {colours[neighbour] for neighbour in neighbours}
        colours.append(min(set(range(len(neighbours) + 1)) - taken))
    on_tile = np.reshape(colours, (*tile, -1))
    return on_tile[np.ix_(*classes)].reshape(lattice.cells, -1), tile


def _choose_tile(lattice: Lattice, edges: set[Edge]) -> tuple[list[np.ndarray], tuple[int, ...]]:
    """The `_classes` of the cells along each direction, and how many there are of them."""
    steps = [(0,) * lattice.dimensions, *(edge.step for edge in edges)]
    reaches = np.abs(steps).max(0).tolist()
    for seam in (False, True):
        directions = zip(lattice.size, reaches, lattice.periodic)
        classes = [_classes(size, reach, periodic, seam) for size, reach, periodic in directions]
        tile = tuple(int(along.max()) + 1 for along in classes)
        if math.prod(tile) <= MAX_TILE_CELLS:
            break
    return classes, tile


def _classes(size: int, reach: int, periodic: bool, seam: bool) -> np.ndarray:
    """(size,): the place in the tile of each cell along a direction. Cells of one class get the same colours.

    The period must exceed the `reach` of the edges, and around a ring it must divide the `size`. That can make it as
    long as the ring. A `seam` avoids this: the shortest period repeats, and the last cells get classes of their own.
    """
    shortest = reach + 1
    periods = (period for period in range(shortest, size) if not periodic or size % period == 0)
    period = next(periods, size)
    seam_length = shortest + size % shortest
    if not seam or period <= shortest + seam_length:
        return np.arange(size) % period
    return np.concatenate([np.arange(size - seam_length) % shortest, shortest + np.arange(seam_length)])


def _earlier_neighbours(
    classes: list[np.ndarray], tile: tuple[int, ...], units: list[Unit], edges: set[Edge]
) -> list[set[int]]:
    """For each vertex of the tile, numbered by (cell, unit), its neighbours that have a lower number."""
    number_of = {unit: number for number, unit in enumerate(units)}
    earlier: list[set[int]] = [set() for _ in range(math.prod(tile) * len(units))]
    by_step = sorted(edges, key=lambda edge: edge.step)
    for step, edges_of_step in itertools.groupby(by_step, lambda edge: edge.step):
        here, there = _cells_a_step_apart(classes, tile, step)
        for edge in edges_of_step:
            vertices = here * len(units) + number_of[edge.unit]
            neighbours = there * len(units) + number_of[edge.other]
            for vertex, neighbour in zip(vertices.tolist(), neighbours.tolist()):
                if neighbour < vertex:  # the opposite case is met when the edge is taken from its other end
                    earlier[vertex].add(neighbour)
    return earlier


def _cells_a_step_apart(
    classes: list[np.ndarray], tile: tuple[int, ...], step: Offset
) -> tuple[np.ndarray, np.ndarray]:
    """(pairs,) each: the cells of the tile that stand for two cells of the lattice which are `step` apart."""
    here = np.zeros(1, np.int64)
    there = np.zeros(1, np.int64)
    for along, length, shift in zip(classes, tile, step):
        has_no_seam = np.array_equal(along, np.arange(len(along)) % length)
        if has_no_seam:  # the tile then closes on itself, at an open edge too
            along = np.arange(length)
        starts, ends = np.unique([along, np.roll(along, -shift)], axis=1)
        # Every pair along this direction combines with every pair along the earlier ones.
        here = (here[:, None] * length + starts).ravel()
        there = (there[:, None] * length + ends).ravel()
    return here, there
