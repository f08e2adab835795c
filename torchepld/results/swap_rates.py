"""How often tempering swapped the states of neighbouring sweep points, from the counts that a run stored."""

import numpy as np
import pandas as pd

from ..measure.recorders import Stored
from .header import Header

MIN_SWAP_RATE = 0.02  # a lower rate of swaps cuts the axis in two
MIN_ATTEMPTS = 200  # with fewer, a low rate may be chance


def swap_table(stored: Stored, header: Header) -> tuple[pd.DataFrame, np.ndarray]:
    """`neighbour`, `attempts` and `swap_rate` of each pair that has been tried, and its first sweep point."""
    counts = stored.arrays["counts"]  # (members, 2): attempts and swaps with the next point on the axis
    point_of_row = (header.first_member + np.arange(len(counts))) // header.ensembles
    attempts, swaps = (np.bincount(point_of_row, column).astype(np.int64) for column in counts.T)
    points = np.flatnonzero(attempts)
    values = np.array(header.swept[stored.metadata["parameter"]])
    columns = {
        "neighbour": values[points + stored.metadata["stride"]],
        "attempts": attempts[points],
        "swap_rate": swaps[points] / attempts[points],
    }
    return pd.DataFrame(columns), points


def swap_doubts(stored: Stored, header: Header) -> list[str]:
    """A sentence about the pair that swaps least, if it swaps too rarely for tempering to help."""
    table, points = swap_table(stored, header)
    rare = table[(table["swap_rate"] < MIN_SWAP_RATE) & (table["attempts"] >= MIN_ATTEMPTS)]
    if rare.empty:
        return []
    row = rare["swap_rate"].idxmin()
    rate = table["swap_rate"][row]
    name = stored.metadata["parameter"]
    value = header.swept[name][points[row]]
    return [
        f"Only {100 * rate:.2g}% of the swaps between {name} = {value:g} and {table['neighbour'][row]:g} were "
        "accepted, so tempering helps little there. Put more values between them."
    ]
