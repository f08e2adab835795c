"""Wave vectors in reciprocal lattice units, and the equal-time structure factors at them."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra import inputs
from ..crystal.grid import chemical_wave_vector, grid_wave_vector, is_skewed
from ..crystal.lattice import Lattice
from ..energy.system import System
from ..energy.values import Values
from ..errors import InputError
from .channels import is_probe, part_names, read_channels
from .transform import Transform

ON_GRID = 1e-6
FARTHEST_ZONE, MOST_WAVE_VECTORS = 1e6, 2**22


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


class StaticFactors:
    """The equal-time structure factors that `record.q` and `record.channels` ask for, under the column `names`."""

    def __init__(self, system: System, q: Any, channels: Any, device: torch.device, dtype: torch.dtype) -> None:
        self.occupancy = system.occupancy
        self.names: list[str] = []
        self.transforms: list[Transform] = []
        if q is not None:
            q = allowed(system.lattice, q, "record.q")
            for name, probe in read_channels(system, channels, "record.channels").items():
                self.transforms.append(Transform(system, probe, q, device, dtype))
                self.names += [f"{part}_q{n}" for part in part_names(name, probe) for n in range(len(q))]

    def __call__(self, y: Tensor, values: Values | None = None) -> dict[str, Tensor]:
        """From (params, frames, members, sites) to each column's (frames, members)."""
        occupancy = values[self.occupancy] if values and self.occupancy else None
        parts = (part for transform in self.transforms for part in transform.products(transform(y, occupancy)))
        return dict(zip(self.names, (at_q for part in parts for at_q in part.unbind(-1))))
