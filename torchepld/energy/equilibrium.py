"""Whether a model has an equilibrium, at which temperature, and whether its bath can reach it.

The equilibrium is the classical Boltzmann weight exp(-H / T). Whatever stands in its way is an `Obstacle`. Each client
names the kinds of obstacle that matter to it: Monte Carlo needs no bath, for example, and a thermal start only needs
a temperature at t = 0.
"""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from .coefficient import Coefficient
from .conservation import conserves_a_moment, sources_are_coupled
from .effective import holds_slot, terms_with
from .evaluation import components_of
from .long_range import CollectiveModes
from .phonons.atoms import Atoms, Thermostat, find_atoms
from .phonons.normal_modes import NormalModes
from .polynomial import MOMENT
from .sweep import Members
from .system import System

SAME_TEMPERATURE = 1e-9  # relative; temperatures that differ by less count as one
BATH_KEY = "bath.temperature"


class Kind(Enum):
    """Why the samples of a run may fail to follow exp(-H / T)."""

    TIME_DEPENDENCE = auto()
    QUANTUM_NOISE = auto()
    MEMBERS_DIFFER = auto()  # each member has an equilibrium, but they have none in common
    RESERVOIR = auto()
    ZERO_TEMPERATURE = auto()
    GRADIENT = auto()
    NO_CONTACT = auto()
    CONSERVED_MOMENT = auto()


# Heat flows from one place to another.
SEVERAL_TEMPERATURES = (Kind.RESERVOIR, Kind.GRADIENT)
# There is no Boltzmann weight.
NO_EQUILIBRIUM = (Kind.TIME_DEPENDENCE, Kind.QUANTUM_NOISE, Kind.RESERVOIR, Kind.ZERO_TEMPERATURE, Kind.GRADIENT)
# There is one, which Monte Carlo samples, but the dynamics does not get there by itself.
OUT_OF_REACH = (Kind.NO_CONTACT, Kind.CONSERVED_MOMENT)


@dataclass(frozen=True, eq=False)
class Obstacle:
    """One thing that stands between some members and their equilibrium.

    Attributes:
        kind: What clients decide by.
        key: The input that causes it.
        reason: A clause that says what is the matter.
        remedy: A sentence that says what to change.
        affects: (members,), whether it holds for each of the members that were asked about.
    """

    kind: Kind
    key: str
    reason: str
    remedy: str
    affects: np.ndarray


