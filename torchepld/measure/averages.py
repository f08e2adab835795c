"""The recorder behind the thermodynamics table. measure/thermodynamics.py makes the table from what it stores."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .histograms import NODES, Histograms
from .recorders import Blocks, Measure, Stored, StoredRecorder, regular_steps

BLOCKS = 128
# Names that start with a dot are averaged for the sake of other columns, and are no columns themselves.
COMPONENTS = (".Mx", ".My", ".Mz")
POWERS = (".M2", ".M4")
SPIN_TEMPERATURE = (".gradient_squared", ".laplacian")
# Each response is sites * cov(a, b) / T^power.
RESPONSES = {
    "specific_heat": ("energy", "energy", 2),
    "susceptibility": ("magnetization", "magnetization", 1),
    "dE_dT": ("energy", "total_energy", 2),
    **{f"susceptibility_{name[-1]}": (name, name, 1) for name in COMPONENTS},
}


class Conditions(NamedTuple):
    """What the model says about its own statistics. Arrays are (members,)."""

    warm: np.ndarray  # whether the bath or any reservoir is above T = 0
    canonical: np.ndarray  # whether the samples follow exp(-H / T), as long as nothing varies in time
    relaxation: np.ndarray  # the time in which the bath renews the energy, in samples; 0 if it sets none
    unresolved: np.ndarray  # whether the heat is below the rounding of the state
    thermal_start: bool
    members_differ: bool
    # From the samples' steps and frames to whether H or T has changed since the first sample
    varies: Callable[[np.ndarray, Tensor], np.ndarray]
    # Further (members,) arrays, which are stored under their names:
    #   conserved             a total moment is conserved, and the start did not give it Boltzmann's distribution
    #   zero_point_heat       zero-point noise makes the electrons much hotter than the bath
    #   several_temperatures  the temperature differs between sites, or between the bath and a reservoir
    flags: Mapping[str, np.ndarray] = {}
    noise: str = "classical"
    hamiltonian_axes: Sequence[str] = ()  # the swept parameters that change H


def kept_products(names: list[str]) -> list[tuple[str, str]]:
    """The second moments: the responses', and the temperature's, which tells whether it varied."""
    return [(a, b) for a, b, _ in RESPONSES.values() if a in names] + [("temperature", "temperature")]


def bytes_per_member(names: list[str], stretches: int) -> int:
    quantities = len(names) + len(kept_products(names))
    return 8 * (BLOCKS * quantities + stretches * NODES * (1 + quantities))


class Averages(StoredRecorder):
    """Block sums of the samples and their products, less each member's first sample, which keeps variances exact.

    `measure` gives the `names`. The same sums are also kept by energy, over so many `stretches` of the run.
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
        self.start, self.every, self.measured, self.measure = start, every, names, measure
        self.conditions, self.stretches = conditions, stretches
        self.names = names  # fewer, if the run began under a release that measured fewer
        self.origin = np.zeros((members, len(names)))
        self.blocks = Blocks(np.zeros((members, BLOCKS, len(names) + len(kept_products(names)))))
        self.driven = np.zeros(members, bool)
        self.recorded_as_cold = np.zeros(members, bool)
        self.histograms: Histograms | None = None

    def due(self, first: int, last: int) -> np.ndarray:
        return regular_steps(self.start, self.every, first, last)

    def take(self, steps: np.ndarray, frames: Tensor) -> None:
        names = self.names
        samples = self.measure(frames, steps)[..., [self.measured.index(name) for name in names]]
        samples[:, self.recorded_as_cold, names.index("temperature")] = 0
        if not self.blocks.count:
            self.origin = samples[0].copy()
            if self.stretches:
                self.histograms = Histograms.empty(self.origin[:, 0], self.stretches, self.blocks.sums.shape[-1])
        samples = samples - self.origin
        left, right = ([names.index(name) for name in side] for side in zip(*kept_products(names)))
        samples = np.concatenate([samples, samples[..., left] * samples[..., right]], -1)
        self.blocks.add(samples)
        if self.histograms:
            self.histograms.add(samples[..., names.index("total_energy")], samples)
        if self.conditions and not self.driven.all():
            self.driven = self.driven | self.conditions.varies(steps, frames)

    def save(self) -> Stored:
        arrays = {"origin": self.origin, "sums": self.blocks.filled()}
        metadata = {"names": self.names, "count": self.blocks.count, "measured": self.measured}
        if conditions := self.conditions:
            arrays |= {"warm": conditions.warm, "canonical": conditions.canonical, "driven": self.driven}
            arrays |= {"relaxation": conditions.relaxation, "unresolved": conditions.unresolved}
            metadata |= {"thermal_start": conditions.thermal_start, "members_differ": conditions.members_differ}
            arrays |= conditions.flags
            metadata |= {"noise": conditions.noise, "hamiltonian_axes": list(conditions.hamiltonian_axes)}
            metadata["skipped"] = self.start / self.every
        if self.histograms:
            arrays |= {"histograms": self.histograms.blocks.filled(), "spacing": self.histograms.spacing.copy()}
            metadata["stretches"] = self.histograms.blocks.sums.shape[1]
        return Stored(arrays, metadata)

    def restore(self, stored: Stored) -> None:
        if not stored.metadata["count"]:
            return
        self.names, self.origin = stored.metadata["names"], stored.arrays["origin"]
        self.blocks = read_blocks(stored, slice(None))
        self.driven = stored.arrays.get("driven", self.driven)
        self.histograms = read_histograms(stored, slice(None))
        if self.conditions:
            # Earlier releases recorded T = 0 where reservoirs alone set the temperature. Such members go on doing so.
            began_at_zero = self.origin[:, self.names.index("temperature")] == 0
            self.recorded_as_cold = began_at_zero & self.conditions.canonical & ~self.driven


def read_blocks(stored: Stored, members: slice) -> Blocks:
    return Blocks.from_filled(stored.arrays["sums"][members], stored.metadata["count"], BLOCKS)


def read_histograms(stored: Stored, members: slice) -> Histograms | None:
    if "histograms" not in stored.arrays:
        return None
    filled, metadata = stored.arrays["histograms"][members], stored.metadata
    blocks = Blocks.from_filled(filled, metadata["count"], metadata["stretches"])
    return Histograms(blocks, stored.arrays["spacing"][members].copy())
