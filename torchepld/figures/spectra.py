"""A run's spectrum: along a path with the linear modes drawn over it, or over a plane of wave vectors."""

import dataclasses

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..energy.sweep import point_label
from ..results.results import Results
from .maps import OVERLAY, energy_text, overlay_legend, path_maps, plane_maps
from .modes import Bands, powder_figure
from .reciprocal import Frame, is_path, route_through
from .style import some, with_unit

FACTORS = {"classical": r"$(\omega / T)\,$", "quantum": r"$(\omega / T)(1 + n_B)\,$", "none": ""}
HEARD = 0.01  # the weight from which a mode is drawn over a channel
CUTS = (0.2, 0.45, 0.7)  # the shares of a plane's inelastic weight below the energies at which it is cut


def _frame(results: Results) -> Frame:
    labels = results._parts["spectrum"].metadata.get("labels", [])
    return Frame(results._header.vectors, [(index, name) for index, name in labels], results._header.units)


def spectrum_figure(results: Results, modes: pd.DataFrame | None = None) -> Figure:
    """A row per sweep point and a column per channel, as in the paper. Dots are the modes that show in the channel."""
    spectrum, metadata, frame = results.spectrum, results._parts["spectrum"].metadata, _frame(results)
    assert spectrum is not None
    if (powder := results._powder_table) is not None:
        return powder_figure(powder[powder["omega"] >= 0], frame)
    q, upward, points = spectrum["q"], spectrum["omega"] >= 0, list(results._points)
    omega, rows = spectrum["omega"][upward], some(len(points), 1 if metadata.get("plane") else 8)
    values = {name: results.intensity(name, metadata["factor"])[rows][..., upward] for name in metadata["channels"]}
    labels = [point_label(results._header.swept, points[row]) for row in rows]
    warm = (results.thermodynamics["temperature"] > 0).any()
    unit = frame.units["energy"] and f"1/{frame.units['energy']}"
    noise = results._parts["averages"].metadata.get("noise", "classical")
    factor = FACTORS[metadata["factor"] if warm or noise == "quantum" else "none"]
    if noise != "classical":  # a mode then has the energy E(omega) in place of T
        factor = factor.replace("/ T", r"/ E_\omega")
    quantity = with_unit(factor + r"$\mathcal{S}(q, \omega)$", unit)
    if shape := metadata.get("plane"):
        below = np.cumsum(np.abs(next(iter(values.values()))).sum((0, 1)))
        cuts = np.unique(np.searchsorted(below, np.array(CUTS) * below[-1]))
        labels = [", ".join(filter(None, [labels[0], energy_text(omega[n], frame)])) for n in cuts]
        planes = {name: shown[0].T[cuts].reshape(-1, *shape) for name, shown in values.items()}
        return plane_maps(planes, labels, q.reshape(*shape, -1), frame, quantity)
    chosen = np.arange(len(q))
    if len(q) > 7 and not is_path(q) and len(route := route_through(q)) > 3:  # such as every allowed q of a plane
        chosen, frame = route, dataclasses.replace(frame, labels=())
    values = {name: shown[:, chosen] for name, shown in values.items()}
    figure, grid, x = path_maps(values, labels, q[chosen], omega, frame, quantity)
    if grid is None or modes is None:
        return figure
    for row, axes in zip(rows, grid.axes):
        bands = _bands_at(modes, results._header.swept, points[row])
        if bands is None or not np.array_equal(bands.q.round(9), q.round(9)):
            continue
        for name, axis in axes.items():
            silent = (bands.rows.get(f"weight_{name}", pd.Series(1, bands.rows.index)).abs() < HEARD).to_numpy()
            place, mode = np.nonzero((chosen[:, None] == bands.number) & ~silent)
            axis.plot(
                x[place], bands.rows["omega"].iloc[mode], ".", color=OVERLAY, markersize=1.5, label="linear modes"
            )
        overlay_legend(axis)
    return figure


def _bands_at(modes: pd.DataFrame, swept: dict[str, list[float]], point: int) -> Bands | None:
    for name, values in swept.items():
        column = f"{name}_parameter" if f"{name}_parameter" in modes else name
        if column in modes:
            modes = modes[np.isclose(modes[column], values[point], rtol=1e-12, atol=0)]
    return Bands.of(modes) if len(modes) else None


def static_figure(results: Results) -> Figure:
    """The equal-time structure factor over the spectrum's plane of wave vectors."""
    spectrum, metadata, points = results.spectrum, results._parts["spectrum"].metadata, list(results._points)
    assert spectrum is not None
    rows, shape = some(len(points), 6), metadata["plane"]
    values = {name: spectrum[f"{name}_static"][rows].reshape(-1, *shape) for name in metadata["channels"]}
    labels = [point_label(results._header.swept, points[row]) for row in rows]
    return plane_maps(values, labels, spectrum["q"].reshape(*shape, -1), _frame(results), r"$\mathcal{S}(q)$")
