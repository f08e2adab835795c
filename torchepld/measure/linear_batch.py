"""The linearised equations for a batch of wave vectors, as tensors."""

import numpy as np
import torch
from torch import Tensor

from ..energy.sweep import Members
from ..energy.system import System
from .linearisation import Linearisation


class Linear:
    """`stiffness` (n,) is the usual size of each coordinate's curvature."""

    def __init__(self, system: System, member: Members, amplitudes: Tensor, scale: float) -> None:
        self.system, self.single = system, Linearisation(system, member, amplitudes)
        self.single.images = np.array(list(self.single.hamiltonian.images)) @ system.lattice.supercell
        self.electrons, self.scale = self.single.electrons, scale
        self.size = self.electrons + 2 * system.modes * system.lattice.sites
        self.stiffness = torch.full((self.size,), scale, dtype=torch.float64)

    def _padded(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Coordinates that no mode uses get a negative frequency, and so drop out."""
        from scipy.linalg import block_diag

        hessian, form, phonons = self.single.matrices(q)
        spare = np.eye(self.size - len(hessian))
        phonons = np.pad(phonons, [(0, 0), (0, 0), (0, len(spare))])
        return block_diag(hessian, self.scale * spare), block_diag(form, -1j * spare), phonons

    def matrices(self, q: np.ndarray) -> tuple[Tensor, Tensor]:
        """The Hessians and Omega - Gamma, each (q, n, n)."""
        hessian, form, _ = (torch.tensor(np.array(part)).to(torch.complex128) for part in zip(*map(self._padded, q)))
        return hessian, form

    def phonons(self, q: np.ndarray) -> Tensor:
        """(q, slots, sites, n): da/dx."""
        return torch.tensor(np.array([self._padded(one)[2] for one in q]), dtype=torch.complex128)

    def slopes(self, matrices: np.ndarray) -> Tensor:
        """(operators, sites, electrons): dO/dx."""
        return torch.tensor(self.single._slopes(matrices), dtype=torch.complex128)
