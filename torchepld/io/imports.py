"""The table [import]: a model's crystal and terms, from the records that the readers of other programs' files give."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ..algebra import inputs
from ..crystal.bonds import sublattice_list
from ..crystal.lattice import Lattice, atoms_matching, magnetic_lattice, with_labels
from ..errors import InputError
from ..model.lowering.lowering import Term
from ..model.lowering.sites import assign_sites
from ..model.model import Bath, Model
from ..model.site import Site
from ..model.terms.vibrations import Vibrations
from .cif import LatticeSize, read_cif
from .force_constants import ForceConstants, moved_to
from .phonopy import Phonons, read_phonopy
from .structure import Structure, match_structures
from .tb2j import PARTS, Exchange, read_exchange
from .tb2j_terms import exchange_terms, spins_from_moments
from .text import Table, decode, read_bytes

# For each key that names a file: the name of that file's copy in a run folder.
COPY_NAMES = {"tb2j": "exchange.out", "cif": "crystal.cif", "phonopy": "phonopy.yaml"}
MIN_SEPARATION = 1e-9  # fractional; two atoms that are closer are one atom, listed twice


@dataclass(frozen=True, eq=False)
class Import:
    """A crystal, its exchange and its phonons, from the files of TB2J, of a crystal database and of phonopy.

    Name the files here, and call `model` to read them. Energies become meV and lengths angstrom. The lattice is that of
    `tb2j` or `cif`, or else phonopy's primitive cell. For a model without such files, use `Model` itself.

    TB2J's energy is for unit vectors n, and counts each pair in both directions:

        H = - sum_(i != j) [J_iso n_i.n_j + D.(n_i x n_j) + n_i.J_ani.n_j] - sum_i n_i.A.n_i

    Every spin coherent state of the model has exactly that energy. docs/importing.md gives the other conventions.

    Args:
        tb2j: The path of TB2J's exchange.out, which gives the lattice, the exchange and the single-ion anisotropy.
        cif: The path of a CIF or mCIF, which gives the lattice. An mCIF's moments are the initial state. It cannot
            stand beside `tb2j`.
        phonopy: The path of phonopy's YAML file, which gives the masses and the force constants. If it holds no forces,
            FORCE_CONSTANTS, force_constants.hdf5 or FORCE_SETS must lie beside it. With `tb2j` or `cif`, its atoms are
            matched to that file's by element and position.
        parts: Which of TB2J's terms to take: some of "iso" (J_iso), "dmi" (D), "ani" (J_ani) and "sia" (A). The default
            is all of them.

    >>> files = Import(tb2j="exchange.out", parts=["iso", "dmi"])
    >>> model = files.model([12, 12, 1], Site("3/2"))  # doctest: +SKIP
    """

    _: KW_ONLY
    tb2j: str | Path | None = None
    cif: str | Path | None = None
    phonopy: str | Path | None = None
    parts: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for key, example in COPY_NAMES.items():
            if not isinstance(getattr(self, key), str | Path | None):
                raise InputError(f"import.{key}", f'expected a path in quotes, such as "{example}".')

        lattice_key = inputs.at_most_one("import", self, ("tb2j", "cif"))
        if lattice_key is None and self.phonopy is None:
            raise InputError("import.tb2j", "it is missing. Give a file as tb2j, cif or phonopy, or remove [import].")

        if self.parts is not None:
            if self.tb2j is None:
                raise InputError("import.parts", "it chooses among TB2J's terms. Give import.tb2j, or remove it.")
            parts = tuple(inputs.choice(part, "import.parts", PARTS) for part in inputs.items(self.parts))
            object.__setattr__(self, "parts", parts)  # the dataclass is frozen

    def model(
        self,
        size: LatticeSize,
        site: Site | Sequence[Site] | str,
        terms: Sequence[Term] = (),
        *,
        periodic: bool | Sequence[bool] = True,
        bath: Bath | None = None,
        parameters: Mapping[str, object] | None = None,
    ) -> Model:
        """Read the files, and make a model of them.

        Args:
            size: How often the file's cell repeats, as in `Lattice`.
            site: The `Site` of the magnetic atoms, or a list with one for each kind of them. With `tb2j`, the word
                "moment" gives each magnetic atom half its moment as a spin, in dipole mode.
            terms: Your own terms, in meV. With `phonopy`, a `Vibrations` among them gets the file's force constants
                and masses, so that you can give it a damping. If there is none, one is added.
            periodic: Whether the lattice closes on itself, in all directions or in each.
            bath: The heat bath. The default is `Bath()`.
            parameters: The values of the names in formulas, as in `Model`.

        Returns:
            The `Model`, with your own terms and then the imported ones.
        """
        if isinstance(site, str):
            site = [Site(**arguments) for arguments in self._site_tables({"spin": site})]
        lattice = self._lattice_of_all_atoms(size, periodic)

        terms = list(terms)
        if self.phonopy is not None:
            terms = self._with_vibrations(terms, lattice)
        if self.tb2j is not None:
            lattice = magnetic_lattice(lattice, self._exchange.magnetic)
            site = self._on_magnetic_atoms(site, lattice)
            # The user's sites may cover only some of TB2J's magnetic atoms.
            lattice_of_sites, site_of_sublattice, _ = assign_sites(lattice, site)
            site_of_atom = dict(zip(lattice_of_sites.atom_of_sublattice, site_of_sublattice))
            terms += exchange_terms(self._exchange, site_of_atom)
        return Model(lattice, site, terms, bath=bath or Bath(), parameters=parameters or {}, energy_unit="meV")

    def _site_tables(self, table: Table) -> list[Table]:
        """The arguments of each Site that a [site] `table` stands for: itself, unless its spin is "moment".

        In that case there is one set of arguments for each size of moment in TB2J's file.
        """
        if self.tb2j is None or str(table.get("spin")).strip().lower() != "moment":
            return [table]
        table = {"mode": "dipole"} | table

        # A Site with an arbitrary spin checks the other keys, and tells which atoms they choose.
        trial_arguments: Table = table | {"spin": 1}
        trial_site = Site(**trial_arguments)
        if trial_site.mode == "SU(N)":
            raise InputError("site.mode", 'half a moment is no quantum spin. Use "dipole" or "classical".')

        one_cell = self._lattice_of_all_atoms(size=1, periodic=True)
        magnetic = magnetic_lattice(one_cell, self._exchange.magnetic)
        if trial_site.sublattices is None:
            lattice_of_sites, _, _ = assign_sites(magnetic, self._on_magnetic_atoms(trial_site, magnetic))
            atoms = lattice_of_sites.atom_of_sublattice
        else:
            # The key is taken out, since the new tables name their atoms by label.
            sublattices = sublattice_list(magnetic, table.pop("sublattices"), "site.sublattices")
            atoms = tuple(magnetic.atom_of_sublattice[sublattice] for sublattice in sublattices)

        groups = spins_from_moments(self._exchange, atoms)
        return [table | {"spin": group.spin, "atoms": group.labels} for group in groups]

    def _on_magnetic_atoms(self, site: Site | Sequence[Site], magnetic: Lattice) -> Site | Sequence[Site]:
        """TB2J has said which atoms are `magnetic`: a site may not name only others, and need not name any."""
        kinds = inputs.items(site)
        for kind in kinds:
            named = [] if kind.atoms is None else atoms_matching(magnetic.crystal, kind.atoms, "site.atoms")
            if named and set(named).isdisjoint(magnetic.atom_of_sublattice):
                labels = ", ".join(map(str, magnetic.labels))
                raise InputError("site.atoms", f"import.tb2j has no pair with {kind.atoms}. Name some of {labels}.")

        first = kinds[0]
        names_its_place = first.atoms is not None or first.sublattices is not None or first.at is not None
        has_one_element = len(set(magnetic.elements)) == 1
        if names_its_place or len(kinds) > 1 or has_one_element:
            return site

        # On a lattice of several elements a Site has to say where it sits. Here that is on all magnetic atoms.
        everywhere = copy.copy(first)
        everywhere.sublattices = list(range(len(magnetic.basis)))
        return everywhere

    def _files(self) -> dict[str, Path]:
        """All that is read, by the name of its copy in a run folder."""
        files = {}
        for key, copy_name in COPY_NAMES.items():
            path = getattr(self, key)
            if path is not None:
                files[copy_name] = Path(path)

        force_file = None if self.phonopy is None else self._phonons.beside
        if force_file:
            files[force_file.name] = force_file
        return files

    def _read_text(self, name: str) -> str:
        """The text of the file that the field `name` gives."""
        key = f"import.{name}"
        data = read_bytes(Path(getattr(self, name)), key)
        return decode(data, key, strict=False)

    # These two are cached, so that a file is read once and its warnings are given once.
    @cached_property
    def _exchange(self) -> Exchange:
        return read_exchange(self._read_text("tb2j"), PARTS if self.parts is None else self.parts)

    @cached_property
    def _phonons(self) -> Phonons:
        return read_phonopy(Path(self.phonopy or ""))

    def _lattice_of_all_atoms(self, size: LatticeSize, periodic: bool | Sequence[bool]) -> Lattice:
        """It includes the atoms without a spin, which count for symmetry and vibrations."""
        if self.cif is not None:
            return read_cif(self._read_text("cif"), "import.cif", size=size, periodic=periodic)

        if self.tb2j is not None:
            structure = self._exchange.structure()
            _require_distinct_positions(structure, "import.tb2j")
        else:
            structure = self._phonons.structure
            _require_distinct_positions(structure, "import.phonopy")
        lattice = Lattice(size=size, periodic=periodic, vectors=structure.vectors, basis=structure.positions)
        return with_labels(lattice, structure.labels)

    def _with_vibrations(self, terms: list[Term], crystal: Lattice) -> list[Term]:
        """The `terms`, with phonopy's data in their Vibrations. One is added if the user has given none."""
        masses, constants = self._phonons_on(crystal)
        if not any(isinstance(term, Vibrations) for term in terms):
            terms = [*terms, Vibrations()]

        completed = []
        for term in terms:
            if isinstance(term, Vibrations):
                term = _with_imported_data(term, crystal, masses, constants)
            completed.append(term)
        return completed

    def _phonons_on(self, crystal: Lattice) -> tuple[np.ndarray, ForceConstants]:
        """phonopy's (atoms,) masses and its force constants, for the atoms and the axes of the model's `crystal`."""
        phonons = self._phonons
        if self.tb2j is None and self.cif is None:
            return phonons.masses, phonons.force_constants  # the crystal is phonopy's own

        labels = [label or "?" for label in crystal.labels]
        elements = [element or "?" for element in crystal.elements]
        host = Structure(crystal.vectors, crystal.basis, labels, elements)
        host_key = "import.cif" if self.cif else "import.tb2j"
        match = match_structures(phonons.structure, host, "import.phonopy", host_key)

        constants = moved_to(phonons.force_constants, phonons.structure, host, match)
        phonopy_atom_of = {host_atom: phonopy_atom for phonopy_atom, host_atom in match.atoms}
        phonopy_atoms = [phonopy_atom_of[host_atom] for host_atom in range(len(labels))]
        return phonons.masses[phonopy_atoms], constants


