"""One answer to whether a model has an equilibrium, and what its clients make of it."""

import warnings

import numpy as np
import pytest
import torch
from helpers import HEISENBERG, sigmas
from hypothesis import given
from hypothesis import strategies as st

import torchepld as ep
from torchepld.algebra.operators import spin_matrices
from torchepld.energy.equilibrium import NO_EQUILIBRIUM, Equilibrium, Kind
from torchepld.measure.spectrum import statistical_factor
from torchepld.measure.thermodynamics import Estimates
from torchepld.model.lowering.lowering import lower
from torchepld.model.protocol import INTEGRATORS
from torchepld.schemes import SCHEMES
from torchepld.simulation.advice import equilibrium_advice

UP = ep.Initial(directions=[0, 0, 1])
FIELD = ep.Onsite("-Sz")
FERRO = ep.Bond(HEISENBERG, -1, shell=1)
FRICTION = ep.Gilbert("S", 0.5)
ATOMS = [FIELD, ep.Vibrations(mass=1, components="x"), ep.Onsite("0.5 * ux**2 + 0.3 * ux * Sx")]
OWN_SPIN_ONE = ep.Site(dimension=3, operators=dict(zip(["Sx", "Sy", "Sz"], spin_matrices(3))))


def chain(terms, T=0.5, sites=2, site=None, noise="classical", **parameters):
    bath = ep.Bath(T, noise=noise)
    return ep.Model(ep.Lattice("chain", sites), site or ep.Site(0.5), terms, bath=bath, parameters=parameters)


def mode(couples_to, **options):
    return ep.Phonon(couples_to, **({"coupling": 0.3, "frequency": 1, "damping": 0.3} | options))


def reservoir(temperature, **options):
    return ep.Reservoir(**({"friction": 1, "temperature": temperature} | options))


def equilibrium_of(model, ensembles=1):
    return Equilibrium(lower(model, ensembles))


def brief(model, initial=UP, ensembles=2, **options):
    run = ep.Run(dt=0.05, thermalize=4, steps=4, sample_every=2, ensembles=ensembles, **options)
    return ep.Simulation(model, run, initial, backend="torch").run()


def refusal(attempt):
    """The error, or None if the attempt goes through."""
    try:
        attempt()
    except ep.InputError as error:
        return error
    return None


# By name: the terms, the bath's temperature, and the kind and key of the obstacle. The equilibria are at T = x.
TABLE = {
    "friction": ([FIELD, FRICTION], "x", None),
    "friction that changes": ([FIELD, ep.Gilbert("S", "1 + t", where="t > 0.1")], "x", None),
    "damping that changes": ([FIELD, mode(["Sx", "Sy"], damping="0.1 + t")], "x", None),
    "a reservoir at the bath's T": ([*ATOMS, reservoir("x")], "x", None),
    "reservoirs alone": ([*ATOMS, reservoir("x", where="rx < 1"), reservoir("x", where="rx > 0")], 0, None),
    "a reservoir that acts nowhere": ([*ATOMS, reservoir(None), reservoir(3, friction=0)], "x", None),
    "a drive": ([ep.Onsite("Sz", "cos(t)"), FRICTION], "x", (Kind.TIME_DEPENDENCE, "onsite[0].strength")),
    "cooling": ([FIELD, FRICTION], "x / (1 + t)", (Kind.TIME_DEPENDENCE, "bath.temperature")),
    "no heat": ([FIELD, FRICTION], "0 * x", (Kind.ZERO_TEMPERATURE, "bath.temperature")),
    "a gradient": ([FIELD, mode(["Sx", "Sy"])], "x + rx", (Kind.GRADIENT, "bath.temperature")),
    "two reservoirs": ([*ATOMS, reservoir("x"), reservoir(2)], 0, (Kind.RESERVOIR, "reservoir[0].temperature")),
    "a cold bath that damps": ([*ATOMS, reservoir("x"), FRICTION], 0, (Kind.RESERVOIR, "reservoir[0].temperature")),
}


