"""A thermal or ground start within a run: with progress, stopping and resuming, like the steps that follow it."""

import time

from ..errors import Stopped
from ..sampling.initial import Preparation
from .stepper import progress_bar
from .storage import Storage
from .watch import Watch


def prepare(preparation: Preparation, task: str, watch: Watch, storage: Storage | None, progress: bool) -> None:
    """Work until every rank's preparation is done, or until there is a reason to stop."""
    watch.begin()
    with progress_bar(*preparation.progress, progress, task, unit="") as bar:
        while not watch.ranks.minimum(preparation.done)[0]:
            began = time.monotonic()
            if not preparation.done:
                # One minimisation of a large lattice is long, so a signal drops the piece under way.
                before = preparation.save()
                if not watch.finishes(preparation.step):
                    preparation.restore(before)
                del before
            done, bar.total = preparation.progress
            bar.update(done - bar.n)
            stop, save = watch.poll(next_piece=0 if preparation.done else time.monotonic() - began)
            if storage and (stop or save):
                storage.save_start(preparation.save())
                watch.saved()
            if stop:
                raise Stopped(f"Stopped by {watch.reason} in the {task}. Run the same again to go on.")
