"""When long work has to save itself or to stop: signals, the time limit and a dead launcher, agreed on by all ranks.

A signal may come in the midst of a step, and to one rank alone. So it is only noted, and the loop asks between its
pieces, where the state is whole and all ranks can act together.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..launch import launcher_died
from ..signals import on_stop_signal
from .ranks import Ranks

GRACE_SECONDS = 0.5  # however slow the start-up was, every attempt gets somewhere


class _Interrupted(BaseException):
    """Cuts work short. Like KeyboardInterrupt it is no `Exception`, so that the work's own handlers let it pass."""


class Verdict(NamedTuple):
    """Whether it is time to stop, and whether a checkpoint is due."""

    stop: bool
    save: bool


class Watch:
    """Collects the reasons to stop, and keeps the time since the last checkpoint.

    Args:
        ranks: Those that have to agree.
        deadline: When to stop, on the clock of `time.monotonic`.
        save_every: The seconds between checkpoints.
    """

    def __init__(self, ranks: Ranks, deadline: float, save_every: float) -> None:
        self.ranks = ranks
        self.deadline = deadline
        self.save_every = save_every
        self.reasons: list[str] = []
        self.last_saved = time.monotonic()
        self._begun = False
        self._interruptible = False

    @property
    def reason(self) -> str:
        """Why the work is stopped, for the message."""
        return self.reasons[0] if self.reasons else "another rank"

    def begin(self) -> None:
        """A loop starts. Only the first one under this watch gets the grace period."""
        self.saved()
        if not self._begun:
            self.deadline = max(self.deadline, self.last_saved + GRACE_SECONDS)
            self._begun = True

    def saved(self) -> None:
        self.last_saved = time.monotonic()

    def on_signal(self, name: str) -> None:
        """The signal handler. It raises only within `finishes`."""
        self.reasons.append(name)
        if self._interruptible:
            self._interruptible = False
            raise _Interrupted

    def finishes(self, work: Callable[[], None]) -> bool:
        """Do `work`, unless a signal cuts it short at any point, and say whether it was done."""
        try:
            self._interruptible = True
            may_begin = not self.reasons
            if may_begin:
                work()
            self._interruptible = False  # within the `try`, since a signal just before this line still raises
        except _Interrupted:
            return False
        finally:
            self._interruptible = False
        return may_begin

    def poll(self, next_piece: float = 0.0) -> Verdict:
        """All ranks call it, and get the same verdict. The work's `next_piece` will take about that many seconds."""
        now = time.monotonic()
        if now + next_piece >= self.deadline:
            self.reasons.append("the time limit")
        if launcher_died():
            self.reasons.append("the end of torchrun")
        saved_recently = now - self.last_saved < self.save_every
        # The minimum of truth values is their logical "and".
        all_go_on, all_saved_recently = self.ranks.minimum(not self.reasons, saved_recently)
        return Verdict(stop=not all_go_on, save=not all_saved_recently)


@contextlib.contextmanager
def watching(ranks: Ranks, deadline: float = math.inf, save_every: float = math.inf) -> Iterator[Watch]:
    """Within it, a stop signal is only noted. The arguments are those of `Watch`."""
    watch = Watch(ranks, deadline, save_every)
    with on_stop_signal(watch.on_signal):
        yield watch
