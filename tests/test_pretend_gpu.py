"""Every feature on a pretend CUDA device: no misplaced tensor, the right numbers, and a sensible choice of device."""

import pytest
import torch
from emulated_gpu import EmulatedGpu
from helpers import command, ring
from pretend_cuda import pretend_cuda

import torchepld as ep
from torchepld.commands import selftest as selftest_command
from torchepld.engines import choose
from torchepld.engines.base import Unavailable
from torchepld.engines.cuda import engine as cuda_engine
from torchepld.terms.model import TERMS
from torchepld.validation import selftest

pytestmark = pytest.mark.filterwarnings("ignore:The (run|point)")
CUDA = torch.device("cuda", 0)
CASES = list(selftest.cases())


@pytest.fixture
def gpu(monkeypatch):
    """Tensors on the pretend device, and the real CUDA source on the emulated driver."""
    emulated = EmulatedGpu()
    monkeypatch.setattr(cuda_engine, "open_gpu", lambda device: emulated)
    monkeypatch.setattr(choose, "_proven", set())
    with pretend_cuda() as device:
        device.driver = emulated.driver
        yield device


def test_the_pretend_device_refuses_what_cuda_does(gpu):
    there, here = torch.ones(3, device="cuda"), torch.ones(3)
    for misuse in (lambda: there + here, lambda: torch.cat([here, there]), lambda: here[there.long()], there.numpy):
        with pytest.raises((RuntimeError, TypeError), match=r"same device|cpu\(\) first"):
            misuse()
    assert (there[here.long()] * here.sum()).device == torch.func.grad(torch.sum)(there).device == CUDA


def test_the_selftest_has_every_kind_of_term():
    assert {type(term) for case in CASES for term in case.model.terms} == set(TERMS) - {ep.ExtraEnergy}


def in_turn(cases):
    """Each model with one of its schemes. The engines' own tests compare the other pairs."""
    names = list(dict.fromkeys(case.name for case in cases))
    for number, name in enumerate(names):
        own = [case for case in cases if case.name == name]
        yield pytest.param(chosen := own[number % len(own)], id=f"{name}, {chosen.integrator}")


@pytest.mark.parametrize("case", list(in_turn(CASES)))
def test_every_feature_runs_on_the_gpu(gpu, case):
    assert selftest.check(case, CUDA, torch.float64, timed=False).fault == ""
    assert gpu.driver.launches and gpu.counts["calls"]


def test_the_report_names_a_wrong_kernel(gpu, monkeypatch, capsys):
    monkeypatch.setattr(selftest_command, "cases", lambda: CASES[:1])
    monkeypatch.setattr(selftest, "TIMED_SITES", {"cuda": 12})
    monkeypatch.setattr(selftest, "TIMED_SECONDS", 0)
    assert command("selftest") == 0 and "a pretend GPU (sm_80" in capsys.readouterr().out
    monkeypatch.setattr(cuda_engine.CudaEngine, "_run", lambda *_: None)
    assert command("selftest") == 1 and "FAILED: it disagrees" in capsys.readouterr().out


def test_starts_checkpoints_and_monte_carlo_on_the_gpu(gpu, tmp_path):
    def run(steps, out, device):
        model = ring(
            4, T=0.1, more=[ep.Onsite("Sx", lambda t: 0.1 * t), ep.ExtraEnergy(lambda y, t: 0 * y.sum((1, 2)))]
        )
        return ep.Simulation(model, ep.Run(steps=steps), backend="torch", device=device).run(out).state

    run(1, tmp_path, "cuda")
    assert torch.allclose(run(2, tmp_path, "cuda"), run(2, None, "cpu"), rtol=0, atol=1e-12)
    lowest = ep.Simulation(ring(2, g=0), initial=ep.Initial("ground"), backend="torch", device="cuda").energy()
    assert lowest.is_cuda and lowest.item() == pytest.approx(-1)
    assert ep.monte_carlo(selftest.paper_ring(6), sweeps=8, anneal=1, ensembles=3)["energy"].lt(0).all()


def test_calls_grow_neither_with_the_members_nor_with_the_steps_between_samples(gpu):
    def work(members, every):
        run = ep.Run(steps=2 * every, sample_every=every, ensembles=members)
        simulation = ep.Simulation(selftest.paper_ring(6), run, record=ep.Record(series=2), device="cuda")
        simulation._make_ready()
        simulation._stepper.pace = 10**6
        before = gpu.counts.total() + gpu.driver.launches
        simulation.run()
        return gpu.counts.total() + gpu.driver.launches - before

    work(3, 2)  # the kernel's trial leaves some indices on the device
    assert work(3, 2) == work(27, 2) == work(3, 30)


def test_auto_chooses_by_the_work_and_says_why(gpu, monkeypatch):
    def simulation(members, **options):
        return ep.Simulation(selftest.paper_ring(6), ep.Run(ensembles=members), **options)

    assert simulation(1).engine.startswith("fused CPU, because 12 sites in all are too few")
    assert simulation(1, device="cuda").engine == simulation(40).engine == "fused CUDA"
    assert simulation(40, backend="torch").state.is_cpu and simulation(400, backend="torch").state.is_cuda

    def missing(device):
        raise Unavailable("NVIDIA's bindings are missing")

    monkeypatch.setattr(cuda_engine, "open_gpu", missing)
    with pytest.warns(ep.EpldWarning, match="Using the CPU, because.*bindings"):
        assert simulation(40).engine.startswith("fused CPU, because the GPU's kernel cannot run")
