"""How fast a system can move, from its polynomial and from bounds on its coefficients.

Level splittings and the frequencies of drives are bounded from above. A boson's amplitude has no bound, so its
displacement at rest and its thermal scatter stand in for one.
"""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from ..algebra.operators import spread
from .coefficient import Coefficient
from .effective import Reduction, integrate_out, terms_with
from .long_range import CollectiveModes
from .phonons.modes import Largest, ModeSet
from .polynomial import ENERGY_ROLES, REAL, Monomial, Polynomial, RelativeSite, without
from .sweep import Members
from .system import System
from .values import Values

MAX_MATRIX_SIZE = 256  # of a term's operator on all its sites; a larger one is bounded monomial by monomial instead
STIFFNESS_PROBES = 9  # the times over a run at which a long-range term's stiffness is read

Amplitudes = dict[int, float]  # by slot, how far a boson's coordinate gets


class Frequencies(NamedTuple):
    """The highest angular frequencies of a system, by their origin."""

    splitting: float  # of a site's levels
    boson: float
    drive: float  # the rate at which a value changes

    @property
    def fastest(self) -> float:
        """A drive adds side bands to the system's own frequencies."""
        return max(self.splitting, self.boson) + self.drive


class Leg(NamedTuple):
    """One factor of a tensor product. A site that stands twice in a monomial counts as two sites, and has two legs."""

    site: RelativeSite
    repeat: int

    @property
    def sublattice(self) -> int:
        return self.site[0]


class OperatorProduct(NamedTuple):
    """A monomial, read as a tensor product of operators."""

    rows: dict[Leg, int]  # of the operator table
    factor: float


def level_spreads(system: System, polynomial: Polynomial) -> np.ndarray:
    """(sublattices,): how far a polynomial in the moments can split the levels of a site, times its Berry weight.

    The polynomial is the expectation of an operator on all its legs. The mean field on one leg is that operator's
    average over the others, so its levels spread no further than the operator's. A site feels one such field for each
    leg of its sublattice, from the copies of the polynomial in different cells.
    """
    products = _operator_products(polynomial)
    legs = sorted({leg for product in products for leg in product.rows})
    levels = [system.sites[leg.sublattice].dimension for leg in legs]
    spreads = np.zeros(len(system.sites))
    if products and math.prod(levels) <= MAX_MATRIX_SIZE:
        operator = sum(_as_matrix(system, product, legs, levels) for product in products)
        np.add.at(spreads, [leg.sublattice for leg in legs], spread(np.asarray(operator)))
        return spreads
    for rows, factor in products:
        # Eigenvalues lie within plus and minus the norm.
        width = 2 * abs(factor) * math.prod(_norm(system, row) for row in rows.values())
        np.add.at(spreads, [leg.sublattice for leg in rows], width)
    return spreads


def _operator_products(polynomial: Polynomial) -> list[OperatorProduct]:
    """The monomials that depend on the electrons. The others shift all levels alike."""
    products = []
    for monomial, factor in polynomial.items():
        rows = {}
        repeats: Counter[RelativeSite] = Counter()
        for variable in monomial:
            if variable.is_electronic:
                rows[Leg(variable.site, repeats[variable.site])] = variable.component.number
                repeats[variable.site] += 1
        if rows:
            products.append(OperatorProduct(rows, factor))
    return products


def _as_matrix(system: System, product: OperatorProduct, legs: list[Leg], levels: list[int]) -> np.ndarray:
    """The product on all `legs`, which have these `levels`. Those that it lacks get row 0, the identity."""
    matrices = [system.operators[product.rows.get(leg, 0)][:size, :size] for leg, size in zip(legs, levels)]
    return product.factor * functools.reduce(np.kron, matrices)


def _norm(system: System, row: int) -> float:
    """The spectral norm of an operator of the table, which bounds its moment."""
    return float(np.abs(np.linalg.eigvalsh(system.operators[row])).max())


def by_coordinates(polynomial: Polynomial) -> dict[Monomial, Polynomial]:
    """For each product of coordinates, the polynomial in the other variables that multiplies it."""
    multipliers: dict[Monomial, Polynomial] = defaultdict(dict)
    for monomial, factor in polynomial.items():
        coordinates = tuple(variable for variable in monomial if variable.is_coordinate)
        others = tuple(variable for variable in monomial if not variable.is_coordinate)
        multipliers[coordinates][others] = factor
    return multipliers


def largest_value(system: System, polynomial: Polynomial) -> float:
    """A bound on the size of a polynomial in the moments."""
    sizes = []
    for monomial, factor in polynomial.items():
        norms = [_norm(system, variable.component.number) for variable in monomial]
        sizes.append(abs(factor) * math.prod(norms))
    return sum(sizes)


def frequencies(system: System, members: Members, until: float) -> Frequencies:
    """The highest frequencies in any of the `members`, from t = 0 to the time `until`."""

    @functools.cache
    def largest(coefficient: Coefficient) -> float:
        return coefficient.bound(members, until).largest

    temperature = largest(system.temperature)
    reduction = integrate_out(system)
    timed_values = [value for value in system.given.values() if value.timed]
    drive = max((value.bound(members, until).frequency for value in timed_values), default=0.0)

    amplitudes: Amplitudes = {}
    for modes in system.phonons:
        # The steady displacement of a mode that was integrated out is already part of the reduced energy.
        force = 0.0 if modes in reduction.gaussian else _largest_force(system, modes, largest)
        amplitudes |= dict.fromkeys(modes.slots, modes.amplitude(largest, temperature, force))

    boson = 0.0
    for modes in system.phonons:
        stiffness = _largest_stiffness(system, modes, largest, amplitudes)
        boson = max(boson, modes.stiffened_frequency(largest, stiffness))

    splitting = _Splitting(system)
    splitting.add_local_terms(reduction, largest, amplitudes)
    splitting.add_long_range_terms(members, until, temperature)
    return Frequencies(splitting.highest(), boson, drive)


