"""The energy at t = 0 with Gaussian phonons integrated out: what the minimiser and annealing explore.

A mode is *Gaussian* if the energy is w |a|^2 + V (a + a*), with a V that depends on the electrons alone. It then rests
at a = -V / w and needs no search. The other modes are *explicit*. Two kinds of tensors occur, both in float64:

- A *state* y is (params, members, sites), and has all of a site's numbers.
- A *point* x is (components, members, sites). It has the 2N amplitudes, and then only the explicit coordinates, in
  units that make them as stiff as the electrons. So one step size suits all components.
"""

import dataclasses
from collections.abc import Sequence
from functools import cached_property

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
from ..energy.phonons.modes import LocalModes, ModeSet, Oscillators, components, thermal_deviation
from ..energy.polynomial import ENERGY_ROLES, PRESENCE, Component, Energy, Interaction
from ..energy.sweep import Members
from ..energy.system import System, once_per_system
from ..energy.values import Values
from ..engines.base import Engine, Job, Unavailable
from ..engines.choose import fused_engine
from ..engines.reference import TorchEngine
from ..model.protocol import Run
from ..schemes import gradient as gradient_scheme
from ..schemes.base import Scheme
from ..schemes.local_moves import require_builtin_terms
from .lbfgs import dot

__all__ = ["EffectiveEnergy", "require_builtin_terms", "unit"]

MIN_PRODUCTS_FOR_KERNEL = 256  # in one member's energy; with fewer, a kernel does not repay its compiling
RANDOM_COORDINATE = 0.3  # the standard deviation of a random point's coordinates
MIN_RELATIVE_FORCE = 1e-10  # against the largest term; a smaller force is what rounding leaves of a cancellation

Modes = ModeSet | CollectiveModes
RestingModes = LocalModes | CollectiveModes  # those whose rest under a given force is known in closed form

_reduction_of = once_per_system(integrate_out)


def unit(amplitudes: Tensor) -> Tensor:
    """The amplitudes (2N, ...) with the norm 1 on each site."""
    return amplitudes / norm_first(amplitudes)


def _for_frames(table: Tensor, y: Tensor) -> Tensor:
    """A (components, members, sites) table, made to fit a `y` that may have an axis of frames after its first."""
    return table[:, None] if y.ndim == 4 else table


def _largest_electronic_factor(interaction: Interaction) -> float:
    """Among the products of moments alone. A coordinate's factor has the unit of length in it, and is no energy."""
    sizes = [
        abs(factor)
        for monomial, factor in interaction.polynomial.items()
        if monomial and not any(variable.is_coordinate for variable in monomial)
    ]
    return max(sizes, default=0)


