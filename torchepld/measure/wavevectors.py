"""Wave vectors in reciprocal lattice units, channels, and the transform exp(-i q.r) / sqrt(sites) between them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra import inputs
from ..algebra.ordered import fft, sum_first, sum_last
from ..crystal.grid import cell_coordinates, chemical_wave_vector, grid_wave_vector, is_skewed
from ..crystal.lattice import Lattice
from ..energy.hamiltonian import Moments
from ..energy.system import System
from ..errors import InputError
from ..terms.site import groups, operator_list, own_operators
from .neutron import TENSOR_PARTS, cartesian, magnetic_amplitudes, tensor_parts

PHONONS = "a"
ON_GRID = 1e-6
FARTHEST_ZONE, MOST_WAVE_VECTORS = 1e6, 2**22
NUMBERS_AT_ONCE = 2**18  # in the sums for wave vectors that no FFT gives
SPIN_PROBES = ("neutron", "tensor")


def read_q(lattice: Lattice, value: Any, key: str) -> np.ndarray:
    """(n, d): wave vectors in reciprocal lattice units."""
    d, entries = lattice.dimensions, [inputs.listed(entry) for entry in inputs.items(value)]
    widths = {len(entry) for entry in entries if isinstance(entry, list)} or {len(entries) if d > 1 else 1}
    if len(widths) == 1 and (width := widths.pop()) != d and 0 < width <= 3:
        advice = f"Give {d}, as in {[0.5, 0, 0][:d]}."
        if width > d:
            advice += " For a Q that leaves the lattice, give it three vectors, with size 1 along the new ones."
        directions = "one direction" if d == 1 else f"{d} directions"
        raise InputError(key, f"the lattice has {directions}, but this wave vector has {width}. {advice}")
    q = inputs.rows(value, key, d)
    if np.abs(q).max() > FARTHEST_ZONE:
        raise InputError(key, f"an index of {np.abs(q).max():g} is absurd. Give reciprocal lattice units: 1 is a zone.")
    return q


def nearest_allowed(lattice: Lattice, q: np.ndarray) -> np.ndarray:
    turns = grid_wave_vector(lattice, q)
    return chemical_wave_vector(
        lattice, np.where(lattice.periodic, np.round(turns * lattice.size) / lattice.size, turns)
    )


def is_allowed(lattice: Lattice, q: np.ndarray) -> np.ndarray:
    """(n,): which wave vectors fit the periodic directions."""
    return np.abs(q - nearest_allowed(lattice, q)).max(1) <= ON_GRID


def allowed(lattice: Lattice, value: Any, key: str) -> np.ndarray:
    """(n, d): the wave vectors given, each of which must fit the periodic directions."""
    q = read_q(lattice, value, key)
    nearest = nearest_allowed(lattice, q)
    for n in np.flatnonzero(~is_allowed(lattice, q)):
        skewed = is_skewed(lattice)
        divisors = [math.lcm(*lattice.size)] * lattice.dimensions if skewed else lattice.size
        shown = ", ".join(
            f'"{round(x * divisor)}/{divisor}"' if periodic else f"{x:g}"
            for x, divisor, periodic in zip(nearest[n], divisors, lattice.periodic)
        )
        near = "An allowed one nearby" if skewed else "The nearest allowed"
        size = lattice.supercell.tolist() if skewed else list(lattice.size)
        raise InputError(
            key,
            f"q = {q[n].tolist()} is not allowed on a periodic lattice of size {size}. "
            f"{near} is [{shown}]; use it, or change lattice.size.",
        )
    return nearest


def steps_between(lattice: Lattice, start: np.ndarray, end: np.ndarray) -> int:
    """Into how many steps the allowed wave vectors cut the line between two of them."""
    return max(1, math.gcd(*(round(step) for step in grid_wave_vector(lattice, end - start) * lattice.size)))


def distance_along(vectors: np.ndarray, q: np.ndarray) -> np.ndarray:
    """(n,): the Cartesian length travelled along `q`."""
    legs = np.linalg.norm(np.diff(q, axis=0) @ (2 * np.pi * np.linalg.pinv(vectors).T), axis=1)
    return np.concatenate([[0], np.cumsum(legs)])


def opposites(lattice: Lattice, probe: Any, q: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """(n,): for each wave vector, an earlier one whose spectrum is its mirror image in omega, or else its own index."""
    own = np.arange(len(q))
    if probe is None or is_probe(probe, "tensor"):
        return own
    # With a basis, the sublattices' phases differ from zone to zone, and so do a neutron's factors.
    both = np.concatenate([q, -q]).round(12)
    if isinstance(probe, str):
        both = (np.concatenate([Q, -Q]) * np.abs(lattice.vectors).max()).round(9)
    elif len(lattice.basis) == 1:
        both = (both % 1).round(12)
    _, firsts, numbers = np.unique(both + 0.0, axis=0, return_index=True, return_inverse=True)
    first_same, first_opposite = firsts[numbers.ravel()].reshape(2, -1)
    return np.where((first_opposite < own) & (first_opposite <= first_same), first_opposite, own)


def is_probe(probe: Any, name: str) -> bool:
    return isinstance(probe, str) and probe == name


def part_names(name: str, probe: Any) -> list[str]:
    """The arrays or columns that a channel gives."""
    return [f"{name}_{part}" for part in TENSOR_PARTS] if is_probe(probe, "tensor") else [name]


def named_operators(value: Any, key: str) -> dict[str, Any]:
    """A table of name = operator, or a list of formulas. A formula's name is <formula>, which no spreadsheet runs."""
    if not isinstance(value, Mapping):
        if not all(isinstance(entry, str) for entry in inputs.items(value)):
            raise InputError(key, "expected a list of formulas, or a table of NAME = operator.")
        return {text if text.isidentifier() else f"<{text}>": text for text in map(str.strip, inputs.items(value))}
    for name in value:
        if not name.isidentifier():
            raise InputError(f"{key}.{name}", "use a name of letters, digits and underscores.")
    return dict(value)


