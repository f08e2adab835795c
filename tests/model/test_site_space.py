"""A site that is given by its own matrices behaves as the built-in spin does, and terms find their places."""

import numpy as np
import pytest
import torch
from helpers import HEISENBERG, command
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from scipy.stats import unitary_group

import torchepld as ep

DIPOLES = ("Sx", "Sy", "Sz")
UP = ep.Initial(directions=[0, 0, 1])
FERRO = ep.Bond(HEISENBERG, -1, shell=1)


def own_spin(spin, seed=0, orbitals=1):
    """The spin, perhaps beside an orbital, in a random basis."""
    matrices = [np.kron(ep.Site(spin).operators[name], np.eye(orbitals)) for name in DIPOLES]
    basis = unitary_group.rvs(len(matrices[0]), random_state=seed)
    operators = {name: basis @ matrix @ basis.conj().T for name, matrix in zip(DIPOLES, matrices)}
    return ep.Site(dimension=len(basis), operators=operators)


@given(st.sampled_from([0.5, 1, 1.5]), st.integers(0, 10**6), st.sampled_from([1, 2]))
def test_the_dipole_turns_and_reverses_in_any_basis(spin, seed, orbitals):
    space = own_spin(spin, seed, orbitals)._space
    rotation = Rotation.random(random_state=seed).as_matrix()
    unitary = space.rotation(-rotation)  # inversion leaves a spin alone
    assert np.allclose(unitary @ space.dipole @ unitary.conj().T, np.tensordot(rotation.T, space.dipole, 1))
    reversal = space.time_reversal
    assert np.allclose(reversal @ space.dipole.conj() @ reversal.conj().T, -space.dipole)
    assert (space.spin, space.is_one_spin) == (spin, orbitals == 1)


def test_matrices_that_are_no_angular_momentum_do_not_turn():
    matrices = ep.Site(0.5).operators
    ising_like = ep.Site(dimension=2, operators={"Sx": matrices["Sx"], "Sy": matrices["Sy"], "Sz": 3 * matrices["Sz"]})
    model = ep.Model(ep.Lattice("chain", 1), ising_like, [FERRO])
    with pytest.raises(ep.InputError, match=r"modes\.domains: .* no angular momentum"):
        ep.linear_modes(model, ep.Modes(q=[0.2], domains=True), UP)


def test_symmetry_carries_the_terms_of_an_own_spin():
    def frequencies(site):
        terms = [ep.Bond("-dot(S_i, S_j) - 0.3 * Sx_i * Sx_j", between=[[0, 0], [1, 0]]), ep.Onsite("-0.2 * O20 - Qz2")]
        return ep.linear_modes(ep.Model(ep.Lattice("square", 1), site, terms), ep.Modes(q=[[0.1, 0.3]]), UP).omega

    assert frequencies(own_spin(1)).tolist() == pytest.approx(frequencies(ep.Site(1)).tolist())


def test_an_own_spin_forms_a_spiral():
    terms = [ep.Bond(HEISENBERG, -1, shell=1), ep.Bond(HEISENBERG, 0.5, shell=2)]
    table = ep.ground_state(ep.Model(ep.Lattice("chain", 1), own_spin(1), terms), modes=ep.Modes(spiral=True)).table
    assert table.k1[0] == pytest.approx(np.arccos(0.5) / (2 * np.pi), abs=1e-7)


def test_the_stevens_operators_have_matrices():
    assert np.allclose(ep.Site(1.5).operators["O20"], np.diag([3, -3, -3, 3]))


def test_a_name_that_a_kind_of_site_lacks_is_0_there():
    sites = [ep.Site(0.5, sublattices=[0]), ep.Site(1, sublattices=[1], operators={"n": "Sz**2"})]
    model = ep.Model(ep.Lattice(vectors=[[1]], basis=[[0], [0.5]], size=1), sites)
    state = ep.Simulation(model, initial=UP).state
    assert model.expect("Sz + 2 * n", state).tolist() == [pytest.approx([0.5, 3])]


@pytest.mark.parametrize("size", [[3, 2], [[2, 1], [-1, 2]]])
def test_a_bond_has_one_position_whichever_way_it_points(size):
    def energy(offset):
        bond = ep.Bond(HEISENBERG, "1 + rx + 0.3 * ry**2", offsets=[offset])
        return ep.Simulation(ep.Model(ep.Lattice("square", size), ep.Site(0.5), [bond]), backend="torch").energy()

    assert torch.allclose(energy([1, -1]), energy([-1, 1]))


