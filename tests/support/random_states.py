"""The energy of a random state, by which two Hamiltonians are compared."""

import torch

from torchepld.energy.hamiltonian import Hamiltonian


def random_state(system, seed=0):
    """(params, members, sites)."""
    shape = system.params, system.sweep.members, system.lattice.sites
    y = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    y[: 2 * system.levels] /= y[: 2 * system.levels].norm(dim=0)
    return y


def energy(system, y=None):
    hamiltonian = Hamiltonian(system, system.sweep.select())
    return hamiltonian.total(random_state(system) if y is None else y, hamiltonian.values(0)).numpy()
