"""The columns of the thermodynamics table, and the reasons to doubt them.

Every column is the mean of a *series* of (members, blocks) values. For a covariance or a ratio, the series is the
first-order expansion about the mean, which fluctuates as the column does.
"""

from typing import NamedTuple

import numpy as np

from ..energy.equilibrium import SAME_TEMPERATURE
from .averages import POWERS, RESPONSES, SPIN_TEMPERATURE, kept_products, read_blocks
from .errorbars import Weights, drifts
from .recorders import Stored

DERIVED = (*RESPONSES, "binder", "spin_temperature")
FEW_SAMPLES = 30  # independent ones
FORGETTING = 5  # relaxation times, after which a start is forgotten
UNRESOLVED = (
    "is so cold that its heat is lost in the rounding of the state, so its energy and responses are wrong. "
    "Raise the temperature, or use --dtype float64 if this is float32"
)
CONSERVED = (
    "has not equilibrated: H and the bath conserve a total moment, such as the total Sz, so it keeps its starting "
    "value and the magnetization and susceptibilities are not Boltzmann's. Couple the bath to more operators, or set "
    'initial.state = "thermal" with many run.ensembles'
)
ZERO_POINT_HEAT = (
    "has not equilibrated at its temperature: the zero-point part of the quantum noise heats the electrons, which "
    'move classically, to about half their level splitting. Use bath.noise = "quantum-thermal" for their averages'
)


class Estimates(NamedTuple):
    columns: dict[str, float]
    doubts: list[str]
    warm: bool  # without any heat, averages over time say little
    several_temperatures: bool  # between places, members or times, so that the column is only a mean


