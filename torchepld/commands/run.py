"""torchepld run."""

import time
from argparse import Namespace

import torchepld

from ..algebra import inputs
from ..launch import launched_as_rank
from ..simulation.description import duration
from ..simulation.folder import claim, write_table
from ..simulation.linear import modes_behind_spectrum
from ..simulation.ranks import leave_ranks
from ..simulation.simulation import Simulation
from .common import engine_options, out_folder, prepare
from .summary import print_summary


def main(arguments: Namespace, began: float) -> int:
    limit = None if arguments.max_time is None else inputs.positive(arguments.max_time, "--max-time")
    folder = out_folder(arguments)
    try:
        simulation = Simulation.from_file(
            *prepare(arguments), **engine_options(arguments), distributed=launched_as_rank()
        )
        if arguments.speaks:
            print(f"engine: {simulation.engine}", flush=True)
        results = simulation.run(folder, max_time=limit and limit - (time.monotonic() - began), progress=True)
    finally:
        leave_ranks()
    if arguments.speaks:
        with claim(folder):
            if results.spectrum and not (overlay := folder / "spectrum_modes.csv").exists() and simulation._run_file:
                table = modes_behind_spectrum(simulation.model, simulation._run_file.modes, results.spectrum["q"])
                if table is not None:
                    write_table(overlay, table)
            torchepld.plot(folder)
        print_summary(results)
        took = duration(time.monotonic() - began)
        print(f"Reached step {results.step} after {took}. Tables and figures are in {folder}")
    return 0