class Equilibrium:
    """The answers for some members of a model. Each is worked out when it is first asked for.

    Args:
        system: The model.
        members: Those to ask about. By default all that differ: one of each sweep point, or else every member.
        time: When to read the values that depend on time.
    """

    def __init__(self, system: System, members: Members | None = None, time: float = 0.0) -> None:
        self.system = system
        self.members = distinct_members(system) if members is None else members
        self.time = time
        self._obstacles: dict[Kind, list[Obstacle]] = {}

    def obstacles(self, kinds: Iterable[Kind]) -> list[Obstacle]:
        """Those of these `kinds` that affect any member, the most basic first."""
        finders = {
            Kind.TIME_DEPENDENCE: self._time_dependence,
            Kind.QUANTUM_NOISE: self._quantum_noise,
            Kind.MEMBERS_DIFFER: self._members_differ,
            Kind.RESERVOIR: self._reservoirs,
            Kind.ZERO_TEMPERATURE: self._zero_temperature,
            Kind.GRADIENT: self._gradient,
            Kind.NO_CONTACT: self._no_contact,
            Kind.CONSERVED_MOMENT: self._conserved_moment,
        }
        obstacles = []
        for kind in sorted(kinds, key=lambda kind: kind.value):
            if kind not in self._obstacles:
                self._obstacles[kind] = [obstacle for obstacle in finders[kind]() if obstacle.affects.any()]
            obstacles += self._obstacles[kind]
        return obstacles

    def is_blocked(self, kinds: Iterable[Kind]) -> np.ndarray:
        """(members,): whether an obstacle of one of these `kinds` affects each."""
        blocked = np.zeros(len(self.members.index), bool)
        for obstacle in self.obstacles(kinds):
            blocked |= obstacle.affects
        return blocked

    def require(self, kinds: Iterable[Kind], purpose: str) -> None:
        """Refuse the model if it has an obstacle of these `kinds`. The `purpose` is the subject of the message."""
        for obstacle in self.obstacles(kinds):
            raise InputError(obstacle.key, f"{purpose} needs an equilibrium, but {obstacle.reason}. {obstacle.remedy}")

    @cached_property
    def temperature(self) -> np.ndarray:
        """(members,): that of the equilibrium. Under a gradient there is none, and this is the bath's highest."""
        return self._per_member(self._bath.amax(1).numpy())

    @cached_property
    def hottest(self) -> np.ndarray:
        """(members,): the highest temperature of the bath and of the reservoirs."""
        highest = [self._per_member(high) for _, _, high in self._reservoir_ranges]
        return np.max([self.temperature, *highest], axis=0)

    @cached_property
    def has_contact(self) -> np.ndarray:
        """(members,): whether anything connects the electrons to the bath or a reservoir, at t = 0 or later."""
        contact = _has_friction(self.system, self.members)
        for modes, reaches_electrons in zip(self.system.phonons, _reach_electrons(self.system, self.members)):
            contact = contact | (modes.is_damped(self.members) & reaches_electrons)
        return self._per_member(contact)

    @cached_property
    def _bath(self) -> Tensor:
        """(members | 1, sites | 1): the bath's temperature."""
        return self.system.temperature.table(np.array([self.time]), self.members)[0].detach()

    @cached_property
    def _reservoir_ranges(self) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """The key, and the lowest and highest (members | 1,) temperature, of each reservoir that has its own."""
        ranges = []
        for reservoir in _own_temperature_reservoirs(self.system):
            low, high = _temperature_range(reservoir, np.array([self.time]), self.members)
            ranges.append((f"{reservoir.key}.temperature", low[0].numpy(), high[0].numpy()))
        return ranges

    def _per_member(self, values: np.ndarray | bool) -> np.ndarray:
        return np.broadcast_to(values, self.members.index.shape).copy()

    def _obstacle(self, kind: Kind, key: str, reason: str, remedy: str, affects: np.ndarray | bool) -> Obstacle:
        return Obstacle(kind, key, reason, remedy, self._per_member(affects))

    def _time_dependence(self) -> list[Obstacle]:
        reason = "a drive or another value depends on time"
        keys = timed_weight_keys(self.system)
        return [self._obstacle(Kind.TIME_DEPENDENCE, key, reason, "Make it constant.", True) for key in keys]

    def _quantum_noise(self) -> list[Obstacle]:
        reason = "quantum noise does not sample the classical Boltzmann weight"
        remedy = 'Use noise = "classical".'
        return [self._obstacle(Kind.QUANTUM_NOISE, "bath.noise", reason, remedy, self.system.noise != "classical")]

    def _members_differ(self) -> list[Obstacle]:
        reason = "the members of a point have different Hamiltonians"
        remedy = "Give them all the same values."
        return [self._obstacle(Kind.MEMBERS_DIFFER, "run.ensembles", reason, remedy, self.system.sweep.members_differ)]

    def _reservoirs(self) -> list[Obstacle]:
        """One for each reservoir with a temperature of its own. It affects the members where that differs."""
        reason = "a reservoir's temperature is not that of the bath"
        remedy = "Give the bath and all reservoirs one temperature."
        tolerance = SAME_TEMPERATURE * self.hottest
        obstacles = []
        for key, low, high in self._reservoir_ranges:
            differs = (low < self.temperature - tolerance) | (high > self.temperature + tolerance)
            obstacles.append(self._obstacle(Kind.RESERVOIR, key, reason, remedy, differs))
        return obstacles

    def _zero_temperature(self) -> list[Obstacle]:
        reason = "the temperature is 0, and T = 0 has no Boltzmann weight"
        remedy = 'Keep every value above 0. For the state at T = 0, use initial.state = "ground".'
        return [self._obstacle(Kind.ZERO_TEMPERATURE, BATH_KEY, reason, remedy, self.temperature <= 0)]

    def _gradient(self) -> list[Obstacle]:
        """A gradient of the bath's own temperature."""
        spread = self.temperature - self._bath.amin(1).numpy()
        differs = spread > SAME_TEMPERATURE * self.temperature
        reason = "the temperature differs between sites"
        return [self._obstacle(Kind.GRADIENT, BATH_KEY, reason, "Give all sites one temperature.", differs)]

    def _no_contact(self) -> list[Obstacle]:
        reason = "with no damping or no coupling, the electrons feel no bath"
        remedy = 'Give a [[phonon]] a coupling and a damping, add [[gilbert]], or set initial.state = "thermal".'
        return [self._obstacle(Kind.NO_CONTACT, "phonon", reason, remedy, ~self.has_contact)]

    def _conserved_moment(self) -> list[Obstacle]:
        """A total that the bath cannot change; see `conservation`."""
        if not self.has_contact.any():  # then the energy is conserved too, which `NO_CONTACT` says
            return []
        conserved = self.has_contact & conserves_a_moment(self.system, self.members, self.time)
        key = "gilbert" if self.system.friction else "phonon"
        reason = "a total moment is conserved"
        remedy = 'Couple the bath to more operators, or set initial.state = "thermal" with many run.ensembles.'
        return [self._obstacle(Kind.CONSERVED_MOMENT, key, reason, remedy, conserved)]


