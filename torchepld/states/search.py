"""Ground states: minimise from random starts, a bounded batch at a time, until the lowest energy can be trusted."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..algebra.noise import Stream
from ..energy.sweep import Members
from ..energy.system import System
from ..errors import warn
from .effective_energy import KERNEL_WORTH, EffectiveEnergy, require_builtin_terms
from .minimiser import ACCEPTABLE, Minimum, descend, force_scale, relax

BATCH_NUMBERS = 2**17  # the amplitudes of one batch, unless a single start has more
BYTES_PER_NUMBER = 900  # the minimiser's history and one force evaluation, per amplitude
BYTES_WITH_KERNEL = 500  # a kernel's forces need no graph
SAME_ENERGY, NEARLY_SAME = 1e-8, 1e-6  # relative to the force in a random state; the second before convergence
LEAST_ITERATIONS, ITERATIONS_PER_SITE = 300, 10  # of one start. Only the winner is followed to the end.
# A start costs about one unit of work per site. Small cells are cheap, so they are searched more thoroughly.
LEAST_WORK, LEAST_STARTS = 2**9, 32
MOST_WORK, MOST_STARTS = 2**14, 1024
ENOUGH_FINDS = 3
RUGGED_STARTS = 128  # once two different minima were met; they miss a basin of 5% once in 700 searches


class Ground(NamedTuple):
    amplitudes: Tensor  # (components, members, sites): a point of the `EffectiveEnergy`
    energy: Tensor  # (members,) per site, with the phonons at rest
    residual: Tensor  # (members,) the largest relative force left
    starts: np.ndarray  # (members,) minimisations made
    found: np.ndarray  # (members,) how many of them reached this energy


def search_bytes(system: System, fused: bool = False) -> float:
    """The most memory that one batch of starts takes."""
    in_kernel = fused and not system.long_range and system.lattice.cells >= KERNEL_WORTH
    return (BYTES_WITH_KERNEL if in_kernel else BYTES_PER_NUMBER) * max(
        BATCH_NUMBERS, system.layout.amplitude_count * system.lattice.sites
    )


class GroundSearch:
    """Call `step` until it is `done`. Members with the same Hamiltonian share the search of their leader.

    Each leader goes through its own starts in order, and decides at the end of each round whether to double their
    number. So the result does not depend on the batches, on the other members, or on stops in between.
    """

    def __init__(self, system: System, members: Members, starts: int, seed: int, device: torch.device) -> None:
        require_builtin_terms(system, "the minimiser")
        self.system, self.seed, self.device, self.asked = system, seed, device, starts
        leaders = members.index if system.sweep.members_differ else members.points * members.ensembles
        self.leaders, self.first_member, self.leader_of = np.unique(leaders, return_index=True, return_inverse=True)
        count, sites = len(self.leaders), system.lattice.sites
        self.most = max(starts, min(MOST_STARTS, MOST_WORK // (sites * max(1, system.levels**2 // 9))))
        self.amplitudes = np.zeros((count, self._effective(np.zeros(1, int)).components, sites))
        self.energy, self.residual = np.full(count, np.inf), np.zeros(count)
        self.made, self.found = np.zeros(count, np.int64), np.zeros(count, np.int64)
        self.finished = np.zeros(count, bool)
        self.planned = np.full(count, max(starts, min(LEAST_STARTS, LEAST_WORK // sites)))

    @property
    def done(self) -> bool:
        return bool(self.finished.all())

    @property
    def progress(self) -> tuple[int, int]:
        """The starts made, and those planned so far."""
        return int(self.made.sum()), int(self.planned.sum())

    def step(self) -> None:
        """Minimise one batch of starts, or at the end one batch of winners."""
        if (self.made == self.planned).all():
            return self._finish()
        owners, numbers = self._next_batch()
        effective = self._effective(owners)
        iterations = LEAST_ITERATIONS + ITERATIONS_PER_SITE * self.system.lattice.sites
        found = descend(effective, self._random_states(owners, numbers), iterations=iterations)
        scales = force_scale(effective)[:, 0].cpu().numpy()
        on_host = Minimum(*(part.cpu() for part in found))
        for place, owner in enumerate(owners):
            self._count(owner, on_host, place, scales[place])
        for owner in np.unique(owners):
            if self.made[owner] == self.planned[owner] and not self._is_settled(owner):
                wanted = max(2 * self.made[owner], RUGGED_STARTS)
                self.planned[owner] = min(wanted, self.most)

    def _finish(self) -> None:
        owners = np.flatnonzero(~self.finished)[: self._room]
        winners = torch.tensor(self.amplitudes[owners], device=self.device).transpose(0, 1).contiguous()
        amplitudes, energy, residual = (part.cpu().numpy() for part in relax(self._effective(owners), winners))
        self.amplitudes[owners], self.energy[owners], self.residual[owners] = (
            amplitudes.swapaxes(0, 1),
            energy,
            residual,
        )
        self.finished[owners] = True

    @property
    def _room(self) -> int:
        return max(1, BATCH_NUMBERS // self.amplitudes[0].size)

    def _effective(self, owners: np.ndarray) -> EffectiveEnergy:
        return EffectiveEnergy(self.system, self.system.sweep.select(self.leaders[owners]), self.seed, self.device)

    def _next_batch(self) -> tuple[np.ndarray, np.ndarray]:
        """The leader and the number of each start."""
        room = self._room
        owners: list[int] = []
        numbers: list[int] = []
        for owner in np.flatnonzero(self.made < self.planned)[:room]:
            own = range(self.made[owner], self.planned[owner])[: room - len(owners)]
            owners += [owner] * len(own)
            numbers += own
        return np.array(owners), np.array(numbers)

    def _random_states(self, owners: np.ndarray, numbers: np.ndarray) -> Tensor:
        leaders, leader_of = np.unique(owners, return_inverse=True)
        effective = self._effective(leaders)
        shape = (self.amplitudes.shape[1], len(owners), self.amplitudes.shape[2])
        states = torch.empty(shape, dtype=torch.float64, device=self.device)
        for number in np.unique(numbers):
            places = np.flatnonzero(numbers == number)
            states[:, places] = effective.random(Stream.INITIAL_ELECTRONS, int(number))[:, leader_of[places]]
        return states

    def _count(self, owner: int, batch: Minimum, place: int, scale: float) -> None:
        energy = float(batch.energy[place])
        gain = self.energy[owner] - energy
        converged = max(float(batch.residual[place]), self.residual[owner]) < SAME_ENERGY
        same = scale * (SAME_ENERGY if converged else NEARLY_SAME)
        if gain > same:
            self.found[owner] = 0
        self.found[owner] += gain >= -same
        # Starts beyond those asked for must truly be lower, so that they do not turn a degenerate state for nothing.
        if gain > (0 if self.made[owner] < self.asked else SAME_ENERGY * scale):
            self.amplitudes[owner] = batch.amplitudes[:, place].numpy()
            self.energy[owner], self.residual[owner] = energy, float(batch.residual[place])
        self.made[owner] += 1

    def _is_settled(self, owner: int) -> bool:
        made, found = self.made[owner], self.found[owner]
        return bool(found >= ENOUGH_FINDS and (found == made or made >= RUGGED_STARTS))

    def save(self) -> dict[str, np.ndarray]:
        """The search so far, with the members along the first axis."""
        names = ("amplitudes", "energy", "residual", "made", "found", "planned", "finished")
        return {name: getattr(self, name)[self.leader_of] for name in names}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        for name in self.save():
            getattr(self, name)[:] = arrays[name][self.first_member]

    def result(self) -> Ground:
        saved = self.save()
        amplitudes, energy, residual = (
            torch.tensor(saved[name], device=self.device) for name in ("amplitudes", "energy", "residual")
        )
        return Ground(amplitudes.transpose(0, 1).contiguous(), energy, residual, saved["made"], saved["found"])


def find_ground(
    system: System, members: Members, starts: int, seed: int, device: torch.device, progress: bool = False
) -> Ground:
    """The lowest minimum of at least `starts`."""
    search = GroundSearch(system, members, starts, seed, device)
    with tqdm(total=search.progress[1], unit="start", desc="ground state", delay=2, disable=not progress) as bar:
        while not search.done:
            search.step()
            made, bar.total = search.progress
            bar.update(made - bar.n)
    return search.result()


def report(ground: Ground) -> str:
    """A line on the energy and on convergence, and a warning wherever the state should not be trusted."""
    worst = float(ground.residual.max())
    if worst > ACCEPTABLE:
        warn(f"The minimiser did not converge: a relative force of {worst:.1e} is left. Try a smaller lattice.size.")
    verdict = "converged" if worst <= ACCEPTABLE else "did not converge"
    line = (
        f"the minimiser {verdict}: lowest energy {float(ground.energy.min()):.10g} per site, relative force {worst:.0e}"
    )
    if not ground.starts.any():
        return line
    rarest = int(ground.found.argmin())
    finds = f"{ground.found[rarest]} of {ground.starts[rarest]} starts"
    if ground.found[rarest] < ENOUGH_FINDS and worst <= ACCEPTABLE:
        warn(
            f"The lowest energy, {float(ground.energy[rarest]):.10g} per site, was found by only {finds}, so it may "
            "be a local minimum and not the ground state. Raise initial.starts, or search a smaller cell."
        )
    return f"{line}, found by {finds}"
