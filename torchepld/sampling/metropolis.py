"""U(N) Monte Carlo: batched Metropolis on exp(-H / T), with the phonons integrated out.

Sites of one colour share no bond and are updated at once. Local phonons enter exactly, as -|V|^2 / w. Plane-wave and
global modes would tie all sites together, so they are drawn afresh from their Gaussian before every sweep.
"""

import numpy as np
import torch
from torch import Tensor

from ..algebra.noise import Stream
from ..algebra.ordered import norm_first, sum_first, sum_last
from ..crystal.lattice import Lattice, Link, Pairs, cell_coordinates
from ..energy.hamiltonian import add_up
from ..energy.phonons import LocalModes
from ..energy.system import System
from ..errors import InputError
from .effective_energy import EffectiveEnergy, dot, require_builtin_terms, unit

ACCEPTANCE, HYBRID_ACCEPTANCE = 0.4, 0.75
SWEEPS_PER_ROUND = 20
NOISE_ELEMENTS = 2**19


def colours(lattice: Lattice, links: list[Link]) -> np.ndarray:
    """(sites,): a colouring in which no bond joins two sites of one colour. It is greedy, on a small repeating tile."""
    if not links:
        return np.zeros(lattice.sites, int)
    reach = np.abs([link.offset for link in links]).max(0)
    tile = [
        next((n for n in range(far + 1, size) if not periodic or size % n == 0), size)
        for size, far, periodic in zip(lattice.size, reach, lattice.periodic)
    ]
    pairs = Pairs.of(Lattice(vectors=lattice.vectors, basis=lattice.basis, size=tile), links)
    earlier: list[list[int]] = [[] for _ in range(int(np.prod(tile)) * len(lattice.basis))]
    for first, second in zip(pairs.first.tolist(), pairs.second.tolist()):
        earlier[max(first, second)] += [min(first, second)] * (first != second)
    found: list[int] = []
    for others in earlier:
        found.append(min(set(range(len(others) + 1)) - {found[other] for other in others}))
    return np.reshape(found, (*tile, -1))[tuple((cell_coordinates(lattice) % tile).T)].ravel()


def require_temperature(system: System) -> None:
    require_builtin_terms(system, "Monte Carlo")
    temperature = system.temperature.initial(system.sweep.select())
    if (temperature != temperature[:, :1]).any() or (temperature <= 0).any():
        message = 'Monte Carlo needs one temperature above 0 for all sites. For T = 0, use initial.state = "ground".'
        raise InputError("bath.temperature", message)


