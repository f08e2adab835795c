"""Ensembles against the Fokker-Planck equation: a phonon's exact W(q, p, t), and a site's relaxation in angles.

W is the probability density that the Langevin equation carries along. For a phonon it is a density in q = Re a and
p = Im a. For the electrons, W_el is a density in the paper's angles (arXiv:2507.19764; see `algebra.charts`).

The sites of these models are uncoupled copies, so each member gives many independent samples at every time.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra import charts
from ..crystal.lattice import Lattice
from ..model.model import Bath, Model, Onsite, Phonon, Term
from ..model.protocol import Initial, Run
from ..model.site import Site
from ..simulation.simulation import Simulation
from .comparisons import Check, Report, compare_histograms, gaussian_histogram, histograms, hotelling, make_report

SimulationOption = Any  # the value of any keyword argument of `Simulation`, which checks it

MEMBERS = 64
DT = 0.02
TEMPERATURE = 0.5
FREQUENCY = 1.0  # of all phonons

# The displaced phonon
PHONON_COPIES = 256  # in each member
START_AMPLITUDE = 2.0 + 0j
DECAY_TIMES = (0.2, 0.7, 2.0)  # at which it is checked, in units of the time in which its mean falls by the factor e
PHONON_EDGES = np.linspace(-3.5, 3.5, 29)  # of its histogram, in standard deviations

# The relaxing site
SITE_COPIES = 64  # in each member
EARLY_TIMES = (2, 6)  # at which it is only shown, since no exact density is known on the way
FINAL_TIME = 80  # at which it must be stationary
ANGLE_BINS = 12  # of each polar angle
ANGLE_EDGES = np.linspace(0, np.pi / 2, ANGLE_BINS + 1)
NODES_PER_BIN = 3  # of the Gauss-Legendre rule that integrates the exact density
PHASE_NODES = 12  # equally spaced, which is the best rule for a periodic function


def validate_fokker_planck(seed: int = 0, **options: SimulationOption) -> Report:
    """Check the dynamics of four fixed models against exact solutions of the Fokker-Planck equation.

    They are a displaced phonon at weak and at strong damping, and one SU(2) and one SU(3) site with their phonons.
    With z = 1 + i gamma / w, the phonon's W(q, p, t) has to be the Gaussian of mean a0 exp(-i w t / z) and variance
    (T / w)(1 - exp(-2 gamma t / |z|^2)). The sites have to end at exp(-H_eff / T) |Pf(iB)| in the paper's angles, where
    H_eff has the phonons integrated out, and B is the `berry_matrix`.

    This tests the program on a device. To test a model and a protocol of your own, use `validate`.

    Args:
        seed: Of the noise.
        **options: Keyword arguments of `Simulation`, such as `backend`, `device` and `dtype`.

    Returns:
        A report with `passed`, a `table` that has a row for each check, and the `curves` of its figures. Correct
        dynamics fails with a chance of at most 1%.

    >>> validate_fokker_planck().passed
    True
    """
    checks = []
    for damping in (0.05, 0.5):
        checks += displaced_phonon(damping, seed, **options)
    for spin in (0.5, 1):
        checks += relaxing_site(spin, seed, **options)
    return make_report(checks)


def displaced_phonon(damping: float, seed: int = 0, **options: SimulationOption) -> list[Check]:
    """A free mode that starts at a0 is Gaussian at all times.

    Its mean is a0 exp(-i w t / z), and the variances of q and p add up to (T / w)(1 - exp(-2 gamma t / |z|^2)).
    """
    mode = Phonon("Sz", coupling=0, frequency=FREQUENCY, damping=damping)
    model = Model(Lattice("chain", PHONON_COPIES), Site(0.5), [mode], bath=Bath(TEMPERATURE))
    simulation = Simulation(model, Run(dt=DT, ensembles=MEMBERS, seed=seed), Initial("thermal"), **options)
    spin_up = [1, 0, 0, 0]
    site_state = torch.tensor([*spin_up, START_AMPLITUDE.real, START_AMPLITUDE.imag])
    simulation.state = site_state.expand(PHONON_COPIES, -1)

    z = 1 + 1j * damping / FREQUENCY
    decay_rate = damping / abs(z) ** 2
    checks = []
    for decay_time in DECAY_TIMES:
        simulation.advance(round(decay_time / decay_rate / DT) - simulation.step)
        time = simulation.time
        mean = START_AMPLITUDE * np.exp(-1j * FREQUENCY * time / z)
        deviation = np.sqrt(TEMPERATURE / FREQUENCY * -np.expm1(-2 * decay_rate * time) / 2)  # of q, and of p

        # (members, copies) each. x and y should be independent standard normals.
        q, p = simulation.state[..., len(spin_up) :].double().cpu().numpy().transpose(2, 0, 1)
        x = (q - mean.real) / deviation
        y = (p - mean.imag) / deviation

        name = f"W(t = {time:.3g}), gamma/w = {damping / FREQUENCY:g}"
        # All first and second moments, in combinations whose means should vanish
        moments = np.stack([x, y, x * x + y * y - 2, x * x - y * y, x * y], -1).mean(1)
        checks.append(Check(f"{name}: moments", *hotelling(moments)))

        edges_in_q = mean.real + deviation * PHONON_EDGES
        measured = histograms(x, PHONON_EDGES)
        expected = gaussian_histogram(PHONON_EDGES)
        checks.append(compare_histograms(f"{name}: histogram", "q = Re a", edges_in_q, measured, expected))
    return checks


def stationary_histogram(site: Site, energy: Callable[[Tensor], Tensor], temperature: float) -> np.ndarray:
    """(ANGLE_BINS,) * (N - 1): the stationary W_el over the polar angles, from exp(-H / T) |Pf(iB)| by quadrature.

    `energy` takes amplitudes (..., 2N) to H (...).
    """
    angle_count = site.dimension - 1  # of polar angles, and also of phases
    nodes, weights = np.polynomial.legendre.leggauss(NODES_PER_BIN)
    in_bins = np.arange(ANGLE_BINS)[:, None] + (nodes + 1) / 2
    polar_grid = torch.tensor(in_bins.ravel() * np.pi / 2 / ANGLE_BINS)
    phase_grid = torch.arange(PHASE_NODES, dtype=torch.float64) * 2 * np.pi / PHASE_NODES
    grids = [polar_grid] * angle_count + [phase_grid] * angle_count
    angles = torch.stack(torch.meshgrid(*grids, indexing="ij"), -1)  # (*polar axes, *phase axes, 2 (N - 1))

    c = charts.to_amplitudes(angles)
    boltzmann_weight = (-energy(torch.cat([c.real, c.imag], -1)) / temperature).exp()
    mean_over_phases = boltzmann_weight.flatten(angle_count).mean(-1)
    # The Pfaffian is the root of the determinant. It does not depend on the phases, so their first value serves.
    at_first_phase = angles.flatten(angle_count, -2)[..., 0, :]
    pfaffian = charts.berry_matrix(at_first_phase).det().sqrt()
    density = (mean_over_phases * pfaffian).numpy()

    # Integrate over the nodes within each bin, one polar angle after the other.
    for axis in range(angle_count):
        axis_last = np.moveaxis(density, axis, -1)
        by_bin = axis_last.reshape(*axis_last.shape[:-1], ANGLE_BINS, NODES_PER_BIN)
        density = np.moveaxis(by_bin @ weights, -1, axis)
    return density / density.sum()


def relaxing_site(spin: float, seed: int = 0, **options: SimulationOption) -> list[Check]:
    """One site in a field, started in its highest level. W_el has to leave that, and to end at its exact density."""
    site = Site(spin)
    field = "-Sz - 0.4 * Sx"
    coupled_operators = "S" if spin == 0.5 else "Q"  # a spin 1/2 has no quadrupoles
    coupling = 0.4
    phonons = Phonon(coupled_operators, coupling=coupling, frequency=FREQUENCY, damping=0.5)
    terms: list[Term] = [Onsite(field), phonons]
    model = Model(Lattice("chain", SITE_COPIES), site, terms, bath=Bath(TEMPERATURE))
    run = Run(dt=DT, ensembles=MEMBERS, seed=seed)
    simulation = Simulation(model, run, Initial(directions=[0, 0, -1]), **options)

    def effective_energy(state: Tensor) -> Tensor:
        """Each phonon that is integrated out leaves -(g <O>)^2 / w."""
        binding = coupling**2 / FREQUENCY * site.expect(coupled_operators, state).square().sum(-1)
        return site.expect(field, state) - binding

    stationary = stationary_histogram(site, effective_energy, TEMPERATURE)
    levels = site.dimension
    checks = []
    for time in (*EARLY_TIMES, FINAL_TIME):
        simulation.advance(round(time / DT) - simulation.step)
        state = simulation.state.double().cpu()
        c = torch.complex(state[..., :levels], state[..., levels : 2 * levels])
        angles = charts.to_angles(c).numpy()  # (members, copies, 2 (N - 1)), the polar ones first

        shown_axes = range(levels - 1) if time == FINAL_TIME else [0]
        for axis in shown_axes:
            measured = histograms(angles[..., axis], ANGLE_EDGES)
            marginal = np.moveaxis(stationary, axis, 0).reshape(ANGLE_BINS, -1).sum(1)
            name = f"W_el(x{axis + 1}, t = {time}) of SU({levels})"
            check = compare_histograms(name, f"x{axis + 1}", ANGLE_EDGES, measured, marginal)
            if time != FINAL_TIME:
                distance = np.abs(measured.mean(0) - marginal).sum() / 2  # the total variation distance
                note = "on the way; the statistic is the distance to the stationary density"
                check = dataclasses.replace(check, statistic=distance, p_value=np.nan, note=note)
            checks.append(check)
    return checks
