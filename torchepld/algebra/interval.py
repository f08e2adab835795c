"""How large a formula gets during a run, and how fast it varies. The advice on a safe time step rests on both.

The size is bounded by branch and bound: interval arithmetic (`enclosure.py`) covers a span of time, and the spans with
the highest bounds are cut up. Interval arithmetic also finds the places where something sudden happens. The
derivatives there and all along the run (`taylor.py`) give the frequency.

Simpler ways fail on ordinary drives. Here t runs from 0 to 10^4, samples are evenly spaced, a frequency from samples
is twice their steepest slope over their range, and x = (t - 6123.45678) / 0.01 makes a short pulse:

    largest value            true    `bound`   10^4 samples   10^6 samples   1 interval   10^4 intervals
    x exp(-x^2)              0.429   0.433     1e-104         0.39           6e5          54
    1 - 0.5 exp(-x * x)      1       1         1              1              infinite     infinite

    frequency                true    `bound`   10^4 samples   10^6 samples   `bound` without Taylor series
    0.5 cos(6 t)             6       6.0       0.28           6.0            5.9
    cos(t) + 0.01 cos(50 t)  50      50        0.95           1.5            1.1
    sin(0.001 t^2)           20      20        2.0            20             13

So samples miss a pulse and alias a wave, and both errors make a step look safe that is not. Their FFT sees the weak
wave, but only once they resolve it, and how many that takes is the very thing asked. Intervals without subdivision are
safe, but far too wide where t occurs twice. Slopes without high derivatives miss a weak fast wave beside a slow one.
The price is a bound that stays loose if it is loose all along a long run: sin(t) + cos(t) gets 2, not 1.41.

A *row* is one combination of the values of the formula's other variables, such as a sweep point at a site.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch

from .enclosure import ENCLOSURES, Enclosure, Interval, between, exactly
from .formula import CONSTANTS, Formula, Operand
from .taylor import ORDER, SERIES, Series

# The effort. None of it grows with the length of the run.
PIECES = 8  # into which a span of time is cut
MAX_ROUNDS = 14  # of cutting for the bound, which resolve 8^-14 = 2e-13 of the run
FIRST_SPANS = 512  # into which the survey first cuts the whole run
MAX_SURVEY_LEVELS = 12  # of ever finer spans; the last is 1 / (512 * 8^11) of the run, as fine as for the bound
BEAM = 64  # spans that are cut again in a round, for each function that is watched
MAX_GROUPS = 256  # boxes into which the rows are gathered for the bound
MAX_EXAMPLES = 12  # evenly spaced rows that are surveyed for the frequency, beside the extreme ones

# The bound.
TIGHT = 1.01  # a bound within this factor of a value that occurs is not refined
ROUNDING_MARGIN = 1e-12  # added to it, since the intervals' ends are not rounded outwards

# What counts as sudden within a span.
STEEP_ARGUMENT = 10.0  # tanh and a decaying exp have levelled off for arguments beyond this
MAX_ARGUMENT_CHANGE = 0.5  # a span over which their argument changes by more does not resolve them
MAX_DIVISOR_RATIO = 1.5  # a divisor that varies by a larger factor may hide a peak

# What matters for the frequency.
MIN_WAVE_SHARE = 1e-6  # of the largest value: a weaker wave does not count in full
MIN_RISE_SHARE = 0.05  # of the range: a smaller change is no ramp
MIN_RELATIVE_RANGE = 1e-9  # a formula that varies by less is constant but for rounding

GOLDEN_RATIO = (math.sqrt(5) - 1) / 2

Columns = dict[str, np.ndarray]  # each variable's values, (rows,)


class Bound(NamedTuple):
    """`largest` is at least |value| at all times. `frequency` is the highest angular frequency that matters."""

    largest: float
    frequency: float


class Spans(NamedTuple):
    """Stretches of time, each for one row of the variables' values. All are (spans,)."""

    row: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    @classmethod
    def whole(cls, rows: int, start: float, stop: float) -> "Spans":
        """One span from `start` to `stop` for each row."""
        return cls(np.arange(rows), np.full(rows, float(start)), np.full(rows, float(stop)))

    def take(self, index: np.ndarray) -> "Spans":
        return Spans(self.row[index], self.start[index], self.stop[index])

    def cut(self, pieces: int) -> "Spans":
        """Each span in that many equal pieces."""
        edges = np.linspace(self.start, self.stop, pieces + 1, axis=1)
        return Spans(self.row.repeat(pieces), edges[:, :-1].ravel(), edges[:, 1:].ravel())

    def inside(self) -> np.ndarray:
        """(spans,): a time in each span, away from its ends, and out of step with any period."""
        scatter = GOLDEN_RATIO * np.arange(len(self.row)) ** 2 % 1  # fills [0, 1) evenly and never repeats
        return self.start + (self.stop - self.start) * (0.1 + 0.8 * scatter)


