"""Statistical tests whose unit is the member, and the report that collects them.

Successive samples of one member are correlated, but members are independent whatever their autocorrelation time. So
each member is reduced to its own time averages, and the p-value comes from the scatter between members.

A histogram here holds *fractions* of the samples. Its first and last bin are open, and take all that lies beyond.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

FALSE_ALARM = 0.01  # the chance that a correct run fails any of its checks

# In Hotelling's test, a direction counts as constant if its variance is below the sum of these two.
MIN_RELATIVE_VARIANCE = 1e-12  # times the largest variance
MIN_VARIANCE = 1e-28
MAX_CONSTANT_DIFFERENCE = 1e-5  # along such a direction; a larger one is no rounding, and fails for certain

BISECTIONS = 50  # for an intercept; they narrow its interval to about the rounding of float64


@dataclass(frozen=True, eq=False)
class Curve:
    """What a figure shows of a check. All arrays have the same length.

    Args:
        label: What `x` is.
        x: The middles of the bins.
        measured: What the run gave there.
        expected: What it should have given.
        error: The standard error of their difference.
        quantity: What `measured` and `expected` are.
        title: The sweep point, if there is a sweep.
    """

    label: str
    x: np.ndarray
    measured: np.ndarray
    expected: np.ndarray
    error: np.ndarray
    quantity: str = "density"
    title: str = ""


@dataclass(frozen=True, eq=False)
class Check:
    """One statistical test.

    Args:
        name: What is tested.
        statistic: Hotelling's F, unless the `note` says otherwise.
        p_value: Before the correction for the number of checks. NaN if the check does not apply.
        curve: For its figure, if it has one.
        note: For the user, such as the size of a deviation.
    """

    name: str
    statistic: float
    p_value: float
    curve: Curve | None = None
    note: str = ""


@dataclass(frozen=True, eq=False)
class Report:
    """The outcome of a validation.

    Args:
        table: A row for each check, with the columns `check`, `statistic`, `p_value`, `passed` and `note`. The
            p-values are corrected for the number of checks. `passed` is missing where a check does not apply.
        curves: The data of the figures, by the number of their row.
    """

    table: pd.DataFrame
    curves: dict[int, Curve] = field(repr=False)

    @property
    def passed(self) -> bool:
        """Whether some checks applied, and all of those passed."""
        verdicts = self.table["passed"].dropna()
        return bool(len(verdicts) and verdicts.all())


def _holm_corrected(p_values: np.ndarray) -> np.ndarray:
    """The Holm-Bonferroni correction, which holds for dependent tests too. NaN stays NaN, and is not counted."""
    count = np.isfinite(p_values).sum()
    ascending = np.argsort(p_values)[:count]  # NaN sorts last
    # The smallest of n is multiplied by n, the next by n - 1, and so on. None may overtake a later one.
    multiplied = p_values[ascending] * np.arange(count, 0, -1)
    corrected = p_values.copy()
    corrected[ascending] = np.maximum.accumulate(multiplied).clip(max=1)
    return corrected


def make_report(checks: Sequence[Check]) -> Report:
    """Judge the checks together, so that a correct run fails any of them with at most the chance FALSE_ALARM."""
    p_values = _holm_corrected(np.array([check.p_value for check in checks]))
    verdicts = [None if np.isnan(p_value) else p_value >= FALSE_ALARM for p_value in p_values]
    table = pd.DataFrame(
        {
            "check": [check.name for check in checks],
            "statistic": [check.statistic for check in checks],
            "p_value": p_values,
        }
    )
    table["passed"] = pd.array(verdicts, dtype="boolean")
    table["note"] = [check.note for check in checks]
    curves = {row: check.curve for row, check in enumerate(checks) if check.curve}
    return Report(table, curves)


def hotelling(samples: np.ndarray, others: np.ndarray | None = None) -> tuple[float, float]:
    """Hotelling's T^2 test, which is Student's t test for vectors. Returns its F statistic and its p-value.

    The hypothesis is that the mean of the (members, k) `samples` is zero, or that it is the mean of the `others`.
    """
    groups = [samples] if others is None else [samples, others]
    difference = samples.mean(0) - (0 if others is None else others.mean(0))
    covariance_of_difference = sum(np.atleast_2d(np.cov(group.T)) / len(group) for group in groups)

    # The covariance may be singular, as it is for fractions that add up to 1. So the test is made along its axes.
    variances, axes = np.linalg.eigh(covariance_of_difference)
    along_axes = axes.T @ difference
    varies = variances > MIN_RELATIVE_VARIANCE * variances[-1] + MIN_VARIANCE
    if (np.abs(along_axes[~varies]) > MAX_CONSTANT_DIFFERENCE).any():
        return np.inf, 0.0
    t_squared = (along_axes[varies] ** 2 / variances[varies]).sum()

    # The smaller group's degrees of freedom keep the test safe when the groups scatter differently.
    members = min(len(group) for group in groups)
    dimensions = max(1, int(varies.sum()))
    statistic = float(t_squared * (members - dimensions) / (dimensions * (members - 1)))
    return statistic, float(special.fdtrc(dimensions, members - dimensions, statistic))


def histograms(samples: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(members, bins): the histogram of each member's (members, n) `samples`, for (bins + 1,) `edges`."""
    members, samples_per_member = samples.shape
    bins = len(edges) - 1
    bin_of_sample = np.searchsorted(edges[1:-1], samples)
    # Each member's bins get numbers of their own, so that one call counts them all.
    numbered = bin_of_sample + bins * np.arange(members)[:, None]
    counts = np.bincount(numbered.ravel(), minlength=members * bins).reshape(members, -1)
    return counts / samples_per_member


