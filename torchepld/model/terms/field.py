"""[field]: a magnetic field in tesla."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ...algebra import inputs
from ...algebra.formula import CONSTANTS
from ...energy.coefficient import Coefficient
from ...energy.polynomial import add, scale
from ...energy.system import SiteOperator
from ...errors import InputError
from ..lowering.lowering import Lowering, Term
from ..lowering.operators import read_site_operators
from ..lowering.value import Value


@dataclass(frozen=True, eq=False)
class Field(Term):
    """H = muB B . g S on every site, or `where` a condition holds. B is in `tesla`, so energies are in meV.

    The moment is -g S: for g > 0 spins turn against B. Each of the three components is a value, like a strength.

    >>> pulse = Field(["0.1 * exp(-(t - 5)**2)", 0, "B"])
    """

    tesla: Sequence[Value]
    _: KW_ONLY
    where: str | None = None

    section = "field"

    def _lower(self, lowering: Lowering, key: str) -> None:
        components = list(self.tesla) if getattr(self.tesla, "ndim", 0) else inputs.items(self.tesla)
        if len(components) != 3:
            raise InputError(f"{key}.tesla", 'give the three Cartesian components, as in [0, 0, "B"].')
        system, places = lowering.system, lowering.everywhere
        spins, region = spin_polynomials(lowering, key), lowering.region(key, self.where, places)
        texts = []
        for axis, component in enumerate(components):
            value = lowering.value(f"{key}.tesla[{axis}]", component, places)
            texts.append(value.text)
            if isinstance(component, int | float) and component == 0:
                continue
            coefficient = Coefficient.product(value, region, system.occupancy)
            for sublattice in system.sublattices:
                weights = CONSTANTS["muB"] * system.g[sublattice, axis]
                polynomial = add(scale(spin.get(sublattice, {}), float(x)) for spin, x in zip(spins, weights))
                lowering.add(key, coefficient, polynomial, places, sublattice)
        system.energy_unit = "meV"
        lowering.summarise(key, f"muB [{', '.join(texts)}] . g S", system.lattice.sites)


def spin_polynomials(lowering: Lowering, key: str) -> list[SiteOperator]:
    """Sx, Sy and Sz, on the sites that have them."""
    if not any("Sx" in site._matrices or site.spin for site in lowering.system.sites):
        raise InputError(key, "no site has a spin, so there is no moment. Give site.spin, or define Sx, Sy and Sz.")
    return read_site_operators(lowering.system, ["Sx", "Sy", "Sz"], key)
