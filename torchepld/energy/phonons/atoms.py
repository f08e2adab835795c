"""Moving atoms: a displacement u and a momentum p along some axes, for every atom of the crystal, magnetic or not.

They fill boson slots of the magnetic sites of their own cell, u as the real part and p as the imaginary part. A site's
first slots hold its own atom, and the components of the atoms without a spin are dealt out to the sites in turn.

A *component* is one atom's motion along one axis, and a *place* is a (sublattice, slot) that may hold one.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..coefficient import Coefficient
from ..polynomial import REAL, Component, Offset, Variable
from ..sweep import Members
from ..values import Values
from .modes import Arithmetic, Array, Largest, ModeSet, safe_root

if TYPE_CHECKING:
    from ..system import System

ByAtom = Sequence[Coefficient]  # one for each atom of the cell; their items are the cells


class Thermostat(NamedTuple):
    """A Langevin reservoir: the force -friction * p, and the white noise of its temperature."""

    key: str
    name: str
    friction: ByAtom
    temperature: ByAtom | None  # None for the bath's


@dataclass(eq=False, kw_only=True)
class Atoms(ModeSet):
    """What the two ways to move atoms share: `LocalAtoms`, and `normal_modes.NormalModes`.

    Attributes:
        axes: Of x, y and z, those along which atoms move.
        masses: Those of the atoms.
        reservoirs: The thermostats that act on them.
        names: The `coordinates` of the system that are theirs.
        curvature: About d2H/du2 in one atom's well. It only sets scales, and is filled in once all terms are known.
        free_axes: Those along which the whole crystal shifts at no cost.
    """

    axes: tuple[int, ...]
    masses: ByAtom
    reservoirs: list[Thermostat] = field(default_factory=list)
    names: set[str] = field(default_factory=set)
    curvature: Coefficient = field(init=False)
    free_axes: tuple[int, ...] = ()

    @cached_property
    def places(self) -> np.ndarray:
        """(atoms, axes, 2): the sublattice that holds each component, and its slot, counted from `slots.start`."""
        axis_count = len(self.axes)
        magnetic = list(self.lattice.atom_of_sublattice)
        without_spin = [atom for atom in range(len(self.masses)) if atom not in magnetic]
        places = np.zeros((len(self.masses), axis_count, 2), np.int64)
        # A magnetic atom has the place (its own sublattice, the axis).
        places[magnetic] = np.moveaxis(np.indices((len(magnetic), axis_count)), 0, -1)
        # The other components are dealt out like cards. Each round fills one more slot of every sublattice.
        rounds, sublattices = np.divmod(np.arange(len(without_spin) * axis_count), len(magnetic))
        places[without_spin] = np.stack([sublattices, axis_count + rounds], -1).reshape(-1, axis_count, 2)
        return places

    @cached_property
    def numbers(self) -> dict[tuple[int, int], int]:
        """From (sublattice, slot) to the component's number in the cell, which is atom * len(axes) + axis."""
        places = self.places.reshape(-1, 2).tolist()
        return {(sublattice, self.slots[slot]): number for number, (sublattice, slot) in enumerate(places)}

    def has(self, sublattice: int, slot: int) -> bool:
        return (sublattice, slot) in self.numbers

    def number_of(self, variable: Variable) -> int | None:
        """The component's number in the cell, or None unless the variable is a displacement."""
        kind, slot = variable.component
        return self.numbers.get((variable.sublattice, slot)) if kind == REAL else None

    def variable(self, atom: int, axis: int, offset: Offset, kind: str = REAL) -> Variable:
        """The displacement along an axis in `axes`, or with IMAG the momentum, of an atom of the cell at `offset`."""
        sublattice, slot = self.places[atom, self.axes.index(axis)].tolist()
        return Variable(sublattice, offset, Component(kind, self.slots[slot]))

    def positions(self) -> np.ndarray:
        """(slots, sublattices, d). A component sits at its atom, and not at the site that holds it."""
        positions = super().positions()
        sublattices = self.places[..., 0]
        slots = self.places[..., 1]
        positions[slots, sublattices] = self.lattice.crystal.basis[:, None]
        return positions

    def by_atom(self, stored: Tensor) -> Tensor:
        """From one part (slots, ..., sites) of the coordinates to (..., cells, atoms, axes)."""
        by_cell = stored.unflatten(-1, (self.lattice.cells, -1))  # (slots, ..., cells, sublattices)
        by_place = by_cell.movedim(0, -1).flatten(-2)  # (..., cells, places)
        return by_place[..., list(self.columns)].unflatten(-1, (len(self.masses), -1))

    def by_site(self, by_atom: Tensor) -> Tensor:
        """The inverse of `by_atom`. Unused places are 0."""
        padded = torch.nn.functional.pad(by_atom.flatten(-2), (0, 1))  # (..., cells, components + 1)
        by_place = padded[..., list(self.column_sources)]
        by_slot = by_place.unflatten(-1, (-1, len(self.slots)))  # (..., cells, sublattices, slots)
        return by_slot.movedim(-1, 0).flatten(-2)

    @cached_property
    def columns(self) -> tuple[int, ...]:
        """Where each component stands among a cell's places, which are numbered by (sublattice, slot)."""
        sublattices = self.places[..., 0]
        slots = self.places[..., 1]
        return tuple((sublattices * len(self.slots) + slots).ravel().tolist())

    @cached_property
    def column_sources(self) -> tuple[int, ...]:
        """The component in each place: the inverse of `columns`. An unused place points one past the last."""
        component_count = len(self.columns)
        component_of_place = np.full(len(self.sublattices) * len(self.slots), component_count)
        component_of_place[list(self.columns)] = np.arange(component_count)
        return tuple(component_of_place.tolist())

    def in_slot(self, values: ByAtom, slot: int) -> Coefficient:
        """Per site, the value of the atom that has a component in this `slot`. An unused place gets that of atom 0."""
        numbers = [self.numbers.get((sublattice, slot), 0) for sublattice in self.sublattices]
        return self.side_by_side([values[number // len(self.axes)] for number in numbers])

    def side_by_side(self, values: Sequence[Coefficient]) -> Coefficient:
        """One coefficient whose items are (cell, n), from n whose items are the cells."""
        distinct = list(dict.fromkeys(values))
        if len(distinct) == 1 and (len(values) == 1 or not values[0].per_place):
            return values[0]
        cells = self.lattice.cells

        def table(times: np.ndarray, members: Members) -> Tensor:
            tables = torch.broadcast_tensors(*(value.table(times, members) for value in distinct))
            table_of = dict(zip(distinct, tables))
            return torch.stack([table_of[value].expand(-1, -1, cells) for value in values], -1).flatten(-2)

        timed = any(value.timed for value in values)
        per_member = any(value.per_member for value in values)
        return Coefficient(table, timed=timed, per_member=per_member)

    def spread(self, value: Tensor) -> Tensor:
        """From the values (..., items) of `side_by_side` for all atoms to (..., cells | 1, atoms | 1, 1).

        That broadcasts with what `by_atom` gives.
        """
        cells = self.lattice.cells if value.shape[-1] > 1 else 1
        return value.unflatten(-1, (cells, -1))[..., None]

    @cached_property
    def mass(self) -> Coefficient:
        """The masses, with the items (cell, atom)."""
        return self.side_by_side(self.masses)

    @cached_property
    def inverse_mass(self) -> Coefficient:
        return Coefficient.derive(torch.reciprocal, self.mass)

    @cached_property
    def frictions(self) -> ByAtom:
        """The friction of all reservoirs together."""
        if not self.reservoirs:
            return [Coefficient.constant(0)] * len(self.masses)

        @functools.cache  # atoms with the same frictions share one coefficient, which `side_by_side` can make use of
        def total(*frictions: Coefficient) -> Coefficient:
            return Coefficient.derive(lambda first, *others: sum(others, first), *frictions)

        by_atom = zip(*(reservoir.friction for reservoir in self.reservoirs))
        return [total(*frictions) for frictions in by_atom]

    @cached_property
    def friction(self) -> Coefficient:
        """The `frictions`, with the items (cell, atom)."""
        return self.side_by_side(self.frictions)

    def temperatures(self, reservoir: Thermostat, bath: Coefficient) -> ByAtom:
        """The reservoir's own temperature, or else that of the `bath`.

        The bath's temperature belongs to the sites. An atom without a spin has that of a site of its cell.
        """
        if reservoir.temperature:
            return reservoir.temperature
        first_sites = np.arange(self.lattice.cells) * len(self.sublattices)
        holders = self.places[:, 0, 0]  # for each atom, the sublattice that holds its first component
        return [bath.take(first_sites + holder) for holder in holders]

    def is_damped(self, members: Members) -> np.ndarray:
        return self.friction.is_ever_nonzero(members)

    @cached_property
    def _compliance(self) -> Coefficient:
        """1 / `curvature`: about the displacement per force."""
        return Coefficient.derive(torch.reciprocal, self.curvature)

    def typical_size(self, values: Values, energy: Tensor) -> Tensor:
        """The momenta stand in no other term, so they are left out of all searches."""
        length = (energy * values[self._compliance]).sqrt()
        return torch.stack([length, 0 * length])[:, None]

    def amplitude(self, largest: Largest, temperature: float, force: float) -> float:
        """The thermal motion is that at the highest temperature of the bath and the reservoirs."""
        hottest = temperature
        for reservoir in self.reservoirs:
            for of_atom in reservoir.temperature or ():
                hottest = max(hottest, largest(of_atom))
        compliance = largest(self._compliance)
        return force * compliance + (hottest * compliance) ** 0.5

    def centred(self, coordinates: Tensor, values: Values) -> Tensor:
        """(2, slots, ..., sites) without any shift or motion of the centre of mass along the `free_axes`."""
        if not self.free_axes:
            return coordinates
        u, p = (self.by_atom(part) for part in coordinates)
        mass = self.spread(values[self.mass]).expand_as(u)
        is_free = u.new_tensor([axis in self.free_axes for axis in self.axes])

        def over_total_mass(amounts: Tensor) -> Tensor:
            return is_free * _sum_over_atoms(amounts) / _sum_over_atoms(mass)

        centre = over_total_mass(mass * u)
        velocity = over_total_mass(p)
        return torch.stack([self.by_site(u - centre), self.by_site(p - mass * velocity)])

    def momenta(self, normals: Tensor, temperature: Coefficient, values: Values) -> Tensor:
        """From normals (2, slots, members, sites) to coordinates with u = 0, and p of Maxwell's variance M T."""
        # The temperature belongs to the sites, and the mass to the atoms.
        p = self.by_atom(normals[1] * values[temperature].sqrt()) * self.spread(values[self.mass]).sqrt()
        return torch.stack([0 * normals[0], self.by_site(p)])


def _sum_over_atoms(by_atom: Tensor) -> Tensor:
    """From (..., cells, atoms, axes) to (..., 1, 1, axes). Unlike `sum`, `cumsum` adds in a fixed order."""
    return by_atom.flatten(-3, -2).cumsum(-2)[..., -1, None, None, :]


@dataclass(eq=False, kw_only=True)
class LocalAtoms(Atoms):
    """Atoms whose whole energy is in the polynomial:  du/dt = dH/dp,  dp/dt = -dH/du."""

    def highest_frequency(self, members: Members) -> Tensor:
        """An estimate for the lightest atom. Neighbours that move against it double the curvature of its well."""
        curvature = self.curvature.initial(members)[:, 0]
        inverse_mass = self.inverse_mass.initial(members).amax(1)
        return (2 * curvature * inverse_mass).sqrt()

    def stiffened_frequency(self, largest: Largest, stiffness: float) -> float:
        """The springs are among the other terms, so the `stiffness` is all that there is."""
        return (stiffness * largest(self.inverse_mass)) ** 0.5

    def rate(self, site: Arithmetic, gradient: Array, noise: Array | None) -> Array:
        """Hamilton's equations. The reservoirs act in stages of their own."""
        return site.stack([gradient[1], -gradient[0]])

    def thermal_widths(self, site: Arithmetic, slots: tuple[int, ...], temperature: Coefficient) -> tuple[Array, Array]:
        """sqrt(T / curvature) for u, and for each slot sqrt(T M) for p."""

        def width(variance_per_temperature: Coefficient) -> Array:
            return site.value(site.once(Coefficient.derive, _thermal_width, temperature, variance_per_temperature))

        masses = [site.once(self.mass_in_slot, slot) for slot in slots]
        width_of_u = width(self._compliance)
        widths_of_p = site.stack([width(mass) for mass in masses])
        return width_of_u, widths_of_p

    def mass_in_slot(self, slot: int) -> Coefficient:
        """Per site, the mass of the atom that has a component in this `slot`."""
        return self.in_slot(self.masses, slot)


def _thermal_width(temperature: Tensor, variance_per_temperature: Tensor) -> Tensor:
    return safe_root(temperature * variance_per_temperature)


def find_atoms(system: "System") -> Atoms | None:
    """The system's moving atoms, if it has any. It never has more than one set of them."""
    return next((modes for modes in system.phonons if isinstance(modes, Atoms)), None)