@pytest.mark.filterwarnings("ignore::torchepld.errors.EpldWarning")
@pytest.mark.parametrize("name", TABLE)
def test_all_who_ask_get_the_same_answer(name):
    terms, T, expected = TABLE[name]
    model = chain(terms, T, x=[0.4, 0.5])
    equilibrium = equilibrium_of(model)
    obstacles = equilibrium.obstacles(NO_EQUILIBRIUM)
    results = brief(model)
    advice = equilibrium_advice(equilibrium.system, ep.Run())
    metropolis = refusal(lambda: ep.Simulation(model, ep.Run(integrator="metropolis"), backend="torch"))
    tempering = refusal(lambda: ep.Simulation(model, ep.Run(tempering="x"), backend="torch"))
    reweighting = refusal(lambda: results.reweight(0.45))
    validation = refusal(lambda: ep.validate(model, ep.Run(steps=0)))  # with an equilibrium, it goes on to the steps
    responses = results.thermodynamics["specific_heat"]

    if expected is None:
        assert not obstacles and not metropolis and not tempering and not reweighting
        assert equilibrium.temperature.tolist() == results.thermodynamics["temperature"].tolist() == [0.4, 0.5]
        assert validation.key == "run.steps" and advice.startswith("integrator") and responses.notna().all()
    else:
        obstacle = obstacles[0]
        assert (obstacle.kind, obstacle.key) == expected
        assert metropolis.key == validation.key == refusal(lambda: ep.monte_carlo(model)).key == obstacle.key
        assert obstacle.reason in tempering.message and advice.startswith(f"there is none, since {obstacle.reason}")
        assert reweighting and responses.isna().all()


def test_an_obstacle_holds_only_at_its_own_sweep_points():
    equilibrium = equilibrium_of(chain([FIELD, ep.Gilbert("S", "K")], "0.5 + s * rx", K=[0, 1], s=[0, 1]))
    assert equilibrium.is_blocked([Kind.GRADIENT]).tolist() == [False, True, False, True]
    assert equilibrium.is_blocked([Kind.NO_CONTACT]).tolist() == [True, True, False, False]


def test_the_bath_reaches_the_spins_only_through_an_unbroken_chain_of_couplings():
    modes = [ep.Phonon(name="x", frequency=1, damping=0.3), *(ep.Phonon(name=name, frequency=1) for name in "yz")]
    links = [ep.Onsite("a * x * y"), ep.Onsite("0.1 * y * z"), ep.Onsite("b * z * Sx")]
    equilibrium = equilibrium_of(chain([FIELD, *modes, *links], a=[0, 0.1], b=[0, 0.1]))
    assert equilibrium.has_contact.tolist() == [False, False, False, True]


def test_monte_carlo_samples_at_the_temperature_of_the_reservoirs():
    """An atom in a harmonic well has the energy T, and a spin in no field has none."""
    terms = [ep.Vibrations(mass=1, components="x"), ep.Onsite("0.5 * ux**2"), reservoir(0.3)]
    table = ep.monte_carlo(chain(terms, 0, sites=8), sweeps=400, anneal=40, ensembles=8)
    assert sigmas(table, "total_energy", 0.3).max() < 4 < sigmas(table, "total_energy", 0.25).min()


@pytest.mark.parametrize("phonons", [True, False])
def test_monte_carlo_ignores_a_damping_that_changes(phonons):
    steady, changing = (
        ep.monte_carlo(chain([FIELD, mode("Sx", damping=damping)]), sweeps=40, anneal=20, phonons=phonons)
        for damping in (0.1, "0.1 + t")
    )
    assert steady.equals(changing)


def conserves(model, ensembles=1):
    return equilibrium_of(model, ensembles).is_blocked([Kind.CONSERVED_MOMENT]).tolist()


def two_kinds(terms):
    lattice = ep.Lattice(vectors=[[1]], basis=[[0], [0.5]], size=3)
    return ep.Model(lattice, [ep.Site(0.5, sublattices=[0]), ep.Site(1, sublattices=[1])], terms, bath=ep.Bath(0.5))


XX = ep.Bond("Sx_i * Sx_j", "1 + rx", offsets=[[1]])
CONSERVING = {
    "phonons on Sz": chain([FERRO, mode("Sz")]),
    "plane waves on Sz": chain([FERRO, mode("Sz", frequency="1 + k")], sites=4),
    "friction on Sz": chain([FERRO, FIELD, ep.Gilbert("Sz")]),
    "a slanted axis": chain([FERRO, ep.Onsite("Sx + 2 * Sz"), ep.Gilbert("Sx + 2 * Sz")]),
    "two kinds of site": two_kinds([FERRO, mode("Sz")]),
    "own matrices": chain([FERRO, ep.Gilbert("Sx")], site=OWN_SPIN_ONE),
    "dipoles": chain([FERRO, ep.Onsite("Sx**2"), ep.Onsite("Sy**2"), mode("Sz")], site=ep.Site(2, mode="dipole")),
    "uneven XY bonds": chain([XX, ep.Bond("Sy_i * Sy_j", "1 + rx", offsets=[[1]]), mode("Sz")], sites=4),
    "a staggered total": ep.Model(
        ep.Lattice(vectors=[[1]], basis=[[0], [0.5]], size=2),
        ep.Site(0.5),
        [ep.Bond("Sx_i * Sx_j - Sy_i * Sy_j", shell=1), mode("Sz")],
        bath=ep.Bath(0.5),
    ),
}
NOT_CONSERVING = {
    "friction on S": chain([FERRO, FRICTION]),
    "phonons on Q": chain([FERRO, mode("Q")], site=ep.Site(1)),
    "a transverse field": chain([FERRO, mode("Sz"), ep.Onsite("1e-9 * Sx")]),
    "a field on one kind of site": two_kinds([FERRO, mode("Sz"), ep.Onsite("Sx", sublattices=[1])]),
    "one uneven bond": chain([XX, ep.Bond("Sy_i * Sy_j", "min(1 + rx, 3)", offsets=[[1]]), mode("Sz")], sites=4),
}


