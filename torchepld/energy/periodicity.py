"""Whether values that vary in space repeat with a smaller cell, so that spin waves can be taken in that cell."""

import numpy as np

from ..crystal.grid import shifted_cells
from ..crystal.lattice import Lattice
from .coefficient import take_items
from .phonons.atoms import find_atoms
from .phonons.modes import LocalModes
from .phonons.normal_modes import NormalModes
from .system import System


def key_that_does_not_repeat(system: System, cell: Lattice) -> str:
    """The key of a term whose values differ between the copies of the smaller `cell`, or "" if there is none."""
    lattice = system.lattice
    neighbours = [shifted_cells(lattice, step) for step in cell.supercell.tolist()]
    for key, values in _values_by_cell(system):
        for next_copy in neighbours:
            is_on_lattice = next_copy >= 0  # -1 stands for a cell beyond an open edge
            difference = np.abs(values[:, next_copy] - values)[:, is_on_lattice]
            if difference.max(initial=0) > 1e-9 * np.abs(values).max():
                return key
    return ""


def _values_by_cell(system: System) -> list[tuple[str, np.ndarray]]:
    """All that may vary in space, as a key and (sweep points | 1, cells, values in a cell)."""
    # The items of these run over the cells, and within each over its sites or atoms.
    varying = [(term.key, term.strength) for term in system.friction]
    for modes in system.phonons:
        if isinstance(modes, LocalModes):
            varying.append((modes.key, modes.damping))
        if isinstance(modes, NormalModes):
            varying += [(spring.key, spring.coefficient) for spring in modes.springs]
    atoms = find_atoms(system)
    if atoms:
        varying.append(("vibrations.mass", atoms.mass))
        varying += [(reservoir.key, atoms.side_by_side(reservoir.friction)) for reservoir in atoms.reservoirs]

    members = system.sweep.one_per_point()
    tables = [(key, coefficient.initial(members)) for key, coefficient in varying if coefficient.per_place]
    for term in system.interactions:
        if term.items is not None:
            tables.append((term.key, take_items(term.coefficient.initial(members), term.items)))
    cells = system.lattice.cells
    return [(key, table.detach().numpy().reshape(len(table), cells, -1)) for key, table in tables if table.shape[1] > 1]
