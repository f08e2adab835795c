"""Dipoles in real space: curves on a chain, colours and arrows on a plane, and arrows in a crystal."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..results.folder import replacing
from .style import some, with_unit, wrapped

PIXELS, MOST_DISCS, MOST_ARROWS, MOST_IN_SPACE = 600, 100, 700, 250
SHORTEST = 0.05  # dipoles are not magnified beyond this length, lest rounding look like order
MOST_FRAMES, FRAME_MILLISECONDS = 60, 120
ARROW_COLOURS = LinearSegmentedColormap.from_list("arrows", ["#1f5fff", "#303030", "#f02020"])  # none is pale
SPIN = ("$S^x$", "$S^y$", "$S^z$")


class Texture:
    """How dipoles of up to the `length` at `positions` (sites, 3) are drawn. A large crystal shows one layer."""

    def __init__(self, positions: np.ndarray, length: float, unit: str = "", names: Sequence[str] = SPIN) -> None:
        from scipy.spatial import KDTree

        self.positions, self.unit, self.names, self.note = positions, unit, names, ""
        self.length = max(length, SHORTEST)
        self.sites, extent = np.arange(len(positions)), np.ptp(positions, axis=0)
        sample = positions[some(len(positions), 500)]
        self.spacing = float(np.median(KDTree(positions).query(sample, [2])[0])) if len(positions) > 1 else 1.0
        directions = np.linalg.matrix_rank((sample - sample[0]) / self.spacing, 1e-6)
        self.kind = "chain" if directions == 1 and len(positions) > 4 else "crystal"
        if directions >= 2 and (extent[2] < 0.7 * self.spacing or len(positions) > MOST_IN_SPACE):
            self.kind = "plane"
            if extent[2] >= 0.7 * self.spacing:
                self._choose_layer()
            self._prepare_plane()
        colours = "coolwarm" if self.kind == "plane" else ARROW_COLOURS
        self.scale = ScalarMappable(Normalize(-self.length, self.length), colours)

    def _choose_layer(self) -> None:
        """The fullest one, and of those the nearest to the middle."""
        heights, half = self.positions[:, 2], 0.3 * self.spacing
        ordered = np.sort(heights)
        counts = np.searchsorted(ordered, heights + half) - np.searchsorted(ordered, heights - half)
        height = heights[np.lexsort((np.abs(heights - heights.mean()), -counts))[0]]
        self.sites = np.flatnonzero(np.abs(heights - height) < half)
        self.note = f"layer z = {height:.4g} {self.unit}".strip()

    def _prepare_plane(self) -> None:
        """Each pixel takes the colour of the nearest site, and a large plane gets arrows on a coarser grid."""
        from scipy.spatial import KDTree

        flat = self.positions[self.sites, :2]
        tree = KDTree(flat)
        if len(flat) > 1:
            self.spacing = max(self.spacing, float(np.median(tree.query(flat[some(len(flat), 500)], [2])[0])))
        low, high = flat.min(0) - self.spacing / 2, flat.max(0) + self.spacing / 2
        self.extent = low[0], high[0], low[1], high[1]

        def nearest(step: float, reach: float) -> np.ndarray:
            """(y, x): the site at each point of a grid, or one beyond the last where none is within `reach`."""
            counts = np.maximum(1, np.round((high - low) / step)).astype(int)
            lines = [a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(low, high, counts)]
            return tree.query(np.stack(np.meshgrid(*lines), -1), distance_upper_bound=reach)[1]

        reach = 0.48 if len(flat) <= MOST_DISCS else 1.01  # a few sites are discs, and more fill the plane
        self.pixels = nearest((high - low).max() / PIXELS, reach * self.spacing)
        coarse = self.spacing * np.ceil(np.sqrt(len(flat) / MOST_ARROWS))
        self.arrows, self.arrow_length = np.arange(len(flat)), 0.85 * coarse
        if len(flat) > MOST_ARROWS:
            self.arrows = np.setdiff1d(nearest(coarse, self.spacing), [len(flat)])

    def figure(self, count: int) -> tuple[Figure, list[Any]]:
        """With so many empty panels."""
        large = 1.35 if count == 1 else 1
        if self.kind == "chain":
            return wrapped(count, (4.4 * large, 2.4 * large), sharey=True)
        if self.kind == "crystal":
            figure, axes = wrapped(count, (4.2 * large, 3.4 * large), subplot_kw={"projection": "3d"})
        else:
            shape = np.clip(self.pixels.shape[0] / self.pixels.shape[1], 0.3, 1.3)
            figure, axes = wrapped(count, (4.3 * large, (3.3 * shape + 0.4) * large), layout="compressed")
        shrink, pad = (0.7, 0.06) if self.kind == "crystal" else (1, 0.03)
        figure.colorbar(self.scale, ax=axes, label=self.names[2], aspect=30, shrink=shrink, pad=pad)
        return figure, axes

    def draw(self, axis: Any, dipoles: np.ndarray, title: str) -> list[Any]:
        """(sites, 3). Returns the artists that show them."""
        axis.set_title(", ".join(filter(None, [title, self.note])), fontsize=10)
        axis.set_xlabel(with_unit("x", self.unit))
        return getattr(self, f"_draw_{self.kind}")(axis, dipoles[self.sites])

    def _draw_chain(self, axis: Any, dipoles: np.ndarray) -> list[Any]:
        along = np.ptp(self.positions, axis=0).argmax()
        order = np.argsort(self.positions[:, along])
        style = {"marker": "o" if len(order) <= 60 else "", "markersize": 3, "linewidth": 1}
        x = self.positions[order, along]
        lines = [axis.plot(x, dipoles[order, n], color=f"C{n}", label=self.names[n], **style)[0] for n in range(3)]
        axis.set(xlabel=with_unit("xyz"[along], self.unit), ylim=(-1.1 * self.length, 1.4 * self.length))
        axis.legend(frameon=False, ncols=3, loc="upper right", fontsize=8)
        return lines

    def _draw_plane(self, axis: Any, dipoles: np.ndarray) -> list[Any]:
        colours = np.vstack([self.scale.to_rgba(dipoles[:, 2], bytes=True), np.full((1, 4), 255, np.uint8)])
        image = axis.imshow(colours[self.pixels], origin="lower", extent=self.extent, interpolation="nearest")
        x, y, _ = self.positions[self.sites[self.arrows]].T
        u, v, _ = dipoles[self.arrows].T * self.arrow_length / self.length
        style = {"units": "xy", "width": 0.09 * self.arrow_length, "headwidth": 3.5, "headlength": 4, "minshaft": 1.5}
        arrows = axis.quiver(
            x, y, u, v, angles="xy", scale_units="xy", scale=1, pivot="mid", headaxislength=3.6, **style
        )
        axis.set_ylabel(with_unit("y", self.unit))
        axis.tick_params(direction="out")
        return [image, arrows]

    def _draw_crystal(self, axis: Any, dipoles: np.ndarray) -> list[Any]:
        colours = self.scale.to_rgba(dipoles[:, 2])
        width = np.clip(12 / np.sqrt(len(dipoles)), 1, 2.5)
        style = {"length": 0.8 * self.spacing / self.length, "pivot": "middle", "arrow_length_ratio": 0.35}
        # The shafts come first, and then the two sides of the heads.
        arrows = axis.quiver(*self.positions.T, *dipoles.T, colors=np.tile(colours, (3, 1)), linewidths=width, **style)
        dots = axis.scatter(*self.positions.T, s=4 * width, color="0.3")
        low, high = self.positions.min(0) - self.spacing / 2, self.positions.max(0) + self.spacing / 2
        for name, limits in zip("xyz", zip(low, high)):
            axis.set(**{f"{name}lim": limits, f"{name}label": with_unit(name, self.unit)})
            getattr(axis, f"{name}axis").set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
        axis.set_box_aspect(high - low, zoom=0.88)
        axis.view_init(20, -68)
        axis.grid(False)
        return [arrows, dots]


def texture_figure(
    positions: np.ndarray,
    dipoles: np.ndarray,
    titles: Sequence[str] = ("",),
    unit: str = "",
    names: Sequence[str] = SPIN,
) -> Figure:
    """The `dipoles` (sites, 3), or (panels, sites, 3) with a title each, at `positions` (sites, 3)."""
    dipoles = dipoles.reshape(-1, len(positions), 3)
    texture = Texture(positions, np.linalg.norm(dipoles, axis=-1).max(), unit, names)
    figure, axes = texture.figure(len(dipoles))
    for axis, shown, title in zip(axes, dipoles, titles):
        texture.draw(axis, shown, title)
    return figure


def write_animation(path: Path, texture: Texture, dipoles: np.ndarray, titles: Sequence[str]) -> Path:
    """A GIF of (frames, sites, 3)."""
    from PIL import Image

    figure, (axis,) = texture.figure(1)
    figure.set_dpi(90)
    canvas, images = FigureCanvasAgg(figure), []
    for shown, title in zip(dipoles, titles):
        artists = texture.draw(axis, shown, title)
        canvas.draw()
        figure.set_layout_engine("none")  # so that the frames keep the first one's margins
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        images.append(image.quantize(method=Image.Quantize.FASTOCTREE))
        for artist in artists:
            artist.remove()
    with replacing(path) as file:
        images[0].save(file, "GIF", save_all=True, append_images=images[1:], duration=FRAME_MILLISECONDS, loop=0)
    return path
