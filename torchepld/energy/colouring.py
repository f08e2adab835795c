"""Colours for schemes that move some variables while all others stand still: none shares a term with its own colour."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..crystal.grid import grid_offset
from ..crystal.lattice import Lattice
from .coefficient import Coefficient
from .phonons.modes import ModeSet
from .polynomial import MOMENT, PRESENCE, Energy, Monomial, Offset, Role, Variable, difference
from .system import System

LARGE_TILE = 4096  # cells
Unit = tuple[int, int]  # the number of a group, and a sublattice
Edge = tuple[Unit, Unit, Offset]


@dataclass(frozen=True, eq=False)
class Group:
    """What a site moves at once: its electrons, or some `slots` of a set of `modes` that share no term."""

    modes: ModeSet | None
    slots: tuple[int, ...]
    sublattices: list[int]
    colours: Coefficient  # per site
    degree: int  # of the energy in one site's variables of the group
    nonlinear_key: str  # a term that is not linear in them, other than a mode's own energy; or ""


@dataclass(frozen=True, eq=False)
class Colouring:
    groups: list[Group]
    count: int
    tile: tuple[int, ...]  # the cells after which the colours repeat


def is_own_image(lattice: Lattice, offset: Offset) -> bool:
    """Whether the cell at `offset` is the cell itself."""
    if not any(offset):
        return True
    steps = grid_offset(lattice, offset)
    return all(
        step % size == 0 if wraps else not step for step, size, wraps in zip(steps, lattice.size, lattice.periodic)
    )


def _slot_groups(modes: ModeSet, energy: Energy) -> list[tuple[int, ...]]:
    for interaction in energy:
        for monomial in interaction.polynomial:
            slots = {each.component.number for each in monomial if each.is_coordinate}
            if len(slots.intersection(modes.slots)) > 1:
                return [(slot,) for slot in modes.slots]
    return [tuple(modes.slots)]


def colour(system: System, energy: Energy, moving: list[ModeSet]) -> Colouring:
    """Of the electrons and the `moving` modes."""
    lattice = system.lattice
    members: list[tuple[ModeSet | None, tuple[int, ...]]] = [(None, ())]
    members += [(modes, slots) for modes in moving for slots in _slot_groups(modes, energy)]
    group_of_slot = {slot: number for number, (_, slots) in enumerate(members) for slot in slots}

    def group_of(variable: Variable) -> int | None:
        if variable.is_coordinate:
            return group_of_slot.get(variable.component.number)
        return 0 if variable.component.kind == MOMENT and variable.component != PRESENCE else None

    def units(monomial: Monomial) -> tuple[tuple[Unit, Offset], ...]:
        return tuple(((group, v.sublattice), v.offset) for v in monomial if (group := group_of(v)) is not None)

    edges: set[Edge] = set()
    degrees, nonlinear = [1] * len(members), [""] * len(members)
    for interaction in energy:
        for ends in set(map(units, interaction.polynomial)):
            for unit, origin in set(ends):
                steps = [(other, difference(offset, origin)) for other, offset in ends]
                others = [(other, step) for other, step in steps if other != unit or not is_own_image(lattice, step)]
                edges.update((unit, other, grid_offset(lattice, step)) for other, step in others)
                degrees[unit[0]] = max(degrees[unit[0]], len(ends) - len(others))
                if len(ends) - len(others) > 1 and interaction.role != Role.HARMONIC:
                    nonlinear[unit[0]] = interaction.key
    holders = [
        [b for b in system.sublattices if modes is None or any(modes.has(b, slot) for slot in slots)]
        for modes, slots in members
    ]
    listed = sorted(((number, b) for number, each in enumerate(holders) for b in each), key=lambda unit: unit[::-1])
    table, tile = _greedy(lattice, listed, edges)
    groups = []
    for number, (modes, slots) in enumerate(members):
        colours = np.full((lattice.cells, len(system.sites)), -1.0)
        for sublattice in holders[number]:
            colours[:, sublattice] = table[:, listed.index((number, sublattice))]
        groups.append(
            Group(modes, slots, holders[number], Coefficient.constant(colours), degrees[number], nonlinear[number])
        )
    return Colouring(groups, int(table.max()) + 1, tile)


def _classes(size: int, reach: int, periodic: bool, seam: bool) -> np.ndarray:
    """(size,): cells of one class along a direction get the same colours. A `seam` absorbs what does not divide."""
    period = next((n for n in range(reach + 1, size) if not periodic or size % n == 0), size)
    short = reach + 1
    if not seam or period <= 2 * short + size % short:
        return np.arange(size) % period
    last = size - size % short - short
    return np.concatenate([np.arange(last) % short, short + np.arange(size - last)])


def _greedy(lattice: Lattice, units: list[Unit], edges: set[Edge]) -> tuple[np.ndarray, tuple[int, ...]]:
    """(cells, units) colours, found on a small tile of classes of cells; and the tile."""
    reach = np.abs([(0,) * lattice.dimensions, *(step for _, _, step in edges)]).max(0).tolist()
    for seam in (False, True):
        classes = [_classes(*along, seam) for along in zip(lattice.size, reach, lattice.periodic)]
        tile = tuple(int(each.max()) + 1 for each in classes)
        if math.prod(tile) <= LARGE_TILE:
            break
    number = {unit: n for n, unit in enumerate(units)}
    earlier: list[set[int]] = [set() for _ in range(math.prod(tile) * len(units))]
    for step, alike in itertools.groupby(sorted(edges, key=lambda edge: edge[2]), lambda edge: edge[2]):
        here, there = np.zeros((2, 1), np.int64)
        for along, length, shift in zip(classes, tile, step):
            if np.array_equal(
                along, np.arange(len(along)) % length
            ):  # the tile then closes on itself, at an open edge too
                along = np.arange(length)
            pairs = np.unique([along, np.roll(along, -shift)], axis=1)
            here, there = ((old[:, None] * length + new).ravel() for old, new in zip((here, there), pairs))
        for unit, other, _ in alike:
            ends = here * len(units) + number[unit], there * len(units) + number[other]
            for first, second in zip(*(end.tolist() for end in ends)):
                if second < first:  # every edge is listed from both of its ends
                    earlier[first].add(second)
    found: list[int] = []
    for others in earlier:
        found.append(min(set(range(len(others) + 1)) - {found[other] for other in others}))
    return np.reshape(found, (*tile, -1))[np.ix_(*classes)].reshape(lattice.cells, -1), tile