def distinct_members(system: System) -> Members:
    """As few members as show all values that the model takes."""
    return system.sweep.select() if system.sweep.members_differ else system.sweep.one_per_point()


def _reservoirs(system: System) -> list[Thermostat]:
    atoms = find_atoms(system)
    return atoms.reservoirs if atoms else []


def _own_temperature_reservoirs(system: System) -> list[Thermostat]:
    return [reservoir for reservoir in _reservoirs(system) if reservoir.temperature]


def has_timed_reservoir(system: System) -> bool:
    """Whether a reservoir's own temperature may depend on time."""
    return any(value.timed for reservoir in _reservoirs(system) for value in reservoir.temperature or ())


def _kinetic_keys(system: System) -> set[str]:
    """The keys of the values that set how fast the bath acts. They change the motion, but not the weight."""
    keys = {"bath.cutoff"}
    keys |= {f"{modes.key}.damping" for modes in system.phonons}
    for term_key in [term.key for term in system.friction] + [reservoir.key for reservoir in _reservoirs(system)]:
        keys |= {f"{term_key}.friction", f"{term_key}.where"}
    return keys


def timed_weight_keys(system: System) -> list[str]:
    """The keys of the values in H or T that may depend on time."""
    kinetic = _kinetic_keys(system)
    return [key for key in system.timed_keys() if key not in kinetic]


def hamiltonian_axes(system: System, time: float) -> list[str]:
    """The swept parameters along which H changes, as it is at this `time`."""
    sweep = system.sweep
    temperatures = {BATH_KEY} | {f"{reservoir.key}.temperature" for reservoir in _reservoirs(system)}
    outside_hamiltonian = _kinetic_keys(system) | temperatures
    changes = dict.fromkeys(sweep.columns, False)
    for key, value in system.given.items():
        if key in outside_hamiltonian or not value.per_member or sweep.points == 1:
            continue
        table = value.table(np.array([time]), sweep.one_per_point())[0].detach().numpy()  # (points | 1, items | 1)
        if len(table) > 1:
            grid = table.reshape(*sweep.shape, -1)
            for axis, name in enumerate(sweep.columns):
                changes[name] |= not np.allclose(grid, grid.take([0], axis), rtol=SAME_TEMPERATURE, atol=0)
    return [name for name, changed in changes.items() if changed]


