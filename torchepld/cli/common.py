"""What the commands share."""

import contextlib
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from ..algebra import inputs
from ..io.overrides import parse_assignment
from ..io.runfile import RunFile
from ..results.checkpoint import Store
from ..results.folder import MARKER, claim, has_checkpoint, require_ours, write_run_file
from ..results.header import StartHeader
from ..results.leftovers import clear_leftovers, require_same_model

SHOWN_ROWS = 40


def prepare(arguments: Namespace) -> tuple[str, dict[str, Any]]:
    """The file and its overrides. This also sets the thread count."""
    if arguments.threads is not None:
        torch.set_num_threads(inputs.whole(arguments.threads, "--threads", 1, 4096))
    return arguments.file or "ring", dict(map(parse_assignment, arguments.set))


def engine_options(arguments: Namespace) -> dict[str, Any]:
    return {"backend": arguments.backend, "device": arguments.device, "dtype": arguments.dtype}


def out_folder(arguments: Namespace) -> Path:
    return Path(arguments.out or Path("checkpoints", Path(arguments.file or "validation").stem))


def print_table(table: Any) -> None:
    print(table.to_string(index=False, max_rows=SHOWN_ROWS, float_format="{:.6g}".format, na_rep="-"))


def check_folder(arguments: Namespace, run_file: RunFile) -> None:
    """Refuse a folder that the results could not go into, before the work is done."""
    with contextlib.suppress(OSError):  # claiming it says what is wrong
        require_ours(out_folder(arguments))
        require_same_model(out_folder(arguments), run_file.model)
    if (out_folder(arguments) / MARKER).exists():
        with claim(out_folder(arguments)):  # another process may be using it
            pass


def note_input(folder: Path, run_file: RunFile) -> None:
    """Make a claimed folder this model's, before results are written to it."""
    require_same_model(folder, run_file.model)
    if (
        not has_checkpoint(folder) and not Store(folder, StartHeader).exists()
    ):  # otherwise run.toml belongs to the stored run
        clear_leftovers(folder, run_file.model, run_file, new_run=False)
        write_run_file(folder, run_file)
