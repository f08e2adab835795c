"""[dipolar]: the interaction of all magnetic dipoles. The sums themselves are in `energy/dipolar.py`."""

from dataclasses import dataclass

import numpy as np

from ...crystal.dipoles import SPHERE, has_surface_term
from ...crystal.lattice import Lattice
from ...energy.dipolar import DipolarEnergy
from ...errors import InputError, warn
from ..input_types import Numbers
from ..lowering.lowering import Lowering, Term
from ..lowering.value import Value
from ..site import read_tensor
from .field import spin_polynomials

MU0_MUB_SQUARED = 0.6745817653  # meV angstrom^3

# Between these sizes of the cell, r^3 and 1 / r^3 stay well within the range of float64.
MIN_LENGTH = 1e-80
MAX_LENGTH = 1e80

# Demagnetising factors lie from 0 to 1. Those that were rounded to three digits may miss that a little.
MIN_DEMAGNETIZATION = -1e-3
MAX_DEMAGNETIZATION = 1.001


@dataclass(frozen=True, eq=False)
class Dipolar(Term):
    """The long-range interaction of all magnetic moments m = -g S.

        H = strength * sum over pairs of [m . m' - 3 (m . n)(m' . n)] / (4 pi r^3)

    Here r is the distance of a pair, and n its direction. Periodic directions are summed over all images, by Ewald's
    method. If all three are periodic, the sample's shape adds  strength * M . N . M / 2V,  with the total moment M and
    the volume V. A step costs O(sites log sites), by FFT.

    Args:
        strength: A number or a formula in the parameters. The default is mu0 muB^2 = 0.67458 meV A^3, for which
            lengths must be in angstrom, and energies are in meV.
        demagnetization: N, a number or a symmetric 3 x 3 tensor, in SI: 1/3 for a sphere (the default), or 0 for a
            sample whose flux is closed. A chain, a plane and a lattice with an open direction have their shape
            already, and it has no effect on them.

    >>> film = Dipolar(demagnetization=[[0, 0, 0], [0, 0, 0], [0, 0, 1]])
    """

    strength: Value = MU0_MUB_SQUARED
    demagnetization: Numbers = None

    section = "dipolar"

    def _lower(self, lowering: Lowering, key: str) -> None:
        system = lowering.system
        strength = lowering.value(f"{key}.strength", self.strength, lowering.everywhere)
        if strength.timed or strength.per_place:
            raise InputError(f"{key}.strength", "it is one constant for all pairs. Give a number or a parameter.")
        if not MIN_LENGTH < np.abs(system.lattice.vectors).max() < MAX_LENGTH:
            raise InputError(key, "1 / r^3 overflows in this unit of length. Give the lattice in angstrom.")

        spin = spin_polynomials(lowering, key)
        energy = DipolarEnergy(
            key=key,
            lattice=system.lattice,
            sources=spin,
            fields=lowering.next_fields(3),
            g=system.g,
            demagnetization=self._demagnetization(system.lattice, f"{key}.demagnetization"),
            strength=strength,
        )
        lowering.add_long_range(energy)
        if self.strength is MU0_MUB_SQUARED:  # the default, and not a number of the user's in units of their own
            system.energy_unit = "meV"
        formula = f"({strength.text}) * (m_i . m_j - 3 (m_i . n)(m_j . n)) / (4 pi r^3) between all sites, m = -g S"
        lowering.summarise(key, formula, system.lattice.sites)

    def _demagnetization(self, lattice: Lattice, key: str) -> np.ndarray:
        """The symmetric (3, 3) tensor N."""
        if self.demagnetization is None:
            return SPHERE
        tensor = read_tensor(self.demagnetization, key)
        factors = np.linalg.eigvalsh(tensor)  # in rising order
        if not np.allclose(tensor, tensor.T) or factors[0] < MIN_DEMAGNETIZATION or factors[-1] > MAX_DEMAGNETIZATION:
            raise InputError(key, "give a number, or a symmetric tensor, from 0 to 1: in SI, where a sphere has 1/3.")
        if not has_surface_term(lattice):
            warn(f"{key} has no effect: a chain, a plane or a lattice with an open direction has its shape already.")
        return (tensor + tensor.T) / 2
