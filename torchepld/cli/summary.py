"""What `torchepld run` prints at its end: the main columns as value(error), within the width of a terminal."""

import math
import textwrap

import numpy as np
import pandas as pd

from ..results.results import Results

WIDTH, MOST_ROWS = 100, 40
MAIN = ("energy", "magnetization", "specific_heat", "susceptibility")
LESSER = ("binder", "total_energy", "spin_temperature", "dE_dT")
UNSHOWN = ("susceptibility_x", "susceptibility_y", "susceptibility_z", "effective_samples")


def with_error(value: float, error: float = math.nan) -> str:
    """The error in units of the last digit, with two digits if it starts with a 1.

    >>> with_error(-0.34105, 0.0005), with_error(3.61e-7, 1.2e-8)
    ('-0.3411(5)', '3.61(12)e-07')
    """
    if not math.isfinite(value):
        return "-"
    if not 1e-10 * abs(value) < error < math.inf:
        return f"{value:.6g}"
    leading, exponent = f"{error:.1e}".split("e")
    last = int(exponent) - leading.startswith("1")  # the power of ten of the last digit
    power = math.floor(math.log10(max(abs(value), error)))
    power = 0 if -4 <= power <= 5 and last <= 0 else power
    decimals = power - last
    digits = f"{round(value / 10.0**power, decimals) + 0.0:.{decimals}f}"
    return f"{digits}({round(error / 10.0**last)})" + (f"e{power:+03d}" if power else "")


def format_table(table: pd.DataFrame, labels: list[str], names: list[str]) -> str:
    """The `labels` and as many of `names` as fit, each with its error. Labels get two thirds of the width at most."""
    hidden = len(table) - MOST_ROWS
    if hidden > 0:
        table = table.iloc[np.r_[: MOST_ROWS // 2, -MOST_ROWS // 2 : 0]]
    columns, left_out, used = [], [], 0
    for name in labels + names:
        errors = table[f"{name}_err"] if f"{name}_err" in table else np.full(len(table), np.nan)
        if pd.api.types.is_integer_dtype(table[name]):
            cells = [name, *map(str, table[name])]
        else:
            cells = [name, *map(with_error, table[name], errors)]
        width = max(map(len, cells))
        if used + width > (WIDTH * 2 // 3 if name in labels else WIDTH):
            left_out.append(name)
            continue
        columns.append([cell.rjust(width) for cell in cells])
        used += width + 2
    lines = ["  ".join(cells) for cells in zip(*columns)]
    if hidden > 0:
        lines.insert(1 + MOST_ROWS // 2, f"... {hidden} more rows")
    if left_out:
        lines.append(textwrap.shorten("The CSV file also has " + ", ".join(left_out) + ".", WIDTH, placeholder=" ..."))
    return "\n".join(lines)


def summary(results: Results) -> str:
    """The averages of a warm run, or else each member's last row."""
    averages, series, swept = results.thermodynamics, results.series, len(results._header.swept)
    if len(averages) and (results._is_warm or series.empty):
        labels = list(averages.columns[:swept])
        known = any(np.allclose(averages[name], averages["temperature"], rtol=1e-9, atol=0) for name in labels)
        if averages["temperature"].any() and not known:
            labels.append("temperature")
        measured = [name for name in averages if f"{name}_err" in averages and averages[name].notna().any()]
        own = [name for name in measured if name not in (*MAIN, *LESSER, *UNSHOWN)]
        own.sort(key=lambda name: not name.startswith("heat_"))
        names = [name for name in (*MAIN[:2], *own[:2], *MAIN[2:], *own[2:], *LESSER) if name in measured]
        return format_table(averages, labels, names)
    last = series[series["step"] == series["step"].max()]
    labels = list(last.columns[: swept + 2])
    names = [name for name in last.columns[swept + 2 :] if name not in ("Sx", "Sy", "Sz")]
    return format_table(last, labels, sorted(names, key=lambda name: name.endswith("_norm")))


def print_summary(results: Results) -> None:
    if note := results._header.note:
        print(textwrap.fill(f"initial state: {note}", WIDTH))
    print(summary(results))
    if results.swap_rates is not None and len(rates := results.swap_rates["swap_rate"]):
        print(f"Tempering: neighbours accepted {rates.min():.1%} to {rates.max():.1%} of their swaps (tempering.csv).")
