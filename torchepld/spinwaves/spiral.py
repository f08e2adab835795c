"""Single-q spirals. Where a model has an axis of symmetry, each cell may be the last one, turned by any angle."""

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
from ..states.minimiser import LONGEST_MOVE, MOST_ITERATIONS
from ..states.search import ENOUGH_FINDS, SAME_ENERGY
from .hessian import Unwrapped
from .site_frames import Frames, moment_matrices, moments, operator_slopes

MOST_STARTS, NEWTON_STEPS = 64, 3
CONVERGED = 1e-8  # the largest slope that is left to Newton's method
SYMMETRIC = 1e-9  # a torque, relative to the forces


class SpiralState(NamedTuple):
    spiral: Spiral
    c: Tensor  # (sites, N), of the cell at the origin
    energy: float  # per site
    residual: float
    starts: int
    found: int


def why_no_spiral(system: System) -> str:
    """Empty if spirals can be searched for."""
    if not has_spins(system) or not any(system.lattice.periodic):
        return "a spiral needs spins, and a periodic direction"
    if system.modes or system.long_range or (system.friction and not _friction_is_isotropic(system)):
        return "a spiral takes no phonons, no dipoles, and only isotropic friction"
    return ""


def _friction_is_isotropic(system: System) -> bool:
    y = torch.tensor(np.random.default_rng(0).normal(size=(system.layout.amplitude_count, system.lattice.sites)))
    frames, sites = Frames.of(system, y / y.norm(dim=0)), np.arange(system.lattice.sites)
    turn = Spiral(np.zeros(0), np.array([0.36, 0.48, 0.8])).unitaries(system, sites, torch.ones(len(sites)).double())
    for term in system.friction:
        slopes = (operator_slopes(system, each, term.operators) for each in (frames, frames.turned(turn)))
        before, after = (torch.einsum("xsp,xsq->spq", each, each) for each in slopes)
        if (before - after).abs().max() > SYMMETRIC * before.abs().max():
            return False
    return True


