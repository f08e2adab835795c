"""A model, set up to run."""

import contextlib
import dataclasses
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra import inputs
from ..algebra.inference import outside_inference_mode
from ..energy.hamiltonian import CPU, Hamiltonian
from ..energy.sweep import Sweep
from ..engines import memory
from ..engines.base import Engine, Job, Unavailable
from ..engines.choose import choose_device, choose_dtype, choose_engine
from ..engines.placement import has_cpu_kernels, is_fused, warn_if_float64_is_slow, why_cpu
from ..errors import InputError, RunError, warn
from ..io.runfile import RunFile, read_run_file
from ..launch import local_rank
from ..measure.observables import Observables
from ..measure.recorders import Stored
from ..measure.spectrum import SpectrumRecorder
from ..model.lowering.lowering import lower
from ..model.model import Model
from ..model.protocol import Initial, Record, Run
from ..model.scattering_protocol import Spectrum
from ..results.checkpoint import Checkpoint
from ..results.header import Header
from ..results.results import Results
from ..results.settings import digest, functions_of, model_settings, protocol_settings
from ..results.swap_rates import swap_doubts
from ..states.given import without_unused
from ..states.initial import Preparation, Start
from .advice import COARSE_PHASE, fastest_rate, review, review_dt
from .conditions import warn_if_order_is_stuck
from .description import Description, describe
from .footprint import footprint, frames_per_batch, lower_bound
from .interrupts import Watch, watching
from .loop import AfterEachPiece, SaveAndStop, ShowProgress, run_loop
from .ranks import Ranks
from .recording import make_header, make_recorders, recorder_bytes
from .shards import join_on_rank_0
from .starting import prepare
from .stepper import BlownUp, Stepper, Stepping
from .storage import Storage
from .tempering import Tempering, require_equilibrium

SHOWN_DOUBTS, STEPS_BETWEEN_REVIEWS = 5, 100


