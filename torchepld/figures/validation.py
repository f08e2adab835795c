"""Each check's histogram, the curve that it should follow, and the residuals."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..validation.comparisons import Curve, Report
from .style import joined, panels

COLUMNS = 5
MAX_CHECKS = 30  # in one figure


def validation_figure(report: Report) -> Figure:
    """If there are too many checks to show, those with the lowest p-values are."""
    table = report.table
    # A check that could not be made has no p-value, and comes last.
    worst_first = sorted(report.curves, key=lambda row: np.nan_to_num(table["p_value"][row], nan=2))
    shown = sorted(worst_first[:MAX_CHECKS])
    rows = max(1, math.ceil(len(shown) / COLUMNS))
    figure, axes = panels(2 * rows, COLUMNS, (3.0, 1.5), height_ratios=[3, 1] * rows)
    pairs = list(zip(axes[::2].flat, axes[1::2].flat))  # a tall panel, and a low one beneath it for the residuals
    for (top, bottom), row in zip(pairs, shown):
        _draw_check(top, bottom, report.curves[row], table.loc[row])
    for pair in pairs[len(shown) :]:
        for axis in pair:
            axis.set_visible(False)
    if shown:
        axes[0, 0].legend(frameon=False, fontsize=7)
    return figure


def _draw_check(top: Axes, bottom: Axes, curve: Curve, row: pd.Series) -> None:
    """One check, whose `row` of the table has its name and its verdict. A failed one is red."""
    was_tested = np.isfinite(row["p_value"])
    colour = "C3" if was_tested and not row["passed"] else "C0"
    verdict = f"p = {row['p_value']:.2g}" if was_tested else "not yet stationary"
    top.plot(curve.x, curve.expected, color="black", linewidth=1, label="expected")
    top.errorbar(curve.x, curve.measured, curve.error, fmt="o", markersize=2.5, color=colour, linewidth=1, label="run")
    top.set_title(f"{row['check']}\n{joined(curve.title, verdict)}", fontsize=8)
    top.set_ylabel(curve.quantity, fontsize=8)
    top.tick_params(labelbottom=False)

    bottom.sharex(top)
    bottom.axhspan(-2, 2, color="0.9")
    with np.errstate(all="ignore"):  # an empty bin has no error
        residuals = (curve.measured - curve.expected) / curve.error
    bottom.plot(curve.x, residuals, ".", color=colour, markersize=3)
    bottom.set_xlabel(curve.label, fontsize=8)
    bottom.set_ylabel(r"residual / $\sigma$", fontsize=8)
