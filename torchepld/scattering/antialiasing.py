"""Takes a channel's samples so that nothing from outside omega_max shows within it.

Samples of every so many steps are cheap, but fold faster motion down. A low-pass filter over denser frames does not,
and may cost more than the run. So a check takes both for a while, and their difference is what folds down. The first
check settles, member by member, which of the two goes into the spectrum. Later ones can only raise a doubt.

A streaming low-pass filter that keeps one sample in `every`.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..energy.phonons.atoms import find_atoms
from .transform import Transform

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


MOST_STEPS = 2**16  # between samples
COMPARED = 32  # samples in a check
SECOND_CHECK, LATER_CHECKS = 32, 8  # the second starts after so many lengths of one, and each later one so much later
# The shares of the weight within omega_max that may be aliased: as the flat tail of white noise, and as a peak
FLAT_SHARE, PEAK_SHARE = 3e-3, 1e-5
PEAK_OVER_FLAT = 10
OUTSIDE = 1e-2  # so much of all motion counts as within omega_max, or an empty band would always seem aliased
ROUNDING = 2e-11  # of the filter's sums in float32, in intensity

# What is done about aliasing. Runs of release 0.1 go on UNCHECKED, and so does one that samples every step.
UNCHECKED, CHECK_ONLY, FILTER_IF_NEEDED, FILTER = "unchecked", "check only", "filter if needed", "filter"


def choose_spacing(most_steps: float, each_step: bool) -> tuple[int, int]:
    """A stride and a count, such that count * stride steps between samples is close to `most_steps`.

    The filter sees every stride-th step. Unless it needs `each_step`, 6 to 10 a sample show harmonics and tails alike.
    """
    steps = int(np.clip(most_steps, 1, MOST_STEPS))
    if each_step or steps < 12:
        return 1, steps
    count = min(range(6, 11), key=lambda count: steps % count)
    return steps // count, count


class Schedule:
    """The frames at which samples and checks fall, as positions counted from the first sample."""

    def __init__(self, every: int, policy: str, passband: float, band: float) -> None:
        """`band` is omega_max, and `passband` includes the window's wings. Both are in radians per frame."""
        self.every, self.policy, self.band = every, policy, band
        self.lowpass = None if policy == UNCHECKED else LowPass(every, passband)
        self.span = self.lowpass.span if self.lowpass else 0
        self.check_samples = self.span + COMPARED if policy in (CHECK_ONLY, FILTER_IF_NEEDED) else 0

    def checks(self, first: int, last: int) -> list[tuple[int, int]]:
        """The first and last positions of the checks that reach into those from `first` to `last`."""
        found, start = [], 0
        while self.check_samples and start * self.every <= last:
            found.append((start * self.every, (start + self.check_samples - 1) * self.every))
            start = max(start * LATER_CHECKS, SECOND_CHECK * self.check_samples)
        return [(begin, end) for begin, end in found if end >= first]

    def released(self, samples: int) -> int:
        """How many of the samples taken have gone on to the windows. The first check holds its own back."""
        return 0 if self.policy == FILTER_IF_NEEDED and samples < self.check_samples else samples


class Samples(NamedTuple):
    """`waves` is (components, samples, members, q). `removed` (parts, ...) is the weight that a filter took out."""

    waves: Tensor
    removed: Tensor | None


