"""A cell with its atoms, as a file gives it, and how two files' cells lie on each other."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..crystal.atoms import element_of
from ..errors import InputError, warn

# A relaxed cell and a measured one differ by a few per cent, and their atoms by a tenth of an angstrom.
MOST_STRAIN, QUIET_STRAIN = 0.04, 0.01
MOST_SHIFT = 0.3  # angstrom


class Structure(NamedTuple):
    vectors: np.ndarray  # (3, 3) rows, in angstrom
    positions: np.ndarray  # (atoms, 3), fractional
    labels: list[str]
    elements: list[str]

    @classmethod
    def numbered(cls, vectors: np.ndarray, positions: np.ndarray, symbols: Sequence[str]) -> "Structure":
        """With the labels Cr1, Cr2, S1, ..., as TB2J gives them."""
        elements = [element_of(symbol) or symbol for symbol in symbols]
        labels = [f"{element}{elements[: n + 1].count(element)}" for n, element in enumerate(elements)]
        return cls(np.array(vectors, float), np.array(positions, float), labels, elements)

    @property
    def volume(self) -> float:
        return abs(np.linalg.det(self.vectors))

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (n, 3) fractional points: the nearest atom (n,) and its cell (n, 3)."""
        apart = points[:, None] - self.positions
        cells = np.rint(apart)
        atoms = np.linalg.norm((apart - cells) @ self.vectors, axis=-1).argmin(1)
        return atoms, cells[np.arange(len(points)), atoms].astype(int)

    def describe(self) -> str:
        lengths = " x ".join(f"{length:.4g}" for length in np.linalg.norm(self.vectors, axis=1))
        formula = " ".join(f"{element}{count}" for element, count in sorted(Counter(self.elements).items()))
        return f"{formula} in a cell of {lengths} A, with {self.volume / len(self.labels):.3g} A^3 per atom"


class Match(NamedTuple):
    """How a structure lies in a host."""

    transform: np.ndarray  # (3, 3): its fractional separation x is the host's x @ transform
    rotation: np.ndarray  # (3, 3): from its Cartesian axes to the host's
    atoms: list[tuple[int, int]]  # (its atom, the host's), for each atom of the larger cell


class _Fit(NamedTuple):
    """One way to lay a large cell on a small one."""

    multiple: np.ndarray  # (3, 3) integers: large.vectors = multiple @ small.vectors @ rotation.T
    rotation: np.ndarray
    strain: float
    partners: list[int]  # for each atom of the large cell
    stray: int  # the atom that is farthest from its partner
    distance: float


def match_structures(own: Structure, host: Structure, key: str, host_key: str) -> Match:
    """The cells may differ in their axes, origin and order of atoms, and one may be a multiple of the other."""
    both = f"It has {own.describe()}; {host_key} has {host.describe()}."
    remedy = "Give two files of the same structure."
    if _composition(own) != _composition(host):
        raise InputError(key, f"its atoms do not match those of {host_key}. {both} {remedy}")
    own_is_smaller = len(own.labels) <= len(host.labels)
    small, large = (own, host) if own_is_smaller else (host, own)
    fits = [_best_shift(small, large, *supercell) for supercell in _supercells(small, large)]
    if not fits:
        raise InputError(key, f"its cell does not match that of {host_key}, nor a multiple of it. {both} {remedy}")
    # A nearly symmetric crystal also fits when mirrored, or with two axes swapped, but less well.
    best = min(fits, key=lambda fit: (round(fit.distance, 3), round(fit.strain, 4), -np.trace(fit.rotation)))
    if best.distance > MOST_SHIFT:
        stray = f"{large.labels[best.stray]} of {host_key if own_is_smaller else key}"
        raise InputError(
            key,
            f"its atoms do not match those of {host_key}: at best, {stray} is {best.distance:.2f} A from any like "
            f"atom of the other file. {remedy}",
        )
    if best.strain > QUIET_STRAIN:
        warn(f"{key}: its cell differs from that of {host_key} by {best.strain:.1%}. The cell of {host_key} is used.")
    if not own_is_smaller:
        return Match(best.multiple.astype(float), best.rotation.T, list(enumerate(best.partners)))
    return Match(np.linalg.inv(best.multiple), best.rotation, [(atom, n) for n, atom in enumerate(best.partners)])


def _composition(structure: Structure) -> dict[str, int]:
    counts = Counter(structure.elements)
    return {element: count // math.gcd(*counts.values()) for element, count in counts.items()}


def _supercells(small: Structure, large: Structure) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """The multiple, the rotation and the strain of each supercell of `small` that has the shape of `large`."""
    cells, rest = divmod(len(large.labels), len(small.labels))
    if rest or abs(large.volume / (cells * small.volume) - 1) > 3 * MOST_STRAIN:
        return
    wanted = np.linalg.norm(large.vectors, axis=1)
    reach = np.ceil((1 + MOST_STRAIN) * wanted.max() * np.linalg.norm(np.linalg.inv(small.vectors), axis=0))
    steps = np.array(list(itertools.product(*(range(-int(n), int(n) + 1) for n in reach))))
    lengths = np.linalg.norm(steps @ small.vectors, axis=1)
    first, second, third = (steps[np.abs(length / lengths.clip(1e-9) - 1) < MOST_STRAIN] for length in wanted)
    for a, b in itertools.product(first, second):
        for c in third[np.abs(third @ np.cross(a, b)) == cells]:
            multiple = np.array([a, b, c])
            left, stretches, right = np.linalg.svd(np.linalg.solve(multiple @ small.vectors, large.vectors).T)
            if (strain := np.abs(stretches - 1).max()) < MOST_STRAIN:
                yield multiple, left @ right, float(strain)


def _best_shift(small: Structure, large: Structure, multiple: np.ndarray, rotation: np.ndarray, strain: float) -> _Fit:
    points = large.positions @ multiple  # in the small cell's coordinates
    alike = np.array(large.elements)[:, None] == np.array(small.elements)
    anchor, rows = alike.sum(1).argmin(), np.arange(len(points))
    trials = []
    for partner in np.flatnonzero(alike[anchor]):
        shift = small.positions[partner] - points[anchor]
        apart = (points + shift)[:, None] - small.positions
        apart -= np.rint(apart)
        partners = np.where(alike, np.linalg.norm(apart @ small.vectors, axis=-1), np.inf).argmin(1)
        mean = apart[rows, partners].mean(0)
        distances = np.linalg.norm((apart[rows, partners] - mean) @ small.vectors, axis=1)
        stray = int(distances.argmax())
        trials.append(_Fit(multiple, rotation, strain, partners.tolist(), stray, distances[stray]))
    return min(trials, key=lambda fit: round(fit.distance, 6))
