"""Means of block sums, with error bars that respect autocorrelation.

Successive samples of a run are correlated, so n of them are worth fewer than n independent ones. With the
autocovariance C(k) at the lag k, the variance of their mean is

    var(mean) = [C(0) + 2 sum_{k > 0} C(k)] / n = 2 tau C(0) / n,

where tau is the integrated autocorrelation time. The same holds for the means of blocks of samples, which is all that
a run keeps. So, unlike in plain binning, the blocks need not be longer than tau.

A *series* is (members, blocks): a quantity's mean in each block of each member.
"""

from typing import NamedTuple

import numpy as np

from .recorders import Blocks

DRIFT_THRESHOLD = 4.5  # standard errors between the start and the end; chance rarely gives that, even in a large sweep
ROUNDING = 1e-12  # a drift or a covariance below this share of its scale is none
MAX_BIAS = 0.5  # the largest share of the variance that is restored after subtracting the mean


def standard_error(series: np.ndarray) -> float:
    """Of the mean of (members, length) values, correlated along each row and independent between rows.

    The autocovariance is pooled over members about their common mean, so members that disagree count as one long
    correlation. At long lags its estimate is only noise, so the sum has to be cut off. That is done by Geyer's initial
    positive sequence: for a reversible Markov chain every pair C(2m) + C(2m + 1) is positive, so the sum ends before
    the first pair that is not.
    """
    length = series.shape[1]
    if series.size < 2:
        return np.nan
    # Wiener-Khinchin: the autocovariance is the transform of the power spectrum. Padding with zeros to twice the length
    # keeps the end of a row from wrapping round to its start.
    power = np.abs(np.fft.rfft(series - series.mean(), 2 * length)) ** 2
    lag_count = length + length % 2  # even, so that the lags pair up
    autocovariance = np.fft.irfft(power.mean(0))[:lag_count] / length
    variance = autocovariance[0]

    pairs = autocovariance[::2] + autocovariance[1::2]
    is_positive = pairs > ROUNDING * variance  # a very short series has exact zeros, which rounding must not decide
    first_not_positive = int(np.argmin(np.append(is_positive, False)))
    kept_pairs = max(1, first_not_positive)
    # This is 2 tau C(0). The floor keeps a chance anticorrelation from making the error tiny, or its square negative.
    long_run_variance = max(2 * pairs[:kept_pairs].sum() - variance, variance / 2)

    # Subtracting the sample's own mean has lowered every lag by about var(mean), and so the sum by this share.
    summed_lags = min(4 * kept_pairs - 1, length)  # of both signs
    bias = min(MAX_BIAS, summed_lags / series.size)
    return float(np.sqrt(long_run_variance / (1 - bias) / series.size))


def drifts(series: np.ndarray, scale: float) -> bool:
    """Whether the first eighth of (members, length) values of size `scale` differs from the second half.

    It is a test of stationarity like Geweke's. The scatter is taken from the second half alone, since a transient in
    the first eighth would widen its own error bar and so hide itself.
    """
    length = series.shape[1]
    if length < 8:
        return False
    early = series[:, : length // 8]
    late = series[:, length // 2 :]
    # If the run is stationary, the variance of each part's mean is inversely proportional to its size.
    error_of_difference = standard_error(late) * np.sqrt(1 + late.size / early.size)
    return bool(abs(early.mean() - late.mean()) > DRIFT_THRESHOLD * error_of_difference + ROUNDING * scale)


class Weights(NamedTuple):
    """How much each block of samples counts.

    Attributes:
        blocks: (members, blocks), the number of samples in each, or the sum of their weights after reweighting.
        full: The number of blocks that are complete. The last may not be.
        share: The fraction of the samples that the complete blocks hold.
    """

    blocks: np.ndarray
    full: int
    share: float

    @classmethod
    def of(cls, blocks: Blocks) -> "Weights":
        """Every sample counts the same."""
        counts = blocks.counts()
        members = len(blocks.sums)
        full = blocks.count // blocks.size
        return cls(np.tile(counts[counts > 0], (members, 1)), full, full * blocks.size / blocks.count)

    def mean(self, series: np.ndarray) -> float:
        """The weighted mean over all members and blocks."""
        return float((series * self.blocks).sum() / self.blocks.sum())

    def member_means(self, series: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        """(members, 1): each member's weighted mean, over a `part` of the blocks."""
        weights = self.blocks[:, part]
        return (series[:, part] * weights).sum(1, keepdims=True) / weights.sum(1, keepdims=True)

    def error(self, series: np.ndarray) -> float:
        """The standard error of `mean`."""
        series = series - series[0, 0]  # so that a constant has no error, whatever the rounding
        # To first order a weighted mean fluctuates as the plain mean of these values does (the delta method).
        weights = self.blocks[:, : self.full]
        influence = (series[:, : self.full] - self.mean(series)) * (weights / weights.mean())
        # An incomplete block scatters more, so it is left out, and the error is then scaled to all the samples.
        return standard_error(influence) * float(np.sqrt(self.share))
