"""The command line: arguments, messages and exit status.

Each command is the module of its name in this folder. It has a `main(arguments, began)`, which gets the parsed
arguments and the `time.monotonic()` at which the program started, and returns the exit status. It is imported only once
it is chosen, so that `--help` need not wait for torch. To the arguments is added `speaks`, which is true on only one
of several ranks, so that everything is printed once.
"""

import argparse
import gc
import importlib
import os
import sys
import time
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from types import ModuleType

from .. import __version__
from ..errors import EpldWarning, InputError, RunError, Stopped
from ..launch import rank_and_size
from ..signals import on_stop_signal

# The exit statuses, beside 0 for success.
FAILED = 1
BAD_INPUT = 2  # as argparse has it
STOPPED = 75  # EX_TEMPFAIL: a job script can tell from it that the same command will go on

PRESET_FOLDER = Path(__file__).parents[1] / "io" / "presets"
SUMMARIES = {
    "run": "run a file or a preset; the same command again resumes it",
    "modes": "the linear excitations of the model",
    "ground": "the classical ground state: its energy, ordering vector and spins",
    "symmetry": "the space group, the sites, and each class of bond with its allowed form",
    "validate": "compare what the run samples with Boltzmann (without FILE: the paper's ring)",
    "show": "print the run as understood, its memory, its run time and a safe time step",
    "plot": "redraw the figures of a folder, also of an unfinished run",
    "export": "write the results of a folder as netCDF, VTK or OVF",
    "selftest": "compare every scheme and kind of term on this machine's GPU with the torch engine",
}
READ_A_FILE = ("run", "modes", "ground", "symmetry", "validate", "show")


def _add_arguments(name: str, command: argparse.ArgumentParser) -> None:
    """Give the command `name` its arguments, in the order in which its help lists them."""
    add = command.add_argument
    if name in READ_A_FILE:
        presets = ", ".join(sorted(path.stem for path in PRESET_FOLDER.glob("*.toml")))
        kinds = "a run file, a CIF" if name == "symmetry" else "a run file"
        count = "?" if name == "validate" else None  # only there is the file optional
        add("file", metavar="FILE", nargs=count, help=f"{kinds}, or one of {presets}")
        add("--set", action="append", default=[], metavar="KEY=VALUE", help="a parameter, or a key such as run.steps")
    if name in ("plot", "export"):
        add("folder", metavar="DIR")
    if name in READ_A_FILE and name != "show":
        add("--out", metavar="DIR", help="the run folder (default: checkpoints/NAME)")
    if name in ("run", "validate", "show"):
        add("--backend", default="auto", help="auto, fused or torch")
    if name in ("run", "validate", "show", "selftest"):
        add("--device", default="auto", help="auto, cpu, cuda or cuda:N")
        add("--dtype", default="float64", help="float64 or float32")
    if name in READ_A_FILE and name != "symmetry":
        add("--threads", type=int, metavar="N", help="CPU threads (default: torch's)")
    else:
        command.set_defaults(threads=None)
    if name == "run":
        add("--max-time", type=float, metavar="SECONDS", help="write a checkpoint and exit with 75 after this long")
    if name == "show":
        add("--source", choices=("cpu", "cuda"), help="print only the generated kernel")
    if name == "symmetry":
        add("--atoms", metavar="NAME", help="the magnetic atoms of a CIF: an element or a label")
        add("--shells", type=int, metavar="N", help="how many shells of neighbours to list (default: 10)")
    if name == "export":
        add("--to", choices=("netcdf", "vtk", "ovf", "all"), default="all", help="the format (default: all)")
        add("--snapshots", action="store_true", help="also write each snapshot, as a series")
        add("--member", type=int, metavar="N", help="only this member of the batch (default: all)")
        add("--out", metavar="DIR", help="where to write (default: DIR/export)")


def _parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    parser = argparse.ArgumentParser(
        prog="torchepld",
        description="Electron-phonon-coupled Langevin dynamics of SU(N) coherent states.",
        epilog="Exit status: 0 done, 1 failed or interrupted, 2 bad input, 75 stopped early and resumable.",
    )
    parser.add_argument("--version", action="version", version=f"torchepld {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in SUMMARIES.items():
        _add_arguments(name, commands.add_parser(name, help=summary, description=summary, allow_abbrev=False))
    return parser


def _stop_now(command: str, signal_name: str) -> None:
    """Outside the loops of a run, which have their own handler, there is nothing to save, and every write is atomic."""
    if command == "run":
        status = STOPPED
        advice = "Run the same command again to go on."
    else:
        status = FAILED
        advice = f"`{command}` keeps no partial work, so the same command starts from the beginning."
    # Not `print`, since the signal may have come in the middle of one, and Python's streams cannot be re-entered.
    os.write(2, f"\nStopped by {signal_name}. {advice}\n".encode())
    os._exit(status)


def _is_out_of_memory(error: Exception) -> bool:
    """torch reports it as a RuntimeError: of a class of its own on a GPU, and only in words on a CPU."""
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":  # by name, to not import torch
        return True
    phrases = ("out of memory", "can't allocate memory", "not enough memory", "bad_alloc")
    return any(phrase in str(error) for phrase in phrases)


def _import_command(name: str) -> ModuleType:
    """torch makes a million objects as it loads. Keeping the collector off them saves a second now and at exit."""
    gc.disable()
    command = importlib.import_module(f".{name}", __package__)
    gc.freeze()
    gc.enable()
    return command


def _print_warnings_plainly(arguments: argparse.Namespace) -> None:
    """Print each distinct warning once, and without the file and the line, which mean nothing to a command's user."""
    printed: set[str] = set()

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        if arguments.speaks and str(message) not in printed:
            printed.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    warnings.simplefilter("always", EpldWarning)
    warnings.showwarning = show_warning


def main(words: Sequence[str] | None = None) -> int:
    """Run the command in `words`, or else in `sys.argv`, and return its exit status.

    A failure that a user can mend ends in a message. Any other is a bug, and keeps its traceback.
    """
    began = time.monotonic()
    arguments = _parser().parse_args(words)
    arguments.speaks = True  # until the rank is known

    with on_stop_signal(partial(_stop_now, arguments.command)), warnings.catch_warnings():
        _print_warnings_plainly(arguments)
        try:
            rank, _ = rank_and_size()
            arguments.speaks = rank == 0
            return _import_command(arguments.command).main(arguments, began)
        except InputError as error:
            status = BAD_INPUT
            message = f"error: {error}"
        except RunError as error:
            status = FAILED
            message = f"error: {error}"
        except (MemoryError, RuntimeError) as error:
            if not _is_out_of_memory(error):
                raise
            advice = "Lower run.ensembles or lattice.size, or use more nodes or GPUs. Stored checkpoints are intact."
            status = FAILED
            message = f"error: out of memory. {advice}"
        except BrokenPipeError:
            # The reader, such as head, has seen enough. Python flushes stdout at exit, which must not fail again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return FAILED
        except Stopped as stop:
            if arguments.command == "run":
                status = STOPPED
                message = str(stop)
            else:
                status = FAILED
                message = "Stopped by a signal."
    print(message, file=sys.stderr)
    return status
