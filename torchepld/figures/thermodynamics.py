"""Averages and responses against the temperature, or against the last swept parameter.

A sweep over several parameters gives several curves in each panel: one for each combination of the
parameters that are not on the horizontal axis.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..energy.sweep import point_label
from ..errors import InputError
from ..measure.thermodynamics import DERIVED
from ..results.results import Results
from ..validation.ring import exact_ring
from .style import axis_label, evenly_spread, pages, recorded_label, shades, wrapped

# These come first, as in the paper's figure.
LEADING_PANELS = ("energy", "magnetization", "specific_heat", "susceptibility")
# An exact curve is left out below this share of the ring's energy scale, where it is slow to sum.
MIN_EXACT_TEMPERATURE = 1e-3
# The number of temperatures at which an exact curve is evaluated.
EXACT_POINTS = 60
# A positive axis is logarithmic if its ends differ by more than this factor.
MAX_LINEAR_SPAN = 15


def thermodynamics_figures(results: Results) -> list[Figure]:
    """A panel for each average, on as many pages as they need."""
    recorded = results._parts["averages"].metadata["names"]
    names = _panel_names(results.thermodynamics, recorded)
    return [_page(results, names_on_page, recorded) for names_on_page in pages(names)]


def _panel_names(table: pd.DataFrame, recorded: list[str]) -> list[str]:
    """The leading four, every other column that was `recorded`, and the Binder cumulant if it fills a row."""
    measured = [name for name in table if f"{name}_err" in table and table[name].notna().any()]
    # A user's operator that is named like a derived column has taken that column's place.
    derived = [name for name in DERIVED if name not in recorded]
    names = [name for name in LEADING_PANELS if name in measured]
    names += [name for name in measured if name not in (*LEADING_PANELS, *derived, "total_energy")]
    last_row_has_a_gap = len(names) in (3, 5)
    if "binder" in measured and "binder" not in names and last_row_has_a_gap:
        names.append("binder")
    return names


def _page(results: Results, names: Sequence[str], recorded: list[str]) -> Figure:
    """One figure, with a panel for each of the columns `names`."""
    table = results.thermodynamics.set_axis(list(results._points))
    swept = pd.DataFrame(results._header.swept).reindex(table.index)
    unit = results._header.energy_unit

    varied, against_temperature = _horizontal_axis(table, swept)
    x = table["temperature"] if against_temperature else swept[varied]
    held_fixed = {name: swept[name] for name in swept if name != varied}
    curves = _curves(table, held_fixed)
    may_have_exact_curves = against_temperature and any(name in LEADING_PANELS for name in names)

    figure, axes = wrapped(len(names), (4.2, 3.0))
    for rows, shade in zip(curves, shades(len(curves))):
        exact = _exact_curve(results, rows) if may_have_exact_curves else None
        label = point_label(held_fixed, rows.index[0]) or "run"
        for axis, name in zip(axes, names):
            is_solved = exact is not None and name in exact
            axis.errorbar(
                x[rows.index],
                rows[name],
                rows[f"{name}_err"],
                fmt="o" if is_solved else "o:",  # dots guide the eye where no exact line does
                color=shade,
                linewidth=1,
                markersize=3.5,
                label=label,
            )
            if exact is not None and is_solved:
                legend = "exact" if rows is curves[0] else None
                axis.plot(exact["temperature"], exact[name], color=shade, linewidth=1, label=legend)

    for axis, name in zip(axes, names):
        axis.set_xlabel(axis_label("temperature", unit) if against_temperature else varied)
        axis.set_ylabel(recorded_label(name, unit) if name in recorded else axis_label(name, unit))
        _scale_horizontal_axis(axis, x)
    _, legend_labels = axes[0].get_legend_handles_labels()
    if len(legend_labels) > 1:
        axes[0].legend(frameon=False, fontsize=8)
    return figure


def _horizontal_axis(table: pd.DataFrame, swept: pd.DataFrame) -> tuple[str, bool]:
    """The swept parameter that varies along a curve, and whether the axis shows the temperature in its place."""
    if swept.empty:
        return "", True
    temperature = table["temperature"]
    # A parameter sets the temperature if each of its values goes with a single one.
    thermostats = [name for name in swept if (temperature.groupby(swept[name]).nunique() == 1).all()]
    if thermostats and temperature.nunique() > 1:
        return thermostats[-1], True
    return swept.columns[-1], False


def _curves(table: pd.DataFrame, held_fixed: dict[str, pd.Series]) -> list[pd.DataFrame]:
    """The rows of each curve. Of more curves than can be told apart, an even selection is kept."""
    if not held_fixed:
        return [table]
    curves = [rows for _, rows in table.groupby(list(held_fixed.values()), sort=False)]
    return [curves[index] for index in evenly_spread(len(curves))]


def _scale_horizontal_axis(axis: Axes, x: pd.Series) -> None:
    """Make a wide range logarithmic, and give a single value a single tick."""
    is_wide = x.min() > 0 and x.max() > MAX_LINEAR_SPAN * x.min()
    axis.set_xscale("log" if is_wide else "linear")
    if x.nunique() == 1:
        axis.set_xticks(x[:1], [f"{x.iloc[0]:g}"])


def _exact_curve(results: Results, rows: pd.DataFrame) -> pd.DataFrame | None:
    """The exact ring through these rows, if the model is that ring and they differ only in temperature."""
    ring = results._header.ring
    temperatures = rows["temperature"][rows["temperature"] > 0]
    if not ring or temperatures.empty:
        return None

    couplings = {}
    for name, at_every_point in ring.items():
        along_curve = set(np.array(at_every_point)[rows.index])
        if len(along_curve) != 1:
            return None
        couplings[name] = along_curve.pop()

    lowest = temperatures.min()
    highest = temperatures.max()
    if temperatures.nunique() == 1:
        # A single point still gets a stretch of the curve around it.
        lowest = 0.7 * lowest
        highest = 1.4 * highest
    energy_scale = abs(couplings["J"]) + couplings["g"] ** 2 / couplings["w"]
    if lowest <= MIN_EXACT_TEMPERATURE * energy_scale:
        return None
    try:
        return exact_ring(np.geomspace(lowest, highest, EXACT_POINTS), sites=results._header.sites, **couplings)
    except InputError:
        # The solution does not cover this ring. The measured points are still worth showing.
        return None