class SpiralEnergy:
    """Of one member. Its variables are Re c and Im c of each site, not normalised, and then k in radians per cell."""

    def __init__(self, cell: Unwrapped, member: Members, seed: int) -> None:
        self.cell, self.system, self.random = cell, cell.system, np.random.default_rng(seed)
        self.strengths = cell.strengths(Values(member, CPU, torch.float64, detached=True))
        self.matrices = moment_matrices(self.system, cell.components)
        levels = np.array([self.system.sites[site % len(self.system.sites)].dimension for site in cell.sites])
        self.exists = torch.tensor(np.arange(self.system.levels) < levels[:, None])
        lattice = self.system.lattice
        self.reciprocal = np.linalg.inv(lattice.supercell).T[list(lattice.periodic)]
        self.uncoupled = uncoupled_directions(self.system, member)
        self.axis, self.scale = self._symmetry()

    def _of_nodes(self, c: Tensor) -> Tensor:
        return self.cell.energy(moments(c, self.matrices, self.cell.components), self.strengths)

    def _symmetry(self) -> tuple[np.ndarray | None, float]:
        """The axis about which no state feels a torque, and the size of a usual force."""
        c = torch.view_as_complex(torch.tensor(self.random.normal(size=(6, *self.exists.shape, 2)))) * self.exists
        c = (c / c.norm(dim=-1, keepdim=True)).requires_grad_()
        with torch.enable_grad():
            (force,) = torch.autograd.grad(self._of_nodes(c).sum(), c)
        spins = generators(self.system)[self.cell.sites % len(self.system.sites)]
        torques = torch.einsum("nsa,sxab,nsb->nx", force.conj(), spins, c.detach()).imag.numpy()
        scale = float(force.abs().square().sum((1, 2)).mean() / self.system.lattice.sites) ** 0.5 or 1.0
        _, sizes, axes = np.linalg.svd(torques)
        free = sizes < SYMMETRIC * scale
        axis = np.eye(3)[2] if free.all() else axes[2] * np.sign(axes[2][np.abs(axes[2]).argmax()])
        return (axis if free.any() else None), scale

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        sites, count = self.system.lattice.sites, len(self.reciprocal)
        c = torch.complex(*x[:-count].view(2, sites, -1)) * self.exists[:sites]
        return c * (c.real.square() + c.imag.square()).sum(1, keepdim=True).rsqrt(), x[-count:]

    def __call__(self, x: Tensor) -> Tensor:
        """Per site, in units of `scale`."""
        assert self.axis is not None
        c, radians = self._split(x)
        angles = torch.tensor(self.cell.shifts @ self.reciprocal.T) @ radians
        turns = Spiral(np.zeros(0), self.axis).unitaries(self.system, self.cell.sites, angles)
        return self._of_nodes((turns @ c[self.cell.sites, :, None])[..., 0]) / (self.scale * len(c))

    @torch.enable_grad()
    def _slope(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        energy = self(at := torch.tensor(x, requires_grad=True))
        return energy.item(), torch.autograd.grad(energy, at)[0].numpy()

    def _descend(self, k: np.ndarray | None) -> tuple[float, np.ndarray]:
        """The energy and the variables of the minimum below a random state, whose wave vector is `k` if given."""
        turns = self.random.random(len(self.reciprocal)) if k is None else np.linalg.pinv(self.reciprocal).T @ k
        turns = self._without_uncoupled(turns)
        c = self.random.normal(size=2 * self.system.lattice.sites * self.system.levels)
        start = np.append(c / (self.system.layout.amplitude_count) ** 0.5, 2 * np.pi * turns)
        x = torch.tensor(start).view(1, 1, -1)  # a batch of one

        def slope(at: Tensor) -> tuple[float, Tensor]:
            energy, gradient = self._slope(at.flatten().numpy())
            return energy, torch.from_numpy(gradient).view_as(at)

        energy, gradient = slope(x)
        search = Lbfgs(gradient, torch.ones(1, 1, dtype=torch.float64), LONGEST_MOVE, boldness=2)
        for _ in range(MOST_ITERATIONS):
            if gradient.abs().max() < CONVERGED or search.length < 1e-8:
                break
            move = search.move(gradient)
            trial_energy, trial_gradient = slope(x + move)
            accepted = trial_energy <= energy + 1e-15 * max(abs(energy), 1)  # near the minimum, up to rounding
            search.learn(move, trial_gradient - gradient, torch.tensor([[accepted]]))
            if accepted:
                x, energy, gradient = x + move, trial_energy, trial_gradient
        return energy, x.flatten().numpy()

    def _without_uncoupled(self, turns: np.ndarray) -> np.ndarray:
        """The turns per magnetic cell of the shortest wave vector that differs only where nothing couples the spins.

        No force acts along those directions, so the minimiser would leave its random start there.
        """
        if not len(self.uncoupled):
            return turns
        to_cartesian = np.linalg.pinv(self.system.lattice.vectors).T
        k = turns @ self.reciprocal
        amounts = np.linalg.lstsq((self.uncoupled @ to_cartesian).T, k @ to_cartesian)[0]
        return np.linalg.pinv(self.reciprocal).T @ (k - amounts @ self.uncoupled)

    def _polished(self, x: np.ndarray) -> np.ndarray:
        """Newton's method, since the modes near k are only as exact as k."""
        for _ in range(NEWTON_STEPS):
            hessian, slope = torch.autograd.functional.hessian(self, torch.tensor(x)).numpy(), self._slope(x)[1]
            trial = x - np.linalg.pinv(hessian, 1e-6, hermitian=True) @ slope
            if np.abs(self._slope(trial)[1]).max() < np.abs(slope).max():
                x = trial
        return x

    def lowest(self, starts: int, hint: np.ndarray | None) -> SpiralState:
        """The best of at least `starts` minima, the first of which begins at the wave vector `hint`."""
        assert self.axis is not None
        minima = [self._descend(hint)]
        while True:
            energy, x = min(minima, key=lambda minimum: minimum[0])
            found = sum(other < energy + SAME_ENERGY for other, _ in minima)
            if len(minima) >= starts and (found >= ENOUGH_FINDS or len(minima) >= MOST_STARTS):
                break
            minima.append(self._descend(None))
        x = self._polished(x)
        energy, slope = self._slope(x)
        c, radians = self._split(torch.tensor(x))
        spiral = Spiral(radians.numpy() / (2 * np.pi) @ self.reciprocal, self.axis)
        return SpiralState(spiral, c, energy * self.scale, float(np.abs(slope).max() * len(c)), len(minima), found)
