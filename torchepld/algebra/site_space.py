"""The space of one site: its levels, its dipole, and how its states turn.

The answers are the same for a built-in spin and for a user's own matrices Sx, Sy and Sz, in any basis.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .operators import chop, spin_matrices
from .site_algebra import SiteAlgebra

SAME_MATRIX = 1e-7  # relative; typed matrices with eight digits still count as a spin


@dataclass(frozen=True, eq=False)
class SiteSpace:
    """What the rest of the package needs to know of a kind of site.

    Attributes:
        algebra: How the site's operators multiply.
        dipole: (3, N, N), the matrices whose expectations are <Sx>, <Sy> and <Sz>. None if the site has no such names.
        generators: (3, N, N), the angular momentum J with which exp(-i angle n.J) turns a state. None if the dipole
            is no angular momentum, so that it is unknown how the site turns.
        berry_weight: The w in  i w dc/dt = dH/dc*. It is 1, or 2s where a spinor stands for a dipole of length s.
    """

    algebra: SiteAlgebra
    dipole: np.ndarray | None
    generators: np.ndarray | None
    berry_weight: float = 1.0

    @classmethod
    def of_spinor(cls, algebra: SiteAlgebra, spin: float) -> "SiteSpace":
        """A dipole of any length, whose direction is that of a two-component spinor."""
        return cls(algebra, 2 * spin * spin_matrices(2), spin_matrices(2), berry_weight=2 * spin)

    @property
    def levels(self) -> int:
        """N, the number of complex amplitudes."""
        return self.algebra.basis.shape[-1]

    @property
    def turns(self) -> bool:
        """Whether a rotation of the spin acts on this site."""
        return self.generators is not None

    @cached_property
    def is_one_spin(self) -> bool:
        """Whether the levels are one multiplet of J, with nothing beside the spin.

        Only then does turning the spin turn every operator. An orbital beside it would turn in a way of its own.
        """
        if self.generators is None:
            return False
        highest = np.linalg.eigvalsh(self.generators[2])[-1]
        return round(2 * highest) + 1 == self.levels

    @cached_property
    def spin(self) -> float | None:
        """The largest length of <S>, if the site has a dipole that turns."""
        if self.dipole is None or self.generators is None:
            return None
        return round(float(np.linalg.eigvalsh(self.dipole[2])[-1]), 12)

    @cached_property
    def standard_basis(self) -> np.ndarray:
        """(N, N): in its columns, the states m = s ... -s of one spin, with the usual phases. Otherwise the identity.

        Two sites that hold the same spin in different bases can be compared in this one.
        """
        if self.generators is None or not self.is_one_spin:
            return np.eye(self.levels, dtype=complex)
        Jx, Jy, Jz = self.generators
        _, eigenstates = np.linalg.eigh(Jz)
        states = [eigenstates[:, -1]]
        # The lowering operator has positive entries in the usual basis, so stepping down with it fixes the phases.
        while len(states) < self.levels:
            lowered = (Jx - 1j * Jy) @ states[-1]
            states.append(lowered / np.linalg.norm(lowered))
        return np.stack(states, axis=1)

    def rotation(self, cartesian: np.ndarray) -> np.ndarray:
        """(N, N): the U with  U S_a U* = det(R) sum_b R_ba S_b  for the (3, 3) Cartesian R, proper or not."""
        assert self.generators is not None
        vector = torch.from_numpy(rotation_vector(cartesian))
        return turning_unitary(torch.from_numpy(self.generators), vector).numpy()

    @cached_property
    def time_reversal(self) -> np.ndarray:
        """(N, N): the K for which c -> K conj(c) reverses the spin. The basis of a site that does not turn is real."""
        if self.generators is None:
            return np.eye(self.levels, dtype=complex)
        half_turn_about_y = self.rotation(np.diag([-1.0, 1.0, -1.0]))
        return chop(half_turn_about_y @ _basis_conjugation(self.generators), scale=1.0)


def angular_momentum(dipole: np.ndarray) -> np.ndarray | None:
    """(3, N, N): the J with [Jx, Jy] = i Jz and its cyclic copies of which `dipole` is a multiple, or None."""
    x, y, z = dipole
    size = np.vdot(z, z).real
    factor = np.vdot(z, -1j * (x @ y - y @ x)).real / size if size else 0.0  # [Sx, Sy] = i factor Sz
    if abs(factor) <= SAME_MATRIX * np.abs(dipole).max():
        return None
    generators = dipole / factor
    following = np.roll(generators, -1, axis=0)
    commutators = generators @ following - following @ generators
    if np.abs(commutators - 1j * np.roll(generators, -2, axis=0)).max() > SAME_MATRIX * len(z):
        return None
    return generators


def rotation_vector(cartesian: np.ndarray) -> np.ndarray:
    """(..., 3): the axis times the angle by which the (..., 3, 3) operation turns spins. Inversion leaves them."""
    from scipy.spatial.transform import Rotation

    proper = cartesian * np.sign(np.linalg.det(cartesian))[..., None, None]
    return Rotation.from_matrix(proper).as_rotvec()


def turning_unitary(generators: Tensor, vector: Tensor, angle: Tensor | float = 1.0) -> Tensor:
    """(..., N, N): exp(-i angle vector.J), which is differentiable in the angle.

    Args:
        generators: (..., 3, N, N), the J.
        vector: (..., 3), the axis of the turn. Its length multiplies the angle.
        angle: (...,), in radians.
    """
    along_axis = (vector[..., None, None] * generators).sum(-3)
    projections, states = torch.linalg.eigh(along_axis)
    if isinstance(angle, Tensor):
        angle = angle[..., None]
    phases = torch.exp(-1j * angle * projections)
    return states * phases[..., None, :] @ states.mH


def _basis_conjugation(generators: np.ndarray) -> np.ndarray:
    """(N, N): a unitary V for which V conj(J) V* = (Jx, -Jy, Jz).

    In the usual basis, where Jy is imaginary and the others are real, it is the identity.
    """
    levels = generators.shape[-1]
    identity = np.eye(levels, dtype=complex)
    wanted = generators * np.array([1, -1, 1])[:, None, None]
    if np.abs(generators.conj() - wanted).max() <= SAME_MATRIX:
        return identity
    # V conj(J) - wanted V = 0 is linear in the entries of V, and the unitary factor of any regular solution solves it.
    equations = np.concatenate(
        [np.kron(identity, J.conj().T) - np.kron(W, identity) for J, W in zip(generators, wanted)]
    )
    _, sizes, rows = np.linalg.svd(equations, full_matrices=False)
    solutions = rows[sizes < 1e-4].conj()
    generic = np.random.default_rng(0).normal(size=len(solutions)) @ solutions
    left, _, right = np.linalg.svd(generic.reshape(levels, levels))
    return left @ right
