"""A run's dealings with its folder: claiming it, resuming from it, and writing checkpoints and results to it."""

import contextlib
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..engines.base import Job
from ..errors import warn
from ..io.runfile import RunFile
from ..measure.recorders import Stored
from ..model.model import Model
from ..model.protocol import Initial
from ..results.checkpoint import Checkpoint
from ..results.folder import claim, write_run_file
from ..results.header import Header, StartHeader
from ..results.leftovers import clear_leftovers
from ..results.results import Results, write_results, write_tables
from ..results.settings import format_1_functions, require_same
from ..states.initial import Preparation
from .function_checks import History
from .ranks import Ranks
from .shards import SharedStore

TABLE_PARTS = ("series", "averages", "profiles", "tempering")
TABLE_SHARE = 0.05  # of the time, at most, goes into the tables of an unfinished run


class Storage:
    """A context that holds the folder. All ranks call every method."""

    def __init__(self, folder: Path, model: Model, job: Job, ranks: Ranks, settings: dict[str, Any]) -> None:
        self.folder, self.model, self.job, self.ranks, self.settings = folder, model, job, ranks, settings
        self.history = History(model, job)
        self._next_tables, self._start_removed = 0.0, False

    def __enter__(self) -> Self:
        def hold() -> None:
            stack.enter_context(claim(self.folder))

        with contextlib.ExitStack() as stack:
            self.ranks.on_rank_0(hold)
            members = self.job.system.sweep.members
            self.checkpoints = SharedStore(self.folder, self.ranks, members, Header)
            self.starts = SharedStore(self.folder, self.ranks, members, StartHeader)
            self._held = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def _require_same(self, header: StartHeader) -> None:
        wanted = self.settings | (format_1_functions(self.model) if header.format == 1 else {})
        require_same(header.settings, wanted, self.folder)

    def _state(self, checkpoint: Checkpoint[Header]) -> Tensor:
        return torch.from_numpy(checkpoint.parts["state"].arrays["values"]).to(self.job.device)

    def resume(self, progress: bool) -> Checkpoint[Header] | None:
        """This rank's share of the stored run, if there is one. A run with other settings is refused."""
        stored = self.checkpoints.read(self._require_same)
        if stored is None or not self.history.traces:
            return stored
        if "functions" in stored.parts:
            arguments = stored.parts["functions"], self._state(stored), stored.step, self.folder, progress
            self.ranks.on_every_rank(lambda: self.history.verify(*arguments))
        else:
            warn(
                f"{self.folder} was written by release 0.1, which kept too little of {', '.join(self.history.traces)} "
                "to notice every change. Go on only if the function is the same as then."
            )
            self.history.extend(stored.step, progress)
        return stored

    def resume_start(self, preparation: Preparation | None) -> None:
        """Take up a start that was stopped half way."""
        if (stored := self.starts.read(self._require_same)) and preparation:
            preparation.restore(stored.parts["start"].arrays)

    def save_start(self, arrays: dict[str, np.ndarray]) -> None:
        header = StartHeader(
            step=0,
            first_member=int(self.job.members.index[0]),
            members=self.job.system.sweep.members,
            settings=self.settings,
        )
        self.starts.write(Checkpoint(header, {"start": Stored(arrays)}))

    def note_input(self, run_file: RunFile | None, initial: Initial) -> None:
        def write() -> None:
            if not self.checkpoints.store.exists():
                keep = [] if initial.file is None else [Path(initial.file)]
                clear_leftovers(self.folder, self.model, run_file, new_run=True, keep=keep)
            if run_file:
                write_run_file(self.folder, run_file)

        self.ranks.on_rank_0(write)

    def save(self, own: Checkpoint[Header], tables: bool = False) -> Checkpoint[Header]:
        own.header = replace(own.header, settings=self.settings)
        if self.history.traces:
            self.history.extend(own.step)
            own.parts["functions"] = self.history.save(self._state(own))
        self.checkpoints.write(own)
        if not self._start_removed:
            self.starts.remove()
            self._start_removed = True
        if tables:
            self.ranks.on_rank_0(lambda: self._write_tables(own))
        return own

    def _all_members(self, own: Checkpoint[Header], parts: tuple[str, ...] | None = None) -> Checkpoint[Header]:
        return own if len(self.checkpoints.shares) == 1 else self.checkpoints.store.read(parts) or own

    def _write_tables(self, own: Checkpoint[Header]) -> None:
        if (began := time.monotonic()) >= self._next_tables:
            write_tables(Results(self._all_members(own, TABLE_PARTS)), self.folder)
            self._next_tables = began + (time.monotonic() - began) / TABLE_SHARE

    def finish(self, own: Checkpoint[Header]) -> Results:
        """Write the results of the last checkpoint. Rank 0 gets all members' and any other rank its own."""
        found = [Results(own)]

        def write() -> None:
            found[0] = Results(self._all_members(own))
            write_results(found[0], self.folder)

        self.ranks.on_rank_0(write)
        return found[0]
