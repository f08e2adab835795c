"""[[reservoir]]: a local heat bath on the atoms."""

import re
from dataclasses import KW_ONLY, dataclass

from ...energy.coefficient import Coefficient
from ...energy.phonons.atoms import Atoms, Thermostat, find_atoms
from ...errors import InputError
from ..lowering.lowering import Lowering, Term
from ..lowering.value import Value
from .vibrations import all_atoms, split_by_atom


@dataclass(frozen=True, eq=False)
class Reservoir(Term):
    """A Langevin thermostat on the moving atoms of some region, as for heat transport.

        dp/dt gains  -friction * p + xi,    <xi(t) xi(t')> = 2 M friction T delta(t - t')

    It needs `Vibrations`, and a bath with classical noise. Reservoirs may overlap. The column heat_NAME of the results
    is the mean power that enters from each. To damp the normal modes instead, use the `damping` of `Vibrations`, and
    for spins use `Gilbert`.

    Args:
        friction: A rate, 0 or more. A mode's amplitude decays at half of it.
        temperature: T. The default is the bath's. Like the friction, it may depend on the time and the position.
        where: A condition on the atom's position, such as "rx < 2". The default is everywhere.
        name: The NAME of its column. The default is 0, 1, ... in order.

    >>> hot = Reservoir(name="hot", where="rx < 2", friction=1, temperature=0.8)
    """

    _: KW_ONLY
    friction: Value
    temperature: Value | None = None
    where: str | None = None
    name: str | None = None

    section = "reservoir"

    def _lower(self, lowering: Lowering, key: str) -> None:
        atoms = find_atoms(lowering.system)
        if atoms is None:
            raise InputError(key, "a reservoir acts on moving atoms. Add [vibrations], or use [[gilbert]] for spins.")
        if lowering.system.noise != "classical":
            raise InputError(key, 'its noise is classical. Use vibrations.damping, or bath.noise = "classical".')
        name = self._column_name(atoms, f"{key}.name")

        places = all_atoms(lowering.lattice)
        friction = lowering.value(f"{key}.friction", self.friction, places, signed=False)
        friction = Coefficient.product(friction, lowering.region(key, self.where, places))
        temperatures = None  # which stands for the bath's
        if self.temperature is not None:
            temperature = lowering.value(f"{key}.temperature", self.temperature, places, signed=False)
            temperatures = split_by_atom(temperature, places)
        atoms.reservoirs.append(Thermostat(key, name, split_by_atom(friction, places), temperatures))

        text = lowering.given_text(key, "friction", "temperature", "where")
        lowering.summarise(key, f"the force -friction * p and its noise, {text}", len(places))

    def _column_name(self, atoms: Atoms, key: str) -> str:
        """NAME of heat_NAME. It must be new, and the column must not look like the error bar X_err of another."""
        name = str(len(atoms.reservoirs)) if self.name is None else self.name
        if not isinstance(name, str) or not re.fullmatch(r"\w+", name) or f"heat_{name}".endswith("_err"):
            raise InputError(key, 'give letters, digits and underscores, such as "hot", not ending in err.')
        for other in atoms.reservoirs:
            if other.name == name:
                raise InputError(key, f"{other.key} is called {name} too. Choose another name.")
        return name
