"""How often the host calls on a GPU, counted on the pretend device. The table of docs/gpu.md comes from

    python tests/support/gpu_calls.py

Each count is a difference between a longer and a shorter piece of work, so that the set-up drops out.
"""

import contextlib
import warnings
from collections import Counter

import pytest
import torch
from emulated_gpu import EmulatedGpu
from pretend_cuda import pretend_cuda

import torchepld as ep
from torchepld.engines.cuda import engine as cuda_engine
from torchepld.validation.selftest_models import MODELS, paper_ring

KINDS = ("launches", "calls", "uploads", "waits")
CELLS = 6


@contextlib.contextmanager
def idle_gpu(capacity=16e9):
    """A pretend device whose kernels are counted and not run, so that large runs are quick."""
    emulated = EmulatedGpu()
    with (
        pytest.MonkeyPatch.context() as patch,
        pretend_cuda(1, capacity) as device,
        warnings.catch_warnings(action="ignore"),
    ):

        def count_launch(*_):
            device.counts["launches"] += 1
            return (0,)

        patch.setattr(emulated.driver, "_emulate", count_launch)
        patch.setattr(cuda_engine, "open_gpu", lambda device: emulated)
        patch.setattr("torchepld.engines.choose.proven", lambda engine: engine)
        patch.setattr(torch, "empty", torch.zeros)  # no kernel fills the frames
        yield device


def counts_of_run(model, **run):
    """Of a whole run in one chunk, without its set-up."""
    with idle_gpu() as device:
        simulation = ep.Simulation(model, ep.Run(**run), record=ep.Record(series=2), device="cuda")
        simulation._make_ready()
        simulation._stepper.chunk_length = 10**6
        before = device.counts.copy()
        simulation.run()
        return device.counts - before


def counts_per(model, steps, **run):
    """What `steps` more steps cost."""
    more = Counter(counts_of_run(model, steps=2 * steps, **run))
    more.subtract(counts_of_run(model, steps=steps, **run))
    return {kind: more[kind] for kind in KINDS}


def per_step(name, integrator):
    counts = counts_per(MODELS[name][0](CELLS), 4, integrator=integrator, sample_every=1000)
    return {kind: count / 4 for kind, count in counts.items()}


def per_swap():
    """Of the two temperatures' one pair, which is tried at every second sample."""
    counts = counts_per(paper_ring(CELLS), 80, tempering="T", sample_every=10)
    return {kind: count / 4 for kind, count in counts.items()}


def per_samples(model, samples, ensembles):
    return counts_per(model, samples * 100, sample_every=100, ensembles=ensembles)


if __name__ == "__main__":
    dipoles = MODELS["dipolar forces"][0]
    work = {
        "128 more samples of 1,024 rings of 128 sites": lambda: per_samples(paper_ring(128), 128, 512),
        "64 steps of two lattices of 24 dipoles, each sampled": lambda: counts_per(dipoles(CELLS), 64, sample_every=1),
        "those steps without the samples": lambda: counts_per(dipoles(CELLS), 64, sample_every=1000),
        "a tempering swap, with the steps up to it": per_swap,
        "a step with dipoles, `rk4`": lambda: per_step("dipolar forces", "rk4"),
        "a step with dipoles, `split`": lambda: per_step("dipolar forces", "split"),
        "a step with dipoles, `metropolis`": lambda: per_step("dipolar forces", "metropolis"),
    }
    print("| work | kernel launches | torch operations | uploads | waits |\n|---|---|---|---|---|")
    for name, count in work.items():
        print(f"| {name} |", *(f"{number:g} |" for number in count().values()), flush=True)
