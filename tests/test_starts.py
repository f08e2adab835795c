"""Thermal and ground starts stop and resume like any other part of a run."""

import os
import signal

import pytest
import torch
from helpers import outputs, ring

import torchepld as ep
from torchepld.sampling import search
from torchepld.simulation import watch

pytestmark = pytest.mark.filterwarnings("ignore:The (run|point)")


def simulation(state, **changes):
    run = ep.Run(dt=0.02, steps=20, sample_every=5, ensembles=2)
    return ep.Simulation(
        ring(4, **({"g": "x", "x": [0.1, 0.2], "T": 0.2} | changes)), run, ep.Initial(state), device="cpu"
    )


@pytest.mark.parametrize("state", ["ground"])
def test_a_start_obeys_the_time_limit_and_resumes_to_the_same_bytes(state, tmp_path, monkeypatch, capsys):
    simulation(state).run(tmp_path / "whole")
    monkeypatch.setattr(search, "BATCH_NUMBERS", 24 * 20)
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
