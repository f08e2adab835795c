"""torchepld modes."""

from argparse import Namespace

import pandas as pd

import torchepld

from ..io.runfile import read_run_file
from ..results.folder import claim, write_table
from ..spinwaves.excitations import Excitations
from ..spinwaves.linear import TABLES, check_request, mode_tables
from .common import check_folder, note_input, out_folder, prepare, print_table
from .ground import print_ground, write_axes, write_ground

SILENT = 1e-13  # of the largest weight of its channel


def _without_rounding_errors(modes: pd.DataFrame) -> pd.DataFrame:
    """For the terminal, where a silent mode should read 0 and not 1.79906e-28."""
    shown = modes.copy()
    weights = modes.filter(regex="^weight_").abs()
    tensor = weights.filter(regex=r"_[xyz]{2}(_re|_im)?$")
    for name, column in weights.items():
        largest = tensor.max().max() if name in tensor else column.max()
        shown.loc[column < SILENT * largest, name] = 0.0
    return shown


def main(arguments: Namespace, began: float) -> int:
    found = read_run_file(*prepare(arguments))
    check_folder(arguments, found)
    check_request(found.model, found.modes)
    excitations = Excitations(found.model, found.modes, found.initial, seed=found.run.seed, progress=True)
    print_ground(excitations.ground)
    tables = mode_tables(excitations, found.powder)
    modes = next(tables)[1]
    with claim(out_folder(arguments)) as folder:
        note_input(folder, found)
        for name in TABLES:  # they would not belong to this run.toml
            for suffix in ("csv", "png"):
                (folder / f"{name}.{suffix}").unlink(missing_ok=True)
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
