"""The figures of `torchepld modes`: bands with their intensities, powder averages, and cuts at constant energy."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .maps import OVERLAY, MapGrid, energy_text, overlay_legend, path_maps, plane_maps
from .reciprocal import Frame, is_path, path_axis
from .style import axis_label, by_point, panels, shades, some, with_unit

Q_COLUMNS = ("q1", "q2", "q3")
ENERGY_POINTS, BLUR = 400, 0.006  # a map drawn from the modes alone has a Gaussian of this share of its height
MOST_POINTS, MOST_CUTS = 4, 6
SILENT = 1e-9  # of the largest weight


class Bands(NamedTuple):
    """The `rows` of one sweep point, its wave vectors `q` (n, d) in their order, and the `number` of each row's."""

    rows: pd.DataFrame
    q: np.ndarray
    number: np.ndarray

    @classmethod
    def of(cls, rows: pd.DataFrame) -> "Bands":
        """Several domains may follow one another, each along the whole path."""
        number, found = np.zeros(len(rows), int), []
        domains = rows["domain"].to_numpy() if "domain" in rows else number.copy()
        for domain in np.unique(domains):
            q = rows[[name for name in Q_COLUMNS if name in rows]].to_numpy(float)[domains == domain]
            fresh = np.append(True, np.diff(q, axis=0).any(1))
            number[domains == domain] = np.cumsum(fresh) - 1
            found.append(q[fresh])
        return cls(rows, max(found, key=len), number)


def _channels(table: pd.DataFrame, prefix: str) -> list[str]:
    return [name.removeprefix(prefix) for name in table if name.startswith(prefix)]


