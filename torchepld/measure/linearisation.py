"""Linear excitations: the equations of motion, linearised about a stationary state with `torch.func`.

The lattice is the magnetic cell. A small displacement x, with 2(N - 1) real tangent coordinates per site and
(Re a, Im a) per mode, obeys  (Omega - Gamma) dx/dt = Hessian(q) x,  where Omega is the symplectic form and Gamma the
friction of the baths. Its solutions go as exp(i q.R - i W t), and W = omega - i width.
"""

import numpy as np
import torch
from torch import Tensor

from ..algebra.charts import symplectic_form
from ..algebra.operators import traceless
from ..crystal.grid import cell_coordinates, supercell_shift
from ..energy.coefficient import Coefficient
from ..energy.hamiltonian import Hamiltonian
from ..energy.phonons import LocalModes
from ..energy.sweep import Members
from ..energy.system import System

QUARTER_TURN = np.array([[0.0, -2.0], [2.0, 0.0]])  # Omega of (Re a, Im a)


class _Unwrapped(Hamiltonian):
    def _far_sites(self, first: np.ndarray, second: np.ndarray, links: list, link: np.ndarray) -> np.ndarray:
        lattice = self.system.lattice
        cells = cell_coordinates(lattice)[first // len(lattice.basis)] + np.array([each.offset for each in links])[link]
        shifts = supercell_shift(lattice, cells).tolist()
        return second + lattice.sites * np.array([self.images.setdefault(tuple(n), len(self.images)) for n in shifts])


class Linearisation:
    """Of one member about the stationary `amplitudes` (2N, sites), with the phonons at rest."""

    def __init__(self, system: System, member: Members, amplitudes: Tensor) -> None:
        self.system, self.member, self.sites = system, member, system.lattice.sites
        self.hamiltonian = hamiltonian = _Unwrapped(system, member, unwrap=True)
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
