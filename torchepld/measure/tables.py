"""Tables with a row or more per sweep point, from what the recorders stored."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .recorders import Stored
from .thermodynamics import DERIVED, Estimates, estimate

FIRST_COLUMNS = ("temperature", "energy", "total_energy", "magnetization", *DERIVED)


def with_parameters(table: pd.DataFrame, swept: Mapping[str, Any], points: Any) -> pd.DataFrame:
    """`table`, whose rows belong to the sweep `points`, with the swept parameters in front.

    A parameter named like a column gets the suffix _parameter, unless it is that column.
    """
    front = {}
    for name, values in swept.items():
        column, title = np.asarray(values)[points], name
        if name in table and name == "temperature" and np.allclose(table[name], column, rtol=1e-12, atol=0):
            table = table.drop(columns=name)
        while title in table or (title != name and title in swept):
            title += "_parameter"
        front[title] = column
    return pd.concat([pd.DataFrame(front, index=table.index), table], axis=1)


def members_by_point(rows: int, ensembles: int, first: int = 0) -> dict[int, slice]:
    """Which of `rows` members, from the sweep's member `first` on, belong to each sweep point."""
    points = range(first // ensembles, (first + rows - 1) // ensembles + 1) if rows else range(0)
    return {
        point: slice(max(0, point * ensembles - first), min(rows, (point + 1) * ensembles - first)) for point in points
    }


def estimates_by_point(averages: Stored, ensembles: int, sites: int, first: int = 0) -> dict[int, Estimates]:
    rows = len(averages.arrays["origin"]) if averages.metadata["count"] else 0
    points = members_by_point(rows, ensembles, first)
    return {point: estimate(averages, members, sites) for point, members in points.items()}


def in_order(table: pd.DataFrame) -> pd.DataFrame:
    first = [column for name in FIRST_COLUMNS for column in (name, f"{name}_err") if column in table]
    return table[first + [column for column in table if column not in first]]


def thermodynamics_table(estimates: Mapping[int, Estimates], swept: Mapping[str, Any]) -> pd.DataFrame:
    table = pd.DataFrame([row.columns for row in estimates.values()])
    return with_parameters(in_order(table), swept, list(estimates))
