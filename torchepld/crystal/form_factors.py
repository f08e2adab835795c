"""Magnetic form factors and nuclear scattering lengths, from `periodictable` or from the user's coefficients."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..algebra import inputs
from ..algebra.formula import plain
from ..errors import InputError, suggest

ION = re.compile(r"([A-Za-z]{1,2}) ?(?:(\d)\+?|\+(\d)|(\+))?")
GIVE_COEFFICIENTS = "Give form_factor = [A, a, B, b, C, c, D] instead."


class FormFactor(NamedTuple):
    """f = j0 + (2 / lande - 1) j2, with j0 = A exp(-a u) + B exp(-b u) + ... + D and u = (Q / 4 pi)^2.

    j2 is u times such a form. Q is in 1 / angstrom.
    """

    j0: tuple[float, ...] = (1.0,)
    j2: tuple[float, ...] = (0.0,)
    lande: float = 2.0

    def __call__(self, length: np.ndarray) -> np.ndarray:
        u = (np.asarray(length) / (4 * np.pi)) ** 2

        def gaussians(numbers: tuple[float, ...]) -> Any:
            return numbers[-1] + sum(size * np.exp(-rate * u) for size, rate in zip(numbers[::2], numbers[1::2]))

        return gaussians(self.j0) + (2 / self.lande - 1) * u * gaussians(self.j2)


def read_form_factor(ion: Any, given: Any, section: str = "site") -> FormFactor:
    """From a site's `ion` and `form_factor`: j0's coefficients, or a table of any of `j0`, `j2` and `lande`."""
    key = f"{section}.form_factor"
    table = dict(given) if isinstance(given, Mapping) else {} if given is None else {"j0": given}
    for name in table.keys() - FormFactor._fields:
        raise InputError(f"{key}.{name}", f"this key is unknown. {suggest(str(name), FormFactor._fields)}")
    found: dict[str, Any] = {name: _coefficients(table[name], key) for name in ("j0", "j2") if name in table}
    if "j0" in found and abs((at_zero := FormFactor(found["j0"])(np.zeros(()))) - 1) > 0.05:
        raise InputError(key, f"j0 is {at_zero:.3g} at Q = 0, not 1. List A, a, B, b, C, c, D in this order.")
    if ion is not None:
        found = _tabulated(ion, f"{section}.ion", optional="j0" in found) | found
    elif table and "j0" not in found:
        raise InputError(key, f"there is no j0. Add it, or {section}.ion.")
    if "lande" in table:
        found["lande"] = inputs.positive(table["lande"], f"{key}.lande")
        if "j2" not in found and found["lande"] != 2:
            raise InputError(f"{key}.lande", "it weighs j2, which is not known for this site. Add j2's coefficients.")
    elif "j2" in table:
        raise InputError(f"{key}.j2", "its weight is 2 / lande - 1. Add the Lande factor as lande.")
    return FormFactor(**found)


def _coefficients(value: Any, key: str) -> tuple[float, ...]:
    numbers = tuple(inputs.number(entry, key) for entry in inputs.items(value))
    if len(numbers) % 2 == 0:
        raise InputError(
            key, f"{len(numbers)} coefficients do not fit. Give pairs and a constant: A, a, B, b, C, c, D."
        )
    return numbers


def _tabulated(ion: Any, key: str, optional: bool) -> dict[str, tuple[float, ...]]:
    """The ion's j0 and j2, as far as they are known."""
    match = ION.fullmatch(plain(str(ion).translate(str.maketrans("\u00b9\u00b2\u00b3\u2074\u2075\u207a", "12345+"))))
    if not match:
        raise InputError(key, f'{ion!r} is not an ion. Write the element and its charge, as in "Fe2+".')
    element = _element(match[1], key)
    charges = {n: form for n, form in getattr(element, "magnetic_ff", {}).items() if hasattr(form, "j0")}
    form = charges.get(int(match[2] or match[3] or bool(match[4])))
    if optional and form is None:
        return {}
    known = ", ".join(f"{element.symbol}{n}+" for n in sorted(charges))
    if form is None:
        raise InputError(
            key, f"no form factor of {ion} is known{f', only of {known}' * bool(known)}. {GIVE_COEFFICIENTS}"
        )
    if not any(match.groups()[1:]):
        raise InputError(key, f"the charge is missing. Give one of {known}.")
    return {name: tuple(getattr(form, name)) for name in ("j0", "j2") if hasattr(form, name)}


def _element(symbol: str, key: str) -> Any:
    import periodictable

    try:
        return periodictable.elements.symbol(symbol.capitalize())
    except ValueError:
        raise InputError(key, f'{symbol!r} is not an element. Give its symbol, such as "Fe".') from None


def scattering_length(element: str, key: str) -> float:
    """The real part of the coherent scattering length in fm, for the natural mix of isotopes (or "D")."""
    if (length := _element(element, key).neutron.b_c) is None:
        raise InputError(key, f"no scattering length of {element} is known. Name another element.")
    return float(length)
