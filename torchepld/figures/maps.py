"""Intensity maps: a panel for each channel and sweep point, and one colour scale for each channel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from .reciprocal import Frame, path_axis, plane_axes, q_text
from .style import FEW_POINTS, Layout, axis_label, joined, panels, shades, wrapped

BRIGHTEST = 0.998  # the quantile at the top of the scale, so that a Bragg peak does not darken all else
SIGNED = ("_re", "_im")  # the endings of the tensor's off-diagonal parts
OVERLAY = "#5fe0ff"  # the colour of modes that are drawn over a map


def colour_scale(values: np.ndarray, signed: bool = False) -> ScalarMappable:
    """Square-root for an intensity, and linear about 0 for a signed one."""
    sizes = np.abs(values[np.isfinite(values)])
    top = 1.0
    if sizes.size:
        top = np.quantile(sizes, BRIGHTEST) or sizes.max() or 1.0
    if signed:
        return ScalarMappable(Normalize(-top, top), "RdBu_r")
    return ScalarMappable(PowerNorm(0.5, 0, top), "magma")


class MapGrid:
    """A figure of empty maps with their colour bars. `axes[row][channel]` is one panel.

    Args:
        values: All that each channel will show, from which its colour scale is set.
        labels: The name of each row.
        quantity: The label of the colour bars.
        square: Whether the maps are planes of q, whose aspect is fixed.
    """

    def __init__(
        self, values: dict[str, np.ndarray], labels: Sequence[str], quantity: str, square: bool = False
    ) -> None:
        self.scales = {name: colour_scale(shown, name.endswith(SIGNED)) for name, shown in values.items()}
        rows = len(labels)
        columns = len(values)
        is_matrix = rows > 1 and columns > 1  # a single row or column is wrapped to fill the page
        layout: Layout = "compressed" if square else "constrained"
        if is_matrix:
            self.inches = 2.7  # about the length of a panel's x axis
            self.figure, axes = panels(rows, columns, (3.4, 3.0 if square else 2.6), layout)
        else:
            is_single = rows * columns == 1
            self.inches = 4.6 if is_single else 3.0
            self.figure, listed = wrapped(rows * columns, (6.4, 4.2) if is_single else (4.4, 3.3), layout=layout)
            axes = np.array(listed, object).reshape(rows, columns)
        self.axes: list[dict[str, Axes]] = [dict(zip(values, row)) for row in axes]
        self._matrix = axes if is_matrix else None
        for name, column in zip(values, axes.T):
            for axis, label in zip(column, labels):
                axis.set_title(joined(name, label), fontsize=10)
                axis.tick_params(direction="out")
            self._add_colour_bar(self.scales[name], list(column), quantity)

    def _add_colour_bar(self, scale: ScalarMappable, axes: list[Axes], quantity: str) -> None:
        location, pad = ("right", 0.02) if self._matrix is None else ("bottom", 0.01)
        bar = self.figure.colorbar(scale, ax=axes, aspect=25, ticks=MaxNLocator(4), location=location, pad=pad)
        bar.set_label(quantity, fontsize=9)
        assert isinstance(bar.formatter, ScalarFormatter)
        bar.formatter.set_powerlimits((-2, 4))

    def show(self, row: int, channel: str, x: np.ndarray, y: np.ndarray, values: np.ndarray) -> Axes:
        """Draw one map, and return its panel. `values` is (x, y), and `x` and `y` are both lists or of that shape."""
        axis = self.axes[row][channel]
        scale = self.scales[channel]
        assert isinstance(scale.norm, Normalize)
        if x.ndim == 1:
            x, y = np.meshgrid(x, y, indexing="ij")
        axis.pcolormesh(x, y, values, shading="nearest", rasterized=True, cmap=scale.cmap, norm=scale.norm)
        return axis

    def finish(self) -> Figure:
        """The figure, with the labels of a matrix only at its edges."""
        if self._matrix is not None:
            for axis in self._matrix[:-1].flat:
                axis.set_xlabel("")
            for axis in self._matrix[:, 1:].flat:
                axis.set_ylabel("")
        return self.figure


def overlay_legend(axis: Axes) -> None:
    """Name what has been drawn over a map, if anything has, in a box that reads well on its dark colours."""
    handles, _ = axis.get_legend_handles_labels()
    if handles:
        style = {"facecolor": "0.15", "edgecolor": "none", "labelcolor": "white", "framealpha": 0.7}
        axis.legend(loc="upper right", fontsize=7, markerscale=4, handletextpad=0.1, borderpad=0.3, **style)


class PathFigure(NamedTuple):
    figure: Figure
    grid: MapGrid | None  # None if it shows curves in place of maps
    x: np.ndarray  # where the wave vectors lie on a map's axis


def path_maps(
    values: dict[str, np.ndarray], labels: list[str], q: np.ndarray, omega: np.ndarray, frame: Frame, quantity: str
) -> PathFigure:
    """Each channel's (rows, q, omega) as maps, or as curves if there are few wave vectors or few energies."""
    order = np.argsort(omega)
    omega = omega[order]
    values = {name: shown[..., order] for name, shown in values.items()}
    if len(q) <= FEW_POINTS or len(omega) <= FEW_POINTS:
        return _path_curves(values, labels, q, omega, frame, quantity)
    grid = MapGrid(values, labels, quantity)
    for row, by_channel in enumerate(grid.axes):
        for name, axis in by_channel.items():
            x = path_axis(axis, q, frame, grid.inches)
            grid.show(row, name, x, omega, values[name][row])
            axis.set(ylabel=axis_label("omega", frame.units["energy"]), xlim=(x[0], x[-1]), ylim=(omega[0], omega[-1]))
    return PathFigure(grid.finish(), grid, x)


