"""Terms that reach across the whole lattice. They act between the stages of a kernel, through FFTs.

Such a term depends on the electrons through a few *sources* per site, which are one-site operators. It answers with
one *field* per source, dH/dsource, and the local polynomial gains field * source, so that every engine finds the
force as it finds any other. Tensors are (sources, ..., sites).
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .coefficient import Coefficient
from .polynomial import Polynomial
from .values import Values


class BlochTerm(NamedTuple):
    """What a long-range term adds to the linear modes at one q, if the lattice is the magnetic cell.

    With s the change of its sources, flattened from (sources, sites), and b the amplitudes of n modes of its own, the
    energy changes by (s, b)* hessian (s, b) / 2. The modes obey  form db/dt = dH/db*.
    """

    hessian: Tensor  # (sources * sites + n,) * 2, complex
    form: Tensor  # (n, n)
    coordinates: Tensor  # (2, slots, sites, n): Re a and Im a in real space, per unit b


class LongRange(ABC):
    key: str
    sources: list[dict[int, Polynomial]]  # by sublattice
    fields: range  # the numbers of its FIELD components

    @abstractmethod
    def coefficients(self) -> list[Coefficient]:
        """Those that its energy needs."""

    @abstractmethod
    def bloch(self, q: np.ndarray, values: Values) -> BlochTerm:
        """For one member, at any `q` in reciprocal lattice units. Phases are those of the copies of the lattice."""

    @abstractmethod
    def stiffness(self, values: Values) -> Tensor:
        """(members | 1,): a bound on |d field / d source|, with any modes at rest."""


class PairTerm(LongRange):
    """An energy source . K . source / 2 between all sites, such as the dipoles'. It counts as electronic."""

    @property
    def noise_draws(self) -> int:
        """How many normals `field_noise` needs for each source and site."""
        return 1

    @abstractmethod
    def field(self, sources: Tensor, values: Values) -> Tensor:
        """K source. It must be differentiable by `torch.func`."""

    @abstractmethod
    def field_noise(self, normals: Tensor, values: Values) -> Tensor:
        """From white (sources * noise_draws, members, sites) normals to a field of covariance `stiffness` - K.

        With it, Monte Carlo may move all sites against one field: that is the Hubbard-Stratonovich transformation.
        """

    def energy(self, sources: Tensor, values: Values) -> Tensor:
        """(..., sites)."""
        first, *rest = (sources * self.field(sources, values)).unbind(0)
        return sum(rest, first) / 2


class CollectiveModes(LongRange):
    """Bosons that are not local. It is a `ModeSet` too, whose `coordinates` are (2, slots, ..., sites) in real space.

    `force` is the gradient that local terms add to theirs, or None. `noise` is the bath's xi (see `bath`), or None.
    """

    slots: range
    always_gaussian = True  # whether `rest` may integrate it out when only linear terms push it

    @abstractmethod
    def energy(self, coordinates: Tensor, sources: Tensor, values: Values) -> Tensor:
        """(..., items), differentiable by `torch.func`."""

    @abstractmethod
    def velocity(self, gradient: Tensor, noise: Tensor | None, values: Values) -> Tensor:
        """d coordinates / dt, from the whole gradient."""

    @abstractmethod
    def field(self, coordinates: Tensor, values: Values) -> Tensor:
        """dH/dsources."""

    @abstractmethod
    def rest(self, sources: Tensor, force: Tensor | None, values: Values) -> Tensor:
        """The coordinates at which the gradient vanishes."""

    @abstractmethod
    def scatter(self, normals: Tensor, temperature: Coefficient | None, values: Values) -> Tensor:
        """From white normals to a Boltzmann draw about 0; without a `temperature`, of variance 1 in each live mode."""

    @abstractmethod
    def step(
        self,
        coordinates: Tensor,
        rest: Tensor,
        noise: Tensor | None,
        white: Coefficient | None,
        duration: float,
        values: Values,
    ) -> Tensor:
        """The exact motion about `rest`. If the temperature `white` is given, `noise` holds standard normals."""

    @abstractmethod
    def whitened(self, coordinates: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        """Numbers of that shape that are normal with the variance T in equilibrium about 0; and which are live."""

    def respond(
        self, coordinates: Tensor, sources: Tensor, force: Tensor | None, noise: Tensor | None, values: Values
    ) -> tuple[Tensor, Tensor]:
        """The field and the velocity. This is all that a Runge-Kutta stage asks, so a subclass may well be faster."""
        gradient, field = torch.func.grad(lambda q, s: self.energy(q, s, values).sum(), (0, 1))(coordinates, sources)
        return field, self.velocity(gradient if force is None else gradient + force, noise, values)
