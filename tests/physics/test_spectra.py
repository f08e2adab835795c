"""Linear modes and measured spectra, against the chain's closed forms."""

import numpy as np
import pytest
from helpers import HEISENBERG, ring
from numpy.polynomial import Polynomial
from scipy.optimize import curve_fit
from scipy.special import voigt_profile

import torchepld as ep
from torchepld.scattering.wavevectors import mirror_partners

pytestmark = pytest.mark.filterwarnings("ignore:.*(The run|The point|Results.doubts):torchepld.errors.EpldWarning")
UP, NEEL = ep.Initial(directions=[0, 0, 1]), ep.Initial(directions=[[0, 0, 1], [0, 0, -1]])


def closed_forms(q, J, g, w, gamma):
    """The complex frequencies of the magnon and the quadrupole branches, with chi = 1 / (w - z W) + 1 / (w + z* W)."""
    W, z, cos = Polynomial([0, 1]), 1 + 1j * gamma / w, np.cos(2 * np.pi * q)
    below = (w - z * W) * (w + z.conjugate() * W)
    above = g * g * (2 * w - 2j * gamma / w * W)  # g^2 chi = above / below
    if J > 0:
        magnon = (W - 2 * J * (1 - cos) - 2 * g * g / w) * below + above
    else:
        magnon = (W**2 + (2 * J * cos) ** 2) * below**2 - ((2 * abs(J) + 2 * g * g / w) * below - above) ** 2
    return [roots[roots.real > 1e-6] for roots in (magnon.roots(), ((W - 4 * abs(J)) * below + 2 * above).roots())]


def frequencies(table):
    return (table["omega"] - 1j * table["width"]).to_numpy()


@pytest.mark.parametrize(("J", "cell", "start"), [(1, 1, UP), (-1, 2, NEEL), (-1, 2, None)])
def test_hybrid_modes_match_the_closed_forms(J, cell, start):
    table = ep.linear_modes(ring(cell, J=J, w=2, gamma=0.1), ep.Modes(q=[0.137]), start)
    assert table["stable"].all() and len(table) == 7 * cell
    for expected in np.concatenate(closed_forms(0.137, J, 0.5, 2, 0.1)):
        assert np.abs(frequencies(table) - expected).min() < 1e-8


def test_weights_and_the_goldstone_mode_of_the_ferromagnet():
    table = ep.linear_modes(ring(1, g=0, w=3, gamma=0), ep.Modes(q=[0, 0.25]), UP).round(8)
    by_band = table.groupby(["q1", "omega"])[["weight_S", "weight_Q", "weight_a"]].sum()
    assert by_band.loc[0.25].to_dict("index") == {
        2: {"weight_S": 1, "weight_Q": 1, "weight_a": 0},
        3: {"weight_S": 0, "weight_Q": 0, "weight_a": 5},
        4: {"weight_S": 0, "weight_Q": 2, "weight_a": 0},
    }
    assert (table["omega"] == 0).sum() == 1


def test_a_saddle_is_left_and_a_wrong_cell_is_called_unstable():
    antiferromagnet = [ep.Bond(HEISENBERG, shell=1)]
    with pytest.warns(ep.EpldWarning, match="moved"):
        table = ep.linear_modes(ep.Model(ep.Lattice("chain", 2), ep.Site(0.5), antiferromagnet), ep.Modes(q=[0.1]), UP)
    assert table["omega"].tolist() == pytest.approx([np.sin(0.2 * np.pi)] * 2)
    with pytest.warns(ep.EpldWarning, match="unstable"):
        table = ep.linear_modes(ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), antiferromagnet), ep.Modes(q=[0.1]), UP)
    assert not table["stable"].any()


def test_gilbert_friction_gives_the_llg_linewidth():
    model = ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), [ep.Bond(HEISENBERG, -1, shell=1), ep.Gilbert("S", 0.4)])
    assert frequencies(ep.linear_modes(model, ep.Modes(q=[0.5]), UP)) == pytest.approx([2 / (1 + 0.2j)])


