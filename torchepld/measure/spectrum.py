"""The dynamical structure factor, accumulated window by window as the run goes.

    S(q, omega) = sum over components of  integral dt / 2 pi  exp(i omega t) <x(q, t) x(q, 0)*>,
    x(q, t) = sum_j exp(-i q.r_j) x_j(t) / sqrt(sites)

A window exp(-sigma^2 t^2) convolves S with a Gaussian of width sigma. Each window's weighted mean is taken out first
and kept as the elastic weight; the split is orthogonal, so  integral S d omega + elastic = static  exactly.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..energy.system import System
from ..errors import InputError, warn
from ..protocol import Run, Spectrum
from ..simulation.advice import fastest_frequency
from .paths import allowed_path
from .recorders import Blocks, Stored, StoredRecorder, regular_steps
from .wavevectors import Transform, allowed, every_allowed, opposites, read_channels

HALF_WINDOW, HOPS = 3.0, 3  # a window spans +-3 / sigma, and the next starts a third of it later
CACHED_NUMBERS = 2**18
FEW_MEMBERS = 4  # with fewer, the error bars come from stretches of the run


class Channel:
    """A real field has S(-q, omega) = S(q, -omega), so it is followed at only one of two opposite wave vectors."""

    def __init__(self, system: System, matrices: np.ndarray | None, q: np.ndarray, device: torch.device) -> None:
        partner = np.arange(len(q)) if matrices is None else opposites(system.lattice, q)
        own = partner == np.arange(len(q))
        self.followed, self.mirrored, self.partners = (
            torch.tensor(index, device=device) for index in (np.flatnonzero(own), np.flatnonzero(~own), partner[~own])
        )
        # float32 is a millionth of any statistical error, and halves both the time and the memory.
        self.transform = Transform(system, matrices, q[own], device, torch.float32)
        self.shape = self.transform.components, len(self.followed)

    def spread(self, found: Tensor, out: Tensor) -> None:
        """From (members, followed q, omega + 2) to (members, q, omega + 2)."""
        rows = out.index_copy_(1, self.followed, found).index_select(1, self.partners)
        rows[..., :-2] = rows[..., :-2].flip(-1)
        out.index_copy_(1, self.mirrored, rows)


class SpectrumRecorder(StoredRecorder):
    def __init__(self, system: System, run: Run, spectrum: Spectrum, members: int, device: torch.device) -> None:
        self.run, self.spectrum, self.members, self.device = run, spectrum, members, device
        lattice = system.lattice
        if spectrum.path is not None:
            self.q = allowed_path(lattice, spectrum.path, "spectrum.path").q
        else:
            self.q = every_allowed(lattice) if spectrum.q is None else allowed(lattice, spectrum.q, "spectrum.q")
        named = read_channels(system, spectrum.channels, "spectrum.channels")
        self.channels = {name: Channel(system, matrices, self.q, device) for name, matrices in named.items()}
        self.series = [math.prod(channel.shape) for channel in self.channels.values()]
        highest = spectrum.omega_max + 4 * spectrum.resolution
        if highest * run.dt > math.pi:
            raise InputError("spectrum.omega_max", f"steps of {run.dt:g} cannot resolve it. Lower it, or run.dt.")
        # Motion at omega shows at omega - (sampling rate), which has to stay below -omega_max.
        rate = highest + max(highest, fastest_frequency(system, run))
        self._plan(max(1, int(2 * math.pi / rate / run.dt)))
        self.buffer: Tensor | None = None  # (members, series, length), by channel, component and followed q
        self.blocks, self.filled = Blocks(np.zeros((members, 2, 0))), 0
        if run.steps < (needed := (self.length - 1) * self.every):
            warn(f"spectrum.resolution needs run.steps >= {needed}. A shorter run gives no spectrum.")

    def _plan(self, every: int) -> None:
        self.every, interval, sigma = every, every * self.run.dt, self.spectrum.resolution
        self.length = HOPS * math.ceil(2 * HALF_WINDOW / sigma / interval / HOPS)
        if self.length > 2**26:
            raise InputError("spectrum.resolution", "its window fits in no memory. Give a coarser one.")
        # A length that transforms quickly, and puts the frequencies 0.5 to 0.7 sigma apart
        self.padded = min(base << max(0, math.ceil(math.log2(1.5 * self.length / base))) for base in (4, 5, 6))
        self.spacing = 2 * math.pi / (self.padded * interval)
        self.reach = int(self.spectrum.omega_max / self.spacing)
        capacity = 2 if self.run.ensembles >= FEW_MEMBERS else 8
        self.buffer_shape = self.members, sum(self.series), self.length
        self.sums_shape = self.members, capacity, len(self.channels), len(self.q), 2 * self.reach + 3

    def memory(self) -> int:
        """Bytes, with the copies that a checkpoint takes."""
        return 8 * (2 * math.prod(self.buffer_shape) + 2 * math.prod(self.sums_shape))

    def due(self, first: int, last: int) -> np.ndarray:
        return regular_steps(self.run.thermalize, self.every, first, last)

    def take(self, steps: np.ndarray, frames: Tensor) -> None:
        if self.buffer is None:
            self.buffer = torch.zeros(self.buffer_shape, dtype=torch.complex64, device=self.device)
            self.blocks = Blocks(np.zeros(self.sums_shape))
        hop, threads = self.length // HOPS, torch.get_num_threads()
        count = max(0, (self.filled + len(steps) - self.length) // hop + 1)
        windows = self.buffer.real.new_empty(count, self.members, *self.sums_shape[2:])
        if not frames.is_cpu or threads == 1 or self.members < threads:
            self._fill(self.buffer, frames, windows)
        else:  # the operations are too small for torch to share out well, so each thread takes some members
            with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
                shares = self.buffer.chunk(threads), frames.chunk(threads, 1), windows.chunk(threads, 1)
                list(pool.map(self._fill, *shares))
            torch.set_num_threads(threads)  # the workers have also changed the default for new threads
        for window in windows:
            self.blocks.add(window.cpu().numpy()[None])
        self.filled += len(steps) - count * hop

    @torch.no_grad()
    def _fill(self, buffer: Tensor, frames: Tensor, windows: Tensor) -> None:
        """Adds some members' frames to their buffer, and writes the `windows` that this completes."""
        y = frames.permute(3, 0, 1, 2).to(torch.float32, memory_format=torch.contiguous_format)
        for channel, part, found in zip(self.channels.values(), buffer.split(self.series, 1), windows.unbind(2)):
            waves, part = channel.transform(y), part.unflatten(1, channel.shape)
            done, filled, free = 0, self.filled, iter(found)
            while count := min(len(frames) - done, self.length - filled):
                part[..., filled : filled + count] = waves[:, done : done + count].permute(2, 0, 3, 1)
                done, filled = done + count, filled + count
                if filled == self.length:
                    channel.spread(self._close_window(part), next(free))
                    filled -= self.length // HOPS

    def _close_window(self, buffer: Tensor) -> Tensor:
        """From a full (members, components, q, length) to (members, q, omega + 2): S, elastic and static weight.

        Each piece of the buffer moves on by a hop while it is in cache.
        """
        hop, (members, components, wave_vectors, _) = self.length // HOPS, buffer.shape
        found = buffer.real.new_empty(members, wave_vectors, self.sums_shape[-1])
        times = (np.arange(self.length) - (self.length - 1) / 2) * self.every * self.run.dt
        shape = np.exp(-((self.spectrum.resolution * times) ** 2))
        window = torch.tensor(shape / np.linalg.norm(shape), dtype=torch.float32, device=self.device)
        weights, interleaved = window.square().to(buffer.dtype), window.repeat_interleave(2)
        piece = max(1, CACHED_NUMBERS // (components * self.padded)) if buffer.is_cpu else wave_vectors
        padded = buffer.new_zeros(components * min(piece, wave_vectors), self.padded)
        # Every member goes through the same shapes, so its bits do not depend on the batch.
        for member, rows in zip(buffer, found):
            for waves, out in zip(member.split(piece, 1), rows.split(piece)):
                work, mean = padded[: len(waves) * len(out)].unflatten(0, waves.shape[:2]), waves @ weights
                torch.sub(waves, mean[..., None], out=work[..., : self.length])
                for start in range(0, self.length - hop, hop):
                    waves[..., start : start + hop] = waves[..., start + hop : start + 2 * hop]
                torch.view_as_real(work).flatten(-2)[..., : 2 * self.length] *= interleaved
                squares = torch.view_as_real(torch.fft.ifft(work, norm="forward")).square_().sum(0)
                density = squares[..., 0] + squares[..., 1]
                out[:, : self.reach] = density[:, self.padded - self.reach :]
                out[:, self.reach : -2] = density[:, : self.reach + 1]
                out[:, -2], out[:, -1] = torch.view_as_real(mean).square().sum((0, 2)), density.sum(-1)
        found[..., :-2] /= self.padded * self.spacing
        found[..., -1] = found[..., -1] / self.padded + found[..., -2]
        return found

    def save(self) -> Stored:
        metadata: dict[str, Any] = {"every": self.every, "filled": self.filled, "count": self.blocks.count}
        metadata["spacing"] = self.spacing
        metadata |= {"q": self.q.tolist(), "channels": list(self.channels), "factor": self.spectrum.factor}
        if self.buffer is None:
            return Stored({}, metadata)
        return Stored(
            {"buffer": self.buffer[..., : self.filled].cpu().numpy().copy(), "sums": self.blocks.sums.copy()}, metadata
        )

    def restore(self, stored: Stored) -> None:
        self._plan(stored.metadata["every"])
        if stored.arrays:
            self.filled, self.blocks = (
                stored.metadata["filled"],
                Blocks(stored.arrays["sums"].copy(), stored.metadata["count"]),
            )
            self.buffer = torch.zeros(self.buffer_shape, dtype=torch.complex64, device=self.device)
            self.buffer[..., : self.filled] = torch.from_numpy(stored.arrays["buffer"])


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


def statistical_factor(kind: str, omega: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    """(points, 1, omega): 1, the paper's omega / T, or (omega / T) / (1 - exp(-omega / T)). It is 1 where T = 0."""
    from scipy.special import exprel

    warm = temperature[:, None, None] > 0
    ratio = omega / np.where(warm, temperature[:, None, None], 1)
    return np.where(warm, {"none": 1 + 0 * ratio, "classical": ratio, "quantum": 1 / exprel(-ratio)}[kind], 1)
