"""Advances an engine in chunks of a fraction of a second, feeds the recorders, and watches for a blow-up.

A *chunk* is the steps between two meetings of the ranks, at which signals are answered too. Its length follows the
clock. Within it the engine goes in *batches*, each of which stores a bounded number of frames for the recorders.
"""

import time
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..engines.base import Engine, GradientsWanted
from ..engines.reference import TorchEngine
from ..errors import RunError
from ..measure.recorders import Recorder
from .advice import safe_dt
from .loop import Work
from .ranks import Ranks
from .tempering import Tempering

CHUNK_SECONDS = 0.3  # short enough to answer a signal promptly, and long enough to hide the cost of a meeting
MAX_CHUNK_STEPS = 2**20  # bounds the lists of the steps that are due in one chunk
MAX_CHUNK_GROWTH = 8  # from one chunk to the next, since one short timing is unreliable
LARGE_STATE = 2**22  # numbers. A larger state is not kept for replay, and is examined only ...
CHECK_EVERY = 64  # ... after at least so many steps, since reading it is costly
NO_FAILURE = 2**62  # stands for the step of a blow-up if there is none, so that the ranks can take the minimum


class BlownUp(RunError):
    """The state is no longer finite."""


class Stepper:
    """Drives an engine. All ranks call `chunk` and `require_finite` together.

    Args:
        engine: Holds the state and takes the steps.
        ranks: Those that step together.
        idle: Whether this rank has no members. It then only keeps the others company.
        max_frames: The most states that the recorders get at a time.
        tempering: Swaps states between the members on the way, if given.

    Attributes:
        step: The steps taken.
        chunk_length: The length of the next chunk, in steps.
        may_switch_engine: Whether to change to the torch engine once a value asks for gradients.
        why_switched: The reason, once that has happened.
    """

    def __init__(
        self, engine: Engine, ranks: Ranks, idle: bool, max_frames: int, tempering: Tempering | None = None
    ) -> None:
        self.engine = engine
        self.ranks = ranks
        self.idle = idle
        self.max_frames = max_frames
        self.tempering = tempering
        self.step = 0
        self.chunk_length = 1
        self.may_switch_engine = False
        self.why_switched = ""

        # Rank 0's share is the largest. All ranks go by it, so that they examine their states at the same steps.
        _, sites, width = engine.job.shape
        largest_share = ranks.share(engine.job.system.sweep.members, 0).stop
        self._is_large = largest_share * sites * width > LARGE_STATE
        self._can_replay = not (self._is_large or tempering)  # one rank cannot replay swaps alone
        self._last_finite_step = 0
        self._last_finite_state: Tensor | None = None  # kept only if it can be replayed

    def load(self, state: Tensor, step: int) -> None:
        """Go on from the (members, sites, width) state at `step`."""
        self.engine.load(state)
        self.step = step
        self._last_finite_step = step
        self._last_finite_state = state.detach().clone() if self._can_replay else None

    def record_now(self, recorders: Iterable[Recorder]) -> None:
        """Give the present state to those recorders that want it."""
        due = [recorder for recorder in recorders if len(recorder.due(self.step, self.step))]
        if not due:
            return
        frames = self.engine.read()[None, ..., : self.engine.job.system.params]
        for recorder in due:
            recorder.take(np.array([self.step]), frames)

    def chunk(self, last: int, recorders: Iterable[Recorder] = ()) -> None:
        """Take some steps towards the step `last`, the same number on every rank."""
        began = time.perf_counter()
        end = min(last, self.step + self.chunk_length)
        steps_taken = end - self.step
        while self.step < end and not self.idle:
            self._advance_one_batch(end, recorders)
        self.step = end

        check_is_due = not self._is_large or end == last or end - self._last_finite_step >= CHECK_EVERY
        bad_step = self._first_bad_step() if check_is_due else NO_FAILURE
        wanted_length = self._next_chunk_length(steps_taken, time.perf_counter() - began)
        # One exchange settles both: the slowest rank sets the pace, and a blow-up on any rank stops all.
        self.chunk_length, bad_step = self.ranks.minimum(wanted_length, bad_step)
        self._raise_if_blown_up(bad_step)

    def _next_chunk_length(self, steps_taken: int, seconds: float) -> int:
        """Choose a number of steps that lasts about `CHUNK_SECONDS`."""
        if self.idle:
            return MAX_CHUNK_STEPS  # the ranks take the minimum, so one without members must not limit it
        ideal = steps_taken * CHUNK_SECONDS / max(seconds, 1e-9)
        limit = min(MAX_CHUNK_GROWTH * max(steps_taken, self.chunk_length), MAX_CHUNK_STEPS)
        return int(np.clip(ideal, 1, limit))

    def _advance_one_batch(self, end: int, recorders: Iterable[Recorder]) -> None:
        """Towards the step `end`, as far as one batch of frames reaches. Ranks may record at different steps."""
        due_steps = {recorder: recorder.due(self.step + 1, end) for recorder in recorders}
        no_steps = np.zeros(0, np.int64)  # something to concatenate even without recorders
        stops = np.unique(np.concatenate([no_steps, *due_steps.values()]))
        if len(stops) > self.max_frames:
            stops = stops[: self.max_frames]
            end = int(stops[-1])
        frames = self._advance(end - self.step, stops.tolist())
        for recorder, wanted_steps in due_steps.items():
            steps = wanted_steps[wanted_steps <= end]
            if not len(steps):
                continue
            if len(steps) == len(stops):
                recorder.take(steps, frames)  # without the copy that indexing makes
            else:
                recorder.take(steps, frames[np.searchsorted(stops, steps)])
        self.step = end

    def _advance(self, count: int, stops: list[int]) -> Tensor:
        """Take `count` steps, and give the (stops, members, sites, params) states at the steps `stops`."""
        if self.tempering:
            return self.tempering.advance(self.engine, self.step, count, stops)
        if not self.may_switch_engine or isinstance(self.engine, TorchEngine):
            return self.engine.advance(self.step, count, stops)
        # A kernel may give up part of the way. The torch engine then takes all these steps again.
        state_before = self.engine.read()
        try:
            return self.engine.advance(self.step, count, stops)
        except GradientsWanted:
            self.engine = TorchEngine(self.engine.job)
            self.why_switched = "a function of t asks for gradients"
        self.engine.load(state_before)
        return self.engine.advance(self.step, count, stops)

    def require_finite(self) -> None:
        """Make sure that the present state is finite on every rank, before it is stored."""
        bad_step = self._first_bad_step() if self._last_finite_step < self.step else NO_FAILURE
        (bad_step,) = self.ranks.minimum(bad_step)
        self._raise_if_blown_up(bad_step)

    def _first_bad_step(self) -> int:
        """The first step at which the state is known not to be finite, or `NO_FAILURE`."""
        state = self.engine.read().detach()
        if _is_finite(state):
            self._last_finite_step = self.step
            self._last_finite_state = state if self._can_replay else None
            return NO_FAILURE
        # Bisection. The noise is a function of the step, so a replay from the last finite state takes the same path.
        good = self._last_finite_step
        bad = self.step
        while self._last_finite_state is not None and bad - good > 1:
            middle = (good + bad) // 2
            self.engine.load(self._last_finite_state)
            self.engine.advance(good, middle - good)
            state = self.engine.read().detach()
            if _is_finite(state):
                good = middle
                self._last_finite_state = state
            else:
                bad = middle
        return bad

    def _raise_if_blown_up(self, bad_step: int) -> None:
        """Raise `BlownUp`, with a time step to try, unless `bad_step` is `NO_FAILURE`."""
        if bad_step == NO_FAILURE:
            return
        job = self.engine.job
        smaller_dt = min(safe_dt(job.system, job.run), job.run.dt / 4)  # the present dt may have passed for safe
        advice = f"Lower run.dt from {job.run.dt:g}; about {smaller_dt:g} should do."
        if job.run.chart == "angles":
            advice += ' The angles are also singular where an amplitude vanishes; chart = "amplitudes" is not.'
        when = "at" if self._can_replay else "by"
        raise BlownUp(f"The state became non-finite {when} step {bad_step}. {advice}")


class Stepping(Work):
    """The steps of a `stepper` up to the step `last`, with the `recorders` taking their samples on the way."""

    def __init__(self, stepper: Stepper, last: int, recorders: Sequence[Recorder] = ()) -> None:
        self.stepper = stepper
        self.last = last
        self.recorders = recorders

    @property
    def progress(self) -> tuple[int, int]:
        return self.stepper.step, self.last

    def is_finished(self) -> bool:
        return self.stepper.step >= self.last

    def do_piece(self, limit: int | None) -> None:
        last = self.last if limit is None else min(limit, self.last)
        self.stepper.chunk(last, self.recorders)


def _is_finite(state: Tensor) -> bool:
    """Any NaN or infinity shows in the minimum or the maximum, and those need no array of the state's size."""
    return bool(torch.stack(state.aminmax()).isfinite().all())