def _broadened(bands: Bands, channel: str, omega: np.ndarray) -> np.ndarray:
    """(q, omega): each mode as a line of its own width, blurred just enough to be seen."""
    from scipy.special import voigt_profile

    weights = bands.rows[f"weight_{channel}"].fillna(0).to_numpy()
    centres, widths = bands.rows["omega"].to_numpy(), bands.rows["width"].abs().to_numpy()
    found = np.zeros((len(bands.q), len(omega)))
    heard = np.flatnonzero(np.abs(weights) > SILENT * np.abs(weights).max())
    for part in np.array_split(heard, 1 + len(heard) // 4096):
        lines = voigt_profile((omega - centres[part, None]) / omega[-1], BLUR, widths[part, None] / omega[-1])
        np.add.at(found, bands.number[part], weights[part, None] * lines / omega[-1])
    return found


def _mark_modes(axis: Axes, x: np.ndarray, bands: Bands) -> None:
    """Faint dots, so that a band without weight can still be found."""
    style = {"color": OVERLAY, "markersize": 1.2, "markeredgewidth": 0, "alpha": 0.6}
    axis.plot(x[bands.number], bands.rows["omega"], ".", label="all modes", **style)  # type: ignore[arg-type]


def _density_label(frame: Frame) -> str:
    return with_unit("intensity", frame.units["energy"] and f"1/{frame.units['energy']}")


def modes_figure(modes: pd.DataFrame, frame: Frame | None = None) -> Figure:
    """Each channel's intensity along a path. At separate wave vectors, the modes are dots coloured by their weight."""
    frame, channels = frame or Frame(), _channels(modes, "weight_")
    points = by_point(modes, Q_COLUMNS, MOST_POINTS)
    labels = [label + ("" if rows["stable"].all() else " (unstable)") for label, rows in points]
    bands = [Bands.of(rows) for _, rows in points]
    top = 1.12 * max((rows["omega"] + rows["width"].abs().clip(upper=rows["omega"])).max() for _, rows in points) or 1
    omega, as_map = np.linspace(0, top, ENERGY_POINTS), all(is_path(each.q) for each in bands)
    if as_map:
        values = {name: [_broadened(each, name, omega) for each in bands] for name in channels}
    else:
        values = {name: [each.rows[f"weight_{name}"].to_numpy() for each in bands] for name in channels}
    pooled = {name: np.concatenate(shown) for name, shown in values.items()}
    grid = MapGrid(pooled, labels, _density_label(frame) if as_map else "weight")
    for row, each in enumerate(bands):
        for name, axis in grid.axes[row].items():
            x = path_axis(axis, each.q, frame, grid.inches)
            if as_map:
                _mark_modes(grid.show(row, name, x, omega, values[name][row]), x, each)
                axis.set_xlim(x[0], x[-1])
            else:
                scale, where, rows = grid.scales[name], x[each.number], each.rows
                axis.errorbar(where, rows["omega"], rows["width"].abs(), fmt="none", color="0.7", zorder=0)
                colours = scale.to_rgba(values[name][row])
                order = np.argsort(np.abs(values[name][row]))  # of degenerate modes, the brightest on top
                axis.scatter(
                    where[order], rows["omega"].iloc[order], 36, colours[order], edgecolors="0.4", clip_on=False
                )
                axis.margins(x=0.15)
            axis.set(ylabel=axis_label("omega", frame.units["energy"]), ylim=(0, top))
    overlay_legend(grid.axes[0][channels[0]])
    return grid.finish()


def intensity_figure(table: pd.DataFrame, frame: Frame) -> Figure:
    """The map along a path, with the line shape that the user asked for."""
    channels, points = _channels(table, "intensity_"), by_point(table, Q_COLUMNS, MOST_POINTS)
    omega = table["omega"].unique()
    q = points[0][1][[name for name in Q_COLUMNS if name in table]].to_numpy(float)[:: len(omega)]
    values = {
        name: np.stack([rows[f"intensity_{name}"].to_numpy().reshape(-1, len(omega)) for _, rows in points])
        for name in channels
    }
    labels = [label for label, _ in points]
    return path_maps(values, labels, q, omega, frame, _density_label(frame))[0]


def cut_figure(table: pd.DataFrame, frame: Frame) -> Figure:
    """A plane of wave vectors at some constant energies."""
    omega, shape = table["omega"].unique(), (table["u"].nunique(), table["v"].nunique())
    cuts = some(len(omega), MOST_CUTS)
    points = by_point(table, ("u", *Q_COLUMNS), MOST_CUTS // len(cuts))
    q = points[0][1][[name for name in Q_COLUMNS if name in table]].to_numpy(float)[:: len(omega)]
    labels = [", ".join(filter(None, [label, energy_text(omega[n], frame)])) for label, _ in points for n in cuts]
    values = {}
    for name in _channels(table, "intensity_"):
        stacks = [rows[f"intensity_{name}"].to_numpy().reshape(-1, *shape, len(omega))[0] for _, rows in points]
        values[name] = np.stack([stack[..., n] for stack in stacks for n in cuts])
    return plane_maps(values, labels, q[: np.prod(shape)].reshape(*shape, -1), frame, _density_label(frame))


def powder_figure(table: pd.DataFrame, frame: Frame) -> Figure:
    """A map over |Q| and the energy, or curves if there are few of either."""
    points = by_point(table, ("Q",), MOST_POINTS)
    maps = [rows.pivot_table("intensity", "Q", "omega", dropna=False) for _, rows in points]
    radius = with_unit("$|Q|$", frame.units["length"] and f"1/{frame.units['length']}")
    energy, quantity = axis_label("omega", frame.units["energy"]), _density_label(frame)
    radii, omega = maps[0].index.to_numpy(), maps[0].columns.to_numpy()
    if min(len(radii), len(omega)) > 7:
        grid = MapGrid({"powder": np.stack(maps)}, [label for label, _ in points], quantity)
        for row, values in enumerate(maps):
            axis = grid.show(row, "powder", radii, omega, values.to_numpy())
            axis.set(xlabel=radius, ylabel=energy, xlim=(radii[0], radii[-1]), ylim=(omega[0], omega[-1]))
        return grid.finish()
    figure, axes = panels(1, len(points), (3.8, 3.2), sharey=True)
    for axis, (label, _), values in zip(axes.flat, points, maps):
        by_radius = len(radii) <= 7
        curves = values if by_radius else values.T
        for (at, curve), shade in zip(curves.iterrows(), shades(len(curves))):
            legend = f"$|Q|$ = {at:.4g}" if by_radius else energy_text(at, frame)
            axis.plot(curve, "o-" if len(curve) <= 7 else "-", color=shade, linewidth=1, label=legend)
        axis.set(xlabel=energy if by_radius else radius, title=label)
    axes[0, 0].set(ylabel=quantity, ylim=(0, None))
    axes[0, 0].legend(frameon=False, fontsize=8)
    return figure


def gilbert_figure(table: pd.DataFrame, frame: Frame) -> Figure:
    """The damping that the phonons imply for each mode, beside its Ohmic limit."""
    points = by_point(table, Q_COLUMNS, MOST_POINTS)
    figure, axes = panels(1, len(points), (4.0, 3.2))
    for axis, (label, rows) in zip(axes.flat, points):
        bands = Bands.of(rows)
        x = path_axis(axis, bands.q, frame, 3.2)[bands.number]
        axis.plot(x, rows["alpha"], ".", markersize=4, label="at the mode's frequency")
        if "alpha_ohmic" in rows:
            axis.plot(x, rows["alpha_ohmic"], ".", markersize=2, label="Ohmic limit")
        positive = rows["alpha"][rows["alpha"] > 0]
        axis.set(title=label, yscale="log" if positive.max() > 30 * positive.min() else "linear")
    axes[0, 0].set_ylabel(r"Gilbert damping $\alpha$")
    axes[0, 0].legend(frameon=False, fontsize=8, markerscale=2)
    return figure
