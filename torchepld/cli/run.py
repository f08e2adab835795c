"""torchepld run."""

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
    """The modes belong to the last state, so those of an earlier one go first."""
    remove([path := folder / "spectrum_modes.csv"])
    if results.spectrum and run_file.spectrum:
        modes = Modes(cell=run_file.modes.cell, channels=run_file.modes.channels or run_file.spectrum.channels)
        table = modes_behind_spectrum(run_file.model, modes, results.spectrum["q"], results.state)
        if table is not None:
            write_table(path, table)


def main(arguments: Namespace, began: float) -> int:
    limit = None if arguments.max_time is None else inputs.positive(arguments.max_time, "--max-time")
    folder = out_folder(arguments)
    try:
        simulation = Simulation.from_file(
            *prepare(arguments), **engine_options(arguments), distributed=launched_as_rank()
        )
        run_file = simulation._run_file
        assert run_file is not None
        if run_file.spectrum:
            check_overlay(run_file.model, run_file.modes)
        if arguments.speaks:
            print(f"engine: {simulation.engine}", flush=True)
        results = simulation.run(folder, max_time=limit and limit - (time.monotonic() - began), progress=True)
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
