"""Plane-wave and global phonons. All have the energy w |a|^2 + (a* V + c.c.), and differ in the linear map to V.

V is linear in the sources, the electrons' operators O (see `long_range`). The modes' coefficients are over *mode
space*, which has one entry per site: (wave vector, sublattice) for plane waves. *Amplitudes* there are complex,
(slots, ..., sites). The state holds their transform to real space as *coordinates*, (2, slots, ..., sites).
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
from .modes import FreeStep, Oscillators, free_step, thermal_deviation

ALLOWED_Q_TOLERANCE = 1e-9  # in turns around the lattice; a wave that misses a whole number by less fits it


@dataclass(eq=False, kw_only=True)
class Wave:
    """The n live modes of a set that a Bloch wave of the magnetic cell couples to."""

    frequency: Tensor  # (n,)
    damping: Tensor  # (n,)
    coupling: Tensor  # (n, sources, sites): dV/dO
    shape: Tensor  # (n, slots, sites): the real-space amplitude of each mode


def _parts(amplitudes: Tensor) -> Tensor:
    """(2, ...): the real and imaginary parts."""
    return torch.view_as_real(amplitudes.resolve_conj()).movedim(-1, 0)


def _complex(real: Tensor, imag: Tensor) -> Tensor:
    """real + i imag, for parts whose shapes may differ."""
    return torch.complex(*torch.broadcast_tensors(real, imag))


@dataclass(eq=False, kw_only=True)
class CollectivePhonons(Oscillators, CollectiveModes):
    """The motion of modes that are independent in mode space. A subclass says what that space is, and gives V."""

    sources: list[dict[int, Polynomial]]
    fields: range
    _free_steps: dict[float, FreeStep] = dataclasses.field(default_factory=dict)  # by duration, for T = 1

    is_local = False

    def transform(self, values: Tensor, inverse: bool = False) -> Tensor:
        """The unitary map of (..., sites) values from real space to mode space, or back."""
        return values

    @abstractmethod
    def source(self, sources: Tensor, values: Values) -> Tensor:
        """V, (slots, ..., sites) in mode space."""

    @abstractmethod
    def pull(self, amplitudes: Tensor, values: Values) -> Tensor:
        """dH/dsources, (sources, ..., sites) in real space. It is the transpose of `source`."""

    @abstractmethod
    def coupling_size(self, values: Values) -> Tensor:
        """(members | 1, sites | 1): a bound on the size of g = dV/dO in mode space."""

    @abstractmethod
    def wave(self, q: np.ndarray, values: Values) -> Wave:
        """The modes that take part in a Bloch wave at `q`, for one member."""

    def to_modes(self, coordinates: Tensor) -> Tensor:
        """From coordinates to amplitudes."""
        real, imag = coordinates
        return self.transform(torch.complex(real, imag))

    def to_sites(self, amplitudes: Tensor) -> Tensor:
        """From amplitudes to coordinates."""
        return _parts(self.transform(amplitudes, inverse=True))

    def coefficients(self) -> list[Coefficient]:
        return [self.frequency, self.live]

    def whitened(self, coordinates: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        return super().whitened(_parts(self.to_modes(coordinates)), values)

    def stiffness(self, values: Values) -> Tensor:
        """At rest a mode leaves the energy -|V|^2 / w, whose curvature by the sources is 2 |g|^2 / w in size."""
        return (2 * self.coupling_size(values) ** 2 * values[self.inverse_frequency]).amax(-1)

    def energy(self, coordinates: Tensor, sources: Tensor, values: Values) -> Tensor:
        """(..., sites): the energy of each entry of mode space."""
        real, imag = _parts(self.to_modes(coordinates))
        force = _parts(self.source(sources, values))
        harmonic = values[self.frequency] * (real * real + imag * imag)
        return sum_first(harmonic + 2 * (real * force[0] + imag * force[1]))

    @cached_property
    def complex_mobility(self) -> Coefficient:
        """-i / z."""
        return Coefficient.derive(_complex, *self.mobility)

    def velocity(self, gradient: Tensor, noise: Tensor | None, values: Values) -> Tensor:
        """da/dt = -i (dH/da* + Gamma) / z, in real space."""
        force = self.to_modes(gradient) / 2
        if noise is not None:
            force = force + values[self.noise_gain] * self.to_modes(noise)
        return self.to_sites(values[self.complex_mobility] * force)

    def field(self, coordinates: Tensor, values: Values) -> Tensor:
        return self.pull(self.to_modes(coordinates), values)

    def respond(
        self, coordinates: Tensor, sources: Tensor, force: Tensor | None, noise: Tensor | None, values: Values
    ) -> tuple[Tensor, Tensor]:
        """The field and the velocity. With dH/da* = V + w a written out, nothing has to be differentiated."""
        amplitudes = self.to_modes(coordinates)
        total_force = self.source(sources, values) + values[self.frequency] * amplitudes
        if force is not None:
            total_force += self.to_modes(force) / 2
        if noise is not None:
            total_force += values[self.noise_gain] * self.to_modes(noise)
        field = self.pull(amplitudes, values)
        velocity = self.to_sites(total_force * values[self.complex_mobility])
        return field, velocity

    def rest(self, sources: Tensor, force: Tensor | None, values: Values) -> Tensor:
        """a = -V / w, where V includes the `force` of the local terms."""
        total_force = self.source(sources, values)
        if force is not None:
            total_force = total_force + self.to_modes(force) / 2
        return self.to_sites(-values[self.inverse_frequency] * total_force)

    def scatter(self, normals: Tensor, temperature: Coefficient | None, values: Values) -> Tensor:
        """The transform is unitary, so normals that are white in real space are white in mode space too."""
        deviation = values[self.live]
        if temperature:
            deviation = thermal_deviation(values[temperature], values[self.inverse_frequency])
        return self.to_sites(deviation * self.to_modes(normals))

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
        """Each mode takes its `free_step` about its rest."""
        if duration not in self._free_steps:
            self._free_steps[duration] = free_step(self, self._unit_temperature, duration)
        change_real, change_imag, deviation = (values[coefficient] for coefficient in self._free_steps[duration])
        from_rest = self.to_modes(coordinates - rest)
        kick: Tensor | float = 0
        if noise is not None and white:  # the temperature belongs to the sites, so it enters in real space
            kick = deviation * self.to_modes(noise * values[white].sqrt())
        elif noise is not None:  # held noise is a constant force, which shifts the rest by -Gamma / w
            from_rest = from_rest + values[self.noise_gain] * values[self.inverse_frequency] * self.to_modes(noise)
        return coordinates + self.to_sites(_complex(change_real, change_imag) * from_rest + kick)

    def bloch(self, q: np.ndarray, values: Values) -> BlochTerm:
        """Its amplitudes b are a at q, and then the conjugate of a at -q, since a real source at q pushes both."""
        forward = self.wave(q, values)
        backward = self.wave(-q, values)
        coupling = torch.cat([forward.coupling, backward.coupling.conj()]).flatten(1)  # (n, sources * sites)
        frequency = torch.cat([forward.frequency, backward.frequency])
        damping = torch.cat([forward.damping, backward.damping])

        # The energy is linear in the sources, so their own block is 0.
        source_count = coupling.shape[1]
        source_rows = torch.cat([coupling.new_zeros(source_count, source_count), coupling.mH], 1)
        mode_rows = torch.cat([coupling, torch.diag(frequency + 0j)], 1)
        hessian = torch.cat([source_rows, mode_rows])

        # The form is i z for a. A conjugate turns in the opposite sense, and has the conjugate of that.
        sense = torch.cat([torch.ones_like(forward.frequency), -torch.ones_like(backward.frequency)])
        form = torch.diag(1j * sense - damping / frequency)

        # Re a = (a + a*) / 2 and Im a = -i (a - a*) / 2.
        real = torch.cat([forward.shape, backward.shape.conj()]).permute(1, 2, 0) / 2  # (slots, sites, n)
        imag = -1j * sense * real
        return BlochTerm(hessian, form, torch.stack([real, imag]))

    def _in_mode_space(self, coefficient: Coefficient, values: Values) -> Tensor:
        """(sites,): the first member's value for each entry of mode space."""
        return values[coefficient][0].expand(self.lattice.sites)


