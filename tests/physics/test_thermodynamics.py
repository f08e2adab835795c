"""Equilibrium: the exact ring, Monte Carlo and the dynamics against one another, and the error bars."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import HEISENBERG, ring, sigmas
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import torchepld as ep
from torchepld.energy.colouring import colour
from torchepld.measure.averages import Averages
from torchepld.measure.recorders import Blocks, spread_steps
from torchepld.measure.thermodynamics import estimate
from torchepld.model.lowering.lowering import lower

EXACT = ("energy", "total_energy", "specific_heat", "dE_dT")


def test_the_exact_ring_has_its_limits():
    cold = ep.exact_ring(0.002, g=[0, 0.5])
    assert cold["specific_heat"].tolist() == pytest.approx([0.9 + 1, 0.9 + 4], abs=0.01)
    assert cold["energy"].tolist() == pytest.approx([-1 + 1.9 * 0.002, -1 + 2.9 * 0.002], abs=1e-4)
    assert ep.exact_ring(200.0)["energy"][0] == pytest.approx(-1 / 12 / 200, rel=1e-4)  # -J^2 <s^2>^2 / 3T
    assert ep.exact_ring(0.3, J=-1, g=0.4)["energy"][0] == pytest.approx(ep.exact_ring(0.3, g=0.4)["energy"][0])
    around = ep.exact_ring([0.1999, 0.2, 0.2001], g=0.5)
    assert around["dE_dT"][1] == pytest.approx((around["energy"][2] - around["energy"][0]) / 0.0002, rel=1e-5)
    with pytest.raises(ep.InputError, match="too cold"):
        ep.exact_ring(0.01, sites=3, J=-1)


def test_dynamics_monte_carlo_and_the_exact_ring_agree(device):
    temperatures = [0.02, 0.2, 2.0]
    model, exact = ring(T="heat", heat=temperatures), ep.exact_ring(temperatures, g=0.5)
    run = ep.Run(dt=0.02, thermalize=40_000, steps=80_000, ensembles=16, seed=1)
    dynamics, sampled = (
        ep.Simulation(model, run, device=device).run().thermodynamics,
        ep.monte_carlo(model, sweeps=1200, device=device),
    )
    for name in EXACT:
        assert sigmas(dynamics, name, exact[name]).max() < 4 and sigmas(sampled, name, exact[name]).max() < 4
    for name in ("magnetization", "susceptibility"):
        assert (
            abs(dynamics[name] - sampled[name]) < 4 * np.hypot(dynamics[f"{name}_err"], sampled[f"{name}_err"])
        ).all()
    wrong = ep.exact_ring(1.05 * np.array(temperatures), g=0.5)
    assert sigmas(dynamics, "total_energy", wrong["total_energy"]).min() > 4
    assert sigmas(sampled, "total_energy", wrong["total_energy"]).min() > 4


@pytest.mark.parametrize(("sites", "J", "phonons"), [(5, -1.0, True), (1, 1.0, True), (4, 1.0, False)])
def test_monte_carlo_on_odd_tiny_and_bare_rings(sites, J, phonons, device):
    table = ep.monte_carlo(
        ring(sites, J=J, T=0.3), sweeps=400, anneal=100, ensembles=128, phonons=phonons, device=device
    )
    right, wrong = (
        ep.exact_ring(0.3, sites=sites, J=J, g=0.5 * coupled)["energy"] for coupled in (phonons, not phonons)
    )
    assert sigmas(table, "energy", right) < 4 < sigmas(table, "energy", wrong)


def test_a_thermal_start_is_in_equilibrium_on_a_long_cold_chain(device):
    results = ep.Simulation(ring(100, T=0.005), ep.Run(ensembles=12), ep.Initial("thermal"), device=device).run()
    assert sigmas(results.thermodynamics, "energy", ep.exact_ring(0.005, sites=100, g=0.5)["energy"]) < 4
    # Spin waves take <1 - M> = T (1 / (2 (1 - g^2 / w)) + sum_q 1 / (2 (1 - cos q)) / N), most of it from the longest.
    # That is too skewed for 12 members to tell their own error, but each scatters by T N / sqrt(720).
    loss, error = 1 - results.thermodynamics["magnetization"][0], 0.005 * 100 / (720 * 12) ** 0.5
    assert abs(loss - 0.005 * (1 + 100 / 12)) < 4 * error < abs(loss - 0.005)  # the last is without spin waves
    assert results.thermodynamics["magnetization_err"][0] < 0.01


@given(st.sampled_from(["chain", "triangular", "kagome", "fcc"]), st.integers(1, 6), st.integers(1, 2), st.booleans())
@pytest.mark.filterwarnings("ignore:.*.*has no bonds")
def test_no_bond_joins_two_sites_of_one_colour(kind, size, shell, periodic):
    lattice = ep.Lattice(kind, size, periodic=periodic)
    system = lower(ep.Model(lattice, ep.Site(0.5), [ep.Bond("dot(S_i, S_j)", shell=shell)]))
    found = colour(system, system.energy, []).groups[0].colours.initial(system.sweep.select())[0].numpy()
    first, second = lattice.bonds(shell).T
    assert ((found[first] != found[second]) | (first == second)).all()


def test_the_extrapolation_to_no_coupling_recovers_the_bare_ring():
    table = ep.exact_ring([0.1, 0.5], g=[0.05, 0.1, 0.15, 0.2])[["g", "temperature", "energy"]].assign(energy_err=1e-4)
    found = ep.extrapolate(table, ep.exact_ring([0.1, 0.5]))
    assert (found["energy_difference"].abs() < 1e-5).all() and found["energy_err"].between(1e-4, 2e-4).all()


@pytest.mark.parametrize(
    ("kind", "size", "energy"),
    [("triangular", 3, -0.375), ("square", 4, -0.5), ("chain", 5, -0.25 * np.cos(np.pi / 5))],
)
def test_ground_states_of_antiferromagnets(kind, size, energy, device):
    model = ep.Model(ep.Lattice(kind, size), ep.Site(0.5), [ep.Bond(HEISENBERG, shell=1)])
    assert ep.Simulation(model, initial=ep.Initial("ground"), device=device).energy().item() == pytest.approx(
        energy, abs=1e-12
    )


def test_strong_coupling_makes_the_ground_state_quadrupolar(device):
    series = ep.Simulation(ring(6, g="x", x=[0.5, 0.9]), initial=ep.Initial("ground"), device=device).run().series
    assert series["dipole_norm"].tolist() == pytest.approx([1, 0], abs=1e-8)


def test_an_unconverged_minimiser_says_so(monkeypatch):
    monkeypatch.setattr("torchepld.states.minimiser.MAX_ITERATIONS", 2)
    with pytest.warns(ep.EpldWarning, match="did not converge"):
        ep.Simulation(ring(), initial=ep.Initial("ground")).advance(0)


def averaged(samples):
    """The table's row for (samples, members) values of the energy, at T = 1."""
    columns = np.stack([np.ones_like(samples), samples, samples], -1)
    averages = Averages(0, 1, samples.shape[1], ["temperature", "energy", "total_energy"], lambda frames, steps: frames)
    averages.take(np.arange(len(samples)), columns)
    return estimate(averages.save(), slice(None), 1)


