"""A scheme's `Site` in torch: it stands for all sites at once, with tensors (components, members, sites).

i berry_weight dc/dt = dH/dc*,    i z da/dt = dH/da* + Gamma
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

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
from ..energy.phonons.modes import components
from ..energy.polynomial import FIELD, Component, Energy
from ..energy.system import SiteOperator
from ..schemes.base import STATE, Host, Site
from ..schemes.noise import NOISE, friction_components
from .base import Job
from .torch_friction import TorchFriction


class TorchSite(Site, Host):
    def __init__(self, job: Job) -> None:
        self.job, self.system, self.dt = job, job.system, job.run.dt
        self.energy = Hamiltonian(job.system, job.members, job.device, job.dtype, few_calls=True)
        self.params = job.system.layout.components[: job.system.params]
        self.amplitudes = self.params[job.system.layout.amplitudes]
        self.registers: dict[str, dict[Component, Tensor]] = {}
        self.values, self.time, self.visit, self.memo = self.energy.values(0), 0.0, 0, {}
        self.friction = TorchFriction(self.energy) if job.system.friction else None
        self._mask: Tensor | None = None  # the sites of the present colour
        self._made: dict[Any, Any] = {}

    def begin(self, step: int, count: int) -> None:
        """Random numbers are drawn for all these steps at once."""
        self._steps, self._normals = (step, count), dict[int, Tensor]()

    @contextlib.contextmanager
    def step(self, number: int) -> Iterator[None]:
        self._step = number
        yield
        self.registers = {STATE: self.registers[STATE]}

    @contextlib.contextmanager
    def only(self, group: Group, colour: int) -> Iterator[bool]:
        self._mask = self.once(self._sites_of, group, colour)
        yield self._mask is not None
        self._mask = None

    def _sites_of(self, group: Group, colour: int) -> Tensor | None:
        mask = group.colours.initial(self.job.members) == colour
        return mask.to(self.job.device) if mask.any() else None

    def once(self, make: Callable[..., Any], *arguments: Any) -> Any:
        if (make, arguments) not in self._made:
            self._made[make, arguments] = make(*arguments)
        return self._made[make, arguments]

    def _zeros(self) -> Tensor:
        return torch.zeros(self.job.shape[:2], device=self.job.device, dtype=self.job.dtype)

    def read(self, register: str, components: Sequence[Component]) -> Tensor:
        return torch.stack([self.registers[register][each] for each in components])

    def write(self, register: str, components: Sequence[Component], values: Tensor) -> None:
        values = self.existing(components, values.expand(-1, *self.job.shape[:2]))
        if self._mask is not None:
            values = torch.where(self._mask, values, self.read(register, components))
        self.registers.setdefault(register, {}).update(zip(components, values.unbind(0)))

    move = write

    def existing(self, components: Sequence[Component], values: Tensor) -> Tensor:
        exists = self.once(self._exists, tuple(components))
        return values if exists is None else torch.where(exists, values, 0)

    def _exists(self, components: tuple[Component, ...]) -> Tensor | None:
        table = np.array([[self.system.has(b, each) for b in self.system.sublattices] for each in components])
        return (
            None
            if table.all()
            else torch.tensor(np.tile(table, self.system.lattice.cells)[:, None], device=self.job.device)
        )

    def value(self, coefficient: Coefficient) -> Tensor:
        return self.values[coefficient]

    def normals(self, stream: int, numbers: Sequence[int]) -> Tensor:
        stream, needed = stream + self.visit, max(numbers) + 1
        if stream not in self._normals or self._normals[stream].shape[1] < needed:
            self._normals[stream] = self.job.noise.normal(stream, needed, *self._steps).to(self.job.dtype)
        drawn = self._normals[stream][self._step]
        return torch.stack([drawn[number] for number in numbers])

    def stack(self, parts: Sequence[Any]) -> Tensor:
        tensors = [part if isinstance(part, Tensor) else self._zeros() + part for part in parts]
        return torch.stack(torch.broadcast_tensors(*tensors))

    def sqrt(self, square: Tensor) -> Tensor:
        return square.sqrt()

    def where_less(self, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
        less = left < right
        return torch.where(less, then, otherwise) if isinstance(less, Tensor) else then if less else otherwise

    def iterate(self, improve: Callable[[Tensor], Tensor], start: Tensor, most: int) -> Tensor:
        moving = torch.ones_like(start[0], dtype=torch.bool) if self._mask is None else self._mask.expand_as(start[0])
        guess, tolerance = start, (4 * torch.finfo(start.dtype).eps) ** 2
        for _ in range(most):
            better = improve(guess)
            unsettled = sum_first((better - guess) ** 2) > tolerance * sum_first(better * better)
            guess, moving = torch.where(moving, better, guess), moving & unsettled
            if not moving.is_meta and not moving.any():
                break
        return guess

    def rate(self, y: Tensor) -> Tensor:
        gradient, size = self.energy.gradient(y, self.values, self.time), len(self.amplitudes)
        return torch.cat([self._velocity(y[:size], gradient[:size] / 2), *self.mode_rates(gradient[size:])])

    def mode_rates(self, gradient: Tensor) -> list[Tensor]:
        """The rates of the real parts and then of the imaginary parts, from the gradient by these."""
        rates = []
        for modes in self.system.phonons:
            own = gradient.unflatten(0, (2, -1))[:, modes.slots.start : modes.slots.stop]
            noise = self.read(NOISE, components(modes.slots)).unflatten(0, (2, -1)) if self.system.filters else None
            is_collective = isinstance(modes, CollectiveModes)
            rates.append(modes.velocity(own, noise, self.values) if is_collective else modes.rate(self, own, noise))  # type: ignore[attr-defined]
        return [rate[part] for part in range(2) for rate in rates]

    def friction_noise(self) -> Tensor | None:
        own = friction_components(self.system)
        return self.read(NOISE, own) if own[0] in self.registers.get(NOISE, {}) else None

    def _velocity(self, c: Tensor, pushed: Tensor) -> Tensor:
        """From dH/dc*."""
        real, imag = pushed.chunk(2)
        free = torch.cat([imag, -real])
        if any(site.mode != "SU(N)" for site in self.system.sites):
            free = free / self.energy.berry_weights
        return self.friction.velocity(c, free, self.friction_noise(), self.values) if self.friction else free

    def _variables(self, y: Tensor) -> dict[Component, Tensor]:
        return self.energy.variables(y) | self.registers.get(FIELD, {})

    def state_gradient(self, energy: Energy, y: Tensor) -> Tensor:
        local = self.energy.sum_of(energy)
        self.values.prepare(local.coefficients)
        return torch.func.grad(lambda at: any_order_sum(local.parts(self._variables(at), self.values), at))(y)

    def moments(self, c: Tensor) -> Tensor:
        c = c.expand(-1, *self.job.shape[:2]).contiguous()
        return self.energy.variables.quadratic(c, c)

    def gradient(self, energy: Energy, group: Group, variables: Tensor) -> Tensor:
        own = components(group.slots) if group.modes else self.energy.variables.moments
        local, frozen = self.energy.sum_of(energy), self._variables(self.read(STATE, self.params))
        self.values.prepare(local.coefficients)
        if self._mask is not None and own:  # the sites of other colours stand still
            variables = torch.where(self._mask, variables, torch.stack([frozen[each] for each in own]))

        def total(at: Tensor) -> Tensor:
            return any_order_sum([*local.parts(frozen | dict(zip(own, at.unbind(0))), self.values), 0 * at], at)

        return torch.func.grad(total)(variables)

    def _combination(self) -> Bilinear:
        """The map from the gradient to the real form (2N, N) of h."""
        levels, moments = self.system.levels, self.energy.variables.moments
        forms = np.zeros((2 * levels * levels, len(moments), 1))
        for n, moment in enumerate(moments):
            forms[:, n, 0] = real_matrix(self.system.operators[moment.number])[:, :levels].ravel()
        return Bilinear(forms, self.job.device, self.job.dtype)

    def hamiltonian(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        inverse_weight = (1 / self.energy.berry_weights).expand(1, *self.job.shape[:2])
        real, imag = self.once(self._combination)(gradient, inverse_weight).unflatten(0, (2, self.system.levels, -1))
        return real, imag

    def velocity(self, c: Tensor, gradient: Tensor) -> Tensor:
        (real, imag), (x, y) = self.hamiltonian(gradient), c.chunk(2)
        pushed = torch.cat([sum_first(part.transpose(0, 1)) for part in (real * x - imag * y, real * y + imag * x)])
        return self._velocity(c, pushed * self.energy.berry_weights)

    def evaluate(self, operators: Sequence[SiteOperator], c: Tensor) -> Tensor:
        if id(operators) not in self._made:
            self._made[id(operators)] = SiteValues(self.system, list(operators), self.job.device, self.job.dtype)
        return self._made[id(operators)](c, self.values)