def bound(formula: Formula, variables: Mapping[str, Operand], start: float, stop: float) -> Bound:
    """The bound for t from `start` to `stop`, over all values of `variables`, which are arrays that broadcast.

    The frequency is w for cos(w t), about 3 / w for a pulse of width w, and the last rate of a chirp. It is an
    estimate, for which a kink counts as the slope beside it. Values that are not finite are left out of both.
    """
    if "t" not in formula.names or "t" in variables or start == stop:
        values = formula.evaluate({"t": float(start), **variables}).detach().abs()
        return Bound(_largest_finite(values.cpu().numpy()), 0.0)

    rows, columns = _distinct_rows(formula, variables)
    # Only the ordinary arithmetic checks a function's arguments, so it gets to refuse a bad formula first.
    first_row = {name: column[:1] for name, column in columns.items()}
    formula.evaluate({**first_row, "t": start})
    with np.errstate(all="ignore"):
        example_rows, example_columns = _examples(rows, columns)
        largest_seen, frequency = _survey(formula, example_rows, example_columns, start, stop)
        return Bound(_branch_and_bound(formula, rows, columns, start, stop, largest_seen), frequency)


def _largest_finite(values: np.ndarray) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def _as_array(value: Operand) -> np.ndarray:
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().resolve_conj().numpy()
    return np.asarray(value)


def _distinct_rows(formula: Formula, variables: Mapping[str, Operand]) -> tuple[int, Columns]:
    """How many combinations of values occur, and those combinations, in sorted order."""
    known = {**CONSTANTS, **variables}
    names = sorted(formula.names & known.keys())
    if not names:
        return 1, {}
    arrays = [_as_array(known[name]) for name in names]
    columns = [array.ravel().astype(np.result_type(array, float)) for array in np.broadcast_arrays(*arrays)]

    # Sorting brings equal rows together. A variable with one value cannot change the order.
    varying = [column for column, array in zip(columns, arrays) if array.size > 1]
    order = np.lexsort(varying or columns)
    columns = [column[order] for column in columns]
    differs_from_previous = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    is_new = np.append(True, differs_from_previous)
    return int(is_new.sum()), {name: column[is_new] for name, column in zip(names, columns)}


def _evenly(index: np.ndarray, limit: int) -> np.ndarray:
    """At most `limit` evenly spaced entries, with the first and the last."""
    if len(index) <= limit:
        return index
    return index[np.linspace(0, len(index) - 1, limit).round().astype(int)]


def _examples(rows: int, columns: Columns) -> tuple[int, Columns]:
    """A few of the rows, among them those in which a variable or its modulus is at an extreme."""
    extremes = []
    for column in columns.values():
        for values in (column.real, np.abs(column)):
            extremes += [int(np.argmin(values)), int(np.argmax(values))]
    chosen = np.unique([*_evenly(np.arange(rows), MAX_EXAMPLES), *extremes])
    return len(chosen), {name: column[chosen] for name, column in columns.items()}


def _corner(pick: np.ufunc, column: np.ndarray, group_starts: np.ndarray) -> np.ndarray:
    """(groups,): the lowest or the highest value in each group of rows, in the real and the imaginary part apart."""
    real = pick.reduceat(column.real, group_starts)
    if np.iscomplexobj(column):
        return real + 1j * pick.reduceat(column.imag, group_starts)
    return real


