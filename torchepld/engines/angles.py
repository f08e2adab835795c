"""The paper's literal form, in Nemoto's angles:  iB dOmega/dt = dH/dOmega + (dO/dOmega)(K dO/dt - eta).

The 2N - 2 angles Omega are a chart of a site's states, and iB is the symplectic form in it (arXiv:2507.19764). Only the
torch engine has this form. Between steps the state is stored as amplitudes, as everywhere else.
"""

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
    """Within a step, its `amplitudes` are the 2N - 2 angles. So a Runge-Kutta scheme integrates those unchanged."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        if len({site.dimension for site in job.system.sites}) > 1:
            raise InputError("run.chart", 'the angles need one N on all sites. Use chart = "amplitudes".')
        self.stored_amplitudes = self.amplitudes
        angle_count = len(self.stored_amplitudes) - 2  # the norm and the overall phase drop out
        self.amplitudes = [Component("angle", number) for number in range(angle_count)]
        self.params = self.amplitudes + self.params[len(self.stored_amplitudes) :]

    @contextlib.contextmanager
    def step(self, number: int) -> Iterator[None]:
        """Go over to the angles for one step, and back after it."""
        self.write(STATE, self.amplitudes, _to_angles(self.read(STATE, self.stored_amplitudes)))
        with super().step(number):
            yield
        self.write(STATE, self.stored_amplitudes, _to_amplitudes(self.read(STATE, self.amplitudes)))

    def normalised(self, c: Tensor) -> Tensor:
        """Any angles stand for a normalised state."""
        return c

    def rate(self, y: Tensor) -> Tensor:
        """(params, members, sites): the rates of the angles, from a linear solve at each site, and of the bosons."""
        angle_count = len(self.amplitudes)
        values = self.energy.prepare(self.values)

        def energy(point: Tensor) -> Tensor:
            state = torch.cat([_to_amplitudes(point[:angle_count]), point[angle_count:]])
            return self.energy.total(state, values, self.time).sum()

        gradient = torch.func.grad(energy)(y)
        force = gradient[:angle_count].permute(1, 2, 0)  # dH/dOmega, (members, sites, angles)
        tangents = charts.tangents(y[:angle_count].permute(1, 2, 0))  # dc/dOmega, (members, sites, angles, N)
        matrix = charts.symplectic_form(tangents) * self.energy.berry_weights[:, None, None]
        if self.friction:
            pushes = self.friction.pushes(_to_amplitudes(y[:angle_count]))
            slopes = 2 * (tangents.conj() @ pushes.mT).real  # dO/dOmega, (members, sites, angles, operators)
            # dO/dt = (dO/dOmega) . dOmega/dt, so the friction goes over to the left side.
            matrix = matrix - (slopes * self.friction.diagonal(values)[..., None, :]) @ slopes.mT
            eta = self.friction_noise()
            if eta is not None:
                force = force - (slopes * eta.permute(1, 2, 0)[..., None, :]).sum(-1)
        angle_rates = solve(matrix, force).permute(2, 0, 1)
        return torch.cat([angle_rates, *self.mode_rates(gradient[angle_count:])])


def _to_angles(amplitudes: Tensor) -> Tensor:
    """From the real form (2N, members, sites) to (2N - 2, members, sites)."""
    return charts.to_angles(as_complex(amplitudes)).permute(2, 0, 1)


def _to_amplitudes(angles: Tensor) -> Tensor:
    """From (2N - 2, members, sites) to the real form (2N, members, sites)."""
    return as_real(charts.to_amplitudes(angles.permute(1, 2, 0)))
