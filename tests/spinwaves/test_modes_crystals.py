"""Linear modes beyond one kind of spin on a small cell: spirals, domains, derivatives, and what phonons imply."""

import numpy as np
import pytest
import torch
from helpers import HEISENBERG, ring

import torchepld as ep

UP = ep.Initial(directions=[0, 0, 1])


def frustrated(first, second, size=1, site=None, more=()):
    terms = [ep.Bond(HEISENBERG, first, shell=1), ep.Bond(HEISENBERG, second, shell=2), *more]
    return ep.Model(ep.Lattice("chain", size), site or ep.Site(1), terms)


def test_a_frustrated_chain_has_the_exact_spiral():
    with pytest.warns(ep.EpldWarning, match=r"incommensurate spiral.* lattice.size = \[13\]"):
        excitations = ep.Excitations(frustrated(-1, 2), ep.Modes(channels=["S"]))
    k = np.arccos(1 / 8) / (2 * np.pi)
    assert excitations.ground.table.iloc[0][:3].tolist() == pytest.approx([-33 / 16, 0, k], abs=1e-10)

    def exchange(q):
        return -2 * np.cos(2 * np.pi * q) + 4 * np.cos(4 * np.pi * q) + 33 / 8

    row = excitations.table([0.1]).query("harmonic == 0 and weight_S > 1e-6").iloc[0]
    across, along = exchange(0.1), (exchange(0.1 + k) + exchange(0.1 - k)) / 2
    assert [row["omega"], row["weight_S"]] == pytest.approx([(across * along) ** 0.5, (along / across) ** 0.5 / 2])
    assert excitations.table([k]).query("harmonic == 0")["omega"].min() < 1e-6


@pytest.mark.parametrize("friction", [[], [ep.Gilbert("S", 0.05)]])
def test_a_commensurate_cone_scatters_like_its_magnetic_cell(friction):
    more = [
        ep.Bond("dot([0, 0, 1], cross(S_i, S_j))", -np.tan(0.4 * np.pi), offsets=[1]),
        ep.Onsite("0.3 * Sz**2 - Sz"),
        *friction,
    ]
    omega, maps, energies = np.linspace(0, 12, 30), [], []
    for size, spiral in ((1, True), (5, False)):
        wanted = ep.Modes(q=[0.07, 1.31], channels=["Q", "tensor", "neutron"], spiral=spiral)
        excitations = ep.Excitations(frustrated(-1, 0, size, more=more), wanted)
        maps.append(torch.stack(list(excitations.intensity(omega, fwhm=0.5).values())))
        energies.append(excitations.ground.table.iloc[0][:3].tolist())
    assert energies[0] == pytest.approx(energies[1]) and energies[0][1] > 0.1
    assert torch.allclose(*maps, atol=1e-6) and maps[0].max() > 0.5


def test_a_spiral_needs_an_axis():
    with pytest.raises(ep.InputError, match=r"modes\.spiral: .*no axis"):
        ep.ground_state(frustrated(-1, 2, more=[ep.Onsite("Sz**2 + 0.5 * Sx**2")]), modes=ep.Modes(spiral=True))


def stripes(along_x=1.0):
    terms = [ep.Bond(HEISENBERG, along_x, offsets=[[1, 0]]), ep.Bond(HEISENBERG, offsets=[[0, 1]])]
    terms += [ep.Bond(f"{HEISENBERG} + 0.1 * Sz_i * Sz_j", shell=2)]
    return ep.Model(ep.Lattice("square", 2), ep.Site(0.5), terms)


