"""Sets of phonon modes. Every kind has the energy w |a|^2 + (a* V + c.c.) and differs only in its source V(O).

A set fills some `slots` of the M modes that each site holds. Its coefficients are over *mode space*, which has one
entry per site: the site itself for local modes, and (wave vector, sublattice) for plane waves.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..algebra.ordered import Bilinear
from ..crystal.lattice import Lattice, Link, cell_coordinates, first_zone, shifted_cells
from ..errors import InputError
from .coefficient import Coefficient
from .sweep import Members

Form = dict[tuple[int, int], float]  # a two-site operator: sum of value * O^x_i O^y_j
Values = Mapping[Coefficient, Tensor]
Complex = tuple[Tensor, Tensor]  # real and imaginary part, each (slots, ..., sites)
Source = Callable[[Tensor, Tensor, Values], tuple[Tensor, Tensor | None]]  # (moments, partners' moments, values) to V


class Bloch(NamedTuple):
    """The n modes of a set that a Bloch wave of the magnetic cell couples to."""

    frequency: np.ndarray  # (n,)
    damping: np.ndarray  # (n,)
    coupling: np.ndarray  # (n, operators, sites): dV/dO
    shape: np.ndarray  # (n, slots, sites): the real-space amplitude of each mode


def pair_operators(forms: list[Form], operators: int, device: torch.device, dtype: torch.dtype) -> Bilinear:
    dense = np.zeros((len(forms), operators, operators))
    for matrix, form in zip(dense, forms):
        for place, value in form.items():
            matrix[place] = value
    return Bilinear(dense, device, dtype)


@dataclass(eq=False, kw_only=True)
class ModeSet:
    key: str
    lattice: Lattice
    slots: range
    operators: list[int]  # rows of the model's operator table
    sublattices: list[int]
    frequency: Coefficient
    damping: Coefficient
    live: Coefficient  # 1 where a mode exists and has a frequency; the others stay at 0

    @cached_property
    def inverse_frequency(self) -> Coefficient:
        """1 / w."""
        return Coefficient.derive(lambda w, live: live / torch.where(live > 0, w, 1), self.frequency, self.live)

    @cached_property
    def damping_ratio(self) -> Coefficient:
        """gamma / w, the imaginary part of z."""
        return Coefficient.derive(torch.mul, self.damping, self.inverse_frequency)

    @cached_property
    def mobility(self) -> tuple[Coefficient, Coefficient]:
        """The real and imaginary parts of -i / z."""
        imag = Coefficient.derive(
            lambda damping_ratio, live: -live / (1 + damping_ratio * damping_ratio), self.damping_ratio, self.live
        )
        return Coefficient.derive(torch.mul, self.damping_ratio, imag), imag

    @cached_property
    def noise_gain(self) -> Coefficient:
        """sqrt(gamma / w), with a finite gradient at 0."""
        return Coefficient.derive(
            lambda damping_ratio: torch.where(damping_ratio > 0, damping_ratio, 1).sqrt() * (damping_ratio > 0),
            self.damping_ratio,
        )

    def coefficients(self) -> list[Coefficient]:
        """Those that the energy needs."""
        return [self.frequency, self.inverse_frequency, self.live]

    def to_modes(self, real: Tensor, imag: Tensor) -> Complex:
        return real, imag

    def to_sites(self, real: Tensor, imag: Tensor) -> Complex:
        return real, imag

    def source(self, operators: int, partner: np.ndarray | None, device: torch.device, dtype: torch.dtype) -> Source:
        raise NotImplementedError

    def strength(self, times: np.ndarray, members: Members) -> Tensor:
        """(times | 1, members | 1, sites | 1): a bound on |g| in mode space."""
        raise NotImplementedError

    def bloch(self, q: np.ndarray, member: Members) -> Bloch:
        raise NotImplementedError


@dataclass(eq=False, kw_only=True)
class FormulaModes(ModeSet):
    """Modes with one coupling for all their operators, and a drive in real space."""

    coupling: Coefficient
    drive: Coefficient | None

    def coefficients(self) -> list[Coefficient]:
        return [*super().coefficients(), self.coupling, *([self.drive] if self.drive else [])]

    def strength(self, times: np.ndarray, members: Members) -> Tensor:
        return self.coupling.table(times, members).abs()


@dataclass(eq=False, kw_only=True)
class LocalModes(FormulaModes):
    """Einstein modes on sites, or on the bonds `links` (at most one per sublattice), held by their first site."""

    forms: list[Form]
    links: list[Link]

    def partner(self) -> np.ndarray:
        """(sites,): the other end of the bond that each site holds, or the site itself."""
        width = len(self.lattice.basis)
        partner = np.arange(self.lattice.sites).reshape(-1, width)
        for link in self.links:
            far = shifted_cells(self.lattice, link.offset)
            partner[far >= 0, link.source] = far[far >= 0] * width + link.target
        return partner.ravel()

    def source(self, operators: int, partner: np.ndarray | None, device: torch.device, dtype: torch.dtype) -> Source:
        index = torch.tensor(self.operators if partner is None else partner, device=device)
        pair = pair_operators(self.forms, operators, device, dtype)

        def source(moments: Tensor, far: Tensor, values: Values) -> tuple[Tensor, None]:
            coupled = pair(moments, far.index_select(-1, index)) if self.links else moments.index_select(0, index)
            force = values[self.coupling] * coupled
            return (force + values[self.drive] if self.drive else force), None

        return source


class PlaneWaves(ModeSet):
    """Modes a_k = sum_R exp(-i k.R) a_R / sqrt(cells), on each sublattice."""

    def transform(self, values: Tensor, inverse: bool = False) -> Tensor:
        grid = values.unflatten(-1, (*self.lattice.size, -1))
        dims = tuple(range(-1 - self.lattice.dimensions, -1))
        return (torch.fft.ifftn if inverse else torch.fft.fftn)(grid, dim=dims, norm="ortho").flatten(dims[0])

    def to_modes(self, real: Tensor, imag: Tensor) -> Complex:
        modes = self.transform(torch.complex(real, imag))
        return modes.real, modes.imag

    def to_sites(self, real: Tensor, imag: Tensor) -> Complex:
        sites = self.transform(torch.complex(real, imag), inverse=True)
        return sites.real, sites.imag

    def waves(self, q: np.ndarray) -> np.ndarray:
        """(sites, sites): each mode at the wave vectors q + (allowed k), in real space."""
        cells = cell_coordinates(self.lattice)
        phases = np.exp(2j * np.pi * (q + cells / self.lattice.size) @ cells.T)
        return np.kron(phases, np.eye(len(self.lattice.basis))) / np.sqrt(len(cells))


@dataclass(eq=False, kw_only=True)
class DispersiveModes(FormulaModes, PlaneWaves):
    """Plane waves from formulas. `dispersion(k)` gives (g, w, gamma, live) at any (cells, components) wave vectors."""

    dispersion: Callable[[np.ndarray], tuple[Coefficient, Coefficient, Coefficient, Coefficient]]

    def source(self, operators: int, partner: np.ndarray | None, device: torch.device, dtype: torch.dtype) -> Source:
        index = torch.tensor(self.operators, device=device)

        def source(moments: Tensor, far: Tensor, values: Values) -> Complex:
            force = values[self.coupling] * self.transform(moments.index_select(0, index))
            if self.drive:
                force = force + values[self.live] * self.transform(values[self.drive].expand_as(moments[0]))
            return force.real, force.imag

        return source

    def bloch(self, q: np.ndarray, member: Members) -> Bloch:
        k = first_zone(self.lattice, q + cell_coordinates(self.lattice) / self.lattice.size)
        g, w, gamma, live = (_mode_values(part, member, self.lattice) for part in self.dispersion(k))
        n, keep = len(self.slots), np.tile(live > 0, len(self.slots))
        shape = np.kron(np.eye(n), self.waves(q)).reshape(-1, n, self.lattice.sites)
        coupling = np.tile(g, n)[:, None, None] * shape.conj()
        return Bloch(np.tile(w, n)[keep], np.tile(gamma, n)[keep], coupling[keep], shape[keep])


@dataclass(eq=False, kw_only=True)
class ArrayModes(ModeSet):
    """One slot of modes whose complex `coupling` is an array, with the operators along its last axis."""

    coupling: Tensor

    def strength(self, times: np.ndarray, members: Members) -> Tensor:
        norms = self.coupling.flatten(-2).abs().square().sum(-1).sqrt().flatten()
        return torch.nn.functional.pad(norms, (0, self.lattice.sites - len(norms))).view(1, 1, -1)

    def _bloch(self, q: np.ndarray, member: Members, coupling: np.ndarray, shape: np.ndarray) -> Bloch:
        if np.abs(q * self.lattice.size - np.round(q * self.lattice.size)).max() > 1e-9:
            raise InputError(self.key, f"its arrays say nothing about q = {q.tolist()}. Use q that the lattice allows.")
        w, gamma, live = (
            _mode_values(part, member, self.lattice) for part in (self.frequency, self.damping, self.live)
        )
        keep = np.flatnonzero(live)
        return Bloch(w[keep], gamma[keep], coupling[keep], shape[keep, None])


class BandModes(ArrayModes, PlaneWaves):
    """Plane waves with `coupling` (cells, branches of this slot, sublattices, operators)."""

    def source(self, operators: int, partner: np.ndarray | None, device: torch.device, dtype: torch.dtype) -> Source:
        index, coupling = torch.tensor(self.operators, device=device), self.coupling.to(device, dtype.to_complex())

        def source(moments: Tensor, far: Tensor, values: Values) -> Complex:
            waves = self.transform(moments.index_select(0, index)).unflatten(-1, (self.lattice.cells, -1))
            force = torch.einsum("knsx,x...ks->...kn", coupling, waves).flatten(-2)[None]
            return force.real, force.imag

        return source

    def bloch(self, q: np.ndarray, member: Members) -> Bloch:
        shape, sites = self.waves(0 * q), self.lattice.sites
        waves = shape.conj().reshape(self.lattice.cells, -1, sites)
        coupling = np.einsum("knsx,ksi->knxi", self.coupling.detach().numpy(), waves)
        return self._bloch(q, member, coupling.reshape(sites, -1, sites), shape)


class GlobalModes(ArrayModes):
    """Modes with a dense `coupling` (modes, sites, operators). Mode m is held by site m."""

    def source(self, operators: int, partner: np.ndarray | None, device: torch.device, dtype: torch.dtype) -> Source:
        index = torch.tensor(self.operators, device=device)
        coupling = torch.view_as_real(self.coupling).to(device, dtype)

        def source(moments: Tensor, far: Tensor, values: Values) -> Complex:
            force = torch.einsum("mixp,x...i->p...m", coupling, moments.index_select(0, index))
            force = torch.nn.functional.pad(force, (0, self.lattice.sites - len(coupling)))
            return force[:1], force[1:]

        return source

    def bloch(self, q: np.ndarray, member: Members) -> Bloch:
        return self._bloch(q, member, self.coupling.detach().mT.numpy(), np.eye(self.lattice.sites))


def _mode_values(coefficient: Coefficient, member: Members, lattice: Lattice) -> np.ndarray:
    return np.broadcast_to(coefficient.initial(member)[0].detach().numpy(), lattice.sites)
