"""Which scattering is wanted: a run's `Spectrum`, the linear `Modes`, or their `Powder` average.

Like those of `protocol.py`, each class is a table of the run file, and checks what it can without a model. A *channel*
is the quantity x whose correlations are measured: an operator or a group, the phonons, or what a neutron sees.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..algebra import inputs
from ..errors import InputError
from .input_types import Axis, NamedOperators, Numbers, PathCorners
from .protocol import axis, flag, not_negative, one_of, read_fields, whole_number

FACTORS = ("classical", "quantum", "none")

# These catch a slip of the pen before it fills the memory.
MAX_WAVE_VECTORS = 10**6  # along a path, or on one sphere
MAX_PLANE_POINTS = 1000  # along one edge of a plane, which then has at most MAX_WAVE_VECTORS
MAX_TABLE_ROWS = 10**7  # the rows of a table of intensities


@dataclass(frozen=True, eq=False, kw_only=True)
class Spectrum:
    """The dynamical structure factor, measured as a run goes.

        S(q, omega) = integral dt / 2 pi exp(i omega t) <x(q, t) x(q, 0)*>
        x(q) = sum_j exp(-i q.r_j) x_j / sqrt(sites)

    It holds all thermal and anharmonic effects. For the harmonic modes about a ground state, `Modes` is far cheaper.

    Give at most one of `q`, `path`, `plane` and `radii`. The default is every wave vector that the lattice allows with
    indices in [0, 1). Wave vectors are in the reciprocal lattice units of the chemical cell, in any zone.

    Args:
        omega_max: The spectrum runs from -omega_max to omega_max.
        resolution: The sigma of the Gaussian that S is convolved with, at most half of `omega_max`. The sampled part
            of the run must last 6 / resolution or longer.
        q: A list of wave vectors, which a periodic lattice must allow.
        path: The corners of a path, on whose lines the allowed wave vectors are taken. It is a list of wave vectors
            and names of standard points, a table of NAME = wave vector, or "auto" for the standard route.
        plane: A corner of a parallelogram and the far ends of its two edges. The allowed wave vectors on it are taken.
        radii: For a powder, the lengths |Q| of some spheres, as a list or a range.
        directions: The points on each sphere of `radii` (default 100). Each takes the allowed wave vector next to it.
        channels: A list of what to measure, or a table of NAME = channel. A channel is an operator, a group such as
            "S", "a" (the phonons' amplitudes), "u" (the atoms' displacements), "neutron", "nuclear" or "tensor". The
            default is S, Q, a and u, as far as they exist.
        filter: Whether every step goes through a low-pass filter, so that no faster motion aliases into the spectrum.
            By default a driven model is filtered, and so is any member in which a check at the start finds aliasing.
        factor: What the figure multiplies S by. With classical noise, "classical" (the default) is omega / T, and
            "quantum" is (omega / T) / (1 - exp(-omega / T)). "none" is 1. The stored arrays have no factor.

    >>> Spectrum(path={"G": [0, 0], "X": [0.5, 0]}, channels=["neutron"], omega_max=8, resolution="1/20").resolution
    0.05
    """

    omega_max: float
    resolution: float
    q: Numbers = None
    path: PathCorners = None
    plane: Numbers = None
    radii: Axis = None
    directions: int = 100
    channels: NamedOperators | None = None
    filter: bool | None = None
    factor: str = "classical"

    def __post_init__(self) -> None:
        inputs.at_most_one("spectrum", self, ("q", "path", "plane", "radii"))
        read_fields(
            self,
            "spectrum",
            factor=one_of(*FACTORS),
            filter=flag,
            omega_max=inputs.positive,
            resolution=inputs.positive,
            radii=axis,
            directions=whole_number(1, MAX_WAVE_VECTORS),
        )
        if self.resolution > self.omega_max / 2:
            raise InputError("spectrum.resolution", "it is wider than the spectrum. Give under half of omega_max.")
        if self.radii is None and self.directions != Spectrum.directions:
            raise InputError("spectrum.directions", "there are no spheres to spread them over. Add spectrum.radii.")
        if self.radii is not None:
            _require_lengths(self.radii, "spectrum.radii")


@dataclass(frozen=True, eq=False, kw_only=True)
class Modes:
    """Which linear modes (generalised spin waves and phonons) are wanted, for `linear_modes` and `Excitations`.

    They are the small oscillations about a ground state at T = 0, and may be taken at any wave vector, in the
    reciprocal lattice units of the chemical cell. For the thermal spectrum of a run, use `Spectrum`.

    Args:
        q: A list of wave vectors. Without it and `path`, they go from 0 to 1 along the first direction.
        path: In place of `q`, the corners of a path, written as for `Spectrum`.
        points: About how many wave vectors lie along the path (default 100).
        cell: The magnetic cell, written like a lattice's size. The default is the whole lattice.
        channels: Those whose weights are wanted, written as for `Spectrum`, with the same default.
        spiral: True looks for a single-q spiral, in which each cell is the one before, turned about an axis. False
            never does. By default it is done, with a warning, if the magnetic cell is one chemical cell and the order
            is incommensurate.
        domains: Whether to average over the images of the state under the model's symmetry (default false).
        shares: Whether to list each mode's magnon and phonon share. By default they are listed if atoms move.
        omega: The energies of a broadened map at these wave vectors, as a list or a range. The default is no map.
        plane: A corner of a plane of wave vectors and its two neighbours, for cuts at the `energies`. The default is
            no cut.
        plane_points: The points along each edge of the plane (default 51).
        energies: Those at which the plane is cut, as a list or a range.
        fwhm: The full width at half maximum of a Lorentzian line. Maps and cuts need either this or `resolution`.
        resolution: The sigma of a Gaussian line.
        temperature: That of the Bose factor 1 + n_B (default 0). The state and its modes stay those of T = 0.

    >>> Modes(path=[[0], [0.5]], omega=[1, 2], fwhm=0.1).omega
    array([1., 2.])
    """

    q: Numbers = None
    path: PathCorners = None
    points: int = 100
    cell: int | Sequence[int] | Sequence[Sequence[int]] | None = None
    channels: NamedOperators | None = None
    spiral: bool | None = None
    domains: bool = False
    shares: bool | None = None
    omega: Axis = None
    plane: Numbers = None
    plane_points: int = 51
    energies: Axis = None
    fwhm: float | None = None
    resolution: float | None = None
    temperature: float = 0.0

    def __post_init__(self) -> None:
        inputs.at_most_one("modes", self, ("q", "path"))
        read_fields(
            self,
            "modes",
            points=whole_number(2, MAX_WAVE_VECTORS),
            plane_points=whole_number(2, MAX_PLANE_POINTS),
            spiral=flag,
            domains=flag,
            shares=flag,
            omega=axis,
            energies=axis,
            fwhm=inputs.positive,
            resolution=inputs.positive,
            temperature=not_negative,
        )
        if self.plane is not None and self.energies is None:
            raise InputError("modes.energies", "it is missing. Give the energies at which modes.plane is cut.")
        if self.energies is not None and self.plane is None:
            raise InputError("modes.plane", "it is missing. Give a corner of the plane and its two neighbours.")
        if self.omega is not None or self.plane is not None:
            _require_line_shape("modes", self)


@dataclass(frozen=True, eq=False, kw_only=True)
class Powder:
    """The mean of the linear modes' `neutron` intensity over spheres of |Q|, for `Excitations.powder`.

    Each mode is a line of unit area. For the powder spectrum of a run, use the `radii` of `Spectrum`.

    Args:
        radii: The lengths |Q|, in the inverse of the lattice's unit of length: a list, or a range such as
            {"from": 0, "to": 5, "count": 101}.
        omega: The energies, as a list or a range.
        fwhm: The full width at half maximum of a Lorentzian line. Give either this or `resolution`.
        resolution: The sigma of a Gaussian line.
        directions: The points at which each sphere is sampled (default 1000). Narrow lines need more.
        temperature: That of the Bose factor (default 0). Above 0, lines gain the factor 1 + n_B, and their twins at
            -omega appear.

    >>> Powder(radii=[0.5, 1], omega={"from": 0, "to": 4, "count": 5}, fwhm=0.3).omega
    array([0., 1., 2., 3., 4.])
    """

    radii: Axis
    omega: Axis
    fwhm: float | None = None
    resolution: float | None = None
    directions: int = 1000
    temperature: float = 0.0

    def __post_init__(self) -> None:
        # These two are required, and `read_fields` would let None pass.
        object.__setattr__(self, "radii", axis(self.radii, "powder.radii"))
        object.__setattr__(self, "omega", axis(self.omega, "powder.omega"))
        read_fields(
            self,
            "powder",
            fwhm=inputs.positive,
            resolution=inputs.positive,
            temperature=not_negative,
            directions=whole_number(1, MAX_WAVE_VECTORS),
        )
        _require_line_shape("powder", self)
        _require_lengths(self.radii, "powder.radii")
        if len(self.radii) * len(self.omega) > MAX_TABLE_ROWS:
            raise InputError("powder.omega", f"the table would have over {MAX_TABLE_ROWS} rows. Give fewer values.")


def _require_line_shape(section: str, table: Modes | Powder) -> None:
    """Exactly one of the two widths must be given."""
    if not inputs.at_most_one(section, table, ("fwhm", "resolution")):
        raise InputError(
            f"{section}.fwhm", "it is missing. Give a Lorentzian's full width, or a Gaussian's sigma as resolution."
        )


def _require_lengths(radii: np.ndarray, key: str) -> None:
    if radii.min() < 0:
        raise InputError(key, f"{radii.min():g} is negative. Give lengths |Q| of 0 or more.")
