"""[[reservoir]]: a local heat bath on the atoms."""

import re
from dataclasses import KW_ONLY, dataclass

from ...energy.coefficient import Coefficient
from ...energy.phonons.atoms import Thermostat, find_atoms
from ...errors import InputError
from ..lowering.lowering import Lowering, Term
from ..lowering.value import Value
from .vibrations import all_atoms, for_each_atom


@dataclass(frozen=True, eq=False)
class Reservoir(Term):
    """dp/dt gains -friction * p and a white noise of strength 2 M friction T, on the atoms `where` it acts.

    The `temperature` is by default the bath's. The column heat_NAME is the mean power that enters from it.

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
        name = str(len(atoms.reservoirs)) if self.name is None else self.name
        if not isinstance(name, str) or not re.fullmatch(r"\w+", name) or f"_{name}".endswith("_err"):
            raise InputError(f"{key}.name", 'give letters, digits and underscores, such as "hot", not ending in err.')
        for other in atoms.reservoirs:
            if other.name == name:
                raise InputError(f"{key}.name", f"{other.key} is called {name} too. Choose another name.")
        places, temperature = all_atoms(lowering.lattice), None
        friction = lowering.value(f"{key}.friction", self.friction, places, signed=False)
        friction = Coefficient.product(friction, lowering.region(key, self.where, places))
        if self.temperature is not None:
            value = lowering.value(f"{key}.temperature", self.temperature, places, signed=False)
            temperature = for_each_atom(value, places)
        atoms.reservoirs.append(Thermostat(key, name, for_each_atom(friction, places), temperature))
        text = lowering.given_text(key, "friction", "temperature", "where")
        lowering.summarise(key, f"the force -friction * p and its noise, {text}", len(places))