def gaussian_histogram(edges: np.ndarray) -> np.ndarray:
    """(bins,): the exact histogram of a standard normal."""
    cumulative = np.concatenate([[0], special.ndtr(edges[1:-1]), [1]])
    return np.diff(cumulative)


def standard_errors(samples: np.ndarray) -> np.ndarray:
    """Of the mean over the first axis, which is that of the members."""
    return samples.std(0, ddof=1) / np.sqrt(len(samples))


def compare_histograms(
    name: str, label: str, edges: np.ndarray, measured: np.ndarray, expected: np.ndarray, groups: int = 6
) -> Check:
    """Test whether the members' histograms are as expected.

    Args:
        name: Of the check.
        label: Of the quantity, for the figure.
        edges: (bins + 1,).
        measured: (members, bins).
        expected: The exact histogram (bins,), or those of other members (members, bins).
        groups: The test merges the bins into so many groups of about equal weight, so that every member fills each.
            The figure shows the bins themselves.
    """
    is_exact = expected.ndim == 1
    expected_mean = expected if is_exact else expected.mean(0)
    pooled = expected_mean if is_exact else (expected_mean + measured.mean(0)) / 2
    quantile_of_bin = np.cumsum(pooled) - pooled / 2
    group_of_bin = np.minimum(quantile_of_bin * groups, groups - 1).astype(int)
    merge = group_of_bin[:, None] == np.arange(groups)  # (bins, groups)

    if is_exact:
        statistic, p_value = hotelling((measured - expected) @ merge)
        error = standard_errors(measured)
    else:
        statistic, p_value = hotelling(measured @ merge, expected @ merge)
        error = np.hypot(standard_errors(measured), standard_errors(expected))

    widths = np.diff(edges)
    middles = (edges[1:] + edges[:-1]) / 2
    closed = slice(1, -1)  # an open bin has no density
    curve = Curve(
        label,
        x=middles[closed],
        measured=(measured.mean(0) / widths)[closed],
        expected=(expected_mean / widths)[closed],
        error=(error / widths)[closed],
    )
    return Check(name, statistic, p_value, curve)


def _even_edges(samples: np.ndarray, tail: float, bins: int) -> np.ndarray:
    """(bins + 1,) equally spaced edges that leave out the fraction `tail` of the samples on each side."""
    return np.linspace(np.quantile(samples, tail), np.quantile(samples, 1 - tail), bins + 1)


def compare_samples(name: str, label: str, samples: np.ndarray, reference: np.ndarray) -> Check:
    """Test whether two sets of (members, n) samples have the same distribution."""
    edges = _even_edges(np.append(samples, reference), tail=0.002, bins=32)
    return compare_histograms(name, label, edges, histograms(samples, edges), histograms(reference, edges))


def compare_slope(name: str, cold: np.ndarray, warm: np.ndarray, expected: float) -> Check:
    """Test the slope of log(P_warm / P_cold) in the energy, from two equally large sets of (members, n) energies.

    The density of states cancels in this ratio, so Boltzmann's weight makes it a line of slope 1 / T_cold - 1 / T_warm.
    The chance that a sample of some energy is a warm one is then a logistic function. So this is the score test of a
    logistic regression at the `expected` slope, with the score summed member by member. It needs no bins.
    """
    pooled = np.append(cold, warm)
    centre = pooled.mean()
    spread = pooled.std() or 1.0
    x = (np.stack([cold, warm]) - centre) / spread  # (2, members, n): the standardised energies
    slope = expected * spread
    intercept = _balanced_intercept(slope * x)

    is_warm = np.arange(2)[:, None, None]
    chance_of_warm = special.expit(intercept + slope * x)
    weight = chance_of_warm * (1 - chance_of_warm) + 1e-300  # not all 0, even if the two sets do not overlap
    # About this weighted mean, the score of the slope does not depend on the error of the intercept.
    lever = x - (weight * x).sum() / weight.sum()
    scores = ((is_warm - chance_of_warm) * lever).mean(-1, keepdims=True)
    cold_scores, warm_scores = scores
    # At the right slope, the two sets' scores add up to 0.
    statistic, p_value = hotelling(warm_scores, -cold_scores)

    # One Newton step from the expected slope estimates the true one.
    information = (weight * lever**2).mean()
    ratio = 1 + scores.mean() / information / slope

    middles, log_ratio, error = _log_ratio_of_histograms(x)
    line = intercept + slope * middles
    curve = Curve("total energy", centre + spread * middles, log_ratio, line, error, "log ratio of histograms")
    return Check(name, statistic, p_value, curve, f"slope / expected = {ratio:.3f}")


def _balanced_intercept(log_odds: np.ndarray) -> float:
    """What must be added to the `log_odds` so that half of all samples are expected to be warm, by bisection."""
    high = 1 + np.abs(log_odds).max()
    low = -high
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        if special.expit(middle + log_odds).mean() < 0.5:
            low = middle
        else:
            high = middle
    return middle


def _log_ratio_of_histograms(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From cold and warm samples (2, members, n): the closed bins' middles, log(P_warm / P_cold), and its error."""
    edges = _even_edges(x, tail=0.02, bins=18)
    cold = histograms(x[0], edges)[:, 1:-1]
    warm = histograms(x[1], edges)[:, 1:-1]
    with np.errstate(all="ignore"):  # a bin may be empty
        log_ratio = np.log(warm.mean(0) / cold.mean(0))
        error = np.hypot(standard_errors(cold) / cold.mean(0), standard_errors(warm) / warm.mean(0))
    middles = (edges[1:-2] + edges[2:-1]) / 2
    return middles, log_ratio, error
