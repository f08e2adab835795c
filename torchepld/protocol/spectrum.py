"""Which spectrum a run measures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..algebra import inputs
from ..errors import InputError
from .axes import axis, flag
from .keys import one_of, tidy

FACTORS = ("classical", "quantum", "none")


@dataclass(frozen=True, eq=False, kw_only=True)
class Spectrum:
    """S(q, omega) = integral dt / 2 pi exp(i omega t) <x(q, t) x(q, 0)*>, with x(q) = sum exp(-i q.r) x / sqrt(sites).

    It is measured for `channels` up to `omega_max`, with a Gaussian `resolution` (its sigma in omega).

    `q` lists wave vectors in reciprocal lattice units. A `path` takes the allowed ones on the lines through some, and a
    `plane` those of a parallelogram. For a powder, `radii` takes those next to `directions` points on each sphere.

    With `filter`, every step goes through a low-pass filter, so that no faster motion aliases into the spectrum. By
    default a driven model is filtered, and so is any member in which a check at the start finds aliasing.
    The figure's `factor` is "classical" (omega / T), "quantum" or "none"; the stored arrays have none.

    >>> Spectrum(path={"G": [0, 0], "X": [0.5, 0]}, channels=["neutron"], omega_max=8, resolution="1/20").resolution
    0.05
    """

    omega_max: float
    resolution: float
    q: Any = None
    path: Any = None
    plane: Any = None
    radii: Any = None
    directions: int = 100
    channels: Mapping[str, Any] | Sequence[str] | None = None
    filter: bool | None = None
    factor: str = "classical"

    def __post_init__(self) -> None:
        inputs.at_most_one("spectrum", self, ("q", "path", "plane", "radii"))
        tidy(self, "spectrum", factor=one_of(*FACTORS), filter=flag)
        tidy(self, "spectrum", omega_max=inputs.positive, resolution=inputs.positive)
        tidy(self, "spectrum", radii=axis, directions=partial(inputs.whole, least=1, most=10**6))
        if self.resolution > self.omega_max / 2:
            raise InputError("spectrum.resolution", "it is wider than the spectrum. Give under half of omega_max.")
        if self.radii is None and self.directions != Spectrum.directions:
            raise InputError("spectrum.directions", "there are no spheres to spread them over. Add spectrum.radii.")
        if self.radii is not None and self.radii.min() < 0:
            raise InputError("spectrum.radii", f"{self.radii.min():g} is negative. Give lengths |Q| of 0 or more.")
