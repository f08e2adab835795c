"""What the validation keeps of a run, or of Monte Carlo."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra.operators import gell_mann_matrices
from ..algebra.ordered import norm_first
from ..energy.hamiltonian import Hamiltonian, Moments
from ..measure.recorders import Recorder, regular_steps
from ..terms.site import groups
from .comparisons import (
    histograms,
)

GAUSSIAN_EDGES = np.linspace(-4, 4, 33)


class Samples(Recorder):
    """Per member: energies and moments sample by sample, and the shifted phonons' histogram and variance."""

    def __init__(self, hamiltonian: Hamiltonian, start: int = 0, every: int = 1) -> None:
        self.hamiltonian, self.values, self.start, self.every = hamiltonian, hamiltonian.values(0), start, every
        site = hamiltonian.system.site
        self.spin = "S" in groups(site)
        self.moments = Moments(
            groups(site)["S"] if self.spin else gell_mann_matrices(site.dimension), hamiltonian.device, torch.float64
        )
        self.rows: dict[str, list[np.ndarray]] = {}
        self.phonon_sums: Any = 0.0

    def due(self, first: int, last: int) -> np.ndarray:
        return regular_steps(self.start, self.every, first, last)

    @torch.no_grad()
    def take(self, steps: np.ndarray, frames: Tensor) -> None:
        hamiltonian, values, sites = self.hamiltonian, self.values, frames.shape[2]
        amplitudes, phonons = hamiltonian.split(frames.permute(3, 0, 1, 2).double())
        moments, spins = hamiltonian.moments(amplitudes), self.moments(amplitudes)
        found = {
            "total": hamiltonian.coupled(phonons, moments, values),
            "energy": hamiltonian.electronic(moments, values) / sites,
        }
        found["magnetization" if self.spin else "uniform moment"] = norm_first(spins.mean(-1))
        found["dipole norm" if self.spin else "population"] = (
            norm_first(spins) if self.spin else amplitudes[:: len(amplitudes) // 2].square().sum(0)
        ).mean(-1)
        for name, series in found.items():
            self.rows.setdefault(name, []).append(series.T.cpu().numpy())
        for modes, actual, rest in zip(hamiltonian.system.phonons, phonons, hamiltonian.rest(moments, values)):
            shifted = torch.stack(modes.to_modes(actual[0] - rest[0], actual[1] - rest[1]))
            shifted = shifted * (2 * values[modes.frequency] / values[hamiltonian.system.temperature]).sqrt()
            live = values[modes.live].expand(frames.shape[1:3]).cpu().numpy() > 0
            sums = np.zeros((len(live), len(GAUSSIAN_EDGES) + 1))
            for member, normals in enumerate(shifted.movedim(-2, 0).cpu().numpy()):
                if (normals := normals[..., live[member]].reshape(1, -1)).size:
                    sums[member] = normals.size * np.append(
                        histograms(normals, GAUSSIAN_EDGES), [np.mean(normals**2), 1]
                    )
            self.phonon_sums = self.phonon_sums + sums

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {name: np.concatenate(rows, 1) for name, rows in self.rows.items()}
        return arrays | ({"phonons": self.phonon_sums} if np.ndim(self.phonon_sums) else {})
