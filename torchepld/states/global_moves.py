"""Monte Carlo moves that turn all spins of a magnet together.

In an ordered magnet each spin is held by its neighbours. Local moves then need very many sweeps to turn the order into
a weak field or anisotropy, and never take it over a barrier, while its energy looks settled long before.

Parts of the lattice that nothing couples each turn on their own, and all at the same time. So the energies and the
masks here are (members, parts).
"""

import dataclasses
from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ..algebra.noise import Stream
from ..algebra.ordered import sum_first, sum_last
from ..energy.parts import part_of_site
from ..energy.rotations import dipoles, has_spins, site_torques, time_reversed, torque, turned_by
from .effective_energy import EffectiveEnergy

ORDERED = 0.05  # the least fraction of the dipoles' weight at their strongest wave vector
EXAMINED_PARTS = 4  # the largest ones, whose order stands for that of all
FELT = 0.01  # of T: a smaller dependence of the energy on the direction does not matter
BARRIER = 10  # of T: what local moves do not climb
REACHED = 3  # of T: how high a state may lie and still count
# Local moves have turned the order after about DRIFT scale / (that dependence per site) sweeps, or by chance after
# DIFFUSION sites scale / T, times Arrhenius's factor if a barrier lies between.
DRIFT = 40
DIFFUSION = 3
# Rotation vectors in no special relation to one another, by which the dependence on the direction is probed
PROBES = 2.0 * np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [-0.4, 0.5, 0.3], [0.3, -0.4, -0.5], [-0.9, -0.9, 0.8]])
VALLEY_PROBES = (0.7, 1.7, 3.0)  # angles that no crystal's symmetry relates
SIZES = 10  # of the turns that are tried, from a half turn down
CYCLES = 5  # through those sizes
JUMPS = 30  # attempts to reach another well

Move = Callable[[Tensor], Tensor]  # of amplitudes


class _Parts:
    """The parts of each member that turn on their own. Lone sites need no such help, and go with the largest part."""

    def __init__(self, effective: EffectiveEnergy) -> None:
        labels = np.stack([_without_lone_sites(row) for row in part_of_site(effective.system, effective.members)])
        self.count = int(labels.max()) + 1
        self.of_site = torch.tensor(labels, device=effective.device)  # (members, sites)
        self.is_whole = (self.of_site == 0).all(1, keepdim=True)  # (members, 1)
        self.sites = self.total(torch.ones_like(self.of_site, dtype=torch.float64))  # 0 if a member has fewer parts

    def total(self, by_site: Tensor) -> Tensor:
        """From (..., members, sites) to the sums (..., members, parts)."""
        if self.count == 1:
            return sum_last(by_site)[..., None]
        sums = by_site.new_zeros(*by_site.shape[:-1], self.count)
        return sums.scatter_add(-1, self.of_site.expand_as(by_site), by_site)

    def on_sites(self, by_part: Tensor) -> Tensor:
        """From (members, parts) to (members, sites | 1)."""
        return by_part if self.count == 1 else by_part.gather(1, self.of_site)


def _without_lone_sites(labels: np.ndarray) -> np.ndarray:
    """From the (sites,) parts of one member to the same without parts of one site, numbered from the largest."""
    if not labels.any():
        return labels
    sizes = np.bincount(labels)
    rank = np.argsort(np.argsort(-sizes, kind="stable"))
    return np.where(sizes > 1, rank, 0)[labels]


