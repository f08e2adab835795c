"""The columns of the thermodynamics table, and the reasons to doubt them.

Every column is the mean of a *series* of (members, blocks) values, and errorbars.py gives the error of such a mean. For
a plain average, the series is the quantity's mean in each block.

A variance or a ratio is a function f of several averages. Its series is f's first-order expansion about them (the delta
method): each block gets  f + sum_a (df / d<a>) (a - <a>),  where a is the block's mean. That has the mean f and
fluctuates as f does, so its error includes the correlations between the averages, and no jackknife is needed.

Responses such as the specific heat come from variances, by the fluctuation-dissipation theorem. That holds only for
samples of exp(-H / T), so elsewhere they are left empty.
"""

from typing import NamedTuple

import numpy as np

from ..energy.equilibrium import SAME_TEMPERATURE
from .averages import POWERS, RESPONSES, SPIN_TEMPERATURE, kept_products, read_blocks
from .errorbars import Weights, drifts
from .recorders import Stored

DERIVED = (*RESPONSES, "binder", "spin_temperature")  # the columns that are functions of several averages
MIN_EFFECTIVE_SAMPLES = 30  # independent ones; with fewer, an error bar is itself uncertain
MIN_RELAXATION_TIMES = 5  # after which a start is forgotten, to exp(-5)
# The spin temperature may miss the bath's by so many of its standard errors, plus this fraction of the temperature.
SPIN_TEMPERATURE_ERRORS = 5
SPIN_TEMPERATURE_FRACTION = 0.1

# A doubt is the rest of a sentence that begins "The run" or "The point ...".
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
    """What is known of one sweep point.

    Attributes:
        columns: Its row of the thermodynamics table.
        doubts: The reasons not to trust that row.
        warm: Whether there is any heat. Without it, averages over time say little.
        several_temperatures: Whether T differs between places, members or times, so that its column is only a mean.
    """

    columns: dict[str, float]
    doubts: list[str]
    warm: bool
    several_temperatures: bool


