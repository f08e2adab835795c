"""The paper's spin-1 ring (arXiv:2507.19764): its exact thermodynamics, and the paper's extrapolation to g = 0."""

import itertools

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..algebra import inputs
from ..errors import InputError
from .transfer_operator import log_derivatives

PHONONS_PER_SITE = 5  # one for each quadrupole
SUM_OF_SQUARED_MOMENTS = 4 / 3  # |S|^2 + |Q|^2, which is the same in every state of a spin 1
RING_COLUMNS = ["J", "g", "w", "temperature", "energy", "total_energy", "specific_heat", "dE_dT"]

MIN_COUPLINGS_FOR_PARABOLA = 4  # so that a fit with three parameters still has a point to spare
# Columns of thermodynamics tables that are no parameters, even where they have no column of errors
RESULT_COLUMNS = {
    "energy",
    "total_energy",
    "specific_heat",
    "dE_dT",
    "effective_samples",
    "overlap",
    "sampled_temperature",
}


def exact_ring(
    temperature: ArrayLike, *, sites: int = 10, J: ArrayLike = 1.0, g: ArrayLike = 0.0, w: ArrayLike = 0.5
) -> pd.DataFrame:
    """The thermodynamics per site of H = -J sum S_i.S_(i+1) + w |a|^2 + g Q (a + a*), for all combinations of values.

    This is the paper's ring of SU(3) coherent states, with a classical phonon on each of a site's five quadrupoles.
    Use it to check a run of that model. For any other model, use `monte_carlo`.

    For spin 1, |S|^2 + |Q|^2 = 4/3 and s = |S| has the density 2s. With the phonons integrated out, it is a classical
    Heisenberg ring of variable length, with the on-site energy (g^2 / w)(s^2 - 4/3). A transfer operator solves that:

        Z = sum_l (2l + 1) Tr T_l^sites,   T_l(s, s') = sqrt(p(s) p(s')) i_l(J s s' / T),   p = 2s exp(-g^2 s^2 / w T)

    Args:
        temperature: T > 0, with k_B = 1. Like `J`, `g` and `w`, it is one number or a list of them.
        sites: The length of the ring.
        J: The exchange. It is ferromagnetic if positive.
        g: The coupling between the quadrupoles and their phonons.
        w: The phonons' frequency, which must be positive.

    Returns:
        A row for each combination of `J`, `g`, `w` and `temperature`, with those columns and these, all per site:
        `energy` is that of the exchange alone, and `total_energy` is all of H. `specific_heat` is the variance of the
        exchange energy over T^2, and `dE_dT` is the slope of `energy`. Those two are equal at g = 0.

    Raises:
        InputError: For an odd antiferromagnetic ring below T of about |J| / (5 sites), where its alternating sum
            cancels.

    >>> round(float(exact_ring(0.2, g=0.5).energy[0]), 4)
    -0.341
    """
    sites = inputs.whole(sites, "sites", 1)
    exchanges = [inputs.number(value, "J") for value in inputs.items(J)]
    couplings = [inputs.number(value, "g") for value in inputs.items(g)]
    frequencies = [inputs.positive(value, "w") for value in inputs.items(w)]
    temperatures = [inputs.positive(value, "temperature") for value in inputs.items(temperature)]
    combinations = itertools.product(exchanges, couplings, frequencies, temperatures)
    rows = [_ring_row(sites, *combination) for combination in combinations]
    return pd.DataFrame(rows, columns=RING_COLUMNS)


def _ring_row(sites: int, exchange: float, coupling: float, frequency: float, temperature: float) -> tuple[float, ...]:
    """The values of RING_COLUMNS."""
    k = exchange / temperature
    b = coupling**2 / frequency / temperature
    log_z = log_derivatives(k, b, sites)

    # The derivative by k is <S_i.S_(i+1)>, and that by b is -<|S|^2>.
    energy = -exchange * log_z.by_k
    squared_quadrupole = log_z.by_b + SUM_OF_SQUARED_MOMENTS
    # Displaced phonons gain (g^2 / w) |Q|^2, and each has the thermal energy T about its rest.
    binding = b * temperature * squared_quadrupole
    total_energy = energy - binding + PHONONS_PER_SITE * temperature

    specific_heat = k * k * log_z.by_kk
    energy_slope = specific_heat + k * b * log_z.by_kb  # T changes b as well as k
    return exchange, coupling, frequency, temperature, energy, total_energy, specific_heat, energy_slope


