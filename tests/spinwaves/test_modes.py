"""Linear modes: small gaps, zero and degenerate modes, units, neutron weights, maps and powders."""

import numpy as np
import pytest
import torch
from helpers import HEISENBERG
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import torchepld as ep
from torchepld.spinwaves.modes import solve

UP, NEEL = ep.Initial(directions=[0, 0, 1]), ep.Initial(directions=[[0, 0, 1], [0, 0, -1]])
FERRO = ep.Bond(HEISENBERG, -1, shell=1)


def chain(terms, size=1, spin=0.5, **parameters):
    return ep.Model(ep.Lattice("chain", size), ep.Site(spin), terms, parameters=parameters)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_a_tiny_gap_obeys_larmor_in_any_unit(unit):
    model = chain([ep.Bond(HEISENBERG, -unit, shell=1), ep.Onsite("Sz", -1e-9 * unit)], spin=1)
    table = ep.linear_modes(model, ep.Modes(q=[0]))
    assert table["omega"].to_numpy() / unit == pytest.approx([1e-9, 4], rel=1e-4, abs=0)
    assert table["weight_S"][0] == pytest.approx(1)


def test_a_tiny_gap_of_an_antiferromagnet_is_told_from_none():
    model = chain([ep.Bond(HEISENBERG, shell=1), ep.Bond("Sz_i * Sz_j", "d", shell=1)], 2, d=[0, 1e-11])
    table = ep.linear_modes(model, ep.Modes(q=[0]), NEEL)
    assert table["omega"].tolist() == pytest.approx([0, 0, 2e-11**0.5, 2e-11**0.5], rel=1e-3, abs=0)
    assert table["weight_S"].isna().tolist() == [True, True, False, False]


@pytest.mark.parametrize("friction", [0, 0.3])
def test_goldstone_and_degenerate_weights_do_not_depend_on_the_seed(friction):
    model = chain([FERRO, ep.Gilbert("S", friction)], 2, spin=1)
    wanted = ep.Modes(q=[0, 0.25], channels=["S", "Q", "neutron"])
    first, second = (ep.linear_modes(model, wanted, seed=seed) for seed in (1, 2))
    assert np.allclose(first, second.to_numpy(float), atol=1e-8)
    assert first["omega"][0] == 0 and first["weight_S"][0] == pytest.approx(1)
    # At the edge of the folded zone two magnons meet. The one of this q takes all the weight.
    assert first.query("q1 == 0.25")["weight_S"].tolist()[:2] == pytest.approx([0, 1], abs=1e-8)


