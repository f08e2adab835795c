"""Magnetic form factors and nuclear scattering lengths, from `periodictable` or from the user's coefficients.

The form factor f(Q) says how the magnetic scattering of neutrons by an ion falls off with the momentum transfer. In
the dipole approximation it is made of j0 and j2, the averages of spherical Bessel functions over the ion's magnetic
electrons. Tables give each as a sum of Gaussians.
"""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..algebra import inputs
from ..algebra.formula import plain
from ..errors import InputError, suggest

if TYPE_CHECKING:
    from periodictable.core import Element

# Fe, Fe2, Fe2+, Fe+2 or Cu+
ION = re.compile(r"(?P<symbol>[A-Za-z]{1,2}) ?(?:(?P<charge>\d)\+?|\+(?P<charge_after_sign>\d)|(?P<lone_sign>\+))?")
SUPERSCRIPTS = str.maketrans("\u00b9\u00b2\u00b3\u2074\u2075\u207a", "12345+")
RADIAL_INTEGRALS = ("j0", "j2")
J0_TOLERANCE = 0.05  # j0(0) is 1. A fit misses that a little, and coefficients in the wrong order miss it by far.

Coefficients = tuple[float, ...]  # A, a, B, b, ..., D


class FormFactor(NamedTuple):
    """f = j0 + (2 / lande - 1) j2, with j0 = A exp(-a u) + B exp(-b u) + ... + D and u = (Q / 4 pi)^2.

    j2 is u times such a form. Q is in 1 / angstrom. The defaults give f = 1.
    """

    j0: Coefficients = (1.0,)
    j2: Coefficients = (0.0,)
    lande: float = 2.0

    def __call__(self, length: np.ndarray) -> np.ndarray:
        """f at the wave vectors of this `length` Q, in its shape."""
        u = (np.asarray(length) / (4 * np.pi)) ** 2
        return _gaussians(self.j0, u) + (2 / self.lande - 1) * u * _gaussians(self.j2, u)


def _gaussians(coefficients: Coefficients, u: np.ndarray) -> np.ndarray | float:
    """A exp(-a u) + B exp(-b u) + ... + D."""
    *pairs, constant = coefficients
    return constant + sum(amplitude * np.exp(-rate * u) for amplitude, rate in zip(pairs[::2], pairs[1::2]))


def read_form_factor(ion: object, given: object, section: str = "site") -> FormFactor:
    """From a site's `ion` and `form_factor`: j0's coefficients, or a table of any of `j0`, `j2` and `lande`.

    What is given takes the place of what is tabulated for the ion.
    """
    key = f"{section}.form_factor"
    table = _as_table(given, key)
    integrals = {name: _read_coefficients(table[name], key) for name in RADIAL_INTEGRALS if name in table}
    if "j0" in integrals:
        at_zero = FormFactor(integrals["j0"])(np.zeros(()))
        if abs(at_zero - 1) > J0_TOLERANCE:
            raise InputError(key, f"j0 is {at_zero:.3g} at Q = 0, not 1. List A, a, B, b, C, c, D in this order.")
    if ion is not None:
        integrals = _tabulated(ion, f"{section}.ion", optional="j0" in integrals) | integrals
    elif table and "j0" not in integrals:
        raise InputError(key, f"there is no j0. Add it, or {section}.ion.")

    default = FormFactor()
    lande = default.lande
    if "lande" in table:
        lande = inputs.positive(table["lande"], f"{key}.lande")
        if "j2" not in integrals and lande != 2:
            raise InputError(f"{key}.lande", "it weighs j2, which is not known for this site. Add j2's coefficients.")
    elif "j2" in table:
        raise InputError(f"{key}.j2", "its weight is 2 / lande - 1. Add the Lande factor as lande.")
    return FormFactor(integrals.get("j0", default.j0), integrals.get("j2", default.j2), lande)


def _as_table(given: object, key: str) -> dict[str, object]:
    """`form_factor` as a table with known keys, also where it was left out or is a bare list."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        return {"j0": given}
    table = dict(given)
    for name in table.keys() - FormFactor._fields:
        raise InputError(f"{key}.{name}", f"this key is unknown. {suggest(str(name), FormFactor._fields)}")
    return table


def _read_coefficients(value: object, key: str) -> Coefficients:
    """Any number of pairs, and a constant."""
    numbers = tuple(inputs.number(entry, key) for entry in inputs.items(value))
    if len(numbers) % 2 == 0:
        raise InputError(
            key, f"{len(numbers)} coefficients do not fit. Give pairs and a constant: A, a, B, b, C, c, D."
        )
    return numbers


def _read_ion(ion: object, key: str) -> tuple[str, int | None]:
    """An ion's symbol, and its charge if one is written."""
    # Superscripts are replaced first, since `plain` would read them as a power.
    match = ION.fullmatch(plain(str(ion).translate(SUPERSCRIPTS)))
    if not match:
        raise InputError(key, f'{ion!r} is not an ion. Write the element and its charge, as in "Fe2+".')
    digit = match["charge"] or match["charge_after_sign"]
    if digit:
        return match["symbol"], int(digit)
    return match["symbol"], 1 if match["lone_sign"] else None


def _tabulated(ion: object, key: str, optional: bool) -> dict[str, Coefficients]:
    """The ion's j0 and j2, as far as they are known. Unless they are `optional`, an ion without a j0 is an error."""
    symbol, charge = _read_ion(ion, key)
    element = _element(symbol, key)
    entries = getattr(element, "magnetic_ff", {})
    by_charge = {number: entry for number, entry in entries.items() if hasattr(entry, "j0")}
    known = ", ".join(f"{element.symbol}{number}+" for number in sorted(by_charge))

    entry = by_charge.get(charge or 0)
    if entry is None:
        if optional:
            return {}
        alternatives = f", only of {known}" if known else ""
        remedy = "Give form_factor = [A, a, B, b, C, c, D] instead."
        raise InputError(key, f"no form factor of {ion} is known{alternatives}. {remedy}")
    if charge is None:  # the neutral atom is tabulated, but is seldom what is meant
        raise InputError(key, f"the charge is missing. Give one of {known}.")
    return {name: tuple(getattr(entry, name)) for name in RADIAL_INTEGRALS if hasattr(entry, name)}


def _element(symbol: str, key: str) -> "Element":
    """periodictable's entry for a symbol in any case."""
    import periodictable

    try:
        return periodictable.elements.symbol(symbol.capitalize())
    except ValueError:
        raise InputError(key, f'{symbol!r} is not an element. Give its symbol, such as "Fe".') from None


def scattering_length(element: str, key: str) -> float:
    """The real part of the coherent scattering length in fm, for the natural mix of isotopes (or "D")."""
    length = _element(element, key).neutron.b_c
    if length is None:
        raise InputError(key, f"no scattering length of {element} is known. Name another element.")
    return float(length)
