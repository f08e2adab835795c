"""Thermal starts: Metropolis sweeps in the kernels, and hybrid Monte Carlo moves, while cooling to the bath's T."""

import numpy as np
import torch
from torch import Tensor

from ..algebra.noise import Stream
from ..algebra.ordered import norm_first, sum_first
from ..energy.coefficient import Coefficient
from ..energy.phonons.atoms import LocalAtoms
from ..errors import warn
from ..schemes.metropolis import LONGEST_STEP, require_temperature, sweep
from .effective_energy import EffectiveEnergy, unit
from .global_moves import Turning
from .lbfgs import dot

ACCEPTANCE, HYBRID_ACCEPTANCE = 0.4, 0.75
SWEEPS_PER_PIECE, PIECES_PER_ROUND = 10, 3  # a round is two pieces of sweeps and a hybrid move
COOLING = 0.4  # the share of the rounds that it takes
TURNINGS = 4  # rounds after the cooling in which a stuck order is turned as a whole
FRAME_NUMBERS = 2**21


class Annealing:
    """Chains that start at random. Call `step` until they are `done`; they may be saved and restored in between."""

    def __init__(self, effective: EffectiveEnergy, sweeps: int) -> None:
        system = effective.system
        require_temperature(system)
        self.effective, self.rounds, self.pieces = effective, -(-sweeps // (2 * SWEEPS_PER_PIECE)), 0
        self.y = effective.padded(effective.random_amplitudes(Stream.INITIAL_ELECTRONS))
        self.move_size = torch.ones_like(self.y[0, :, :1])
        self.leap_size = 0.3 * system.lattice.sites**-0.15 / effective.scale().sqrt()
        self.leaps = int(np.clip(max(system.lattice.size), 6, 100))
        self.final = effective.values[system.temperature][:, :1]
        self.log_ratio = (effective.scale() / 2 / self.final).clamp(min=1).log()
        temperature = Coefficient(lambda _, members: self._of(members, self.temperature), per_place=False)
        move_size = Coefficient(lambda _, members: self._of(members, self.move_size), per_place=False)
        self.engine = effective.engine_for(sweep(system, effective.reduction, temperature, move_size))

    def _of(self, members: object, values: Tensor) -> Tensor:
        rows = np.searchsorted(self.effective.members.index, members.index)  # type: ignore[attr-defined]
        return values.cpu()[rows][None]

    @property
    def temperature(self) -> Tensor:
        """(members, 1): it falls from the model's own energy scale."""
        left = max(0, 1 - (self.pieces // PIECES_PER_ROUND + 1) / (COOLING * self.rounds))
        return self.final * (self.log_ratio * left).exp()

    @property
    def done(self) -> bool:
        return self.pieces == PIECES_PER_ROUND * self.rounds

    @property
    def progress(self) -> tuple[int, int]:
        """In sweeps."""
        rounds, pieces = divmod(self.pieces, PIECES_PER_ROUND)
        return (2 * rounds + pieces) * SWEEPS_PER_PIECE, 2 * self.rounds * SWEEPS_PER_PIECE

    @torch.no_grad()
    def step(self) -> None:
        if self.pieces % PIECES_PER_ROUND < 2:
            acceptance = self._sweep(self.progress[0])
            self.move_size = (self.move_size * (1 + 1.5 * (acceptance - ACCEPTANCE))).clamp(max=LONGEST_STEP)
        else:
            chance = self._hybrid_move(self.pieces // PIECES_PER_ROUND + 1)
            longer = self.leap_size * (1 + 0.6 * (chance - HYBRID_ACCEPTANCE))
            self.leap_size = longer.minimum(0.5 / self.temperature.sqrt())
            self._turn(self.pieces // PIECES_PER_ROUND + 1)
        self.pieces += 1

    def _turn(self, number: int) -> None:
        if number in np.ceil(np.linspace(self.rounds, COOLING * self.rounds, TURNINGS, endpoint=False)):
            effective = self.effective
            turning = Turning(effective, effective.point(self.y), self.final, self.progress[1])
            if number == self.rounds and turning.is_held().any():
                warn(
                    "The thermal start can hardly turn the order in its weak field or anisotropy, because displaced "
                    "phonons hold it. Its direction is in doubt. Anneal for more sweeps, or use run.tempering."
                )
            x, moved = turning.turn(number)
            self.y = torch.where(moved, effective.padded(x), self.y)

    def _sweep(self, first: int) -> Tensor:
        """Returns the share (members, 1) of the electrons' moves that were accepted."""
        state, size, moved = self.y.permute(1, 2, 0), self.effective.size, 0
        self.engine.refresh()
        self.engine.load(state)
        at_once, last = max(1, FRAME_NUMBERS // state.numel()), first + SWEEPS_PER_PIECE
        for start in range(first, last, at_once):
            stops = range(start + 1, min(start + at_once, last) + 1)
            for frame in self.engine.advance(start, len(stops), stops):
                moved, state = moved + (frame[..., :size] != state[..., :size]).any(-1).sum(1, keepdim=True), frame
        self.y = state.permute(2, 0, 1).contiguous()
        return torch.as_tensor(moved).double() / (SWEEPS_PER_PIECE * state.shape[1])

    def _hybrid_move(self, number: int) -> Tensor:
        """It relaxes long waves far sooner than local moves do. Returns its chance."""
        effective, temperature, size = self.effective, self.temperature, self.effective.size
        x, normals = effective.point(self.y), effective.noise.normal(Stream.HYBRID, effective.components + 4, number)[0]
        leap = self.leap_size * (1 - 0.5 * (-_exponential(normals[-4:-2, :, :1])).exp())  # random, against resonances
        p = effective.tangent(x, temperature.sqrt() * normals[:-4])
        energy, gradient = effective.slope(x)
        before = energy + dot(p, p) / 2
        for _ in range(self.leaps):
            p = p - leap / 2 * gradient
            c, turning, speed = x[:size], p[:size], norm_first(p[:size])
            cos, sin = (leap * speed).cos(), (leap * speed).sin()  # along a great circle
            x = torch.cat([unit(c * cos + turning * (sin / speed)), x[size:] + leap * p[size:]])
            p = torch.cat([turning * cos - c * (sin * speed), p[size:]])
            energy, gradient = effective.slope(x)
            p = p - leap / 2 * gradient
        error = ((energy + dot(p, p) / 2 - before) / temperature).nan_to_num(nan=torch.inf)
        self.y = torch.where(error < _exponential(normals[-2:, :, :1]), effective.padded(x), self.y)
        return (-error.clamp(min=0)).exp()

    def save(self) -> dict[str, np.ndarray]:
        arrays = {"state": self.y.permute(1, 2, 0), "move_size": self.move_size, "leap_size": self.leap_size}
        found = {name: array.cpu().numpy().copy() for name, array in arrays.items()}
        return found | {"pieces": np.full(len(self.move_size), self.pieces)}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        state, self.move_size, self.leap_size = (
            torch.tensor(arrays[name], device=self.effective.device) for name in ("state", "move_size", "leap_size")
        )
        self.y, self.pieces = state.permute(2, 0, 1).contiguous(), int(arrays["pieces"][0])

    def result(self) -> Tensor:
        """(params, members, sites), with the Gaussian phonons and the atoms' momenta drawn for these electrons."""
        effective = self.effective
        gaussian = [*effective.reduction.gaussian, *effective.collective]
        gaussian += [modes for modes in effective.explicit if isinstance(modes, LocalAtoms)]
        return effective.state(effective.point(self.y)) + effective.scatter(
            Stream.GIBBS, 1, effective.system.temperature, gaussian
        )


def _exponential(normals: Tensor) -> Tensor:
    """-log(uniform), from two normals."""
    return sum_first(normals * normals) / 2