def test_domains_are_the_images_under_the_models_own_symmetry():
    up, down, omega = [0, 0, 1], [0, 0, -1], np.linspace(0, 4, 20)

    def seen(model, directions, domains):
        wanted = ep.Modes(q=[[0.1, 1.3]], channels=["neutron", "tensor"], domains=domains)
        maps = ep.Excitations(model, wanted, ep.Initial(directions=directions)).intensity(omega, fwhm=0.3)
        return torch.stack([maps[name] for name in ("neutron", "xx", "xy_re")])

    both = [seen(stripes(), directions, False) for directions in ([up, up, down, down], [up, down])]
    assert (both[0] - both[1]).abs().max() > 0.1
    assert torch.allclose(seen(stripes(), [up, down], True), (both[0] + both[1]) / 2)
    # Unequal bonds along x and y leave the lattice square, but not the model.
    assert torch.allclose(*(seen(stripes(0.9), [up, down], domains) for domains in (True, False)))


def test_a_field_that_turns_the_ground_state_has_the_derivative_of_finite_differences():
    def observed(values):
        terms = [ep.Bond(f"J * {HEISENBERG}", shell=1), ep.Onsite("0.4 * Sz**2 - h * Sz")]
        terms += [ep.Phonon("Qzx", coupling="g", frequency=2.5, damping=0.1)]
        model = ep.Model(ep.Lattice("chain", 2), ep.Site(1), terms, parameters=dict(zip("Jhg", values)))
        excitations = ep.Excitations(model, ep.Modes(q=[0.13], channels=["Sz"]), start)
        powder = excitations.powder(ep.Powder(radii=[1], omega=[1.5], resolution=0.4, directions=5))
        branches = excitations.branches()
        return torch.cat([branches[name].flatten() for name in ("omega", "width", "weight_Sz")] + [powder.flatten()])

    start = ep.Initial(directions=[[1, 0, 0.3], [-1, 0, 0.3]])
    values, step = torch.tensor([1, 0.8, 0.3], dtype=torch.float64), torch.tensor([1e-5, -2e-5, 3e-5]).double()
    with pytest.warns(ep.EpldWarning, match="moved"):
        slope = torch.autograd.functional.jvp(observed, values, step)[1]
        difference = (observed(values + step) - observed(values - step)) / 2
    assert torch.allclose(slope, difference, rtol=1e-4, atol=1e-10) and slope.abs().max() > 1e-5


def test_a_ferrimagnet_of_two_kinds_of_site():
    lattice = ep.Lattice(vectors=[[1]], basis=[0, 0.5], size=1)
    sites = [ep.Site(1.7, mode="dipole", sublattices=[0]), ep.Site(1, sublattices=[1])]
    table = ep.linear_modes(ep.Model(lattice, sites, [ep.Bond(HEISENBERG, shell=1)]), ep.Modes(q=[0.2]))
    middle = (0.7**2 + 4 * 1.7 * np.sin(0.2 * np.pi) ** 2) ** 0.5
    assert table["omega"].tolist() == pytest.approx([middle - 0.7, middle + 0.7, 4 * 1.7])


def test_an_anharmonic_mode_swings_about_its_displaced_rest():
    """w |a|^2 + f x + b x^4, with x = a + a*, has omega^2 = w (w + 24 b x0^2)."""
    rest, w, b = 0.8, 1.5, 0.2
    terms = [ep.Phonon("Sz", coupling=0, frequency=w, name="x"), ep.Onsite("Sz", -9)]
    terms += [ep.Onsite(f"{b} * x**4 - {w * rest / 2 + 4 * b * rest**3} * x")]
    table = ep.linear_modes(ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), terms), ep.Modes(q=[0.3], shares=True))
    assert table["omega"].tolist() == pytest.approx([(w * (w + 24 * b * rest**2)) ** 0.5, 9])
    assert table["share_phonon"].tolist() == pytest.approx([1, 0])


