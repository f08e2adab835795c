"""The model on its magnetic cell, and the limits on that cell's size.

The *magnetic cell* is the unit cell of the order: `modes.cell`, or the whole lattice if that is not given. It is made
of *chemical cells*, the unit cells of the crystal.
"""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np

from ..crystal.lattice import with_size
from ..energy.hamiltonian import CPU
from ..energy.periodicity import key_that_does_not_repeat
from ..energy.system import System
from ..engines import memory
from ..errors import EpldWarning, InputError, ShapeError
from ..model.lowering.lowering import lower
from ..model.lowering.sites import assign_sites
from ..model.model import Model

# As `modes.cell` gives it: one length, a length for each direction, or the cell's vectors. None is the whole lattice.
CellSize = int | Sequence[int] | Sequence[Sequence[int]] | None

# Bounds the real amplitudes of a cell. The modes need dense matrices of that size, whose cost grows with its cube.
MAX_COORDINATES = 4000
# About as many complex matrices of that size are alive while the modes of one q are solved for.
SOLVER_MATRICES = 20
REAL_BYTES = 8
COMPLEX_BYTES = 16


def size_key(cell: CellSize) -> str:
    """The key that sets the magnetic cell, for a message."""
    return "lattice.size" if cell is None else "modes.cell"


def resized(model: Model, cell: CellSize, key: str = "modes.cell") -> Model:
    """The `model` with the `cell` as its lattice. An error names the `key`."""
    if cell is None:
        return model
    return dataclasses.replace(model, lattice=with_size(model.lattice, cell, key))


def is_too_large(model: Model) -> bool:
    """Whether the model's lattice is too large for the dense matrices of its modes."""
    return model.lattice.cells * _coordinates_per_cell(model) > MAX_COORDINATES


def _coordinates_per_cell(model: Model) -> int:
    """The real amplitudes in one chemical cell."""
    sites = assign_sites(model.lattice, model.site)[1]
    return sum(2 * site.dimension for site in sites)


def require_small(model: Model, cell: CellSize) -> None:
    """Refuse a magnetic cell that is too large, before any work is done on it."""
    cell_model = resized(model, cell)
    if not is_too_large(cell_model):
        return
    cells = cell_model.lattice.cells
    max_cells = MAX_COORDINATES // _coordinates_per_cell(model)
    remedy = "Give the cell itself, here or as modes.cell." if cell is None else "Give one period of the order."
    raise InputError(
        size_key(cell), f"it is too large for a magnetic cell: {cells} cells, where the limit is {max_cells}. {remedy}"
    )


def require_memory(system: System, cell: CellSize) -> None:
    """Refuse a cell whose matrices would not fit in memory."""
    displacements = system.lattice.sites * (system.params - 2)  # the norm and the phase of a site do not move
    # Each sweep point keeps a real block of the Hessian for the cell and for each neighbouring copy. One set is spare.
    hessian_blocks = (system.sweep.points + 1) * 3**system.lattice.dimensions
    bytes_per_element = REAL_BYTES * hessian_blocks + COMPLEX_BYTES * SOLVER_MATRICES
    memory.require({size_key(cell): memory.FIXED_BYTES + displacements**2 * bytes_per_element}, CPU)


def lower_cell(model: Model, cell: CellSize) -> System:
    """The model lowered onto its magnetic `cell`. It is refused if the model does not repeat with that cell."""
    if cell is None:
        return lower(model)
    cell_model = resized(model, cell)
    for axis, periodic in enumerate(model.lattice.periodic):
        if not periodic and not np.array_equal(cell_model.lattice.supercell[axis], model.lattice.supercell[axis]):
            raise InputError(
                "modes.cell",
                f"direction {axis + 1} is open, so the order has no period along it. Give the lattice's own length "
                "there, or make it periodic.",
            )
    try:
        system = lower(cell_model)
    except ShapeError as error:  # a value for each site fits the lattice alone
        raise InputError("modes.cell", f"the model does not fit it, so leave it out. ({error})") from None

    if system.varies_in_space:
        # Positions and disorder can be read on any cell, but the first cell's values need not be everyone's.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EpldWarning)  # the cell's model has said the same
            whole_system = lower(model)
        key = key_that_does_not_repeat(whole_system, cell_model.lattice)
        if key:
            raise InputError("modes.cell", f"{key} does not repeat with this cell. Remove it, or enlarge it.")
    return system
