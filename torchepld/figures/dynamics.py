"""Figures of the series against time, and of the profiles against position."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..algebra.operators import DIPOLES
from ..energy.sweep import point_label
from ..results.results import Results
from .style import by_point, evenly_spread, pages, recorded_label, shades, stack, with_unit, wrapped

# The standard columns of the series, by panel
GROUPS = (
    ("phonon_re_norm", "phonon_im_norm"),
    ("dipole_norm", "quadrupole_norm"),
    ("magnetization",),
    ("energy",),
    ("topological_charge",),
)
DASHES = ("-", "--", ":", "-.")
LEGEND_CHARACTERS = 44  # of names, which fit in one row above a panel's curves
YLABEL_CHARACTERS = 18  # a longer name is taller than its panel, and goes in a legend


def step_axis(axis: Axes, steps: np.ndarray) -> None:
    """Label the x axis, and make it logarithmic if the `steps` were recorded that way."""
    gaps = np.diff(steps)
    if len(gaps) > 2 and gaps[-1] > 10 * gaps[0]:
        axis.set_xscale("log")
        axis.minorticks_off()
        axis.set_xlim(steps[steps > 0][0], steps[-1])
    axis.set_xlabel("step")


def _series_panels(results: Results) -> list[list[str]]:
    """The columns in each panel: first the standard GROUPS, and then all that the user asked to record."""
    names = results._parts["series"].metadata["names"]
    standard = [[name for name in group if name in names] for group in GROUPS]
    # Every series has Sx, Sy and Sz. They are averaged too only if `record.operators` names them.
    averaged = results._parts["averages"].metadata["names"]
    unasked = ["total_energy", *(name for name in DIPOLES if name not in averaged)]
    left_out = {*unasked, *(name for group in GROUPS for name in group)}

    recorded: list[list[str]] = []
    for name in names:
        if name in left_out:
            continue
        if recorded and len(recorded[-1]) < len(DASHES) and len("".join(recorded[-1]) + name) <= LEGEND_CHARACTERS:
            recorded[-1].append(name)
        else:
            recorded.append([name])
    return [panel for panel in standard if panel] + recorded


def series_figures(results: Results) -> list[Figure]:
    """The mean over members, for some of the sweep points, on as many pages as the columns need."""
    values = results._parts["series"].arrays["values"]
    points = list(results._points)
    shown = [points[n] for n in evenly_spread(len(points))]
    means = {point: values[results._points[point]].mean(0) for point in shown}
    return [_series_page(results, means, groups) for groups in pages(_series_panels(results))]


def _series_page(results: Results, means: dict[int, np.ndarray], groups: Sequence[list[str]]) -> Figure:
    """A panel for each of the `groups` of columns. `means` holds (steps, columns) for each sweep point."""
    header = results._header
    metadata = results._parts["series"].metadata
    steps = np.array(metadata["steps"])
    marker = "o" if len(steps) < 3 else ""
    several = len(means) > 1
    figure, axes = stack(len(groups), 1.7, legend_room=several)
    for axis, group in zip(axes.flat, groups):
        for values, shade in zip(means.values(), shades(len(means))):
            for n, name in enumerate(group):
                # In a sweep the colour tells the point, so the dashes have to tell the column.
                style = {"color": shade, "linestyle": DASHES[n]} if several else {"color": f"C{n}"}
                curve = values[:, metadata["names"].index(name)]
                axis.plot(steps, curve, linewidth=1.2, marker=marker, **style)
        _name_curves(axis, group, header.energy_unit)
    if several:
        lines = axes[0, 0].lines[:: len(groups[0])]
        labels = [point_label(header.swept, point) for point in means]
        figure.legend(lines, labels, loc="center right", frameon=False, fontsize=8)
    step_axis(axes[-1, 0], steps)
    return figure


def _name_curves(axis: Axes, names: list[str], energy_unit: str) -> None:
    """On the y axis if there is one short name, or else in a legend of the first sweep point's curves."""
    labels = [recorded_label(name, energy_unit) for name in names]
    if len(names) == 1 and len(names[0]) <= YLABEL_CHARACTERS:
        axis.set_ylabel(labels[0])
        return
    low, high = axis.get_ylim()
    axis.set_ylim(low, high + 0.25 * (high - low))
    # matplotlib leaves out a label that starts with an underscore.
    labels = [f" {label}" if label.startswith("_") else label for label in labels]
    lines = axis.lines[: len(names)]
    axis.legend(lines, labels, frameon=False, ncols=len(names), loc="upper right", fontsize=9, borderaxespad=0.1)


def profiles_figures(table: pd.DataFrame, units: dict[str, str]) -> list[Figure]:
    """Each profile against position, on as many pages as they need."""
    names = [name for name in table if f"{name}_err" in table]
    return [_profiles_page(table, page, units) for page in pages(names)]


def _profiles_page(table: pd.DataFrame, names: Sequence[str], units: dict[str, str]) -> Figure:
    points = by_point(table, ["position"])
    figure, axes = wrapped(len(names), (4.2, 3.0))
    for axis, name in zip(axes, names):
        for (label, rows), shade in zip(points, shades(len(points))):
            rows = rows[rows[name].notna()]
            x = rows["position"]
            values = rows[name]
            errors = rows[f"{name}_err"]
            axis.plot(x, values, "o-", color=shade, linewidth=1, markersize=3, label=label)
            axis.fill_between(x, values - errors, values + errors, color=shade, alpha=0.2, linewidth=0)
        axis.set(xlabel=with_unit("position", units["length"]), ylabel=recorded_label(name, units["energy"]))
    if len(points) > 1:
        axes[0].legend(frameon=False, fontsize=8)
    return figure
