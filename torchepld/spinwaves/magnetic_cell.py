"""The model on its magnetic cell."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from ..crystal.lattice import with_size
from ..energy.hamiltonian import CPU
from ..energy.symmetry import key_that_does_not_repeat
from ..energy.system import System
from ..engines import memory
from ..errors import EpldWarning, InputError, ShapeError
from ..model.lowering.lowering import lower
from ..model.lowering.sites import assign_sites
from ..model.model import Model

MOST_COORDINATES = 4000


def resized(model: Model, cell: Any, key: str = "modes.cell") -> Model:
    return model if cell is None else dataclasses.replace(model, lattice=with_size(model.lattice, cell, key))


def is_too_large(model: Model) -> bool:
    """For dense matrices of its modes."""
    return model.lattice.cells * _coordinates_per_cell(model) > MOST_COORDINATES


def _coordinates_per_cell(model: Model) -> int:
    return sum(2 * site.dimension for site in assign_sites(model.lattice, model.site)[1])


def require_small(model: Model, cell: Any) -> None:
    if is_too_large(small := resized(model, cell)):
        most = MOST_COORDINATES // _coordinates_per_cell(model)
        remedy = "Give the cell itself, here or as modes.cell." if cell is None else "Give one period of the order."
        raise InputError(
            "lattice.size" if cell is None else "modes.cell",
            f"it is too large for a magnetic cell: {small.lattice.cells} cells, where the limit is {most}. {remedy}",
        )


def require_memory(system: System, cell: Any) -> None:
    """For the Hessian's block towards each neighbouring copy of the cell, and the eigensolver's complex matrices."""
    numbers = (system.lattice.sites * (system.params - 2)) ** 2
    blocks = (system.sweep.points + 1) * 3**system.lattice.dimensions
    size = memory.FIXED_BYTES + numbers * (8 * blocks + 16 * 20)
    memory.require({"lattice.size" if cell is None else "modes.cell": size}, CPU)


def lower_cell(model: Model, cell: Any) -> System:
    """The model on its magnetic `cell`, or on its whole lattice if that is None."""
    if cell is None:
        return lower(model)
    small = resized(model, cell)
    for axis, periodic in enumerate(model.lattice.periodic):
        if not periodic and not np.array_equal(small.lattice.supercell[axis], model.lattice.supercell[axis]):
            raise InputError(
                "modes.cell",
                f"direction {axis + 1} is open, so the order has no period along it. Give the lattice's own length "
                "there, or make it periodic.",
            )
    try:
        system = lower(small)
    except ShapeError as error:  # a value for each site fits the lattice alone
        raise InputError("modes.cell", f"the model does not fit it, so leave it out. ({error})") from None
    if system.varies_in_space:
        # Positions and disorder can be read on any cell, but the first cell's values need not be everyone's.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EpldWarning)  # the small model has said the same
            whole = lower(model)
        if key := key_that_does_not_repeat(whole, small.lattice):
            raise InputError("modes.cell", f"{key} does not repeat with this cell. Remove it, or enlarge it.")
    return system
