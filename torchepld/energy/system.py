"""A model after lowering: what the schemes, the engines and the measurements read.

*Lowering* turns the terms that the user wrote into the polynomial, the sets of bosons and the baths that are held here.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor

from ..algebra.site_space import SiteSpace
from ..crystal.lattice import Lattice
from .bath import Filter
from .coefficient import Coefficient
from .long_range import LongRange
from .phonons.modes import ModeSet
from .polynomial import ENERGY_ROLES, IMAG, MOMENT, REAL, Component, Energy, Interaction, Offset, Polynomial, Variable
from .state_layout import AMPLITUDE_IMAG, AMPLITUDE_REAL, FILTER, StateLayout
from .sweep import Sweep

SAME_OPERATOR = 1e-14  # relative to its largest entry; a matrix that differs by less from a known one is that one

Result = TypeVar("Result")
SiteOperator = dict[int, Polynomial]  # by sublattice, as seen from that site's cell; 0 on the others

# The system carries two things for the floors above, whose classes this floor may not import.
# A `model.site.Site`. This floor reads only its `dimension` N, its `_space` (a `SiteSpace`), and its `_kind_signature`,
# a text that is the same for sites that are alike. Higher floors take it back as the full `Site`.
ModelSite: TypeAlias = Any
# What a boson's name means in an operator: a `Coordinate` of `model.lowering`, or for a group a tuple of such names.
# This floor never reads it.
NamedCoordinate: TypeAlias = Any


@dataclass(eq=False)
class Friction:
    """Gilbert friction, K = `strength` (per site) on each of the `operators`. It is a mobility, not an energy."""

    key: str
    operators: list[SiteOperator]
    strength: Coefficient


@dataclass(frozen=True)
class Summary:
    """A term as it was understood, and how many bonds or modes it has in the whole lattice."""

    key: str
    formula: str
    count: int
    counts: str = ""  # what is counted: "bonds", "modes", or neither


@dataclass(eq=False)
class System:
    """All that the dynamics needs of a model. The electrons of a site obey  i berry_weight dc/dt = dH/dc*.

    Attributes:
        lattice: The magnetic sites.
        sites: Their public description, by sublattice.
        sweep: The parameters and the members.
        temperature: The bath's, per site.
        noise: The name of the bath's spectrum; see `bath`.
        operators: The operator table, whose (N, N) rows the moments refer to. Row 0 is the identity. The others are
            traceless, and padded with zeros to the largest N.
        g: (sublattices, 3, 3). The magnetic moment is -g S.
        on_box: Gives the same model on another (d, d) supercell, with one member for each sweep point.
        interactions: The local terms of H, and those through which long-range terms exert their fields.
        phonons: The sets of bosons, local or not.
        long_range: The terms that reach across the lattice. Sets of bosons that are not local stand here too.
        friction: What damps the electrons directly.
        extra: The user's own energies, from a state (members, sites, params) and the time to (members,).
        filters: What shapes the phonons' noise; none if there is no noise.
        occupancy: Per site, 0 at a vacancy; None if there are no vacancies.
        given: The user's values, by key.
        given_by_mode: Those of them whose items are modes, and not places.
        summaries: What `show` prints of each term.
        coordinates: The names that bosons have in operators.
        energy_unit: "meV" once a term or a constant has fixed it.
    """

    lattice: Lattice
    sites: list[ModelSite]
    sweep: Sweep
    temperature: Coefficient
    noise: str
    operators: list[np.ndarray]
    g: np.ndarray
    on_box: Callable[[np.ndarray], "System"]
    interactions: list[Interaction] = field(default_factory=list)
    phonons: list[ModeSet] = field(default_factory=list)
    long_range: list[LongRange] = field(default_factory=list)
    friction: list[Friction] = field(default_factory=list)
    extra: list[Callable[[Tensor, float], Tensor]] = field(default_factory=list)
    filters: list[Filter] = field(default_factory=list)
    occupancy: Coefficient | None = None
    given: dict[str, Coefficient] = field(default_factory=dict)
    given_by_mode: set[Coefficient] = field(default_factory=set)
    summaries: list[Summary] = field(default_factory=list)
    coordinates: dict[str, NamedCoordinate] = field(default_factory=dict)
    energy_unit: str = ""

    @property
    def length_unit(self) -> str:
        """Positions of real elements are taken to be in angstrom."""
        return "Å" if any(self.lattice.crystal.elements) else ""

    @property
    def sublattices(self) -> range:
        """The numbers of a unit cell's magnetic sites."""
        return range(len(self.sites))

    @property
    def origin(self) -> Offset:
        """The offset of a cell from itself."""
        return (0,) * self.lattice.dimensions

    @property
    def spaces(self) -> list[SiteSpace]:
        """By sublattice: a site's levels, its dipole and how it turns."""
        return [site._space for site in self.sites]

    @property
    def levels(self) -> int:
        """The largest N."""
        return max(site.dimension for site in self.sites)

    def berry_weight(self, sublattice: int) -> float:
        """The weight in  i weight dc/dt = dH/dc*  of the sites of this `sublattice`."""
        return self.sites[sublattice]._space.berry_weight

    @property
    def modes(self) -> int:
        """M, the slots for bosons that each site has."""
        return sum(len(modes.slots) for modes in self.phonons)

    @property
    def layout(self) -> StateLayout:
        """Where each of a site's numbers stands in a state."""
        poles = sum(len(noise_filter.poles) for noise_filter in self.filters)
        return StateLayout(self.levels, self.modes, poles)

    @property
    def params(self) -> int:
        """The numbers of a site that users see."""
        return self.layout.params

    @property
    def width(self) -> int:
        """The numbers of a site that engines hold."""
        return self.layout.width

    def existing(self) -> np.ndarray:
        """(sublattices, width): which numbers are in use on each sublattice."""
        components = self.layout.components
        rows = []
        for sublattice in self.sublattices:
            rows.append([self.has(sublattice, component) for component in components])
        return np.array(rows)

    def has(self, sublattice: int, component: Component) -> bool:
        """Whether this number of a site is in use on this `sublattice`. Those that are not stay 0."""
        kind, number = component
        if kind in (AMPLITUDE_REAL, AMPLITUDE_IMAG):
            return number < self.sites[sublattice].dimension
        if kind in (REAL, IMAG, FILTER):
            slot = number % self.modes  # the filters' states are numbered with the slot last
            return any(slot in modes.slots and modes.has(sublattice, slot) for modes in self.phonons)
        return True

    @property
    def energy(self) -> Energy:
        """The local part of H."""
        return tuple(interaction for interaction in self.interactions if interaction.role in ENERGY_ROLES)

    @property
    def warm(self) -> bool:
        """Whether the bath's temperature may be above 0 for any member, anywhere, at any time."""
        return not self.temperature.vanishes(self.sweep.select())

    @property
    def is_local(self) -> bool:
        """Whether no term reaches across the whole lattice."""
        return not self.long_range

    @property
    def varies_in_space(self) -> bool:
        """Whether any value of H or of the dampings may differ from cell to cell."""
        values = [
            value for key, value in self.given.items() if key != "bath.temperature" and value not in self.given_by_mode
        ]
        return self.occupancy is not None or any(value.per_place for value in values)

    def timed_keys(self) -> list[str]:
        """The keys of the user's values that may depend on time."""
        return [key for key, value in self.given.items() if value.timed]

    def moment(self, matrix: np.ndarray, sublattice: int, offset: Offset) -> Variable:
        """The variable of a traceless `matrix` on one site. The operator table gains the matrix if it is new."""
        if len(matrix) < self.levels:
            matrix = np.pad(matrix, (0, self.levels - len(matrix)))
        distances = np.abs(np.array(self.operators) - matrix).max((1, 2))
        row = int(distances.argmin())
        if distances[row] > SAME_OPERATOR * np.abs(matrix).max():
            row = len(self.operators)
            self.operators.append(matrix)
        return Variable(sublattice, offset, Component(MOMENT, row))


def once_per_system(function: Callable[[System], Result]) -> Callable[[System], Result]:
    """Remember the result for as long as the system lives. A result that held its system would keep it for ever."""
    results: WeakKeyDictionary[System, Result] = WeakKeyDictionary()

    @functools.wraps(function)
    def remembered(system: System) -> Result:
        if system not in results:
            results[system] = function(system)
        return results[system]

    return remembered