def _branch_and_bound(formula: Formula, rows: int, columns: Columns, start: float, stop: float, seen: float) -> float:
    """An upper bound on |value|. It cuts up the spans with the highest bounds, until those are near a value `seen`."""
    # Neighbouring rows share a box, so that a large lattice costs no more than a small one.
    group_starts = _evenly(np.arange(rows), MAX_GROUPS)
    lows = {name: _corner(np.fmin, column, group_starts) for name, column in columns.items()}
    highs = {name: _corner(np.fmax, column, group_starts) for name, column in columns.items()}
    max_refined = 2 * BEAM + 2 * len(group_starts)

    spans = Spans.whole(len(group_starts), start, stop)  # here a span's row is its group
    settled = 0.0  # the highest bound of the spans that are not cut any further
    for _ in range(MAX_ROUNDS):
        spans = spans.cut(PIECES)
        boxes = {name: between(lows[name][spans.row], highs[name][spans.row]) for name in columns}
        upper = formula.walk({**boxes, "t": Interval(spans.start, spans.stop)}, ENCLOSURES).largest

        # One true value in each span says how low the bound can ever get.
        points = {name: column[group_starts[spans.row]] for name, column in columns.items()}
        values = formula.evaluate({**points, "t": spans.inside()}).numpy()
        seen = max(seen, _largest_finite(values))

        highest = np.argsort(-upper)[:max_refined]
        loose = highest[upper[highest] > max(TIGHT * seen, settled)]
        settled = max(settled, _largest_finite(np.delete(upper, loose)))
        if not len(loose):
            break
        spans = spans.take(loose)
    return max(seen, settled, _largest_finite(upper)) * (1 + ROUNDING_MARGIN)


class _SuddenChanges:
    """Watches the arguments of a formula's functions, and marks the spans in which one may turn or rise unseen.

    Attributes:
        marks: One (spans | 1,) mask for each call that was watched.
    """

    def __init__(self) -> None:
        self.marks: list[np.ndarray] = []

    def arithmetic(self) -> dict[str, Callable[..., Enclosure]]:
        """Interval arithmetic that leaves its marks here."""
        functions = {**ENCLOSURES, "/": lambda dividend, divisor: dividend / divisor}
        watchers: dict[str, Callable[..., None]] = {
            "exp": self._steep,
            "tanh": self._steep,
            "min": self._crossing,
            "max": self._crossing,
            "abs": self._through_zero,
            "**": self._power,
            "/": lambda dividend, divisor: self._peaked(divisor),
        }
        for name, watcher in watchers.items():
            functions[name] = _watched(functions[name], watcher)
        return functions

    def _steep(self, argument: Enclosure) -> None:
        """A step or a pulse: the argument of exp or tanh runs quickly through the range where they change."""
        real = argument if isinstance(argument, Interval) else argument.real
        self.marks.append((real.high - real.low > MAX_ARGUMENT_CHANGE) & (real.smallest < STEEP_ARGUMENT))

    def _peaked(self, divisor: Enclosure) -> None:
        """A peak such as a Lorentzian: a divisor dips."""
        self.marks.append(divisor.largest > MAX_DIVISOR_RATIO * divisor.smallest)

    def _crossing(self, first: Interval, *others: Interval) -> None:
        """A kink: two arguments of min or max may be equal."""
        self.marks.extend((first - other).smallest == 0 for other in others)

    def _through_zero(self, argument: Enclosure) -> None:
        """A kink: the argument of abs may vanish."""
        self.marks.append(argument.smallest == 0)

    def _power(self, base: Enclosure, exponent: Enclosure) -> None:
        """A varying exponent makes an exponential, and a negative one a division."""
        if not isinstance(exponent, Interval):
            return
        if (exponent.low < exponent.high).any():
            self._steep(exponent * base.log())
        elif (exponent.low < 0).any():
            self._peaked(base)


def _watched(function: Callable[..., Enclosure], watcher: Callable[..., None]) -> Callable[..., Enclosure]:
    """`function`, which first shows its arguments to `watcher`."""

    def watched(*arguments: Enclosure) -> Enclosure:
        watcher(*arguments)
        return function(*arguments)

    return watched


