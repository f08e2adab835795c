"""The g tensor of every sublattice, from that of one site."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...crystal.bonds import read_ends
from ...crystal.forms import carry_matrix, g_form, matrix_text
from ...crystal.lattice import Lattice
from ...crystal.symmetry import Orbit, Symmetry, find_symmetry
from ...errors import InputError, warn
from ..site import Site
from .images import EXACT, ROUNDED


def _orbit(symmetry: Symmetry, at: Any, key: str) -> Orbit:
    return symmetry.orbit(read_ends(symmetry.crystal, at, key, range(1, 2)), key)


def sites_like(lattice: Lattice, at: Any, key: str) -> list[int]:
    """The basis entries that symmetry relates to the one at a fractional position."""
    atoms = {image.atoms[0] for image in _orbit(find_symmetry(lattice), at, key).images}
    if not atoms <= set(lattice.atom_of_sublattice):
        raise InputError(key, "the atom there has no spin. Give a magnetic site.")
    return [entry for entry, atom in enumerate(lattice.atom_of_sublattice) if atom in atoms]


def g_tensors(lattice: Lattice, sites: list[Site], keys: Mapping[Site, str]) -> np.ndarray:
    """(sublattices, 3, 3). A tensor without `at` is the same on all sites of its kind."""
    found = np.array([site.g for site in sites])
    for kind, key in keys.items():
        own = {lattice.atom_of_sublattice[b]: b for b, site in enumerate(sites) if site is kind}
        if kind.at is not None:
            orbit = _orbit(find_symmetry(lattice, sites), kind.at, f"{key}.at")
            if {image.atoms[0] for image in orbit.images} != own.keys():
                raise InputError(
                    f"{key}.at",
                    f"its images are not the sites of this kind, which are sublattices {list(own.values())}. "
                    "Give each class of site its own [[site]]; `torchepld symmetry` lists them.",
                )
            g = _allowed(kind.g, orbit, f"{key}.g")
            for image in orbit.images:
                found[own[image.atoms[0]]] = carry_matrix(g, image.rotation)
        elif len(own) > 1 and not np.allclose(kind.g, kind.g[0, 0] * np.eye(3)):
            orbit = find_symmetry(lattice, sites).orbit(lattice.crystal.basis[[min(own)]], key)
            if not all(np.allclose(carry_matrix(kind.g, image.rotation), kind.g) for image in orbit.images):
                warn(f"{key}.g is the same on all sites, though symmetry would turn it. Name its site with {key}.at.")
    return np.where(np.abs(found) > 1e-13 * np.abs(found).max(), found, 0.0)


def _allowed(g: np.ndarray, orbit: Orbit, key: str) -> np.ndarray:
    images = np.array([carry_matrix(g, rotation) for rotation, _ in orbit.stabiliser])
    change = np.abs(images - g).max() / (np.abs(g).max() or 1)
    if change > ROUNDED:
        raise InputError(key, f"symmetry forbids this tensor. The allowed form is {matrix_text(g_form(orbit))}.")
    if change > EXACT:
        warn(f"{key} misses its symmetry by {change:.0e}. That is taken for rounding, and the allowed part is used.")
    return images.mean(0)
