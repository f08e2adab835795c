"""Wave vectors in reciprocal lattice units, and the equal-time structure factors at them.

A wave vector is *allowed* if its wave fits the lattice along every periodic direction. A run can measure only those.
Along an open direction, and for linear modes, any wave vector will do.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..algebra import inputs
from ..crystal.grid import chemical_wave_vector, grid_wave_vector, is_skewed
from ..crystal.lattice import Lattice
from ..energy.system import System
from ..energy.values import Values
from ..errors import InputError
from .channels import Probe, is_probe, part_names, read_channels
from .transform import Transform

# A wave vector this close to an allowed one is taken for it, so that 1/3 may be written as 0.333333.
ON_GRID = 1e-6
# The largest index of a wave vector. One beyond it is a mistake of units, and its phases would lose their digits.
MAX_ZONE = 1e6


def read_q(lattice: Lattice, value: object, key: str) -> np.ndarray:
    """(n, d): the user's wave vectors for `key`, in reciprocal lattice units. A single one may stand alone."""
    _check_index_count(lattice, value, key)
    q = inputs.rows(value, key, lattice.dimensions)
    if np.abs(q).max() > MAX_ZONE:
        raise InputError(key, f"an index of {np.abs(q).max():g} is absurd. Give reciprocal lattice units: 1 is a zone.")
    return q


def _check_index_count(lattice: Lattice, value: object, key: str) -> None:
    """Refuse wave vectors that were written for another number of dimensions. Other faults are `inputs.rows`'s."""
    dimensions = lattice.dimensions
    entries = [inputs.listed(entry) for entry in inputs.items(value)]
    counts = {len(entry) for entry in entries if isinstance(entry, list)}
    if not counts:  # a flat list is one wave vector, but on a chain each of its numbers is one
        counts = {len(entries) if dimensions > 1 else 1}
    if len(counts) != 1:
        return
    count = counts.pop()
    if count == dimensions or not 0 < count <= 3:
        return
    advice = f"Give {dimensions}, as in {[0.5, 0, 0][:dimensions]}."
    if count > dimensions:
        advice += " For a Q that leaves the lattice, give it three vectors, with size 1 along the new ones."
    directions = "one direction" if dimensions == 1 else f"{dimensions} directions"
    raise InputError(key, f"the lattice has {directions}, but this wave vector has {count}. {advice}")


def nearest_allowed(lattice: Lattice, q: np.ndarray) -> np.ndarray:
    """(n, d): each of `q` rounded to an allowed wave vector. On a skewed lattice another one may be nearer still."""
    turns = grid_wave_vector(lattice, q)
    rounded = np.round(turns * lattice.size) / lattice.size
    return chemical_wave_vector(lattice, np.where(lattice.periodic, rounded, turns))


def is_allowed(lattice: Lattice, q: np.ndarray) -> np.ndarray:
    """(n,): which of the wave vectors (n, d) fit the periodic directions."""
    return np.abs(q - nearest_allowed(lattice, q)).max(1) <= ON_GRID


def allowed(lattice: Lattice, value: object, key: str) -> np.ndarray:
    """(n, d): the user's wave vectors for `key`, made exact. Each must fit the periodic directions."""
    q = read_q(lattice, value, key)
    nearest = nearest_allowed(lattice, q)
    misfits = np.flatnonzero(~is_allowed(lattice, q))
    if len(misfits):
        raise InputError(key, _not_allowed_message(lattice, q[misfits[0]], nearest[misfits[0]]))
    return nearest


def _not_allowed_message(lattice: Lattice, q: np.ndarray, nearest: np.ndarray) -> str:
    """Says that `q` (d,) is not allowed, and offers `nearest` in fractions that can be pasted into a run file."""
    if is_skewed(lattice):
        denominators = [math.lcm(*lattice.size)] * lattice.dimensions
        size = lattice.supercell.tolist()
        offer = "An allowed one nearby"
    else:
        denominators = list(lattice.size)
        size = list(lattice.size)
        offer = "The nearest allowed"
    indices = []
    for index, denominator, periodic in zip(nearest, denominators, lattice.periodic):
        indices.append(f'"{round(index * denominator)}/{denominator}"' if periodic else f"{index:g}")
    return (
        f"q = {q.tolist()} is not allowed on a periodic lattice of size {size}. "
        f"{offer} is [{', '.join(indices)}]; use it, or change lattice.size."
    )


