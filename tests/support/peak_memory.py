"""Prints, for each kind of work, the growth of the process's peak memory and the largest estimate made for it."""

import ctypes
import gc
import json
import re
import sys
import tempfile
import warnings
from pathlib import Path

from helpers import HEISENBERG, ring

import torchepld as ep
from torchepld.engines import memory

LIBC, MMAP_THRESHOLD = ctypes.CDLL(None), -3


def magnet(sites, *more):
    terms = [ep.Bond(HEISENBERG, -1, shell=1), ep.Onsite("Sz", -2), ep.Gilbert("S", 0.3), *more]
    return ep.Model(ep.Lattice("square", round(sites**0.5)), ep.Site(0.5), terms, bath=ep.Bath(0.3))


def run(model, initial=None, ensembles=1, **options):
    protocol = ep.Run(steps=2, sample_every=1, ensembles=ensembles)
    with tempfile.TemporaryDirectory() as folder:
        ep.Simulation(model, protocol, initial, ep.Record(series=2), device="cpu", **options).run(folder)


# By name: the work for a size, and the size to measure
WORK = {
    "run": (lambda n: run(ring(n, T=0.1)), 150_000),
    "torch engine": (lambda n: run(ring(n, T=0.1), backend="torch"), 30_000),
    "plane waves": (lambda n: run(ring(n, T=0.1, w="1 + k")), 30_000),
    "thermal start": (lambda n: run(magnet(36), ep.Initial("thermal", sweeps=1), n // 36), 60_000),
    "ground start": (lambda n: run(magnet(n), ep.Initial("ground", starts=1)), 160**2),
    "monte carlo": (lambda n: ep.monte_carlo(magnet(36), sweeps=8, anneal=1, ensembles=n // 36, device="cpu"), 60_000),
    "validate": (
        lambda n: ep.validate(magnet(36), ep.Run(steps=8, sample_every=2, ensembles=n // 36), ep.Initial(sweeps=8)),
        40_000,
    ),
    "modes": (lambda n: ep.linear_modes(magnet(n), ep.Modes(q=[[0, 0]]), ep.Initial(directions=[0, 0, 1])), 100),
}


def status(name):
    return 1024 * int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def measure(work, size):
    work(36)  # loads the libraries
    estimates = [0]
    memory.require = lambda needs, *_: estimates.append(sum(needs.values()))
    gc.collect()
    LIBC.malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    work(size)
    return status("VmHWM") - before, max(estimates)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    LIBC.mallopt(MMAP_THRESHOLD, 2**16)  # arrays go back to the system when freed, as those of a large run do
    for name in sys.argv[1:] or WORK:
        print(json.dumps([name, *measure(*WORK[name])]), flush=True)
