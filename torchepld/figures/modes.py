"""The figures of `torchepld modes`: bands with their intensities, powder averages, and cuts at constant energy."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from .maps import OVERLAY, MapGrid, energy_text, overlay_legend, path_maps, plane_maps
from .reciprocal import Frame, is_path, path_axis
from .style import axis_label, by_point, panels, shades, some, with_unit

Q_COLUMNS = ("q1", "q2", "q3")
COLUMNS, ENERGY_POINTS = 400, 300
LONGEST_STEP = 0.25  # of the map's height, between two wave vectors of one band
BLUR = 0.006  # a map drawn from the modes alone has a Gaussian of this share of its height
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


def _lines(bands: Bands, channel: str, top: float) -> list[np.ndarray]:
    """At each wave vector, (modes, 3): the energy and width in units of `top`, and the weight, of those that show."""
    rows = bands.rows
    lines = np.stack([rows["omega"] / top, rows["width"].abs() / top, rows[f"weight_{channel}"].fillna(0)], 1)
    heard = np.abs(lines[:, 2]) > SILENT * np.abs(lines[:, 2]).max()
    return [lines[heard & (bands.number == n)] for n in range(len(bands.q))]


def _between(here: np.ndarray, there: np.ndarray, steps: int) -> list[np.ndarray]:
    """The lines on the way to the next wave vector, so that a steep band does not fall into pieces.

    A line goes on to the one most like it. One without a partner stays where it is, for half of the way.
    """
    from scipy.optimize import linear_sum_assignment

    a, b = here[:, None], there[None]
    unlike = np.abs(a[..., 2] - b[..., 2]) / (np.abs(a[..., 2]) + np.abs(b[..., 2]))
    start, end = linear_sum_assignment(np.hypot(a[..., 0] - b[..., 0], 0.1 * unlike) ** 2)
    near = np.abs(here[start, 0] - there[end, 0]) < LONGEST_STEP
    start, end = start[near], end[near]
    alone = np.delete(here, start, 0), np.delete(there, end, 0)
    return [
        np.concatenate([(1 - share) * here[start] + share * there[end], alone[int(share > 0.5)]])
        for share in np.arange(steps) / steps
    ]


def _broadened(bands: Bands, channel: str, omega: np.ndarray) -> np.ndarray:
    """(columns, omega): each mode as a line of its own width, blurred just enough to be seen."""
    from scipy.special import voigt_profile

    lines, steps = _lines(bands, channel, omega[-1]), max(1, COLUMNS // len(bands.q))
    columns = [each for here, there in itertools.pairwise(lines) for each in _between(here, there, steps)]
    found = []
    for column in [*columns, lines[-1]]:
        centres, widths, weights = column.T
        found.append(weights @ voigt_profile(omega / omega[-1] - centres[:, None], BLUR, widths[:, None]))
    return np.array(found) / omega[-1]


def _mark_modes(axis: Axes, x: np.ndarray, bands: Bands) -> None:
    """Faint dots, so that a band without weight can still be found."""
    style = {"color": OVERLAY, "markersize": 1.5, "markeredgewidth": 0, "alpha": 0.5}
    axis.plot(x[bands.number], bands.rows["omega"], ".", label="all modes", **style)  # type: ignore[arg-type]


def _draw_dots(axis: Axes, x: np.ndarray, rows: pd.DataFrame, weights: np.ndarray, scale: ScalarMappable) -> None:
    """A silent mode is a small dot, and one without a weight an empty ring."""
    omega = rows["omega"].to_numpy()
    axis.errorbar(x, omega, rows["width"].abs(), fmt="none", color="0.7", zorder=0)
    sizes = 6 + 70 * np.sqrt(np.nan_to_num(np.abs(weights) / scale.get_clim()[1], nan=0.2).clip(0, 1))
    order = np.argsort(-sizes)  # of degenerate modes, the smallest on top
    axis.scatter(x[order], omega[order], sizes[order], scale.to_rgba(weights[order]), edgecolors="0.4", clip_on=False)
    axis.margins(x=0.15)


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
                finer = np.interp(np.linspace(0, len(x) - 1, len(values[name][row])), range(len(x)), x)
                _mark_modes(grid.show(row, name, finer, omega, values[name][row]), x, each)
                axis.set_xlim(x[0], x[-1])
            else:
                _draw_dots(axis, x[each.number], each.rows, values[name][row], grid.scales[name])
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
