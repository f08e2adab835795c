"""Real processes: killed at random moments, signalled, and joined as Gloo ranks on loopback."""

import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import time

import psutil
import pytest
from helpers import RING_FILE, SPECTRUM, outputs, start_process

import torchepld as ep

pytestmark = pytest.mark.filterwarnings("ignore:The (run|point)")  # short runs are doubted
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


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def rank_environments(count):
    common = os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(free_port()),
        "WORLD_SIZE": str(count),
        "GLOO_SOCKET_IFNAME": socket.if_indextoname(1),
    }
    return [common | {"RANK": str(rank)} for rank in range(count)]


def start_ranks(count):
    return [start(env=environment) for environment in rank_environments(count)]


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
    expected, moments = job(60_000), random.Random(0)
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


def test_ranks_save_and_stop_when_torchrun_dies_and_idle_ranks_change_nothing(job, tmp_path):
    expected = job(40_000, ensembles=1)
    words = ["--nproc-per-node", 3, "--master-addr", "127.0.0.1", "--master-port", free_port(), "-m", "quick"]
    words += ["run", "ring.toml", "--out", "out", "--device", "cpu"]
    launcher = start_process(
        "torch.distributed.run", *words, env=os.environ | {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}
    )
    wait_for_progress(launcher)
    ranks = psutil.Process(launcher.pid).children()
    launcher.send_signal(signal.SIGUSR1)
    _, errors = launcher.communicate(timeout=200)  # until the ranks have closed the pipes too
    assert len(ranks) == 3 and "Stopped by the end of torchrun" in errors and "Traceback" not in errors
    assert not ep.load("out").finished
    ep.Simulation.from_file("ring.toml", device="cpu").run("out")
    assert outputs(tmp_path / "out") == expected


def test_a_killed_rank_loses_nothing_and_any_number_of_ranks_resumes(job, tmp_path):
    expected = job(40_000)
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


KEEPS_ITS_SIMULATION = """
import atexit, weakref
import torch.distributed as dist
import torchepld as ep

atexit.register(lambda: print("ended" if group() is None else "alive"))  # the first in is the last to run
model = ep.Model(ep.Lattice("chain", 4), ep.Site(0.5), [ep.Bond("dot(S_i, S_j)", -1, shell=1)])
simulation = ep.Simulation(model, ep.Run(ensembles=2, dt=0.01), device="cpu", backend="torch", distributed=True)
simulation.advance(2)
group = weakref.ref(dist.group.WORLD)
"""


def test_the_group_that_a_script_never_opened_ends_before_python_does(tmp_path):
    """Gloo's threads end with their group. Left running, they abort the process at exit, but only now and then."""
    (tmp_path / "script.py").write_text(KEEPS_ITS_SIMULATION)
    for process in [start_process("script", cwd=tmp_path, env=environment) for environment in rank_environments(2)]:
        printed, errors = process.communicate(timeout=200)
        assert (process.returncode, printed) == (0, "ended\n"), errors


def test_a_run_whose_group_was_destroyed_says_so(tmp_path):
    (tmp_path / "script.py").write_text(KEEPS_ITS_SIMULATION + "dist.destroy_process_group()\nsimulation.advance(2)")
    for process in [start_process("script", cwd=tmp_path, env=environment) for environment in rank_environments(2)]:
        assert "Keep it until the last run has ended" in process.communicate(timeout=200)[1]


TEMPERED = """
import sys, warnings, torchepld as ep
warnings.simplefilter("ignore")
for steps, out in ((300, "out"), (700, "out"), (700, None)):
    simulation = ep.Simulation.from_file(sys.argv[1], {"run.steps": steps}, device="cpu", distributed=True)
    results = simulation.run(out)
print(results.series.query("step == 0")[["T", "member"]].values.tolist())
"""


def test_tempered_ranks_resume_with_and_without_a_common_folder(tmp_path):
    text = RING_FILE.replace("T = [0.2, 0.5]", "T = [0.4, 0.45, 0.5, 0.55]") + 'tempering = "T"\n'
    (file := tmp_path / "ring.toml").write_text(text)
    (tmp_path / "tempered.py").write_text(TEMPERED)
    (tmp_path / "elsewhere").mkdir()
    shutil.copy(tmp_path / "tempered.py", tmp_path / "elsewhere")

    def alone(steps, out):
        return ep.Simulation.from_file(file, {"run.steps": steps}, device="cpu").run(tmp_path / out)

    whole = alone(900, "whole")
    alone(100, "out")
    homes = tmp_path, tmp_path / "elsewhere", tmp_path
    ranks = [start_process("tempered", file, env=env, cwd=home) for env, home in zip(rank_environments(3), homes)]
    printed = [rank.communicate(timeout=200) for rank in ranks]
    assert [rank.returncode for rank in ranks] == [0] * 3, printed
    assert printed[1][0].strip() == "[[0.45, 1.0], [0.5, 0.0], [0.5, 1.0]]" and printed[0][0].count("[") == 9
    assert not (tmp_path / "elsewhere/out").exists()
    shares = sorted((tmp_path / "out").glob("checkpoint.*rank*.npz"))
    assert len(shares) == 6  # of the newest checkpoint and of the one before
    shares[-1].write_bytes(shares[-1].read_bytes()[:-200])
    with pytest.warns(ep.EpldWarning, match="damaged"):
        assert ep.load(tmp_path / "out").step == 300
        cut = alone(900, "out")
    assert cut.state.equal(whole.state) and cut.thermodynamics.equals(whole.thermodynamics)
    counts = cut._parts["tempering"].arrays["counts"]
    assert (counts == whole._parts["tempering"].arrays["counts"]).all() and counts[:6, 1].all()


@pytest.fixture
def two_hosts():
    """Network namespaces of this test's own, joined by one link."""
    names = [f"epld{os.getpid()}{side}" for side in "ab"]

    def ip(*words):
        return subprocess.run(["ip", *words], capture_output=True).returncode

    if not shutil.which("ip") or ip("netns", "add", names[0]):
        pytest.skip("network namespaces need root and iproute2")
    try:
        assert not ip("netns", "add", names[1])
        assert not ip("-n", names[0], "link", "add", "wire", "type", "veth", "peer", "name", "wire", "netns", names[1])
        for number, name in enumerate(names, 1):
            assert not ip("-n", name, "address", "add", f"10.77.0.{number}/24", "dev", "wire")
            assert not ip("-n", name, "link", "set", "wire", "up") and not ip("-n", name, "link", "set", "lo", "up")
        yield names, lambda: ip("-n", names[1], "link", "set", "wire", "down")
    finally:
        for name in names:
            ip("netns", "delete", name)


def test_a_lost_link_ends_every_rank_and_loses_nothing(job, two_hosts, tmp_path):
    expected, (names, cut_link) = job(40_000), two_hosts
    network = {"MASTER_ADDR": "10.77.0.1", "GLOO_SOCKET_IFNAME": "wire", "TORCHEPLD_TIMEOUT": "20"}
    words = [sys.executable, "-m", "quick", "run", "ring.toml", "--out", "out", "--device", "cpu"]
    ranks = [
        subprocess.Popen(["ip", "netns", "exec", name, *words], env=env | network, stderr=subprocess.PIPE, text=True)
        for name, env in zip(names, rank_environments(2))
    ]
    wait_for_progress(ranks[0])
    cut_link()
    for rank in ranks:
        assert "Lost contact with another rank" in rank.communicate(timeout=200)[1] and rank.returncode == 1
    ep.Simulation.from_file("ring.toml", device="cpu").run("out")
    assert outputs(tmp_path / "out") == expected
