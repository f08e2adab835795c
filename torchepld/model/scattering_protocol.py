"""Which powder average of the linear modes is wanted.

Which linear modes are wanted.

Which spectrum a run measures.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..algebra import inputs
from ..errors import InputError
from .protocol import axis, flag, not_negative, one_of, require_line_shape, tidy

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


@dataclass(frozen=True, eq=False, kw_only=True)
class Modes:
    """Linear modes at the wave vectors `q`, or at about `points` of them along a `path`, with `channels`' weights.

    The magnetic `cell` is the whole lattice unless it is given. With `spiral`, each cell is the one before, turned
    about an axis. `domains` averages over the state's symmetry images.

    The energies `omega` ask for a broadened map at these q, and a `plane` (a corner and its two neighbours, with
    `plane_points` along each edge) for cuts at the `energies`. A line is a Lorentzian of full width `fwhm`, or a
    Gaussian whose sigma is `resolution`, times 1 + n_B at the `temperature`.

    >>> Modes(path=[[0], [0.5]], omega=[1, 2], fwhm=0.1).omega
    array([1., 2.])
    """

    q: Any = None
    path: Any = None
    points: int = 100
    cell: int | Sequence[int] | Sequence[Sequence[int]] | None = None
    channels: Mapping[str, Any] | Sequence[str] | None = None
    spiral: bool | None = None
    domains: bool = False
    shares: bool | None = None
    omega: Any = None
    plane: Any = None
    plane_points: int = 51
    energies: Any = None
    fwhm: float | None = None
    resolution: float | None = None
    temperature: float = 0.0

    def __post_init__(self) -> None:
        inputs.at_most_one("modes", self, ("q", "path"))
        tidy(self, "modes", points=partial(inputs.whole, least=2, most=10**6))
        tidy(self, "modes", plane_points=partial(inputs.whole, least=2, most=1000))
        tidy(self, "modes", spiral=flag, domains=flag, shares=flag, omega=axis, energies=axis)
        tidy(self, "modes", fwhm=inputs.positive, resolution=inputs.positive, temperature=not_negative)
        if self.plane is not None and self.energies is None:
            raise InputError("modes.energies", "it is missing. Give the energies at which modes.plane is cut.")
        if self.energies is not None and self.plane is None:
            raise InputError("modes.plane", "it is missing. Give a corner of the plane and its two neighbours.")
        if self.omega is not None or self.plane is not None:
            require_line_shape("modes", self)


MOST_VALUES = 10**7


@dataclass(frozen=True, eq=False, kw_only=True)
class Powder:
    """The mean of the `neutron` intensity over spheres of the `radii` |Q|, at the energies `omega`.

    Both are lists, or ranges such as {"from": 0, "to": 5, "count": 101}. Each mode is a line of unit area: a
    Lorentzian of full width `fwhm`, or a Gaussian whose sigma is `resolution`. A sphere is sampled at `directions`
    points. At a `temperature` above 0, lines gain the factor 1 + n_B, and their twins at -omega appear.

    >>> Powder(radii=[0.5, 1], omega={"from": 0, "to": 4, "count": 5}, fwhm=0.3).omega
    array([0., 1., 2., 3., 4.])
    """

    radii: Any
    omega: Any
    fwhm: float | None = None
    resolution: float | None = None
    directions: int = 1000
    temperature: float = 0.0

    def __post_init__(self) -> None:
        for name in ("radii", "omega"):
            object.__setattr__(self, name, axis(getattr(self, name), f"powder.{name}"))
        tidy(self, "powder", fwhm=inputs.positive, resolution=inputs.positive, temperature=not_negative)
        tidy(self, "powder", directions=partial(inputs.whole, least=1, most=10**6))
        require_line_shape("powder", self)
        if self.radii.min() < 0:
            raise InputError("powder.radii", f"{self.radii.min():g} is negative. Give lengths |Q| of 0 or more.")
        if len(self.radii) * len(self.omega) > MOST_VALUES:
            raise InputError("powder.omega", f"the table would have over {MOST_VALUES} rows. Give fewer values.")
