"""Terms that reach across the whole lattice. They act between the stages of a kernel, through FFTs.

Such a term depends on the electrons through a few *sources* per site, which are one-site operators. It answers with
one *field* per source, dH/dsource, and the local polynomial gains field * source, so that every engine finds the
force as it finds any other. Tensors of sources and of fields are (sources, ..., sites).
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

    hessian: Tensor  # (sources * sites + n, sources * sites + n), complex
    form: Tensor  # (n, n)
    coordinates: Tensor  # (2, slots, sites, n): Re a and Im a in real space, per unit b


class LongRange(ABC):
    """What all long-range terms have. Each is either a `PairTerm` or a set of `CollectiveModes`.

    Attributes:
        key: The input that it comes from, for messages.
        sources: Each source's polynomial, by sublattice.
        fields: The numbers of its FIELD components, one for each source.
    """

    key: str
    sources: list[dict[int, Polynomial]]
    fields: range

    @abstractmethod
    def coefficients(self) -> list[Coefficient]:
        """Those that its energy needs, so that they can be worked out before it is differentiated."""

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
        """K source, of the shape of the `sources`. It must be differentiable by `torch.func`."""

    @abstractmethod
    def field_noise(self, normals: Tensor, values: Values) -> Tensor:
        """From white (sources * noise_draws, members, sites) normals to a field of covariance `stiffness` - K.

        With it, Monte Carlo may move all sites against one field: that is the Hubbard-Stratonovich transformation.
        """

    def energy(self, sources: Tensor, values: Values) -> Tensor:
        """(..., sites): each site's half of the energy of its pairs."""
        first, *others = (sources * self.field(sources, values)).unbind(0)
        return sum(others, first) / 2  # unlike a tensor's `sum`, this adds in a fixed order


class CollectiveModes(LongRange):
    """Bosons that are not local. It is a `ModeSet` too, and keeps its modes in some `slots` of the sites.

    The methods share these arguments, of which the first three are (2, slots, ..., sites) in real space:

    - `coordinates`: the real and imaginary parts of the bosons.
    - `force`: the gradient that local terms add to the set's own, or None.
    - `noise`: the bath's xi (see `bath`), or None.
    - `sources`: (sources, ..., sites).
    """

    slots: range
    always_gaussian = True  # whether `rest` may integrate it out when only linear terms push it

    @abstractmethod
    def energy(self, coordinates: Tensor, sources: Tensor, values: Values) -> Tensor:
        """(..., items): the pieces of the modes' own energy and of their coupling, differentiable by `torch.func`."""

    @abstractmethod
    def velocity(self, gradient: Tensor, noise: Tensor | None, values: Values) -> Tensor:
        """d coordinates / dt, from the whole `gradient` of H by the coordinates."""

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
        """The coordinates after the time `duration` of exact motion about a fixed `rest`.

        If `white` is given, it is the temperature of white noise, and `noise` holds standard normals.
        """

    @abstractmethod
    def whitened(self, coordinates: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        """Numbers of that shape that are normal with the variance T in equilibrium about 0; and which are live."""

    def respond(
        self, coordinates: Tensor, sources: Tensor, force: Tensor | None, noise: Tensor | None, values: Values
    ) -> tuple[Tensor, Tensor]:
        """The field and the velocity, by differentiating the energy.

        This is all that a Runge-Kutta stage asks, so a subclass may well do it in a faster way.
        """

        def summed_energy(coordinates: Tensor, sources: Tensor) -> Tensor:
            return self.energy(coordinates, sources, values).sum()

        gradient, field = torch.func.grad(summed_energy, argnums=(0, 1))(coordinates, sources)
        whole_gradient = gradient if force is None else gradient + force
        return field, self.velocity(whole_gradient, noise, values)
