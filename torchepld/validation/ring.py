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
    """A thermodynamics table over `coupling`, taken to 0 at each temperature by a weighted fit in its square.

    The fit is a line, or a parabola from four couplings on, so give only weak couplings.
    With a `reference` table at the same temperatures, such as
    `monte_carlo(model, phonons=False)`, the columns X_difference and X_difference_err give the result minus it.
    """
    if coupling not in table or table[coupling].abs().nunique() < 2:
        raise InputError("coupling", f"the table has no sweep over {coupling!r}. Run at two or more couplings.")
    names, rows = [name for name in table if f"{name}_err" in table], []
    for temperature, points in table.groupby("temperature"):
        powers = np.vander(points[coupling] ** 2, 2 + (points[coupling].abs().nunique() > 3), increasing=True)
        row = {"temperature": temperature}
        for name in names:
            errors = points[f"{name}_err"].to_numpy()
            share = np.linalg.pinv(powers / errors[:, None])[0]
            row |= {name: share @ (points[name] / errors), f"{name}_err": np.linalg.norm(share)}
            if reference is not None and name in reference:
                same = reference[np.isclose(reference["temperature"], temperature)]
                if same.empty:
                    raise InputError(
                        "reference", f"it has no row at T = {temperature:g}. Sample the same temperatures."
                    )
                row[f"{name}_difference"] = row[name] - same[name].iloc[0]
                row[f"{name}_difference_err"] = np.hypot(row[f"{name}_err"], same.iloc[0].get(f"{name}_err", 0))
        rows.append(row)
    return pd.DataFrame(rows)