def read_channels(system: System, value: Any, key: str) -> dict[str, Any]:
    """Each channel's (n, N, N) operators, None for the phonons, or one of the SPIN_PROBES."""
    site = system.site
    if value is None:
        value = [name for name in "SQ" if name in groups(site) and groups(site)[name].any()]
        value = (value or list(own_operators(site)) or ["G"]) + [PHONONS] * bool(system.modes)
    channels: dict[str, Any] = {}
    for name, operator in named_operators(value, key).items():
        if name in ("q", "omega", "temperature", "file", "allow_pickle") or name.endswith(
            ("_err", "_elastic", "_static")
        ):
            raise InputError(key, f"the name {name!r} is taken by another array. Choose another.")
        if isinstance(operator, str) and operator in SPIN_PROBES and operator not in site.operators:
            if "S" not in groups(site):
                raise InputError(key, f"{operator!r} needs a spin. Give site.spin, or define Sx, Sy and Sz.")
            channels[name] = operator
            continue
        phonons = isinstance(operator, str) and operator == PHONONS and PHONONS not in site.operators
        if phonons and not system.modes:
            raise InputError(key, f"the model has no phonons. Remove {PHONONS!r}.")
        channels[name] = None if phonons else operator_list(site, operator, key)
    if not channels:
        raise InputError(key, 'the list is empty. Name a channel, such as "S".')
    parts = [part for name, probe in channels.items() for part in part_names(name, probe)]
    for name in channels:
        if parts.count(name) > 1:
            raise InputError(key, f"the name {name!r} is taken by a part of the tensor. Choose another.")
    return channels


def phonon_positions(system: System) -> np.ndarray:
    """(modes, sublattices, d): where each mode sits in its cell. A bond's mode sits at its middle."""
    return np.concatenate([modes.positions() for modes in system.phonons])


