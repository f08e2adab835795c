"""Sets of boson modes: how they move, given the gradient of the energy.

A set fills some `slots` of the M that each site has. Its methods serve all engines: they work on arrays of shape
(2, slots) for the real and imaginary parts, whose elements are tensors or expressions of generated code.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ...crystal.lattice import Lattice, Link
from ..coefficient import Coefficient
from ..polynomial import IMAG, REAL, Component
from ..sweep import Members
from ..values import Values

Array = Any
Largest = Callable[[Coefficient], float]  # a bound on its size
Flow = Callable[[Array, Array, Array], Array]  # from the start, the middle and the mean gradient, to the end


class Arithmetic(Protocol):
    """The part of `schemes.base.Site` that modes need."""

    dt: float

    def value(self, coefficient: Coefficient) -> Any:
        """A coefficient at this site, member and time."""

    def once(self, make: Callable[..., Any], *arguments: Any) -> Any: ...

    def stack(self, parts: list[Array]) -> Array: ...

    def where_less(self, left: Array, right: Array, then: Array, otherwise: Array) -> Array: ...


@dataclass(eq=False, kw_only=True)
class ModeSet:
    key: str
    lattice: Lattice
    slots: range
    sublattices: list[int]
    live: Coefficient  # 1 where a mode exists and has a frequency; the others stay at 0

    is_local = True  # otherwise the set is also among the system's long-range terms, which move it

    def has(self, sublattice: int, slot: int) -> bool:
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
        """How far the real part gets, under a steady force and by thermal motion."""
        raise NotImplementedError

    def stiffened_frequency(self, largest: Largest, stiffness: float) -> float:
        """A bound on the frequency, if other terms add at most `stiffness` to the curvature by the real part."""
        raise NotImplementedError

    @property
    def noise_gain(self) -> Coefficient:
        """What turns the bath's xi into the noise that `rate` takes."""
        raise NotImplementedError

    def rate(self, site: Arithmetic, gradient: Array, noise: Array | None) -> Array:
        """The coordinates' time derivative."""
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
        """(slots, sublattices, d): where each mode sits in its cell."""
        return np.tile(self.lattice.basis, (len(self.slots), 1, 1))


def components(slots: Any) -> list[Component]:
    return [Component(kind, slot) for kind in (REAL, IMAG) for slot in slots]


def times(site: Arithmetic, pair: Array, real: Any, imag: Any) -> Array:
    """The complex product of (2, ...) real and imaginary parts with a number."""
    return site.stack([real * pair[0] - imag * pair[1], real * pair[1] + imag * pair[0]])


def safe_root(square: Tensor) -> Tensor:
    """With a finite gradient at 0."""
    return torch.where(square > 0, square, 1).sqrt() * (square > 0)


