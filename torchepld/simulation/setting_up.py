"""Sets a job up on a device: checks that it fits in memory, and builds its recorders and its engine."""

import dataclasses
from dataclasses import dataclass

from ..energy.hamiltonian import CPU, Hamiltonian
from ..engines.base import Engine, Job, Unavailable
from ..engines.choose import choose_engine
from ..engines.memory import Needs
from ..engines.placement import has_cpu_kernels, is_fused, warn_if_float64_is_slow, why_cpu
from ..errors import warn
from ..measure.observables import Observables
from ..measure.recorders import StoredRecorder
from ..measure.spectrum import SpectrumRecorder
from ..model.protocol import Initial, Record
from ..model.scattering_protocol import Spectrum
from .advice import review
from .footprint import footprint
from .ranks import Ranks
from .recording import make_recorders, recorder_bytes


@dataclass(frozen=True, eq=False)
class Request:
    """What the user has asked for, besides the job itself. The fields are those of `Simulation`'s arguments."""

    initial: Initial
    record: Record
    spectrum: Spectrum | None
    backend: str
    device_is_auto: bool


@dataclass(eq=False)
class Setup:
    """The parts of a simulation that depend on its device.

    Attributes:
        job: With the device that was chosen in the end.
        observables: Measures states.
        memory: The estimate of the peak memory.
        recorders: By the name of their part of a checkpoint.
        engine: Takes the steps.
        why_slow: Why the backend "auto" had to take the torch engine, or "".
        why_cpu: Why the device "auto" passed a GPU over, or "".
    """

    job: Job
    observables: Observables
    memory: Needs
    recorders: dict[str, StoredRecorder]
    engine: Engine
    why_slow: str
    why_cpu: str = ""


def set_up(job: Job, request: Request, ranks: Ranks) -> Setup:
    """Set up on the job's device, or on the CPU if that is open to choice and faster. No other rank takes part."""
    # An ExtraEnergy is the user's own function, which may hold tensors on the GPU.
    may_move_to_cpu = request.device_is_auto and job.device.type == "cuda" and not job.system.extra
    if not may_move_to_cpu:
        return _set_up_on_device(job, request, ranks)

    reason = why_cpu(job, request.backend)
    if not reason:
        try:
            # If the GPU's kernel fails, the CPU's kernel is a better way out than the torch engine on the GPU.
            return _set_up_on_device(job, request, ranks, insist_on_kernel=has_cpu_kernels())
        except Unavailable as failure:
            reason = f"the GPU's kernel cannot run: {failure}"
            warn(f"Using the CPU, because {reason}.")
    setup = _set_up_on_device(dataclasses.replace(job, device=CPU), request, ranks)
    setup.why_cpu = reason
    return setup


def _set_up_on_device(job: Job, request: Request, ranks: Ranks, insist_on_kernel: bool = False) -> Setup:
    """With `insist_on_kernel`, a kernel that this machine cannot run raises `Unavailable`."""
    system = job.system
    observables = Observables(Hamiltonian(system, job.members, job.device), request.record)

    # The memory is checked before the recorders and the engine allocate their arrays.
    memory = footprint(job, is_fused(job, request.backend), request.initial)
    memory.add_to_host(recorder_bytes(job, observables, request.record))
    memory.require(ranks.on_this_device, ranks.on_this_node)
    recorders = make_recorders(job, observables, request.record, request.initial)

    if request.spectrum:
        # This recorder allocates its buffers only at the first sample, so it can be asked for their size.
        spectrum_recorder = SpectrumRecorder(system, job.run, request.spectrum, job.members, job.device)
        recorders["spectrum"] = spectrum_recorder
        memory.add_to_both({"spectrum.q": spectrum_recorder.memory()})
        memory.require(ranks.on_this_device, ranks.on_this_node)

    review(job, request.initial, follows_motion=request.spectrum is not None)
    engine, why_slow = choose_engine(job, request.backend, insist_on_kernel)
    warn_if_float64_is_slow(job)
    return Setup(job, observables, memory, recorders, engine, why_slow)


def warn_of_slow_ranks(setup: Setup, ranks: Ranks) -> None:
    """All ranks call it. They step together, so one that has fallen back on the torch engine holds up the others."""
    for rank, why_slow in enumerate(ranks.all_gather(setup.why_slow)):
        if why_slow and why_slow != setup.why_slow:
            warn(f"Rank {rank} uses the much slower torch engine: {why_slow}.")
