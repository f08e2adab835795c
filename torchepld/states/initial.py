"""The state that a run starts from.

Puts the phonons where given electrons leave them at rest.
"""

import dataclasses
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..algebra.noise import Stream
from ..energy.phonons.collective import DispersiveModes
from ..energy.sweep import Members
from ..energy.system import System
from ..model.protocol import Initial
from ..schemes.metropolis import require_temperature
from .annealing import Annealing
from .effective_energy import EffectiveEnergy, require_builtin_terms
from .given import against_moments, given_state
from .minimiser import relax
from .search import GroundSearch, report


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


RANDOM_PHONON = 0.3  # the standard deviation of Re a and Im a in a random start


class Preparation(Protocol):
    """Long work towards a start, in pieces. Its result does not depend on where it was saved and restored."""

    @property
    def done(self) -> bool: ...

    @property
    def progress(self) -> tuple[int, int]:
        """The work done, and that planned so far."""

    def step(self) -> None: ...

    def save(self) -> dict[str, np.ndarray]:
        """Copies, with the members along the first axis."""

    def restore(self, arrays: dict[str, np.ndarray]) -> None: ...

    def result(self) -> Any: ...


class Start:
    """Checks `initial` at once, and makes the state, which may take a while, on request."""

    def __init__(self, system: System, initial: Initial) -> None:
        self.system, self.initial, self.note = system, initial, ""
        self.from_moments = initial._is_random and initial.state is None and system.lattice.moments is not None
        self.given = given_state(system, initial)  # (rows, sites, params or 2N), or None
        if self.from_moments:
            self.given, self.note = against_moments(system), "the magnetic moments of the CIF"
        elif initial.state == "thermal":
            require_temperature(system)
        elif initial.state == "ground":
            require_builtin_terms(system, 'initial.state = "ground"')

    def preparation(self, members: Members, seed: int, device: torch.device) -> Preparation | None:
        """The long work that this start needs, if any."""
        if self.initial.state == "ground":
            return GroundSearch(self.system, members, self.initial.starts, seed, device)
        if self.initial.state == "thermal":
            return Annealing(EffectiveEnergy(self.system, members, seed, device), self.initial.sweeps)
        return None

    def state(self, members: Members, seed: int, device: torch.device, prepared: Preparation | None = None) -> Tensor:
        """(members, sites, width) in float64. What is left to do of the preparation is done now."""
        system, size = self.system, self.system.layout.amplitude_count
        effective, phonons = EffectiveEnergy(system, members, seed, device), self.initial.phonons
        prepared = prepared or self.preparation(members, seed, device)
        while prepared and not prepared.done:
            prepared.step()
        if self.given is not None:
            rows = members.index if len(self.given) == system.sweep.members else members.replicas % len(self.given)
            y = torch.tensor(self.given[rows], device=device).permute(2, 0, 1)
            phonons = phonons or (None if len(y) == system.params else "rest")
        elif isinstance(prepared, Annealing):
            y = prepared.result()
        elif prepared:
            ground = prepared.result()
            y, self.note = effective.state(ground.amplitudes, effective.hamiltonian.values(0)), report(ground)
            phonons = None if phonons == "rest" else phonons  # a ground state has also yielded to any drive
        else:
            y, phonons = effective.random_amplitudes(Stream.INITIAL_ELECTRONS), phonons or "random"
        if phonons == "rest":
            y = at_rest(effective, y[:size])
        elif phonons is not None:
            scattered = effective.scatter(Stream.INITIAL_PHONONS, 0)[size:]
            y = torch.cat([y[:size], scattered * RANDOM_PHONON if phonons == "random" else torch.zeros_like(scattered)])
        return torch.cat([y, *_filter_states(effective)]).permute(1, 2, 0) if system.filters else y.permute(1, 2, 0)


def _filter_states(effective: EffectiveEnergy) -> list[Tensor]:
    """Each pole's (2 modes, members, sites) states, drawn so that coloured noise is stationary from the start."""
    states, modes = [], effective.system.modes
    for number, part in enumerate(effective.system.filters):
        if count := len(part.poles):
            normals = effective.noise.normal(Stream.INITIAL_FILTER, 2 * modes * count, number)[0].unflatten(
                0, (count, 2, -1)
            )
            for row in part.stationary_root():
                real = sum(r.real * x - r.imag * y for r, (x, y) in zip(row, normals))
                imag = sum(r.real * y + r.imag * x for r, (x, y) in zip(row, normals))
                states.append(torch.cat([torch.as_tensor(real), torch.as_tensor(imag)]))
    return states
