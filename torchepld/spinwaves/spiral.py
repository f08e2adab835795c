"""The search for a single-q spiral.

If no turn of all spins about some axis changes a model's energy, each copy of the magnetic cell may be the one before,
turned by any angle. The energy per cell is then a function of one cell's amplitudes and of the wave vector k.
Minimising over both gives an incommensurate spiral or cone exactly, which no finite cell could hold.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..energy.hamiltonian import CPU
from ..energy.parts import uncoupled_directions
from ..energy.rotations import Spiral, generators, has_spins
from ..energy.sweep import Members
from ..energy.system import System
from ..energy.values import Values
from ..states.lbfgs import Lbfgs
from ..states.minimiser import MAX_ITERATIONS, MAX_MOVE
from ..states.search import ENOUGH_FINDS, SAME_ENERGY
from .hessian import UnwrappedCell
from .site_frames import Frames, moment_matrices, moments, operator_slopes

# After so many starts the search gives up waiting for several to agree, unless more were asked for.
MAX_STARTS = 64
# L-BFGS stops at this slope. It judges steps by the energy, whose changes are then lost in rounding.
CONVERGED_SLOPE = 1e-8
# It also stops if its steps have been cut to this share of their length without going downhill.
MIN_STEP_LENGTH = 1e-8
# A step may raise the energy by this share, since near the minimum that is only rounding.
ENERGY_ROUNDING = 1e-15
# Newton's method then converges quadratically, so a few steps reach rounding.
NEWTON_STEPS = 3
# It ignores directions below this share of the largest curvature: each site's norm and phase, and the turn of all.
NEWTON_FLAT = 1e-6
# A torque, or a change of the friction, below this relative size is rounding, and breaks no symmetry.
SYMMETRIC = 1e-9
# The random states whose torques are measured. Three would span all axes, and more make that safe.
TORQUE_SAMPLES = 6
# A unit vector along no direction that a model is likely to single out
GENERIC_AXIS = (0.36, 0.48, 0.8)


class SpiralState(NamedTuple):
    """The lowest spiral that a search found."""

    spiral: Spiral
    c: Tensor  # (sites, N), of the cell at the origin
    energy: float  # per site
    residual: float  # the largest relative force left
    starts: int  # the minimisations made
    found: int  # how many of them reached this energy


class _LocalMinimum(NamedTuple):
    energy: float  # per site, in units of the usual force
    variables: np.ndarray


def why_no_spiral(system: System) -> str:
    """What keeps a model from having a spiral searched for. It is empty if nothing does."""
    if not has_spins(system) or not any(system.lattice.periodic):
        return "a spiral needs spins, and a periodic direction"
    if system.modes or system.long_range or (system.friction and not _friction_is_isotropic(system)):
        return "a spiral takes no phonons, no dipoles, and only isotropic friction"
    return ""


def _turns_about(axis: np.ndarray, system: System, sites: np.ndarray, angles: Tensor) -> Tensor:
    """(sites, N, N): the unitaries that turn these `sites` about the `axis` by the (sites,) `angles`."""
    return Spiral(np.zeros(0), axis).unitaries(system, sites, angles)  # with the angles given, k plays no part


def _friction_is_isotropic(system: System) -> bool:
    """Whether the friction is the same in every turned copy of a cell. A random state and a generic turn test it."""
    sites = system.lattice.sites
    y = torch.tensor(np.random.default_rng(0).normal(size=(system.layout.amplitude_count, sites)))
    frames = Frames.of(system, y / y.norm(dim=0))
    one_radian = torch.ones(sites).double()
    turned_frames = frames.turned(_turns_about(np.array(GENERIC_AXIS), system, np.arange(sites), one_radian))
    for term in system.friction:
        slopes = operator_slopes(system, frames, term.operators)
        turned_slopes = operator_slopes(system, turned_frames, term.operators)
        friction = torch.einsum("xsp,xsq->spq", slopes, slopes)
        turned_friction = torch.einsum("xsp,xsq->spq", turned_slopes, turned_slopes)
        if (friction - turned_friction).abs().max() > SYMMETRIC * friction.abs().max():
            return False
    return True


class SpiralEnergy:
    """The energy of one member's spirals, and its minimisation.

    The *variables* are one vector: Re c and then Im c of all sites, not normalised, and last the spiral's angle per
    magnetic cell, in radians, along each periodic direction.

    Args:
        cell: The energy of the magnetic cell.
        member: The one member whose parameters apply.
        seed: That of the random states.

    Attributes:
        axis: (3,), the axis of the model's symmetry. If it is None, there are no spirals.
        scale: The size of a usual force, which is the unit of energy here.
    """

    def __init__(self, cell: UnwrappedCell, member: Members, seed: int) -> None:
        system = cell.system
        lattice = system.lattice
        self.cell = cell
        self.system = system
        self.random = np.random.default_rng(seed)
        self.strengths = cell.strengths(Values(member, CPU, torch.float64, detached=True))
        self.matrices = moment_matrices(system, cell.components)
        levels = np.array([system.sites[site % len(system.sites)].dimension for site in cell.sites])
        self.has_level = torch.tensor(np.arange(system.levels) < levels[:, None])  # (nodes, N)
        # (periodic directions, d): the magnetic cell's reciprocal vectors. They take turns per cell to a wave vector.
        self.reciprocal = np.linalg.inv(lattice.supercell).T[list(lattice.periodic)]
        self.uncoupled = uncoupled_directions(system, member)
        self.axis, self.scale = self._find_symmetry()

    def __call__(self, variables: Tensor) -> Tensor:
        """The energy per site, in units of `scale`."""
        assert self.axis is not None
        c, radians = self._unpacked(variables)
        node_angles = torch.tensor(self.cell.shifts @ self.reciprocal.T) @ radians
        unitaries = _turns_about(self.axis, self.system, self.cell.sites, node_angles)
        node_amplitudes = (unitaries @ c[self.cell.sites, :, None])[..., 0]
        return self._energy_of_nodes(node_amplitudes) / (self.scale * len(c))

    def lowest(self, starts: int, hint: np.ndarray | None) -> SpiralState:
        """The best of at least `starts` minima, the first of which begins at the wave vector `hint` (d,)."""
        assert self.axis is not None
        minima = [self._descend(hint)]
        while True:
            best = min(minima, key=lambda minimum: minimum.energy)
            finds = sum(minimum.energy < best.energy + SAME_ENERGY for minimum in minima)
            if len(minima) >= starts and (finds >= ENOUGH_FINDS or len(minima) >= MAX_STARTS):
                break
            minima.append(self._descend(None))

        variables = self._polished(best.variables)
        energy, gradient = self._energy_and_gradient(variables)
        c, radians = self._unpacked(torch.tensor(variables))
        k = radians.numpy() / (2 * np.pi) @ self.reciprocal
        residual = float(np.abs(gradient).max() * len(c))  # the gradient is that of the energy per site
        return SpiralState(Spiral(k, self.axis), c, energy * self.scale, residual, len(minima), finds)

    def _energy_of_nodes(self, c: Tensor) -> Tensor:
        """(...,): the energy of the whole cell, if its nodes have the amplitudes `c` (..., nodes, N)."""
        return self.cell.energy(moments(c, self.matrices, self.cell.components), self.strengths)

    def _find_symmetry(self) -> tuple[np.ndarray | None, float]:
        """The axis about which no state feels a torque, if there is one, and the size of a usual force.

        The total torque on a few random states is measured. An axis of symmetry is at right angles to all of those, so
        it is a singular vector of theirs whose singular value vanishes.
        """
        normals = torch.tensor(self.random.normal(size=(TORQUE_SAMPLES, *self.has_level.shape, 2)))
        c = torch.view_as_complex(normals) * self.has_level  # (samples, nodes, N)
        c = (c / c.norm(dim=-1, keepdim=True)).requires_grad_()
        with torch.enable_grad():
            (force,) = torch.autograd.grad(self._energy_of_nodes(c).sum(), c)
        spin_matrices = generators(self.system)[self.cell.sites % len(self.system.sites)]
        torques = torch.einsum("nsa,sxab,nsb->nx", force.conj(), spin_matrices, c.detach()).imag.numpy()
        mean_square_force = float(force.abs().square().sum((1, 2)).mean() / self.system.lattice.sites)
        scale = mean_square_force**0.5 or 1.0

        _, singular_values, axes = np.linalg.svd(torques)
        is_free = singular_values < SYMMETRIC * scale
        if not is_free.any():
            return None, scale
        if is_free.all():  # an isotropic model, in which any axis serves
            return np.eye(3)[2], scale
        # The sign of a singular vector is arbitrary, so its largest component is made positive.
        axis = axes[2]
        return axis * np.sign(axis[np.abs(axis).argmax()]), scale

    def _unpacked(self, variables: Tensor) -> tuple[Tensor, Tensor]:
        """The normalised amplitudes (sites, N), and the radians per cell (periodic directions,)."""
        sites = self.system.lattice.sites
        directions = len(self.reciprocal)
        real, imag = variables[:-directions].view(2, sites, -1)
        c = torch.complex(real, imag) * self.has_level[:sites]
        inverse_norm = (c.real.square() + c.imag.square()).sum(1, keepdim=True).rsqrt()
        return c * inverse_norm, variables[-directions:]

    @torch.enable_grad()
    def _energy_and_gradient(self, variables: np.ndarray) -> tuple[float, np.ndarray]:
        leaf = torch.tensor(variables, requires_grad=True)
        energy = self(leaf)
        return energy.item(), torch.autograd.grad(energy, leaf)[0].numpy()

    def _random_variables(self, k: np.ndarray | None) -> np.ndarray:
        """A random state, whose wave vector is `k` (d,) if that is given."""
        turns = self.random.random(len(self.reciprocal)) if k is None else self._turns_per_cell(k)
        turns = self._without_uncoupled(turns)
        normals = self.random.normal(size=2 * self.system.lattice.sites * self.system.levels)
        amplitudes = normals / self.system.layout.amplitude_count**0.5  # each site's norm is about 1
        return np.append(amplitudes, 2 * np.pi * turns)

    def _descend(self, k: np.ndarray | None) -> _LocalMinimum:
        """The minimum that L-BFGS finds below a random state, whose wave vector is `k` (d,) if that is given."""

        def evaluate(point: Tensor) -> tuple[float, Tensor]:
            energy, gradient = self._energy_and_gradient(point.flatten().numpy())
            return energy, torch.from_numpy(gradient).view_as(point)

        point = torch.tensor(self._random_variables(k)).view(1, 1, -1)  # `Lbfgs` takes batches, so this is one of one
        energy, gradient = evaluate(point)
        search = Lbfgs(gradient, torch.ones(1, 1, dtype=torch.float64), MAX_MOVE, boldness=2)
        for _ in range(MAX_ITERATIONS):
            if gradient.abs().max() < CONVERGED_SLOPE or search.length < MIN_STEP_LENGTH:
                break
            move = search.move(gradient)
            trial = point + move
            trial_energy, trial_gradient = evaluate(trial)
            accepted = trial_energy <= energy + ENERGY_ROUNDING * max(abs(energy), 1)
            search.learn(move, trial_gradient - gradient, torch.tensor([[accepted]]))
            if accepted:
                point = trial
                energy = trial_energy
                gradient = trial_gradient
        return _LocalMinimum(energy, point.flatten().numpy())

    def _turns_per_cell(self, k: np.ndarray) -> np.ndarray:
        """(periodic directions,): the turns per magnetic cell of the wave vector `k` (d,)."""
        return np.linalg.pinv(self.reciprocal).T @ k

    def _without_uncoupled(self, turns: np.ndarray) -> np.ndarray:
        """The turns per magnetic cell of the shortest wave vector that differs only where nothing couples the spins.

        No force acts along those directions, so the minimiser would leave its random start there.
        """
        if not len(self.uncoupled):
            return turns
        to_cartesian = np.linalg.pinv(self.system.lattice.vectors).T
        k = turns @ self.reciprocal
        # Least squares gives the projection of k on the uncoupled directions, which need not be orthogonal.
        amounts = np.linalg.lstsq((self.uncoupled @ to_cartesian).T, k @ to_cartesian)[0]
        return self._turns_per_cell(k - amounts @ self.uncoupled)

    def _polished(self, variables: np.ndarray) -> np.ndarray:
        """The minimum refined by Newton's method, since the modes near k are only as exact as k."""
        for _ in range(NEWTON_STEPS):
            hessian = torch.autograd.functional.hessian(self, torch.tensor(variables)).numpy()
            _, gradient = self._energy_and_gradient(variables)
            trial = variables - np.linalg.pinv(hessian, NEWTON_FLAT, hermitian=True) @ gradient
            _, trial_gradient = self._energy_and_gradient(trial)
            if np.abs(trial_gradient).max() < np.abs(gradient).max():
                variables = trial
        return variables
