"""The thermodynamics table: responses against closed forms, empty where they mean nothing, and doubted where due."""

import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import DATA, HEISENBERG, ring, sigmas
from hypothesis import given
from hypothesis import strategies as st

import torchepld as ep
from torchepld.cli.summary import summary, with_error
from torchepld.measure.averages import Averages, Conditions, read_histograms
from torchepld.measure.errorbars import Weights, standard_error
from torchepld.measure.histograms import count_stretches
from torchepld.measure.reweighting import Reweighting
from torchepld.measure.thermodynamics import estimate
from torchepld.results.checkpoint import Checkpoint
from torchepld.results.results import Results
from torchepld.simulation.damping import mean_friction

SHORT_RUN = pytest.mark.filterwarnings("ignore:.*(independent samples|not equilibrated|more such doubts)")
RESPONSES = ["specific_heat", "susceptibility", "dE_dT", "susceptibility_x", "susceptibility_y", "susceptibility_z"]
UP = ep.Initial(directions=[0, 0, 1])


def free_spins(sites=1, field=-1.0, friction=1.0, T=0.25, more=(), **parameters):
    terms = [ep.Onsite("Sz", field), ep.Gilbert("S", friction), *more]
    return ep.Model(ep.Lattice("chain", sites), ep.Site(0.5), terms, bath=ep.Bath(T), parameters=parameters)


def two_spins_in_a_field(temperature):
    """By quadrature over both polar angles and the angle between the azimuths, for H = -Sz - Sz'."""
    z, weights = np.polynomial.legendre.leggauss(60)
    first, second, angle = np.meshgrid(z, z, (np.arange(200) + 0.5) * np.pi / 200, indexing="ij")
    weight = np.exp((first + second) / 2 / temperature) * np.outer(weights, weights)[..., None]
    square = (1 + first * second + np.sqrt((1 - first**2) * (1 - second**2)) * np.cos(angle)) / 8
    along = (first + second) / 4

    def mean(x):
        return (weight * x).sum() / weight.sum()

    return {
        "magnetization": mean(square**0.5),
        "susceptibility": 2 * (mean(square) - mean(square**0.5) ** 2) / temperature,
        "susceptibility_x": mean(square - along**2) / temperature,
        "susceptibility_y": mean(square - along**2) / temperature,
        "susceptibility_z": 2 * (mean(along**2) - mean(along) ** 2) / temperature,
        "binder": 1 - mean(square**2) / 3 / mean(square) ** 2,
    }


def test_susceptibilities_and_the_binder_cumulant_match_a_quadrature():
    run = ep.Run(dt=0.02, thermalize=1000, steps=100_000, sample_every=50, ensembles=32)
    results = ep.Simulation(free_spins(2), run).run()
    for table, temperature in ((results.thermodynamics, 0.25), (results.reweight(0.22), 0.22)):
        right, wrong = two_spins_in_a_field(temperature), two_spins_in_a_field(1.25 * temperature)
        for name in right:
            assert sigmas(table, name, right[name]) < 4, name
        for name in ("susceptibility", "susceptibility_x", "binder"):
            assert sigmas(table, name, wrong[name]) > 4, name


