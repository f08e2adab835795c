"""Averages and response functions, with error bars that respect autocorrelation."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .recorders import Blocks, Measure, Stored, StoredRecorder, regular_steps

BLOCKS = 128
# Each response is sites * cov(a, b) / T^power.
RESPONSES = {
    "specific_heat": ("energy", "energy", 2),
    "susceptibility": ("magnetization", "magnetization", 1),
    "dE_dT": ("energy", "total_energy", 2),
}
FEW_SAMPLES, DRIFT = 30, 4.5  # effective samples; standard errors between the start and the end


def _pairs(names: list[str]) -> list[tuple[int, int]]:
    """The second moments that are kept: the responses', and the temperature's, which tells whether it varied."""
    pairs = [(a, b) for a, b, _ in RESPONSES.values() if a in names] + [("temperature", "temperature")]
    return [(names.index(a), names.index(b)) for a, b in pairs]


class Averages(StoredRecorder):
    """Block sums of the samples and their products, less each member's first sample, which keeps variances exact."""

    def __init__(self, start: int, every: int, members: int, names: list[str], measure: Measure) -> None:
        self.start, self.every, self.names, self.measure = start, every, names, measure
        self.origin = np.zeros((members, len(names)))
        self.blocks = Blocks(np.zeros((members, BLOCKS, len(names) + len(_pairs(names)))))

    def due(self, first: int, last: int) -> np.ndarray:
        return regular_steps(self.start, self.every, first, last)

    def take(self, steps: np.ndarray, frames: Tensor) -> None:
        samples = self.measure(frames, steps)
        if not self.blocks.count:
            self.origin = samples[0].copy()
        samples, (left, right) = samples - self.origin, np.transpose(_pairs(self.names))
        self.blocks.add(np.concatenate([samples, samples[..., left] * samples[..., right]], -1))

    def save(self) -> Stored:
        arrays = {"origin": self.origin, "sums": self.blocks.sums.copy()}
        return Stored(arrays, {"names": self.names, "count": self.blocks.count})

    def restore(self, stored: Stored) -> None:
        self.origin, self.blocks = (
            stored.arrays["origin"],
            Blocks(stored.arrays["sums"].copy(), stored.metadata["count"]),
        )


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
    kept = max(1, int(np.argmin(np.append(pairs, 0) > 0)))
    variance = max(2 * pairs[:kept].sum() - covariance[0], covariance[0] / 2)
    # Subtracting the mean has taken about this share out of every lag.
    lost = min(0.5, min(4 * kept - 1, length) / series.size)
    return float(np.sqrt(variance / (1 - lost) / series.size))


class Estimates(NamedTuple):
    columns: dict[str, float]
    doubts: list[str]


def estimate(stored: Stored, members: slice, sites: int) -> Estimates:
    """One row of the thermodynamics table, from the members of one sweep point."""
    names, count = stored.metadata["names"], stored.metadata["count"]
    blocks = Blocks(stored.arrays["sums"][members], count)
    counts = blocks.counts()[blocks.counts() > 0]
    means = blocks.sums[:, : len(counts)] / counts[:, None]  # (members, blocks, quantities)
    origin, full = stored.arrays["origin"][members], count // blocks.size

    def average(series: np.ndarray) -> float:
        return float((series * counts).sum() / (count * len(series)))

    def error(series: np.ndarray) -> float:
        return standard_error(series[:, :full]) * np.sqrt(full * blocks.size / count)

    mean, shift, deviation = {}, {}, {}
    for n, name in enumerate(names):
        mean[name] = origin[0, n] + average(means[..., n] + (origin[:, n, None] - origin[0, n]))
        shift[name] = origin[:, n, None] - mean[name]
        deviation[name] = means[..., n] + shift[name]
    # Block means of (a - <a>)(b - <b>). To first order a covariance fluctuates as these do.
    products = {}
    for n, (left, right) in enumerate(_pairs(names), len(names)):
        a, b = names[left], names[right]
        products[a, b] = means[..., n] + shift[a] * deviation[b] + shift[b] * means[..., left]
    temperature = mean["temperature"]
    steady = temperature > 0 and not means[..., -1].any() and not np.ptp(origin[:, 0])
    columns = {"temperature": temperature}
    for name in names[1:]:
        columns |= {name: mean[name], f"{name}_err": error(deviation[name])}
    for name, (a, b, exponent) in RESPONSES.items():
        if a in names:
            scale = sites / temperature**exponent if steady else np.nan
            columns |= {name: scale * average(products[a, b]), f"{name}_err": scale * error(products[a, b])}
    variance, samples = average(products["energy", "energy"]), count * len(origin)
    effective = min(samples, variance / columns["energy_err"] ** 2) if columns["energy_err"] > 0 else float(samples)
    columns["effective_samples"] = effective
    doubts = []
    if steady and any(_drifts(deviation[name][:, :full]) for name in names[1:4]):
        doubts.append("has not equilibrated: its averages still drift. Raise run.thermalize")
    if steady and effective < FEW_SAMPLES:
        doubts.append(f"has only {effective:.0f} independent samples, so its error bars are rough. Raise run.steps")
    return Estimates(columns, doubts)


def _drifts(series: np.ndarray) -> bool:
    """Whether the first eighth differs from the second half, by the scatter of the second half."""
    length = series.shape[1]
    if length < 8:
        return False
    early, late = series[:, : length // 8], series[:, length // 2 :]
    scatter = standard_error(late) * np.sqrt(1 + late.size / early.size)
    return bool(abs(early.mean() - late.mean()) > DRIFT * scatter + 1e-12)
