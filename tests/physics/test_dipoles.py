"""The dipolar term: its energy, dynamics, equilibrium and modes."""

import shutil

import numpy as np
import pytest
import torch
from oblique_dipoles import BASIS, OBLIQUE, pair_tensor
from random_states import energy, random_state

import torchepld as ep
from torchepld.crystal.dipoles import dipolar_tensor, site_tensor
from torchepld.energy.hamiltonian import Hamiltonian
from torchepld.engines.cpu import convolution
from torchepld.errors import EpldWarning
from torchepld.model.lowering.lowering import lower

G = np.array([[2, 0.3, 0], [-0.1, 1.5, 0.4], [0, 0.2, 2.5]])
SITES = [ep.Site(0.5, sublattices=[0], g=G), ep.Site(1.5, mode="dipole", sublattices=[1], g=1)]
BOUNDARIES = [
    ([3, 2, 2], True),
    ([2, 3, 2], False),
    ([2, 1, 3], [True, False, True]),
    ([[1, 1, 0], [-1, 2, 0], [0, 1, 1]], True),
]


def oblique(size, periodic, *terms, **more):
    lattice = ep.Lattice(vectors=OBLIQUE, basis=BASIS, size=size, periodic=periodic)
    return ep.Model(lattice, SITES, [ep.Dipolar("c"), *terms], **{"parameters": {"c": [1.0, -0.3]}} | more)


def moments(model, state):
    """(..., sites, 3)."""
    g = np.tile([G, np.eye(3)], (model.lattice.cells, 1, 1))
    return -np.einsum("iab,...ib->...ia", g, model.expect("S", state).numpy())


@pytest.mark.parametrize(("size", "periodic"), BOUNDARIES)
def test_the_energy_is_the_sum_over_pairs(size, periodic):
    model = oblique(size, periodic)
    system, positions = lower(model), model.lattice.positions()
    m = moments(model, random_state(system).permute(1, 2, 0))
    tensor = site_tensor(model.lattice) if periodic else pair_tensor(positions - positions[:, None]).swapaxes(1, 2)
    assert np.allclose(energy(system), np.einsum("eia,iajb,ejb->e", m, tensor, m) / 2 * [1, -0.3], rtol=1e-11)


@pytest.mark.parametrize(("size", "periodic"), BOUNDARIES)
def test_the_auxiliary_field_has_the_covariance_that_makes_monte_carlo_exact(size, periodic):
    system = lower(oblique(size, periodic, parameters={"c": -0.7}))
    (term,), values = system.long_range, Hamiltonian(system, system.sweep.select()).values(0)

    def matrix(function, rows):
        units = torch.eye(rows * system.lattice.sites, dtype=torch.float64).unflatten(1, (rows, -1))
        return function(units.movedim(0, 1), values).movedim(1, 0).flatten(1)

    root, kernel = matrix(term.field_noise, 3 * term.noise_draws), matrix(term.field, 3)
    assert torch.allclose(root.T @ root, term.stiffness(values) * torch.eye(len(kernel)) - kernel, atol=1e-10)


def test_the_shape_of_the_sample_sets_kittels_frequency():
    lattice, factors = ep.Lattice("cubic", 1), np.array([0.6, 0.3, 0.1])
    terms = [ep.Dipolar(0.5, np.diag(factors)), ep.Onsite("Sz", -1), ep.Bond(exchange=-1, shell=1)]
    model = ep.Model(lattice, ep.Site(1.5, mode="dipole"), terms)
    found = ep.linear_modes(model, ep.Modes(q=[0, 0, 0]), ep.Initial(directions=[0, 0, 1]))
    assert found["omega"].item() == pytest.approx(np.sqrt(np.prod(1 + 0.5 * 4 * 1.5 * (factors[:2] - factors[2]))))


@pytest.mark.parametrize("size", [[1, 1, 1], [[1, 1, 0], [-1, 2, 0], [0, 0, 1]]])
def test_modes_at_any_q_follow_holstein_and_primakoff(size):
    lattice, q = ep.Lattice(constants=[1.5, 2, 1, 90, 90, 90], size=size), np.array([[0.13, 0.31, 0.22]])
    model = ep.Model(lattice, ep.Site(1, mode="dipole", g=1), [ep.Dipolar(1), ep.Onsite("Sz", -1)])
    found = ep.linear_modes(model, ep.Modes(q=q), ep.Initial(directions=[0, 0, 1]))
    uniform, wave = dipolar_tensor(lattice, np.concatenate([0 * q, q]))[:, 0, :, 0].real
    expected = np.sqrt(np.linalg.det(wave[:2, :2] + (1 - uniform[2, 2]) * np.eye(2)))
    assert found["omega"][found["weight_S"].idxmax()] == pytest.approx(expected)


