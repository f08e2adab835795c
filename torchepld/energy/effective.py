"""Integrates Gaussian phonons out. A mode of energy w |a|^2 + V (a + a*) leaves -V^2 / w to the electrons."""

import functools
import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .coefficient import Coefficient
from .long_range import CollectiveModes
from .phonons.modes import LocalModes, ModeSet
from .polynomial import Energy, Interaction, Polynomial, Role, add, multiply, scale, without
from .system import System

MOST_MONOMIALS = 40  # of one V; the square of a longer one costs more than moving the mode itself


class Reduction(NamedTuple):
    energy: Energy  # with the long-range terms' fields, and without the `gaussian` modes
    gaussian: list[LocalModes]
    explicit: list[ModeSet]  # the local modes that stay


def terms_with(system: System, modes: ModeSet | CollectiveModes) -> list[Interaction]:
    """The interactions, other than their own energy, in which these modes stand."""
    return [
        each
        for each in system.interactions
        if each.role == Role.COUPLING
        and any(v.is_coordinate and v.component.number in modes.slots for monomial in each.polynomial for v in monomial)
    ]


def is_gaussian(system: System, modes: ModeSet | CollectiveModes) -> bool:
    """Whether, given the electrons, these modes are Gaussian about their rest with their own frequencies."""
    return all(
        sum(variable.is_coordinate for variable in monomial) == 1
        for each in terms_with(system, modes)
        for monomial in each.polynomial
        if any(variable.is_coordinate and variable.component.number in modes.slots for variable in monomial)
    )


def _sources(system: System, modes: LocalModes) -> dict[tuple[int, int], list[tuple[Interaction, Polynomial]]] | None:
    """By (sublattice, slot), the parts of 2V; or None if the modes' terms are not that simple."""
    found = defaultdict(list)
    for each in terms_with(system, modes):
        parts: dict[tuple[int, int], Polynomial] = defaultdict(dict)
        for monomial, factor in each.polynomial.items():
            place, *others = [n for n, variable in enumerate(monomial) if variable.is_coordinate]
            sublattice, offset, (_, slot) = monomial[place]
            if others or any(offset) or slot not in modes.slots:
                return None
            parts[sublattice, slot][without(monomial, place)] = factor
        for mode, polynomial in parts.items():
            found[mode].append((each, polynomial))
    longest = max((sum(len(polynomial) for _, polynomial in parts) for parts in found.values()), default=0)
    return found if longest <= MOST_MONOMIALS else None


def integrate_out(system: System) -> Reduction:
    energy, gaussian, explicit = list(system.interactions), [], []
    for modes in system.phonons:
        if isinstance(modes, CollectiveModes):
            continue
        sources = _sources(system, modes) if isinstance(modes, LocalModes) else None
        if sources is None or not isinstance(modes, LocalModes):
            explicit.append(modes)
            continue
        gaussian.append(modes)
        own = set(terms_with(system, modes))
        energy = [each for each in energy if each not in own and not _is_own_energy(each, modes)]
        energy += _binding(system, modes, sources)
    return Reduction(tuple(energy), gaussian, explicit)


def _is_own_energy(interaction: Interaction, modes: ModeSet) -> bool:
    return interaction.role == Role.HARMONIC and next(iter(interaction.polynomial))[0].component.number in modes.slots


def _binding(
    system: System, modes: LocalModes, sources: dict[tuple[int, int], list[tuple[Interaction, Polynomial]]]
) -> list[Interaction]:
    squares: dict[tuple[int, Interaction, Interaction], list[Polynomial]] = defaultdict(list)
    for (sublattice, _), parts in sources.items():
        for (left, p), (right, q) in itertools.combinations_with_replacement(parts, 2):
            squares[sublattice, left, right].append(scale(multiply(p, q), -0.25 if left is right else -0.5))
    cells, found = system.lattice.cells, []
    product = functools.cache(Coefficient.product)
    for (sublattice, left, right), polynomials in squares.items():
        by_cell = [
            each.coefficient if each.items is None else each.coefficient.take(each.items) for each in (left, right)
        ]
        inverse = modes.inverse_frequency.take(np.arange(cells) * len(system.sites) + sublattice)
        coefficient = product(*by_cell, inverse)
        items = np.arange(cells) if coefficient.per_place else None
        found.append(Interaction(modes.key, Role.ELECTRONIC, coefficient, add(polynomials), items))
    return [each for each in found if each.polynomial]
