"""What the phonon terms share.

Every site has the same number of *slots* for bosons in the state. A term adds one or more *sets* of modes, each of
which fills some slots. A mode is *live* if it exists and has a frequency, and the others stay at 0. *Collective* modes
are those that are not local, such as plane waves.
"""

import numpy as np
import torch

from ...energy.coefficient import Coefficient
from ...energy.phonons.collective import CollectivePhonons
from ...energy.phonons.modes import ModeSet
from ...errors import InputError
from ..lowering.lowering import Lowering

MIN_FREQUENCY_RATIO = 1e-14  # a frequency below this share of the highest is what rounding leaves of a formula's 0


def has_frequency(frequency: Coefficient) -> Coefficient:
    """1 for the modes whose frequency is above 0, and 0 for the others."""

    def is_above_zero(table: torch.Tensor) -> torch.Tensor:
        highest = table.amax(-1, keepdim=True)
        return (table > MIN_FREQUENCY_RATIO * highest).to(torch.float64)

    return Coefficient.derive(is_above_zero, frequency)


def require_periodic(lowering: Lowering, key: str) -> None:
    """Plane waves are the normal modes of a periodic lattice only."""
    if not all(lowering.lattice.periodic):
        raise InputError(key, "plane-wave phonons need a periodic lattice. Set lattice.periodic = true.")


def add_collective(lowering: Lowering, modes: CollectivePhonons) -> None:
    """Collective modes are both a set that fills slots, and a long-range term that pulls on the sites."""
    lowering.system.phonons.append(modes)
    lowering.add_long_range(modes)


def count_modes(lowering: Lowering, sets: list[ModeSet]) -> int:
    """The live modes of some sets on the whole lattice, in the first member at t = 0."""
    lattice = lowering.lattice
    first_member = lowering.sweep.select([0])
    count = 0
    for modes in sets:
        live = np.broadcast_to(modes.live.initial(first_member)[0], lattice.sites)
        by_sublattice = live.reshape(lattice.cells, -1)
        count += len(modes.slots) * int(by_sublattice[:, modes.sublattices].sum())
    return count
