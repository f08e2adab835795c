"""The figures of a run folder."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..errors import InputError
from ..simulation.folder import has_checkpoint, replacing, write_table
from ..simulation.results import Results, load
from ..validation.comparisons import Curve, Report
from .dynamics import series_figure, site_figure
from .spectra import modes_figure, spectrum_figure
from .style import save
from .thermodynamics import thermodynamics_figure
from .validation import validation_figure

REPORTS = ("validation", "fokker_planck")


def draw(results: Results, modes: pd.DataFrame | None = None) -> dict[str, Figure]:
    """The matplotlib figures of a run, by name. A table of `modes` at the spectrum's q is drawn over it."""
    found = {}
    if len(results.series):
        found["series"] = series_figure(results)
    if len(results.thermodynamics) > 1 or (
        len(results.thermodynamics) and results.thermodynamics["temperature"][0] > 0
    ):
        found["thermodynamics"] = thermodynamics_figure(results)
    if results.snapshots:
        found["snapshots"] = site_figure(results)
    if results.spectrum:
        found["spectrum"] = spectrum_figure(results, modes)
    return found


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


def plot(folder: str | Path) -> list[Path]:
    """Draw a PNG of everything in a run folder, also of an unfinished run, and return their paths."""
    folder = Path(folder)
    modes, overlay = (
        pd.read_csv(path) if path.is_file() else None for path in (folder / "modes.csv", folder / "spectrum_modes.csv")
    )
    found = draw(load(folder), overlay) if has_checkpoint(folder) else {}
    if modes is not None:
        found["modes"] = modes_figure(modes)
    found |= {
        name: validation_figure(_read_report(folder, name)) for name in REPORTS if (folder / f"{name}.json").is_file()
    }
    if not found and not has_checkpoint(folder):
        raise InputError(str(folder), "there is nothing to plot here. Give the folder of a run.")
    return [save(figure, folder / f"{name}.png") for name, figure in found.items()]
