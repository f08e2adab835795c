"""The model on its magnetic cell."""

import dataclasses
import re
import warnings
from typing import Any

import numpy as np

from ..crystal.grid import shifted_cells
from ..crystal.lattice import with_size
from ..energy.coefficient import take_items
from ..energy.hamiltonian import CPU
from ..energy.system import System
from ..errors import EpldWarning, InputError
from ..terms.disorder import Disorder, Vacancies
from ..terms.lowering import POSITION, lower
from ..terms.model import Model
from ..terms.sites import assign_sites
from . import memory
from .footprint import FIXED_BYTES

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
    size = FIXED_BYTES + numbers * (8 * blocks + 16 * 20)
    memory.require({"lattice.size" if cell is None else "modes.cell": size}, CPU)


def lower_cell(model: Model, cell: Any) -> System:
    """What fits the lattice and not the `cell`, such as a value per site, is blamed on the cell."""
    small = resized(model, cell)
    if cell is not None:
        _require_period(model, small)
    try:
        return lower(small)
    except InputError as error:
        if cell is None or "shape" not in error.message:
            raise
        raise InputError("modes.cell", f"the model does not fit it, so leave it out. ({error})") from None


def _require_period(model: Model, small: Model) -> None:
    """Positions and disorder can be read on any cell, but the first cell's values need not be everyone's."""
    names = {*POSITION, *(term.name for term in model.terms if isinstance(term, Disorder))} - model.parameters.keys()
    texts = (
        str(value) for term in model.terms for value in vars(term).values() if isinstance(value, str | list | tuple)
    )
    words = {word for text in texts for word in re.findall(r"\w+", text)}
    if not words & names and not any(isinstance(term, Vacancies) for term in model.terms):
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpldWarning)  # the small model will say the same
        system = lower(model)
    for each in system.interactions:
        if each.items is not None:
            values = take_items(each.coefficient.initial(system.sweep.one_per_point()), each.items).detach().numpy()
            for step in small.lattice.supercell.tolist() if values.shape[1] > 1 else ():
                far = shifted_cells(system.lattice, step)
                if np.abs(values[:, far] - values)[:, far >= 0].max(initial=0) > 1e-9 * np.abs(values).max():
                    raise InputError(
                        "modes.cell", f"{each.key} does not repeat with this cell. Remove it, or enlarge it."
                    )
