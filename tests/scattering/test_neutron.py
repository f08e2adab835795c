"""Neutron intensities of a run, against sums over sites, sum rules and closed forms."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import constants

import torchepld as ep
from torchepld.crystal.form_factors import read_form_factor
from torchepld.model.lowering.lowering import lower
from torchepld.scattering import neutron
from torchepld.scattering.cuts import energy_cut, powder_average
from torchepld.scattering.paths import allowed_path, plane_grid, read_corners, smooth_path
from torchepld.scattering.wavevectors import is_allowed

pytestmark = pytest.mark.filterwarnings("ignore:.*(The run|The point|Results.doubts):torchepld.errors.EpldWarning")
HEISENBERG = "dot(S_i, S_j)"


def test_the_magnetic_scattering_length_is_gamma_r0_over_two():
    gamma = constants.value("neutron mag. mom. to nuclear magneton ratio")
    expected = -gamma * constants.value("classical electron radius") / 2e-15
    assert pytest.approx(expected, rel=2e-5) == neutron.MAGNETIC_LENGTH


def test_form_factors_follow_the_tables_and_the_dipole_approximation():
    import periodictable

    Q, table = np.linspace(0, 6, 7), periodictable.Yb.magnetic_ff[3]
    assert read_form_factor("Yb3+", None)(Q) == pytest.approx(table.j0_Q(Q))
    expected = table.j0_Q(Q) + 0.75 * table.j2_Q(Q)
    assert read_form_factor("yb\u00b3\u207a", {"lande": "8/7"})(Q) == pytest.approx(expected)
    assert read_form_factor("Ir4+", {"j0": table.j0, "j2": table.j2, "lande": 8 / 7})(Q) == pytest.approx(expected)
    assert read_form_factor(None, None)(Q) == pytest.approx(1)


@pytest.mark.parametrize(
    ("ion", "given", "message"),
    [
        ("Fe", None, "site.ion: the charge is missing"),
        ("Ir4+", None, "site.ion: .*form_factor = "),
        ("Qq2+", None, "not an element"),
        (None, [1, 2], "pairs and a constant"),
        (None, [35.0, 0.4, 0.6], "at Q = 0"),
        (None, {"lande": 1.2}, "no j0"),
        (None, {"j0": [1], "lande": 1.2}, "j2"),
        ("Fe2+", {"land": 1.2}, "Did you mean 'lande'"),
    ],
)
def test_bad_form_factors_are_refused(ion, given, message):
    with pytest.raises(ep.InputError, match=message):
        read_form_factor(ion, given)


@pytest.fixture(scope="module")
def magnet():
    """A hot honeycomb magnet without any axis of spin symmetry, seen in several zones."""
    terms = [ep.Bond(f"-{HEISENBERG} + 0.3 * (Sx_i * Sy_j + Sy_i * Sx_j)", shell=1), ep.Onsite("Sz + 0.5 * Sx", -1)]
    model = ep.Model(ep.Lattice("honeycomb", 3), ep.Site(0.5), terms)
    q = np.array([[0, 0], [1, 0], [-1, 0], [4, 0], [2, -5], [3, 3]]) / 3
    spectrum = ep.Spectrum(q=q, channels=["S", "neutron", "tensor"], omega_max=7, resolution=0.25)
    return model, q, ep.Simulation(model, ep.Run(dt=0.02, steps=3000), spectrum=spectrum).run().spectrum


def full_tensor(spectrum, suffix=""):
    def part(a, b):
        if a == b:
            return spectrum[f"tensor_{a}{b}{suffix}"]
        if a > b:
            return part(b, a).conj()
        return spectrum[f"tensor_{a}{b}_re{suffix}"] + 1j * spectrum[f"tensor_{a}{b}_im{suffix}"]

    return np.array([[part(a, b)[0] for b in "xyz"] for a in "xyz"])


@pytest.mark.parametrize("suffix", ["", "_elastic", "_static"])
def test_the_tensor_holds_the_trace_and_the_neutron_intensity(magnet, suffix):
    model, q, spectrum = magnet
    tensor, Q = full_tensor(spectrum, suffix), np.pad(q @ np.linalg.inv(model.lattice.vectors).T, [(0, 0), (0, 1)])
    across = [np.eye(3) - np.outer(k, k) / (k @ k) if k.any() else np.eye(3) * 2 / 3 for k in Q]
    assert np.einsum("aaq...->q...", tensor).real == pytest.approx(spectrum[f"S{suffix}"][0], abs=1e-6)
    expected = 4 * np.einsum("qab,abq...->q...", across, tensor).real
    assert spectrum[f"neutron{suffix}"][0] == pytest.approx(expected, abs=1e-5)


def test_each_part_of_the_tensor_obeys_its_sum_rule(magnet):
    spectrum = magnet[2]
    total = full_tensor(spectrum).sum(-1) * np.diff(spectrum["omega"])[0] + full_tensor(spectrum, "_elastic")
    assert total == pytest.approx(full_tensor(spectrum, "_static"), abs=1e-4)


def test_the_sense_of_precession_fixes_the_sign_of_the_chiral_part(device):
    """In H = -h Sz, Sx + i Sy turns as exp(-i h t). So Sy = -i Sx at omega = h, and <Sx Sy*> = i <Sx Sx*>."""
    model = ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), [ep.Onsite("Sz", -2)])
    wanted, start = ep.Spectrum(channels=["tensor"], omega_max=4, resolution=0.25), ep.Initial(directions=[1, 0, 1])
    spectrum = ep.Simulation(model, ep.Run(dt=0.02, steps=1300), start, spectrum=wanted, device=device).run().spectrum
    omega = spectrum["omega"]
    assert spectrum["tensor_xy_im"] == pytest.approx(np.sign(omega) * spectrum["tensor_xx"], abs=1e-6)
    line = np.exp(-((np.array([2, 2.2]) - 2) ** 2) / (2 * 0.25**2)) / np.sqrt(2 * np.pi) / 0.25 / 32
    assert [energy_cut(spectrum["tensor_xx"], omega, x).item() for x in (2, 2.2)] == pytest.approx(line, rel=2e-3)
    assert energy_cut(spectrum["tensor_xx"], omega, 0.5, 3.5).item() == pytest.approx(1 / 32 / 3, rel=1e-3)
    with pytest.raises(ep.InputError, match="spans"):
        energy_cut(spectrum["tensor_xx"], omega, 5)


G_TENSOR = np.array([[2.2, 0.3, 0], [0.1, 1.8, 0], [0, 0.4, 3.0]])


@pytest.fixture(scope="module")
def ferrimagnet():
    """Two kinds of site, one of them a dipole with a g tensor, with vacancies and a named phonon."""
    lattice = ep.Lattice(vectors=[[4, 0, 0], [1, 5, 0], [0, 0, 6]], basis=[[0, 0, 0], [0.4, 0.3, 0.5]], size=[3, 2, 1])
    sites = [
        ep.Site(1, sublattices=[0], ion="Ni2+"),
        ep.Site(2.5, sublattices=[1], mode="dipole", g=G_TENSOR, ion="Fe3+"),
    ]
    terms = [ep.Onsite("Sz"), ep.Vacancies(0.3, seed=1), ep.Phonon("Sz", name="x", coupling=0.2, frequency=1.5)]
    return ep.Model(lattice, sites, terms), np.array([[0, 0, 0], [1 / 3, 0.5, 1], [-4 / 3, 1, 2]])


def test_static_factors_are_sums_over_the_sites(ferrimagnet, device):
    import periodictable

    model, q = ferrimagnet
    record = ep.Record(series=1, q=q, channels=["neutron", "tensor", "x"])
    results = ep.Simulation(model, ep.Run(steps=5, ensembles=2), record=record, device=device).run()
    spins, x = (model.expect(operator, results.state).numpy() for operator in ("S", "x"))
    assert 0 < (np.abs(spins).sum(-1) == 0).sum() < 24
    for n, Q in enumerate(2 * np.pi * q @ np.linalg.inv(model.lattice.vectors).T):
        phases, length = np.exp(-1j * model.lattice.positions() @ Q) / np.sqrt(12), np.linalg.norm(Q)
        nickel = 2 * np.eye(3) * periodictable.Ni.magnetic_ff[2].j0_Q(length)
        iron = G_TENSOR * periodictable.Fe.magnetic_ff[3].j0_Q(length)
        moment, spin = np.einsum("j,jab,mjb->ma", phases, [nickel, iron] * 6, spins), phases @ spins
        across = np.cross(moment, Q / length) if length else moment * np.sqrt(2 / 3)
        row = results.series
        assert row[f"neutron_q{n}"].to_numpy() == pytest.approx((np.abs(across) ** 2).sum(1))
        assert row[f"tensor_yz_im_q{n}"].to_numpy() == pytest.approx((spin[:, 1] * spin[:, 2].conj()).imag)
        assert row[f"x_q{n}"].to_numpy() == pytest.approx(np.abs(x @ phases) ** 2)


def test_the_total_moment_sum_rule_counts_each_members_own_spins(ferrimagnet, device):
    """Over two zones, in which the sublattices interfere with opposite signs, S(q) averages to the mean of |S|^2."""
    model, _ = ferrimagnet
    q = [[h / 3, k / 2, n] for h in range(3) for k in range(2) for n in range(2)]
    wanted = ep.Spectrum(q=q, channels=["S"], omega_max=5, resolution=0.5)
    start = ep.Initial(directions=[1, 0, 1])
    results = ep.Simulation(model, ep.Run(dt=0.02, steps=700, ensembles=3), start, spectrum=wanted, device=device).run()
    spectrum, squares = results.spectrum, model.expect("S", results.state).square().sum(-1)
    total = spectrum["S"].sum(-1) * np.diff(spectrum["omega"])[0] + spectrum["S_elastic"]
    assert total.mean() == pytest.approx(squares.mean().item(), rel=1e-4)
    assert total.mean() != pytest.approx(squares[0].mean().item(), rel=1e-2)


def test_the_quantum_factor_gives_a_magnon_its_weight_at_any_temperature():
    """A spin s along z has S^xx = S^yy = s (1 + n_B) / 2 at omega = h, of which a neutron along x sees one."""
    site, terms = ep.Site(100, mode="classical", g=2), [ep.Onsite("Sz", -2), ep.Gilbert("S", 1e-4)]
    model = ep.Model(ep.Lattice("chain", 64), site, terms, bath=ep.Bath(1.0))
    wanted = ep.Spectrum(path=[[1], [2]], channels=["neutron"], omega_max=4, resolution=0.1)
    run, start = ep.Run(dt=0.05, thermalize=4000, steps=20_000, ensembles=4), ep.Initial(directions=[0, 0, 1])
    results = ep.Simulation(model, run, start, ep.Record(series=0), wanted).run()
    omega, intensity = results.spectrum["omega"], results.intensity("neutron", "quantum")[0].mean(0)
    loss, gain = (intensity[np.abs(omega - at) < 1].sum() * np.diff(omega)[0] for at in (2, -2))
    error = 1 / np.sqrt(4 * 64 * 0.02 * 1000)  # members, modes, and lifetimes in the run
    outside = 2 / np.pi * 0.02  # the share of a Lorentzian of half width alpha h beyond +-1
    assert loss == pytest.approx(4 * 50 * (1 + 1 / np.expm1(2)) * (1 - outside), rel=4 * error)
    assert gain == pytest.approx(4 * 50 / np.expm1(2) * (1 - outside), rel=4 * error)
    assert loss != pytest.approx(4 * 50, rel=4 * error)


def nickel_oxide_chain(**options):
    """One magnetic atom and one other, 2 angstrom apart along x, each in a well of its own."""
    lattice = ep.Lattice(vectors=[[4]], atoms={"Ni": [0], "O": [0.5]}, size=4)
    wells = [ep.Onsite(f"{stiffness} * dot(u, u)", at=[place]) for place, stiffness in ((0, 20), (0.5, 30))]
    return ep.Model(
        lattice, ep.Site(0.5, atoms="Ni"), [ep.Vibrations(components="xy"), *wells, *options.pop("more", ())], **options
    )


def test_nuclear_scattering_obeys_the_f_sum_rule():
    """The first moment of the one-phonon intensity is the recoil, the sum of (b / p)^2 Q^2 / 2M, for any forces."""
    model = nickel_oxide_chain(bath=ep.Bath(1.0), more=[ep.Bond("10 * stretch**2", between=[[0], [0.5]])])
    q = np.array([0.25, 1, 2.75])
    wanted = ep.Spectrum(q=q, channels=["nuclear", "u"], omega_max=8, resolution=0.15)
    run, start = ep.Run(dt=0.02, steps=2100, ensembles=400, seed=1), ep.Initial("thermal", sweeps=60)
    results = ep.Simulation(model, run, start, ep.Record(series=0), wanted).run()
    omega, masses = results.spectrum["omega"], 0.239225 * np.array([58.693, 15.999])
    moment = (results.intensity("nuclear", "quantum")[0] * omega).sum(-1) * np.diff(omega)[0]
    recoil = (2 * np.pi * q / 4) ** 2 * ((np.array([10.3, 5.803]) / 2.6954) ** 2 / (2 * masses)).sum()
    assert moment == pytest.approx(recoil, rel=4 / np.sqrt(400))
    moment = (results.intensity("u", "quantum")[0] * omega).sum(-1) * np.diff(omega)[0]
    assert moment == pytest.approx(2 * (1 / (2 * masses)).sum(), rel=4 / np.sqrt(2 * 400))
    table = ep.linear_modes(model, ep.Modes(q=q, cell=1, channels=["nuclear"]), ep.Initial(directions=[0, 0, 1]))
    assert table.eval("omega * weight_nuclear").groupby(table["q1"]).sum().to_numpy() == pytest.approx(recoil, rel=2e-3)


def test_displacements_are_summed_over_all_atoms_at_their_own_places(device):
    model, Q = nickel_oxide_chain(), 2 * np.pi * 1.25 / 4
    record = ep.Record(series=1, q=[1.25], channels=["u", "nuclear"])
    simulation = ep.Simulation(model, record=record, device=device)
    state = simulation.state.clone()
    u = np.random.default_rng(0).normal(size=(4, 2, 2))  # cells, atoms, axes
    state[0, :, 4:8] = torch.tensor(u.reshape(4, 4))
    simulation.state = state
    row, phases = simulation.run().series.iloc[0], np.exp(-1j * Q * 2 * np.arange(8)).reshape(4, 2) / 2
    assert row["u_q0"] == pytest.approx((np.abs(np.einsum("cn,cna->a", phases, u)) ** 2).sum())
    assert row["nuclear_q0"] == pytest.approx(
        abs((phases * [10.3, 5.803] * Q * u[..., 0]).sum() / 2.6954) ** 2, rel=2e-3
    )


@pytest.mark.parametrize(
    ("terms", "channel", "message"),
    [
        ([ep.Onsite("Sz")], "nuclear", r"Add \[vibrations\]"),
        ([ep.Vibrations(mass=1), ep.Onsite("dot(u, u)")], "nuclear", "lattice.atoms: .*element"),
        ([ep.Vibrations(mass=1), ep.Onsite("dot(u, u)")], "a", 'the channel "u"'),
    ],
)
def test_channels_that_the_model_lacks_are_refused(terms, channel, message):
    with pytest.raises(ep.InputError, match=message):
        ep.Simulation(
            ep.Model(ep.Lattice("chain", 2), ep.Site(0.5), terms), record=ep.Record(q=[0], channels=[channel])
        )


def test_the_powder_average_of_a_dimer_is_debyes():
    """Two parallel spins a distance d apart give 1 + sin(Q d) / (Q d) per site."""
    model = ep.Model(ep.Lattice(vectors=[[5]], basis=[0, 0.2], size=1, periodic=False), ep.Site(0.5), [ep.Onsite("Sz")])
    radii = np.array([1.0, 2.5, 4.5])
    wanted = ep.Spectrum(radii=radii, directions=200, channels=["S", "neutron"], omega_max=4, resolution=0.5)
    start = ep.Initial(directions=[1, 1, 1])
    results = ep.Simulation(model, ep.Run(dt=0.05, steps=300), start, spectrum=wanted).run()
    about, debye = results._parts["spectrum"].metadata, np.sin(radii) / radii
    assert powder_average(results.spectrum["S_static"], about)[0] == pytest.approx((1 + debye) / 4, rel=2e-3)
    # Blech and Averbach's form, with a third of |S|^2 along the bond on average, is 2/3 of it.
    assert powder_average(results.spectrum["neutron_static"], about)[0] == pytest.approx(2 / 3 * (1 + debye), rel=0.02)


def test_a_supercell_has_the_spectrum_of_its_sites():
    lattice = ep.Lattice("kagome", [[2, 1], [-1, 3]])
    model = ep.Model(lattice, ep.Site(0.5), [ep.Onsite("Sz")])
    simulation = ep.Simulation(
        model, ep.Run(dt=0.05, steps=300), spectrum=ep.Spectrum(channels=["Sz"], omega_max=4, resolution=0.5)
    )
    moments, spectrum = model.site.expect("Sz", simulation.state)[0].cpu().numpy(), simulation.run().spectrum
    Q = 2 * np.pi * spectrum["q"] @ np.linalg.inv(lattice.vectors).T
    expected = np.abs(np.exp(-1j * Q @ lattice.positions().T) @ moments) ** 2 / lattice.sites
    assert len(Q) == 7 and spectrum["Sz_elastic"][0] == pytest.approx(expected, abs=1e-6)
    with pytest.raises(ep.InputError, match=r"not allowed .*\[\[2, 1\], \[-1, 3\]\]"):
        ep.Simulation(model, spectrum=ep.Spectrum(q=[0.5, 0], omega_max=4, resolution=0.5))


def spins_on(lattice):
    return lower(ep.Model(lattice, ep.Site(0.5)))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.integers(-4, 4), min_size=8, max_size=8))
def test_a_path_holds_every_allowed_wave_vector_on_its_line(numbers):
    supercell, indices = np.reshape(numbers, (2, 2, 2))
    if round(np.linalg.det(supercell)) and np.ptp(indices, axis=0).any():
        lattice, corners = ep.Lattice("square", supercell.tolist()), indices @ np.linalg.inv(supercell).T
        line = np.linspace(*corners, 841)
        assert allowed_path(spins_on(lattice), corners, "path").q == pytest.approx(line[is_allowed(lattice, line)])


def test_paths_keep_their_names():
    lattice = ep.Lattice("triangular", 6)
    table = allowed_path(spins_on(lattice), {"G": [0, 0], "M": [0.5, 0], "K": ["1/3", "1/3"]}, "path")
    assert table.labels == [(0, "G"), (3, "M"), (4, "K")]
    mixed = smooth_path(spins_on(lattice), [{"A": [0.1, 0]}, [0.2, 0], "K", "A"], "path", 50)
    assert [name for _, name in mixed.labels] == ["A", "K", "A"]
    assert mixed.q[[n for n, _ in mixed.labels]] == pytest.approx(np.array([[0.1, 0], [1 / 3, 1 / 3], [0.1, 0]]))
    with pytest.warns(ep.EpldWarning, match="leaves out K"):
        assert allowed_path(spins_on(ep.Lattice("triangular", 4)), "auto", "path").labels == [
            (0, "G"),
            (2, "M"),
            (4, "G"),
        ]
    with pytest.raises(ep.InputError, match="the point 'Z' is unknown"):
        read_corners(spins_on(lattice), ["G", "Z"], "path")
    with pytest.raises(ep.InputError, match=r"path\.M: the lattice has 2 directions, but this wave vector has 3"):
        read_corners(spins_on(lattice), {"G": [0, 0], "M": [0.5, 0, 0]}, "path")


@pytest.mark.parametrize("unit", [1e-10, 1, 300])
def test_the_usual_points_of_fcc_do_not_depend_on_the_cell_or_its_unit(unit):
    corners = [[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
    for lattice in (
        ep.Lattice(vectors=unit * np.eye(3), basis=corners, size=1),
        ep.Lattice(vectors=unit * np.array(corners[1:]), size=1),
    ):
        q = read_corners(spins_on(lattice), ["G", "X", "L", "W"], "path").q
        lengths = np.linalg.norm(neutron.cartesian(lattice.vectors, q), axis=1) * unit / (2 * np.pi)
        assert lengths == pytest.approx(np.sqrt([0, 1, 3 / 4, 5 / 4]))


def test_a_plane_holds_the_allowed_wave_vectors_of_its_edges():
    q, shape = plane_grid(ep.Lattice("cubic", [4, 4, 2]), [[0, 0, 0], [1, 1, 0], [0, 0, 1]], "plane")
    assert shape == (5, 3) and q.tolist() == [[h / 4, h / 4, n / 2] for h in range(5) for n in range(3)]


def test_tensor_parts_are_the_same_for_numpy_and_torch():
    waves = np.random.default_rng(0).normal(size=(3, 2)) @ [1, 1j]
    parts = dict(zip(neutron.TENSOR_PARTS, neutron.tensor_parts(waves)))
    assert parts["xz_re"] + 1j * parts["xz_im"] == pytest.approx(waves[0] * waves[2].conj())
    assert neutron.tensor_parts(torch.tensor(waves)).tolist() == pytest.approx(list(parts.values()))
