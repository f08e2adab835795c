"""torchepld modes: find the ground state and its linear excitations, and write their tables and figures."""

from argparse import Namespace
from pathlib import Path

import pandas as pd

import torchepld

from ..io.runfile import read_run_file
from ..results.folder import claim, write_table
from ..spinwaves.excitations import Excitations
from ..spinwaves.linear import TABLES, check_request, mode_tables
from .common import check_folder, note_input, out_folder, prepare, print_table
from .ground import print_ground, write_axes, write_ground

SILENT = 1e-13  # a weight below this share of its channel's largest is rounding


def _without_rounding_errors(modes: pd.DataFrame) -> pd.DataFrame:
    """For the terminal, where a silent mode should read 0 and not 1.79906e-28."""
    shown = modes.copy()
    weights = modes.filter(regex="^weight_").abs()
    # The components of a tensor share one scale, since a whole component may be nothing but rounding.
    tensor = weights.filter(regex=r"_[xyz]{2}(_re|_im)?$")
    for name, column in weights.items():
        largest = tensor.max().max() if name in tensor else column.max()
        shown.loc[column < SILENT * largest, name] = 0.0
    return shown


def _remove_earlier_tables(folder: Path) -> None:
    """Those that this command does not write again would not belong to the new run.toml."""
    for name in TABLES:
        for suffix in ("csv", "png"):
            (folder / f"{name}.{suffix}").unlink(missing_ok=True)


def main(arguments: Namespace, began: float) -> int:
    """Print and write each result as soon as it is known."""
    run_file = read_run_file(*prepare(arguments))
    check_folder(arguments, run_file)
    check_request(run_file.model, run_file.modes)
    excitations = Excitations(run_file.model, run_file.modes, run_file.initial, seed=run_file.run.seed, progress=True)
    print_ground(excitations.ground)
    tables = mode_tables(excitations, run_file.powder)
    # The tables are computed one by one. The first comes before the folder is touched, in case it fails.
    _, modes = next(tables)
    with claim(out_folder(arguments)) as folder:
        note_input(folder, run_file)
        _remove_earlier_tables(folder)
        write_ground(folder, excitations.ground)
        write_axes(folder, excitations.ground, excitations._path.labels)
        write_table(folder / "modes.csv", modes)
        print_table(_without_rounding_errors(modes))
        for name, table in tables:
            write_table(folder / f"{name}.csv", table)
        torchepld.plot(folder)
    verdict = "stable at every q asked for" if modes["stable"].all() else "unstable"
    print(f"The state is {verdict}. The modes are in {folder}")
    return 0
