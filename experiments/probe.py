"""The benchmark's measurements that need a process of their own. Each prints its numbers on the last line."""

import os
import re
import resource
import sys
import tempfile
import time
from pathlib import Path

import psutil
import torch
from common import paper_model

import torchepld as ep

# Spirit at its fastest. Its default state would also work out anisotropies of zero, and check convergence at each step.
SPIRIT_CONFIG = """
bravais_lattice sc
n_basis_cells 128 128 1
hamiltonian heisenberg_neighbours
boundary_conditions 1 1 0
external_field_magnitude 0
anisotropy_magnitude 0
n_shells_exchange 1
jij 1.0
n_shells_dmi 0
ddi_method none
llg_temperature 1.0
llg_damping 0.1
llg_output_any 0
llg_n_iterations_amortize 50
"""


def throughput():
    """Under torchrun: ns per site-step of 512 members on rank 0 alone, and shared over the ranks, in turns."""
    model, run, times = paper_model(10, T=0.2), ep.Run(ensembles=512), []
    alone, shared = (ep.Simulation(model, run, device="cpu", distributed=flag) for flag in (False, True))
    for _ in range(13):
        for simulation in (alone, shared):
            torch.distributed.barrier()
            began = time.perf_counter()
            simulation.advance(5000 if simulation is shared or os.environ["RANK"] == "0" else 0)
            times.append((time.perf_counter() - began) / 5000 / 5120 * 1e9)
    return times[2:]


def peak_bytes():
    if sys.platform == "linux":  # where getrusage would count the parent's peak too
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def cost(kind, size, members, steps, *spectrum):
    """Seconds and peak bytes of a whole run with its folder, beyond those of a tiny one."""

    def run(size, members, steps, waves=None):
        with tempfile.TemporaryDirectory() as folder:
            protocol = ep.Run(ensembles=members, steps=steps, sample_every=300)
            ep.Simulation(
                paper_model(size, kind=kind, T=0.2), protocol, None, ep.Record(series=2), waves, device="cpu"
            ).run(folder)

    run(10, 1, 10)
    before, began = psutil.Process().memory_info().rss, time.perf_counter()
    path = ep.Spectrum(path=[[0, 0], [0.5, 0], [0.5, 0.5], [0, 0]], omega_max=10, resolution=0.05)
    run(int(size), int(members), int(steps), path if spectrum else None)
    peak = peak_bytes()
    return [time.perf_counter() - began, peak - before, peak]


def spirit(task="llg"):
    """ns per spin-step on a periodic 128 x 128 Heisenberg lattice: of Monte Carlo, or of each LLG solver."""
    from spirit import configuration, hamiltonian, simulation, state
    from spirit.parameters import mc

    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        Path("spirit.cfg").write_text(SPIRIT_CONFIG)
        with state.State("spirit.cfg", quiet=True) as system:
            configuration.random(system)
            mc.set_temperature(system, 5.0)
            mc.set_output_general(system, any=False, initial=False, final=False)
            if task == "dipoles":
                hamiltonian.set_ddi(system, hamiltonian.DDI_METHOD_FFT, n_periodic_images=[1, 1, 0])

            def timed(method, solver):
                began = time.perf_counter()
                simulation.start(system, method, solver, n_iterations=50, n_iterations_log=50)
                return (time.perf_counter() - began) / 50 / 128**2 * 1e9

            solvers = simulation.SOLVER_SIB, simulation.SOLVER_DEPONDT, simulation.SOLVER_HEUN, simulation.SOLVER_RK4
            runs = [(simulation.METHOD_MC, None)] if task == "mc" else [(simulation.METHOD_LLG, x) for x in solvers]
            return [timed(*run) for run in runs]


if __name__ == "__main__":
    numbers = {"throughput": throughput, "cost": cost, "spirit": spirit}[sys.argv[1]](*sys.argv[2:])
    if os.environ.get("RANK", "0") == "0":
        print(*numbers)
