"""Small models that between them have every kind of term, site, value and noise.

They are made to reach every part of the generated kernels, and describe no material. Each function takes about how many
cells its lattice is to have. Each model sweeps two temperatures, so that its members differ in a coefficient.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from ..crystal.lattice import Lattice
from ..model.lowering.lowering import Term
from ..model.model import Bath, Model
from ..model.site import Site
from ..model.terms.bond import Bond
from ..model.terms.cluster import Cluster
from ..model.terms.dipolar import Dipolar
from ..model.terms.disorder import Disorder, Vacancies
from ..model.terms.field import Field
from ..model.terms.gilbert import Gilbert
from ..model.terms.onsite import Onsite
from ..model.terms.phonon import Phonon
from ..model.terms.phonon_arrays import GlobalPhonons, PhononBands
from ..model.terms.reservoir import Reservoir
from ..model.terms.vibrations import Vibrations

EXCHANGE = Bond("dot(S_i, S_j)", -1, shell=1)


class SelftestModel(NamedTuple):
    build: Callable[[int], Model]  # from the number of cells
    has_equilibrium: bool  # whether Monte Carlo can sample it


def _model(lattice: Lattice, site: Site | list[Site], terms: Sequence[Term], noise: str = "classical") -> Model:
    return Model(lattice, site, terms, bath=Bath("T", noise=noise), parameters={"T": [0.25, 0.3]})


def paper_ring(cells: int, noise: str = "classical") -> Model:
    """The model of the paper: a ferromagnetic ring of spins 1, with a local phonon on each quadrupole."""
    phonons = Phonon("Q", coupling=0.5, frequency=0.5, damping=0.1)
    return _model(Lattice("chain", cells), Site(1), [EXCHANGE, phonons], noise)


def _quantum_noise(cells: int) -> Model:
    """Coloured noise, whose filters add to a site's state."""
    phonons = Phonon("Sz", coupling=0.3, frequency=1, damping=0.1)
    return _model(Lattice("chain", cells), Site(0.5), [EXCHANGE, phonons], "quantum")


def _unlike_sites(cells: int) -> Model:
    """Sublattices with different numbers of levels, an open edge, a field, and Gilbert damping."""
    sites = [Site(1, sublattices=[0]), Site(1.3, mode="dipole", sublattices=[1])]
    terms = [EXCHANGE, Onsite("Sz**2", 0.3), Field([0, 0.5, 1]), Gilbert("S", 0.1)]
    return _model(Lattice("honeycomb", [cells // 2, 2], periodic=[False, True]), sites, terms)


def _clusters_and_disorder(cells: int) -> Model:
    """A term on three sites, and coefficients that differ from site to site and from member to member."""
    chirality = Cluster("dot(S_i, cross(S_j, S_k))", "0.2 * xi", sublattices=[0, 0, 0], offsets=[[1], [2]])
    terms = [Disorder("xi"), Vacancies(0.2), EXCHANGE, chirality, Onsite("Sz", 0.4, where="rx < 2")]
    return _model(Lattice("chain", cells), Site(0.5), terms)


def _anharmonic_and_bond_phonons(cells: int) -> Model:
    """A mode that is not Gaussian, and modes that sit on bonds."""
    anharmonic = Phonon("Sz", name="x", coupling=0.2, frequency=1, damping=0.1)
    quartic = Onsite("0.02 * x**4")
    on_bonds = Phonon("dot(S_i, S_j)", shell=1, coupling=0.1, frequency=2, damping=0.2)
    return _model(Lattice("chain", cells), Site(0.5), [EXCHANGE, anharmonic, quartic, on_bonds])


def _time_dependence(cells: int) -> Model:
    """Coefficients that depend on time, as a formula and as a Python function."""
    profile = torch.linspace(0, 1, cells, dtype=torch.float64, device="cpu")
    driven = Phonon("Sz", coupling=0.2, frequency=1, damping=0.1, drive="0.3 * sin(9 * t)")
    rising_field = Onsite("Sx", lambda t: profile * t)
    return _model(Lattice("chain", cells), Site(0.5), [EXCHANGE, driven, rising_field])


def _collective_phonons(cells: int) -> Model:
    """The three kinds of modes that the host moves: plane waves from formulas and from arrays, and global modes."""
    waves = Phonon("Sz", coupling="0.1 * k", frequency="1 + k", damping=0.1)
    band = PhononBands("Sy", coupling=torch.full((cells, 1, 1, 1), 0.1), frequency=1.0, damping=0.05)
    cavity = GlobalPhonons("Sx", coupling=torch.full((1, cells, 1), 0.05), frequency=1.0, damping=0.05)
    return _model(Lattice("chain", cells), Site(0.5), [EXCHANGE, waves, band, cavity])


def _dipoles(cells: int) -> Model:
    """A pair term between all sites, on classical spins."""
    return _model(Lattice("cubic", [cells // 2, 2, 2]), Site(1, mode="classical"), [EXCHANGE, Dipolar()])


def _moving_atoms(cells: int) -> Model:
    """Atoms on springs that modulate the exchange, with a reservoir on a part of the chain."""
    spring = Bond("stretch**2 + 0.1 * stretch * dot(S_i, S_j)", shell=1)
    reservoir = Reservoir(name="left", where="rx < 2", friction=1)
    terms = [Vibrations(mass=1, components="x"), EXCHANGE, spring, reservoir]
    return _model(Lattice("chain", cells), Site(0.5), terms)


# By the name that the selftest prints
MODELS = {
    "the paper's ring": SelftestModel(paper_ring, has_equilibrium=True),
    "quantum noise": SelftestModel(_quantum_noise, has_equilibrium=False),
    "unlike sites, friction": SelftestModel(_unlike_sites, has_equilibrium=True),
    "clusters, disorder": SelftestModel(_clusters_and_disorder, has_equilibrium=True),
    "anharmonic, bond phonons": SelftestModel(_anharmonic_and_bond_phonons, has_equilibrium=True),
    "time dependence": SelftestModel(_time_dependence, has_equilibrium=False),
    "collective phonons": SelftestModel(_collective_phonons, has_equilibrium=True),
    "dipolar forces": SelftestModel(_dipoles, has_equilibrium=True),
    "moving atoms": SelftestModel(_moving_atoms, has_equilibrium=True),
}
