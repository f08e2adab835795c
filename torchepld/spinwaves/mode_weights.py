"""What each channel sees of the linear modes: their *lines*, each with a frequency, a width and a weight.

A channel's operator x has the Fourier component  x(q) = sum_j exp(-i q.r_j) x_j / sqrt(sites).  To first order this is
linear in the coordinates of the modes, so it is a row of numbers that multiplies a mode's vector. The mode's *weight*
is |x(q)|^2 for one quantum, summed over the channel's components.

Two things give further lines at the same q, and need no new linearisation:
- A *domain* is the image of the state under a symmetry of its model. Its modes are the state's own, seen from a
  turned Q.
- In a spiral of wave vector k, an operator is a sum of *harmonics* exp(i m angle) in the angle by which its cell is
  turned. Harmonic m sees at q the modes of q - m k.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..crystal.grid import cell_coordinates
from ..scattering.channels import Probe, boson_slots, is_probe, mixing, probe_positions, site_operators, spins
from ..scattering.neutron import TENSOR_PARTS, reduced, tensor_parts
from .linearisation import Bloch, Linearisation
from .modes import Solution, quanta_form, solve
from .site_frames import Frames

# The angles at which a spiral's operators are sampled. With more than twice an operator's rank, no harmonic aliases.
SPIRAL_ANGLES = 33
# A harmonic below this share of a channel's largest is rounding, and gets no lines.
MIN_HARMONIC = 1e-8
# In combining degenerate modes, each channel counts by this factor less than the one before. With equal factors, two
# modes that different channels see could be equally bright, and so stay mixed. An irrational one makes that unlikely.
CHANNEL_PRIORITY = (5**0.5 - 1) / 2


class Domain(NamedTuple):
    """An image of the state under a symmetry of the model. The default is the state itself."""

    rotation: np.ndarray = np.eye(3)  # (3, 3) Cartesian, proper or not
    time_reversed: bool = False
    share: float = 1.0  # of the crystal's volume
    number: int = 0  # as the tables list it

    def seen_from_original(self, Q: np.ndarray) -> np.ndarray:
        """(n, 3): the wave vectors in the frame of the original state that are `Q` in that of this image."""
        return Q @ self.rotation

    def turn_spins(self, waves: Tensor) -> Tensor:
        """S(Q) in the frame of the original, (3, ...), as this image's. A common sign is dropped."""
        return torch.tensordot(torch.tensor(self.rotation, dtype=waves.dtype), waves, 1)


class Lines(NamedTuple):
    """The modes at some wave vectors. Tensors are (q, places), and 0 at places that hold no mode."""

    omega: Tensor
    width: Tensor  # the half width at half maximum
    weights: dict[str, Tensor]  # by column; 0 for a mode that holds no quanta
    magnon_share: Tensor  # the part of the quantum that the electrons hold
    present: Tensor  # whether the place holds a mode
    quantised: Tensor  # whether that mode holds quanta
    stable: Tensor  # (q,): whether no displacement lowers the energy


def columns_of(name: str, probe: Probe) -> list[str]:
    """The names of a channel's weights: its own name, or one for each part of the tensor."""
    if not is_probe(probe, "tensor"):
        return [name]
    if name == "tensor":
        return list(TENSOR_PARTS)
    return [f"{name}_{part}" for part in TENSOR_PARTS]


def spin_slopes(linear: Linearisation) -> Tensor:
    """(3, sites, displacements): how each site's dipole changes."""
    return linear.slopes(spins(linear.system))


def magnon_share(linear: Linearisation, form: Tensor, solution: Solution) -> Tensor:
    """(q, places): the part of each mode's quantum that the electrons hold.

    The form does not join electrons to bosons, so the number of quanta x* G x is a sum of their two parts.
    """
    quanta = (solution.vectors.conj() * (quanta_form(form) @ solution.vectors)).real  # (q, coordinates, places)
    electronic = quanta[:, : linear.electrons].sum(1)
    return electronic / torch.where(solution.quantised, quanta.sum(1), 1)


