"""TB2J's couplings between unit vectors, as terms between spins of length s.

A bond counts once here, so it carries both directions' matrices, over -s s'.
"""

from collections.abc import Sequence

import numpy as np

from ..algebra.operators import spin_matrices
from ..errors import InputError, warn
from ..terms.model import Bond, Onsite
from ..terms.site import Site
from .tb2j import KEY, Exchange

UNLIKE_MOMENTS = 1.5  # a ratio of moment per spin beyond which two atoms cannot both be described well


def exchange_terms(exchange: Exchange, sites: dict[int, Site]) -> list[Bond | Onsite]:
    """`sites` has the Site of each atom that is to be magnetic, in the order of the sublattices."""
    spins = {atom: _spin(site) for atom, site in sites.items()}
    _warn_of_unlike_moments(exchange, spins)
    sublattice = {atom: index for index, atom in enumerate(sites)}
    terms: list[Bond | Onsite] = []
    for link, coupling in exchange.couplings.items():
        if coupling.any() and link.source in sites and link.target in sites:
            ends = sublattice[link.source], sublattice[link.target]
            operator = _pair_operator(coupling, [sites[link.source], sites[link.target]])
            terms.append(Bond(operator, -1.0, offsets=[link.offset], sublattices=ends))
    for atom, tensor in exchange.single_ion.items():
        if atom in sites:
            operator = _single_ion_operator(tensor, sites[atom], exchange.atoms[atom].label)
            terms.append(Onsite(operator, -1.0, sublattices=[sublattice[atom]]))
    return terms


def _spin(site: Site) -> float:
    if site.spin is None:
        raise InputError("site.spin", "imported exchange needs a spin. Give one instead of site.dimension.")
    return site.spin


def _pair_operator(coupling: np.ndarray, ends: Sequence[Site]) -> np.ndarray:
    """n_i . coupling . n_j. Checkpoints hold a digest of this matrix, so its arithmetic must stay as it is."""
    first, second = (spin_matrices(site.dimension) / _spin(site) for site in ends)
    products = np.array([[np.kron(a, b) for b in second] for a in first])
    return np.tensordot(coupling, products, 2)


def _single_ion_operator(tensor: np.ndarray, site: Site, label: str) -> str:
    """The operator that is n.A.n in the coherent state along n, where <S.A.S> = s (s - 1/2) n.A.n + s tr(A) / 2."""
    s = _spin(site)
    if s == 0.5:
        raise InputError(
            "site.spin",
            f"{KEY} gives {label} a single-ion anisotropy, which a quantum spin 1/2 cannot have. "
            'Give a larger spin, set site.mode = "classical", or leave "sia" out of import.parts.',
        )
    scale, constant = s * (s - 0.5), s * np.trace(tensor) / 2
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