def pairs_by_hand(lattice, site):
    """The same energy from ordinary bonds, on an open lattice with one site in a cell."""
    offsets = [step - 1 for step in np.indices((3, 3)).reshape(2, -1).T if tuple(step) > (1, 1)]
    tensors = [pair_tensor(np.append(offset @ lattice.vectors, 0)) for offset in offsets]
    return [ep.Bond(exchange=site.g.T @ tensor @ site.g, offsets=[offset]) for offset, tensor in zip(offsets, tensors)]


PLAQUETTE = ep.Lattice(vectors=[[0.7, 0], [0.2, 0.9]], size=2, periodic=False)


@pytest.mark.parametrize(
    ("integrator", "backend", "tolerance"),
    [("rk4", "fused", 1e-11), ("rk4", "torch", 1e-11), ("midpoint", "fused", 1e-11), ("split", "fused", 1e-4)],
)
@pytest.mark.filterwarnings("ignore:.*run.integrator")
def test_the_motion_is_that_under_the_same_bonds_written_out(integrator, backend, tolerance):
    site, states = ep.Site(1, g=G), []
    run = ep.Run(dt=0.01, steps=6, integrator=integrator, ensembles=2)
    for terms, engine in ([ep.Dipolar(1)], backend), (pairs_by_hand(PLAQUETTE, site), "torch"):
        model = ep.Model(PLAQUETTE, site, [*terms, ep.Onsite("Sz**2", 0.3)])
        states.append(model.expect("S", torch.as_tensor(ep.Simulation(model, run, backend=engine).run().state)))
    assert (states[0] - states[1]).abs().max() < tolerance


def test_monte_carlo_gives_the_exact_energy_of_two_dipoles():
    """The moment of one is integrated in closed form, and the other's angle by quadrature."""
    lattice = ep.Lattice("chain", 2, periodic=False)
    model = ep.Model(lattice, ep.Site(1, mode="classical", g=1), [ep.Dipolar(4 * np.pi)], bath=ep.Bath(0.5))
    run = ep.Run(integrator="metropolis", thermalize=50, steps=250, sample_every=1, ensembles=96, seed=3)
    table = ep.Simulation(model, run).run().thermodynamics
    cosine, weights = np.polynomial.legendre.leggauss(40)

    def exact(temperature):
        field = np.sqrt(1 + 3 * cosine**2)
        x = field / temperature
        return -weights @ (field * (np.cosh(x) / x - np.sinh(x) / x**2)) / (weights @ (np.sinh(x) / x)) / 2

    misses = [abs(table["energy"].item() - exact(T)) / table["energy_err"].item() for T in (0.5, 0.55)]
    assert misses[0] < 4 < misses[1]


def test_a_members_field_has_the_same_bits_in_any_batch():
    system = lower(oblique([3, 2, 5], True, parameters={"c": 1}))
    (term,), values = system.long_range, Hamiltonian(system, system.sweep.select()).values(0)
    sources = torch.randn(3, 7, system.lattice.sites, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert torch.equal(term.field(sources, values)[:, 2:3], term.field(sources[:, 2:3], values))


def test_doubtful_input_is_named():
    def lowered(kind, **keys):
        return lower(ep.Model(ep.Lattice(kind, 2), ep.Site(1), [ep.Dipolar(**keys)]))

    with pytest.warns(EpldWarning, match="has its shape already"):
        lowered("square", demagnetization=0.2)
    with pytest.raises(ep.InputError, match="from 0 to 1"):
        lowered("cubic", demagnetization="4 * pi / 3")
    with pytest.raises(ep.InputError, match="one constant for all pairs"):
        lowered("cubic", strength="1 + rx")


@pytest.mark.skipif(not shutil.which("c++"), reason="it needs a C++ compiler")
@pytest.mark.parametrize(
    ("size", "periodic", "sites", "dtype"),
    [
        ([16, 6, 8], True, 1, torch.float64),
        ([7, 3, 5], [True, False, False], 2, torch.float64),
        ([5, 11], [False, True], 1, torch.float32),
    ],
)
def test_the_compiled_convolution_gives_the_field_that_torch_does(size, periodic, sites, dtype, monkeypatch):
    d = len(size)
    lattice = ep.Lattice(vectors=OBLIQUE[:d], basis=BASIS[:sites, :d], size=size, periodic=periodic)
    system = lower(ep.Model(lattice, SITES[:sites], [ep.Dipolar("c")], parameters={"c": [1, -0.3]}))
    (term,), values = system.long_range, Hamiltonian(system, system.sweep.select(), dtype=dtype).values(0)
    sources = torch.randn(3, 2, lattice.sites, dtype=dtype, generator=torch.Generator().manual_seed(0))
    compiled = convolution.Convolution(term, dtype, lambda calls: [call() for call in calls])
    found, expected = compiled(sources.clone(), values), term.field(sources, values)
    assert (found - expected).abs().max() < 100 * torch.finfo(dtype).eps * expected.abs().max()
    monkeypatch.setattr(convolution, "MIN_SITES_FOR_THREADS", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(compiled(sources.clone(), values), found)
