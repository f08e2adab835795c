"""The recorder behind the thermodynamics table. measure/thermodynamics.py makes the table from what it stores.

No samples are kept. Each member has sums over a bounded number of blocks, of its quantities and of those products
that the responses need. So the memory does not grow with the length of the run.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .histograms import NODES, Histograms
from .recorders import Blocks, Measure, Metadata, Stored, StoredRecorder, regular_steps

BLOCKS = 128  # the most per member. A long run fills at least half of them, which is enough for an autocovariance.

# Names that start with a dot are averaged for the sake of other columns, and are no columns themselves.
COMPONENTS = (".Mx", ".My", ".Mz")  # of the mean dipole, for the susceptibility along each axis
POWERS = (".M2", ".M4")  # of its length, for the Binder cumulant
SPIN_TEMPERATURE = (".gradient_squared", ".laplacian")  # of H; the ratio of their means is the temperature


class Response(NamedTuple):
    """A column that is sites * cov(a, b) / T^power, where a and b name quantities per site."""

    a: str
    b: str
    power: int


RESPONSES = {
    "specific_heat": Response("energy", "energy", 2),
    "susceptibility": Response("magnetization", "magnetization", 1),
    "dE_dT": Response("energy", "total_energy", 2),
    "susceptibility_x": Response(".Mx", ".Mx", 1),
    "susceptibility_y": Response(".My", ".My", 1),
    "susceptibility_z": Response(".Mz", ".Mz", 1),
}


class Conditions(NamedTuple):
    """What the model says about its own statistics. Arrays are (members,).

    Attributes:
        warm: Whether the bath or any reservoir is above T = 0.
        canonical: Whether the samples follow exp(-H / T), as long as nothing varies in time.
        relaxation: The time in which the bath renews the energy, in samples; 0 if it sets none.
        unresolved: Whether the heat is below the rounding of the state.
        thermal_start: Whether the run began in equilibrium.
        members_differ: Whether the members of a sweep point have different Hamiltonians.
        varies: From some samples' steps and frames to whether H or T has changed since the first sample.
        flags: Further arrays, which are stored under their names. "conserved": a total moment is conserved, and the
            start did not give it Boltzmann's distribution. "zero_point_heat": zero-point noise makes the electrons much
            hotter than the bath. "several_temperatures": T differs between sites, or between the bath and a reservoir.
            "timed_reservoir": a reservoir's temperature may change with time.
        noise: The kind that the bath gives.
        hamiltonian_axes: The swept parameters that change H.
    """

    warm: np.ndarray
    canonical: np.ndarray
    relaxation: np.ndarray
    unresolved: np.ndarray
    thermal_start: bool
    members_differ: bool
    varies: Callable[[np.ndarray, Tensor], np.ndarray]
    flags: Mapping[str, np.ndarray] = {}
    noise: str = "classical"
    hamiltonian_axes: Sequence[str] = ()


def kept_products(names: list[str]) -> list[tuple[str, str]]:
    """The second moments: the responses', and the temperature's, which tells whether it varied."""
    products = [(response.a, response.b) for response in RESPONSES.values() if response.a in names]
    return [*products, ("temperature", "temperature")]


def bytes_per_member(names: list[str], stretches: int) -> int:
    """Of the block sums and the histograms of an `Averages`."""
    quantities = len(names) + len(kept_products(names))
    numbers = BLOCKS * quantities + stretches * NODES * (1 + quantities)
    return np.dtype(float).itemsize * numbers


class Averages(StoredRecorder):
    """Block sums of the samples and of their products.

    Each member's first sample, its *origin*, is subtracted from all. Otherwise <x^2> - <x>^2 would lose the digits of
    a small variance.

    Args:
        start: The step of the first sample.
        every: The steps between samples.
        members: How many there are.
        names: Those of the quantities. The first is "temperature".
        measure: Gives the quantities, as (frames, members, names).
        conditions: Stored beside the sums, to say what they stand for.
        stretches: If not 0, the same sums are also kept by energy for reweighting, over so many stretches of the run.
    """

    def __init__(
        self,
        start: int,
        every: int,
        members: int,
        names: list[str],
        measure: Measure,
        conditions: Conditions | None = None,
        stretches: int = 0,
    ) -> None:
        self.start = start
        self.every = every
        self.measure = measure
        self.conditions = conditions
        self.stretches = stretches
        self.measured = names
        self.names = names  # those that are summed: fewer, if the run began under a release that measured fewer
        self.origin = np.zeros((members, len(names)))
        quantities = len(names) + len(kept_products(names))
        self.blocks = Blocks(np.zeros((members, BLOCKS, quantities)))
        self.driven = np.zeros(members, bool)  # whether H or T has changed since the first sample
        self.recorded_as_cold = np.zeros(members, bool)  # see `restore`
        self.histograms: Histograms | None = None  # made at the first sample, whose temperature sets their scale

    def due(self, first: int, last: int) -> np.ndarray:
        return regular_steps(self.start, self.every, first, last)

    def take(self, steps: np.ndarray, frames: Tensor) -> None:
        """Measure the frames, and add the quantities and their products to the sums."""
        names = self.names
        columns = [self.measured.index(name) for name in names]
        samples = self.measure(frames, steps)[..., columns]  # (frames, members, names)
        samples[:, self.recorded_as_cold, names.index("temperature")] = 0
        if not self.blocks.count:
            self.origin = samples[0].copy()
            if self.stretches:
                temperature = self.origin[:, 0]
                self.histograms = Histograms.empty(temperature, self.stretches, self.blocks.sums.shape[-1])

        samples = samples - self.origin
        products = kept_products(names)
        left = [names.index(a) for a, _ in products]
        right = [names.index(b) for _, b in products]
        samples = np.concatenate([samples, samples[..., left] * samples[..., right]], -1)
        self.blocks.add(samples)
        if self.histograms:
            self.histograms.add(samples[..., names.index("total_energy")], samples)
        if self.conditions and not self.driven.all():
            self.driven = self.driven | self.conditions.varies(steps, frames)

    def save(self) -> Stored:
        """The sums, with all that the table needs to know of the model."""
        arrays = {"origin": self.origin, "sums": self.blocks.filled()}
        metadata: Metadata = {"names": self.names, "count": self.blocks.count, "measured": self.measured}
        if conditions := self.conditions:
            arrays |= {
                "warm": conditions.warm,
                "canonical": conditions.canonical,
                "driven": self.driven,
                "relaxation": conditions.relaxation,
                "unresolved": conditions.unresolved,
                **conditions.flags,
            }
            metadata |= {
                "thermal_start": conditions.thermal_start,
                "members_differ": conditions.members_differ,
                "noise": conditions.noise,
                "hamiltonian_axes": list(conditions.hamiltonian_axes),
                "skipped": self.start / self.every,  # the length of the thermalisation, in samples
            }
        if self.histograms:
            arrays["histograms"] = self.histograms.blocks.filled()
            arrays["spacing"] = self.histograms.spacing.copy()
            metadata["stretches"] = self.histograms.blocks.sums.shape[1]
        return Stored(arrays, metadata)

    def restore(self, stored: Stored) -> None:
        """Go on with the stored names and sums. If they hold no sample yet, there is nothing to take over."""
        if not stored.metadata["count"]:
            return
        self.names = stored.metadata["names"]
        self.origin = stored.arrays["origin"]
        self.blocks = read_blocks(stored, slice(None))
        self.driven = stored.arrays.get("driven", self.driven)
        self.histograms = read_histograms(stored, slice(None))
        if self.conditions:
            # Earlier releases recorded T = 0 where reservoirs alone set the temperature. Such members go on doing so.
            began_at_zero = self.origin[:, self.names.index("temperature")] == 0
            self.recorded_as_cold = began_at_zero & self.conditions.canonical & ~self.driven


def read_blocks(stored: Stored, members: slice) -> Blocks:
    """The block sums of some `members`, from what `Averages` saved."""
    return Blocks.from_filled(stored.arrays["sums"][members], stored.metadata["count"], BLOCKS)


def read_histograms(stored: Stored, members: slice) -> Histograms | None:
    """The histograms of some `members`, if `Averages` saved any."""
    if "histograms" not in stored.arrays:
        return None
    filled = stored.arrays["histograms"][members]
    blocks = Blocks.from_filled(filled, stored.metadata["count"], stored.metadata["stretches"])
    return Histograms(blocks, stored.arrays["spacing"][members].copy())