def steps_between(lattice: Lattice, start: np.ndarray, end: np.ndarray) -> int:
    """Into how many steps the allowed wave vectors cut the line between two of them, each (d,)."""
    grid_steps = grid_wave_vector(lattice, end - start) * lattice.size
    # A line between two points of an integer grid meets the grid as often as the greatest common divisor says.
    return max(1, math.gcd(*(round(step) for step in grid_steps)))


def distance_along(vectors: np.ndarray, q: np.ndarray) -> np.ndarray:
    """(n,): the Cartesian length travelled along `q` (n, d), on a lattice with these `vectors`."""
    reciprocal_vectors = 2 * np.pi * np.linalg.pinv(vectors).T
    legs = np.linalg.norm(np.diff(q, axis=0) @ reciprocal_vectors, axis=1)
    return np.concatenate([[0], np.cumsum(legs)])


def mirror_partners(lattice: Lattice, probe: Probe, q: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """(n,): for each wave vector, an earlier one whose spectrum is its mirror image in omega, or else its own index.

    A real field has S(-q, omega) = S(q, -omega), so a run need follow only one of such a pair. `q` (n, d) and `Q`
    (n, 3) are the same wave vectors, in reciprocal lattice units and in space.
    """
    index = np.arange(len(q))
    if probe is None or is_probe(probe, "tensor"):  # a is complex, and the tensor's imaginary parts change sign
        return index

    # The wave vectors and then their opposites get labels, which are equal where the spectra are. Rounding sees to it
    # that the last digits do not part them.
    if isinstance(probe, str):  # these depend on Q itself, as a neutron's factors do
        labels = (np.concatenate([Q, -Q]) * np.abs(lattice.vectors).max()).round(9)
    else:
        labels = np.concatenate([q, -q]).round(12)
        if len(lattice.basis) == 1:  # with a basis, the sublattices' phases would differ from zone to zone
            labels = (labels % 1).round(12)
    _, first_with_label, label_index = np.unique(labels + 0.0, axis=0, return_index=True, return_inverse=True)
    first_same, first_opposite = first_with_label[label_index.ravel()].reshape(2, -1)
    # The partner must be followed itself. It is, if no wave vector equal to this one comes before it.
    has_partner = (first_opposite < index) & (first_opposite <= first_same)
    return np.where(has_partner, first_opposite, index)


class StaticFactors:
    """The equal-time structure factors |x(q)|^2 that a run records.

    Args:
        system: The model.
        q: The user's `record.q`. With None nothing is measured.
        channels: The user's `record.channels`.
        device: That of the states.
        dtype: The real type of the states.

    Attributes:
        names: The columns, by channel, then by part, then by wave vector.
    """

    def __init__(self, system: System, q: object, channels: object, device: torch.device, dtype: torch.dtype) -> None:
        self.occupancy = system.occupancy
        self.names: list[str] = []
        self.transforms: list[Transform] = []
        if q is None:
            return
        wave_vectors = allowed(system.lattice, q, "record.q")
        for name, probe in read_channels(system, channels, "record.channels").items():
            self.transforms.append(Transform(system, probe, wave_vectors, device, dtype))
            for part in part_names(name, probe):
                self.names += [f"{part}_q{number}" for number in range(len(wave_vectors))]

    def __call__(self, y: Tensor, values: Values | None = None) -> dict[str, Tensor]:
        """From (params, frames, members, sites) to each column's (frames, members). `values` give the vacancies."""
        occupancy = values[self.occupancy] if values and self.occupancy else None
        columns: list[Tensor] = []
        for transform in self.transforms:
            for part in transform.products(transform(y, occupancy)):  # (frames, members, q)
                columns.extend(part.unbind(-1))
        return dict(zip(self.names, columns))
