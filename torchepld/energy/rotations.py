"""The dipoles of a state, and the state turned in spin space.

A state is (components, ..., sites), and starts with the amplitudes. Any further components are not turned. J stands for
the generators of a site's rotations, which are its spin matrices if it is a spin.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..algebra.ordered import sum_last
from ..algebra.site_space import rotation_vector, turning_unitary
from .system import System
from .values import Values

NO_DIPOLE = 1e-5  # a shorter one has no direction worth speaking of


def has_spins(system: System) -> bool:
    """Whether a rotation of the spins acts on any site."""
    return any(space.turns for space in system.spaces)


def _by_sublattice(system: System, matrices: list[np.ndarray | None], leading: tuple[int, ...]) -> Tensor:
    """(sublattices, *leading, N, N): each site's matrices, padded with zeros to the largest N. None gives zeros."""
    padded = np.zeros((len(matrices), *leading, system.levels, system.levels), complex)
    for sublattice, of_site in enumerate(matrices):
        if of_site is not None:
            levels = of_site.shape[-1]
            padded[sublattice, ..., :levels, :levels] = of_site
    return torch.from_numpy(padded)


def generators(system: System) -> Tensor:
    """(sublattices, 3, N, N): what turns each site's amplitudes; 0 for a site that does not turn."""
    return _by_sublattice(system, [space.generators for space in system.spaces], (3,))


def _amplitudes_by_cell(system: System, state: Tensor) -> Tensor:
    """(..., cells, sublattices, N): the complex amplitudes c."""
    return system.layout.complex_amplitudes(state).unflatten(-2, (-1, len(system.sites)))


def _applied(matrices: Tensor, c: Tensor) -> Tensor:
    """(..., N, N) times (..., N). Unlike a matrix product, this rounds alike in every batch."""
    return (matrices * c[..., None, :]).sum(-1)


def dipoles(system: System, state: Tensor, values: Values | None = None) -> np.ndarray:
    """(members, sites, 3): <S>. It is 0 where there is no spin, and at a vacancy if `values` are given."""
    matrices = _by_sublattice(system, [space.dipole for space in system.spaces], (3,)).to(state.device)
    c = _amplitudes_by_cell(system, state.detach())
    components = [(c.conj() * _applied(matrix, c)).sum(-1).real for matrix in matrices.unbind(1)]
    spins = torch.stack(components, -1).flatten(-3, -2)
    if values is not None and system.occupancy:
        spins = spins * values[system.occupancy].detach()[..., None]
    return spins.cpu().numpy()


def turned_by(system: System, state: Tensor, angles: Tensor, part_of_site: Tensor | None = None) -> Tensor:
    """exp(-i angles . J) c on every site.

    Args:
        system: The model.
        state: (components, ..., sites).
        angles: (..., 3), rotation vectors whose axes broadcast with the state's middle ones. Or (members, parts, 3).
        part_of_site: (members, sites), if each part of the lattice has a rotation vector of its own.
    """
    angles = angles.to(state.device)[..., None, :]  # the same on every sublattice
    unitary = turning_unitary(generators(system).to(state.device), angles)  # (..., sublattices, N, N)
    c = _amplitudes_by_cell(system, state)
    if part_of_site is None:
        unitary = unitary[..., None, :, :, :]  # the same in every cell
    else:
        members, _, sublattices, _ = c.shape
        member = torch.arange(members, device=state.device)[:, None, None]
        sublattice = torch.arange(sublattices, device=state.device)
        unitary = unitary[member, part_of_site.view(members, -1, sublattices), sublattice]
    levels = torch.tensor([space.levels for space in system.spaces])
    exists = torch.arange(system.levels) < levels[:, None]  # (sublattices, N)
    c = _applied(unitary, c) * exists.to(state.device)  # rounding must leave nothing in the levels that a site lacks
    return system.layout.with_amplitudes(state, c.flatten(-3, -2))


def turned(system: System, state: Tensor, rotation: np.ndarray) -> Tensor:
    """The state whose dipoles are those of `state` times det(R) R, for the (..., 3, 3) Cartesian `rotation` R."""
    return turned_by(system, state, torch.tensor(rotation_vector(rotation)))


def _torque_terms(system: System, state: Tensor, gradient: Tensor) -> Tensor:
    """(3, members, cells, sublattices, N): each amplitude's part of dH/d angle.

    A small turn changes c by -i J c d angle. With the gradient written as the complex vector dH/d Re c + i dH/d Im c,
    that changes the energy by Im <gradient, J c> d angle.
    """
    c = _amplitudes_by_cell(system, state)
    slope = _amplitudes_by_cell(system, gradient)
    matrices = generators(system).to(state.device).unbind(1)
    return torch.stack([(slope.conj() * _applied(matrix, c)).imag for matrix in matrices])


def torque(system: System, state: Tensor, gradient: Tensor) -> Tensor:
    """(3, members, 1): the energy's slope under a turn of all spins together, from its `gradient` in the state."""
    return sum_last(_torque_terms(system, state, gradient).flatten(2))[..., None]


def site_torques(system: System, state: Tensor, gradient: Tensor) -> Tensor:
    """(3, members, sites): the same for a turn of each spin alone."""
    return sum_last(_torque_terms(system, state, gradient)).flatten(2)


def time_reversed(system: System, state: Tensor) -> Tensor:
    """The state with every spin reversed. Time reversal is antiunitary: it conjugates c, and then applies a matrix."""
    reversal = _by_sublattice(system, [space.time_reversal for space in system.spaces], ()).to(state.device)
    c = _applied(reversal, _amplitudes_by_cell(system, state).conj())
    return system.layout.with_amplitudes(state, c.flatten(-3, -2))


def taken_from(system: System, state: Tensor, origins: np.ndarray) -> Tensor:
    """The state in which each site is as the like site `origins[site]` was, even if their bases differ."""
    bases = _by_sublattice(system, [space.standard_basis for space in system.spaces], ()).to(state.device)
    in_standard_basis = _applied(bases.mH, _amplitudes_by_cell(system, state))
    moved = in_standard_basis.flatten(-3, -2)[..., origins, :].view_as(in_standard_basis)
    return system.layout.with_amplitudes(state, _applied(bases, moved).flatten(-3, -2))


class Spiral(NamedTuple):
    """The copy of the magnetic cell at R is the cell itself, turned about the `axis` by 2 pi k.R."""

    k: np.ndarray  # (d,) in reciprocal lattice units
    axis: np.ndarray  # (3,)

    def angles(self, translations: np.ndarray) -> Tensor:
        """(...,): the turn of the copies at the (..., d) `translations`, in chemical cells."""
        return torch.tensor(2 * np.pi * translations @ self.k)

    def unitaries(self, system: System, sites: np.ndarray, angles: Tensor) -> Tensor:
        """(..., sites, N, N): the turns of these `sites` by the (..., sites) `angles`."""
        sublattices = sites % len(system.sites)
        return turning_unitary(generators(system)[sublattices], torch.tensor(self.axis), angles)