def random_problem(seed, friction):
    random, n = np.random.default_rng(seed), 6
    root, drag = (torch.tensor(random.normal(size=(n, n)) + 1j * random.normal(size=(n, n))) for _ in range(2))
    form = torch.kron(torch.eye(n // 2), torch.tensor([[0, -2.0], [2, 0]])) - friction * drag @ drag.mH
    return (root @ root.mH)[None], form[None], 1.0, torch.eye(n, dtype=root.dtype)[None]


@given(st.integers(0, 10**6), st.sampled_from([0, 0.02]))
@settings(max_examples=20, derandomize=True, deadline=None)
def test_solved_modes_obey_the_equation_of_motion_and_hold_one_quantum(seed, friction):
    hessian, form, scale, probes = random_problem(seed, friction)
    found = solve(hessian, form, scale, 1e-13, probes)
    W, x = found.frequencies[0], found.vectors[0]
    assert len(W) == 3 and found.stable.all()
    assert (-1j * W * (form[0] @ x) - hessian[0] @ x).abs().max() < 1e-9
    assert (x.conj() * (form[0] @ x)).sum(0).imag.tolist() == pytest.approx([1] * 3)


@pytest.mark.parametrize("friction", [0, 0.02])
def test_the_solver_has_the_derivatives_of_finite_differences(friction):
    hessian, form, scale, probes = random_problem(0, friction)
    change = random_problem(1, 0)[0]

    def outputs(x):
        found = solve(hessian + x[0] * change, form - friction * x[1] * change, scale, 1e-13, probes)
        return found.frequencies, found.vectors.abs().square()

    assert torch.autograd.gradcheck(outputs, torch.zeros(2, dtype=torch.float64, requires_grad=True))


def test_the_neutron_sees_what_is_across_q_in_any_zone():
    model = ep.Model(ep.Lattice("cubic", 1), ep.Site(0.5), [FERRO, ep.Onsite("Sz", -1)])
    q = np.array([[0.2, 0, 0], [0, 0, 2.2], [1.3, 0.4, -0.7]])
    table = ep.linear_modes(model, ep.Modes(q=[*q, [0, 0, 0]], channels=["neutron", "tensor"]))
    along = np.append(q[:, 2] ** 2 / (q**2).sum(1), 1 / 3)
    assert table["weight_neutron"].tolist() == pytest.approx(2**2 * 0.25 * (1 + along))
    parts = table[["weight_xx", "weight_yy", "weight_zz", "weight_xy_re", "weight_xy_im"]]
    assert np.allclose(parts, [0.25, 0.25, 0, 0, 0.25])  # <Sx Sy> = i <Sz> / 2


def test_the_first_moment_of_an_antiferromagnet_is_its_energy():
    """Hohenberg and Brinkman: sum of omega S(q) = -2 E (1 - cos q), with the energy E of a bond."""
    q = np.array([0.1, 0.37, 1.45])
    table = ep.linear_modes(chain([ep.Bond(HEISENBERG, shell=1)], 2, spin=1.5), ep.Modes(q=q, channels=["S"]), NEEL)
    moments = (table["omega"] * table["weight_S"]).groupby(table["q1"]).sum()
    assert moments.tolist() == pytest.approx(2 * 1.5**2 * (1 - np.cos(2 * np.pi * q)))


def test_the_total_moment_of_a_singlet_paramagnet_is_its_spin():
    model = chain([ep.Onsite("Sz**2 + 0.3 * Sx**2")], spin=1)
    assert ep.linear_modes(model, ep.Modes(q=[0.3]))["weight_S"].sum() == pytest.approx(1 * (1 + 1))


@pytest.mark.parametrize("friction", [0, 0.02])
def test_a_map_keeps_each_lines_area_and_detailed_balance(friction):
    terms = [ep.Bond("Sx_i * Sy_j - Sy_i * Sx_j", offsets=[1]), ep.Onsite("Sz", -5), ep.Gilbert("S", friction)]
    omega, T = np.linspace(-30, 30, 6001), 4.0
    excitations = ep.Excitations(chain(terms), ep.Modes(q=[0.25, -0.25], channels=["S", "tensor"]), UP)
    maps = excitations.intensity(omega, resolution=0.1, temperature=T)
    there, back = maps["S"][0].numpy()
    assert omega[there.argmax()] == pytest.approx(6, abs=0.011) and omega[back.argmax()] == pytest.approx(4, abs=0.011)
    loss, gain = there[omega > 0].sum() * 0.01, back[omega < 0].sum() * 0.01
    assert loss == pytest.approx(0.5 / (1 - np.exp(-6 / T)), rel=1e-9 + friction / 4)
    assert gain / loss == pytest.approx(np.exp(-6 / T), rel=1e-9 + friction)
    twin = np.abs(omega + 4).argmin()
    assert maps["xy_im"][0, 0, twin].item() == pytest.approx(-there[twin] / 2, rel=2e-3)


def test_the_powder_of_a_chain_is_an_integral_over_its_one_direction():
    model = chain([FERRO, ep.Onsite("Sx", -0.5)])
    found = ep.Excitations(model).powder(ep.Powder(radii=[1.3, 4], omega=[0.7, 2], fwhm=0.6, directions=400))[0]

    def on_sphere(cosine, radius, omega):
        line = 0.3 / np.pi / ((omega - 1.5 + np.cos(radius * cosine)) ** 2 + 0.3**2)
        return (1 + cosine**2) * line / 2

    expected = [[quad(on_sphere, -1, 1, (radius, omega))[0] for omega in (0.7, 2)] for radius in (1.3, 4)]
    assert np.allclose(found, expected, rtol=5e-3)


@pytest.mark.parametrize(
    ("key", "make"),
    [
        ("modes.cell", lambda: ep.Modes(cell=9999)),
        ("modes.cell", lambda: ep.Modes(cell=[1, 1])),
        ("modes.cell", lambda: ep.Modes(cell=0)),
        ("modes.fwhm", lambda: ep.Modes(omega=[1])),
        ("modes.omega.count", lambda: ep.Modes(omega={"from": 0, "to": 1}, fwhm=1)),
        ("modes.energies", lambda: ep.Modes(plane=[[0], [1], [2]], fwhm=1)),
        ("modes.domains", lambda: ep.Modes(domains="yes")),
        ("powder.radii", lambda: ep.Powder(radii=[-1], omega=[1], fwhm=1)),
        ("powder.resolution", lambda: ep.Powder(radii=[1], omega=[1], fwhm=1, resolution=1)),
    ],
)
def test_bad_input_names_its_key(key, make):
    with pytest.raises(ep.InputError) as caught:
        ep.linear_modes(chain([FERRO], 10), make())
    assert caught.value.key == key
