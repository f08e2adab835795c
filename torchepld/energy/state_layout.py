"""Where each of a site's numbers stands in a state."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .polynomial import IMAG, REAL, Component

# The kinds of `Component` that stand in a state, but in no polynomial.
AMPLITUDE_REAL = "amplitude real"
AMPLITUDE_IMAG = "amplitude imag"
FILTER = "filter"


@dataclass(frozen=True)
class StateLayout:
    """A site holds Re c (N), Im c (N), Re a (M), Im a (M), and last the states of the noise filters.

    Users see states as (members, sites, params), without the filters. Inside the package the numbers of a site come
    first, as (params, ..., sites), and the methods here take that form. A site with fewer levels or modes than the
    largest is padded with zeros.

    Attributes:
        levels: N, the complex amplitudes c of the electrons.
        modes: M, the slots for bosons a. A moving atom has its displacement in Re a and its momentum in Im a.
        poles: The complex filter states of each slot. They are ordered by (pole, real or imaginary, slot).
    """

    levels: int
    modes: int = 0
    poles: int = 0

    @property
    def amplitude_count(self) -> int:
        """The real numbers that the electrons take."""
        return 2 * self.levels

    @property
    def params(self) -> int:
        """The real numbers that the electrons and the bosons take."""
        return self.amplitude_count + 2 * self.modes

    @property
    def width(self) -> int:
        """All numbers of a site, with those of the filters."""
        return self.params + 2 * self.modes * self.poles

    @property
    def amplitudes(self) -> slice:
        """Re c and Im c."""
        return slice(0, self.amplitude_count)

    @property
    def bosons(self) -> slice:
        """Re a and Im a."""
        return slice(self.amplitude_count, self.params)

    @cached_property
    def components(self) -> list[Component]:
        """What each of the `width` numbers is."""
        counts = {
            AMPLITUDE_REAL: self.levels,
            AMPLITUDE_IMAG: self.levels,
            REAL: self.modes,
            IMAG: self.modes,
            FILTER: self.width - self.params,
        }
        return [Component(kind, number) for kind, count in counts.items() for number in range(count)]

    def complex_amplitudes(self, state: Tensor) -> Tensor:
        """From a state (2N or more, ..., sites) to c, (..., sites, N)."""
        real, imag = state[self.amplitudes].chunk(2)
        return torch.complex(real, imag).movedim(0, -1)

    def with_amplitudes(self, state: Tensor, c: Tensor) -> Tensor:
        """A copy of `state` (2N or more, ..., sites) whose electrons are `c`, (..., sites, N)."""
        return torch.cat([c.real.movedim(-1, 0), c.imag.movedim(-1, 0), state[self.amplitude_count :]])

    def coordinates(self, state: Tensor, slots: range | slice) -> Tensor:
        """(2, slots, ..., sites): a view of the real and imaginary parts of some bosons."""
        return state[self.bosons].unflatten(0, (2, self.modes))[:, slots.start : slots.stop]
