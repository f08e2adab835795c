"""Kinds of site, modes of a spin, clusters, coordinates, positions and disorder, against closed forms."""

import functools

import numpy as np
import pytest
import torch
from helpers import HEISENBERG, final_state, sigmas
from hypothesis import given
from hypothesis import strategies as st

import torchepld as ep
from torchepld.algebra.operators import spin_matrices

UP = ep.Initial(directions=[0, 0, 1])
pytestmark = pytest.mark.filterwarnings("ignore:.*independent samples")


def chain(terms, site=None, size=4, periodic=True, **options):
    return ep.Model(ep.Lattice("chain", size, periodic=periodic), site or ep.Site(0.5), terms, **options)


def start(model, initial=None, **run):
    return ep.Simulation(model, ep.Run(**run), initial, backend="torch", device="cpu")


words = st.lists(st.sampled_from(["Sx", "Sy", "Sz", "Qxy", "Sp"]), min_size=1, max_size=4)


@given(words, st.sampled_from([0.5, 1, 2.5]), st.tuples(*[st.floats(0.1, 1)] * 3))
def test_a_dipole_has_the_expectations_of_a_spin_coherent_state(word, spin, direction):
    operator = " * ".join(word) + " + " + " * ".join(word[::-1]).replace("Sp", "Sm")
    full, dipole = (ep.Site(spin, mode=mode) for mode in ("SU(N)", "dipole"))
    states = [start(chain([], site, 1), ep.Initial(directions=direction)).state for site in (full, dipole)]
    assert dipole.expect(operator, states[1]).item() == pytest.approx(
        full.expect(operator, states[0]).item(), abs=1e-11
    )


@pytest.mark.parametrize(("mode", "factor"), [("dipole", 1 - 1 / 2.6), ("classical", 1)])
def test_a_spin_of_any_length_precesses_about_its_easy_axis(mode, factor):
    model = chain([ep.Onsite("Sz**2", -0.4)], ep.Site(1.3, mode=mode), 1)
    spin = model.expect("S", final_state(model, 100, initial=ep.Initial(directions=[0.6, 0, 0.8])))[0, 0]
    angle = -2 * 0.4 * factor * 1.3 * 0.8
    assert spin.numpy() == pytest.approx(1.3 * np.array([0.6 * np.cos(angle), 0.6 * np.sin(angle), 0.8]), abs=1e-8)


def test_friction_on_a_dipole_is_llg():
    model = chain([ep.Onsite("Sz", -1), ep.Gilbert("S", 0.1)], ep.Site(3.5, mode="dipole"), 1)
    found, alpha = model.expect("Sz", final_state(model, 200, initial=ep.Initial(directions=[1, 0, 0]))).item(), 0.35
    assert found == pytest.approx(3.5 * np.tanh(2 * alpha / (1 + alpha**2)), abs=1e-8)


def test_unequal_spins_precess_about_their_sum_and_the_small_one_is_padded():
    lattice = ep.Lattice(vectors=[[3]], basis=[[0], [0.3]], size=1)
    sites = [ep.Site(1.5, sublattices=[0]), ep.Site(0.5, sublattices=[1])]
    model = ep.Model(lattice, sites, [ep.Bond(HEISENBERG, 0.7, shell=1)])
    simulation = ep.Simulation(model, initial=ep.Initial(directions=[[0.5, 0, 2**0.5], [-1.5, 0, 0]]))
    before = model.expect("S", simulation.state)[0].numpy()
    simulation.advance(100)
    after, total = model.expect("S", simulation.state)[0].numpy(), before.sum(0)  # along z
    angle = 0.7 * total[2]
    assert after[1] == pytest.approx([-0.5 * np.cos(angle), -0.5 * np.sin(angle), 0], abs=1e-8)
    assert after.sum(0) == pytest.approx(total, abs=1e-8) and not simulation.state[0, 1, [2, 3, 6, 7]].any()
    assert simulation._stepper.engine.code.first_places("row") == [0, 8, 12]


def test_ring_exchange_is_the_expectation_of_the_permutation():
    swap = "(2 * dot(S_{}, S_{}) + 0.5)".format
    forward = [swap(*pair) for pair in ("ij", "jk", "kl")]
    ring = ep.Cluster(" * ".join(forward) + " + " + " * ".join(forward[::-1]), offsets=[1, 2, 3])
    simulation = start(chain([ring], periodic=False))
    c = torch.complex(*simulation.state[0].chunk(2, -1)).numpy()
    assert 4 * simulation.energy().item() == pytest.approx(2 * np.prod([c[n - 1].conj() @ c[n] for n in range(4)]).real)