def extrapolate(table: pd.DataFrame, reference: pd.DataFrame | None = None, *, coupling: str = "g") -> pd.DataFrame:
    """A thermodynamics table over `coupling`, taken to 0 by a weighted fit in its square.

    Phonons bring the spins to equilibrium, but they also shift that equilibrium, in powers of g^2. So the spins' own
    thermodynamics is the limit of runs at ever weaker couplings. The fit is a line in g^2, or a parabola from four
    couplings on, so give only weak couplings.

    Args:
        table: Such as `Results.thermodynamics`. It needs a column `temperature`, and two or more sizes of the coupling
            for each fit. Every column X that has a column X_err is extrapolated.
        reference: A table at the same temperatures and parameters to compare with, such as
            `monte_carlo(model, phonons=False)`. If it has several couplings, the weakest is taken.
        coupling: The name of the swept parameter that goes to 0.

    Returns:
        A row for each temperature and each value of the other swept parameters, with the columns X and X_err. With a
        `reference`, the columns X_difference and X_difference_err give the result minus it.

    >>> table = exact_ring(0.2, J=[1, 2], g=[0.05, 0.1]).assign(energy_err=1e-4)
    >>> extrapolate(table)["energy"].round(2).tolist()
    [-0.56, -1.6]
    """
    if coupling not in table or table[coupling].abs().nunique() < 2:
        raise InputError("coupling", f"the table has no sweep over {coupling!r}. Run at two or more couplings.")
    if "temperature" not in table:
        raise InputError("table", "it has no column 'temperature'. Give a thermodynamics table.")
    quantities = [name for name in table if f"{name}_err" in table]
    axes = [*_other_parameters(table, coupling), "temperature"]

    rows = []
    for axis_values, points in table.groupby(axes):
        parameters: dict[str, object] = dict(zip(axes, axis_values))
        if points[coupling].abs().nunique() < 2:
            raise InputError("table", f"it has one coupling only at {_label(parameters)}. Give two or more for each.")
        reference_row = None if reference is None else _matching_row(reference, parameters, coupling)

        row = dict(parameters)
        for name in quantities:
            value, error = _intercept(
                points[coupling].to_numpy(float), points[name].to_numpy(float), points[f"{name}_err"].to_numpy(float)
            )
            row[name] = value
            row[f"{name}_err"] = error
            if reference_row is not None and name in reference_row:
                reference_error = reference_row.get(f"{name}_err", 0)  # an exact table has none
                row[f"{name}_difference"] = value - reference_row[name]
                row[f"{name}_difference_err"] = np.hypot(error, reference_error)
        rows.append(row)
    return pd.DataFrame(rows)


def _other_parameters(table: pd.DataFrame, coupling: str) -> list[str]:
    """The columns besides the temperature that tell one fit's rows from another's.

    A column is one of them if it splits the rows further than the coupling and those before it do. So one that only
    follows the coupling, as g^2 / w does, is none.
    """
    parameters: list[str] = []
    for name in table:
        known = [coupling, *parameters, "temperature"]
        is_measured = name in RESULT_COLUMNS or f"{name}_err" in table or str(name).endswith("_err")
        groups_so_far = table.groupby(known).ngroups
        if not is_measured and name not in known and table.groupby([*known, name]).ngroups > groups_so_far:
            parameters.append(name)
    return parameters


def _intercept(couplings: np.ndarray, values: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """The value at 0 of a weighted least-squares fit in the coupling's square, and its standard error.

    Rows without a value are left out. Both results are NaN if fewer than two couplings remain.
    """
    has_value = np.isfinite(values)
    couplings = couplings[has_value]
    values = values[has_value]
    errors = errors[has_value]
    coupling_count = len(np.unique(np.abs(couplings)))
    if coupling_count < 2:
        return np.nan, np.nan

    weights = errors.min() / errors if (errors > 0).all() else np.ones(len(errors))
    degree = 2 if coupling_count >= MIN_COUPLINGS_FOR_PARABOLA else 1
    squares = (couplings / np.abs(couplings).max()) ** 2  # scaled to at most 1, to keep the fit well conditioned
    design = np.vander(squares, degree + 1, increasing=True)
    # The intercept is a linear combination of the values, so their independent errors add in quadrature.
    combination = np.linalg.pinv(design * weights[:, None])[0] * weights
    return combination @ values, float(np.linalg.norm(combination * errors))


def _matching_row(reference: pd.DataFrame, parameters: dict[str, object], coupling: str) -> pd.Series:
    """The row of `reference` that has these parameters, as far as it has their columns, at its weakest coupling."""
    for name in parameters.keys() & set(reference):
        column = reference[name]
        if pd.api.types.is_numeric_dtype(column):
            matches = np.isclose(column, np.asarray(parameters[name]), rtol=1e-5, atol=0)
        else:
            matches = column == parameters[name]
        reference = reference[matches]
    if reference.empty:
        raise InputError(
            "reference", f"it has no row at {_label(parameters)}. Sample the same temperatures and parameters."
        )
    if coupling in reference:
        sizes = reference[coupling].abs()
        reference = reference[sizes == sizes.min()]
    # The rows that are left may differ in the coupling's sign, but in no other parameter.
    unmatched = _other_parameters(reference.assign(**{coupling: 0}), coupling)
    if unmatched:
        raise InputError("reference", f"it has several values of {unmatched[0]}, and the table has not. Select one.")
    return reference.iloc[0]


def _label(parameters: dict[str, object]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in parameters.items())
