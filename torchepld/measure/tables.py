"""Tables with a row or more per sweep point, from what the recorders stored."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .recorders import Stored
from .thermodynamics import DERIVED, Estimates, estimate

Swept: TypeAlias = Mapping[str, ArrayLike]  # by name, each swept parameter's value at every sweep point

FIRST_COLUMNS = ("temperature", "energy", "total_energy", "magnetization", *DERIVED)  # the user's own follow them


def with_parameters(table: pd.DataFrame, swept: Swept, points: np.ndarray | Sequence[int]) -> pd.DataFrame:
    """`table`, whose rows belong to the sweep `points`, with the swept parameters in front.

    A parameter named like a column gets the suffix _parameter, unless it is that column.
    """
    parameter_columns = {}
    for name, values in swept.items():
        column = np.asarray(values)[points]
        if name == "temperature" and name in table and np.allclose(table[name], column, rtol=1e-12, atol=0):
            table = table.drop(columns=name)
        title = name
        # The longer title must not be that of another parameter either.
        while title in table or (title != name and title in swept):
            title += "_parameter"
        parameter_columns[title] = column
    return pd.concat([pd.DataFrame(parameter_columns, index=table.index), table], axis=1)


def members_by_point(rows: int, ensembles: int, first: int = 0) -> dict[int, slice]:
    """Which of `rows` members, from the sweep's member `first` on, belong to each sweep point.

    A rank's share may begin and end within a point, so the first and the last slice may be short of `ensembles`.
    """
    if not rows:
        return {}
    first_point = first // ensembles
    last_point = (first + rows - 1) // ensembles
    slices = {}
    for point in range(first_point, last_point + 1):
        start = point * ensembles - first
        slices[point] = slice(max(0, start), min(rows, start + ensembles))
    return slices


def estimates_by_point(averages: Stored, ensembles: int, sites: int, first: int = 0) -> dict[int, Estimates]:
    """For each sweep point in the `averages`, which begin at the sweep's member `first`. Empty before any sample."""
    rows = len(averages.arrays["origin"]) if averages.metadata["count"] else 0
    points = members_by_point(rows, ensembles, first)
    return {point: estimate(averages, members, sites) for point, members in points.items()}


def with_standard_columns_first(table: pd.DataFrame) -> pd.DataFrame:
    """With the `FIRST_COLUMNS` in front, each followed by its error."""
    leading = []
    for name in FIRST_COLUMNS:
        leading += [column for column in (name, f"{name}_err") if column in table]
    others = [column for column in table if column not in leading]
    return table[leading + others]


def thermodynamics_table(estimates: Mapping[int, Estimates], swept: Swept) -> pd.DataFrame:
    """The contents of thermodynamics.csv, from the `estimates` by sweep point."""
    table = pd.DataFrame([row.columns for row in estimates.values()])
    return with_parameters(with_standard_columns_first(table), swept, list(estimates))