class _Splitting:
    """Adds up how far the terms of H split the levels of each sublattice.

    Steady fields may all point one way, so their splittings add. The thermal displacements of different modes are
    independent, so theirs add in squares.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.steady = np.zeros(len(system.sites))
        self.thermal_variance = np.zeros(len(system.sites))

    def add_local_terms(self, reduction: Reduction, largest: Largest, amplitudes: Amplitudes) -> None:
        """The reduced energy, and the thermal scatter of the modes that were integrated out of it."""
        system = self.system
        integrated = [interaction for modes in reduction.gaussian for interaction in terms_with(system, modes)]
        for interaction in (*reduction.energy, *integrated):
            if interaction.role not in ENERGY_ROLES:
                continue
            for coordinates, polynomial in by_coordinates(interaction.polynomial).items():
                displacement = math.prod(amplitudes[variable.component.number] for variable in coordinates)
                spreads = largest(interaction.coefficient) * displacement * level_spreads(system, polynomial)
                if interaction in integrated:
                    self.thermal_variance += spreads**2
                else:
                    self.steady += spreads

    def add_long_range_terms(self, members: Members, until: float, temperature: float) -> None:
        """Their steady field is about stiffness * source. Collective modes add one of the variance stiffness * T."""
        system = self.system
        values = Values(members, torch.device("cpu"), torch.float64, detached=True)
        times = np.linspace(0, until, STIFFNESS_PROBES) if system.timed_keys() else np.zeros(1)
        for term in system.long_range:
            values_by_time = (values.during(np.array([time])).at(0) for time in times)
            stiffness = max(float(term.stiffness(at_time).max()) for at_time in values_by_time)
            for source in term.sources:
                for polynomial in source.values():
                    spreads = level_spreads(system, polynomial)
                    source_size = largest_value(system, polynomial)
                    # The sources are like the components of a vector, which cannot all be largest at once.
                    self.steady += stiffness * spreads * source_size / math.sqrt(len(term.sources))
                    if isinstance(term, CollectiveModes):
                        self.thermal_variance += stiffness * temperature * spreads**2

    def highest(self) -> float:
        """The highest frequency of any sublattice."""
        berry_weights = [self.system.berry_weight(sublattice) for sublattice in self.system.sublattices]
        splittings = self.steady + np.sqrt(self.thermal_variance)
        return float((splittings / berry_weights).max())


def noise_rate(system: System, members: Members, until: float) -> float:
    """The square of the angle by which friction's noise turns a site's amplitudes, per time.

    Strong friction holds the moments still, but not the phase, which a step has to follow too.
    """
    rates = np.zeros(len(system.sites))  # per temperature
    for term in system.friction:
        polynomials = [polynomial for operator in term.operators for polynomial in operator.values()]
        squared_spreads = sum(level_spreads(system, polynomial) ** 2 for polynomial in polynomials)
        rates += term.strength.bound(members, until).largest * squared_spreads
    if not rates.any():
        return 0.0
    berry_weights = np.array([system.berry_weight(sublattice) for sublattice in system.sublattices])
    return float((rates / berry_weights**2).max()) * system.temperature.bound(members, until).largest


class _Pull(NamedTuple):
    """One term of the derivative of the couplings by the real part of a boson."""

    mode: tuple[int, int]  # the boson's sublattice and slot
    size: float  # a bound on all that is not a coordinate
    other_coordinates: Monomial


def _pulls(system: System, modes: ModeSet, largest: Largest, linear: bool) -> Iterator[_Pull]:
    """The pulls on these `modes`, from the products that hold one coordinate if `linear`, or else from the others."""
    for interaction in terms_with(system, modes):
        for coordinates, polynomial in by_coordinates(interaction.polynomial).items():
            if (len(coordinates) == 1) != linear:
                continue
            size = largest(interaction.coefficient) * largest_value(system, polynomial)
            for place, variable in enumerate(coordinates):
                kind, slot = variable.component
                if kind == REAL and slot in modes.slots:
                    yield _Pull((variable.sublattice, slot), size, without(coordinates, place))


def _largest_force(system: System, modes: ModeSet, largest: Largest) -> float:
    """A bound on the couplings' force on any one of these `modes`, while all coordinates are 0."""
    forces: dict[tuple[int, int], float] = defaultdict(float)
    for pull in _pulls(system, modes, largest, linear=True):
        forces[pull.mode] += pull.size
    return max(forces.values(), default=0.0)


def _largest_stiffness(system: System, modes: ModeSet, largest: Largest, amplitudes: Amplitudes) -> float:
    """A bound on the curvature that the couplings add to any one of these `modes`, within the `amplitudes`.

    It is the largest sum over a row of their Hessian, which bounds its eigenvalues by Gershgorin's theorem.
    """
    row_sums: dict[tuple[int, int], float] = defaultdict(float)
    for pull in _pulls(system, modes, largest, linear=False):
        others = [amplitudes[variable.component.number] for variable in pull.other_coordinates]
        # The second derivative takes away each of the other coordinates in turn.
        derivatives = sum(math.prod(others[:place] + others[place + 1 :]) for place in range(len(others)))
        row_sums[pull.mode] += pull.size * derivatives
    return max(row_sums.values(), default=0.0)
