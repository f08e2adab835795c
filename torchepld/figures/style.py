"""What the figures share. They are drawn without pyplot, so they need no display and leave its state alone."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ..simulation.folder import replacing

LABELS = {
    "energy": "$E_e / N_s$",
    "total_energy": "$E / N_s$",
    "magnetization": "$M / N_s$",
    "specific_heat": "$C / N_s$",
    "susceptibility": r"$\chi / N_s$",
    "dE_dT": "$dE_e/dT \\, / N_s$",
    "dipole_norm": "$|S|$",
    "quadrupole_norm": "$|Q|$",
    "phonon_re_norm": r"$|\mathrm{Re}\, a|$",
    "phonon_im_norm": r"$|\mathrm{Im}\, a|$",
    "temperature": "$T$",
}
MOST_CURVES = 8


def panels(
    rows: int, columns: int, size: tuple[float, float] = (3.6, 2.6), layout: Any = "constrained", **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure and its (rows, columns) axes, each of `size` inches."""
    figure = Figure(figsize=(max(5.0, size[0] * columns), size[1] * rows + 0.6), layout=layout)
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for axis in axes.flat:
        axis.tick_params(direction="in", which="both")
    return figure, axes


def stack(rows: int, height: float, legend_room: bool = False) -> tuple[Figure, np.ndarray]:
    """A column of panels over one x axis. Fixed margins draw three times as fast as fitted ones."""
    figure, axes = panels(rows, 1, (8.5 if legend_room else 6.5, height), layout=None, sharex=True)
    inch = 1 / figure.get_figheight()
    figure.subplots_adjust(
        left=0.13, right=0.76 if legend_room else 0.97, bottom=0.5 * inch, top=1 - 0.35 * inch, hspace=0.08
    )
    return figure, axes


def shades(count: int) -> list[tuple[float, ...]]:
    """Colours for an ordered family of curves."""
    return [colormaps["viridis"](x) for x in np.linspace(0, 0.85, count)]


def some(count: int, most: int = MOST_CURVES) -> list[int]:
    """At most `most` indices, evenly spread."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()


def save(figure: Figure, path: Path) -> Path:
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=150)
    return path
