"""What a process makes of its surroundings on a cluster: variables, GPUs, control groups, locks and signals."""

import fcntl
import os
import subprocess
import sys

import pytest
import torch
from helpers import command, ring
from pretend_cuda import pretend_cuda

import torchepld as ep
from torchepld import cli, launch
from torchepld.engines import memory
from torchepld.engines.choose import choose_device
from torchepld.results import checkpoint
from torchepld.results.folder import MARKER, claim
from torchepld.results.header import Header, Share


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"WORLD_SIZE": ""}, (0, 1)),
        ({"RANK": "", "WORLD_SIZE": "4"}, (0, 1)),
        ({"SLURM_PROCID": "2", "SLURM_NTASKS": "4"}, (0, 1)),
        ({"RANK": "2", "WORLD_SIZE": "", "SLURM_STEP_NUM_TASKS": "4"}, (2, 4)),
        ({"RANK": "2", "WORLD_SIZE": "3", "SLURM_NTASKS": "8"}, (2, 3)),
        ({"RANK": "2", "WORLD_SIZE": ""}, "WORLD_SIZE: RANK is 2"),
        ({"RANK": "0", "WORLD_SIZE": "four"}, "WORLD_SIZE: this environment variable is 'four'"),
        ({"RANK": "0", "WORLD_SIZE": "2"}, "MASTER_ADDR"),
    ],
)
def test_the_launchers_variables(variables, expected, monkeypatch, capsys, tmp_path):
    for name in ("RANK", "WORLD_SIZE", "SLURM_NTASKS", "SLURM_STEP_NUM_TASKS", "MASTER_ADDR"):
        monkeypatch.delenv(name, raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    if isinstance(expected, tuple):
        assert launch.rank_and_size() == expected
    else:
        assert command("run", "ring", "--out", tmp_path) == 2 and expected in capsys.readouterr().err


def test_a_rank_takes_its_own_gpu_whichever_is_current():
    with pretend_cuda(gpus=4):
        for rank in range(6):
            torch.cuda.set_device(rank % 4)
            assert choose_device("auto", rank).index == choose_device("cuda").index == rank % 4


@pytest.mark.parametrize(
    ("line", "mount", "limit", "usage", "cache"),
    [
        ("0::/slurm/job_7/step_0/task_1", "", "memory.max", "memory.current", ""),
        ("4:memory:/slurm/job_7/step_0/task_1", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
def test_the_tightest_of_nested_control_groups_counts(tmp_path, line, mount, limit, usage, cache):
    (tmp_path / "cgroup").write_text(f"5:cpu,cpuacct:/other\n{line}\n")
    for group, most, used in (("", 9000, 5000), ("job_7", 4000, 1500), ("job_7/step_0/task_1", "max", 700)):
        (folder := tmp_path / mount / "slurm" / group).mkdir(parents=True)
        (folder / limit).write_text(f"{most}\n")
        (folder / usage).write_text(f"{used}\n")
        (folder / "memory.stat").write_text(f"anon 1\n{cache}active_file 100\n{cache}inactive_file 200\n")
    assert memory.cgroup_room(tmp_path / "cgroup", tmp_path) == 4000 - 1500 + 300


def test_a_run_must_fit_in_what_is_free_on_the_gpu_and_on_the_host(monkeypatch):
    def build():
        return ep.Simulation(ring(20_000), device="cuda", backend="torch")

    with pretend_cuda(capacity=2e8):
        build()
        hog = torch.empty(195 * 10**6, dtype=torch.uint8, device="cuda")
        with pytest.raises(ep.InputError, match=r"cuda:0 has [45]\S* MB free"):
            build()
        del hog
        monkeypatch.setattr(memory, "cgroup_room", lambda: 10**6)
        with pytest.raises(ep.InputError, match="cpu has 1 MB free"):
            build()


@pytest.mark.parametrize("fail", [lambda: torch.empty(2**58, dtype=torch.uint8), lambda: torch.empty(9, device="cuda")])
def test_running_out_of_memory_gives_no_traceback(fail, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(ep.Simulation, "from_file", lambda *_, **__: fail())
    with pretend_cuda(capacity=0):
        assert command("run", "ring", "--out", tmp_path) == 1
    assert "out of memory. Lower" in capsys.readouterr().err


def test_the_lock_is_posix_and_outlasts_a_second_claim_in_its_process(tmp_path):
    script = f"import fcntl; fcntl.lockf(open({str(tmp_path / MARKER)!r}, 'a'), {fcntl.LOCK_EX | fcntl.LOCK_NB})"

    def is_locked():
        return subprocess.run([sys.executable, "-S", "-c", script], capture_output=True).returncode != 0

    with claim(tmp_path):
        with pytest.raises(ep.InputError, match="another process"), claim(tmp_path / "."):
            pass
        assert is_locked()
    assert not is_locked()


@pytest.mark.parametrize(("verb", "status", "resumes"), [("run", 75, True), ("modes", 1, False)])
def test_only_a_run_promises_to_resume(verb, status, resumes, monkeypatch, capfd):
    monkeypatch.setattr(os, "_exit", sys.exit)
    monkeypatch.setattr(cli, "_import_command", lambda name: os.kill(os.getpid(), 15))
    with pytest.raises(SystemExit, match=str(status)):
        command(verb, "ring")
    assert ("to go on" in capfd.readouterr().err) == resumes


def test_joined_shares_lie_in_a_file_and_any_members_are_read_alone(tmp_path, monkeypatch):
    results = ep.Simulation(ring(4), ep.Run(steps=5, ensembles=5), device="cpu").run(tmp_path)
    store = checkpoint.Store(tmp_path, Header)
    whole = store.read()
    shares = [Share(store.share_name("a", n), first, 3 - n) for n, first in enumerate((0, 3))]
    for share in shares:
        store.write_share(share.file, whole.select(slice(share.first, share.first + share.count)))
    store.write(whole, shares)
    monkeypatch.setattr(checkpoint, "SPILL_BYTES", 1000)
    joined = store.read().parts["state"].arrays["values"]
    assert type(joined.base).__name__ == "memmap" and (joined == results.state.numpy()).all()
    across = store.read_members(store.newest, slice(2, 4))
    assert across.header.first_member == 2 and (across.arrays["state.values"] == joined[2:4]).all()
