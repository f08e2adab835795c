"""The CUDA path without a GPU: its source runs on the host under the real launch code."""

import os
import re
import subprocess
import sys

import pytest
import torch
from combinations import random_model
from cuda_models import BOTH, VARIANTS, make_job, springs
from emulated_gpu import DATA_RACE, EmulatedGpu
from helpers import ROOT, command, everything, ring
from torch.utils._python_dispatch import TorchDispatchMode

import torchepld as ep
from torchepld.energy.hamiltonian import Hamiltonian
from torchepld.engines import choose
from torchepld.engines.base import Unavailable
from torchepld.engines.cuda import trial
from torchepld.engines.cuda.engine import CudaEngine, resident_geometry
from torchepld.engines.cuda.runtime import Gpu, nvrtc_version
from torchepld.engines.kernels.site import KernelSite
from torchepld.engines.kernels.sitecode import SiteCode
from torchepld.engines.reference import TorchEngine
from torchepld.measure.observables import Observables
from torchepld.states.initial import Start

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="NVIDIA's bindings and the emulation need Linux")


def trajectory(engine):
    job = engine.job
    engine.load(Start(job.system, ep.Initial()).state(job.members, 0, job.device))
    return torch.cat(
        [part.flatten() for part in (engine.advance(0, 3, [1, 3]), engine.advance(3, 4, [5]), engine.read())]
    )


def emulated(job, kernel, **options):
    """A member that fits in a block gets the staged kernel from a device that says the resident one spills."""
    engine = CudaEngine(job, EmulatedGpu(spills={"resident": 8 * (kernel == "staged")}, **options))
    assert engine.resident == (kernel == "resident")
    return engine


def assert_matches_in_either_order(job, kernel, expected, tolerance):
    """Two threads that race give other bytes when their order is reversed."""
    engine = emulated(job, kernel)
    engine.steps_per_launch = 2
    found = trajectory(engine)
    assert (found - expected).abs().max() < tolerance
    engine.gpu.driver.reverse = True
    assert torch.equal(trajectory(engine), found)


@pytest.mark.parametrize("name", VARIANTS)
def test_the_emulated_kernels_match_the_torch_engine(name):
    model, members, options, kernels, tolerance = VARIANTS[name]
    job = make_job(model, members, **options)
    assert name != "long bonds" or SiteCode(job).looped_products
    expected = trajectory(TorchEngine(job))
    for kernel in kernels:
        assert_matches_in_either_order(job, kernel, expected, tolerance)


@pytest.mark.parametrize(("seed", "integrator"), list(enumerate(["rk4", "midpoint", "split", "metropolis"])))
@pytest.mark.filterwarnings("ignore:.*.*(is not used in any formula|cross an open edge)")
def test_so_they_do_on_random_models(seed, integrator):
    job = make_job(random_model(seed, integrator), 2, integrator=integrator)
    kernel = "resident" if resident_geometry(SiteCode(job)) else "staged"
    assert_matches_in_either_order(job, kernel, trajectory(TorchEngine(job)), 1e-5)


def launches(engine, steps):
    engine.load(Start(engine.job.system, ep.Initial()).state(engine.job.members, 0, engine.job.device))
    before = engine.gpu.driver.launches
    engine.advance(0, steps, [1, steps])
    return engine.gpu.driver.launches - before


@pytest.mark.parametrize("sites", [10, 263])
def test_launches_grow_with_neither_members_nor_steps(sites, monkeypatch):
    # So that a watchdog allows one step.
    monkeypatch.setattr("torchepld.engines.cuda.engine.MAX_STATEMENTS_PER_LAUNCH", 1)
    for members, steps in ((1, 2), (5, 9)):
        job = make_job(ring(sites, T=0.3), members)
        assert launches(CudaEngine(job, EmulatedGpu()), steps) == 1
    assert launches(CudaEngine(job, EmulatedGpu(watchdog=True)), 3) == 3


def test_host_stages_cost_a_launch_each():
    engine = CudaEngine(make_job(*VARIANTS["host stages"][:2]), EmulatedGpu())
    assert launches(engine, 3) == 3 * (4 + 1)


@pytest.mark.parametrize("device_has", [{"cooperative": False}, {"granted": 2}])
def test_without_cooperation_each_stage_is_a_launch_with_the_same_result(device_has):
    job = make_job(ring(263, T=0.3), 3)
    engine = CudaEngine(job, EmulatedGpu(**device_has))
    assert torch.equal(trajectory(engine), trajectory(CudaEngine(job, EmulatedGpu())))
    assert launches(engine, 3) == 1 + 3 * 4


@pytest.mark.parametrize(
    ("sites", "spills", "compiled", "resident"),
    [
        (10, {}, ["resident"], True),
        (263, {}, ["staged"], False),
        (10, {"resident": 64, "staged": 8}, ["resident", "staged"], False),
        (10, {"resident": 64, "staged": 64}, ["resident", "staged"], True),
    ],
)
def test_a_second_kernel_is_compiled_only_if_the_first_spills(sites, spills, compiled, resident):
    job = make_job(ring(sites, T=0.3))
    engine = CudaEngine(job, EmulatedGpu(spills=spills))
    assert (engine.gpu.driver.loaded, engine.resident) == (compiled, resident)
    assert (trajectory(engine) - trajectory(TorchEngine(job))).abs().max() < 1e-5