class Statistics:
    """The samples of one sweep point, from which the series of each column is made.

    A member's samples are counted from its *origin*, which is its first sample, so that small fluctuations of a large
    value keep their digits. They fluctuate about a *centre*, which is normally the mean over all members. If the
    members have different Hamiltonians, as with quenched disorder, each has its own mean as its centre: their
    differences are not heat.

    Args:
        stored: What the `Averages` saved. Only its metadata are read.
        origin: (members, names).
        means: (members, blocks, quantities), the block means of the names and then of their `kept_products`.
        weights: How much each block counts.
    """

    def __init__(self, stored: Stored, origin: np.ndarray, means: np.ndarray, weights: Weights) -> None:
        self.weights = weights
        self.names: list[str] = stored.metadata["names"]
        # A run that was begun by an earlier release has sums for fewer names than are measured. The rest stay empty.
        self.measured = self.names
        if "measured" in stored.metadata:
            self.measured = stored.metadata["measured"]
        self.members_differ = stored.metadata.get("members_differ", False)
        members_per_centre = 1 if self.members_differ else len(origin)
        self.samples_per_centre = stored.metadata["count"] * members_per_centre
        # By name, each (members, 1)
        self.origin = dict(zip(self.names, origin.T[..., None]))
        # By name, or by a pair of names for their product, each (members, blocks)
        self.means = dict(zip([*self.names, *kept_products(self.names)], np.moveaxis(means, -1, 0)))

    def _origin_shift(self, name: str) -> np.ndarray:
        """(members, 1): each member's origin, from that of the first member."""
        return self.origin[name] - self.origin[name][0]

    def series(self, name: str) -> np.ndarray:
        """(members, blocks): the block means, all from the first member's origin, which keeps the digits."""
        return self.means[name] + self._origin_shift(name)

    def mean(self, name: str) -> float:
        """Over all samples of all members."""
        return self.origin[name][0, 0] + self.weights.mean(self.series(name))

    def centre_from_origin(self, name: str) -> np.ndarray:
        """(members, 1): the centre of each member's fluctuations, counted from its origin."""
        if self.members_differ:
            return self.weights.member_means(self.means[name])
        return self.weights.mean(self.series(name)) - self._origin_shift(name)

    def centre(self, name: str) -> np.ndarray:
        """(members, 1): the centre of each member's fluctuations."""
        return self.origin[name] + self.centre_from_origin(name)

    def deviation(self, name: str) -> np.ndarray:
        """(members, blocks): the block means, counted from the centre."""
        return self.means[name] - self.centre_from_origin(name)

    def covariance(self, a: str, b: str) -> np.ndarray:
        """(members, blocks): the series of cov(a, b), which is each block's mean of (a - centre) (b - centre)."""
        centre_a = self.centre_from_origin(a)
        centre_b = self.centre_from_origin(b)
        series = self.means[a, b] - centre_a * self.deviation(b) - centre_b * self.means[a]

        half = series.shape[1] // 2
        if self.members_differ and half:
            # About a member's own mean, the covariance comes out too small by that of the mean itself, and more members
            # do not cure that. This is Bessel's correction for correlated samples: the two halves of the run lie on
            # opposite sides of the mean, and minus the product of their deviations estimates what is missing.
            for early_name, late_name in ((a, b), (b, a)):
                early = self.weights.member_means(self.deviation(early_name), slice(half))
                late = self.weights.member_means(self.deviation(late_name), slice(half, None))
                series = series - early * late / 2
        return series

    def ratio(self, numerator: str, denominator: str, power: int = 1) -> np.ndarray:
        """(members, blocks): the series of <numerator> / <denominator>^power. It is NaN if that divides by 0."""
        top = self.centre(numerator)
        bottom = self.centre(denominator)
        bottom = np.where(bottom != 0, bottom, np.nan)
        # d(x / y^p) = (dx - p x dy / y) / y^p
        first_order = self.deviation(numerator) - power * top * self.deviation(denominator) / bottom
        return (top + first_order) / bottom**power

    def pooled_ratio(self, numerator: str, denominator: str) -> np.ndarray:
        """The series of <numerator> / <denominator>, both over all members, even if their Hamiltonians differ."""
        if not self.members_differ:
            return self.ratio(numerator, denominator)
        top = self.origin[numerator] + self.means[numerator]
        bottom = self.origin[denominator] + self.means[denominator]
        mean_bottom = self.weights.mean(bottom) or np.nan
        ratio = self.weights.mean(top) / mean_bottom
        return ratio + (top - ratio * bottom) / mean_bottom

    def columns(self, sites: int, temperature: float) -> dict[str, float]:
        """Each column with its error. The responses are those at `temperature`, and empty if that is NaN."""
        columns: dict[str, float] = {}
        for name in self.names[1:]:  # the first is the temperature, which the caller gives
            if not name.startswith("."):
                columns[name] = self.mean(name)
                columns[f"{name}_err"] = self.weights.error(self.series(name))
        for name, series in self._derived_series(sites, temperature).items():
            if name not in columns:  # a user's own operator keeps its name
                columns[name] = self.weights.mean(series)
                columns[f"{name}_err"] = self.weights.error(series)
        return columns

    def _derived_series(self, sites: int, temperature: float) -> dict[str, np.ndarray]:
        """The (members, blocks) series of those `DERIVED` columns that the model has."""
        empty = np.full(self.weights.blocks.shape, np.nan)
        derived = {}
        for name, (a, b, power) in RESPONSES.items():
            if a in self.measured:
                is_known = a in self.names and self.samples_per_centre > 1
                derived[name] = sites * self.covariance(a, b) / temperature**power if is_known else empty

        m_squared, m_fourth = POWERS
        if m_squared in self.measured:
            # The Binder cumulant, 1 - <M^4> / 3 <M^2>^2, describes the distribution of M. A member on its own gives a
            # distribution only if a bath takes it through one.
            lacks_distribution = self.members_differ and np.isnan(temperature)
            is_known = m_squared in self.names and not lacks_distribution
            derived["binder"] = 1 - self.ratio(m_fourth, m_squared, 2) / 3 if is_known else empty

        gradient_squared, laplacian = SPIN_TEMPERATURE  # see energies.py
        if gradient_squared in self.measured:
            is_known = gradient_squared in self.names
            derived["spin_temperature"] = self.pooled_ratio(gradient_squared, laplacian) if is_known else empty
        return derived


