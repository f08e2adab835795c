"""The paper's spin-1 ring, solved exactly by a transfer operator, and the paper's extrapolation to g = 0."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ive

from ..algebra import inputs
from ..errors import InputError

WORST_CANCELLATION = 1e10


def exact_ring(temperature: Any, *, sites: int = 10, J: Any = 1.0, g: Any = 0.0, w: Any = 0.5) -> pd.DataFrame:
    """The thermodynamics per site of H = -J sum S_i.S_(i+1) + w |a|^2 + g Q (a + a*), for all combinations of values.

    For spin 1, |S|^2 + |Q|^2 = 4/3 and s = |S| has the density 2s. With the phonons integrated out, it is a classical
    Heisenberg ring of variable length, with the on-site energy (g^2 / w)(s^2 - 4/3):

        Z = sum_l (2l + 1) Tr T_l^sites,   T_l(s, s') = sqrt(p(s) p(s')) i_l(J s s' / T),   p = 2s exp(-g^2 s^2 / w T)

    An odd antiferromagnetic ring is refused below T of about |J| / (5 sites), where its alternating sum cancels.

    >>> round(float(exact_ring(0.2, g=0.5).energy[0]), 4)
    -0.341
    """
    sites = inputs.whole(sites, "sites", 1)
    axes = [[inputs.number(x, name) for x in inputs.items(values)] for name, values in (("J", J), ("g", g))]
    axes += [
        [inputs.positive(x, name) for x in inputs.items(values)]
        for name, values in (("w", w), ("temperature", temperature))
    ]
    rows = []
    for exchange, coupling, frequency, heat in itertools.product(*axes):
        k, b = exchange / heat, coupling**2 / frequency / heat
        by_k, by_b, by_kk, by_kb = _log_derivatives(k, b, sites)
        energy = -exchange * by_k
        total = energy - b * heat * (by_b + 4 / 3) + 5 * heat
        rows.append((exchange, coupling, frequency, heat, energy, total, k * k * by_kk, k * k * by_kk + k * b * by_kb))
    return pd.DataFrame(
        rows, columns=["J", "g", "w", "temperature", "energy", "total_energy", "specific_heat", "dE_dT"]
    )


def _log_derivatives(k: float, b: float, sites: int) -> np.ndarray:
    """The derivatives of log Z / sites by k = J / T, by b = g^2 / w T, by k twice, and by k and b."""
    nodes, weights = np.polynomial.legendre.leggauss(int(24 + 3 * np.sqrt(abs(k) + b)))
    s = (nodes + 1) / 2
    product, squares = np.outer(s, s), -(s[:, None] ** 2 + s**2) / 2
    x = np.maximum(abs(k) * product, 1e-100)
    exponent = x + b * squares
    kernel = np.sqrt(np.outer(weights * s, weights * s) * np.pi / (2 * x)) * np.exp(exponent - exponent.max())
    bessel = [kernel * ive(order + 0.5, x) for order in (0, 1)]

    def slope(order: int, of: Any) -> np.ndarray:
        return product * (order * of(max(order - 1, 0)) + (order + 1) * of(order + 1)) / (2 * order + 1)

    def first(order: int) -> np.ndarray:
        return slope(order, bessel.__getitem__)

    sums, size, top = np.zeros(5), 0.0, np.linalg.eigvalsh(bessel[0])[-1]
    for order in itertools.count():
        bessel.append(kernel * ive(order + 2.5, x))
        levels, basis = np.linalg.eigh(bessel[order] / top)
        plain = first(order), squares * bessel[order], slope(order, first), squares * first(order)
        dk, db, dkk, dkb = (basis.T @ matrix @ basis / top for matrix in plain)
        power, gap = levels ** (sites - 1), levels[:, None] - levels
        close = np.abs(gap) < 1e-7 * np.abs(levels).max() + 1e-300
        between = np.where(
            close, (sites - 1) * levels ** max(sites - 2, 0), (power[:, None] - power) / np.where(close, 1, gap)
        )
        traces = [power @ np.diag(matrix) for matrix in (dk, db, dkk, dkb)]
        traces[2:] = traces[2] + (between * dk * dk).sum(), traces[3] + (between * dk * db).sum()
        term = (2 * order + 1) * np.array([power @ levels, *traces])
        sums, size = sums + (-1 if k < 0 and order * sites % 2 else 1) * term, size + term[0]
        if order > 1 and term[0] < 1e-18 * size:
            break
    if sums[0] * WORST_CANCELLATION < size:
        raise InputError(
            "temperature", "this odd antiferromagnetic ring is too cold to sum. Raise it, or use an even ring."
        )
    dk, db, dkk, dkb = sums[1:] / sums[0]
    sign = -1 if k < 0 else 1
    return np.array([sign * dk, db, dkk - sites * dk * dk, sign * (dkb - sites * dk * db)])


def extrapolate(table: pd.DataFrame, reference: pd.DataFrame | None = None, *, coupling: str = "g") -> pd.DataFrame:
    """A thermodynamics table over `coupling`, taken to 0 by a weighted fit in its square.

    There is a row for each temperature and each value of the other swept parameters. The fit is a line, or a parabola
    from four couplings on, so give only weak couplings. With a `reference` table at the same temperatures, such as
    `monte_carlo(model, phonons=False)`, the columns X_difference and X_difference_err give the result minus it.

    >>> table = exact_ring(0.2, J=[1, 2], g=[0.05, 0.1]).assign(energy_err=1e-4)
    >>> extrapolate(table)["energy"].round(2).tolist()
    [-0.56, -1.6]
    """
    if coupling not in table or table[coupling].abs().nunique() < 2:
        raise InputError("coupling", f"the table has no sweep over {coupling!r}. Run at two or more couplings.")
    if "temperature" not in table:
        raise InputError("table", "it has no column 'temperature'. Give a thermodynamics table.")
    names = [name for name in table if f"{name}_err" in table]
    axes, rows = _other_axes(table, coupling), []
    for values, points in table.groupby(axes):
        row = dict(zip(axes, values))
        if points[coupling].abs().nunique() < 2:
            raise InputError("table", f"it has one coupling only at {_label(row)}. Give two or more for each.")
        same = None if reference is None else _matching_row(reference, row, coupling)
        for name in names:
            value, error = _intercept(*(points[column].to_numpy(float) for column in (coupling, name, f"{name}_err")))
            row |= {name: value, f"{name}_err": error}
            if same is not None and name in same:
                row[f"{name}_difference"] = value - same[name]
                row[f"{name}_difference_err"] = np.hypot(error, same.get(f"{name}_err", 0))
        rows.append(row)
    return pd.DataFrame(rows)


def _other_axes(table: pd.DataFrame, coupling: str) -> list[str]:
    """The columns that tell one fit's rows from another's. One that only follows the coupling, as g^2 / w, is none."""
    results = {
        "energy",
        "total_energy",
        "specific_heat",
        "dE_dT",
        "effective_samples",
        "overlap",
        "sampled_temperature",
    }
    axes = ["temperature"]
    for name in table:
        measured = name in results or f"{name}_err" in table or str(name).endswith("_err")
        known = table.groupby([coupling, *axes]).ngroups
        if not measured and name not in (coupling, *axes) and table.groupby([coupling, *axes, name]).ngroups > known:
            axes.insert(-1, name)
    return axes


def _intercept(coupling: np.ndarray, values: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """The fit's value at 0 and its error, from the rows that have a value."""
    coupling, values, errors = (column[np.isfinite(values)] for column in (coupling, values, errors))
    distinct = len(np.unique(np.abs(coupling)))
    if distinct < 2:
        return np.nan, np.nan
    weights = errors.min() / errors if (errors > 0).all() else np.ones(len(errors))
    powers = np.vander((coupling / np.abs(coupling).max()) ** 2, 2 + (distinct > 3), increasing=True)
    shares = np.linalg.pinv(powers * weights[:, None])[0] * weights
    return shares @ values, float(np.linalg.norm(shares * errors))


def _matching_row(reference: pd.DataFrame, row: dict[str, Any], coupling: str) -> pd.Series:
    for name in row.keys() & set(reference):
        numeric = pd.api.types.is_numeric_dtype(reference[name])
        same = np.isclose(reference[name], row[name], rtol=1e-5, atol=0) if numeric else reference[name] == row[name]
        reference = reference[same]
    if reference.empty:
        raise InputError("reference", f"it has no row at {_label(row)}. Sample the same temperatures and parameters.")
    if coupling in reference:
        reference = reference[reference[coupling].abs() == reference[coupling].abs().min()]
    if unmatched := _other_axes(reference.assign(**{coupling: 0}), coupling)[:-1]:
        raise InputError("reference", f"it has several values of {unmatched[0]}, and the table has not. Select one.")
    return reference.iloc[0]


def _label(row: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in row.items())