BLOCK_BARRIER = "      __syncthreads();"


@pytest.mark.parametrize(("sites", "barrier"), [(10, BLOCK_BARRIER), (263, "wait_for_grid(a.arrivals)")])
def test_the_emulation_catches_a_removed_barrier_and_so_does_the_trial(sites, barrier):
    job = make_job(ring(sites, T=0.3), 3)
    with pytest.raises(Unavailable, match=f"failed with {DATA_RACE}"):
        trajectory(CudaEngine(job, EmulatedGpu((barrier, ""))))
    broken = CudaEngine(job, EmulatedGpu((barrier, ""), reports_races=False))
    assert not (trajectory(broken) - trajectory(TorchEngine(job))).abs().max() < 1e-3
    trial.passed.clear()
    with pytest.raises(Unavailable, match="disagrees"):
        trial.proven(broken)
    sound = CudaEngine(job, EmulatedGpu())
    assert trial.proven(sound) is sound


@pytest.mark.parametrize("kernel", BOTH)
def test_the_emulation_catches_a_race_that_changes_no_number(kernel, monkeypatch):
    """Every stage stores the constant PRESENCE again, while a neighbour reads it."""
    share = KernelSite.share
    monkeypatch.setattr(KernelSite, "share", lambda site, with_presence: share(site, True))
    job = make_job(springs(), 29, integrator="split")
    unwatched = emulated(job, kernel, reports_races=False)
    assert (trajectory(unwatched) - trajectory(TorchEngine(job))).abs().max() < 1e-5
    with pytest.raises(Unavailable, match=f"failed with {DATA_RACE}"):
        trajectory(emulated(job, kernel))


@pytest.mark.parametrize(
    ("kernel", "damage"),
    [
        ("resident", ("step = a.step + n;", "step = n;")),
        ("resident", ("step = a.step + n;", "step = unsigned(a.step + n);")),
        ("staged", ("step = a.step + n;", "step = a.step;")),
        ("resident", ("me.n = int(a.first) / stage_count;", "me.n = 0;")),
        ("staged", ("(a.frame_of[me.n] * a.units", "(0 * a.units")),
        ("resident", ("(a.frame_of[me.n] * a.units", "((me.n < 2 ? me.n : 2) * a.units")),
        ("resident", ("StoreSite{me}", "LoadSite{me}")),
    ],
)
def test_the_trial_catches_a_wrong_step_or_frame(kernel, damage):
    trial.passed.clear()
    job = make_job(ring(T=0.3), 3)
    with pytest.raises(Unavailable, match="disagrees"):
        trial.proven(emulated(job, kernel, damage=damage, reports_races=False))


def test_the_trial_asks_for_no_value_beyond_its_own_few_steps():
    times = []

    def field(t):
        times.append(t)
        return 0.1 * t

    engine = emulated(make_job(ring(T=0.3, more=[ep.Onsite("Sx", field)]), dt=0.01), "resident")
    trial.passed.clear()
    times.clear()
    trial.proven(engine)
    assert max(times) == pytest.approx(0.01 * trial.STEPS)
    assert (trajectory(engine) - trajectory(TorchEngine(engine.job))).abs().max() < 1e-5


@pytest.mark.parametrize(
    "damage", [("a.numbers[pass * NUMBERS + j]", "a.numbers[j]"), (BLOCK_BARRIER, "if (active) __syncthreads();")]
)
def test_a_kernel_that_fails_its_trial_is_not_used(monkeypatch, damage):
    trial.passed.clear()
    monkeypatch.setattr(choose, "fused_engine", lambda job: trial.proven(CudaEngine(job, EmulatedGpu(damage))))
    with pytest.warns(ep.EpldWarning, match="torch engine"):
        assert ep.Simulation(ring(T=0.3), device="cpu").engine.startswith("torch, because")
    with pytest.raises(ep.RunError, match=r"disagrees|cuLaunchKernel"):
        ep.Simulation(ring(T=0.3), device="cpu", backend="fused")


@pytest.mark.parametrize(("version", "advice"), [("12.8", '"cuda-bindings==12.*"'), (None, "cuda-bindings`")])
def test_missing_bindings_name_the_version_that_suits_torch(monkeypatch, version, advice):
    monkeypatch.setitem(sys.modules, "cuda.bindings.driver", None)
    monkeypatch.setattr(torch.version, "cuda", version)
    with pytest.raises(Unavailable, match=re.escape(f"pip install {advice}")):
        Gpu(torch.device("cuda"))


def test_bindings_of_another_cuda_than_torchs_are_named(monkeypatch):
    def without_library():
        raise RuntimeError("Failure finding libnvrtc.so\nin many places")

    monkeypatch.setattr("cuda.bindings.nvrtc.nvrtcVersion", without_library)
    monkeypatch.setattr(torch.version, "cuda", "11.8")
    with pytest.raises(Unavailable, match=r'libnvrtc.so; cuda-bindings .* CUDA 11.8, .*"cuda-bindings==11\.\*"'):
        nvrtc_version()


