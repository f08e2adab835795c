"""Statistical tests whose unit is the member.

Members are independent whatever their autocorrelation time, so each is reduced to its own time averages, and the
p-value comes from the scatter between members.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

FALSE_ALARM = 0.01  # the chance that a correct run fails any of its checks


@dataclass(frozen=True, eq=False)
class Curve:
    """What a figure shows of a check: `measured` against `expected` over `x`, and the `error` of their difference."""

    label: str
    x: np.ndarray
    measured: np.ndarray
    expected: np.ndarray
    error: np.ndarray
    quantity: str = "density"
    title: str = ""


@dataclass(frozen=True, eq=False)
class Check:
    name: str
    statistic: float
    p_value: float  # NaN if the check does not apply
    curve: Curve | None = None
    note: str = ""


@dataclass(frozen=True, eq=False)
class Report:
    """`table` has a row per check, with p-values corrected for the number of checks. `curves` are by row."""

    table: pd.DataFrame
    curves: dict[int, Curve] = field(repr=False)

    @property
    def passed(self) -> bool:
        """Whether some checks applied, and all of those passed."""
        verdicts = self.table["passed"].dropna()
        return bool(len(verdicts) and verdicts.all())


def make_report(checks: Sequence[Check]) -> Report:
    """With Holm's correction."""
    raw = np.array([check.p_value for check in checks])
    order = np.argsort(raw)[: np.isfinite(raw).sum()]
    corrected = raw.copy()
    corrected[order] = np.maximum.accumulate(raw[order] * np.arange(len(order), 0, -1)).clip(max=1)
    table = pd.DataFrame(
        {"check": [c.name for c in checks], "statistic": [c.statistic for c in checks], "p_value": corrected}
    )
    table["passed"] = pd.array([None if np.isnan(p) else p >= FALSE_ALARM for p in corrected], dtype="boolean")
    table["note"] = [check.note for check in checks]
    return Report(table, {row: check.curve for row, check in enumerate(checks) if check.curve})


def hotelling(samples: np.ndarray, others: np.ndarray | None = None) -> tuple[float, float]:
    """F and p for the mean of (members, k) `samples` being zero, or being that of `others`."""
    groups = [samples] if others is None else [samples, others]
    difference = samples.mean(0) - (0 if others is None else others.mean(0))
    covariance = sum(np.atleast_2d(np.cov(group.T)) / len(group) for group in groups)
    variances, axes = np.linalg.eigh(covariance)
    varying, along = variances > 1e-12 * variances[-1] + 1e-28, axes.T @ difference
    if (np.abs(along[~varying]) > 1e-5).any():  # a difference that no member's scatter reaches
        return np.inf, 0.0
    # The smaller group's degrees of freedom keep the test safe when the groups scatter differently.
    k, n = max(1, int(varying.sum())), min(map(len, groups))
    statistic = float((along[varying] ** 2 / variances[varying]).sum() * (n - k) / (k * (n - 1)))
    return statistic, float(special.fdtrc(k, n - k, statistic))


def histograms(samples: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(members, bins): the share of each member's (members, n) `samples` between `edges`, the outer bins being open."""
    bins = np.searchsorted(edges[1:-1], samples) + (len(edges) - 1) * np.arange(len(samples))[:, None]
    return (
        np.bincount(bins.ravel(), minlength=len(samples) * (len(edges) - 1)).reshape(len(samples), -1)
        / samples.shape[1]
    )


def standard_errors(samples: np.ndarray) -> np.ndarray:
    return samples.std(0, ddof=1) / np.sqrt(len(samples))


def compare_shares(
    name: str, label: str, edges: np.ndarray, shares: np.ndarray, expected: np.ndarray, groups: int = 6
) -> Check:
    """Members' histograms (members, bins) against exact shares (bins,), or against other members' histograms.

    The figure shows all bins. The test takes a few `groups` of equal weight, so that every member fills each.
    """
    exact = expected.ndim == 1
    reference, widths = expected if exact else expected.mean(0), np.diff(edges)
    pooled = reference if exact else (reference + shares.mean(0)) / 2
    group = np.minimum((np.cumsum(pooled) - pooled / 2) * groups, groups - 1).astype(int)
    merge = group[:, None] == np.arange(groups)
    statistic, p_value = (
        hotelling((shares - expected) @ merge) if exact else hotelling(shares @ merge, expected @ merge)
    )
    error = np.hypot(standard_errors(shares), 0 if exact else standard_errors(expected))
    parts = (edges[1:] + edges[:-1]) / 2, shares.mean(0) / widths, reference / widths, error / widths
    return Check(name, statistic, p_value, Curve(label, *(part[1:-1] for part in parts)))


def _even_edges(samples: np.ndarray, tail: float, bins: int) -> np.ndarray:
    return np.linspace(np.quantile(samples, tail), np.quantile(samples, 1 - tail), bins + 1)


def compare_samples(name: str, label: str, samples: np.ndarray, reference: np.ndarray) -> Check:
    """Two sets of (members, n) samples."""
    edges = _even_edges(np.append(samples, reference), 0.002, 32)
    return compare_shares(name, label, edges, histograms(samples, edges), histograms(reference, edges))


def compare_slope(name: str, cold: np.ndarray, warm: np.ndarray, expected: float) -> Check:
    """The slope of log(P_warm / P_cold) in the energy, from two equally large sets of (members, n) energies.

    The slope is a logistic regression's. The test is its score at the `expected` slope, summed member by member.
    """
    centre, spread = np.append(cold, warm).mean(), np.append(cold, warm).std() or 1.0
    x, slope = (np.stack([cold, warm]) - centre) / spread, expected * spread
    low, high = -1 - np.abs(slope * x).max(), 1 + np.abs(slope * x).max()
    for _ in range(50):  # the intercept, by bisection
        middle = (low + high) / 2
        low, high = (middle, high) if special.expit(middle + slope * x).mean() < 0.5 else (low, middle)
    chance = special.expit(middle + slope * x)
    weight = chance * (1 - chance) + 1e-300
    lever = x - (weight * x).sum() / weight.sum()
    scores = ((np.arange(2)[:, None, None] - chance) * lever).mean(-1, keepdims=True)
    statistic, p_value = hotelling(scores[1], -scores[0])
    ratio = 1 + 2 * scores.mean() / (2 * (weight * lever**2).mean()) / slope
    edges = _even_edges(x, 0.02, 18)
    shares = [histograms(part, edges)[:, 1:-1] for part in x]
    with np.errstate(all="ignore"):
        measured = np.log(shares[1].mean(0) / shares[0].mean(0))
        error = np.hypot(*(standard_errors(part) / part.mean(0) for part in shares))
    at = (edges[1:-2] + edges[2:-1]) / 2
    curve = Curve("total energy", centre + spread * at, measured, middle + slope * at, error, "log ratio of histograms")
    return Check(name, statistic, p_value, curve, f"slope / expected = {ratio:.3f}")
