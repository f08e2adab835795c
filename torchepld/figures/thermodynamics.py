"""Averages and responses against the temperature, or against the last swept parameter."""

import contextlib

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..energy.sweep import point_label
from ..errors import InputError
from ..simulation.results import Results
from ..validation.ring import exact_ring
from .style import LABELS, panels, shades, some

SHOWN = ("energy", "magnetization", "specific_heat", "susceptibility")


def _exact_curve(results: Results, rows: pd.DataFrame) -> pd.DataFrame | None:
    """The exact ring through these rows, if the model is that ring and they differ only in temperature."""
    ring, warm = results._header["ring"], rows["temperature"][rows["temperature"] > 0]
    values = {name: set(np.array(values)[rows.index]) for name, values in (ring or {}).items()}
    if ring and len(warm) and all(len(value) == 1 for value in values.values()):
        ends = (warm.min(), warm.max()) if warm.nunique() > 1 else (0.7 * warm.min(), 1.4 * warm.min())
        fixed = {name: value.pop() for name, value in values.items()}
        if ends[0] > 1e-3 * (abs(fixed["J"]) + fixed["g"] ** 2 / fixed["w"]):
            with contextlib.suppress(InputError):
                return exact_ring(np.geomspace(*ends, 60), sites=results.state.shape[1], **fixed)
    return None


def thermodynamics_figure(results: Results) -> Figure:
    table, swept = results.thermodynamics, pd.DataFrame(results._header["swept"])
    along = [name for name in swept if (table["temperature"].groupby(swept[name]).nunique() == 1).all()]
    against_temperature = swept.empty or (table["temperature"].nunique() > 1 and bool(along))
    varied = "" if swept.empty else along[-1] if against_temperature else swept.columns[-1]
    x = table["temperature"] if against_temperature else swept[varied]
    others = {name: swept[name] for name in swept if name != varied}
    families = [rows for _, rows in table.groupby(list(others.values()), sort=False)] if others else [table]
    families = [families[n] for n in some(len(families))]
    names = [name for name in SHOWN if name in table and table[name].notna().any()]
    figure, axes = panels(-(-len(names) // 2), min(2, len(names)), (4.2, 3.0), sharex=True)
    for rows, shade in zip(families, shades(len(families))):
        exact = _exact_curve(results, rows) if against_temperature else None
        for axis, name in zip(axes.flat, names):
            drawn = exact is not None and name in exact
            style = {
                "marker": "o",
                "markersize": 3.5,
                "linestyle": "" if drawn else ":",
                "color": shade,
                "linewidth": 1,
            }
            axis.errorbar(
                x[rows.index],
                rows[name],
                rows[f"{name}_err"],
                label=point_label(others, rows.index[0]) or "epLD",
                **style,
            )
            if exact is not None and drawn:
                axis.plot(
                    exact["temperature"],
                    exact[name],
                    color=shade,
                    linewidth=1,
                    label="exact" if rows is families[0] else None,
                )
            axis.set_ylabel(LABELS[name])
    for axis in axes[-1]:
        axis.set_xlabel("$T$" if against_temperature else varied)
        axis.set_xscale("log" if x.min() > 0 and x.max() > 15 * x.min() else "linear")
    axes[0, 0].legend(frameon=False, fontsize=8)
    return figure