def test_dispersive_modes_follow_the_closed_form_at_their_own_k():
    model, k = ring(2, g="0.2 * sqrt(k)", w="1 + k / 2", gamma="0.05 * k"), 2 * np.pi * 0.137
    with pytest.warns(ep.EpldWarning, match="unstable"):  # the binding, linear in k, beats the magnon's k^2
        found = frequencies(ep.linear_modes(model, ep.Modes(q=[0.137]), UP))
    assert np.abs(found - closed_forms(0.137, 1, 0.2 * k**0.5, 1 + k / 2, 0.05 * k)[1][:, None]).min(1).max() < 1e-8


def test_a_bond_phonon_stiffens_the_magnon_by_its_static_displacement():
    terms = [ep.Bond(HEISENBERG, -1, shell=1), ep.Phonon(HEISENBERG, coupling=0.4, frequency=3, damping=0.3, shell=1)]
    found = frequencies(ep.linear_modes(ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), terms), ep.Modes(q=[0.25]), UP))
    assert found == pytest.approx([1 + 2 * 0.4**2 / 4 / 3, 3 / (1 + 0.1j)])


@pytest.fixture(scope="module")
def ferromagnet():
    run = ep.Run(dt=0.02, steps=120_000, ensembles=16, seed=1)
    spectrum, record = ep.Spectrum(q=[0, 0.25], omega_max=6, resolution=0.03), ep.Record(series=0, q=[0, 0.25])
    return ep.Simulation(
        ring(8, w=2, gamma=0.1, T=0.002), run, ep.Initial("thermal", sweeps=200), record, spectrum
    ).run()


@pytest.mark.parametrize(("channel", "branch", "root"), [("S", 0, 0), ("S", 0, 1), ("Q", 1, 1)])
def test_measured_peaks_have_the_closed_forms_position_and_width(ferromagnet, channel, branch, root):
    expected = np.sort_complex(closed_forms(0.25, 1, 0.5, 2, 0.1)[branch])[root]
    omega, intensity = ferromagnet.spectrum["omega"], ferromagnet.intensity(channel)[0, 1]
    near = np.abs(omega - expected.real) < 0.25

    def line(x, area, centre, width, floor, tilt):
        return area * voigt_profile(x - centre, 0.03, width) + floor + tilt * (x - centre)

    sigma = (ferromagnet.spectrum[f"{channel}_err"][0, 1] * omega / 0.002)[near]
    fit, covariance = curve_fit(line, omega[near], intensity[near], [1, expected.real, 0.05, 0, 0], sigma, True)
    errors = np.sqrt(
        np.diag(covariance) * 2 * np.sqrt(np.pi) * 0.03 / (omega[1] - omega[0])
    )  # points within sigma are correlated
    thermal_shift = 4 * 0.002 * expected.real  # the moment shrinks by about 2 T
    assert abs(fit[1] - expected.real) < 4 * errors[1] + thermal_shift
    assert abs(fit[2] + expected.imag) < 4 * errors[2] < -expected.imag / 2


def test_the_sum_rule_holds_and_the_bragg_peak_stays_apart(ferromagnet):
    spectrum, table = ferromagnet.spectrum, ferromagnet.thermodynamics
    for channel in "SQa":
        total = spectrum[channel][0].sum(-1) * np.diff(spectrum["omega"])[0] + spectrum[f"{channel}_elastic"][0]
        assert sigmas_of(table, channel, total).max() < 4
        assert total == pytest.approx(spectrum[f"{channel}_static"][0], rel=0.01)
    assert spectrum["S_elastic"][0, 0] > 7.8
    assert spectrum["S"][0, 0, np.abs(spectrum["omega"]) > 0.3].max() < 1e-3


def sigmas_of(table, channel, totals):
    return np.array(
        [abs(table[f"{channel}_q{n}"][0] - total) / table[f"{channel}_q{n}_err"][0] for n, total in enumerate(totals)]
    )


def test_the_quantum_factor_gives_detailed_balance(ferromagnet):
    omega = ferromagnet.spectrum["omega"]
    factor = (ferromagnet.intensity("S", "quantum") / ferromagnet.spectrum["S"])[0, 1]
    near = np.abs(omega) < 0.1
    assert factor[near][::-1] == pytest.approx(factor[near] * np.exp(-omega[near] / 0.002))
    assert factor[-1] == pytest.approx(omega[-1] / 0.002)


def peaks(results, channel="S"):
    omega = results.spectrum["omega"]
    return omega[(results.spectrum[channel][0] * (omega > 0.3)).argmax(-1)]


