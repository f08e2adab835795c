"""torchepld symmetry. What it prints is TOML, to be pasted into a run file."""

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

SHELLS = 10


def main(arguments: Namespace, began: float) -> int:
    lattice, symmetry, highest = _read(arguments)
    shells = inputs.whole(getattr(arguments, "shells", None) or SHELLS, "--shells", 1, MAX_SHELL)
    bonds = bond_classes(lattice, symmetry, shells)
    with claim(out_folder(arguments)) as folder:
        write_table(folder / "bonds.csv", bond_table(lattice, bonds))
    print(report(lattice, symmetry, bonds, highest))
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
    if arguments.atoms is not None:
        atoms = atoms_matching(crystal, arguments.atoms.replace(",", " ").split(), "--atoms")
    elif crystal.moments is not None:
        atoms = [atom for atom, moment in enumerate(crystal.moments) if moment.any()]
    elif len(elements := sorted({name for name in crystal.elements if name})) > 1:
        raise InputError("--atoms", f"say which atoms are magnetic. The crystal has {', '.join(elements)}.")
    else:
        atoms = list(range(len(crystal.basis)))
    lattice = magnetic_lattice(crystal, atoms)
    return lattice, find_symmetry(lattice), None


def _highest_rank(site: Site) -> float:
    return max(RANKS) if site.mode == "classical" else 2 * (site._space.spin or 0)


def bond_table(lattice: Lattice, bonds: list[BondClass]) -> pd.DataFrame:
    rows = []
    for number, bond in enumerate(bonds, 1):
        row = {"class": number, "length": bond.length, "coordination": bond.coordination(0)}
        row |= {"parameters": len(matrix_form(bond.orbit)), "shell": bond.shell}
        for end, atom, position in zip("ij", bond.orbit.images[0].atoms, bond.ends):
            row[f"sublattice_{end}"] = lattice.atom_of_sublattice.index(atom)
            row |= {f"{end}{axis}": coordinate for axis, coordinate in enumerate(position, 1)}
        rows.append(row)
    return pd.DataFrame(rows)


def report(lattice: Lattice, symmetry: Symmetry, bonds: list[BondClass], highest: list[float] | None) -> str:
    crystal = lattice.crystal
    lines = [f"# Symmetry: {symmetry.name}" + (", found from the atoms" if crystal.group is None else "")]
    lines += [f"# Cell vector {n}: {position_text(vector)}" for n, vector in enumerate(crystal.vectors, 1)]
    for atom, position in enumerate(crystal.basis):
        magnetic = atom in lattice.atom_of_sublattice
        role = f"sublattice {lattice.atom_of_sublattice.index(atom)}" if magnetic else "no spin"
        lines.append(f"# {crystal.labels[atom] or 'Site'} at {position_text(position)}: {role}")
    parameters: list[str] = []
    sites = site_classes(lattice, symmetry)
    for number, orbit in enumerate(sites, 1):
        sublattice = lattice.atom_of_sublattice.index(orbit.images[0].atoms[0])
        ranks = [rank for rank in RANKS if highest is None or rank <= highest[sublattice]]
        lines += _site_lines(lattice, orbit, ranks, f"s{number}" if len(sites) > 1 else "", parameters)
    for number, bond in enumerate(bonds, 1):
        lines += _bond_lines(crystal, bond, number, parameters)
    return "\n".join([*lines, "", "[parameters]", *(f"{name} = 0" for name in parameters)])


def _site_lines(lattice: Lattice, orbit: Orbit, ranks: list[int], suffix: str, parameters: list[str]) -> list[str]:
    sublattices = sorted(lattice.atom_of_sublattice.index(image.atoms[0]) for image in orbit.images)
    at = position_text(lattice.crystal.basis[orbit.images[0].atoms[0]])
    lines = ["", f"# Sites of sublattices {sublattices}. Under [site], with numbers for the names:"]
    lines += [f"#   at = {at}", f"#   g = {matrix_text(g_form(orbit))}"]
    for rank in ranks:
        if form := stevens_form(orbit, rank):
            lines += ["[[onsite]]", f"at = {at}", f'operator = "{stevens_text(form, suffix)}"']
            parameters += [f"B{name[1:]}{suffix}" for name in form]
    return lines


def _bond_lines(crystal: Lattice, bond: BondClass, number: int, parameters: list[str]) -> list[str]:
    form = {f"{name[0]}{number}{name[1:]}": part for name, part in matrix_form(bond.orbit).items()}
    parameters += form
    names = [crystal.labels[atom] or "site" for atom in bond.orbit.images[0].atoms]
    counts = " and ".join(dict.fromkeys(f"{bond.coordination(end)} per {names[end]}" for end in (0, 1)))
    return [
        "",
        f"# Class {number}: length {bond.length:.6g}, shell {bond.shell}, {counts}",
        "[[bond]]",
        f"between = [{position_text(bond.ends[0])}, {position_text(bond.ends[1])}]",
        f"exchange = {matrix_text(form)}",
    ]
