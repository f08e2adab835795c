"""Thermal and ground starts stop and resume like any other part of a run."""

import os
import signal

import numpy as np
import pytest
import torch
from helpers import outputs, ring

import torchepld as ep
from torchepld.simulation import interrupts as watch
from torchepld.states import search

pytestmark = pytest.mark.filterwarnings("ignore:The (run|point)")


def simulation(state, **changes):
    run = ep.Run(dt=0.02, steps=20, sample_every=5, ensembles=2)
    return ep.Simulation(
        ring(4, **({"g": "x", "x": [0.1, 0.2], "T": 0.2} | changes)), run, ep.Initial(state), device="cpu"
    )


@pytest.mark.parametrize("state", ["ground", "thermal"])
def test_a_start_obeys_the_time_limit_and_resumes_to_the_same_bytes(state, tmp_path, monkeypatch, capsys):
    simulation(state).run(tmp_path / "whole")
    monkeypatch.setattr(search, "MAX_BATCH_NUMBERS", 24 * 20)
    monkeypatch.setattr(watch, "GRACE_SECONDS", 0)
    for _ in range(2):
        with pytest.raises(ep.Stopped, match=f"time limit in the {state} start"):
            simulation(state).run(tmp_path / "cut", max_time=0, progress=True)
    assert f"{state} start:" in capsys.readouterr().err and (tmp_path / "cut/start.npz").exists()
    with pytest.raises(ep.InputError, match=r"parameters\.x"):
        simulation(state, x=[0.1, 0.3]).run(tmp_path / "cut")
    simulation(state).run(tmp_path / "cut")
    assert outputs(tmp_path / "cut") == outputs(tmp_path / "whole") and not list(tmp_path.glob("cut/start*"))


def test_a_signal_cuts_a_minimisation_short(monkeypatch):
    expected, cut = simulation("ground").run().state, simulation("ground")

    def signalled(*_):
        os.kill(os.getpid(), signal.SIGTERM)
        raise AssertionError("the minimisation went on")

    with monkeypatch.context() as patch, pytest.raises(ep.Stopped, match="SIGTERM in the ground start"):
        patch.setattr(search, "relax", signalled)
        cut.run()
    assert torch.equal(cut.run().state, expected)


def mixed(**second):
    sites = [ep.Site(1, sublattices=[0]), ep.Site(**({"spin": 2.5, "mode": "dipole"} | second), sublattices=[1])]
    terms = [ep.Bond("dot(S_i, S_j)", shell=1), ep.Phonon("Sz", coupling=0.1, frequency=1, sublattices=[0])]
    return ep.Model(ep.Lattice("honeycomb", [2, 1]), sites, terms)


def test_unlike_sites_take_directions_amplitudes_files_and_states(tmp_path):
    model, directions = mixed(), np.array([[0.6, 0, 0.8], [0, -1, 0]])
    pointed = ep.Simulation(model, initial=ep.Initial(directions=directions), backend="torch", device="cpu")
    assert np.allclose(model.expect("S", pointed.state)[0, :2], directions * [[1], [2.5]])
    ragged = ep.Simulation(model, initial=ep.Initial(amplitudes=[[0, 0, 1], [1, 0]]), backend="torch", device="cpu")
    assert np.allclose(model.expect("Sz", ragged.state)[0], [-1, 2.5, -1, 2.5])
    state = pointed.state.clone()
    state[:, 1::2, 6] = 1  # a mode that the dipole does not have
    ragged.state = state
    assert torch.equal(ragged.state, pointed.state)
    state[:, 1, :6] = torch.tensor([0, 0, 1, 0, 0, 0])  # and a level
    np.save(tmp_path / "state.npy", state.numpy())
    with pytest.raises(ep.InputError, match="state: sublattice 1 has 2 amplitudes"):
        ragged.state = state
    for initial in (ep.Initial(file=tmp_path / "state.npy"), ep.Initial(amplitudes=[0, 0, 1])):
        with pytest.raises(ep.InputError, match="sublattice 1 has 2 amplitudes"):
            ep.Simulation(model, initial=initial)


@pytest.mark.parametrize("change", [{"mode": "classical"}, {"spin": 2}, {"g": 2.1}, {"ion": "Fe2+"}])
def test_a_change_of_any_site_is_refused(change, tmp_path):
    ep.Simulation(mixed(), backend="torch").run(tmp_path)
    with pytest.raises(ep.InputError, match=rf"site\[1\]\.{next(iter(change))}"):
        ep.Simulation(mixed(**change), backend="torch").run(tmp_path)


def test_a_force_that_is_not_a_number_is_warned_of():
    nan = torch.tensor([float("nan")])
    with pytest.warns(ep.EpldWarning, match="did not converge"):
        search.report(search.Ground(nan, nan, nan, np.array([8]), np.array([0])))
