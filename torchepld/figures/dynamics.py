"""Figures of the series against time, and of the profiles against position."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..algebra.operators import DIPOLES
from ..energy.sweep import point_label
from ..simulation.results import Results
from .style import LABELS, axis_label, by_point, shades, some, stack, with_unit, wrapped

GROUPS = (
    ("phonon_re_norm", "phonon_im_norm"),
    ("dipole_norm", "quadrupole_norm"),
    ("magnetization",),
    ("energy",),
    ("topological_charge",),
)
DASHES = ("-", "--", ":", "-.")
MOST_PROFILES = 6


def step_axis(axis: Axes, steps: np.ndarray) -> None:
    gaps = np.diff(steps)
    if len(gaps) > 2 and gaps[-1] > 10 * gaps[0]:
        axis.set_xscale("log")
        axis.minorticks_off()
        axis.set_xlim(steps[steps > 0][0], steps[-1])
    axis.set_xlabel("step")


def series_figure(results: Results) -> Figure:
    """The mean over members, for some of the sweep points."""
    stored, swept, unit = results._parts["series"], results._header.swept, results._header.energy_unit
    steps, names = np.array(stored.metadata["steps"]), stored.metadata["names"]
    points = [list(results._points)[n] for n in some(len(results._points))]
    means = [stored.arrays["values"][results._points[point]].mean(0) for point in points]  # each (steps, names)
    own = [name for name in names if name not in (*LABELS, *DIPOLES)][: len(DASHES)]
    groups = [shown for group in (*GROUPS, own) if (shown := [name for name in group if name in names])]
    several = len(points) > 1
    figure, axes = stack(len(groups), 1.7, legend_room=several)
    for axis, group in zip(axes.flat, groups):
        for point, values, shade in zip(points, means, shades(len(points))):
            for n, name in enumerate(group):
                style = {"color": shade, "linestyle": DASHES[n]} if several else {"color": f"C{n}"}
                label = LABELS.get(name, name) if point == points[0] else None
                marker = "o" if len(steps) < 3 else ""
                axis.plot(steps, values[:, names.index(name)], linewidth=1.2, marker=marker, label=label, **style)
        if len(group) > 1:
            low, high = axis.get_ylim()
            axis.set_ylim(low, high + 0.25 * (high - low))
            axis.legend(frameon=False, ncols=len(group), loc="upper right", fontsize=9, borderaxespad=0.1)
        else:
            axis.set_ylabel(axis_label(group[0], unit))
    if several:
        lines, labels = axes[0, 0].lines[:: len(groups[0])], [point_label(swept, point) for point in points]
        figure.legend(lines, labels, loc="center right", frameon=False, fontsize=8)
    step_axis(axes[-1, 0], steps)
    return figure


def profiles_figure(table: pd.DataFrame, units: dict[str, str]) -> Figure:
    names = [name for name in table if f"{name}_err" in table][:MOST_PROFILES]
    points = by_point(table, ["position"])
    figure, axes = wrapped(len(names), (4.2, 3.0))
    for axis, name in zip(axes, names):
        for (label, rows), shade in zip(points, shades(len(points))):
            rows = rows[rows[name].notna()]
            x, values, errors = rows["position"], rows[name], rows[f"{name}_err"]
            axis.plot(x, values, "o-", color=shade, linewidth=1, markersize=3, label=label)
            axis.fill_between(x, values - errors, values + errors, color=shade, alpha=0.2, linewidth=0)
        axis.set(xlabel=with_unit("position", units["length"]), ylabel=axis_label(name, units["energy"]))
    if len(points) > 1:
        axes[0].legend(frameon=False, fontsize=8)
    return figure
