"""What each command does. All take the parsed arguments and the time at which the program began."""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

import torchepld

from .engines.base import Job, Unavailable
from .engines.choose import choose_dtype
from .engines.cpu.engine import cpu_source
from .engines.cuda.engine import cuda_source
from .engines.kernels.sitecode import SiteCode
from .errors import InputError
from .model import inputs
from .model.hamiltonian import CPU
from .model.lowering import lower
from .runfile.overrides import parse_assignment
from .runfile.reader import RunFile, read_run_file
from .simulation.description import duration
from .simulation.folder import claim, has_checkpoint, write_run_file, write_table
from .simulation.linear import linear_modes, modes_behind_spectrum
from .simulation.ranks import launched_as_rank, leave_ranks
from .simulation.results import Results
from .simulation.simulation import Simulation

SHOWN_ROWS = 40


def _prepare(arguments: Namespace) -> tuple[str, dict[str, Any]]:
    """The file and its overrides. This also sets the thread count."""
    if arguments.threads is not None:
        torch.set_num_threads(inputs.whole(arguments.threads, "--threads", 1, 4096))
    return arguments.file or "ring", dict(map(parse_assignment, arguments.set))


def _options(arguments: Namespace) -> dict[str, Any]:
    return {"backend": arguments.backend, "device": arguments.device, "dtype": arguments.dtype}


def _folder(arguments: Namespace) -> Path:
    return Path(arguments.out or Path("checkpoints", Path(arguments.file or "validation").stem))


def _print_table(table: Any) -> None:
    print(table.to_string(index=False, max_rows=SHOWN_ROWS, float_format="{:.6g}".format, na_rep="-"))


def _print_summary(results: Results) -> None:
    if note := results._header["note"]:
        print(f"initial state: {note}")
    averages, series = results.thermodynamics, results.series
    if (averages["temperature"] > 0).any() or series.empty:
        hidden = ["total_energy", "total_energy_err", "dE_dT", "dE_dT_err"]  # the CSV has them
        _print_table(averages.drop(columns=hidden, errors="ignore"))
    else:
        _print_table(series[series["step"] == results.step].drop(columns=["Sx", "Sy", "Sz"], errors="ignore"))


def run(arguments: Namespace, began: float) -> int:
    limit = None if arguments.max_time is None else inputs.positive(arguments.max_time, "--max-time")
    folder = _folder(arguments)
    try:
        simulation = Simulation.from_file(*_prepare(arguments), **_options(arguments), distributed=launched_as_rank())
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
        _print_summary(results)
        took = duration(time.monotonic() - began)
        print(f"Reached step {results.step} after {took}. Tables and figures are in {folder}")
    return 0


def _note_input(folder: Path, run_file: RunFile) -> None:
    if not has_checkpoint(folder):  # otherwise run.toml belongs to the stored run
        write_run_file(folder, run_file)


def modes(arguments: Namespace, began: float) -> int:
    found = read_run_file(*_prepare(arguments))
    table = linear_modes(found.model, found.modes, found.initial, seed=found.run.seed)
    with claim(_folder(arguments)) as folder:
        _note_input(folder, found)
        write_table(folder / "modes.csv", table)
        torchepld.plot(folder)
    _print_table(table)
    verdict = "stable at every q asked for" if table["stable"].all() else "unstable"
    print(f"The state is {verdict}. The modes are in {folder}")
    return 0


def validate(arguments: Namespace, began: float) -> int:
    from .figures.folder import write_report

    found = read_run_file(*_prepare(arguments))
    with claim(_folder(arguments)) as folder:
        reports = {
            "validation": torchepld.validate(
                found.model, found.run, found.initial, **_options(arguments), progress=True
            )
        }
        if arguments.file is None:
            reports["fokker_planck"] = torchepld.validate_fokker_planck(found.run.seed, **_options(arguments))
        _note_input(folder, found)
        for name, report in reports.items():
            write_report(folder, name, report)
            _print_table(report.table)
        torchepld.plot(folder)
    passed = all(report.passed for report in reports.values())
    if passed:
        print("Passed: every check that applies agrees with Boltzmann.")
    else:
        print("FAILED: the run does not sample Boltzmann. Raise run.thermalize, lower run.dt, or check for a symmetry.")
    print(f"Tables and figures are in {folder}")
    return 0 if passed else 1


def show(arguments: Namespace, began: float) -> int:
    found = read_run_file(*_prepare(arguments))
    if arguments.source:
        tensors = lower(found.model)
        try:
            code = SiteCode(Job(tensors, tensors.sweep.select(), found.run, CPU, choose_dtype(arguments.dtype)))
        except Unavailable as reason:
            raise InputError("--source", f"this model has no kernel: {reason}. It runs on the torch engine.") from None
        print((cpu_source if arguments.source == "cpu" else cuda_source)(code))
    else:
        simulation = Simulation(
            found.model, found.run, found.initial, found.record, found.spectrum, **_options(arguments)
        )
        print(found.text.rstrip(), simulation.describe(), sep="\n\n")
    return 0


def plot(arguments: Namespace, began: float) -> int:
    print(*torchepld.plot(arguments.folder), sep="\n")
    return 0