def _path_curves(
    values: dict[str, np.ndarray], labels: list[str], q: np.ndarray, omega: np.ndarray, frame: Frame, quantity: str
) -> PathFigure:
    """A curve against the energy for each of few wave vectors, or else one along the path for each of few energies."""
    if len(labels) > 1:
        figure, axes = panels(len(labels), len(values), (3.8, 2.8))
    else:
        figure, listed = wrapped(len(values), (3.8, 2.8))
        axes = np.array([listed], object)
    for column, (name, by_row) in zip(axes.T, values.items()):
        for axis, label, curves in zip(column, labels, by_row):
            if len(q) <= FEW_POINTS:
                x = omega
                legends = [f"q = {q_text(wave_vector)}" for wave_vector in q]
                axis.set_xlabel(axis_label("omega", frame.units["energy"]))
            else:
                x = path_axis(axis, q, frame, inches=3)
                legends = [energy_text(energy, frame) for energy in omega]
                curves = curves.T
            for curve, legend, shade in zip(curves, legends, shades(len(legends))):
                axis.plot(x, curve, "o-" if len(x) <= FEW_POINTS else "-", color=shade, linewidth=1, label=legend)
            axis.set_title(joined(name, label), fontsize=10)
    for axis in axes.flat:
        if axis.get_subplotspec().is_first_col():
            axis.set_ylabel(quantity)
    axes[0, -1].legend(frameon=False, fontsize=8)
    return PathFigure(figure, None, x)


def energy_text(omega: float, frame: Frame) -> str:
    return rf"$\omega$ = {omega:.4g} {frame.units['energy']}".strip()


def plane_maps(values: dict[str, np.ndarray], labels: list[str], q: np.ndarray, frame: Frame, quantity: str) -> Figure:
    """Each channel's (rows, nu, nv) over the wave vectors (nu, nv, d)."""
    grid = MapGrid(values, labels, quantity, square=True)
    for row, by_channel in enumerate(grid.axes):
        for name, axis in by_channel.items():
            x, y = plane_axes(axis, q, frame)
            grid.show(row, name, x, y, values[name][row])
    return grid.finish()
