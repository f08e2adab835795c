"""The tables of a model's linear modes: the one that `linear_modes` returns, and all that `torchepld modes` writes."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..errors import InputError
from ..measure.tables import with_parameters
from ..model.model import Model
from ..model.protocol import Initial
from ..model.scattering_protocol import MAX_TABLE_ROWS, Modes, Powder
from ..scattering.paths import plane_grid
from ..scattering.wavevectors import read_q
from .excitations import Excitations, q_columns

# The names under which `mode_tables` may give a table
TABLES = ("modes", "intensity", "cut", "powder", "gilbert")


def linear_modes(
    model: Model, modes: Modes | None = None, initial: Initial | None = None, *, seed: int = 0, progress: bool = False
) -> pd.DataFrame:
    """The spin waves and phonons of a model, as one table.

    They are the solutions exp(i q.R - i W t), with W = omega - i width, of the equations of motion linearised about a
    minimum of the energy. Time-dependent terms are taken at t = 0. For intensities, powder averages, derivatives and
    the state itself, use `Excitations`. For what happens beyond linear order, measure a `Spectrum` in a run.

    Args:
        model: The model. Its lattice is the magnetic cell, unless `modes.cell` gives one.
        modes: The wave vectors, in the reciprocal units of the lattice vectors, and the channels. By default q goes
            from 0 to 1 along the first direction.
        initial: If it gives a state, the modes are those about the minimum below that. Otherwise they are those about
            the lowest minimum that random starts find.
        seed: The seed of those random starts.
        progress: Whether long work shows a progress bar.

    Returns:
        One row for each mode at each wave vector and sweep point. The columns are the swept parameters, `q1` and so on,
        `omega`, `width`, `weight_X` for each channel X, and `stable`. A weight is |x(q)|^2 for one quantum, or NaN if
        the mode holds no quanta. Where they apply, there are also `domain`, `harmonic`, `share_magnon`, `share_phonon`
        and `bose`, which is 1 + n_B.

    >>> import torchepld as ep
    >>> model = ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), [ep.Bond("-dot(S_i, S_j)", shell=1)])
    >>> linear_modes(model, ep.Modes(q=[0.5]))[["omega", "weight_S"]].round(6).to_dict("records")
    [{'omega': 2.0, 'weight_S': 0.5}]
    """
    return Excitations(model, modes, initial, seed=seed, progress=progress).table()


def check_request(model: Model, modes: Modes) -> None:
    """Refuse, before any work, what `mode_tables` could not make."""
    rows_by_key = {}
    if modes.omega is not None:
        q_count = modes.points if modes.q is None else len(read_q(model.lattice, modes.q, "modes.q"))
        rows_by_key["modes.omega"] = q_count * len(modes.omega)
    if modes.plane is not None:
        plane_q, _ = plane_grid(model.lattice, modes.plane, "modes.plane", modes.plane_points)
        rows_by_key["modes.energies"] = len(plane_q) * len(modes.energies)
    for key, rows in rows_by_key.items():
        if rows > MAX_TABLE_ROWS:
            raise InputError(key, f"the map would have {rows:.3g} rows. Give fewer energies or wave vectors.")


@torch.no_grad()
def mode_tables(excitations: Excitations, powder: Powder | None) -> Iterator[tuple[str, pd.DataFrame]]:
    """All tables that the run file asks for, with their names. Each comes as soon as it is made, to be saved."""
    modes = excitations._modes
    system = excitations._system
    yield "modes", excitations.table()
    if system.modes:
        damping = excitations.gilbert_damping()
        if len(damping):
            yield "gilbert", damping
    if modes.omega is not None:
        yield "intensity", _map_table(excitations, excitations._path.q, modes.omega)
    if modes.plane is not None:
        q, shape = plane_grid(system.lattice, modes.plane, "modes.plane", modes.plane_points)
        u, v = np.indices(shape).reshape(2, -1) / (modes.plane_points - 1)  # from 0 to 1 along the two edges
        yield "cut", _map_table(excitations, q, modes.energies, u=u, v=v)
    if powder is not None:
        intensity = {"intensity": excitations.powder(powder)}
        yield "powder", _grid_table(excitations, {"Q": powder.radii}, powder.omega, intensity)


def _map_table(excitations: Excitations, q: np.ndarray, omega: np.ndarray, **first_columns: np.ndarray) -> pd.DataFrame:
    """Each channel's intensity at every `q` (q, d) and `omega`. The `first_columns`, each (q,), go before q's own."""
    modes = excitations._modes
    maps = excitations.intensity(omega, q, fwhm=modes.fwhm, resolution=modes.resolution, temperature=modes.temperature)
    intensities = {f"intensity_{name}": intensity for name, intensity in maps.items()}
    return _grid_table(excitations, first_columns | q_columns(q), omega, intensities)


def _grid_table(
    excitations: Excitations, places: Mapping[str, np.ndarray], omega: np.ndarray, values: Mapping[str, Tensor]
) -> pd.DataFrame:
    """One row for each element of the `values`, which are (sweep points, places, omega).

    A place is a wave vector or a radius. `places` has the columns that describe it, each (places,).
    """
    shape = next(iter(values.values())).shape
    points, place_index, omega_index = np.indices(shape).reshape(3, -1)
    columns = {name: column[place_index] for name, column in places.items()}
    columns["omega"] = omega[omega_index]
    columns |= {name: value.numpy().ravel() for name, value in values.items()}
    return with_parameters(pd.DataFrame(columns), excitations._system.sweep.columns, points)