@pytest.mark.parametrize("integrator", ["rk4", "metropolis"])
def test_a_quartic_well_with_a_two_phonon_coupling_has_its_quadrature(integrator):
    terms = [ep.Phonon("Sz", name="x", coupling=0.4, frequency=1, damping=0.5), ep.Gilbert("S", 0.5)]
    model = chain([*terms, ep.Onsite("0.05 * x**4 + 0.3 * x**2 * Sz")], size=64, bath=ep.Bath(0.4))
    run = ep.Run(integrator=integrator, dt=0.04, thermalize=1000, steps=10_000, sample_every=25, ensembles=4)
    table = ep.Simulation(model, run, record=ep.Record(operators={"x2": "x**2", "z": "Sz"})).run().thermodynamics
    x, z = np.meshgrid(np.linspace(-5, 5, 401), (np.arange(400) + 0.5) / 400 - 0.5)

    def misses(quartic):
        weight = np.exp(-(x**2 / 4 + 0.4 * x * z + quartic * x**4 + 0.3 * x**2 * z) / 0.4)
        return max(sigmas(table, name, np.average(f, weights=weight))[0] for name, f in (("x2", x**2), ("z", z)))

    assert misses(0.05) < 4 < misses(0.06)


@pytest.mark.parametrize("operator", ["0.1 * x**3", "-1e-4 * x**4", "0.8 * x**2 * Sz"])
def test_an_energy_without_a_lower_bound_is_warned_of(operator):
    mode = ep.Phonon(name="x", frequency=1)
    with pytest.warns(ep.EpldWarning, match="no lower bound"):
        start(chain([mode, ep.Onsite(operator)]))
    start(chain([mode, ep.Onsite(f"{operator} + 0.01 * x**6")]))  # any warning is an error here


def test_parameters_positions_and_regions_equal_arrays():
    x, bond = np.arange(6.0), functools.partial(ep.Bond, shell=1)
    written = [ep.Onsite("cos(a) * Sx + rx**2 * Sz / a", where="rx < 2 or rx > 4"), bond(f"a * rx * {HEISENBERG}")]
    inside, a = (x < 2) | (x > 4), np.array([[0.5], [2]])
    arrays = [
        ep.Onsite("Sx", np.cos(a) * inside),
        ep.Onsite("Sz", x**2 / a * inside),
        bond(HEISENBERG, a * (x[:5] + 0.5)),
    ]
    models = [chain(terms, size=6, periodic=False, parameters={"a": [0.5, 2]}) for terms in (written, arrays)]
    with pytest.warns(ep.EpldWarning, match="a is not used"):
        expected = final_state(models[1], 5, ep.Run(dt=0.002), backend="torch")
    assert torch.allclose(final_state(models[0], 5, ep.Run(dt=0.002)), expected, rtol=0, atol=1e-13)


def test_a_condition_in_time_is_a_square_pulse():
    model = chain([ep.Onsite("Sx", where="0.2025 < t < 1.2025 and rx < 1")], size=2)
    assert model.expect("Sz", final_state(model, 150, initial=UP))[0] == pytest.approx([np.cos(1) / 2, 0.5], abs=1e-6)


def test_a_dipole_too_short_for_its_anisotropy_is_warned_of():
    with pytest.warns(ep.EpldWarning, match="sign may be reversed"):
        start(chain([ep.Onsite("Sz**2")], ep.Site(0.3, mode="dipole")))


@pytest.mark.parametrize("term", [ep.Onsite("Sz", where="rx < 2"), ep.Onsite("cos(pi * rx) * Sz"), ep.Vacancies(0.5)])
def test_a_magnetic_cell_must_be_a_period_of_the_model(term):
    with pytest.raises(ep.InputError, match=r"modes\.cell.*repeat"):
        ep.linear_modes(chain([ep.Bond(HEISENBERG, -1, shell=1), term], size=8), ep.Modes(q=[0.1], cell=1))


def test_a_users_names_shadow_the_new_ones():
    site = ep.Site(0.5, operators={"Sp": "2 * Sz", "O20": "Sz"})
    model = chain([ep.Onsite("Sp + O20", "rx"), ep.Onsite("ux * Sz")], site, parameters={"rx": 3, "ux": 5})
    assert start(model, UP).energy().item() == pytest.approx(3 * 1.5 + 2.5)


def test_disorder_belongs_to_the_bond_and_the_member():
    def energies(*bonds, members=3, **options):
        terms = [ep.Disorder("xi", seed=4, **options), *bonds]
        return start(
            chain(terms, size=400, bath=ep.Bath("0 * T"), parameters={"T": [1, 2]}), UP, ensembles=members
        ).energy()

    forward, backward = (ep.Bond("4 * Sz_i * Sz_j", f"{sign} * xi", offsets=sign) for sign in (1, -1))
    found, squares = energies(forward), energies(ep.Bond("4 * xi**2 * Sz_i * Sz_j", shell=1), members=50)
    assert (
        torch.equal(found[:3], found[3:]) and len(found.unique()) == 3 and found[0] == energies(forward, members=1)[0]
    )
    assert energies(forward, backward).abs().max() < 1e-15 and len(energies(forward, shared=True).unique()) == 1
    assert abs(squares.mean() - 1) < 4 * (2 / 20_000) ** 0.5 < abs(squares.mean() - 1.1)


