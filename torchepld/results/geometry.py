"""Where and what the sites of a stored run are, for figures and exporters, which have no model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from ..algebra.operators import DIPOLES
from ..crystal.cell import in_space
from ..crystal.lattice import Lattice
from ..energy.state_layout import StateLayout
from ..model.site import Site, user_operators

GELL_MANN = ("G1", "G2", "G3")  # what is shown in place of the spin where no site has a dipole


@dataclass(frozen=True, eq=False)
class Geometry:
    """Cells of `vectors` (d, components), each with sites at the fractional `basis` (sublattices, d).

    The whole repeats along the rows of `supercell` (d, d), in cells. Wave vectors are reciprocal to `vectors`.
    """

    vectors: np.ndarray
    basis: np.ndarray
    supercell: np.ndarray
    periodic: tuple[bool, ...]

    @classmethod
    def of(cls, lattice: Lattice) -> "Geometry":
        """What a stored run keeps of a model's `lattice`."""
        return cls(lattice.vectors, lattice.basis, lattice.supercell, tuple(lattice.periodic))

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


@dataclass(frozen=True, eq=False)
class SiteKind:
    """What a stored run keeps of a `Site`.

    Attributes:
        spin: Its length, or None for a site that was given by its dimension.
        levels: N, the number of complex amplitudes.
        mode: "SU(N)", "dipole" or "classical".
        dipole: (3, N, N), the matrices Sx, Sy and Sz, if the user defined any of them. Otherwise the other fields say
            what the dipole is, and whether there is one.
    """

    spin: float | None
    levels: int
    mode: str
    dipole: np.ndarray | None = None

    @classmethod
    def of(cls, site: Site) -> "SiteKind":
        """Of a model's `site`."""
        user_defined_dipole = site.mode == "SU(N)" and any(name in DIPOLES for name in user_operators(site))
        dipole = site._space.dipole if user_defined_dipole else None
        return cls(site.spin, site.dimension, site.mode, dipole)

    @property
    def key(self) -> tuple[float | None, int, str, bytes | None]:
        """It is equal for equal kinds, and can be hashed."""
        dipole_bytes = None if self.dipole is None else self.dipole.tobytes()
        return self.spin, self.levels, self.mode, dipole_bytes

    def site(self) -> Site:
        """One with the same states and the same dipole, but without the user's other operators."""
        operators = {} if self.dipole is None else dict(zip(DIPOLES, self.dipole))
        if self.spin is None:
            return Site(dimension=self.levels, operators=operators)
        return Site(self.spin, mode=self.mode, operators=operators)


class Kinds:
    """Reads expectations from the states of a stored run.

    Args:
        kinds: The kind of site on each sublattice.
        layout: That of the states.
    """

    def __init__(self, kinds: Sequence[SiteKind], layout: StateLayout) -> None:
        self.layout = layout
        # Sublattices of one kind share a Site, which is slow to make, and are then read together.
        distinct = {kind.key: kind for kind in kinds}
        sites = {key: kind.site() for key, kind in distinct.items()}
        self.sites = [sites[kind.key] for kind in kinds]
        self.has_dipole = any(site._space.dipole is not None for site in self.sites)

    def of(self, number: int) -> Site:
        """The kind of the site with this `number`."""
        return self.sites[number % len(self.sites)]

    def expect(self, site: Site, names: Sequence[str], state: np.ndarray) -> np.ndarray:
        """From (..., params) on sites of one kind, whose amplitudes are padded to the largest N, to (..., names)."""
        real, imag = np.split(state[..., self.layout.amplitudes], 2, axis=-1)
        unpadded = np.concatenate([real[..., : site.dimension], imag[..., : site.dimension]], axis=-1)
        return site.expect(list(names), torch.from_numpy(unpadded)).numpy()

    def dipoles(self, state: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """From (..., sites, params) on the sites with these `numbers` to (..., sites, 3).

        A site without a dipole gives 0, as it does in the series. If no site has one, all give GELL_MANN.
        """
        names = DIPOLES if self.has_dipole else GELL_MANN
        dipoles = np.zeros((*state.shape[:-1], 3), state.dtype)
        sublattices = numbers % len(self.sites)
        for site in dict.fromkeys(self.sites):  # each kind once
            if self.has_dipole and site._space.dipole is None:
                continue
            sublattice_has_kind = np.array([kind is site for kind in self.sites])
            has_kind = sublattice_has_kind[sublattices]  # (sites,)
            dipoles[..., has_kind, :] = self.expect(site, names, state[..., has_kind, :])
        return dipoles
