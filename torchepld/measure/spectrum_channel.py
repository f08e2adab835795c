"""One channel of a spectrum: its Fourier components are sampled into a buffer, and each full window is transformed.

A window's result has a last axis of omega + 2 entries: S at each frequency, then the elastic weight, and then the
static structure factor.
"""

from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..algebra.ordered import sum_last
from ..energy.system import System
from ..scattering.antialiasing import Sampler, Schedule
from ..scattering.transform import Transform
from ..scattering.wavevectors import mirror_partners
from ..scattering.windows import Windows

Probe: TypeAlias = Any  # whatever `read_channels` gives for a channel. It is only passed on here.

# Places on the last axis of a window's result
FREQUENCIES = slice(None, -2)
ELASTIC = -2
STATIC = -1


class Channel:
    """The unfinished window of one `probe`, at the wave vectors `q` (n, d), which are `Q` (n, 3) in space.

    A real field has S(-q, omega) = S(q, -omega), so it is *followed* at only one of two opposite wave vectors, and
    *mirrored* at the other.

    Attributes:
        followed: The indices of the wave vectors that are computed.
        mirrored: Those of the others.
        partners: For each mirrored one, the index of its opposite.
        parts: The number of arrays that it gives: 1, or 9 for a tensor.
        shape: (components, followed wave vectors) of one sample.
    """

    def __init__(self, system: System, probe: Probe, q: np.ndarray, Q: np.ndarray, device: torch.device) -> None:
        partners = mirror_partners(system.lattice, probe, q, Q)
        is_followed = partners == np.arange(len(q))
        self.followed = torch.tensor(np.flatnonzero(is_followed), dtype=torch.int64, device=device)
        self.mirrored = torch.tensor(np.flatnonzero(~is_followed), dtype=torch.int64, device=device)
        self.partners = torch.tensor(partners[~is_followed], dtype=torch.int64, device=device)
        # float32 is a millionth of any statistical error, and halves both the time and the memory.
        self.transform = Transform(system, probe, q[is_followed], device, torch.float32, Q[is_followed])
        self.parts = len(self.transform.parts)
        self.shape = (self.transform.components, len(self.followed))

    def start(self, buffer: Tensor, schedule: Schedule, occupancy: Tensor | None) -> None:
        """Allocate. `buffer` (members, series, length) is its share of the recorder's unfinished window."""
        members, _, length = buffer.shape
        self.buffer = buffer.unflatten(1, self.shape)  # (members, components, q, length)
        # (members, parts, q, length): the weight that the low-pass filter took out of each sample
        self.removed = buffer.real.new_zeros(members, self.parts, len(self.followed), length)
        self.sampler = Sampler(self.transform, schedule, members, occupancy, buffer.device)

    def take(
        self, members: slice, positions: np.ndarray, y: Tensor, windows: Windows, filled: int, out: Tensor
    ) -> None:
        """Add the samples that some states complete, and close each window that they fill.

        Args:
            members: Those that `y` and `out` belong to. Threads may work on separate ones at once.
            positions: (frames,), of the states in the `Schedule`.
            y: (params, frames, members, sites).
            windows: Their length and their shape.
            filled: The samples that the buffer already holds.
            out: (windows, members, parts, q, omega + 2), for the results of the windows that are closed.
        """
        buffer = self.buffer[members]
        removed = self.removed[members]
        unwritten_results = iter(out)
        for samples in self.sampler.take(members, positions, y):
            sample_count = samples.waves.shape[1]
            copied = 0
            while count := min(sample_count - copied, windows.length - filled):
                source = slice(copied, copied + count)
                target = slice(filled, filled + count)
                # From (components, samples, members, q) to (members, components, q, samples)
                buffer[..., target] = samples.waves[:, source].permute(2, 0, 3, 1)
                if samples.removed is not None:
                    removed[..., target] = samples.removed[:, source].permute(2, 0, 3, 1)
                copied += count
                filled += count
                if filled == windows.length:
                    self._close_window(members, windows, next(unwritten_results))
                    filled -= windows.hop  # the rest is also the beginning of the next window

    def _close_window(self, members: slice, windows: Windows, out: Tensor) -> None:
        """Write the full window's result to `out` (members, parts, q, omega + 2), and move the buffers on by a hop."""
        result = windows.close(self.buffer[members], tensor=self.parts > 1)
        if self.sampler.filtered[members].any():
            # The static structure factor counts all frequencies, so it gets back what the filter took out.
            removed = self.removed[members]
            result[..., STATIC] += sum_last(removed * windows.shape(removed.device).square())
            windows.move_on(removed)
        out.index_copy_(2, self.followed, result)
        mirror_images = out.index_select(2, self.partners)
        mirror_images[..., FREQUENCIES] = mirror_images[..., FREQUENCIES].flip(-1)
        out.index_copy_(2, self.mirrored, mirror_images)

    def arrays(self, filled: int) -> dict[str, Tensor | np.ndarray]:
        """Views of what a checkpoint needs besides the buffer, which holds `filled` samples."""
        return {
            "filtered": self.sampler.filtered,
            "aliased": self.sampler.aliased,
            "pending": self.sampler.pending,
            "held": self.sampler.held,
            "removed": self.removed[..., :filled],
        }
