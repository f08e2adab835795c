"""The tables of a model's linear modes."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..errors import InputError
from ..measure.tables import with_parameters
from ..model.model import Model
from ..model.protocol import Initial
from ..model.scattering_protocol import MOST_VALUES, Modes, Powder
from ..scattering.paths import plane_grid
from ..scattering.wavevectors import read_q
from .excitations import Excitations, q_columns

TABLES = ("modes", "intensity", "cut", "powder", "gilbert")


def linear_modes(
    model: Model, modes: Modes | None = None, initial: Initial | None = None, *, seed: int = 0, progress: bool = False
) -> pd.DataFrame:
    """The modes W = omega - i width about the minimum below `initial`, or about the best one found if none is given.

    The lattice (or `modes.cell`) is the magnetic cell, and q is in the reciprocal units of the lattice vectors.
    A channel's weight is |x(q)|^2 for one quantum. Time-dependent terms are taken at t = 0. For intensities, powder
    averages, derivatives and the state itself, use `Excitations`.

    >>> import torchepld as ep
    >>> model = ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), [ep.Bond("-dot(S_i, S_j)", shell=1)])
    >>> linear_modes(model, ep.Modes(q=[0.5]))[["omega", "weight_S"]].round(6).to_dict("records")
    [{'omega': 2.0, 'weight_S': 0.5}]
    """
    return Excitations(model, modes, initial, seed=seed, progress=progress).table()


def check_request(model: Model, modes: Modes) -> None:
    """Refuse, before any work, what `mode_tables` could not make."""
    rows = {}
    if modes.omega is not None:
        count = modes.points if modes.q is None else len(read_q(model.lattice, modes.q, "modes.q"))
        rows["modes.omega"] = count * len(modes.omega)
    if modes.plane is not None:
        plane = plane_grid(model.lattice, modes.plane, "modes.plane", modes.plane_points)[0]
        rows["modes.energies"] = len(plane) * len(modes.energies)
    for key, count in rows.items():
        if count > MOST_VALUES:
            raise InputError(key, f"the map would have {count:.3g} rows. Give fewer energies or wave vectors.")


def _grid_table(
    excitations: Excitations, places: Mapping[str, np.ndarray], omega: np.ndarray, values: Mapping[str, Tensor]
) -> pd.DataFrame:
    """From (points, places, omega) `values`."""
    points, place, energy = np.indices(next(iter(values.values())).shape).reshape(3, -1)
    columns = {name: column[place] for name, column in places.items()} | {"omega": omega[energy]}
    columns |= {name: value.numpy().ravel() for name, value in values.items()}
    return with_parameters(pd.DataFrame(columns), excitations._system.sweep.columns, points)


def _map_table(excitations: Excitations, q: np.ndarray, omega: np.ndarray, **front: np.ndarray) -> pd.DataFrame:
    modes = excitations._modes
    maps = excitations.intensity(omega, q, fwhm=modes.fwhm, resolution=modes.resolution, temperature=modes.temperature)
    return _grid_table(excitations, front | q_columns(q), omega, {f"intensity_{name}": maps[name] for name in maps})


@torch.no_grad()
def mode_tables(excitations: Excitations, powder: Powder | None) -> Iterator[tuple[str, pd.DataFrame]]:
    """All that the run file asks for, by name, each as soon as it is made."""
    modes = excitations._modes
    yield "modes", excitations.table()
    if excitations._system.modes and len(damping := excitations.gilbert_damping()):
        yield "gilbert", damping
    if modes.omega is not None:
        yield "intensity", _map_table(excitations, excitations._path.q, modes.omega)
    if modes.plane is not None:
        q, shape = plane_grid(excitations._system.lattice, modes.plane, "modes.plane", modes.plane_points)
        u, v = np.indices(shape).reshape(2, -1) / (modes.plane_points - 1)
        yield "cut", _map_table(excitations, q, modes.energies, u=u, v=v)
    if powder is not None:
        intensity = {"intensity": excitations.powder(powder)}
        yield "powder", _grid_table(excitations, {"Q": powder.radii}, powder.omega, intensity)
