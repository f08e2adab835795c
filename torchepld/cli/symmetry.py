"""torchepld symmetry: a crystal's space group, and the couplings that it allows on each class of site and bond.

What it prints is TOML, to be pasted into a run file. Every free coupling is a parameter, whose value is left at 0.
"""

from argparse import Namespace
from pathlib import Path

import pandas as pd

from ..algebra import inputs
from ..algebra.stevens import RANKS
from ..crystal.bonds import MAX_SHELL
from ..crystal.classes import BondClass, bond_classes, site_classes
from ..crystal.forms import g_form, matrix_form, matrix_text, position_text, stevens_form, stevens_text
from ..crystal.lattice import Lattice, atoms_matching, magnetic_lattice
from ..crystal.symmetry import Orbit, Symmetry, find_symmetry
from ..errors import InputError
from ..io.cif import read_cif
from ..io.runfile import read_run_file
from ..io.text import decode, read_bytes
from ..model.lowering.sites import assign_sites
from ..model.site import Site
from ..results.folder import claim, write_table
from .common import out_folder, prepare

DEFAULT_SHELLS = 10


def main(arguments: Namespace, began: float) -> int:
    """Print the report, and write the classes of bonds as a table."""
    lattice, symmetry, highest_ranks = _read(arguments)
    asked = getattr(arguments, "shells", None)
    shells = DEFAULT_SHELLS if asked is None else inputs.whole(asked, "--shells", 1, MAX_SHELL)
    bonds = bond_classes(lattice, symmetry, shells)
    with claim(out_folder(arguments)) as folder:
        write_table(folder / "bonds.csv", bond_table(lattice, bonds))
    print(report(lattice, symmetry, bonds, highest_ranks))
    print(f"\n# The classes of bonds are in {folder / 'bonds.csv'}")
    return 0


def _read(arguments: Namespace) -> tuple[Lattice, Symmetry, list[float] | None]:
    """The magnetic sites, their symmetry, and the highest rank of an operator on each if that is known."""
    source, overrides = prepare(arguments)
    if Path(source).suffix.lower() in (".cif", ".mcif"):
        if overrides:
            raise InputError("--set", "a CIF has no keys to set. Leave it out, or import the CIF in a run file.")
        name = Path(source).name
        crystal = read_cif(decode(read_bytes(Path(source), "FILE"), name, strict=False), name)
    else:
        model = read_run_file(source, overrides).model  # its terms are not checked: they may be what needs mending
        crystal = model.lattice.crystal
        if arguments.atoms is None:
            lattice, sites, _ = assign_sites(model.lattice, model.site)
            return lattice, find_symmetry(lattice, sites), [_highest_rank(site) for site in sites]
    lattice = magnetic_lattice(crystal, _magnetic_atoms(crystal, arguments.atoms))
    return lattice, find_symmetry(lattice), None


def _magnetic_atoms(crystal: Lattice, names: str | None) -> list[int]:
    """The atoms that --atoms `names`; or else those with a moment; or else all, if they are of one element."""
    if names is not None:
        return atoms_matching(crystal, names.replace(",", " ").split(), "--atoms")
    if crystal.moments is not None:
        return [atom for atom, moment in enumerate(crystal.moments) if moment.any()]
    elements = sorted({name for name in crystal.elements if name})
    if len(elements) > 1:
        raise InputError("--atoms", f"say which atoms are magnetic. The crystal has {', '.join(elements)}.")
    return list(range(len(crystal.basis)))


def _highest_rank(site: Site) -> float:
    """Stevens operators of a rank above 2s vanish, except on a classical spin."""
    if site.mode == "classical":
        return max(RANKS)
    return 2 * (site._space.spin or 0)


def bond_table(lattice: Lattice, bonds: list[BondClass]) -> pd.DataFrame:
    """One row for each class, with the sublattices and the fractional positions of the ends i and j of one bond."""
    rows = []
    for number, bond in enumerate(bonds, 1):
        row = {
            "class": number,
            "length": bond.length,
            "coordination": bond.coordination(0),
            "parameters": len(matrix_form(bond.orbit)),
            "shell": bond.shell,
        }
        for end, atom, position in zip("ij", bond.orbit.images[0].atoms, bond.ends):
            row[f"sublattice_{end}"] = lattice.atom_of_sublattice.index(atom)
            for axis, coordinate in enumerate(position, 1):
                row[f"{end}{axis}"] = coordinate
        rows.append(row)
    return pd.DataFrame(rows)


