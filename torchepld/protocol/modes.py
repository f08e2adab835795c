"""Which linear modes are wanted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..algebra import inputs
from ..errors import InputError
from .axes import axis, flag, not_negative, require_line_shape
from .keys import tidy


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
