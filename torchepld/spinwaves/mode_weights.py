"""What each channel sees of the linear modes: x(q) = sum_j exp(-i q.r_j) x_j / sqrt(sites), for one quantum.

A state's images under the symmetries of its model. Their modes are its own, seen from a turned Q.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..crystal.grid import cell_coordinates
from ..scattering.channels import boson_slots, is_probe, mixing, probe_positions, spins
from ..scattering.neutron import TENSOR_PARTS, reduced, tensor_parts
from .linearisation import Bloch, Linearisation
from .modes import Solution, quanta_form, solve
from .site_frames import Frames


class Domain(NamedTuple):
    """The image under the Cartesian (3, 3) `rotation`, proper or not, and perhaps under time reversal."""

    rotation: np.ndarray = np.eye(3)
    time_reversed: bool = False
    share: float = 1.0  # of the crystal's volume
    number: int = 0

    def seen_from_original(self, Q: np.ndarray) -> np.ndarray:
        """(n, 3): the wave vectors in the frame of the original state that are `Q` in that of this image."""
        return Q @ self.rotation

    def turn_spins(self, waves: Tensor) -> Tensor:
        """S(Q) in the frame of the original, (3, ...), as this image's. A common sign is dropped."""
        return torch.tensordot(torch.tensor(self.rotation, dtype=waves.dtype), waves, 1)


SPIRAL_ANGLES = 33  # more than twice the highest rank of an operator
UNEQUAL = (5**0.5 - 1) / 2  # each channel counts this much less than the last in telling degenerate modes apart


class Lines(NamedTuple):
    """The modes at some wave vectors. Tensors are (q, places), and 0 at places that hold no mode."""

    omega: Tensor
    width: Tensor
    weights: dict[str, Tensor]  # by column; 0 for a mode that holds no quanta
    magnon_share: Tensor
    present: Tensor
    quantised: Tensor
    stable: Tensor  # (q,)


def columns_of(name: str, channel: Any) -> list[str]:
    """The names of a channel's weights."""
    if not is_probe(channel, "tensor"):
        return [name]
    return [part if name == "tensor" else f"{name}_{part}" for part in TENSOR_PARTS]


def spin_slopes(linear: Linearisation, frames: Frames | None = None) -> Tensor:
    """(3, sites, displacements)."""
    return linear.slopes(spins(linear.system), frames)


