"""The description of a run: how it starts, how long it lasts and what it measures. Fields are run-file keys."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ..algebra.noise import MAX_STEPS
from ..errors import InputError
from . import inputs


def _tidy(owner: object, section: str, **readers: Callable[[Any, str], Any]) -> None:
    for name, read in readers.items():
        if (value := getattr(owner, name)) is not None:
            object.__setattr__(owner, name, read(value, f"{section}.{name}"))


def _one_of(*options: str) -> Callable[[Any, str], str]:
    return partial(inputs.choice, options=options)


FACTORS = ("classical", "quantum", "none")
_count = partial(inputs.whole, most=MAX_STEPS // 2)
_at_least_one = partial(inputs.whole, least=1, most=2**31 - 1)


@dataclass(frozen=True, kw_only=True)
class Run:
    """`ensembles` members per sweep point take `thermalize` steps of `dt`, then `steps` more, which are sampled."""

    dt: float = 0.01
    steps: int = 0
    thermalize: int = 0
    sample_every: int = 100
    ensembles: int = 1
    seed: int = 0
    integrator: str = "rk4"
    chart: str = "amplitudes"
    checkpoint_seconds: float = 60.0

    def __post_init__(self) -> None:
        _tidy(self, "run", dt=inputs.positive, steps=_count, thermalize=_count, checkpoint_seconds=inputs.number)
        _tidy(self, "run", sample_every=_at_least_one, ensembles=_at_least_one)
        _tidy(self, "run", seed=partial(inputs.whole, most=2**63 - 1))
        _tidy(self, "run", integrator=_one_of("rk4", "midpoint"), chart=_one_of("amplitudes", "angles"))
        if self.checkpoint_seconds < 0:
            raise InputError("run.checkpoint_seconds", "it is negative. Give 0 or more seconds.")

    @property
    def last_step(self) -> int:
        return self.thermalize + self.steps


@dataclass(frozen=True, eq=False)
class Initial:
    """One of `state` ("random", "ground", "thermal"), `directions`, `amplitudes` or `file`; and the `phonons`.

    "ground" takes the best of `starts` minimisations; "thermal" anneals for `sweeps` Monte Carlo sweeps.
    """

    state: str | None = None
    directions: Any = None
    amplitudes: Any = None
    file: str | Path | None = None
    phonons: str | None = None
    starts: int = 8
    sweeps: int = 600

    def __post_init__(self) -> None:
        inputs.at_most_one("initial", self, ("state", "directions", "amplitudes", "file"))
        _tidy(self, "initial", state=_one_of("random", "ground", "thermal"), phonons=_one_of("random", "rest", "zero"))
        _tidy(self, "initial", starts=_at_least_one, sweeps=_at_least_one)
        if not isinstance(self.file, str | Path | None):
            raise InputError("initial.file", 'expected a path in quotes, such as "state.npy".')

    @property
    def _is_random(self) -> bool:
        return self.state in (None, "random") and all(x is None for x in (self.directions, self.amplitudes, self.file))


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """What a run keeps: `series` rows and `snapshots` of `sites` per member, with "even" or "log" `spacing`.

    The site averages of `operators`, and the static structure factors of `channels` at `q`, join both tables.
    """

    series: int = 200
    spacing: str = "even"
    operators: Mapping[str, Any] | Sequence[str] | None = None
    q: Any = None
    channels: Mapping[str, Any] | Sequence[str] | None = None
    snapshots: int = 0
    sites: Sequence[int] | None = None

    def __post_init__(self) -> None:
        _tidy(self, "record", series=_count, snapshots=_count, spacing=_one_of("even", "log"))
        if self.channels is not None and self.q is None:
            raise InputError("record.channels", "there is no wave vector to record them at. Add record.q.")
        if self.sites is not None and not self.snapshots:
            raise InputError("record.sites", "there are no snapshots to take of them. Add record.snapshots.")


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
        _tidy(self, "spectrum", factor=_one_of(*FACTORS))
        _tidy(self, "spectrum", omega_max=inputs.positive, resolution=inputs.positive)
        if self.resolution > self.omega_max / 2:
            raise InputError("spectrum.resolution", "it is wider than the spectrum. Give under half of omega_max.")


@dataclass(frozen=True, eq=False, kw_only=True)
class Modes:
    """Linear modes at the wave vectors `q`, or at about `points` of them along a `path`, with `channels`' weights.

    The magnetic `cell` is the whole lattice unless it is given.
    """

    q: Any = None
    path: Any = None
    points: int = 100
    cell: int | Sequence[int] | None = None
    channels: Mapping[str, Any] | Sequence[str] | None = None

    def __post_init__(self) -> None:
        inputs.at_most_one("modes", self, ("q", "path"))
        _tidy(self, "modes", points=partial(inputs.whole, least=2, most=10**6))
