"""Atoms in normal modes, u = sum e (a + a*) / sqrt(2 M w N), where each a obeys the paper's damped equation.

The harmonic energy lives here, as eigenvectors for half the zone. All other terms reach the modes as a force.
A mode has X = e . sqrt(M) u and P = e . p / sqrt(M), and a = (w X + i P) / sqrt(2 w).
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

from ...crystal.grid import cell_coordinates
from ..coefficient import Coefficient
from ..long_range import BlochTerm, CollectiveModes
from ..polynomial import Polynomial
from ..sweep import Members, Sweep
from ..values import Values
from .atoms import Atoms
from .eigenmodes import ZERO, Eigenmodes
from .harmonic import DynamicalMatrix, Spring, by_cell, inverse_root_masses
from .mode_maps import Columns, compliance, free_change, mode_map, rates, thermal_scatter, whitening
from .mode_transform import ModeMap, ModeTransform
from .modes import Largest, Oscillators

LEAST_SHARE = 1e-6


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
    _maps: dict[Any, ModeMap] = field(default_factory=dict)

    is_local = False

    @cached_property
    def eigenmodes(self) -> Eigenmodes:
        return Eigenmodes(self, self.springs, self.sweep)

    @cached_property
    def oscillators(self) -> Oscillators:
        """The modes' coefficients, with the items (wave, mode)."""
        w = self.eigenmodes.frequency
        live = Coefficient.derive(lambda values: (values > 0).double(), w)
        damping = self.damping_of(Frequency(lambda members: w.initial(members).numpy(), w.per_member), ignore=live)
        place: dict[str, Any] = {"lattice": self.lattice, "slots": self.slots, "sublattices": self.sublattices}
        return Oscillators(key=self.key, live=live, frequency=w, damping=damping, **place)

    @cached_property
    def transform(self) -> ModeTransform:
        return ModeTransform(self.eigenmodes)

    def coefficients(self) -> list[Coefficient]:
        modes = self.eigenmodes
        return [self.inverse_mass, self.transform.weights((1,)), modes.frequency, modes.vectors, modes.multiplicity]

    def highest_frequency(self, members: Members) -> Tensor:
        return self.oscillators.highest_frequency(members)

    def is_damped(self, members: Members) -> np.ndarray:
        return super().is_damped(members) | self.oscillators.is_damped(members)

    def stiffened_frequency(self, largest: Largest, stiffness: float) -> float:
        return math.sqrt(largest(self.eigenmodes.frequency) ** 2 + stiffness * largest(self.inverse_mass))

    def stiffness(self, values: Values) -> Tensor:
        return torch.zeros(1, dtype=values.dtype, device=values.device)

    def energy(self, coordinates: Tensor, sources: Tensor, values: Values) -> Tensor:
        modes, p = self.eigenmodes, self.by_atom(coordinates[1])
        real, imag = torch.view_as_real(*self.transform.amplitudes(coordinates[:1], (1,), values)).unbind(-1)
        potential = values[modes.multiplicity] * values[modes.frequency] ** 2 * (real * real + imag * imag)
        return torch.cat([potential, (p * p * self.spread(values[self.inverse_mass])).flatten(-3)], -1) / 2

    def field(self, coordinates: Tensor, values: Values) -> Tensor:
        return torch.zeros_like(coordinates[0, :1])

    def _apply(self, values: Values, make: Callable[..., Columns], *arguments: Any, **fields: Tensor | None) -> Tensor:
        """`make(oscillators, *arguments)` gives a column for each field, of which those that are None are left out."""
        given = {name: each for name, each in fields.items() if each is not None}
        if (key := (make, *arguments, *given)) not in self._maps:
            self._maps[key] = mode_map(make(self.oscillators, *arguments), list(given))
        return self.transform.apply(self._maps[key], torch.stack(list(given.values())), values)

    def _noise(self, noise: Tensor | None) -> dict[str, Tensor]:
        return {"xi_real": noise[0], "xi_imag": noise[1]} if noise is not None and self.damped else {}

    def velocity(self, gradient: Tensor, noise: Tensor | None, values: Values) -> Tensor:
        return self._apply(values, rates, slope=gradient[0], speed=gradient[1], **self._noise(noise))

    def respond(
        self, coordinates: Tensor, sources: Tensor, force: Tensor | None, noise: Tensor | None, values: Values
    ) -> tuple[Tensor, Tensor]:
        (u, p), slope = coordinates, None if force is None else force[0]
        return self.field(coordinates, values), self._apply(values, rates, u=u, p=p, slope=slope, **self._noise(noise))

    def rest(self, sources: Tensor, force: Tensor | None, values: Values) -> Tensor:
        if force is None:
            return sources.new_zeros(2, len(self.slots), *sources.shape[1:])
        u = self._apply(values, compliance, slope=force[0])
        return torch.cat([u, torch.zeros_like(u)])

    def scatter(self, normals: Tensor, temperature: Coefficient | None, values: Values) -> Tensor:
        normals = normals * values[temperature].sqrt() if temperature else normals
        return self._apply(values, thermal_scatter, xi_real=normals[0], xi_imag=normals[1])

    def step(
        self,
        coordinates: Tensor,
        rest: Tensor,
        noise: Tensor | None,
        white: Coefficient | None,
        duration: float,
        values: Values,
    ) -> Tensor:
        if noise is not None and white:  # the temperature belongs to the sites, so it enters in real space
            noise = noise * values[white].sqrt()
        u, p = coordinates - rest
        return coordinates + self._apply(values, free_change, duration, bool(white), u=u, p=p, **self._noise(noise))

    def whitened(self, coordinates: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        """The items are (slot, site): what is left of each once the zero modes are out is scaled to the variance T."""
        share = self.transform.live_share(values).movedim(0, -2).flatten(-2)
        found = self._apply(values, whitening, u=coordinates[0], p=coordinates[1]).movedim(1, -2).flatten(-2)
        return (found / share.clamp(min=LEAST_SHARE).sqrt())[:, None], (share > LEAST_SHARE).to(share.dtype)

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