class Probes:
    """Some `channels`, prepared for one linearised state.

    In a spiral, an operator is a sum of harmonics exp(i m angle), and harmonic m sees at q the modes of q - m k.
    """

    def __init__(self, linear: Linearisation, channels: Mapping[str, Any], flat: float) -> None:
        self.linear, self.channels, self.flat = linear, channels, flat
        self._slopes = {0: self._slopes_in(linear.frames)} if linear.spiral is None else self._harmonics()
        self.harmonics = list(self._slopes)

    def _slopes_in(self, frames: Frames) -> dict[str, Tensor]:
        """Each channel's (components, sites, displacements)."""
        linear, found = self.linear, {}
        for name, channel in self.channels.items():
            if (slots := boson_slots(linear.system, channel)) is not None:
                real = torch.eye(linear.system.modes, dtype=torch.complex128)[slots]
                imag = 1j * real if channel is None else 0 * real  # a = Re a + i Im a, but u is a real part alone
                rows = torch.nn.functional.pad(torch.cat([real, imag], 1), (frames.tangents.shape[1], 0))
                found[name] = rows[:, None].expand(-1, len(frames.c), -1)
            else:
                found[name] = (
                    spin_slopes(linear, frames) if isinstance(channel, str) else linear.slopes(channel, frames)
                ) + 0j
        return found

    def _harmonics(self) -> dict[int, dict[str, Tensor]]:
        linear, spiral = self.linear, self.linear.spiral
        assert spiral is not None
        angles = torch.arange(SPIRAL_ANGLES, dtype=torch.float64)[:, None] * (2 * np.pi / SPIRAL_ANGLES)
        turns = spiral.unitaries(linear.system, np.arange(linear.system.lattice.sites), angles)
        around = [self._slopes_in(linear.frames.turned(turn)) for turn in turns]
        parts = {
            name: torch.fft.fft(torch.stack([one[name] for one in around]), dim=0, norm="forward")
            for name in self.channels
        }
        sizes = torch.stack(
            [part.abs().flatten(1).amax(1) / part.abs().max().clamp(min=1e-300) for part in parts.values()]
        )
        orders = range(-(SPIRAL_ANGLES // 2), SPIRAL_ANGLES // 2 + 1)
        seen = [m for m in orders if m == 0 or sizes[:, m].max() > 1e-8]
        return {m: {name: part[m] for name, part in parts.items()} for m in seen}

    def _phases(self, q: np.ndarray, basis: np.ndarray) -> Tensor:
        """(q, components | 1, sites) for the fractional positions `basis` (components | 1, sublattices, d)."""
        lattice = self.linear.system.lattice
        positions = (cell_coordinates(lattice)[:, None] + basis[:, None]).reshape(len(basis), lattice.sites, -1)
        return torch.tensor(np.exp(-2j * np.pi * np.moveaxis(positions @ q.T, -1, 0)) / np.sqrt(lattice.sites))

    def _rows(self, channel: Any, slopes: Tensor, Q: np.ndarray, bloch: Bloch) -> Tensor:
        """(q, components, n): the channel's Fourier components at the Cartesian `Q`, per unit of x."""
        system, lattice = self.linear.system, self.linear.system.lattice
        where = probe_positions(system, channel)
        rows = self._phases(reduced(lattice.vectors, Q), where)[..., None] * slopes
        if (matrices := mixing(system, channel, Q)) is not None:
            seen = torch.tensor(matrices + 0j).repeat(1, lattice.cells, 1, 1)
            rows = torch.einsum("qsax,qxsp->qasp", seen, rows)
        return rows.flatten(2) @ bloch.displacements

    def lines(self, Q: np.ndarray, domain: Domain, harmonic: int, adjoint: bool = False) -> Lines:
        """The modes of one `domain` of the state, at the Cartesian (n, 3) `Q`.

        With `adjoint` the weights are those of each channel's adjoint, which give its lines at negative frequency.
        Only the phonons' amplitude a differs from its adjoint.
        """
        linear, Q = self.linear, domain.seen_from_original(Q)
        q = reduced(linear.system.lattice.vectors, Q)
        bloch = linear.at(q - harmonic * linear.spiral.k if linear.spiral else q)
        if domain.time_reversed:
            # Such an image precesses the other way, and is damped alike: Omega - Gamma becomes -Omega - Gamma.
            bloch = bloch._replace(form=bloch.form.mH.resolve_conj())
            adjoint = not adjoint  # and its amplitude a is the original's a*
        probes = []
        for name, slopes in self._slopes[harmonic].items():
            channel = self.channels[name]
            probes.append(self._rows(channel, slopes.conj() if adjoint and channel is None else slopes, Q, bloch))
        together = torch.cat([UNEQUAL**number * rows.detach() for number, rows in enumerate(probes)], 1)
        solution = solve(bloch.hessian, bloch.form, linear.scale, self.flat, together)
        weights: dict[str, Tensor] = {}
        for (name, channel), rows in zip(self.channels.items(), probes):
            waves = (rows @ solution.vectors).movedim(1, 0) * domain.share**0.5
            if is_probe(channel, "tensor"):
                weights |= zip(columns_of(name, channel), tensor_parts(domain.turn_spins(waves)))
            else:
                weights[name] = (waves.real.square() + waves.imag.square()).sum(0)
        frequencies = solution.frequencies * solution.present
        share = magnon_share(linear, bloch.form, solution)
        return Lines(frequencies.real + 0.0, 0.0 - frequencies.imag, weights, share, *solution[2:])


def magnon_share(linear: Linearisation, form: Tensor, solution: Solution) -> Tensor:
    """(q, places): the part of each mode's quantum that the electrons hold."""
    quanta = (solution.vectors.conj() * (quanta_form(form) @ solution.vectors)).real
    return quanta[:, : linear.electrons].sum(1) / torch.where(solution.quantised, quanta.sum(1), 1)
