"""What `torchepld run` prints at its end: the main columns as value(error), within the width of a terminal."""

import math
import textwrap

import numpy as np
import pandas as pd

from ..results.results import Results

WIDTH = 100  # characters in a line
MAX_LABEL_WIDTH = WIDTH * 2 // 3  # so that a sweep of many parameters leaves room for results
MAX_ROWS = 40  # a longer table shows its first and its last rows
MIN_RELATIVE_ERROR = 1e-10  # a smaller error is rounding, and is not shown

# The averages, by their claim to the room. Any others, such as the user's observables, are placed among these.
LEADING = ("energy", "magnetization")
RESPONSES = ("specific_heat", "susceptibility")
LESSER = ("binder", "total_energy", "spin_temperature", "dE_dT")
UNSHOWN = ("susceptibility_x", "susceptibility_y", "susceptibility_z", "effective_samples")


def with_error(value: float, error: float = math.nan) -> str:
    """The error in units of the last digit, with two digits if it starts with a 1.

    >>> with_error(-0.34105, 0.0005), with_error(3.61e-7, 1.2e-8)
    ('-0.3411(5)', '3.61(12)e-07')
    """
    if not math.isfinite(value):
        return "-"
    if not MIN_RELATIVE_ERROR * abs(value) < error < math.inf:
        return f"{value:.6g}"

    error_digits, error_exponent = f"{error:.1e}".split("e")
    last_digit = int(error_exponent)  # the power of ten of the last digit that is shown
    if error_digits.startswith("1"):
        last_digit -= 1
    exponent = math.floor(math.log10(max(abs(value), error)))
    # A moderate number needs no exponent, unless its last digit would lie before the point.
    if -4 <= exponent <= 5 and last_digit <= 0:
        exponent = 0
    decimals = exponent - last_digit
    mantissa = round(value / 10.0**exponent, decimals) + 0.0  # adding 0.0 turns -0 into 0
    text = f"{mantissa:.{decimals}f}({round(error / 10.0**last_digit)})"
    return f"{text}e{exponent:+03d}" if exponent else text


def _column_cells(table: pd.DataFrame, name: str) -> list[str]:
    """The heading and the entries of one column, with their errors if the table has them."""
    if pd.api.types.is_integer_dtype(table[name]):
        return [name, *map(str, table[name])]
    errors = table[f"{name}_err"] if f"{name}_err" in table else np.full(len(table), np.nan)
    return [name, *map(with_error, table[name], errors)]


def format_table(table: pd.DataFrame, labels: list[str], names: list[str]) -> str:
    """The columns `labels`, which tell the rows apart, and as many of `names` as fit, each with its error."""
    half = MAX_ROWS // 2
    hidden_rows = len(table) - MAX_ROWS
    if hidden_rows > 0:
        table = table.iloc[[*range(half), *range(-half, 0)]]

    columns = []
    left_out = []
    used_width = 0
    gap = "  "
    for name in labels + names:
        cells = _column_cells(table, name)
        width = max(map(len, cells))
        limit = MAX_LABEL_WIDTH if name in labels else WIDTH
        if used_width + width > limit:
            left_out.append(name)
            continue
        columns.append([cell.rjust(width) for cell in cells])
        used_width += width + len(gap)

    lines = [gap.join(row) for row in zip(*columns)]
    if hidden_rows > 0:
        lines.insert(1 + half, f"... {hidden_rows} more rows")  # the headings are line 0
    if left_out:
        note = f"The CSV file also has {', '.join(left_out)}."
        lines.append(textwrap.shorten(note, WIDTH, placeholder=" ..."))
    return "\n".join(lines)


def _averages_text(averages: pd.DataFrame, swept: int) -> str:
    """The thermal averages, whose table starts with the `swept` parameters."""
    labels = list(averages.columns[:swept])
    temperature = averages["temperature"]
    is_a_label = any(np.allclose(averages[name], temperature, rtol=1e-9, atol=0) for name in labels)
    if temperature.any() and not is_a_label:
        labels.append("temperature")

    measured = [name for name in averages if f"{name}_err" in averages and averages[name].notna().any()]
    others = [name for name in measured if name not in (*LEADING, *RESPONSES, *LESSER, *UNSHOWN)]
    others.sort(key=lambda name: not name.startswith("heat_"))  # the flows of heat come first
    by_priority = (*LEADING, *others[:2], *RESPONSES, *others[2:], *LESSER)
    return format_table(averages, labels, [name for name in by_priority if name in measured])


def _last_sample_text(series: pd.DataFrame, swept: int) -> str:
    """Each member's last row. The `swept` parameters, the member and the step tell the rows apart."""
    last = series[series["step"] == series["step"].max()]
    labels = list(last.columns[: swept + 2])
    names = [name for name in last.columns[swept + 2 :] if name not in ("Sx", "Sy", "Sz")]
    names.sort(key=lambda name: name.endswith("_norm"))  # norms come last
    return format_table(last, labels, names)


def summary(results: Results) -> str:
    """The averages of a warm run, or else each member's last row."""
    averages = results.thermodynamics
    series = results.series
    swept = len(results._header.swept)
    if len(averages) and (results._is_warm or series.empty):
        return _averages_text(averages, swept)
    return _last_sample_text(series, swept)


def print_summary(results: Results) -> None:
    """Print the note on the initial state, the table, and how well parallel tempering has mixed."""
    note = results._header.note
    if note:
        print(textwrap.fill(f"initial state: {note}", WIDTH))
    print(summary(results))
    if results.swap_rates is None:
        return
    rates = results.swap_rates["swap_rate"]
    if len(rates):
        print(f"Tempering: neighbours accepted {rates.min():.1%} to {rates.max():.1%} of their swaps (tempering.csv).")
