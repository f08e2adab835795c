"""Figures against time: the series, and the moments and phonons of one site."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..algebra.operators import DIPOLES, QUADRUPOLES
from ..energy.sweep import point_label
from ..simulation.results import Results
from ..terms.site import Site
from .style import LABELS, shades, some, stack

GROUPS = (("phonon_re_norm", "phonon_im_norm"), ("dipole_norm", "quadrupole_norm"), ("energy", "magnetization"))


def _step_axis(axis: Axes, steps: np.ndarray) -> None:
    gaps = np.diff(steps)
    if len(gaps) > 2 and gaps[-1] > 10 * gaps[0]:
        axis.set_xscale("log")
        axis.minorticks_off()
        axis.set_xlim(steps[steps > 0][0], steps[-1])
    axis.set_xlabel("step")


def series_figure(results: Results) -> Figure:
    """The mean over members, for some of the sweep points."""
    stored, about = results._parts["series"], results._header
    steps, names = np.array(stored.metadata["steps"]), stored.metadata["names"]
    means = stored.arrays["values"].reshape(-1, about["ensembles"], len(steps), len(names)).mean(1)
    own = [name for name in names if name not in (*LABELS, *DIPOLES)][:4]
    groups = [shown for group in (*GROUPS, own) if (shown := [name for name in group if name in names])]
    figure, axes = stack(len(groups), 2.1, legend_room=len(means) > 1)
    points = some(len(means))
    for axis, group in zip(axes.flat, groups):
        for point, shade in zip(points, shades(len(points))):
            for n, (name, dashes) in enumerate(zip(group, ("-", "--", ":", "-."))):
                style = {"color": shade, "linestyle": dashes} if len(points) > 1 else {"color": f"C{n}"}
                label = LABELS.get(name, name) if point == 0 else None
                axis.plot(steps, means[point, :, names.index(name)], linewidth=1.2, label=label, **style)
        axis.legend(frameon=False, ncols=2)
    if len(points) > 1:
        lines = axes[0, 0].lines[:: len(groups[0])]
        figure.legend(
            lines,
            [point_label(about["swept"], point) for point in points],
            loc="center right",
            frameon=False,
            fontsize=8,
        )
    _step_axis(axes[-1, 0], steps)
    return figure


def site_figure(results: Results) -> Figure:
    """The first recorded site of the first member: its quadrupoles (or what it has) beside -Re a."""
    snapshots, about = results.snapshots, results._header
    assert snapshots is not None
    site = Site(about["spin"]) if about["spin"] else Site(dimension=about["levels"])
    state, steps = snapshots["state"][:, 0, 0], snapshots["step"]
    names = QUADRUPOLES if (site.spin or 0) > 0.5 else DIPOLES if site.spin else ("G1", "G2", "G3")
    moments = site.expect(list(names), torch.tensor(state)).numpy()
    displacements = np.split(state[:, 2 * site.dimension :], 2, axis=1)[0]
    figure, axes = stack(len(names), 1.25)
    for n, (axis, name) in enumerate(zip(axes.flat, names)):
        axis.plot(steps, moments[:, n], linewidth=0.8, label="moment")
        if displacements.shape[1] == len(names):
            axis.plot(steps, -displacements[:, n], linewidth=0.8, label=r"$-\mathrm{Re}\, a$")
        axis.set_ylabel(name)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="upper right", ncols=2, frameon=False)
    axes[0, 0].set_title(f"site {snapshots['sites'][0]}", loc="left", fontsize=10)
    _step_axis(axes[-1, 0], steps)
    return figure
