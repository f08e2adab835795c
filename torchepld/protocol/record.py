"""What a run keeps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from .axes import flag
from .keys import one_of, step_count, tidy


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