def plain_statistics(stored: Stored, members: slice) -> Statistics:
    """Of some `members` of the stored averages, at their own temperature: every sample counts the same."""
    blocks = read_blocks(stored, members)
    weights = Weights.of(blocks)
    used_blocks = weights.blocks.shape[1]
    means = blocks.sums[:, :used_blocks] / weights.blocks[..., None]
    return Statistics(stored, stored.arrays["origin"][members], means, weights)


def _condition(stored: Stored, members: slice, name: str, default: bool = False) -> np.ndarray:
    """(members | 1,): one of the `Conditions`, or the `default` if the release that made the run did not store it."""
    if name not in stored.arrays:
        return np.array([default])
    return stored.arrays[name][members]


def has_one_temperature(statistics: Statistics) -> bool:
    """Whether the mean temperature of the sites is above 0, and the same at all samples and in all members."""
    temperature = statistics.mean("temperature")
    spread_in_time = np.sqrt(statistics.means["temperature", "temperature"].max())
    spread_over_members = np.ptp(statistics.origin["temperature"])
    return bool(temperature > 0 and spread_in_time + spread_over_members <= SAME_TEMPERATURE * temperature)


def in_equilibrium(stored: Stored, members: slice, statistics: Statistics) -> bool:
    """Whether the samples stand for exp(-H / T), so that variances are responses."""
    canonical = _condition(stored, members, "canonical", default=True)
    driven = _condition(stored, members, "driven")
    return bool(has_one_temperature(statistics) and canonical.all() and not driven.any())


def estimate(stored: Stored, members: slice, sites: int) -> Estimates:
    """One row of the thermodynamics table, from the `members` of one sweep point, each of so many `sites`."""
    statistics = plain_statistics(stored, members)
    temperature = statistics.mean("temperature")
    response_temperature = temperature if in_equilibrium(stored, members, statistics) else np.nan
    columns = {"temperature": temperature}
    columns |= statistics.columns(sites, response_temperature)
    columns["effective_samples"] = _effective_samples(statistics)

    warm = bool(temperature > 0 or _condition(stored, members, "warm").any())
    may_be_driven = _condition(stored, members, "driven", default=True).any()
    doubts = []
    if _condition(stored, members, "zero_point_heat").any():
        doubts.append(ZERO_POINT_HEAT)
    # A quench at T = 0 or an annealing is not meant to be steady, so nothing is said of its drift or its samples.
    should_be_steady = has_one_temperature(statistics) or (warm and not may_be_driven)
    if should_be_steady:
        doubts += _doubts(stored, members, statistics, columns)

    return Estimates(columns, doubts, warm, _has_several_temperatures(stored, members, statistics))


def _has_several_temperatures(stored: Stored, members: slice, statistics: Statistics) -> bool:
    """Whether the bath's mean temperature fails to be the only one that these members have felt."""
    if _condition(stored, members, "several_temperatures").any():  # at the first sample
        return True
    if (_condition(stored, members, "timed_reservoir") & _condition(stored, members, "driven")).any():
        return True
    if statistics.mean("temperature") > 0:
        return not has_one_temperature(statistics)
    # A bath that was recorded as cold beside warm reservoirs, as it is in the folders of earlier releases.
    return bool(_condition(stored, members, "warm").any())


