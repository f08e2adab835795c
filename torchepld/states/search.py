"""Ground states: minimise from random starts, a bounded batch at a time, until the lowest energy can be trusted.

A *start* is one descent from a random point, and a *find* is a start that reaches the lowest energy so far. Members
with the same Hamiltonian share one search, that of their *leader*, which is the first of them in the whole run.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..algebra.noise import Stream
from ..energy.sweep import Members
from ..energy.system import System
from ..errors import warn
from .effective_energy import MIN_PRODUCTS_FOR_KERNEL, EffectiveEnergy, require_builtin_terms
from .minimiser import MAX_STATIONARY_FORCE, Minimum, descend, force_scale, relax

# Memory
MAX_BATCH_NUMBERS = 2**17  # the amplitudes of one batch, unless a single start has more
BYTES_PER_NUMBER = 900  # the minimiser's history and one force evaluation, per amplitude
BYTES_PER_NUMBER_WITH_KERNEL = 500  # a kernel's forces need no graph

# Energies per site that differ by less than this, relative to the force in a random state, are one minimum's.
SAME_ENERGY = 1e-8
NEARLY_SAME_ENERGY = 1e-6  # the same, if either descent was cut off before it converged

# The iterations that one start gets are the sum of these. Only the winner is followed to the end.
BASE_ITERATIONS = 300
ITERATIONS_PER_SITE = 10

# A start costs about one unit of work per site. Small cells are cheap, so they are searched more thoroughly than the
# user asks. No limit here cuts the starts that are asked for.
FIRST_ROUND_WORK = 2**9  # what the first round spends
FIRST_ROUND_STARTS = 32  # the first round has this many, if that work pays for them
MAX_WORK = 2**14  # what all rounds together may spend
MAX_STARTS = 1024  # of all rounds together, however small the cell
CHEAP_MATRIX_ENTRIES = 9  # N^2 of a spin 1; a site with more counts as more work

ENOUGH_FINDS = 3  # for the lowest energy to be trusted
RUGGED_STARTS = 128  # once two different minima were met; they miss a basin of 5% once in 700 searches


class Ground(NamedTuple):
    """The lowest minimum of each member, and how often it was reached."""

    amplitudes: Tensor  # (components, members, sites): a point of the `EffectiveEnergy`
    energy: Tensor  # (members,) per site, with the phonons at rest
    residual: Tensor  # (members,) the largest relative force left
    starts: np.ndarray  # (members,) minimisations made
    found: np.ndarray  # (members,) how many of them reached this energy


class _Batch(NamedTuple):
    """Starts that are minimised together. Both arrays are (starts,)."""

    searches: np.ndarray  # the search that each belongs to
    numbers: np.ndarray  # its number within that search, which decides its random point


def search_bytes(system: System, fused: bool = False) -> float:
    """The most memory that one batch of starts takes. `fused` says whether kernels can be had."""
    uses_kernel = fused and not system.long_range and system.lattice.cells >= MIN_PRODUCTS_FOR_KERNEL
    bytes_per_number = BYTES_PER_NUMBER_WITH_KERNEL if uses_kernel else BYTES_PER_NUMBER
    numbers_per_start = system.layout.amplitude_count * system.lattice.sites
    return bytes_per_number * max(MAX_BATCH_NUMBERS, numbers_per_start)


class GroundSearch:
    """The searches of some members. Call `step` until they are `done`; they may be saved and restored in between.

    Each search goes through its own starts in order, and decides at the end of each round whether to double their
    number. So the result does not depend on the batches, on the other members, or on stops in between.

    Args:
        system: The model.
        members: Those whose ground states are wanted.
        starts: The least number of starts of each search.
        seed: Of the random starts.
        device: Where to minimise.
    """

    def __init__(self, system: System, members: Members, starts: int, seed: int, device: torch.device) -> None:
        require_builtin_terms(system, "the minimiser")
        self.system = system
        self.seed = seed
        self.device = device
        self.starts_asked = starts

        # A leader need not be among `members`. `first_member` has, for each search, the first that is.
        leader_of_member = members.index if system.sweep.members_differ else members.points * members.ensembles
        self.leaders, self.first_member, self.search_of_member = np.unique(
            leader_of_member, return_index=True, return_inverse=True
        )

        sites = system.lattice.sites
        work_per_start = sites * max(1, system.levels**2 // CHEAP_MATRIX_ENTRIES)
        self.max_starts = max(starts, min(MAX_STARTS, MAX_WORK // work_per_start))
        first_round = max(starts, min(FIRST_ROUND_STARTS, FIRST_ROUND_WORK // sites))

        # By search: the best minimum so far, and the tally of the starts
        count = len(self.leaders)
        component_count = self._effective(np.zeros(1, int)).component_count
        self.amplitudes = np.zeros((count, component_count, sites))
        self.energy = np.full(count, np.inf)
        self.residual = np.zeros(count)
        self.starts_made = np.zeros(count, np.int64)
        self.starts_planned = np.full(count, first_round)
        self.finds = np.zeros(count, np.int64)
        self.finished = np.zeros(count, bool)  # whether the winner has been relaxed to the end

    @property
    def done(self) -> bool:
        return bool(self.finished.all())

    @property
    def progress(self) -> tuple[int, int]:
        """The starts made, and those planned so far."""
        return int(self.starts_made.sum()), int(self.starts_planned.sum())

    def step(self) -> None:
        """Minimise one batch of starts, or at the end one batch of winners."""
        if (self.starts_made == self.starts_planned).all():
            self._relax_winners()
        else:
            self._minimise(self._next_batch())

    @property
    def _batch_size(self) -> int:
        """How many points are minimised at once."""
        return max(1, MAX_BATCH_NUMBERS // self.amplitudes[0].size)

    def _effective(self, searches: np.ndarray) -> EffectiveEnergy:
        """The energy with one member for each of these searches, which may repeat."""
        members = self.system.sweep.select(self.leaders[searches])
        return EffectiveEnergy(self.system, members, self.seed, self.device)

    def _next_batch(self) -> _Batch:
        """As many of the planned starts as fit, search by search."""
        batch_size = self._batch_size
        searches: list[int] = []
        numbers: list[int] = []
        for search in np.flatnonzero(self.starts_made < self.starts_planned)[:batch_size]:
            waiting = range(self.starts_made[search], self.starts_planned[search])
            taken = waiting[: batch_size - len(searches)]
            searches += [search] * len(taken)
            numbers += taken
        return _Batch(np.array(searches), np.array(numbers))

    def _random_points(self, batch: _Batch) -> Tensor:
        """(components, starts, sites). Each depends only on its leader and its number."""
        distinct_searches, member_of_start = np.unique(batch.searches, return_inverse=True)
        effective = self._effective(distinct_searches)
        _, component_count, sites = self.amplitudes.shape
        points = torch.empty((component_count, len(batch.searches), sites), dtype=torch.float64, device=self.device)
        # One draw gives the points of one number for all searches.
        for number in np.unique(batch.numbers):
            places = np.flatnonzero(batch.numbers == number)
            points[:, places] = effective.random(Stream.INITIAL_ELECTRONS, int(number))[:, member_of_start[places]]
        return points

    def _minimise(self, batch: _Batch) -> None:
        """Descend from these starts, tally them, and plan another round for each search that needs one."""
        effective = self._effective(batch.searches)
        iterations = BASE_ITERATIONS + ITERATIONS_PER_SITE * self.system.lattice.sites
        minima = descend(effective, self._random_points(batch), iterations=iterations)
        minima = Minimum(*(tensor.cpu() for tensor in minima))
        scales = force_scale(effective)[:, 0].cpu().numpy()
        for place, search in enumerate(batch.searches):
            self._tally(search, minima, place, scales[place])

        for search in np.unique(batch.searches):
            round_is_over = self.starts_made[search] == self.starts_planned[search]
            if round_is_over and not self._is_settled(search):
                wanted = max(2 * self.starts_made[search], RUGGED_STARTS)
                self.starts_planned[search] = min(wanted, self.max_starts)

    def _tally(self, search: int, minima: Minimum, place: int, scale: float) -> None:
        """Count the start at `place` in a batch's `minima`, and keep it if it is the best of its search."""
        energy = float(minima.energy[place])
        residual = float(minima.residual[place])
        gain = self.energy[search] - energy
        both_converged = max(residual, self.residual[search]) < SAME_ENERGY
        tolerance = scale * (SAME_ENERGY if both_converged else NEARLY_SAME_ENERGY)
        if gain > tolerance:  # a new lowest energy
            self.finds[search] = 1
        elif gain >= -tolerance:  # the same one again
            self.finds[search] += 1

        # Starts beyond those asked for must truly be lower, so that they do not turn a degenerate state for nothing.
        min_gain = 0 if self.starts_made[search] < self.starts_asked else SAME_ENERGY * scale
        if gain > min_gain:
            self.amplitudes[search] = minima.amplitudes[:, place].numpy()
            self.energy[search] = energy
            self.residual[search] = residual
        self.starts_made[search] += 1

    def _is_settled(self, search: int) -> bool:
        """Whether the lowest energy was reached often enough, and either no other was met or many starts were made."""
        starts = self.starts_made[search]
        finds = self.finds[search]
        return bool(finds >= ENOUGH_FINDS and (finds == starts or starts >= RUGGED_STARTS))

    def _relax_winners(self) -> None:
        """Follow the best starts of one batch of searches to the end, and off any saddle."""
        searches = np.flatnonzero(~self.finished)[: self._batch_size]
        winners = torch.tensor(self.amplitudes[searches], device=self.device).transpose(0, 1).contiguous()
        relaxed = relax(self._effective(searches), winners)
        self.amplitudes[searches] = relaxed.amplitudes.cpu().numpy().swapaxes(0, 1)
        self.energy[searches] = relaxed.energy.cpu().numpy()
        self.residual[searches] = relaxed.residual.cpu().numpy()
        self.finished[searches] = True

    def _changing_arrays(self) -> dict[str, np.ndarray]:
        """All that changes, under the names that it has in a checkpoint. The first axis is that of the searches."""
        return {
            "amplitudes": self.amplitudes,
            "energy": self.energy,
            "residual": self.residual,
            "made": self.starts_made,
            "found": self.finds,
            "planned": self.starts_planned,
            "finished": self.finished,
        }

    def save(self) -> dict[str, np.ndarray]:
        """Copies of the search so far, with the members along the first axis."""
        return {name: array[self.search_of_member] for name, array in self._changing_arrays().items()}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Go on from what `save` gave."""
        for name, array in self._changing_arrays().items():
            array[:] = arrays[name][self.first_member]

    def result(self) -> Ground:
        """The best minimum of each member."""
        by_member = self.save()
        return Ground(
            amplitudes=torch.tensor(by_member["amplitudes"], device=self.device).transpose(0, 1).contiguous(),
            energy=torch.tensor(by_member["energy"], device=self.device),
            residual=torch.tensor(by_member["residual"], device=self.device),
            starts=by_member["made"],
            found=by_member["found"],
        )


def find_ground(
    system: System, members: Members, starts: int, seed: int, device: torch.device, progress: bool = False
) -> Ground:
    """Do a whole `GroundSearch`, which has the same arguments. With `progress`, a long one shows a bar."""
    search = GroundSearch(system, members, starts, seed, device)
    _, planned = search.progress
    with tqdm(total=planned, unit="start", desc="ground state", delay=2, disable=not progress) as bar:
        while not search.done:
            search.step()
            made, planned = search.progress
            bar.total = planned  # it grows when a search plans another round
            bar.update(made - bar.n)
    return search.result()


def report(ground: Ground) -> str:
    """A line on the energy and on convergence, and a warning wherever the state should not be trusted."""
    force = float(ground.residual.max())
    converged = force <= MAX_STATIONARY_FORCE  # which a force of NaN is not
    if not converged:
        warn(f"The minimiser did not converge: a relative force of {force:.1e} is left. Try a smaller lattice.size.")
    verdict = "converged" if converged else "did not converge"
    lowest_energy = float(ground.energy.min())
    line = f"the minimiser {verdict}: lowest energy {lowest_energy:.10g} per site, relative force {force:.0e}"
    if not ground.starts.any():  # the state was given, and not searched for
        return line

    rarest = int(ground.found.argmin())
    finds = f"{ground.found[rarest]} of {ground.starts[rarest]} starts"
    if converged and ground.found[rarest] < ENOUGH_FINDS:
        warn(
            f"The lowest energy, {float(ground.energy[rarest]):.10g} per site, was found by only {finds}, so it may "
            "be a local minimum and not the ground state. Raise initial.starts, or search a smaller cell."
        )
    return f"{line}, found by {finds}"