class Metropolis:
    """Chains that start at random. `amplitudes` is (2N, members, sites)."""

    def __init__(self, effective: EffectiveEnergy) -> None:
        self.effective, self.hamiltonian, self.values = effective, effective.hamiltonian, effective.values
        system, device = effective.system, effective.hamiltonian.device
        self.temperature = self.values[system.temperature][:, :1]
        self.amplitudes = effective.random(Stream.INITIAL_ELECTRONS)
        self.step = torch.ones_like(self.amplitudes[0, :, :1])
        self.sweeps = self.trajectories = self.draws = 0
        self.local = [modes if isinstance(modes, LocalModes) else None for modes in system.phonons]
        links = [link for term in system.bonds for link in term.pairs.links]
        colour = torch.tensor(
            colours(system.lattice, links + [k for m in self.local if m for k in m.links]), device=device
        )
        self.masks = [colour == number for number in range(int(colour.max()) + 1)]
        self.partners = [torch.tensor(m.partner(), device=device) if m and m.links else None for m in self.local]
        self.sites = torch.arange(system.lattice.sites, device=device)

    def _energy_at_sites(self, moments: Tensor) -> Tensor:
        """(members, sites): all local terms that touch each site."""
        hamiltonian, total = self.hamiltonian, torch.zeros_like(moments[0])
        for energy in hamiltonian.onsite_energies(moments, self.values):
            total += energy
        for energy, (*_, first, second) in zip(hamiltonian.bond_energies(moments, self.values), hamiltonian.bonds):
            total.index_add_(-1, first, energy).index_add_(-1, second, energy * (first != second))
        for energy, local, partner in zip(
            hamiltonian.binding_energies(moments, self.values), self.local, self.partners
        ):
            if local:
                total += energy
            if partner is not None:
                total.index_add_(-1, partner, energy * (partner != self.sites))
        return total

    def _distant_field(self, moments: Tensor, temperature: Tensor) -> Tensor:
        """dH/dO from a fresh draw of the modes that are not local."""
        phonons = self._phonons(temperature)
        with torch.enable_grad():
            at = moments.detach().requires_grad_()
            energies = self.hamiltonian.phonon_energies(phonons, at, self.values)
            return torch.autograd.grad(
                add_up([e for e, local in zip(energies, self.local) if not local], at).sum(), at
            )[0]

    def _phonons(self, temperature: Tensor) -> list[tuple[Tensor, Tensor]]:
        self.draws += 1
        return self.effective.thermal_phonons(self.amplitudes, temperature, self.draws)

    def state(self) -> Tensor:
        """(params, members, sites), with phonons drawn for these electrons."""
        return self.hamiltonian.join(self.amplitudes, self._phonons(self.temperature))

    @torch.no_grad()
    def sweep(self, count: int, temperature: Tensor, adapt: bool = False) -> None:
        """`count` proposals on every site: c + step * (a complex normal), normalised."""
        size, accepted = len(self.amplitudes), torch.zeros_like(self.amplitudes[0])
        moments = self.hamiltonian.moments(self.amplitudes)
        energies, batch = self._energy_at_sites(moments), max(1, NOISE_ELEMENTS // self.amplitudes.numel())
        for first in range(0, count, batch):
            for normals in self.effective.noise.normal(
                Stream.METROPOLIS, size + 2, self.sweeps, min(batch, count - first)
            ):
                proposal = unit(self.amplitudes + self.step * normals[:size])
                proposed = self.hamiltonian.moments(proposal)
                allowance = temperature * _exponential(normals[size:])
                if not all(self.local):
                    allowance = allowance - sum_first(self._distant_field(moments, temperature) * (proposed - moments))
                taken = torch.zeros_like(accepted, dtype=torch.bool)
                for mask in self.masks:
                    take = mask & (self._energy_at_sites(torch.where(mask, proposed, moments)) - energies < allowance)
                    moments, taken = torch.where(take, proposed, moments), taken | take
                    energies = self._energy_at_sites(moments)
                self.amplitudes = torch.where(taken, proposal, self.amplitudes)
                accepted += taken
                self.sweeps += 1
        if adapt:
            rate = sum_last(accepted)[:, None] / (count * accepted.shape[-1])
            self.step = (self.step * (1 + 1.5 * (rate - ACCEPTANCE))).clamp(max=3)

    @torch.no_grad()
    def hybrid(self, leaps: int, size: Tensor, temperature: Tensor) -> Tensor:
        """One hybrid Monte Carlo move, which relaxes long waves far sooner than local moves. Returns its chance."""
        self.trajectories += 1
        c, normals = (
            self.amplitudes,
            self.effective.noise.normal(Stream.HYBRID, len(self.amplitudes) + 4, self.trajectories)[0],
        )
        size = size * (1 - 0.5 * (-_exponential(normals[-4:-2, :, :1])).exp())  # a random length avoids resonances
        p = temperature.sqrt() * normals[:-4]
        p = p - c * sum_first(c * p)
        energy, gradient = self.effective.slope(c)
        before = energy + dot(p, p) / 2
        for _ in range(leaps):
            p = p - size / 2 * gradient
            speed = norm_first(p)
            cos, sin = (size * speed).cos(), (size * speed).sin()
            c, p = unit(c * cos + p * (sin / speed)), p * cos - c * (sin * speed)  # along a great circle
            energy, gradient = self.effective.slope(c)
            p = p - size / 2 * gradient
        error = ((energy + dot(p, p) / 2 - before) / temperature).nan_to_num(nan=torch.inf)
        self.amplitudes = torch.where(error < _exponential(normals[-2:, :, :1]), c, self.amplitudes)
        return (-error.clamp(min=0)).exp()

    def anneal(self, sweeps: int) -> None:
        """Cool from the model's own energy scale during the first 40% of `sweeps`, then equilibrate."""
        lattice, scale = self.effective.system.lattice, self.effective.scale()
        rounds, leaps = -(-sweeps // SWEEPS_PER_ROUND), int(np.clip(max(lattice.size), 6, 100))
        log_ratio, size = (scale / 2 / self.temperature).clamp(min=1).log(), 0.3 * lattice.sites**-0.15 / scale.sqrt()
        for number in range(1, rounds + 1):
            temperature = self.temperature * (log_ratio * max(0, 1 - number / (0.4 * rounds))).exp()
            for _ in range(2):
                self.sweep(SWEEPS_PER_ROUND // 2, temperature, adapt=True)
            chance = self.hybrid(leaps, size, temperature)
            size = (size * (1 + 0.6 * (chance - HYBRID_ACCEPTANCE))).minimum(0.5 / temperature.sqrt())


def _exponential(normals: Tensor) -> Tensor:
    """-log(uniform), from two normals."""
    return sum_first(normals * normals) / 2
