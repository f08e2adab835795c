"""The figures of a run folder."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from tqdm import tqdm

from ..errors import InputError
from ..results.folder import has_checkpoint, replacing, write_table
from ..results.results import Results, load
from ..validation.comparisons import Curve, Report
from .dynamics import profiles_figures, series_figures
from .modes import cut_figure, gilbert_figure, intensity_figure, modes_figure, powder_figure
from .reciprocal import Frame
from .snapshots import animate, snapshots_figure
from .spectra import spectrum_figure, static_figure
from .style import by_point, save
from .texture import texture_figure
from .thermodynamics import thermodynamics_figures
from .validation import validation_figure

REPORTS = ("validation", "fokker_planck")


def draw(results: Results, modes: pd.DataFrame | None = None) -> dict[str, Figure]:
    """The matplotlib figures of a run, by name. A table of `modes` at the spectrum's q is drawn over it.

    Columns that do not fit into "series", "thermodynamics" or "profiles" follow in "series_page2" and so on.

    >>> "series" in draw(Simulation.from_file("relaxation", {"run.steps": 10}).run())
    True
    """
    found: dict[str, Figure] = {}
    if len(results.series):
        found |= _by_page("series", series_figures(results))
    if len(results.thermodynamics) > 1 or results._is_warm:
        found |= _by_page("thermodynamics", thermodynamics_figures(results))
    if results.snapshots:
        found["snapshots"] = snapshots_figure(results)
    if results.spectrum:
        found["spectrum"] = spectrum_figure(results, modes)
        if results._parts["spectrum"].metadata.get("plane"):
            found["static"] = static_figure(results)
    if results.profiles is not None:
        found |= _by_page("profiles", profiles_figures(results.profiles, results._header.units))
    return found


def _by_page(name: str, figures: list[Figure]) -> dict[str, Figure]:
    return {name if page == 1 else f"{name}_page{page}": figure for page, figure in enumerate(figures, 1)}


def write_report(folder: Path, name: str, report: Report) -> None:
    """The table, and beside it the curves, from which `plot` draws."""
    write_table(folder / f"{name}.csv", report.table)
    with replacing(folder / f"{name}.json") as file:
        curves = {row: vars(curve) for row, curve in report.curves.items()}
        file.write(json.dumps(curves, default=np.ndarray.tolist).encode())


def _read_report(folder: Path, name: str) -> Report:
    curves = {
        int(row): Curve(**{key: np.array(value) if isinstance(value, list) else value for key, value in fields.items()})  # type: ignore[arg-type]
        for row, fields in json.loads((folder / f"{name}.json").read_text()).items()
    }
    return Report(pd.read_csv(folder / f"{name}.csv"), curves)


def _read_frame(folder: Path) -> Frame:
    """What `torchepld modes` says of its tables. A folder of release 0.1 says nothing."""
    if not (path := folder / "modes.json").is_file():
        return Frame()
    about = json.loads(path.read_text())
    units = {"energy": about["unit"], "length": about.get("length_unit", "")}
    return Frame(np.array(about["vectors"], float), [(index, name) for index, name in about["labels"]], units)


def ground_figure(spins: pd.DataFrame, frame: Frame) -> Figure:
    points = by_point(spins, ["site"], 6)
    positions = points[0][1][["x", "y", "z"]].to_numpy(float)
    dipoles = np.stack([rows[["Sx", "Sy", "Sz"]].to_numpy(float)[: len(positions)] for _, rows in points])
    return texture_figure(positions, np.nan_to_num(dipoles), [label for label, _ in points], frame.units["length"])


# The name of a figure, its table, and what draws it
TABLE_FIGURES = (
    ("modes", "modes", modes_figure),
    ("intensity", "intensity", intensity_figure),
    ("cut", "cut", cut_figure),
    ("powder", "powder", powder_figure),
    ("gilbert", "gilbert", gilbert_figure),
    ("ground", "spins", ground_figure),
    ("ground", "spiral", ground_figure),  # in its place, since one cell shows nothing of a spiral
)


def _read_table(folder: Path, name: str) -> pd.DataFrame | None:
    if not (path := folder / f"{name}.csv").is_file():
        return None
    table = pd.read_csv(path)
    return table if len(table) else None


def plot(folder: str | Path) -> list[Path]:
    """Draw everything in a run folder, also of an unfinished run, and return the paths of the PNG and GIF files.

    >>> results = Simulation.from_file("relaxation", {"run.steps": 10}).run("short")
    >>> "series.png" in [path.name for path in plot("short")]
    True
    """
    folder = Path(folder)
    results = load(folder) if has_checkpoint(folder) else None
    found = draw(results, _read_table(folder, "spectrum_modes")) if results else {}
    for name, source, drawing in TABLE_FIGURES:
        if (table := _read_table(folder, source)) is not None:
            found[name] = drawing(table, _read_frame(folder))
    for name in REPORTS:
        if (folder / f"{name}.json").is_file():
            found[name] = validation_figure(_read_report(folder, name))
    if not found and not results:
        raise InputError(str(folder), "there is nothing to plot here. Give the folder of a run.")
    progress = tqdm(found.items(), desc="figures", delay=5, leave=False, disable=None)
    paths = [save(figure, folder / f"{name}.png") for name, figure in progress]
    animation = animate(results, folder / "snapshots.gif") if results else None
    return [*paths, animation] if animation else paths
