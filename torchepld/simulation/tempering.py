"""Replica exchange between neighbours on one sweep axis (Sugita and Okamoto's Hamiltonian exchange).

Members a and b swap their states x with the probability min(1, exp(-d_a - d_b)), where

    d_a = [H_a(x_b) - H_a(x_a)] / T_a

keeps the product of their Boltzmann weights. Even and odd pairs take turns, one sample each.
"""

import bisect
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..algebra.noise import WORD, Noise, Stream, philox
from ..energy.equilibrium import NO_EQUILIBRIUM, Equilibrium
from ..energy.hamiltonian import Hamiltonian
from ..energy.system import System
from ..engines.base import Engine, Job
from ..errors import InputError, suggest
from ..measure.recorders import Stored, regular_steps
from ..model.protocol import Run
from ..model.scattering_protocol import Spectrum
from .ranks import Ranks

KEY = "run.tempering"
DRAWS_AT_ONCE = 2**16
SMALL_BATCH_SITES = 2**16


def require_equilibrium(system: System, run: Run, spectrum: Spectrum | None) -> None:
    sweep, name = system.sweep, str(run.tempering)
    if name not in sweep.values:
        advice = suggest(name, sweep.columns) if sweep.columns else "List its values under [parameters]."
        raise InputError(KEY, f"there is no parameter {name!r}. {advice}")
    if np.ndim(sweep.values[name]) == 0 or len(sweep.values[name]) < 2:
        raise InputError(KEY, f"{name} has one value, so there are no neighbours. List two or more under [parameters].")
    for obstacle in Equilibrium(system).obstacles(NO_EQUILIBRIUM):
        raise InputError(KEY, f"swaps need an equilibrium, but {obstacle.reason} ({obstacle.key}). {obstacle.remedy}")
    if spectrum:
        raise InputError(KEY, "swaps break the trajectories that [spectrum] follows. Remove one of the two.")
    if any(isinstance(value, Tensor) and value.requires_grad for value in sweep.values.values()):
        raise InputError(KEY, "swaps cannot be differentiated. Detach the parameters.")


class Pairing:
    """The even or the odd pairs, as one rank sees them. A member without a partner is its own."""

    def __init__(self, job: Job, ranks: Ranks, stride: int, length: int, parity: int) -> None:
        own, sweep = job.members.index, job.system.sweep
        place = own // stride % length
        direction = np.where(place % 2 == parity, 1, -1)
        direction[(place + direction < 0) | (place + direction >= length)] = 0
        partner = own + direction * stride
        self.ranks, self.device = ranks, job.device
        self.has_pairs = bool(direction.any())
        self.paired = torch.tensor(direction != 0, device=job.device)  # (members,)
        self.is_lower = direction > 0  # (members,): a pair's attempts and swaps are counted with this member
        self.local = torch.tensor(np.clip(partner - own[0], 0, len(own) - 1), device=job.device)
        starts = [ranks.share(sweep.members, rank).start for rank in range(min(ranks.count, sweep.members))]
        holder = np.searchsorted(starts, partner, "right") - 1
        # Between two ranks all partners lie one stride apart, so both list their pairs in the same order.
        self.remote = {
            rank: np.flatnonzero(holder == rank) for rank in np.unique(holder).tolist() if rank != ranks.rank
        }
        first = sweep.select(np.minimum(own, partner))
        noise = Noise(job.run.seed, first.points, first.replicas, 1, torch.device("cpu"))
        self.identities = torch.tensor(noise.identities(), device="cpu")

    def of_partners(self, values: Tensor) -> Tensor:
        """From each member's (members, ...) values to its partner's."""
        found = values[self.local]
        if self.remote:
            received = self.ranks.exchange({rank: values[rows] for rank, rows in self.remote.items()})
            for rank, rows in self.remote.items():
                found[rows] = received[rank]
        return found

    def thresholds(self, steps: np.ndarray) -> Tensor:
        """(steps, members): -log of a uniform number that both partners draw, from the seed, the step and the pair."""
        key0, key1, replica = self.identities
        time = torch.tensor(steps, device="cpu").view(-1, 1)
        label = (time >> 32) << 24 | int(Stream.TEMPERING) << 16
        high, low, *_ = philox([torch.zeros_like(replica), replica, time & WORD, label], [key0, key1])
        uniform = (((high << 20) | (low >> 12)).numpy() + 0.5) * 2.0**-52
        return torch.from_numpy(-np.log(uniform)).to(self.device)


