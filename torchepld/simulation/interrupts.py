"""When long work has to save itself or to stop: signals, the time limit and a dead launcher, agreed on by all ranks."""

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
    pass


class Verdict(NamedTuple):
    stop: bool
    save: bool


class Watch:
    def __init__(self, ranks: Ranks, deadline: float, save_every: float) -> None:
        self.ranks, self.deadline, self.save_every = ranks, deadline, save_every
        self.reasons: list[str] = []
        self.last_saved = time.monotonic()
        self._begun = self._interruptible = False

    @property
    def reason(self) -> str:
        return self.reasons[0] if self.reasons else "another rank"

    def begin(self) -> None:
        self.saved()
        if not self._begun:
            self.deadline, self._begun = max(self.deadline, self.last_saved + GRACE_SECONDS), True

    def saved(self) -> None:
        self.last_saved = time.monotonic()

    def on_signal(self, name: str) -> None:
        self.reasons.append(name)
        if self._interruptible:
            self._interruptible = False
            raise _Interrupted

    def finishes(self, work: Callable[[], None]) -> bool:
        """Do `work`, unless a signal cuts it short at any point."""
        try:
            self._interruptible = True
            if uncut := not self.reasons:
                work()
            self._interruptible = False
        except _Interrupted:
            return False
        finally:
            self._interruptible = False
        return uncut

    def poll(self, next_piece: float = 0.0) -> Verdict:
        """All ranks call it, and get the same verdict. The work's `next_piece` will take about that many seconds."""
        now = time.monotonic()
        if now + next_piece >= self.deadline:
            self.reasons.append("the time limit")
        if launcher_died():
            self.reasons.append("the end of torchrun")
        go_on, fresh = self.ranks.minimum(not self.reasons, now - self.last_saved < self.save_every)
        return Verdict(not go_on, not fresh)


@contextlib.contextmanager
def watching(ranks: Ranks, deadline: float = math.inf, save_every: float = math.inf) -> Iterator[Watch]:
    """Within it, a stop signal is only noted."""
    watch = Watch(ranks, deadline, save_every)
    with on_stop_signal(watch.on_signal):
        yield watch