class EffectiveEnergy:
    """The energy of some members as a function of a point, and the maps between points and states.

    Args:
        system: The model.
        members: Those of its members that are worked on.
        seed: Of the random points.
        device: Where the tensors are.
    """

    def __init__(self, system: System, members: Members, seed: int, device: torch.device) -> None:
        self.system = system
        self.members = members
        self.seed = seed
        self.device = device
        self.hamiltonian = Hamiltonian(system, members, device, few_calls=True)
        self.values = Values(members, device, torch.float64, detached=True)
        self.noise = Noise(seed, members.points, members.replicas, system.lattice.sites, device)

        # Local Gaussian modes are integrated out of the polynomial. Collective ones are put to rest at each point.
        self.reduction = _reduction_of(system)
        self.gaussian_collective: list[CollectiveModes] = []
        self.explicit: list[ModeSet] = list(self.reduction.explicit)
        for term in system.long_range:
            if not isinstance(term, CollectiveModes):
                continue
            if term.always_gaussian and is_gaussian(system, term):
                self.gaussian_collective.append(term)
            else:
                assert isinstance(term, ModeSet)
                self.explicit.append(term)

        self.amplitude_count = system.layout.amplitude_count
        state_components = system.layout.components
        self.explicit_rows: list[int] = []  # where a point's coordinates stand in a state
        for modes in self.explicit:
            self.explicit_rows += [state_components.index(coordinate) for coordinate in components(modes.slots)]
        self.component_count = self.amplitude_count + len(self.explicit_rows)

        self._exists: Tensor | None = None  # (params, 1, sites), unless every site has every number
        by_sublattice = system.existing()[:, : system.params].T
        if not by_sublattice.all():
            by_site = np.tile(by_sublattice, system.lattice.cells)
            self._exists = torch.tensor(by_site[:, None], device=device)

    # The manifold of points: a unit sphere for each site's amplitudes, and a line for each coordinate

    def existing(self, y: Tensor) -> Tensor:
        """A state, or its amplitudes, with 0 where a site has no such number."""
        if self._exists is None:
            return y
        return y * _for_frames(self._exists[: len(y)], y)

    def normalise(self, x: Tensor) -> Tensor:
        """The point with the amplitudes of `x` put back on their spheres."""
        if not self.explicit_rows:
            return unit(x)
        return torch.cat([unit(x[: self.amplitude_count]), x[self.amplitude_count :]])

    def tangent(self, x: Tensor, vector: Tensor) -> Tensor:
        """`vector` without what is normal to the sites' spheres at `x`, or in places that do not exist."""
        c = x[: self.amplitude_count]
        along_c = self.existing(vector[: self.amplitude_count])
        along_c = along_c - c * sum_first(along_c * c)
        if not self.explicit_rows:
            return along_c
        return torch.cat([along_c, vector[self.amplitude_count :] * (self._lengths > 0)])

    @cached_property
    def _lengths(self) -> Tensor:
        """(coordinates, members, sites): the units of a point's coordinates, or 0 where there is none."""
        member_count = len(self.members.index)
        scale = self.scale()
        by_set = []
        for modes in self.explicit:
            shape = (2, len(modes.slots), member_count, self.system.lattice.sites)
            by_set.append(modes.typical_size(self.values, scale).expand(shape).flatten(0, 1))
        lengths = torch.cat(by_set)
        if self._exists is None:
            return lengths
        return lengths * self._exists[self.explicit_rows]

    # Random points and states

    def random_amplitudes(self, stream: Stream, number: int = 0) -> Tensor:
        """(2N, members, sites), uniform on CP^(N-1) as normalised Gaussian vectors are. `number` counts the draws."""
        return unit(self.existing(self.noise.normal(stream, self.amplitude_count, number)[0]))

    def random(self, stream: Stream, number: int = 0) -> Tensor:
        """A point with random amplitudes, whose coordinates scatter a little."""
        amplitudes = self.random_amplitudes(stream, number)
        if not self.explicit_rows:
            return amplitudes
        normals = self.noise.normal(stream, self.component_count, number)[0, self.amplitude_count :]
        return torch.cat([amplitudes, RANDOM_COORDINATE * normals * (self._lengths > 0)])

    def scatter(
        self, stream: Stream, number: int, temperature: Coefficient | None = None, sets: Sequence[Modes] | None = None
    ) -> Tensor:
        """A state whose amplitudes are 0 and whose phonons are Gaussian about 0.

        Args:
            stream: Of the random numbers.
            number: Counts the draws from that stream.
            temperature: That of the equilibrium. Without it, each real and imaginary part has the variance 1.
            sets: The modes to draw. By default these are all but the atoms, which have no natural unit. In
                equilibrium, atoms that are not in normal modes get only their momenta.
        """
        system = self.system
        values = self.values
        if sets is None:
            sets = [modes for modes in system.phonons if not isinstance(modes, Atoms)]
        # Mode m takes the normals 2m and 2m + 1.
        normals = self.noise.normal(stream, 2 * system.modes, number)[0]
        normals = normals.unflatten(0, (-1, 2)).transpose(0, 1)  # (2, slots, members, sites)

        y = normals.new_zeros(system.params, *normals.shape[2:])
        for modes in sets:
            white = normals[:, modes.slots.start : modes.slots.stop]
            if isinstance(modes, CollectiveModes):
                coordinates = modes.scatter(white, temperature, values)
            elif temperature and isinstance(modes, Atoms):
                coordinates = modes.centred(modes.momenta(white, temperature, values), values)
            elif temperature and isinstance(modes, Oscillators):
                coordinates = white * thermal_deviation(values[temperature], values[modes.inverse_frequency])
            else:
                coordinates = white * values[modes.live]
            self.hamiltonian.coordinates(y, modes.slots)[:] = coordinates
        return self.existing(y)

    # Between points and states

    def point(self, y: Tensor) -> Tensor:
        """The point of a state. If `y` has amplitudes alone, the coordinates are 0."""
        amplitudes = y[: self.amplitude_count]
        if not self.explicit_rows:
            return amplitudes
        lengths = _for_frames(self._lengths, y)
        coordinates = y[self.explicit_rows] if len(y) > self.amplitude_count else torch.zeros_like(lengths)
        return torch.cat([amplitudes, torch.where(lengths > 0, coordinates / lengths, 0)])

    def padded(self, x: Tensor) -> Tensor:
        """The state with the amplitudes and coordinates of `x`, and all other phonons at 0."""
        zeros = [torch.zeros_like(x[0])] * (self.system.params - self.amplitude_count)
        rows = [*x[: self.amplitude_count], *zeros]
        if len(x) > self.amplitude_count:
            coordinates = x[self.amplitude_count :] * _for_frames(self._lengths, x)
            for row, coordinate in zip(self.explicit_rows, coordinates):
                rows[row] = coordinate
        return torch.stack(rows)

    def state(self, x: Tensor, values: Values | None = None, local: bool = True) -> Tensor:
        """The state of a point, with the Gaussian modes at rest, and without any free shift of all atoms together.

        Args:
            x: The point.
            values: Pass coefficients that are not detached to let gradients flow to the model's parameters.
            local: If False, only the collective modes are put to rest. The effective energy needs no more.
        """
        values = values or self.values
        y = self.padded(x)
        gaussian_local = self.reduction.gaussian if local else []
        rows = self._rows_with_rest(y, [*gaussian_local, *self.gaussian_collective], values)
        atoms = find_atoms(self.system) if local else None
        if atoms is not None and atoms in self.explicit:
            centred = atoms.centred(self.hamiltonian.coordinates(y, atoms.slots), values)
            rows.update(zip(components(atoms.slots), centred.flatten(0, 1)))
        return self.existing(torch.stack(list(rows.values())))

    def at_rest(self, amplitudes: Tensor) -> Tensor:
        """The point with these amplitudes whose modes sit where they would rest if they were harmonic."""
        if not self.explicit_rows:
            return amplitudes
        sets: list[RestingModes] = []
        for modes in self.explicit:
            if isinstance(modes, LocalModes) or (isinstance(modes, CollectiveModes) and modes.always_gaussian):
                sets.append(modes)
        rows = self._rows_with_rest(self.padded(amplitudes), sets, self.values)
        return self.point(torch.stack(list(rows.values())))

    def _rows_with_rest(self, y: Tensor, sets: Sequence[RestingModes], values: Values) -> dict[Component, Tensor]:
        """The rows of the state `y` by their components, with these modes displaced by the force on them in `y`."""
        rows = dict(zip(self.system.layout.components, y.unbind(0)))
        for modes in sets:
            force = self._force(y, modes, values)
            if isinstance(modes, CollectiveModes):
                rest = modes.rest(self.hamiltonian.sources[modes](y, values), force, values)
            elif force is not None:
                rest = force * (-0.5 * values[modes.inverse_frequency])  # -V / w, as the gradient of V (a + a*) is 2 V
            else:
                continue
            rows.update(zip(components(modes.slots), rest.flatten(0, 1)))
        return rows

    def _force(self, y: Tensor, modes: RestingModes, values: Values) -> Tensor | None:
        """(2, slots, members, sites): the gradient of the local terms that push these modes. None if none does."""
        couplings = tuple(terms_with(self.system, modes))
        if not couplings:
            return None
        coupling_sum = self.hamiltonian.sum_of(couplings)
        values.prepare(coupling_sum.coefficients)

        def coupling_energy(state: Tensor) -> Tensor:
            return any_order_sum(coupling_sum.parts(self.hamiltonian.variables(state), values), state)

        return self.hamiltonian.coordinates(torch.func.grad(coupling_energy)(y), modes.slots)

    # The energy and its gradient

    def engine_for(self, scheme: Scheme) -> Engine:
        """The fastest engine that runs `scheme` for these members. Its state has no noise filters."""
        system = dataclasses.replace(self.system, filters=[])
        job = Job(system, self.members, Run(seed=self.seed), self.device, torch.float64, scheme)
        try:
            return fused_engine(job)
        except Unavailable:
            return TorchEngine(job)

    @cached_property
    def _gradient_kernel(self) -> Engine | None:
        """The engine whose step gives the gradient, or None where automatic differentiation does that."""
        products_per_cell = sum(len(interaction.polynomial) for interaction in self.reduction.energy)
        if self.system.lattice.cells * products_per_cell < MIN_PRODUCTS_FOR_KERNEL or self.system.long_range:
            return None
        engine = self.engine_for(gradient_scheme.scheme(self.system, self.reduction.energy))
        return None if isinstance(engine, TorchEngine) else engine

    @cached_property
    def _local_energy(self) -> Energy:
        """The polynomial without its terms field * source, whose energy the long-range terms count themselves."""
        return tuple(interaction for interaction in self.reduction.energy if interaction.role in ENERGY_ROLES)

    def _energy(self, y: Tensor) -> Tensor:
        """(members,), of a state whose collective Gaussian modes are at rest."""
        hamiltonian = self.hamiltonian
        variables = hamiltonian.variables(y)
        local_parts = hamiltonian.sum_of(self._local_energy).parts(variables, self.values)
        long_range = [hamiltonian.long_range_energy(term, variables, self.values) for term in self.system.long_range]
        return add_up(local_parts + long_range, y)

    def slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The energy (members, 1) at a point, and its gradient, which is tangent to the sphere of each site."""
        x = x.detach()
        kernel = self._gradient_kernel
        if self.gaussian_collective:
            # The energy is stationary in modes at rest, so the way their rest depends on x adds nothing to the slope.
            y = self.state(x, local=False)
        elif self.explicit_rows or kernel:
            y = self.padded(x)
        else:
            y = x  # only the amplitudes are read

        if kernel:
            kernel.load(y.permute(1, 2, 0))
            energy = self._energy(y)
            gradient = kernel.advance(0, 1, [1])[0].permute(2, 0, 1)
        else:
            with torch.enable_grad():
                y = y.detach().requires_grad_()
                energy = self._energy(y)
                (gradient,) = torch.autograd.grad(energy.sum(), y)

        energy = energy.detach()[:, None]
        by_amplitudes = gradient[: self.amplitude_count]
        if len(x) > self.amplitude_count:
            return energy, self.tangent(x, torch.cat([by_amplitudes, gradient[self.explicit_rows] * self._lengths]))
        # `tangent` is not used here, since the `_lengths` that it may need are themselves found from this slope.
        return energy, by_amplitudes - x * sum_first(by_amplitudes * x)

    def site_energies(self, x: Tensor) -> Tensor:
        """(members, sites): the local energy without its constant, each product shared among the sites in it.

        For a polynomial, E(v) - E(0) is the integral of v . grad E(s v) over s from 0 to 1. That is a sum over the
        variables v, and so over the sites, and Gauss-Legendre quadrature gives it exactly.
        """
        variables = self.hamiltonian.variables(self.padded(x.detach()))
        presence = variables.pop(PRESENCE)  # the constant 1, which is not scaled
        local_sum = self.hamiltonian.sum_of(self._local_energy)
        degree = max((len(monomial) for term in self._local_energy for monomial in term.polynomial), default=1)
        nodes, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)

        energies = torch.zeros_like(presence)
        for node, weight in zip(nodes.tolist(), weights.tolist()):
            s = (node + 1) / 2  # the rule is for the interval from -1 to 1
            with torch.enable_grad():
                scaled = {component: (s * value).requires_grad_() for component, value in variables.items()}
                total = any_order_sum(local_sum.parts(scaled | {PRESENCE: presence}, self.values), presence)
                slopes = torch.autograd.grad(total, list(scaled.values()), materialize_grads=True)
            for value, slope in zip(variables.values(), slopes):
                energies += weight / 2 * value * slope
        return energies

    def scale(self) -> Tensor:
        """(members, 1): the root mean square force on a site in a random state, as a unit of energy."""
        return self._scale

    @cached_property
    def _scale(self) -> Tensor:
        """What `scale` gives. It takes a force evaluation, so it is remembered."""
        _, gradient = self.slope(self.random_amplitudes(Stream.MINIMISER))
        force = (dot(gradient, gradient) / self.system.lattice.sites).sqrt()
        # The forces may cancel, as on a cell of one spin 1/2. The largest term then stands in, or failing that 1.
        largest_term = torch.zeros_like(force)
        for interaction in self._local_energy:
            strength = self.values[interaction.coefficient].abs().amax(-1, keepdim=True)
            largest_term = largest_term.maximum(_largest_electronic_factor(interaction) * strength)
        stand_in = torch.where(largest_term > 0, largest_term, 1)
        return torch.where(force > MIN_RELATIVE_FORCE * largest_term, force, stand_in)
