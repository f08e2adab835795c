"""How long the bath takes to renew the energy, from the model alone. A short run cannot tell that from its samples."""

import numpy as np
import torch

from ..energy.bounds import by_coordinates, level_spreads
from ..energy.coefficient import Coefficient
from ..energy.effective import terms_with
from ..energy.hamiltonian import CPU
from ..energy.phonons.atoms import Atoms, find_atoms
from ..energy.phonons.collective import CollectivePhonons
from ..energy.phonons.modes import Oscillators
from ..energy.phonons.normal_modes import NormalModes
from ..energy.polynomial import PRESENCE, Polynomial, Role
from ..energy.system import System
from ..energy.values import Values
from ..engines.base import Job


def _values(coefficient: Coefficient, job: Job) -> np.ndarray:
    """(members | 1, items | 1), at the first sample."""
    start = np.array([job.run.thermalize * job.run.dt])
    return coefficient.table(start, job.members)[0].detach().abs().numpy()


def level_splitting(job: Job) -> np.ndarray:
    """(members,): about the largest splitting of a site's levels."""
    system = job.system
    found = np.zeros(job.shape[0])
    weights = np.array([system.berry_weight(sublattice) for sublattice in system.sublattices])
    for each in system.interactions:
        if each.role == Role.ELECTRONIC:
            found += _values(each.coefficient, job).max(1) * (level_spreads(system, each.polynomial) / weights).mean()
    return found


def _mean_square(system: System, polynomial: Polynomial) -> float:
    """The Gilbert constant that a unit friction on this operator amounts to, summed over its sites."""
    found = 0.0
    for monomial, factor in polynomial.items():
        moments = [variable for variable in monomial if variable.component != PRESENCE]
        levels = [system.sites[variable.sublattice].dimension for variable in moments]
        squares = [np.linalg.norm(system.operators[v.component.number]) ** 2 / n for v, n in zip(moments, levels)]
        shares = [n / (n * n - 1) / system.berry_weight(v.sublattice) for v, n in zip(moments, levels)]
        found += factor**2 * np.prod(squares) * sum(shares) * len(moments)
    return float(found)


def relaxation_times(job: Job, splitting: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    """(members,): that of the electrons or of the slowest set of damped phonons; 0 if nothing is damped.

    These are estimates from below, so a run that they find too short is too short.
    """
    system = job.system
    band = np.maximum(splitting + temperature, np.finfo(float).tiny)[:, None]
    slowest, rate = np.zeros(len(band)), np.zeros(len(band))

    def electronic_rate(friction: np.ndarray, polynomials: list[Polynomial]) -> np.ndarray:
        """A precession at W loses its energy at the rate 2 alpha W / (1 + alpha^2)."""
        alpha = friction * sum(_mean_square(system, each) for each in polynomials) / len(system.sites)
        return 2 * alpha * band / (1 + alpha**2)

    for term in system.friction:
        polynomials = [polynomial for operator in term.operators for polynomial in operator.values()]
        rate += electronic_rate(_values(term.strength, job), polynomials).mean(1)
    for modes in (modes for modes in system.phonons if isinstance(modes, Oscillators)):
        w, gamma, live = np.broadcast_arrays(*(_values(c, job) for c in (modes.frequency, modes.damping, modes.live)))
        damped = (live > 0) & (gamma > 0) & (w > 0)
        w, gamma = np.where(damped, w, 1), np.where(damped, gamma, 1)
        lifetimes = damped * (1 + (gamma / w) ** 2) / (2 * gamma)
        slowest = np.maximum(slowest, lifetimes.sum(1) / np.maximum(damped.sum(1), 1))
        if isinstance(modes, CollectivePhonons):
            g = modes.coupling_size(Values(job.members, CPU, torch.float64, detached=True)).numpy()
            sources = [polynomial for source in modes.sources for polynomial in source.values()]
            rate += electronic_rate(damped * mean_friction(g, w, gamma, band), sources).mean(1)
        for each in terms_with(system, modes):
            g = _values(each.coefficient, job).mean(1, keepdims=True) / 2
            sources = list(by_coordinates(each.polynomial).values())
            rate += electronic_rate(damped * mean_friction(g, w, gamma, band), sources).mean(1)
    if (atoms := find_atoms(system)) and (of_atoms := _lifetime_of_atoms(atoms, job)).any():
        slowest = np.maximum(slowest, of_atoms)
        rate = np.where(of_atoms > 0, 0, rate)  # how fast the atoms take the electrons' energy is not known
    return np.maximum(slowest, np.divide(1, rate, out=np.zeros_like(rate), where=rate > 0))


def _lifetime_of_atoms(atoms: Atoms, job: Job) -> np.ndarray:
    """(members | 1,): the mean over the damped normal modes, which share the reservoirs' friction equally."""
    rates = _values(atoms.friction, job).mean(1, keepdims=True)
    if isinstance(atoms, NormalModes):
        gamma, ratio = (_values(each, job) for each in (atoms.oscillators.damping, atoms.oscillators.damping_ratio))
        rates = (rates + 2 * gamma / (1 + ratio**2)) * _values(atoms.oscillators.live, job)
    lifetimes = np.divide(1, rates, out=np.zeros_like(rates), where=rates > 0)
    return lifetimes.sum(1) / np.maximum((rates > 0).sum(1), 1)


def mean_friction(g: np.ndarray, w: np.ndarray, gamma: np.ndarray, band: np.ndarray) -> np.ndarray:
    """A mode's friction g^2 Im chi(W) / W, averaged over W from 0 to `band`. A fast mode gives 2 g^2 gamma / w^3."""
    reach = (1 + (gamma / w) ** 2) * band
    return g * g / (w * band) * np.arctan2(2 * reach * gamma, gamma**2 + w**2 - reach**2)
