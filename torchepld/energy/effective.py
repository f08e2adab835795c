"""Integrates Gaussian phonons out. A mode of energy w |a|^2 + V (a + a*) leaves -V^2 / w to the electrons.

V is a polynomial in the electrons' moments. Since a + a* = 2 Re a, what multiplies the mode's coordinate is 2V, its
*source*. Completing the square gives the *binding energy* -V^2 / w, and a Gaussian about the rest a = -V / w.
"""

import functools
import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .coefficient import Coefficient
from .long_range import CollectiveModes
from .phonons.modes import LocalModes, ModeSet
from .polynomial import Energy, Interaction, Monomial, Polynomial, Role, add, multiply, scale, without
from .system import System

MAX_MONOMIALS = 40  # of one V; the square of a longer one costs more than moving the mode itself


class Reduction(NamedTuple):
    """A model whose simple local modes have been integrated out."""

    energy: Energy  # with the long-range terms' fields, and without the `gaussian` modes
    gaussian: list[LocalModes]  # those that were integrated out
    explicit: list[ModeSet]  # the local modes that stay


class SourcePart(NamedTuple):
    """What one interaction adds to the source of a mode: its coefficient times this polynomial."""

    interaction: Interaction
    polynomial: Polynomial


Sources = dict[tuple[int, int], list[SourcePart]]  # by the (sublattice, slot) of the mode


def holds_slot(monomial: Monomial, slots: range) -> bool:
    """Whether a coordinate of one of these `slots` stands in the monomial."""
    return any(variable.is_coordinate and variable.component.number in slots for variable in monomial)


def terms_with(system: System, modes: ModeSet | CollectiveModes) -> list[Interaction]:
    """The interactions, other than their own energy, in which these modes stand."""
    terms = []
    for interaction in system.interactions:
        if interaction.role != Role.COUPLING:
            continue
        if any(holds_slot(monomial, modes.slots) for monomial in interaction.polynomial):
            terms.append(interaction)
    return terms


def is_gaussian(system: System, modes: ModeSet | CollectiveModes) -> bool:
    """Whether, given the electrons, these modes are Gaussian about their rest with their own frequencies.

    They are if no coupling multiplies one of their coordinates by a second coordinate.
    """
    for interaction in terms_with(system, modes):
        for monomial in interaction.polynomial:
            coordinates = sum(variable.is_coordinate for variable in monomial)
            if coordinates > 1 and holds_slot(monomial, modes.slots):
                return False
    return True


def integrate_out(system: System) -> Reduction:
    """Replace each set of Einstein modes whose terms are simple enough by its binding energy."""
    energy = list(system.interactions)
    gaussian: list[LocalModes] = []
    explicit: list[ModeSet] = []
    for modes in system.phonons:
        if isinstance(modes, CollectiveModes):
            continue
        if not isinstance(modes, LocalModes):
            explicit.append(modes)
            continue
        sources = _sources(system, modes)
        if sources is None:
            explicit.append(modes)
            continue
        gaussian.append(modes)
        couplings = set(terms_with(system, modes))
        energy = [term for term in energy if term not in couplings and not _is_harmonic_energy(term, modes)]
        energy += _binding_energy(system, modes, sources)
    return Reduction(tuple(energy), gaussian, explicit)


def _sources(system: System, modes: LocalModes) -> Sources | None:
    """The parts of each mode's 2V.

    It is None unless every monomial of their couplings holds just one coordinate, which is that of one of these modes
    in the cell itself. It is also None if a V is too long to be squared.
    """
    sources: Sources = defaultdict(list)
    for interaction in terms_with(system, modes):
        by_mode: dict[tuple[int, int], Polynomial] = defaultdict(dict)
        for monomial, factor in interaction.polynomial.items():
            place, *further_places = [place for place, variable in enumerate(monomial) if variable.is_coordinate]
            coordinate = monomial[place]
            slot = coordinate.component.number
            if further_places or any(coordinate.offset) or slot not in modes.slots:
                return None
            by_mode[coordinate.sublattice, slot][without(monomial, place)] = factor
        for mode, polynomial in by_mode.items():
            sources[mode].append(SourcePart(interaction, polynomial))
    for parts in sources.values():
        if sum(len(part.polynomial) for part in parts) > MAX_MONOMIALS:
            return None
    return sources


def _is_harmonic_energy(interaction: Interaction, modes: ModeSet) -> bool:
    """Whether it is the w |a|^2 of these modes. Such a term belongs to one set, so any of its variables tells."""
    if interaction.role != Role.HARMONIC:
        return False
    first_monomial = next(iter(interaction.polynomial))
    return first_monomial[0].component.number in modes.slots


def _binding_energy(system: System, modes: LocalModes, sources: Sources) -> list[Interaction]:
    """-V^2 / w, as one interaction for each sublattice and each pair of the interactions that make up V."""
    # -V^2 is -1/4 of the source's square, in which the product of two different parts stands twice.
    products: dict[tuple[int, Interaction, Interaction], list[Polynomial]] = defaultdict(list)
    for (sublattice, _), parts in sources.items():
        for first, second in itertools.combinations_with_replacement(parts, 2):
            weight = -0.25 if first.interaction is second.interaction else -0.5
            product = scale(multiply(first.polynomial, second.polynomial), weight)
            products[sublattice, first.interaction, second.interaction].append(product)

    cells = system.lattice.cells
    shared_product = functools.cache(Coefficient.product)  # equal factors give one coefficient, and so one table
    terms = []
    for (sublattice, left, right), polynomials in products.items():
        sites = np.arange(cells) * len(system.sites) + sublattice
        inverse_frequency = modes.inverse_frequency.take(sites)
        coefficient = shared_product(left.coefficient_by_cell(), right.coefficient_by_cell(), inverse_frequency)
        items = np.arange(cells) if coefficient.per_place else None
        polynomial = add(polynomials)
        if polynomial:
            terms.append(Interaction(modes.key, Role.ELECTRONIC, coefficient, polynomial, items))
    return terms
