"""The dynamical structure factor, accumulated window by window as the run goes.

    S(q, omega) = sum over components of  integral dt / 2 pi  exp(i omega t) <x(q, t) x(q, 0)*>,
    x(q, t) = sum_j exp(-i q.r_j) x_j(t) / sqrt(sites)

This is Welch's method: the trajectory is cut into overlapping windows, and their periodograms are averaged. So only the
unfinished window is kept, however long the run is. scattering/windows.py has the windows, and
scattering/antialiasing.py the filter that keeps fast motion from folding down into the spectrum.

A *sample* is what enters a window, once in `every` steps. The filter makes it from *frames*, which are `stride` steps
apart. A frame's *position* is its number, counted from the first sample.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from ..algebra.integers import ceil_div
from ..energy.bounds import frequencies
from ..energy.equilibrium import distinct_members
from ..energy.sweep import Members
from ..energy.system import System
from ..energy.values import Values
from ..errors import InputError, warn
from ..model.protocol import Run
from ..model.scattering_protocol import Spectrum
from ..scattering.antialiasing import (
    CHECK_ONLY,
    FILTER,
    FILTER_IF_NEEDED,
    UNCHECKED,
    Sampler,
    Schedule,
    choose_spacing,
    severity,
)
from ..scattering.channels import part_names, read_channels
from ..scattering.cuts import warn_of_field_in_powder
from ..scattering.paths import measured_wave_vectors
from ..scattering.windows import Windows
from .recorders import Blocks, Metadata, Stored, StoredRecorder, regular_steps
from .spectrum_channel import ELASTIC, FREQUENCIES, STATIC, Channel
from .thermodynamics import Estimates

FEW_MEMBERS = 4  # with fewer, the error bars come from stretches of the run
MIN_STRETCHES = 2  # block sums per member, where the members give the error bars; `Blocks` needs a pair
MAX_STRETCHES = 8  # where they do not; each costs the memory of a whole spectrum
WING_WIDTH = 4  # in sigma: motion so far beyond omega_max still reaches it through the window's Gaussian
FILTER_ROOM = 40  # in sigma, between what the filter passes and stops. It keeps the filter much shorter than a window.
DOUBTED_SEVERITY = 3  # times the aliasing at which the first check turns the filter on
THERMAL_BAND = 10  # omega / T, up to which the quantum-thermal noise has its nominal spectrum


class SpectrumRecorder(StoredRecorder):
    """Accumulates a `spectrum` for some `members` of a run. Its large arrays are allocated at the first sample.

    Attributes:
        every: The steps between samples.
        stride: The steps between the frames that the filter sees.
        length: The samples in a window.
        samples: How many have been taken.
        origin: Sample n belongs to the step origin + n * every.
        buffer: (members, series, length), the unfinished window, by channel, component and followed q.
        blocks: The sums of the finished windows, (members, stretches, names, q, omega + 2).
    """

    def __init__(self, system: System, run: Run, spectrum: Spectrum, members: Members, device: torch.device) -> None:
        self.run = run
        self.spectrum = spectrum
        self.members = len(members.index)
        self.device = device
        self.occupancy = system.occupancy
        self.values = Values(members, device, torch.float32, detached=True)
        if run._traits.monte_carlo:
            raise InputError(
                "spectrum", "Monte Carlo sweeps are no motion in time. Remove it, or change run.integrator."
            )
        self.passband = spectrum.omega_max + WING_WIDTH * spectrum.resolution
        if self.passband * run.dt > math.pi:  # beyond the Nyquist frequency of the steps themselves
            raise InputError("spectrum.omega_max", f"steps of {run.dt:g} cannot resolve it. Lower it, or run.dt.")

        self.q, Q, self.q_layout = measured_wave_vectors(system, spectrum)
        if spectrum.radii is not None:
            warn_of_field_in_powder(system)
        probes = read_channels(system, spectrum.channels, "spectrum.channels")
        self.channels = {name: Channel(system, probe, self.q, Q, device) for name, probe in probes.items()}
        self.names = [part for name, probe in probes.items() for part in part_names(name, probe)]
        self.series_counts = [math.prod(channel.shape) for channel in self.channels.values()]

        self.driven = bool(system.extra or set(system.timed_keys()) - {"bath.temperature"})
        policy = self._aliasing_policy()
        max_steps = 2 * math.pi / self._min_sampling_rate(system, policy) / run.dt  # between samples
        stride, frames_per_sample = choose_spacing(max_steps, every_step=self.driven or policy == FILTER)
        self._plan(stride * frames_per_sample, stride, policy if frames_per_sample > 1 else UNCHECKED)

        self.buffer: Tensor | None = None
        self.blocks = Blocks(self._no_sums())
        self.samples = 0
        self.origin = run.thermalize
        steps_per_window = (self.length - 1) * self.every
        if run.steps < steps_per_window:
            warn(f"spectrum.resolution needs run.steps >= {steps_per_window}. A shorter run gives no spectrum.")

    def _aliasing_policy(self) -> str:
        """As the user says. Otherwise a driven run is filtered, since its drive may have any frequency at any time."""
        if self.spectrum.filter is None:
            return FILTER if self.driven else FILTER_IF_NEEDED
        return FILTER if self.spectrum.filter else CHECK_ONLY

    def _min_sampling_rate(self, system: System, policy: str) -> float:
        """As an angular frequency. Motion at omega shows at omega - rate, which has to stay below the passband."""
        # What a filter lets through ends at its stop band. Without one, the model's own fastest motion may lie higher.
        highest = self.passband + max(self.passband, FILTER_ROOM * self.spectrum.resolution)
        if policy != FILTER:
            duration = self.run.dt * self.run.last_step
            highest = max(highest, frequencies(system, distinct_members(system), duration).fastest)
        return self.passband + highest

    def _plan(self, every: int, stride: int, policy: str) -> None:
        """Lay out windows and arrays for samples that are `every` steps apart, and frames `stride` steps apart."""
        self.every = every
        self.stride = stride
        self.windows = Windows(self.spectrum, every * self.run.dt)
        self.length = self.windows.length
        frame_interval = stride * self.run.dt
        self.schedule = Schedule(
            every // stride, policy, self.passband * frame_interval, self.spectrum.omega_max * frame_interval
        )
        stretches = MIN_STRETCHES if self.run.ensembles >= FEW_MEMBERS else MAX_STRETCHES
        frequency_count = 2 * self.windows.reach + 1
        self.buffer_shape = (self.members, sum(self.series_counts), self.length)
        self.sums_shape = (self.members, stretches, len(self.names), len(self.q), frequency_count + 2)

    def _no_sums(self) -> np.ndarray:
        """Stands for the block sums until they are allocated."""
        return np.zeros((self.members, MIN_STRETCHES, 0))

    def memory(self) -> int:
        """Bytes, with the copies that a checkpoint takes."""
        sampling = 0  # complex numbers per member; the weights that the filter removed are real, and count half
        for channel in self.channels.values():
            removed = channel.parts * len(channel.followed) * self.length // 2
            sampling += Sampler.numbers(channel.transform, self.schedule) + removed
        numbers = math.prod(self.buffer_shape) + math.prod(self.sums_shape) + self.members * sampling
        return 2 * torch.complex64.itemsize * numbers  # the sums' float64 has the same size

    def bytes_per_frame(self) -> int:
        """Each component on the sites and at every q, with its products, in the copies that filtering makes."""
        transforms = [channel.transform for channel in self.channels.values()]
        on_sites = sum(len(part.operators) * part.lattice.sites for part in transforms if part.slots is None)
        at_wave_vectors = 2 * sum(self.series_counts)
        copies = 6
        return copies * self.members * (on_sites + at_wave_vectors) * torch.complex64.itemsize

    @property
    def filled(self) -> int:
        """The samples in the unfinished window. Each finished one has moved the buffer on by a hop."""
        return self.schedule.released(self.samples) - self.blocks.count * self.windows.hop

    def _origin_for(self, step: int) -> int:
        """The origin, if recording goes on at `step`. Steps that were taken without recording are skipped."""
        return max(self.origin, step - self.samples * self.every)

    def due(self, first: int, last: int) -> np.ndarray:
        """Every frame while a filter runs or may have to, and otherwise the samples and the frames of the checks."""
        origin = self._origin_for(first)
        schedule = self.schedule
        stride = self.stride
        is_undecided = schedule.policy == FILTER_IF_NEEDED and self.samples < schedule.check_samples
        if schedule.policy == FILTER or is_undecided or self._any_filtered():
            return regular_steps(origin, stride, first, last)
        steps = regular_steps(origin, self.every, first, last)
        for begin, end in schedule.checks((first - origin) // stride, (last - origin) // stride):
            checked_steps = regular_steps(origin + begin * stride, stride, first, min(last, origin + end * stride))
            steps = np.union1d(steps, checked_steps)
        return steps

    def _any_filtered(self) -> bool:
        return self.buffer is not None and any(channel.sampler.filtered.any() for channel in self.channels.values())

    def _allocate_buffer(self) -> Tensor:
        """Make an empty window, and give each channel its share of it."""
        self.buffer = torch.zeros(self.buffer_shape, dtype=torch.complex64, device=self.device)
        occupancy = None
        if self.occupancy:
            occupancy = self.values[self.occupancy].expand(self.members, -1)
        for channel, share in zip(self.channels.values(), self.buffer.split(self.series_counts, 1)):
            channel.start(share, self.schedule, occupancy)
        return self.buffer

    def take(self, steps: np.ndarray, frames: Tensor) -> None:
        """Pass the frames through every channel, and add the windows that they complete to the sums."""
        if self.buffer is None:
            self._allocate_buffer()
            self.blocks = Blocks(np.zeros(self.sums_shape))
        self.origin = self._origin_for(int(steps[0]))
        positions = (steps - self.origin) // self.stride
        samples_after = int(positions[-1]) // self.schedule.every + 1
        new_windows = self.windows.count(self.schedule.released(samples_after)) - self.blocks.count
        # (windows, members, names, q, omega + 2)
        results = torch.empty(new_windows, self.members, *self.sums_shape[2:], dtype=torch.float32, device=self.device)

        @torch.no_grad()
        def process(members: slice) -> None:
            y = frames[:, members].permute(3, 0, 1, 2).to(torch.float32, memory_format=torch.contiguous_format)
            results_by_channel = results[:, members].split([channel.parts for channel in self.channels.values()], 2)
            for channel, out in zip(self.channels.values(), results_by_channel):
                channel.take(members, positions, y, self.windows, self.filled, out)

        threads = torch.get_num_threads()
        if not frames.is_cpu or threads == 1 or self.members < threads:
            process(slice(None))
        else:  # the operations are too small for torch to share out well
            _share_among_threads(process, self.members, threads)
        if new_windows:
            for result in results.cpu().numpy():
                self.blocks.add(result[None])
        self.samples = samples_after

    def _unfinished_arrays(self, buffer: Tensor) -> dict[str, Tensor | np.ndarray]:
        """Views of the unfinished window and of the filters' states, by their names in a checkpoint."""
        arrays: dict[str, Tensor | np.ndarray] = {"buffer": buffer[..., : self.filled]}
        if self.schedule.policy != UNCHECKED:
            for number, channel in enumerate(self.channels.values()):
                for name, array in channel.arrays(self.filled).items():
                    arrays[f"{name}_{number}"] = array
        return arrays

    def save(self) -> Stored:
        """It has no arrays before the first sample."""
        metadata: Metadata = {
            "every": self.every,
            "filled": self.filled,
            "count": self.blocks.count,
            "spacing": self.windows.spacing,
            "q": self.q.tolist(),
            "channels": self.names,
            "factor": self.spectrum.factor,
            "probes": list(self.channels),
            **self.q_layout,
            "aliasing": self.schedule.policy,
            "samples": self.samples,
            "origin": self.origin,
            "stride": self.stride,
        }
        if self.buffer is None:
            return Stored({}, metadata)
        arrays = {}
        for name, view in self._unfinished_arrays(self.buffer).items():
            arrays[name] = view.cpu().numpy().copy() if isinstance(view, Tensor) else view.copy()
        arrays["sums"] = self.blocks.sums.copy()
        return Stored(arrays, metadata)

    def restore(self, stored: Stored) -> None:
        """Go on with the stored spacing of the samples, even if this release would have chosen another."""
        metadata = stored.metadata
        if "aliasing" not in metadata:  # it was stored by a release that had no filter
            if not stored.arrays:
                return  # it has no samples yet, so the new plan can stand
            if self.driven:
                warn(
                    "This spectrum began without a filter, so the drive may leave ghost peaks in it. "
                    "A new run has none."
                )
        self._plan(metadata["every"], metadata.get("stride", 1), metadata.get("aliasing", UNCHECKED))
        self.samples = metadata.get("samples", metadata["count"] * self.windows.hop + metadata["filled"])
        self.origin = metadata.get("origin", self.run.thermalize)
        self.buffer = None
        self.blocks = Blocks(stored.arrays.get("sums", self._no_sums()).copy(), metadata["count"])
        if not stored.arrays:
            return
        for name, view in self._unfinished_arrays(self._allocate_buffer()).items():
            if isinstance(view, Tensor):
                view[...] = torch.from_numpy(stored.arrays[name])
            else:
                view[...] = stored.arrays[name]


