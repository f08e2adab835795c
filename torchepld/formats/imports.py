"""The table [import]: a model's crystal and terms from other programs' files."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..algebra import inputs
from ..crystal.lattice import Lattice, magnetic_lattice, with_labels
from ..errors import InputError
from ..terms.model import SECTIONS, Bath, Model, Term
from ..terms.site import Site
from .cif import read_cif
from .force_constants import moved_to
from .phonopy import Phonons, read_phonopy
from .structure import Structure, match_structures
from .tb2j import PARTS, Exchange, read_exchange
from .tb2j_terms import exchange_terms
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
        site: Site,
        terms: Sequence[Term] = (),
        *,
        periodic: bool | Sequence[bool] = True,
        bath: Bath | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> Model:
        """The Model of `size` cells, with your own `terms` and then the imported ones."""
        lattice, terms = self._crystal(size, periodic), list(terms)
        if self.phonopy is not None:
            terms = self._with_vibrations(terms, lattice)
        if self.tb2j is not None:
            sites = dict.fromkeys(self._exchange.magnetic, site)
            lattice = magnetic_lattice(lattice, list(sites))
            terms += exchange_terms(self._exchange, sites)
        return Model(lattice, site, terms, bath=bath or Bath(), parameters=parameters or {})

    def _files(self) -> dict[str, Path]:
        """All that is read, by the name of its copy in a run folder."""
        files = {copy: Path(path) for key, copy in COPIES.items() if (path := getattr(self, key)) is not None}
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

    def _with_vibrations(self, terms: list[Any], crystal: Lattice) -> list[Any]:
        own, masses, constants, _ = self._phonons
        if self.tb2j is not None or self.cif is not None:
            labels, elements = ([name or "?" for name in names] for names in (crystal.labels, crystal.elements))
            host = Structure(crystal.vectors, crystal.basis, labels, elements)
            match = match_structures(own, host, "import.phonopy", "import.cif" if self.cif else "import.tb2j")
            constants = moved_to(constants, own, host, match)
            origin = {there: here for here, there in match.atoms}
            masses = masses[[origin[atom] for atom in range(len(labels))]]
        kinds = [kind for kind, name in SECTIONS.items() if name == "vibrations"]
        if not kinds:
            raise InputError("import.phonopy", "this release has no moving atoms. Remove it.")
        if not any(isinstance(term, kinds[0]) for term in terms):
            terms = [*terms, kinds[0]()]
        return [
            dataclasses.replace(term, force_constants=constants, mass=masses if term.mass is None else term.mass)
            if isinstance(term, kinds[0])
            else term
            for term in terms
        ]
