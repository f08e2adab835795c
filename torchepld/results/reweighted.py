"""The table of `Results.reweight`: for each temperature asked for, the sweep point that overlaps it best."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..energy.equilibrium import SAME_TEMPERATURE
from ..energy.sweep import point_label
from ..errors import InputError, warn
from ..measure.recorders import Stored
from ..measure.reweighting import Reweighting
from ..measure.tables import in_order, with_parameters
from ..measure.thermodynamics import FEW_SAMPLES, Estimates, in_equilibrium, plain_statistics

POOR_OVERLAP = 0.1


def reweighted_table(
    averages: Stored,
    points: Mapping[int, slice],
    estimates: Mapping[int, Estimates],
    swept: Mapping[str, Any],
    sites: int,
    targets: np.ndarray,
) -> pd.DataFrame:
    if not estimates:
        raise InputError("reweight", "the run has no samples yet. Let it go on beyond run.thermalize.")
    usable = [n for n in estimates if in_equilibrium(averages, points[n], plain_statistics(averages, points[n]))]
    if not usable:
        raise InputError(
            "reweight",
            "the run samples no Boltzmann weight. That needs a classical bath at one constant T > 0, and a constant H.",
        )
    if "histograms" not in averages.arrays:
        raise InputError("reweight", "this run began under release 0.1, which kept no histograms. Run it again.")
    sampled = {point: row.columns["temperature"] for point, row in estimates.items()}
    # Points may stand in for each other only if they have the same Hamiltonian.
    changes_hamiltonian = averages.metadata.get("hamiltonian_axes", [])
    along = [name for name in _temperature_axes(swept, sampled) if name not in changes_hamiltonian]
    others = {name: values for name, values in swept.items() if name not in along}
    families: dict[tuple[float, ...], list[int]] = {}
    for point in usable:
        families.setdefault(tuple(values[point] for values in others.values()), []).append(point)
    rows, sources, poor = [], [], []
    for family in families.values():
        samples = {point: Reweighting(averages, points[point], sites, sampled[point]) for point in family}
        for target in targets:
            overlap, point = max((samples[point].overlap(target), point) for point in family)
            effective = overlap * estimates[point].columns["effective_samples"]
            about = {"sampled_temperature": sampled[point], "overlap": overlap, "effective_samples": effective}
            rows.append({"temperature": target} | samples[point].columns(target) | about)
            sources.append(point)
            if overlap < POOR_OVERLAP or effective < FEW_SAMPLES:
                poor.append(", ".join(filter(None, [point_label(others, point), f"T = {target:g}"])))
    if poor:
        more = f" and {len(poor) - 1} more rows" if poor[1:] else ""
        warn(
            f"The samples overlap poorly with {poor[0]}{more}, so values and errors there may be far off. "
            "Sample a nearer temperature, or run for longer."
        )
    return with_parameters(in_order(pd.DataFrame(rows)), others, sources)


def _temperature_axes(swept: Mapping[str, Any], sampled: Mapping[int, float]) -> list[str]:
    """The sweep axis along which the temperature changes. Of several, as in T = x * J, any may change H: so none."""
    found = []
    for name in swept:
        lines: dict[tuple[float, ...], set[float]] = {}
        for point, temperature in sampled.items():
            lines.setdefault(tuple(swept[other][point] for other in swept if other != name), set()).add(temperature)
        if any(max(line) > min(line) * (1 + SAME_TEMPERATURE) for line in lines.values()):
            found.append(name)
    return found if len(found) == 1 else []
