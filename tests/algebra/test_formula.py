import math
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchepld as ep
from torchepld.algebra.formula import Formula
from torchepld.model.lowering.lowering import lower
from torchepld.model.lowering.operators import read_operators

SYSTEM = lower(ep.Model(ep.Lattice("chain", 1), ep.Site(1)))


def operator_list(site, text, key, ends=1):
    return [each.matrix([site._algebra] * ends) for each in read_operators(SYSTEM, text, key, [site] * ends, None)]


def value(text, **variables):
    return Formula(text, "key").evaluate(variables).item()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3^2", 512),
        ("-2**2", -4),
        ("\u22121.5 \u00d7 lambda\u00b2", -6),
        ("max(1, lambda, 0.5) / min(4, 8)", 0.5),
        ("sqrt(abs(-4)) + exp(log(3)) + tanh(0) + sin(pi / 2) + cos(0)", 7),
        ("1e-3 * 1_000 + 1/2", 1.5),
        ("300 * kB", 25.852),
    ],
)
def test_arithmetic(text, expected):
    assert value(text, **{"lambda": 2.0}) == pytest.approx(expected, rel=1e-5)


def test_a_parameter_shadows_a_constant():
    assert value("pi", pi=3.0) == 3


@given(st.floats(-5, 5), st.floats(0.1, 5))
def test_formulas_agree_with_python(a, b):
    assert value("a - b * sin(a) / b^2", a=a, b=b) == pytest.approx(a - b * math.sin(a) / b**2, abs=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "a.real",
        "a[0]",
        "(lambda: 1)()",
        "1 if a else 2",
        "a // 2",
        "0,5",
        "",
        "2 a",
        "-" * 3000 + "1",
        "(" * 500,
        "1" * 400,
    ],
)
def test_what_is_not_arithmetic_is_refused(text):
    with pytest.raises(ep.InputError, match="key"):
        value(text, a=1.0)


def test_fuzzed_formulas_give_a_value_or_an_input_error():
    words = (
        "a Sz Sx_i S_i S_j S 1 0 2.5 1e308 3j + - * / ** ^ ( ) ( ) [ ] , dot( cross( sqrt( min( . _ \u00b2 \0 ' None"
    )
    generator, site, accepted = random.Random(0), ep.Site(1), 0
    for _ in range(6000):
        text = " ".join(generator.choices(words.split(), k=generator.randint(1, 7)))
        for read in (
            lambda t: value(t, a=1.0),
            lambda t: operator_list(site, t, "key"),
            lambda t: operator_list(site, t, "key", 2),
        ):
            try:
                read(text)
                accepted += 1
            except ep.InputError as error:
                assert error.key == "key"
    assert accepted > 300


def test_products_are_operator_products():
    site = ep.Site(1)
    exchange, biquadratic, quadrupolar = operator_list(
        site, ["dot(S_i, S_j)", "dot(S_i, S_j)**2", "dot(Q_i, Q_j)"], "key", 2
    )
    assert np.allclose(biquadratic, quadrupolar / 2 - exchange / 2 + 4 / 3 * np.eye(9))
    assert np.allclose(*operator_list(site, ["dot([0, 0, 1], cross(S_i, S_j))", "Sx_i * Sy_j - Sy_i * Sx_j"], "key", 2))
