"""A changed function, array, state or model never gets an old result."""

import functools
import math

import numpy as np
import pytest
import torch
from helpers import RING_FILE, command
from hypothesis import given
from hypothesis import strategies as st

import torchepld as ep
from torchepld.results.fingerprint import fingerprint
from torchepld.results.settings import changed_keys, digest
from torchepld.simulation import function_checks as history

UP = ep.Initial(directions=[0, 0, 1])
HEIGHT = 0.2


def spins(*terms, sites=4):
    return ep.Model(ep.Lattice("chain", sites), ep.Site(0.5), terms)


def run(folder, term, steps):
    return ep.Simulation(spins(term), ep.Run(steps=steps), UP).run(folder)


class Drive:
    """No fingerprint can vouch for an object, so this is always replayed."""

    def __init__(self, blip_at=-1.0, size=1e-6, scale=1.0):
        self.blip_at, self.size, self.scale = blip_at, size, scale

    def __call__(self, t):
        blip = np.array([0, 0, self.size * math.isclose(t, self.blip_at), 0])
        return self.scale * (np.sin(t + np.arange(4)) + blip)


@pytest.mark.parametrize("scale", [1.0, 1e-200])
def test_a_change_at_one_half_step_and_site_is_refused_and_rounding_or_a_later_change_is_not(tmp_path, scale):
    run(tmp_path, ep.Onsite("Sx", Drive(scale=scale)), 120)
    run(tmp_path, ep.Onsite("Sx", Drive(scale=scale)), 300)
    run(tmp_path, ep.Onsite("Sx", Drive(scale=scale * (1 + 2**-52))), 300)
    for time in (0, 0.005, 1.2, 2.345, 3.0):
        with pytest.raises(ep.InputError, match=r"onsite\[0\].strength: the function no longer"):
            run(tmp_path, ep.Onsite("Sx", Drive(time, scale=scale)), 400)
    later = ep.Onsite("Sx", Drive(3.005, 1.0, scale))
    assert torch.equal(run(tmp_path, later, 400).state, run(None, later, 400).state)


def test_an_unchanged_function_is_not_replayed_and_a_changed_global_is_noticed(tmp_path, monkeypatch):
    term = ep.Onsite("Sx", lambda t: HEIGHT * math.sin(t) if 1 < t < 2 else 0.0)
    run(tmp_path, term, 300)
    asked, values = [], history.Trace.values
    monkeypatch.setattr(history.Trace, "values", lambda self, times: asked.extend(times) or values(self, times))
    run(tmp_path, term, 310)
    assert asked == list(range(601, 621))
    monkeypatch.setitem(globals(), "HEIGHT", 0.3)
    with pytest.raises(ep.InputError, match="no longer"):
        run(tmp_path, term, 310)


@pytest.mark.filterwarnings("ignore:.*ExtraEnergy")
def test_a_changed_extra_energy_is_refused(tmp_path):
    def extra(pulse=0.0, ordered=0.0):
        def energy(state, t):
            up = (state[..., 0] ** 2 + state[..., 2] ** 2).mean(1)
            return up * (1 + pulse * (0.02 < t < 0.03)) + ordered * (up - 0.999).relu()

        return ep.ExtraEnergy(energy)

    run(tmp_path, extra(), 3)
    assert run(tmp_path, extra(), 5).step == 5
    for change in ({"pulse": 1e-6}, {"ordered": 1.0}):
        with pytest.raises(ep.InputError, match=r"extra_energy\[0\]"):
            run(tmp_path, extra(**change), 5)


def test_a_fingerprint_covers_all_that_a_function_reads_or_is_withheld():
    def pulse(profile, width=1.0):
        def shape(t):
            return np.exp(-((t / width) ** 2))

        return lambda t, height=2: height * profile * shape(t)

    ones = np.ones(99)
    functions = [pulse(ones), pulse(ones + 1e-15), pulse(ones, 2.0), pulse(torch.ones(99)), np.sin, math.sin]
    functions += [functools.partial(pulse(ones), height=3), lambda t: np.sin(t), lambda t: np.cos(t)]
    prints = list(map(fingerprint, functions))
    assert None not in prints and len(set(prints)) == len(prints) and fingerprint(pulse(ones.copy())) == prints[0]
    unknown = [Drive(), lambda t: np.loadtxt("pulse")[0], lambda t: np.random.random(), lambda t: float(input())]
    assert set(map(fingerprint, unknown)) == {None}


