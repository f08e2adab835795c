"""How large a formula gets during a run, and how fast it varies.

Interval arithmetic covers every instant, so no pulse is too narrow for it. It bounds the value, and it finds the places
where something sudden happens. The derivatives there, and all along the run, give the frequency.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from .enclosure import ENCLOSURES, Interval, between
from .formula import CONSTANTS, Formula
from .taylor import ORDER, SERIES, Series

PIECES, ROUNDS = 8, 14  # a span of time is cut into so many pieces, at most so many times over
FIRST_SPANS, BEAM = 512, 64  # spans of the whole run; spans that are cut again for each function, in a round
MOST_GROUPS, MOST_EXAMPLES = 256, 12  # of the variables' values, for the bound and for the frequency
TIGHT = 1.01
STEEP = 10.0  # exp and tanh change for arguments up to this
RISE = 0.05  # a change of this share of the range is one that matters
GOLDEN = (math.sqrt(5) - 1) / 2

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
        return cls(np.arange(rows), np.full(rows, float(start)), np.full(rows, float(stop)))

    def take(self, index: np.ndarray) -> "Spans":
        return Spans(self.row[index], self.start[index], self.stop[index])

    def cut(self, pieces: int) -> "Spans":
        edges = np.linspace(self.start, self.stop, pieces + 1, axis=1)
        return Spans(self.row.repeat(pieces), edges[:, :-1].ravel(), edges[:, 1:].ravel())

    def inside(self) -> np.ndarray:
        """A time in each span, out of step with any period."""
        return self.start + (self.stop - self.start) * (0.1 + 0.8 * (GOLDEN * np.arange(len(self.row)) ** 2 % 1))


def bound(formula: Formula, variables: Mapping[str, Any], start: float, stop: float) -> Bound:
    """The bound for t from `start` to `stop`, over all values of `variables`, which are arrays that broadcast.

    The frequency is w for cos(w t), about 3 / w for a pulse of width w, and the last rate of a chirp. It is an
    estimate, for which a kink counts as the slope beside it. Values that are not finite are left out of both.
    """
    if "t" not in formula.names or "t" in variables or start == stop:
        values = formula.evaluate({"t": float(start), **variables}).detach().abs()
        return Bound(_largest_finite(values.cpu().numpy()), 0.0)
    rows, columns = _distinct_rows(formula, variables)
    formula.evaluate({name: column[:1] for name, column in columns.items()} | {"t": start})  # refuses a bad formula
    with np.errstate(all="ignore"):
        seen, frequency = _survey(formula, *_examples(rows, columns), start, stop)
        return Bound(_largest(formula, rows, columns, start, stop, seen), frequency)


def _largest_finite(values: np.ndarray) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def _distinct_rows(formula: Formula, variables: Mapping[str, Any]) -> tuple[int, Columns]:
    """The combinations of values that occur, in sorted order."""
    known = {**CONSTANTS, **variables}
    names = sorted(formula.names & known.keys())
    given = [known[name] for name in names]
    arrays = [x.detach().cpu().resolve_conj().numpy() if isinstance(x, torch.Tensor) else np.asarray(x) for x in given]
    flat = [array.ravel().astype(np.result_type(array, float)) for array in np.broadcast_arrays(*arrays)]
    if not flat:
        return 1, {}
    order = np.lexsort([column for column, array in zip(flat, arrays) if array.size > 1] or flat)
    flat = [column[order] for column in flat]
    new = np.append(True, np.any([column[1:] != column[:-1] for column in flat], axis=0))
    return int(new.sum()), {name: column[new] for name, column in zip(names, flat)}


def _evenly(index: np.ndarray, most: int) -> np.ndarray:
    return index if len(index) <= most else index[np.linspace(0, len(index) - 1, most).round().astype(int)]


def _examples(rows: int, columns: Columns) -> tuple[int, Columns]:
    """A few of the rows, among them those in which a variable is at an extreme."""
    parts = [part for column in columns.values() for part in (column.real, np.abs(column))]
    extremes = [int(pick(part)) for part in parts for pick in (np.argmin, np.argmax)]
    chosen = np.unique([*_evenly(np.arange(rows), MOST_EXAMPLES), *extremes])
    return len(chosen), {name: column[chosen] for name, column in columns.items()}


def _largest(formula: Formula, rows: int, columns: Columns, start: float, stop: float, seen: float) -> float:
    """Cuts up the spans with the highest bounds, until those are near a value that was `seen`."""
    groups = _evenly(np.arange(rows), MOST_GROUPS)

    def corner(pick: np.ufunc, column: np.ndarray) -> np.ndarray:
        real = pick.reduceat(column.real, groups)
        return real + 1j * pick.reduceat(column.imag, groups) if np.iscomplexobj(column) else real

    corners = {name: (corner(np.fmin, column), corner(np.fmax, column)) for name, column in columns.items()}
    spans, settled = Spans.whole(len(groups), start, stop), 0.0
    for _ in range(ROUNDS):
        spans = spans.cut(PIECES)
        ranges = {name: between(low[spans.row], high[spans.row]) for name, (low, high) in corners.items()}
        upper = formula.walk(ranges | {"t": Interval(spans.start, spans.stop)}, ENCLOSURES).largest
        points = {name: column[groups[spans.row]] for name, column in columns.items()}
        seen = max(seen, _largest_finite(formula.evaluate(points | {"t": spans.inside()}).numpy()))
        highest = np.argsort(-upper)[: 2 * BEAM + 2 * len(groups)]
        loose = highest[upper[highest] > max(TIGHT * seen, settled)]
        settled = max(settled, _largest_finite(np.delete(upper, loose)))
        if not len(loose):
            break
        spans = spans.take(loose)
    return max(seen, settled, _largest_finite(upper)) * (1 + 1e-12)


def _sudden(formula: Formula, columns: Columns, spans: Spans) -> np.ndarray:
    """The indices of some spans in which one of the formula's functions may turn or rise unseen."""
    marks: list[np.ndarray] = []

    def steep(x: Any) -> None:
        x = x if isinstance(x, Interval) else x.real
        marks.append((x.high - x.low > 0.5) & (x.smallest < STEEP))

    def peaked(x: Any) -> None:
        marks.append(x.largest > 1.5 * x.smallest)

    def kinked(first: Interval, *others: Interval) -> None:
        marks.extend((first - other).smallest == 0 for other in others)

    def power(base: Any, exponent: Any) -> None:
        if isinstance(exponent, Interval) and (exponent.low < exponent.high).any():
            steep(exponent * base.log())
        elif isinstance(exponent, Interval) and (exponent.low < 0).any():
            peaked(base)

    def watching(name: str, watch: Any) -> Any:
        def function(*arguments: Any) -> Any:
            watch(*arguments)
            return plain[name](*arguments)

        return function

    plain = {**ENCLOSURES, "/": lambda above, below: above / below}
    watches = {"exp": steep, "tanh": steep, "min": kinked, "max": kinked, "**": power}
    watches |= {"abs": lambda x: marks.append(x.smallest == 0), "/": lambda above, below: peaked(below)}
    ranges = {name: between(column[spans.row], column[spans.row]) for name, column in columns.items()}
    functions = plain | {name: watching(name, watch) for name, watch in watches.items()}
    formula.walk(ranges | {"t": Interval(spans.start, spans.stop)}, functions)
    marked = [_evenly(np.flatnonzero(mark), BEAM) for mark in marks if len(mark) == len(spans.row)]
    return np.unique(np.concatenate([np.zeros(0, int), *marked]))


