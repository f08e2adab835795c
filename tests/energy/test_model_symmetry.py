"""The symmetry of a whole model, its primitive cell, its uncoupled parts, and what rests on them."""

import numpy as np
import pytest
import torch
from helpers import HEISENBERG

import torchepld as ep
from torchepld.algebra.operators import spin_matrices
from torchepld.energy.hamiltonian import CPU
from torchepld.energy.parts import part_of_site, uncoupled_directions
from torchepld.energy.symmetry import point_operations, primitive_cell
from torchepld.model.lowering.lowering import lower
from torchepld.states.effective_energy import EffectiveEnergy

FERRO = ep.Bond(HEISENBERG, -1, shell=1)
UP = ep.Initial(directions=[0, 0, 1])
ALONG_X, ALONG_Y = {"offsets": [[1, 0]]}, {"offsets": [[0, 1]]}
SPRINGS = [ep.Vibrations(mass=1, components="xy"), ep.Bond("stretch**2", shell=1)]
DOUBLED_SQUARE = {"vectors": [[2, 0], [0, 1]], "basis": [[0, 0], [0.5, 0]]}
CUBE_OF_FCC = {"vectors": np.eye(3), "basis": [[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]}


def bond_phonons(**along_y):
    values = {"coupling": 0.2, "frequency": 1, "damping": 0.1}
    return [ep.Phonon(HEISENBERG, **ALONG_X, **values), ep.Phonon(HEISENBERG, **ALONG_Y, **values | along_y)]


# The square's group has 16 operations, and time reversal doubles them. Telling x from y leaves half.
OPERATIONS = {
    "exchange alone": ([], 32),
    "a field": ([ep.Onsite("Sz")], 16),
    "phonons on all quadrupoles": ([ep.Phonon("Q", coupling=0.2, frequency=1, damping=0.1)], 32),
    "a phonon on Sx": ([ep.Phonon("Sx", coupling=0.2, frequency=1)], 16),
    "equal bond phonons": (bond_phonons(), 32),
    "unequal damping": (bond_phonons(damping=0.2), 16),
    "the same binding from other phonons": (bond_phonons(coupling=0.4, frequency=4, damping=0.4), 16),
    "equal springs": (SPRINGS, 32),
    "unequal springs": ([*SPRINGS, ep.Bond("0.01 * stretch**2", **ALONG_X)], 16),
    "unequal normal modes": (
        [ep.Vibrations(mass=1, components="xy", damping=0.1), SPRINGS[1], ep.Bond("stretch**2", **ALONG_Y)],
        16,
    ),
    "atoms that move along x": ([ep.Vibrations(mass=1, components="x"), ep.Onsite("ux**2")], 16),
    "isotropic friction": ([ep.Gilbert("S", 0.1)], 32),
    "friction on Sx": ([ep.Gilbert("Sx", 0.1)], 16),
    "isotropic waves": ([ep.Phonon("Sz", coupling=0.1, frequency="1 + k")], 32),
    "waves that prefer +x": ([ep.Phonon("Sz", coupling=0.1, frequency="2 + sin(kx)")], 8),
    "dipoles": ([ep.Dipolar(strength=0.1)], 32),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_every_kind_of_term_can_lower_the_symmetry(name):
    terms, count = OPERATIONS[name]
    assert len(point_operations(lower(ep.Model(ep.Lattice("square", 1), ep.Site(1), [FERRO, *terms])), 0)) == count


@pytest.mark.parametrize(
    ("lattice", "count"), [(ep.Lattice(**DOUBLED_SQUARE, size=1), 32), (ep.Lattice(**CUBE_OF_FCC, size=1), 96)]
)
def test_a_larger_cell_hides_no_operation(lattice, count):
    kinds = [ep.Site(0.5, sublattices=[number]) for number in range(len(lattice.basis))]  # alike, though entered apart
    system = lower(ep.Model(lattice, kinds, [FERRO]))
    assert len(point_operations(system, 0)) == count
    assert abs(np.linalg.det(primitive_cell(system).vectors)) == pytest.approx(1 / len(lattice.basis))


def test_each_sweep_point_has_its_own_symmetry():
    model = ep.Model(ep.Lattice("square", 1), ep.Site(0.5), [FERRO, ep.Onsite("h * Sz")], parameters={"h": [0, 1]})
    assert [len(point_operations(lower(model), point)) for point in (0, 1)] == [32, 16]


def test_stripes_have_the_same_two_domains_in_a_doubled_cell():
    terms = [ep.Bond(exchange=1, shell=1), ep.Bond(exchange=0.9, shell=2), ep.Onsite("-0.2 * Sz**2")]
    stripes = ep.Initial(directions=[[0, 0, 1], [0, 0, -1]])

    def intensity(lattice, q, domains):
        model = ep.Model(lattice, ep.Site(1.5, mode="dipole"), terms)
        excitations = ep.Excitations(model, ep.Modes(channels=["S"], domains=domains), stripes)
        return excitations.intensity(np.linspace(0, 9, 10), q, fwhm=1)["S"][0]

    both = intensity(ep.Lattice("square", [2, 1]), [[0.3, 0.15], [0.15, 0.3]], False).mean(0)
    assert torch.allclose(intensity(ep.Lattice(**DOUBLED_SQUARE, size=1), [[0.6, 0.15]], True)[0], both)


def test_the_domains_of_a_chain_go_round_its_axis():
    model = ep.Model(ep.Lattice("chain", 1), ep.Site(1, mode="dipole"), [FERRO, ep.Onsite("0.5 * Sx**2")])
    one, every = (
        ep.linear_modes(model, ep.Modes(q=[0.2], channels=["tensor"], domains=domains), UP) for domains in (False, True)
    )
    assert every.weight_yy.sum() == pytest.approx(every.weight_zz.sum()) == pytest.approx(one.weight_yy.sum() / 2)


@pytest.mark.parametrize(("second_bond", "x_point"), [(-1, 1), (-0.5, 0.5)])
def test_standard_points_are_those_of_the_models_own_period(second_bond, x_point):
    lattice = ep.Lattice(vectors=[[2]], basis=[[0], [0.5]], size=1)
    terms = [
        ep.Bond(exchange=-1, offsets=[[0]], sublattices=[0, 1]),
        ep.Bond(exchange=second_bond, offsets=[[1]], sublattices=[1, 0]),
    ]
    table = ep.linear_modes(ep.Model(lattice, ep.Site(0.5), terms), ep.Modes(path=["G", "X"], points=2), UP)
    assert table.q1.iloc[-1] == x_point


def ordering_vector(model):
    return ep.ground_state(model).table[["k1", "k2", "k3"]].to_numpy()[0]


def test_the_ordering_vector_is_a_bragg_peak_of_a_centred_cell():
    centred = ep.Lattice(vectors=np.eye(2), basis=[[0, 0], [0.5, 0.5]], size=1)
    neel = ordering_vector(ep.Model(centred, ep.Site(0.5), [ep.Bond(exchange=1, shell=1)]))
    assert neel.tolist() == [1, 0, 0]
    assert not ordering_vector(ep.Model(centred, ep.Site(0.5), [FERRO])).any()


def test_the_ordering_vector_is_0_along_what_nothing_couples():
    chains = [ep.Bond(exchange=1, offsets=[[1, 0]]), ep.Onsite("-Sz**2")]
    assert ordering_vector(ep.Model(ep.Lattice("square", [2, 4]), ep.Site(1), chains)).tolist() == [0.5, 0, 0]
    frustrated = [ep.Bond(exchange=1, offsets=[[1, 0], [2, 0]])]
    model = ep.Model(ep.Lattice("square", 1), ep.Site(0.5), frustrated)
    table = ep.ground_state(model, modes=ep.Modes(spiral=True)).table
    assert [table.k1[0], table.k2[0]] == pytest.approx([np.arccos(-1 / 4) / (2 * np.pi), 0], abs=1e-7)


def test_an_induced_dipole_does_not_hide_the_order_of_quadrupoles():
    terms = [ep.Bond("Qxy_i * Qxy_j", shell=1), ep.Onsite("0.1 * Sz")]
    assert ordering_vector(ep.Model(ep.Lattice("chain", 2), ep.Site(1), terms))[0] == 0.5


def test_parts_follow_the_couplings_of_each_member():
    terms = [ep.Bond(HEISENBERG, **ALONG_X), ep.Bond(HEISENBERG, "J", **ALONG_Y)]
    system = lower(ep.Model(ep.Lattice("square", [2, 3]), ep.Site(0.5), terms, parameters={"J": [0, 1]}))
    assert part_of_site(system, system.sweep.select()).tolist() == [[0, 1, 2, 0, 1, 2], [0] * 6]
    assert np.abs(uncoupled_directions(system, system.sweep.select([0]))).tolist() == [[0, 1]]
    assert not len(uncoupled_directions(system, system.sweep.select([1])))


def test_the_sites_energies_add_up_to_the_whole():
    terms = [
        ep.Bond(f"{HEISENBERG} + 0.3 * {HEISENBERG}**2 + 0.1 * x_i * x_j", shell=1),
        ep.Phonon("Sz", name="x", coupling=0.3, frequency=1),
        ep.Onsite("0.1 * x**4 + Sx"),
    ]
    system = lower(ep.Model(ep.Lattice("chain", 5, periodic=False), ep.Site(1, mode="dipole"), terms), 3)
    effective = EffectiveEnergy(system, system.sweep.select(), 0, CPU)
    x = effective.random(0)
    constants = effective.slope(x)[0][:, 0] - effective.site_energies(x).sum(1)
    assert constants.numpy() == pytest.approx(constants[0].item(), abs=1e-12)


def test_each_uncoupled_layer_of_a_thermal_start_turns_on_its_own():
    """A cold layer of 36 spins is one moment of 18, so <Sz> = L(18 h / T) / 2. Turned as a whole, 18 would be 72."""
    terms = [ep.Bond(HEISENBERG, -1, offsets=[[1, 0, 0], [0, 1, 0]]), ep.Onsite("-0.0002 * Sz")]
    model = ep.Model(ep.Lattice("cubic", [6, 6, 4]), ep.Site(0.5), terms, bath=ep.Bath(0.002))
    state = ep.Simulation(model, ep.Run(ensembles=24), ep.Initial("thermal")).state
    layers = model.expect("Sz", state).view(24, 36, 4).mean(1).flatten().numpy()
    error = layers.std() / len(layers) ** 0.5
    misses = [abs(layers.mean() - (1 / np.tanh(x) - 1 / x) / 2) / error for x in (1.8, 7.2, 0.45)]
    assert misses[0] < 4 < min(misses[1:])


@pytest.mark.parametrize(
    "terms",
    [
        [ep.Gilbert("S", "0.1 * rx")],
        [ep.Phonon("Sz", coupling=0.1, frequency=1, damping="0.1 * rx")],
        [ep.Vibrations(mass="1 + rx", components="x", damping=0.1), ep.Onsite("ux**2")],
        [ep.Vibrations(mass=1, components="x", damping=0.1), ep.Onsite("(1 + rx) * ux**2")],
        [ep.Vibrations(mass=1, components="x"), ep.Onsite("ux**2"), ep.Reservoir(friction=1, where="rx < 1")],
    ],
)
def test_a_magnetic_cell_must_repeat_the_phonons_and_baths_too(terms):
    model = ep.Model(ep.Lattice("chain", 4), ep.Site(0.5), [FERRO, ep.Onsite("-Sz"), *terms])
    with pytest.raises(ep.InputError, match=r"modes\.cell: .* does not repeat"):
        ep.ground_state(model, UP, ep.Modes(cell=2))


def test_an_open_direction_has_no_smaller_cell():
    strip = ep.Model(ep.Lattice("square", [4, 3], periodic=[True, False]), ep.Site(0.5), [FERRO])
    assert ep.ground_state(strip, UP, ep.Modes(cell=[1, 3])).table.energy[0] == pytest.approx(-5 / 12)
    with pytest.raises(ep.InputError, match=r"modes\.cell: direction 2 is open"):
        ep.ground_state(strip, UP, ep.Modes(cell=1))


def in_random_basis(spin, **options):
    levels = round(2 * spin + 1)
    real, imaginary = np.random.default_rng(1).normal(size=(2, levels, levels))
    unitary, _ = np.linalg.qr(real + 1j * imaginary)
    matrices = unitary @ spin_matrices(levels) @ unitary.conj().T
    return ep.Site(dimension=levels, operators=dict(zip(["Sx", "Sy", "Sz"], matrices)), **options)


def two_kinds(first, second):
    terms = [FERRO, ep.Onsite("-0.1 * Sz")]
    return ep.Model(ep.Lattice(**DOUBLED_SQUARE, size=1), [ep.Site(first, sublattices=[0]), second], terms)


@pytest.mark.parametrize(
    ("first", "second", "are_alike"),
    [
        (1, ep.Site(1, operators={"A": "Sz**2"}, sublattices=[1]), True),
        (1.5, in_random_basis(1.5, sublattices=[1]), True),
        (0.5, ep.Site(0.5, mode="dipole", sublattices=[1]), True),
        (0.5, ep.Site(1, mode="dipole", sublattices=[1]), False),
        (1, ep.Site(1, mode="dipole", sublattices=[1]), False),
        (1, ep.Site(1, ion="Ni2+", sublattices=[1]), False),
    ],
)
def test_equal_spins_are_alike_however_they_were_written(first, second, are_alike):
    system = lower(two_kinds(first, second))
    assert len(primitive_cell(system).centrings) == (2 if are_alike else 1)
    assert len(point_operations(system, 0)) == (16 if are_alike else 8)


def test_domains_refuse_gell_mann_matrices_in_two_bases():
    model = two_kinds(1, in_random_basis(1, sublattices=[1]))
    with pytest.raises(ep.InputError, match="different bases"):
        ep.linear_modes(model, ep.Modes(q=[[0.1, 0.2]], channels=["G"], domains=True))
