"""torchepld ground: find the classical ground state, print it, and write its tables and figures."""

import json
from argparse import Namespace
from pathlib import Path

import numpy as np

import torchepld

from ..io.runfile import read_run_file
from ..results.folder import claim, has_checkpoint, replacing, write_table
from ..spinwaves.ground import GroundState, ground_state
from .common import MAX_ROWS_SHOWN, check_folder, note_input, out_folder, prepare


def write_ground(folder: Path, ground: GroundState) -> None:
    """Write the state and its tables, and remove the table of a spiral if this state is none."""
    write_table(folder / "ground.csv", ground.table)
    write_table(folder / "spins.csv", ground.spins)
    spiral = ground._unrolled()
    if spiral is None:
        (folder / "spiral.csv").unlink(missing_ok=True)
    else:
        write_table(folder / "spiral.csv", spiral)
    # In the folder of a run, state.npy is the run's last state, and has to stay.
    name = "ground_state.npy" if has_checkpoint(folder) else "state.npy"
    with replacing(folder / name) as file:
        np.save(file, np.ascontiguousarray(ground.state.numpy()))


def write_axes(folder: Path, ground: GroundState, labels: list[tuple[int, str]]) -> None:
    """Write what the figures need beside the tables. `labels` name points of the path of wave vectors, by index."""
    system = ground._system
    axes = {
        "vectors": system.lattice.vectors.tolist(),
        "dimensions": system.lattice.dimensions,
        "labels": labels,
        "unit": system.energy_unit,
        "length_unit": getattr(system, "length_unit", ""),
    }
    with replacing(folder / "modes.json") as file:
        file.write(json.dumps(axes).encode())


def print_ground(ground: GroundState) -> None:
    """Print its table and its summary. Rounding hides the minimiser's last digits where a value should be 0."""
    table = ground.table.round({"magnetization": 8, "k1": 8, "k2": 8, "k3": 8})
    print(table.to_string(index=False, max_rows=MAX_ROWS_SHOWN, float_format="{:.10g}".format))
    print(ground.summary, flush=True)


def main(arguments: Namespace, began: float) -> int:
    """The folder is checked before the search, and claimed only once there is something to write."""
    run_file = read_run_file(*prepare(arguments))
    check_folder(arguments, run_file)
    ground = ground_state(run_file.model, run_file.initial, run_file.modes, seed=run_file.run.seed, progress=True)
    print_ground(ground)
    with claim(out_folder(arguments)) as folder:
        note_input(folder, run_file)
        write_ground(folder, ground)
        if not (folder / "modes.csv").exists():  # else the axes are those of the modes, with their labels
            write_axes(folder, ground, [])
        torchepld.plot(folder)
    print(f"The state is in {folder}")
    return 0
