"""Signs that an operator, though it is valid, does not do what its author meant. They are read off its polynomials."""

from collections import Counter, defaultdict

from ...energy.phonons.atoms import find_atoms
from ...energy.polynomial import Monomial, Polynomial, difference
from ...energy.system import System
from ...errors import warn
from .operators import Expansion, Symbols

CANCELLED = 1e-12  # a sum below this share of the largest factor is what rounding leaves of 0


def warn_if_constant(system: System, key: str, operator: object, polynomials: list[Polynomial]) -> None:
    """Warn if the polynomials of an `operator` hold no variable, as for Sz**2 on a spin 1/2."""
    has_variables = any(monomial for polynomial in polynomials for monomial in polynomial)
    if has_variables or not isinstance(operator, str | list):
        return
    name = repr(operator) if isinstance(operator, str) else "an operator"
    spin = system.sites[0].spin
    is_one_kind = len(set(system.sites)) == 1
    site = f"spin {spin:g}" if spin and is_one_kind else "this site"
    message = f"{key}: {name} is a constant on {site}, so it has no effect on the electrons."
    atoms = find_atoms(system)
    if atoms and len(atoms.axes) < 3:
        message += " Atoms move only along vibrations.components."
    warn(message)


def warn_if_spin_too_short(system: System, key: str, polynomials: list[Polynomial]) -> None:
    """Warn if the dipole mode may reverse the sign of an operator of high rank.

    A product of k components of one dipole carries the factors 1 - n / 2s, for n < k. If 2s is a whole number and below
    k, one of them is 0, as it should be. For any other length, those with n > 2s are negative.
    """
    fractional_spins = {
        sublattice: site.spin
        for sublattice, site in enumerate(system.sites)
        if site.mode == "dipole" and (2 * site.spin) % 1 != 0
    }
    if not fractional_spins:
        return
    for polynomial in polynomials:
        for monomial in polynomial:
            rank_by_site = Counter(variable.site for variable in monomial if not variable.is_coordinate)
            for (sublattice, _), rank in rank_by_site.items():
                spin = fractional_spins.get(sublattice)
                if spin is not None and 2 * spin < rank - 1:
                    warn(
                        f"{key} has rank {rank}, which a spin {spin:g} is too short for: in the "
                        'dipole mode its sign may be reversed. Use site.mode = "classical".'
                    )
                    return


def cancels_over_lattice(expansions: list[Expansion]) -> bool:
    """Whether a term that holds variables adds up to a constant over a periodic lattice, as Sz_i - Sz_j does."""
    totals: dict[tuple[Symbols, Monomial], float] = defaultdict(float)
    largest = 0.0
    for expansion in expansions:
        for symbols, polynomial in expansion.items():
            for monomial, factor in polynomial.items():
                if monomial:
                    totals[symbols, _moved_to_origin(monomial)] += factor
                    largest = max(largest, abs(factor))
    return bool(totals) and max(map(abs, totals.values())) < CANCELLED * largest


def _moved_to_origin(monomial: Monomial) -> Monomial:
    """With its first variable in cell 0. Products that differ by whole cells have the same sum over all cells."""
    origin = monomial[0].offset
    return tuple(variable._replace(offset=difference(variable.offset, origin)) for variable in monomial)
