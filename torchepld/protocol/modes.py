"""Which linear modes are wanted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..algebra import inputs
from .keys import tidy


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
        tidy(self, "modes", points=partial(inputs.whole, least=2, most=10**6))
