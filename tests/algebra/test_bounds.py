"""Bounds on formulas of time, and conditions on place."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchepld as ep
from torchepld.algebra.formula import Condition, Formula
from torchepld.algebra.interval import bound

X = "((t - 612345.678) / 0.01)"


@pytest.mark.parametrize(
    ("text", "largest", "slowest", "fastest"),
    [
        ("2.5", 2.5, 0, 0),
        ("2.5 + 0 * t", 2.5, 0, 0),
        ("0.5 * cos(6 * t)", 0.5, 5.99, 6.1),
        ("sin(2 * pi * t)", 1, 6.28, 6.4),
        ("0.2 * exp(-3j * t)", 0.2, 2.99, 3.1),
        ("cos(t) + 0.01 * cos(50 * t)", 1.01, 49, 51),
        ("sin(t)**2", 1, 1.99, 2.1),
        ("sin(1e-5 * t**2)", 1, 19.9, 20.2),
        (f"3 * exp(-{X}**2)", 3, 200, 500),
        (f"1 - 0.5 * exp(-{X} * {X})", 1, 200, 500),
        (f"cos({X} / 100) + 0.1 * 2**(-{X}**2)", 1.1, 150, 500),
        (f"{X} * exp(-{X}**2)", (2 * np.e) ** -0.5, 200, 600),
        (f"exp(-{X}**2 / 100) * cos({X}**2)", 1, 2000, 8000),
        (f"1 / (1 + {X}**2)", 1, 200, 700),
        (f"1 / (1 + exp({X}))", 1, 100, 400),
        (f"tanh({X})", 1, 200, 500),
        (f"max(0, 1 - abs({X}))", 1, 100, 400),
        (f"min(1, max(0, {X}))", 1, 100, 400),
        ("exp(-(sin(t) / 0.01)**2)", 1, 200, 500),
        ("abs(sin(3 * t))", 1, 2.9, 7),
        ("sqrt(max(0, t - 5))", 1000, 0, 1e-3),
    ],
)
def test_sizes_and_frequencies_in_a_long_run(text, largest, slowest, fastest):
    found = bound(Formula(text, "key"), {}, 0, 1e6)
    assert largest * (1 - 1e-5) <= found.largest <= 1.1 * largest
    assert slowest <= found.frequency <= fastest


def test_a_removable_singularity_is_neither_large_nor_fast():
    found = bound(Formula("sin(4 * (t - 5)) / (t - 5)", "key"), {}, 0, 10)
    assert 4 <= found.largest < 10 and 3 < found.frequency < 5


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_variables_broadcast_and_no_unit_matters(unit):
    variables = {"A": torch.tensor([[1.0], [-3.0]], requires_grad=True), "rx": np.arange(5000) * unit, "w": 2 / unit}
    found = bound(Formula("A * exp(-(w * (t - rx))**2)", "key"), variables, 0, 1e4 * unit)
    assert found.largest == pytest.approx(3, rel=0.02) and 4 < found.frequency * unit < 10


LEAVES = st.sampled_from(["t", "t", "a", "0.3", "2", "(t - 1.7)"])
SHAPES = ["({} + {})", "({} - {})", "({} * {})", "({} / (1 + {}**2))", "min({}, {})", "max({}, {})", "sin({})"]
SHAPES += ["cos({})", "tanh({})", "abs({})", "exp(-abs({}))", "sqrt(abs({}))", "({})**3", "log(1 + abs({}))"]
SHAPES += ["abs(exp(1j * {}) + {})", "abs(cos(0.3j + {}) / (2j + {}))", "(1 + abs({}))**-1.5"]
FORMULAS = st.recursive(LEAVES, lambda x: st.builds(str.format, st.sampled_from(SHAPES), x, x), max_leaves=8)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(FORMULAS)
def test_no_value_exceeds_the_bound(text):
    formula, a = Formula(text, "key"), np.array([[-1.5], [0.4]])
    found = bound(formula, {"a": a}, 0, 7)
    assert formula.evaluate({"a": a, "t": np.linspace(0, 7, 5001)}).abs().max() <= found.largest < np.inf
    assert 0 <= found.frequency < np.inf


@pytest.mark.parametrize(
    "text",
    [
        "sin(t + 0.3j)",
        "cos(2j + t) / (3 + 1j * t)",
        "sqrt(1 + 1j * t) - tanh(0.1j * t)",
        "2**(1j * t) * log(2 + 1j * t)",
    ],
)
def test_no_modulus_of_a_complex_formula_exceeds_the_bound(text):
    formula = Formula(f"abs({text})", "key")
    sampled = formula.evaluate({"t": np.linspace(0, 7, 5001)}).max()
    assert sampled <= bound(formula, {}, 0, 7).largest < 2 * sampled


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("rx < 0.2 or rx > 0.7", [0, 1, 8, 9]),
        ("0.3 <= rx < L", [3, 4, 5]),
        ("rx == 0.3 OR rx \u2265 0.9", [3, 9]),
        ("not (rx > 0.3) and rx != 0.1", [0, 2, 3]),
        ("abs(sin(5 * pi * rx)) == 0", [0, 2, 4, 6, 8]),
    ],
)
def test_conditions_are_not_decided_by_rounding(text, expected):
    assert np.flatnonzero(Condition(text, "where").evaluate({"rx": 0.1 * np.arange(10), "L": 0.6})).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rx", "not a condition"),
        ("rx < 1 and 2", "not a condition"),
        ("(rx < 1) + 1 > 0", "not a condition"),
        ("rx in 3", "not a condition"),
        ("rx = 1", "=="),
        ("rx < 1 & rx > 0", "and, or, not"),
        ("rx < 0,5", "point"),
        ("rw < 1", "unknown"),
        ("sqrt(-rx) < 1", "undefined"),
        (True, "in quotes"),
    ],
)
def test_bad_conditions_are_refused(text, message):
    with pytest.raises(ep.InputError, match=f"where: .*{message}"):
        Condition(text, "where").evaluate({"rx": np.arange(3.0)})


def test_the_atomic_mass_unit_is_in_mev_and_angstrom_and_can_be_shadowed():
    from scipy.constants import atomic_mass, e, hbar

    amu = Formula("amu", "key")
    assert amu.evaluate({}).item() == pytest.approx(atomic_mass * 1e-3 * e * 1e-20 / hbar**2, rel=3e-6)
    assert amu.evaluate({"amu": 2.0}).item() == 2


def test_the_safe_dt_follows_the_noise_of_strong_friction():
    """Free spins diffuse: <n_x> = exp(-2 D t), with D = alpha T / (s (1 + alpha^2))."""
    friction, T, alpha = 1000, 0.2, 500
    model = ep.Model(ep.Lattice("chain", 500), ep.Site(0.5), [ep.Gilbert("S", friction)], bath=ep.Bath(T))

    def miss(dt):
        simulation = ep.Simulation(model, ep.Run(dt=dt, ensembles=8), ep.Initial(directions=[1, 0, 0]))
        simulation.advance(round(1 / dt))
        lost = 1 - 2 * model.expect("Sx", simulation.state).numpy()
        exact = -np.expm1(-4 * alpha * T / (1 + alpha**2) * simulation.time)
        return abs(lost.mean() - exact) / (lost.std() / lost.size**0.5)

    assert miss(ep.Simulation(model, ep.Run(dt=1e-5)).describe().safe_dt) < 4
    with pytest.warns(ep.EpldWarning, match="too coarse"):
        assert miss(0.02) > 4


def test_describing_a_run_asks_for_no_time_beyond_its_end():
    times = []

    def cooling(t):
        times.append(float(t))
        return 1 - t / 2

    model = ep.Model(ep.Lattice("chain", 4), ep.Site(0.5), [ep.Gilbert("S", 0.1)], bath=ep.Bath(cooling))
    assert ep.Simulation(model, ep.Run(dt=0.01, steps=200)).describe().seconds > 0
    assert max(times) == pytest.approx(2)
