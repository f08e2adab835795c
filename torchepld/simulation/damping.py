"""How long the bath takes to renew the energy, from the model alone. A short run cannot tell that from its samples.

Each friction, and each damped phonon that couples to the electrons, is turned into a Gilbert constant alpha. That
damps a typical precession, whose frequency is taken as the *bandwidth*: a site's level splitting plus the temperature.
"""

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


def _magnitude(coefficient: Coefficient, job: Job) -> np.ndarray:
    """(members | 1, items | 1): the absolute value at the first sample."""
    times = np.array([job.run.thermalize * job.run.dt])
    return coefficient.table(times, job.members)[0].detach().abs().numpy()


def level_splitting(job: Job) -> np.ndarray:
    """(members,): about the largest splitting of a site's levels, as the sum of what each electronic term can give."""
    system = job.system
    splitting = np.zeros(job.shape[0])
    berry_weights = np.array([system.berry_weight(sublattice) for sublattice in system.sublattices])
    for interaction in system.interactions:
        if interaction.role == Role.ELECTRONIC:
            strength = _magnitude(interaction.coefficient, job).max(1)
            splitting += strength * (level_spreads(system, interaction.polynomial) / berry_weights).mean()
    return splitting


def relaxation_times(job: Job, splitting: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    """(members,): that of the electrons or of the slowest set of damped phonons; 0 if nothing is damped.

    These are estimates from below, so a run that they find too short is too short. `splitting` is the
    `level_splitting`, and `temperature` is (members,) too.
    """
    system = job.system
    bandwidth = np.maximum(splitting + temperature, np.finfo(float).tiny)[:, None]  # (members, 1)
    phonon_lifetime = np.zeros(len(bandwidth))
    electronic_rate = np.zeros(len(bandwidth))

    def damping_rate(friction: np.ndarray, operators: list[Polynomial]) -> np.ndarray:
        """(members,): from a friction (members | 1, items | 1) on some operators, averaged over its items."""
        alpha = friction * sum(_gilbert_constant(system, operator) for operator in operators) / len(system.sites)
        # A precession at W loses its energy at the rate 2 alpha W / (1 + alpha^2).
        return (2 * alpha * bandwidth / (1 + alpha**2)).mean(1)

    for term in system.friction:
        operators = [polynomial for operator in term.operators for polynomial in operator.values()]
        electronic_rate += damping_rate(_magnitude(term.strength, job), operators)

    for modes in system.phonons:
        if not isinstance(modes, Oscillators):
            continue
        w, gamma, is_damped = _damped_modes(modes, job)
        # A mode's energy decays at the rate 2 gamma / |z|^2, with z = 1 + i gamma / w.
        lifetimes = is_damped * (1 + (gamma / w) ** 2) / (2 * gamma)
        mean_lifetime = lifetimes.sum(1) / np.maximum(is_damped.sum(1), 1)
        phonon_lifetime = np.maximum(phonon_lifetime, mean_lifetime)
        if isinstance(modes, CollectivePhonons):
            g = modes.coupling_size(Values(job.members, CPU, torch.float64, detached=True)).numpy()
            sources = [polynomial for source in modes.sources for polynomial in source.values()]
            electronic_rate += damping_rate(is_damped * mean_friction(g, w, gamma, bandwidth), sources)
        for coupling in terms_with(system, modes):
            # The polynomial holds Re a, and g (a + a*) = 2 g Re a.
            g = _magnitude(coupling.coefficient, job).mean(1, keepdims=True) / 2
            sources = list(by_coordinates(coupling.polynomial).values())
            electronic_rate += damping_rate(is_damped * mean_friction(g, w, gamma, bandwidth), sources)

    if atoms := find_atoms(system):
        atom_lifetime = _lifetime_of_atoms(atoms, job)
        if atom_lifetime.any():
            phonon_lifetime = np.maximum(phonon_lifetime, atom_lifetime)
            # How fast the atoms take the electrons' energy is not known, so the electrons' time has no lower bound.
            electronic_rate = np.where(atom_lifetime > 0, 0, electronic_rate)
    return np.maximum(phonon_lifetime, _time_of(electronic_rate))


def _time_of(rates: np.ndarray) -> np.ndarray:
    """1 / rates, or 0 where nothing decays."""
    return np.divide(1, rates, out=np.zeros_like(rates), where=rates > 0)


def _damped_modes(modes: Oscillators, job: Job) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(members | 1, items | 1) each: w, gamma, and whether a mode is damped. If not, w and gamma are a harmless 1."""
    w, gamma, live = np.broadcast_arrays(
        _magnitude(modes.frequency, job), _magnitude(modes.damping, job), _magnitude(modes.live, job)
    )
    is_damped = (live > 0) & (gamma > 0) & (w > 0)
    return np.where(is_damped, w, 1), np.where(is_damped, gamma, 1), is_damped


def _gilbert_constant(system: System, operator: Polynomial) -> float:
    """The alpha that a unit friction on this operator amounts to, summed over its sites."""
    alpha = 0.0
    for monomial, factor in operator.items():
        moments = [variable for variable in monomial if variable.component != PRESENCE]
        mean_squares = []
        shares = []
        for moment in moments:
            n = system.sites[moment.sublattice].dimension
            mean_squares.append(np.linalg.norm(system.operators[moment.component.number]) ** 2 / n)  # Tr(O^2) / N
            # One operator is one of the site's N^2 - 1 generators, so it damps that share of its motions.
            shares.append(n / (n * n - 1) / system.berry_weight(moment.sublattice))
        alpha += factor**2 * np.prod(mean_squares) * sum(shares) * len(moments)
    return float(alpha)


def _lifetime_of_atoms(atoms: Atoms, job: Job) -> np.ndarray:
    """(members | 1,): the mean over the damped normal modes, which share the reservoirs' friction equally."""
    rates = _magnitude(atoms.friction, job).mean(1, keepdims=True)
    if isinstance(atoms, NormalModes):
        gamma = _magnitude(atoms.oscillators.damping, job)
        damping_ratio = _magnitude(atoms.oscillators.damping_ratio, job)
        rates = (rates + 2 * gamma / (1 + damping_ratio**2)) * _magnitude(atoms.oscillators.live, job)
    return _time_of(rates).sum(1) / np.maximum((rates > 0).sum(1), 1)


def mean_friction(g: np.ndarray, w: np.ndarray, gamma: np.ndarray, band: np.ndarray) -> np.ndarray:
    """The friction that a mode exerts on its source, averaged over the source's frequency W from 0 to `band`.

    At one frequency it is g^2 Im chi(W) / W, where chi is the response of the mode's coordinate. The average has a
    closed form. For a fast mode it is the Ohmic limit, 2 g^2 gamma / w^3.
    """
    scaled_band = (1 + (gamma / w) ** 2) * band
    return g * g / (w * band) * np.arctan2(2 * scaled_band * gamma, gamma**2 + w**2 - scaled_band**2)
