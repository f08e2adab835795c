"""Small displacements of each site, and how its moments and coordinates change with them.

A site has `2(N - 1) + 2M` real displacements: along the tangents of its amplitudes, then of Re a and Im a.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..energy.polynomial import FIELD, IMAG, MOMENT, PRESENCE, REAL, Component
from ..energy.system import SiteOperator, System
from ..errors import InputError


class Frames(NamedTuple):
    """The state of some sites. Tangents that a site of fewer levels lacks are 0."""

    c: Tensor  # (sites, N)
    tangents: Tensor  # (sites, 2N - 2, N)
    bosons: Tensor  # (sites, 2M)

    @classmethod
    def of(cls, system: System, y: Tensor) -> "Frames":
        """From a state (params, sites)."""
        levels, width = system.levels, len(system.sites)
        c = system.layout.complex_amplitudes(y)
        across = c.new_zeros(len(c), levels - 1, levels)
        for sublattice, site in enumerate(system.sites):
            own = c[sublattice::width, : site.dimension, None]
            complement = torch.linalg.qr(own, mode="complete")[0][..., 1:]
            across[sublattice::width, : site.dimension - 1, : site.dimension] = complement.mT
        return cls(c, torch.cat([across, 1j * across], 1), y[system.layout.bosons].T)

    def moved(self, displacements: Tensor) -> "Frames":
        """To first order in the (sites, displacements)."""
        along, shift = displacements.split([self.tangents.shape[1], self.bosons.shape[1]], 1)
        step = (along[..., None] * self.tangents).sum(1)
        tangents = self.tangents - (self.tangents * step.conj()[:, None]).sum(-1, keepdim=True) * self.c[:, None]
        return Frames(self.c + step, tangents, self.bosons + shift)

    def turned(self, unitaries: Tensor) -> "Frames":
        """By (sites, N, N)."""
        return Frames((unitaries @ self.c[..., None])[..., 0], self.tangents @ unitaries.mT, self.bosons)

    def select(self, sites: np.ndarray) -> "Frames":
        return Frames(*(part[sites] for part in self))

    def state(self) -> Tensor:
        """(params, sites)."""
        return torch.cat([self.c.real, self.c.imag, self.bosons], 1).T


def moment_matrices(system: System, components: Sequence[Component]) -> Tensor:
    """(components, N, N); 0 for what is no moment."""
    zero = np.zeros((system.levels, system.levels))
    matrices = [system.operators[number] if kind == MOMENT and number else zero for kind, number in components]
    return torch.tensor(np.array(matrices, complex))


def moments(c: Tensor, matrices: Tensor, components: Sequence[Component]) -> Tensor:
    """(..., components) from (..., N), with 1 for the presence."""
    presence = torch.tensor([each == PRESENCE for each in components])
    return torch.einsum("...a,xab,...b->...x", c.conj(), matrices, c).real + presence


def expansion(
    system: System, frames: Frames, components: Sequence[Component], fields: Mapping[int, Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """The `components` (sites, components), and their slopes (sites, components, displacements)."""
    matrices, count = moment_matrices(system, components), frames.bosons.shape[1]
    picks = frames.bosons.new_zeros(len(components), count)
    for row, (kind, number) in zip(picks, components):
        if kind in (REAL, IMAG):
            row[number + system.modes * (kind == IMAG)] = 1
    z = moments(frames.c, matrices, components) + frames.bosons @ picks.T
    if fields:
        zero = torch.zeros_like(z[:, 0])
        z = z + torch.stack([fields[number] if kind == FIELD else zero for kind, number in components], 1)
    slopes = 2 * torch.einsum("spa,xab,sb->sxp", frames.tangents.conj(), matrices, frames.c).real
    return z, torch.cat([slopes, picks.expand(len(z), -1, -1)], 2)


def curvature_in_field(system: System, frames: Frames, components: Sequence[Component], field: Tensor) -> Tensor:
    """(sites, displacements, displacements): the second derivative of field . components, for a fixed `field`."""
    h = torch.einsum("sx,xab->sab", field + 0j, moment_matrices(system, components))
    level = torch.einsum("sa,sab,sb->s", frames.c.conj(), h, frames.c).real
    excited = h - level[:, None, None] * torch.eye(system.levels)
    count = frames.bosons.shape[1]
    return torch.nn.functional.pad(
        2 * (frames.tangents.conj() @ excited @ frames.tangents.mT).real, (0, count, 0, count)
    )


def operator_slopes(system: System, frames: Frames, operators: Sequence[SiteOperator]) -> Tensor:
    """(operators, sites, displacements), for the frames of the cell's own sites."""
    used = {each.component for operator in operators for part in operator.values() for term in part for each in term}
    components = sorted(used | {PRESENCE})
    z, slopes = (part.unflatten(0, (-1, len(system.sites))) for part in expansion(system, frames, components))
    found = slopes.new_zeros(len(operators), *slopes.shape[:2], slopes.shape[3])
    for number, operator in enumerate(operators):
        for sublattice, polynomial in operator.items():
            for monomial, factor in polynomial.items():
                if any(each.site != (sublattice, system.origin) for each in monomial):
                    raise InputError("modes.channels", "an operator reaches beyond its site. Use one-site operators.")
                places = [components.index(each.component) for each in monomial]
                for n, place in enumerate(places):
                    others = [z[:, sublattice, other, None] for other in places[:n] + places[n + 1 :]]
                    found[number, :, sublattice] += functools.reduce(
                        torch.mul, others, factor * slopes[:, sublattice, place]
                    )
    return found.flatten(1, 2)
