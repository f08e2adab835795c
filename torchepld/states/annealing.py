"""Thermal starts by simulated annealing: Monte Carlo from a random state, while cooling to the bath's T.

The work goes in *rounds*, each of three *pieces*, after any of which it may be saved:

1. and 2. Metropolis sweeps in the kernels, which relax short waves.
3. One hybrid (Hamiltonian) Monte Carlo move, which relaxes long waves far sooner than local moves do. In a few rounds,
   the moves of `global_moves` follow, which turn an order as a whole.

Each member is a Markov chain of its own, and tunes the sizes of its moves as it goes.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..algebra.noise import Stream
from ..algebra.ordered import norm_first, sum_first
from ..energy.coefficient import Coefficient
from ..energy.phonons.atoms import LocalAtoms
from ..energy.sweep import Members
from ..errors import warn
from ..schemes.metropolis import MAX_MOVE_SIZE, require_temperature, sweep
from .effective_energy import EffectiveEnergy, Modes, unit
from .global_moves import Turning
from .lbfgs import dot

# The schedule
SWEEPS_PER_PIECE = 10
SWEEP_PIECES_PER_ROUND = 2
PIECES_PER_ROUND = SWEEP_PIECES_PER_ROUND + 1  # the last is the hybrid move
SWEEPS_PER_ROUND = SWEEP_PIECES_PER_ROUND * SWEEPS_PER_PIECE
COOLING_FRACTION = 0.4  # of the rounds; the others are at the final temperature
TURNINGS = 4  # rounds after the cooling in which a stuck order is turned as a whole

# After each piece, the size of its moves changes by the factor 1 + gain * (acceptance - target).
SWEEP_TARGET_ACCEPTANCE = 0.4
SWEEP_GAIN = 1.5
HYBRID_TARGET_ACCEPTANCE = 0.75
HYBRID_GAIN = 0.6

# A hybrid move takes as many leapfrog steps as the lattice is long, since its longest wave is slower by that factor.
MIN_LEAPS = 6  # so that on a small lattice the move still goes somewhere
MAX_LEAPS = 100  # bounds its cost on a long one
MAX_LEAP_ANGLE = 0.5  # how far a component with the thermal speed sqrt(T) may go in one leapfrog step

MAX_FRAME_NUMBERS = 2**21  # in the states that one call of the engine returns, which bounds their memory


class Annealing:
    """Chains that start at random. Call `step` until they are `done`; they may be saved and restored in between.

    Args:
        effective: The energy to sample.
        sweeps: How many Metropolis sweeps to make. This is rounded up to whole rounds.
    """

    def __init__(self, effective: EffectiveEnergy, sweeps: int) -> None:
        system = effective.system
        require_temperature(system)
        self.effective = effective
        self.rounds = math.ceil(sweeps / SWEEPS_PER_ROUND)
        self.pieces_done = 0
        # (params, members, sites). The modes that are integrated out are only filled in by `result`.
        self.y = effective.padded(effective.random_amplitudes(Stream.INITIAL_ELECTRONS))

        # First guesses, (members, 1) each. The leapfrog's error adds up over the sites, so more need shorter leaps.
        self.move_size = torch.ones_like(self.y[0, :, :1])
        self.leap_size = 0.3 * system.lattice.sites**-0.15 / effective.scale().sqrt()
        self.leaps = int(np.clip(max(system.lattice.size), MIN_LEAPS, MAX_LEAPS))

        # The cooling starts at half the model's own energy scale, unless the bath is warmer than that.
        self.final_temperature = effective.values[system.temperature][:, :1]
        self.log_cooling_ratio = (effective.scale() / 2 / self.final_temperature).clamp(min=1).log()

        # These coefficients are looked up anew whenever the engine is refreshed, so one kernel serves all rounds.
        temperature = Coefficient(lambda _, members: self._table(members, self.temperature), per_place=False)
        move_size = Coefficient(lambda _, members: self._table(members, self.move_size), per_place=False)
        self.engine = effective.engine_for(sweep(system, effective.reduction, temperature, move_size))

    def _table(self, members: Members, values: Tensor) -> Tensor:
        """From (chains, 1) values to a coefficient's table (1, members, 1) for some of the chains."""
        rows = np.searchsorted(self.effective.members.index, members.index)
        return values.cpu()[rows][None]

    @property
    def _round(self) -> int:
        """The number of the round that is under way, from 1 on."""
        return self.pieces_done // PIECES_PER_ROUND + 1

    @property
    def temperature(self) -> Tensor:
        """(members, 1). It falls by the same factor in each round of the cooling."""
        cooling_left = max(0, 1 - self._round / (COOLING_FRACTION * self.rounds))
        return self.final_temperature * (self.log_cooling_ratio * cooling_left).exp()

    @property
    def done(self) -> bool:
        return self.pieces_done == PIECES_PER_ROUND * self.rounds

    @property
    def progress(self) -> tuple[int, int]:
        """The sweeps made, and those planned."""
        rounds_done, further_pieces = divmod(self.pieces_done, PIECES_PER_ROUND)
        sweeps_done = rounds_done * SWEEPS_PER_ROUND + further_pieces * SWEEPS_PER_PIECE
        return sweeps_done, self.rounds * SWEEPS_PER_ROUND

    @torch.no_grad()
    def step(self) -> None:
        """Do the next piece, and tune the size of its moves."""
        if self.pieces_done % PIECES_PER_ROUND < SWEEP_PIECES_PER_ROUND:
            acceptance = self._sweep()
            tuned = self.move_size * (1 + SWEEP_GAIN * (acceptance - SWEEP_TARGET_ACCEPTANCE))
            self.move_size = tuned.clamp(max=MAX_MOVE_SIZE)
        else:
            acceptance = self._hybrid_move()
            tuned = self.leap_size * (1 + HYBRID_GAIN * (acceptance - HYBRID_TARGET_ACCEPTANCE))
            self.leap_size = tuned.minimum(MAX_LEAP_ANGLE / self.temperature.sqrt())
            if self._round in self._turning_rounds():
                self._turn()
        self.pieces_done += 1

    def _sweep(self) -> Tensor:
        """Make one piece of sweeps. Returns the fraction (members, 1) of the electrons' moves that were accepted."""
        amplitude_count = self.effective.amplitude_count
        state = self.y.permute(1, 2, 0)  # engines take (members, sites, params)
        self.engine.refresh()
        self.engine.load(state)

        first_sweep, _ = self.progress
        end_sweep = first_sweep + SWEEPS_PER_PIECE
        sweeps_per_call = max(1, MAX_FRAME_NUMBERS // state.numel())
        accepted: Tensor | int = 0
        for start in range(first_sweep, end_sweep, sweeps_per_call):
            stops = range(start + 1, min(start + sweeps_per_call, end_sweep) + 1)
            for frame in self.engine.advance(start, len(stops), stops):
                # A kernel does not count, but a move was accepted exactly where the amplitudes have changed.
                has_moved = (frame[..., :amplitude_count] != state[..., :amplitude_count]).any(-1)
                accepted = accepted + has_moved.sum(1, keepdim=True)
                state = frame
        self.y = state.permute(2, 0, 1).contiguous()
        return torch.as_tensor(accepted).double() / (SWEEPS_PER_PIECE * state.shape[1])

    def _hybrid_move(self) -> Tensor:
        """Give the point thermal momenta, follow Hamilton's equations, and accept the end by the Metropolis rule.

        Returns the probability (members, 1) with which the move was accepted.
        """
        effective = self.effective
        temperature = self.temperature
        x = effective.point(self.y)
        # Besides the momenta there are two pairs of normals. A member needs them once, so it takes its first site's.
        normals = effective.noise.normal(Stream.HYBRID, effective.component_count + 4, self._round)[0]
        uniform = (-_exponential(normals[-4:-2, :, :1])).exp()
        threshold = _exponential(normals[-2:, :, :1])

        # A fixed duration could match some wave's period, which would then never move.
        leap = self.leap_size * (1 - 0.5 * uniform)
        p = effective.tangent(x, temperature.sqrt() * normals[:-4])
        energy, gradient = effective.slope(x)
        total_before = energy + dot(p, p) / 2
        for _ in range(self.leaps):  # the leapfrog integrator
            p = p - leap / 2 * gradient
            x, p = self._drift(x, p, leap)
            energy, gradient = effective.slope(x)
            p = p - leap / 2 * gradient
        total_after = energy + dot(p, p) / 2

        # A trajectory that has blown up is rejected.
        error = ((total_after - total_before) / temperature).nan_to_num(nan=torch.inf)
        self.y = torch.where(error < threshold, effective.padded(x), self.y)
        return (-error.clamp(min=0)).exp()

    def _drift(self, x: Tensor, p: Tensor, duration: Tensor) -> tuple[Tensor, Tensor]:
        """The point and its momenta after free motion: amplitudes go along great circles, and coordinates straight."""
        amplitude_count = self.effective.amplitude_count
        c = x[:amplitude_count]
        velocity = p[:amplitude_count]
        speed = norm_first(velocity)
        angle = duration * speed
        cos = angle.cos()
        sin = angle.sin()
        coordinates = x[amplitude_count:]
        momenta = p[amplitude_count:]
        new_x = torch.cat([unit(c * cos + velocity * (sin / speed)), coordinates + duration * momenta])
        new_p = torch.cat([velocity * cos - c * (sin * speed), momenta])
        return new_x, new_p

    def _turning_rounds(self) -> np.ndarray:
        """The last round, and others at even distances back towards the end of the cooling."""
        return np.ceil(np.linspace(self.rounds, COOLING_FRACTION * self.rounds, TURNINGS, endpoint=False))

    def _turn(self) -> None:
        """Turn each order as a whole, if the sweeps are too few to do so."""
        effective = self.effective
        _, planned_sweeps = self.progress
        turning = Turning(effective, effective.point(self.y), self.final_temperature, planned_sweeps)
        if self._round == self.rounds and turning.is_held().any():
            warn(
                "The thermal start can hardly turn the order in its weak field or anisotropy, because displaced "
                "phonons hold it. Its direction is in doubt. Anneal for more sweeps, or use run.tempering."
            )
        x, moved = turning.turn(self._round)
        self.y = torch.where(moved, effective.padded(x), self.y)

    def save(self) -> dict[str, np.ndarray]:
        """Copies of all that changes, with the members along the first axis."""
        tensors = {"state": self.y.permute(1, 2, 0), "move_size": self.move_size, "leap_size": self.leap_size}
        arrays = {name: tensor.cpu().numpy().copy() for name, tensor in tensors.items()}
        arrays["pieces"] = np.full(len(self.move_size), self.pieces_done)
        return arrays

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Go on from what `save` gave."""
        device = self.effective.device
        self.y = torch.tensor(arrays["state"], device=device).permute(2, 0, 1).contiguous()
        self.move_size = torch.tensor(arrays["move_size"], device=device)
        self.leap_size = torch.tensor(arrays["leap_size"], device=device)
        self.pieces_done = int(arrays["pieces"][0])

    def result(self) -> Tensor:
        """(params, members, sites), with the Gaussian phonons and the atoms' momenta drawn for these electrons."""
        effective = self.effective
        gaussian: list[Modes] = [*effective.reduction.gaussian, *effective.gaussian_collective]
        gaussian += [modes for modes in effective.explicit if isinstance(modes, LocalAtoms)]
        resting = effective.state(effective.point(self.y))
        return resting + effective.scatter(Stream.GIBBS, 1, effective.system.temperature, gaussian)


def _exponential(normals: Tensor) -> Tensor:
    """Half the sum of the squares of (2, ...) normals, which is distributed as -log(uniform)."""
    return sum_first(normals * normals) / 2
