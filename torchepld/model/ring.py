"""Recognises the paper's spin-1 ring, however it was written, so that figures can show its exact solution."""

import numpy as np

from ..algebra.operators import quadrupole_matrices, spin_matrices
from .lattice import Link
from .phonons import LocalModes
from .tensors import Tensors


def ring_parameters(tensors: Tensors) -> dict[str, list[float]] | None:
    """J, g and w at each sweep point, if H = -J sum S.S + w |a|^2 + g Q (a + a*) in a classical bath."""
    lattice, members = tensors.lattice, tensors.sweep.one_per_point()
    shape = (
        lattice.periodic,
        len(lattice.basis),
        tensors.levels,
        len(tensors.bonds),
        len(tensors.phonons),
        tensors.noise,
    )
    if shape != ((True,), 1, 3, 1, 1, "classical") or tensors.onsite or tensors.extra or tensors.timed_keys():
        return None
    bond, modes = tensors.bonds[0], tensors.phonons[0]
    if (
        not isinstance(modes, LocalModes)
        or modes.drive
        or bond.pairs.links not in ([Link(0, 0, (1,))], [Link(0, 0, (-1,))])
    ):
        return None
    heisenberg, pair = sum(np.kron(s, s) for s in spin_matrices(3)), tensors.pair_matrix(bond.form)
    exchange = np.trace(pair @ heisenberg).real / 12
    coupled = sum(np.kron(tensors.operators[x], tensors.operators[x]) for x in modes.operators)
    values = [
        c.initial(members).detach().numpy()
        for c in (bond.strength, modes.coupling, modes.frequency, tensors.temperature)
    ]
    isotropic = np.allclose(pair, exchange * heisenberg) and np.allclose(
        coupled, sum(np.kron(q, q) for q in quadrupole_matrices(3))
    )
    if (
        not isotropic
        or tensors.sweep.members_differ
        or any(value.shape[1] > 1 for value in values)
        or not values[2].all()
    ):
        return None
    strength, g, w, _ = (np.broadcast_to(value[:, 0], tensors.sweep.points) for value in values)
    return {"J": (-exchange * strength).tolist(), "g": g.tolist(), "w": w.tolist()}