def _sudden_spans(formula: Formula, columns: Columns, spans: Spans) -> np.ndarray:
    """The indices of some spans in which one of the formula's functions may turn or rise unseen."""
    changes = _SuddenChanges()
    values = {name: exactly(column[spans.row]) for name, column in columns.items()}
    formula.walk({**values, "t": Interval(spans.start, spans.stop)}, changes.arithmetic())
    # A mark of another length comes from an argument that is one constant.
    marked = [_evenly(np.flatnonzero(mark), BEAM) for mark in changes.marks if len(mark) == len(spans.row)]
    return np.unique(np.concatenate([np.zeros(0, int), *marked]))


def _survey_points(
    formula: Formula, rows: int, columns: Columns, start: float, stop: float
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the times, each (points,), at which to look: all along the run, and closely where it is sudden."""
    levels = [Spans.whole(rows, start, stop).cut(FIRST_SPANS)]
    while len(levels) < MAX_SURVEY_LEVELS:
        sudden = _sudden_spans(formula, columns, levels[-1])
        if not len(sudden):
            break
        levels.append(levels[-1].take(sudden).cut(PIECES))
    last_span = Spans.whole(rows, stop - (stop - start) / FIRST_SPANS, stop)
    levels.append(last_span.cut(BEAM))  # where a chirp is fastest
    return np.concatenate([spans.row for spans in levels]), np.concatenate([spans.inside() for spans in levels])


def _survey(formula: Formula, rows: int, columns: Columns, start: float, stop: float) -> tuple[float, float]:
    """The largest value seen, and the frequency."""
    row_of_point, times = _survey_points(formula, rows, columns, start, stop)
    # Time is measured in lengths of the run, so that no unit makes the derivatives overflow.
    run_length = stop - start
    constants = {name: Series.line(column[row_of_point]) for name, column in columns.items()}
    terms = formula.walk({**constants, "t": Series.line(times, run_length)}, SERIES).terms  # (ORDER + 1, points)
    values = terms[0]

    frequency = 0.0
    for row in range(rows):
        points = np.flatnonzero((row_of_point == row) & np.isfinite(values))
        points = points[np.argsort(times[points])]
        of_waves = _oscillation_frequency(terms[:, points]) / run_length
        of_ramps = _ramp_frequency(times[points], values[points])
        frequency = max(frequency, of_waves, of_ramps)
    return _largest_finite(values), frequency


def _oscillation_frequency(terms: np.ndarray) -> float:
    """The frequency that the Taylor `terms` (ORDER + 1, points) show, in their own unit of time.

    Two more derivatives multiply a wave by w^2, and high ones show a weak fast wave beside a strong slow one.
    """
    sizes = np.abs(terms[:, np.isfinite(terms).all(0)])
    largest_by_order = sizes.max(1, initial=0)  # (ORDER + 1,), over the points; 0 if none is finite
    value = largest_by_order[0]
    lower_term = largest_by_order[ORDER - 2]
    highest_term = largest_by_order[ORDER]
    if not lower_term or not value:
        return 0.0
    frequency = math.sqrt(ORDER * (ORDER - 1) * highest_term / lower_term)  # the factor restores the factorials
    # A wave with this highest derivative and a still higher frequency would be too weak to matter.
    highest_derivative = math.factorial(ORDER) * highest_term
    limit = (highest_derivative / (MIN_WAVE_SHARE * value)) ** (1 / ORDER)
    return float(min(frequency, limit))


def _ramp_frequency(times: np.ndarray, values: np.ndarray) -> float:
    """The steepest slope over the amplitude. It sees the ramps that kinks make, whose high derivatives vanish."""
    if len(times) < 2:
        return 0.0
    extent = math.hypot(np.ptp(values.real), np.ptp(values.imag))  # twice the amplitude
    if extent <= MIN_RELATIVE_RANGE * np.abs(values).max():
        return 0.0
    # Points lie densely on a ramp, so a change that matters may take many of them. Lags 1, 2, 4, ... try all scales.
    steepest = 0.0
    for lag in 2 ** np.arange((len(times) - 1).bit_length()):
        change = np.abs(values[lag:] - values[:-lag])
        slope = change / (times[lag:] - times[:-lag])
        steepest = max(steepest, _largest_finite(slope[change > MIN_RISE_SHARE * extent]))
    return 2 * steepest / extent
