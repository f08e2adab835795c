"""torchepld ground."""

import json
from argparse import Namespace
from pathlib import Path

import numpy as np

import torchepld

from ..io.runfile import read_run_file
from ..results.folder import claim, has_checkpoint, replacing, write_table
from ..spinwaves.ground import GroundState, ground_state
from .common import check_folder, note_input, out_folder, prepare

SHOWN_ROWS = 40


def write_ground(folder: Path, ground: GroundState) -> None:
    write_table(folder / "ground.csv", ground.table)
    write_table(folder / "spins.csv", ground.spins)
    if (spiral := ground._unrolled()) is None:
        (folder / "spiral.csv").unlink(missing_ok=True)
    else:
        write_table(folder / "spiral.csv", spiral)
    name = "ground_state.npy" if has_checkpoint(folder) else "state.npy"  # which then is the run's
    with replacing(folder / name) as file:
        np.save(file, np.ascontiguousarray(ground.state.numpy()))


def write_axes(folder: Path, ground: GroundState, labels: list[tuple[int, str]]) -> None:
    """What the figures need beside the tables."""
    system = ground._system
    about = {"vectors": system.lattice.vectors.tolist(), "dimensions": system.lattice.dimensions, "labels": labels}
    about |= {"unit": system.energy_unit, "length_unit": getattr(system, "length_unit", "")}
    with replacing(folder / "modes.json") as file:
        file.write(json.dumps(about).encode())


def print_ground(ground: GroundState) -> None:
    table = ground.table.round({"magnetization": 8, "k1": 8, "k2": 8, "k3": 8})
    print(table.to_string(index=False, max_rows=SHOWN_ROWS, float_format="{:.10g}".format))
    print(ground.summary, flush=True)


def main(arguments: Namespace, began: float) -> int:
    found = read_run_file(*prepare(arguments))
    check_folder(arguments, found)
    ground = ground_state(found.model, found.initial, found.modes, seed=found.run.seed, progress=True)
    print_ground(ground)
    with claim(out_folder(arguments)) as folder:
        note_input(folder, found)
        write_ground(folder, ground)
        if not (folder / "modes.csv").exists():
            write_axes(folder, ground, [])
        torchepld.plot(folder)
    print(f"The state is in {folder}")
    return 0
