"""What the validation keeps of a run, or of Monte Carlo."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra.ordered import norm_first
from ..energy.evaluation import SiteValues, VariableReader
from ..energy.hamiltonian import Hamiltonian
from ..measure.energies import Energies
from ..measure.recorders import Recorder, regular_steps
from ..model.lowering.operators import has_group, read_site_operators
from ..states.effective_energy import EffectiveEnergy
from .comparisons import histograms

GAUSSIAN_EDGES = np.linspace(-4, 4, 33)


class Samples(Recorder):
    """Per member: energies and moments sample by sample, and the shifted phonons' histogram and variance."""

    def __init__(self, effective: EffectiveEnergy, start: int = 0, every: int = 1) -> None:
        self.effective, self.start, self.every, system = effective, start, every, effective.system
        self.spin, place = has_group(system, "S"), (effective.device, torch.float64)
        self.moments = SiteValues(system, read_site_operators(system, "S" if self.spin else "G", "validate"), *place)
        self.rows: dict[str, list[np.ndarray]] = {}
        self.phonon_sums: Any = 0.0
        self.energies = Energies(Hamiltonian(system, effective.members, effective.device))
        self.variables = VariableReader(system, self.energies.components, *place)

    def due(self, first: int, last: int) -> np.ndarray:
        return regular_steps(self.start, self.every, first, last)

    @torch.no_grad()
    def take(self, steps: np.ndarray, frames: Tensor) -> None:
        effective, sites = self.effective, frames.shape[2]
        y = frames.permute(3, 0, 1, 2).double()
        electronic, bosonic, torque, laplacian = self.energies(y, self.variables(y), effective.values, True)
        spins = self.moments(y, effective.values)
        found = {"total": electronic + bosonic, "energy": electronic / sites, "torque": torque, "laplacian": laplacian}
        found["magnetization" if self.spin else "uniform moment"] = norm_first(spins.mean(-1))
        if self.spin:
            found["dipole norm"] = norm_first(spins).mean(-1)
        else:
            found["population"] = (y[0] ** 2 + y[effective.system.levels] ** 2).mean(-1)
        if effective.rows:  # nothing simple is known of modes that are not Gaussian, so they go against Monte Carlo
            found["phonon energy"] = bosonic / sites
        for name, series in found.items():
            self.rows.setdefault(name, []).append(series.T.cpu().numpy())
        shifted = y - effective.state(effective.point(y))
        gaussian: list[Any] = [*effective.reduction.gaussian, *effective.collective]
        for modes in gaussian:
            self._count(*modes.whitened(effective.hamiltonian.coordinates(shifted, modes.slots), effective.values))

    def _count(self, whitened: Tensor, live: Tensor) -> None:
        """`whitened` (2, slots, frames, members, sites) should be normal, of variance T, where it is `live`."""
        temperature = self.effective.values[self.effective.system.temperature]
        live_by_member = live.expand(whitened.shape[-2:]).cpu().numpy() > 0
        sums = np.zeros((len(live_by_member), len(GAUSSIAN_EDGES) + 1))
        for member, normals in enumerate((whitened / temperature.sqrt()).movedim(-2, 0).cpu().numpy()):
            if (normals := normals[..., live_by_member[member]].reshape(1, -1)).size:
                sums[member] = normals.size * np.append(histograms(normals, GAUSSIAN_EDGES), [np.mean(normals**2), 1])
        self.phonon_sums = self.phonon_sums + sums

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {name: np.concatenate(rows, 1) for name, rows in self.rows.items()}
        return arrays | ({"phonons": self.phonon_sums} if np.ndim(self.phonon_sums) else {})