def test_a_uniform_strain_is_exact_at_the_edges_of_a_slanted_flake():
    lattice = ep.Lattice("triangular", [[3, 0], [2, 2]], periodic=False)
    model = ep.Model(lattice, ep.Site(0.5), [ep.Vibrations(mass=1, components="x"), ep.Onsite("ux**2")])
    state = ep.Simulation(model, initial=UP, backend="torch").state
    state[0, :, 4] = torch.tensor(lattice.positions() @ [0.02, 0.06])
    assert model.expect(["e_xx", "e_xy"], state)[0].numpy() == pytest.approx(np.tile([0.02, 0.03], (6, 1)))


OXIDE = ep.Lattice(vectors=[[2]], atoms={"Mn": [0], "O": [0.5]}, size=1)
TIED = [ep.Vibrations(mass=1, components="x"), ep.Onsite("ux**2", atoms=["Mn", "O"])]


@pytest.mark.filterwarnings("ignore:.*force")
def test_an_onsite_term_reaches_an_atom_without_a_spin():
    model = ep.Model(OXIDE, ep.Site(0.5, atoms="Mn"), [*TIED, ep.Onsite("0.2 * ux", atoms="O")])
    assert ep.ground_state(model, UP).table.energy[0] == pytest.approx(-(0.2**2) / 4)


def test_a_term_that_cancels_or_cannot_be_carried_is_named():
    with pytest.warns(ep.EpldWarning, match=r"bond\[0\] has no effect: .* cancel"):
        ep.Simulation(ep.Model(OXIDE, ep.Site(0.5, atoms="Mn"), [*TIED, ep.Bond("ux_j", between=[[0], [0.5]])]))
    corners = ep.Cluster("stretch**2", between=[[0, 0], [1, 0], [1, 1], [0, 1]])
    with pytest.raises(ep.InputError, match=r"cluster\[0\].operator: stretch is that of a cluster's first two"):
        ep.Simulation(ep.Model(ep.Lattice("square", 3), ep.Site(0.5), [ep.Vibrations(mass=1), corners]))


def test_the_amplitude_of_a_free_phonon_has_no_line_at_negative_frequency():
    model = ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), [ep.Onsite("-5 * Sz"), ep.Phonon(name="x", frequency=2)])
    excitations = ep.Excitations(model, ep.Modes(channels=["a", "x"]), UP)
    maps = excitations.intensity([-2, 2], [0], resolution=0.1, temperature=3)
    gain_over_loss = {name: (values[0, 0, 0] / values[0, 0, 1]).item() for name, values in maps.items()}
    assert gain_over_loss == pytest.approx({"a": 0, "x": np.exp(-2 / 3)})


def test_a_diluted_ferromagnet_points_along_z():
    model = ep.Model(ep.Lattice("chain", 5), ep.Site(1), [FERRO, ep.Vacancies(1, where="rx < 0.5")])
    assert ep.ground_state(model).spins.Sz.tolist() == pytest.approx([0, 1, 1, 1, 1])


@pytest.mark.parametrize("second", [[-0.2, -0.6, -0.7], [0.6, -0.2, 0]])
def test_coplanar_dipoles_have_no_topological_charge(second):
    checkerboard = np.indices((4, 4)).sum(0).reshape(-1, 1) % 2
    initial = ep.Initial(directions=np.where(checkerboard, [0.2, 0.6, 0.7], second))
    model = ep.Model(ep.Lattice("square", 4), ep.Site(0.5), [ep.Onsite("Sz")])
    simulation = ep.Simulation(model, ep.Run(steps=9), initial, ep.Record(topological_charge=True), backend="torch")
    assert not simulation.run().series.topological_charge.any()


def test_a_ground_states_rows_go_to_their_sweep_points(tmp_path, monkeypatch):
    monkeypatch.setattr(ep, "plot", lambda folder: [])
    (tmp_path / "ion.toml").write_text(
        'parameters = { h = [1, -1] }\nlattice = { kind = "chain", size = 1 }\nsite = { spin = 1 }\n'
        'onsite = [{ operator = "h * Sz" }]\n'
    )
    assert command("ground", tmp_path / "ion.toml", "--out", tmp_path / "ground") == 0

    def spins(file, ensembles):
        settings = {"initial.file": str(file), "run.ensembles": ensembles}
        simulation = ep.Simulation.from_file(tmp_path / "ion.toml", settings, backend="torch")
        return simulation.model.expect("Sz", simulation.state).round().flatten().tolist()

    file = tmp_path / "ground" / "state.npy"
    assert spins(file, 2) == [-1, -1, 1, 1]
    assert spins(file, 3) == [-1, -1, -1, 1, 1, 1]
    with pytest.warns(ep.EpldWarning, match="initial.file has 2 states"):
        assert spins(file.rename(tmp_path / "alone.npy"), 2) == [-1, 1, -1, 1]
