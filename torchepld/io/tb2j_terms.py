"""TB2J's couplings between unit vectors n, as terms between spins of length s.

Each term is chosen so that a spin coherent state along n, which has <S> = s n, has exactly TB2J's energy. A bond counts
once here, so it carries both directions' matrices, over -s s'.
"""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..algebra.operators import spin_matrices
from ..crystal.atoms import element_of
from ..crystal.lattice import Link
from ..errors import InputError, warn
from ..model.site import Site
from ..model.terms.bond import Bond
from ..model.terms.onsite import Onsite
from .tb2j import Atom, Exchange
from .tb2j_syntax import KEY

MAX_MOMENT_NOISE = 2e-3  # relative; atoms of one element whose moments agree this well are taken to be equivalent
MAX_MOMENT_PER_SPIN_RATIO = 1.5  # between two atoms; beyond it, they cannot both be described well


class SpinGroup(NamedTuple):
    """Atoms that have the same moment, and so can share a `Site`."""

    spin: float  # half their mean moment in Bohr magnetons, which takes g to be 2
    labels: list[str]


def exchange_terms(exchange: Exchange, sites: dict[int, Site]) -> list[Bond | Onsite]:
    """The terms of a model. `sites` has the Site of each atom that is to be magnetic, in the sublattices' order."""
    spins = {atom: _spin(site) for atom, site in sites.items()}
    _warn_of_unlike_moments(exchange, spins)
    sublattice_of_atom = {atom: sublattice for sublattice, atom in enumerate(sites)}

    terms: list[Bond | Onsite] = []
    for link, coupling in _couplings_between(sites, exchange).items():
        between_sublattices = Link(sublattice_of_atom[link.source], sublattice_of_atom[link.target], link.offset)
        terms.append(_bond(coupling, sites[link.source], sites[link.target], between_sublattices))
    for atom, tensor in exchange.single_ion.items():
        if atom in sites:
            operator = _single_ion_operator(tensor, sites[atom], exchange.atoms[atom].label)
            terms.append(Onsite(operator, -1.0, sublattices=[sublattice_of_atom[atom]]))
    return terms


def _couplings_between(sites: dict[int, Site], exchange: Exchange) -> dict[Link, np.ndarray]:
    """The couplings that are not zero and have a site at both ends. Those that lack one are warned of."""
    kept = {}
    dropped_sizes = []
    for link, coupling in exchange.couplings.items():
        if not coupling.any():
            continue
        if link.source in sites and link.target in sites:
            kept[link] = coupling
        else:
            dropped_sizes.append(np.abs(coupling).max() / 2)  # of one direction, as the file shows it

    if dropped_sizes:
        names = ", ".join(exchange.atoms[atom].label for atom in exchange.magnetic if atom not in sites)
        largest = max(dropped_sizes)
        warn(f"{KEY}: no site has {names}, so {len(dropped_sizes)} pairs of up to {largest:.3g} meV are left out.")
    return kept


def spins_from_moments(exchange: Exchange, atoms: Sequence[int]) -> list[SpinGroup]:
    """The spins of some `atoms`. Like moments are averaged, since numerical noise must not part equivalent atoms."""
    groups: list[dict[str, float]] = []  # the moments of like atoms, by label
    for atom in atoms:
        label, _, moment = exchange.atoms[atom]
        if not moment:
            raise InputError("site.spin", f"{KEY} gives {label} no moment. Give a number, or choose other site.atoms.")
        for group in groups:
            if _belongs_to(group, label, moment):
                group[label] = moment
                break
        else:
            groups.append({label: moment})
    return [SpinGroup(spin=statistics.fmean(group.values()) / 2, labels=list(group)) for group in groups]


def _belongs_to(group: dict[str, float], label: str, moment: float) -> bool:
    """Whether an atom has the element and the moment of the first in the `group`."""
    first_label, first_moment = next(iter(group.items()))
    return element_of(first_label) == element_of(label) and abs(moment / first_moment - 1) < MAX_MOMENT_NOISE


def _spin(site: Site) -> float:
    if site.spin is None:
        raise InputError("site.spin", "imported exchange needs a spin. Give one instead of site.dimension.")
    return site.spin


def _bond(coupling: np.ndarray, first: Site, second: Site, link: Link) -> Bond:
    """The term -n_i . coupling . n_j with n = S / s, on a `link` between sublattices."""
    offsets = [link.offset]
    sublattices = (link.source, link.target)
    if first is not second or first.mode != "SU(N)":
        exchange = coupling / (_spin(first) * _spin(second))
        return Bond(exchange=exchange, strength=-1.0, offsets=offsets, sublattices=sublattices)

    # The same term, as a matrix on both sites' levels. Stored checkpoints hold a digest of this matrix, so its
    # arithmetic must stay as it is.
    directions = spin_matrices(first.dimension) / _spin(first)  # (3, N, N)
    products = []  # (3, 3, N^2, N^2)
    for left in directions:
        products.append([np.kron(left, right) for right in directions])
    operator = np.tensordot(coupling, np.array(products), 2)
    return Bond(operator, -1.0, offsets=offsets, sublattices=sublattices)


def _single_ion_operator(tensor: np.ndarray, site: Site, label: str) -> str:
    """The formula of the operator that is n.A.n in the coherent state along n, for the (3, 3) `tensor` A.

    That is (S.A.S - constant) / scale. A classical spin has S.A.S = s^2 n.A.n, and a quantum spin has
    <S.A.S> = s (s - 1/2) n.A.n + s tr(A) / 2.
    """
    spin = _spin(site)
    if site.mode == "classical":
        scale = spin * spin
        constant = 0.0
    elif spin > 0.5:
        scale = spin * (spin - 0.5)
        constant = spin * np.trace(tensor) / 2
    else:
        raise InputError(
            "site.spin",
            f"{KEY} gives {label} a single-ion anisotropy, which a quantum spin {spin:g} cannot have. "
            'Give a larger spin, set site.mode = "classical", or leave "sia" out of import.parts.',
        )

    # The repr of a Python float has all its digits, so the formula loses nothing.
    summands = []
    for row, column in np.argwhere(tensor).tolist():
        coefficient = float(tensor[row, column] / scale)
        summands.append(f"{coefficient!r} * S{'xyz'[row]} * S{'xyz'[column]}")
    summands.append(repr(float(-constant / scale)))
    return " + ".join(summands)


def _warn_of_unlike_moments(exchange: Exchange, spins: dict[int, float]) -> None:
    """An atom precesses as fast as its exchange over its spin, so a weak moment with a large spin is far too slow."""
    moments = {}
    for atom in spins:
        moment = exchange.atoms[atom].moment
        if moment is not None:
            moments[atom] = moment
    if not moments:
        return

    by_moment_per_spin = sorted(moments, key=lambda atom: moments[atom] / spins[atom])
    weakest = by_moment_per_spin[0]
    strongest = by_moment_per_spin[-1]
    if moments[strongest] / spins[strongest] <= MAX_MOMENT_PER_SPIN_RATIO * moments[weakest] / spins[weakest]:
        return

    weak = _moment_and_spin(exchange.atoms[weakest], spins[weakest])
    strong = _moment_and_spin(exchange.atoms[strongest], spins[strongest])
    warn(
        f"{KEY}: {weak}, but {strong}. Spins so out of proportion to the moments give wrong magnons. Set "
        'site.spin = "moment", give each element its own [[site]], or keep only some atoms with site.atoms.'
    )


def _moment_and_spin(atom: Atom, spin: float) -> str:
    return f"{atom.label} has a moment of {atom.moment:.3g} muB and spin {spin:g}"
