"""Linear excitations: the equations of motion, linearised about a stationary state with `torch.func`.

The lattice is the magnetic cell. A small displacement x, with 2(N - 1) real tangent coordinates per site and
(Re a, Im a) per mode, obeys  (Omega - Gamma) dx/dt = Hessian(q) x,  where Omega is the symplectic form and Gamma the
friction of the baths. Its solutions go as exp(i q.R - i W t), and W = omega - i width.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..algebra.charts import symplectic_form
from ..algebra.operators import traceless
from ..crystal.lattice import cell_coordinates
from ..energy.coefficient import Coefficient
from ..energy.hamiltonian import Hamiltonian
from ..energy.phonons import LocalModes
from ..energy.sweep import Members
from ..energy.system import System
from .wavevectors import phonon_positions

ZERO = 2e-5  # relative. A Goldstone mode is only as exact as the square root of the minimiser's residual.
QUARTER_TURN = np.array([[0.0, -2.0], [2.0, 0.0]])  # Omega of (Re a, Im a)


class Branches(NamedTuple):
    """The modes at one wave vector, by rising frequency."""

    frequencies: np.ndarray  # (n,) complex W
    weights: np.ndarray  # (n, channels): |x(q)|^2 for one quantum
    stable: bool


class Linearisation:
    """Of one member about the stationary `amplitudes` (2N, sites), with the phonons at rest."""

    def __init__(self, system: System, member: Members, amplitudes: Tensor) -> None:
        self.system, self.member, self.sites = system, member, system.lattice.sites
        self.hamiltonian = hamiltonian = Hamiltonian(system, member, unwrap=True)
        more = [term.strength for term in system.friction] + [modes.damping_ratio for modes in system.phonons]
        self.values = {key: value.detach() for key, value in hamiltonian.values(0, more).items()}
        self.c = torch.complex(*amplitudes.chunk(2)).T  # (sites, N)
        across = torch.linalg.qr(self.c[..., None], mode="complete")[0][..., 1:].mT
        self.tangents = torch.cat([across, 1j * across], 1)  # (sites, 2N - 2, N)
        self.electrons = self.sites * self.tangents.shape[1]
        self.local = [isinstance(modes, LocalModes) for modes in system.phonons]
        self.images = np.array(list(hamiltonian.images)) * system.lattice.size
        self.hessian = self._hessian(amplitudes)
        self.live = np.zeros((system.modes, self.sites), bool)
        self.damping_ratio = np.zeros(self.live.shape)
        for modes, local in zip(system.phonons, self.local):
            self.live[modes.slots], self.damping_ratio[modes.slots] = (
                local * self._at_sites(modes.live),
                self._at_sites(modes.damping_ratio),
            )

    def _at_sites(self, coefficient: Coefficient) -> np.ndarray:
        return np.broadcast_to(self.values[coefficient][0].numpy(), self.sites)

    def _hessian(self, amplitudes: Tensor) -> np.ndarray:
        """By the electrons of the cell and of every copy that its bonds reach, then by (slot, site, part) of a."""
        hamiltonian, copies, count = self.hamiltonian, len(self.images), self.system.modes
        home = hamiltonian.moments(amplitudes[:, None])
        rest = Hamiltonian(self.system, self.member).rest(home, self.values)
        c, tangents = (torch.cat([part.real, part.imag], -1) for part in (self.c, self.tangents))

        def energy(x: Tensor) -> Tensor:
            moved = c + torch.einsum(
                "rsp,spn->rsn", x[: copies * self.electrons].view(copies, self.sites, -1), tangents
            )
            far = hamiltonian.moments((moved / moved.square().sum(-1, keepdim=True).sqrt()).flatten(0, 1).T[:, None])
            shifts = x[copies * self.electrons :].view(count, 1, self.sites, 2)
            phonons = [
                (real + shift[..., 0], imag + shift[..., 1]) if local else (real, imag)
                for (real, imag), local, shift in zip(
                    rest, self.local, (shifts[m.slots.start : m.slots.stop] for m in self.system.phonons)
                )
            ]
            return hamiltonian.coupled(phonons, far[..., : self.sites], self.values, far).sum()

        origin = torch.zeros(copies * self.electrons + 2 * count * self.sites, dtype=torch.float64)
        return torch.func.jacrev(torch.func.grad(energy), chunk_size=256)(origin).detach().numpy()

    def _slopes(self, matrices: np.ndarray) -> np.ndarray:
        """(operators, sites, electrons): dO_i/dx."""
        slopes = 2 * np.einsum("spa,xab,sb->xsp", self.tangents.numpy().conj(), matrices, self.c.numpy()).real
        return np.einsum("xsp,st->xstp", slopes, np.eye(self.sites)).reshape(len(matrices), self.sites, -1)

    def _rows(self, operators: list[int]) -> np.ndarray:
        return self._slopes(np.array([traceless(self.system.operators[x]) for x in operators]))

    def matrices(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Hessian and Omega - Gamma at `q`, and the (slots, sites, x) real-space a that x stands for."""
        from scipy.linalg import block_diag

        electrons, live = self.electrons, np.flatnonzero(self.live)
        phases = np.exp(2j * np.pi * self.images @ q)[:, None]
        kept = np.eye(2 * self.live.size)[:, np.flatnonzero(self.live.repeat(2))]
        bloch = block_diag(np.kron(phases, np.eye(electrons)), kept)
        hessians, shapes = (
            [bloch.conj().T @ self.hessian @ bloch],
            [np.zeros((self.live.size, electrons)), kept[::2] + 1j * kept[1::2]],
        )
        form = block_diag(*symplectic_form(self.tangents).numpy())
        for term in self.system.friction:
            slopes = self._rows(term.operators)
            form = form - np.einsum("xsp,s,xsq->pq", slopes, self._at_sites(term.strength), slopes)
        forms = [
            form,
            *(QUARTER_TURN - 2 * damping_ratio * np.eye(2) for damping_ratio in self.damping_ratio.ravel()[live]),
        ]
        couplings = [np.zeros((2 * len(live), electrons))]
        # The other sets are quadratic already. Their coordinates are a at q, and the conjugate of a at -q.
        for modes in (modes for modes, local in zip(self.system.phonons, self.local) if not local):
            for sign in (1, -1):
                wave = modes.bloch(sign * q, self.member)
                coupling = np.einsum("nxs,xsp->np", wave.coupling, self._rows(modes.operators))
                couplings.append(coupling if sign > 0 else coupling.conj())
                hessians.append(np.diag(wave.frequency))
                forms.append(np.diag(1j * sign - wave.damping / wave.frequency))
                shape = np.zeros((*self.live.shape, len(coupling)), complex)
                shape[modes.slots] = wave.shape.transpose(1, 2, 0) * (sign > 0)
                shapes.append(shape.reshape(self.live.size, -1))
        hessian, coupling = block_diag(*hessians), np.concatenate(couplings)
        hessian[electrons:, :electrons] += coupling
        hessian[:electrons, electrons:] += coupling.conj().T
        return hessian, block_diag(*forms), np.hstack(shapes).reshape(*self.live.shape, len(hessian))

    def branches(self, q: np.ndarray, channels: dict[str, np.ndarray | None]) -> Branches:
        hessian, form, phonons = self.matrices(q)
        frequencies, vectors = np.linalg.eig(1j * np.linalg.solve(form, hessian))
        curvatures = np.linalg.eigvalsh(hessian)
        zero = ZERO * max(np.abs(frequencies).max(), 1e-300)
        quanta = (form - form.conj().T) / 2j  # x* quanta x counts the quanta in x
        frequencies, vectors = _positive(frequencies, vectors, quanta, zero)
        lattice, weights = self.system.lattice, []
        for matrices in channels.values():
            where = phonon_positions(self.system) if matrices is None else lattice.basis[None]
            positions = (cell_coordinates(lattice)[:, None] + where[:, None]).reshape(len(where), self.sites, -1)
            field = phonons @ vectors if matrices is None else self._slopes(matrices) @ vectors[: self.electrons]
            weights.append(
                (np.abs((np.exp(-2j * np.pi * positions @ q)[..., None] * field).sum(1)) ** 2).sum(0) / self.sites
            )
        stable = curvatures[0] >= -1e-7 * np.abs(curvatures).max()
        return Branches(frequencies, np.transpose(weights), bool(stable))


