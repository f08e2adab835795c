"""What an experiment shows of a run's spectrum: powder averages, and cuts at constant energy."""

from collections.abc import Mapping

import numpy as np

from ..algebra import inputs
from ..energy.system import System
from ..errors import InputError, warn

# The spline of a cut takes in so many frequencies beyond each end. Farther ones hardly change it, and cost time.
SPLINE_MARGIN = 6


def warn_of_field_in_powder(system: System) -> None:
    """Warn if a magnetic field acts, since a powder average turns Q and not the field."""
    members = system.sweep.one_per_point()
    fields = [interaction.coefficient for interaction in system.interactions if interaction.key.startswith("field")]
    if any(field.timed or field.initial(members).any() for field in fields):
        warn(
            "The powder average keeps field.tesla fixed in the crystal's axes, while a real powder's grains meet "
            "the field from all sides. Unless they are aligned, also average over a sweep of its direction."
        )


def powder_average(intensity: np.ndarray, metadata: Mapping[str, object]) -> np.ndarray:
    """From (points, q, ...) to (points, radii, ...): the mean over each sphere of `spectrum.radii`.

    `metadata` is the stored spectrum's. Its "spheres" (radii, directions) are indices along q.
    """
    if "spheres" not in metadata:
        raise InputError("spectrum.radii", "this run measured no spheres of wave vectors. Add it, and run again.")
    spheres = np.asarray(metadata["spheres"])
    return np.stack([intensity[:, sphere].mean(1) for sphere in spheres], 1)


def energy_cut(intensity: np.ndarray, omega: np.ndarray, low: object, high: object = None) -> np.ndarray:
    """From (..., omega) to (...): the value at the energy `low`, or the mean from there to `high`.

    The evenly spaced frequencies `omega` lie closer than the resolution, so a cubic spline interpolates well.
    """
    from scipy.interpolate import CubicSpline

    start = inputs.number(low, "omega")
    end = start if high is None else inputs.number(high, "omega")
    spacing = omega[1] - omega[0]
    # omega_max itself lies up to one spacing beyond the last frequency.
    if not omega[0] - spacing <= start <= end <= omega[-1] + spacing:
        raise InputError("omega", f"the spectrum spans {omega[0]:.4g} to {omega[-1]:.4g}. Give rising energies within.")
    near = (omega > start - SPLINE_MARGIN * spacing) & (omega < end + SPLINE_MARGIN * spacing)
    spline = CubicSpline(omega[near], intensity[..., near], axis=-1)
    if end == start:
        return spline(start)
    return spline.integrate(start, end) / (end - start)
