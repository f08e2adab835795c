"""What is measured on a state. Everything is per site, and summed in float64 in a fixed order."""

import numpy as np
import torch
from torch import Tensor

from ..algebra.operators import DIPOLES
from ..algebra.ordered import norm_first, sum_last
from ..energy.hamiltonian import Hamiltonian, Moments, add_up
from ..errors import InputError
from ..protocol import Record
from ..terms.site import groups, operator_list
from .wavevectors import Transform, allowed, named_operators, power, read_channels

BASIC = ("energy", "total_energy", "magnetization")
RESERVED = (
    *BASIC,
    "member",
    "step",
    "time",
    "temperature",
    "specific_heat",
    "susceptibility",
    "dE_dT",
    "effective_samples",
)


class Observables:
    """`averaged` names what the thermodynamics takes; `detailed` what the series takes."""

    def __init__(self, hamiltonian: Hamiltonian, record: Record) -> None:
        self.hamiltonian = hamiltonian
        self.system = system = hamiltonian.system
        place = hamiltonian.device, hamiltonian.dtype
        found = {name: matrices for name, matrices in groups(system.site).items() if name in "SQ" and matrices.any()}
        self.groups = {name: Moments(matrices, *place) for name, matrices in found.items()}
        own: dict[str, np.ndarray] = {}
        for name, operator in named_operators(record.operators or {}, "record.operators").items():
            matrices = operator_list(system.site, operator, "record.operators", parameters=system.sweep.values)
            own |= {name: matrices[0]} if len(matrices) == 1 else {f"{name}_{n}": m for n, m in enumerate(matrices)}
        self.own_names, self.own = list(own), Moments(own.values(), *place) if own else None
        self.transforms, self.factor_names = [], []
        if record.q is not None:
            q = allowed(system.lattice, record.q, "record.q")
            channels = read_channels(system, record.channels, "record.channels")
            self.transforms = [Transform(system, matrices, q, *place) for matrices in channels.values()]
            self.factor_names = [f"{channel}_q{n}" for channel in channels for n in range(len(q))]
        spin = "S" in self.groups
        norms = ["dipole_norm"] * spin + ["quadrupole_norm"] * ("Q" in self.groups)
        norms += ["phonon_re_norm", "phonon_im_norm"] * bool(system.modes)
        renamed = [x for x in DIPOLES if spin and x in own and not np.allclose(own[x], system.site.operators[x])]
        for name in own:
            if name in (*RESERVED, *norms, *self.factor_names, *renamed) or name.endswith("_err"):
                raise InputError("record.operators", f"the name {name!r} is taken by another column. Choose another.")
        basic, extras = list(BASIC[: 2 + spin]), self.own_names + self.factor_names
        self.averaged = ["temperature", *basic, *extras]
        self.detailed = list(dict.fromkeys([*basic, *(DIPOLES if spin else ()), *norms, *extras]))

    @torch.no_grad()
    def measure(self, frames: Tensor, times: np.ndarray, names: list[str]) -> np.ndarray:
        """From (frames, members, sites, params) at `times` to (frames, members, names)."""
        if len(frames) > 1 and (self.system.extra or not self.system.is_local):
            # One at a time: the user's energy takes one time, and FFT libraries round by the shape of the batch.
            return np.concatenate([self.measure(frames[n : n + 1], times[n : n + 1], names) for n in range(len(times))])
        hamiltonian, sites = self.hamiltonian, self.system.lattice.sites
        y, values = frames.permute(3, 0, 1, 2).double(), hamiltonian.tables(times)
        amplitudes, phonons = hamiltonian.split(y)
        moments = hamiltonian.moments(amplitudes)
        energy = hamiltonian.electronic(moments, values)
        lattice_part = add_up(hamiltonian.phonon_energies(phonons, moments, values), moments)
        del moments
        found = {"energy": energy / sites}
        found["total_energy"] = (
            energy + lattice_part + sum(hamiltonian.extra_energies(y[:, 0], float(times[0])))
        ) / sites
        found["temperature"] = _mean(values[self.system.temperature]).expand_as(energy)
        if "S" in self.groups:
            dipoles = self.groups["S"](amplitudes)
            found |= zip(DIPOLES, mean := _mean(dipoles))
            found["magnetization"] = norm_first(mean)
            if "dipole_norm" in names:
                found["dipole_norm"] = _mean(norm_first(dipoles))
        if "quadrupole_norm" in names:
            found["quadrupole_norm"] = _mean(norm_first(self.groups["Q"](amplitudes)))
        if "phonon_re_norm" in names:
            found["phonon_re_norm"], found["phonon_im_norm"] = (
                _mean(norm_first(a)) for a in y[len(amplitudes) :].chunk(2)
            )
        if self.own:
            found |= zip(self.own_names, _mean(self.own(amplitudes)))
        found |= zip(self.factor_names, (at_q for waves in self.transforms for at_q in power(waves(y)).unbind(-1)))
        return torch.stack([found[name] for name in names], -1).cpu().numpy()


def _mean(values: Tensor) -> Tensor:
    return sum_last(values) / values.shape[-1]