def report(lattice: Lattice, symmetry: Symmetry, bonds: list[BondClass], highest_ranks: list[float] | None) -> str:
    """The TOML: the crystal as comments, the terms that symmetry allows, and a table of their parameters."""
    lines = _crystal_lines(lattice, symmetry)
    parameters: list[str] = []
    site_orbits = site_classes(lattice, symmetry)
    for number, orbit in enumerate(site_orbits, 1):
        sublattice = lattice.atom_of_sublattice.index(orbit.images[0].atoms[0])
        ranks = [rank for rank in RANKS if highest_ranks is None or rank <= highest_ranks[sublattice]]
        suffix = f"s{number}" if len(site_orbits) > 1 else ""  # keeps the classes' parameters apart
        lines += _site_lines(lattice, orbit, ranks, suffix, parameters)
    for number, bond in enumerate(bonds, 1):
        lines += _bond_lines(lattice.crystal, bond, number, parameters)
    lines += ["", "[parameters]"]
    lines += [f"{name} = 0" for name in parameters]
    return "\n".join(lines)


def _crystal_lines(lattice: Lattice, symmetry: Symmetry) -> list[str]:
    """Comments that give the group, the cell and every atom."""
    crystal = lattice.crystal
    source = ", found from the atoms" if crystal.group is None else ""
    lines = [f"# Symmetry: {symmetry.name}{source}"]
    for number, vector in enumerate(crystal.vectors, 1):
        lines.append(f"# Cell vector {number}: {position_text(vector)}")
    for atom, position in enumerate(crystal.basis):
        is_magnetic = atom in lattice.atom_of_sublattice
        role = f"sublattice {lattice.atom_of_sublattice.index(atom)}" if is_magnetic else "no spin"
        lines.append(f"# {crystal.labels[atom] or 'Site'} at {position_text(position)}: {role}")
    return lines


def _site_lines(lattice: Lattice, orbit: Orbit, ranks: list[int], suffix: str, parameters: list[str]) -> list[str]:
    """The g tensor and the crystal field of one class of sites. Its free numbers are appended to `parameters`."""
    sublattices = sorted(lattice.atom_of_sublattice.index(image.atoms[0]) for image in orbit.images)
    at = position_text(lattice.crystal.basis[orbit.images[0].atoms[0]])
    lines = ["", f"# Sites of sublattices {sublattices}. Under [site], with numbers for the names:"]
    lines += [f"#   at = {at}", f"#   g = {matrix_text(g_form(orbit))}"]
    for rank in ranks:
        form = stevens_form(orbit, rank)
        if form:
            lines += ["[[onsite]]", f"at = {at}", f'operator = "{stevens_text(form, suffix)}"']
            parameters += [f"B{name[1:]}{suffix}" for name in form]
    return lines


def _bond_lines(crystal: Lattice, bond: BondClass, number: int, parameters: list[str]) -> list[str]:
    """The exchange of one class of bonds. Its free numbers are appended to `parameters`."""
    # Jxx of class 2 is called J2xx.
    form = {f"{name[0]}{number}{name[1:]}": part for name, part in matrix_form(bond.orbit).items()}
    parameters += form
    names = [crystal.labels[atom] or "site" for atom in bond.orbit.images[0].atoms]
    coordinations = [f"{bond.coordination(end)} per {names[end]}" for end in (0, 1)]
    counts = " and ".join(dict.fromkeys(coordinations))  # once, if both ends are alike
    return [
        "",
        f"# Class {number}: length {bond.length:.6g}, shell {bond.shell}, {counts}",
        "[[bond]]",
        f"between = [{position_text(bond.ends[0])}, {position_text(bond.ends[1])}]",
        f"exchange = {matrix_text(form)}",
    ]
