"""How long the bath takes to renew the energy, from the model alone. A short run cannot tell that from its samples."""

import numpy as np

from ..algebra.operators import spread, traceless
from ..energy.coefficient import Coefficient
from ..energy.phonons import LocalModes
from ..engines.base import Job


def _values(coefficient: Coefficient, job: Job) -> np.ndarray:
    """(members | 1, items | 1), at the first sample."""
    start = np.array([job.run.thermalize * job.run.dt])
    return coefficient.table(start, job.members)[0].detach().abs().numpy()


def level_splitting(job: Job) -> np.ndarray:
    """(members,): about the largest splitting of a site's levels."""
    system = job.system
    found = np.zeros(job.shape[0])
    for bond in system.bonds:
        ends = 2 * len(bond.pairs.links) / len(system.lattice.basis)
        found += ends * _values(bond.strength, job).max(1) * spread(system.pair_matrix(bond.form))
    for term in system.onsite:
        found += _values(term.strength, job).max(1) * spread(system.operators[term.operators[0]])
    return found


def relaxation_times(job: Job, splitting: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    """(members,): that of the electrons or of the slowest set of damped phonons; 0 if nothing is damped.

    These are estimates from below, so a run that they find too short is too short.
    """
    system = job.system
    band = np.maximum(splitting + temperature, np.finfo(float).tiny)[:, None]
    slowest, rate = np.zeros(len(band)), np.zeros(len(band))

    def electronic_rate(friction: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
        """A precession at W loses its energy at the rate 2 alpha W / (1 + alpha^2)."""
        squares = sum(np.linalg.norm(traceless(matrix)) ** 2 / len(matrix) for matrix in matrices)
        alpha = friction * squares * system.levels / (system.levels**2 - 1)
        return 2 * alpha * band / (1 + alpha**2)

    for term in system.friction:
        matrices = [system.operators[x] for x in term.operators]
        rate += electronic_rate(_values(term.strength, job), matrices).mean(1)
    for modes in system.phonons:
        w, gamma, live = np.broadcast_arrays(*(_values(c, job) for c in (modes.frequency, modes.damping, modes.live)))
        damped = (live > 0) & (gamma > 0) & (w > 0)
        w, gamma = np.where(damped, w, 1), np.where(damped, gamma, 1)
        lifetimes = damped * (1 + (gamma / w) ** 2) / (2 * gamma)
        slowest = np.maximum(slowest, lifetimes.sum(1) / np.maximum(damped.sum(1), 1))
        forms = modes.forms if isinstance(modes, LocalModes) else []
        matrices = [system.operators[x] for x in modes.operators] + [2 * system.pair_matrix(form) for form in forms]
        g = modes.strength(np.array([job.run.thermalize * job.run.dt]), job.members)[0].detach().numpy()
        rate += electronic_rate(damped * mean_friction(g, w, gamma, band), matrices).mean(1)
    return np.maximum(slowest, np.divide(1, rate, out=np.zeros_like(rate), where=rate > 0))


def mean_friction(g: np.ndarray, w: np.ndarray, gamma: np.ndarray, band: np.ndarray) -> np.ndarray:
    """A mode's friction g^2 Im chi(W) / W, averaged over W from 0 to `band`. A fast mode gives 2 g^2 gamma / w^3."""
    reach = (1 + (gamma / w) ** 2) * band
    return g * g / (w * band) * np.arctan2(2 * reach * gamma, gamma**2 + w**2 - reach**2)