def test_a_checkpoint_moves_between_the_engines(monkeypatch, tmp_path, device):
    def run(steps, out, **options):
        return (
            ep.Simulation(ring(T=0.3, noise="quantum-thermal"), ep.Run(steps=steps, ensembles=2), **options)
            .run(out)
            .state
        )

    unbroken = run(30, None, device="cpu")
    run(10, tmp_path, device="cpu")
    with monkeypatch.context() as patch:
        if device == "cpu":
            patch.setattr(choose, "fused_engine", lambda job: CudaEngine(job, EmulatedGpu()))
        run(20, tmp_path, device=device)
    assert (run(30, tmp_path, device="cpu") - unbroken).abs().max() < 1e-12


def test_the_real_bindings_pass_our_calls_on_as_cuda_h_declares_them(tmp_path):
    subprocess.run(
        [
            "cc",
            "-shared",
            "-fPIC",
            "-Wl,-soname,libcuda.so.1",
            ROOT / "tests" / "support" / "cuda_driver_stub.c",
            "-o",
            tmp_path / "libcuda.so.1",
            "-ldl",
        ],
        check=True,
    )
    script = """
import pytest, torch, types
from torchepld.engines.cuda.engine import Arguments
from torchepld.engines.cuda.runtime import CooperationRefused, Geometry, Gpu
torch.cuda.get_device_capability = lambda device: (8, 0)
torch.cuda.current_stream = lambda device: types.SimpleNamespace(cuda_stream=99)
gpu = Gpu(torch.device("cuda", 2))
function = gpu.function('extern "C" __global__ void resident() {}', "resident")
assert (gpu.local_bytes(function), gpu.cooperating_blocks(function, 128), gpu.has_watchdog) == (24, 216, False)
with gpu.current():
    gpu.launch(function, Geometry(5, 64, 1024), Arguments(members=3))
    gpu.launch(function, Geometry(216, 128, 0), Arguments(members=4, show=1), cooperative=True)
    with pytest.raises(CooperationRefused):
        gpu.launch(function, Geometry(217, 128, 0), Arguments(), cooperative=True)
"""
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"LD_LIBRARY_PATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    in_context = [
        ["load ELF", "function 7 resident"],
        ["function 8 attribute 3"],
        ["occupancy 8 threads 128 shared 0"],
        [
            "launch 8 grid 5 1 1 block 64 1 1 shared 1024 stream 99 members 3 show 0 extra 0",
            "cooperative launch 8 grid 216 1 1 block 128 1 1 shared 0 stream 99 members 4 show 1 extra 0",
        ],
    ]
    lines = done.stdout.splitlines()
    assert done.returncode == 0 and lines[0] == "init 0", done.stderr
    assert [line for line in lines if line.startswith("device")] == [f"device 42 attribute {n}" for n in (17, 95, 16)]
    calls = [line for line in lines if not line.startswith(("init", "device"))]  # NVRTC also initialises the driver
    assert calls == [line for group in in_context for line in ("push 142", *group, "pop")]


class OneDevice(TorchDispatchMode):
    """Refuses what CUDA would: an operation on tensors of two devices, other than a copy or an index."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [x for x in torch.utils._pytree.tree_leaves(args) if isinstance(x, torch.Tensor) and x.ndim]
        assert len({x.device for x in tensors}) < 2 or re.search(r"copy|index\.Tensor", str(function)), function
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("chart", ["amplitudes", "angles"])
def test_no_tensor_strays_and_no_step_asks_the_host(chart, monkeypatch):
    """The meta device holds no numbers, so reading one back raises."""
    waves = ep.Phonon("Sz", coupling="0.1 * k", frequency="1 + k", damping=0.1, drive="t")
    dense = ep.GlobalPhonons("Sx", coupling=torch.ones(2, 4, 1), frequency=1)
    for model in (everything(0.1), ring(4, T=0.1, noise="quantum", more=[waves, dense])):
        job = make_job(model, 2, device="meta", chart=chart)
        with OneDevice():
            engine = TorchEngine(job)
            engine.load(Start(job.system, ep.Initial(phonons="rest")).state(job.members, 0, job.device))
            frames = engine.advance(0, 1, [1])
            observables = Observables(
                Hamiltonian(job.system, job.members, job.device),
                ep.Record(operators=["Sx"], q=[[0] * model.lattice.dimensions]),
            )
            with pytest.raises(NotImplementedError, match="copy out of meta"):  # only the last line goes to the host
                observables.measure(frames, engine.half_step_times(0, 0), observables.detailed)
        assert frames.device.type == engine.read().device.type == "meta"


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_asking_for_a_missing_gpu_says_why(capsys, tmp_path):
    assert command("run", "ring", "--device", "cuda", "--out", tmp_path) == 2
    assert re.search("--device: cuda is not available: (torch|no GPU)", capsys.readouterr().err)
