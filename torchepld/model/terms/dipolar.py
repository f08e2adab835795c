"""[dipolar]: the interaction of all magnetic dipoles."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...crystal.dipoles import SPHERE, has_surface_term
from ...energy.dipolar import DipolarEnergy
from ...errors import InputError, warn
from ..lowering.lowering import Lowering, Term
from ..site import read_tensor
from .field import spin_polynomials

MU0_MUB_SQUARED = 0.6745817653  # meV angstrom^3


@dataclass(frozen=True, eq=False)
class Dipolar(Term):
    """H = strength * sum over pairs of [m . m' - 3 (m . n)(m' . n)] / (4 pi r^3), with the moments m = -g S.

    The default `strength` is mu0 muB^2 = 0.67458 meV A^3. Periodic directions are summed over all images, by
    Ewald's method. If all three are, the sample's shape adds  strength * M . N . M / 2V,  where the `demagnetization`
    N is a number or a tensor: 1/3 for a sphere (the default), or 0 for a sample whose flux is closed.

    >>> film = Dipolar(demagnetization=[[0, 0, 0], [0, 0, 0], [0, 0, 1]])
    """

    strength: Any = MU0_MUB_SQUARED
    demagnetization: Any = None

    section = "dipolar"

    def _lower(self, lowering: Lowering, key: str) -> None:
        system = lowering.system
        strength = lowering.value(f"{key}.strength", self.strength, lowering.everywhere)
        if strength.timed or strength.per_place:
            raise InputError(f"{key}.strength", "it is one constant for all pairs. Give a number or a parameter.")
        if not 1e-80 < np.abs(system.lattice.vectors).max() < 1e80:
            raise InputError(key, "1 / r^3 overflows in this unit of length. Give the lattice in angstrom.")
        spins = spin_polynomials(lowering, key)
        term = DipolarEnergy(
            key=key,
            lattice=system.lattice,
            sources=spins,
            fields=lowering.next_fields(3),
            g=system.g,
            demagnetization=self._tensor(f"{key}.demagnetization", has_surface_term(system.lattice)),
            strength=strength,
        )
        lowering.add_long_range(term)
        if self.strength is MU0_MUB_SQUARED:
            system.energy_unit = "meV"
        formula = f"({strength.text}) * (m_i . m_j - 3 (m_i . n)(m_j . n)) / (4 pi r^3) between all sites, m = -g S"
        lowering.summarise(key, formula, system.lattice.sites)

    def _tensor(self, key: str, has_effect: bool) -> np.ndarray:
        if self.demagnetization is None:
            return SPHERE
        tensor = read_tensor(self.demagnetization, key)
        factors = np.linalg.eigvalsh(tensor)
        if not np.allclose(tensor, tensor.T) or factors[0] < -1e-3 or factors[-1] > 1.001:
            raise InputError(key, "give a number, or a symmetric tensor, from 0 to 1: in SI, where a sphere has 1/3.")
        if not has_effect:
            warn(f"{key} has no effect: a chain, a plane or a lattice with an open direction has its shape already.")
        return (tensor + tensor.T) / 2