class PlaneWaves(CollectivePhonons):
    """Modes a_k = sum_R exp(-i k.R) a_R / sqrt(cells), on each sublattice."""

    def transform(self, values: Tensor, inverse: bool = False) -> Tensor:
        """The unitary FFT over the cells."""
        grid = values.unflatten(-1, (*self.lattice.size, -1))  # (..., *size, sublattices)
        cell_axes = tuple(range(-1 - self.lattice.dimensions, -1))
        fft = torch.fft.ifftn if inverse else torch.fft.fftn
        return fft(grid, dim=cell_axes, norm="ortho").flatten(cell_axes[0])

    def folded(self, q: np.ndarray) -> np.ndarray:
        """(cells, d): q plus each allowed wave vector. These all fold onto q, if the lattice is the magnetic cell."""
        lattice = self.lattice
        turns_per_step = np.indices(lattice.size).reshape(lattice.dimensions, -1).T / lattice.size
        return q + chemical_wave_vector(lattice, turns_per_step)

    def shapes(self, q: np.ndarray) -> Tensor:
        """(sites, sites): each row is one mode at the `folded` wave vectors, in real space."""
        lattice = self.lattice
        phases = np.exp(2j * np.pi * self.folded(q) @ cell_coordinates(lattice).T)  # (wave vectors, cells)
        on_each_sublattice = np.kron(phases, np.eye(len(lattice.basis)))
        return torch.tensor(on_each_sublattice / np.sqrt(lattice.cells))