def adopt_reservoir_temperature(system: System) -> System:
    """The same model, with the bath at the reservoirs' temperature wherever they alone set one.

    That is where the bath is at T = 0 and damps nothing, and all reservoirs agree. The motion stays as it is, since
    such a bath has no noise at any temperature. Everything else may then read the equilibrium's T from the bath.
    """
    reservoirs = _own_temperature_reservoirs(system)
    bath = system.temperature
    if not reservoirs or bath.timed:
        return system

    def table(times: np.ndarray, members: Members) -> Tensor:
        """The reservoirs' temperature for the members that adopt it, and the bath's for the others."""
        lows, highs = zip(*(_temperature_range(reservoir, times, members) for reservoir in reservoirs))
        low = torch.stack(torch.broadcast_tensors(*lows)).amin(0)  # (times | 1, members | 1)
        high = torch.stack(torch.broadcast_tensors(*highs)).amax(0)
        agree = high.isfinite() & (high - low <= SAME_TEMPERATURE * high)
        of_bath = bath.table(times, members)  # (1, members | 1, sites | 1)
        is_idle = ~of_bath.ne(0).any(-1) & torch.from_numpy(~_bath_damps(system, members))
        return torch.where((agree & is_idle)[..., None], high[..., None], of_bath)

    timed = has_timed_reservoir(system)
    adopted = Coefficient(table, timed, bath.text, per_place=bath.per_place)
    members = distinct_members(system)
    if not timed and (adopted.initial(members) == bath.initial(members)).all():
        return system
    return dataclasses.replace(system, temperature=adopted)


def _temperature_range(reservoir: Thermostat, times: np.ndarray, members: Members) -> tuple[Tensor, Tensor]:
    """(times | 1, members | 1) each: the lowest and the highest where it acts; +inf and -inf if it acts nowhere."""
    assert reservoir.temperature is not None
    low = torch.full((1, 1), torch.inf, dtype=torch.float64, device="cpu")
    high = -low
    for friction, temperature in dict.fromkeys(zip(reservoir.friction, reservoir.temperature)):
        acts = friction.initial(members).ne(0) | friction.timed  # (members | 1, cells | 1)
        values = temperature.table(times, members).detach()
        low = low.minimum(torch.where(acts, values, torch.inf).amin(-1))
        high = high.maximum(torch.where(acts, values, -torch.inf).amax(-1))
    return low, high


def _has_friction(system: System, members: Members) -> np.ndarray:
    """(members | 1,): whether friction acts on the electrons themselves."""
    has_friction = np.zeros(1, bool)
    for term in system.friction:
        if components_of(part for operator in term.operators for part in operator.values()):
            has_friction = has_friction | term.strength.is_ever_nonzero(members)
    return has_friction


def _bath_damps(system: System, members: Members) -> np.ndarray:
    """(members | 1,): whether anything is damped at the bath's temperature, and not at a reservoir's own."""
    damps = _has_friction(system, members)
    for modes in system.phonons:
        if isinstance(modes, NormalModes):
            damps = damps | modes.oscillators.is_damped(members)
        elif not isinstance(modes, Atoms):
            damps = damps | modes.is_damped(members)
    for reservoir in _reservoirs(system):
        if reservoir.temperature is None:
            for friction in reservoir.friction:
                damps = damps | friction.is_ever_nonzero(members)
    return damps


def _reach_electrons(system: System, members: Members) -> list[np.ndarray]:
    """(members | 1,) for each set of modes: whether terms that are not 0 tie it to the electrons.

    It may be tied to them directly, or through a chain of other sets of modes.
    """
    reaches = [np.zeros(1, bool) for _ in system.phonons]
    ties = []  # each holds the numbers of two sets that stand in one product, and for which members it is not 0
    for number, modes in enumerate(system.phonons):
        if isinstance(modes, CollectiveModes):
            reaches[number] = reaches[number] | sources_are_coupled(modes, members)
        for interaction in terms_with(system, modes):
            acts = interaction.coefficient.is_ever_nonzero(members)
            products = [monomial for monomial in interaction.polynomial if holds_slot(monomial, modes.slots)]
            if any(variable.component.kind == MOMENT for monomial in products for variable in monomial):
                reaches[number] = reaches[number] | acts
            for other_number, other in enumerate(system.phonons):
                if any(holds_slot(monomial, other.slots) for monomial in products):
                    ties.append((number, other_number, acts))

    for _ in system.phonons:  # no chain is longer than the number of sets
        for number, other_number, acts in ties:
            reaches[number] = reaches[number] | (acts & reaches[other_number])
    return reaches