class Transform:
    """The components of one of `read_channels`' probes at the wave vectors `q`.

    `Q` (n, 3) gives them in space, for a neutron that leaves a plane or a chain.
    """

    def __init__(
        self,
        system: System,
        probe: Any,
        q: np.ndarray,
        device: torch.device,
        dtype: torch.dtype,
        Q: np.ndarray | None = None,
    ) -> None:
        self.system, self.lattice, self.q = system, system.lattice, q
        lattice = system.lattice
        self.parts = part_names("", probe)
        matrices = groups(system.site)["S"] if isinstance(probe, str) else probe
        self.moments = None if matrices is None else Moments(matrices, device, dtype)
        self.components = system.modes if matrices is None else len(matrices)
        grid = grid_wave_vector(lattice, q) * lattice.size
        self.index = None
        if np.abs(grid - grid.round()).max() < 1e-9 * max(1, np.abs(grid).max()):
            index = np.ravel_multi_index(tuple((grid.round().astype(np.int64) % lattice.size).T), lattice.size)
            sites = np.arange(lattice.sites).reshape(lattice.cells, -1)
            self.index = torch.tensor(sites[index].ravel(), dtype=torch.int64, device=device)
        where = phonon_positions(system) if matrices is None else lattice.basis[None]
        angles = (-2 * np.pi * q @ where.mT)[:, None, None]  # (components | 1, 1, 1, q, sublattices)
        self.phases = torch.tensor(np.exp(1j * angles), device=device).to(dtype.to_complex())
        self.amplitudes = None  # (out, components, 1, 1, q, sublattices, 1)
        if is_probe(probe, "neutron"):
            amplitudes = magnetic_amplitudes(system, cartesian(lattice.vectors, q) if Q is None else Q)
            self.amplitudes = torch.tensor(amplitudes, device=device, dtype=dtype).permute(2, 3, 0, 1)
            self.amplitudes = self.amplitudes[:, :, None, None, :, :, None]

    def __call__(self, y: Tensor) -> Tensor:
        """From (params, frames, members, sites), in this transform's dtype, to (components, frames, members, q)."""
        size = 2 * self.system.levels
        field = self.moments(y[:size]) if self.moments else torch.complex(*y[size:].chunk(2)).contiguous()
        waves = self._over_cells(field)
        torch.view_as_real(waves).mul_(self.lattice.sites**-0.5)
        if waves.shape[-1] > 1:  # a common phase changes no intensity
            waves = _multiply(waves, self.phases)
        if self.amplitudes is not None:
            numbers = torch.view_as_real(waves)
            waves = torch.view_as_complex(torch.stack([sum_first(numbers * row) for row in self.amplitudes]))
        return sum_first(waves.movedim(-1, 0))

    def products(self, waves: Tensor) -> Tensor:
        """From (components, ...) to (parts, ...): the intensity, or the tensor's nine parts."""
        return tensor_parts(waves) if len(self.parts) > 1 else power(waves)[None]

    def _over_cells(self, field: Tensor) -> Tensor:
        """(..., sites) to (..., q, sublattices)."""
        lattice = self.lattice
        if self.index is not None:
            grid = fft(field.unflatten(-1, (*lattice.size, -1)), range(-1 - lattice.dimensions, -1))
            chosen = grid.reshape(field.shape).gather(-1, self.index.expand(*field.shape[:-1], -1))
            return chosen.unflatten(-1, (len(self.q), -1))
        field = field.unflatten(-1, (lattice.cells, -1)).mT.to(self.phases.dtype).unsqueeze(-3)
        cells, piece = cell_coordinates(lattice), max(1, NUMBERS_AT_ONCE // field.numel())
        found = []
        for start in range(0, len(self.q), piece):
            turns = (self.q[start : start + piece, None, None] * cells).sum(-1)
            found.append(sum_last(_multiply(field, torch.tensor(np.exp(-2j * np.pi * turns)).to(field))))
        return torch.cat(found, -2)


def _multiply(a: Tensor, b: Tensor) -> Tensor:
    """a * b in real arithmetic, whose rounding does not depend on an element's place in the batch."""
    return torch.complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def power(waves: Tensor) -> Tensor:
    """The sum of |x|^2 over the first axis."""
    squares = sum_first(torch.view_as_real(waves).square())
    return squares[..., 0] + squares[..., 1]


class StaticFactors:
    """The equal-time structure factors that `record.q` and `record.channels` ask for, under the column `names`."""

    def __init__(self, system: System, q: Any, channels: Any, device: torch.device, dtype: torch.dtype) -> None:
        self.names: list[str] = []
        self.transforms: list[Transform] = []
        if q is not None:
            q = allowed(system.lattice, q, "record.q")
            for name, probe in read_channels(system, channels, "record.channels").items():
                self.transforms.append(Transform(system, probe, q, device, dtype))
                self.names += [f"{part}_q{n}" for part in part_names(name, probe) for n in range(len(q))]

    def __call__(self, y: Tensor) -> dict[str, Tensor]:
        """From (params, frames, members, sites) to each column's (frames, members)."""
        parts = (part for transform in self.transforms for part in transform.products(transform(y)))
        return dict(zip(self.names, (at_q for part in parts for at_q in part.unbind(-1))))
