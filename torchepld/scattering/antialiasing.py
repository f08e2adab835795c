"""Takes a channel's samples so that no motion from beyond omega_max shows within it.

A run shows its state every few steps, as a *frame*. A frame's *position* is its number, counted from the first. The
spectrum needs a *sample* only at one position in `every`, and there are two ways to get it:

- A *plain* sample is that frame alone. It is cheap, but folds faster motion down into the spectrum, which is aliasing.
- A *filtered* sample is a low-pass filter's sum over many frames. It does not alias, and may cost more than the run.

So a *check* takes both for a while, and their difference is what folds down. The first check settles, member by member,
which of the two goes into the spectrum. Later ones can only raise a doubt.

`LowPass` is the filter, `Schedule` says when samples and checks fall, and `Sampler` takes them.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..algebra.integers import ceil_div
from ..energy.phonons.atoms import find_atoms
from .transform import Transform

# The policies: what is done about aliasing. They are stored in checkpoints.
UNCHECKED = "unchecked"  # nothing. Runs of release 0.1 go on so, and so does one that samples every step.
CHECK_ONLY = "check only"  # samples are plain, and checks may raise a doubt
FILTER_IF_NEEDED = "filter if needed"  # the first check decides
FILTER = "filter"  # all samples are filtered, and nothing is checked

# In dB, of what would alias. The pass band's power is then flat within 2e-4.
ATTENUATION = 80.0
# The steps between samples. It bounds the filter's length, also for a model that hardly moves.
MAX_SAMPLE_STEPS = 2**16
# So many frames a sample are enough for a check to see harmonics and the tails of lines alike.
FRAMES_PER_SAMPLE = range(6, 11)
# With fewer steps between samples, a frame at every second step would be too few.
MIN_STEPS_TO_SKIP = 12

# The samples that a check compares, beyond those that the filter needs to settle
COMPARED_SAMPLES = 32
# The second check starts after so many lengths of one, and each later one so many times later than the one before.
# They thus take an ever smaller share of the run.
SECOND_CHECK = 32
LATER_CHECKS = 8
# The beta of the Kaiser window in a check's spectra. Its side lobes are low, so a strong line hides no weak alias.
CHECK_WINDOW_BETA = 9.0

# The shares of the weight within omega_max that may be aliased. The flat tail of white noise only lifts the background,
# while a peak could be taken for a mode.
MAX_FLAT_SHARE = 3e-3
MAX_PEAK_SHARE = 1e-5
# What stands so many times above the flat tail is a peak, and no fluctuation of the tail.
PEAK_OVER_FLAT = 10
# So much of all motion counts as lying within omega_max, or an empty band would always seem aliased.
OUTSIDE_SHARE = 1e-2
# The share of the whole intensity that the rounding of the filter's float32 sums may put at one frequency
FILTER_ROUNDING = 2e-11


class LowPass:
    """A streaming low-pass filter that keeps one sample in `every` frames.

    It is a Kaiser-windowed sinc, which passes `passband` (radians per frame) and stops all that would alias into it.
    Sample n is made of the frames from (n - span) * every to n * every, so it lags by span / 2 samples. The first
    frame's value stands in for all before it.

    No frames are kept. Each is added at once to the `span` + 1 samples that it enters, whose unfinished sums the caller
    holds as `pending`.
    """

    def __init__(self, every: int, passband: float) -> None:
        # The lowest frequency that aliases into the pass band is the sampling rate less `passband`.
        transition_width = 2 * math.pi / every - 2 * passband
        # Kaiser's empirical formulas give the length and the window's shape for an attenuation.
        frames = (ATTENUATION - 7.95) / (2.285 * transition_width)
        beta = 0.1102 * (ATTENUATION - 8.7)
        self.every = every
        self.span = 2 * math.ceil(frames / every / 2)  # even, so that the lag is a whole number of samples
        lags = np.arange(self.span * every + 1)
        response = np.sinc(lags / every - self.span / 2) * np.kaiser(len(lags), beta)
        # By lag in frames. The zeros serve a frame between two samples, whose last lag lies beyond the filter's end.
        self.weights = np.append(response / response.sum(), np.zeros(every))

    def __call__(self, pending: Tensor, positions: np.ndarray, values: Tensor) -> tuple[Tensor, Tensor]:
        """Add the float32 `values` (frames, numbers) at consecutive `positions` to the sums `pending` (span, numbers).

        Returns:
            The samples (complete, numbers) that these frames complete, and the new pending sums (span, numbers).
        """
        next_sample = ceil_div(positions, self.every)  # (frames,): the first at or after each frame
        first_pending = next_sample[0]
        complete = positions[-1] // self.every + 1 - first_pending
        samples = next_sample[:, None] + np.arange(self.span + 1)  # (frames, span + 1): those that each frame enters
        lags = samples * self.every - positions[:, None]
        weights = self.weights[lags]
        if positions[0] == 0:
            # The first frame also takes the weights of all longer lags, so that a constant passes without a transient.
            weight_from_lag_on = self.weights[::-1].cumsum()[::-1]
            weights[0] = weight_from_lag_on[lags[0]]
        row_count = complete + self.span
        rows = np.minimum(samples - first_pending, row_count - 1)  # what lies beyond has no weight
        sums = _add_up(pending, values, rows, weights.astype(np.float32), row_count)
        return sums[:complete], sums[complete:]


def _add_up(pending: Tensor, values: Tensor, rows: np.ndarray, weights: np.ndarray, row_count: int) -> Tensor:
    """(row_count, numbers): `pending`, to whose row rows[f, k] each weights[f, k] * values[f] is added."""
    span = len(pending)
    if not values.is_cpu:
        sums = torch.cat([pending, pending.new_zeros(row_count - span, pending.shape[1])])
        rows_by_lag = torch.tensor(rows.T.copy(), device=values.device)
        weights_by_lag = torch.tensor(weights.T.copy(), device=values.device)
        for row, weight in zip(rows_by_lag, weights_by_lag):
            sums.index_add_(0, row, weight[:, None] * values)
        return sums
    from scipy.sparse import csc_array

    # One sparse matrix acts on (pending, values). Its first columns copy the pending sums, and then each frame has one.
    # The product goes column by column, so each sum takes its terms in the order of time, however the run is cut.
    frames = len(rows)
    entries = np.append(np.ones(span, np.float32), weights)
    entry_rows = np.append(np.arange(span), rows)
    column_starts = np.append(np.arange(span), span + (span + 1) * np.arange(frames + 1))
    matrix = csc_array((entries, entry_rows, column_starts), shape=(row_count, span + frames))
    return torch.from_numpy(matrix @ torch.cat([pending, values]).numpy())


def choose_spacing(max_steps: float, every_step: bool) -> tuple[int, int]:
    """The steps per frame and the frames per sample, whose product is close to `max_steps` and not above it.

    With `every_step`, every step is a frame.
    """
    steps = int(np.clip(max_steps, 1, MAX_SAMPLE_STEPS))
    if every_step or steps < MIN_STEPS_TO_SKIP:
        return 1, steps
    frames = min(FRAMES_PER_SAMPLE, key=lambda count: steps % count)  # the count that wastes the fewest steps
    return steps // frames, frames


class Check(NamedTuple):
    """The positions of a check's first and last frames."""

    begin: int
    end: int


