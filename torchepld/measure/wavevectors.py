"""Wave vectors in reciprocal lattice units, channels, and the transform exp(-i q.r) / sqrt(sites) between them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra import inputs
from ..algebra.ordered import fft, sum_first, sum_last
from ..crystal.lattice import Lattice, cell_coordinates
from ..energy.hamiltonian import Moments
from ..energy.phonons import LocalModes
from ..energy.system import System
from ..errors import InputError
from ..terms.site import groups, operator_list, own_operators

PHONONS = "a"
ON_GRID = 1e-6
FARTHEST_ZONE, MOST_WAVE_VECTORS = 1e6, 2**22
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


def _nearest_allowed(lattice: Lattice, q: np.ndarray) -> np.ndarray:
    return np.where(lattice.periodic, np.round(q * lattice.size) / lattice.size, q)


def is_allowed(lattice: Lattice, q: np.ndarray) -> np.ndarray:
    """(n,): which wave vectors fit the periodic directions."""
    return np.abs(q - _nearest_allowed(lattice, q)).max(1) <= ON_GRID


def allowed(lattice: Lattice, value: Any, key: str) -> np.ndarray:
    """(n, d): the wave vectors given, each of which must fit the periodic directions."""
    q = read_q(lattice, value, key)
    nearest = _nearest_allowed(lattice, q)
    for n in np.flatnonzero(~is_allowed(lattice, q)):
        shown = ", ".join(
            f'"{round(x * size)}/{size}"' if periodic else f"{x:g}"
            for x, size, periodic in zip(nearest[n], lattice.size, lattice.periodic)
        )
        raise InputError(
            key,
            f"q = {q[n].tolist()} is not allowed on a periodic lattice of size {list(lattice.size)}. "
            f"The nearest allowed is [{shown}]; use it, or change lattice.size.",
        )
    return nearest


def steps_between(lattice: Lattice, start: np.ndarray, end: np.ndarray) -> int:
    """Into how many steps the allowed wave vectors cut the line between two of them."""
    return max(1, math.gcd(*(round(step) for step in (end - start) * lattice.size)))


def smooth_path(lattice: Lattice, value: Any, key: str, points: int) -> np.ndarray:
    from .paths import smooth_path

    return smooth_path(lattice, value, key, points).q


def distance_along(vectors: np.ndarray, q: np.ndarray) -> np.ndarray:
    """(n,): the Cartesian length travelled along `q`."""
    legs = np.linalg.norm(np.diff(q, axis=0) @ (2 * np.pi * np.linalg.pinv(vectors).T), axis=1)
    return np.concatenate([[0], np.cumsum(legs)])


def every_allowed(lattice: Lattice) -> np.ndarray:
    return cell_coordinates(lattice) / lattice.size


def opposites(lattice: Lattice, q: np.ndarray) -> np.ndarray:
    """(n,): for each wave vector, an earlier one that is its opposite and stands for itself, or else its own index."""
    # With a basis, the sublattices' phases differ from zone to zone.
    there, back = ((x.round(12) % 1 if len(lattice.basis) == 1 else x).round(12).tolist() for x in (q, -q))
    seen: dict[tuple[float, ...], int] = {}
    partners = np.arange(len(q))
    for n in range(len(q)):
        partners[n] = seen.get(tuple(back[n]), n)
        if partners[n] == n:
            seen[tuple(there[n])] = n
    return partners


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
    return channels


def phonon_positions(system: System) -> np.ndarray:
    """(modes, sublattices, d): where each mode sits in its cell. A bond's mode sits at its middle."""
    basis = system.lattice.basis
    positions = np.tile(basis, (system.modes, 1, 1))
    for modes in system.phonons:
        for link in modes.links if isinstance(modes, LocalModes) else []:
            positions[modes.slots, link.source] = (basis[link.source] + basis[link.target] + link.offset) / 2
    return positions


class Transform:
    """One channel's components at the wave vectors `q`: those of some `matrices`, or with None the phonons."""

    def __init__(
        self, system: System, matrices: np.ndarray | None, q: np.ndarray, device: torch.device, dtype: torch.dtype
    ) -> None:
        self.system, self.lattice, self.q = system, system.lattice, q
        self.moments = None if matrices is None else Moments(matrices, device, dtype)
        self.components = system.modes if matrices is None else len(matrices)
        grid = q * self.lattice.size
        self.index = None
        if np.abs(grid - grid.round()).max() < 1e-9:
            index = np.ravel_multi_index(tuple(grid.round().astype(int).T), self.lattice.size, mode="wrap")
            sites = np.arange(self.lattice.sites).reshape(self.lattice.cells, -1)
            self.index = torch.tensor(sites[index].ravel(), device=device)
        where = phonon_positions(system) if matrices is None else self.lattice.basis[None]
        angles = (-2 * np.pi * q @ where.mT)[:, None, None]  # (components | 1, 1, 1, q, sublattices)
        self.phases = torch.tensor(np.exp(1j * angles), device=device).to(dtype.to_complex())

    def __call__(self, y: Tensor) -> Tensor:
        """From (params, frames, members, sites), in this transform's dtype, to (components, frames, members, q)."""
        size = 2 * self.system.levels
        field = self.moments(y[:size]) if self.moments else torch.complex(*y[size:].chunk(2)).contiguous()
        waves = self._over_cells(field)
        torch.view_as_real(waves).mul_(self.lattice.sites**-0.5)
        if len(self.lattice.basis) == 1:  # a common phase changes no intensity
            return waves[..., 0]
        return sum_first(_multiply(waves, self.phases).movedim(-1, 0))

    def _over_cells(self, field: Tensor) -> Tensor:
        """(..., sites) to (..., q, sublattices)."""
        lattice = self.lattice
        if self.index is not None:
            grid = fft(field.unflatten(-1, (*lattice.size, -1)), range(-1 - lattice.dimensions, -1))
            chosen = grid.reshape(field.shape).gather(-1, self.index.expand(*field.shape[:-1], -1))
            return chosen.unflatten(-1, (len(self.q), -1))
        field = field.unflatten(-1, (lattice.cells, -1)).mT.to(self.phases.dtype)
        phases = (torch.tensor(np.exp(-2j * np.pi * cell_coordinates(lattice) @ q)).to(field) for q in self.q)
        return torch.stack([sum_last(_multiply(field, phase)) for phase in phases], -2)


def _multiply(a: Tensor, b: Tensor) -> Tensor:
    """a * b in real arithmetic, whose rounding does not depend on an element's place in the batch."""
    return torch.complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def power(waves: Tensor) -> Tensor:
    """The sum of |x|^2 over the first axis."""
    squares = sum_first(torch.view_as_real(waves).square())
    return squares[..., 0] + squares[..., 1]
