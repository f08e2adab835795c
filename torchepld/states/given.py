"""States that the user gives: as directions, as amplitudes, in a file, or in Python.

States here are (rows, sites, 2N) if they have the electrons alone, and (rows, sites, params) with the phonons. A single
row serves all members. In errors, `key` names the input that is at fault.
"""

from pathlib import Path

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

MAX_NORM_ERROR = 1e-14  # a file's amplitudes that are this close to the norm 1 are left alone, and so keep their bits


def given_state(system: System, initial: Initial) -> np.ndarray | None:
    """(rows, sites, params or 2N), or None if `initial` gives no state."""
    if initial.file is not None:
        path = Path(initial.file)
        if ovf.is_ovf(path):
            return _from_directions(ovf.read_directions(path, system.lattice), system, "initial.file")
        return _from_npy_file(path, system)
    if initial.amplitudes is not None:
        return _from_amplitudes(initial.amplitudes, system)
    if initial.directions is not None:
        key = "initial.directions"
        return _from_directions(inputs.rows(initial.directions, key, 3), system, key)
    return None


def against_moments(system: System) -> np.ndarray:
    """(1, sites, 2N): the spins whose magnetic moments -g S point as the CIF's do."""
    moments = np.asarray(system.lattice.moments)  # (sublattices, 3)
    has_moment = moments.any(1)
    if not has_moment.all():
        raise InputError(
            "initial",
            f"the CIF gives no moment for sublattice {int(has_moment.argmin())}, so its spin has no direction. "
            "Narrow site.atoms to the atoms with a moment, or give initial.state or initial.directions.",
        )
    # The pseudo-inverse also serves a g tensor that vanishes along some axes.
    spins = -np.einsum("bij,bj->bi", np.linalg.pinv(system.g), moments)
    return _from_directions(spins, system, "site.g")


def without_unused(state: Tensor, system: System, key: str) -> Tensor:
    """A state (..., sites, params or 2N) with 0 where a site has no such mode. Levels that it lacks are refused."""
    exists = system.existing()[:, : state.shape[-1]]  # (sublattices, params or 2N)
    if exists.all():
        return state
    by_sublattice = state.unflatten(-2, (-1, len(exists)))  # (..., cells, sublattices, params or 2N)
    for sublattice, site in enumerate(system.sites):
        missing_amplitudes = np.flatnonzero(~exists[sublattice, : system.layout.amplitude_count]).tolist()
        if by_sublattice[..., sublattice, missing_amplitudes].any():
            raise InputError(
                key,
                f"sublattice {sublattice} has {site.dimension} amplitudes, and the state gives it more. "
                f"Pad them with zeros to {system.levels}.",
            )
    return (by_sublattice * torch.tensor(exists, device=state.device)).flatten(-3, -2)


def _normalised(rows: np.ndarray, key: str) -> np.ndarray:
    """Unit vectors along the last axis."""
    largest = np.abs(rows).max(-1, keepdims=True)
    if not largest.all():
        raise InputError(key, "a vector is zero, so it cannot be normalised. Give each one a nonzero entry.")
    scaled = rows / largest  # so that the squares can neither overflow nor all underflow
    return scaled / np.linalg.norm(scaled, axis=-1, keepdims=True)


def _require_at_most_one_per_site(entries: int, system: System, key: str) -> None:
    sites = system.lattice.sites
    if entries > sites:
        raise InputError(key, f"{entries} entries for {sites} sites. Give at most one per site.")


def _repeated(amplitudes: np.ndarray, system: System, key: str) -> np.ndarray:
    """(1, sites, 2N), from (n, N) complex unit amplitudes that are repeated over the sites."""
    _require_at_most_one_per_site(len(amplitudes), system, key)
    real_rows = np.hstack([amplitudes.real, amplitudes.imag])
    return np.resize(real_rows, (1, system.lattice.sites, system.layout.amplitude_count))


def _padded_row(row: object, system: System) -> object:
    """With several kinds of site, a row may end where its site's levels do. Any other row is left to be refused."""
    row = inputs.listed(row)
    if isinstance(row, list) and any(len(row) == site.dimension for site in system.sites):
        return row + [0] * (system.levels - len(row))
    return row