def test_disorder_between_members_is_not_heat():
    exchange = -1 + 0.2 * torch.randn(8, 7, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    terms = [ep.Bond(HEISENBERG, exchange, shell=1), ep.Gilbert("S", 1.0)]
    model = ep.Model(ep.Lattice("chain", 8, periodic=False), ep.Site(0.5), terms, bath=ep.Bath(0.02))
    results = ep.Simulation(model, ep.Run(dt=0.05, thermalize=10_000, steps=100_000, ensembles=8), UP).run()
    for table, temperature in ((results.thermodynamics, 0.02), (results.reweight(0.018), 0.018)):
        x = exchange.abs().numpy() / 4 / temperature
        fisher = (1 - (x / np.sinh(x)) ** 2).sum(1).mean() / 8
        assert sigmas(table, "specific_heat", fisher) < 4 < sigmas(table, "specific_heat", 1.2 * fisher)


def averages_of(energies, members_differ=False, pieces=()):
    """What is stored of (samples, members) total energies at T = 1."""
    members = energies.shape[1]
    no = np.zeros(members, bool)
    conditions = Conditions(~no, ~no, np.zeros(members), no, True, members_differ, lambda steps, frames: no)
    names = ["temperature", "energy", "total_energy"]
    averages = Averages(
        0, 1, members, names, lambda frames, steps: frames, conditions, count_stretches(members, members)
    )
    for piece in np.split(np.stack([np.ones_like(energies), energies, energies], -1), pieces):
        if len(piece):
            averages.take(np.arange(len(piece)), piece)
    return averages.save()


def test_many_short_disordered_members_have_no_bias():
    random = np.random.default_rng(0)
    energies = random.normal(size=(8, 2000)) + 30 * random.normal(size=2000)
    row = estimate(averages_of(energies, members_differ=True), slice(None), 1).columns
    assert abs(row["specific_heat"] - 1) < 4 * row["specific_heat_err"] < 1 / 8  # the plain variance is 7 / 8


@given(st.lists(st.integers(0, 300), max_size=6), st.integers(1, 5), st.floats(-30, 30))
def test_histograms_do_not_depend_on_how_samples_arrive(cuts, members, exponent):
    energies = 10**exponent * np.random.default_rng(0).standard_cauchy((300, members))
    whole, pieces = averages_of(energies), averages_of(energies, pieces=sorted(cuts))
    assert all(np.array_equal(whole.arrays[key], pieces.arrays[key]) for key in whole.arrays)
    assert whole.arrays["histograms"][..., 0].sum((1, 2)) == pytest.approx(300)


@pytest.mark.parametrize("members", [1, 40])
def test_reweighted_errors_match_the_scatter_and_the_grid_adds_no_bias(members):
    rows, direct = [], []
    for seed in range(100):
        energies = np.random.default_rng(seed).gamma(10, size=(2400 // members, members))  # ten oscillators
        rows.append(Reweighting(averages_of(energies), slice(None), 1, 1.0).columns(0.85))
        direct.append(np.average(energies, weights=np.exp((1 - 1 / 0.85) * energies)))
    table = pd.DataFrame(rows)
    assert (table["energy"] - direct).abs().max() < table["energy"].std() / 5
    # Geyer's rule errs on the safe side for few stretches, by a factor that independent normals show.
    shape = members, Weights.of(read_histograms(averages_of(energies), slice(None)).blocks).full
    normals = np.random.default_rng(0).normal(size=(300, *shape))
    caution = np.sqrt(np.mean([standard_error(series) ** 2 for series in normals]) * np.prod(shape))
    assert caution < 1.2
    for name, exact in (("energy", 8.5), ("specific_heat", 10)):
        assert abs(table[name].mean() - exact) < 4 * table[name].std() / 10
        ratio = np.sqrt((table[f"{name}_err"] ** 2).mean()) / table[name].std()
        assert ratio == pytest.approx(caution, abs=4 / np.sqrt(200))


def test_reweighting_gives_the_exact_ring_between_the_sampled_temperatures():
    model = ring(4, g="x", T="heat", x=[0.4, 0.5], heat=[0.2, 0.3])
    results = ep.Simulation(
        model, ep.Run(integrator="split", dt=1, thermalize=500, steps=4000, sample_every=4, ensembles=16)
    ).run()
    targets = [0.18, 0.22, 0.27]
    table, exact = results.reweight(targets), ep.exact_ring(targets, sites=4, g=[0.4, 0.5])
    assert table["sampled_temperature"].tolist() == [0.2, 0.2, 0.3] * 2 and table["x"].tolist() == exact["g"].tolist()
    for name in ("energy", "total_energy", "specific_heat", "dE_dT"):
        assert sigmas(table, name, exact[name]).max() < 4
    unweighted = ep.exact_ring([0.2, 0.2, 0.3], sites=4, g=[0.4, 0.5])
    assert sigmas(table, "energy", unweighted["energy"]).min() > 4
    same = results.reweight(0.2)
    for name in ("energy", "specific_heat", "binder"):
        assert same[name].tolist() == pytest.approx(results.thermodynamics[name][::2].tolist(), rel=1e-9)
    with pytest.warns(ep.EpldWarning, match="overlap poorly with x = 0.4, T = 1"):
        results.reweight(1)
    with pytest.raises(ep.InputError, match="not positive"):
        results.reweight([0.2, 0])


def brief(model, initial=UP, ensembles=2):
    run = ep.Run(dt=0.1, thermalize=10, steps=20, sample_every=10, ensembles=ensembles)
    return ep.Simulation(model, run, initial, backend="torch").run()


def quantum_phonon():
    phonon = ep.Phonon("Sx", coupling=0.3, frequency=1, damping=0.3)
    return ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), [phonon], bath=ep.Bath(0.3, noise="quantum-thermal"))


@SHORT_RUN
@pytest.mark.filterwarnings("ignore:.*nothing couples the electrons")
@pytest.mark.parametrize(
    "model",
    [
        free_spins(T=0.0),
        free_spins(T="0.3 - 0.01 * t"),
        free_spins(T="0.3 + 0.1 * sin(2 * pi * t)"),  # the same at every sample
        free_spins(2, T=np.array([0.2, 0.4])),
        free_spins(T=np.array([[0.2], [0.4]])),
        free_spins(field="cos(2 * pi * t)"),
        free_spins(field=lambda t: 2.0 if 1.45 < t < 1.55 else 1.0),
        free_spins(more=[ep.ExtraEnergy(lambda y, t: np.sin(2 * np.pi * t) * y[:, 0, ::2].square().sum(-1))]),
        free_spins(friction=0),
        quantum_phonon(),
    ],
)
def test_responses_are_empty_where_they_mean_nothing(model):
    results = brief(model)
    assert results.thermodynamics[RESPONSES].isna().all(axis=None)
    assert results.thermodynamics["energy"].notna().all()
    with pytest.raises(ep.InputError, match="no Boltzmann weight"):
        results.reweight(0.3)


@SHORT_RUN
@pytest.mark.parametrize(
    ("model", "initial"),
    [
        (free_spins(T=lambda t: 1.0 if t < 0.5 else 0.3), UP),
        (free_spins(field="1 + exp(-(10 * t)**2)", friction="1 + t"), UP),
        (free_spins(more=[ep.ExtraEnergy(lambda y, t: y[:, 0, ::2].square().sum(-1))]), UP),
        (free_spins(friction=0), ep.Initial("thermal", sweeps=5)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*run.dt")
def test_responses_stay_where_the_samples_are_in_equilibrium(model, initial):
    assert brief(model, initial).thermodynamics[RESPONSES].notna().all(axis=None)


@SHORT_RUN
def test_a_drive_empties_only_its_own_sweep_point():
    table = brief(free_spins(field="1 + a * sin(t)", a=[0, 0.1])).thermodynamics
    assert table["specific_heat"].isna().tolist() == [False, True]


def test_weak_damping_is_doubted_from_the_model():
    model = ring(4, g=0.3, gamma="rate", T=0.3, rate=[1e-3] * 12 + [0.3])
    with pytest.warns(ep.EpldWarning):
        results = ep.Simulation(model, ep.Run(dt=0.04, thermalize=5000, steps=60_000, sample_every=20)).run()
    assert sum("rate = 0.001" in doubt and "independent samples" in doubt for doubt in results.doubts) == 12
    assert sum("rate = 0.001" in doubt and "not equilibrated" in doubt for doubt in results.doubts) == 12
    assert not any("rate = 0.3" in doubt for doubt in results.doubts)


@pytest.mark.parametrize("other", [0.3, 0.6])
def test_reservoirs_are_doubted_by_their_friction_and_empty_the_responses_if_they_differ(other):
    reservoirs = [
        ep.Reservoir(name="a", where="rx < 0.5", friction=1e-3),
        ep.Reservoir(name="b", where="rx > 0.5", friction=1e-3, temperature=other),
    ]
    model = free_spins(2, T=0.3, more=[ep.Vibrations(mass=1, components="x"), ep.Onsite("ux**2"), *reservoirs])
    with pytest.warns(ep.EpldWarning):
        results = ep.Simulation(model, ep.Run(dt=0.1, steps=10, sample_every=5), UP, backend="torch").run()
    assert results._parts["averages"].arrays["relaxation"][0] == pytest.approx(1000 / 0.5)
    assert "not equilibrated" in results.doubts[0] and "heat_b" in summary(results)
    assert results.thermodynamics["specific_heat"].isna()[0] == (other != 0.3)


def test_the_relaxation_time_under_friction_is_that_of_the_samples():
    run = ep.Run(dt=0.1, thermalize=20_000, steps=200_000, sample_every=20, ensembles=16)
    results = ep.Simulation(free_spins(friction=0.01, T=0.1), run, UP).run()
    measured = 16 * 10_000 / results.thermodynamics["effective_samples"][0] / 2
    assert 0.3 * measured < results._parts["averages"].arrays["relaxation"][0] < 1.2 * measured


@given(st.floats(0.1, 10), st.floats(0.05, 10), st.floats(0.1, 10))
def test_a_modes_mean_friction_is_the_integral_of_its_response(w, gamma, band):
    omega, z = (np.arange(20_000) + 0.5) * band / 20_000, 1 + 1j * gamma / w
    response = 1 / (w - z * omega) + 1 / (w + z.conjugate() * omega)
    assert mean_friction(2.0, w, gamma, band) == pytest.approx(4 * (response.imag / omega).mean(), rel=1e-3)


@SHORT_RUN
def test_float32_says_when_the_heat_is_below_its_rounding():
    run = ep.Run()
    with pytest.warns(ep.EpldWarning, match="float32"):
        results = ep.Simulation(free_spins(T=1e-8), run, UP, dtype="float32", backend="torch").run()
    assert "float32" in results.doubts[0]
    for model, dtype in ((free_spins(T=1e-8), "float64"), (free_spins(field=-1e-7, T=1e-8), "float32")):
        assert "float32" not in "".join(ep.Simulation(model, run, UP, dtype=dtype, backend="torch").run().doubts)


@pytest.mark.parametrize("unit", [2.0**-70, 2.0**40])
def test_no_column_or_doubt_depends_on_the_unit_of_energy(unit):
    def results(unit):
        run = ep.Run(dt=0.05 / unit, steps=400, sample_every=4, ensembles=64)
        with pytest.warns(ep.EpldWarning, match="still drift"):
            return ep.Simulation(free_spins(field=unit, T=0.05 * unit, friction=0.3), run, UP).run()

    plain, scaled = results(1.0), results(unit)
    assert plain.doubts == scaled.doubts
    for name, power in (("energy", 1), ("specific_heat_err", 0), ("susceptibility_z", -1), ("effective_samples", 0)):
        assert scaled.thermodynamics[name][0] / unit**power == pytest.approx(plain.thermodynamics[name][0], rel=1e-6)


@pytest.mark.parametrize("unit", [1, 1e-22])
def test_extrapolate_keeps_other_axes_apart(unit):
    def exact(g):
        values = {"J": [unit, 2 * unit], "g": unit * np.array(g), "w": 0.5 * unit}
        return ep.exact_ring([0.2 * unit, 0.5 * unit], **values).assign(energy_err=1e-4 * unit)

    found = ep.extrapolate(exact([0.05, 0.1, 0.15, 0.2]), exact([0]))
    assert list(found)[:2] == ["J", "temperature"] and len(found) == 4
    assert (found["energy_difference"].abs() < 1e-5 * unit).all()
    assert (found["energy"] / unit).tolist() == pytest.approx((exact([0])["energy"] / unit).tolist(), abs=1e-5)
    with pytest.raises(ep.InputError, match="several values of J"):
        ep.extrapolate(exact([0.05, 0.1]).query("J == J.min()").drop(columns="J"), exact([0]))


@SHORT_RUN
def test_a_ranks_share_is_labelled_with_its_own_parameters():
    whole = brief(free_spins(field="h", h=[1, 2, 3]), ensembles=2)
    checkpoint = Checkpoint(whole._header, whole._parts).select(slice(3, 6))
    share = Results(checkpoint)
    pd.testing.assert_frame_equal(share.series, whole.series.tail(len(share.series)).reset_index(drop=True))
    assert share.thermodynamics["h"].tolist() == [2, 3]
    assert share.thermodynamics.iloc[-1].equals(whole.thermodynamics.iloc[-1])
    assert all("h = 1" not in doubt for doubt in share.doubts)


@pytest.mark.parametrize(
    "operators", [{"S": "S", "S_0": "Sz**2"}, {"S_0": "Sz", "S": "S"}, {"Sx": "Sy"}, {"S_q0": "Sz"}, {"energy": "Sz"}]
)
def test_no_recorded_name_overwrites_another(operators):
    with pytest.raises(ep.InputError, match="taken by another column"):
        ep.Simulation(ring(2), record=ep.Record(operators=operators, q=[[0]]), backend="torch")


@SHORT_RUN
def test_an_operator_keeps_a_name_that_became_a_column_later():
    record = ep.Record(operators={"binder": "Sz", "Sz": "Sz"})
    table = ep.Simulation(free_spins(), ep.Run(), UP, record, backend="torch").run().thermodynamics
    assert table["binder"][0] == table["Sz"][0] > 0


@SHORT_RUN
def test_a_run_of_format_1_resumes_with_the_new_columns_empty(tmp_path):
    folder = shutil.copytree(DATA / "format1", tmp_path / "stored")
    resumed, fresh = (
        ep.Simulation.from_file(folder / "run.toml", {"run.steps": 260}).run(out).thermodynamics
        for out in (folder, None)
    )
    assert list(resumed) == list(fresh) and resumed["binder"].isna().all() and fresh["binder"].notna().all()
    assert resumed["Qxy"][0] == pytest.approx(fresh["Qxy"][0], abs=1e-5)


@given(st.floats(-1, 1), st.floats(1e-6, 10), st.integers(-30, 30))
def test_a_value_with_its_error_reads_back(value, error, exponent):
    value, error = value * 10.0**exponent, error * 10.0**exponent
    digits, bracket, power = with_error(value, error).replace("(", ")").split(")")
    last = float("1" + power) / 10 ** len(digits.partition(".")[2])
    assert abs(float(digits + power) - value) <= 0.51 * last and abs(int(bracket) * last - error) <= 0.51 * last
    assert 2 <= int(bracket) <= 20


@SHORT_RUN
@pytest.mark.parametrize("temperature", [0.0, 0.25])
def test_the_summary_fits_a_terminal(temperature):
    model = free_spins(field="first_parameter * b", T=temperature, first_parameter=[1 / 3, 1e-9], b=list(range(1, 31)))
    record = ep.Record(operators={f"operator_{n}": "Sz" for n in range(12)})
    lines = summary(ep.Simulation(model, ep.Run(steps=4, sample_every=2), UP, record, backend="torch").run()).split(
        "\n"
    )
    assert max(map(len, lines)) <= 100 and len(lines) == 43
    assert lines[0].split()[:2] == ["first_parameter", "b"] and "energy" in lines[0]
    assert ("(" in lines[1]) == (temperature > 0)


def test_disordered_members_without_a_bath_have_no_binder_cumulant():
    terms = [ep.Bond("dot(S_i, S_j)", "1 + 0.3 * xi", shell=1), ep.Disorder("xi")]
    model = ep.Model(ep.Lattice("chain", 6), ep.Site(0.5), terms)
    table = ep.Simulation(model, ep.Run(steps=40, sample_every=10, ensembles=3), device="cpu").run().thermodynamics
    assert table["binder"].isna().all() and table["spin_temperature"].notna().all()


def test_sites_that_no_bath_reaches_are_doubted():
    terms = [ep.Onsite("Sz", -1), ep.Gilbert("S", 1, where="rx < 1")]
    model = ep.Model(ep.Lattice("chain", 4), ep.Site(0.5), terms, bath=ep.Bath(0.2))
    run = ep.Run(dt=0.05, thermalize=1000, steps=2000, sample_every=20, ensembles=512)
    with pytest.warns(ep.EpldWarning, match="spin_temperature is far"):
        ep.Simulation(model, run, device="cpu").run()


def test_monte_carlo_and_ground_states_warn_of_an_energy_with_no_lower_bound():
    terms = [ep.Phonon(name="x", frequency=1), ep.Onsite("0.01 * x**3 - Sz")]
    model = ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), terms, bath=ep.Bath(0.5))
    for work in (ep.ground_state, ep.monte_carlo):
        with pytest.raises(ep.EpldWarning, match="no lower bound"):  # the tests' settings make it an error
            work(model)