class Turning:
    """The order of a point x, and whether so many `sweeps` of local moves can turn it.

    Args:
        effective: The energy.
        x: (components, members, sites), a point of that energy.
        temperature: (members, 1).
        sweeps: The local moves that each site gets.
    """

    def __init__(self, effective: EffectiveEnergy, x: Tensor, temperature: Tensor, sweeps: int) -> None:
        self.effective = effective
        self.system = effective.system
        self.x = x
        self.temperature = temperature
        self.sweeps = sweeps
        self.parts = _Parts(effective)
        is_ordered = has_spins(self.system) & _is_ordered(effective, x, self.parts)
        self.ordered = torch.tensor(is_ordered, device=x.device)[:, None] & (self.parts.sites > 0)

    def _moved(self, x: Tensor, move: Move) -> Tensor:
        """Phonons that are not integrated out keep their distance from rest, or they would hold the spins back."""
        effective = self.effective
        size = effective.amplitude_count
        c = move(x[:size])
        shift_of_rest = effective.at_rest(c) - effective.at_rest(x[:size])
        return torch.cat([c, x[size:] + shift_of_rest[size:]])

    def _by(self, angles: Tensor | np.ndarray) -> Move:
        """The turn by the rotation vectors `angles`, which are (members, parts, 3), or (3,) for all alike."""
        angles = torch.as_tensor(angles)
        if angles.ndim == 1 or self.parts.count == 1:
            return partial(turned_by, self.system, angles=angles.reshape(*angles.shape[:-2], 3))
        return partial(turned_by, self.system, angles=angles, part_of_site=self.parts.of_site)

    def _energy(self, x: Tensor) -> Tensor:
        """Of each part, up to a constant."""
        whole = self.effective.slope(x)[0]
        if self.parts.count == 1:
            return whole
        # A member in one piece gets the same bits as in a batch without the others.
        return torch.where(self.parts.is_whole, whole, self.parts.total(self.effective.site_energies(x)))

    def _torque(self, x: Tensor) -> Tensor:
        """(members, parts, 3)."""
        gradient = self.effective.slope(x)[1]
        torques = torque(self.system, x, gradient)
        if self.parts.count > 1:
            by_part = self.parts.total(site_torques(self.system, x, gradient))
            torques = torch.where(self.parts.is_whole, torques, by_part)
        return torques.movedim(0, -1)

    @cached_property
    def _probes(self) -> list[Tensor]:
        return [self.x, *(self._moved(self.x, self._by(angles)) for angles in PROBES)]

    @cached_property
    def _energies(self) -> Tensor:
        """(probes, members, parts)."""
        return torch.stack([self._energy(x) for x in self._probes])

    @cached_property
    def _reversed_energies(self) -> Tensor:
        reverse = partial(time_reversed, self.system)
        return torch.stack([self._energy(self._moved(x, reverse)) for x in self._probes])

    @cached_property
    def _resting_probes(self) -> list[Tensor]:
        return [self.effective.at_rest(x[: self.effective.amplitude_count]) for x in self._probes]

    @cached_property
    def _soft_axis(self) -> Tensor:
        """(members, parts, 3): the axis with the least torque about it, such as the normal of an easy plane."""
        torques = torch.stack([self._torque(x) for x in self._resting_probes])
        return torch.linalg.eigh(sum_first(torques[..., None] * torques[..., None, :])).eigenvectors[..., 0]

    @cached_property
    def _stiffness(self) -> Tensor:
        return self.parts.sites * self.effective.scale()

    def _diffuses_too_slowly(self, barrier: Tensor | float = 0.0) -> Tensor:
        """Whether chance needs more than the sweeps to turn the order, over a `barrier` in units of T."""
        turns_by_chance = self.sweeps * self.temperature / (DIFFUSION * self._stiffness)
        return self.ordered & (turns_by_chance.log() < barrier)

    def _is_slow(self, energies: Callable[[], Tensor]) -> Tensor:
        """Whether turns with these `energies` matter, and are too slow both by drift and by chance."""
        slow = self._diffuses_too_slowly()
        if not slow.any():
            return slow
        spread = _spread(energies())
        matters = spread > FELT * self.temperature
        drifts_too_slowly = DRIFT * self._stiffness > self.sweeps * spread
        return slow & matters & drifts_too_slowly

    @cached_property
    def _is_adrift(self) -> Tensor:
        """All terms that depend on the direction are weak."""
        return self._is_slow(lambda: self._energies)

    @cached_property
    def _is_in_valley(self) -> Tensor:
        """They are weak along one turn, however strong across it."""

        def energies_along_valley() -> Tensor:
            points = [self._moved(self.x, self._by(angle * self._soft_axis)) for angle in VALLEY_PROBES]
            return torch.stack([self._energies[0], *map(self._energy, points)])

        return self._is_slow(energies_along_valley)

    @cached_property
    def _is_in_well(self) -> Tensor:
        """An anisotropy has barriers that the sweeps do not cross, and a field tells its wells apart."""
        if not self.ordered.any():
            return self.ordered
        # The anisotropy is the part of the energy that is even under time reversal, and the field is the odd part.
        barrier = _spread(self._energies + self._reversed_energies) / (2 * self.temperature)
        field = (self._energies - self._reversed_energies).abs().amax(0)
        return (barrier > 1) & self._diffuses_too_slowly(barrier) & (field > FELT * self.temperature)

    def is_held(self) -> Tensor:
        """(members, 1): whether a weak term asks for turns that phonons far from their harmonic rest do not allow."""
        if not (self.effective.explicit_rows and self.ordered.any()):
            return torch.zeros_like(self.ordered[:, :1])
        resting = torch.stack([self._energy(x) for x in self._resting_probes])
        phonons_resist = _spread(self._energies - resting) > BARRIER * self.temperature
        return (self._is_slow(lambda: resting) & phonons_resist).any(1, keepdim=True)

    def is_stuck(self) -> Tensor:
        """(members, 1): whether averages that depend on the direction would show where the order happens to point."""
        stuck = self._is_adrift | self._is_in_valley
        if self._is_in_well.any():
            other_well_counts = self._reversed_energies[0] - self._energies[0] < REACHED * self.temperature
            stuck |= self._is_in_well & other_well_counts
        return stuck.any(1, keepdim=True) | self.is_held()

    def _jump(self, c: Tensor, normals: Tensor) -> Tensor:
        """Time reversal, or a turn that is likely a symmetry of the anisotropy."""
        turns = _crystal_turns()
        uniform = torch.special.ndtr(normals[0]).cpu().numpy()
        chosen = turns[(uniform * len(turns)).astype(int) % len(turns)]
        reverse = self.parts.on_sites(normals[1] > 0.5)
        return torch.where(reverse, time_reversed(self.system, c), self._by(chosen)(c))

    def turn(self, number: int) -> tuple[Tensor, Tensor]:
        """The point after the Metropolis moves that each part needs, and which sites (members, sites | 1) have moved.

        `number` counts the calls within one annealing, so that each draws its own noise.
        """
        x = self.x
        moved = torch.zeros_like(self.ordered)
        if not (self._is_adrift | self._is_in_valley | self._is_in_well).any():
            return x, self.parts.on_sites(moved)
        energy = self._energies[0]

        def attempt(move: Move, needs_move: Tensor, normals: Tensor, min_change: float = 0) -> None:
            """One Metropolis move of the parts that need it. A `min_change` is in units of T."""
            nonlocal x, energy, moved
            trial = self._moved(x, move)
            trial_energy = self._energy(trial)
            change = (trial_energy - energy) / self.temperature
            # Half the sum of two squared normals is distributed as -log(uniform), so this is the Metropolis rule.
            threshold = sum_first(normals[3:] ** 2) / 2
            accepted = needs_move & (change < threshold) & (change.abs() >= min_change)
            x = torch.where(self.parts.on_sites(accepted), trial, x)
            energy = torch.where(accepted, trial_energy, energy)
            moved = moved | accepted

        # From a half turn to below the order's thermal wobble
        sizes = np.tile(np.geomspace(1.5, 0.1 / self.system.lattice.sites**0.5, SIZES), CYCLES).tolist()
        noise = dataclasses.replace(self.effective.noise, sites=self.parts.count)
        first_jump = number * (JUMPS + 2 * len(sizes))
        first_turn = first_jump + JUMPS
        first_slide = first_turn + len(sizes)

        def draw(counter: int) -> Tensor:
            """(5, members, parts): three normals for the move, and two for its test."""
            return noise.normal(Stream.TURNING, 5, counter)[0]

        for jump in range(JUMPS if self._is_in_well.any() else 0):
            normals = draw(first_jump + jump)
            # A jump between equal wells gains nothing, so such a start stays as it is.
            attempt(partial(self._jump, normals=normals), self._is_in_well, normals, min_change=FELT)
        for count, size in enumerate(sizes):
            if self._is_adrift.any():
                normals = draw(first_turn + count)
                attempt(self._by(size * normals[:3].movedim(0, -1)), self._is_adrift, normals)
            if self._is_in_valley.any():
                normals = draw(first_slide + count)
                attempt(self._by(size * normals[0, ..., None] * self._soft_axis), self._is_in_valley, normals)
        return self.effective.normalise(x), self.parts.on_sites(moved)


