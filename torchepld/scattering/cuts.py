"""What an experiment shows of a run's spectrum: powder averages, and cuts at constant energy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..algebra import inputs
from ..energy.system import System
from ..errors import InputError, warn


def warn_of_field_in_powder(system: System) -> None:
    members = system.sweep.one_per_point()
    fields = [each.coefficient for each in system.interactions if each.key.startswith("field")]
    if any(each.timed or each.initial(members).any() for each in fields):
        warn(
            "The powder average keeps field.tesla fixed in the crystal's axes, while a real powder's grains meet "
            "the field from all sides. Unless they are aligned, also average over a sweep of its direction."
        )


def powder_average(intensity: np.ndarray, metadata: Mapping[str, Any]) -> np.ndarray:
    """From (points, q, ...) to (points, radii, ...): the mean over each sphere of `spectrum.radii`."""
    if "spheres" not in metadata:
        raise InputError("spectrum.radii", "this run measured no spheres of wave vectors. Add it, and run again.")
    return np.stack([intensity[:, sphere].mean(1) for sphere in metadata["spheres"]], 1)


def energy_cut(intensity: np.ndarray, omega: np.ndarray, low: Any, high: Any = None) -> np.ndarray:
    """From (..., omega) to (...): the value at the energy `low`, or the mean from there to `high`."""
    from scipy.interpolate import CubicSpline

    low = inputs.number(low, "omega")
    high = low if high is None else inputs.number(high, "omega")
    spacing = omega[1] - omega[0]  # omega_max itself lies up to one spacing beyond the last frequency
    if not omega[0] - spacing <= low <= high <= omega[-1] + spacing:
        raise InputError("omega", f"the spectrum spans {omega[0]:.4g} to {omega[-1]:.4g}. Give rising energies within.")
    near = (omega > low - 6 * spacing) & (omega < high + 6 * spacing)
    curve = CubicSpline(omega[near], intensity[..., near], axis=-1)
    return curve(low) if high == low else curve.integrate(low, high) / (high - low)
