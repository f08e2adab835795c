"""The one loop of all long work. The work goes in short pieces, and hooks act between them.

The length of a piece depends on the clock, so nothing that is stored may depend on it. A hook that has to act at
certain steps says so in `next_stop`.
"""

import contextlib
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from tqdm import tqdm

from ..errors import Stopped
from .interrupts import Watch


class Work(ABC):
    """Something that can be done piece by piece, such as the steps of a run or the annealing of its start."""

    next_piece_seconds = 0.0  # how long the next piece will take, if that may be more than a moment

    @property
    @abstractmethod
    def progress(self) -> tuple[int, int]:
        """The work done, and that planned so far."""

    @abstractmethod
    def is_finished(self) -> bool:
        """All ranks ask together, and get the same answer."""

    @abstractmethod
    def do_piece(self, limit: int | None) -> None:
        """Do some of the work. Work that is counted in steps goes no further than the step `limit`, if there is one."""


class Hook:
    """What happens around the pieces. A subclass overrides what it needs, and may end the loop by raising."""

    def begin(self, work: Work) -> None:
        """Before the first piece."""

    def next_stop(self, work: Work) -> int | None:
        """A step, beyond the present one, at which a piece has to end. It must be the same on all ranks."""
        return None

    def after_piece(self, work: Work) -> None:
        """After every piece, the last included."""

    def close(self) -> None:
        """When the loop ends, for whatever reason."""


def run_loop(work: Work, hooks: Sequence[Hook] = ()) -> None:
    """Finish the `work`. The `hooks` are called in their order."""
    with contextlib.ExitStack() as stack:
        for hook in hooks:
            hook.begin(work)
            stack.callback(hook.close)
        while not work.is_finished():
            stops = [hook.next_stop(work) for hook in hooks]
            limit = min((stop for stop in stops if stop is not None), default=None)
            work.do_piece(limit)
            for hook in hooks:
                hook.after_piece(work)


def progress_bar(step: int, last: int, shown: bool, task: str = "", unit: str = "step") -> tqdm:
    """A bar from `step` to `last`, with the time left. In a log file it writes a line a minute."""
    is_interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    interval = 0.5 if is_interactive else 60  # seconds
    options = {"mininterval": interval, "maxinterval": 2 * interval, "unit": unit, "unit_scale": True}
    return tqdm(total=last, initial=step, desc=task, disable=not shown, **options)


class ShowProgress(Hook):
    """A bar, if it is to be `shown`, which is headed by the `task` and counts in this `unit`."""

    def __init__(self, shown: bool, task: str = "", unit: str = "step") -> None:
        self.shown = shown
        self.task = task
        self.unit = unit

    def begin(self, work: Work) -> None:
        self.bar = progress_bar(*work.progress, self.shown, self.task, self.unit)

    def after_piece(self, work: Work) -> None:
        done, self.bar.total = work.progress
        self.bar.update(done - self.bar.n)

    def close(self) -> None:
        self.bar.close()


class AfterEachPiece(Hook):
    """Calls a `function` without arguments."""

    def __init__(self, function: Callable[[], None]) -> None:
        self.function = function

    def after_piece(self, work: Work) -> None:
        self.function()


class SaveAndStop(Hook):
    """Writes checkpoints when they are due, and raises `Stopped` on a signal or at the time limit.

    Args:
        watch: Says when to save and when to stop.
        where: Gives the end of the message "Stopped by SIGTERM ...".
        save: Writes a checkpoint, also before stopping. None if there is nowhere to write one.
        spare_the_end: Whether to do neither after the last piece, since the caller then finishes at once.
    """

    def __init__(
        self, watch: Watch, where: Callable[[], str], save: Callable[[], object] | None, spare_the_end: bool = False
    ) -> None:
        self.watch = watch
        self.where = where
        self.save = save
        self.spare_the_end = spare_the_end

    def begin(self, work: Work) -> None:
        self.watch.begin()

    def after_piece(self, work: Work) -> None:
        """Every rank polls, even after the last piece, since polling is a collective operation."""
        verdict = self.watch.poll(work.next_piece_seconds)
        if self.spare_the_end and work.is_finished():
            return
        if self.save and (verdict.stop or verdict.save):
            self.save()
            self.watch.saved()
        if verdict.stop:
            raise Stopped(f"Stopped by {self.watch.reason} {self.where()}")
