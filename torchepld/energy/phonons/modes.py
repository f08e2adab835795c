"""Sets of boson modes: how they move, given the gradient of the energy.

A set fills some `slots` of the M that each site has. Its methods serve all engines: they work on arrays of shape
(2, slots) for the real and imaginary parts, whose elements are tensors or expressions of generated code.

A mode is *live* if it exists and has a frequency. The others stay at 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ...crystal.lattice import Lattice, Link
from ..coefficient import Coefficient
from ..polynomial import IMAG, REAL, Component
from ..sweep import Members
from ..values import Values

# What an engine computes with: tensors in the torch engine, and in the generator expressions or numpy arrays of them.
# They share their arithmetic and indexing, but no type.
Array: TypeAlias = Any
# Whatever a function takes and gives whose result an engine keeps.
Memoised: TypeAlias = Any
Largest = Callable[[Coefficient], float]  # a bound on a coefficient's size
Flow = Callable[[Array, Array, Array], Array]  # from the start, the middle and the mean gradient, to the end

BETWEEN_HALF_AND_WHOLE = 0.75  # tells the two shares of a step apart, with nothing more than "less than"


class Arithmetic(Protocol):
    """The part of `schemes.base.Site` that modes need."""

    dt: float

    def value(self, coefficient: Coefficient) -> Array:
        """A coefficient at this site, member and time."""

    def once(self, make: Callable[..., Memoised], *arguments: Memoised) -> Memoised:
        """`make(*arguments)`, which is worked out only the first time."""

    def stack(self, parts: list[Array]) -> Array:
        """The `parts`, along a new first axis."""

    def where_less(self, left: Array, right: Array, then: Array, otherwise: Array) -> Array:
        """`then` where `left` < `right`, and `otherwise` elsewhere."""


@dataclass(eq=False, kw_only=True)
class ModeSet:
    """What all sets of bosons have. A kind of set leaves out the methods that no scheme asks of it.

    Attributes:
        key: The input that it comes from, for messages.
        lattice: The sites that hold it.
        slots: Those that it fills.
        sublattices: Those whose sites hold its modes.
        live: 1 where a mode is live, and else 0.
    """

    key: str
    lattice: Lattice
    slots: range
    sublattices: list[int]
    live: Coefficient

    is_local = True  # otherwise the set is also among the system's long-range terms, which move it

    def has(self, sublattice: int, slot: int) -> bool:
        """Whether this one of its slots holds a mode on this `sublattice`."""
        return sublattice in self.sublattices

    def highest_frequency(self, members: Members) -> Tensor:
        """(members | 1,) at t = 0."""
        raise NotImplementedError

    def is_damped(self, members: Members) -> np.ndarray:
        """(members | 1,): whether a bath acts on it, at t = 0 or later."""
        raise NotImplementedError

    def typical_size(self, values: Values, energy: Tensor) -> Tensor:
        """(2 | 1, slots | 1, members, sites | 1): the coordinates that cost about `energy` (members, 1); 0 if dead."""
        raise NotImplementedError

    def amplitude(self, largest: Largest, temperature: float, force: float) -> float:
        """How far the real part gets, under a steady `force` and by thermal motion."""
        raise NotImplementedError

    def stiffened_frequency(self, largest: Largest, stiffness: float) -> float:
        """A bound on the frequency, if other terms add at most `stiffness` to the curvature by the real part."""
        raise NotImplementedError

    @property
    def noise_gain(self) -> Coefficient:
        """What turns the bath's xi into the noise that `rate` takes."""
        raise NotImplementedError

    def rate(self, site: Arithmetic, gradient: Array, noise: Array | None) -> Array:
        """(2, slots): the coordinates' time derivative, from the `gradient` of H by them."""
        raise NotImplementedError

    def flow(
        self, site: Arithmetic, slots: tuple[int, ...], share: Array, noise: Array | None, white: Coefficient | None
    ) -> Flow:
        """The motion of some slots through half a step or a whole one (`share`), while all else stands still.

        If the temperature `white` is given, `noise` holds standard normals. Otherwise it is the step's held noise.
        """
        raise NotImplementedError

    def thermal_widths(self, site: Arithmetic, slots: tuple[int, ...], temperature: Coefficient) -> tuple[Array, Array]:
        """The standard deviations of the two parts of a free mode."""
        raise NotImplementedError

    def positions(self) -> np.ndarray:
        """(slots, sublattices, d): where each mode sits in its cell, in fractional coordinates."""
        return np.tile(self.lattice.basis, (len(self.slots), 1, 1))