class Statistics:
    """The samples of one sweep point, as `means` (members, blocks, quantities) from the `origin` (members, names).

    If the members have different Hamiltonians, each fluctuates about its own mean: their differences are not heat.
    """

    def __init__(self, stored: Stored, origin: np.ndarray, means: np.ndarray, weights: Weights) -> None:
        self.names, self.weights = stored.metadata["names"], weights
        self.measured = stored.metadata.get("measured", self.names)
        self.apart = stored.metadata.get("members_differ", False)
        self.samples = stored.metadata["count"] * (1 if self.apart else len(origin))  # about one centre
        self.origin = dict(zip(self.names, origin.T[..., None]))  # each (members, 1)
        self.means = dict(zip([*self.names, *kept_products(self.names)], np.moveaxis(means, -1, 0)))

    def series(self, name: str) -> np.ndarray:
        """From the first member's origin, which keeps the digits."""
        return self.means[name] + (self.origin[name] - self.origin[name][0])

    def mean(self, name: str) -> float:
        return self.origin[name][0, 0] + self.weights.mean(self.series(name))

    def offset(self, name: str) -> np.ndarray:
        """(members, 1): the centre of each member's fluctuations, from its origin."""
        if self.apart:
            return self.weights.member_means(self.means[name])
        return self.weights.mean(self.series(name)) - (self.origin[name] - self.origin[name][0])

    def centre(self, name: str) -> np.ndarray:
        return self.origin[name] + self.offset(name)

    def deviation(self, name: str) -> np.ndarray:
        return self.means[name] - self.offset(name)

    def covariance(self, a: str, b: str) -> np.ndarray:
        series = self.means[a, b] - self.offset(a) * self.deviation(b) - self.offset(b) * self.means[a]
        if self.apart and (half := series.shape[1] // 2):
            # A member's own mean takes its error out of the covariance. The two halves of the run tell how much.
            first, second = slice(half), slice(half, None)
            for early, late in ((a, b), (b, a)):
                before = self.weights.member_means(self.deviation(early), first)
                series = series - before * self.weights.member_means(self.deviation(late), second) / 2
        return series

    def ratio(self, top: str, bottom: str, power: int = 1) -> np.ndarray:
        """<top> / <bottom>^power."""
        below = self.centre(bottom)
        below = np.where(below != 0, below, np.nan)
        change = self.deviation(top) - power * self.centre(top) * self.deviation(bottom) / below
        return (self.centre(top) + change) / below**power

    def pooled_ratio(self, top: str, bottom: str) -> np.ndarray:
        """<top> / <bottom>, both over all members, even if their Hamiltonians differ."""
        if not self.apart:
            return self.ratio(top, bottom)
        above, below = (self.origin[name] + self.means[name] for name in (top, bottom))
        scale = self.weights.mean(below) or np.nan
        ratio = self.weights.mean(above) / scale
        return ratio + (above - ratio * below) / scale

    def columns(self, sites: int, temperature: float) -> dict[str, float]:
        """Each with its error. The responses are those at `temperature`, and empty if that is NaN."""
        found: dict[str, float] = {}
        for name in self.names[1:]:
            if not name.startswith("."):
                found |= {name: self.mean(name), f"{name}_err": self.weights.error(self.series(name))}
        empty = np.full(self.weights.blocks.shape, np.nan)
        derived = {}
        for name, (a, b, power) in RESPONSES.items():
            if a in self.measured:
                known = a in self.names and self.samples > 1
                derived[name] = sites * self.covariance(a, b) / temperature**power if known else empty
        if POWERS[0] in self.measured:
            # A member on its own gives a distribution only if a bath takes it through one.
            known = POWERS[0] in self.names and not (self.apart and np.isnan(temperature))
            derived["binder"] = 1 - self.ratio(POWERS[1], POWERS[0], 2) / 3 if known else empty
        if SPIN_TEMPERATURE[0] in self.measured:
            known = SPIN_TEMPERATURE[0] in self.names
            derived["spin_temperature"] = self.pooled_ratio(*SPIN_TEMPERATURE) if known else empty
        for name, series in derived.items():
            if name not in found:  # a user's own operator keeps its name
                found |= {name: self.weights.mean(series), f"{name}_err": self.weights.error(series)}
        return found


def plain_statistics(stored: Stored, members: slice) -> Statistics:
    blocks = read_blocks(stored, members)
    weights = Weights.of(blocks)
    means = blocks.sums[:, : weights.blocks.shape[1]] / weights.blocks[..., None]
    return Statistics(stored, stored.arrays["origin"][members], means, weights)


def _flag(stored: Stored, members: slice, name: str, default: bool) -> np.ndarray:
    """(members,): one of the `Conditions`, which earlier releases may not have stored."""
    return stored.arrays[name][members] if name in stored.arrays else np.array([default])


def has_one_temperature(statistics: Statistics) -> bool:
    temperature = statistics.mean("temperature")
    spread = np.sqrt(statistics.means["temperature", "temperature"].max()) + np.ptp(statistics.origin["temperature"])
    return bool(temperature > 0 and spread <= SAME_TEMPERATURE * temperature)


def in_equilibrium(stored: Stored, members: slice, statistics: Statistics) -> bool:
    """Whether the samples stand for exp(-H / T), so that variances are responses."""
    canonical, driven = _flag(stored, members, "canonical", True), _flag(stored, members, "driven", False)
    return bool(has_one_temperature(statistics) and canonical.all() and not driven.any())


def estimate(stored: Stored, members: slice, sites: int) -> Estimates:
    """One row of the thermodynamics table, from the members of one sweep point."""
    statistics = plain_statistics(stored, members)
    temperature, weights = statistics.mean("temperature"), statistics.weights
    columns = {"temperature": temperature}
    columns |= statistics.columns(sites, temperature if in_equilibrium(stored, members, statistics) else np.nan)
    variance = weights.mean(statistics.covariance("energy", "energy"))
    error, samples = weights.error(statistics.deviation("energy")), float(weights.blocks.sum())
    columns["effective_samples"] = min(samples, variance / error**2) if error > 0 else samples
    warm = bool(temperature > 0 or _flag(stored, members, "warm", False).any())
    driven = _flag(stored, members, "driven", True).any()
    steady = has_one_temperature(statistics) or (warm and not driven)
    doubts = [ZERO_POINT_HEAT] if _flag(stored, members, "zero_point_heat", False).any() else []
    if steady:
        doubts += _doubts(stored, members, statistics, columns)
    varies = temperature > 0 and not has_one_temperature(statistics)
    several = bool(varies or _flag(stored, members, "several_temperatures", False).any())
    return Estimates(columns, doubts, warm, several)


def _doubts(stored: Stored, members: slice, statistics: Statistics, columns: dict[str, float]) -> list[str]:
    doubts = [UNRESOLVED] if _flag(stored, members, "unresolved", False).any() else []
    relaxation = float(_flag(stored, members, "relaxation", False).max())
    intervals, copies = stored.metadata["count"] - 1, len(statistics.weights.blocks)
    if not _flag(stored, members, "driven", False).any():
        if _flag(stored, members, "conserved", False).any():
            doubts.append(CONSERVED)
        if _still_drifts(statistics):
            doubts.append("has not equilibrated: its averages still drift. Raise run.thermalize")
        elif relaxation and not stored.metadata["thermal_start"]:
            passed = (stored.metadata["skipped"] + intervals / 2) / relaxation
            if passed < FORGETTING:
                doubts.append(
                    f"has not equilibrated: its damping is so weak that its samples come after about {passed:.2g} "
                    'relaxation times. Raise run.thermalize, or set initial.state = "thermal"'
                )
    gap = abs(columns.get("spin_temperature", np.nan) - columns["temperature"])
    allowed = 5 * columns.get("spin_temperature_err", np.nan) + 0.1 * columns["temperature"]
    if gap > allowed and not doubts and in_equilibrium(stored, members, statistics):
        doubts.append(
            "has not equilibrated: its spin_temperature is far from the bath's. Raise run.thermalize, lower run.dt, "
            "or give a bath that reaches every site and breaks every conservation law"
        )
    effective = columns["effective_samples"]
    allowed = copies * (1 + intervals / (2 * relaxation)) if relaxation else np.inf
    if effective < FEW_SAMPLES:
        doubts.append(f"has only {effective:.0f} independent samples, so its error bars are rough. Raise run.steps")
    elif allowed < FEW_SAMPLES:
        doubts.append(
            f"has only about {allowed:.0f} independent samples at its weak damping, so its error bars may be far too "
            "small. Raise run.steps, run.ensembles or the damping"
        )
    return doubts


def _still_drifts(statistics: Statistics) -> bool:
    energy = max(abs(statistics.mean(name)) for name in ("temperature", "energy", "total_energy"))
    scales = {"energy": energy, "total_energy": energy, "magnetization": 1.0}
    return any(
        drifts(statistics.deviation(name)[:, : statistics.weights.full], scale)
        for name, scale in scales.items()
        if name in statistics.names
    )
