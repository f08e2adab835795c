"""The dynamical structure factor, accumulated window by window as the run goes.

S(q, omega) = sum over components of  integral dt / 2 pi  exp(i omega t) <x(q, t) x(q, 0)*>,
x(q, t) = sum_j exp(-i q.r_j) x_j(t) / sqrt(sites)
"""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra.ordered import sum_last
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
from ..scattering.transform import Transform
from ..scattering.wavevectors import opposites
from ..scattering.windows import Windows
from .recorders import Blocks, Stored, StoredRecorder, regular_steps
from .thermodynamics import Estimates

FEW_MEMBERS = 4  # with fewer, the error bars come from stretches of the run
FILTER_ROOM = 40  # in sigma, between what the filter passes and stops. It keeps the filter much shorter than a window.
DOUBTED = 3  # times the aliasing at which the first check turns the filter on
THERMAL_BAND = 10  # omega / T, up to which the quantum-thermal noise has its nominal spectrum


class Channel:
    """A real field has S(-q, omega) = S(q, -omega), so it is followed at only one of two opposite wave vectors."""

    def __init__(self, system: System, probe: Any, q: np.ndarray, Q: np.ndarray, device: torch.device) -> None:
        partner = opposites(system.lattice, probe, q, Q)
        own = partner == np.arange(len(q))
        self.followed, self.mirrored, self.partners = (
            torch.tensor(index, dtype=torch.int64, device=device)
            for index in (np.flatnonzero(own), np.flatnonzero(~own), partner[~own])
        )
        # float32 is a millionth of any statistical error, and halves both the time and the memory.
        self.transform = Transform(system, probe, q[own], device, torch.float32, Q[own])
        self.parts = len(self.transform.parts)
        self.shape = self.transform.components, len(self.followed)

    def start(self, buffer: Tensor, schedule: Schedule, occupancy: Tensor | None) -> None:
        """`buffer` (members, series, length) is its share of the unfinished window."""
        members, _, length = buffer.shape
        self.buffer = buffer.unflatten(1, self.shape)
        self.removed = buffer.real.new_zeros(members, self.parts, self.shape[1], length)
        self.sampler = Sampler(self.transform, schedule, members, occupancy, buffer.device)

    def take(
        self, members: slice, positions: np.ndarray, y: Tensor, windows: Windows, filled: int, out: Tensor
    ) -> None:
        """Adds states to buffers with `filled` samples. Full windows go to `out` (windows, members, parts, q, :)."""
        buffer, removed, free = self.buffer[members], self.removed[members], iter(out)
        for samples in self.sampler.take(members, positions, y):
            done = 0
            while count := min(samples.waves.shape[1] - done, windows.length - filled):
                for kept, new in zip((buffer, removed), samples):
                    if new is not None:
                        kept[..., filled : filled + count] = new[:, done : done + count].permute(2, 0, 3, 1)
                done, filled = done + count, filled + count
                if filled == windows.length:
                    self._close(members, windows, next(free))
                    filled -= windows.hop

    def _close(self, members: slice, windows: Windows, out: Tensor) -> None:
        found = windows.close(self.buffer[members], tensor=self.parts > 1)
        if self.sampler.filtered[members].any():
            removed = self.removed[members]
            found[..., -1] += sum_last(removed * windows.shape(removed.device).square())
            windows.move_on(removed)
        rows = out.index_copy_(2, self.followed, found).index_select(2, self.partners)
        rows[..., :-2] = rows[..., :-2].flip(-1)
        out.index_copy_(2, self.mirrored, rows)

    def arrays(self, filled: int) -> dict[str, Any]:
        """Views of what a checkpoint needs besides the buffer."""
        sampler = self.sampler
        kept = {"filtered": sampler.filtered, "aliased": sampler.aliased, "pending": sampler.pending}
        return kept | {"held": sampler.held, "removed": self.removed[..., :filled]}


