"""Ensembles against the Fokker-Planck equation: a phonon's exact W(q, p, t), and a site's relaxation in angles."""

import dataclasses
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr

from ..algebra import charts
from ..crystal.lattice import Lattice
from ..model.model import Bath, Model, Onsite, Phonon, Term
from ..model.protocol import Initial, Run
from ..model.site import Site
from ..simulation.simulation import Simulation
from .comparisons import Check, Report, compare_shares, histograms, hotelling, make_report

MEMBERS, COPIES = 64, 64  # the sites of a member are uncoupled copies
ANGLE_BINS, NODES = 12, 3


def displaced_phonon(damping: float, seed: int = 0, **options: Any) -> list[Check]:
    """A free mode is Gaussian, of mean a0 exp(-i w t / z) and variance (T / w)(1 - exp(-2 gamma t / |z|^2))."""
    frequency, temperature, start, dt = 1.0, 0.5, 2.0 + 0j, 0.02
    mode = Phonon("Sz", coupling=0, frequency=frequency, damping=damping)
    model = Model(Lattice("chain", COPIES * 4), Site(0.5), [mode], bath=Bath(temperature))
    simulation = Simulation(model, Run(dt=dt, ensembles=MEMBERS, seed=seed), Initial("thermal"), **options)
    simulation.state = torch.tensor([1, 0, 0, 0, start.real, start.imag]).expand(COPIES * 4, -1)
    z, checks = 1 + 1j * damping / frequency, []
    rate = damping / abs(z) ** 2
    for decay in (0.2, 0.7, 2.0):
        simulation.advance(round(decay / rate / dt) - simulation.step)
        time, name = simulation.time, f"W(t = {simulation.time:.3g}), gamma/w = {damping / frequency:g}"
        mean = start * np.exp(-1j * frequency * time / z)
        sigma = np.sqrt(temperature / frequency * -np.expm1(-2 * rate * time) / 2)
        q, p = simulation.state[..., 4:].double().cpu().numpy().transpose(2, 0, 1)
        x, y = (q - mean.real) / sigma, (p - mean.imag) / sigma
        moments = np.stack([x, y, x * x + y * y - 2, x * x - y * y, x * y], -1).mean(1)
        edges = np.linspace(-3.5, 3.5, 29)
        shares = np.diff(np.concatenate([[0], ndtr(edges[1:-1]), [1]]))
        checks.append(Check(f"{name}: moments", *hotelling(moments)))
        checks.append(
            compare_shares(f"{name}: histogram", "q = Re a", mean.real + sigma * edges, histograms(x, edges), shares)
        )
    return checks


def stationary_shares(site: Site, energy: Any, temperature: float) -> np.ndarray:
    """(bins,) * (N - 1): the stationary W_el over the polar angles, from exp(-energy(c) / T) |Pf(iB)| by quadrature."""
    count = site.dimension - 1
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    polar = torch.tensor((np.arange(ANGLE_BINS)[:, None] + (nodes + 1) / 2).ravel() * np.pi / 2 / ANGLE_BINS)
    turns = torch.arange(12, dtype=torch.float64) * np.pi / 6
    angles = torch.stack(torch.meshgrid(*[polar] * count, *[turns] * count, indexing="ij"), -1)
    c = charts.to_amplitudes(angles)
    boltzmann = (-energy(torch.cat([c.real, c.imag], -1)) / temperature).exp().flatten(count).mean(-1)
    measure = charts.berry_matrix(angles.flatten(count, -2)[..., 0, :]).det().sqrt()  # it does not depend on the phases
    density = (boltzmann * measure).numpy()
    for axis in range(count):
        density = np.moveaxis(
            np.moveaxis(density, axis, -1).reshape(*np.delete(density.shape, axis), -1, NODES) @ weights, -1, axis
        )
    return density / density.sum()


def relaxing_site(spin: float, seed: int = 0, **options: Any) -> list[Check]:
    """One site in a field, started in its highest level. W_el has to leave that, and to end at its exact density."""
    site, coupled = Site(spin), "S" if spin == 0.5 else "Q"
    field, coupling, frequency, temperature = "-Sz - 0.4 * Sx", 0.4, 1.0, 0.5
    terms: list[Term] = [Onsite(field), Phonon(coupled, coupling=coupling, frequency=frequency, damping=0.5)]
    model = Model(Lattice("chain", COPIES), site, terms, bath=Bath(temperature))
    simulation = Simulation(
        model, Run(dt=0.02, ensembles=MEMBERS, seed=seed), Initial(directions=[0, 0, -1]), **options
    )

    def energy(state: torch.Tensor) -> torch.Tensor:
        return site.expect(field, state) - coupling**2 / frequency * site.expect(coupled, state).square().sum(-1)

    exact, edges = stationary_shares(site, energy, temperature), np.linspace(0, np.pi / 2, ANGLE_BINS + 1)
    checks, n = [], site.dimension
    for time in (2, 6, 80):
        simulation.advance(round(time / 0.02) - simulation.step)
        state = simulation.state.double().cpu()
        angles = charts.to_angles(torch.complex(state[..., :n], state[..., n : 2 * n])).numpy()
        for axis in range(n - 1):
            marginal = np.moveaxis(exact, axis, 0).reshape(ANGLE_BINS, -1).sum(1)
            name = f"W_el(x{axis + 1}, t = {time}) of SU({n})"
            check = compare_shares(name, f"x{axis + 1}", edges, histograms(angles[..., axis], edges), marginal)
            if time == 80:
                checks.append(check)
            elif axis == 0:
                distance = np.abs(histograms(angles[..., 0], edges).mean(0) - marginal).sum() / 2
                note = "on the way; the statistic is the distance to the stationary density"
                checks.append(dataclasses.replace(check, statistic=distance, p_value=np.nan, note=note))
    return checks


def validate_fokker_planck(seed: int = 0, **options: Any) -> Report:
    """A displaced phonon at weak and strong damping, and one SU(2) and one SU(3) site. `options` are `Simulation`'s.

    The phonon's W(q, p, t) has to be the Gaussian of mean a0 exp(-i w t / z) and variance
    (T / w)(1 - exp(-2 gamma t / |z|^2)). The sites have to end at exp(-H_eff / T) |Pf(iB)| in the paper's angles.

    >>> validate_fokker_planck().passed
    True
    """
    checks = [check for damping in (0.05, 0.5) for check in displaced_phonon(damping, seed, **options)]
    return make_report(checks + [check for spin in (0.5, 1) for check in relaxing_site(spin, seed, **options)])
