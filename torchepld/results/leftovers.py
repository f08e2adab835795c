"""Files that an earlier command left in a folder, and that must not pass for results of the present model.

Several commands may share a folder as long as the model is the same, which the folder's stamp tells.
"""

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

# These lists have only names that torchepld writes, so the user's own files stay.
# The outputs of one run, which the next run makes out of date:
RUN_OUTPUTS = (
    *("state.npy", "series.csv", "thermodynamics.csv", "tempering.csv", "profiles.csv"),
    *("spectrum.npz", "spectrum_modes.csv", "snapshots.npz", "snapshots.gif", "spectrum_powder.csv", "static.png"),
    *("series.png", "thermodynamics.png", "profiles.png", "spectrum.png", "snapshots.png"),
)
FURTHER_PAGE = re.compile(r"(series|thermodynamics|profiles)_page\d+\.png")  # of a figure with many columns
# The outputs of the other commands, which hold as long as the model is the same:
MODEL_OUTPUTS = (
    *("modes.csv", "modes.json", "intensity.csv", "cut.csv", "powder.csv", "gilbert.csv"),
    *("modes.png", "intensity.png", "cut.png", "powder.png", "gilbert.png"),
    *("ground.csv", "spins.csv", "spiral.csv", "ground_state.npy", "ground.png", "bonds.csv"),
    *("validation.csv", "validation.json", "validation.png"),
    *("fokker_planck.csv", "fokker_planck.json", "fokker_planck.png"),
)


def require_same_model(folder: Path, model: Model) -> None:
    """A stored run is never removed, so another model's results may not go beside it."""
    header = Store(folder, Header).read_header() or Store(folder, StartHeader).read_header()
    if header is None:
        return
    changed = changed_model_keys(header.settings, model)
    if changed:
        raise InputError(
            "--out",
            f"{folder} holds a run of another model, with a different {', '.join(changed[:3])}. Choose another folder.",
        )


def clear_leftovers(
    folder: Path, model: Model, run_file: RunFile | None, new_run: bool, keep: Iterable[Path] = ()
) -> None:
    """Remove the files that are out of date, and stamp the folder with the present model.

    Args:
        folder: One that is claimed, and has no checkpoint.
        model: The present model. The outputs of any other are removed.
        run_file: What the model was read from, or None if it was made in Python. The files that it names stay.
        new_run: Whether a run begins, so that the last run's outputs go even if the model is the same.
        keep: Further files that stay, since the present command reads them.
    """
    stamp = model_stamp(model)
    is_same_model = read_stamp(folder) == stamp or _is_unstamped_folder_of(folder, run_file)

    outdated: list[str] = []
    if new_run or not is_same_model:
        outdated += RUN_OUTPUTS
        outdated += [path.name for path in folder.glob("*.png") if FURTHER_PAGE.fullmatch(path.name)]
    if not is_same_model:
        outdated += MODEL_OUTPUTS
        if run_file is None:
            outdated.append("run.toml")  # no new one will take its place

    # An output may also be an input, as when a run starts from the folder's own ground_state.npy.
    inputs = {path.resolve() for path in keep}
    if run_file:
        inputs.update(path.resolve() for path in run_file.attachments.values())

    outdated_paths = [folder / name for name in outdated]
    remove(path for path in outdated_paths if path.resolve() not in inputs)
    write_stamp(folder, stamp)


def _is_unstamped_folder_of(folder: Path, run_file: RunFile | None) -> bool:
    """A folder of the first release has no stamp. The only evidence there is a run.toml with the very same text."""
    if run_file is None or run_file.attachments or read_stamp(folder):
        return False
    with contextlib.suppress(OSError):
        return (folder / "run.toml").read_bytes() == run_file.text.encode()
    return False