class Simulation:
    """Integrates every member of `model`, by the protocol that `run`, `initial`, `record` and `spectrum` describe.

    `backend` is "auto", "fused" or "torch"; `device` is "auto", "cpu" or "cuda[:N]". The thread count follows
    `torch.get_num_threads()`. With `distributed`, the members are shared over the ranks of `torch.distributed`, and
    `state` is this rank's share.

    The electrons obey  i dc/dt = dH/dc*,  and each phonon  i z da/dt = dH/da* + Gamma,  with z = 1 + i gamma / w.

    >>> larmor = Model(Lattice("chain", 1), Site(0.5), [Onsite("Sz", -1)])
    >>> simulation = Simulation(larmor, Run(dt=0.01), Initial(directions=[1, 0, 0]), backend="torch")
    >>> simulation.advance(100)
    >>> round(larmor.expect("Sx", simulation.state).item(), 4)  # cos(t) / 2
    0.2702
    """

    @outside_inference_mode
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
        place = choose_device(device, local_rank() if distributed else None)
        automatic = str(device).lower() == "auto"
        self._ranks = Ranks(distributed, place)
        total = Sweep(model.parameters, self._run.ensembles).members
        memory.require(lower_bound(model.lattice.cells, self._ranks.share(total, 0).stop), CPU)
        self._system = system = lower(model, self._run.ensembles)
        if self._run.tempering is not None:
            require_equilibrium(system, self._run, spectrum)
        share = self._ranks.share(total)
        self._idle = share.start == share.stop
        members = system.sweep.select([0] if self._idle else np.arange(share.start, share.stop))
        job = Job(system, members, self._run, place, choose_dtype(dtype))
        self._start = Start(system, initial)
        engine = self._ranks.on_every_rank(lambda: self._place(job, backend, automatic, record, spectrum))
        for rank, why in enumerate(self._ranks.all_gather(self._why_slow)):
            if why and why != self._why_slow:
                warn(f"Rank {rank} uses the much slower torch engine: {why}.")
        self._tempering = None if self._run.tempering is None else Tempering(self._job, self._ranks)
        batch = frames_per_batch(self._job, self._memory, self._recorders.values(), self._ranks.on_this_device)
        self._stepper = Stepper(engine, self._ranks, self._idle, batch, self._tempering)
        self._has_functions = any(map(callable, functions_of(model).values()))
        self._stepper.may_switch = backend == "auto" and self._has_functions
        self._fastest_seen = fastest_rate(system, self._run) if self._has_functions else 0.0
        self._started, self._recorded_step, self._next_review = False, -1, 0
        self._preparation: Preparation | None = None  # of a start that is under way
        self._shown: tuple[Tensor, int] | None = None  # the state last handed out, and its version
        self._assigned: Any = None  # the digest of a state that the user set

    def _place(self, job: Job, backend: str, automatic: bool, record: Record, spectrum: Spectrum | None) -> Engine:
        """Set up on the job's device, or on the CPU if that is open to choice and faster."""
        may_move = automatic and job.device.type == "cuda" and not job.system.extra  # which may hold GPU tensors
        self._why_cpu = why_cpu(job, backend) if may_move else ""
        if may_move and not self._why_cpu:
            try:
                return self._set_up(job, backend, record, spectrum, insist=has_cpu_kernels())
            except Unavailable as reason:
                self._why_cpu = f"the GPU's kernel cannot run: {reason}"
                warn(f"Using the CPU, because {self._why_cpu}.")
        return self._set_up(dataclasses.replace(job, device=CPU) if may_move else job, backend, record, spectrum)

    def _set_up(
        self, job: Job, backend: str, record: Record, spectrum: Spectrum | None, insist: bool = False
    ) -> Engine:
        self._job, system, initial = job, job.system, self._start.initial
        self._observables = Observables(Hamiltonian(system, job.members, job.device), record)
        self._memory = footprint(job, is_fused(job, backend), initial)
        self._memory.add_to_host(recorder_bytes(job, self._observables, record))
        self._memory.require(self._ranks.on_this_device, self._ranks.on_this_node)
        self._recorders = make_recorders(job, self._observables, record, initial)
        if spectrum:
            self._recorders["spectrum"] = waves = SpectrumRecorder(system, job.run, spectrum, job.members, job.device)
            self._memory.add_to_both({"spectrum.q": waves.memory()})
            self._memory.require(self._ranks.on_this_device, self._ranks.on_this_node)
        review(job, initial, follows_motion=spectrum is not None)
        engine, self._why_slow = choose_engine(job, backend, insist)
        warn_if_float64_is_slow(job)
        return engine

    @classmethod
    @outside_inference_mode
    def from_file(cls, file: str | Path, overrides: Mapping[str, Any] | None = None, **options: Any) -> "Simulation":
        """From a run file or a preset's name. `overrides` are as for --set, and `options` as for the constructor."""
        found = read_run_file(file, overrides)
        simulation = cls(found.model, found.run, found.initial, found.record, found.spectrum, **options)
        simulation._run_file = found
        return simulation

    @property
    def engine(self) -> str:
        """Which engine runs, and why if `auto` had to take the slow one or passed a GPU over."""
        reasons = [self._why_slow, self._stepper.why_switched, self._why_cpu]
        because = "; and ".join(filter(None, reasons))
        return self._stepper.engine.name + (f", because {because}" if because else "")

    @property
    def step(self) -> int:
        """The steps taken, those of thermalisation included."""
        return self._stepper.step

    @property
    def time(self) -> float:
        """`step` times dt."""
        return self.step * self._run.dt

    @property
    @outside_inference_mode
    def state(self) -> Tensor:
        """(ensembles, sites, params), with params = Re c (N), Im c (N), Re a (M), Im a (M). It may be set or edited."""
        self._make_ready()
        if self._shown is None:
            state = self._stepper.engine.read()[..., : self._system.params]
            self._shown = state, state._version
        return self._shown[0][:0] if self._idle else self._shown[0]

    @state.setter
    @outside_inference_mode
    def state(self, value: Tensor) -> None:
        job, params = self._job, self._system.params
        shape, value = (*job.shape[:2], params), torch.as_tensor(value).to(job.device, job.dtype)
        if value.shape not in (shape, shape[1:], (1, *shape[1:])):
            raise InputError("state", f"the shape {tuple(value.shape)} does not fit. Give {shape}.")
        norms = value[..., self._system.layout.amplitudes].norm(dim=-1)
        if not (value.isfinite().all() and ((norms - 1).abs() < 1e-4).all()):
            raise InputError("state", "it must be finite, with |c| = 1 on every site. Normalise it.")
        value = without_unused(value, self._system, "state")
        self._shown, self._assigned, state = None, digest(value), value.expand(shape).clone()
        if job.shape[2] > params:
            self._make_ready()
            state = torch.cat([state, self._stepper.engine.read()[..., params:]], -1)
        self._stepper.load(state, self.step)
        self._started, self._preparation = True, None

    def _make_ready(self) -> None:
        """Give the engine the initial state, or what the user has made of the state in place."""
        if not self._started:
            job = self._job
            self._stepper.load(self._start.state(job.members, self._run.seed, job.device, self._preparation), 0)
            self._started, self._preparation = True, None
        elif self._shown and self._was_edited(*self._shown):
            self.state = shown = self._shown[0]
            self._shown = shown, shown._version  # its holder may edit it again

    def _was_edited(self, shown: Tensor, version: int) -> bool:
        """An edit through numpy leaves the version as it is, and one that only adds a gradient leaves the numbers."""
        if shown._version != version:
            return True
        held = self._stepper.engine.read().detach()[..., : self._system.params]
        return not (torch.equal(shown, held) or torch.allclose(shown.detach(), held, 0, 0, equal_nan=True))

    @outside_inference_mode
    def advance(self, steps: int) -> None:
        """Take `steps` steps, and record nothing."""
        last = self.step + inputs.whole(steps, "steps")
        self._make_ready()
        self._shown = None
        with watching(self._ranks) as watch:  # so that Ctrl-C never parts the state from its step
            stopping = SaveAndStop(watch, lambda: f"at step {self.step}.", save=None)
            run_loop(Stepping(self._stepper, last), [stopping])
        self._review_functions()

    def _review_functions(self) -> None:
        """How large and fast a Python function gets is known only once it has run."""
        if self._has_functions and self._fastest_seen * self._run.dt <= COARSE_PHASE and self.step >= self._next_review:
            self._fastest_seen = fastest_rate(self._system, self._run)
            self._next_review = self.step + STEPS_BETWEEN_REVIEWS
            if self._fastest_seen * self._run.dt > COARSE_PHASE:
                review_dt(self._job, follows_motion="spectrum" in self._recorders)

    @outside_inference_mode
    def energy(self, electronic: bool = False) -> Tensor:
        """(ensembles,): H per site, or only its bonds and on-site terms."""
        hamiltonian, y = self._observables.hamiltonian, self.state.permute(2, 0, 1).double()
        values, sites = hamiltonian.values(self.time), y.shape[-1]
        if electronic:
            return hamiltonian.electronic(y, values) / sites
        return hamiltonian.total(y, values, self.time) / sites

    @outside_inference_mode
    def fields(self) -> Tensor:
        """(ensembles, sites, N, N): the traceless h = sum_x (dH/dO^x) O^x of i dc/dt = h c, without any ExtraEnergy."""
        hamiltonian = self._observables.hamiltonian
        return hamiltonian.fields(self.state.permute(2, 0, 1).double(), hamiltonian.values(self.time))

    @outside_inference_mode
    def describe(self) -> Description:
        """What `torchepld show` prints. It times a few steps of a random state, and leaves this one as it is."""
        return describe(self.model, self._job, type(self._stepper.engine), self.engine, self._memory.total)

    @outside_inference_mode
    def run(self, out: str | Path | None = None, *, max_time: float | None = None, progress: bool = False) -> Results:
        """The whole protocol. With a folder `out` it writes checkpoints and results there, and resumes what it finds.

        After `max_time` seconds, or on SIGINT, SIGTERM or SIGUSR1, it writes a checkpoint and raises `Stopped`.
        With several ranks, rank 0 gets the results of all members and the others those of their share.
        """
        deadline = time.monotonic() + (np.inf if max_time is None else inputs.number(max_time, "--max-time"))
        progress = progress and self._ranks.leads
        with contextlib.ExitStack() as stack:
            storage = None if out is None else stack.enter_context(self._storage(Path(out)))
            stored = storage.resume(progress) if storage else None
            step = stored.step if stored else self.step
            if step > self._run.last_step:
                fewest = step - self._run.thermalize
                raise InputError("run.steps", f"the run is already at step {step}. Give at least {fewest}.")
            if resumed := stored is not None:
                self._restore(stored)
            del stored
            if not self._started:
                job = self._job
                self._preparation = self._preparation or self._start.preparation(job.members, job.run.seed, job.device)
            if storage and not resumed:
                storage.resume_start(self._preparation)
            if storage:
                storage.note_input(self._run_file, self._start.initial)
            with watching(self._ranks, deadline, self._run.checkpoint_seconds) as watch:
                if self._preparation:
                    prepare(self._preparation, f"{self._start.initial.state} start", watch, storage, progress)
                self._make_ready()
                self._shown = None
                own = self._proceed(storage, resumed, watch, progress)
            own = own.select(slice(0, 0)) if self._idle else own
            results = storage.finish(own) if storage else Results(join_on_rank_0(own, self._ranks))
        self._next_review = 0
        self._review_functions()
        if self._run._traits.monte_carlo:
            warn_if_order_is_stuck(self._job, self._start.initial, self._stepper.engine, self._ranks)
        if self._ranks.leads:
            _warn_of_doubts(results)
        return results

    def _storage(self, folder: Path) -> Storage:
        if self._started:
            self._make_ready()  # an edit of the state is a setting too
        settings = model_settings(self.model) | protocol_settings(self._sections)
        settings["--dtype"] = str(self._job.dtype).removeprefix("torch.")
        if self._start.from_moments:
            settings["initial.state"] = "the moments of the CIF"
        if self._assigned:
            settings["state"] = self._assigned
        return Storage(folder, self.model, self._job, self._ranks, settings)

    def _proceed(self, storage: Storage | None, resumed: bool, watch: Watch, progress: bool) -> Checkpoint:
        """Step and record to the end, with checkpoints on the way, or until there is a reason to stop."""
        stepper, last, recorders = self._stepper, self._run.last_step, list(self._recorders.values())
        if self._recorded_step < self.step:
            stepper.record_now(recorders)
        if storage and not resumed and self.step < last:
            storage.save(self._checkpoint())

        def note_steps() -> None:
            self._recorded_step = self.step
            if storage:
                storage.history.extend(self.step)

        def where() -> str:
            return f"at step {self.step} of {last}. Run the same again to go on."

        save = (lambda: storage.save(self._checkpoint(), tables=True)) if storage else None
        stopping = SaveAndStop(watch, where, save, spare_the_end=True)
        try:
            run_loop(Stepping(stepper, last, recorders), [AfterEachPiece(note_steps), ShowProgress(progress), stopping])
        except BlownUp as error:
            raise RunError(f"{error} The last good checkpoint is kept." if storage else str(error)) from None
        self._recorded_step = self.step
        return storage.save(self._checkpoint()) if storage else self._checkpoint()

    def _checkpoint(self) -> Checkpoint[Header]:
        """Of this rank's members."""
        self._stepper.examine()
        parts = {"state": Stored({"values": self._stepper.engine.read().detach().cpu().numpy()})}
        parts |= {name: recorder.save() for name, recorder in self._recorders.items()}
        if self._tempering:
            parts["tempering"] = self._tempering.save()
        return Checkpoint(make_header(self._job, self.step, self._start.note), parts)

    def _restore(self, checkpoint: Checkpoint[Header]) -> None:
        self._stepper.load(torch.from_numpy(checkpoint.parts["state"].arrays["values"]), checkpoint.step)
        self._started, self._preparation = True, None
        self._shown, self._recorded_step = None, checkpoint.step
        self._start.note = checkpoint.header.note
        for name, recorder in self._recorders.items():
            recorder.restore(checkpoint.parts[name])
        if self._tempering:
            self._tempering.restore(checkpoint.parts["tempering"])


def _warn_of_doubts(results: Results) -> None:
    doubts = results.doubts
    for doubt in doubts[:SHOWN_DOUBTS]:
        warn(doubt)
    if len(doubts) > SHOWN_DOUBTS:
        warn(f"Results.doubts lists {len(doubts) - SHOWN_DOUBTS} more such doubts.")
    if "tempering" in results._parts:
        for doubt in swap_doubts(results._parts["tempering"], results._header):
            warn(doubt)
