"""The primitive cell of a crystal, which may be smaller than the cell that the user entered.

Three cells are told apart in this package. The *primitive cell* is the smallest that repeats. The *chemical cell* is
the one that was entered, and all positions and wave vectors refer to it. The *box* is the whole periodic lattice.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .grid import hermite_rows
from .spacegroup import is_identity
from .symmetry import Symmetry


@dataclass(frozen=True, eq=False)
class PrimitiveCell:
    """The translations that repeat a crystal or a model, as seen from the chemical cell.

    Attributes:
        centrings: (n, d), the translations within one chemical cell, as fractions of its vectors. The first is 0.
        classes: (atoms,), for each atom of the chemical cell, the first atom that a translation takes it to.
    """

    centrings: np.ndarray
    classes: np.ndarray

    @classmethod
    def spanned_by(cls, symmetry: Symmetry, centrings: np.ndarray) -> "PrimitiveCell":
        """From `centrings` (n, d) that map the crystal of `symmetry` onto itself, and that form a group."""
        atoms, _ = symmetry.locate(symmetry.crystal.basis + centrings[:, None])  # (n, atoms)
        return cls(centrings, atoms.min(0))

    @classmethod
    def of_crystal(cls, symmetry: Symmetry) -> "PrimitiveCell":
        """From the pure translations among the crystal's operations."""
        translations = symmetry.translations[is_identity(symmetry.matrices)]
        # A chain or a plane lists each translation several times, with the turns and mirrors that move no atom.
        # So they are counted by the atoms that they take the first one to.
        images_of_first, _ = symmetry.locate(symmetry.crystal.basis[0] + translations)
        count = len(np.unique(images_of_first))
        # In a group of that many elements, that many times any of them is a whole cell. This removes all rounding.
        numerators = (translations * count).round().astype(np.int64) % count
        exact = np.unique(numerators, axis=0) / count
        return cls.spanned_by(symmetry, exact)

    @property
    def is_chemical(self) -> bool:
        """Whether the cell that was entered is primitive."""
        return len(self.centrings) == 1

    @cached_property
    def vectors(self) -> np.ndarray:
        """(d, d): the primitive cell's vectors, as fractions of the chemical cell's."""
        count, dimensions = self.centrings.shape
        # The chemical cell's vectors and the centrings span the lattice. Times their count, all are whole.
        generators = np.concatenate([np.eye(dimensions), self.centrings]) * count
        return hermite_rows(generators.round().astype(np.int64)) / count

    def zone_centres(self) -> np.ndarray:
        """(n, d): the chemical cell's reciprocal lattice points that differ as wave vectors of the primitive cell.

        Each is the one nearest to 0 of its kind, and 0 comes first.
        """
        count, dimensions = self.centrings.shape
        reach = range(-(count // 2), count // 2 + 1)
        points = sorted(itertools.product(reach, repeat=dimensions), key=lambda point: (np.dot(point, point), point))
        # Two points are the same wave vector if they give every centring the same phase.
        by_phases: dict[bytes, tuple[int, ...]] = {}
        for point in points:
            phases = (self.centrings @ point * count).round().astype(np.int64) % count  # in turns / count
            by_phases.setdefault(phases.tobytes(), point)
            if len(by_phases) == count:
                break
        return np.array(list(by_phases.values()))
