"""A model, set up to run."""

import contextlib
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra import inputs
from ..energy.hamiltonian import Hamiltonian
from ..energy.sweep import Sweep
from ..engines.base import Job
from ..engines.choose import choose_device, choose_dtype, choose_engine
from ..errors import InputError, RunError, Stopped, warn
from ..formats.runfile import RunFile, read_run_file
from ..measure.observables import Observables
from ..measure.recorders import Stored
from ..measure.spectrum import SpectrumRecorder
from ..protocol import Initial, Record, Run, Spectrum
from ..sampling.initial import Start
from ..signals import on_stop_signal
from ..terms.lowering import lower
from ..terms.model import Model
from . import memory
from .advice import review
from .checkpoint import Checkpoint, Store
from .description import Description, describe
from .folder import claim, write_run_file
from .ranks import Ranks, local_rank
from .recording import header, make_recorders
from .results import Results, write_results
from .settings import describe_settings, digest, require_same
from .stepper import Stepper, progress_bar


class Simulation:
    """Integrates every member of `model`, by the protocol that `run`, `initial`, `record` and `spectrum` describe.

    `backend` is "auto", "fused" or "torch"; `device` is "auto", "cpu" or "cuda[:N]". The thread count follows
    `torch.get_num_threads()`. With `distributed`, the members are shared over the ranks of `torch.distributed`, and
    `state` is this rank's share.
    """

    def __init__(
        self,
        model: Model,
        run: Run | None = None,
        initial: Initial | None = None,
        record: Record | None = None,
        spectrum: Spectrum | None = None,
        *,
        backend: str = "auto",
        device: str | torch.device = "auto",
        dtype: str | torch.dtype = torch.float64,
        distributed: bool = False,
    ) -> None:
        self.model = model
        self._run, initial, record = run or Run(), initial or Initial(), record or Record()
        self._sections = {"run": self._run, "initial": initial, "record": record, "spectrum": spectrum}
        self._run_file: RunFile | None = None
        place = choose_device(device, local_rank() if distributed else 0)
        self._ranks = Ranks(distributed, place)
        total = Sweep(model.parameters, self._run.ensembles).members
        least = {"lattice.size": model.lattice.sites * memory.LEAST_PER_SITE, "run.ensembles": memory.LEAST_PER_MEMBER}
        memory.require({key: size * -(-total // self._ranks.count) for key, size in least.items()}, place)
        self._system = system = lower(model, self._run.ensembles)
        share = self._ranks.share(total)
        self._idle = share.start == share.stop
        members = system.sweep.select([0] if self._idle else np.arange(share.start, share.stop))
        self._job = Job(system, members, self._run, place, choose_dtype(dtype))
        self._start = Start(system, initial)
        self._observables = Observables(Hamiltonian(system, members, place), record)
        fused = backend != "torch" and system.is_local and not system.extra
        self._memory = memory.estimate(self._job, record, len(self._observables.detailed), fused)
        memory.require(self._memory, place)
        self._recorders = make_recorders(self._job, self._observables, record)
        if spectrum:
            self._recorders["spectrum"] = waves = SpectrumRecorder(
                system, self._run, spectrum, len(members.index), place
            )
            self._memory["spectrum.q"] = waves.memory()
            memory.require(self._memory, place)
        review(system, self._run, initial)
        engine, self._why_slow = choose_engine(self._job, backend)
        for rank, why in enumerate(self._ranks.gather(self._why_slow)):
            if why and why != self._why_slow:
                warn(f"Rank {rank} uses the much slower torch engine: {why}.")
        self._stepper = Stepper(engine, self._ranks, self._idle)
        self._started, self._recorded_step = False, -1
        self._shown: tuple[Tensor, int] | None = None  # the state last handed out, and its version
        self._assigned: Any = None  # the digest of a state that the user set

    @classmethod
    def from_file(cls, file: str | Path, overrides: Mapping[str, Any] | None = None, **options: Any) -> "Simulation":
        """From a run file or a preset's name. `overrides` are as for --set, and `options` as for the constructor."""
        found = read_run_file(file, overrides)
        simulation = cls(found.model, found.run, found.initial, found.record, found.spectrum, **options)
        simulation._run_file = found
        return simulation

    @property
    def engine(self) -> str:
        """Which engine runs, and why if `auto` had to take the slow one."""
        return self._stepper.engine.name + (f", because {self._why_slow}" if self._why_slow else "")

    @property
    def step(self) -> int:
        return self._stepper.step

    @property
    def time(self) -> float:
        return self.step * self._run.dt

    @property
    def state(self) -> Tensor:
        """(ensembles, sites, params), with params = Re c (N), Im c (N), Re a (M), Im a (M). It may be set or edited."""
        self._make_ready()
        if self._shown is None:
            state = self._stepper.engine.read()[..., : self._system.params]
            self._shown = state, state._version
        return self._shown[0][:0] if self._idle else self._shown[0]

    @state.setter
    def state(self, value: Tensor) -> None:
        job, params = self._job, self._system.params
        shape, value = (*job.shape[:2], params), torch.as_tensor(value).to(job.device, job.dtype)
        if value.shape not in (shape, shape[1:], (1, *shape[1:])):
            raise InputError("state", f"the shape {tuple(value.shape)} does not fit. Give {shape}.")
        norms = value[..., : 2 * self._system.levels].norm(dim=-1)
        if not (value.isfinite().all() and ((norms - 1).abs() < 1e-4).all()):
            raise InputError("state", "it must be finite, with |c| = 1 on every site. Normalise it.")
        self._shown, self._assigned, state = None, digest(value), value.expand(shape)
        if job.shape[2] > params:
            self._make_ready()
            state = torch.cat([state, self._stepper.engine.read()[..., params:]], -1)
        self._stepper.load(state, self.step)
        self._started = True

    def _make_ready(self) -> None:
        """Give the engine the initial state, or what the user has made of the state in place."""
        if not self._started:
            self._stepper.load(self._start.state(self._job.members, self._run.seed, self._job.device), 0)
            self._started = True
        elif self._shown and self._shown[0]._version != self._shown[1]:
            self.state = self._shown[0]

    def advance(self, steps: int) -> None:
        """Take `steps` steps, and record nothing."""
        last = self.step + inputs.whole(steps, "steps")
        self._make_ready()
        self._shown = None
        reasons: list[str] = []
        with on_stop_signal(reasons.append):  # so that Ctrl-C never parts the state from its step
            while self.step < last:
                self._stepper.chunk(last)
                if not self._ranks.least(not reasons)[0]:
                    raise Stopped(f"Stopped by {reasons[0] if reasons else 'another rank'} at step {self.step}.")

    def energy(self, electronic: bool = False) -> Tensor:
        """(ensembles,): H per site, or only its bonds and on-site terms."""
        hamiltonian, y = self._observables.hamiltonian, self.state.permute(2, 0, 1).double()
        values, sites = hamiltonian.values(self.time), y.shape[-1]
        if electronic:
            return hamiltonian.electronic(hamiltonian.moments(hamiltonian.split(y)[0]), values) / sites
        return hamiltonian.total(y, values, self.time) / sites

    def fields(self) -> Tensor:
        """(ensembles, sites, N, N): the traceless h = sum_x (dH/dO^x) O^x of i dc/dt = h c, without any ExtraEnergy."""
        hamiltonian = self._observables.hamiltonian
        return hamiltonian.fields(self.state.permute(2, 0, 1).double(), hamiltonian.values(self.time))

    def describe(self) -> Description:
        """What `torchepld show` prints. It times a few steps of a random state, and leaves this one as it is."""
        return describe(self.model, self._job, type(self._stepper.engine), self.engine, sum(self._memory.values()))

    def run(self, out: str | Path | None = None, *, max_time: float | None = None, progress: bool = False) -> Results:
        """The whole protocol. With a folder `out` it writes checkpoints and results there, and resumes what it finds.

        After `max_time` seconds, or on SIGINT, SIGTERM or SIGUSR1, it writes a checkpoint and raises `Stopped`.
        With several ranks, rank 0 gets the results of all members and the others those of their share.
        """
        deadline = time.monotonic() + (np.inf if max_time is None else inputs.number(max_time, "--max-time"))
        store = None if out is None else Store(Path(out))
        with contextlib.ExitStack() as stack:
            if store:
                self._ranks.lead(lambda: stack.enter_context(claim(store.folder)))
            resumed = bool(store and self._resume(store))
            if self.step > self._run.last_step:
                least = self.step - self._run.thermalize
                raise InputError("run.steps", f"the run is already at step {self.step}. Give at least {least}.")
            if store and (run_file := self._run_file):
                self._ranks.lead(lambda: write_run_file(store.folder, run_file))
            self._make_ready()
            self._shown = None
            reasons: list[str] = []
            with on_stop_signal(reasons.append):
                checkpoint = self._proceed(store, resumed, reasons, deadline, progress)
            results = Results(checkpoint)
            if store:
                self._ranks.lead(lambda: write_results(results, store.folder))
        doubts = results.doubts if self._ranks.leads else []
        for doubt in doubts[:5] + [f"Results.doubts lists {len(doubts) - 5} more such doubts."] * (len(doubts) > 5):
            warn(doubt)
        return results

    def _proceed(
        self, store: Store | None, resumed: bool, reasons: list[str], deadline: float, progress: bool
    ) -> Checkpoint:
        """Step and record to the end, with checkpoints on the way, or until there is a reason to stop."""
        stepper, last, recorders = self._stepper, self._run.last_step, list(self._recorders.values())
        if self._recorded_step < self.step:
            stepper.record_now(recorders)
        if store and not resumed and self.step < last:
            self._save(store)
        saved = time.monotonic()
        deadline = max(deadline, saved + 0.5)  # however slow the start was, every attempt gets somewhere
        with progress_bar(self.step, last, progress and self._ranks.leads) as bar:
            while self.step < last:
                try:
                    stepper.chunk(last, recorders)
                except RunError as error:
                    raise RunError(f"{error} The last good checkpoint is kept." if store else str(error)) from None
                self._recorded_step, now = self.step, time.monotonic()
                bar.update(self.step - bar.n)
                reasons += ["the time limit"] * (now >= deadline)
                go_on, fresh = self._ranks.least(not reasons, now - saved < self._run.checkpoint_seconds)
                if store and self.step < last and not (go_on and fresh):
                    self._save(store)
                    saved = time.monotonic()
                if not go_on and self.step < last:
                    why = reasons[0] if reasons else "another rank"
                    raise Stopped(f"Stopped by {why} at step {self.step} of {last}. Run the same again to go on.")
        self._recorded_step = self.step
        return self._save(store)

    def _settings(self) -> dict[str, Any]:
        settings = describe_settings(self.model, self._system, self._sections)
        settings["--dtype"] = str(self._job.dtype).removeprefix("torch.")
        return settings | ({"state": self._assigned} if self._assigned else {})

    def _save(self, store: Store | None) -> Checkpoint:
        self._stepper.examine()
        about = {"settings": self._settings() if store else {}, "note": self._start.note}
        parts = {"state": Stored({"values": self._stepper.engine.read().detach().cpu().numpy()})}
        parts |= {name: recorder.save() for name, recorder in self._recorders.items()}
        own = Checkpoint(header(self._job, self.step) | about, parts)
        shares = self._ranks.gather(own)[: self._system.sweep.members]  # the ranks beyond are idle
        checkpoint = Checkpoint.join(shares) if shares else own
        if store:
            self._ranks.lead(lambda: store.write(checkpoint))
        return checkpoint

    def _resume(self, store: Store) -> bool:
        ranks, total = self._ranks, self._system.sweep.members

        def shares() -> list[Checkpoint | None]:
            if not (stored := store.read()):
                return [None] * ranks.count
            require_same(stored.header["settings"], self._settings(), store.folder)
            return [stored.select(ranks.share(total, rank if rank < total else 0)) for rank in range(ranks.count)]

        if not (checkpoint := ranks.deal(shares)):
            return False
        checkpoint = checkpoint.select(slice(self._job.shape[0]))  # an idle rank holds one member
        self._stepper.load(torch.from_numpy(checkpoint.parts["state"].arrays["values"]), checkpoint.step)
        self._started, self._shown, self._recorded_step = True, None, checkpoint.step
        self._start.note = checkpoint.header["note"]
        for name, recorder in self._recorders.items():
            recorder.restore(checkpoint.parts[name])
        return True