@dataclass(eq=False, kw_only=True)
class DispersiveModes(PlaneWaves):
    """Plane waves from formulas, with one slot for each source: V_k = g_k O_k + drive_k.

    Attributes:
        coupling: g, in mode space.
        drive: The outer force, in real space, if there is one.
        dispersion: Gives g, w, gamma and `live` at any (cells, components) Cartesian wave vectors.
    """

    coupling: Coefficient
    drive: Coefficient | None
    dispersion: Callable[[np.ndarray], tuple[Coefficient, Coefficient, Coefficient, Coefficient]]

    def coefficients(self) -> list[Coefficient]:
        needed = [*super().coefficients(), self.coupling]
        if self.drive:
            needed.append(self.drive)
        return needed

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
        """The formulas hold at any q, so they are read afresh at the wave vectors that fold onto it."""
        slot_count = len(self.slots)
        coefficients = self.dispersion(first_zone(self.lattice, self.folded(q)))
        g, frequency, damping, live = (
            self._in_mode_space(coefficient, values).repeat(slot_count) for coefficient in coefficients
        )
        values.forget(*coefficients)  # they serve this q alone
        shape = torch.kron(torch.eye(slot_count), self.shapes(q)).view(-1, slot_count, self.lattice.sites)
        coupling = g[:, None, None] * shape.conj()
        keep = live > 0
        return Wave(frequency=frequency[keep], damping=damping[keep], coupling=coupling[keep], shape=shape[keep])


