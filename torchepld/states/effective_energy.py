"""The energy at t = 0 with Gaussian phonons integrated out: what the minimiser and annealing explore."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra.noise import Noise, Stream
from ..algebra.ordered import norm_first, sum_first
from ..energy.coefficient import Coefficient
from ..energy.effective import integrate_out, is_gaussian, terms_with
from ..energy.evaluation import add_up
from ..energy.hamiltonian import Hamiltonian, any_order_sum
from ..energy.long_range import CollectiveModes
from ..energy.phonons.atoms import Atoms, find_atoms
from ..energy.phonons.modes import LocalModes, Oscillators, components, thermal_deviation
from ..energy.polynomial import ENERGY_ROLES, PRESENCE
from ..energy.sweep import Members
from ..energy.system import System, once_per_system
from ..energy.values import Values
from ..engines.base import Engine, Job, Unavailable
from ..engines.choose import fused_engine
from ..engines.reference import TorchEngine
from ..model.protocol import Run
from ..schemes import gradient
from ..schemes.base import Scheme
from ..schemes.local_moves import require_builtin_terms
from .lbfgs import dot

__all__ = ["EffectiveEnergy", "require_builtin_terms", "unit"]

KERNEL_WORTH = 256  # products in one member's energy, from which a kernel repays its compiling
_reduction_of = once_per_system(integrate_out)


def unit(amplitudes: Tensor) -> Tensor:
    return amplitudes / norm_first(amplitudes)


def _for_frames(table: Tensor, y: Tensor) -> Tensor:
    """(components, members, sites), made to fit a `y` that may have an axis of frames after its first."""
    return table[:, None] if y.ndim == 4 else table


class EffectiveEnergy:
    """A *point* x is (components, members, sites) in float64: the 2N amplitudes, then the coordinates that cannot be
    integrated out, in units that make them as stiff as the electrons. A *state* y is (params, members, sites).
    """

    def __init__(self, system: System, members: Members, seed: int, device: torch.device) -> None:
        self.system, self.members, self.seed, self.device = system, members, seed, device
        self.hamiltonian, self.size = (
            Hamiltonian(system, members, device, few_calls=True),
            system.layout.amplitude_count,
        )
        self.values = Values(members, device, torch.float64, detached=True)
        self.noise = Noise(seed, members.points, members.replicas, system.lattice.sites, device)
        self.reduction = _reduction_of(system)
        collective = [term for term in system.long_range if isinstance(term, CollectiveModes)]
        self.collective = [modes for modes in collective if modes.always_gaussian and is_gaussian(system, modes)]
        anharmonic = [modes for modes in collective if modes not in self.collective]
        self.explicit: list[Any] = [*self.reduction.explicit, *anharmonic]
        layout = system.layout.components
        self.rows = [layout.index(each) for modes in self.explicit for each in components(modes.slots)]
        exists = system.existing()[:, : system.params].T
        self._exists = (
            None if exists.all() else torch.tensor(np.tile(exists, system.lattice.cells)[:, None], device=device)
        )
        self.components = self.size + len(self.rows)

    def existing(self, y: Tensor) -> Tensor:
        """A state, or its amplitudes, with 0 where a site has no such number."""
        return y if self._exists is None else y * _for_frames(self._exists[: len(y)], y)

    def engine_for(self, scheme: Scheme) -> Engine:
        system = dataclasses.replace(self.system, filters=[])
        job = Job(system, self.members, Run(seed=self.seed), self.device, torch.float64, scheme)
        try:
            return fused_engine(job)
        except Unavailable:
            return TorchEngine(job)

    @cached_property
    def _forces(self) -> Engine | None:
        products = self.system.lattice.cells * sum(len(each.polynomial) for each in self.reduction.energy)
        if products < KERNEL_WORTH or self.system.long_range:
            return None
        engine = self.engine_for(gradient.scheme(self.system, self.reduction.energy))
        return None if isinstance(engine, TorchEngine) else engine

    def random_amplitudes(self, stream: Stream, number: int = 0) -> Tensor:
        """Uniform on CP^(N-1)."""
        return unit(self.existing(self.noise.normal(stream, self.size, number)[0]))

    def random(self, stream: Stream, number: int = 0) -> Tensor:
        """A point, whose coordinates scatter a little."""
        if not self.rows:
            return self.random_amplitudes(stream, number)
        coordinates = 0.3 * self.noise.normal(stream, self.components, number)[0, self.size :] * (self._lengths > 0)
        return torch.cat([self.random_amplitudes(stream, number), coordinates])

    def normalise(self, x: Tensor) -> Tensor:
        return torch.cat([unit(x[: self.size]), x[self.size :]]) if self.rows else unit(x)

    def tangent(self, x: Tensor, vector: Tensor) -> Tensor:
        """`vector` without what is normal to the sites' spheres, or in places that do not exist."""
        c, along = x[: self.size], self.existing(vector[: self.size])
        along = along - c * sum_first(along * c)
        return torch.cat([along, vector[self.size :] * (self._lengths > 0)]) if self.rows else along

    @cached_property
    def _lengths(self) -> Tensor:
        """(coordinates, members, sites): the units of a point's coordinates, or 0 where there is none."""
        shape, scale = (len(self.members.index), self.system.lattice.sites), self.scale()
        found = [modes.typical_size(self.values, scale).expand(2, len(modes.slots), *shape) for modes in self.explicit]
        lengths = torch.cat([each.flatten(0, 1) for each in found])
        return lengths if self._exists is None else lengths * self._exists[self.rows]

    def point(self, y: Tensor) -> Tensor:
        """From a state, or from amplitudes alone."""
        if not self.rows:
            return y[: self.size]
        lengths = _for_frames(self._lengths, y)
        coordinates = y[self.rows] if len(y) > self.size else torch.zeros_like(lengths)
        return torch.cat([y[: self.size], torch.where(lengths > 0, coordinates / lengths, 0)])

    def padded(self, x: Tensor) -> Tensor:
        """The state with these amplitudes and coordinates, and all other phonons at 0."""
        rows = [*x[: self.size], *[torch.zeros_like(x[0])] * (self.system.params - self.size)]
        coordinates = x[self.size :] * _for_frames(self._lengths, x) if len(x) > self.size else ()
        for row, coordinate in zip(self.rows, coordinates):
            rows[row] = coordinate
        return torch.stack(rows)

    def state(self, x: Tensor, values: Values | None = None, local: bool = True) -> Tensor:
        """With the Gaussian modes, or only the collective ones, at rest. Pass `values` to let gradients flow."""
        y, values, hamiltonian = self.padded(x), values or self.values, self.hamiltonian
        rows = self._with_rest(y, [*(self.reduction.gaussian if local else ()), *self.collective], values)
        if local and (atoms := find_atoms(self.system)) in self.explicit and atoms:
            centred = atoms.centred(hamiltonian.coordinates(y, atoms.slots), values)
            rows |= zip(components(atoms.slots), centred.flatten(0, 1))
        return self.existing(torch.stack(list(rows.values())))

    def at_rest(self, amplitudes: Tensor) -> Tensor:
        """The point with these amplitudes whose modes sit where they would rest if they were harmonic."""
        if not self.rows:
            return amplitudes
        sets = [
            modes
            for modes in self.explicit
            if isinstance(modes, LocalModes) or (isinstance(modes, CollectiveModes) and modes.always_gaussian)
        ]
        return self.point(torch.stack(list(self._with_rest(self.padded(amplitudes), sets, self.values).values())))

    def _with_rest(self, y: Tensor, sets: list, values: Values) -> dict[Any, Tensor]:
        """The rows of a state by their components, with these modes displaced by the force on them in `y`."""
        rows = dict(zip(self.system.layout.components, y.unbind(0)))
        for modes in sets:
            force = self._force(y, modes, values)
            rest: Tensor | None
            if isinstance(modes, CollectiveModes):
                rest = modes.rest(self.hamiltonian.sources[modes](y, values), force, values)
            else:
                rest = force * (-0.5 * values[modes.inverse_frequency]) if force is not None else None
            rows |= {} if rest is None else zip(components(modes.slots), rest.flatten(0, 1))
        return rows

    def _force(self, y: Tensor, modes: LocalModes | CollectiveModes, values: Values) -> Tensor | None:
        """(2, slots, members, sites): the gradient of the local terms that push these modes."""
        if not (pushes := tuple(terms_with(self.system, modes))):
            return None
        local = self.hamiltonian.sum_of(pushes)
        values.prepare(local.coefficients)
        force = torch.func.grad(lambda at: any_order_sum(local.parts(self.hamiltonian.variables(at), values), at))(y)
        return self.hamiltonian.coordinates(force, modes.slots)

    def _energy(self, y: Tensor) -> Tensor:
        hamiltonian = self.hamiltonian
        variables = hamiltonian.variables(y)
        parts = hamiltonian.sum_of(self._local_energy).parts(variables, self.values)
        return add_up(
            parts + [hamiltonian.long_range_energy(t, variables, self.values) for t in self.system.long_range], y
        )

    def site_energies(self, x: Tensor) -> Tensor:
        """(members, sites): the local energy without its constant, each product shared among the sites in it.

        For a polynomial, E(v) - E(0) is the integral of v . grad E(s v) over s from 0 to 1. That is a sum over the
        variables v, and so over the sites, and Gauss's rule gives it exactly.
        """
        variables = self.hamiltonian.variables(self.padded(x.detach()))
        presence = variables.pop(PRESENCE)
        local = self.hamiltonian.sum_of(self._local_energy)
        degree = max((len(monomial) for term in self._local_energy for monomial in term.polynomial), default=1)
        nodes, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
        energies = torch.zeros_like(presence)
        for node, weight in zip(nodes.tolist(), weights.tolist()):
            with torch.enable_grad():
                scaled = {name: ((node + 1) / 2 * value).requires_grad_() for name, value in variables.items()}
                total = any_order_sum(local.parts(scaled | {PRESENCE: presence}, self.values), presence)
                slopes = torch.autograd.grad(total, list(scaled.values()), materialize_grads=True)
            for value, slope in zip(variables.values(), slopes):
                energies += weight / 2 * value * slope
        return energies

    @cached_property
    def _local_energy(self) -> tuple:
        return tuple(each for each in self.reduction.energy if each.role in ENERGY_ROLES)

    def slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The energy (members, 1) and its gradient, which is tangent to the sphere of each site."""
        x = x.detach()
        y = self.state(x, local=False) if self.collective else self.padded(x) if self.rows or self._forces else x
        if self._forces:
            self._forces.load(y.permute(1, 2, 0))
            energy, slope = self._energy(y), self._forces.advance(0, 1, [1])[0].permute(2, 0, 1)
        else:
            with torch.enable_grad():
                energy = self._energy(y := y.detach().requires_grad_())
                (slope,) = torch.autograd.grad(energy.sum(), y)
        if len(x) > self.size:
            return energy.detach()[:, None], self.tangent(
                x, torch.cat([slope[: self.size], slope[self.rows] * self._lengths])
            )
        return energy.detach()[:, None], slope[: self.size] - x * sum_first(slope[: self.size] * x)

    @cached_property
    def _scale(self) -> Tensor:
        slope = self.slope(self.random_amplitudes(Stream.MINIMISER))[1]
        size = (dot(slope, slope) / self.system.lattice.sites).sqrt()
        terms = torch.zeros_like(size)  # stands in where the forces cancel, as on a cell of one spin 1/2
        for each in self._local_energy:
            electronic = [x for m, x in each.polynomial.items() if m and not any(v.is_coordinate for v in m)]
            factor = max(map(abs, electronic), default=0)  # a coordinate's factor has the unit of length in it
            terms = terms.maximum(factor * self.values[each.coefficient].abs().amax(-1, keepdim=True))
        return torch.where(size > 1e-10 * terms, size, torch.where(terms > 0, terms, 1))

    def scale(self) -> Tensor:
        """(members, 1): the size of the forces in a random state, as a unit of energy."""
        return self._scale

    def scatter(
        self, stream: Stream, number: int, temperature: Coefficient | None = None, sets: list | None = None
    ) -> Tensor:
        """A state of Gaussian phonons alone: of variance 1 in each part, or with a `temperature` in equilibrium.

        Atoms have no natural unit, so they stay at rest unless they are among the `sets`. In equilibrium, those that
        are not in normal modes get only their momenta.
        """
        system, values = self.system, self.values
        normals = self.noise.normal(stream, 2 * system.modes, number)[0].unflatten(0, (-1, 2)).transpose(0, 1)
        y = normals.new_zeros(system.params, *normals.shape[2:])
        for modes in [each for each in system.phonons if not isinstance(each, Atoms)] if sets is None else sets:
            own = normals[:, modes.slots.start : modes.slots.stop]
            if isinstance(modes, CollectiveModes):
                own = modes.scatter(own, temperature, values)
            elif temperature and isinstance(modes, Atoms):
                own = modes.centred(modes.momenta(own, temperature, values), values)
            elif temperature and isinstance(modes, Oscillators):
                own = own * thermal_deviation(values[temperature], values[modes.inverse_frequency])
            else:
                own = own * values[modes.live]
            self.hamiltonian.coordinates(y, modes.slots)[:] = own
        return self.existing(y)
