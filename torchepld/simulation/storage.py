"""A run's dealings with its folder: claiming it, resuming from it, and writing checkpoints and results to it.

A folder has two kinds of checkpoint: those of the run, and before them those of a long start that is still being made.
Throughout, `local` is a checkpoint of this rank's members alone.
"""

import contextlib
import time
from dataclasses import replace
from pathlib import Path
from typing import Self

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
from ..results.settings import format_1_functions, require_same_settings
from ..states.initial import Preparation
from .function_checks import History
from .ranks import Ranks
from .shards import SharedStore

TABLE_PARTS = ("series", "averages", "profiles", "tempering")  # the parts of a checkpoint that the tables need
MAX_TABLE_TIME_FRACTION = 0.05  # of the wall time, that goes into the tables of an unfinished run


class Storage:
    """A context that holds the folder, so that no second run writes to it. All ranks call every method.

    `settings` are, by key, the values that a stored run must share to be resumed.
    """

    def __init__(self, folder: Path, model: Model, job: Job, ranks: Ranks, settings: dict[str, object]) -> None:
        self.folder = folder
        self.model = model
        self.job = job
        self.ranks = ranks
        self.settings = settings
        self.history = History(model, job)
        self._next_tables_time = 0.0  # on the clock of `time.monotonic`
        self._start_removed = False

    def __enter__(self) -> Self:
        def claim_folder() -> None:
            stack.enter_context(claim(self.folder))

        # The stack lets go of the folder if anything here fails. Otherwise `pop_all` keeps the claim for `__exit__`.
        with contextlib.ExitStack() as stack:
            self.ranks.on_rank_0(claim_folder)
            members = self.job.system.sweep.members
            self.checkpoints = SharedStore(self.folder, self.ranks, members, Header)
            self.starts = SharedStore(self.folder, self.ranks, members, StartHeader)
            self._claim = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._claim.close()

    def _require_same_settings(self, header: StartHeader) -> None:
        wanted = self.settings
        if header.format == 1:  # which kept a few values of each Python function among the settings
            wanted = wanted | format_1_functions(self.model)
        require_same_settings(header.settings, wanted, self.folder)

    def _state_in(self, checkpoint: Checkpoint[Header]) -> Tensor:
        """(members, sites, width), on the job's device."""
        return torch.from_numpy(checkpoint.parts["state"].arrays["values"]).to(self.job.device)

    def resume(self, progress: bool) -> Checkpoint[Header] | None:
        """This rank's share of the stored run, if there is one. A run with other settings or functions is refused."""
        local = self.checkpoints.read(self._require_same_settings)
        if local is None or not self.history.traces:
            return local
        if "functions" in local.parts:
            checksums = local.parts["functions"]
            state = self._state_in(local)
            self.ranks.on_every_rank(lambda: self.history.verify(checksums, state, local.step, self.folder, progress))
        else:
            warn(
                f"{self.folder} was written by release 0.1, which kept too little of {', '.join(self.history.traces)} "
                "to notice every change. Go on only if the function is the same as then."
            )
            self.history.extend(local.step, progress)
        return local

    def resume_start(self, preparation: Preparation | None) -> None:
        """Take up a start that was stopped half way. One with other settings is refused, even if none is needed."""
        local = self.starts.read(self._require_same_settings)
        if local and preparation:
            preparation.restore(local.parts["start"].arrays)

    def save_start(self, arrays: dict[str, np.ndarray]) -> None:
        """Store what `Preparation.save` gave."""
        header = StartHeader(
            step=0,
            first_member=int(self.job.members.index[0]),
            members=self.job.system.sweep.members,
            settings=self.settings,
        )
        self.starts.write(Checkpoint(header, {"start": Stored(arrays)}))

    def note_input(self, run_file: RunFile | None, initial: Initial) -> None:
        """Write the run file to the folder. For a new run, first clear what other work has left there."""

        def write() -> None:
            if not self.checkpoints.store.exists():
                keep = [] if initial.file is None else [Path(initial.file)]
                clear_leftovers(self.folder, self.model, run_file, new_run=True, keep=keep)
            if run_file:
                write_run_file(self.folder, run_file)

        self.ranks.on_rank_0(write)

    def save(self, local: Checkpoint[Header], tables: bool = False) -> Checkpoint[Header]:
        """Add the settings and the functions' checksums to `local`, write it, and return it. Also any `tables` due."""
        local.header = replace(local.header, settings=self.settings)
        if self.history.traces:
            self.history.extend(local.step)
            local.parts["functions"] = self.history.save(self._state_in(local))
        self.checkpoints.write(local)
        if not self._start_removed:  # only a checkpoint of the run makes those of its start needless
            self.starts.remove()
            self._start_removed = True
        if tables:
            self.ranks.on_rank_0(lambda: self._write_tables_if_due(local))
        return local

    def _all_members(self, local: Checkpoint[Header], parts: tuple[str, ...] | None = None) -> Checkpoint[Header]:
        """On rank 0: the checkpoint just written, or some `parts` of it, with the other ranks' shares read back."""
        if len(self.checkpoints.shares) == 1:
            return local
        return self.checkpoints.store.read(parts) or local

    def _write_tables_if_due(self, local: Checkpoint[Header]) -> None:
        """The tables of a large sweep are slow to make, so the longer they took, the longer the next ones wait."""
        began = time.monotonic()
        if began < self._next_tables_time:
            return
        write_tables(Results(self._all_members(local, TABLE_PARTS)), self.folder)
        seconds = time.monotonic() - began
        self._next_tables_time = began + seconds / MAX_TABLE_TIME_FRACTION

    def finish(self, local: Checkpoint[Header]) -> Results:
        """Write the results of the last checkpoint. Rank 0 gets all members' and any other rank its own."""
        results = Results(local)

        def write() -> None:
            nonlocal results  # not returned, since `on_rank_0` would send it to every rank
            results = Results(self._all_members(local))
            write_results(results, self.folder)

        self.ranks.on_rank_0(write)
        return results