def _share_among_threads(process: Callable[[slice], None], members: int, threads: int) -> None:
    """Give each of so many `threads` a slice of the `members` to `process`, with torch running serially in each."""
    size = ceil_div(members, threads)
    shares = [slice(start, start + size) for start in range(0, members, size)]
    in_same_mode = torch.inference_mode(torch.is_inference_mode_enabled())  # which a new thread does not inherit
    with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        list(pool.map(in_same_mode(process), shares))  # going through the results raises any thread's error
    torch.set_num_threads(threads)  # the workers have also changed the default for new threads


def spectrum_arrays(stored: Stored, ensembles: int) -> dict[str, np.ndarray]:
    """The contents of spectrum.npz, for stored members that make up whole sweep points of so many `ensembles`.

    The errors come from the scatter between *pieces*, which are taken to be independent: the members of a point, or
    with few members, the stretches of each one's run.
    """
    blocks = Blocks(stored.arrays["sums"], stored.metadata["count"])
    counts = blocks.counts()[: blocks.used]  # the windows in each stretch
    sums = blocks.sums[:, : blocks.used]
    if ensembles >= FEW_MEMBERS:
        sums = sums.sum(1, keepdims=True)
        counts = counts.sum(keepdims=True)
    pieces = ensembles * len(counts)
    sums = sums.reshape(-1, pieces, *sums.shape[2:])  # (points, pieces, channels, q, omega + 2)
    counts = np.tile(counts, ensembles).reshape(-1, 1, 1, 1)
    mean = sums.sum(1) / counts.sum()
    variance = (counts * (sums / counts - mean[:, None]) ** 2).sum(1) / counts.sum()  # of the pieces' means
    error = np.sqrt(variance / (pieces - 1)) if pieces > 1 else np.full_like(mean, np.nan)

    reach = mean[..., FREQUENCIES].shape[-1] // 2  # frequencies on either side of 0
    arrays = {"q": np.array(stored.metadata["q"]), "omega": stored.metadata["spacing"] * np.arange(-reach, reach + 1)}
    for number, name in enumerate(stored.metadata["channels"]):
        arrays[name] = mean[:, number, :, FREQUENCIES]
        arrays[f"{name}_err"] = error[:, number, :, FREQUENCIES]
        arrays[f"{name}_elastic"] = mean[:, number, :, ELASTIC]
        arrays[f"{name}_static"] = mean[:, number, :, STATIC]
    return arrays


