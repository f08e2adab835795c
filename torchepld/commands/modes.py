"""torchepld modes."""

from argparse import Namespace

import torchepld

from ..formats.runfile import read_run_file
from ..simulation.folder import claim, write_table
from ..simulation.linear import linear_modes
from .common import note_input, out_folder, prepare, print_table


def main(arguments: Namespace, began: float) -> int:
    found = read_run_file(*prepare(arguments))
    table = linear_modes(found.model, found.modes, found.initial, seed=found.run.seed)
    with claim(out_folder(arguments)) as folder:
        note_input(folder, found)
        write_table(folder / "modes.csv", table)
        torchepld.plot(folder)
    print_table(table)
    verdict = "stable at every q asked for" if table["stable"].all() else "unstable"
    print(f"The state is {verdict}. The modes are in {folder}")
    return 0
