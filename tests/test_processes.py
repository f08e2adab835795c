"""Real processes: killed at random moments, signalled, and joined as Gloo ranks on loopback."""

import os
import random
import signal
import socket
import time

import pytest
from helpers import RING_FILE, SPECTRUM, outputs, start_process

import torchepld as ep

# The slowest part of a process is drawing, which these tests do not look at.
WITHOUT_FIGURES = (
    "import sys, torchepld, torchepld.cli\ntorchepld.plot = lambda folder: []\nsys.exit(torchepld.cli.main())"
)


@pytest.fixture
def job(tmp_path, monkeypatch):
    (tmp_path / "quick.py").write_text(WITHOUT_FIGURES)
    monkeypatch.chdir(tmp_path)

    def job(steps, ensembles=2):
        """Writes the run file, and returns the outputs of an unbroken run in one process."""
        text = RING_FILE.replace("steps = 400", f"steps = {steps}\ncheckpoint_seconds = 0").replace(
            "ensembles = 2", f"ensembles = {ensembles}"
        )
        (tmp_path / "ring.toml").write_text(
            text + SPECTRUM + "[modes]\ncell = 9999\n"
        )  # too large a cell for an overlay
        ep.Simulation.from_file("ring.toml", device="cpu").run("whole")
        return outputs(tmp_path / "whole")

    return job


def start(*flags, **options):
    return start_process("quick", "run", "ring.toml", "--out", "out", "--device", "cpu", *flags, **options)


def start_ranks(count):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    common = os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "WORLD_SIZE": str(count),
        "GLOO_SOCKET_IFNAME": socket.if_indextoname(1),
    }
    return [start(env=common | {"RANK": str(rank)}) for rank in range(count)]


def stored_step():
    try:
        return ep.load("out").step
    except (ep.InputError, ep.RunError):
        return -1


def wait_for_progress(process):
    before, deadline = max(0, stored_step()), time.monotonic() + 200
    while stored_step() <= before:
        assert process.poll() is None and time.monotonic() < deadline, process.communicate()
        time.sleep(0.02)


def status(process):
    _, errors = process.communicate(timeout=200)
    assert "Traceback" not in errors, errors
    return process.returncode


def test_kills_signals_and_time_limits_lose_nothing(job, tmp_path):
    expected, moments = job(300_000), random.Random(0)
    for number in (signal.SIGKILL, signal.SIGTERM, signal.SIGKILL, signal.SIGUSR1, signal.SIGINT):
        wait_for_progress(process := start())
        with pytest.raises(ep.InputError, match="another process"):
            ep.Simulation.from_file("ring.toml", device="cpu").run("out")
        time.sleep(moments.uniform(0, 0.05))
        process.send_signal(number)
        assert status(process) == (-9 if number == signal.SIGKILL else 75)
    before = stored_step()
    assert status(start("--max-time", "0.01")) in (0, 75) and stored_step() > before
    process = start()
    while process.poll() is None and not (tmp_path / "out/state.npy").exists():  # the tables come next
        time.sleep(0.001)
    process.kill()
    process.communicate()
    ep.Simulation.from_file("ring.toml", device="cpu").run("out")
    assert outputs(tmp_path / "out") == expected


def test_torchrun_with_more_ranks_than_members_gives_the_same_bytes(job, tmp_path):
    expected = job(1000, ensembles=1)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        place = ["--master-addr", "127.0.0.1", "--master-port", probe.getsockname()[1]]
    words = ["--nproc-per-node", 3, *place, "-m", "quick", "run", "ring.toml", "--out", "out", "--device", "cpu"]
    assert (
        status(
            start_process(
                "torch.distributed.run", *words, env=os.environ | {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}
            )
        )
        == 0
    )
    assert outputs(tmp_path / "out") == expected


def test_a_killed_rank_loses_nothing_and_any_number_of_ranks_resumes(job, tmp_path):
    expected = job(150_000)
    ranks = start_ranks(3)  # shares of 2, 1 and 1
    wait_for_progress(ranks[0])
    ranks[2].kill()
    assert [status(rank) for rank in ranks] == [1, 1, -9]
    ranks = start_ranks(2)
    wait_for_progress(ranks[0])
    ranks[1].send_signal(signal.SIGTERM)
    assert [status(rank) for rank in ranks] == [75, 75]
    ep.Simulation.from_file("ring.toml", device="cpu").run("out")
    assert outputs(tmp_path / "out") == expected