@given(st.integers(0, 99), st.integers(-250, 250))
def test_arrays_are_compared_to_ten_digits_in_any_unit(index, exponent):
    array = np.linspace(1, 2, 100) * 10.0**exponent
    changed = array.copy()
    changed[index] *= 1 + 1e-10
    stored = {"a": digest(array)}
    assert changed_keys(stored, {"a": digest(changed)}) == ["a"]
    assert not changed_keys(stored, {"a": digest(np.nextafter(array, 0))})


def test_edits_through_numpy_are_kept_again_and_again():
    simulation = ep.Simulation(spins(ep.Onsite("Sz")), initial=UP, device="cpu")
    view = simulation.state.numpy()
    view[0, 0, :2] = [0, 1]
    assert simulation.energy().item() == pytest.approx(0.25)
    view[0, 1, :2] = [0, 1]
    simulation.advance(1)
    assert simulation.energy().item() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_inference_mode_changes_nothing(backend):
    with torch.inference_mode():
        simulation = ep.Simulation(spins(ep.Onsite("Sx", torch.ones(4))), ep.Run(dt=0.1), UP, backend=backend)
        simulation.state[0, 0, :2] = torch.tensor([0.0, 1])
        simulation.advance(5)
    simulation.advance(5)
    spin = simulation.model.site.expect("Sz", simulation.state).ravel()
    assert np.allclose(spin.cpu(), np.cos(1) * np.array([-0.5, 0.5, 0.5, 0.5]), atol=1e-6)


@pytest.fixture
def do(tmp_path, monkeypatch):
    """Runs a command into one folder, without figures, and returns its status and the folder's files."""
    monkeypatch.setattr(ep, "plot", lambda folder: [], raising=False)
    (tmp_path / "ring.toml").write_text(RING_FILE)

    def do(verb, *settings):
        flags = [f"--set={setting}" for setting in ("T=0", "g=0.1", "lattice.size=4", "run.steps=20", *settings)]
        status = command(verb, tmp_path / "ring.toml", "--out", tmp_path / "out", *flags)
        return status, {path.name for path in (tmp_path / "out").iterdir()}

    return do


def test_a_folder_holds_the_files_of_one_model(do, tmp_path, capsys):
    do("modes")
    (tmp_path / "out/notes.txt").write_text("mine")
    assert {"modes.csv", "snapshots.npz"} <= do("run", "record.snapshots=2")[1]
    modes = (tmp_path / "out/modes.csv").read_bytes()
    assert do("modes", "g=0.2")[0] == 2 and "another model, with a different parameters.g" in capsys.readouterr().err
    assert (tmp_path / "out/modes.csv").read_bytes() == modes
    for settings, modes_stay in (((), True), (("g=0.2",), False)):
        for checkpoint in (tmp_path / "out").glob("checkpoint*"):
            checkpoint.unlink()
        _, names = do("run", *settings)
        assert ("modes.csv" in names) == modes_stay and "snapshots.npz" not in names and "notes.txt" in names
    for checkpoint in (tmp_path / "out").glob("checkpoint*"):
        checkpoint.unlink()
    assert "series.csv" not in do("modes")[1]


def test_gradients_that_begin_during_a_run_are_followed():
    field = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    simulation = ep.Simulation(spins(ep.Onsite("Sx", lambda t: field * (t - 0.2) if t > 0.2 else 0.0)), initial=UP)
    simulation.advance(10)
    assert simulation.engine.startswith("fused")
    simulation.advance(30)
    simulation.model.site.expect("Sy", simulation.state)[0, 0].backward()
    angle = 0.2**2 / 2
    assert field.grad.item() == pytest.approx(-0.5 * math.cos(angle) * angle, rel=1e-6)


def test_a_function_that_outgrows_the_time_step_is_warned_of():
    simulation = ep.Simulation(spins(ep.Onsite("Sx", lambda t: 200.0 * (1 < t < 1.1))), initial=UP)
    with pytest.warns(ep.EpldWarning, match="too coarse"):
        simulation.advance(120)
