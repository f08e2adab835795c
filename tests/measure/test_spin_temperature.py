"""The temperature that the electrons' configuration shows, for every kind of site and of energy."""

import numpy as np
import pytest
import torch
from helpers import HEISENBERG, ring, sigmas

import torchepld as ep
from torchepld.energy.hamiltonian import Hamiltonian
from torchepld.measure.averages import SPIN_TEMPERATURE
from torchepld.measure.observables import Observables
from torchepld.model.lowering.lowering import lower
from torchepld.model.terms.dipolar import Dipolar
from torchepld.model.terms.disorder import Vacancies

TWO_SITES = {"vectors": [[1]], "basis": [[0], [0.4]]}
DIPOLE = ep.Site(1.5, mode="dipole")
MODELS = {
    "the paper's ring": ring(3),
    "a site that is its own neighbour": ring(1),
    "anisotropic dipoles with open ends": ep.Model(
        ep.Lattice("chain", 3, periodic=False),
        DIPOLE,
        [ep.Bond(f"{HEISENBERG}**2 + Sz_i**2", offsets=[[1]]), ep.Onsite("Sx**3 + Sy**2")],
    ),
    "mixed sites and a phonon": ep.Model(
        ep.Lattice(size=2, **TWO_SITES),
        [ep.Site(1, sublattices=[0]), ep.Site(2.5, mode="classical", sublattices=[1])],
        [ep.Bond(HEISENBERG, shell=1), ep.Phonon(name="x", frequency=1), ep.Onsite("x**2 * Sz**2")],
    ),
    "plane waves": ep.Model(ep.Lattice("chain", 3), DIPOLE, [ep.Phonon("Qxy", coupling=0.3, frequency="1 + k")]),
    "dipolar fields and vacancies": ep.Model(
        ep.Lattice("square", 2), DIPOLE, [Dipolar(), ep.Onsite("Sz"), Vacancies(0.3, seed=1, shared=True)]
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore:.*.*the operator changes when i and j swap")
def test_the_sums_are_the_gradient_and_the_laplacian_on_the_sphere(name):
    """The energy of c / |c| is constant along rays and phases, so its flat derivatives are four times those wanted."""
    system = lower(MODELS[name])
    hamiltonian, sites, size = (
        Hamiltonian(system, system.sweep.select()),
        system.lattice.sites,
        system.layout.amplitude_count,
    )
    used = torch.tensor([[system.has(b, each) for b in system.sublattices] for each in system.layout.components])
    used = used.repeat(1, system.lattice.cells)[:, None]
    y = torch.randn(system.params, 1, sites, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) * used
    y[:size] /= y[:size].norm(dim=0)
    values = hamiltonian.values(0)

    def energy(c):
        c = c * used[:size]
        return hamiltonian.total(torch.cat([c / c.norm(dim=0), y[size:]]), values).sum()

    gradient = torch.autograd.functional.jacobian(energy, y[:size])
    laplacian = torch.autograd.functional.hessian(energy, y[:size]).view(size * sites, -1).trace()
    found = Observables(hamiltonian, ep.Record()).measure(y.permute(1, 2, 0)[None], np.zeros(1), list(SPIN_TEMPERATURE))
    assert (4 * sites * found[0, 0]).tolist() == pytest.approx(
        [gradient.square().sum().item(), laplacian.item()], rel=1e-9
    )


def test_the_electrons_take_the_baths_temperature_through_the_phonons():
    run = ep.Run(integrator="split", dt=1, thermalize=1000, steps=40_000, sample_every=10, ensembles=16)
    results = ep.Simulation(ring(T="heat", heat=[0.05, 0.3]), run).run()
    for table in (results.thermodynamics, results.reweight([0.048, 0.32])):
        assert (0.03 * table["temperature"] > 8 * table["spin_temperature_err"]).all()  # long enough to tell
        assert sigmas(table, "spin_temperature", table["temperature"]).max() < 4
        assert sigmas(table, "spin_temperature", 1.03 * table["temperature"]).min() > 4


def test_a_spin_at_an_angle_has_its_temperature_without_any_bath():
    model, start = (
        ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), [ep.Onsite("Sz", -2)]),
        ep.Initial(directions=[3, 0, 4]),
    )
    table = ep.Simulation(model, initial=start, backend="torch").run().thermodynamics
    assert table["spin_temperature"][0] == pytest.approx(2 * 0.6**2 / (4 * 0.8))  # B sin^2 / 4 cos


def test_stored_dipoles_know_their_kind_of_site_and_the_vacancies():
    sites = [ep.Site(1, sublattices=[0]), ep.Site(3.7, mode="dipole", sublattices=[1])]
    terms = [ep.Bond(HEISENBERG, shell=1), ep.Phonon(name="x", frequency=1), Vacancies(0.4)]
    model, record = ep.Model(ep.Lattice(size=6, **TWO_SITES), sites, terms), ep.Record(snapshots=1, operators=["x**2"])
    start = ep.Initial(directions=[0, 0.6, 0.8])
    results = ep.Simulation(model, ep.Run(ensembles=3), start, record, backend="torch").run()
    dipoles = results._dipoles(results.state.numpy(), members=slice(None))
    assert set(np.linalg.norm(dipoles, axis=-1).round(9).ravel()) == {0, 1, 3.7}
    assert dipoles.mean(1) == pytest.approx(results.series[["Sx", "Sy", "Sz"]].to_numpy())
    assert np.array_equal(results._dipoles(results.snapshots["state"][:, 2], members=2)[0], dipoles[2])
    assert "snapshots" in ep.draw(results)
