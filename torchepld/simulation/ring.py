"""Recognises the paper's spin-1 ring, however it was written, so that figures can show its exact solution.

The text of the terms cannot tell, since one operator has many spellings. So their polynomials are turned back into
matrices, and those are compared.
"""

import numpy as np

from ..algebra.operators import quadrupole_matrices, spin_matrices
from ..energy.bounds import by_coordinates
from ..energy.phonons.modes import LocalModes
from ..energy.polynomial import Polynomial, Role
from ..energy.system import System

LEVELS = 3  # of a spin 1
QUADRUPOLES = 5  # each has a phonon of its own
HEISENBERG_NORM = 12  # Tr (S.S)^2 for two spins 1
ISOTROPY_TOLERANCE = 1e-9  # relative to the exchange


def ring_parameters(system: System) -> dict[str, list[float]] | None:
    """J, g and w at each sweep point, if H = -J sum S.S + w |a|^2 + g Q (a + a*) in a classical bath, or else None."""
    by_role = {interaction.role: interaction for interaction in system.interactions}
    is_spin_1_ring = system.lattice.periodic == (True,) and len(system.sites) == 1 and system.levels == LEVELS
    has_three_terms = len(system.interactions) == 3 and len(by_role) == 3  # the bond, w |a|^2, and the coupling
    if not (is_spin_1_ring and has_three_terms and len(system.phonons) == 1 and system.noise == "classical"):
        return None
    modes = system.phonons[0]
    if system.extra or system.timed_keys() or system.sweep.members_differ or not isinstance(modes, LocalModes):
        return None

    bond = by_role[Role.ELECTRONIC]
    coupling = by_role[Role.COUPLING]
    exchange = _heisenberg_exchange(system, bond.polynomial)
    if exchange is None or len(modes.slots) != QUADRUPOLES or not _couples_to_quadrupoles(system, coupling.polynomial):
        return None

    members = system.sweep.one_per_point()
    coefficients = (bond.coefficient, coupling.coefficient, modes.frequency, system.temperature)
    tables = [coefficient.initial(members).detach().numpy() for coefficient in coefficients]  # (points | 1, items | 1)
    if any(table.shape[1] > 1 for table in tables):  # a value differs from site to site
        return None
    strength, g, w, _ = (np.broadcast_to(table[:, 0], system.sweep.points) for table in tables)
    if not w.all():
        return None
    return {"J": (-exchange * strength).tolist(), "g": g.tolist(), "w": w.tolist()}


def _heisenberg_exchange(system: System, bond: Polynomial) -> float | None:
    """The factor of S.S, if the `bond` is just that between nearest neighbours."""
    pair_matrix = np.zeros((LEVELS**2, LEVELS**2), complex)
    for monomial, factor in bond.items():
        if len(monomial) != 2:
            return None
        left, right = monomial
        if right.offset[0] - left.offset[0] != 1:
            return None
        pair_matrix += factor * np.kron(
            system.operators[left.component.number], system.operators[right.component.number]
        )
    heisenberg = sum(np.kron(spin, spin) for spin in spin_matrices(LEVELS))
    exchange = np.trace(pair_matrix @ heisenberg).real / HEISENBERG_NORM
    is_isotropic = np.abs(pair_matrix - exchange * heisenberg).max() <= ISOTROPY_TOLERANCE * abs(exchange)
    return exchange if is_isotropic else None


def _couples_to_quadrupoles(system: System, coupling: Polynomial) -> bool:
    """Whether the modes couple to the quadrupoles of their own site.

    The sum of kron(O, O) over the coupled operators is compared, which is the same in any orthogonal basis of them.
    """
    squares = np.zeros((LEVELS**2, LEVELS**2), complex)
    for coordinates, source in by_coordinates(coupling).items():
        is_linear_on_site = all(len(monomial) == 1 and not any(monomial[0].offset) for monomial in source)
        if len(coordinates) != 1 or not is_linear_on_site:
            return False
        # The polynomial holds Re a, which is half of a + a*.
        matrix = sum(factor / 2 * system.operators[variable.component.number] for (variable,), factor in source.items())
        squares += np.kron(matrix, matrix)
    return np.allclose(squares, sum(np.kron(quadrupole, quadrupole) for quadrupole in quadrupole_matrices(LEVELS)))
