"""The figures of `torchepld modes`: bands with their intensities, powder averages, and cuts at constant energy."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from .bands import Q_COLUMNS, Bands, broadened, wave_vectors_of
from .maps import OVERLAY, MapGrid, energy_text, overlay_legend, path_maps, plane_maps
from .reciprocal import Frame, is_path, path_axis
from .style import FEW_POINTS, axis_label, by_point, evenly_spread, joined, panels, shades, with_unit

ENERGY_POINTS = 300  # of a map that is drawn from the modes alone
HEADROOM = 1.12  # the top of that map, over the highest mode
MAX_POINTS = 4  # sweep points in one figure
MAX_CUTS = 6  # panels at constant energy, over all sweep points


def _channels(table: pd.DataFrame, prefix: str) -> list[str]:
    return [name.removeprefix(prefix) for name in table if name.startswith(prefix)]


def _density_label(frame: Frame) -> str:
    return with_unit("intensity", frame.inverse_unit("energy"))


def modes_figure(modes: pd.DataFrame, frame: Frame | None = None) -> Figure:
    """Each channel's intensity along a path. At separate wave vectors, the modes are dots coloured by their weight."""
    frame = frame or Frame()
    channels = _channels(modes, "weight_")
    points = by_point(modes, Q_COLUMNS, MAX_POINTS)
    labels = [label if rows["stable"].all() else f"{label} (unstable)" for label, rows in points]
    all_bands = [Bands.of(rows) for _, rows in points]
    top = HEADROOM * max(_highest_energy(rows) for _, rows in points) or 1
    omega = np.linspace(0, top, ENERGY_POINTS)
    as_map = all(is_path(bands.q) for bands in all_bands)
    if as_map:
        values = {name: [broadened(bands, name, omega) for bands in all_bands] for name in channels}
    else:
        values = {name: [bands.rows[f"weight_{name}"].to_numpy() for bands in all_bands] for name in channels}

    pooled = {name: np.concatenate(by_row) for name, by_row in values.items()}
    grid = MapGrid(pooled, labels, _density_label(frame) if as_map else "weight")
    for row, bands in enumerate(all_bands):
        for name, axis in grid.axes[row].items():
            x = path_axis(axis, bands.q, frame, grid.inches)
            shown = values[name][row]
            if as_map:
                x_of_columns = np.interp(np.linspace(0, len(x) - 1, len(shown)), range(len(x)), x)
                grid.show(row, name, x_of_columns, omega, shown)
                _mark_modes(axis, x, bands)
                axis.set_xlim(x[0], x[-1])
            else:
                _draw_dots(axis, x[bands.number], bands.rows, shown, grid.scales[name])
            axis.set(ylabel=axis_label("omega", frame.units["energy"]), ylim=(0, top))
    overlay_legend(grid.axes[0][channels[0]])
    return grid.finish()


def _highest_energy(rows: pd.DataFrame) -> float:
    """With each mode's width, but not so much of it that one overdamped mode squeezes the bands."""
    return (rows["omega"] + rows["width"].abs().clip(upper=rows["omega"])).max()


def _mark_modes(axis: Axes, x: np.ndarray, bands: Bands) -> None:
    """Faint dots, so that a band without weight can still be found."""
    omega = bands.rows["omega"]
    axis.plot(x[bands.number], omega, ".", label="all modes", color=OVERLAY, markersize=1.5, mew=0, alpha=0.5)


def _draw_dots(axis: Axes, x: np.ndarray, rows: pd.DataFrame, weights: np.ndarray, scale: ScalarMappable) -> None:
    """A silent mode is a small dot, and one without a weight an empty ring."""
    omega = rows["omega"].to_numpy()
    axis.errorbar(x, omega, rows["width"].abs(), fmt="none", color="0.7", zorder=0)
    _, brightest = scale.get_clim()
    relative_weights = np.nan_to_num(np.abs(weights) / brightest, nan=0.2).clip(0, 1)
    sizes = 6 + 70 * np.sqrt(relative_weights)
    order = np.argsort(-sizes)  # of degenerate modes, the smallest on top
    axis.scatter(x[order], omega[order], sizes[order], scale.to_rgba(weights[order]), edgecolors="0.4", clip_on=False)
    axis.margins(x=0.15)


