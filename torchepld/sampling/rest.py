"""Puts the phonons where given electrons leave them at rest."""

import dataclasses

import torch
from torch import Tensor

from ..energy.collective import DispersiveModes
from ..energy.system import System
from .effective_energy import EffectiveEnergy
from .minimiser import relax


class _FrozenElectrons(EffectiveEnergy):
    def random(self, *arguments: object) -> Tensor:  # type: ignore[override]
        return self._without_electrons(super().random(*arguments))  # type: ignore[arg-type]

    def tangent(self, x: Tensor, vector: Tensor) -> Tensor:
        return self._without_electrons(super().tangent(x, vector))

    def _without_electrons(self, vector: Tensor) -> Tensor:
        return torch.cat([0 * vector[: self.size], vector[self.size :]])


def without_drives(system: System) -> System:
    undriven = {
        m: dataclasses.replace(m, drive=None) for m in system.phonons if isinstance(m, DispersiveModes) and m.drive
    }
    return dataclasses.replace(
        system,
        interactions=[each for each in system.interactions if not each.key.endswith(".drive")],
        phonons=[undriven.get(modes, modes) for modes in system.phonons],  # type: ignore[call-overload]
        long_range=[undriven.get(term, term) for term in system.long_range],  # type: ignore[call-overload]
    )


def at_rest(effective: EffectiveEnergy, amplitudes: Tensor) -> Tensor:
    """The state (params, members, sites). A drive starts to push at t = 0, so it is left out.

    Gradients flow through the rest of Gaussian modes, which depends on the parameters.
    """
    frozen = _FrozenElectrons(without_drives(effective.system), effective.members, effective.seed, effective.device)
    x = frozen.point(amplitudes)
    if frozen.rows:
        x = torch.cat([amplitudes, relax(frozen, x).amplitudes[frozen.size :]])
    return frozen.state(x, frozen.hamiltonian.values(0))