def _effective_samples(statistics: Statistics) -> float:
    """The effective sample size n / 2 tau: how many independent samples would give the energy the same error."""
    weights = statistics.weights
    variance = weights.mean(statistics.covariance("energy", "energy"))
    error = weights.error(statistics.deviation("energy"))
    samples = float(weights.blocks.sum())
    return min(samples, variance / error**2) if error > 0 else samples


def _doubts(stored: Stored, members: slice, statistics: Statistics, columns: dict[str, float]) -> list[str]:
    """The reasons to doubt the `columns` of a point that ought to be in a steady state."""
    relaxation = float(_condition(stored, members, "relaxation").max())  # the model's own estimate, in samples
    doubts = []
    if _condition(stored, members, "unresolved").any():
        doubts.append(UNRESOLVED)
    if not _condition(stored, members, "driven").any():
        if _condition(stored, members, "conserved").any():
            doubts.append(CONSERVED)
        doubts += _doubts_of_thermalisation(stored, statistics, relaxation)
    # This symptom has many causes, so it is named only if none of them was.
    if _spin_temperature_is_off(columns) and not doubts and in_equilibrium(stored, members, statistics):
        doubts.append(
            "has not equilibrated: its spin_temperature is far from the bath's. Raise run.thermalize, lower run.dt, "
            "or give a bath that reaches every site and breaks every conservation law"
        )
    return doubts + _doubts_of_sample_size(stored, statistics, columns["effective_samples"], relaxation)


def _doubts_of_thermalisation(stored: Stored, statistics: Statistics, relaxation: float) -> list[str]:
    """Whether the start still shows. A very slow relaxation shows no drift, so the model is asked too."""
    if _still_drifts(statistics):
        return ["has not equilibrated: its averages still drift. Raise run.thermalize"]
    if relaxation and not stored.metadata["thermal_start"]:
        # From the start to the middle of the samples, in units of the time between two of them
        middle = stored.metadata["skipped"] + (stored.metadata["count"] - 1) / 2
        passed = middle / relaxation
        if passed < MIN_RELAXATION_TIMES:
            return [
                f"has not equilibrated: its damping is so weak that its samples come after about {passed:.2g} "
                'relaxation times. Raise run.thermalize, or set initial.state = "thermal"'
            ]
    return []


def _spin_temperature_is_off(columns: dict[str, float]) -> bool:
    """False if it is not known, since NaN fails the comparison."""
    temperature = columns["temperature"]
    gap = abs(columns.get("spin_temperature", np.nan) - temperature)
    error = columns.get("spin_temperature_err", np.nan)
    return gap > SPIN_TEMPERATURE_ERRORS * error + SPIN_TEMPERATURE_FRACTION * temperature


def _doubts_of_sample_size(stored: Stored, statistics: Statistics, effective: float, relaxation: float) -> list[str]:
    """Whether there are too few independent samples, by the `effective` count or by the model's `relaxation` time."""
    if effective < MIN_EFFECTIVE_SAMPLES:
        return [f"has only {effective:.0f} independent samples, so its error bars are rough. Raise run.steps"]
    if relaxation:
        # Each member gives one independent sample, and another for every two relaxation times.
        member_count = len(statistics.weights.blocks)
        duration = stored.metadata["count"] - 1
        independent = member_count * (1 + duration / (2 * relaxation))
        if independent < MIN_EFFECTIVE_SAMPLES:
            return [
                f"has only about {independent:.0f} independent samples at its weak damping, so its error bars may be "
                "far too small. Raise run.steps, run.ensembles or the damping"
            ]
    return []


def _still_drifts(statistics: Statistics) -> bool:
    """Whether an energy or the magnetization differs between the first samples and the later ones."""
    energy_scale = max(abs(statistics.mean(name)) for name in ("temperature", "energy", "total_energy"))
    scales = {"energy": energy_scale, "total_energy": energy_scale, "magnetization": 1.0}
    for name, scale in scales.items():
        if name in statistics.names:
            complete_blocks = statistics.deviation(name)[:, : statistics.weights.full]
            if drifts(complete_blocks, scale):
                return True
    return False
