"""Recognises the paper's spin-1 ring, however it was written, so that figures can show its exact solution."""

import numpy as np

from ..algebra.operators import quadrupole_matrices, spin_matrices
from ..energy.bounds import by_coordinates
from ..energy.phonons.modes import LocalModes
from ..energy.polynomial import Role
from ..energy.system import System


def ring_parameters(system: System) -> dict[str, list[float]] | None:
    """J, g and w at each sweep point, if H = -J sum S.S + w |a|^2 + g Q (a + a*) in a classical bath."""
    roles = {each.role: each for each in system.interactions}
    shape = system.lattice.periodic, len(system.sites), system.levels, len(system.phonons), system.noise
    if shape != ((True,), 1, 3, 1, "classical") or len(system.interactions) != 3 or len(roles) != 3:
        return None
    modes, members = system.phonons[0], system.sweep.one_per_point()
    if system.extra or system.timed_keys() or system.sweep.members_differ or not isinstance(modes, LocalModes):
        return None
    bond, coupling = roles[Role.ELECTRONIC], roles[Role.COUPLING]
    pair, squares = np.zeros((2, 9, 9), complex)
    for monomial, factor in bond.polynomial.items():
        if len(monomial) != 2 or monomial[1].offset[0] - monomial[0].offset[0] != 1:
            return None
        pair += factor * np.kron(*(system.operators[variable.component.number] for variable in monomial))
    for coordinates, source in by_coordinates(coupling.polynomial).items():
        if len(coordinates) != 1 or any(len(monomial) != 1 or any(monomial[0].offset) for monomial in source):
            return None
        matrix = sum(factor / 2 * system.operators[variable.component.number] for (variable,), factor in source.items())
        squares += np.kron(matrix, matrix)
    heisenberg = sum(np.kron(s, s) for s in spin_matrices(3))
    exchange = np.trace(pair @ heisenberg).real / 12
    isotropic = np.abs(pair - exchange * heisenberg).max() <= 1e-9 * abs(exchange) and len(modes.slots) == 5
    coefficients = bond.coefficient, coupling.coefficient, modes.frequency, system.temperature
    values = [each.initial(members).detach().numpy() for each in coefficients]
    if not isotropic or not np.allclose(squares, sum(np.kron(q, q) for q in quadrupole_matrices(3))):
        return None
    if any(value.shape[1] > 1 for value in values) or not values[2].all():
        return None
    strength, g, w, _ = (np.broadcast_to(value[:, 0], system.sweep.points) for value in values)
    return {"J": (-exchange * strength).tolist(), "g": g.tolist(), "w": w.tolist()}
