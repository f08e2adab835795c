"""Atoms in normal modes, u = sum e (a + a*) / sqrt(2 M w N), where each a obeys the paper's damped equation.

The harmonic energy lives here, as eigenvectors for half the zone. All other terms reach the modes as a force.
*Amplitudes* are (parts, ..., members, waves * block): the Fourier components of real fields, by mode. As the fields
Re a and Im a are real, each is transformed on its own, and its amplitudes are complex.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..crystal.grid import cell_coordinates
from .atoms import Atoms
from .coefficient import Coefficient
from .eigenmodes import ZERO, Eigenmodes
from .harmonic import DynamicalMatrix, Spring, by_cell, inverse_root_masses
from .long_range import BlochTerm, CollectiveModes
from .phonons import Largest, Oscillators, free_step, safe_root
from .polynomial import Polynomial
from .sweep import Members, Sweep
from .values import Values


@dataclass(frozen=True)
class Frequency:
    """The w of a damping formula."""

    values: Callable[[Members], np.ndarray]
    per_member: bool = False


@dataclass(eq=False, kw_only=True)
class NormalModes(Atoms, CollectiveModes):
    fields: range
    sweep: Sweep
    damping_of: Callable[..., Coefficient]  # from a `Frequency`
    damped: bool
    springs: list[Spring] = field(default_factory=list)
    sources: list[dict[int, Polynomial]] = field(default_factory=lambda: [{}])  # none: spins push through the force
    _steps: dict[float, tuple[Coefficient, ...]] = field(default_factory=dict)

    is_local = False

    @cached_property
    def eigenmodes(self) -> Eigenmodes:
        return Eigenmodes(self, self.springs, self.sweep)

    @cached_property
    def oscillators(self) -> Oscillators:
        """The modes' coefficients, over the last axis of the amplitudes."""
        w = self.eigenmodes.frequency
        live = Coefficient.derive(lambda values: (values > 0).double(), w)
        damping = self.damping_of(Frequency(lambda members: w.initial(members).numpy(), w.per_member), ignore=live)
        place: dict[str, Any] = {"lattice": self.lattice, "slots": self.slots, "sublattices": self.sublattices}
        return Oscillators(key=self.key, live=live, frequency=w, damping=damping, **place)

    @cached_property
    def _root_mass(self) -> Coefficient:
        return Coefficient.derive(torch.sqrt, self.mass)

    def coefficients(self) -> list[Coefficient]:
        modes = self.eigenmodes
        return [self._root_mass, modes.frequency, modes.vectors, modes.multiplicity]

    def highest_frequency(self, members: Members) -> Tensor:
        return self.oscillators.highest_frequency(members)

    def is_damped(self, members: Members) -> np.ndarray:
        return super().is_damped(members) | self.oscillators.is_damped(members)

    def stiffened_frequency(self, largest: Largest, stiffness: float) -> float:
        return math.sqrt(largest(self.eigenmodes.frequency) ** 2 + stiffness * largest(self.inverse_mass))

    def stiffness(self, values: Values) -> Tensor:
        return torch.zeros(1, dtype=values.dtype, device=values.device)

    def _to_modes(self, values: Values, *fields: tuple[Tensor, int]) -> Tensor:
        """The amplitudes of some fields (slots, ..., members, sites), each times a power -1, 0 or 1 of sqrt(M)."""
        root = self.spread(values[self._root_mass])
        parts = [(self.by_atom(stored), power) for stored, power in fields]
        weighted = [part * root if power > 0 else part / root if power < 0 else part for part, power in parts]
        return self.eigenmodes.analyse(torch.stack(weighted), values)

    def _to_sites(self, values: Values, position: Tensor, momentum: Tensor) -> Tensor:
        """u and p, from the amplitudes of sqrt(M) u and p / sqrt(M)."""
        root = self.spread(values[self._root_mass])
        u, p = self.eigenmodes.synthesise(torch.stack(torch.broadcast_tensors(position, momentum)), values)
        return torch.stack([self.by_site(u / root), self.by_site(p * root)])

    def energy(self, coordinates: Tensor, sources: Tensor, values: Values) -> Tensor:
        modes = self.eigenmodes
        real, imag = torch.view_as_real(self._to_modes(values, (coordinates[0], 1))[0]).unbind(-1)
        potential = values[modes.multiplicity] * values[modes.frequency] ** 2 * (real * real + imag * imag)
        weighted = self.by_atom(coordinates[1]) / self.spread(values[self._root_mass])
        return torch.cat([potential, (weighted * weighted).flatten(-3)], -1) / 2

    def field(self, coordinates: Tensor, values: Values) -> Tensor:
        return torch.zeros_like(coordinates[0, :1])

    def _noise(self, noise: Tensor | None) -> list[tuple[Tensor, int]]:
        return [(part, 0) for part in noise] if noise is not None and self.damped else []

    @cached_property
    def _kick(self) -> Coefficient:
        """sqrt(2 gamma): Gamma adds this times xi to dH/dX, and 1 / w of that to dH/dP."""
        return Coefficient.derive(lambda gamma: safe_root(2 * gamma), self.oscillators.damping)

    def _flow(self, values: Values, by_position: Tensor, by_momentum: Tensor, *noise: Tensor) -> Tensor:
        """da/dt = -i (dH/da* + Gamma) / z, for a = (w X + i P) / sqrt(2 w)."""
        modes = self.oscillators
        w, inverse, (real, imag) = values[modes.frequency], values[modes.inverse_frequency], modes.mobility
        if noise:
            by_position = by_position + values[self._kick] * noise[0]
            by_momentum = by_momentum + (values[self._kick] * inverse) * noise[1]
        return self._to_sites(
            values,
            (values[real] * inverse) * by_position - values[imag] * by_momentum,
            values[imag] * by_position + (values[real] * w) * by_momentum,
        )

    def velocity(self, gradient: Tensor, noise: Tensor | None, values: Values) -> Tensor:
        return self._flow(values, *self._to_modes(values, (gradient[0], -1), (gradient[1], 1), *self._noise(noise)))

    def respond(
        self, coordinates: Tensor, sources: Tensor, force: Tensor | None, noise: Tensor | None, values: Values
    ) -> tuple[Tensor, Tensor]:
        pushes = [] if force is None else [(force[0], -1)]
        fields = (coordinates[0], 1), (coordinates[1], -1), *self._noise(noise), *pushes
        position, momentum, *others = self._to_modes(values, *fields)
        gradient = values[self.eigenmodes.frequency] ** 2 * position
        if pushes:
            gradient = gradient + others.pop()
        return self.field(coordinates, values), self._flow(values, gradient, momentum, *others)

    def rest(self, sources: Tensor, force: Tensor | None, values: Values) -> Tensor:
        if force is None:
            return sources.new_zeros(2, len(self.slots), *sources.shape[1:])
        shift = -(values[self.oscillators.inverse_frequency] ** 2) * self._to_modes(values, (force[0], -1))
        u = self.by_site(self.eigenmodes.synthesise(shift, values)[0] / self.spread(values[self._root_mass]))
        return torch.stack([u, torch.zeros_like(u)])

    def scatter(self, normals: Tensor, temperature: Coefficient | None, values: Values) -> Tensor:
        normals, modes = normals * values[temperature].sqrt() if temperature else normals, self.oscillators
        position, momentum = self._to_modes(values, *((part, 0) for part in normals))
        return self._to_sites(values, values[modes.inverse_frequency] * position, values[modes.live] * momentum)

    def step(
        self,
        coordinates: Tensor,
        rest: Tensor,
        noise: Tensor | None,
        white: Coefficient | None,
        duration: float,
        values: Values,
    ) -> Tensor:
        modes = self.oscillators
        if duration not in self._steps:
            real, imag, deviation = free_step(modes, Coefficient.constant(1), duration)
            width = Coefficient.derive(lambda x, w: x * (2 * w).sqrt(), deviation, modes.frequency)
            self._steps[duration] = real, imag, width
        real_part, imag_part, kick = (values[each] for each in self._steps[duration])
        w, inverse = values[modes.frequency], values[modes.inverse_frequency]
        if noise is not None and white:  # the temperature belongs to the sites, so it enters in real space
            noise = noise * values[white].sqrt()
        u, p = coordinates - rest
        position, momentum, *xi = self._to_modes(values, (u, 1), (p, -1), *self._noise(noise))
        first, second = w * position, momentum  # sqrt(2 w) times Re a and Im a
        if xi and not white:
            first, second = (part + (values[self._kick] * inverse) * each for part, each in zip((first, second), xi))
        first, second = real_part * first - imag_part * second, real_part * second + imag_part * first
        if xi and white:
            first, second = first + kick * xi[0], second + kick * xi[1]
        return coordinates + self._to_sites(values, inverse * first, second)

    def whitened(self, coordinates: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        """The items are the atoms' components: what is left of each, once the zero modes are out, is scaled to T."""
        modes = self.oscillators
        position, momentum = self._to_modes(values, (coordinates[0], 1), (coordinates[1], -1))
        scaled = torch.stack([values[modes.frequency] * position, values[modes.live] * momentum])
        share = self.eigenmodes.live_share(values).flatten(-3)
        found = self.eigenmodes.synthesise(scaled, values).flatten(-3) / share.clamp(min=1e-6).sqrt()
        return found[:, None], (share > 1e-6).to(share.dtype)

    def bloch(self, q: np.ndarray, values: Values) -> BlochTerm:
        """Its coordinates are X of each mode and then P, with H = (w^2 X^2 + P^2) / 2. Zero modes are left out."""
        lattice, member, cells = self.lattice, values.members, np.arange(self.lattice.cells)
        matrix = self._whole_lattice(int(member.index[0]))
        squares, vectors = np.linalg.eigh(matrix(np.asarray(q, float)[None])[0]) if matrix else (cells[:0], np.eye(0))
        keep = np.abs(squares) > ZERO * (matrix.scale if matrix else 0)
        phases = np.exp(2j * np.pi * cell_coordinates(lattice) @ q).repeat(len(self.numbers))
        squares, vectors = squares[keep], phases[:, None] * vectors[:, keep].reshape(len(phases), -1)
        w, stable = np.sqrt(np.abs(squares)), Coefficient.constant(squares > 0)
        gamma = np.zeros(len(w))
        if len(w):
            gamma += self.damping_of(Frequency(lambda _: w), ignore=stable).initial(member).detach()[0].numpy()
        form = np.block([[-np.diag(gamma), -np.eye(len(w))], [np.eye(len(w)), -np.diag(gamma / w**2)]]) + 0j
        if self.reservoirs:  # dP/dt gains -friction P, and P is dH/dP
            friction = np.stack([by_cell(lattice, each, member) for each in self.frictions], 1).repeat(len(self.axes))
            mobility = np.linalg.inv(form)
            mobility[len(w) :, len(w) :] -= vectors.conj().T @ (friction[:, None] * vectors)
            form = np.linalg.inv(mobility)
        weights = inverse_root_masses(self, member, cells)[:, None]
        shapes = np.block([[vectors * weights, 0 * vectors], [0 * vectors, vectors / weights]])
        parts = torch.tensor(shapes).mT.unflatten(1, (2, lattice.cells, len(self.masses), -1)).unbind(1)
        coordinates = torch.stack([self.by_site(part).movedim(1, -1) for part in parts])
        hessian = np.diag(np.concatenate([np.zeros(lattice.sites), squares, np.ones(len(w))]) + 0j)
        return BlochTerm(torch.tensor(hessian), torch.tensor(form), coordinates)

    @cached_property
    def _whole_lattice(self) -> Callable[[int], DynamicalMatrix | None]:
        @functools.lru_cache(1)
        def matrix(member: int) -> DynamicalMatrix | None:
            return DynamicalMatrix(self, self.springs, self.sweep.select([member]), ()) if self.springs else None

        return matrix
