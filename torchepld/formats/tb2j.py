"""Reads the exchange.out of TB2J.

TB2J's energy is -sum over ordered pairs of [J_iso n_i.n_j + n_i.J_ani.n_j + D.(n_i x n_j)], in meV, for unit vectors n.
Here each bond counts once and joins spins of length S, so it carries both directions' matrices, over -S^2.
"""

import re
from typing import NamedTuple

import numpy as np

from ..algebra.operators import spin_matrices
from ..crystal.lattice import Link
from ..errors import InputError, warn
from ..terms.model import Bond
from ..terms.site import Site

KEY = "import.tb2j"
NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[-+]?(?:nan|inf)")
PAIR = re.compile(r"^ *(\S+) +(\S+) +\( *(-?\d+)[, ] *(-?\d+)[, ] *(-?\d+) *\) *(\S+) *\(.*$", re.M)


class Exchange(NamedTuple):
    vectors: np.ndarray  # (3, 3) in angstrom
    basis: np.ndarray  # (magnetic atoms, 3), fractional
    couplings: dict[Link, np.ndarray]  # (3, 3) in meV, both directions added up

    def bonds(self, site: Site) -> list[Bond]:
        if site.spin is None:
            raise InputError("site.spin", "imported exchange needs a spin. Give one instead of site.dimension.")
        unit = spin_matrices(site.dimension) / site.spin
        products = np.array([[np.kron(a, b) for b in unit] for a in unit])
        return [
            Bond(np.tensordot(coupling, products, 2), -1.0, offsets=[link.offset], sublattices=link[:2])
            for link, coupling in self.couplings.items()
            if coupling.any()
        ]


def _section(text: str, title: str) -> str:
    if not (found := re.search(rf"^ *{title}\b[^\n]*: *\n(.*?)(?=^ *={{10}}|\Z)", text, re.M | re.S | re.I)):
        raise InputError(KEY, f"the file has no section {title!r}. Give the exchange.out that TB2J wrote.")
    return found[1]


def _numbers(text: str, count: int, what: str) -> np.ndarray:
    found = np.array(NUMBER.findall(text)[:count], float)
    if len(found) < count or not np.isfinite(found).all():
        raise InputError(KEY, f"{what} is cut short or not a number. Give the whole exchange.out.")
    return found


def _coupling(entry: str, isotropic: str, what: str) -> np.ndarray:
    """The 3 x 3 matrix of one entry. Tags such as [Testing!] and further lines vary between versions."""

    def after(label: str, count: int, otherwise: str) -> np.ndarray:
        found = re.search(rf"^ *(?:\[[^\]\n]*\])? *{label} *:", entry, re.M)
        return _numbers(entry[found.end() :] if found else otherwise, count, f"{label} of {what}")

    dx, dy, dz = after("DMI", 3, "0 " * 3)
    antisymmetric = np.array([[0, dz, -dy], [-dz, 0, dx], [dy, -dx, 0]])
    return after("J_iso", 1, isotropic) * np.eye(3) + after("J_ani", 9, "0 " * 9).reshape(3, 3) + antisymmetric


def read_exchange(text: str) -> Exchange:
    text = text.expandtabs()
    vectors = _numbers(_section(text, "Cell"), 9, "the cell").reshape(3, 3)
    atoms = {line.split()[0]: line.split(None, 1)[-1] for line in _section(text, "Atoms").split("\n") if line.strip()}
    listing = _section(text, "Exchange")
    pairs = list(PAIR.finditer(listing))
    named = {name for pair in pairs for name in pair.group(1, 2)}
    if not pairs or named - set(atoms) or np.linalg.matrix_rank(vectors) < 3:
        raise InputError(KEY, "its cell, atoms and pairs do not fit together. Give the whole exchange.out.")
    magnetic = [name for name in atoms if name in named]
    positions = np.array([_numbers(atoms[name], 3, f"the position of {name}") for name in magnetic])
    listed: dict[Link, np.ndarray] = {}
    for pair, end in zip(pairs, [following.start() for following in pairs[1:]] + [len(listing)]):
        link = Link(magnetic.index(pair[1]), magnetic.index(pair[2]), tuple(map(int, pair.group(3, 4, 5))))
        what = f"the pair {pair[1]} {pair[2]} {link.offset}"
        if link in listed:
            raise InputError(KEY, f"{what} is listed twice. Remove one.")
        listed[link] = _coupling(listing[pair.end() : end], pair[6], what)
    if lone := sum(link.reverse() not in listed for link in listed):
        warn(
            f"{KEY}: {lone} pairs are listed in one direction only. The other is taken to be alike; is the file whole?"
        )
    couplings = {
        link: coupling + listed.get(link.reverse(), coupling.T).T
        for link, coupling in listed.items()
        if link > link.reverse() or (link.reverse() not in listed)
    }
    return Exchange(vectors, positions @ np.linalg.inv(vectors), couplings)
