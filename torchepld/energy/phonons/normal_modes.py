"""Atoms in normal modes, u = sum e (a + a*) / sqrt(2 M w N), where each a obeys the paper's damped equation.

The harmonic energy lives here, as eigenvectors e for half the zone. All other terms reach the modes as a force.
A mode has X = e . sqrt(M) u and P = e . p / sqrt(M), and a = (w X + i P) / sqrt(2 w). The state holds u and p in real
space. `mode_maps` says what happens to each mode, and `mode_transform` does it to all of them.
"""

import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property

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
from .eigenmodes import ZERO_MODE_TOLERANCE, Eigenmodes
from .harmonic import DynamicalMatrix, Spring, by_cell, inverse_root_masses
from .mode_maps import Columns, compliance, free_change, mode_map, rates, thermal_scatter, whitening
from .mode_transform import ModeMap, ModeTransform
from .modes import Largest, Oscillators

MIN_LIVE_SHARE = 1e-6  # a component with less outside the zero modes counts as dead, since the rest is rounding


@dataclass(frozen=True)
class Frequency:
    """The w of a damping formula."""

    values: Callable[[Members], np.ndarray]  # gives (members | 1, modes), or (modes,)
    per_member: bool = False


@dataclass(eq=False, kw_only=True)
class NormalModes(Atoms, CollectiveModes):
    """Atoms that move, and are damped, mode by mode.

    Attributes:
        fields: The number of its one FIELD component, which is always 0 in value.
        sweep: The parameters that the springs and the masses may depend on.
        damping_of: From a `Frequency` to the modes' gamma. Its keyword `ignore` takes a coefficient that is 0 for the
            modes whose gamma does not matter.
        damped: Whether any gamma may differ from 0.
        springs: The harmonic energy.
        sources: A single empty one, since the spins push the atoms through the local force.
    """

    fields: range
    sweep: Sweep
    damping_of: Callable[..., Coefficient]
    damped: bool
    springs: list[Spring] = field(default_factory=list)
    sources: list[dict[int, Polynomial]] = field(default_factory=lambda: [{}])
    _maps: dict[Hashable, ModeMap] = field(default_factory=dict)

    is_local = False

    @cached_property
    def eigenmodes(self) -> Eigenmodes:
        return Eigenmodes(self, self.springs, self.sweep)

    @cached_property
    def oscillators(self) -> Oscillators:
        """The modes' coefficients, with the items (wave, mode). A zero mode is not live."""
        frequency = self.eigenmodes.frequency
        live = Coefficient.derive(lambda w: (w > 0).double(), frequency)
        in_formula = Frequency(lambda members: frequency.initial(members).numpy(), frequency.per_member)
        return Oscillators(
            key=self.key,
            lattice=self.lattice,
            slots=self.slots,
            sublattices=self.sublattices,
            live=live,
            frequency=frequency,
            damping=self.damping_of(in_formula, ignore=live),
        )

    @cached_property
    def transform(self) -> ModeTransform:
        return ModeTransform(self.eigenmodes)

    def coefficients(self) -> list[Coefficient]:
        modes = self.eigenmodes
        return [self.inverse_mass, self.transform.weights((1,)), modes.frequency, modes.vectors, modes.multiplicity]

    def highest_frequency(self, members: Members) -> Tensor:
        return self.oscillators.highest_frequency(members)

    def is_damped(self, members: Members) -> np.ndarray:
        """By a reservoir, or by the modes' own damping."""
        return super().is_damped(members) | self.oscillators.is_damped(members)

    def stiffened_frequency(self, largest: Largest, stiffness: float) -> float:
        return math.sqrt(largest(self.eigenmodes.frequency) ** 2 + stiffness * largest(self.inverse_mass))

    def stiffness(self, values: Values) -> Tensor:
        """0, as there are no sources."""
        return torch.zeros(1, dtype=values.dtype, device=values.device)

    def energy(self, coordinates: Tensor, sources: Tensor, values: Values) -> Tensor:
        """(..., items): w^2 |X|^2 / 2 of each mode, and then p^2 / 2M of each component in real space."""
        modes = self.eigenmodes
        p = self.by_atom(coordinates[1])
        (x,) = self.transform.amplitudes(coordinates[:1], (1,), values)
        real, imag = torch.view_as_real(x).unbind(-1)
        twice_potential = values[modes.multiplicity] * values[modes.frequency] ** 2 * (real * real + imag * imag)
        twice_kinetic = (p * p * self.spread(values[self.inverse_mass])).flatten(-3)
        return torch.cat([twice_potential, twice_kinetic], -1) / 2

    def field(self, coordinates: Tensor, values: Values) -> Tensor:
        """(1, ..., sites): 0, for the empty source."""
        return torch.zeros_like(coordinates[0, :1])

    def _apply(
        self, values: Values, make: Callable[..., Columns], *arguments: Hashable, **fields: Tensor | None
    ) -> Tensor:
        """Apply the map `make(oscillators, *arguments)` of `mode_maps` to the (slots, ..., sites) `fields`.

        Fields that are None are left out. Each map is made once.
        """
        given = {name: tensor for name, tensor in fields.items() if tensor is not None}
        key = (make, *arguments, *given)
        if key not in self._maps:
            self._maps[key] = mode_map(make(self.oscillators, *arguments), list(given))
        return self.transform.apply(self._maps[key], torch.stack(list(given.values())), values)

    def _noise(self, noise: Tensor | None) -> dict[str, Tensor]:
        """The two parts of the bath's xi, as fields for `_apply`. Without damping there is no noise."""
        if noise is None or not self.damped:
            return {}
        return {"xi_real": noise[0], "xi_imag": noise[1]}

    def velocity(self, gradient: Tensor, noise: Tensor | None, values: Values) -> Tensor:
        return self._apply(values, rates, slope=gradient[0], speed=gradient[1], **self._noise(noise))

    def respond(
        self, coordinates: Tensor, sources: Tensor, force: Tensor | None, noise: Tensor | None, values: Values
    ) -> tuple[Tensor, Tensor]:
        """The field and the velocity. The map takes u and p themselves, so the energy is not differentiated."""
        u, p = coordinates
        slope = None if force is None else force[0]  # no local term holds the momenta
        velocity = self._apply(values, rates, u=u, p=p, slope=slope, **self._noise(noise))
        return self.field(coordinates, values), velocity

    def rest(self, sources: Tensor, force: Tensor | None, values: Values) -> Tensor:
        """The u at which the springs balance the `force`, and p = 0."""
        if force is None:
            return sources.new_zeros(2, len(self.slots), *sources.shape[1:])
        u = self._apply(values, compliance, slope=force[0])  # (1, slots, ..., sites)
        return torch.cat([u, torch.zeros_like(u)])

    def scatter(self, normals: Tensor, temperature: Coefficient | None, values: Values) -> Tensor:
        if temperature:
            normals = normals * values[temperature].sqrt()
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
        """Each mode takes its `free_change` about its rest."""
        if noise is not None and white:  # the temperature belongs to the sites, so it enters in real space
            noise = noise * values[white].sqrt()
        u, p = coordinates - rest
        return coordinates + self._apply(values, free_change, duration, bool(white), u=u, p=p, **self._noise(noise))

    def whitened(self, coordinates: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        """The items are (slot, site): what is left of each once the zero modes are out is scaled to the variance T."""
        share = self.transform.live_share(values).movedim(0, -2).flatten(-2)  # (members | 1, items)
        white = self._apply(values, whitening, u=coordinates[0], p=coordinates[1])
        white = white.movedim(1, -2).flatten(-2)  # (2, ..., members, items), of the variance T * share
        scaled = white / share.clamp(min=MIN_LIVE_SHARE).sqrt()
        live = (share > MIN_LIVE_SHARE).to(share.dtype)
        return scaled[:, None], live

    def bloch(self, q: np.ndarray, values: Values) -> BlochTerm:
        """Its amplitudes b are X of each mode and then P, with H = (w^2 X^2 + P^2) / 2. Zero modes are left out."""
        member = values.members
        squares, vectors = self._bloch_modes(q, member)
        form = self._bloch_form(squares, vectors, member)
        coordinates = self._bloch_coordinates(vectors, member)
        of_empty_source = np.zeros(self.lattice.sites)
        hessian = np.diag(np.concatenate([of_empty_source, squares, np.ones(len(squares))]) + 0j)
        return BlochTerm(torch.tensor(hessian), torch.tensor(form), coordinates)

    def _bloch_modes(self, q: np.ndarray, member: Members) -> tuple[np.ndarray, np.ndarray]:
        """w^2 (n,) and the eigenvectors (components of the lattice, n) at `q`, if the lattice is the unit cell.

        An unstable mode has w^2 < 0.
        """
        matrix = self._whole_lattice(int(member.index[0]))
        if matrix is None:
            squares = np.zeros(0)
            vectors = np.eye(0)
        else:
            squares, vectors = np.linalg.eigh(matrix(np.asarray(q, float)[None])[0])
            is_nonzero = np.abs(squares) > ZERO_MODE_TOLERANCE * matrix.scale
            squares = squares[is_nonzero]
            vectors = vectors[:, is_nonzero]
        # D has taken the wave's phase out of every chemical cell. A `BlochTerm` has it within the lattice.
        phases = np.exp(2j * np.pi * cell_coordinates(self.lattice) @ q).repeat(len(self.numbers))
        return squares, phases[:, None] * vectors.reshape(len(phases), -1)

    def _bloch_form(self, squares: np.ndarray, vectors: np.ndarray, member: Members) -> np.ndarray:
        """(2n, 2n): the equations  -gamma dX/dt - dP/dt = dH/dX  and  dX/dt - gamma / w^2 dP/dt = dH/dP."""
        count = len(squares)
        frequency = np.sqrt(np.abs(squares))
        gamma = np.zeros(count)
        if count:
            is_stable = Coefficient.constant(squares > 0)
            damping = self.damping_of(Frequency(lambda members: frequency), ignore=is_stable)
            gamma += damping.initial(member).detach()[0].numpy()
        identity = np.eye(count)
        form = np.block([[-np.diag(gamma), -identity], [identity, -np.diag(gamma / frequency**2)]]) + 0j
        if not self.reservoirs:
            return form

        # dP/dt gains -friction P, and P is dH/dP. So friction adds to the mobility, the inverse of the form.
        by_atom = np.stack([by_cell(self.lattice, friction, member) for friction in self.frictions], 1)
        by_component = by_atom.repeat(len(self.axes))
        mobility = np.linalg.inv(form)
        mobility[count:, count:] -= vectors.conj().T @ (by_component[:, None] * vectors)
        return np.linalg.inv(mobility)

    def _bloch_coordinates(self, vectors: np.ndarray, member: Members) -> Tensor:
        """(2, slots, sites, 2n): u = e X / sqrt(M) and p = e P sqrt(M), per unit of each X and each P."""
        cells = self.lattice.cells
        weights = inverse_root_masses(self, member, np.arange(cells))[:, None]
        shapes = np.block([[vectors * weights, 0 * vectors], [0 * vectors, vectors / weights]])
        by_atom = torch.tensor(shapes).mT.unflatten(1, (2, cells, len(self.masses), -1))  # (2n, 2, cells, atoms, axes)
        return torch.stack([self.by_site(part).movedim(1, -1) for part in by_atom.unbind(1)])

    @cached_property
    def _whole_lattice(self) -> Callable[[int], DynamicalMatrix | None]:
        """From a member's index to its D with the whole lattice as the block; None if there are no springs."""

        @functools.lru_cache(1)  # one member is asked for at many q in turn
        def matrix(member: int) -> DynamicalMatrix | None:
            if not self.springs:
                return None
            return DynamicalMatrix(self, self.springs, self.sweep.select([member]), wave_axes=())

        return matrix
