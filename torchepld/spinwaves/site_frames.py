"""Small displacements of each site, and how its moments and coordinates change with them.

A site's electrons are a unit vector c of N amplitudes. Neither its length nor its phase means anything, so it can move
in 2(N - 1) real directions, its *tangents* t_p: an orthonormal basis of the vectors orthogonal to c, and i times each.
For displacements x_p along them, with v = sum_p x_p t_p, the normalised state is (c + v) / |c + v|, and

    <O> = c* O c  +  2 Re(v* O c)  +  v* (O - c* O c) v  +  ...

The term of first order gives the *slopes* of a moment, and the next its curvature. This is the classical form of the
Holstein-Primakoff expansion of SU(N) spin-wave theory.

With its M bosons a site has 2(N - 1) + 2M real *displacements*: along the tangents, then of Re a, then of Im a.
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
    """The state of some sites, with the directions in which each can move."""

    c: Tensor  # (sites, N)
    tangents: Tensor  # (sites, 2N - 2, N); 0 for those that a site of fewer levels lacks
    bosons: Tensor  # (sites, 2M): Re a, then Im a

    @classmethod
    def of(cls, system: System, y: Tensor) -> "Frames":
        """The frames of the state `y` (params, sites)."""
        c = system.layout.complex_amplitudes(y)
        orthogonal = c.new_zeros(len(c), system.levels - 1, system.levels)
        for sublattice, site in enumerate(system.sites):
            on_sublattice = slice(sublattice, None, len(system.sites))
            # The full QR decomposition of the column c is a unitary whose other columns are orthogonal to c.
            unitary, _ = torch.linalg.qr(c[on_sublattice, : site.dimension, None], mode="complete")
            orthogonal[on_sublattice, : site.dimension - 1, : site.dimension] = unitary[..., 1:].mT
        tangents = torch.cat([orthogonal, 1j * orthogonal], 1)
        return cls(c, tangents, y[system.layout.bosons].T)

    @property
    def tangent_count(self) -> int:
        """2N - 2: the electrons' displacements, after which the bosons' begin."""
        return self.tangents.shape[1]

    def moved(self, displacements: Tensor) -> "Frames":
        """The frames after the (sites, displacements), to first order in them."""
        along_tangents, boson_shift = displacements.split([self.tangent_count, self.bosons.shape[1]], 1)
        step = (along_tangents[..., None] * self.tangents).sum(1)
        # Parallel transport: each tangent tilts towards -c by just enough to stay orthogonal to c + step.
        overlaps = (self.tangents * step.conj()[:, None]).sum(-1, keepdim=True)
        tangents = self.tangents - overlaps * self.c[:, None]
        return Frames(self.c + step, tangents, self.bosons + boson_shift)

    def turned(self, unitaries: Tensor) -> "Frames":
        """The frames with the electrons turned by the `unitaries` (sites, N, N)."""
        c = (unitaries @ self.c[..., None])[..., 0]
        return Frames(c, self.tangents @ unitaries.mT, self.bosons)

    def select(self, sites: np.ndarray) -> "Frames":
        """The frames of these `sites`, which may repeat."""
        return Frames(self.c[sites], self.tangents[sites], self.bosons[sites])

    def state(self) -> Tensor:
        """(params, sites): the state, without the tangents."""
        return torch.cat([self.c.real, self.c.imag, self.bosons], 1).T


def moment_matrices(system: System, components: Sequence[Component]) -> Tensor:
    """(components, N, N): the operator of each moment. It is 0 for the constant presence, and for what is no moment."""
    matrices = np.zeros((len(components), system.levels, system.levels), complex)
    for index, component in enumerate(components):
        if component.kind == MOMENT and component != PRESENCE:
            matrices[index] = system.operators[component.number]
    return torch.tensor(matrices)


def moments(c: Tensor, matrices: Tensor, components: Sequence[Component]) -> Tensor:
    """(..., components): c* O c for the amplitudes (..., N) and the `moment_matrices`, with 1 for the presence."""
    is_presence = torch.tensor([component == PRESENCE for component in components])
    return torch.einsum("...a,xab,...b->...x", c.conj(), matrices, c).real + is_presence


def expansion(
    system: System, frames: Frames, components: Sequence[Component], fields: Mapping[int, Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """The values z (sites, components) of the `components`, and their slopes (sites, components, displacements).

    `fields` gives each long-range field (sites,) by its number. They are held fixed here, and so have no slope.
    """
    matrices = moment_matrices(system, components)
    # A boson's component is one of the displacements itself, so its slope is a row with a single 1.
    boson_slopes = frames.bosons.new_zeros(len(components), frames.bosons.shape[1])
    for index, (kind, slot) in enumerate(components):
        if kind == REAL:
            boson_slopes[index, slot] = 1
        elif kind == IMAG:
            boson_slopes[index, system.modes + slot] = 1

    z = moments(frames.c, matrices, components) + frames.bosons @ boson_slopes.T
    if fields:
        zero = torch.zeros_like(z[:, 0])
        z = z + torch.stack([fields[number] if kind == FIELD else zero for kind, number in components], 1)
    moment_slopes = 2 * torch.einsum("spa,xab,sb->sxp", frames.tangents.conj(), matrices, frames.c).real
    return z, torch.cat([moment_slopes, boson_slopes.expand(len(z), -1, -1)], 2)


def curvature_in_field(system: System, frames: Frames, components: Sequence[Component], field: Tensor) -> Tensor:
    """(sites, displacements, displacements): the Hessian of field . z, for a fixed `field` (sites, components).

    With the mean-field Hamiltonian h = sum of field * O, it is 2 Re(t_p* (h - <h>) t_q): the cost of exciting a site
    out of its state. The bosons' components are linear in the displacements, and add nothing.
    """
    mean_field = torch.einsum("sx,xab->sab", field + 0j, moment_matrices(system, components))
    mean_energy = torch.einsum("sa,sab,sb->s", frames.c.conj(), mean_field, frames.c).real
    excitation = mean_field - mean_energy[:, None, None] * torch.eye(system.levels)
    curvature = 2 * (frames.tangents.conj() @ excitation @ frames.tangents.mT).real
    boson_count = frames.bosons.shape[1]
    return torch.nn.functional.pad(curvature, (0, boson_count, 0, boson_count))


def operator_slopes(system: System, frames: Frames, operators: Sequence[SiteOperator]) -> Tensor:
    """(operators, sites, displacements): the gradient of one-site operators, for the frames of the cell's own sites."""
    components = _components_in(operators)
    z, slopes = expansion(system, frames, components)
    sublattices = len(system.sites)
    z = z.unflatten(0, (-1, sublattices))  # (cells, sublattices, components)
    slopes = slopes.unflatten(0, (-1, sublattices))  # (cells, sublattices, components, displacements)

    gradients = slopes.new_zeros(len(operators), len(slopes), sublattices, slopes.shape[3])
    for number, operator in enumerate(operators):
        for sublattice, polynomial in operator.items():
            for monomial, prefactor in polynomial.items():
                if any(variable.site != (sublattice, system.origin) for variable in monomial):
                    raise InputError("modes.channels", "an operator reaches beyond its site. Use one-site operators.")
                # The product rule: the slope of each factor in turn, times the values of the others.
                factors = [components.index(variable.component) for variable in monomial]
                for position, factor in enumerate(factors):
                    other_factors = factors[:position] + factors[position + 1 :]
                    other_values = [z[:, sublattice, other, None] for other in other_factors]
                    slope = prefactor * slopes[:, sublattice, factor]
                    gradients[number, :, sublattice] += functools.reduce(torch.mul, other_values, slope)
    return gradients.flatten(1, 2)


def _components_in(operators: Sequence[SiteOperator]) -> list[Component]:
    """Those that the `operators` read, and in any case the presence."""
    used = {PRESENCE}
    for operator in operators:
        for polynomial in operator.values():
            for monomial in polynomial:
                used.update(variable.component for variable in monomial)
    return sorted(used)
