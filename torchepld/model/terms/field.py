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
    """The Zeeman energy in a magnetic field: H = sum_i muB B . g_i S_i, with each site's g tensor.

    B is in tesla, so all energies of the model are in meV. The moment is -g S, so for g > 0 spins turn against B. In
    other units, write the energy as an `Onsite` term.

    Args:
        tesla: The three Cartesian components of B. Each is a value like any strength, so it may be swept, and may
            depend on the time and the position.
        where: A condition such as "rx < 2". The field acts only where it holds. The default is everywhere.

    >>> pulse = Field(["0.1 * exp(-(t - 5)**2)", 0, "B"])
    """

    tesla: Sequence[Value]
    _: KW_ONLY
    where: str | None = None

    section = "field"

    def _lower(self, lowering: Lowering, key: str) -> None:
        system = lowering.system
        places = lowering.everywhere
        components = self._components(key)
        spin = spin_polynomials(lowering, key)
        region = lowering.region(key, self.where, places)

        texts = []
        for axis, component in enumerate(components):
            value = lowering.value(f"{key}.tesla[{axis}]", component, places)
            texts.append(value.text)
            if isinstance(component, int | float) and component == 0:
                continue  # a plain 0 need not cost the engines anything
            coefficient = Coefficient.product(value, region, system.occupancy)
            for sublattice in system.sublattices:
                # This component of B multiplies muB sum_b g[axis, b] S_b.
                weights = CONSTANTS["muB"] * system.g[sublattice, axis]
                parts = [scale(operator.get(sublattice, {}), float(weight)) for operator, weight in zip(spin, weights)]
                lowering.add(key, coefficient, add(parts), places, sublattice)
        system.energy_unit = "meV"
        lowering.summarise(key, f"muB [{', '.join(texts)}] . g S", system.lattice.sites)

    def _components(self, key: str) -> list[Value]:
        """Bx, By and Bz. A tensor is split, and not turned into numbers, so that gradients reach it."""
        is_array = getattr(self.tesla, "ndim", 0) > 0
        components = list(self.tesla) if is_array else inputs.items(self.tesla)
        if len(components) != 3:
            raise InputError(f"{key}.tesla", 'give the three Cartesian components, as in [0, 0, "B"].')
        return components


def spin_polynomials(lowering: Lowering, key: str) -> list[SiteOperator]:
    """Sx, Sy and Sz, on the sites that have them."""
    if not any("Sx" in site._matrices or site.spin for site in lowering.system.sites):
        raise InputError(key, "no site has a spin, so there is no moment. Give site.spin, or define Sx, Sy and Sz.")
    return read_site_operators(lowering.system, ["Sx", "Sy", "Sz"], key)
