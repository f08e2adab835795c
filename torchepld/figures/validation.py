"""Each check's histogram, the curve that it should follow, and the residuals."""

import numpy as np
from matplotlib.figure import Figure

from ..validation.comparisons import Report
from .style import panels

COLUMNS, MOST_PANELS = 5, 30


def validation_figure(report: Report) -> Figure:
    """If there are too many checks to show, those with the lowest p-values are."""
    table = report.table
    shown = sorted(sorted(report.curves, key=lambda row: np.nan_to_num(table["p_value"][row], nan=2))[:MOST_PANELS])
    rows = max(1, -(-len(shown) // COLUMNS))
    figure, axes = panels(2 * rows, COLUMNS, (3.0, 1.5), height_ratios=[3, 1] * rows)
    slots = list(zip(axes[::2].flat, axes[1::2].flat))
    for (top, bottom), row in zip(slots, shown):
        curve, p_value = report.curves[row], table["p_value"][row]
        tested = np.isfinite(p_value)
        colour = "C3" if tested and not table["passed"][row] else "C0"
        top.plot(curve.x, curve.expected, color="black", linewidth=1, label="expected")
        top.errorbar(
            curve.x, curve.measured, curve.error, fmt="o", markersize=2.5, color=colour, linewidth=1, label="run"
        )
        verdict = f"p = {p_value:.2g}" if tested else "not yet stationary"
        top.set_title(f"{table['check'][row]}\n" + ", ".join(filter(None, (curve.title, verdict))), fontsize=8)
        top.set_ylabel(curve.quantity, fontsize=8)
        top.tick_params(labelbottom=False)
        bottom.sharex(top)
        bottom.axhspan(-2, 2, color="0.9")
        with np.errstate(all="ignore"):
            bottom.plot(curve.x, (curve.measured - curve.expected) / curve.error, ".", color=colour, markersize=3)
        bottom.set_xlabel(curve.label, fontsize=8)
        bottom.set_ylabel(r"residual / $\sigma$", fontsize=8)
    for pair in slots[len(shown) :]:
        for axis in pair:
            axis.set_visible(False)
    if shown:
        axes[0, 0].legend(frameon=False, fontsize=7)
    return figure
