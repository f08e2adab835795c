"""The electrons' energy with the phonons integrated out, at t = 0: what the minimiser and Monte Carlo explore."""

import torch
from torch import Tensor

from ..algebra.noise import Noise, Stream
from ..algebra.ordered import norm_first, sum_first, sum_last
from ..energy.hamiltonian import Hamiltonian
from ..energy.phonons import Complex
from ..energy.sweep import Members
from ..energy.system import System
from ..errors import InputError


def require_builtin_terms(system: System, purpose: str) -> None:
    if system.extra:
        raise InputError("extra_energy[0]", f"{purpose} cannot take an extra energy. Write it with built-in terms.")


def dot(a: Tensor, b: Tensor) -> Tensor:
    """(members, 1) from two (components, members, sites) tensors."""
    return sum_last(sum_first(a * b))[:, None]


def unit(amplitudes: Tensor) -> Tensor:
    return amplitudes / norm_first(amplitudes)


class EffectiveEnergy:
    """Amplitudes are (2N, members, sites) in float64."""

    def __init__(self, system: System, members: Members, seed: int, device: torch.device) -> None:
        self.system, self.hamiltonian = system, Hamiltonian(system, members, device)
        self.values = {coefficient: value.detach() for coefficient, value in self.hamiltonian.values(0).items()}
        self.noise = Noise(seed, members.points, members.replicas, system.lattice.sites, device)

    def random(self, stream: Stream, number: int = 0) -> Tensor:
        """Uniform on CP^(N-1)."""
        return unit(self.noise.normal(stream, 2 * self.system.levels, number)[0])

    def slope(self, amplitudes: Tensor) -> tuple[Tensor, Tensor]:
        """The energy (members, 1) and its gradient, which is tangent to the sphere of each site."""
        with torch.enable_grad():
            at = amplitudes.detach().requires_grad_()
            energy = self.hamiltonian.effective(at, self.values)
            (gradient,) = torch.autograd.grad(energy.sum(), at)
        return energy.detach()[:, None], gradient - amplitudes * sum_first(gradient * amplitudes)

    def scale(self) -> Tensor:
        """(members, 1): the size of the forces in a random state, as a unit of energy."""
        gradient = self.slope(self.random(Stream.MINIMISER))[1]
        size = (dot(gradient, gradient) / self.system.lattice.sites).sqrt()
        return torch.where(size > 0, size, 1)

    def scatter(self, stream: Stream, number: int, thermal: Tensor | None = None) -> list[Complex]:
        """Gaussian phonons in real space: of variance 1 in each part, or of variance T / 2w at T = `thermal`."""
        normals = self.noise.normal(stream, 2 * self.system.modes, number)[0]
        found = []
        for modes in self.system.phonons:
            size = (
                self.values[modes.live]
                if thermal is None
                else (thermal * self.values[modes.inverse_frequency] / 2).sqrt()
            )
            real, imag = modes.to_modes(*normals.unflatten(0, (-1, 2))[modes.slots.start : modes.slots.stop].unbind(1))
            found.append(modes.to_sites(size * real, size * imag))
        return found

    def rest(self, amplitudes: Tensor) -> list[Complex]:
        return self.hamiltonian.rest(self.hamiltonian.moments(amplitudes), self.values)

    def thermal_phonons(self, amplitudes: Tensor, temperature: Tensor, number: int) -> list[Complex]:
        """An exact draw of the phonons, given the electrons."""
        scattered = self.scatter(Stream.GIBBS, number, temperature)
        return [(rest[0] + kick[0], rest[1] + kick[1]) for rest, kick in zip(self.rest(amplitudes), scattered)]
