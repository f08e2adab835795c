"""Measured spectra, and the linear modes as bands or on top of them."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..energy.sweep import point_label
from ..measure.wavevectors import distance_along
from ..simulation.results import Results
from .style import panels, shades, some


def _abscissa(axis: Axes, q: np.ndarray, vectors: np.ndarray | None = None) -> np.ndarray:
    """(n,): where the (n, d) wave vectors go. A line gives its coordinate, a path its length; corners get ticks."""
    legs = np.diff(q, axis=0)
    moving = np.flatnonzero(np.ptp(q, axis=0))
    if len(moving) == 1 and (legs[:, moving[0]] > 0).all():
        axis.set_xlabel(f"$q_{moving[0] + 1}$ (r.l.u.)" if q.shape[1] > 1 else "$q$ (r.l.u.)")
        return q[:, moving[0]]
    heading = legs / np.maximum(np.linalg.norm(legs, axis=1, keepdims=True), 1e-300)
    corners = [0, *(1 + np.flatnonzero(np.abs(np.diff(heading, axis=0)).max(1, initial=0) > 1e-6)), len(q) - 1]
    vectors = np.eye(q.shape[1]) if vectors is None else vectors
    x = distance_along(vectors, q) if len(corners) <= 10 else np.arange(len(q))
    corners = [corners[n] for n in some(len(corners), 10 if len(corners) <= 10 else 4)]
    axis.set_xticks(x[corners], ["(" + ", ".join(f"{part:.2g}" for part in q[n]) + ")" for n in corners], fontsize=7)
    axis.set_xlabel("$q$ (r.l.u.)")
    return x


def _by_point(modes: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    swept = list(modes.columns[: modes.columns.get_loc("q1")])
    groups = [rows for _, rows in modes.groupby(swept, sort=False)] if swept else [modes]
    return [(point_label({name: rows[name].to_numpy() for name in swept}, 0), rows) for rows in groups]


def _visited(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The wave vectors in the order of a modes table, and the number of each row's."""
    q = rows[[name for name in ("q1", "q2", "q3") if name in rows]].to_numpy()
    fresh = np.append(True, np.diff(q, axis=0).any(1))
    return q[fresh], np.cumsum(fresh) - 1


def spectrum_figure(results: Results, modes: pd.DataFrame | None = None) -> Figure:
    """A row per sweep point and a column per channel, as in the paper. Dots are the modes that show in the channel."""
    spectrum, about, metadata = results.spectrum, results._header, results._parts["spectrum"].metadata
    assert spectrum is not None
    q, upward = spectrum["q"], spectrum["omega"] >= 0
    omega, points = spectrum["omega"][upward], some(len(spectrum[metadata["channels"][0]]))
    figure, axes = panels(len(points), len(metadata["channels"]), (3.3, 2.4), sharex=True, sharey=len(q) > 7)
    bands = [] if modes is None else _by_point(modes)
    factor = {"classical": r"$(\omega / T)\,$", "quantum": r"$(\omega / T)(1 + n_B)\,$", "none": ""}[metadata["factor"]]
    for column, channel in zip(axes.T, metadata["channels"]):
        intensity = results.intensity(channel, metadata["factor"])[..., upward]
        column[0].set_title(rf"{factor}$\mathcal{{S}}(q, \omega)$ of {channel}", fontsize=10)
        for axis, point in zip(column, points):
            if len(q) <= 7:
                for row, where, shade in zip(intensity[point], q, shades(len(q))):
                    axis.plot(omega, row, color=shade, linewidth=1, label=f"q = {where.round(3).tolist()}")
                axis.set_xlabel(r"$\omega$")
            else:
                x = _abscissa(axis, q, np.array(about["vectors"]))
                norm = PowerNorm(0.5, 0, max(np.quantile(intensity[points], 0.998), 1e-300))
                image = axis.pcolormesh(x, omega, intensity[point].T, cmap="magma", norm=norm, rasterized=True)
                axis.set(ylabel=r"$\omega$", ylim=(0, omega[-1]))
                if len(bands) == len(intensity) and np.array_equal(
                    (visited := _visited(bands[point][1]))[0].round(9), q.round(9)
                ):
                    rows = bands[point][1]
                    seen = ~(rows.get(f"weight_{channel}", rows["omega"] + 1) < 0.01).to_numpy()
                    axis.plot(x[visited[1]][seen], rows["omega"][seen], ".", color="cyan", markersize=1)
                axis.label_outer()
            label = point_label(about["swept"], point)
            axis.text(
                0.03,
                0.96,
                label,
                transform=axis.transAxes,
                va="top",
                fontsize=9,
                color="white" if len(q) > 7 else "black",
            )
        if len(q) > 7:
            figure.colorbar(image, ax=list(column), location="bottom", aspect=30, pad=0.01, ticks=MaxNLocator(3))
    if len(q) <= 7:
        axes[0, -1].legend(frameon=False, fontsize=8)
    return figure


def modes_figure(modes: pd.DataFrame) -> Figure:
    """Bands, with bars of plus and minus the width, coloured by the phonons' share of the weight."""
    bands = _by_point(modes)
    bands = [bands[n] for n in some(len(bands))]
    figure, axes = panels(-(-len(bands) // 4), min(4, len(bands)), (3.2, 3.2), sharey=True)
    for axis, (label, rows) in zip(axes.flat, bands):
        q, number = _visited(rows)
        x, total = _abscissa(axis, q)[number], rows.filter(like="weight_").sum(axis=1)
        share = (rows.get("weight_a", 0) / total.where(total > 1e-9)).fillna(0)
        axis.vlines(
            x, rows["omega"] - rows["width"], rows["omega"] + rows["width"], color="0.8", linewidth=1.5, zorder=0
        )
        dots = axis.scatter(x, rows["omega"], c=share, s=np.where(total > 1e-9, 6, 1), cmap="viridis", vmin=0, vmax=1)
        axis.set_title(label + ("" if rows["stable"].all() else " (unstable)"), fontsize=10)
    axes[0, 0].set(ylabel=r"$\omega$", ylim=(0, None))
    if "weight_a" in modes:
        figure.colorbar(dots, ax=axes, label="phonon share of the weight")
    return figure
