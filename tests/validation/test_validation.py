"""The validation passes what is right, and fails what is wrong."""

import dataclasses
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from helpers import HEISENBERG, RING_FILE, command, ring

import torchepld as ep
from torchepld.energy import bath
from torchepld.energy.coefficient import Coefficient
from torchepld.energy.phonons.modes import Oscillators
from torchepld.validation import comparisons, fokker_planck

RUN, QUICK = ep.Run(dt=0.02, thermalize=4000, steps=12_000, sample_every=50, seed=1), ep.Initial(sweeps=200)


def failures(model, run=RUN, **options):
    table = ep.validate(model, run, QUICK, **options).table
    return set(table["check"][~table["passed"]])


def test_a_right_run_passes(device):
    assert failures(ring(T=0.3, gamma=0.25), device=device) == set()


def test_five_percent_too_much_noise_variance_fails(monkeypatch):
    white = bath.white
    monkeypatch.setattr(bath, "white", lambda temperature: dataclasses.replace(white(temperature), direct=1.05**0.5))
    assert {"phonon variance", "phonon histogram"} <= failures(ring(T=0.3, gamma=0.25))


@pytest.mark.parametrize("noise_keeps_it", [True, False])
def test_a_damping_without_its_z_squared_fails(monkeypatch, noise_keeps_it):
    """At gamma / w = 0.5. Dropped from the noise as well, it only rescales the phonon's time, which W(t) shows."""
    power = 2 if noise_keeps_it else 1
    mobility = cached_property(
        lambda modes: (
            Coefficient.derive(lambda damping_ratio: -damping_ratio, modes.damping_ratio),
            Coefficient.constant(-1),
        )
    )
    gain = cached_property(
        lambda modes: Coefficient.derive(lambda x: (x / (1 + x**2) ** power).sqrt(), modes.damping_ratio)
    )
    for name, wrong in (("mobility", mobility), ("noise_gain", gain)):
        wrong.__set_name__(Oscillators, name)
        monkeypatch.setattr(Oscillators, name, wrong)
    if noise_keeps_it:
        assert {"phonon variance", "energy histogram", "mean energy"} <= failures(ring(T=0.3, gamma=0.25))
    assert not comparisons.make_report(fokker_planck.displaced_phonon(0.5)).passed


def test_a_far_too_large_step_fails():
    assert "energy histogram" in failures(ring(T=0.3, gamma=0.25), dataclasses.replace(RUN, dt=0.5))


def test_the_tests_are_calibrated_on_correlated_members():
    random, alarms = np.random.default_rng(0), []

    def members(scale=1.0):
        return (random.gamma(5, scale, (48, 8)) + random.gamma(15, scale, (48, 8))).repeat(20, 1)

    for _ in range(300):
        checks = (
            comparisons.compare_samples("", "", members(), members()),
            comparisons.compare_slope("", members(), members(1.25), 0.2),
        )
        alarms.append([check.p_value < 0.05 for check in checks])
    assert (np.mean(alarms, 0) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 300)).all()
    assert comparisons.compare_slope("", members(), members(1.25), 0.4).p_value < 1e-3


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (ring(), "T = 0"),
        (ring(T=0.2, gamma=0), "no damping"),
        (ring(T=0.2, g=0), "no coupling"),
        (ring(T=0.2, more=[ep.Onsite("Sz", "sin(t)")]), "drive"),
        (ring(T=0.2, noise="quantum"), "quantum"),
    ],
)
def test_where_boltzmann_does_not_apply_it_says_so(model, reason):
    with pytest.raises(ep.InputError, match=f"does not apply.*{reason}"):
        ep.validate(model, RUN)


def test_the_command_writes_its_table_and_marks_points_that_do_not_apply(tmp_path):
    (tmp_path / "ring.toml").write_text(RING_FILE)
    words = [
        "validate",
        tmp_path / "ring.toml",
        "--out",
        tmp_path / "out",
        "--set",
        "T=[0, 0.5]",
        "--set",
        "initial.sweeps=100",
    ]
    assert command(*words) == 1  # the random start is not thermalised
    table = pd.read_csv(tmp_path / "out/validation.csv")
    assert list(table)[:5] == ["T", "check", "statistic", "p_value", "passed"]
    assert table["check"][0] == "not applicable" and pd.isna(table["passed"][0])
    assert (tmp_path / "out/validation.png").exists()


def test_ensembles_follow_the_fokker_planck_equation(device):
    report = ep.validate_fokker_planck(device=device)
    assert report.passed and report.table["passed"].count() == 15
    on_the_way = report.table["statistic"][report.table["passed"].isna()].to_numpy().reshape(2, 2)
    assert (on_the_way[:, 0] > on_the_way[:, 1]).all() and on_the_way.min() > 0.05


def test_the_angles_need_their_measure(monkeypatch):
    monkeypatch.setattr(fokker_planck.charts, "berry_matrix", lambda angles: angles.new_ones(*angles.shape[:-1], 1, 1))
    assert not comparisons.make_report(fokker_planck.relaxing_site(1)).passed


SPIN_HALF = [ep.Bond(HEISENBERG, shell=1), ep.Onsite("Sx", 0.3)]
GLOBAL = np.random.default_rng(0).normal(size=(4, 3, 3, 2)) @ [0.2, 0.2j]


@pytest.mark.parametrize(
    ("bath_term", "run"),
    [
        (ep.Gilbert("S", 0.5), RUN),
        (ep.Phonon(HEISENBERG, coupling=0.8, frequency=1, damping=0.5, shell=1), RUN),
        (ep.Phonon("S", coupling="0.5 + 0.3j * sin(kx)", frequency="1 + k / 4", damping=0.7), None),
        (ep.GlobalPhonons("S", coupling=2 * GLOBAL, frequency=[1, 1.2, 1.4, 1.6], damping=0.7), None),
    ],
    ids=["gilbert", "bond", "dispersive", "global"],
)
def test_every_kind_of_bath_reaches_boltzmann(bath_term, run, device):
    model = ep.Model(ep.Lattice("chain", 3), ep.Site(0.5), [*SPIN_HALF, bath_term], bath=ep.Bath(0.3))
    run = run or ep.Run(dt=0.2, thermalize=150, steps=100, sample_every=4, ensembles=96)
    assert ep.validate(model, run, ep.Initial(sweeps=120), device=device).passed
