"""Files that an earlier command left in a folder, and that must not pass for results of the present model."""

import contextlib
import re
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError
from ..io.runfile import RunFile
from ..model.model import Model
from .checkpoint import Store
from .folder import read_stamp, remove, write_stamp
from .header import Header, StartHeader
from .settings import changed_model_keys, model_stamp

# Only names that torchepld writes: the user's own files stay.
OF_A_RUN = (
    *("state.npy", "series.csv", "thermodynamics.csv", "tempering.csv", "profiles.csv"),
    *("spectrum.npz", "spectrum_modes.csv", "snapshots.npz", "snapshots.gif", "spectrum_powder.csv", "static.png"),
    *("series.png", "thermodynamics.png", "profiles.png", "spectrum.png", "snapshots.png"),
)
FURTHER_PAGE = re.compile(r"(series|thermodynamics|profiles)_page\d+\.png")  # of a figure with many columns
OF_A_MODEL = (
    *("modes.csv", "modes.json", "intensity.csv", "cut.csv", "powder.csv", "gilbert.csv"),
    *("modes.png", "intensity.png", "cut.png", "powder.png", "gilbert.png"),
    *("ground.csv", "spins.csv", "spiral.csv", "ground_state.npy", "ground.png", "bonds.csv"),
    *("validation.csv", "validation.json", "validation.png"),
    *("fokker_planck.csv", "fokker_planck.json", "fokker_planck.png"),
)


def require_same_model(folder: Path, model: Model) -> None:
    """A stored run is never removed, so another model's results may not go beside it."""
    header = Store(folder, Header).read_header() or Store(folder, StartHeader).read_header()
    if header and (changed := changed_model_keys(header.settings, model)):
        raise InputError(
            "--out",
            f"{folder} holds a run of another model, with a different {', '.join(changed[:3])}. Choose another folder.",
        )


def clear_leftovers(
    folder: Path, model: Model, run_file: RunFile | None, new_run: bool, keep: Iterable[Path] = ()
) -> None:
    """In a claimed folder without a checkpoint: remove another model's files, and for a `new_run` the last run's."""
    stamp = model_stamp(model)
    names: tuple[str, ...] = OF_A_RUN if new_run else ()
    if read_stamp(folder) != stamp and not _holds_this_input(folder, run_file):
        names = OF_A_RUN + OF_A_MODEL + (() if run_file else ("run.toml",))
    if names:
        names += tuple(path.name for path in folder.glob("*.png") if FURTHER_PAGE.fullmatch(path.name))
    inputs = {path.resolve() for path in (*keep, *(run_file.attachments.values() if run_file else ()))}
    remove(path for name in names if (path := folder / name).resolve() not in inputs)
    write_stamp(folder, stamp)


def _holds_this_input(folder: Path, run_file: RunFile | None) -> bool:
    """The only evidence in a folder of the first release, which has no stamp."""
    if run_file and not run_file.attachments and not read_stamp(folder):
        with contextlib.suppress(OSError):
            return (folder / "run.toml").read_bytes() == run_file.text.encode()
    return False