def intensity_figure(table: pd.DataFrame, frame: Frame) -> Figure:
    """The map along a path, with the line shape that the user asked for."""
    points = by_point(table, Q_COLUMNS, MAX_POINTS)
    omega = table["omega"].unique()
    _, first_rows = points[0]
    q = wave_vectors_of(first_rows)[:: len(omega)]  # the energy runs fastest through the rows
    values = {}
    for name in _channels(table, "intensity_"):
        values[name] = np.stack([rows[f"intensity_{name}"].to_numpy().reshape(-1, len(omega)) for _, rows in points])
    labels = [label for label, _ in points]
    return path_maps(values, labels, q, omega, frame, _density_label(frame)).figure


def cut_figure(table: pd.DataFrame, frame: Frame) -> Figure:
    """A plane of wave vectors at some constant energies."""
    omega = table["omega"].unique()
    shape = (table["u"].nunique(), table["v"].nunique())
    cuts = evenly_spread(len(omega), MAX_CUTS)
    points = by_point(table, ("u", *Q_COLUMNS), MAX_CUTS // len(cuts))
    _, first_rows = points[0]
    q = wave_vectors_of(first_rows)[:: len(omega)]
    labels = [joined(label, energy_text(omega[cut], frame)) for label, _ in points for cut in cuts]
    values = {}
    for name in _channels(table, "intensity_"):
        volumes = [rows[f"intensity_{name}"].to_numpy().reshape(-1, *shape, len(omega))[0] for _, rows in points]
        values[name] = np.stack([volume[..., cut] for volume in volumes for cut in cuts])
    return plane_maps(values, labels, q[: np.prod(shape)].reshape(*shape, -1), frame, _density_label(frame))


def powder_figure(table: pd.DataFrame, frame: Frame) -> Figure:
    """A map over |Q| and the energy, or curves if there are few of either."""
    points = by_point(table, ("Q",), MAX_POINTS)
    labels = [label for label, _ in points]
    maps = [rows.pivot_table("intensity", "Q", "omega", dropna=False) for _, rows in points]
    radii = maps[0].index.to_numpy()
    omega = maps[0].columns.to_numpy()
    radius_label = with_unit("$|Q|$", frame.inverse_unit("length"))
    energy_label = axis_label("omega", frame.units["energy"])
    if min(len(radii), len(omega)) > FEW_POINTS:
        grid = MapGrid({"powder": np.stack(maps)}, labels, _density_label(frame))
        for row, values in enumerate(maps):
            axis = grid.show(row, "powder", radii, omega, values.to_numpy())
            axis.set(xlabel=radius_label, ylabel=energy_label, xlim=(radii[0], radii[-1]), ylim=(omega[0], omega[-1]))
        return grid.finish()

    curve_per_radius = len(radii) <= FEW_POINTS
    figure, axes = panels(1, len(points), (3.8, 3.2), sharey=True)
    for axis, label, values in zip(axes.flat, labels, maps):
        curves = values if curve_per_radius else values.T
        for (fixed, curve), shade in zip(curves.iterrows(), shades(len(curves))):
            legend = f"$|Q|$ = {fixed:.4g}" if curve_per_radius else energy_text(fixed, frame)
            axis.plot(curve, "o-" if len(curve) <= FEW_POINTS else "-", color=shade, linewidth=1, label=legend)
        axis.set(xlabel=energy_label if curve_per_radius else radius_label, title=label)
    axes[0, 0].set(ylabel=_density_label(frame), ylim=(0, None))
    axes[0, 0].legend(frameon=False, fontsize=8)
    return figure


def gilbert_figure(table: pd.DataFrame, frame: Frame) -> Figure:
    """The damping that the phonons imply for each mode, beside its Ohmic limit."""
    points = by_point(table, Q_COLUMNS, MAX_POINTS)
    figure, axes = panels(1, len(points), (4.0, 3.2))
    for axis, (label, rows) in zip(axes.flat, points):
        bands = Bands.of(rows)
        x = path_axis(axis, bands.q, frame, inches=3.2)[bands.number]
        axis.plot(x, rows["alpha"], ".", markersize=4, label="at the mode's frequency")
        if "alpha_ohmic" in rows:
            axis.plot(x, rows["alpha_ohmic"], ".", markersize=2, label="Ohmic limit")
        positive = rows["alpha"][rows["alpha"] > 0]
        spans_decades = positive.max() > 30 * positive.min()  # as it does where a magnon meets a phonon
        axis.set(title=label, yscale="log" if spans_decades else "linear")
    axes[0, 0].set_ylabel(r"Gilbert damping $\alpha$")
    axes[0, 0].legend(frameon=False, fontsize=8, markerscale=2)
    return figure
