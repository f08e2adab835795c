"""Where the sites of a stored run are, for figures and exporters, which have no model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..crystal.cell import in_space
from ..crystal.lattice import Lattice


@dataclass(frozen=True, eq=False)
class Geometry:
    """Cells of `vectors` (d, components), each with sites at the fractional `basis` (sublattices, d).

    The whole repeats along the rows of `supercell` (d, d), in cells. Wave vectors are reciprocal to `vectors`.
    """

    vectors: np.ndarray
    basis: np.ndarray
    supercell: np.ndarray
    periodic: tuple[bool, ...]

    @cached_property
    def lattice(self) -> Lattice:
        """Of the magnetic sites, without their names."""
        return Lattice(size=self.supercell, periodic=self.periodic, vectors=self.vectors, basis=self.basis)

    @property
    def size(self) -> tuple[int, ...]:
        """The grid of cells, which the sites follow with the last direction fastest."""
        return self.lattice.size

    @property
    def sites(self) -> int:
        return self.lattice.sites

    def positions(self) -> np.ndarray:
        """(sites, 3): Cartesian, in the order of a state's sites."""
        return in_space(self.lattice.positions())


def describe_lattice(lattice: Lattice) -> dict[str, Any]:
    """The entry "lattice" of a checkpoint's header."""
    return {
        "vectors": lattice.vectors.tolist(),
        "basis": lattice.basis.tolist(),
        "supercell": lattice.supercell.tolist(),
        "periodic": list(lattice.periodic),
    }


def read_geometry(header: dict[str, Any]) -> Geometry | None:
    """Release 0.1 kept the lattice only among its settings, and of a long basis only a hash. That gives None."""
    lattice = header.get("lattice")
    if lattice is None:
        lattice = {key: header["settings"][f"lattice.{key}"] for key in ("basis", "size", "periodic")}
        lattice |= {"vectors": header["vectors"], "supercell": np.diag(lattice["size"])}
    if not isinstance(lattice["basis"], list):
        return None
    vectors, basis = np.array(lattice["vectors"], float), np.array(lattice["basis"], float)
    return Geometry(vectors, basis, np.array(lattice["supercell"]), tuple(lattice["periodic"]))
