"""Every feature on a pretend CUDA device: no misplaced tensor, the right numbers, and a sensible choice of device."""

import gpu_calls
import numpy as np
import pandas as pd
import pytest
import torch
from emulated_gpu import EmulatedGpu
from helpers import command, ring
from pretend_cuda import pretend_cuda

import torchepld as ep
from torchepld.cli import selftest as selftest_command
from torchepld.engines.base import Unavailable
from torchepld.engines.cuda import engine as cuda_engine
from torchepld.engines.cuda import trial
from torchepld.model.model import TERMS
from torchepld.simulation import footprint
from torchepld.validation import selftest
from torchepld.validation.selftest_models import MODELS

pytestmark = pytest.mark.filterwarnings("ignore:The (run|point)", "ignore:bath.temperature is above 0 where nothing")
CUDA = torch.device("cuda", 0)
CASES = list(selftest.cases())


@pytest.fixture
def gpu(monkeypatch):
    """Tensors on the pretend device, and the real CUDA source on the emulated driver."""
    emulated = EmulatedGpu()
    monkeypatch.setattr(cuda_engine, "open_gpu", lambda device: emulated)
    monkeypatch.setattr(trial, "passed", set())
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
        simulation._stepper.chunk_length = 10**6
        before = gpu.counts.total() + gpu.driver.launches
        simulation.run()
        return gpu.counts.total() + gpu.driver.launches - before

    work(3, 2)  # the kernel's trial leaves some indices on the device
    assert work(3, 2) == work(27, 2) == work(3, 30)


@pytest.mark.parametrize("integrator", ["rk4", "split", "metropolis"])
@pytest.mark.parametrize("name", ["dipolar forces", "collective phonons"])
def test_a_step_through_the_host_neither_uploads_nor_waits(name, integrator):
    counts = gpu_calls.per_step(name, integrator)
    assert counts["calls"] > 0
    assert counts["uploads"] == counts["waits"] == 0


def test_a_tempering_swap_neither_uploads_nor_waits():
    counts = gpu_calls.per_swap()
    assert counts["launches"] == 1
    assert counts["uploads"] == counts["waits"] == 0


@pytest.mark.parametrize("name", ["the paper's ring", "dipolar forces", "collective phonons"])
def test_more_samples_in_a_batch_cost_no_more_calls(name, monkeypatch):
    monkeypatch.setattr(footprint, "MAX_BATCH_NUMBERS", 1)  # a CPU would now take one frame at a time
    model = MODELS[name][0](6)
    assert gpu_calls.counts_per(model, 16, sample_every=1) == gpu_calls.counts_per(model, 16, sample_every=1000)


def test_samples_of_an_extra_energy_cost_no_waits():
    counts = gpu_calls.counts_per(BATCHED["extra energy"], 2, sample_every=1)
    assert counts["waits"] == 0


def many_frames(model, device, **options):
    run = ep.Run(dt=0.02, steps=24, sample_every=1, ensembles=2, **options)
    simulation = ep.Simulation(model, run, record=ep.Record(q=[[0] * model.lattice.dimensions]), device=device)
    simulation._stepper.chunk_length = 10**6  # one chunk, and so one batch
    return simulation.run()


def with_normal_modes():
    bond = ep.Bond("dot(S_i, S_j) + stretch**2 + 0.1 * cos(t) * stretch * Sz_i * Sz_j", shell=1)
    atoms = ep.Vibrations(mass=1, components="x", damping="0.1 * w")
    return ep.Model(ep.Lattice("chain", 5), ep.Site(0.5), [bond, atoms], bath=ep.Bath(0.2))


BATCHED = {
    "dipoles": MODELS["dipolar forces"][0](6),
    "collective phonons": MODELS["collective phonons"][0](6),
    "driven waves": ring(5, T=0.2, more=[ep.Phonon("Sx", coupling="0.1 * k", frequency="1 + k", drive="sin(9 * t)")]),
    "normal modes": with_normal_modes(),
    "dense matrices": ep.Model(ep.Lattice("chain", 300), ep.Site(2.5), [ep.Onsite("O43 + O4m1 + Sx + O22")]),
    "extra energy": ring(3, T=0.2, more=[ep.ExtraEnergy(lambda state, t: t * state[..., 6].square().sum(1))]),
}