class Tempering:
    """Advances an engine with swaps, and counts them. A sample sees the states after its swaps.

    Swaps are decided and counted on the job's device, so that the host need not wait for a GPU between them.
    """

    def __init__(self, job: Job, ranks: Ranks) -> None:
        self.job, sweep = job, job.system.sweep
        axis = list(sweep.columns).index(str(job.run.tempering))
        self.point_stride, length = int(np.prod(sweep.shape[axis + 1 :])), sweep.shape[axis]
        self.pairings = [Pairing(job, ranks, self.point_stride * sweep.ensembles, length, parity) for parity in (0, 1)]
        # For a small batch on a GPU, the number of operations counts for more than the size of their temporaries.
        few_calls = job.device.type != "cpu" and job.shape[0] * job.shape[1] <= SMALL_BATCH_SITES
        self.hamiltonian = Hamiltonian(job.system, job.members, job.device, few_calls=few_calls)
        self.values = self.hamiltonian.values(0.0)
        self.temperature = job.system.temperature.initial(job.members)[:, 0].detach().to(job.device)
        # With the next member along the axis, after thermalisation: (members, 2) attempts and swaps
        self.counts = np.zeros((job.shape[0], 2), np.int64)

    def advance(self, engine: Engine, step: int, count: int, stops: Sequence[int]) -> Tensor:
        """As `Engine.advance`."""
        job = self.job
        last = step + count
        row_of_stop = {stop: row for row, stop in enumerate(stops)}
        frames = torch.empty(len(stops), *job.shape[:2], job.system.params, device=job.device, dtype=job.dtype)

        def advance_and_store(start: int, end: int, last_stop: int) -> None:
            first = bisect.bisect_right(stops, start)
            after = bisect.bisect_right(stops, last_stop)
            found = engine.advance(start, end - start, stops[first:after])
            if after > first:
                frames[first:after] = found

        swap_steps = self._swap_steps(step + 1, last)
        batch_length = max(1, DRAWS_AT_ONCE // job.shape[0])
        for first in range(0, len(swap_steps), batch_length):
            batch = swap_steps[first : first + batch_length]
            thresholds = [pairing.thresholds(batch) for pairing in self.pairings]
            decisions = []
            for number, swap_step in enumerate(batch.tolist()):
                advance_and_store(step, swap_step, swap_step - 1)  # the frame of that step comes after the swap
                step = swap_step
                parity = self._parity(swap_step)
                state, accepted = self._swap(engine, self.pairings[parity], thresholds[parity][number], step)
                decisions.append(accepted)
                if step in row_of_stop:
                    frames[row_of_stop[step]] = state
            self._count(batch, torch.stack(decisions).cpu().numpy())
        if step < last:
            advance_and_store(step, last, last)
        return frames

    def _parity(self, step: int) -> int:
        """Whether it is the turn of the even pairs, 0, or of the odd ones, 1."""
        return step // self.job.run.sample_every % 2

    def _swap_steps(self, first: int, last: int) -> np.ndarray:
        """The steps from `first` to `last` at which any of this rank's members has a partner."""
        run = self.job.run
        steps = regular_steps(run.thermalize % run.sample_every, run.sample_every, first, last)
        return np.array([step for step in steps.tolist() if self.pairings[self._parity(step)].has_pairs], np.int64)

    def _swap(self, engine: Engine, pairing: Pairing, thresholds: Tensor, step: int) -> tuple[Tensor, Tensor]:
        """The (members, sites, params) states after one round of swaps, and which (members,) have swapped."""
        state = engine.read().detach()
        own = state[..., : self.job.system.params]
        offered = pairing.of_partners(own)
        before, after = self._energies(torch.stack([own, offered]), step * self.job.run.dt)
        cost = (after - before) / self.temperature
        # A state that has blown up has the cost NaN, which fails this test, so it is never swapped.
        accepted = pairing.paired & (cost + pairing.of_partners(cost) < thresholds)
        own.copy_(torch.where(accepted.view(-1, 1, 1), offered, own))
        engine.load(state)
        return own, accepted

    def _count(self, steps: np.ndarray, accepted: np.ndarray) -> None:
        """`accepted` is (steps, members)."""
        for step, swapped in zip(steps.tolist(), accepted):
            if step > self.job.run.thermalize:
                is_lower = self.pairings[self._parity(step)].is_lower
                self.counts[:, 0] += is_lower
                self.counts[:, 1] += is_lower & swapped

    @torch.no_grad()
    def _energies(self, states: Tensor, time: float) -> Tensor:
        """From (2, members, sites, params) to each member's own H of both, (2, members)."""
        y = states.permute(3, 0, 1, 2).double()
        if self.job.system.extra:  # the user's function takes one state of each member
            return torch.stack([self.hamiltonian.total(one, self.values, time) for one in y.unbind(1)])
        return self.hamiltonian.total(y, self.values, time)

    def save(self) -> Stored:
        return Stored(
            {"counts": self.counts.copy()}, {"parameter": self.job.run.tempering, "stride": self.point_stride}
        )

    def restore(self, stored: Stored) -> None:
        self.counts = stored.arrays["counts"].copy()
