"""Reads the exchange.out of TB2J.

TB2J's energy, in meV and for unit vectors n, is

    - sum over ordered pairs of [J_iso n_i.n_j + n_i.J_ani.n_j + D.(n_i x n_j)] - sum over atoms of n.A.n,

where a uniaxial single-ion term k1 (n.e)^2 is the tensor A = k1 e e^T.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..crystal.atoms import element_of
from ..crystal.lattice import Link
from ..errors import InputError, warn
from .structure import Structure

KEY = "import.tb2j"
PARTS = ("iso", "dmi", "ani", "sia")
WHOLE = "Give the whole exchange.out, as TB2J wrote it."
NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[-+]?(?:nan|inf)")
PAIR = re.compile(r"^ *(\S+) +(\S+) +\( *(-?\d+)[, ] *(-?\d+)[, ] *(-?\d+) *\) *([^\s(]+) *\(.*$", re.M)
OLDEST_PAIR = re.compile(r"^ *\d+\( *[A-Z]\w* *\) +\d+\(", re.M)
ATOM = re.compile(r"^ *([A-Z][A-Za-z]?[\w-]*?\d+) +(?=[-+.\d]|nan|inf)", re.M)
LABEL = re.compile(r"^ *(?:\[[A-Za-z]+!\])? *([A-Za-z][^:\n]*?) *:", re.M)
# These lines of a pair only split up, or add together, the parts that are read.
RESTATED = re.compile(r"combined j tensor.*|orbital contributions.*|isotropic j|dmi [xyz]|jani [xyz]{2}")
# sum |J_ani aa| / sum |J_iso| is above 1.5 along the spin axis a of a run that was not merged, and below 0.5 otherwise.
UNMERGED = 0.8


class Atom(NamedTuple):
    label: str
    position: np.ndarray  # (3,) Cartesian, in angstrom
    moment: float | None  # its size, in Bohr magnetons


class Exchange(NamedTuple):
    vectors: np.ndarray  # (3, 3) in angstrom
    atoms: list[Atom]  # all of the cell, magnetic or not
    magnetic: list[int]  # the atoms that have a pair or a single-ion term
    couplings: dict[Link, np.ndarray]  # between atoms: (3, 3) in meV, both directions added up
    single_ion: dict[int, np.ndarray]  # by atom: the symmetric A, (3, 3) in meV

    def structure(self) -> Structure:
        inverse, positions = np.linalg.inv(self.vectors), np.array([atom.position for atom in self.atoms])
        fractional = positions @ inverse
        fractional[self.magnetic] = positions[self.magnetic] @ inverse  # rounded as stored checkpoints have them
        labels = [atom.label for atom in self.atoms]
        return Structure(self.vectors, fractional, labels, [element_of(label) or label for label in labels])


class _Pair(NamedTuple):
    """One direction of one bond."""

    isotropic: float
    dmi: np.ndarray
    anisotropic: np.ndarray

    def matrix(self, parts: Collection[str]) -> np.ndarray:
        dx, dy, dz = self.dmi
        matrices = {
            "iso": self.isotropic * np.eye(3),
            "ani": self.anisotropic,
            "dmi": np.array([[0, dz, -dy], [-dz, 0, dx], [dy, -dx, 0]]),
        }
        return sum((matrix for part, matrix in matrices.items() if part in parts), np.zeros((3, 3)))


def read_exchange(text: str, parts: Collection[str] = PARTS) -> Exchange:
    if OLDEST_PAIR.search(text):
        raise InputError(
            KEY,
            "the file has TB2J's oldest layout, with atoms written like 0(Fe1  ), which is not supported. "
            "Write exchange.out again with a newer version of TB2J.",
        )
    sections = _sections(text.expandtabs())
    vectors = _numbers(sections["cell"], 9, "the cell").reshape(3, 3)
    if np.linalg.matrix_rank(vectors) < 3:
        raise InputError(KEY, f"the three vectors of its cell are not independent. {WHOLE}")
    atom_table, *k1_tables = re.split(r"(?im)^ *single.ion anisotropy.*$", sections["atoms"])
    atoms = _atoms(atom_table)
    labels = [atom.label for atom in atoms]
    pairs = _pairs(sections["exchange"], labels)
    if "ani" in parts:
        _warn_if_unmerged(pairs.values())
    single_ion = _single_ion([*k1_tables, sections.get("single ion anisotropy", "")], labels)
    magnetic = sorted({end for link in pairs for end in link[:2]} | set(single_ion))
    return Exchange(vectors, atoms, magnetic, _couplings(pairs, parts), single_ion if "sia" in parts else {})


def _sections(text: str) -> dict[str, str]:
    """The text under each title, which is in lower case and without its unit."""
    sections: dict[str, str] = {}
    unknown = []
    for number, block in enumerate(re.split(r"(?m)^ *={10,} *$", text)):
        line, _, body = block.strip().partition("\n")
        title = re.split(r"[(:]", line)[0].strip().lower().replace("-", " ")
        if title in ("cell", "atoms", "exchange", "single ion anisotropy"):
            if title in sections:
                raise InputError(KEY, f"the section {line.strip()!r} stands twice. Give one run's exchange.out.")
            sections[title] = body
        elif number and line and not title.startswith(("information", "orbitals used")):
            unknown.append(line.strip()[:60])
    for title in ("cell", "atoms", "exchange"):
        if title not in sections:
            raise InputError(KEY, f"the file has no section {title.title()!r}. Give the exchange.out that TB2J wrote.")
    for line in unknown:
        warn(f"{KEY}: the section {line!r} is unknown, and is left out. If it holds a term, add that to the run file.")
    return sections


def _numbers(text: str, count: int, what: str) -> np.ndarray:
    found = np.array(NUMBER.findall(text), float)
    if len(found) < count or not np.isfinite(found).all():
        raise InputError(KEY, f"{what} is cut short or not a number. {WHOLE}")
    if len(found) > count:
        raise InputError(KEY, f"{what} has {len(found)} numbers instead of {count}. {WHOLE}")
    return found


def _cut_at(pattern: re.Pattern[str], text: str) -> list[tuple[re.Match[str], str]]:
    """Each match, with the text up to the next one."""
    matches = list(pattern.finditer(text))
    ends = [match.start() for match in matches[1:]] + [len(text)]
    return [(match, text[match.end() : end]) for match, end in zip(matches, ends)]


def _atoms(table: str) -> list[Atom]:
    """Rows hold a label, x y z, the charge, and one or three components of the moment."""
    atoms: list[Atom] = []
    for line in table.split("\n"):
        label, _, rest = line.strip().partition(" ")
        if not label.strip("-") or label.lower().startswith(("(note", "atom", "symbol", "total")):
            continue
        if not NUMBER.match(rest.strip()):
            warn(f"{KEY}: the line {line.strip()[:60]!r} under Atoms is unknown. It and what follows it are left out.")
            break
        if any(label == atom.label for atom in atoms):
            raise InputError(KEY, f"the atom {label} is listed twice. {WHOLE}")
        count = len(NUMBER.findall(rest))
        row = _numbers(rest, count if count in (3, 4, 5, 7) else 7, f"the row of {label}")
        atoms.append(Atom(label, row[:3], float(np.linalg.norm(row[4:])) if count > 4 else None))
    return atoms


def _index(label: str, labels: list[str]) -> int:
    if label not in labels:
        raise InputError(KEY, f"the atom {label} has a term, but is not listed under Atoms. {WHOLE}")
    return labels.index(label)


def _single_ion(tables: list[str], labels: list[str]) -> dict[int, np.ndarray]:
    """Rows hold k1 and its axis, or a tensor over three lines. An atom that has both gets their sum, as in TB2J."""
    tensors: dict[int, np.ndarray] = {}
    for table in filter(str.strip, tables):
        rows = _cut_at(ATOM, table)
        heading = table[: rows[0][0].start()] if rows else table
        if re.search(r"(?m)^ *(\S+ +)?[-+]?\d", heading):
            raise InputError(KEY, f"its single-ion anisotropy has numbers that belong to no atom. {WHOLE}")
        for match, row in rows:
            what = f"the single-ion anisotropy of {match[1]}"
            tensor = _uniaxial(row, what) if "k1" in heading else _numbers(row, 9, what).reshape(3, 3)
            atom = _index(match[1], labels)
            tensors[atom] = tensors.get(atom, 0) + (tensor + tensor.T) / 2
    return {atom: tensor for atom, tensor in sorted(tensors.items()) if tensor.any()}


def _uniaxial(row: str, what: str) -> np.ndarray:
    k1, *axis = _numbers(row, 4, what)
    if k1 == 0:
        return np.zeros((3, 3))
    if not any(axis):
        raise InputError(KEY, f"{what} has no axis: k1dir is zero. Give it a direction.")
    return k1 * np.outer(axis, axis) / np.dot(axis, axis)


def _pairs(listing: str, labels: list[str]) -> dict[Link, _Pair]:
    entries = _cut_at(PAIR, listing)
    if not entries:
        raise InputError(KEY, f"its section 'Exchange' lists no pair. {WHOLE}")
    if "J_iso:" in listing[: entries[0][0].start()]:
        raise InputError(KEY, f"the line of its first pair cannot be read. {WHOLE}")
    pairs: dict[Link, _Pair] = {}
    given, unread = [], set()
    for line, entry in entries:
        link = Link(_index(line[1], labels), _index(line[2], labels), tuple(map(int, line.group(3, 4, 5))))
        what = f"the pair {line[1]} {line[2]} {link.offset}"
        if link in pairs:
            raise InputError(KEY, f"{what} is listed twice. Remove one.")
        if entry.count("(") > entry.count(")") or entry.count("[") > entry.count("]"):
            raise InputError(KEY, f"{what} is cut short. {WHOLE}")
        fields = _fields(entry, what)
        given.append(set(fields) & {"J_iso", "DMI", "J_ani"})
        pairs[link] = _Pair(
            _numbers(fields.pop("J_iso", line[6]), 1, f"J_iso of {what}")[0],
            _numbers(fields.pop("DMI", "0 " * 3), 3, f"DMI of {what}"),
            _numbers(fields.pop("J_ani", "0 " * 9), 9, f"J_ani of {what}").reshape(3, 3),
        )
        unread |= {label for label, text in fields.items() if re.search("[1-9]", text)}
    if len(given) > 1 and (missing := set.intersection(*given[:-1]) - given[-1]):
        raise InputError(KEY, f"{min(missing)} of {what} is missing, so the file seems cut short. {WHOLE}")
    if unread:
        names = ", ".join(sorted("Jprime and B (biquadratic)" if name == "Jprime" else name for name in unread))
        warn(f"{KEY}: the pairs also list {names}. That is left out: only J_iso, DMI and J_ani are read.")
    return pairs


def _fields(entry: str, what: str) -> dict[str, str]:
    """The text after each label of one pair. Tags such as [Testing!] and the labels vary between versions."""
    labelled = _cut_at(LABEL, entry)
    strays = [entry[: labelled[0][0].start()] if labelled else entry]
    strays += re.findall(r"(?m)^ *-{10,} *\n([^-]*\d.*)", entry)
    fields: dict[str, str] = {}
    for match, text in labelled:
        if match[1] in fields:
            strays.append(match[0])
        elif not RESTATED.fullmatch(match[1].lower()):
            fields[match[1]] = text
    for stray in strays:
        if stray.strip(" -\n"):
            shown = stray.strip(" -\n").split("\n")[0][:60]
            raise InputError(KEY, f"the line {shown!r} after {what} cannot be read. {WHOLE}")
    return fields


def _warn_if_unmerged(pairs: Collection[_Pair]) -> None:
    """A run with the spins along one axis cannot measure J_ani along it. The file's header does not tell."""
    isotropic = sum(abs(pair.isotropic) for pair in pairs)
    diagonal = np.sum([np.abs(np.diag(pair.anisotropic)) for pair in pairs], axis=0)
    if 0 < UNMERGED * isotropic < diagonal.max():
        axis = "xyz"[diagonal.argmax()]
        warn(
            f"{KEY}: J_ani {axis}{axis} is {diagonal.max() / isotropic:.2g} times J_iso. That is the mark of an "
            f"unmerged run with the spins along {axis}, in which J_ani and the DMI along {axis} are artefacts. Merge "
            'three orientations with TB2J_merge.py, or set import.parts = ["iso"].'
        )


def _couplings(pairs: dict[Link, _Pair], parts: Collection[str]) -> dict[Link, np.ndarray]:
    listed = {link: pair.matrix(parts) for link, pair in pairs.items()}
    if lone := sum(link.reverse() not in listed for link in listed):
        warn(
            f"{KEY}: {lone} pairs are listed in one direction only. The other is taken to be alike; is the file whole?"
        )
    if any(link == link.reverse() and matrix.any() for link, matrix in listed.items()):
        warn(f"{KEY}: it pairs an atom with itself in one cell. TB2J's energy has no such term, so it is left out.")
    return {
        link: matrix + listed.get(link.reverse(), matrix.T).T
        for link, matrix in listed.items()
        if link > link.reverse() or link.reverse() not in listed
    }
