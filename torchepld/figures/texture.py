"""Dipoles in real space: curves on a chain, colours and arrows on a plane, and arrows in a crystal."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import Axes3D

from ..results.folder import replacing
from .style import evenly_spread, joined, with_unit, wrapped

PIXELS = 600  # along the longer side of a plane's picture
MAX_DISCS = 100  # up to so many sites of a plane are drawn as discs; more fill the plane
MAX_ARROWS = 700  # on a plane
MAX_IN_SPACE = 250  # sites of a crystal that can be told apart in perspective; a larger one shows one layer
MAX_MARKERS = 60  # on a chain's curves
SAMPLED_SITES = 500  # from which the usual distance between neighbours is found
SHORTEST = 0.05  # dipoles are not magnified beyond this length, lest rounding look like order
MAX_FRAMES = 60  # of an animation
FRAME_MILLISECONDS = 120
ARROW_COLOURS = LinearSegmentedColormap.from_list("arrows", ["#1f5fff", "#303030", "#f02020"])  # none is pale
SPIN = ("$S^x$", "$S^y$", "$S^z$")


def _neighbour_distance(positions: np.ndarray) -> float:
    """The median distance from a site to its nearest neighbour, for two or more (sites, components) positions."""
    from scipy.spatial import KDTree

    sample = positions[evenly_spread(len(positions), SAMPLED_SITES)]
    distances, _ = KDTree(positions).query(sample, [2])  # the nearest of all is the site itself
    return float(np.median(distances))


class Texture:
    """How the dipoles of some sites are drawn. It is worked out once, and serves every panel or frame.

    Args:
        positions: (sites, 3), Cartesian.
        length: That of the longest dipole, which sets the scales.
        unit: Of the positions.
        names: Of the dipole's three components.
    """

    def __init__(self, positions: np.ndarray, length: float, unit: str = "", names: Sequence[str] = SPIN) -> None:
        self.positions = positions
        self.unit = unit
        self.names = names
        self.length = max(length, SHORTEST)
        self.sites = np.arange(len(positions))  # those that are shown
        self.note = ""  # says which, if not all
        self.spacing = _neighbour_distance(positions) if len(positions) > 1 else 1.0

        sample = positions[evenly_spread(len(positions), SAMPLED_SITES)]
        dimensions = np.linalg.matrix_rank((sample - sample[0]) / self.spacing, 1e-6)
        is_flat = np.ptp(positions[:, 2]) < 0.7 * self.spacing
        self.kind: Literal["chain", "plane", "crystal"] = "crystal"
        if dimensions == 1 and len(positions) > 4:
            self.kind = "chain"
        elif dimensions >= 2 and (is_flat or len(positions) > MAX_IN_SPACE):
            self.kind = "plane"
            if not is_flat:
                self._choose_layer()
            self._prepare_plane()
        colours = "coolwarm" if self.kind == "plane" else ARROW_COLOURS
        self.scale = ScalarMappable(Normalize(-self.length, self.length), colours)

    def _choose_layer(self) -> None:
        """The fullest one, and of those the nearest to the middle."""
        heights = self.positions[:, 2]
        half_thickness = 0.3 * self.spacing
        ordered = np.sort(heights)
        counts = np.searchsorted(ordered, heights + half_thickness) - np.searchsorted(ordered, heights - half_thickness)
        from_middle = np.abs(heights - heights.mean())
        height = heights[np.lexsort((from_middle, -counts))[0]]
        self.sites = np.flatnonzero(np.abs(heights - height) < half_thickness)
        self.note = f"layer z = {height:.4g} {self.unit}".strip()

    def _prepare_plane(self) -> None:
        """Each pixel takes the colour of the nearest site, and a large plane gets arrows on a coarser grid."""
        from scipy.spatial import KDTree

        flat = self.positions[self.sites, :2]
        tree = KDTree(flat)
        if len(flat) > 1:  # within one layer, neighbours may lie further apart than in the crystal
            self.spacing = max(self.spacing, _neighbour_distance(flat))
        low = flat.min(0) - self.spacing / 2
        high = flat.max(0) + self.spacing / 2
        self.extent = (low[0], high[0], low[1], high[1])

        def nearest_sites(step: float, reach: float) -> np.ndarray:
            """(y, x): the site at each point of a grid, or one beyond the last where none is within `reach`."""
            counts = np.maximum(1, np.round((high - low) / step)).astype(int)
            lines = [start + (end - start) * (np.arange(n) + 0.5) / n for start, end, n in zip(low, high, counts)]
            _, sites = tree.query(np.stack(np.meshgrid(*lines), -1), distance_upper_bound=reach)
            return sites

        reach = 0.48 if len(flat) <= MAX_DISCS else 1.01
        self.site_of_pixel = nearest_sites((high - low).max() / PIXELS, reach * self.spacing)
        arrow_spacing = self.spacing * np.ceil(np.sqrt(len(flat) / MAX_ARROWS))
        self.arrow_length = 0.85 * arrow_spacing
        self.arrow_sites = np.arange(len(flat))
        if len(flat) > MAX_ARROWS:
            self.arrow_sites = np.setdiff1d(nearest_sites(arrow_spacing, self.spacing), [len(flat)])

    def figure(self, count: int) -> tuple[Figure, list[Axes]]:
        """A figure with so many empty panels, and with the colour bar that they share."""
        zoom = 1.35 if count == 1 else 1
        if self.kind == "chain":
            return wrapped(count, (4.4 * zoom, 2.4 * zoom), sharey=True)
        if self.kind == "crystal":
            figure, axes = wrapped(count, (4.2 * zoom, 3.4 * zoom), subplot_kw={"projection": "3d"})
            figure.colorbar(self.scale, ax=axes, label=self.names[2], aspect=30, shrink=0.7, pad=0.06)
        else:
            height, width = self.site_of_pixel.shape
            aspect = np.clip(height / width, 0.3, 1.3)
            figure, axes = wrapped(count, (4.3 * zoom, (3.3 * aspect + 0.4) * zoom), layout="compressed")
            figure.colorbar(self.scale, ax=axes, label=self.names[2], aspect=30, shrink=1, pad=0.03)
        return figure, axes

    def draw(self, axis: Axes, dipoles: np.ndarray, title: str) -> list[Artist]:
        """Draw the (sites, 3) `dipoles`, and return the artists that show them."""
        axis.set_title(joined(title, self.note), fontsize=10)
        axis.set_xlabel(with_unit("x", self.unit))
        shown = dipoles[self.sites]
        if self.kind == "chain":
            return self._draw_chain(axis, shown)
        if self.kind == "plane":
            return self._draw_plane(axis, shown)
        return self._draw_crystal(axis, shown)

    def _draw_chain(self, axis: Axes, dipoles: np.ndarray) -> list[Artist]:
        along = np.ptp(self.positions, axis=0).argmax()
        order = np.argsort(self.positions[:, along])
        x = self.positions[order, along]
        marker = "o" if len(order) <= MAX_MARKERS else ""
        lines: list[Artist] = []
        for n, name in enumerate(self.names):
            lines += axis.plot(x, dipoles[order, n], color=f"C{n}", label=name, marker=marker, markersize=3, lw=1)
        axis.set(xlabel=with_unit("xyz"[along], self.unit), ylim=(-1.1 * self.length, 1.4 * self.length))
        axis.legend(frameon=False, ncols=3, loc="upper right", fontsize=8)
        return lines

    def _draw_plane(self, axis: Axes, dipoles: np.ndarray) -> list[Artist]:
        """The colour is the component across the plane, and the arrows are those within it."""
        white = np.full((1, 4), 255, np.uint8)  # for the pixels without a site
        colours = np.vstack([self.scale.to_rgba(dipoles[:, 2], bytes=True), white])
        image = axis.imshow(colours[self.site_of_pixel], origin="lower", extent=self.extent, interpolation="nearest")
        x, y, _ = self.positions[self.sites[self.arrow_sites]].T
        u, v, _ = dipoles[self.arrow_sites].T * self.arrow_length / self.length
        arrows = axis.quiver(
            x,
            y,
            u,
            v,
            width=0.09 * self.arrow_length,
            pivot="mid",
            # Lengths and angles are those of the lattice's coordinates, whatever the size of the figure.
            units="xy",
            angles="xy",
            scale_units="xy",
            scale=1,
            headwidth=3.5,
            headlength=4,
            headaxislength=3.6,
            minshaft=1.5,
        )
        axis.set_ylabel(with_unit("y", self.unit))
        axis.tick_params(direction="out")
        return [image, arrows]

    def _draw_crystal(self, axis: Axes3D, dipoles: np.ndarray) -> list[Artist]:
        width = np.clip(12 / np.sqrt(len(dipoles)), 1, 2.5)
        # The shafts come first, and then the two sides of the heads.
        colours = np.tile(self.scale.to_rgba(dipoles[:, 2]), (3, 1))
        style = {"length": 0.8 * self.spacing / self.length, "pivot": "middle", "arrow_length_ratio": 0.35}
        arrows = axis.quiver(*self.positions.T, *dipoles.T, colors=colours, linewidths=width, **style)
        dots = axis.scatter(*self.positions.T, s=4 * width, color="0.3")
        low = self.positions.min(0) - self.spacing / 2
        high = self.positions.max(0) + self.spacing / 2
        for name, limits in zip("xyz", zip(low, high)):
            axis.set(**{f"{name}lim": limits, f"{name}label": with_unit(name, self.unit)})
        for direction in (axis.xaxis, axis.yaxis, axis.zaxis):
            direction.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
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
    """The `dipoles` (sites, 3), or (panels, sites, 3) with a title each. The other arguments are `Texture`'s."""
    dipoles = dipoles.reshape(-1, len(positions), 3)
    texture = Texture(positions, np.linalg.norm(dipoles, axis=-1).max(), unit, names)
    figure, axes = texture.figure(len(dipoles))
    for axis, shown, title in zip(axes, dipoles, titles):
        texture.draw(axis, shown, title)
    return figure


def write_animation(path: Path, texture: Texture, dipoles: np.ndarray, titles: Sequence[str]) -> Path:
    """Write a GIF of the (frames, sites, 3) `dipoles`. One figure serves all frames, which is much the fastest."""
    from PIL import Image

    figure, (axis,) = texture.figure(1)
    figure.set_dpi(90)
    canvas = FigureCanvasAgg(figure)
    images = []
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
