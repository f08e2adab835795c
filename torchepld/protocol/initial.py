"""How a run starts."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..algebra import inputs
from ..errors import InputError
from .axes import flag
from .keys import at_least_one, one_of, tidy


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
