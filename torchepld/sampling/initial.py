"""The state that a run starts from."""

from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..algebra import inputs
from ..algebra.noise import Stream
from ..algebra.operators import coherent_state, spin_matrices
from ..energy.sweep import Members
from ..energy.system import System
from ..errors import InputError
from ..formats import ovf
from ..protocol import Initial
from ..schemes.metropolis import require_temperature
from ..terms.site import groups
from .annealing import Annealing
from .effective_energy import EffectiveEnergy, require_builtin_terms
from .rest import at_rest
from .search import GroundSearch, report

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
        self.given: np.ndarray | None = None  # (rows, sites, params or 2N)
        self.from_moments = False
        if initial.file is not None and ovf.is_ovf(Path(initial.file)):
            self.given = _pointing(ovf.read_directions(Path(initial.file), system.lattice), system, "initial.file")
        elif initial.file is not None:
            self.given = _read_state(Path(initial.file), system)
        elif initial.amplitudes is not None:
            key = "initial.amplitudes"
            rows = inputs.rows(initial.amplitudes, key, system.levels, complex_allowed=True)
            self.given = _repeated(_normalised(rows, key), system, key)
        elif initial.directions is not None:
            key = "initial.directions"
            self.given = _pointing(inputs.rows(initial.directions, key, 3), system, key)
        elif initial.state == "thermal":
            require_temperature(system)
        elif initial.state == "ground":
            require_builtin_terms(system, 'initial.state = "ground"')
        elif initial.state is None and system.lattice.moments is not None:
            self.given, self.from_moments = _against_moments(system), True
            self.note = "the magnetic moments of the CIF"

    def preparation(self, members: Members, seed: int, device: torch.device) -> Preparation | None:
        """The long work that this start needs, if any."""
        if self.initial.state == "ground":
            return GroundSearch(self.system, members, self.initial.starts, seed, device)
        if self.initial.state == "thermal":
            return Annealing(EffectiveEnergy(self.system, members, seed, device), self.initial.sweeps)
        return None

    def state(self, members: Members, seed: int, device: torch.device, prepared: Preparation | None = None) -> Tensor:
        """(members, sites, width) in float64. What is left to do of the preparation is done now."""
        system, size = self.system, 2 * self.system.levels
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


def _normalised(rows: np.ndarray, key: str) -> np.ndarray:
    largest = np.abs(rows).max(-1, keepdims=True)
    if not largest.all():
        raise InputError(key, "a vector is zero, so it cannot be normalised. Give each one a nonzero entry.")
    return rows / largest / np.linalg.norm(rows / largest, axis=-1, keepdims=True)


def _repeated(amplitudes: np.ndarray, system: System, key: str) -> np.ndarray:
    """(1, sites, 2N), from (n, N) unit amplitudes that are repeated over the sites."""
    sites = system.lattice.sites
    if len(amplitudes) > sites:
        raise InputError(key, f"{len(amplitudes)} entries for {sites} sites. Give at most one per site.")
    return np.resize(np.hstack([amplitudes.real, amplitudes.imag]), (1, sites, 2 * system.levels))


def _pointing(directions: np.ndarray, system: System, key: str) -> np.ndarray:
    """(1, sites, 2N): spin coherent states along (n, 3) directions, which are repeated over the sites."""
    sites, width = system.lattice.sites, len(system.sites)
    if len(directions) > sites:
        raise InputError(key, f"{len(directions)} entries for {sites} sites. Give at most one per site.")
    directions, found = _normalised(directions, key), np.zeros((sites, system.levels), complex)
    for sublattice, site in enumerate(system.sites):
        spin = groups(site).get("S") if site.mode == "SU(N)" else spin_matrices(2)
        if spin is None:
            raise InputError(key, "this site has no spin to point. Use initial.amplitudes.")
        rows, row_of_site = np.unique(np.arange(sublattice, sites, width) % len(directions), return_inverse=True)
        found[sublattice::width, : site.dimension] = np.array([coherent_state(directions[n], spin) for n in rows])[
            row_of_site
        ]
    return _repeated(found, system, key)


def _against_moments(system: System) -> np.ndarray:
    """The moment is -g S."""
    moments = np.asarray(system.lattice.moments)
    if not (has_moment := moments.any(1)).all():
        raise InputError(
            "initial",
            f"the CIF gives no moment for sublattice {int(has_moment.argmin())}, so its spin has no direction. "
            "Narrow site.atoms to the atoms with a moment, or give initial.state or initial.directions.",
        )
    return _pointing(-moments, system, "import.cif")


def _read_state(path: Path, system: System) -> np.ndarray:
    key, size = "initial.file", 2 * system.levels
    try:
        with path.open("rb") as file:
            state = np.lib.format.read_array(file, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(key, f"{path} cannot be read ({error}). Give the path of a state.npy.") from None
    shape, sweep = (1,) * (3 - state.ndim) + state.shape, system.sweep
    fits = shape[0] in (1, sweep.ensembles, sweep.members) and shape[1:-1] == (system.lattice.sites,)
    if not fits or shape[-1] not in (size, system.params) or state.dtype.kind not in "fiu":
        wanted = (sweep.members, system.lattice.sites, system.params)
        raise InputError(key, f"it holds {state.dtype} {state.shape}. Give real numbers {wanted}, or one such member.")
    state = state.reshape(shape).astype(np.float64)
    if not np.isfinite(state).all():
        raise InputError(key, "it holds NaN or infinity. Give a finite state.")
    off = np.abs(np.linalg.norm(state[..., :size], axis=-1) - 1) > 1e-14  # a stored state keeps its bits
    state[off, :size] = _normalised(state[off, :size], key)
    return state
