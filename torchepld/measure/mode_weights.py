"""What each channel sees of the linear modes: x(q) = sum_j exp(-i q.r_j) x_j / sqrt(sites), for one quantum."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..crystal.grid import cell_coordinates
from ..terms.site import groups
from .domains import Domain
from .linear_batch import Linear
from .modes import Solution, quanta_form, solve
from .neutron import TENSOR_PARTS, magnetic_amplitudes, reduced, tensor_parts
from .wavevectors import phonon_positions

UNEQUAL = (5**0.5 - 1) / 2  # each channel counts this much less than the last in telling degenerate modes apart


class Lines(NamedTuple):
    """The modes at some wave vectors. Tensors are (q, places), and 0 at places that hold no mode."""

    omega: Tensor
    width: Tensor
    weights: dict[str, Tensor]  # by column; 0 for a mode that holds no quanta
    magnon_share: Tensor
    present: Tensor
    quantised: Tensor
    stable: Tensor  # (q,)


def columns_of(name: str, channel: Any) -> list[str]:
    """The names of a channel's weights."""
    if not _is(channel, "tensor"):
        return [name]
    return [part if name == "tensor" else f"{name}_{part}" for part in TENSOR_PARTS]


def _is(channel: Any, name: str) -> bool:
    return isinstance(channel, str) and channel == name


def _phases(linear: Linear, q: np.ndarray, basis: np.ndarray) -> Tensor:
    """(q, ..., sites) for the fractional positions `basis` (..., sublattices, d)."""
    lattice = linear.system.lattice
    positions = cell_coordinates(lattice)[:, None] + basis[..., None, :, :]
    angles = np.moveaxis(positions @ q.T, -1, 0).reshape(len(q), *basis.shape[:-2], -1)
    return torch.tensor(np.exp(-2j * np.pi * angles) / np.sqrt(lattice.sites))


def probe(linear: Linear, channel: Any, Q: np.ndarray) -> Tensor:
    """(q, components, n): the channel's Fourier components at the Cartesian `Q`, per coordinate."""
    system, lattice = linear.system, linear.system.lattice
    q = reduced(lattice.vectors, Q)
    if channel is None:
        return torch.einsum("qxs,qxsn->qxn", _phases(linear, q, phonon_positions(system)), linear.phonons(q))
    phases = _phases(linear, q, lattice.basis)
    slopes = linear.slopes(groups(system.site)["S"] if isinstance(channel, str) else channel)
    if _is(channel, "neutron"):
        seen = torch.tensor(magnetic_amplitudes(system, Q)).repeat(1, lattice.cells, 1, 1) * phases[..., None, None]
        rows = torch.einsum("qsax,xsn->qan", seen, slopes)
    else:
        rows = torch.einsum("qs,xsn->qxn", phases, slopes)
    return torch.nn.functional.pad(rows, (0, linear.size - linear.electrons))


def magnon_share(linear: Linear, form: Tensor, solution: Solution) -> Tensor:
    """(q, places): the part of each mode's quantum that the electrons hold."""
    quanta = (solution.vectors.conj() * (quanta_form(form) @ solution.vectors)).real
    return quanta[:, : linear.electrons].sum(1) / torch.where(solution.quantised, quanta.sum(1), 1)


def find_lines(linear: Linear, channels: Mapping[str, Any], Q: np.ndarray, flat: float, domain: Domain) -> Lines:
    """The modes of one `domain` of the state, at the Cartesian (n, 3) `Q`. See `solve` for `flat`."""
    Q = domain.seen_from_original(Q)
    hessian, form = linear.matrices(reduced(linear.system.lattice.vectors, Q))
    probes = [probe(linear, channel, Q) for channel in channels.values()]
    together = torch.cat([UNEQUAL**number * rows.detach() for number, rows in enumerate(probes)], 1)
    solution = solve(hessian, form, linear.stiffness, flat, together)
    weights: dict[str, Tensor] = {}
    for (name, channel), rows in zip(channels.items(), probes):
        waves = (rows @ solution.vectors).movedim(1, 0) * domain.share**0.5
        if _is(channel, "tensor"):
            weights |= zip(columns_of(name, channel), tensor_parts(domain.turn_spins(waves)))
        else:
            weights[name] = (waves.real.square() + waves.imag.square()).sum(0)
    frequencies = solution.frequencies * solution.present
    share = magnon_share(linear, form, solution)
    return Lines(frequencies.real + 0.0, 0.0 - frequencies.imag, weights, share, *solution[2:])