def spectrum_doubts(stored: Stored, ensembles: int) -> list[tuple[int, str]]:
    """The stored sweep points whose checks found aliasing that no filter took out, and what to say of each."""
    doubts = []
    for number, name in enumerate(stored.metadata.get("probes", [])):
        by_member = stored.arrays.get(f"aliased_{number}", np.zeros((0, 3)))  # each row is an `aliased_weights`
        by_point = np.add.reduceat(by_member, np.arange(0, len(by_member), ensembles))
        for point in np.flatnonzero(severity(by_point) > DOUBTED_SEVERITY):
            aliased_weight, _, true_weight = by_point[point]
            share = aliased_weight / true_weight
            doubt = f"has motion beyond omega_max that aliases into the spectrum of {name} ({100 * share:.2g}% of it)"
            doubts.append((int(point), f"{doubt}. Set spectrum.filter = true"))
    return doubts


def statistical_factor(kind: str, omega: np.ndarray, points: Sequence[Estimates], noise: str) -> np.ndarray:
    """(points, 1, omega): what turns a run's spectrum into the intensity of a `kind`.

    The noise gives a harmonic mode the energy E(omega), so the spectrum is proportional to E / omega. The "classical"
    factor omega / E takes that out, and the "quantum" one puts 1 + n_B in its place. With classical noise E = T, and
    they are the paper's omega / T and (omega / T) / (1 - exp(-omega / T)). Where there is no noise the factor is 1.

    Args:
        kind: "none", "classical" or "quantum".
        omega: (omega,), the energies.
        points: The row of the thermodynamics table of each sweep point.
        noise: The bath's: "classical", "quantum" or "quantum-thermal".
    """
    from scipy.special import expit, exprel

    if kind == "none":
        return np.ones((len(points), 1, len(omega)))
    if any(point.several_temperatures for point in points):
        warn(
            f"The {kind} factor needs one temperature, but this run has several, so it takes the bath's mean, or is 1 "
            'if that is 0. Use the factor "none".'
        )
    temperature = np.array([point.columns["temperature"] for point in points]).reshape(-1, 1, 1)
    warm = temperature > 0
    ratio = omega / np.where(warm, temperature, 1)  # omega / T

    if noise == "quantum":  # E = (omega / 2) coth(omega / 2T), which stays finite at T = 0
        if kind == "classical":
            return 2 * np.where(warm, np.tanh(ratio / 2), np.sign(omega))
        # (1 + n_B) omega / E = 2 / (1 + exp(-omega / T))
        return 2 * np.where(warm, expit(ratio), np.heaviside(omega, 0.5))
    if noise == "quantum-thermal":  # E = |omega| n_B(|omega|)
        if (warm & (np.abs(ratio) > THERMAL_BAND)).any():
            warn(
                f"Quantum-thermal noise excites next to nothing above {THERMAL_BAND} T, so the {kind} factor cannot "
                'restore the intensity there. Use the factor "none", or bath.noise = "quantum".'
            )
        ratio = ratio.clip(-THERMAL_BAND, THERMAL_BAND)
        # omega / E = sign(omega) / n_B(|omega|). Times 1 + n_B, it is exp(omega / T) above 0, and 1 below.
        factor = np.sign(ratio) * np.expm1(np.abs(ratio)) if kind == "classical" else np.exp(ratio.clip(0))
    else:  # E = T. exprel(x) = (exp(x) - 1) / x is also right at omega = 0.
        factor = ratio if kind == "classical" else 1 / exprel(-ratio)
    return np.where(warm, factor, 1)
