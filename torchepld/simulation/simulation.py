"""A model, set up to run. This file puts the other parts of the package together.

A `Model` is *lowered* to a `System`, in which the energy is one polynomial. An *engine* integrates that system, a
`Stepper` drives the engine in short chunks, and *recorders* measure the states that it passes through. A *checkpoint*
holds the state and all that the recorders have kept, and `Results` makes the tables from it.

The words that the files of this folder share:

    sweep point   one combination of the values of the swept parameters
    member        one copy of the lattice, with its own noise. Each sweep point has `run.ensembles` of them.
    rank          one process of a distributed run. It integrates a *share* of the members.
    job           a rank's members of a system, with the `Run`, the device and the dtype
    frame         the state of all those members at one step
"""

import contextlib
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, TypedDict, Unpack

import numpy as np
import torch
from torch import Tensor

from ..algebra import inputs
from ..algebra.inference import outside_inference_mode
from ..energy.hamiltonian import CPU
from ..energy.sweep import Sweep
from ..engines import memory
from ..engines.base import Job
from ..engines.choose import choose_device, choose_dtype
from ..errors import InputError, RunError, warn
from ..io.runfile import RunFile, read_run_file
from ..launch import local_rank
from ..measure.recorders import Stored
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
from .advice import TimeStepMonitor
from .conditions import warn_if_order_is_stuck
from .description import Description, describe
from .footprint import frames_per_batch, min_host_bytes
from .interrupts import Watch, watching
from .loop import AfterEachPiece, SaveAndStop, ShowProgress, run_loop
from .ranks import Ranks
from .recording import make_header
from .setting_up import Request, set_up, warn_of_slow_ranks
from .shards import join_on_rank_0
from .starting import prepare
from .stepper import BlownUp, Stepper, Stepping
from .storage import Storage
from .tempering import Tempering, require_equilibrium

MAX_DOUBTS_SHOWN = 5  # as warnings at the end of a run, since a large sweep may have one for each point
NORM_TOLERANCE = 1e-4  # of |c| in a state that the user sets; loose enough for float32's rounding


class EngineOptions(TypedDict, total=False):
    """The keyword arguments of `Simulation`, which say where and how it computes."""

    backend: str
    device: str | torch.device
    dtype: str | torch.dtype
    distributed: bool


class ShownState(NamedTuple):
    """The copy of the state that the user was given and may edit, with torch's count of its edits at that time."""

    state: Tensor
    version: int