class Schedule:
    """The positions at which samples and checks fall.

    Args:
        every: The frames per sample.
        policy: UNCHECKED, CHECK_ONLY, FILTER_IF_NEEDED or FILTER.
        passband: omega_max with the wings of the spectrum's window, in radians per frame.
        band: omega_max, in radians per frame.

    Attributes:
        span: The filter's length in samples, or 0 without one.
        check_samples: A check's length in samples, or 0 without checks.
    """

    def __init__(self, every: int, policy: str, passband: float, band: float) -> None:
        self.every = every
        self.policy = policy
        self.band = band
        self.lowpass = None if policy == UNCHECKED else LowPass(every, passband)
        self.span = self.lowpass.span if self.lowpass else 0
        self.check_samples = self.span + COMPARED_SAMPLES if policy in (CHECK_ONLY, FILTER_IF_NEEDED) else 0

    def checks(self, first: int, last: int) -> list[Check]:
        """The checks that reach into the positions from `first` to `last`."""
        if not self.check_samples:
            return []
        checks = []
        first_sample = 0
        while first_sample * self.every <= last:
            last_sample = first_sample + self.check_samples - 1
            checks.append(Check(first_sample * self.every, last_sample * self.every))
            first_sample = max(first_sample * LATER_CHECKS, SECOND_CHECK * self.check_samples)
        return [check for check in checks if check.end >= first]

    def released(self, samples: int) -> int:
        """How many of the `samples` taken have gone on to the windows. A check that decides holds its own back."""
        is_undecided = self.policy == FILTER_IF_NEEDED and samples < self.check_samples
        return 0 if is_undecided else samples