def _from_amplitudes(rows: object, system: System) -> np.ndarray:
    """(1, sites, 2N), from the user's rows of complex amplitudes, which are repeated over the sites."""
    key = "initial.amplitudes"
    rows = inputs.listed(rows)
    if isinstance(rows, list):
        rows = [_padded_row(row, system) for row in rows]
    amplitudes = inputs.rows(rows, key, system.levels, complex_allowed=True)
    state = _repeated(_normalised(amplitudes, key), system, key)
    return without_unused(torch.from_numpy(state), system, key).numpy()


def _from_directions(directions: np.ndarray, system: System, key: str) -> np.ndarray:
    """(1, sites, 2N): spin coherent states along (n, 3) directions, which are repeated over the sites."""
    _require_at_most_one_per_site(len(directions), system, key)
    directions = _normalised(directions, key)
    site_count = system.lattice.sites
    sublattice_count = len(system.sites)
    amplitudes = np.zeros((site_count, system.levels), complex)
    for sublattice, space in enumerate(system.spaces):
        if space.dipole is None:
            raise InputError(key, "this site has no spin to point. Use initial.amplitudes.")
        # A few directions may serve a large lattice, so each one's state is worked out only once.
        sites = np.arange(sublattice, site_count, sublattice_count)
        used_rows, state_of_site = np.unique(sites % len(directions), return_inverse=True)
        spin_matrices = space.dipole / space.berry_weight
        states = np.array([coherent_state(directions[row], spin_matrices) for row in used_rows])
        amplitudes[sites, : space.levels] = states[state_of_site]
    return _repeated(amplitudes, system, key)


def _from_npy_file(path: Path, system: System) -> np.ndarray:
    """(rows, sites, params or 2N), with one row, one for each member of a sweep point, or one for each member."""
    key = "initial.file"
    try:
        with path.open("rb") as file:
            state = np.lib.format.read_array(file, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(key, f"{path} cannot be read ({error}). Give the path of a state.npy.") from None

    state = state.reshape(_checked_shape(state, system, key)).astype(np.float64)
    if _has_row_per_point(path, len(state), system.sweep):
        state = state.repeat(system.sweep.ensembles, axis=0)
    if not np.isfinite(state).all():
        raise InputError(key, "it holds NaN or infinity. Give a finite state.")

    amplitude_count = system.layout.amplitude_count
    norms = np.linalg.norm(state[..., :amplitude_count], axis=-1)
    is_off = np.abs(norms - 1) > MAX_NORM_ERROR
    state[is_off, :amplitude_count] = _normalised(state[is_off, :amplitude_count], key)
    return without_unused(torch.from_numpy(state), system, key).numpy()


def _checked_shape(state: np.ndarray, system: System, key: str) -> tuple[int, ...]:
    """The shape (rows, sites, params or 2N) of a file's array, which may lack leading axes of length 1."""
    sweep = system.sweep
    shape = (1,) * (3 - state.ndim) + state.shape
    rows_fit = shape[0] in (1, sweep.ensembles, sweep.points, sweep.members)
    sites_fit = shape[1:-1] == (system.lattice.sites,)
    width_fits = shape[-1] in (system.layout.amplitude_count, system.params)
    is_real = state.dtype.kind in "fiu"  # floats, or integers with or without a sign
    if not (rows_fit and sites_fit and width_fits and is_real):
        wanted = (sweep.members, system.lattice.sites, system.params)
        raise InputError(key, f"it holds {state.dtype} {state.shape}. Give real numbers {wanted}, or one such member.")
    return shape


def _has_row_per_point(path: Path, rows: int, sweep: Sweep) -> bool:
    """Whether the file has a state for each sweep point, as a ground state's has, rather than for each member."""
    if rows != sweep.points or rows in (1, sweep.members):
        return False
    if rows != sweep.ensembles:
        return True
    # The shape fits both. But `torchepld ground` writes its table beside its state, which it names ground_state.npy
    # if a run has state.npy.
    is_beside_ground_table = path.name in ("state.npy", "ground_state.npy") and path.with_name("ground.csv").exists()
    is_of_a_run = path.name == "state.npy" and path.with_name("checkpoint.npz").exists()
    if is_beside_ground_table and not is_of_a_run:
        return True
    warn(
        f"initial.file has {rows} states, and there are as many sweep points as members of each. They are taken for "
        f"the members of every point. If they are the points', repeat each {rows} times, so that all members have one."
    )
    return False
