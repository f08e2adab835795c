"""What the commands share: reading their common arguments, printing tables, and guarding the output folder."""

import contextlib
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import torch

from ..algebra import inputs
from ..io.overrides import parse_assignment
from ..io.runfile import RunFile
from ..results.checkpoint import Store
from ..results.folder import MARKER, claim, has_checkpoint, require_run_folder, write_run_file
from ..results.header import StartHeader
from ..results.leftovers import clear_leftovers, require_same_model

if TYPE_CHECKING:
    import pandas as pd

MAX_ROWS_SHOWN = 40  # of a table in the terminal; its file has them all
MAX_THREADS = 4096  # more is a slip of the finger


class EngineOptions(TypedDict):
    """The keyword arguments that choose an engine, as `Simulation` takes them."""

    backend: str
    device: str
    dtype: str


def prepare(arguments: Namespace) -> tuple[str, dict[str, object]]:
    """The file (by default the paper's ring) and its overrides from --set. This also sets the thread count."""
    if arguments.threads is not None:
        torch.set_num_threads(inputs.whole(arguments.threads, "--threads", 1, MAX_THREADS))
    overrides = dict(map(parse_assignment, arguments.set))
    return arguments.file or "ring", overrides


def engine_options(arguments: Namespace) -> EngineOptions:
    return {"backend": arguments.backend, "device": arguments.device, "dtype": arguments.dtype}


def out_folder(arguments: Namespace) -> Path:
    """--out, or else checkpoints/NAME for the file's name. Only `validate` may have no file."""
    if arguments.out:
        return Path(arguments.out)
    return Path("checkpoints", Path(arguments.file or "validation").stem)


def print_table(table: "pd.DataFrame") -> None:
    print(table.to_string(index=False, max_rows=MAX_ROWS_SHOWN, float_format="{:.6g}".format, na_rep="-"))


def check_folder(arguments: Namespace, run_file: RunFile) -> None:
    """Refuse a folder that the results could not go into, before the work is done."""
    folder = out_folder(arguments)
    with contextlib.suppress(OSError):  # claiming it says what is wrong
        require_run_folder(folder)
        require_same_model(folder, run_file.model)
    if (folder / MARKER).exists():
        with claim(folder):  # fails if another process is using it
            pass


def note_input(folder: Path, run_file: RunFile) -> None:
    """Make a claimed folder this model's, before results are written to it."""
    require_same_model(folder, run_file.model)
    if has_checkpoint(folder) or Store(folder, StartHeader).exists():
        return  # run.toml belongs to the stored run
    clear_leftovers(folder, run_file.model, run_file, new_run=False)
    write_run_file(folder, run_file)
