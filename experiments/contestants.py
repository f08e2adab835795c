"""The things that the benchmark times. Each builder returns a function that runs briefly and gives ns per site-step."""

import os
import subprocess
import sys
import time
from pathlib import Path

import torch
from torch.fx.experimental.proxy_tensor import make_fx

import torchepld as ep
from torchepld.engines.reference import Kicks

HERE = Path(__file__).parent
TURN = 0.4  # seconds


def timer(simulation, threads=1, least=2):
    members, sites, _ = simulation.state.shape
    steps = least

    def turn():
        nonlocal steps
        torch.set_num_threads(threads)
        simulation.advance(1)
        began = time.perf_counter()
        simulation._stepper.engine.advance(simulation.step, steps)
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        each = (time.perf_counter() - began) / steps
        steps = max(least, int(TURN / each))
        return each / members / sites * 1e9

    turn()
    return turn


def engine(model, members=1, threads=1, chart="amplitudes", **options):
    torch.set_num_threads(threads)
    simulation = ep.Simulation(
        model, ep.Run(ensembles=members, chart=chart), **({"backend": "fused", "device": "cpu"} | options)
    )
    return timer(simulation, threads, least=12 if "fused" in simulation.engine else 2)


def compiled_torch(model, members):
    """The torch engine with its rate traced and given to torch.compile."""
    simulation = ep.Simulation(model, ep.Run(ensembles=members), backend="torch", device="cpu")
    simulation.advance(1)
    inner = simulation._stepper.engine
    values, rate, noise = inner.hamiltonian.values(0, inner.coefficients), inner.rate, inner.y[:5].clone()
    graph = make_fx(lambda y, real, imag: rate(y, values, 0.0, Kicks([(real, imag)], None)))(
        inner.y, noise, noise.clone()
    )
    fast = torch.compile(graph)
    inner.rate = lambda y, values, time, kicks: fast(y, *kicks.phonons[0])
    return timer(simulation)


def program(name, folder, *arguments, flags=()):
    """A C++ program of this folder that prints its own figure first."""
    binary = folder / "-".join([name, *flags])
    compiler = os.environ.get("CXX", "c++").split()
    subprocess.run(
        [*compiler, "-std=c++17", "-O3", "-march=native", *flags, HERE / f"{name}.cpp", "-o", binary], check=True
    )
    return lambda: float(subprocess.check_output([binary, *map(str, arguments)]).split()[0])


def child(*words, launcher=()):
    """Runs probe.py in a fresh one-thread process, or in several, and returns the numbers that it prints last."""
    command = [sys.executable, *launcher, HERE / "probe.py", *map(str, words)]
    printed = subprocess.run(
        command, env=os.environ | {"OMP_NUM_THREADS": "1"}, check=True, capture_output=True, text=True
    ).stdout
    return [float(word) for word in printed.splitlines()[-1].split()]


def race(turns, rounds=5):
    """The best of interleaved rounds, so that a busy spell on the machine hits all alike."""
    times = [{name: turn() for name, turn in turns.items()} for _ in range(rounds)]
    return {name: min(each[name] for each in times) for name in turns}
