"""A model after lowering: what the schemes, the engines and the measurements read."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar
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

T = TypeVar("T")
SiteOperator = dict[int, Polynomial]  # by sublattice, as seen from that site's cell; 0 on the others


@dataclass(eq=False)
class Friction:
    """K = `strength` (per site) on each of the `operators`. It is a mobility, not an energy."""

    key: str
    operators: list[SiteOperator]
    strength: Coefficient


@dataclass(frozen=True)
class Summary:
    """A term as it was understood, and how many bonds or modes it has in the whole lattice."""

    key: str
    formula: str
    count: int
    counts: str = ""  # "bonds", "modes", or neither


@dataclass(eq=False)
class System:
    """`lattice` holds the magnetic sites, and `sites` their public description, by sublattice.

    Moments refer to `operators` by row. Row 0 is the identity; the others are traceless, and padded with zeros to the
    largest N. The electrons of a site obey  i berry_weight dc/dt = dH/dc*.
    """

    lattice: Lattice
    sites: list[Any]
    sweep: Sweep
    temperature: Coefficient
    noise: str
    operators: list[np.ndarray]
    g: np.ndarray  # (sublattices, 3, 3): the magnetic moment is -g S
    on_box: Callable[[np.ndarray], "System"]  # the same model on another (d, d) supercell, with one member a point
    interactions: list[Interaction] = field(default_factory=list)
    phonons: list[ModeSet] = field(default_factory=list)
    long_range: list[LongRange] = field(default_factory=list)
    friction: list[Friction] = field(default_factory=list)
    extra: list[Callable[[Tensor, float], Tensor]] = field(default_factory=list)
    filters: list[Filter] = field(default_factory=list)  # of the phonons' noise; none if there is no noise
    occupancy: Coefficient | None = None  # per site, 0 at a vacancy
    given: dict[str, Coefficient] = field(default_factory=dict)  # the user's values, by key
    in_k: set[Coefficient] = field(default_factory=set)  # those of them whose items are modes, and not places
    summaries: list[Summary] = field(default_factory=list)
    coordinates: dict[str, Any] = field(default_factory=dict)  # the names that bosons have in operators
    energy_unit: str = ""  # "meV" once a term or a constant has fixed it

    @property
    def length_unit(self) -> str:
        """Positions of real elements are taken to be in angstrom."""
        return "Å" if any(self.lattice.crystal.elements) else ""

    @property
    def sublattices(self) -> range:
        return range(len(self.sites))

    @property
    def origin(self) -> Offset:
        return (0,) * self.lattice.dimensions

    @property
    def spaces(self) -> list[SiteSpace]:
        """By sublattice."""
        return [site._space for site in self.sites]

    @property
    def levels(self) -> int:
        """The largest N."""
        return max(site.dimension for site in self.sites)

    def berry_weight(self, sublattice: int) -> float:
        return self.sites[sublattice]._space.berry_weight

    @property
    def modes(self) -> int:
        """M, the slots for bosons that each site has."""
        return sum(len(modes.slots) for modes in self.phonons)

    @property
    def layout(self) -> StateLayout:
        return StateLayout(self.levels, self.modes, poles=sum(len(part.poles) for part in self.filters))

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
        return np.array([[self.has(sublattice, part) for part in components] for sublattice in self.sublattices])

    def has(self, sublattice: int, component: Component) -> bool:
        """Whether the place is in use there. The others stay 0."""
        kind, number = component
        if kind in (AMPLITUDE_REAL, AMPLITUDE_IMAG):
            return number < self.sites[sublattice].dimension
        if kind in (REAL, IMAG, FILTER):
            slot = number % self.modes
            return any(slot in modes.slots and modes.has(sublattice, slot) for modes in self.phonons)
        return True

    @property
    def energy(self) -> Energy:
        """The local part of H."""
        return tuple(each for each in self.interactions if each.role in ENERGY_ROLES)

    @property
    def warm(self) -> bool:
        return not self.temperature.vanishes(self.sweep.select())

    @property
    def is_local(self) -> bool:
        return not self.long_range

    @property
    def varies_in_space(self) -> bool:
        """Whether any value of H or of the dampings may differ from cell to cell."""
        values = [value for key, value in self.given.items() if key != "bath.temperature" and value not in self.in_k]
        return self.occupancy is not None or any(value.per_place for value in values)

    def timed_keys(self) -> list[str]:
        return [key for key, value in self.given.items() if value.timed]

    def moment(self, matrix: np.ndarray, sublattice: int, offset: Offset) -> Variable:
        """The variable of a traceless `matrix`, which the operator table gains if it is new."""
        if len(matrix) < self.levels:
            matrix = np.pad(matrix, (0, self.levels - len(matrix)))
        misses = np.abs(np.array(self.operators) - matrix).max((1, 2))
        row = int(misses.argmin())
        if misses[row] > 1e-14 * np.abs(matrix).max():
            row = len(self.operators)
            self.operators.append(matrix)
        return Variable(sublattice, offset, Component(MOMENT, row))


def once_per_system(function: Callable[[System], T]) -> Callable[[System], T]:
    """Remember the result for as long as the system lives. A result that held its system would keep it for ever."""
    results: WeakKeyDictionary[System, T] = WeakKeyDictionary()

    @functools.wraps(function)
    def remembered(system: System) -> T:
        if system not in results:
            results[system] = function(system)
        return results[system]

    return remembered