@pytest.mark.parametrize("name", [*CONSERVING, *NOT_CONSERVING])
def test_conserved_moments_are_found(name):
    assert conserves((CONSERVING | NOT_CONSERVING)[name]) == [name in CONSERVING]


def test_a_sweep_conserves_a_moment_where_its_bonds_are_isotropic():
    bonds = [ep.Bond("Sx_i * Sx_j", "a", shell=1), ep.Bond("Sy_i * Sy_j", shell=1)]
    assert conserves(chain([*bonds, mode("Sz")], sites=10_000, a=[0, 0.999, 1, 2])) == [False, False, True, False]


@pytest.mark.parametrize(("field", "expected"), [("Sz", True), ("Sx", False)])
def test_one_site_of_a_large_unit_cell_decides_what_is_conserved(field, expected):
    lattice = ep.Lattice(vectors=[[60]], basis=[[n / 60] for n in range(60)], size=2)
    bonds = [ep.Bond(HEISENBERG, shell=1), ep.Gilbert("Sz", sublattices=[0]), ep.Onsite(field, sublattices=[31])]
    assert conserves(ep.Model(lattice, ep.Site(2.5), bonds, bath=ep.Bath(1))) == [expected]


AXIAL = ["Sz", "Sz**2", "Sx**2 + Sy**2"]


@pytest.mark.filterwarnings("ignore::torchepld.errors.EpldWarning")
@given(st.lists(st.sampled_from([*AXIAL, "Sx", "Qxy", "Qzx"]), max_size=3, unique=True), st.booleans())
def test_what_is_called_conserved_stays_constant_in_a_run(operators, by_friction):
    bath = ep.Gilbert("Sz") if by_friction else mode("Sz")
    terms = [FERRO, bath, *(ep.Onsite(operator, 0.4 + 0.3 * n) for n, operator in enumerate(operators))]
    model = chain(terms, sites=3, site=ep.Site(1))
    simulation = ep.Simulation(model, ep.Run(dt=0.002), backend="torch")
    before = model.expect("Sz", simulation.state).sum()
    simulation.advance(3)
    change = abs(model.expect("Sz", simulation.state).sum() - before)
    assert conserves(model) == [bool(change < 1e-7)] == [set(operators) <= set(AXIAL)]


def doubts_conservation(results):
    return any("conserve a total moment" in doubt for doubt in results.doubts)


def test_a_conserved_moment_is_doubted_unless_the_start_or_the_scheme_spreads_it():
    model = CONSERVING["friction on Sz"]
    thermal = ep.Initial("thermal", sweeps=5)
    assert doubts_conservation(brief(model))
    assert doubts_conservation(brief(model, thermal, ensembles=1))
    assert not doubts_conservation(brief(model, thermal))
    assert not doubts_conservation(brief(model, integrator="metropolis"))
    assert not doubts_conservation(brief(NOT_CONSERVING["friction on S"]))
    assert "metropolis" in equilibrium_advice(lower(CONSERVING["phonons on Sz"], 1), ep.Run())


def test_only_a_bath_makes_the_spins_forget_a_pulse():
    terms = [FIELD, ep.Onsite("Sx", "p * max(0, 0.1 - t)"), ep.Gilbert("S", "K")]
    table = brief(chain(terms, K=[0, 1], p=[0, 1]), ep.Initial("thermal", sweeps=5)).thermodynamics
    assert table["susceptibility_x"].isna().tolist() == [False, True, False, False]


def test_a_spin_of_own_matrices_is_told_that_it_stays_short():
    with pytest.warns(ep.EpldWarning, match="shortened length"):
        ep.Simulation(chain([FERRO, FRICTION], site=OWN_SPIN_ONE), backend="torch")


@pytest.mark.filterwarnings("ignore:The samples overlap poorly")
@pytest.mark.parametrize(("field", "friction", "rows"), [("x", 1, 2), (1, "x", 1)])
def test_reweighting_joins_only_points_of_one_hamiltonian(field, friction, rows):
    model = chain([ep.Onsite("Sz", field), ep.Gilbert("S", friction)], "x", x=[0.4, 0.5])
    assert len(brief(model).reweight(0.45)) == rows


