"""Replica exchange keeps each point's Boltzmann weight, crosses barriers, and repeats to the byte."""

import numpy as np
import pytest
import torch
from helpers import outputs, sigmas

import torchepld as ep
from torchepld.results import swap_rates
from torchepld.simulation import tempering

UP = ep.Initial(directions=[0, 0, 1])


def free_spins(sites=4, temperature="T", field="-h", noise="classical", **parameters):
    terms = [ep.Onsite("Sz", field)] + [ep.Gilbert("S", 1.0)] * (noise == "classical")
    bath = ep.Bath(temperature, noise=noise)
    return ep.Model(ep.Lattice("chain", sites), ep.Site(0.5), terms, bath=bath, parameters=parameters)


def langevin_energy(h, T):
    return T - h / 2 / np.tanh(h / 2 / T)


def run_both_axes(axis):
    model = free_spins(h=[1.0, 1.5, 2.5], T=[0.25, 0.4])
    run = ep.Run(dt=0.02, thermalize=500, steps=5000, sample_every=20, ensembles=32, tempering=axis)
    return ep.Simulation(model, run).run()


def rates(results):
    return swap_rates.swap_table(results._parts["tempering"], results._header)[0]


@pytest.mark.parametrize("axis", ["T", "h"])
def test_swaps_along_any_axis_keep_langevins_function_and_the_rate_of_independent_draws(axis):
    results = run_both_axes(axis)
    table = results.thermodynamics
    assert sigmas(table, "energy", langevin_energy(table["h"], table["T"])).max() < 4
    # The first pair's rate, from exact draws of the four spins' total Sz.
    random, x = np.random.default_rng(0), [1 / 0.25, {"T": 1 / 0.4, "h": 1.5 / 0.25}[axis]]
    a, b = (np.log(1 + random.random((10**5, 4)) * np.expm1(each)).sum(1) / each for each in x)
    expected, first = np.minimum(1, np.exp((x[0] - x[1]) * (b - a))).mean(), rates(results).iloc[0]
    assert first["attempts"] == 32 * 125 and first["neighbour"] == {"T": 0.4, "h": 1.5}[axis]
    assert abs(first["swap_rate"] - expected) < 4 * 0.5 / np.sqrt(first["attempts"] / 2)


@pytest.mark.filterwarnings("ignore:The point")
def test_swapping_always_is_caught(monkeypatch):
    monkeypatch.setattr(tempering.Pairing, "thresholds", lambda self, steps: torch.full((len(steps), 1), np.inf))
    table = run_both_axes("T").thermodynamics
    assert sigmas(table, "energy", langevin_energy(table["h"], table["T"])).max() > 10


def test_a_cold_spin_crosses_a_barrier_only_with_tempering():
    terms = [ep.Bond("Sz_i * Sz_j", -4, shell=1), ep.Gilbert("S", 1.0)]
    parameters = {"T": [0.03, 0.08, 0.2, 0.6]}
    model = ep.Model(ep.Lattice("chain", 3), ep.Site(0.5), terms, bath=ep.Bath("T"), parameters=parameters)
    flipped = []
    for axis in (None, "T"):
        simulation = ep.Simulation(model, ep.Run(dt=0.05, sample_every=20, ensembles=64, tempering=axis), UP)
        simulation.advance(6000)
        flipped.append(int((model.site.expect("Sz", simulation.state[:64]).reshape(64, -1).sum(1) < 0).sum()))
    assert flipped[0] == 0 and abs(flipped[1] - 32) < 4 * 4  # binomial


@pytest.mark.filterwarnings("ignore:The point")
def test_cuts_and_threads_change_no_byte(tmp_path):
    def run(folder, steps):
        protocol = ep.Run(dt=0.02, thermalize=33, steps=steps, sample_every=10, ensembles=3, tempering="T")
        return ep.Simulation(free_spins(h=1, T=[0.2, 0.3, 0.5]), protocol).run(tmp_path / folder)

    whole = run("whole", 400)
    for threads, steps in ((2, 1), (1, 70), (2, 255), (1, 400)):
        torch.set_num_threads(threads)
        cut = run("cut", steps)
    for name in ("state.npy", "thermodynamics.csv"):
        assert outputs(tmp_path / "cut")[name] == outputs(tmp_path / "whole")[name]
    assert rates(cut).equals(rates(whole)) and rates(whole)["swap_rate"].between(0.1, 0.99).all()


def test_rare_swaps_are_doubted():
    run = ep.Run(dt=0.02, thermalize=1000, steps=1000, sample_every=20, ensembles=16, tempering="T")
    with pytest.warns(ep.EpldWarning) as caught:
        ep.Simulation(free_spins(64, h=1, T=[0.05, 0.5]), run, UP).run()
    assert any("swaps between T = 0.05 and 0.5" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("model", "spectrum", "reason"),
    [
        (free_spins(h=[1, 2], Tc=[1, 2], temperature="Tc"), None, "no parameter 'T'"),
        (free_spins(h=1, T=0.5), None, "one value"),
        (free_spins(h=1, T=[0, 0.5]), None, "is 0"),
        (free_spins(h=1, T=[0.2, 0.5], field="h * cos(t)"), None, "depends on time"),
        (free_spins(h=1, T=[0.2, 0.5], noise="quantum"), None, "bath.noise"),
        (free_spins(h=1, T=[0.2, 0.5], temperature=np.arange(1.0, 9).reshape(2, 4)), None, "differs between sites"),
        (free_spins(h=1, T=[0.2, 0.5]), ep.Spectrum(omega_max=2, resolution=0.5), "spectrum"),
    ],
)
def test_tempering_without_an_equilibrium_is_refused(model, spectrum, reason):
    with pytest.raises(ep.InputError, match=rf"run\.tempering: .*{reason}"):
        ep.Simulation(model, ep.Run(tempering="T"), spectrum=spectrum)


def test_tempering_between_two_baths_is_refused():
    terms = [ep.Vibrations(mass=1, components="x"), ep.Bond("stretch**2", shell=1)]
    terms += [ep.Reservoir(name="hot", where="rx < 2", friction=1, temperature=2)]
    model = ep.Model(ep.Lattice("chain", 4), ep.Site(0.5), terms, bath=ep.Bath("T"), parameters={"T": [0.2, 0.5]})
    with pytest.raises(ep.InputError, match=r"run\.tempering: .*reservoir"):
        ep.Simulation(model, ep.Run(tempering="T"))