@cache
def _crystal_turns() -> np.ndarray:
    """(turns, 3): the rotation vectors of a cube, and of a hexagon about z."""
    from scipy.spatial.transform import Rotation

    return np.concatenate([Rotation.create_group(name).as_rotvec() for name in ("O", "C6")])


def _spread(energies: Tensor) -> Tensor:
    return energies.amax(0) - energies.amin(0)


def _is_ordered(effective: EffectiveEnergy, x: Tensor, parts: _Parts) -> np.ndarray:
    """(members,): whether the dipoles of one of the largest parts have a Bragg peak."""
    lattice = effective.system.lattice
    spins = dipoles(effective.system, x)
    members = len(spins)
    has_peak = np.zeros(members, bool)
    for part in range(min(parts.count, EXAMINED_PARTS)):
        inside = (parts.of_site == part).cpu().numpy()
        on_grid = (spins * inside[..., None]).reshape(members, *lattice.size, -1)
        waves = np.fft.fftn(on_grid, axes=range(1, 1 + lattice.dimensions))
        weights = (np.abs(waves) ** 2).sum(-1).reshape(members, -1)
        # A part in fewer cells spreads each of its peaks over more of the lattice's wave vectors.
        cells = inside.reshape(members, lattice.cells, -1).any(2).sum(1).clip(1)
        peak = weights.max(1) * (lattice.cells / cells)
        by_chance = (1 + np.log(cells)) / cells  # the largest fraction in a small paramagnet
        has_peak |= peak > np.clip(2 * by_chance, ORDERED, 0.5) * weights.sum(1)
    return has_peak
