"""Means of block sums, with error bars that respect autocorrelation."""

from typing import NamedTuple

import numpy as np

from .recorders import Blocks

DRIFT = 4.5  # standard errors between the start and the end
ROUNDING = 1e-12  # a drift below this share of the values is none


def standard_error(series: np.ndarray) -> float:
    """Of the mean of (members, length) values, correlated along each row and independent between rows.

    The autocovariance is pooled over members about their common mean, so members that disagree count as one long
    correlation. It is summed over Geyer's initial positive sequence.
    """
    length = series.shape[1]
    if series.size < 2:
        return np.nan
    spectrum = np.abs(np.fft.rfft(series - series.mean(), 2 * length)) ** 2
    covariance = np.fft.irfft(spectrum.mean(0))[: length + length % 2] / length
    pairs = covariance[::2] + covariance[1::2]
    positive = pairs > ROUNDING * covariance[0]  # a very short series has exact zeros, which rounding must not decide
    kept = max(1, int(np.argmin(np.append(positive, False))))
    variance = max(2 * pairs[:kept].sum() - covariance[0], covariance[0] / 2)
    # Subtracting the mean has taken about this share out of every lag.
    lost = min(0.5, min(4 * kept - 1, length) / series.size)
    return float(np.sqrt(variance / (1 - lost) / series.size))


def drifts(series: np.ndarray, scale: float) -> bool:
    """Whether the first eighth of (members, length) values of size `scale` differs from the second half."""
    length = series.shape[1]
    if length < 8:
        return False
    early, late = series[:, : length // 8], series[:, length // 2 :]
    scatter = standard_error(late) * np.sqrt(1 + late.size / early.size)
    return bool(abs(early.mean() - late.mean()) > DRIFT * scatter + ROUNDING * scale)


class Weights(NamedTuple):
    """How much each block of samples counts. A *series* is (members, blocks): a quantity's mean in each block."""

    blocks: np.ndarray  # (members, blocks)
    full: int  # the blocks that are complete; the last may not be
    share: float  # of the samples that those hold

    @classmethod
    def of(cls, blocks: Blocks) -> "Weights":
        """Every sample counts the same."""
        counts = blocks.counts()[blocks.counts() > 0]
        full = blocks.count // blocks.size
        return cls(np.tile(counts, (len(blocks.sums), 1)), full, full * blocks.size / blocks.count)

    def mean(self, series: np.ndarray) -> float:
        return float((series * self.blocks).sum() / self.blocks.sum())

    def member_means(self, series: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        """(members, 1), over some of the blocks."""
        weights = self.blocks[:, part]
        return (series[:, part] * weights).sum(1, keepdims=True) / weights.sum(1, keepdims=True)

    def error(self, series: np.ndarray) -> float:
        """The standard error of `mean`."""
        series = series - series[0, 0]  # so that a constant has no error, whatever the rounding
        weights = self.blocks[:, : self.full]
        influence = (series[:, : self.full] - self.mean(series)) * (weights / weights.mean())
        return standard_error(influence) * float(np.sqrt(self.share))
