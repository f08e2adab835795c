"""The torch engine: the equations of motion as they stand on paper, with forces from `torch.func`.

    i dc/dt = dH/dc*,    i z da/dt = dH/da* + Gamma

It runs every model on any device, gradients flow through it, and the fused engines are tested against it.
Tensors have their components first, (params, members, sites).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..algebra import charts
from ..algebra.noise import Stream
from ..algebra.operators import traceless
from ..algebra.ordered import norm_first, sum_first
from ..energy.bath import Filter
from ..energy.coefficient import Coefficient
from ..energy.hamiltonian import Hamiltonian, at_index
from ..energy.phonons import Complex, Values
from .base import MIDPOINT_ITERATIONS, TABLE_ELEMENTS, Engine, Job

Rate = Callable[[Tensor, int], Tensor]  # (y, half steps since the step began) to dy/dt


def rk4(rate: Rate, y: Tensor, dt: float) -> Tensor:
    k1 = rate(y, 0)
    k2 = rate(y + dt / 2 * k1, 1)
    k3 = rate(y + dt / 2 * k2, 1)
    k4 = rate(y + dt * k3, 2)
    return y + dt / 6 * (k1 + 2 * (k2 + k3) + k4)


def midpoint(rate: Rate, y: Tensor, dt: float) -> Tensor:
    middle = y
    for _ in range(MIDPOINT_ITERATIONS - 1):
        middle = y + dt / 2 * rate(middle, 1)
    return y + dt * rate(middle, 1)


class Kicks(NamedTuple):
    """The noise of one step, held through all its stages."""

    phonons: list[Complex] | None  # Gamma of each set, in mode space
    friction: Tensor | None  # eta, (members, sites, operators)


class ColouredNoise:
    """Steps one of the bath's filters; `energy.bath` explains them."""

    def __init__(self, part: Filter, dt: float) -> None:
        self.part, (self.gain, self.kick, self.growth) = part, part.coefficients(dt)
        self.coefficients = [part.scale, self.gain, self.kick, *(c for pair in self.growth for c in pair)]

    def step(self, white: Tensor, states: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        """From normals (2, modes, ...) and states (poles, 2, modes, ...) to the noise xi and the next states."""
        noise, following = values[self.gain] * white, []
        for state, residue, (real, imag) in zip(states, self.part.residues, self.growth):
            kick = values[self.kick] * white
            change = kick + _times(state + kick, values[real], values[imag])
            noise = noise + values[self.part.scale] * _times(state + change, residue.real, residue.imag)
            following.append(state + 2 * change)
        return noise, torch.stack(following) if following else states


def _times(pair: Tensor | Complex, real: Tensor | float, imag: Tensor | float) -> Tensor:
    """A complex product on (2, ...) real and imaginary parts."""
    return torch.stack([real * pair[0] - imag * pair[1], real * pair[1] + imag * pair[0]])


class TorchEngine(Engine):
    name = "torch"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.system = system = job.system
        self.hamiltonian = Hamiltonian(system, job.members, job.device, job.dtype)
        self.scheme = rk4 if job.run.integrator == "rk4" else midpoint
        self.filters = [ColouredNoise(part, job.run.dt) for part in system.filters]
        self.frictions = [term.strength for term in system.friction for _ in term.operators]
        rubbed = [traceless(system.operators[x]) for term in system.friction for x in term.operators]
        self.rubbed = torch.tensor(np.array(rubbed), dtype=job.dtype.to_complex(), device=job.device)
        self.coefficients: list[Coefficient] = [c for part in self.filters for c in part.coefficients] + self.frictions
        self.coefficients += [c for modes in system.phonons for c in (*modes.mobility, modes.noise_gain)]
        self.draws = {part.stream: 2 * system.modes for part in system.filters}
        if system.friction and system.warm:
            self.draws[Stream.FRICTION] = len(self.frictions)
        self.steps_per_call = int(np.clip(TABLE_ELEMENTS // np.prod(job.shape), 1, 256))

    def load(self, state: Tensor) -> None:
        y = state.to(self.job.device, self.job.dtype).permute(2, 0, 1).clone(memory_format=torch.contiguous_format)
        self.y, self.memory = y[: self.system.params], y[self.system.params :]

    def read(self) -> Tensor:
        return torch.cat([self.y, self.memory]).permute(1, 2, 0).contiguous()

    def _advance(self, step: int, frame_of: np.ndarray, frames: Tensor) -> None:
        job, count = self.job, len(frame_of)
        times = job.half_step_times(step, count)
        tables = self.hamiltonian.tables(times, self.coefficients)
        normals = {s: job.noise.normal(s, size, step, count).to(job.dtype) for s, size in self.draws.items()}
        for n, frame in enumerate(frame_of):
            values = [at_index(tables, 2 * n + half) for half in range(3)]
            kicks = self._kicks({stream: drawn[n] for stream, drawn in normals.items()}, values[1])
            self._step(values, times[2 * n : 2 * n + 3].tolist(), kicks)
            if frame >= 0:
                frames[int(frame)] = self.y.permute(1, 2, 0)

    def _step(self, values: list[Values], times: list[float], kicks: Kicks) -> None:
        size, dt = 2 * self.system.levels, self.job.run.dt
        if self.job.run.chart == "angles":
            angles = charts.to_angles(_complex(self.y[:size])).permute(2, 0, 1)
            y = torch.cat([angles, self.y[size:]])
            y = self.scheme(lambda at, half: self._angle_rate(at, values[half], times[half], kicks), y, dt)
            self.y = self._from_angles(y)
        else:
            y = self.scheme(lambda at, half: self.rate(at, values[half], times[half], kicks), self.y, dt)
            self.y = torch.cat([y[:size] / norm_first(y[:size]), y[size:]])

    def _kicks(self, normals: dict[Stream, Tensor], values: Values) -> Kicks:
        phonons, friction, modes = None, None, self.system.modes
        if self.filters:
            states = self.memory.unflatten(0, (-1, 2, modes)).split([len(each.growth) for each in self.filters])
            stepped = [
                each.step(normals[each.part.stream].unflatten(0, (modes, 2)).transpose(0, 1), state, values)
                for each, state in zip(self.filters, states)
            ]
            noise = sum_first(torch.stack([noise for noise, _ in stepped]))
            self.memory = torch.cat([state for _, state in stepped]).flatten(0, 2)
            phonons = []
            for each in self.system.phonons:
                real, imag = each.to_modes(*noise[:, each.slots.start : each.slots.stop])
                phonons.append((values[each.noise_gain] * real, values[each.noise_gain] * imag))
        if Stream.FRICTION in normals:
            variance = self._friction(values) * (2 / self.job.run.dt) * values[self.system.temperature][..., None]
            deviation = torch.where(variance > 0, variance, 1).sqrt() * (variance > 0)
            friction = deviation * normals[Stream.FRICTION].permute(1, 2, 0)
        return Kicks(phonons, friction)

    def _friction(self, values: Values) -> Tensor:
        """(members | 1, sites | 1, operators): the diagonal of K."""
        return torch.stack(torch.broadcast_tensors(*(values[friction] for friction in self.frictions)), -1)

    def rate(self, y: Tensor, values: Values, time: float, kicks: Kicks) -> Tensor:
        """dy/dt in amplitudes."""
        electrons, phonons = self.hamiltonian.split(
            self.hamiltonian.gradient(y, values, time) / 2
        )  # dH/dc* = h c, and dH/da*
        real, imag = electrons.chunk(2)
        velocity = torch.cat([imag, -real])
        if self.frictions:
            velocity = _real(self._rubbed(_complex(y[: len(velocity)]), _complex(velocity), values, kicks.friction))
        return self.hamiltonian.join(velocity, self._phonon_rate(phonons, values, kicks))

    def _phonon_rate(self, forces: list[Complex], values: Values, kicks: Kicks) -> list[Complex]:
        rates = []
        for index, (modes, force) in enumerate(zip(self.system.phonons, forces)):
            real, imag = modes.to_modes(*force)
            if kicks.phonons:
                real, imag = real + kicks.phonons[index][0], imag + kicks.phonons[index][1]
            rates.append(modes.to_sites(*_times((real, imag), *(values[part] for part in modes.mobility))))
        return rates

    def _rubbed(self, c: Tensor, velocity: Tensor, values: Values, eta: Tensor | None) -> Tensor:
        """dc/dt under the further field f = K dO/dt - eta, which is linear in dO/dt. c is (members, sites, N)."""
        pushed = torch.einsum("xab,...b->...xa", self.rubbed, c)  # O c
        drift = 2 * (pushed.conj() * velocity[..., None, :]).real.sum(-1)  # dO/dt without f
        response = -charts.symplectic_form(pushed)  # its change per unit f
        friction = self._friction(values)
        matrix = torch.eye(len(self.frictions), dtype=drift.dtype, device=c.device) - friction[..., None] * response
        field = _solve(matrix, friction * drift if eta is None else friction * drift - eta)
        return velocity - 1j * (field[..., None] * pushed).sum(-2)

    def _from_angles(self, y: Tensor) -> Tensor:
        size = 2 * self.system.levels - 2
        return torch.cat([_real(charts.to_amplitudes(y[:size].permute(1, 2, 0))), y[size:]])

    def _angle_rate(self, y: Tensor, values: Values, time: float, kicks: Kicks) -> Tensor:
        """dy/dt in the paper's form, iB dOmega/dt = dH/dOmega + (dO/dOmega)(K dO/dt - eta)."""
        size = 2 * self.system.levels - 2
        gradient = torch.func.grad(lambda at: self.hamiltonian.total(self._from_angles(at), values, time).sum())(y)
        angles, force = y[:size].permute(1, 2, 0), gradient[:size].permute(1, 2, 0)
        tangents = charts.tangents(angles)
        matrix = charts.symplectic_form(tangents)
        if self.frictions:
            c = charts.to_amplitudes(angles)
            slopes = 2 * torch.einsum("...pa,xab,...b->...px", tangents.conj(), self.rubbed, c).real  # dO/dOmega
            matrix = matrix - (slopes * self._friction(values)[..., None, :]) @ slopes.mT
            if kicks.friction is not None:
                force = force - (slopes * kicks.friction[..., None, :]).sum(-1)
        _, phonons = self.hamiltonian.split(torch.cat([gradient[:2], gradient]) / 2)
        return self.hamiltonian.join(_solve(matrix, force).permute(2, 0, 1), self._phonon_rate(phonons, values, kicks))


def _solve(matrix: Tensor, vector: Tensor) -> Tensor:
    # Unlike `solve`, this does not wait for the device to report singular matrices; they show as a non-finite state.
    return torch.linalg.solve_ex(matrix, vector[..., None])[0][..., 0]


def _complex(amplitudes: Tensor) -> Tensor:
    """(2N, members, sites) to complex (members, sites, N)."""
    return torch.complex(*amplitudes.chunk(2)).permute(1, 2, 0)


def _real(c: Tensor) -> Tensor:
    return torch.cat([c.real, c.imag], -1).permute(2, 0, 1)