def test_fast_phonons_imply_the_ohmic_gilbert_constant():
    terms = [ep.Bond(HEISENBERG, -1, shell=1), ep.Phonon("S", coupling=0.5, frequency=40, damping=2)]
    excitations = ep.Excitations(ep.Model(ep.Lattice("chain", 1), ep.Site(1.5), terms), ep.Modes(q=[0.1, 0.2]), UP)
    damping = excitations.gilbert_damping()
    assert damping["alpha_ohmic"].tolist() == pytest.approx([1.5 * 2 * 0.5**2 * 2 / 40**3] * 2)
    magnons = excitations.table().query("weight_S > 1")
    assert damping["alpha"].tolist() == pytest.approx((magnons["width"] / magnons["omega"]).tolist(), rel=1e-3)
    assert (damping["alpha"] > damping["alpha_ohmic"]).all()


def test_the_shares_of_a_hybrid_are_those_of_two_coupled_levels():
    table = ep.linear_modes(ring(1, g=0.01, w=2, gamma=0), ep.Modes(q=[0.25], shares=True), UP)
    hybrids = table.query("0.01 < weight_S")
    assert hybrids["share_magnon"].tolist() == pytest.approx([0.5, 0.5], abs=0.01)
    assert hybrids["share_magnon"].tolist() == pytest.approx(hybrids["weight_S"].tolist(), abs=1e-3)


@pytest.mark.parametrize(("length", "more"), [(1, {}), (1e-10, {}), (1e5, {"damping": 1e-9})])
def test_a_magnon_polaron_in_any_unit_of_length(length, more):
    """With local springs, and with normal modes, which any damping asks for."""
    d = f"(stretch / {length})"
    terms = [ep.Bond(f"-0.75 * {HEISENBERG} + {d}**2 + 0.1 * {d} * (Qzx_i + Qzx_j)", shell=1), ep.Onsite("-0.5 * Sz")]
    terms += [ep.Vibrations(mass=length**-2, components="x", **more)]
    model = ep.Model(ep.Lattice(vectors=[[length]], size=1), ep.Site(1), terms)
    table = ep.linear_modes(model, ep.Modes(q=[0, 0.25], channels=["S", "u"]), UP)
    hybrids = table.query("q1 > 0 and omega < 3")
    # The bare lines cross at 2, where (W^2 - 4)^2 = G^2 e, with G = 0.2 and e = 2.
    assert hybrids["omega"].tolist() == pytest.approx(np.sqrt(4 + np.array([-1, 1]) * 0.08**0.5))
    assert hybrids["share_phonon"].tolist() == pytest.approx([0.5, 0.5], abs=0.01)
    assert (hybrids["omega"] * hybrids["weight_u"]).sum() / length**2 == pytest.approx(0.5)  # the f-sum rule, 1 / 2M
    assert table.query("q1 == 0 and omega > 0")["omega"].tolist() == pytest.approx([0.5, 4])


def test_nuclear_scattering_obeys_the_f_sum_rule_and_a_reservoir_gives_its_width():
    lattice = ep.Lattice(vectors=[[3]], atoms={"Fe": [0], "O": [0.4]}, size=1)
    terms = [ep.Bond("40 * stretch**2", between=[[0], [end]]) for end in (0.4, -0.6)] + [ep.Onsite("-Sz")]
    terms += [ep.Vibrations(mass={"Fe": 5, "O": 2}, components="x")]
    wanted = ep.Modes(q=[1.3], channels=["nuclear"])
    table = ep.linear_modes(ep.Model(lattice, ep.Site(0.5, atoms="Fe"), terms), wanted, UP)
    expected = (2 * np.pi * 1.3 / 3 / 2.6954) ** 2 * (9.45**2 / 5 + 5.805**2 / 2) / 2
    assert (table["omega"] * table["weight_nuclear"]).sum() == pytest.approx(expected, rel=2e-3)
    damped = ep.Model(lattice, ep.Site(0.5, atoms="Fe"), [*terms, ep.Reservoir(name="all", friction=0.2)])
    assert ep.linear_modes(damped, wanted, UP).query("share_phonon > 0.5")["width"].tolist() == pytest.approx([0.1] * 2)
