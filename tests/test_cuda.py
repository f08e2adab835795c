"""The CUDA path without a GPU: NVRTC compiles it, and the same source runs on the host under the real launch code."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from emulated_gpu import EmulatedGpu
from helpers import command, everything, ring
from torch.utils._python_dispatch import TorchDispatchMode

import torchepld as ep
from torchepld.energy.hamiltonian import Hamiltonian
from torchepld.engines import choose
from torchepld.engines.base import Job, Unavailable
from torchepld.engines.cpu.compiler import load_library
from torchepld.engines.cuda.engine import CudaEngine, cuda_source
from torchepld.engines.cuda.runtime import compile_image
from torchepld.engines.kernels.sitecode import SiteCode
from torchepld.engines.reference import TorchEngine
from torchepld.measure.observables import Observables
from torchepld.sampling.initial import Start
from torchepld.terms.lowering import lower

HERE = Path(__file__).parent
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="NVIDIA's bindings and the emulation need Linux")


def make_job(model, members=1, dtype=torch.float64, device="cpu", **run):
    system = lower(model, members)
    return Job(system, system.sweep.select(), ep.Run(seed=5, **run), torch.device(device), dtype)


def trajectory(engine):
    job = engine.job
    engine.load(Start(job.system, ep.Initial()).state(job.members, 0, job.device))
    return torch.cat(
        [part.flatten() for part in (engine.advance(0, 3, [1, 3]), engine.advance(3, 4, [5]), engine.read())]
    )


VARIANTS = [
    pytest.param(ring(T=0.3), 29, {}, True, 1e-5, id="many members share a block"),
    pytest.param(ring(201, T=0.3), 2, {}, True, 1e-5, id="one member fills a block"),
    pytest.param(ring(263, T=0.3), 3, {}, False, 1e-5, id="staged"),
    pytest.param(ring(T=0.3), 3, {"dtype": torch.float32}, True, 1e-5, id="float32"),
    pytest.param(ring([19, 15], kind="square"), 1, {"integrator": "midpoint"}, False, 1e-10, id="staged midpoint"),
    pytest.param(everything(), 3, {}, True, 1e-10, id="every term"),
    pytest.param(
        everything("0.2 + t"), 2, {"integrator": "midpoint", "dtype": torch.float32}, True, 1e-4, id="every term, warm"
    ),
    pytest.param(ring(7, T=0.3, noise="quantum-thermal"), 2, {}, True, 1e-5, id="coloured noise"),
    pytest.param(ring(257, T=0.3, noise="quantum-thermal"), 1, {}, False, 1e-5, id="coloured noise, staged"),
    pytest.param(ring(3, spin=1.5, more=[ep.Gilbert("G", 0.3)]), 1, {}, True, 1e-10, id="dense friction"),
]


@pytest.mark.parametrize(("model", "members", "options", "resident", "tolerance"), VARIANTS)
def test_the_emulated_kernels_match_the_torch_engine(model, members, options, resident, tolerance):
    job = make_job(model, members, **options)
    engine = CudaEngine(job, EmulatedGpu())
    engine.steps_per_launch = 2
    assert engine.resident == resident
    assert (trajectory(engine) - trajectory(TorchEngine(job))).abs().max() < tolerance


def test_a_resident_kernel_takes_many_steps_per_launch():
    engine = CudaEngine(make_job(ring(T=0.3)), gpu := EmulatedGpu())
    trajectory(engine)
    assert gpu.driver.launches == 2


@pytest.mark.parametrize("architecture", [80, 90])
@pytest.mark.parametrize(
    ("model", "members", "options", "resident", "tolerance"), [VARIANTS[n] for n in (0, 3, 4, 5, 6, 7, 9)]
)
def test_nvrtc_compiles_both_kernels(model, members, options, resident, tolerance, architecture):
    image, log = compile_image(cuda_source(SiteCode(make_job(model, members, **options))), architecture)
    assert image.startswith(b"\x7fELF") and "'resident'" in log and "'staged'" in log
    if options == {"dtype": torch.float32}:
        assert re.findall(r"(\d+) bytes (?:spill|stack)", log) == ["0"] * 6


def test_the_emulation_catches_a_removed_barrier_and_so_does_the_trial():
    job = make_job(ring(T=0.3), 3)
    broken = CudaEngine(job, EmulatedGpu(("      __syncthreads();", "")))
    assert not (trajectory(broken) - trajectory(TorchEngine(job))).abs().max() < 1e-3
    choose._proven.clear()
    with pytest.raises(Unavailable, match="disagrees"):
        choose.proven(broken)
    sound = CudaEngine(job, EmulatedGpu())
    assert choose.proven(sound) is sound


@pytest.mark.parametrize(
    "damage",
    [("a.numbers[pass * NUMBERS + j]", "a.numbers[j]"), ("      __syncthreads();", "if (active) __syncthreads();")],
)
def test_a_kernel_that_fails_its_trial_is_not_used(monkeypatch, damage):
    choose._proven.clear()
    monkeypatch.setattr(choose, "fused_engine", lambda job: choose.proven(CudaEngine(job, EmulatedGpu(damage))))
    with pytest.warns(ep.EpldWarning, match="torch engine"):
        assert ep.Simulation(ring(T=0.3), device="cpu").engine.startswith("torch, because")
    with pytest.raises(ep.RunError, match=r"disagrees|cuLaunchKernel"):
        ep.Simulation(ring(T=0.3), device="cpu", backend="fused")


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
            HERE / "cuda_driver_stub.c",
            "-o",
            tmp_path / "libcuda.so.1",
            "-ldl",
        ],
        check=True,
    )
    script = """
import torch, types
from torchepld.engines.cuda.engine import Arguments
from torchepld.engines.cuda.runtime import Gpu
torch.cuda.get_device_capability = lambda device: (8, 0)
torch.cuda.current_stream = lambda device: types.SimpleNamespace(cuda_stream=99)
gpu = Gpu(torch.device("cuda", 2))
function = gpu.function('extern "C" __global__ void resident() {}', "resident")
with gpu.current():
    gpu.launch(function, (5, 64, 1024), Arguments(members=3, last=25))
"""
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"LD_LIBRARY_PATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    launch = "launch 8 grid 5 1 1 block 64 1 1 shared 1024 stream 99 members 3 last 25 extra 0"
    expected = ["init 0", "push 142", "load ELF", "function 7 resident", "pop", "push 142", launch, "pop"]
    assert list(dict.fromkeys(done.stdout.splitlines()[:-3])) + done.stdout.splitlines()[-3:] == expected, done.stderr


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
                observables.measure(frames, job.half_step_times(0, 0), observables.detailed)
        assert frames.device.type == engine.read().device.type == "meta"


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_asking_for_a_missing_gpu_says_why(capsys, tmp_path):
    assert command("run", "ring", "--device", "cuda", "--out", tmp_path) == 2
    assert re.search("--device: cuda is not available: (torch|no GPU)", capsys.readouterr().err)


def test_the_printed_kernels_compile_as_they_stand(capsys):
    assert command("show", "ring", "--source", "cuda", "--dtype", "float32") == 0
    assert compile_image(capsys.readouterr().out, 80)[0]
    assert command("show", "ring", "--source", "cpu") == 0
    assert load_library(capsys.readouterr().out).lanes() >= 2