@dataclass(eq=False, kw_only=True)
class Oscillators(ModeSet):
    """Modes of energy w |a|^2 that obey the paper's  i z da/dt = dH/da* + Gamma,  with z = 1 + i gamma / w."""

    frequency: Coefficient
    damping: Coefficient

    def highest_frequency(self, members: Members) -> Tensor:
        return self.frequency.initial(members).amax(1)

    def whitened(self, coordinates: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        """(2, slots, ..., sites) scaled to be normal with the variance T in equilibrium; and which are live."""
        holds = np.isin(np.arange(self.lattice.sites) % len(self.lattice.basis), self.sublattices)
        live = values[self.live] * torch.tensor(holds, device=coordinates.device)
        return coordinates * (2 * values[self.frequency]).sqrt(), live

    def is_damped(self, members: Members) -> np.ndarray:
        return self.damping_ratio.initial(members).ne(0).any(1).numpy() | self.damping_ratio.timed

    def typical_size(self, values: Values, energy: Tensor) -> Tensor:
        inverse = values[self.inverse_frequency]
        return (energy * (inverse if self.is_local else inverse.mean(-1, keepdim=True)) / 2).sqrt()

    def amplitude(self, largest: Largest, temperature: float, force: float) -> float:
        inverse = largest(self.inverse_frequency)
        return force * inverse / 2 + (temperature * inverse / 2) ** 0.5

    def stiffened_frequency(self, largest: Largest, stiffness: float) -> float:
        return (largest(self.frequency) * (largest(self.frequency) + stiffness / 2)) ** 0.5

    @cached_property
    def inverse_frequency(self) -> Coefficient:
        return Coefficient.derive(lambda w, live: live / torch.where(live > 0, w, 1), self.frequency, self.live)

    @cached_property
    def damping_ratio(self) -> Coefficient:
        """gamma / w, the imaginary part of z."""
        return Coefficient.product(self.damping, self.inverse_frequency)

    @cached_property
    def mobility(self) -> tuple[Coefficient, Coefficient]:
        """The real and imaginary parts of -i / z."""
        imag = Coefficient.derive(lambda ratio, live: -live / (1 + ratio * ratio), self.damping_ratio, self.live)
        return Coefficient.product(self.damping_ratio, imag), imag

    @cached_property
    def noise_gain(self) -> Coefficient:  # type: ignore[override]
        """sqrt(gamma / w)."""
        return Coefficient.derive(safe_root, self.damping_ratio)

    def rate(self, site: Arithmetic, gradient: Array, noise: Array | None) -> Array:
        """da/dt, from the gradient by Re a and Im a, and Gamma."""
        force = gradient * 0.5 if noise is None else gradient * 0.5 + noise
        ratio, size = site.value(self.damping_ratio), site.value(self.mobility[1])  # -i / z = size (ratio + i)
        return size * site.stack([ratio * force[0] - force[1], ratio * force[1] + force[0]])

    def flow(
        self, site: Arithmetic, slots: tuple[int, ...], share: Array, noise: Array | None, white: Coefficient | None
    ) -> Flow:
        half, whole = (site.once(free_step, self, white or self.live, part * site.dt) for part in (0.5, 1.0))
        real, imag, deviation = (site.where_less(share, 0.75, *map(site.value, pair)) for pair in zip(half, whole))
        inverse = site.value(self.inverse_frequency)

        def moved(start: Array, middle: Array, gradient: Array) -> Array:
            force = gradient * 0.5 if noise is None or white else gradient * 0.5 + noise
            end = start + times(site, start - middle + inverse * force, real, imag)  # that is a + V / w
            return end + deviation * noise if noise is not None and white else end

        return moved

    def thermal_widths(self, site: Arithmetic, slots: tuple[int, ...], temperature: Coefficient) -> tuple[Array, Array]:
        width = site.value(site.once(Coefficient.derive, thermal_deviation, temperature, self.inverse_frequency))
        return width, width


@cache
def _ufunc(name: str) -> Any:
    """numpy gives an element the same bits wherever it stands in an array; torch is for gradients."""
    return lambda x: getattr(torch, name)(x) if x.requires_grad else torch.from_numpy(getattr(np, name)(x.numpy()))


def free_step(modes: Oscillators, temperature: Coefficient, duration: float) -> tuple[Coefficient, ...]:
    """A free mode's exact step is b -> r b + deviation (X + iY), with r = exp(-i w duration / z).

    These are the real and imaginary parts of r - 1, and the deviation.
    """
    expm1, sin, cos = map(_ufunc, ("expm1", "sin", "cos"))
    decay, angle = (Coefficient.derive(lambda w, m: w * m * duration, modes.frequency, m) for m in modes.mobility)
    return (
        Coefficient.derive(lambda x, y: expm1(x) * cos(y) - 2 * sin(y / 2) * sin(y / 2), decay, angle),
        Coefficient.derive(lambda x, y: (1 + expm1(x)) * sin(y), decay, angle),
        Coefficient.derive(
            lambda x, heat, inverse: safe_root(-expm1(2 * x) * heat * inverse / 2),
            decay,
            temperature,
            modes.inverse_frequency,
        ),
    )


def thermal_deviation(temperature: Tensor, inverse_frequency: Tensor) -> Tensor:
    """Of Re a and of Im a in equilibrium."""
    return safe_root(temperature * inverse_frequency / 2)


@dataclass(eq=False, kw_only=True)
class LocalModes(Oscillators):
    """Einstein modes on sites, or on the bonds `links` (at most one per sublattice), held by their first site."""

    coupling: Coefficient
    drive: Coefficient | None
    links: list[Link]

    def positions(self) -> np.ndarray:
        found, basis = super().positions(), self.lattice.basis
        for link in self.links:
            found[:, link.source] = (basis[link.source] + basis[link.target] + link.offset) / 2
        return found