@pytest.mark.parametrize(("axis", "is_stuck"), [("h", True), ("T", False)])
def test_swaps_free_the_order_only_towards_a_hotter_point(axis, is_stuck):
    parameters = {"T": [0.002, 3], "h": [0, 0.002]}
    terms = [FERRO, ep.Onsite("-h * Sz")]
    model = ep.Model(ep.Lattice("square", 8), ep.Site(0.5), terms, bath=ep.Bath("T"), parameters=parameters)
    run = ep.Run(integrator="metropolis", tempering=axis, steps=40, sample_every=10)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ep.Simulation(model, run, ep.Initial(directions=[1, 0, 0])).run()
    assert any("turn the order" in str(warning.message) for warning in caught) == is_stuck


def test_monte_carlo_says_when_it_has_too_few_samples():
    with pytest.warns(ep.EpldWarning, match="independent samples.*is called sweeps"):
        ep.monte_carlo(chain([FIELD]), sweeps=20, anneal=20, ensembles=2)


@pytest.mark.parametrize(("noise", "doubted"), [("quantum", [True, True, False]), ("quantum-thermal", [False] * 3)])
def test_zero_point_noise_is_doubted_below_the_level_splitting(noise, doubted):
    temperatures = [0, 0.1, 5]
    doubts = brief(chain([FIELD, mode("Sx")], "x", noise=noise, x=temperatures)).doubts
    assert [any(f"x = {T} " in doubt and "zero-point" in doubt for doubt in doubts) for T in temperatures] == doubted


@given(st.sampled_from(["classical", "quantum", "quantum-thermal"]), st.floats(0.25, 5))
def test_the_quantum_factor_gives_a_harmonic_line_its_bose_weight_under_any_noise(noise, T):
    omega = np.array([-2, -0.3, 0.3, 2])
    thermal = np.abs(omega) / np.expm1(np.abs(omega) / T)
    energy = {"classical": T, "quantum-thermal": thermal, "quantum": thermal + np.abs(omega) / 2}[noise]
    points = [Estimates({"temperature": T}, [], True, False)]
    line = energy / omega
    assert (line * statistical_factor("classical", omega, points, noise)).ravel() == pytest.approx(1)
    assert (line * statistical_factor("quantum", omega, points, noise)).ravel() == pytest.approx(
        1 + 1 / np.expm1(omega / T)
    )


def spectrum_of(model):
    spectrum = ep.Spectrum(omega_max=2, resolution=1)
    return ep.Simulation(model, ep.Run(dt=0.1, steps=200), UP, spectrum=spectrum).run()


def test_a_runs_factor_knows_its_noise_and_its_reservoirs():
    def factor(results):
        return (results.intensity("S", "quantum") / results.spectrum["S"])[0, 0]

    results = spectrum_of(chain([*ATOMS, reservoir(0.5)], 0))
    x = results.spectrum["omega"] / 0.5
    assert factor(results)[x != 0] == pytest.approx(x[x != 0] / -np.expm1(-x[x != 0]))
    results = spectrum_of(chain([FIELD, mode("Sx")], 0.5, noise="quantum"))
    assert factor(results) == pytest.approx(2 / (1 + np.exp(-results.spectrum["omega"] / 0.5)))
    with pytest.warns(ep.EpldWarning, match="factor needs one temperature"):
        factor(spectrum_of(chain([*ATOMS, reservoir(0.5), reservoir(1)], 0)))
    with pytest.warns(ep.EpldWarning, match="factor needs one temperature"):
        factor(spectrum_of(chain([*ATOMS, reservoir("0.5 + max(t - 1, 0)")], 0.5)))


def test_the_temperature_that_the_bath_adopts_leaves_the_motion_alone(monkeypatch):
    model = chain([*ATOMS, reservoir(0.5)], 0)
    adopted = brief(model).state
    monkeypatch.setattr("torchepld.model.model.adopt_reservoir_temperature", lambda system: system)
    assert torch.equal(brief(model).state, adopted)


def test_a_run_that_began_by_recording_the_idle_baths_temperature_goes_on_so(tmp_path, monkeypatch):
    def run(steps):
        protocol = ep.Run(dt=0.05, steps=steps, sample_every=2)
        return ep.Simulation(chain([*ATOMS, reservoir(0.5)], 0), protocol, UP, backend="torch").run(tmp_path)

    with monkeypatch.context() as patch:
        patch.setattr("torchepld.model.model.adopt_reservoir_temperature", lambda system: system)
        run(4)
    assert run(8).thermodynamics["temperature"][0] == 0


def test_every_scheme_declares_its_traits():
    system = lower(chain([FERRO]), 1)
    assert list(SCHEMES) == list(INTEGRATORS)
    for name, traits in INTEGRATORS.items():
        assert SCHEMES[name](system, 0.1).rejects_moves == traits.monte_carlo
