"""Ohmic friction in the torch engine: the field on each operator gains f = K dO/dt - eta, which is linear in dc/dt.

Amplitudes come in two forms here: *real*, (2N, members, sites) with Re c before Im c, and complex (members, sites, N).
"""

import numpy as np
import torch
from torch import Tensor

from ..algebra.charts import symplectic_form
from ..energy.evaluation import SiteValues, components_of
from ..energy.hamiltonian import Hamiltonian
from ..energy.polynomial import Variable, derivative
from ..energy.values import Values


class TorchFriction:
    """The damped operators O of all friction terms, in one list.

    An operator is a polynomial in the moments. So by the chain rule, dO/dc* is a sum with one *summand* for each moment
    in it: the slope dO/d(moment), times the moment's matrix, times c.
    """

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        system = hamiltonian.system
        device = hamiltonian.device
        self.berry_weights = hamiltonian.berry_weights
        operators = [operator for term in system.friction for operator in term.operators]
        self.strengths = [term.strength for term in system.friction for _ in term.operators]

        # These three have an entry for each summand.
        owners = []
        slopes = []
        matrices = []
        for number, operator in enumerate(operators):
            for moment in sorted(components_of(operator.values())):
                slope = {
                    sublattice: derivative(polynomial, Variable(sublattice, system.origin, moment))
                    for sublattice, polynomial in operator.items()
                }
                owners.append(number)
                slopes.append(slope)
                matrices.append(system.operators[moment.number])
        self.slopes = SiteValues(system, slopes, device, hamiltonian.dtype)
        self.owners = torch.tensor(owners, dtype=torch.int64, device=device)
        stacked = np.reshape(matrices, (-1, system.levels, system.levels))  # of that shape also if there are none
        self.matrices = torch.tensor(stacked, dtype=hamiltonian.dtype.to_complex(), device=device)

    def pushes(self, c: Tensor) -> Tensor:
        """(members, sites, operators, N): dO/dc*, from the real form of c."""
        summands = torch.einsum("xab,...b->...xa", self.matrices, as_complex(c))
        summands = summands * self.slopes(c).permute(1, 2, 0)[..., None]
        shape = (*c.shape[1:], len(self.strengths), len(c) // 2)
        return summands.new_zeros(shape).index_add(2, self.owners, summands)

    def diagonal(self, values: Values) -> Tensor:
        """(members | 1, sites | 1, operators): K."""
        frictions = [values[strength] for strength in self.strengths]
        return torch.stack(torch.broadcast_tensors(*frictions), -1)

    def velocity(self, c: Tensor, free: Tensor, eta: Tensor | None, values: Values) -> Tensor:
        """dc/dt, from what it would be `free` of friction, both in real form. `eta` is (operators, members, sites).

        With dO/dt = drift + response f, the fields follow from (1 - K response) f = K drift - eta.
        """
        pushes = self.pushes(c)
        free_velocity = as_complex(free)
        friction = self.diagonal(values)
        drift = 2 * (pushes.conj() * free_velocity[..., None, :]).real.sum(-1)  # (members, sites, operators)
        response = -symplectic_form(pushes) / self.berry_weights[:, None, None]  # (..., operators, operators)
        identity = torch.eye(len(self.strengths), dtype=drift.dtype, device=c.device)
        matrix = identity - friction[..., None] * response
        right_side = friction * drift
        if eta is not None:
            right_side = right_side - eta.permute(1, 2, 0)
        fields = solve(matrix, right_side)
        # The fields act as an energy sum(f O) would:  i berry_weight dc/dt gains sum(f dO/dc*).
        return as_real(free_velocity - 1j * (fields[..., None] * pushes).sum(-2) / self.berry_weights[:, None])


def solve(matrix: Tensor, vector: Tensor) -> Tensor:
    """(..., n): the solutions for the matrices (..., n, n) and the right sides (..., n)."""
    # Unlike `linalg.solve`, this does not wait for the device to report singular matrices; they show as a bad state.
    solution, _ = torch.linalg.solve_ex(matrix, vector[..., None])
    return solution[..., 0]


def as_complex(amplitudes: Tensor) -> Tensor:
    """(2N, members, sites) to complex (members, sites, N)."""
    return torch.complex(*amplitudes.chunk(2)).permute(1, 2, 0)


def as_real(c: Tensor) -> Tensor:
    """Complex (members, sites, N) to (2N, members, sites)."""
    return torch.cat([c.real, c.imag], -1).permute(2, 0, 1)