def _require_distinct_positions(structure: Structure, key: str) -> None:
    """Refuse two atoms on one position, or whole cells apart."""
    separations = structure.positions[:, None] - structure.positions  # (atoms, atoms, 3), fractional
    coincide = np.abs(separations - separations.round()).max(-1) < MIN_SEPARATION
    pairs = np.argwhere(np.triu(coincide, 1))  # each once, and no atom with itself
    if len(pairs):
        first, second = (structure.labels[atom] for atom in pairs[0])
        raise InputError(key, f"{first} and {second} lie on one spot. Check the file.")


def _with_imported_data(
    term: Vibrations, crystal: Lattice, masses: np.ndarray, constants: ForceConstants
) -> Vibrations:
    """The `term` with the file's force constants, and the file's mass for each atom that the user has given none."""
    if term.force_constants is not None:
        raise InputError("vibrations.force_constants", "import.phonopy gives them. Keep one of the two.")

    mass = masses if term.mass is None else term.mass
    if isinstance(mass, Mapping):  # by element or label, so it may cover only some atoms
        covered_atoms: set[int] = set()
        for name in mass:
            covered_atoms.update(atoms_matching(crystal, name, "vibrations.mass"))
        imported = {}
        for atom, label in enumerate(crystal.labels):
            if atom not in covered_atoms:
                imported[str(label)] = masses[atom].item()
        mass = {**imported, **mass}
    return dataclasses.replace(term, mass=mass, force_constants=constants)
