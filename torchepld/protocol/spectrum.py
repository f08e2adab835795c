"""Which spectrum a run measures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..algebra import inputs
from ..errors import InputError
from .keys import one_of, tidy

FACTORS = ("classical", "quantum", "none")


@dataclass(frozen=True, eq=False, kw_only=True)
class Spectrum:
    """S(q, omega) of `channels` up to `omega_max`, with a Gaussian `resolution` (its sigma in omega).

    `q` lists wave vectors in reciprocal lattice units; `path` takes the allowed ones on the lines through some.
    The figure's `factor` is "classical" (omega / T), "quantum" or "none"; the stored arrays have none.
    """

    omega_max: float
    resolution: float
    q: Any = None
    path: Any = None
    channels: Mapping[str, Any] | Sequence[str] | None = None
    factor: str = "classical"

    def __post_init__(self) -> None:
        inputs.at_most_one("spectrum", self, ("q", "path"))
        tidy(self, "spectrum", factor=one_of(*FACTORS))
        tidy(self, "spectrum", omega_max=inputs.positive, resolution=inputs.positive)
        if self.resolution > self.omega_max / 2:
            raise InputError("spectrum.resolution", "it is wider than the spectrum. Give under half of omega_max.")
