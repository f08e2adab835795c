"""What a run keeps.

How a run starts.

How long a run lasts, and how it steps.

Readers of the energy axis and the line shape, which `[modes]` and `[powder]` share.

Readers that the tables of the protocol share.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..algebra import inputs
from ..algebra.noise import MAX_STEPS
from ..energy.sweep import Sweep
from ..errors import InputError


def tidy(owner: object, section: str, **readers: Callable[[Any, str], Any]) -> None:
    for name, read in readers.items():
        if (value := getattr(owner, name)) is not None:
            object.__setattr__(owner, name, read(value, f"{section}.{name}"))


def one_of(*options: str) -> Callable[[Any, str], str]:
    return partial(inputs.choice, options=options)


step_count = partial(inputs.whole, most=MAX_STEPS // 2)
at_least_one = partial(inputs.whole, least=1, most=2**31 - 1)


def axis(value: Any, key: str) -> np.ndarray:
    """(n,) from a number, a list, or a range that is written as under [parameters]."""
    try:
        values = Sweep({"axis": value if isinstance(value, Mapping) else inputs.items(value)}, 1).values["axis"]
    except InputError as error:
        raise InputError(error.key.replace("parameters.axis", key), error.message) from None
    return np.asarray(values, float)


def not_negative(value: Any, key: str) -> float:
    if (found := inputs.number(value, key)) < 0:
        raise InputError(key, f"{found:g} is negative. Give 0 or more.")
    return found


def flag(value: Any, key: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(key, "write true or false, without quotes.")
    return bool(value)


def require_line_shape(section: str, owner: object) -> None:
    if not inputs.at_most_one(section, owner, ("fwhm", "resolution")):
        raise InputError(
            f"{section}.fwhm", "it is missing. Give a Lorentzian's full width, or a Gaussian's sigma as resolution."
        )


class Traits(NamedTuple):
    """What a scheme is like on any model. What depends on the model is in its `Scheme`.

    Attributes:
        monte_carlo: A step is a sweep of random moves. It needs no bath and no dt, and follows no motion in time.
        exact_at_any_dt: A step of any length keeps exp(-H / T), unless the `Scheme` has a caveat.
        works_in_angles: It can integrate Nemoto's angles in place of the amplitudes.
    """

    monte_carlo: bool = False
    exact_at_any_dt: bool = False
    works_in_angles: bool = False


INTEGRATORS = {
    "rk4": Traits(works_in_angles=True),
    "midpoint": Traits(works_in_angles=True),
    "split": Traits(exact_at_any_dt=True),
    "metropolis": Traits(monte_carlo=True, exact_at_any_dt=True),
}


@dataclass(frozen=True, kw_only=True)
class Run:
    """`ensembles` members per sweep point take `thermalize` steps of `dt`, then `steps` more, which are sampled.

    The `integrator` is "rk4" or "midpoint" for trajectories, and "split" or "metropolis" for averages in equilibrium.
    `tempering` names a swept parameter along which neighbours swap states. Time is in units of hbar / energy.

    >>> Run(integrator="split", dt=1, thermalize=1000, steps=1e4, ensembles=8).last_step
    11000
    """

    dt: float = 0.01
    steps: int = 0
    thermalize: int = 0
    sample_every: int = 100
    ensembles: int = 1
    seed: int = 0
    integrator: str = "rk4"
    chart: str = "amplitudes"
    checkpoint_seconds: float = 60.0
    tempering: str | None = None

    def __post_init__(self) -> None:
        tidy(self, "run", dt=inputs.positive, steps=step_count, thermalize=step_count, checkpoint_seconds=inputs.number)
        tidy(self, "run", sample_every=at_least_one, ensembles=at_least_one)
        tidy(self, "run", seed=partial(inputs.whole, most=2**63 - 1))
        tidy(self, "run", integrator=one_of(*INTEGRATORS), chart=one_of("amplitudes", "angles"))
        if not isinstance(self.tempering, str | None):
            raise InputError("run.tempering", 'expected the name of a swept parameter, such as "T".')
        if self.chart == "angles" and not self._traits.works_in_angles:
            raise InputError("run.chart", f'the {self.integrator} scheme works on amplitudes. Remove chart = "angles".')
        if self.checkpoint_seconds < 0:
            raise InputError("run.checkpoint_seconds", "it is negative. Give 0 or more seconds.")

    @property
    def _traits(self) -> Traits:
        return INTEGRATORS[self.integrator]

    @property
    def last_step(self) -> int:
        """`thermalize` + `steps`."""
        return self.thermalize + self.steps


@dataclass(frozen=True, eq=False)
class Initial:
    """One of `state` ("random", "ground", "thermal"), `directions`, `amplitudes` or `file`; and the `phonons`.

    "ground" takes the best of at least `starts` minimisations; "thermal" anneals for `sweeps` Monte Carlo sweeps.
    Ground states and linear modes first `relax` a given state into the minimum below it. A run never does.

    >>> neel = Initial(directions=[[0, 0, 1], [0, 0, -1]])
    """

    state: str | None = None
    directions: Any = None
    amplitudes: Any = None
    file: str | Path | None = None
    phonons: str | None = None
    starts: int = 8
    sweeps: int = 600
    relax: bool = True

    def __post_init__(self) -> None:
        inputs.at_most_one("initial", self, ("state", "directions", "amplitudes", "file"))
        tidy(self, "initial", state=one_of("random", "ground", "thermal"), phonons=one_of("random", "rest", "zero"))
        tidy(self, "initial", starts=at_least_one, sweeps=at_least_one, relax=flag)
        if not isinstance(self.file, str | Path | None):
            raise InputError("initial.file", 'expected a path in quotes, such as "state.npy".')

    @property
    def _is_random(self) -> bool:
        return self.state in (None, "random") and all(x is None for x in (self.directions, self.amplitudes, self.file))


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """What a run keeps: `series` rows and `snapshots` of `sites` per member, with "even" or "log" `spacing`.

    `snapshot_times` chooses the snapshots' times instead. The site averages of `operators`, the static structure
    factors of `channels` at `q`, and a plane's `topological_charge` join both tables. `profiles` are operators
    averaged over time and over each layer across `direction`.

    >>> Record(snapshot_times=[0, 2.5, 10], profiles=["Sz"], direction="x").series
    200
    """

    series: int = 200
    spacing: str = "even"
    operators: Mapping[str, Any] | Sequence[str] | None = None
    q: Any = None
    channels: Mapping[str, Any] | Sequence[str] | None = None
    snapshots: int = 0
    sites: Sequence[int] | None = None
    snapshot_times: Any = None
    topological_charge: bool = False
    profiles: Mapping[str, Any] | Sequence[str] | None = None
    direction: str | Sequence[float] | None = None

    def __post_init__(self) -> None:
        tidy(self, "record", series=step_count, snapshots=step_count, spacing=one_of("even", "log"))
        tidy(self, "record", topological_charge=flag)
        if self.channels is not None and self.q is None:
            raise InputError("record.channels", "there is no wave vector to record them at. Add record.q.")
        if self.snapshot_times is not None and self.snapshots:
            raise InputError("record.snapshot_times", "it cannot stand beside record.snapshots. Keep one of them.")
        if self.sites is not None and not self.snapshots and self.snapshot_times is None:
            raise InputError("record.sites", "there are no snapshots to take of them. Add record.snapshots.")
        if self.direction is not None and not self.profiles:
            raise InputError("record.direction", "there is no profile to take along it. Add record.profiles.")
