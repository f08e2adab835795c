"""The table of `Results.reweight`: for each temperature asked for, the sweep point that overlaps it best.

measure/reweighting.py takes one sweep point to another temperature. This file chooses the point. A family is a set of
points that differ only in their temperature, so that any of them may stand in for the others.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from ..energy.equilibrium import SAME_TEMPERATURE
from ..energy.sweep import point_label
from ..errors import InputError, warn
from ..measure.recorders import Stored
from ..measure.reweighting import Reweighting
from ..measure.tables import with_parameters, with_standard_columns_first
from ..measure.thermodynamics import MIN_EFFECTIVE_SAMPLES, Estimates, in_equilibrium, plain_statistics

MIN_OVERLAP = 0.1  # below it a few samples carry most of the weight, and even the error bars are unreliable

Swept = Mapping[str, list[float]]  # the value of each swept parameter at each sweep point


def reweighted_table(
    averages: Stored,
    points: Mapping[int, slice],
    estimates: Mapping[int, Estimates],
    swept: Swept,
    sites: int,
    targets: np.ndarray,
) -> pd.DataFrame:
    """One row for each family and each target temperature.

    Args:
        averages: The checkpoint's part of that name, with its histograms of the energy.
        points: The rows of `averages` that hold each sweep point's members.
        estimates: Each point's thermodynamics at its own temperature.
        swept: The sweep.
        sites: Those of one member.
        targets: (temperatures,), all above 0.
    """
    usable_points = _usable_points(averages, points, estimates)
    sampled_temperatures = {point: estimate.columns["temperature"] for point, estimate in estimates.items()}

    # Points may stand in for each other only if they have the same Hamiltonian.
    temperature_axis = _temperature_axis(swept, sampled_temperatures)
    if temperature_axis in averages.metadata.get("hamiltonian_axes", []):
        temperature_axis = None
    other_axes = {name: values for name, values in swept.items() if name != temperature_axis}

    rows = []
    source_points = []
    doubtful_rows = []
    for family in _group_points(usable_points, other_axes):
        reweightings = {
            point: Reweighting(averages, points[point], sites, sampled_temperatures[point]) for point in family
        }
        for target in targets:
            overlap, source = max((reweightings[point].overlap(target), point) for point in family)
            effective_samples = overlap * estimates[source].columns["effective_samples"]

            row = {"temperature": target} | reweightings[source].columns(target)
            row["sampled_temperature"] = sampled_temperatures[source]
            row["overlap"] = overlap
            row["effective_samples"] = effective_samples
            rows.append(row)
            source_points.append(source)
            if overlap < MIN_OVERLAP or effective_samples < MIN_EFFECTIVE_SAMPLES:
                doubtful_rows.append(_row_label(other_axes, source, target))

    if doubtful_rows:
        _warn_of_poor_overlap(doubtful_rows)
    return with_parameters(with_standard_columns_first(pd.DataFrame(rows)), other_axes, source_points)


def _usable_points(averages: Stored, points: Mapping[int, slice], estimates: Mapping[int, Estimates]) -> list[int]:
    """The sweep points that sample exp(-H/T), which reweighting relies on. It is an error if there is none."""
    if not estimates:
        raise InputError("reweight", "the run has no samples yet. Let it go on beyond run.thermalize.")

    usable = []
    for point in estimates:
        members = points[point]
        if in_equilibrium(averages, members, plain_statistics(averages, members)):
            usable.append(point)
    if not usable:
        raise InputError(
            "reweight",
            "the run samples no Boltzmann weight. That needs a classical bath at one constant T > 0, and a constant H.",
        )
    if "histograms" not in averages.arrays:
        raise InputError("reweight", "this run began under release 0.1, which kept no histograms. Run it again.")
    return usable


def _group_points(points: Iterable[int], axes: Swept) -> list[list[int]]:
    """The sweep `points`, in groups that agree on all of these `axes`."""
    groups: dict[tuple[float, ...], list[int]] = defaultdict(list)
    for point in points:
        coordinates = tuple(values[point] for values in axes.values())
        groups[coordinates].append(point)
    return list(groups.values())


def _temperature_axis(swept: Swept, temperatures: Mapping[int, float]) -> str | None:
    """The sweep axis along which the temperature changes. Of several, as in T = x * J, any may change H: so None."""
    axes = []
    for name in swept:
        other_axes = {other: values for other, values in swept.items() if other != name}
        lines_along_axis = _group_points(temperatures, other_axes)
        if any(_temperature_varies(line, temperatures) for line in lines_along_axis):
            axes.append(name)
    return axes[0] if len(axes) == 1 else None


def _temperature_varies(points: Sequence[int], temperatures: Mapping[int, float]) -> bool:
    values = [temperatures[point] for point in points]
    return max(values) > min(values) * (1 + SAME_TEMPERATURE)


def _row_label(axes: Swept, point: int, temperature: float) -> str:
    """Such as "J = 1, T = 0.5"."""
    family_label = point_label(axes, point)
    temperature_label = f"T = {temperature:g}"
    return f"{family_label}, {temperature_label}" if family_label else temperature_label


def _warn_of_poor_overlap(row_labels: list[str]) -> None:
    """One warning for all rows, which names the first."""
    first, *others = row_labels
    more = f" and {len(others)} more rows" if others else ""
    warn(
        f"The samples overlap poorly with {first}{more}, so values and errors there may be far off. "
        "Sample a nearer temperature, or run for longer."
    )
