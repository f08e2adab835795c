"""The table [import]: a model's crystal and terms from other programs' files."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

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
from .cif import read_cif
from .force_constants import ForceConstants, moved_to
from .phonopy import Phonons, read_phonopy
from .structure import Structure, match_structures
from .tb2j import PARTS, Exchange, read_exchange
from .tb2j_terms import exchange_terms, spins_from_moments
from .text import decode, read_bytes

COPIES = {"tb2j": "exchange.out", "cif": "crystal.cif", "phonopy": "phonopy.yaml"}


@dataclass(frozen=True, eq=False)
class Import:
    """Paths of TB2J's exchange.out, of a CIF or mCIF, and of phonopy's YAML file. Units become meV and angstrom.

    The lattice is that of `tb2j` or `cif`, or else phonopy's primitive cell. `parts` chooses among TB2J's "iso", "dmi",
    "ani" and "sia" (default: all). docs/importing.md gives the conventions.

    >>> files = Import(tb2j="exchange.out", parts=["iso", "dmi"])
    >>> model = files.model([12, 12, 1], Site("3/2"))  # doctest: +SKIP
    """

    _: KW_ONLY
    tb2j: str | Path | None = None
    cif: str | Path | None = None
    phonopy: str | Path | None = None
    parts: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for key, example in COPIES.items():
            if not isinstance(getattr(self, key), str | Path | None):
                raise InputError(f"import.{key}", f'expected a path in quotes, such as "{example}".')
        if inputs.at_most_one("import", self, ("tb2j", "cif")) is None and self.phonopy is None:
            raise InputError("import.tb2j", "it is missing. Give a file as tb2j, cif or phonopy, or remove [import].")
        if self.parts is None:
            return
        if self.tb2j is None:
            raise InputError("import.parts", "it chooses among TB2J's terms. Give import.tb2j, or remove it.")
        parts = tuple(inputs.choice(part, "import.parts", PARTS) for part in inputs.items(self.parts))
        object.__setattr__(self, "parts", parts)

    def model(
        self,
        size: Any,
        site: Site | Sequence[Site] | str,
        terms: Sequence[Term] = (),
        *,
        periodic: bool | Sequence[bool] = True,
        bath: Bath | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> Model:
        """The Model of `size` cells, with your own `terms` and then the imported ones.

        The `site` "moment" gives each of TB2J's magnetic atoms half its moment as a spin, in dipole mode.
        """
        if isinstance(site, str):
            site = [Site(**table) for table in self._site_tables({"spin": site})]
        lattice, terms = self._crystal(size, periodic), list(terms)
        if self.phonopy is not None:
            terms = self._with_vibrations(terms, lattice)
        if self.tb2j is not None:
            lattice = magnetic_lattice(lattice, self._exchange.magnetic)
            site = self._on_paired_atoms(site, lattice)
            magnetic, kinds, _ = assign_sites(lattice, site)
            terms += exchange_terms(self._exchange, dict(zip(magnetic.atom_of_sublattice, kinds)))
        return Model(lattice, site, terms, bath=bath or Bath(), parameters=parameters or {}, energy_unit="meV")

    def _site_tables(self, table: dict[str, Any]) -> list[dict[str, Any]]:
        """The arguments of Site. Those with spin = "moment" become one set for each moment."""
        if self.tb2j is None or str(table.get("spin")).strip().lower() != "moment":
            return [table]
        table = {"mode": "dipole"} | table
        arguments: dict[str, Any] = table | {"spin": 1}
        stand_in = Site(**arguments)
        if stand_in.mode == "SU(N)":
            raise InputError("site.mode", 'half a moment is no quantum spin. Use "dipole" or "classical".')
        paired = magnetic_lattice(self._crystal(1, True), self._exchange.magnetic)
        if stand_in.sublattices is None:
            atoms = assign_sites(paired, self._on_paired_atoms(stand_in, paired))[0].atom_of_sublattice
        else:
            chosen = sublattice_list(paired, table.pop("sublattices"), "site.sublattices")
            atoms = tuple(paired.atom_of_sublattice[index] for index in chosen)
        return [table | {"spin": s, "atoms": labels} for s, labels in spins_from_moments(self._exchange, atoms)]

    def _on_paired_atoms(self, site: Site | Sequence[Site], paired: Lattice) -> Site | Sequence[Site]:
        """TB2J has said which atoms are magnetic: a site may name no others, and need not name them."""
        kinds = inputs.items(site)
        for kind in kinds:
            named = [] if kind.atoms is None else atoms_matching(paired.crystal, kind.atoms, "site.atoms")
            if named and not set(named) & set(paired.atom_of_sublattice):
                raise InputError(
                    "site.atoms",
                    f"import.tb2j has no pair with {kind.atoms}. Name some of {', '.join(map(str, paired.labels))}.",
                )
        placed = any(place is not None for place in (kinds[0].atoms, kinds[0].sublattices, kinds[0].at))
        if placed or len(kinds) > 1 or len(set(paired.elements)) == 1:
            return site
        everywhere = copy.copy(kinds[0])
        everywhere.sublattices = list(range(len(paired.basis)))
        return everywhere

    def _files(self) -> dict[str, Path]:
        """All that is read, by the name of its copy in a run folder."""
        files = {name: Path(path) for key, name in COPIES.items() if (path := getattr(self, key)) is not None}
        if self.phonopy is not None and (beside := self._phonons.beside):
            files[beside.name] = beside
        return files

    def _text(self, name: str) -> str:
        key = f"import.{name}"
        return decode(read_bytes(Path(getattr(self, name)), key), key, strict=False)

    @cached_property
    def _exchange(self) -> Exchange:
        return read_exchange(self._text("tb2j"), PARTS if self.parts is None else self.parts)

    @cached_property
    def _phonons(self) -> Phonons:
        return read_phonopy(Path(self.phonopy or ""))

    def _crystal(self, size: Any, periodic: Any) -> Lattice:
        """The lattice of all atoms."""
        if self.cif is not None:
            return read_cif(self._text("cif"), "import.cif", size=size, periodic=periodic)
        cell = self._phonons.structure if self.tb2j is None else self._exchange.structure()
        apart = cell.positions[:, None] - cell.positions
        for first, second in np.argwhere(np.triu(np.abs(apart - apart.round()).max(-1) < 1e-9, 1)):
            key = "import.phonopy" if self.tb2j is None else "import.tb2j"
            raise InputError(key, f"{cell.labels[first]} and {cell.labels[second]} lie on one spot. Check the file.")
        lattice = Lattice(size=size, periodic=periodic, vectors=cell.vectors, basis=cell.positions)
        return with_labels(lattice, cell.labels)

    def _with_vibrations(self, terms: list[Term], crystal: Lattice) -> list[Term]:
        own, masses, constants, _ = self._phonons
        if self.tb2j is not None or self.cif is not None:
            labels, elements = ([name or "?" for name in names] for names in (crystal.labels, crystal.elements))
            host = Structure(crystal.vectors, crystal.basis, labels, elements)
            match = match_structures(own, host, "import.phonopy", "import.cif" if self.cif else "import.tb2j")
            constants = moved_to(constants, own, host, match)
            origin = {there: here for here, there in match.atoms}
            masses = masses[[origin[atom] for atom in range(len(labels))]]
        if not any(isinstance(term, Vibrations) for term in terms):
            terms = [*terms, Vibrations()]
        return [
            _completed(term, crystal, masses, constants) if isinstance(term, Vibrations) else term for term in terms
        ]


def _completed(term: Vibrations, crystal: Lattice, masses: np.ndarray, constants: ForceConstants) -> Vibrations:
    """With the file's force constants, and its mass for each atom that the user has given none."""
    if term.force_constants is not None:
        raise InputError("vibrations.force_constants", "import.phonopy gives them. Keep one of the two.")
    mass = masses if term.mass is None else term.mass
    if isinstance(mass, Mapping):
        given = {atom for name in mass for atom in atoms_matching(crystal, name, "vibrations.mass")}
        others = {str(label): masses[atom].item() for atom, label in enumerate(crystal.labels) if atom not in given}
        mass = {**others, **mass}
    return dataclasses.replace(term, mass=mass, force_constants=constants)