class Simulation:
    """Integrates the equations of motion of a model, for every member of every sweep point at once.

    The electrons obey  i dc/dt = dH/dc*,  and each phonon  i z da/dt = dH/da* + Gamma,  with z = 1 + i gamma / w and
    the bath's noise Gamma (arXiv:2507.19764).

    Call `run` for the whole protocol, with its tables and checkpoints. Or take steps yourself with `advance`, and look
    at `state`, `energy` and `fields` in between. For averages in equilibrium alone, `monte_carlo` needs no time step.

    Args:
        model: What to simulate.
        run: The time step, the integrator, the numbers of steps and of members, and the seed. By default `Run()`.
        initial: The state to start from. By default `Initial()`.
        record: What to keep besides the standard columns. By default `Record()`.
        spectrum: The dynamical structure factor to accumulate, if any.
        backend: "fused" compiles a kernel for the model. "torch" is much slower, but runs any model and gives
            gradients. "auto" takes the kernel where it can.
        device: "cpu", "cuda", "cuda:N", or "auto", which takes a GPU unless the CPU suits the run better. On a CPU the
            number of threads follows `torch.get_num_threads()`.
        dtype: float64 or float32, of the state that is integrated.
        distributed: Whether to share the members over the ranks of `torch.distributed`. All ranks must then make the
            same calls in the same order, and `state` holds this rank's share.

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
        run = run or Run()
        initial = initial or Initial()
        record = record or Record()
        self.model = model
        self._run = run
        self._sections = {"run": run, "initial": initial, "record": record, "spectrum": spectrum}
        self._run_file: RunFile | None = None  # if the simulation was read from one

        chosen_device = choose_device(device, local_rank() if distributed else None)
        self._ranks = Ranks(distributed, chosen_device)

        # Lowering allocates by the size of the lattice, so a run that cannot fit at all is refused before it.
        member_count = Sweep(model.parameters, run.ensembles).members
        largest_share = self._ranks.share(member_count, rank=0).stop
        memory.require(min_host_bytes(model.lattice.cells, largest_share), CPU)
        self._system = lower(model, run.ensembles)
        if run.tempering is not None:
            require_equilibrium(self._system, run, spectrum)

        # With more ranks than members, some are idle. They are set up with member 0 as a stand-in, and never step it.
        share = self._ranks.share(member_count)
        self._idle = share.start == share.stop
        members = self._system.sweep.select([0] if self._idle else np.arange(share.start, share.stop))
        job = Job(self._system, members, run, chosen_device, choose_dtype(dtype))
        self._start = Start(self._system, initial)

        request = Request(initial, record, spectrum, backend, device_is_auto=str(device).lower() == "auto")
        setup = self._ranks.on_every_rank(lambda: set_up(job, request, self._ranks))
        warn_of_slow_ranks(setup, self._ranks)
        self._job = setup.job
        self._observables = setup.observables
        self._memory = setup.memory
        self._recorders = setup.recorders
        self._why_slow = setup.why_slow
        self._why_cpu = setup.why_cpu

        self._tempering = None if run.tempering is None else Tempering(self._job, self._ranks)
        max_frames = frames_per_batch(self._job, self._memory, self._recorders.values(), self._ranks.on_this_device)
        self._stepper = Stepper(setup.engine, self._ranks, self._idle, max_frames, self._tempering)

        # What a Python function of t returns is known only once it has run. It may ask for gradients, or outgrow dt.
        has_functions = any(map(callable, functions_of(model).values()))
        self._stepper.may_switch_engine = backend == "auto" and has_functions
        self._dt_monitor = TimeStepMonitor(self._job, has_functions, follows_motion="spectrum" in self._recorders)

        # A thermal or ground start is long work, so the initial state is made only when it is first needed.
        self._started = False  # whether the engine holds a state
        self._preparation: Preparation | None = None  # of a start that is under way
        self._recorded_step = -1  # the last step that the recorders were offered
        self._shown: ShownState | None = None
        self._assigned_digest: object = None  # of a state that the user has set

    @classmethod
    @outside_inference_mode
    def from_file(
        cls, file: str | Path, overrides: Mapping[str, object] | None = None, **options: Unpack[EngineOptions]
    ) -> "Simulation":
        """Set up the simulation that a run file describes, as `torchepld run` does.

        Args:
            file: The path of a run file, or the name of a preset.
            overrides: Values that replace the file's, by key, as with --set: for example `{"run.steps": 1000}`.
            **options: `backend`, `device`, `dtype` and `distributed`, as for the constructor.
        """
        run_file = read_run_file(file, overrides)
        simulation = cls(run_file.model, run_file.run, run_file.initial, run_file.record, run_file.spectrum, **options)
        simulation._run_file = run_file
        return simulation

    @property
    def engine(self) -> str:
        """Which engine runs, and why if `auto` had to take the slow one or passed a GPU over."""
        name = self._stepper.engine.name
        reasons = [reason for reason in (self._why_slow, self._stepper.why_switched, self._why_cpu) if reason]
        if not reasons:
            return name
        return f"{name}, because {'; and '.join(reasons)}"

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
        """(ensembles, sites, params), with params = Re c (N), Im c (N), Re a (M), Im a (M).

        The first axis runs over the sweep points, and within each over its members. The state may be edited in place,
        or set; one of the shape (sites, params) is given to every member. Each site's c must have the length 1.
        """
        self._make_ready()
        if self._shown is None:
            # After the params, an engine's state holds the filters of coloured noise, which the user does not see.
            state = self._stepper.engine.read()[..., : self._system.params]
            self._shown = ShownState(state, state._version)
        return self._shown.state[:0] if self._idle else self._shown.state

    @state.setter
    @outside_inference_mode
    def state(self, value: Tensor) -> None:
        members, sites, width = self._job.shape
        params = self._system.params
        shape = (members, sites, params)
        value = torch.as_tensor(value).to(self._job.device, self._job.dtype)
        if value.shape not in (shape, (sites, params), (1, sites, params)):
            raise InputError("state", f"the shape {tuple(value.shape)} does not fit. Give {shape}.")
        norms = value[..., self._system.layout.amplitudes].norm(dim=-1)
        if not (value.isfinite().all() and ((norms - 1).abs() < NORM_TOLERANCE).all()):
            raise InputError("state", "it must be finite, with |c| = 1 on every site. Normalise it.")
        value = without_unused(value, self._system, "state")

        self._assigned_digest = digest(value)
        self._shown = None
        state = value.expand(shape).clone()
        if width > params:  # the noise filters keep the states that they have
            self._make_ready()
            state = torch.cat([state, self._stepper.engine.read()[..., params:]], -1)
        self._load(state, self.step)

    @outside_inference_mode
    def advance(self, steps: int) -> None:
        """Take some steps from the present state, and record nothing.

        On SIGINT, SIGTERM or SIGUSR1 it raises `Stopped`, and `step` tells how far the state has come.

        Args:
            steps: How many, each of `run.dt`.
        """
        last_step = self.step + inputs.whole(steps, "steps")
        self._make_ready()
        self._shown = None
        with watching(self._ranks) as watch:  # so that Ctrl-C never parts the state from its step
            stopping = SaveAndStop(watch, lambda: f"at step {self.step}.", save=None)
            run_loop(Stepping(self._stepper, last_step), [stopping])
        self._dt_monitor.review_if_due(self.step)

    @outside_inference_mode
    def energy(self, electronic: bool = False) -> Tensor:
        """The energy per site of the present state.

        Args:
            electronic: Whether to leave out the terms that hold a phonon's coordinate, and any `ExtraEnergy`.

        Returns:
            (ensembles,), in float64.
        """
        hamiltonian = self._observables.hamiltonian
        y = self._components_first()
        coefficients = hamiltonian.values(self.time)
        sites = y.shape[-1]
        if electronic:
            return hamiltonian.electronic(y, coefficients) / sites
        return hamiltonian.total(y, coefficients, self.time) / sites

    @outside_inference_mode
    def fields(self) -> Tensor:
        """Each site's mean-field Hamiltonian in the present state, without any `ExtraEnergy`.

        Returns:
            (ensembles, sites, N, N): the traceless h = sum_x (dH/dO^x) O^x of  i dc/dt = h c.
        """
        hamiltonian = self._observables.hamiltonian
        return hamiltonian.fields(self._components_first(), hamiltonian.values(self.time))

    @outside_inference_mode
    def describe(self) -> Description:
        """What `torchepld show` prints: the terms of H as they were understood, a safe dt, and the cost of the run.

        It times a few steps of a random state, and leaves this one as it is.
        """
        return describe(self._job, type(self._stepper.engine), self.engine, self._memory.total)

    @outside_inference_mode
    def run(self, out: str | Path | None = None, *, max_time: float | None = None, progress: bool = False) -> Results:
        """Carry out the whole protocol: make the start, thermalise, and then step and take samples.

        Args:
            out: A folder for the checkpoints and results. If it holds a run with the same settings, that is resumed;
                one with other settings is refused. Without a folder nothing is written.
            max_time: Seconds of wall time, after which the run stops as it does on a signal.
            progress: Whether to show progress bars.

        Returns:
            The tables and spectra. With several ranks, rank 0 gets those of all members, and the others their share's.

        Raises:
            Stopped: After `max_time`, or on SIGINT, SIGTERM or SIGUSR1. A checkpoint is first written to `out`, and
                the same call goes on from there.
            RunError: If the run cannot go on, for example because dt is so large that the state has blown up.
        """
        seconds_allowed = np.inf if max_time is None else inputs.number(max_time, "--max-time")
        deadline = time.monotonic() + seconds_allowed
        progress = progress and self._ranks.leads

        with contextlib.nullcontext() if out is None else self._storage(Path(out)) as storage:
            resumed = self._resume(storage, progress)
            self._plan_start(storage, resumed)
            if storage:
                storage.note_input(self._run_file, self._start.initial)
            with watching(self._ranks, deadline, self._run.checkpoint_seconds) as watch:
                if self._preparation:
                    prepare(self._preparation, f"{self._start.initial.state} start", watch, storage, progress)
                self._make_ready()
                self._shown = None
                checkpoint = self._step_to_end(storage, resumed, watch, progress)
            if self._idle:
                checkpoint = checkpoint.select(slice(0, 0))  # without the stand-in
            results = storage.finish(checkpoint) if storage else Results(join_on_rank_0(checkpoint, self._ranks))

        self._dt_monitor.review(self.step)
        if self._run._traits.monte_carlo:
            warn_if_order_is_stuck(self._job, self._start.initial, self._stepper.engine, self._ranks)
        if self._ranks.leads:
            _warn_of_doubts(results)
        return results

    # The state, between the engine and the user

    def _load(self, state: Tensor, step: int) -> None:
        """Give the engine the (members, sites, width) state at `step`. No start is needed after that."""
        self._stepper.load(state, step)
        self._started = True
        self._preparation = None

    def _make_ready(self) -> None:
        """Give the engine the initial state, or what the user has made of the state in place."""
        if not self._started:
            job = self._job
            self._load(self._start.state(job.members, self._run.seed, job.device, self._preparation), 0)
        elif self._shown and self._was_edited(self._shown):
            edited = self._shown.state
            self.state = edited
            self._shown = ShownState(edited, edited._version)  # its holder may edit it again

    def _was_edited(self, shown: ShownState) -> bool:
        """An edit through numpy leaves the version as it is, and one that only adds a gradient leaves the numbers."""
        if shown.state._version != shown.version:
            return True
        in_engine = self._stepper.engine.read().detach()[..., : self._system.params]
        if torch.equal(shown.state, in_engine):
            return False
        # A state that has blown up holds NaN, which is not equal to itself.
        return not torch.allclose(shown.state.detach(), in_engine, rtol=0, atol=0, equal_nan=True)

    def _components_first(self) -> Tensor:
        """(params, members, sites): the state in float64, as a `Hamiltonian` takes it."""
        return self.state.permute(2, 0, 1).double()

    # The stages of `run`

    def _storage(self, folder: Path) -> Storage:
        """The run's folder, with the settings that a run which is stored there must share to be resumed."""
        if self._started:
            self._make_ready()  # an edit of the state is a setting too
        settings = model_settings(self.model) | protocol_settings(self._sections)
        settings["--dtype"] = str(self._job.dtype).removeprefix("torch.")
        if self._start.from_moments:
            settings["initial.state"] = "the moments of the CIF"
        if self._assigned_digest:
            settings["state"] = self._assigned_digest
        return Storage(folder, self.model, self._job, self._ranks, settings)

    def _resume(self, storage: Storage | None, progress: bool) -> bool:
        """Take up the folder's checkpoint, and say whether there was one. A run that is past its end is refused."""
        checkpoint = storage.resume(progress) if storage else None
        step = checkpoint.step if checkpoint else self.step
        if step > self._run.last_step:
            min_steps = step - self._run.thermalize
            raise InputError("run.steps", f"the run is already at step {step}. Give at least {min_steps}.")
        if checkpoint is None:
            return False
        self._restore(checkpoint)
        return True

    def _plan_start(self, storage: Storage | None, resumed: bool) -> None:
        """Set up the long work of a thermal or ground start, and take up what an earlier attempt did of it."""
        if not self._started and not self._preparation:
            self._preparation = self._start.preparation(self._job.members, self._run.seed, self._job.device)
        if storage and not resumed:
            storage.resume_start(self._preparation)

    def _step_to_end(self, storage: Storage | None, resumed: bool, watch: Watch, progress: bool) -> Checkpoint[Header]:
        """Step and record, with checkpoints on the way, and give the last one. It may raise `Stopped` before that."""
        last_step = self._run.last_step
        recorders = list(self._recorders.values())
        if self._recorded_step < self.step:  # stepping records only the steps after the present one
            self._stepper.record_now(recorders)
        if storage and not resumed and self.step < last_step:
            storage.save(self._checkpoint())  # so that the start need never be made again

        def note_steps() -> None:
            self._recorded_step = self.step
            if storage:
                storage.history.extend(self.step)

        def where() -> str:
            return f"at step {self.step} of {last_step}. Run the same again to go on."

        save = (lambda: storage.save(self._checkpoint(), tables=True)) if storage else None
        stopping = SaveAndStop(watch, where, save, spare_the_end=True)
        hooks = [AfterEachPiece(note_steps), ShowProgress(progress), stopping]
        try:
            run_loop(Stepping(self._stepper, last_step, recorders), hooks)
        except BlownUp as error:
            message = f"{error} The last good checkpoint is kept." if storage else str(error)
            raise RunError(message) from None
        self._recorded_step = self.step
        return storage.save(self._checkpoint()) if storage else self._checkpoint()

    def _checkpoint(self) -> Checkpoint[Header]:
        """All that this rank's members need to go on. The noise has no state: it follows from the seed and the step."""
        self._stepper.require_finite()
        state = self._stepper.engine.read().detach().cpu().numpy()
        parts = {"state": Stored({"values": state})}
        for name, recorder in self._recorders.items():
            parts[name] = recorder.save()
        if self._tempering:
            parts["tempering"] = self._tempering.save()
        return Checkpoint(make_header(self._job, self.step, self._start.note), parts)

    def _restore(self, checkpoint: Checkpoint[Header]) -> None:
        """The inverse of `_checkpoint`."""
        self._load(torch.from_numpy(checkpoint.parts["state"].arrays["values"]), checkpoint.step)
        self._shown = None
        self._recorded_step = checkpoint.step
        self._start.note = checkpoint.header.note
        for name, recorder in self._recorders.items():
            recorder.restore(checkpoint.parts[name])
        if self._tempering:
            self._tempering.restore(checkpoint.parts["tempering"])


def _warn_of_doubts(results: Results) -> None:
    """Warn of the first few reasons to doubt the averages, and of those to doubt the tempering."""
    doubts = results.doubts
    for doubt in doubts[:MAX_DOUBTS_SHOWN]:
        warn(doubt)
    hidden = len(doubts) - MAX_DOUBTS_SHOWN
    if hidden > 0:
        warn(f"Results.doubts lists {hidden} more such doubts.")
    if "tempering" in results._parts:
        for doubt in swap_doubts(results._parts["tempering"], results._header):
            warn(doubt)