def _positive(
    frequencies: np.ndarray, vectors: np.ndarray, quanta: np.ndarray, zero: float
) -> tuple[np.ndarray, np.ndarray]:
    """The modes with omega >= 0, each scaled to one quantum, or NaN where it holds none.

    Every mode has a twin at -omega and -q. Of the modes at W = 0, which are their own twins, half are kept.
    """
    frequencies = np.where(np.abs(frequencies) < zero, 0, frequencies)
    frequencies = np.where(np.abs(frequencies.real) < 1e-4 * zero, 1j * frequencies.imag, frequencies)
    todo, found = np.flatnonzero(frequencies.real >= 0), []
    while len(todo):
        same = np.abs(frequencies[todo] - frequencies[todo[0]]) < 1e-3 * zero
        frequency, group, todo = frequencies[todo[0]], vectors[:, todo[same]], todo[~same]
        counts, mixing = np.linalg.eigh(group.conj().T @ quanta @ group)  # degenerate modes become orthogonal
        group = group @ mixing * np.where(np.abs(counts) > 1e-3, np.abs(counts).clip(1e-3) ** -0.5, np.nan)
        found += [(frequency, vector) for vector in group.T[len(counts) // 2 if frequency == 0 else 0 :]]
    found.sort(key=lambda mode: (mode[0].real, -mode[0].imag))
    return np.array([mode[0] for mode in found], complex), np.reshape([mode[1] for mode in found], (-1, len(vectors))).T
