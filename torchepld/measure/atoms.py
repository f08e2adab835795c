"""What is measured on moving atoms: their kinetic temperature, and the heat that each reservoir gives."""

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ..algebra.ordered import sum_last
from ..crystal.cell import in_space
from ..crystal.grid import cell_coordinates
from ..energy.phonons.atoms import find_atoms
from ..model.protocol import Record

if TYPE_CHECKING:  # that module imports this one
    from .observables import Frames, Observables


def add_vibration_columns(observables: "Observables", record: Record) -> None:
    """Add the columns lattice_temperature and heat_NAME, and with any reservoir or profile, the profile of T."""
    system = observables.system
    atoms = find_atoms(system)
    if atoms is None:
        return
    # Each reservoir's friction and temperature, as coefficients whose items are (cell, atom)
    baths = []
    for reservoir in atoms.reservoirs:
        friction = atoms.side_by_side(reservoir.friction)
        temperature = atoms.side_by_side(atoms.temperatures(reservoir, system.temperature))
        baths.append((friction, temperature))

    def kinetic_temperatures(frames: "Frames") -> Tensor:
        """(frames, members, cells * atoms): p^2 / M per axis, whose mean is T by equipartition."""
        _, stored_momenta = frames.hamiltonian.coordinates(frames.y, atoms.slots)
        momenta = atoms.by_atom(stored_momenta)  # (frames, members, cells, atoms, axes)
        return sum_last(momenta * momenta).flatten(-2) / (len(atoms.axes) * frames.values[atoms.mass])

    def columns(frames: "Frames") -> list[Tensor]:
        """(frames, members) each: the mean kinetic temperature, and the power of each reservoir."""
        kinetic = kinetic_temperatures(frames)
        values = frames.values
        # Along each axis, friction takes the power friction * p^2 / M. By Ito's rule the noise gives friction * T.
        powers = [
            len(atoms.axes) * sum_last(values[friction] * (values[temperature] - kinetic))
            for friction, temperature in baths
        ]
        return [sum_last(kinetic) / kinetic.shape[-1], *powers]

    heat_names = [f"heat_{reservoir.name}" for reservoir in atoms.reservoirs]
    observables.add(["lattice_temperature", *heat_names], columns)
    if atoms.reservoirs or record.profiles:
        lattice = system.lattice
        fractional = cell_coordinates(lattice)[:, None] + lattice.crystal.basis  # (cells, atoms, dimensions)
        positions = in_space(np.reshape(fractional, (-1, lattice.dimensions)) @ lattice.vectors)
        observables.add_profiles(["temperature"], lambda frames: [kinetic_temperatures(frames)], positions)