class Sampler:
    """One channel of all members. Threads may work on separate `members` slices at once."""

    def __init__(
        self, transform: Transform, schedule: Schedule, members: int, occupancy: Tensor | None, device: torch.device
    ) -> None:
        """`occupancy` (members, sites) is 0 at vacancies."""
        self.transform, self.schedule, self.occupancy = transform, schedule, occupancy
        atoms = find_atoms(transform.system)
        self.noisy = transform.system.warm or bool(atoms and atoms.reservoirs)
        self.filtered = np.full(members, schedule.policy == FILTER)
        self.aliased = np.zeros((members, 3))  # over the checks of unfiltered members: flat, peaks, and the true weight
        # The equal-time products go through the filter too, after the components.
        series = transform.components + len(transform.parts), len(transform.q)
        self.pending = torch.zeros(members, schedule.span, *series, dtype=torch.complex64, device=device)
        self.held = self.pending.new_zeros(members, 2, schedule.check_samples, *series)  # plain, and filtered

    @staticmethod
    def numbers(transform: Transform, schedule: Schedule) -> int:
        """The complex numbers that it keeps for a member."""
        series = (transform.components + len(transform.parts)) * len(transform.q)
        return (schedule.span + 2 * schedule.check_samples) * series

    def take(self, members: slice, positions: np.ndarray, y: Tensor) -> Iterator[Samples]:
        """The samples that the states `y` (params, positions, members, sites) complete."""
        checks = self.schedule.checks(positions[0], positions[-1])
        cuts = np.searchsorted(positions, [edge for begin, end in checks for edge in (begin, end + 1)])
        for n, (start, stop) in enumerate(itertools.pairwise([0, *cuts, len(positions)])):
            if start < stop:
                yield from self._stretch(
                    members, positions[start:stop], y[:, start:stop], checks[n // 2] if n % 2 else None
                )

    def _stretch(
        self, members: slice, positions: np.ndarray, y: Tensor, check: tuple[int, int] | None
    ) -> Iterator[Samples]:
        """Positions that are all within `check`, or all outside any."""
        schedule = self.schedule
        on_grid = np.flatnonzero(positions % schedule.every == 0)
        occupancy = None if self.occupancy is None else self.occupancy[members]
        if not (check or self.filtered[members].any()):
            if len(on_grid):
                yield Samples(self.transform(y if len(on_grid) == len(positions) else y[:, on_grid], occupancy), None)
            return
        waves = self.transform(y, occupancy)
        products = self.transform.products(waves)
        series = torch.cat([waves, torch.complex(products, torch.zeros_like(products))]).permute(1, 2, 0, 3)
        plain, smooth = series[on_grid], self._filter(members, positions, series)
        if not len(on_grid):
            return
        if check:
            start = (positions[on_grid[0]] - check[0]) // schedule.every
            self.held[members, :, start : start + len(on_grid)] = torch.stack([plain, smooth]).permute(2, 0, 1, 3, 4)
            decides = check[0] == 0 and schedule.policy == FILTER_IF_NEEDED
            if positions[-1] == check[1]:
                self._compare(members, decides)
            elif decides:
                return
            if decides:
                plain, smooth = self.held[members].permute(1, 2, 0, 3, 4)
        yield self._choose(members, plain, smooth)

    def _filter(self, members: slice, positions: np.ndarray, series: Tensor) -> Tensor:
        """From (positions, members, series, q) to (samples, members, series, q)."""

        def numbers(values: Tensor) -> Tensor:
            return torch.view_as_real(values).reshape(len(values), -1)

        def waves(values: Tensor) -> Tensor:
            return torch.view_as_complex(values.view(len(values), *series.shape[1:], 2))

        assert self.schedule.lowpass
        pending = self.pending[members].transpose(0, 1)
        complete, unfinished = self.schedule.lowpass(numbers(pending), positions, numbers(series))
        pending.copy_(waves(unfinished))
        return waves(complete)

    def _choose(self, members: slice, plain: Tensor, smooth: Tensor) -> Samples:
        filtered = torch.tensor(self.filtered[members], device=plain.device)[:, None]
        plain, smooth, components = plain.permute(2, 0, 1, 3), smooth.permute(2, 0, 1, 3), self.transform.components
        removed = smooth[components:].real - self.transform.products(smooth[:components])
        return Samples(torch.where(filtered, smooth, plain)[:components], torch.where(filtered, removed, 0))

    def _compare(self, members: slice, decides: bool) -> None:
        schedule, held = self.schedule, self.held[members, :, :, : self.transform.components].cpu().numpy()
        lag, band = schedule.span // 2, schedule.band * schedule.every
        found = np.array([aliased_weights(x[0, lag:-lag], x[1, 2 * lag :], band, self.noisy) for x in held])
        if decides:
            self.filtered[members] = severity(found) > 1
        self.aliased[members] += found * ~self.filtered[members, None]


def aliased_weights(plain: np.ndarray, smooth: np.ndarray, band: float, noisy: bool) -> np.ndarray:
    """All the aliased weight within `band` (radians per sample), that of its peaks, and the true weight there.

    `plain` and `smooth` are (samples, components, q), before and after the filter. Only noise has a flat tail.
    """
    window = np.kaiser(len(plain), 9.0)
    window /= np.linalg.norm(window)
    plain, smooth = plain.reshape(len(window), -1), smooth.reshape(len(window), -1)

    def density(samples: np.ndarray) -> np.ndarray:
        return (np.abs(np.fft.fft(samples * window[:, None], axis=0)) ** 2).sum(1) / len(window)

    inside = np.abs(2 * math.pi * np.fft.fftfreq(len(window))) <= band
    aliased = np.maximum(density(plain - smooth) - ROUNDING * density(plain).sum(), 0)
    flat = min(np.quantile(aliased, 0.25), np.median(aliased[inside])) if noisy else 0
    peaks = np.maximum(aliased[inside] - PEAK_OVER_FLAT * flat, 0).sum()
    true = density(smooth - window**2 @ smooth)[inside].sum()
    return np.array([aliased[inside].sum(), peaks, true + OUTSIDE * density(plain - window**2 @ plain).sum()])


def severity(aliased: np.ndarray) -> np.ndarray:
    """From (..., 3) `aliased_weights`: above 1 where there is more than may be."""
    flat, peaks, true = np.moveaxis(aliased, -1, 0)
    return np.maximum(flat / FLAT_SHARE, peaks / PEAK_SHARE) / np.maximum(true, np.finfo(float).tiny)
