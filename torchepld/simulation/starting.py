"""A thermal or ground start within a run: with progress, stopping and resuming, like the steps that follow it."""

import time

from ..states.initial import Preparation
from .interrupts import Watch
from .loop import SaveAndStop, ShowProgress, Work, run_loop
from .storage import Storage


class Preparing(Work):
    """The `preparation` of a start. With a `watch`, signals cut its pieces short and the ranks wait for each other."""

    def __init__(self, preparation: Preparation, watch: Watch | None = None) -> None:
        self.preparation = preparation
        self.watch = watch

    @property
    def progress(self) -> tuple[int, int]:
        return self.preparation.progress

    def is_finished(self) -> bool:
        """A rank that is done early stays in the loop, since all ranks have to poll and to save together."""
        if self.watch is None:
            return self.preparation.done
        (all_are_done,) = self.watch.ranks.minimum(self.preparation.done)
        return bool(all_are_done)

    def do_piece(self, limit: int | None) -> None:
        """One step of the preparation. Its time is taken as the estimate for the next."""
        preparation = self.preparation
        began = time.monotonic()
        if self.watch is None:
            preparation.step()
        elif not preparation.done:
            # One minimisation of a large lattice is long, so a signal drops the piece under way.
            before = preparation.save()
            if not self.watch.finishes(preparation.step):
                preparation.restore(before)
        self.next_piece_seconds = 0.0 if preparation.done else time.monotonic() - began


def prepare(preparation: Preparation, task: str, watch: Watch, storage: Storage | None, progress: bool) -> None:
    """Work until every rank's preparation is done, or until there is a reason to stop."""
    save = (lambda: storage.save_start(preparation.save())) if storage else None
    stopping = SaveAndStop(watch, lambda: f"in the {task}. Run the same again to go on.", save)
    run_loop(Preparing(preparation, watch), [ShowProgress(progress, task, unit=""), stopping])
