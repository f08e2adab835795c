"""A scheme's `Site` in torch: it stands for all sites at once, with tensors (components, members, sites).

`schemes/base.py` says what each method of a `Site` gives. The amplitudes c and the bosons a obey

    i berry_weight dc/dt = dH/dc*,    i z da/dt = dH/da* + Gamma

and every derivative of H comes from `torch.func.grad`. Members do not interact, so the gradient of their summed energy
holds each member's own. All sites have the same components here; those that a sublattice lacks are held at 0.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..algebra.operators import real_matrix
from ..algebra.ordered import Bilinear, sum_first
from ..energy.coefficient import Coefficient
from ..energy.colouring import Group
from ..energy.evaluation import SiteValues
from ..energy.hamiltonian import Hamiltonian, any_order_sum
from ..energy.long_range import CollectiveModes
from ..energy.phonons.modes import components as mode_components
from ..energy.polynomial import FIELD, Component, Energy
from ..energy.system import SiteOperator
from ..schemes.base import STATE, Array, Host, Site
from ..schemes.noise import NOISE, friction_components
from .base import Job, Memo, iteration_tolerance
from .torch_friction import TorchFriction

Result = TypeVar("Result")


class TorchSite(Site, Host):
    """The whole lattice, so it serves as the `Host` too.

    Attributes:
        registers: A tensor (members, sites) for each component, by the register's name. A write replaces tensors and
            never changes one, so that gradients can flow through the steps.
        values: The coefficients at the present stage. The engine sets it, along with the stage's `time` and `visit`.
    """

    def __init__(self, job: Job) -> None:
        system = job.system
        self.job = job
        self.system = system
        self.dt = job.run.dt
        self.energy = Hamiltonian(system, job.members, job.device, job.dtype, few_calls=True)
        self.params = system.layout.components[: system.params]
        self.amplitudes = self.params[system.layout.amplitudes]
        self.registers: dict[str, dict[Component, Tensor]] = {}
        self.values = self.energy.values(0)
        self.time = 0.0
        self.visit = 0
        self.memo = {}
        self.friction = TorchFriction(self.energy) if system.friction else None
        self._mask: Tensor | None = None  # the sites of the present colour
        self._made: Memo = {}

    # What the engine calls

    def begin(self, step: int, count: int) -> None:
        """Announce `count` steps from `step` on. Random numbers are drawn for all of them at once."""
        self._first_step = step
        self._step_count = count
        self._normals: dict[int, Tensor] = {}  # (steps, numbers, members, sites), by stream

    @contextlib.contextmanager
    def step(self, number: int) -> Iterator[None]:
        """One of those steps, counted from 0. The scratch registers end with it."""
        self._step_in_call = number
        yield
        self.registers = {STATE: self.registers[STATE]}

    @contextlib.contextmanager
    def only(self, group: Group, colour: int) -> Iterator[bool]:
        """Within it, only the sites of that colour change. It gives whether there are any."""
        self._mask = self.once(self._sites_of, group, colour)
        yield self._mask is not None
        self._mask = None

    def _sites_of(self, group: Group, colour: int) -> Tensor | None:
        mask = group.colours.initial(self.job.members) == colour
        return mask.to(self.job.device) if mask.any() else None

    # Registers, coefficients and noise

    def once(self, make: Callable[..., Result], *arguments: Hashable) -> Result:
        key = (make, arguments)
        if key not in self._made:
            self._made[key] = make(*arguments)
        return self._made[key]

    def read(self, register: str, components: Sequence[Component]) -> Tensor:
        return torch.stack([self.registers[register][component] for component in components])

    def write(self, register: str, components: Sequence[Component], values: Tensor) -> None:
        values = self.existing(components, values.expand(-1, *self.job.shape[:2]))
        if self._mask is not None:
            values = torch.where(self._mask, values, self.read(register, components))
        self.registers.setdefault(register, {}).update(zip(components, values.unbind(0)))

    move = write  # the neighbours are in the same tensors, so there is nothing more to show them

    def existing(self, components: Sequence[Component], values: Tensor) -> Tensor:
        exists = self.once(self._existence_mask, tuple(components))
        return values if exists is None else torch.where(exists, values, 0)

    def _existence_mask(self, components: tuple[Component, ...]) -> Tensor | None:
        """(components, 1, sites): which sites have each component. None if all have all."""
        system = self.system
        rows = []
        for component in components:
            rows.append([system.has(sublattice, component) for sublattice in system.sublattices])
        in_one_cell = np.array(rows)
        if in_one_cell.all():
            return None
        return torch.tensor(np.tile(in_one_cell, system.lattice.cells)[:, None], device=self.job.device)

    def value(self, coefficient: Coefficient) -> Tensor:
        return self.values[coefficient]

    def normals(self, stream: int, numbers: Sequence[int]) -> Tensor:
        """(numbers, members, sites). The first request for a stream draws it for all the steps of the call."""
        stream = stream + self.visit
        needed = max(numbers) + 1
        if stream not in self._normals or self._normals[stream].shape[1] < needed:
            steps = (self._first_step, self._step_count)
            self._normals[stream] = self.job.noise.normal(stream, needed, *steps).to(self.job.dtype)
        of_this_step = self._normals[stream][self._step_in_call]
        return torch.stack([of_this_step[number] for number in numbers])

    # Arithmetic

    def _zeros(self) -> Tensor:
        return torch.zeros(self.job.shape[:2], device=self.job.device, dtype=self.job.dtype)

    def stack(self, parts: Sequence[Tensor | float]) -> Tensor:
        tensors = [part if isinstance(part, Tensor) else self._zeros() + part for part in parts]
        return torch.stack(torch.broadcast_tensors(*tensors))

    def sqrt(self, square: Tensor) -> Tensor:
        return square.sqrt()

    def where_less(self, left: Array, right: Array, then: Array, otherwise: Array) -> Array:
        is_less = left < right
        if isinstance(is_less, Tensor):
            return torch.where(is_less, then, otherwise)
        return then if is_less else otherwise

    def iterate(self, improve: Callable[[Tensor], Tensor], start: Tensor, most: int) -> Tensor:
        """A site that has settled keeps its value, so that its result does not depend on the others in the batch."""
        moving = torch.ones_like(start[0], dtype=torch.bool) if self._mask is None else self._mask.expand_as(start[0])
        tolerance = iteration_tolerance(start.dtype)
        guess = start
        for _ in range(most):
            better = improve(guess)
            unsettled = sum_first((better - guess) ** 2) > tolerance * sum_first(better * better)
            guess = torch.where(moving, better, guess)
            moving = moving & unsettled
            if not moving.is_meta and not moving.any():  # a tensor on the meta device has no values to ask for
                break
        return guess

    # The energy's derivatives, and the motion

    def rate(self, y: Tensor) -> Tensor:
        gradient = self.energy.gradient(y, self.values, self.time)
        size = len(self.amplitudes)
        # dH/dc* is half of dH/d(Re c) + i dH/d(Im c).
        amplitude_rates = self._velocity(y[:size], gradient[:size] / 2)
        return torch.cat([amplitude_rates, *self.mode_rates(gradient[size:])])

    def mode_rates(self, gradient: Tensor) -> list[Tensor]:
        """The rates of the real parts and then of the imaginary parts, from the gradient by these.

        `gradient` is (2 slots, members, sites). Each set of modes gives two tensors (its slots, members, sites).
        """
        rates = []
        for modes in self.system.phonons:
            mode_gradient = gradient.unflatten(0, (2, -1))[:, modes.slots.start : modes.slots.stop]
            noise = None
            if self.system.filters:
                noise = self.read(NOISE, mode_components(modes.slots)).unflatten(0, (2, -1))
            if isinstance(modes, CollectiveModes):
                rates.append(modes.velocity(mode_gradient, noise, self.values))
            else:
                rates.append(modes.rate(self, mode_gradient, noise))
        real_rates = [rate[0] for rate in rates]
        imag_rates = [rate[1] for rate in rates]
        return real_rates + imag_rates

    def friction_noise(self) -> Tensor | None:
        """(operators, members, sites): the eta that is held for this step, or None if the scheme has drawn none."""
        components = friction_components(self.system)
        if components[0] not in self.registers.get(NOISE, {}):
            return None
        return self.read(NOISE, components)

    def _velocity(self, c: Tensor, by_conjugate: Tensor) -> Tensor:
        """dc/dt with friction, from dH/dc*. All are (2N, members, sites)."""
        real, imag = by_conjugate.chunk(2)
        free = torch.cat([imag, -real])  # times -i
        if any(site.mode != "SU(N)" for site in self.system.sites):  # otherwise all weights are 1
            free = free / self.energy.berry_weights
        if not self.friction:
            return free
        return self.friction.velocity(c, free, self.friction_noise(), self.values)

    def _variables(self, y: Tensor) -> dict[Component, Tensor]:
        """The polynomial's variables at `y`, and the long-range fields that an earlier stage has left."""
        return self.energy.variables(y) | self.registers.get(FIELD, {})

    def state_gradient(self, energy: Energy, y: Tensor) -> Tensor:
        """(params, members, sites): the gradient of a part of the energy."""
        polynomial = self.energy.sum_of(energy)
        self.values.prepare(polynomial.coefficients)

        def total(point: Tensor) -> Tensor:
            return any_order_sum(polynomial.parts(self._variables(point), self.values), point)

        return torch.func.grad(total)(y)

    def moments(self, c: Tensor) -> Tensor:
        c = c.expand(-1, *self.job.shape[:2]).contiguous()
        return self.energy.variables.quadratic(c, c)

    def gradient(self, energy: Energy, group: Group, variables: Tensor) -> Tensor:
        """(variables, members, sites). The sites of one colour share no term, so all get theirs from one gradient."""
        moving = mode_components(group.slots) if group.modes else self.energy.variables.moments
        polynomial = self.energy.sum_of(energy)
        at_state = self._variables(self.read(STATE, self.params))
        self.values.prepare(polynomial.coefficients)
        if self._mask is not None and moving:  # the sites of other colours stand still
            variables = torch.where(self._mask, variables, torch.stack([at_state[component] for component in moving]))

        def total(point: Tensor) -> Tensor:
            parts = polynomial.parts(at_state | dict(zip(moving, point.unbind(0))), self.values)
            return any_order_sum([*parts, 0 * point], point)  # so the sum depends on the point even if no part does

        return torch.func.grad(total)(variables)

    def _hamiltonian_map(self) -> Bilinear:
        """The map from the gradient by the moments, and 1 / berry_weight, to the flattened real form (2N, N) of h."""
        levels = self.system.levels
        moments = self.energy.variables.moments
        forms = np.zeros((2 * levels * levels, len(moments), 1))
        for index, moment in enumerate(moments):
            forms[:, index, 0] = real_matrix(self.system.operators[moment.number])[:, :levels].ravel()
        return Bilinear(forms, self.job.device, self.job.dtype)

    def hamiltonian(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Re h and Im h, each (N, N, members, sites), where h = sum(dH/d(moment) * matrix) / berry_weight."""
        inverse_weight = (1 / self.energy.berry_weights).expand(1, *self.job.shape[:2])
        elements = self.once(self._hamiltonian_map)(gradient, inverse_weight)
        real, imag = elements.unflatten(0, (2, self.system.levels, -1))
        return real, imag

    def velocity(self, c: Tensor, gradient: Tensor) -> Tensor:
        """(2N, members, sites), from dH/dc* = berry_weight h c."""
        real, imag = self.hamiltonian(gradient)
        x, y = c.chunk(2)
        # The sums over the columns go in a fixed order, so that a member's bits do not depend on the batch.
        real_part = sum_first((real * x - imag * y).transpose(0, 1))
        imag_part = sum_first((real * y + imag * x).transpose(0, 1))
        return self._velocity(c, torch.cat([real_part, imag_part]) * self.energy.berry_weights)

    def evaluate(self, operators: Sequence[SiteOperator], c: Tensor) -> Tensor:
        key = id(operators)  # a list cannot be hashed, so this cannot go through `once`
        if key not in self._made:
            self._made[key] = SiteValues(self.system, list(operators), self.job.device, self.job.dtype)
        return self._made[key](c, self.values)
