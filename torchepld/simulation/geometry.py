"""Where the sites of a stored run are, for figures and exporters, which have no model."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..crystal.lattice import Lattice


@dataclass(frozen=True, eq=False)
class Geometry:
    """`size` cells of `vectors` (d, components), each with sites at the fractional `basis` (sublattices, d).

    Wave vectors are in the reciprocal units of `chemical_vectors`, which differ from `vectors` in a supercell.
    """

    vectors: np.ndarray
    basis: np.ndarray
    size: tuple[int, ...]
    periodic: tuple[bool, ...]
    chemical_vectors: np.ndarray

    @property
    def sites(self) -> int:
        return math.prod(self.size) * len(self.basis)

    def positions(self) -> np.ndarray:
        """(sites, 3): Cartesian, in the order of a state's sites."""
        cells = np.indices(self.size).reshape(len(self.size), -1).T
        found = ((cells[:, None] + self.basis) @ self.vectors).reshape(self.sites, -1)
        return np.pad(found, ((0, 0), (0, 3 - found.shape[1])))


def describe_lattice(lattice: Lattice) -> dict[str, Any]:
    """The entry "lattice" of a checkpoint's header."""
    return {
        "vectors": lattice.vectors.tolist(),
        "basis": lattice.basis.tolist(),
        "size": list(lattice.size),
        "periodic": list(lattice.periodic),
    }


def read_geometry(header: dict[str, Any]) -> Geometry | None:
    """Release 0.1 kept the lattice only among its settings, and of a long basis only a hash. That gives None."""
    lattice = header.get("lattice")
    if lattice is None:
        lattice = {key: header["settings"].get(f"lattice.{key}") for key in ("basis", "size", "periodic")}
        lattice["vectors"] = header["vectors"]
    if not isinstance(lattice["basis"], list):
        return None
    return Geometry(
        vectors=np.array(lattice["vectors"], float),
        basis=np.array(lattice["basis"], float),
        size=tuple(lattice["size"]),
        periodic=tuple(lattice["periodic"]),
        chemical_vectors=np.array(header["vectors"], float),
    )
