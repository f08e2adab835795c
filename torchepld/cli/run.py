"""torchepld run: run a file to its end, or resume it, and then draw the figures and print a summary."""

import time
from argparse import Namespace
from pathlib import Path

import torchepld

from ..algebra import inputs
from ..io.runfile import RunFile
from ..launch import launched_as_rank
from ..model.scattering_protocol import Modes
from ..results.folder import claim, remove, write_table
from ..results.results import Results
from ..simulation.description import duration
from ..simulation.ranks import leave_ranks
from ..simulation.simulation import Simulation
from ..spinwaves.overlay import check_overlay, modes_behind_spectrum
from .common import engine_options, out_folder, prepare
from .summary import print_summary


def _write_overlay(folder: Path, run_file: RunFile, results: Results) -> None:
    """Write the linear modes that are drawn over the spectrum, if there is one."""
    path = folder / "spectrum_modes.csv"
    remove([path])  # the modes belong to the last state, so those of an earlier one go first
    if results.spectrum and run_file.spectrum:
        channels = run_file.modes.channels or run_file.spectrum.channels
        modes = Modes(cell=run_file.modes.cell, channels=channels)
        table = modes_behind_spectrum(run_file.model, modes, results.spectrum["q"], results.state)
        if table is not None:
            write_table(path, table)


def main(arguments: Namespace, began: float) -> int:
    """Every rank takes part in the run. Only the one that speaks goes on to the figures and the summary."""
    max_time = None if arguments.max_time is None else inputs.positive(arguments.max_time, "--max-time")
    folder = out_folder(arguments)
    try:
        file, overrides = prepare(arguments)
        simulation = Simulation.from_file(file, overrides, **engine_options(arguments), distributed=launched_as_rank())
        run_file = simulation._run_file
        assert run_file is not None
        if run_file.spectrum:
            check_overlay(run_file.model, run_file.modes)  # so that bad input does not show only after the run
        if arguments.speaks:
            print(f"engine: {simulation.engine}", flush=True)
        # The limit counts from the program's start, as a job's does.
        time_left = None if max_time is None else max_time - (time.monotonic() - began)
        results = simulation.run(folder, max_time=time_left, progress=True)
    finally:
        leave_ranks()
    if arguments.speaks:
        with claim(folder):
            _write_overlay(folder, run_file, results)
            torchepld.plot(folder)
        print_summary(results)
        took = duration(time.monotonic() - began)
        print(f"Reached step {results.step} after {took}. Tables and figures are in {folder}")
    return 0
