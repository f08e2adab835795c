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
from .snapshots import MAX_PANELS, animate, snapshots_figure
from .spectra import spectrum_figure, static_figure
from .style import by_point, save
from .texture import texture_figure
from .thermodynamics import thermodynamics_figures
from .validation import validation_figure

REPORTS = ("validation", "fokker_planck")


def draw(results: Results, modes: pd.DataFrame | None = None) -> dict[str, Figure]:
    """The matplotlib figures of a run, by name. Nothing is written; `plot` does that for a folder.

    Columns that do not fit into "series", "thermodynamics" or "profiles" follow in "series_page2" and so on.

    Args:
        results: From `Simulation.run` or `load`.
        modes: A table of `linear_modes` at the spectrum's wave vectors, to be drawn over it.

    >>> "series" in draw(Simulation.from_file("relaxation", {"run.steps": 10}).run())
    True
    """
    figures: dict[str, Figure] = {}
    if len(results.series):
        figures |= _by_page("series", series_figures(results))
    if len(results.thermodynamics) > 1 or results._is_warm:
        figures |= _by_page("thermodynamics", thermodynamics_figures(results))
    if results.snapshots:
        figures["snapshots"] = snapshots_figure(results)
    if results.spectrum:
        figures["spectrum"] = spectrum_figure(results, modes)
        if results._parts["spectrum"].metadata.get("plane"):
            figures["static"] = static_figure(results)
    if results.profiles is not None:
        figures |= _by_page("profiles", profiles_figures(results.profiles, results._header.units))
    return figures


def _by_page(name: str, figures: list[Figure]) -> dict[str, Figure]:
    return {name if page == 1 else f"{name}_page{page}": figure for page, figure in enumerate(figures, 1)}


def write_report(folder: Path, name: str, report: Report) -> None:
    """The table, and beside it the curves, from which `plot` draws."""
    write_table(folder / f"{name}.csv", report.table)
    with replacing(folder / f"{name}.json") as file:
        curves = {row: vars(curve) for row, curve in report.curves.items()}
        file.write(json.dumps(curves, default=np.ndarray.tolist).encode())


def _read_report(folder: Path, name: str) -> Report:
    """The inverse of `write_report`."""
    curves = {}
    for row, fields in json.loads((folder / f"{name}.json").read_text()).items():
        arrays = {key: np.array(value) for key, value in fields.items() if isinstance(value, list)}
        curves[int(row)] = Curve(**(fields | arrays))
    return Report(pd.read_csv(folder / f"{name}.csv"), curves)


def _read_frame(folder: Path) -> Frame:
    """What `torchepld modes` says of its tables. A folder of release 0.1 says nothing."""
    path = folder / "modes.json"
    if not path.is_file():
        return Frame()
    about = json.loads(path.read_text())
    units = {"energy": about["unit"], "length": about.get("length_unit", "")}
    return Frame(np.array(about["vectors"], float), [(index, name) for index, name in about["labels"]], units)


def ground_figure(spins: pd.DataFrame, frame: Frame) -> Figure:
    """The texture of a ground state, with a panel for each of some sweep points."""
    points = by_point(spins, ["site"], MAX_PANELS)
    _, first_rows = points[0]
    positions = first_rows[["x", "y", "z"]].to_numpy(float)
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
    """None if it is missing or empty."""
    path = folder / f"{name}.csv"
    if not path.is_file():
        return None
    table = pd.read_csv(path)
    return table if len(table) else None


def plot(folder: str | Path) -> list[Path]:
    """Draw everything in a run folder, also of an unfinished run, and return the paths of the PNG and GIF files.

    Args:
        folder: One that `torchepld run`, `ground`, `modes` or `validate`, or `Simulation.run`, has written.

    >>> results = Simulation.from_file("relaxation", {"run.steps": 10}).run("short")
    >>> "series.png" in [path.name for path in plot("short")]
    True
    """
    folder = Path(folder)
    results = load(folder) if has_checkpoint(folder) else None
    figures = draw(results, _read_table(folder, "spectrum_modes")) if results else {}
    for name, source, drawing in TABLE_FIGURES:
        table = _read_table(folder, source)
        if table is not None:
            figures[name] = drawing(table, _read_frame(folder))
    for name in REPORTS:
        if (folder / f"{name}.json").is_file():
            figures[name] = validation_figure(_read_report(folder, name))
    if not figures and not results:
        raise InputError(str(folder), "there is nothing to plot here. Give the folder of a run.")
    progress = tqdm(figures.items(), desc="figures", delay=5, leave=False, disable=None)
    paths = [save(figure, folder / f"{name}.png") for name, figure in progress]
    animation = animate(results, folder / "snapshots.gif") if results else None
    return [*paths, animation] if animation else paths
