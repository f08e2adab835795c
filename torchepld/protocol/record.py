"""What a run keeps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from .keys import one_of, step_count, tidy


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
        tidy(self, "record", series=step_count, snapshots=step_count, spacing=one_of("even", "log"))
        if self.channels is not None and self.q is None:
            raise InputError("record.channels", "there is no wave vector to record them at. Add record.q.")
        if self.sites is not None and not self.snapshots:
            raise InputError("record.sites", "there are no snapshots to take of them. Add record.snapshots.")
