"""What the figures share. They are drawn without pyplot, so they need no display and leave its state alone."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..energy.sweep import point_label
from ..measure.thermodynamics import DERIVED
from ..results.folder import replacing

LABELS = {
    "energy": "$E_e / N_s$",
    "total_energy": "$E / N_s$",
    "magnetization": "$M / N_s$",
    "specific_heat": "$C / N_s$",
    "susceptibility": r"$\chi / N_s$",
    "dE_dT": "$dE_e/dT \\, / N_s$",
    "binder": "Binder cumulant",
    "dipole_norm": "$|S|$",
    "quadrupole_norm": "$|Q|$",
    "phonon_re_norm": r"$|\mathrm{Re}\, a|$",
    "phonon_im_norm": r"$|\mathrm{Im}\, a|$",
    "temperature": "$T$",
    "topological_charge": "topological charge",
    "omega": r"$\omega$",
}
ENERGIES = ("energy", "total_energy", "temperature", "lattice_temperature", "omega")
MAX_CURVES = 8  # in one panel, before their colours run together
FEW_POINTS = 7  # up to so many values along an axis are drawn as separate points or curves, and not as a map
PANELS_PER_PAGE = 9
Layout = Literal["constrained", "compressed"] | None
Panel = TypeVar("Panel")


def with_unit(text: str, unit: str) -> str:
    return f"{text} ({unit})" if unit else text


def joined(*parts: str) -> str:
    """A title from those of its `parts` that are not empty."""
    return ", ".join(part for part in parts if part)


def axis_label(name: str, energy_unit: str = "") -> str:
    """The symbol of a table's column, with its unit if the model has one."""
    unit = energy_unit if name in ENERGIES else ""
    if name == "susceptibility" and energy_unit:
        unit = f"1/{energy_unit}"
    return with_unit(LABELS.get(name, name), unit)


def recorded_label(name: str, energy_unit: str = "") -> str:
    """Of a column that was measured on the states. A user's operator may bear the name of something derived."""
    return name if name in (*DERIVED, "omega") else axis_label(name, energy_unit)


def pages(contents: Sequence[Panel]) -> list[Sequence[Panel]]:
    """What the panels show, cut into as many figures as it takes to leave nothing out."""
    return [contents[first : first + PANELS_PER_PAGE] for first in range(0, len(contents), PANELS_PER_PAGE)]


def panels(
    rows: int, columns: int, size: tuple[float, float] = (3.6, 2.6), layout: Layout = "constrained", **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure and its (rows, columns) axes, each of `size` inches. The `options` go to `Figure.subplots`."""
    figure = Figure(figsize=(max(5.0, size[0] * columns), size[1] * rows + 0.6), layout=layout)
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for axis in axes.flat:
        axis.tick_params(direction="in", which="both")
    return figure, axes


def wrapped(count: int, size: tuple[float, float], **options: Any) -> tuple[Figure, list[Axes]]:
    """So many panels, in rows of up to three."""
    columns = 2 if count == 4 else min(count, 3)
    figure, axes = panels(math.ceil(count / columns), columns, size, **options)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def stack(rows: int, height: float, legend_room: bool = False) -> tuple[Figure, np.ndarray]:
    """A column of panels over one x axis. Fixed margins draw three times as fast as fitted ones."""
    figure, axes = panels(rows, 1, (8.5 if legend_room else 6.5, height), layout=None, sharex=True)
    inch = 1 / figure.get_figheight()  # as a fraction of the height
    right = 0.76 if legend_room else 0.97
    figure.subplots_adjust(left=0.13, right=right, bottom=0.5 * inch, top=1 - 0.35 * inch, hspace=0.08)
    return figure, axes


def shades(count: int) -> list[tuple[float, ...]]:
    """Colours for an ordered family of curves."""
    return [colormaps["viridis"](x) for x in np.linspace(0, 0.85, count)]


def evenly_spread(count: int, most: int = MAX_CURVES) -> list[int]:
    """At most `most` of the indices below `count`, from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()


def by_point(table: pd.DataFrame, leading: Sequence[str], most: int = MAX_CURVES) -> list[tuple[str, pd.DataFrame]]:
    """The label and the rows of at most `most` sweep points.

    A table does not say which columns are swept parameters. They are those before the first of the `leading` names.
    """
    first_column = min(table.columns.get_loc(name) for name in leading if name in table)
    swept = list(table.columns[:first_column])
    groups = [rows for _, rows in table.groupby(swept, sort=False)] if swept else [table]
    points = []
    for number in evenly_spread(len(groups), most):
        rows = groups[number]
        points.append((point_label({name: rows[name].to_numpy() for name in swept}, 0), rows))
    return points


def save(figure: Figure, path: Path) -> Path:
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=150)
    return path