def _survey(formula: Formula, rows: int, columns: Columns, start: float, stop: float) -> tuple[float, float]:
    """The largest value seen, and the frequency."""
    visited = [Spans.whole(rows, start, stop).cut(FIRST_SPANS)]
    while len(visited) < ROUNDS - 2 and len(sudden := _sudden(formula, columns, visited[-1])):
        visited.append(visited[-1].take(sudden).cut(PIECES))
    visited.append(Spans.whole(rows, stop - (stop - start) / FIRST_SPANS, stop).cut(BEAM))  # where a chirp is fastest
    row = np.concatenate([spans.row for spans in visited])
    times = np.concatenate([spans.inside() for spans in visited])
    # Time is measured in lengths of the run, so that no unit makes the derivatives overflow.
    series = {name: Series.line(column[row]) for name, column in columns.items()}
    terms = formula.walk(series | {"t": Series.line(times, stop - start)}, SERIES).terms
    frequency = 0.0
    for n in range(rows):
        own = np.flatnonzero((row == n) & np.isfinite(terms[0]))
        own = own[np.argsort(times[own])]
        frequency = max(frequency, _oscillation(terms[:, own]) / (stop - start), _rise(times[own], terms[0, own]))
    return _largest_finite(terms[0]), frequency


def _oscillation(terms: np.ndarray) -> float:
    """Two more derivatives multiply a wave by w^2, and high ones show a weak fast wave beside a strong slow one."""
    terms = np.abs(terms[:, np.isfinite(terms).all(0)])
    value, lower, highest = terms[[0, ORDER - 2, ORDER]].max(1, initial=0)
    if not lower or not value:
        return 0.0
    # The second is the frequency of a wave with that derivative and a millionth of the value, too weak to matter.
    too_weak = (math.factorial(ORDER) * highest / (1e-6 * value)) ** (1 / ORDER)
    return float(min(math.sqrt(ORDER * (ORDER - 1) * highest / lower), too_weak))


def _rise(times: np.ndarray, values: np.ndarray) -> float:
    """The steepest slope over the amplitude, which sees the ramps that kinks make."""
    if len(times) < 2:
        return 0.0
    extent = math.hypot(np.ptp(values.real), np.ptp(values.imag))
    if extent <= 1e-9 * np.abs(values).max():
        return 0.0
    steepest = 0.0
    for lag in 2 ** np.arange((len(times) - 1).bit_length()):
        change, duration = np.abs(values[lag:] - values[:-lag]), times[lag:] - times[:-lag]
        steepest = max(steepest, _largest_finite((change / duration)[change > RISE * extent]))
    return 2 * steepest / extent
