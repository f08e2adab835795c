"""What the validation keeps of a run, or of Monte Carlo."""

import numpy as np
import torch
from torch import Tensor

from ..algebra.ordered import norm_first
from ..energy.evaluation import SiteValues, VariableReader
from ..energy.hamiltonian import Hamiltonian
from ..measure.energies import Energies
from ..measure.recorders import Recorder, regular_steps
from ..model.lowering.operators import has_group, read_site_operators
from ..states.effective_energy import EffectiveEnergy, RestingModes
from .comparisons import histograms

GAUSSIAN_EDGES = np.linspace(-4, 4, 33)  # of the phonons' histogram, in standard deviations

# The columns of the array "phonons", which has a row of sums for each member
PHONON_HISTOGRAM = slice(0, -2)  # how many values fell into each bin
PHONON_SQUARES = -2  # the sum of their squares
PHONON_COUNT = -1  # how many there were


class Samples(Recorder):
    """Per member: energies and moments sample by sample, and the shifted phonons' histogram and variance.

    Args:
        effective: The energy of the members that are sampled.
        start: The step of the first sample.
        every: The steps from one sample to the next.
    """

    def __init__(self, effective: EffectiveEnergy, start: int = 0, every: int = 1) -> None:
        system = effective.system
        device = effective.device
        self.effective = effective
        self.start = start
        self.every = every

        # Sites without a spin have the generators of SU(N) in place of a dipole.
        self.has_spin = has_group(system, "S")
        operators = read_site_operators(system, "S" if self.has_spin else "G", "validate")
        self.moments = SiteValues(system, operators, device, torch.float64)
        self.energies = Energies(Hamiltonian(system, effective.members, device))
        self.variables = VariableReader(system, self.energies.components, device, torch.float64)

        self.series: dict[str, list[np.ndarray]] = {}  # by name, a (members, frames) piece from each `take`
        self.phonon_sums: np.ndarray | None = None  # None while no Gaussian mode has been counted

    def due(self, first: int, last: int) -> np.ndarray:
        return regular_steps(self.start, self.every, first, last)

    @torch.no_grad()
    def take(self, steps: np.ndarray, frames: Tensor) -> None:
        """Measure the (frames, members, sites, params) states of these steps."""
        effective = self.effective
        y = frames.permute(3, 0, 1, 2).double()
        for name, values in self._measure(y).items():
            self.series.setdefault(name, []).append(values.T.cpu().numpy())

        # Whatever the electrons do, a Gaussian mode's distance a + V / w from its rest is distributed as a free mode.
        shifted = y - effective.state(effective.point(y))
        gaussian: list[RestingModes] = [*effective.reduction.gaussian, *effective.gaussian_collective]
        for modes in gaussian:
            whitened, live = modes.whitened(effective.hamiltonian.coordinates(shifted, modes.slots), effective.values)
            self._count_phonons(whitened, live)

    def _measure(self, y: Tensor) -> dict[str, Tensor]:
        """By name, (frames, members) values of the states (params, frames, members, sites)."""
        effective = self.effective
        sites = y.shape[-1]
        # "torque" is |grad H|^2. With the Laplacian it gives the spin temperature, as `measure.energies` explains.
        electronic, bosonic, torque, laplacian = self.energies(y, self.variables(y), effective.values, True)
        measured = {
            "total": electronic + bosonic,
            "energy": electronic / sites,
            "torque": torque,
            "laplacian": laplacian,
        }

        moments = self.moments(y, effective.values)  # (operators, frames, members, sites)
        if self.has_spin:
            measured["magnetization"] = norm_first(moments.mean(-1))
            measured["dipole norm"] = norm_first(moments).mean(-1)
        else:
            measured["uniform moment"] = norm_first(moments.mean(-1))
            first_real = y[0]
            first_imag = y[effective.system.levels]
            measured["population"] = (first_real**2 + first_imag**2).mean(-1)
        if effective.explicit_rows:
            # Nothing simple is known of modes that are not Gaussian, so they are compared with Monte Carlo.
            measured["phonon energy"] = bosonic / sites
        return measured

    def _count_phonons(self, whitened: Tensor, live: Tensor) -> None:
        """`whitened` (2, slots, frames, members, sites) should be normal, of variance T, where it is `live`."""
        temperature = self.effective.values[self.effective.system.temperature]
        standardised = (whitened / temperature.sqrt()).movedim(-2, 0).cpu().numpy()  # the members come first
        is_live = live.expand(whitened.shape[-2:]).cpu().numpy() > 0  # (members, sites)

        bins = len(GAUSSIAN_EDGES) - 1
        sums = np.zeros((len(is_live), bins + 2))
        for member, of_member in enumerate(standardised):
            normals = of_member[..., is_live[member]].reshape(1, -1)
            if normals.size:
                sums[member, PHONON_HISTOGRAM] = normals.size * histograms(normals, GAUSSIAN_EDGES)[0]
                sums[member, PHONON_SQUARES] = normals.size * np.mean(normals**2)
                sums[member, PHONON_COUNT] = normals.size
        self.phonon_sums = sums if self.phonon_sums is None else self.phonon_sums + sums

    def arrays(self) -> dict[str, np.ndarray]:
        """Each series as (members, samples); and if there are Gaussian modes, their sums as "phonons"."""
        arrays = {name: np.concatenate(pieces, 1) for name, pieces in self.series.items()}
        if self.phonon_sums is not None:
            arrays["phonons"] = self.phonon_sums
        return arrays
