"""The state that a run starts from, as `Initial` asks for it.

A start has three parts, which are made in this order:

1. The electrons. They are given (`given`), random, thermal (`annealing`) or of lowest energy (`search`). The last two
   take long, and are a `Preparation` that a run can stop and resume.
2. The phonons. They come with the electrons, or are random, zero, or at rest under the electrons' force.
3. The states of the filters that make coloured noise, if the bath has any.
"""

import dataclasses
from typing import Protocol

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
from .search import Ground, GroundSearch, report

RANDOM_PHONON = 0.3  # the standard deviation of Re a and Im a in a random start


class Preparation(Protocol):
    """Long work towards a start, in pieces. Its result does not depend on where it was saved and restored."""

    @property
    def done(self) -> bool:
        """Whether no piece is left."""

    @property
    def progress(self) -> tuple[int, int]:
        """The work done, and that planned so far."""

    def step(self) -> None:
        """Do the next piece."""

    def save(self) -> dict[str, np.ndarray]:
        """Copies of all that changes, with the members along the first axis."""

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Go on from what `save` gave."""

    def result(self) -> Tensor | Ground:
        """What the work has made, once it is done."""


class Start:
    """Checks `initial` at once, and makes the state, which may take a while, on request.

    Args:
        system: The model.
        initial: What the user has asked for.
    """

    def __init__(self, system: System, initial: Initial) -> None:
        self.system = system
        self.initial = initial
        self.note = ""  # for the user: where the state came from, or how the search for it went
        # A magnetic CIF gives the start, unless the user asks for any other.
        asks_for_nothing = initial._is_random and initial.state is None
        self.from_moments = asks_for_nothing and system.lattice.moments is not None
        self.given = given_state(system, initial)  # (rows, sites, params or 2N), or None
        if self.from_moments:
            self.given = against_moments(system)
            self.note = "the magnetic moments of the CIF"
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
        """(members, sites, width) in float64. Whatever is left of the preparation is done first."""
        effective = EffectiveEnergy(self.system, members, seed, device)
        prepared = prepared or self.preparation(members, seed, device)
        while prepared and not prepared.done:
            prepared.step()

        # Each branch gives y, (params or 2N, members, sites). `phonons` says what replaces those of y; None keeps them.
        phonons = self.initial.phonons
        if self.given is not None:
            y = _rows_for(members, self.given, self.system, device)
            if len(y) != self.system.params:
                phonons = phonons or "rest"
        elif isinstance(prepared, Annealing):
            y = prepared.result()
        elif isinstance(prepared, GroundSearch):
            ground = prepared.result()
            y = effective.state(ground.amplitudes, effective.hamiltonian.values(0))
            self.note = report(ground)
            if phonons == "rest":
                phonons = None  # they are at rest already, and have also yielded to any drive
        else:
            y = effective.random_amplitudes(Stream.INITIAL_ELECTRONS)
            phonons = phonons or "random"

        if phonons is not None:
            y = _with_phonons(effective, y[: effective.amplitude_count], phonons)
        if self.system.filters:
            y = torch.cat([y, *_filter_states(effective)])
        return y.permute(1, 2, 0)


def _rows_for(members: Members, given: np.ndarray, system: System, device: torch.device) -> Tensor:
    """(params or 2N, members, sites), from given rows. If they are fewer than the members, all points share them."""
    has_row_per_member = len(given) == system.sweep.members
    rows = members.index if has_row_per_member else members.replicas % len(given)
    return torch.tensor(given[rows], device=device).permute(2, 0, 1)


def _with_phonons(effective: EffectiveEnergy, amplitudes: Tensor, phonons: str) -> Tensor:
    """The state (params, members, sites) with these amplitudes, whose `phonons` are "rest", "random" or "zero"."""
    if phonons == "rest":
        return at_rest(effective, amplitudes)
    normals = effective.scatter(Stream.INITIAL_PHONONS, 0)[effective.amplitude_count :]
    coordinates = normals * RANDOM_PHONON if phonons == "random" else torch.zeros_like(normals)
    return torch.cat([amplitudes, coordinates])


def at_rest(effective: EffectiveEnergy, amplitudes: Tensor) -> Tensor:
    """The state (params, members, sites) whose phonons are where these electrons leave them at rest.

    A drive starts to push at t = 0, so it is left out. Gradients flow through the rest of Gaussian modes, which depends
    on the parameters.
    """
    frozen = _FrozenElectrons(without_drives(effective.system), effective.members, effective.seed, effective.device)
    x = frozen.point(amplitudes)
    if frozen.explicit_rows:
        # The rest of modes that are not Gaussian has no closed form, so the minimiser finds it.
        minimum = relax(frozen, x)
        x = torch.cat([amplitudes, minimum.amplitudes[frozen.amplitude_count :]])
    return frozen.state(x, frozen.hamiltonian.values(0))


class _FrozenElectrons(EffectiveEnergy):
    """An energy on which the minimiser moves only the coordinates, since neither forces nor kicks reach the rest."""

    def random(self, stream: Stream, number: int = 0) -> Tensor:
        return self._without_electrons(super().random(stream, number))

    def tangent(self, x: Tensor, vector: Tensor) -> Tensor:
        return self._without_electrons(super().tangent(x, vector))

    def _without_electrons(self, vector: Tensor) -> Tensor:
        return torch.cat([0 * vector[: self.amplitude_count], vector[self.amplitude_count :]])


def without_drives(system: System) -> System:
    """The same model without the external forces on its phonons."""
    # The drive of local modes is an interaction. Plane waves hold theirs, and stand in two lists that must agree.
    undriven: dict[object, DispersiveModes] = {}
    for modes in system.phonons:
        if isinstance(modes, DispersiveModes) and modes.drive:
            undriven[modes] = dataclasses.replace(modes, drive=None)
    return dataclasses.replace(
        system,
        interactions=[interaction for interaction in system.interactions if not interaction.key.endswith(".drive")],
        phonons=[undriven.get(modes, modes) for modes in system.phonons],
        long_range=[undriven.get(term, term) for term in system.long_range],
    )


def _filter_states(effective: EffectiveEnergy) -> list[Tensor]:
    """Each pole's (2 modes, members, sites) states, drawn so that coloured noise is stationary from the start."""
    system = effective.system
    states = []
    for number, bath_filter in enumerate(system.filters):
        pole_count = len(bath_filter.poles)
        if pole_count == 0:  # white noise has no memory
            continue
        normals = effective.noise.normal(Stream.INITIAL_FILTER, 2 * system.modes * pole_count, number)[0]
        normals = normals.unflatten(0, (pole_count, 2, -1))  # (poles, real and imaginary, modes, members, sites)
        # One white noise drives all poles, so their states are correlated. A root of the covariance mixes the normals.
        for weights in bath_filter.stationary_root():
            real = sum(weight.real * x - weight.imag * y for weight, (x, y) in zip(weights, normals))
            imag = sum(weight.real * y + weight.imag * x for weight, (x, y) in zip(weights, normals))
            states.append(torch.cat([torch.as_tensor(real), torch.as_tensor(imag)]))
    return states
