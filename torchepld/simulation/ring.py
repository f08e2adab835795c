"""Recognises the paper's spin-1 ring, however it was written, so that figures can show its exact solution."""

import numpy as np

from ..algebra.operators import quadrupole_matrices, spin_matrices
from ..crystal.lattice import Link
from ..energy.phonons import LocalModes
from ..energy.system import System


def ring_parameters(system: System) -> dict[str, list[float]] | None:
    """J, g and w at each sweep point, if H = -J sum S.S + w |a|^2 + g Q (a + a*) in a classical bath."""
    lattice, members = system.lattice, system.sweep.one_per_point()
    shape = (
        lattice.periodic,
        len(lattice.basis),
        system.levels,
        len(system.bonds),
        len(system.phonons),
        system.noise,
    )
    if shape != ((True,), 1, 3, 1, 1, "classical") or system.onsite or system.extra or system.timed_keys():
        return None
    bond, modes = system.bonds[0], system.phonons[0]
    if (
        not isinstance(modes, LocalModes)
        or modes.drive
        or bond.pairs.links not in ([Link(0, 0, (1,))], [Link(0, 0, (-1,))])
    ):
        return None
    heisenberg, pair = sum(np.kron(s, s) for s in spin_matrices(3)), system.pair_matrix(bond.form)
    exchange = np.trace(pair @ heisenberg).real / 12
    coupled = sum(np.kron(system.operators[x], system.operators[x]) for x in modes.operators)
    values = [
        c.initial(members).detach().numpy()
        for c in (bond.strength, modes.coupling, modes.frequency, system.temperature)
    ]
    isotropic = np.allclose(pair, exchange * heisenberg) and np.allclose(
        coupled, sum(np.kron(q, q) for q in quadrupole_matrices(3))
    )
    if (
        not isotropic
        or system.sweep.members_differ
        or any(value.shape[1] > 1 for value in values)
        or not values[2].all()
    ):
        return None
    strength, g, w, _ = (np.broadcast_to(value[:, 0], system.sweep.points) for value in values)
    return {"J": (-exchange * strength).tolist(), "g": g.tolist(), "w": w.tolist()}
