"""An ordered magnet in a weak field or anisotropy, which local Monte Carlo moves hardly turn."""

import numpy as np
import pytest
import torch
from helpers import ring
from scipy.integrate import quad

import torchepld as ep
from torchepld.states import annealing

T = 0.02


def magnet(*terms):
    return ep.Model(
        ep.Lattice("bcc", 2),
        ep.Site(1, mode="classical"),
        [ep.Bond(exchange=-1, shell=1), *terms],
        bath=ep.Bath(T),
    )


def thermal_start(model, members, sweeps=200):
    return ep.Simulation(model, ep.Run(ensembles=members), ep.Initial("thermal", sweeps=sweeps), device="cpu").state


@pytest.mark.parametrize(("power", "strength"), [(1, 0.01), (2, 0.015)])
def test_a_thermal_start_has_the_directions_of_one_rigid_spin(power, strength, monkeypatch):
    model = magnet(ep.Onsite(f"Sz**{power}", -strength))

    def moment(order):
        return quad(lambda z: z ** (order * power) * np.exp(8 * strength * z**power / T), -1, 1)[0]

    def miss():
        total = model.expect("S", thermal_start(model, 128)).sum(1)
        found = (total[:, 2] / total.norm(dim=1)).numpy() ** power
        return abs(found.mean() - moment(1) / moment(0)) / (found.std() / len(found) ** 0.5)

    assert miss() < 4
    monkeypatch.setattr(annealing, "TURNINGS", 0)
    assert miss() > 4


HELD = ep.Phonon("S", coupling=0.2, frequency=0.5, name="x"), ep.Onsite("dot(x, x)**2", 1e-6)


@pytest.mark.parametrize(
    ("terms", "energy"),
    [
        ([ep.Onsite("(0.6 * Sx + 0.8 * Sy)**2", 2)], lambda x, y, z: 2 * (0.6 * x + 0.8 * y) ** 2),
        ([ep.Onsite("Sz**2", -1)], lambda x, y, z: -(z**2)),
        ([ep.Onsite("Sx**4 + Sy**4 + Sz**4", -0.5)], lambda x, y, z: -0.5 * (x**4 + y**4 + z**4)),
        (HELD, lambda x, y, z: 0),
    ],
    ids=["easy plane", "easy axis", "cubic", "anharmonic phonons"],
)
def test_a_weak_field_is_felt_beside_stronger_terms(terms, energy, monkeypatch):
    field, members = 0.006, 192
    model = magnet(ep.Onsite("Sz", -field), *terms)
    z, angle = np.meshgrid(np.linspace(-1, 1, 2001)[:-1] + 0.0005, np.arange(600) * np.pi / 300)
    radius = np.sqrt(1 - z * z)
    weight = np.exp(-8 * (energy(radius * np.cos(angle), radius * np.sin(angle), z) - field * z + 1) / T)
    exact = np.average(z, weights=weight)
    error = np.sqrt(np.average((z - exact) ** 2, weights=weight) / members)

    def miss():
        total = model.expect("S", thermal_start(model, members, 100)).sum(1)
        return abs((total[:, 2] / total.norm(dim=1)).mean().item() - exact) / error

    assert miss() < 4
    monkeypatch.setattr(annealing, "TURNINGS", 0)
    assert miss() > 4


def test_wells_behind_a_low_barrier_have_boltzmanns_weights(monkeypatch):
    """Enough sweeps to reach the nearest well, and too few to leave it. Time reversal gives <m> = <m tanh(h m / T)>."""
    terms = [ep.Bond(exchange=-1, shell=1), ep.Onsite("Sz**2", -0.2), ep.Onsite("Sz", -(field := 0.02))]
    model = ep.Model(ep.Lattice("cubic", 3), ep.Site(1, mode="classical"), terms, bath=ep.Bath(hot := 0.5))

    def miss():
        total = model.expect("S", thermal_start(model, 512, 1500)).sum(1)[:, 2].numpy()
        excess = total - total * np.tanh(field * total / hot)
        return abs(excess.mean()) / (excess.std() / len(excess) ** 0.5)

    assert miss() < 4
    monkeypatch.setattr(annealing, "TURNINGS", 0)
    assert miss() > 4


def test_a_start_whose_order_is_held_by_its_phonons_warns():
    with pytest.warns(ep.EpldWarning, match="displaced phonons hold it"):
        thermal_start(magnet(ep.Onsite("Sz", -0.006), HELD[0], ep.Onsite("dot(x, x)**2", 1)), 4, 100)


@pytest.mark.parametrize("anisotropy", [0, 1, -1])
def test_a_turned_member_does_not_depend_on_the_batch(anisotropy):
    phonon = ep.Phonon("Sx", coupling=0.05, frequency=1, name="x"), ep.Onsite("x**4", 0.1)
    model = magnet(ep.Onsite(f"-0.01 * Sz + {anisotropy} * Sy**2"), *phonon)
    assert torch.equal(thermal_start(model, 1, 40)[0], thermal_start(model, 37, 40)[0])


@pytest.mark.parametrize(
    "model",
    [
        magnet(),
        magnet(ep.Onsite("Sz", -3)),
        magnet(ep.Onsite("Sz**2", -3)),
        ring(400, T=2, more=[ep.Onsite("Sz", -0.01)]),
        ring(40, T=1, more=[ep.Onsite("Sz", -0.01), ep.Onsite("Sz**2", -1)]),
    ],
)
def test_an_isotropic_pinned_or_disordered_magnet_is_not_turned(model, monkeypatch):
    state = thermal_start(model, 2)
    monkeypatch.setattr(annealing, "TURNINGS", 0)
    assert torch.equal(state, thermal_start(model, 2))


def short_run(model, initial, **keys):
    run = ep.Run(integrator="metropolis", steps=400, sample_every=10, ensembles=4, **keys)
    return ep.Simulation(model, run, initial).run()


@pytest.mark.parametrize(
    ("more", "initial"),
    [
        ([], ep.Initial(directions=[1, 0, 0])),
        ([ep.Onsite("Sy**2")], ep.Initial(directions=[1, 0, 0])),
        ([ep.Onsite("Sz**2", -1)], ep.Initial(directions=[0, 0, -1])),
        ([], ep.Initial("thermal", sweeps=40)),
    ],
)
def test_a_monte_carlo_run_that_cannot_turn_its_start_warns(more, initial):
    with pytest.warns(ep.EpldWarning, match="too short to turn the order"):
        short_run(magnet(ep.Onsite("Sz", -0.01), *more), initial)


@pytest.mark.parametrize(("hottest", "stuck"), [(1.1 * T, True), (3, False)])
def test_tempering_turns_the_order_only_through_a_hot_point(hottest, stuck, recwarn):
    cold = magnet(ep.Onsite("Sz", -0.01))
    ladder = {"T": np.geomspace(T, hottest, 3)}
    model = ep.Model(cold.lattice, cold.site, cold.terms, bath=ep.Bath("T"), parameters=ladder)
    short_run(model, ep.Initial(directions=[1, 0, 0]), tempering="T")
    assert any("too short to turn" in str(each.message) for each in recwarn) == stuck
