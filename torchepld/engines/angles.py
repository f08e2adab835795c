"""The paper's literal form, in Nemoto's angles:  iB dOmega/dt = dH/dOmega + (dO/dOmega)(K dO/dt - eta)."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from ..algebra import charts
from ..energy.polynomial import Component
from ..errors import InputError
from ..schemes.base import STATE
from .base import Job
from .torch_friction import as_complex, as_real, solve
from .torch_site import TorchSite


class AngleSite(TorchSite):
    """Within a step, its `amplitudes` are the 2N - 2 angles."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        if len({site.dimension for site in job.system.sites}) > 1:
            raise InputError("run.chart", 'the angles need one N on all sites. Use chart = "amplitudes".')
        self.stored, self.amplitudes = self.amplitudes, [Component("angle", n) for n in range(len(self.amplitudes) - 2)]
        self.params = self.amplitudes + self.params[len(self.stored) :]

    @contextlib.contextmanager
    def step(self, number: int) -> Iterator[None]:
        self.write(STATE, self.amplitudes, charts.to_angles(as_complex(self.read(STATE, self.stored))).permute(2, 0, 1))
        with super().step(number):
            yield
        self.write(STATE, self.stored, _to_amplitudes(self.read(STATE, self.amplitudes)))

    def normalised(self, c: Tensor) -> Tensor:
        return c

    def rate(self, y: Tensor) -> Tensor:
        size, values = len(self.amplitudes), self.energy.prepare(self.values)

        def energy(at: Tensor) -> Tensor:
            return self.energy.total(torch.cat([_to_amplitudes(at[:size]), at[size:]]), values, self.time).sum()

        gradient = torch.func.grad(energy)(y)
        force, tangents = gradient[:size].permute(1, 2, 0), charts.tangents(y[:size].permute(1, 2, 0))
        matrix = charts.symplectic_form(tangents) * self.energy.berry_weights[:, None, None]
        if self.friction:
            slopes = 2 * (tangents.conj() @ self.friction.pushes(_to_amplitudes(y[:size])).mT).real  # dO/dOmega
            matrix = matrix - (slopes * self.friction.diagonal(values)[..., None, :]) @ slopes.mT
            if (eta := self.friction_noise()) is not None:
                force = force - (slopes * eta.permute(1, 2, 0)[..., None, :]).sum(-1)
        return torch.cat([solve(matrix, force).permute(2, 0, 1), *self.mode_rates(gradient[size:])])


def _to_amplitudes(angles: Tensor) -> Tensor:
    return as_real(charts.to_amplitudes(angles.permute(1, 2, 0)))