@pytest.mark.parametrize("name", BATCHED)
def test_a_batch_is_measured_as_the_cpu_measures_it(gpu, name):
    found, expected = (many_frames(BATCHED[name], device) for device in ("cuda", "cpu"))
    pd.testing.assert_frame_equal(found.series, expected.series, rtol=1e-9, atol=1e-12)
    pd.testing.assert_frame_equal(found.thermodynamics, expected.thermodynamics, rtol=1e-6, atol=1e-10)


def test_swaps_on_the_gpu_are_those_of_the_cpu(gpu):
    model = ring(3, T="heat", heat=[0.2, 0.3, 0.5, 2])
    found, expected = (many_frames(model, device, tempering="heat") for device in ("cuda", "cpu"))
    assert 0 < expected.swap_rates.swap_rate.mean() < 1
    pd.testing.assert_frame_equal(found.swap_rates, expected.swap_rates)
    pd.testing.assert_frame_equal(found.series, expected.series, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", ["the paper's ring", "dipolar forces", "clusters, disorder"])
def test_batches_fit_in_a_small_gpu(name, monkeypatch):
    monkeypatch.setattr(footprint, "MAX_BATCH_NUMBERS", 1)
    with gpu_calls.idle_gpu(capacity=3e7) as device:
        run = ep.Run(steps=120, sample_every=1, ensembles=8)
        simulation = ep.Simulation(MODELS[name][0](40), run, device="cuda")
        simulation._stepper.chunk_length = 10**6
        simulation.run()
    assert 1 < simulation._stepper.max_frames < 120
    assert device.peak < 3e7 / 2


def test_a_batch_that_does_not_fit_is_measured_in_halves(monkeypatch):
    """The 63 recorded generators of a spin 7/2 take several times the memory of its energy."""
    monkeypatch.setattr(footprint, "MAX_BATCH_NUMBERS", 1)
    monkeypatch.setattr(footprint, "GPU_BATCH_MEMORY_FRACTION", 4)
    model = ep.Model(ep.Lattice("chain", 64), ep.Site(3.5), [ep.Bond("Sz_i * Sz_j", shell=1)])
    run, record = ep.Run(steps=40, sample_every=1, ensembles=8), ep.Record(series=2, operators=["G"])
    with gpu_calls.idle_gpu(capacity=2e7):
        simulation = ep.Simulation(model, run, record=record, device="cuda")
        simulation._stepper.chunk_length = 10**6
        results = simulation.run()
    assert simulation._observables._max_frames_on_gpu < 40
    assert results._parts["averages"].metadata["count"] == 41


@pytest.mark.parametrize(
    ("preset", "shortened"),
    [
        ("relaxation", {"run.steps": 60, "run.sample_every": 10}),
        ("thermodynamics", {"run.thermalize": 4, "run.steps": 8, "run.sample_every": 2, "run.ensembles": 1}),
    ],
)
def test_the_presets_give_the_cpus_results(gpu, preset, shortened):
    found, expected = (ep.Simulation.from_file(preset, shortened, device=device).run() for device in ("cuda", "cpu"))
    assert gpu.driver.launches
    assert torch.equal(found.state, expected.state)
    assert np.allclose(found.thermodynamics.energy, expected.thermodynamics.energy, rtol=1e-12, atol=0)


def test_a_gpu_that_is_slow_in_float64_says_so(gpu, monkeypatch):
    monkeypatch.setattr(cuda_engine, "open_gpu", lambda device: EmulatedGpu(float64_slowdown=64))
    for backend in ("fused", "torch"):
        with pytest.warns(ep.EpldWarning, match="float64 at 1/64 .* --dtype float32"):
            ep.Simulation(ring(), device="cuda", backend=backend)
    assert ep.Simulation(ring(), device="cuda", dtype="float32").engine == "fused CUDA"  # a warning would raise


def test_auto_leaves_a_small_model_that_is_not_local_on_the_cpu(gpu):
    def engine(members):
        return ep.Simulation(MODELS["dipolar forces"][0](6), ep.Run(ensembles=members)).engine

    assert engine(40).startswith("fused CPU, because 960 sites in all are too few")
    assert engine(171) == "fused CUDA"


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
