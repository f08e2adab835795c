"""TB2J's couplings between unit vectors, as terms between spins of length s.

A bond counts once here, so it carries both directions' matrices, over -s s'.
"""

import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..algebra.operators import spin_matrices
from ..crystal.atoms import element_of
from ..errors import InputError, warn
from ..model.site import Site
from ..model.terms.bond import Bond
from ..model.terms.onsite import Onsite
from .tb2j import KEY, Exchange

SAME_MOMENT = 2e-3  # relative
UNLIKE_MOMENTS = 1.5  # a ratio of moment per spin beyond which two atoms cannot both be described well


def exchange_terms(exchange: Exchange, sites: dict[int, Site]) -> list[Bond | Onsite]:
    """`sites` has the Site of each atom that is to be magnetic, in the order of the sublattices."""
    spins = {atom: _spin(site) for atom, site in sites.items()}
    _warn_of_unlike_moments(exchange, spins)
    sublattice = {atom: index for index, atom in enumerate(sites)}
    couplings = {link: coupling for link, coupling in exchange.couplings.items() if coupling.any()}
    kept = {link: coupling for link, coupling in couplings.items() if link.source in sites and link.target in sites}
    if dropped := [np.abs(coupling).max() / 2 for link, coupling in couplings.items() if link not in kept]:
        names = ", ".join(exchange.atoms[atom].label for atom in exchange.magnetic if atom not in sites)
        warn(f"{KEY}: no site has {names}, so {len(dropped)} pairs of up to {max(dropped):.3g} meV are left out.")
    terms: list[Bond | Onsite] = []
    for (source, target, offset), coupling in kept.items():
        place = {"offsets": [offset], "sublattices": (sublattice[source], sublattice[target])}
        terms.append(_bond(coupling, sites[source], sites[target], place))
    for atom, tensor in exchange.single_ion.items():
        if atom in sites:
            operator = _single_ion_operator(tensor, sites[atom], exchange.atoms[atom].label)
            terms.append(Onsite(operator, -1.0, sublattices=[sublattice[atom]]))
    return terms


def spins_from_moments(exchange: Exchange, atoms: Sequence[int]) -> list[tuple[float, list[str]]]:
    """Half the moment, with the labels of the `atoms` that share it. Numerical noise must not part equivalent atoms."""
    groups: list[dict[str, float]] = []
    for label, _, moment in (exchange.atoms[atom] for atom in atoms):
        if not moment:
            raise InputError("site.spin", f"{KEY} gives {label} no moment. Give a number, or choose other site.atoms.")
        for group in groups:
            first, size = next(iter(group.items()))
            if element_of(first) == element_of(label) and abs(moment / size - 1) < SAME_MOMENT:
                group[label] = moment
                break
        else:
            groups.append({label: moment})
    return [(statistics.fmean(group.values()) / 2, list(group)) for group in groups]


def _spin(site: Site) -> float:
    if site.spin is None:
        raise InputError("site.spin", "imported exchange needs a spin. Give one instead of site.dimension.")
    return site.spin


def _bond(coupling: np.ndarray, first: Site, second: Site, place: dict[str, Any]) -> Bond:
    """-n_i . coupling . n_j."""
    if first is not second or first.mode != "SU(N)":
        return Bond(exchange=coupling / (_spin(first) * _spin(second)), strength=-1.0, **place)
    # Stored checkpoints hold a digest of this matrix, so its arithmetic must stay as it is.
    unit = spin_matrices(first.dimension) / _spin(first)
    products = np.array([[np.kron(a, b) for b in unit] for a in unit])
    return Bond(np.tensordot(coupling, products, 2), -1.0, **place)


def _single_ion_operator(tensor: np.ndarray, site: Site, label: str) -> str:
    """The operator that is n.A.n in the coherent state along n, where <S.A.S> = s (s - 1/2) n.A.n + s tr(A) / 2."""
    s = _spin(site)
    if site.mode == "classical":
        scale, constant = s * s, 0.0
    elif s > 0.5:
        scale, constant = s * (s - 0.5), s * np.trace(tensor) / 2
    else:
        raise InputError(
            "site.spin",
            f"{KEY} gives {label} a single-ion anisotropy, which a quantum spin {s:g} cannot have. "
            'Give a larger spin, set site.mode = "classical", or leave "sia" out of import.parts.',
        )
    products = [f"{float(tensor[a, b] / scale)!r} * S{'xyz'[a]} * S{'xyz'[b]}" for a, b in np.argwhere(tensor).tolist()]
    return " + ".join([*products, repr(float(-constant / scale))])


def _warn_of_unlike_moments(exchange: Exchange, spins: dict[int, float]) -> None:
    """An atom precesses as fast as its exchange over its spin, so a weak moment with a large spin is far too slow."""
    moments = {atom: moment for atom in spins if (moment := exchange.atoms[atom].moment) is not None}
    ranked = sorted(moments, key=lambda atom: moments[atom] / spins[atom])
    if not ranked:
        return
    weak, strong = ranked[0], ranked[-1]
    if moments[strong] / spins[strong] <= UNLIKE_MOMENTS * moments[weak] / spins[weak]:
        return
    told = [
        f"{exchange.atoms[atom].label} has a moment of {moments[atom]:.3g} muB and spin {spins[atom]:g}"
        for atom in (weak, strong)
    ]
    warn(
        f"{KEY}: {told[0]}, but {told[1]}. Spins so out of proportion to the moments give wrong magnons. Set "
        'site.spin = "moment", give each element its own [[site]], or keep only some atoms with site.atoms.'
    )
