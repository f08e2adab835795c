"""States that the user gives: as directions, as amplitudes, in a file, or in Python."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algebra import inputs
from ..algebra.operators import coherent_state
from ..energy.sweep import Sweep
from ..energy.system import System
from ..errors import InputError, warn
from ..io import ovf
from ..model.protocol import Initial


def given_state(system: System, initial: Initial) -> np.ndarray | None:
    """(rows, sites, params or 2N), or None if `initial` gives no state."""
    if initial.file is not None and ovf.is_ovf(Path(initial.file)):
        return _pointing(ovf.read_directions(Path(initial.file), system.lattice), system, "initial.file")
    if initial.file is not None:
        return _read_state(Path(initial.file), system)
    if initial.amplitudes is not None:
        return _from_amplitudes(initial.amplitudes, system)
    if initial.directions is not None:
        return _pointing(inputs.rows(initial.directions, "initial.directions", 3), system, "initial.directions")
    return None


def against_moments(system: System) -> np.ndarray:
    """(1, sites, 2N): the spins whose moments -g S point as the CIF's do."""
    moments = np.asarray(system.lattice.moments)
    if not (has_moment := moments.any(1)).all():
        raise InputError(
            "initial",
            f"the CIF gives no moment for sublattice {int(has_moment.argmin())}, so its spin has no direction. "
            "Narrow site.atoms to the atoms with a moment, or give initial.state or initial.directions.",
        )
    return _pointing(-np.einsum("bij,bj->bi", np.linalg.pinv(system.g), moments), system, "site.g")


def without_unused(state: Tensor, system: System, key: str) -> Tensor:
    """A state (..., sites, params or 2N) with 0 where a site has no such mode. Levels that it lacks are refused."""
    size = system.layout.amplitude_count
    exists = system.existing()[:, : state.shape[-1]]
    if exists.all():
        return state
    kept = state.unflatten(-2, (-1, len(exists)))
    for sublattice, site in enumerate(system.sites):
        if kept[..., sublattice, np.flatnonzero(~exists[sublattice, :size]).tolist()].any():
            raise InputError(
                key,
                f"sublattice {sublattice} has {site.dimension} amplitudes, and the state gives it more. "
                f"Pad them with zeros to {system.levels}.",
            )
    return (kept * torch.tensor(exists, device=state.device)).flatten(-3, -2)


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
    return np.resize(np.hstack([amplitudes.real, amplitudes.imag]), (1, sites, system.layout.amplitude_count))


def _from_amplitudes(value: Any, system: System) -> np.ndarray:
    """With several kinds of site, a row may end where its site's levels do."""
    key, rows = "initial.amplitudes", inputs.listed(value)
    lengths = {site.dimension for site in system.sites}
    if isinstance(rows, list):
        rows = [inputs.listed(row) for row in rows]
        rows = [
            row + [0] * (system.levels - len(row)) if isinstance(row, list) and len(row) in lengths else row
            for row in rows
        ]
    state = _repeated(_normalised(inputs.rows(rows, key, system.levels, complex_allowed=True), key), system, key)
    return without_unused(torch.from_numpy(state), system, key).numpy()


def _pointing(directions: np.ndarray, system: System, key: str) -> np.ndarray:
    """(1, sites, 2N): spin coherent states along (n, 3) directions, which are repeated over the sites."""
    sites, per_cell = system.lattice.sites, len(system.sites)
    if len(directions) > sites:
        raise InputError(key, f"{len(directions)} entries for {sites} sites. Give at most one per site.")
    directions, found = _normalised(directions, key), np.zeros((sites, system.levels), complex)
    for sublattice, space in enumerate(system.spaces):
        if space.dipole is None:
            raise InputError(key, "this site has no spin to point. Use initial.amplitudes.")
        rows, row_of_site = np.unique(np.arange(sublattice, sites, per_cell) % len(directions), return_inverse=True)
        states = np.array([coherent_state(directions[row], space.dipole / space.berry_weight) for row in rows])
        found[sublattice::per_cell, : space.levels] = states[row_of_site]
    return _repeated(found, system, key)


def _read_state(path: Path, system: System) -> np.ndarray:
    key, size = "initial.file", system.layout.amplitude_count
    try:
        with path.open("rb") as file:
            state = np.lib.format.read_array(file, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(key, f"{path} cannot be read ({error}). Give the path of a state.npy.") from None
    shape, sweep = (1,) * (3 - state.ndim) + state.shape, system.sweep
    fits = shape[0] in (1, sweep.ensembles, sweep.points, sweep.members) and shape[1:-1] == (system.lattice.sites,)
    if not fits or shape[-1] not in (size, system.params) or state.dtype.kind not in "fiu":
        wanted = (sweep.members, system.lattice.sites, system.params)
        raise InputError(key, f"it holds {state.dtype} {state.shape}. Give real numbers {wanted}, or one such member.")
    state = state.reshape(shape).astype(np.float64)
    if _has_row_per_point(path, len(state), sweep):
        state = state.repeat(sweep.ensembles, axis=0)
    if not np.isfinite(state).all():
        raise InputError(key, "it holds NaN or infinity. Give a finite state.")
    off = np.abs(np.linalg.norm(state[..., :size], axis=-1) - 1) > 1e-14  # a stored state keeps its bits
    state[off, :size] = _normalised(state[off, :size], key)
    return without_unused(torch.from_numpy(state), system, key).numpy()


def _has_row_per_point(path: Path, rows: int, sweep: Sweep) -> bool:
    """Whether the file has a state for each sweep point, as a ground state's has, rather than for each member."""
    if rows != sweep.points or rows in (1, sweep.members):
        return False
    if rows != sweep.ensembles:
        return True
    # The shape fits both. But `torchepld ground` writes its table beside its state, which it names ground_state.npy
    # if a run has state.npy.
    is_of_a_run = path.name == "state.npy" and path.with_name("checkpoint.npz").exists()
    if path.name in ("state.npy", "ground_state.npy") and path.with_name("ground.csv").exists() and not is_of_a_run:
        return True
    warn(
        f"initial.file has {rows} states, and there are as many sweep points as members of each. They are taken for "
        f"the members of every point. If they are the points', repeat each {rows} times, so that all members have one."
    )
    return False
