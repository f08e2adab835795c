"""Advances an engine in chunks of a fraction of a second, feeds the recorders, and watches for a blow-up."""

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

CHUNK_SECONDS, MOST_STEPS = 0.3, 2**20
LARGE_STATE, CHECK_EVERY = 2**22, 64  # a larger state is examined only every so many steps, and not kept for replay
SOUND = 2**62


class BlownUp(RunError):
    """The state is no longer finite."""


class Stepper:
    """`step` counts the steps taken. An idle rank, which has no members, only keeps the others company.

    The recorders get at most `most_frames` states at a time.
    """

    def __init__(
        self, engine: Engine, ranks: Ranks, idle: bool, most_frames: int, tempering: Tempering | None = None
    ) -> None:
        self.engine, self.ranks, self.idle, self.tempering = engine, ranks, idle, tempering
        job = engine.job
        numbers = ranks.share(job.system.sweep.members, 0).stop * job.shape[1] * job.shape[2]
        self.most_frames = most_frames
        self.large = numbers > LARGE_STATE
        self.replays = not (self.large or tempering)  # one rank cannot replay swaps alone
        self.may_switch, self.why_switched = False, ""  # to the torch engine, once gradients are wanted
        self.step, self.pace, self.checked = 0, 1, 0
        self._sound: Tensor | None = None

    def load(self, state: Tensor, step: int) -> None:
        self.engine.load(state)
        self.step = self.checked = step
        self._sound = state.detach().clone() if self.replays else None

    def record_now(self, recorders: Iterable[Recorder]) -> None:
        if due := [recorder for recorder in recorders if len(recorder.due(self.step, self.step))]:
            frame = self.engine.read()[None, ..., : self.engine.job.system.params]
            for recorder in due:
                recorder.take(np.array([self.step]), frame)

    def chunk(self, last: int, recorders: Iterable[Recorder] = ()) -> None:
        """Take some steps towards `last`, the same number on every rank."""
        began, end = time.perf_counter(), min(last, self.step + self.pace)
        count = end - self.step
        while self.step < end and not self.idle:
            self._advance_towards(end, recorders)
        self.step = end
        examine = not self.large or end == last or end - self.checked >= CHECK_EVERY
        failed = self._first_bad_step() if examine else SOUND
        wanted = count * CHUNK_SECONDS / max(time.perf_counter() - began, 1e-9)
        pace = MOST_STEPS if self.idle else int(np.clip(wanted, 1, min(8 * max(count, self.pace), MOST_STEPS)))
        self.pace, failed = self.ranks.minimum(pace, failed)
        self._raise_if(failed)

    def _advance_towards(self, end: int, recorders: Iterable[Recorder]) -> None:
        """As far as one batch of frames reaches. Ranks may record at different steps."""
        due = {recorder: recorder.due(self.step + 1, end) for recorder in recorders}
        stops = np.unique(np.concatenate([np.zeros(0, np.int64), *due.values()]))
        if len(stops) > self.most_frames:
            stops = stops[: self.most_frames]
            end = int(stops[-1])
        frames = self._advance(end - self.step, stops.tolist())
        for recorder, steps in due.items():
            if len(steps := steps[steps <= end]):
                recorder.take(steps, frames if len(steps) == len(stops) else frames[np.searchsorted(stops, steps)])
        self.step = end

    def _advance(self, count: int, stops: list[int]) -> Tensor:
        if self.tempering:
            return self.tempering.advance(self.engine, self.step, count, stops)
        if not self.may_switch or isinstance(self.engine, TorchEngine):
            return self.engine.advance(self.step, count, stops)
        before = self.engine.read()
        try:
            return self.engine.advance(self.step, count, stops)
        except GradientsWanted:
            self.engine = TorchEngine(self.engine.job)
            self.why_switched = "a function of t asks for gradients"
        self.engine.load(before)
        return self.engine.advance(self.step, count, stops)

    def examine(self) -> None:
        """Make sure that the present state is finite, before it is stored."""
        self._raise_if(*self.ranks.minimum(self._first_bad_step() if self.checked < self.step else SOUND))

    def _first_bad_step(self) -> int:
        state = self.engine.read().detach()
        if _is_finite(state):
            self.checked, self._sound = self.step, state if self.replays else None
            return SOUND
        good, bad = self.checked, self.step
        while self._sound is not None and bad - good > 1:
            middle = (good + bad) // 2
            self.engine.load(self._sound)
            self.engine.advance(good, middle - good)
            if _is_finite(state := self.engine.read().detach()):
                good, self._sound = middle, state
            else:
                bad = middle
        return bad

    def _raise_if(self, failed: int) -> None:
        if failed != SOUND:
            job = self.engine.job
            safe = min(safe_dt(job.system, job.run), job.run.dt / 4)
            advice = f"Lower run.dt from {job.run.dt:g}; about {safe:g} should do."
            if job.run.chart == "angles":
                advice += ' The angles are also singular where an amplitude vanishes; chart = "amplitudes" is not.'
            raise BlownUp(f"The state became non-finite {'at' if self.replays else 'by'} step {failed}. {advice}")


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
        self.stepper.chunk(self.last if limit is None else min(limit, self.last), self.recorders)


def _is_finite(state: Tensor) -> bool:
    return bool(torch.stack(state.aminmax()).isfinite().all())
