"""Where and what the sites of a stored run are, for figures and exporters, which have no model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..crystal.cell import in_space
from ..crystal.lattice import Lattice
from ..terms.site import Site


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


class Kinds:
    """The `sites` of a stored run by sublattice, without the user's own operators. Release 0.1 had one kind."""

    def __init__(self, header: dict[str, Any]) -> None:
        self.levels = header["levels"]
        kinds = header.get("kinds") or [{"spin": header["spin"], "levels": header["levels"], "mode": "SU(N)"}]
        keys = [(kind["spin"], kind["levels"], kind["mode"]) for kind in kinds]
        made = {key: Site(key[0], mode=key[2]) if key[0] else Site(dimension=key[1]) for key in set(keys)}
        self.sites = [made[key] for key in keys]
        self.has_spin = any(site.spin for site in self.sites)

    def of(self, number: int) -> Site:
        return self.sites[number % len(self.sites)]

    def expect(self, site: Site, names: list[str], state: np.ndarray) -> np.ndarray:
        """From (..., params) on sites of one kind, whose amplitudes are padded to the largest N, to (..., names)."""
        own = np.r_[: site.dimension, self.levels : self.levels + site.dimension]
        return site.expect(names, torch.from_numpy(state[..., own])).numpy()

    def dipoles(self, state: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """From (..., sites, params) on the sites with these `numbers` to (..., sites, 3)."""
        found = np.zeros((*state.shape[:-1], 3), state.dtype)
        for site in dict.fromkeys(self.sites):
            if site.spin or not self.has_spin:
                here = np.array([kind is site for kind in self.sites])[numbers % len(self.sites)]
                names = ["Sx", "Sy", "Sz"] if site.spin else ["G1", "G2", "G3"]
                found[..., here, :] = self.expect(site, names, state[..., here, :])
        return found