def test_a_vacancy_takes_its_bonds_and_its_moment_away():
    model = chain([ep.Vacancies(0.3, seed=1), ep.Bond(f"{HEISENBERG}**2", shell=1)], ep.Site(1), 2000)
    simulation = start(model, UP, ensembles=2)
    occupied = model.expect("Sz", simulation.state)
    assert occupied.unique().tolist() == pytest.approx([0, 1]) and abs(occupied.mean() - 0.7) < 4 * (0.21 / 4000) ** 0.5
    assert simulation.energy() == pytest.approx((occupied * occupied.roll(1, 1)).mean(1))


@pytest.mark.parametrize("integrator", ["rk4", "split"])
def test_a_long_list_of_bonds_is_a_loop_that_does_not_grow(integrator):
    def model(count):
        random, spin = np.random.default_rng(0), spin_matrices(2)
        products = np.array([[np.kron(a, b) for b in spin] for a in spin])
        strengths = [0.1, "J", 0.1, "J * cos(t)", 0.1, random.random(7)]
        terms = [
            ep.Bond(np.tensordot(random.normal(size=(3, 3)), products, 2), strengths[n % 6], offsets=7 * n + 1 + n % 6)
            for n in range(count)
        ]
        return chain(terms, size=7, parameters={"J": [0.1, 0.2]})

    run = ep.Run(dt=0.001, integrator=integrator)
    fused, reference = (final_state(model(60), 2, run, backend=backend) for backend in ("fused", "torch"))
    sizes = [ep.Simulation(model(count), run)._stepper.engine.code.text.count("\n") for count in (60, 240)]
    assert (fused - reference).abs().max() < 1e-13 and sizes[0] == sizes[1]


@pytest.mark.parametrize(
    ("terms", "site", "key"),
    [
        ([ep.Cluster("Sz_i * Sz_j", offsets=[1])], None, "cluster[0].offsets"),
        ([ep.Cluster("Sz_i * Sz_j * Sz_l", offsets=[1, 2])], None, "cluster[0].operator"),
        ([ep.Onsite(np.eye(2))], ep.Site(1, mode="dipole"), "onsite[0].operator"),
        ([ep.Onsite("exp(1j * a) * Sp")], None, "onsite[0].operator"),
        ([ep.Phonon("Sz", name="a", coupling=1, frequency=1)], None, "phonon[0].name"),
        ([ep.Phonon(name="x", frequency=1), ep.Onsite("cos(x)")], None, "onsite[0].operator"),
        ([ep.Vacancies(1.5)], None, "vacancies[0].fraction"),
        ([], [ep.Site(1), ep.Site(0.5)], "site[0].sublattices"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(terms, site, key):
    with pytest.raises(ep.InputError) as error:
        start(chain(terms, site, parameters={"a": [1, 2]}))
    assert error.value.key == key


def test_a_function_is_not_judged_by_its_first_values():
    profile = torch.tensor([0.0, 0, 1, 0], dtype=torch.float64)
    model = chain([ep.Onsite("Sx", lambda t: profile if t > 1 else 0.0)])
    assert model.expect("Sz", final_state(model, 414, initial=UP))[0] == pytest.approx([0.5, 0.5, -0.5, 0.5], abs=1e-3)


def test_a_mode_whose_frequency_starts_at_zero_comes_to_life():
    model = chain([ep.Phonon("Sz", coupling=1, frequency="max(0, t - 0.5)")], size=1)
    assert final_state(model, 100, initial=UP)[0, 0, -1].item() == pytest.approx(-0.25, abs=0.01)


@pytest.mark.parametrize(
    ("strength", "steps"), [("0.01 * cos(400 * t)", 100), ("900 * exp(-((t - 3333.3) / 0.5)**2)", 10**6)]
)
def test_the_safe_dt_sees_a_fast_drive_and_a_late_pulse(strength, steps):
    with pytest.warns(ep.EpldWarning, match="too coarse"):
        start(chain([ep.Onsite("Sx", strength)]), steps=steps)


@pytest.mark.parametrize("unit", [1e-15, 1e12])
def test_a_trajectory_does_not_depend_on_the_unit_of_energy(unit):
    def end(unit):
        terms = [ep.Bond(f"{unit} * {HEISENBERG}", shell=1), ep.Onsite(f"{unit} * x0**4")]
        terms += [ep.Phonon("Q", name="x", coupling=0.3 * unit, frequency=unit, damping=0.1 * unit)]
        return final_state(
            chain(terms, ep.Site(1), bath=ep.Bath(0.2 * unit)), 5, ep.Run(dt=0.002 / unit), backend="torch"
        )

    assert torch.allclose(end(unit), end(1), rtol=0, atol=1e-12)


def test_strong_friction_holds_in_float32():
    model = chain([ep.Bond(HEISENBERG, -1, shell=1), ep.Gilbert("G", 30)], ep.Site(1.5))
    single, double = (final_state(model, 300, ep.Run(dt=0.02), dtype=dtype) for dtype in ("float32", "float64"))
    assert (single - double).abs().max() < 1e-4
    with pytest.warns(ep.EpldWarning, match="float32"):
        ep.Simulation(chain([ep.Onsite("Sz"), ep.Gilbert("S", 1e4)]), initial=UP, dtype="float32", backend="torch")