@dataclass(eq=False, kw_only=True)
class ArrayModes(CollectivePhonons):
    """One slot of modes whose complex `coupling` is an array, with the operators along its last axis."""

    coupling: Tensor

    @cached_property
    def _flat_coupling(self) -> Coefficient:
        """As a coefficient, the array is copied to a device only once."""
        return Coefficient(lambda times, members: self.coupling.reshape(1, 1, -1), per_member=False)

    def coefficients(self) -> list[Coefficient]:
        return [*super().coefficients(), self._flat_coupling]

    def _coupling(self, values: Values) -> Tensor:
        """The `coupling` on the device of the `values`."""
        return values[self._flat_coupling].view(self.coupling.shape)

    def coupling_size(self, values: Values) -> Tensor:
        """(1, sites): the norm of each mode's coupling, and 0 for the entries of mode space that hold no mode."""
        by_mode = self._coupling(values).flatten(-2)
        norms = by_mode.abs().square().sum(-1).sqrt().flatten()
        return torch.nn.functional.pad(norms, (0, self.lattice.sites - len(norms))).view(1, -1)

    def _wave(self, q: np.ndarray, values: Values, coupling: Tensor, shape: Tensor) -> Wave:
        """The live ones among the modes with this `coupling` (modes, sources, sites) and `shape` (modes, sites)."""
        turns = grid_wave_vector(self.lattice, q) * self.lattice.size
        if np.abs(turns - np.round(turns)).max() > ALLOWED_Q_TOLERANCE:
            raise InputError(self.key, f"its arrays say nothing about q = {q.tolist()}. Use q that the lattice allows.")
        frequency = self._in_mode_space(self.frequency, values)
        damping = self._in_mode_space(self.damping, values)
        keep = self._in_mode_space(self.live, values).nonzero()[:, 0]
        return Wave(frequency=frequency[keep], damping=damping[keep], coupling=coupling[keep], shape=shape[keep, None])


class BandModes(ArrayModes, PlaneWaves):
    """Plane waves with `coupling` (cells, branches of this slot, sublattices, operators).

    In the sums below, k is a wave vector, n a branch, s a sublattice, x an operator and i a site.
    """

    def source(self, sources: Tensor, values: Values) -> Tensor:
        waves = self.transform(sources).unflatten(-1, (self.lattice.cells, -1))
        force = torch.einsum("knsx,x...ks->...kn", self._coupling(values), waves)
        return force.flatten(-2)[None]

    def pull(self, amplitudes: Tensor, values: Values) -> Tensor:
        by_branch = amplitudes[0].unflatten(-1, (self.lattice.cells, -1))
        waves = torch.einsum("knsx,...kn->x...ks", self._coupling(values).conj(), by_branch).flatten(-2)
        return 2 * self.transform(waves, inverse=True).real

    def wave(self, q: np.ndarray, values: Values) -> Wave:
        """Every allowed q folds onto 0, so the modes are those of the lattice itself."""
        sites = self.lattice.sites
        shape = self.shapes(0 * q)
        waves = shape.conj().reshape(self.lattice.cells, -1, sites)
        coupling = torch.einsum("knsx,ksi->knxi", self._coupling(values), waves)
        return self._wave(q, values, coupling.reshape(sites, -1, sites), shape)


class GlobalModes(ArrayModes):
    """Modes with a dense `coupling` (modes, sites, operators). Mode m is held by site m.

    In the sums below, m is a mode, i a site and x an operator.
    """

    def source(self, sources: Tensor, values: Values) -> Tensor:
        force = torch.einsum("mix,x...i->...m", self._coupling(values), sources + 0j)
        sites_without_mode = self.lattice.sites - len(self.coupling)
        return torch.nn.functional.pad(force, (0, sites_without_mode))[None]

    def pull(self, amplitudes: Tensor, values: Values) -> Tensor:
        of_modes = amplitudes[0, ..., : len(self.coupling)]
        return 2 * torch.einsum("mix,...m->x...i", self._coupling(values).conj(), of_modes).real

    def wave(self, q: np.ndarray, values: Values) -> Wave:
        shape = torch.eye(self.lattice.sites, dtype=torch.complex128)
        return self._wave(q, values, self._coupling(values).mT, shape)
