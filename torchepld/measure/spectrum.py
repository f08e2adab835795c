"""The dynamical structure factor, accumulated window by window as the run goes.

    S(q, omega) = sum over components of  integral dt / 2 pi  exp(i omega t) <x(q, t) x(q, 0)*>,
    x(q, t) = sum_j exp(-i q.r_j) x_j(t) / sqrt(sites)

A window exp(-sigma^2 t^2) convolves S with a Gaussian of width sigma. Each window's weighted mean is taken out first
and kept as the elastic weight; the split is orthogonal, so  integral S d omega + elastic = static  exactly.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..algebra.ordered import fft
from ..errors import InputError, warn
from ..model.advice import fastest_frequency
from ..model.protocol import Run, Spectrum
from ..model.tensors import Tensors
from .recorders import Blocks, Recorder, Stored, regular_steps
from .wavevectors import Transform, allowed, allowed_path, every_allowed, power, read_channels

HALF_WINDOW, HOPS = 3.0, 3  # a window spans +-3 / sigma, and the next starts a third of it later
FEW_MEMBERS = 4  # with fewer, the error bars come from stretches of the run


class SpectrumRecorder(Recorder):
    def __init__(self, tensors: Tensors, run: Run, spectrum: Spectrum, members: int, device: torch.device) -> None:
        self.run, self.spectrum, self.members, self.device = run, spectrum, members, device
        lattice = tensors.lattice
        if spectrum.path is not None:
            self.q = allowed_path(lattice, spectrum.path, "spectrum.path")
        else:
            self.q = every_allowed(lattice) if spectrum.q is None else allowed(lattice, spectrum.q, "spectrum.q")
        self.channels = read_channels(tensors, spectrum.channels, "spectrum.channels")
        # float32 is a millionth of any statistical error, and halves both the time and the memory.
        self.transform = Transform(tensors, self.channels, self.q, device, torch.float32)
        highest = spectrum.omega_max + 4 * spectrum.resolution
        if highest * run.dt > math.pi:
            raise InputError("spectrum.omega_max", f"steps of {run.dt:g} cannot resolve it. Lower it, or run.dt.")
        # Motion at omega shows at omega - (sampling rate), which has to stay below -omega_max.
        rate = highest + max(highest, fastest_frequency(tensors, run))
        self._plan(max(1, int(2 * math.pi / rate / run.dt)))
        self.buffer: Tensor | None = None  # (members, components, q, length)
        self.blocks, self.filled = Blocks(np.zeros((members, 2, 0))), 0
        if run.steps < (needed := (self.length - 1) * self.every):
            warn(f"spectrum.resolution = {spectrum.resolution:g} needs run.steps >= {needed}; there is no spectrum until then.")

    def _plan(self, every: int) -> None:
        from scipy.fft import next_fast_len

        self.every, interval, sigma = every, every * self.run.dt, self.spectrum.resolution
        self.length = HOPS * math.ceil(2 * HALF_WINDOW / sigma / interval / HOPS)
        if self.length > 2**26:
            raise InputError("spectrum.resolution", "its window fits in no memory. Give a coarser one.")
        self.padded = next_fast_len(2 * self.length)  # puts the frequencies about sigma / 2 apart
        self.spacing = 2 * math.pi / (self.padded * interval)
        self.reach = int(self.spectrum.omega_max / self.spacing)
        capacity = 2 if self.run.ensembles >= FEW_MEMBERS else 8
        self.buffer_shape = self.members, sum(self.transform.sizes), len(self.q), self.length
        self.sums_shape = self.members, capacity, len(self.channels), len(self.q), 2 * self.reach + 3

    def memory(self) -> int:
        """Bytes, with the copies that a checkpoint and a window take."""
        work = 4 * math.prod(self.buffer_shape[2:]) * max(self.transform.sizes)
        return 8 * (2 * math.prod(self.buffer_shape) + 2 * math.prod(self.sums_shape) + work)

    def due(self, first: int, last: int) -> np.ndarray:
        return regular_steps(self.run.thermalize, self.every, first, last)

    @torch.no_grad()
    def take(self, steps: np.ndarray, frames: Tensor) -> None:
        if self.buffer is None:
            self.buffer = torch.zeros(self.buffer_shape, dtype=torch.complex64, device=self.device)
            self.blocks = Blocks(np.zeros(self.sums_shape))
        waves = torch.cat(self.transform(frames.permute(3, 0, 1, 2))).permute(2, 0, 3, 1)
        while count := min(waves.shape[-1], self.length - self.filled):
            self.buffer[..., self.filled : self.filled + count] = waves[..., :count]
            waves, self.filled = waves[..., count:], self.filled + count
            if self.filled == self.length:
                self.blocks.add(torch.stack([self._window(member) for member in self.buffer]).cpu().numpy()[None])
                hop = self.length // HOPS
                for start in range(0, self.length - hop, hop):
                    self.buffer[..., start : start + hop] = self.buffer[..., start + hop : start + 2 * hop]
                self.filled -= hop

    def _window(self, waves: Tensor) -> Tensor:
        """From one member's (components, q, length) to (channels, q, omega + 2): S, then the elastic and static weight."""
        times = (np.arange(self.length) - (self.length - 1) / 2) * self.every * self.run.dt
        window = np.exp(-((self.spectrum.resolution * times) ** 2))
        window = torch.tensor(window / np.linalg.norm(window), dtype=torch.float32, device=self.device)
        index = torch.arange(self.reach, -self.reach - 1, -1, device=self.device) % self.padded  # the FFT has exp(-i omega t)
        found = []
        for channel in waves.split(self.transform.sizes):
            windowed = channel * window
            mean = (windowed * window).sum(-1, keepdim=True)
            density = power(fft(windowed - mean * window, [-1], self.padded)) / self.padded
            elastic = power(mean)
            found.append(torch.cat([density[:, index] / self.spacing, elastic, elastic + density.sum(-1, keepdim=True)], -1))
        return torch.stack(found)

    def save(self) -> Stored:
        facts = {"every": self.every, "filled": self.filled, "count": self.blocks.count, "spacing": self.spacing}
        facts |= {"q": self.q.tolist(), "channels": list(self.channels), "factor": self.spectrum.factor}
        if self.buffer is None:
            return Stored({}, facts)
        return Stored({"buffer": self.buffer[..., : self.filled].cpu().numpy().copy(), "sums": self.blocks.sums.copy()}, facts)

    def restore(self, stored: Stored) -> None:
        self._plan(stored.facts["every"])
        if stored.arrays:
            self.filled, self.blocks = stored.facts["filled"], Blocks(stored.arrays["sums"].copy(), stored.facts["count"])
            self.buffer = torch.zeros(self.buffer_shape, dtype=torch.complex64, device=self.device)
            self.buffer[..., : self.filled] = torch.from_numpy(stored.arrays["buffer"])


def spectrum_arrays(stored: Stored, ensembles: int) -> dict[str, np.ndarray]:
    """The contents of spectrum.npz."""
    blocks = Blocks(stored.arrays["sums"], stored.facts["count"])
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
    arrays = {"q": np.array(stored.facts["q"]), "omega": stored.facts["spacing"] * np.arange(-reach, reach + 1)}
    for n, name in enumerate(stored.facts["channels"]):
        arrays |= {name: mean[:, n, :, :-2], f"{name}_err": error[:, n, :, :-2]}
        arrays |= {f"{name}_elastic": mean[:, n, :, -2], f"{name}_static": mean[:, n, :, -1]}
    return arrays


def statistical_factor(kind: str, omega: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    """(points, 1, omega): 1, the paper's omega / T, or (omega / T) / (1 - exp(-omega / T)). It is 1 where T = 0."""
    from scipy.special import exprel

    warm = temperature[:, None, None] > 0
    ratio = omega / np.where(warm, temperature[:, None, None], 1)
    return np.where(warm, {"none": 1 + 0 * ratio, "classical": ratio, "quantum": 1 / exprel(-ratio)}[kind], 1)
