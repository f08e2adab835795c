"""Which kind of site sits on which atom. Atoms that get one are *magnetic*, and the others have no spin."""

from collections.abc import Sequence

import numpy as np

from ...crystal.bonds import sublattice_list
from ...crystal.lattice import Lattice, atoms_matching, magnetic_lattice
from ...errors import InputError
from ..site import Site
from .g_tensors import equivalent_sites, g_tensors


def assign_sites(lattice: Lattice, site: Site | Sequence[Site]) -> tuple[Lattice, list[Site], np.ndarray]:
    """The lattice of the magnetic sites, the kind of each sublattice, and their (sublattices, 3, 3) g tensors."""
    kinds = list(site) if isinstance(site, Sequence) else [site]
    if not kinds or not all(isinstance(kind, Site) for kind in kinds):
        raise InputError("site", "give a Site, or a list of them.")
    is_only_kind = len(kinds) == 1
    keys = ["site"] if is_only_kind else [f"site[{number}]" for number in range(len(kinds))]

    kind_of_atom: dict[int, Site] = {}
    for kind, key in zip(kinds, keys):
        for atom in set(_atoms_of_kind(lattice, kind, key, is_only_kind)):
            if kind_of_atom.setdefault(atom, kind) is not kind:
                raise InputError(key, f"site {atom} of the cell already has another kind. Give each site one.")

    # Terms count only the magnetic sites. After a gap, `sublattices` would mean one thing there and another here.
    left_out = set(range(len(lattice.basis))) - kind_of_atom.keys()
    uses_numbers = any(kind.sublattices is not None for kind in kinds)
    if left_out and uses_numbers and min(left_out) < max(kind_of_atom):
        raise InputError("site.sublattices", f"sublattice {min(left_out)} has no kind. Give it one, or list it last.")

    magnetic_atoms = sorted(kind_of_atom)
    sites = [kind_of_atom[atom] for atom in magnetic_atoms]
    magnetic = magnetic_lattice(lattice, magnetic_atoms)
    return magnetic, sites, g_tensors(magnetic, sites, dict(zip(kinds, keys)))


def _atoms_of_kind(lattice: Lattice, kind: Site, key: str, is_only_kind: bool) -> list[int]:
    """The entries of the basis that a kind names. If it names none it takes all, unless that would be a guess."""
    if kind.atoms is not None:
        return atoms_matching(lattice, kind.atoms, f"{key}.atoms")
    if kind.sublattices is not None:
        return sublattice_list(lattice, kind.sublattices, f"{key}.sublattices")
    if kind.at is not None:
        return equivalent_sites(lattice, kind.at, f"{key}.at")
    if not is_only_kind:
        raise InputError(f"{key}.sublattices", "there are several kinds of site. Give its sublattices or atoms.")
    elements = sorted({element for element in lattice.elements or () if element})
    if len(elements) > 1:
        raise InputError(f"{key}.atoms", f"the crystal has {', '.join(elements)}. Say which of them have the spin.")
    return list(range(len(lattice.basis)))
