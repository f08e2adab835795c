"""What is measured on moving atoms: their kinetic temperature, and the heat that each reservoir gives."""

from typing import Any

import numpy as np
from torch import Tensor

from ..algebra.ordered import sum_last
from ..crystal.cell import in_space
from ..crystal.grid import cell_coordinates
from ..energy.phonons.atoms import find_atoms
from ..model.protocol import Record


def add_vibration_columns(observables: Any, record: Record) -> None:
    """Adds lattice_temperature and heat_NAME to an `Observables`, and with any reservoir or profile, that of T."""
    system, atoms = observables.system, find_atoms(observables.system)
    if atoms is None:
        return
    baths = [
        (atoms.side_by_side(each.friction), atoms.side_by_side(atoms.temperatures(each, system.temperature)))
        for each in atoms.reservoirs
    ]

    def temperatures(frames: Any) -> Tensor:
        """(frames, members, cells * atoms): p^2 / M for each component."""
        p = atoms.by_atom(frames.hamiltonian.coordinates(frames.y, atoms.slots)[1])
        return sum_last(p * p).flatten(-2) / (len(atoms.axes) * frames.values[atoms.mass])

    def columns(frames: Any) -> list[Tensor]:
        kinetic, values = temperatures(frames), frames.values
        # By Ito's rule the noise gives each component the mean power friction * T.
        heats = [len(atoms.axes) * sum_last(values[friction] * (values[own] - kinetic)) for friction, own in baths]
        return [sum_last(kinetic) / kinetic.shape[-1], *heats]

    observables.add(["lattice_temperature", *(f"heat_{each.name}" for each in atoms.reservoirs)], columns)
    if atoms.reservoirs or record.profiles:
        lattice = system.lattice
        fractional = np.reshape(cell_coordinates(lattice)[:, None] + lattice.crystal.basis, (-1, lattice.dimensions))
        positions = in_space(fractional @ lattice.vectors)
        observables.add_profiles(["temperature"], lambda frames: [temperatures(frames)], positions)