class SpectrumRecorder(StoredRecorder):
    def __init__(self, system: System, run: Run, spectrum: Spectrum, members: Members, device: torch.device) -> None:
        self.run, self.spectrum, self.members, self.device = run, spectrum, len(members.index), device
        self.occupancy, self.values = system.occupancy, Values(members, device, torch.float32, detached=True)
        if run._traits.monte_carlo:
            raise InputError(
                "spectrum", "Monte Carlo sweeps are no motion in time. Remove it, or change run.integrator."
            )
        self.highest = spectrum.omega_max + 4 * spectrum.resolution
        if self.highest * run.dt > math.pi:
            raise InputError("spectrum.omega_max", f"steps of {run.dt:g} cannot resolve it. Lower it, or run.dt.")
        self.q, Q, self.layout = measured_wave_vectors(system, spectrum)
        if spectrum.radii is not None:
            warn_of_field_in_powder(system)
        named = read_channels(system, spectrum.channels, "spectrum.channels")
        self.channels = {name: Channel(system, probe, self.q, Q, device) for name, probe in named.items()}
        self.names = [part for name, probe in named.items() for part in part_names(name, probe)]
        self.series = [math.prod(channel.shape) for channel in self.channels.values()]
        self.driven = bool(system.extra or set(system.timed_keys()) - {"bath.temperature"})
        policy = {None: FILTER if self.driven else FILTER_IF_NEEDED, True: FILTER, False: CHECK_ONLY}[spectrum.filter]
        # Motion at omega shows at omega - (sampling rate), which has to stay below -omega_max.
        clear = self.highest + max(self.highest, FILTER_ROOM * spectrum.resolution)
        rate = self.highest + (
            clear
            if policy == FILTER
            else max(clear, frequencies(system, distinct_members(system), run.dt * run.last_step).fastest)
        )
        stride, count = choose_spacing(2 * math.pi / rate / run.dt, each_step=self.driven or policy == FILTER)
        self._plan(stride * count, stride, policy if count > 1 else UNCHECKED)
        self.buffer: Tensor | None = None  # (members, series, length), by channel, component and followed q
        self.blocks = Blocks(np.zeros((self.members, 2, 0)))
        self.samples, self.origin = 0, run.thermalize  # sample n belongs to the step origin + n * every
        if run.steps < (needed := (self.length - 1) * self.every):
            warn(f"spectrum.resolution needs run.steps >= {needed}. A shorter run gives no spectrum.")

    def _plan(self, every: int, stride: int, policy: str) -> None:
        """Samples are `every` steps apart, and the frames for the filter `stride` steps."""
        self.windows, interval = Windows(self.spectrum, every * self.run.dt), stride * self.run.dt
        self.schedule = Schedule(every // stride, policy, self.highest * interval, self.spectrum.omega_max * interval)
        self.every, self.stride, self.length = every, stride, self.windows.length
        capacity = 2 if self.run.ensembles >= FEW_MEMBERS else 8
        self.buffer_shape = self.members, sum(self.series), self.length
        self.sums_shape = self.members, capacity, len(self.names), len(self.q), 2 * self.windows.reach + 3

    def memory(self) -> int:
        """Bytes, with the copies that a checkpoint takes."""
        sampling = sum(
            Sampler.numbers(channel.transform, self.schedule) + channel.parts * channel.shape[1] * self.length // 2
            for channel in self.channels.values()
        )
        return 16 * (math.prod(self.buffer_shape) + math.prod(self.sums_shape) + self.members * sampling)

    def bytes_per_frame(self) -> int:
        """Each component on the sites and at every q, with its products, in the copies that filtering makes."""
        transforms = [channel.transform for channel in self.channels.values()]
        numbers = sum(len(part.operators) * part.lattice.sites for part in transforms if part.slots is None)
        numbers += 2 * sum(self.series)
        return 6 * self.members * numbers * torch.complex64.itemsize

    @property
    def filled(self) -> int:
        return self.schedule.released(self.samples) - self.blocks.count * self.windows.hop

    def _origin_for(self, step: int) -> int:
        """Steps that were taken without recording are skipped."""
        return max(self.origin, step - self.samples * self.every)

    def due(self, first: int, last: int) -> np.ndarray:
        origin, schedule, stride = self._origin_for(first), self.schedule, self.stride
        undecided = schedule.policy == FILTER_IF_NEEDED and self.samples < schedule.check_samples
        if schedule.policy == FILTER or undecided or self._any_filtered():
            return regular_steps(origin, stride, first, last)
        steps = regular_steps(origin, self.every, first, last)
        for begin, end in schedule.checks((first - origin) // stride, (last - origin) // stride):
            checked = regular_steps(origin + begin * stride, stride, first, min(last, origin + end * stride))
            steps = np.union1d(steps, checked)
        return steps

    def _any_filtered(self) -> bool:
        return self.buffer is not None and any(channel.sampler.filtered.any() for channel in self.channels.values())

    def _start(self) -> Tensor:
        self.buffer = torch.zeros(self.buffer_shape, dtype=torch.complex64, device=self.device)
        occupancy = None
        if self.occupancy:
            occupancy = self.values[self.occupancy].expand(self.members, -1)
        for channel, share in zip(self.channels.values(), self.buffer.split(self.series, 1)):
            channel.start(share, self.schedule, occupancy)
        return self.buffer

    def take(self, steps: np.ndarray, frames: Tensor) -> None:
        if self.buffer is None:
            self._start()
            self.blocks = Blocks(np.zeros(self.sums_shape))
        self.origin = self._origin_for(int(steps[0]))
        positions = (steps - self.origin) // self.stride
        samples = int(positions[-1]) // self.schedule.every + 1
        count = self.windows.count(self.schedule.released(samples)) - self.blocks.count
        found = torch.empty(count, self.members, *self.sums_shape[2:], dtype=torch.float32, device=self.device)

        @torch.no_grad()
        def fill(members: slice) -> None:
            y = frames[:, members].permute(3, 0, 1, 2).to(torch.float32, memory_format=torch.contiguous_format)
            shares = found[:, members].split([channel.parts for channel in self.channels.values()], 2)
            for channel, out in zip(self.channels.values(), shares):
                channel.take(members, positions, y, self.windows, self.filled, out)

        threads = torch.get_num_threads()
        if not frames.is_cpu or threads == 1 or self.members < threads:
            fill(slice(None))
        else:  # the operations are too small for torch to share out well, so each thread takes some members
            size = -(-self.members // threads)
            inference = torch.inference_mode(torch.is_inference_mode_enabled())  # which a new thread does not inherit
            with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
                list(pool.map(inference(fill), [slice(start, start + size) for start in range(0, self.members, size)]))
            torch.set_num_threads(threads)  # the workers have also changed the default for new threads
        for window in found.cpu().numpy() if count else ():
            self.blocks.add(window[None])
        self.samples = samples

    def _arrays(self, buffer: Tensor) -> dict[str, Any]:
        arrays = {"buffer": buffer[..., : self.filled]}
        if self.schedule.policy != UNCHECKED:
            for n, channel in enumerate(self.channels.values()):
                arrays |= {f"{name}_{n}": array for name, array in channel.arrays(self.filled).items()}
        return arrays

    def save(self) -> Stored:
        metadata: dict[str, Any] = {"every": self.every, "filled": self.filled, "count": self.blocks.count}
        metadata |= {"spacing": self.windows.spacing, "q": self.q.tolist(), "channels": self.names}
        metadata |= {"factor": self.spectrum.factor, "probes": list(self.channels), **self.layout}
        metadata |= {"aliasing": self.schedule.policy, "samples": self.samples, "origin": self.origin}
        metadata["stride"] = self.stride
        if self.buffer is None:
            return Stored({}, metadata)
        arrays = self._arrays(self.buffer) | {"sums": self.blocks.sums}
        return Stored(
            {name: (x.cpu().numpy() if isinstance(x, Tensor) else x).copy() for name, x in arrays.items()}, metadata
        )

    def restore(self, stored: Stored) -> None:
        about = stored.metadata
        if "aliasing" not in about and stored.arrays and self.driven:
            warn("This spectrum began without a filter, so the drive may leave ghost peaks in it. A new run has none.")
        if "aliasing" not in about and not stored.arrays:
            return
        self._plan(about["every"], about.get("stride", 1), about.get("aliasing", UNCHECKED))
        self.samples = about.get("samples", about["count"] * self.windows.hop + about["filled"])
        self.buffer, self.origin = None, about.get("origin", self.run.thermalize)
        self.blocks = Blocks(stored.arrays.get("sums", np.zeros((self.members, 2, 0))).copy(), about["count"])
        for name, array in self._arrays(self._start()).items() if stored.arrays else ():
            array[...] = torch.from_numpy(stored.arrays[name]) if isinstance(array, Tensor) else stored.arrays[name]


def spectrum_arrays(stored: Stored, ensembles: int) -> dict[str, np.ndarray]:
    """The contents of spectrum.npz."""
    blocks = Blocks(stored.arrays["sums"], stored.metadata["count"])
    counts = blocks.counts()[blocks.counts() > 0]
    sums = blocks.sums[:, : len(counts)]
    if ensembles >= FEW_MEMBERS:
        sums, counts = sums.sum(1, keepdims=True), counts.sum(keepdims=True)
    sums = sums.reshape(-1, ensembles * len(counts), *sums.shape[2:])  # (points, pieces, channels, q, omega + 2)
    counts = np.tile(counts, ensembles).reshape(-1, 1, 1, 1)
    mean = sums.sum(1) / counts.sum()
    scatter = (counts * (sums / counts - mean[:, None]) ** 2).sum(1) / counts.sum()
    error = np.sqrt(scatter / (len(counts) - 1)) if len(counts) > 1 else np.full_like(mean, np.nan)
    reach = (mean.shape[-1] - 3) // 2
    arrays = {"q": np.array(stored.metadata["q"]), "omega": stored.metadata["spacing"] * np.arange(-reach, reach + 1)}
    for n, name in enumerate(stored.metadata["channels"]):
        arrays |= {name: mean[:, n, :, :-2], f"{name}_err": error[:, n, :, :-2]}
        arrays |= {f"{name}_elastic": mean[:, n, :, -2], f"{name}_static": mean[:, n, :, -1]}
    return arrays


def spectrum_doubts(stored: Stored, ensembles: int) -> list[tuple[int, str]]:
    """The stored sweep points whose checks found aliasing that no filter took out, and what to say of each."""
    doubts = []
    for n, name in enumerate(stored.metadata.get("probes", [])):
        aliased = stored.arrays.get(f"aliased_{n}", np.zeros((0, 3)))
        by_point = np.add.reduceat(aliased, np.arange(0, len(aliased), ensembles))
        for point in np.flatnonzero(severity(by_point) > DOUBTED):
            share = by_point[point, 0] / by_point[point, 2]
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
    ratio = omega / np.where(warm, temperature, 1)
    if noise == "quantum":  # E = (omega / 2) coth(omega / 2T), which stays finite at T = 0
        if kind == "classical":
            return 2 * np.where(warm, np.tanh(ratio / 2), np.sign(omega))
        return 2 * np.where(warm, expit(ratio), np.heaviside(omega, 0.5))
    if noise == "quantum-thermal":  # E = |omega| n_B(|omega|)
        if (warm & (np.abs(ratio) > THERMAL_BAND)).any():
            warn(
                f"Quantum-thermal noise excites next to nothing above {THERMAL_BAND} T, so the {kind} factor cannot "
                'restore the intensity there. Use the factor "none", or bath.noise = "quantum".'
            )
        ratio = ratio.clip(-THERMAL_BAND, THERMAL_BAND)
        factor = np.sign(ratio) * np.expm1(np.abs(ratio)) if kind == "classical" else np.exp(ratio.clip(0))
    else:
        factor = ratio if kind == "classical" else 1 / exprel(-ratio)
    return np.where(warm, factor, 1)
