"""Plane-wave and global phonons. All have the energy w |a|^2 + (a* V + c.c.), and differ in the linear map to V.

Their coefficients are over *mode space*, which has one entry per site: (wave vector, sublattice) for plane waves.
Amplitudes there are complex (slots, ..., sites).
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...algebra.ordered import sum_first
from ...crystal.grid import cell_coordinates, chemical_wave_vector, first_zone, grid_wave_vector
from ...errors import InputError
from ..coefficient import Coefficient
from ..long_range import BlochTerm, CollectiveModes
from ..polynomial import Polynomial
from ..values import Values
from .modes import Oscillators, free_step, thermal_deviation


@dataclass(eq=False, kw_only=True)
class Wave:
    """The n modes of a set that a Bloch wave of the magnetic cell couples to."""

    frequency: Tensor  # (n,)
    damping: Tensor  # (n,)
    coupling: Tensor  # (n, sources, sites): dV/dO
    shape: Tensor  # (n, slots, sites): the real-space amplitude of each mode


def _parts(amplitudes: Tensor) -> Tensor:
    return torch.view_as_real(amplitudes.resolve_conj()).movedim(-1, 0)


@dataclass(eq=False, kw_only=True)
class CollectivePhonons(Oscillators, CollectiveModes):
    sources: list[dict[int, Polynomial]]
    fields: range
    _derived: dict[object, tuple[Coefficient, ...]] = dataclasses.field(default_factory=dict)

    is_local = False

    def transform(self, values: Tensor, inverse: bool = False) -> Tensor:
        """From real space to mode space, or back."""
        return values

    @abstractmethod
    def source(self, sources: Tensor, values: Values) -> Tensor:
        """V."""

    @abstractmethod
    def pull(self, amplitudes: Tensor, values: Values) -> Tensor:
        """dH/dsources, which is the transpose of `source`."""

    @abstractmethod
    def coupling_size(self, values: Values) -> Tensor:
        """(members | 1, sites | 1): a bound on |g| in mode space."""

    @abstractmethod
    def wave(self, q: np.ndarray, values: Values) -> Wave: ...

    def to_modes(self, coordinates: Tensor) -> Tensor:
        return self.transform(torch.complex(*coordinates))

    def to_sites(self, amplitudes: Tensor) -> Tensor:
        return _parts(self.transform(amplitudes, inverse=True))

    def coefficients(self) -> list[Coefficient]:
        return [self.frequency, self.live]

    def whitened(self, coordinates: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        return super().whitened(_parts(self.to_modes(coordinates)), values)

    def stiffness(self, values: Values) -> Tensor:
        return (2 * self.coupling_size(values) ** 2 * values[self.inverse_frequency]).amax(-1)

    def energy(self, coordinates: Tensor, sources: Tensor, values: Values) -> Tensor:
        (real, imag), force = _parts(self.to_modes(coordinates)), _parts(self.source(sources, values))
        return sum_first(values[self.frequency] * (real * real + imag * imag) + 2 * (real * force[0] + imag * force[1]))

    @cached_property
    def complex_mobility(self) -> Coefficient:
        return Coefficient.derive(lambda *parts: torch.complex(*torch.broadcast_tensors(*parts)), *self.mobility)

    def velocity(self, gradient: Tensor, noise: Tensor | None, values: Values) -> Tensor:
        force = self.to_modes(gradient) / 2
        if noise is not None:
            force = force + values[self.noise_gain] * self.to_modes(noise)
        return self.to_sites(values[self.complex_mobility] * force)

    def field(self, coordinates: Tensor, values: Values) -> Tensor:
        return self.pull(self.to_modes(coordinates), values)

    def respond(
        self, coordinates: Tensor, sources: Tensor, force: Tensor | None, noise: Tensor | None, values: Values
    ) -> tuple[Tensor, Tensor]:
        amplitudes = self.to_modes(coordinates)
        total = self.source(sources, values) + values[self.frequency] * amplitudes
        if force is not None:
            total += self.to_modes(force) / 2
        if noise is not None:
            total += values[self.noise_gain] * self.to_modes(noise)
        return self.pull(amplitudes, values), self.to_sites(total * values[self.complex_mobility])

    def rest(self, sources: Tensor, force: Tensor | None, values: Values) -> Tensor:
        total = self.source(sources, values)
        total = total if force is None else total + self.to_modes(force) / 2
        return self.to_sites(-values[self.inverse_frequency] * total)

    def scatter(self, normals: Tensor, temperature: Coefficient | None, values: Values) -> Tensor:
        size = values[self.live]
        if temperature:
            size = thermal_deviation(values[temperature], values[self.inverse_frequency])
        return self.to_sites(size * self.to_modes(normals))

    @cached_property
    def _unit_temperature(self) -> Coefficient:
        return Coefficient.constant(1)

    def step(
        self,
        coordinates: Tensor,
        rest: Tensor,
        noise: Tensor | None,
        white: Coefficient | None,
        duration: float,
        values: Values,
    ) -> Tensor:
        if duration not in self._derived:
            self._derived[duration] = free_step(self, self._unit_temperature, duration)
        real, imag, deviation = (values[each] for each in self._derived[duration])
        shifted = self.to_modes(coordinates - rest)
        kick: Tensor | float = 0
        if noise is not None and white:  # the temperature belongs to the sites, so it enters in real space
            kick = deviation * self.to_modes(noise * values[white].sqrt())
        elif noise is not None:
            shifted = shifted + values[self.noise_gain] * values[self.inverse_frequency] * self.to_modes(noise)
        return coordinates + self.to_sites(torch.complex(*torch.broadcast_tensors(real, imag)) * shifted + kick)

    def bloch(self, q: np.ndarray, values: Values) -> BlochTerm:
        """Its coordinates are a at q, and the conjugate of a at -q."""
        there, back = self.wave(q, values), self.wave(-q, values)
        coupling = torch.cat([there.coupling, back.coupling.conj()]).flatten(1)
        frequency, damping = torch.cat([there.frequency, back.frequency]), torch.cat([there.damping, back.damping])
        top = torch.cat([coupling.new_zeros(coupling.shape[1], coupling.shape[1]), coupling.mH], 1)
        hessian = torch.cat([top, torch.cat([coupling, torch.diag(frequency + 0j)], 1)])
        sense = torch.cat([torch.ones_like(there.frequency), -torch.ones_like(back.frequency)])
        real = torch.cat([there.shape, back.shape.conj()]).permute(1, 2, 0) / 2
        return BlochTerm(hessian, torch.diag(1j * sense - damping / frequency), torch.stack([real, -1j * sense * real]))

    def _in_mode_space(self, coefficient: Coefficient, values: Values) -> Tensor:
        return values[coefficient][0].expand(self.lattice.sites)


class PlaneWaves(CollectivePhonons):
    """Modes a_k = sum_R exp(-i k.R) a_R / sqrt(cells), on each sublattice."""

    def transform(self, values: Tensor, inverse: bool = False) -> Tensor:
        grid = values.unflatten(-1, (*self.lattice.size, -1))
        dims = tuple(range(-1 - self.lattice.dimensions, -1))
        return (torch.fft.ifftn if inverse else torch.fft.fftn)(grid, dim=dims, norm="ortho").flatten(dims[0])

    def folded(self, q: np.ndarray) -> np.ndarray:
        """(cells, d): q plus each allowed wave vector."""
        grid = np.indices(self.lattice.size).reshape(self.lattice.dimensions, -1).T / self.lattice.size
        return q + chemical_wave_vector(self.lattice, grid)

    def shapes(self, q: np.ndarray) -> Tensor:
        """(sites, sites): each mode at the `folded` wave vectors, in real space."""
        phases = np.exp(2j * np.pi * self.folded(q) @ cell_coordinates(self.lattice).T)
        return torch.tensor(np.kron(phases, np.eye(len(self.lattice.basis))) / np.sqrt(self.lattice.cells))


@dataclass(eq=False, kw_only=True)
class DispersiveModes(PlaneWaves):
    """Plane waves from formulas. `dispersion(k)` gives (g, w, gamma, live) at any (cells, components) wave vectors."""

    coupling: Coefficient
    drive: Coefficient | None  # in real space
    dispersion: Callable[[np.ndarray], tuple[Coefficient, Coefficient, Coefficient, Coefficient]]

    def coefficients(self) -> list[Coefficient]:
        return [*super().coefficients(), self.coupling, *([self.drive] if self.drive else [])]

    def source(self, sources: Tensor, values: Values) -> Tensor:
        force = values[self.coupling] * self.transform(sources)
        if self.drive:
            force = force + values[self.live] * self.transform(values[self.drive].expand_as(sources[0]))
        return force

    def pull(self, amplitudes: Tensor, values: Values) -> Tensor:
        return self.transform(2 * values[self.coupling].conj() * amplitudes, inverse=True).real

    def coupling_size(self, values: Values) -> Tensor:
        return values[self.coupling].abs()

    def wave(self, q: np.ndarray, values: Values) -> Wave:
        count, coefficients = len(self.slots), self.dispersion(first_zone(self.lattice, self.folded(q)))
        g, w, gamma, live = (self._in_mode_space(each, values).repeat(count) for each in coefficients)
        values.forget(*coefficients)
        shape = torch.kron(torch.eye(count), self.shapes(q)).view(-1, count, self.lattice.sites)
        keep = live > 0
        coupling = g[:, None, None] * shape.conj()
        return Wave(frequency=w[keep], damping=gamma[keep], coupling=coupling[keep], shape=shape[keep])


@dataclass(eq=False, kw_only=True)
class ArrayModes(CollectivePhonons):
    """One slot of modes whose complex `coupling` is an array, with the operators along its last axis."""

    coupling: Tensor

    @cached_property
    def _flat_coupling(self) -> Coefficient:
        return Coefficient(lambda times, members: self.coupling.reshape(1, 1, -1), per_member=False)

    def coefficients(self) -> list[Coefficient]:
        return [*super().coefficients(), self._flat_coupling]

    def _coupling(self, values: Values) -> Tensor:
        return values[self._flat_coupling].view(self.coupling.shape)

    def coupling_size(self, values: Values) -> Tensor:
        norms = self._coupling(values).flatten(-2).abs().square().sum(-1).sqrt().flatten()
        return torch.nn.functional.pad(norms, (0, self.lattice.sites - len(norms))).view(1, -1)

    def _wave(self, q: np.ndarray, values: Values, coupling: Tensor, shape: Tensor) -> Wave:
        turns = grid_wave_vector(self.lattice, q) * self.lattice.size
        if np.abs(turns - np.round(turns)).max() > 1e-9:
            raise InputError(self.key, f"its arrays say nothing about q = {q.tolist()}. Use q that the lattice allows.")
        w, gamma, live = (self._in_mode_space(each, values) for each in (self.frequency, self.damping, self.live))
        keep = live.nonzero()[:, 0]
        return Wave(frequency=w[keep], damping=gamma[keep], coupling=coupling[keep], shape=shape[keep, None])


class BandModes(ArrayModes, PlaneWaves):
    """Plane waves with `coupling` (cells, branches of this slot, sublattices, operators)."""

    def source(self, sources: Tensor, values: Values) -> Tensor:
        waves = self.transform(sources).unflatten(-1, (self.lattice.cells, -1))
        return torch.einsum("knsx,x...ks->...kn", self._coupling(values), waves).flatten(-2)[None]

    def pull(self, amplitudes: Tensor, values: Values) -> Tensor:
        by_branch = amplitudes[0].unflatten(-1, (self.lattice.cells, -1))
        waves = torch.einsum("knsx,...kn->x...ks", self._coupling(values).conj(), by_branch).flatten(-2)
        return 2 * self.transform(waves, inverse=True).real

    def wave(self, q: np.ndarray, values: Values) -> Wave:
        shape, sites = self.shapes(0 * q), self.lattice.sites
        waves = shape.conj().reshape(self.lattice.cells, -1, sites)
        coupling = torch.einsum("knsx,ksi->knxi", self._coupling(values), waves)
        return self._wave(q, values, coupling.reshape(sites, -1, sites), shape)


class GlobalModes(ArrayModes):
    """Modes with a dense `coupling` (modes, sites, operators). Mode m is held by site m."""

    def source(self, sources: Tensor, values: Values) -> Tensor:
        force = torch.einsum("mix,x...i->...m", self._coupling(values), sources + 0j)
        return torch.nn.functional.pad(force, (0, self.lattice.sites - len(self.coupling)))[None]

    def pull(self, amplitudes: Tensor, values: Values) -> Tensor:
        held = amplitudes[0, ..., : len(self.coupling)]
        return 2 * torch.einsum("mix,...m->x...i", self._coupling(values).conj(), held).real

    def wave(self, q: np.ndarray, values: Values) -> Wave:
        return self._wave(q, values, self._coupling(values).mT, torch.eye(self.lattice.sites, dtype=torch.complex128))
