"""Ohmic friction in the torch engine: the field on each operator gains f = K dO/dt - eta, which is linear in dc/dt."""

import numpy as np
import torch
from torch import Tensor

from ..algebra.charts import symplectic_form
from ..energy.evaluation import SiteValues, components_of
from ..energy.hamiltonian import Hamiltonian
from ..energy.polynomial import Variable, derivative
from ..energy.values import Values


class TorchFriction:
    def __init__(self, hamiltonian: Hamiltonian) -> None:
        system, self.weights = hamiltonian.system, hamiltonian.berry_weights
        operators = [operator for term in system.friction for operator in term.operators]
        self.strengths = [term.strength for term in system.friction for _ in term.operators]
        # An operator is a polynomial in the moments. Its slope by each, times that one's matrix, adds up to dO/dc*.
        pairs = [(n, moment) for n, each in enumerate(operators) for moment in sorted(components_of(each.values()))]
        slopes = [
            {b: derivative(polynomial, Variable(b, system.origin, moment)) for b, polynomial in operators[n].items()}
            for n, moment in pairs
        ]
        self.slopes = SiteValues(system, slopes, hamiltonian.device, hamiltonian.dtype)
        self.owners = torch.tensor([n for n, _ in pairs], dtype=torch.int64, device=hamiltonian.device)
        matrices = np.reshape(
            [system.operators[moment.number] for _, moment in pairs], (-1, system.levels, system.levels)
        )
        self.matrices = torch.tensor(matrices, dtype=hamiltonian.dtype.to_complex(), device=hamiltonian.device)

    def pushes(self, c: Tensor) -> Tensor:
        """(members, sites, operators, N): dO/dc*, from (2N, members, sites)."""
        parts = (
            torch.einsum("xab,...b->...xa", self.matrices, as_complex(c)) * self.slopes(c).permute(1, 2, 0)[..., None]
        )
        return parts.new_zeros(*c.shape[1:], len(self.strengths), len(c) // 2).index_add(2, self.owners, parts)

    def diagonal(self, values: Values) -> Tensor:
        """(members | 1, sites | 1, operators): K."""
        return torch.stack(torch.broadcast_tensors(*(values[strength] for strength in self.strengths)), -1)

    def velocity(self, c: Tensor, free: Tensor, eta: Tensor | None, values: Values) -> Tensor:
        """dc/dt, from what it would be without friction."""
        pushes, velocity, friction = self.pushes(c), as_complex(free), self.diagonal(values)
        drift = 2 * (pushes.conj() * velocity[..., None, :]).real.sum(-1)  # dO/dt without f
        response = -symplectic_form(pushes) / self.weights[:, None, None]  # its change per unit f
        matrix = torch.eye(len(self.strengths), dtype=drift.dtype, device=c.device) - friction[..., None] * response
        field = solve(matrix, friction * drift if eta is None else friction * drift - eta.permute(1, 2, 0))
        return as_real(velocity - 1j * (field[..., None] * pushes).sum(-2) / self.weights[:, None])


def solve(matrix: Tensor, vector: Tensor) -> Tensor:
    # Unlike `linalg.solve`, this does not wait for the device to report singular matrices; they show as a bad state.
    return torch.linalg.solve_ex(matrix, vector[..., None])[0][..., 0]


def as_complex(amplitudes: Tensor) -> Tensor:
    """(2N, members, sites) to complex (members, sites, N)."""
    return torch.complex(*amplitudes.chunk(2)).permute(1, 2, 0)


def as_real(c: Tensor) -> Tensor:
    return torch.cat([c.real, c.imag], -1).permute(2, 0, 1)
