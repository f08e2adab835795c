"""A streaming low-pass filter that keeps one sample in `every`."""

import math

import numpy as np
import torch
from torch import Tensor

ATTENUATION = 80.0  # dB. The pass band's power is then flat within 2e-4.


class LowPass:
    """A Kaiser-windowed sinc, which passes `passband` (radians per step) and stops all that would alias into it.

    Sample n is made of the steps from (n - span) every to n every, so it lags by span / 2 samples. Steps are counted
    from the first, whose value stands in for all before it.
    """

    def __init__(self, every: int, passband: float) -> None:
        transition = 2 * math.pi / every - 2 * passband
        steps = (ATTENUATION - 7.95) / (2.285 * transition)  # Kaiser's estimate
        self.every, self.span = every, 2 * math.ceil(steps / every / 2)
        lags = np.arange(self.span * every + 1)
        shape = np.sinc(lags / every - self.span / 2) * np.kaiser(len(lags), 0.1102 * (ATTENUATION - 8.7))
        self.weights = np.append(shape / shape.sum(), np.zeros(every))

    def __call__(self, pending: Tensor, positions: np.ndarray, values: Tensor) -> tuple[Tensor, Tensor]:
        """Adds the float32 `values` (steps, numbers) at consecutive `positions` to the sums `pending` (span, numbers).

        It returns the samples that are now complete, and the new pending sums.
        """
        first = -(-positions[0] // self.every)
        complete = positions[-1] // self.every + 1 - first
        samples = -(-positions[:, None] // self.every) + np.arange(self.span + 1)  # those that each step enters
        lags = samples * self.every - positions[:, None]
        weights = self.weights[lags]
        if positions[0] == 0:
            weights[0] = self.weights[::-1].cumsum()[::-1][lags[0]]
        rows = np.minimum(samples - first, complete + self.span - 1)  # what lies beyond has no weight
        sums = _add_up(pending, values, rows, weights.astype(np.float32), complete + self.span)
        return sums[:complete], sums[complete:]


def _add_up(pending: Tensor, values: Tensor, rows: np.ndarray, weights: np.ndarray, count: int) -> Tensor:
    """(count, numbers): `pending`, to whose row rows[s, k] each weights[s, k] * values[s] is added."""
    span = len(pending)
    if not values.is_cpu:
        sums = torch.cat([pending, pending.new_zeros(count - span, pending.shape[1])])
        for row, weight in zip(*(torch.tensor(table.T.copy(), device=values.device) for table in (rows, weights))):
            sums.index_add_(0, row, weight[:, None] * values)
        return sums
    from scipy.sparse import csc_array

    # The product goes column by column, so each sum takes its terms in the order of time, however the run is cut.
    starts = np.append(np.arange(span), span + (span + 1) * np.arange(len(rows) + 1))
    entries = np.append(np.ones(span, np.float32), weights), np.append(np.arange(span), rows), starts
    matrix = csc_array(entries, shape=(count, span + len(rows)))
    return torch.from_numpy(matrix @ torch.cat([pending, values]).numpy())
