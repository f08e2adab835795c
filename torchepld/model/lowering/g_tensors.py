"""The g tensor of every sublattice, from that of one site.

An operation with the Cartesian matrix R takes g to R g R^T. The tensor must be unchanged by those operations that keep
its own site, which are the site's *stabiliser*.
"""

from collections.abc import Mapping

import numpy as np

from ...crystal.bonds import read_ends
from ...crystal.forms import carry_matrix, g_form, matrix_text
from ...crystal.lattice import Lattice
from ...crystal.symmetry import Orbit, Symmetry, find_symmetry
from ...errors import InputError, warn
from ..input_types import Numbers
from ..site import Site
from .images import MAX_ROUNDING_CHANGE, MAX_SILENT_CHANGE, ONE_END

ROUNDING = 1e-13  # an element below this share of the largest is what a rotation leaves of 0


def equivalent_sites(lattice: Lattice, at: Numbers, key: str) -> list[int]:
    """The basis entries that symmetry relates to the one at a fractional position."""
    orbit = _orbit_of_site(find_symmetry(lattice), at, key)
    atoms = {image.atoms[0] for image in orbit.images}
    if not atoms <= set(lattice.atom_of_sublattice):
        raise InputError(key, "the atom there has no spin. Give a magnetic site.")
    return [entry for entry, atom in enumerate(lattice.atom_of_sublattice) if atom in atoms]


def g_tensors(lattice: Lattice, sites: list[Site], keys: Mapping[Site, str]) -> np.ndarray:
    """(sublattices, 3, 3), from the kind of each sublattice and the key of each kind.

    A tensor without `at` is the same on all sites of its kind.
    """
    tensors = np.array([site.g for site in sites])
    for kind, key in keys.items():
        sublattices = [sublattice for sublattice, site in enumerate(sites) if site is kind]
        sublattice_of_atom = {lattice.atom_of_sublattice[sublattice]: sublattice for sublattice in sublattices}
        if kind.at is None:
            _warn_if_symmetry_would_turn(lattice, sites, kind.g, list(sublattice_of_atom), key)
            continue
        orbit = _orbit_of_site(find_symmetry(lattice, sites), kind.at, f"{key}.at")
        if {image.atoms[0] for image in orbit.images} != sublattice_of_atom.keys():
            raise InputError(
                f"{key}.at",
                f"its images are not the sites of this kind, which are sublattices {sublattices}. "
                "Give each class of site its own [[site]]; `torchepld symmetry` lists them.",
            )
        g = _symmetrised(kind.g, orbit, f"{key}.g")
        for image in orbit.images:
            tensors[sublattice_of_atom[image.atoms[0]]] = carry_matrix(g, image.rotation)
    return np.where(np.abs(tensors) > ROUNDING * np.abs(tensors).max(), tensors, 0.0)


def _orbit_of_site(symmetry: Symmetry, at: Numbers, key: str) -> Orbit:
    """The images of the atom at a fractional position."""
    return symmetry.orbit(read_ends(symmetry.crystal, at, key, ONE_END), key)


def _warn_if_symmetry_would_turn(
    lattice: Lattice, sites: list[Site], g: np.ndarray, atoms: list[int], key: str
) -> None:
    """One anisotropic tensor on all the `atoms` of a kind is probably a slip, if their local axes differ."""
    if len(atoms) <= 1 or np.allclose(g, g[0, 0] * np.eye(3)):
        return
    orbit = find_symmetry(lattice, sites).orbit(lattice.crystal.basis[[min(atoms)]], key)
    if not all(np.allclose(carry_matrix(g, image.rotation), g) for image in orbit.images):
        warn(f"{key}.g is the same on all sites, though symmetry would turn it. Name its site with {key}.at.")


def _symmetrised(g: np.ndarray, orbit: Orbit, key: str) -> np.ndarray:
    """The mean of g over the stabiliser, which is its allowed part. More than rounding may not be lost."""
    turned = np.array([carry_matrix(g, rotation) for rotation, _ in orbit.stabiliser])  # (operations, 3, 3)
    change = np.abs(turned - g).max() / (np.abs(g).max() or 1)
    if change > MAX_ROUNDING_CHANGE:
        raise InputError(key, f"symmetry forbids this tensor. The allowed form is {matrix_text(g_form(orbit))}.")
    if change > MAX_SILENT_CHANGE:
        warn(f"{key} misses its symmetry by {change:.0e}. That is taken for rounding, and the allowed part is used.")
    return turned.mean(0)
