"""Replica exchange between neighbours on one sweep axis (Sugita and Okamoto's Hamiltonian exchange).

With the temperature as the axis it is parallel tempering: a state that is trapped when cold can wander up, melt, and
come back elsewhere. States move between members, and each member keeps its parameters and its recorded sums.

Members a and b swap their states x with the probability min(1, exp(-d_a - d_b)), where

    d_a = [H_a(x_b) - H_a(x_a)] / T_a

keeps the product of their Boltzmann weights. Even and odd pairs take turns, one sample each. Along the axis, the
even pairs are (0, 1), (2, 3), ... and the odd ones (1, 2), (3, 4), ...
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
DRAWS_AT_ONCE = 2**16  # random thresholds that are made together, and decisions that are read back together
SMALL_BATCH_SITES = 2**16  # of all members; up to this many, a GPU's time goes into launches and not into arithmetic


def require_equilibrium(system: System, run: Run, spectrum: Spectrum | None) -> None:
    """Refuse a run whose members cannot swap: it needs an axis to swap along, and Boltzmann weights to keep."""
    sweep = system.sweep
    name = str(run.tempering)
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
    """The even or the odd pairs, as one rank sees them. A member without a partner is its own.

    Args:
        job: This rank's members.
        ranks: Those that hold the partners.
        stride: The difference between the numbers of two members that are neighbours along the axis.
        length: The number of sweep points along the axis.
        parity: 0 for the even pairs, and 1 for the odd ones.
    """

    def __init__(self, job: Job, ranks: Ranks, stride: int, length: int, parity: int) -> None:
        sweep = job.system.sweep
        members = job.members.index  # (members,): their numbers in the whole sweep
        position = members // stride % length  # along the axis
        direction = np.where(position % 2 == parity, 1, -1)
        direction[(position + direction < 0) | (position + direction >= length)] = 0  # the axis has ends
        partners = members + direction * stride

        self.ranks = ranks
        self.device = job.device
        self.has_pairs = bool(direction.any())
        self.paired = torch.tensor(direction != 0, device=job.device)  # (members,)
        self.is_lower = direction > 0  # (members,): a pair's attempts and swaps are counted with this member

        # (members,): each partner's row on this rank. For one on another rank any row will do, as it is replaced.
        self.partner_rows = torch.tensor(np.clip(partners - members[0], 0, len(members) - 1), device=job.device)
        share_starts = [ranks.share(sweep.members, rank).start for rank in range(min(ranks.count, sweep.members))]
        partner_ranks = np.searchsorted(share_starts, partners, "right") - 1
        # For each other rank, the rows whose partners it holds.
        # Between two ranks all partners lie one stride apart, so both list their pairs in the same order.
        other_ranks = [rank for rank in np.unique(partner_ranks).tolist() if rank != ranks.rank]
        self.remote_rows = {rank: np.flatnonzero(partner_ranks == rank) for rank in other_ranks}

        # Both partners draw with the random key of the lower one, so they agree without a message.
        lower = sweep.select(np.minimum(members, partners))
        noise = Noise(job.run.seed, lower.points, lower.replicas, 1, torch.device("cpu"))
        self.identities = torch.tensor(noise.identities(), device="cpu")

    def of_partners(self, values: Tensor) -> Tensor:
        """From each member's (members, ...) values to its partner's."""
        partner_values = values[self.partner_rows]
        if self.remote_rows:
            received = self.ranks.exchange({rank: values[rows] for rank, rows in self.remote_rows.items()})
            for rank, rows in self.remote_rows.items():
                partner_values[rows] = received[rank]
        return partner_values

    def thresholds(self, steps: np.ndarray) -> Tensor:
        """(steps, members): -log of a uniform number that both partners draw, from the seed, the step and the pair.

        A cost d is below that with the probability min(1, exp(-d)), which is the Metropolis rule.
        """
        key0, key1, replica = self.identities
        time = torch.tensor(steps, device="cpu").view(-1, 1)
        # The counter is laid out as for all noise (algebra/noise.py), with the site 0 and a stream of its own.
        label = (time >> 32) << 24 | int(Stream.TEMPERING) << 16
        high, low, *_ = philox([torch.zeros_like(replica), replica, time & WORD, label], [key0, key1])
        # 32 + 20 random bits fill a float64's mantissa, and the half keeps the number off 0.
        uniform = (((high << 20) | (low >> 12)).numpy() + 0.5) * 2.0**-52
        return torch.from_numpy(-np.log(uniform)).to(self.device)


class Tempering:
    """Advances an engine with swaps, and counts them. A sample sees the states after its swaps.

    Swaps are decided and counted on the job's device, so that the host need not wait for a GPU between them.
    """

    def __init__(self, job: Job, ranks: Ranks) -> None:
        self.job = job
        sweep = job.system.sweep
        axis = list(sweep.columns).index(str(job.run.tempering))
        self.point_stride = int(np.prod(sweep.shape[axis + 1 :]))  # between sweep points that are neighbours on it
        member_stride = self.point_stride * sweep.ensembles
        self.pairings = [Pairing(job, ranks, member_stride, sweep.shape[axis], parity) for parity in (0, 1)]

        # For a small batch on a GPU, the number of operations counts for more than the size of their temporaries.
        few_calls = job.device.type != "cpu" and job.shape[0] * job.shape[1] <= SMALL_BATCH_SITES
        self.hamiltonian = Hamiltonian(job.system, job.members, job.device, few_calls=few_calls)
        self.values = self.hamiltonian.values(0.0)
        self.temperature = job.system.temperature.initial(job.members)[:, 0].detach().to(job.device)
        # With the next member along the axis, after thermalisation: (members, 2) attempts and swaps
        self.counts = np.zeros((job.shape[0], 2), np.int64)

    def advance(self, engine: Engine, step: int, count: int, stops: Sequence[int]) -> Tensor:
        """Go from `step` to `step + count` with swaps. It gives the (stops, members, sites, params) states."""
        job = self.job
        last = step + count
        row_of_stop = {stop: row for row, stop in enumerate(stops)}
        frames = torch.empty(len(stops), *job.shape[:2], job.system.params, device=job.device, dtype=job.dtype)

        def advance_and_store(start: int, end: int, last_stop: int) -> None:
            """From the step `start` to `end` without swaps, keeping the frames up to the step `last_stop`."""
            first_row = bisect.bisect_right(stops, start)
            end_row = bisect.bisect_right(stops, last_stop)
            new_frames = engine.advance(start, end - start, stops[first_row:end_row])
            if end_row > first_row:
                frames[first_row:end_row] = new_frames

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
        # Swaps fall on the samples' steps, and keep that rhythm back through the thermalisation.
        steps = regular_steps(run.thermalize % run.sample_every, run.sample_every, first, last)
        return np.array([step for step in steps.tolist() if self.pairings[self._parity(step)].has_pairs], np.int64)

    def _swap(self, engine: Engine, pairing: Pairing, thresholds: Tensor, step: int) -> tuple[Tensor, Tensor]:
        """The (members, sites, params) states after one round of swaps, and which (members,) have swapped."""
        state = engine.read().detach()
        current = state[..., : self.job.system.params]  # a view, so writing to it changes `state`
        offered = pairing.of_partners(current)
        current_energy, offered_energy = self._energies(torch.stack([current, offered]), step * self.job.run.dt)
        cost = (offered_energy - current_energy) / self.temperature  # (members,): d_a
        # A state that has blown up has the cost NaN, which fails this test, so it is never swapped.
        accepted = pairing.paired & (cost + pairing.of_partners(cost) < thresholds)
        current.copy_(torch.where(accepted.view(-1, 1, 1), offered, current))
        engine.load(state)
        return current, accepted

    def _count(self, steps: np.ndarray, accepted: np.ndarray) -> None:
        """Add the rounds at `steps` to the counts of attempts and swaps. `accepted` is (steps, members)."""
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
            return torch.stack([self.hamiltonian.total(state, self.values, time) for state in y.unbind(1)])
        return self.hamiltonian.total(y, self.values, time)

    def save(self) -> Stored:
        metadata = {"parameter": self.job.run.tempering, "stride": self.point_stride}
        return Stored({"counts": self.counts.copy()}, metadata)

    def restore(self, stored: Stored) -> None:
        self.counts = stored.arrays["counts"].copy()
