"""The snapshots of a run's first member: the texture as time goes by, or the history of one site."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..algebra.operators import DIPOLES, QUADRUPOLES
from ..energy.sweep import point_label
from ..model.site import Site
from ..results.geometry import GELL_MANN
from ..results.results import Results
from .dynamics import step_axis
from .style import evenly_spread, joined, panels, stack, with_unit
from .texture import MAX_FRAMES, SHORTEST, SPIN, Texture, texture_figure, write_animation

MAX_PANELS = 6  # textures in one figure
MIN_FRAMES = 3  # that are worth an animation
MIN_SITES = 16  # that are worth a texture, unless the lattice has fewer
MAX_TIMES = 1000  # in the history of a chain


def _positions(results: Results) -> np.ndarray | None:
    """(sites, 3), if the snapshots hold enough sites for a texture."""
    snapshots = results.snapshots
    geometry = results._geometry
    if not snapshots or not geometry:
        return None
    if len(set(snapshots["sites"])) < max(2, min(geometry.sites, MIN_SITES)):
        return None
    return geometry.positions()[snapshots["sites"]]


def _frames(results: Results, most: int) -> tuple[np.ndarray, list[str]]:
    """The dipoles (frames, sites, 3) of some snapshots, and their titles."""
    snapshots = results.snapshots
    assert snapshots is not None
    chosen = evenly_spread(len(snapshots["step"]), most)
    dipoles = np.stack([results._dipoles(snapshots["state"][n, 0], snapshots["sites"], 0) for n in chosen])
    if results._header.is_monte_carlo:
        times = [f"sweep {snapshots['step'][n]}" for n in chosen]
    else:
        times = [f"t = {snapshots['time'][n]:g}" for n in chosen]
    return dipoles, [joined(_first_point(results), time) for time in times]


def _first_point(results: Results) -> str:
    """The label of the sweep point whose first member is shown."""
    return point_label(results._header.swept, next(iter(results._points)))


def _names(results: Results) -> tuple[str, ...]:
    return SPIN if results._kinds.has_dipole else GELL_MANN


def snapshots_figure(results: Results) -> Figure:
    """Textures at some times, or for a chain with many snapshots their history, or for a few sites the first one's."""
    positions = _positions(results)
    snapshots = results.snapshots
    assert snapshots is not None
    if positions is None:
        return site_figure(results)
    if results._geometry and len(results._geometry.vectors) == 1 and len(snapshots["step"]) > MAX_PANELS:
        return _history_figure(results, positions)
    dipoles, titles = _frames(results, MAX_PANELS)
    return texture_figure(positions, dipoles, titles, results._header.length_unit, _names(results))


def animate(results: Results, path: Path) -> Path | None:
    """Write the textures as a GIF and return its path, or None if there are too few sites or snapshots."""
    positions = _positions(results)
    if positions is None or not results.snapshots or len(results.snapshots["step"]) < MIN_FRAMES:
        return None
    dipoles, titles = _frames(results, MAX_FRAMES)
    texture = Texture(positions, np.linalg.norm(dipoles, axis=-1).max(), results._header.length_unit, _names(results))
    return write_animation(path, texture, dipoles, titles)


def _history_figure(results: Results, positions: np.ndarray) -> Figure:
    """A chain's three components over position and time."""
    assert results.snapshots is not None
    steps = results.snapshots["step"][evenly_spread(len(results.snapshots["step"]), MAX_TIMES)]
    dipoles, _ = _frames(results, len(steps))
    along = positions[:, np.ptp(positions, axis=0).argmax()]
    order = np.argsort(along)
    length = max(np.abs(dipoles).max(), SHORTEST)
    figure, axes = panels(3, 1, (7.5, 1.9), sharex=True)
    for n, (axis, name) in enumerate(zip(axes.flat, _names(results))):
        image = axis.pcolormesh(steps, along[order], dipoles[:, order, n].T, cmap="coolwarm", vmin=-length, vmax=length)
        axis.set_ylabel(with_unit("position", results._header.length_unit))
        figure.colorbar(image, ax=axis, label=name, pad=0.02, aspect=10)
    axes[0, 0].set_title(_first_point(results), fontsize=10)
    axes[-1, 0].set_xlim(steps[0], steps[-1])
    step_axis(axes[-1, 0], steps)
    return figure


def _moments_shown(site: Site) -> tuple[str, ...]:
    """The quadrupoles of a spin above 1/2, or else the dipole, or else the first Gell-Mann moments."""
    if site._space.is_one_spin and site.dimension > 2:
        return QUADRUPOLES
    return GELL_MANN if site._space.dipole is None else DIPOLES


def site_figure(results: Results) -> Figure:
    """The first recorded site of the first member: its quadrupoles (or what it has) beside -Re a."""
    snapshots = results.snapshots
    kinds = results._kinds
    assert snapshots is not None
    site = kinds.of(snapshots["sites"][0])
    state = snapshots["state"][:, 0, 0]  # (snapshots, params)
    steps = snapshots["step"]
    names = _moments_shown(site)
    moments = kinds.expect(site, names, state)
    displacements, _ = np.split(state[:, kinds.layout.bosons], 2, axis=1)
    figure, axes = stack(len(names), 1.25)
    for n, (axis, name) in enumerate(zip(axes.flat, names)):
        axis.plot(steps, moments[:, n], linewidth=0.8, label="moment")
        if displacements.shape[1] == len(names):  # one phonon to each moment, which it follows at rest
            axis.plot(steps, -displacements[:, n], linewidth=0.8, label=r"$-\mathrm{Re}\, a$")
        axis.set_ylabel(name)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="upper right", ncols=2, frameon=False)
    axes[0, 0].set_title(f"site {snapshots['sites'][0]}", loc="left", fontsize=10)
    step_axis(axes[-1, 0], steps)
    return figure
