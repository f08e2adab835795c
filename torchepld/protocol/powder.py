"""Which powder average of the linear modes is wanted."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from ..algebra import inputs
from ..errors import InputError
from .axes import axis, not_negative, require_line_shape
from .keys import tidy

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