def test_a_non_reciprocal_magnon_fixes_the_signs_of_q_and_time(device):
    terms = [ep.Bond("Sx_i * Sy_j - Sy_i * Sx_j", offsets=[1]), ep.Onsite("Sz", -5)]
    model = ep.Model(ep.Lattice("chain", 4), ep.Site(1), terms, bath=ep.Bath(0.01))
    spectrum = ep.Spectrum(q=[0.25, -0.25], omega_max=9, resolution=0.1)
    results = ep.Simulation(
        model, ep.Run(steps=7000), ep.Initial("thermal", sweeps=100), spectrum=spectrum, device=device
    ).run()
    assert peaks(results) == pytest.approx([7, 3], abs=0.06)
    assert ep.linear_modes(model, ep.Modes(q=[0.25], cell=1), UP)["omega"][0] == pytest.approx(7)


@pytest.mark.parametrize("periodic", [True, False])
def test_phases_come_from_true_positions(periodic, device):
    """A chain written with two sites per cell has the same spectrum, in the extended zone too."""

    def spectrum(lattice, q):
        model, waves = ep.Model(lattice, ep.Site(1), ring().terms), ep.Spectrum(q=q, omega_max=5, resolution=0.5)
        return (
            ep.Simulation(model, ep.Run(steps=1500), ep.Initial(phonons="rest"), spectrum=waves, device=device)
            .run()
            .spectrum
        )

    q = np.array([1 / 6, 2 / 3]) + (0 if periodic else 0.01)
    plain, doubled = (
        spectrum(ep.Lattice("chain", 6, periodic=periodic), q),
        spectrum(ep.Lattice(vectors=[[2]], basis=[0, 0.5], size=3, periodic=periodic), 2 * q),
    )
    for name in ("S", "Q", "a", "a_elastic"):
        assert np.abs(plain[name] - doubled[name]).max() < 1e-5 * plain[name].max()


@pytest.mark.parametrize(("basis", "mirrored"), [([0], 2), ([0, 0.3], 1)])
def test_opposite_wave_vectors_give_what_each_gives_alone(basis, mirrored, device):
    """1/4 and 3/4 are opposite only without a basis, and phonons are not a real field."""
    lattice, q = ep.Lattice(vectors=[[1]], basis=basis, size=4), [0.25, -0.25, 0.75, 0.5, 0.25]
    column = np.array(q)[:, None]
    assert (mirror_partners(lattice, np.eye(3)[None], column, column) != range(5)).sum() == mirrored

    def spectrum(q):
        model, waves = ep.Model(lattice, ep.Site(1), ring().terms), ep.Spectrum(q=q, omega_max=5, resolution=0.5)
        return ep.Simulation(model, ep.Run(steps=1800), spectrum=waves, device=device).run().spectrum

    together = spectrum(q)
    for n, one in enumerate(q):
        alone = spectrum([one])
        for name in ("S", "Q", "a", "S_err", "Q_elastic", "Q_static"):
            assert np.abs(together[name][:, n] - alone[name][:, 0]).max() < 1e-5 * alone[name].max()


def test_motion_above_omega_max_does_not_alias(device):
    model = ep.Model(
        ep.Lattice("chain", 1), ep.Site(0.5), [ep.Onsite("Sz", "h")], parameters={"h": np.linspace(3, 12, 19)}
    )
    waves = ep.Spectrum(omega_max=2, resolution=0.1)
    spectrum = (
        ep.Simulation(model, ep.Run(steps=7000), ep.Initial(directions=[1, 0, 0]), spectrum=waves, device=device)
        .run()
        .spectrum
    )
    assert spectrum["S"].max() < 1e-6 and spectrum["S_static"] == pytest.approx(0.25)


def test_wave_vectors_are_never_rounded():
    with pytest.raises(ep.InputError, match=r'spectrum\.q: .*nearest allowed is \["3/10"\]'):
        ep.Simulation(ring(), spectrum=ep.Spectrum(q=[1 / 3], omega_max=5, resolution=0.5))
    waves = ep.Spectrum(path=[[0, 0], ["1/3", "1/3"], [0.5, 0]], omega_max=9, resolution=2)
    q = ep.Simulation(ring(6, kind="triangular"), ep.Run(steps=400), spectrum=waves).run().spectrum["q"]
    assert (6 * q).round(9).tolist() == [[0, 0], [1, 1], [2, 2], [3, 0]]
