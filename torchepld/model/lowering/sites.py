"""Which kind of site sits on which atom."""

from collections.abc import Sequence

import numpy as np

from ...crystal.bonds import sublattice_list
from ...crystal.lattice import Lattice, atoms_matching, magnetic_lattice
from ...errors import InputError
from ..site import Site
from .g_tensors import g_tensors, sites_like


def assign_sites(lattice: Lattice, site: Site | Sequence[Site]) -> tuple[Lattice, list[Site], np.ndarray]:
    """The lattice of the magnetic sites, the kind of each sublattice, and their (sublattices, 3, 3) g tensors."""
    kinds = list(site) if isinstance(site, Sequence) else [site]
    if not kinds or not all(isinstance(kind, Site) for kind in kinds):
        raise InputError("site", "give a Site, or a list of them.")
    kind_of_atom: dict[int, Site] = {}
    for number, kind in enumerate(kinds):
        key = f"site[{number}]" if len(kinds) > 1 else "site"
        if kind.atoms is not None:
            atoms = atoms_matching(lattice, kind.atoms, f"{key}.atoms")
        elif kind.sublattices is None and kind.at is not None:
            atoms = sites_like(lattice, kind.at, f"{key}.at")
        elif kind.sublattices is None and len(kinds) > 1:
            raise InputError(f"{key}.sublattices", "there are several kinds of site. Give its sublattices or atoms.")
        elif kind.sublattices is None and len(elements := sorted({*filter(None, lattice.elements or ())})) > 1:
            raise InputError(f"{key}.atoms", f"the crystal has {', '.join(elements)}. Say which of them have the spin.")
        else:
            atoms = sublattice_list(lattice, kind.sublattices, f"{key}.sublattices")
        for atom in set(atoms):
            if kind_of_atom.setdefault(atom, kind) is not kind:
                raise InputError(key, f"site {atom} of the cell already has another kind. Give each site one.")
    # Leaving one out would renumber the others, which the terms name by the same key.
    missing = set(range(len(lattice.basis))) - kind_of_atom.keys()
    if missing and any(kind.sublattices is not None for kind in kinds) and min(missing) < max(kind_of_atom):
        raise InputError("site.sublattices", f"sublattice {min(missing)} has no kind. Give it one, or list it last.")
    atoms = sorted(kind_of_atom)
    sites = [kind_of_atom[atom] for atom in atoms]
    magnetic = magnetic_lattice(lattice, atoms)
    keys = {kind: f"site[{number}]" if len(kinds) > 1 else "site" for number, kind in enumerate(kinds)}
    return magnetic, sites, g_tensors(magnetic, sites, keys)
