"""Moving atoms: a displacement u and a momentum p along some axes, for every atom of the crystal, magnetic or not.

They fill boson slots of the magnetic sites of their own cell, u as the real part and p as the imaginary part. A site's
first slots hold its own atom, and the components of the atoms without a spin are dealt out to the sites in turn.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..coefficient import Coefficient
from ..polynomial import REAL, Component, Offset, Variable
from ..sweep import Members
from ..values import Values
from .modes import Arithmetic, Array, Largest, ModeSet, safe_root

ByAtom = Sequence[Coefficient]  # one for each atom of the cell; their items are the cells


class Thermostat(NamedTuple):
    """A reservoir: the force -friction * p, and the white noise of its temperature."""

    key: str
    name: str
    friction: ByAtom
    temperature: ByAtom | None  # None for the bath's


@dataclass(eq=False, kw_only=True)
class Atoms(ModeSet):
    """What the two ways to move atoms share: `LocalAtoms`, and `normal_modes.NormalModes`."""

    axes: tuple[int, ...]  # of x, y and z, those along which atoms move
    masses: ByAtom
    reservoirs: list[Thermostat] = field(default_factory=list)
    names: set[str] = field(default_factory=set)  # the coordinates of the system that are theirs
    curvature: Coefficient = field(init=False)  # about d2H/du2 in one atom's well: it only sets scales
    free_axes: tuple[int, ...] = ()  # those along which the whole crystal shifts at no cost

    @cached_property
    def places(self) -> np.ndarray:
        """(atoms, axes, 2): the sublattice that holds each component, and its slot, counted from `slots.start`."""
        magnetic, count = list(self.lattice.atom_of_sublattice), len(self.axes)
        others = [atom for atom in range(len(self.masses)) if atom not in magnetic]
        found = np.zeros((len(self.masses), count, 2), np.int64)
        found[magnetic] = np.moveaxis(np.indices((len(magnetic), count)), 0, -1)
        turn, sublattice = np.divmod(np.arange(len(others) * count), len(magnetic))
        found[others] = np.stack([sublattice, count + turn], -1).reshape(-1, count, 2)
        return found

    @cached_property
    def numbers(self) -> dict[tuple[int, int], int]:
        """From (sublattice, slot) to the component's number in the cell, which is atom * len(axes) + axis."""
        return {(b, self.slots[slot]): n for n, (b, slot) in enumerate(self.places.reshape(-1, 2).tolist())}

    def has(self, sublattice: int, slot: int) -> bool:
        return (sublattice, slot) in self.numbers

    def number_of(self, variable: Variable) -> int | None:
        """None unless the variable is a displacement."""
        kind, slot = variable.component
        return self.numbers.get((variable.sublattice, slot)) if kind == REAL else None

    def variable(self, atom: int, axis: int, offset: Offset, kind: str = REAL) -> Variable:
        """The displacement along an axis in `axes`, or with IMAG the momentum."""
        sublattice, slot = self.places[atom, self.axes.index(axis)].tolist()
        return Variable(sublattice, offset, Component(kind, self.slots[slot]))

    def positions(self) -> np.ndarray:
        found = super().positions()
        found[self.places[..., 1], self.places[..., 0]] = self.lattice.crystal.basis[:, None]
        return found

    def by_atom(self, stored: Tensor) -> Tensor:
        """From one part (slots, ..., sites) of the coordinates to (..., cells, atoms, axes)."""
        rows = stored.unflatten(-1, (self.lattice.cells, -1)).movedim(0, -1).flatten(-2)
        return rows[..., list(self.columns)].unflatten(-1, (len(self.masses), -1))

    def by_site(self, by_atom: Tensor) -> Tensor:
        """The inverse of `by_atom`. Unused places are 0."""
        padded = torch.nn.functional.pad(by_atom.flatten(-2), (0, 1))
        return padded[..., list(self.column_sources)].unflatten(-1, (-1, len(self.slots))).movedim(-1, 0).flatten(-2)

    @cached_property
    def columns(self) -> tuple[int, ...]:
        """Where each component stands among a cell's (sublattice, slot)."""
        return tuple((self.places[..., 0] * len(self.slots) + self.places[..., 1]).ravel().tolist())

    @cached_property
    def column_sources(self) -> tuple[int, ...]:
        """The inverse of `columns`. An unused place points one past the last component."""
        found = np.full(len(self.sublattices) * len(self.slots), len(self.columns))
        found[list(self.columns)] = np.arange(len(self.columns))
        return tuple(found.tolist())

    def in_slot(self, values: ByAtom, slot: int) -> Coefficient:
        """Per site, the value of the atom that has a component in this slot."""
        return self.side_by_side([values[self.numbers.get((b, slot), 0) // len(self.axes)] for b in self.sublattices])

    def side_by_side(self, values: Sequence[Coefficient]) -> Coefficient:
        """One coefficient whose items are (cell, n), from n whose items are the cells."""
        if len(set(values)) == 1 and (len(values) == 1 or not values[0].per_place):
            return values[0]
        distinct, cells = list(dict.fromkeys(values)), self.lattice.cells

        def table(times: np.ndarray, members: Members) -> Tensor:
            tables = dict(zip(distinct, torch.broadcast_tensors(*(each.table(times, members) for each in distinct))))
            return torch.stack([tables[each].expand(-1, -1, cells) for each in values], -1).flatten(-2)

        return Coefficient(table, any(x.timed for x in values), "", any(x.per_member for x in values))

    def spread(self, value: Tensor) -> Tensor:
        """From the values (..., items) of `side_by_side` for all atoms to (..., cells | 1, atoms | 1, 1)."""
        return value.unflatten(-1, (self.lattice.cells if value.shape[-1] > 1 else 1, -1))[..., None]

    @cached_property
    def mass(self) -> Coefficient:
        """Its items are (cell, atom)."""
        return self.side_by_side(self.masses)

    @cached_property
    def frictions(self) -> ByAtom:
        """Of all reservoirs together."""
        total = functools.cache(lambda *parts: Coefficient.derive(lambda first, *more: sum(more, first), *parts))
        by_atom = zip(*(each.friction for each in self.reservoirs))
        return [total(*parts) for parts in by_atom] or [Coefficient.constant(0)] * len(self.masses)

    @cached_property
    def friction(self) -> Coefficient:
        """Its items are (cell, atom)."""
        return self.side_by_side(self.frictions)

    def temperatures(self, reservoir: Thermostat, bath: Coefficient) -> ByAtom:
        """The bath's temperature belongs to the sites. An atom without a spin has that of a site of its cell."""
        first_sites = np.arange(self.lattice.cells) * len(self.sublattices)
        return reservoir.temperature or [bath.take(first_sites + holder) for holder in self.places[:, 0, 0]]

    def is_damped(self, members: Members) -> np.ndarray:
        return self.friction.initial(members).ne(0).any(1).numpy() | self.friction.timed

    @cached_property
    def _compliance(self) -> Coefficient:
        return Coefficient.derive(torch.reciprocal, self.curvature)

    @cached_property
    def inverse_mass(self) -> Coefficient:
        return Coefficient.derive(torch.reciprocal, self.mass)

    def typical_size(self, values: Values, energy: Tensor) -> Tensor:
        """The momenta stand in no other term, so they are left out of all searches."""
        length = (energy * values[self._compliance]).sqrt()
        return torch.stack([length, 0 * length])[:, None]

    def amplitude(self, largest: Largest, temperature: float, force: float) -> float:
        hottest = max([temperature, *(largest(t) for each in self.reservoirs for t in each.temperature or ())])
        return force * largest(self._compliance) + (hottest * largest(self._compliance)) ** 0.5

    def centred(self, coordinates: Tensor, values: Values) -> Tensor:
        """(2, slots, ..., sites) without any shift or motion of the centre of mass along the `free_axes`."""
        if not self.free_axes:
            return coordinates
        u, p = (self.by_atom(part) for part in coordinates)
        mass = self.spread(values[self.mass]).expand_as(u)
        free = u.new_tensor([axis in self.free_axes for axis in self.axes])

        def per_mass(amounts: Tensor) -> Tensor:
            amount, total = (each.flatten(-3, -2).cumsum(-2)[..., -1, None, None, :] for each in (amounts, mass))
            return free * amount / total

        return torch.stack([self.by_site(u - per_mass(mass * u)), self.by_site(p - mass * per_mass(p))])

    def momenta(self, normals: Tensor, temperature: Coefficient, values: Values) -> Tensor:
        """From normals (2, slots, members, sites) to coordinates with u = 0 and p in equilibrium."""
        scaled = self.by_atom(normals[1] * values[temperature].sqrt()) * self.spread(values[self.mass]).sqrt()
        return torch.stack([0 * normals[0], self.by_site(scaled)])


@dataclass(eq=False, kw_only=True)
class LocalAtoms(Atoms):
    """Atoms whose whole energy is in the polynomial:  du/dt = dH/dp,  dp/dt = -dH/du."""

    def highest_frequency(self, members: Members) -> Tensor:
        return (2 * self.curvature.initial(members)[:, 0] * self.inverse_mass.initial(members).amax(1)).sqrt()

    def stiffened_frequency(self, largest: Largest, stiffness: float) -> float:
        return (stiffness * largest(self.inverse_mass)) ** 0.5

    def rate(self, site: Arithmetic, gradient: Array, noise: Array | None) -> Array:
        return site.stack([gradient[1], -gradient[0]])

    def thermal_widths(self, site: Arithmetic, slots: tuple[int, ...], temperature: Coefficient) -> tuple[Array, Array]:
        def width(inertia: Coefficient) -> Any:
            return site.value(site.once(Coefficient.derive, _thermal_width, temperature, inertia))

        masses = [site.once(self.mass_in_slot, slot) for slot in slots]
        return width(self._compliance), site.stack([width(mass) for mass in masses])

    def mass_in_slot(self, slot: int) -> Coefficient:
        return self.in_slot(self.masses, slot)


def _thermal_width(temperature: Tensor, inertia: Tensor) -> Tensor:
    return safe_root(temperature * inertia)


def find_atoms(system: Any) -> Atoms | None:
    """The moving atoms of a `System`."""
    return next((modes for modes in system.phonons if isinstance(modes, Atoms)), None)