class Probes:
    """Some channels, prepared for one linearised state.

    Args:
        linear: The linear equations about the state.
        channels: Each channel's probe, by its name.
        flat: The relative curvature that cannot be told from 0.

    Attributes:
        harmonics: The m that some channel sees. Without a spiral it is only 0.
    """

    def __init__(self, linear: Linearisation, channels: Mapping[str, Probe], flat: float) -> None:
        self.linear = linear
        self.channels = channels
        self.flat = flat
        # By harmonic, and then by channel
        self._slopes = {0: self._slopes_in(linear.frames)} if linear.spiral is None else self._spiral_slopes()
        self.harmonics = list(self._slopes)

    def lines(self, Q: np.ndarray, domain: Domain, harmonic: int, adjoint: bool = False) -> Lines:
        """The modes of one `domain` and one `harmonic` of the state, at the Cartesian (n, 3) `Q`.

        With `adjoint` the weights are those of each channel's adjoint, which give its lines at negative frequency.
        Only the phonons' amplitude a differs from its adjoint.
        """
        linear = self.linear
        Q = domain.seen_from_original(Q)
        q = reduced(linear.system.lattice.vectors, Q)
        if linear.spiral:
            q = q - harmonic * linear.spiral.k
        bloch = linear.at(q)
        if domain.time_reversed:
            # Such an image precesses the other way, and is damped alike: Omega - Gamma becomes -Omega - Gamma.
            bloch = bloch._replace(form=bloch.form.mH.resolve_conj())
            adjoint = not adjoint  # and its amplitude a is the original's a*

        channel_rows = []
        for name, slopes in self._slopes[harmonic].items():
            probe = self.channels[name]
            if adjoint and probe is None:
                slopes = slopes.conj()
            channel_rows.append(self._fourier_rows(probe, slopes, Q, bloch))
        all_rows = torch.cat([CHANNEL_PRIORITY**rank * rows.detach() for rank, rows in enumerate(channel_rows)], 1)
        solution = solve(bloch.hessian, bloch.form, linear.scale, self.flat, all_rows)

        weights = self._weights(channel_rows, solution, domain)
        frequencies = solution.frequencies * solution.present
        share = magnon_share(linear, bloch.form, solution)
        return Lines(
            omega=frequencies.real + 0.0,  # the zeros keep -0.0 out of the tables
            width=0.0 - frequencies.imag,
            weights=weights,
            magnon_share=share,
            present=solution.present,
            quantised=solution.quantised,
            stable=solution.stable,
        )

    def _weights(self, channel_rows: list[Tensor], solution: Solution, domain: Domain) -> dict[str, Tensor]:
        """Each column's (q, places), times the `domain`'s share, from each channel's `_fourier_rows`."""
        weights: dict[str, Tensor] = {}
        for (name, probe), rows in zip(self.channels.items(), channel_rows):
            waves = (rows @ solution.vectors).movedim(1, 0) * domain.share**0.5  # (components, q, places)
            if is_probe(probe, "tensor"):
                weights.update(zip(columns_of(name, probe), tensor_parts(domain.turn_spins(waves))))
            else:
                weights[name] = (waves.real.square() + waves.imag.square()).sum(0)
        return weights

    def _slopes_in(self, frames: Frames) -> dict[str, Tensor]:
        """Each channel's complex (components, sites, displacements): how what it reads changes, in these `frames`."""
        system = self.linear.system
        slopes = {}
        for name, probe in self.channels.items():
            slots = boson_slots(system, probe)
            if slots is None:
                slopes[name] = self.linear.slopes(site_operators(system, probe), frames) + 0j
                continue
            by_real_part = torch.eye(system.modes, dtype=torch.complex128)[slots]
            # a = Re a + i Im a, but an atom's displacement u is a real part alone.
            by_imag_part = 1j * by_real_part if probe is None else 0 * by_real_part
            by_boson = torch.cat([by_real_part, by_imag_part], 1)
            on_one_site = torch.nn.functional.pad(by_boson, (frames.tangent_count, 0))
            slopes[name] = on_one_site[:, None].expand(-1, len(frames.c), -1)
        return slopes

    def _spiral_slopes(self) -> dict[int, dict[str, Tensor]]:
        """The channels' slopes by harmonic: their Fourier series in the angle by which the cell is turned."""
        linear = self.linear
        assert linear.spiral is not None
        angles = torch.arange(SPIRAL_ANGLES, dtype=torch.float64)[:, None] * (2 * np.pi / SPIRAL_ANGLES)
        unitaries = linear.spiral.unitaries(linear.system, np.arange(linear.system.lattice.sites), angles)
        by_angle = [self._slopes_in(linear.frames.turned(unitary)) for unitary in unitaries]

        series = {}  # each (harmonics, components, sites, displacements), with negative m counted from the end
        relative_sizes = []
        for name in self.channels:
            coefficients = torch.fft.fft(torch.stack([slopes[name] for slopes in by_angle]), dim=0, norm="forward")
            series[name] = coefficients
            largest = coefficients.abs().max().clamp(min=1e-300)  # a channel may see nothing at all
            relative_sizes.append(coefficients.abs().flatten(1).amax(1) / largest)
        sizes = torch.stack(relative_sizes)  # (channels, harmonics)

        by_harmonic = {}
        highest = SPIRAL_ANGLES // 2
        for m in range(-highest, highest + 1):
            if m == 0 or sizes[:, m].max() > MIN_HARMONIC:
                by_harmonic[m] = {name: coefficients[m] for name, coefficients in series.items()}
        return by_harmonic

    def _phases(self, q: np.ndarray, basis: np.ndarray) -> Tensor:
        """(q, components | 1, sites): exp(-i q.r) / sqrt(sites).

        `basis` (components | 1, sublattices, d) holds the fractional positions within a chemical cell.
        """
        lattice = self.linear.system.lattice
        positions = (cell_coordinates(lattice)[:, None] + basis[:, None]).reshape(len(basis), lattice.sites, -1)
        turns = np.moveaxis(positions @ q.T, -1, 0)
        return torch.tensor(np.exp(-2j * np.pi * turns) / np.sqrt(lattice.sites))

    def _fourier_rows(self, probe: Probe, slopes: Tensor, Q: np.ndarray, bloch: Bloch) -> Tensor:
        """(q, components, n): a channel's Fourier components at the Cartesian `Q`, per unit of each coordinate."""
        system = self.linear.system
        lattice = system.lattice
        phases = self._phases(reduced(lattice.vectors, Q), probe_positions(system, probe))
        rows = phases[..., None] * slopes  # (q, components, sites, displacements)
        matrices = mixing(system, probe, Q)
        if matrices is not None:
            by_site = torch.tensor(matrices + 0j).repeat(1, lattice.cells, 1, 1)
            rows = torch.einsum("qsax,qxsp->qasp", by_site, rows)
        return rows.flatten(2) @ bloch.displacements
