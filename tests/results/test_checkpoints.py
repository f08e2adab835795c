"""Nothing is lost, and a resumed run has the bytes of an unbroken one."""

import errno
import gc
import json
import os
import shutil
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import DATA, RING_FILE, SPECTRUM, command, outputs, ring

import torchepld as ep
from torchepld.results.folder import claim
from torchepld.simulation.stepper import Stepper
from torchepld.simulation.storage import Storage

pytestmark = pytest.mark.filterwarnings("ignore:The (run|point)")  # short runs are doubted
STORED = DATA / "format1"


@pytest.fixture
def run(tmp_path):
    (tmp_path / "ring.toml").write_text(RING_FILE + SPECTRUM)

    def run(folder, overrides=None, **options):
        simulation = ep.Simulation.from_file(
            tmp_path / "ring.toml", {"run.steps": 900} | (overrides or {}), **({"device": "cpu"} | options)
        )
        return simulation.run(tmp_path / folder)

    return run


@pytest.mark.parametrize(
    ("overrides", "options"),
    [
        ({}, {}),
        ({"bath.noise": "quantum", "run.integrator": "midpoint"}, {"dtype": "float32"}),
        ({"bath.temperature": "T * exp(-t / 9)", "bond.strength": "cos(t)**3", "run.thermalize": 333}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*spectrum.resolution needs")
def test_an_extended_run_has_the_same_bytes_on_any_thread_count(run, tmp_path, overrides, options):
    run("whole", overrides, **options)
    for threads, steps in ((2, 1), (3, 431), (1, 707), (2, 900), (1, 900)):
        torch.set_num_threads(threads)
        run("cut", overrides | {"run.steps": steps}, **options)
    whole, cut = outputs(tmp_path / "whole"), outputs(tmp_path / "cut")
    assert [whole[name] == cut[name] for name in ("state.npy", "thermodynamics.csv", "spectrum.npz")] == [True] * 3
    assert not pd.read_csv(tmp_path / "cut/series.csv").duplicated(["T", "member", "step"]).any()


@pytest.mark.parametrize("overrides", [{"phonon.frequency": "1 + k"}, {"run.chart": "angles"}])
@pytest.mark.filterwarnings("ignore:.*spectrum.resolution needs")
def test_the_torch_engine_resumes_exactly(run, overrides):
    overrides |= {"run.sample_every": 2, "run.steps": 8}
    whole = run("whole", overrides)
    run("cut", overrides | {"run.steps": 3})
    assert torch.equal(whole.state, (cut := run("cut", overrides)).state) and whole.thermodynamics.equals(
        cut.thermodynamics
    )


def test_load_gives_what_the_run_returned_and_the_tables_keep_every_digit(run, tmp_path, device):
    results, loaded = run("out", device=device), ep.load(tmp_path / "out")
    assert loaded.finished and torch.equal(results.state, loaded.state) and results.series.equals(loaded.series)
    assert np.array_equal(
        np.loadtxt(tmp_path / "out/thermodynamics.csv", delimiter=",", skiprows=1), results.thermodynamics
    )
    assert np.load(tmp_path / "out/state.npy").shape == (4, 10, 16)
    assert ep.Simulation.from_file(tmp_path / "out/run.toml", device=device).run().series.equals(results.series)


@pytest.mark.parametrize(
    ("key", "value", "named"),
    [
        ("g", 0.4, "parameters.g"),
        ("run.sample_every", 10, None),
        ("phonon[0].damping", 0.2, None),
        ("run.steps", 5, None),
        ("lattice.size", 20, None),
    ],
)
@pytest.mark.filterwarnings("ignore:.*spectrum.resolution needs")
def test_a_change_is_refused_by_name_and_harms_nothing(run, tmp_path, key, value, named):
    run("out")
    before = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    with pytest.raises(ep.InputError) as error:
        run("out", {key: value})
    assert error.value.key == (named or key)
    assert before == {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}


def test_python_models_resume_and_notice_changed_arrays(tmp_path):
    def run(disorder, steps):
        return ep.Simulation(
            ring(50, more=[ep.Onsite("Sz", disorder), ep.Onsite("Sx", np.sin)]), ep.Run(steps=steps)
        ).run(tmp_path)

    run(np.linspace(0, 1, 50), 10)
    assert run(torch.linspace(0, 1, 50, dtype=torch.float64), 20).step == 20
    with pytest.raises(ep.InputError, match=r"onsite\[0\].strength"):
        run(np.linspace(0, 2, 50), 30)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[: len(data) // 2],
        lambda data: b"",
        lambda data: data[:9000] + bytes([data[9000] ^ 1]) + data[9001:],
    ],
)
def test_a_damaged_checkpoint_gives_way_to_the_one_before(run, tmp_path, damage):
    run("out", {"run.checkpoint_seconds": 0})
    expected, newest = outputs(tmp_path / "out"), tmp_path / "out/checkpoint.npz"
    newest.write_bytes(damage(newest.read_bytes()))
    with pytest.warns(ep.EpldWarning, match="damaged"):
        run("out")
    assert outputs(tmp_path / "out") == expected
    for path in (tmp_path / "out").glob("checkpoint*"):
        path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ep.RunError, match="damaged"):
        run("out")


@pytest.mark.parametrize("failing_write", range(7))
def test_a_full_disk_at_any_write_harms_nothing(run, tmp_path, monkeypatch, failing_write):
    run("whole")
    writes = iter(range(100))

    def fsync(descriptor):
        if next(writes) >= failing_write:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(ep.RunError, match=r"No space left.*Free some disk"):
        patch.setattr(os, "fsync", fsync)
        run("out")
    assert not list((tmp_path / "out").glob("*.partial"))
    run("out")
    assert outputs(tmp_path / "out") == outputs(tmp_path / "whole")


def test_a_busy_or_foreign_folder_is_refused(run, tmp_path):
    with claim(tmp_path / "busy"), pytest.raises(ep.InputError, match="another process"):
        run("busy")
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis/series.csv").write_text("mine")
    with pytest.raises(ep.InputError, match="holds other files"):
        run("thesis")
    assert [path.read_text() for path in (tmp_path / "thesis").iterdir()] == ["mine"]


def test_a_newer_format_is_refused_by_name(tmp_path):
    np.savez(tmp_path / "checkpoint.npz", header=np.frombuffer(json.dumps({"format": 99}).encode(), np.uint8))
    with pytest.raises(ep.InputError, match=r"format 99.*Upgrade"):
        ep.load(tmp_path)


def test_a_stored_folder_of_format_1_opens_whole_and_resumes(tmp_path):
    """Never regenerate this folder: it stands for the runs that users have on disk."""
    folder = shutil.copytree(STORED, tmp_path / "stored")
    stored = ep.load(folder)
    for name in ("series", "thermodynamics"):
        pd.testing.assert_frame_equal(getattr(stored, name), pd.read_csv(folder / f"{name}.csv"), check_dtype=False)
    for name in ("spectrum", "snapshots"):
        for key, array in np.load(folder / f"{name}.npz").items():
            np.testing.assert_allclose(getattr(stored, name)[key], array)
    resumed, fresh = (
        ep.Simulation.from_file(folder / "run.toml", {"run.steps": 260}).run(out) for out in (folder, None)
    )
    assert torch.allclose(resumed.state, fresh.state, rtol=0, atol=1e-5)
    assert resumed.spectrum["omega"].tolist() == stored.spectrum["omega"].tolist()  # its values: test_aliasing.py


def test_a_stored_folder_of_format_2_opens_whole_and_resumes(tmp_path):
    """Two ranks wrote it. Never regenerate it either."""
    folder = shutil.copytree(STORED.with_name("format2"), tmp_path / "stored")
    stored = ep.load(folder)
    for name in ("series", "thermodynamics"):
        # That error bar comes from so few samples that rounding broke a tie in it when the table was written.
        table = pd.read_csv(folder / f"{name}.csv").drop(columns="spin_temperature_err", errors="ignore")
        pd.testing.assert_frame_equal(getattr(stored, name)[list(table)], table, check_dtype=False)
    for name in ("spectrum", "snapshots"):
        for key, array in np.load(folder / f"{name}.npz").items():
            np.testing.assert_allclose(getattr(stored, name)[key], array)
    assert np.array_equal(stored.state, np.load(folder / "state.npy"))
    resumed, fresh = (
        ep.Simulation.from_file(folder / "run.toml", {"run.steps": 460}).run(out) for out in (folder, None)
    )
    assert torch.allclose(resumed.state, fresh.state, rtol=0, atol=1e-5)
    assert np.allclose(resumed.thermodynamics["energy"], fresh.thermodynamics["energy"], rtol=0, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*run.dt")
def test_a_blow_up_names_its_step_and_keeps_the_last_good_checkpoint(tmp_path, capsys):
    (tmp_path / "ring.toml").write_text(RING_FILE)
    overrides = {"phonon.frequency": 200, "run.checkpoint_seconds": 0, "run.sample_every": 1000}
    flags = [word for key, value in overrides.items() for word in ("--set", f"{key}={value}")]
    assert command("run", tmp_path / "ring.toml", "--out", tmp_path / "out", *flags) == 1
    simulation = ep.Simulation.from_file(tmp_path / "ring.toml", overrides)
    with pytest.raises(ep.RunError):
        for _ in range(400):
            simulation.advance(1)
    assert f"non-finite at step {simulation.step}. Lower run.dt" in capsys.readouterr().err
    assert ep.load(tmp_path / "out").state.isfinite().all()


def test_memory_does_not_grow_with_the_steps(run, monkeypatch):
    """The peak of what Python and numpy allocate, and the tensors that are still held at the end."""
    # So that the shorter run fills its batches of frames too
    monkeypatch.setattr("torchepld.simulation.footprint.MAX_BATCH_NUMBERS", 2**15)
    overrides = {"run.sample_every": 5, "record.series": 10, "run.checkpoint_seconds": 1e9}
    run("warm", overrides)
    save, held, peaks = Storage.save, [], []

    def measured_save(*arguments, **options):
        peaks.append(tracemalloc.get_traced_memory()[1])
        held.append(sum(each.numel() * each.element_size() for each in gc.get_objects() if type(each) is torch.Tensor))
        tracemalloc.reset_peak()
        return save(*arguments, **options)

    monkeypatch.setattr(Storage, "save", measured_save)
    for steps in (2500, 20_000):
        gc.collect()
        tracemalloc.start()
        run(str(steps), overrides | {"run.steps": steps})
        tracemalloc.stop()
    assert peaks[3] < 1.1 * peaks[1] and held[3] < 1.1 * held[1]


@pytest.mark.filterwarnings("ignore:.*spectrum.resolution needs")
def test_an_unfinished_run_can_be_plotted(tmp_path, monkeypatch):
    (tmp_path / "ring.toml").write_text(RING_FILE + SPECTRUM)
    chunk = Stepper.chunk
    monkeypatch.setattr(Stepper, "chunk", lambda *arguments: chunk(*arguments) or os.kill(os.getpid(), 15))
    with pytest.raises(ep.Stopped, match="SIGTERM at step 1 of"):
        ep.Simulation.from_file(tmp_path / "ring.toml", {"run.thermalize": 50}).run(tmp_path / "out")
    assert command("plot", tmp_path / "out") == 0 and (tmp_path / "out/series.png").exists()
    assert not ep.load(tmp_path / "out").finished
