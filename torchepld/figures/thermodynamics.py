"""Averages and responses against the temperature, or against the last swept parameter."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..energy.sweep import point_label
from ..errors import InputError
from ..measure.thermodynamics import DERIVED
from ..results.results import Results
from ..validation.ring import exact_ring
from .style import axis_label, pages, recorded_label, shades, some, wrapped

SHOWN = ("energy", "magnetization", "specific_heat", "susceptibility")


def _exact_curve(results: Results, rows: pd.DataFrame) -> pd.DataFrame | None:
    """The exact ring through these rows, if the model is that ring and they differ only in temperature."""
    ring, warm = results._header.ring, rows["temperature"][rows["temperature"] > 0]
    values = {name: set(np.array(values)[rows.index]) for name, values in (ring or {}).items()}
    if ring and len(warm) and all(len(value) == 1 for value in values.values()):
        ends = (warm.min(), warm.max()) if warm.nunique() > 1 else (0.7 * warm.min(), 1.4 * warm.min())
        fixed = {name: value.pop() for name, value in values.items()}
        if ends[0] > 1e-3 * (abs(fixed["J"]) + fixed["g"] ** 2 / fixed["w"]):
            with contextlib.suppress(InputError):
                return exact_ring(np.geomspace(*ends, 60), sites=results._header.sites, **fixed)
    return None


def _shown(table: pd.DataFrame, recorded: list[str]) -> list[str]:
    """The paper's four, every other column that was `recorded`, and the Binder cumulant if it fills a row."""
    measured = [name for name in table if f"{name}_err" in table and table[name].notna().any()]
    names = [name for name in SHOWN if name in measured]
    # A user's operator that is named like a derived column has taken that column's place.
    derived = [name for name in DERIVED if name not in recorded]
    names += [name for name in measured if name not in (*SHOWN, *derived, "total_energy")]
    if "binder" in measured and "binder" not in names and len(names) in (3, 5):
        names.append("binder")
    return names


def thermodynamics_figures(results: Results) -> list[Figure]:
    """A panel for each average, on as many pages as they need."""
    recorded = results._parts["averages"].metadata["names"]
    return [_page(results, names, recorded) for names in pages(_shown(results.thermodynamics, recorded))]


def _page(results: Results, names: Sequence[str], recorded: list[str]) -> Figure:
    table, unit = results.thermodynamics.set_axis(list(results._points)), results._header.energy_unit
    swept = pd.DataFrame(results._header.swept).reindex(table.index)
    along = [name for name in swept if (table["temperature"].groupby(swept[name]).nunique() == 1).all()]
    against_temperature = swept.empty or (table["temperature"].nunique() > 1 and bool(along))
    varied = "" if swept.empty else along[-1] if against_temperature else swept.columns[-1]
    x = table["temperature"] if against_temperature else swept[varied]
    others = {name: swept[name] for name in swept if name != varied}
    families = [rows for _, rows in table.groupby(list(others.values()), sort=False)] if others else [table]
    families = [families[n] for n in some(len(families))]
    figure, axes = wrapped(len(names), (4.2, 3.0))
    has_exact_values = any(name in SHOWN for name in names)
    for rows, shade in zip(families, shades(len(families))):
        exact = _exact_curve(results, rows) if against_temperature and has_exact_values else None
        label = point_label(others, rows.index[0]) or "run"
        for axis, name in zip(axes, names):
            known = exact is not None and name in exact
            style: dict[str, Any] = {"color": shade, "linewidth": 1, "markersize": 3.5, "label": label}
            axis.errorbar(x[rows.index], rows[name], rows[f"{name}_err"], fmt="o" if known else "o:", **style)
            if exact is not None and known:
                legend = "exact" if rows is families[0] else None
                axis.plot(exact["temperature"], exact[name], color=shade, linewidth=1, label=legend)
    for axis, name in zip(axes, names):
        axis.set_xlabel(axis_label("temperature", unit) if against_temperature else varied)
        axis.set_ylabel(recorded_label(name, unit) if name in recorded else axis_label(name, unit))
        axis.set_xscale("log" if x.min() > 0 and x.max() > 15 * x.min() else "linear")
        if x.nunique() == 1:
            axis.set_xticks(x[:1], [f"{x.iloc[0]:g}"])
    if len(axes[0].get_legend_handles_labels()[0]) > 1:
        axes[0].legend(frameon=False, fontsize=8)
    return figure