def components(slots: Sequence[int]) -> list[Component]:
    """The real parts of these `slots`, and then their imaginary parts."""
    return [Component(kind, slot) for kind in (REAL, IMAG) for slot in slots]


def times(site: Arithmetic, pair: Array, real: Array, imag: Array) -> Array:
    """The complex product of a `pair` (2, ...) of real and imaginary parts with the number real + i imag."""
    product_real = real * pair[0] - imag * pair[1]
    product_imag = real * pair[1] + imag * pair[0]
    return site.stack([product_real, product_imag])


def safe_root(square: Tensor) -> Tensor:
    """The square root, with a finite gradient at 0: the root is taken of 1 there, and then masked."""
    return torch.where(square > 0, square, 1).sqrt() * (square > 0)


@dataclass(eq=False, kw_only=True)
class Oscillators(ModeSet):
    """Modes of energy w |a|^2 that obey  i z da/dt = dH/da* + Gamma,  with z = 1 + i gamma / w.

    This is the equation of the paper, arXiv:2507.19764. Gamma is the bath's random force, and dH/da* is half the
    gradient by Re a and Im a.

    Attributes:
        frequency: w.
        damping: gamma.
    """

    frequency: Coefficient
    damping: Coefficient

    def highest_frequency(self, members: Members) -> Tensor:
        return self.frequency.initial(members).amax(1)

    def whitened(self, coordinates: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        """(2, slots, ..., sites) scaled to be normal with the variance T in equilibrium; and which are live."""
        sublattice_of_site = np.arange(self.lattice.sites) % len(self.lattice.basis)
        holds_mode = np.isin(sublattice_of_site, self.sublattices)
        live = values[self.live] * torch.tensor(holds_mode, device=coordinates.device)
        # By equipartition, each part has the variance T / 2w.
        return coordinates * (2 * values[self.frequency]).sqrt(), live

    def is_damped(self, members: Members) -> np.ndarray:
        return self.damping_ratio.is_ever_nonzero(members)

    def typical_size(self, values: Values, energy: Tensor) -> Tensor:
        inverse_frequency = values[self.inverse_frequency]
        if not self.is_local:  # a site's coordinate is made of all modes
            inverse_frequency = inverse_frequency.mean(-1, keepdim=True)
        return (energy * inverse_frequency / 2).sqrt()

    def amplitude(self, largest: Largest, temperature: float, force: float) -> float:
        inverse_frequency = largest(self.inverse_frequency)
        displacement_at_rest = force * inverse_frequency / 2  # the curvature by Re a is 2w
        thermal_scatter = (temperature * inverse_frequency / 2) ** 0.5
        return displacement_at_rest + thermal_scatter

    def stiffened_frequency(self, largest: Largest, stiffness: float) -> float:
        """The geometric mean of half the curvatures by Re a and by Im a."""
        frequency = largest(self.frequency)
        return (frequency * (frequency + stiffness / 2)) ** 0.5

    @cached_property
    def inverse_frequency(self) -> Coefficient:
        """1 / w for a live mode, and else 0."""
        return Coefficient.derive(lambda w, live: live / torch.where(live > 0, w, 1), self.frequency, self.live)

    @cached_property
    def damping_ratio(self) -> Coefficient:
        """gamma / w, the imaginary part of z."""
        return Coefficient.product(self.damping, self.inverse_frequency)

    @cached_property
    def mobility(self) -> tuple[Coefficient, Coefficient]:
        """The real and imaginary parts of -i / z = -(ratio + i) / (1 + ratio^2), with the `damping_ratio`."""
        imag = Coefficient.derive(lambda ratio, live: -live / (1 + ratio * ratio), self.damping_ratio, self.live)
        real = Coefficient.product(self.damping_ratio, imag)
        return real, imag

    @cached_property
    def noise_gain(self) -> Coefficient:  # type: ignore[override]
        """sqrt(gamma / w)."""
        return Coefficient.derive(safe_root, self.damping_ratio)

    def rate(self, site: Arithmetic, gradient: Array, noise: Array | None) -> Array:
        """da/dt, from the gradient by Re a and Im a, and the `noise` Gamma."""
        force = gradient * 0.5
        if noise is not None:
            force = force + noise
        # -i / z = size (ratio + i)
        ratio = site.value(self.damping_ratio)
        size = site.value(self.mobility[1])
        real = ratio * force[0] - force[1]
        imag = ratio * force[1] + force[0]
        return size * site.stack([real, imag])

    def flow(
        self, site: Arithmetic, slots: tuple[int, ...], share: Array, noise: Array | None, white: Coefficient | None
    ) -> Flow:
        """The mode's own energy and damping are taken exactly, and all other terms as a constant force V."""
        temperature = white or self.live  # without white noise the deviation is not used, so any coefficient will do
        half_step = site.once(free_step, self, temperature, 0.5 * site.dt)
        whole_step = site.once(free_step, self, temperature, 1.0 * site.dt)
        change_real, change_imag, deviation = (
            site.where_less(share, BETWEEN_HALF_AND_WHOLE, site.value(of_half), site.value(of_whole))
            for of_half, of_whole in zip(half_step, whole_step)
        )
        inverse_frequency = site.value(self.inverse_frequency)

        def moved(start: Array, middle: Array, gradient: Array) -> Array:
            force = gradient * 0.5
            if noise is not None and not white:
                force = force + noise
            # The mean force is w middle + V, so this is start + V / w: the distance from the mode's rest.
            from_rest = start - middle + inverse_frequency * force
            end = start + times(site, from_rest, change_real, change_imag)
            if noise is not None and white:
                end = end + deviation * noise
            return end

        return moved

    def thermal_widths(self, site: Arithmetic, slots: tuple[int, ...], temperature: Coefficient) -> tuple[Array, Array]:
        deviation = site.once(Coefficient.derive, thermal_deviation, temperature, self.inverse_frequency)
        width = site.value(deviation)
        return width, width


@cache
def elementwise(name: str) -> Callable[[Tensor], Tensor]:
    """The elementwise function of this `name`, for CPU tensors.

    It is numpy's, which gives an element the same bits wherever it stands in an array. torch's is for gradients.
    """

    def function(x: Tensor) -> Tensor:
        if x.requires_grad:
            return getattr(torch, name)(x)
        return torch.from_numpy(getattr(np, name)(x.numpy()))

    return function


class FreeStep(NamedTuple):
    """A free mode's exact step is b -> r b + deviation (X + iY), with standard normals X and Y."""

    change_real: Coefficient  # Re (r - 1)
    change_imag: Coefficient  # Im (r - 1)
    deviation: Coefficient


def free_step(modes: Oscillators, temperature: Coefficient, duration: float) -> FreeStep:
    """The exact step of an Ornstein-Uhlenbeck process, with r = exp(-i w duration / z) = exp(decay + i angle).

    It gives r - 1 and not r, in a form that loses no digits when the step is short.
    """
    expm1 = elementwise("expm1")
    sin = elementwise("sin")
    cos = elementwise("cos")

    def exponent(frequency: Tensor, mobility: Tensor) -> Tensor:
        return frequency * mobility * duration

    def change_real(decay: Tensor, angle: Tensor) -> Tensor:
        return expm1(decay) * cos(angle) - 2 * sin(angle / 2) * sin(angle / 2)

    def change_imag(decay: Tensor, angle: Tensor) -> Tensor:
        return (1 + expm1(decay)) * sin(angle)

    def deviation(decay: Tensor, heat: Tensor, inverse_frequency: Tensor) -> Tensor:
        # The noise restores the share 1 - |r|^2 of the thermal variance T / 2w, which the damping takes away.
        return safe_root(-expm1(2 * decay) * heat * inverse_frequency / 2)

    mobility_real, mobility_imag = modes.mobility
    decay = Coefficient.derive(exponent, modes.frequency, mobility_real)
    angle = Coefficient.derive(exponent, modes.frequency, mobility_imag)
    return FreeStep(
        Coefficient.derive(change_real, decay, angle),
        Coefficient.derive(change_imag, decay, angle),
        Coefficient.derive(deviation, decay, temperature, modes.inverse_frequency),
    )


def thermal_deviation(temperature: Tensor, inverse_frequency: Tensor) -> Tensor:
    """sqrt(T / 2w), the standard deviation of Re a and of Im a in equilibrium."""
    return safe_root(temperature * inverse_frequency / 2)


@dataclass(eq=False, kw_only=True)
class LocalModes(Oscillators):
    """Einstein modes on sites or on bonds. Their whole energy is in the polynomial.

    Attributes:
        coupling: The strength with which they couple to their operators.
        drive: The outer force on them, if there is one.
        links: The bonds that they sit on, at most one per sublattice, or none. A bond's first site holds its mode.
    """

    coupling: Coefficient
    drive: Coefficient | None
    links: list[Link]

    def positions(self) -> np.ndarray:
        """(slots, sublattices, d). A mode on a bond sits at its middle."""
        positions = super().positions()
        basis = self.lattice.basis
        for link in self.links:
            positions[:, link.source] = (basis[link.source] + basis[link.target] + link.offset) / 2
        return positions
