"""Small models that between them have every kind of term, site, value and noise. Each sweeps two temperatures."""

from collections.abc import Callable, Sequence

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


def _model(lattice: Lattice, site: Site | list[Site], terms: Sequence[Term], noise: str = "classical") -> Model:
    return Model(lattice, site, terms, bath=Bath("T", noise=noise), parameters={"T": [0.25, 0.3]})


def paper_ring(cells: int, noise: str = "classical") -> Model:
    phonons = Phonon("Q", coupling=0.5, frequency=0.5, damping=0.1)
    return _model(Lattice("chain", cells), Site(1), [EXCHANGE, phonons], noise)


def _quantum_noise(cells: int) -> Model:
    phonons = Phonon("Sz", coupling=0.3, frequency=1, damping=0.1)
    return _model(Lattice("chain", cells), Site(0.5), [EXCHANGE, phonons], "quantum")


def _unlike_sites(cells: int) -> Model:
    sites = [Site(1, sublattices=[0]), Site(1.3, mode="dipole", sublattices=[1])]
    terms = [EXCHANGE, Onsite("Sz**2", 0.3), Field([0, 0.5, 1]), Gilbert("S", 0.1)]
    return _model(Lattice("honeycomb", [cells // 2, 2], periodic=[False, True]), sites, terms)


def _clusters_and_disorder(cells: int) -> Model:
    chirality = Cluster("dot(S_i, cross(S_j, S_k))", "0.2 * xi", sublattices=[0, 0, 0], offsets=[[1], [2]])
    terms = [Disorder("xi"), Vacancies(0.2), EXCHANGE, chirality, Onsite("Sz", 0.4, where="rx < 2")]
    return _model(Lattice("chain", cells), Site(0.5), terms)


def _anharmonic_and_bond_phonons(cells: int) -> Model:
    named = Phonon("Sz", name="x", coupling=0.2, frequency=1, damping=0.1)
    on_bonds = Phonon("dot(S_i, S_j)", shell=1, coupling=0.1, frequency=2, damping=0.2)
    return _model(Lattice("chain", cells), Site(0.5), [EXCHANGE, named, Onsite("0.02 * x**4"), on_bonds])


def _time_dependence(cells: int) -> Model:
    profile = torch.linspace(0, 1, cells, dtype=torch.float64, device="cpu")
    driven = Phonon("Sz", coupling=0.2, frequency=1, damping=0.1, drive="0.3 * sin(9 * t)")
    return _model(Lattice("chain", cells), Site(0.5), [EXCHANGE, driven, Onsite("Sx", lambda t: profile * t)])


def _collective_phonons(cells: int) -> Model:
    waves = Phonon("Sz", coupling="0.1 * k", frequency="1 + k", damping=0.1)
    band = PhononBands("Sy", coupling=torch.full((cells, 1, 1, 1), 0.1), frequency=1.0, damping=0.05)
    cavity = GlobalPhonons("Sx", coupling=torch.full((1, cells, 1), 0.05), frequency=1.0, damping=0.05)
    return _model(Lattice("chain", cells), Site(0.5), [EXCHANGE, waves, band, cavity])


def _dipoles(cells: int) -> Model:
    return _model(Lattice("cubic", [cells // 2, 2, 2]), Site(1, mode="classical"), [EXCHANGE, Dipolar()])


def _moving_atoms(cells: int) -> Model:
    spring = Bond("stretch**2 + 0.1 * stretch * dot(S_i, S_j)", shell=1)
    terms = [Vibrations(mass=1, components="x"), EXCHANGE, spring, Reservoir(name="left", where="rx < 2", friction=1)]
    return _model(Lattice("chain", cells), Site(0.5), terms)


# By name: the model on so many cells, and whether Monte Carlo can sample it
MODELS: dict[str, tuple[Callable[[int], Model], bool]] = {
    "the paper's ring": (paper_ring, True),
    "quantum noise": (_quantum_noise, False),
    "unlike sites, friction": (_unlike_sites, True),
    "clusters, disorder": (_clusters_and_disorder, True),
    "anharmonic, bond phonons": (_anharmonic_and_bond_phonons, True),
    "time dependence": (_time_dependence, False),
    "collective phonons": (_collective_phonons, True),
    "dipolar forces": (_dipoles, True),
    "moving atoms": (_moving_atoms, True),
}