class Samples(NamedTuple):
    """Consecutive samples of one channel, ready for the windows."""

    waves: Tensor  # (components, samples, members, q)
    removed: Tensor | None  # (parts, samples, members, q): the equal-time weight that a filter took out


class Sampler:
    """Takes the samples of one channel for all members. Threads may work on separate slices of members at once.

    The filter takes the fast motion out of the equal-time structure factor too, which should keep it. So the products
    of the components go through the filter beside them, and show how much was lost. Together they are the *series*.

    Args:
        transform: Gives the channel's Fourier components.
        schedule: When samples and checks fall.
        members: How many members there are.
        occupancy: (members, sites), 0 at vacancies.
        device: That of the states.

    Attributes:
        filtered: (members,), whose samples are the filtered ones.
        aliased: (members, 3), the sum of `aliased_weights` over the checks of members that are not filtered.
        pending: (members, span, series, q), the filter's unfinished sums.
        held: (members, 2, check samples, series, q), the plain and the filtered samples of the latest check.
    """

    def __init__(
        self, transform: Transform, schedule: Schedule, members: int, occupancy: Tensor | None, device: torch.device
    ) -> None:
        self.transform = transform
        self.schedule = schedule
        self.occupancy = occupancy
        atoms = find_atoms(transform.system)
        self.noisy = transform.system.warm or bool(atoms and atoms.reservoirs)
        self.filtered = np.full(members, schedule.policy == FILTER)
        self.aliased = np.zeros((members, 3))
        series = transform.components + len(transform.parts)
        q_count = len(transform.q)
        self.pending = torch.zeros(members, schedule.span, series, q_count, dtype=torch.complex64, device=device)
        self.held = self.pending.new_zeros(members, 2, schedule.check_samples, series, q_count)

    @staticmethod
    def numbers(transform: Transform, schedule: Schedule) -> int:
        """The complex numbers that a sampler keeps for each member."""
        per_sample = (transform.components + len(transform.parts)) * len(transform.q)
        return (schedule.span + 2 * schedule.check_samples) * per_sample

    def take(self, members: slice, positions: np.ndarray, y: Tensor) -> Iterator[Samples]:
        """The samples that the states `y` (params, frames, members, sites) at the rising `positions` complete."""
        checks = self.schedule.checks(positions[0], positions[-1])
        # The frames are cut at the edges of the checks. The stretches are then outside and inside one, in turn.
        edges = [edge for check in checks for edge in (check.begin, check.end + 1)]
        cuts = [0, *np.searchsorted(positions, edges), len(positions)]
        for number, (start, stop) in enumerate(itertools.pairwise(cuts)):
            if start < stop:
                check = checks[number // 2] if number % 2 else None
                yield from self._take_stretch(members, positions[start:stop], y[:, start:stop], check)

    def _take_stretch(self, members: slice, positions: np.ndarray, y: Tensor, check: Check | None) -> Iterator[Samples]:
        """Like `take`, for positions that are all within the `check`, or all outside any."""
        schedule = self.schedule
        sample_frames = np.flatnonzero(positions % schedule.every == 0)
        occupancy = None if self.occupancy is None else self.occupancy[members]
        if check is None and not self.filtered[members].any():
            if len(sample_frames):
                sampled = y if len(sample_frames) == len(positions) else y[:, sample_frames]  # indexing would copy
                yield Samples(self.transform(sampled, occupancy), None)
            return

        waves = self.transform(y, occupancy)
        products = self.transform.products(waves)
        series = torch.cat([waves, torch.complex(products, torch.zeros_like(products))])
        series = series.permute(1, 2, 0, 3)  # (frames, members, series, q)
        plain = series[sample_frames]
        smooth = self._filter(members, positions, series)
        if not len(sample_frames):
            return

        if check is not None:
            first = (positions[sample_frames[0]] - check.begin) // schedule.every
            in_check = slice(first, first + len(sample_frames))
            self.held[members, :, in_check] = torch.stack([plain, smooth]).permute(2, 0, 1, 3, 4)
            decides = check.begin == 0 and schedule.policy == FILTER_IF_NEEDED
            is_complete = positions[-1] == check.end
            if is_complete:
                self._compare(members, decides)
            if decides:
                # Until the verdict nobody knows which samples are wanted. Then all of the check's go on together.
                if not is_complete:
                    return
                plain, smooth = self.held[members].permute(1, 2, 0, 3, 4)
        yield self._choose(members, plain, smooth)

    def _filter(self, members: slice, positions: np.ndarray, series: Tensor) -> Tensor:
        """From (frames, members, series, q) to the filtered (samples, members, series, q). It updates `pending`."""

        def as_real_rows(values: Tensor) -> Tensor:
            return torch.view_as_real(values).reshape(len(values), -1)

        def as_series(rows: Tensor) -> Tensor:
            return torch.view_as_complex(rows.view(len(rows), *series.shape[1:], 2))

        assert self.schedule.lowpass
        pending = self.pending[members].transpose(0, 1)
        complete, unfinished = self.schedule.lowpass(as_real_rows(pending), positions, as_real_rows(series))
        pending.copy_(as_series(unfinished))
        return as_series(complete)

    def _choose(self, members: slice, plain: Tensor, smooth: Tensor) -> Samples:
        """Each member's own kind of samples, from the `plain` and the filtered ones (samples, members, series, q)."""
        is_filtered = torch.tensor(self.filtered[members], device=plain.device)[:, None]
        components = self.transform.components
        plain = plain.permute(2, 0, 1, 3)
        smooth = smooth.permute(2, 0, 1, 3)
        # The filtered products still hold the weight of all motion, and the products of the filtered waves do not.
        removed = smooth[components:].real - self.transform.products(smooth[:components])
        waves = torch.where(is_filtered, smooth, plain)[:components]
        return Samples(waves, torch.where(is_filtered, removed, 0))

    def _compare(self, members: slice, decides: bool) -> None:
        """Weigh the aliasing in a complete check. If the check `decides`, turn the filter on where there is much."""
        schedule = self.schedule
        held = self.held[members, :, :, : self.transform.components].cpu().numpy()
        band = schedule.band * schedule.every  # in radians per sample
        # The filter takes `span` samples to settle and lags by half of that, so these slices cover the same times.
        lag = schedule.span // 2
        weights = np.array(
            [aliased_weights(plain[lag:-lag], smooth[2 * lag :], band, self.noisy) for plain, smooth in held]
        )
        if decides:
            self.filtered[members] = severity(weights) > 1
        self.aliased[members] += weights * ~self.filtered[members, None]


def aliased_weights(plain: np.ndarray, smooth: np.ndarray, band: float, noisy: bool) -> np.ndarray:
    """(3,): all the aliased weight within the band, the part of that in peaks, and the true weight there.

    Args:
        plain: (samples, components, q), without the filter.
        smooth: The same, through the filter.
        band: omega_max, in radians per sample.
        noisy: Whether noise acts on the model. Only then may some of the aliased weight count as a flat tail.
    """
    count = len(plain)
    window = np.kaiser(count, CHECK_WINDOW_BETA)
    window /= np.linalg.norm(window)
    plain = plain.reshape(count, -1)
    smooth = smooth.reshape(count, -1)

    def periodogram(samples: np.ndarray) -> np.ndarray:
        """(frequencies,), summed over components and wave vectors."""
        return (np.abs(np.fft.fft(samples * window[:, None], axis=0)) ** 2).sum(1) / count

    def without_mean(samples: np.ndarray) -> np.ndarray:
        """The motion alone. A Bragg peak would make any aliasing seem small."""
        return samples - window**2 @ samples

    in_band = np.abs(2 * math.pi * np.fft.fftfreq(count)) <= band
    aliased = np.maximum(periodogram(plain - smooth) - FILTER_ROUNDING * periodogram(plain).sum(), 0)
    # Quantiles give the height of the flat tail, since a few peaks do not move them.
    flat_level = min(np.quantile(aliased, 0.25), np.median(aliased[in_band])) if noisy else 0
    in_peaks = np.maximum(aliased[in_band] - PEAK_OVER_FLAT * flat_level, 0).sum()
    true_weight = periodogram(without_mean(smooth))[in_band].sum()
    all_motion = periodogram(without_mean(plain)).sum()
    return np.array([aliased[in_band].sum(), in_peaks, true_weight + OUTSIDE_SHARE * all_motion])


def severity(aliased: np.ndarray) -> np.ndarray:
    """From (..., 3) `aliased_weights` to (...): the aliasing over what may be, so that above 1 it is too much."""
    total, in_peaks, true_weight = np.moveaxis(aliased, -1, 0)
    worst = np.maximum(total / MAX_FLAT_SHARE, in_peaks / MAX_PEAK_SHARE)
    return worst / np.maximum(true_weight, np.finfo(float).tiny)