def correlated(seed, length, members, memory=0.95):
    white = np.random.default_rng(seed).normal(size=(length + 300, members))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], white, axis=0)[300:]


@pytest.mark.parametrize(("length", "members"), [(5000, 1), (100, 30), (700, 4)])
def test_error_bars_match_the_scatter_of_correlated_series(length, members):
    rows = [averaged(1e6 + correlated(seed, length, members)) for seed in range(200)]
    table = pd.DataFrame([row.columns for row in rows])
    for name in ("energy", "specific_heat"):
        assert np.sqrt((table[f"{name}_err"] ** 2).mean()) / table[name].std() == pytest.approx(1, abs=4 / np.sqrt(400))
    assert table["energy"].std() > 4 / np.sqrt(length * members)  # which a bar for independent samples would miss
    assert sum("equilibrated" in "".join(row.doubts) for row in rows) <= 6


def test_drift_and_too_few_samples_are_reported():
    assert (
        "not equilibrated" in averaged(correlated(0, 4000, 8) + 3 * np.exp(-np.arange(4000) / 500)[:, None]).doubts[0]
    )
    with pytest.warns(ep.EpldWarning, match="independent samples"):
        ep.Simulation(ring(T=0.2), ep.Run(steps=500)).run()


@given(st.lists(st.integers(1, 60), min_size=1, max_size=8))
def test_block_sums_do_not_depend_on_how_samples_arrive(sizes):
    samples, whole, pieces = (
        np.random.default_rng(0).normal(size=(sum(sizes), 2)),
        Blocks(np.zeros((2, 4))),
        Blocks(np.zeros((2, 4))),
    )
    whole.add(samples)
    for piece in np.split(samples, np.cumsum(sizes)):
        pieces.add(piece)
    assert np.array_equal(whole.sums, pieces.sums) and whole.counts().sum() == len(samples)
    assert np.allclose(whole.sums.sum(1), samples.sum(0))


@given(st.integers(2, 300), st.integers(1, 10**7), st.sampled_from(["even", "log"]))
def test_a_series_has_its_rows_from_the_first_step_to_the_last(count, last, spacing):
    steps = spread_steps(count, last, spacing)
    assert (steps[0], steps[-1], len(steps)) == (0, last, min(count, last + 1)) and (np.diff(steps) > 0).all()


def test_own_operators_structure_factors_and_snapshots_are_recorded(device):
    record = ep.Record(series=3, operators=["Sz**2", "Qxy"], q=[[0], [0.5]], channels=["S"], snapshots=3, sites=[1])
    model, neel = ring(4, J=-1, T="temperature", temperature=[0.0]), ep.Initial(directions=[[0, 0, 1], [0, 0, -1]])
    results = ep.Simulation(model, ep.Run(steps=10), neel, record, device=device).run()
    for table in (results.series, results.thermodynamics):
        assert table[["temperature", "<Sz**2>", "Qxy", "S_q0", "S_q1"]].iloc[-1].tolist() == pytest.approx(
            [0, 1, 0, 0, 4]
        )
    assert results.snapshots["step"].tolist() == [0, 5, 10]
    assert torch.equal(torch.tensor(results.snapshots["state"][-1]), results.state[:, 1:2])
