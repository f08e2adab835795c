"""A run's spectrum: along a path with the linear modes drawn over it, or over a plane of wave vectors."""

import dataclasses

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..energy.sweep import point_label
from ..results.results import Results
from .bands import Bands
from .maps import OVERLAY, energy_text, overlay_legend, path_maps, plane_maps
from .modes import powder_figure
from .reciprocal import Frame, is_path, route_through
from .style import FEW_POINTS, evenly_spread, joined, with_unit

FACTORS = {"classical": r"$(\omega / T)\,$", "quantum": r"$(\omega / T)(1 + n_B)\,$", "none": ""}
MIN_WEIGHT = 0.01  # from which a mode is drawn over a channel
CUTS = (0.2, 0.45, 0.7)  # the fractions of a plane's inelastic weight below the energies at which it is cut
MAX_PATH_POINTS = 8  # sweep points in the figure of a path
MAX_STATIC_POINTS = 6  # and in that of the equal-time structure factor


def _frame(results: Results) -> Frame:
    labels = results._parts["spectrum"].metadata.get("labels", [])
    return Frame(results._header.vectors, [(index, name) for index, name in labels], results._header.units)


def _quantity(results: Results, frame: Frame) -> str:
    """The label of the colour bars: S(q, omega) with the statistical factor that was in fact applied."""
    is_warm = (results.thermodynamics["temperature"] > 0).any()
    noise = results._parts["averages"].metadata.get("noise", "classical")
    has_factor = is_warm or noise == "quantum"
    factor = FACTORS[results._parts["spectrum"].metadata["factor"] if has_factor else "none"]
    if noise != "classical":  # a mode then has the energy E(omega) in place of T
        factor = factor.replace("/ T", r"/ E_\omega")
    return with_unit(factor + r"$\mathcal{S}(q, \omega)$", frame.inverse_unit("energy"))


def spectrum_figure(results: Results, modes: pd.DataFrame | None = None) -> Figure:
    """A row per sweep point and a column per channel, as in the paper. Dots are the modes that show in the channel."""
    spectrum = results.spectrum
    assert spectrum is not None
    metadata = results._parts["spectrum"].metadata
    frame = _frame(results)
    powder = results._powder_table
    if powder is not None:
        return powder_figure(powder[powder["omega"] >= 0], frame)

    q = spectrum["q"]
    is_loss = spectrum["omega"] >= 0
    omega = spectrum["omega"][is_loss]
    plane_shape = metadata.get("plane")
    points = list(results._points)
    rows = evenly_spread(len(points), 1 if plane_shape else MAX_PATH_POINTS)
    labels = [point_label(results._header.swept, points[row]) for row in rows]
    # Each is (rows, q, omega).
    values = {name: results.intensity(name, metadata["factor"])[rows][..., is_loss] for name in metadata["channels"]}
    quantity = _quantity(results, frame)
    if plane_shape:
        first_channel = next(iter(values.values()))
        weight_below = np.cumsum(np.abs(first_channel).sum((0, 1)))
        cuts = np.unique(np.searchsorted(weight_below, np.array(CUTS) * weight_below[-1]))
        cut_labels = [joined(labels[0], energy_text(omega[cut], frame)) for cut in cuts]
        planes = {name: by_row[0].T[cuts].reshape(-1, *plane_shape) for name, by_row in values.items()}
        return plane_maps(planes, cut_labels, q.reshape(*plane_shape, -1), frame, quantity)

    shown_q = np.arange(len(q))
    if len(q) > FEW_POINTS and not is_path(q):  # such as every allowed q of a plane
        route = route_through(q)
        if len(route) > 3:
            shown_q = route
            frame = dataclasses.replace(frame, labels=())
    values = {name: by_row[:, shown_q] for name, by_row in values.items()}
    figure, grid, x = path_maps(values, labels, q[shown_q], omega, frame, quantity)
    if grid is None or modes is None:
        return figure
    for row, axes in zip(rows, grid.axes):
        bands = _bands_at(modes, results._header.swept, points[row])
        if bands is not None and np.array_equal(bands.q.round(9), q.round(9)):
            _draw_modes(axes, bands, shown_q, x)
    return figure


def _draw_modes(axes: dict[str, Axes], bands: Bands, shown_q: np.ndarray, x: np.ndarray) -> None:
    """Over each channel's map, whose `x` are those of the wave vectors with the indices `shown_q`."""
    for name, axis in axes.items():
        weights = bands.rows.get(f"weight_{name}", pd.Series(1, bands.rows.index))
        is_silent = (weights.abs() < MIN_WEIGHT).to_numpy()
        place, mode = np.nonzero((shown_q[:, None] == bands.number) & ~is_silent)
        axis.plot(x[place], bands.rows["omega"].iloc[mode], ".", color=OVERLAY, markersize=1.5, label="linear modes")
    overlay_legend(axis)  # once, in the last channel


def _bands_at(modes: pd.DataFrame, swept: dict[str, list[float]], point: int) -> Bands | None:
    """The rows of `modes` whose parameters are those of one sweep point, or None if there are none."""
    for name, values in swept.items():
        column = f"{name}_parameter" if f"{name}_parameter" in modes else name
        if column in modes:
            modes = modes[np.isclose(modes[column], values[point], rtol=1e-12, atol=0)]
    return Bands.of(modes) if len(modes) else None


def static_figure(results: Results) -> Figure:
    """The equal-time structure factor over the spectrum's plane of wave vectors."""
    spectrum = results.spectrum
    assert spectrum is not None
    metadata = results._parts["spectrum"].metadata
    shape = metadata["plane"]
    points = list(results._points)
    rows = evenly_spread(len(points), MAX_STATIC_POINTS)
    values = {name: spectrum[f"{name}_static"][rows].reshape(-1, *shape) for name in metadata["channels"]}
    labels = [point_label(results._header.swept, points[row]) for row in rows]
    return plane_maps(values, labels, spectrum["q"].reshape(*shape, -1), _frame(results), r"$\mathcal{S}(q)$")
