"""Terms that symmetry carries to their images, g tensors and fields in tesla."""

import itertools
import tomllib

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from random_states import energy, random_state
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import torchepld as ep
from torchepld.algebra.operator_sum import Operator, Product
from torchepld.algebra.operators import spin_matrices
from torchepld.algebra.rotation import Turn, generic_point, value_at
from torchepld.cli import main
from torchepld.crystal.symmetry import find_symmetry
from torchepld.errors import EpldWarning
from torchepld.io.runfile import read_run_file
from torchepld.io.text import write_toml
from torchepld.model.lowering.lowering import lower

pytestmark = pytest.mark.filterwarnings("error::torchepld.errors.EpldWarning")
DM_Z = "dot([0, 0, 1], cross(S_i, S_j))"
SQUARE, ALONG_X = ep.Lattice("square", 3), [[0, 0], [1, 0]]
MU_B = 5.7883818060e-2


def energy_of(lattice, site, *terms, **more):
    return energy(lower(ep.Model(lattice, site, terms, **more)))


@pytest.mark.parametrize("site", [ep.Site(1.5), ep.Site(2.3, mode="dipole"), ep.Site(1, mode="classical")], ids=repr)
def test_images_on_the_square_lattice_are_those_written_by_hand(site):
    operator = "K * S{0}_i * S{0}_j + S{1}_i**2 * S{1}_j**2 + Q{2}_i * Q{2}_j + 0.3 * dot(S_i, S_j)**2"
    along_x, along_y = operator.format("x", "y", "zx"), operator.format("y", "x", "yz")
    by_hand = ep.Bond(along_x, offsets=[[1, 0]]), ep.Bond(along_y, offsets=[[0, 1]])
    sweep = {"parameters": {"K": [0.5, -2]}}
    carried = energy_of(SQUARE, site, ep.Bond(along_x, between=ALONG_X), **sweep)
    assert np.allclose(carried, energy_of(SQUARE, site, *by_hand, **sweep), rtol=1e-12)


def test_second_neighbours_of_the_honeycomb_go_round_their_triangles():
    lattice, triangle = ep.Lattice("honeycomb", 3, periodic=[True, False]), [[1, 0], [0, 1], [-1, -1]]
    by_hand = [ep.Bond(DM_Z, 1 - 2 * b, offsets=triangle, sublattices=[b, b]) for b in (0, 1)]
    carried = ep.Bond(DM_Z, between=[[0.333, 0.667], [1.333, 0.667]])
    assert np.allclose(energy_of(lattice, ep.Site(0.5), carried), energy_of(lattice, ep.Site(0.5), *by_hand))


def test_values_per_bond_follow_the_order_that_the_lattice_lists():
    lattice, ends, site = ep.Lattice("kagome", 2, periodic=False), [[0, 0], [0.5, 0]], ep.Site(0.5)
    pairs = lattice.bonds(between=ends)
    strengths = np.arange(len(pairs), dtype=float)
    system = lower(ep.Model(lattice, site, [ep.Bond(exchange=1, strength=strengths, between=ends)]))
    spins = site.expect("S", random_state(system)[:, 0].T).numpy()
    assert sorted(map(sorted, pairs.tolist())) == sorted(map(sorted, lattice.bonds(1).tolist()))
    assert np.allclose(energy(system), strengths @ spins[pairs].prod(1).sum(1))


def test_a_pyrochlore_site_gets_its_local_axis_and_g_tensor():
    lattice, field = ep.Lattice("pyrochlore", 1), np.array([0.3, -1, 2])
    axes = (lattice.positions() - 0.125) / (0.125 * 3**0.5)
    site = ep.Site(1, g=2 * np.eye(3) + 3 * np.outer(axes[0], axes[0]), at=[0, 0, 0])
    terms = ep.Onsite("(Sx + Sy + Sz)**2 / 3", at=[0, 0, 0]), ep.Field(field)
    by_hand = []
    for b, axis in enumerate(axes):
        pull = MU_B * field @ (2 * np.eye(3) + 3 * np.outer(axis, axis))
        by_hand.append(ep.Onsite(f"dot({axis.tolist()}, S)**2 + dot({pull.tolist()}, S)", sublattices=[b]))
    assert np.allclose(energy_of(lattice, site, *terms), energy_of(lattice, ep.Site(1), *by_hand))


def test_a_cluster_reaches_every_image_once():
    operator = "dot(S_i, S_j) * dot(S_i, S_k)"
    corners = [[[a, 0], [0, b]] for a, b in itertools.product((1, -1), repeat=2)]
    carried = ep.Cluster(operator, between=[[0, 0], [1, 0], [0, 1]])
    by_hand = [ep.Cluster(operator, offsets=offsets) for offsets in corners]
    site = ep.Site(1, mode="classical")
    assert np.allclose(energy_of(SQUARE, site, carried), energy_of(SQUARE, site, *by_hand))


def test_bond_modes_may_change_sign_under_the_symmetry_of_their_bond():
    values, site = {"coupling": 0.4, "frequency": 1.0}, ep.Site(1)
    carried = ep.Phonon([DM_Z, "Sx_i * Sx_j"], between=ALONG_X, **values)
    by_hand = [
        ep.Phonon([DM_Z, f"S{axis}_i * S{axis}_j"], offsets=[offset], **values)
        for axis, offset in (("x", [1, 0]), ("y", [0, 1]))
    ]
    assert np.allclose(energy_of(SQUARE, site, carried), energy_of(SQUARE, site, *by_hand))
    energy_of(SQUARE, site, ep.Phonon(["Qyz", "Qzx"], at=[0, 0], **values))
    with pytest.raises(ep.InputError, match="symmetry forbids"):
        energy_of(SQUARE, site, ep.Phonon("Qyz", at=[0, 0], **values))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1, -1]))
def test_displacements_are_polar_and_spins_axial(seed, parity):
    space = ep.Site(1, mode="classical")._space
    algebra = space.algebra
    turn = Turn(parity * Rotation.random(random_state=seed).as_matrix(), [space])
    u = [Operator.coordinate(0, f"u{a}") for a in "xyz"]
    spin = [Operator({Product(labels=((0, (a,)),)): 1}, [algebra]) for a in (1, 2, 3)]
    names = [["e_xx", "e_xy", "e_zx"], ["e_xy", "e_yy", "e_yz"], ["e_zx", "e_yz", "e_zz"]]
    strain = sum(spin[a] * spin[b] * Operator.coordinate(0, names[a][b]) for a in range(3) for b in range(3))
    point = generic_point([algebra], set(), 5)
    for operator, sign in (sum(a * b for a, b in zip(u, spin)), parity), (strain, 1):
        turned = value_at(turn.operator(operator).expectation(), point)
        assert np.allclose(turned, sign * value_at(operator.expectation(), point))


@pytest.mark.parametrize("mode", ["SU(N)", "dipole"])
def test_the_printed_forms_give_an_energy_with_the_whole_symmetry(mode, tmp_path, capsys):
    head = f'lattice = {{ kind = "pyrochlore", size = 2 }}\nsite = {{ spin = 3, mode = "{mode}" }}\n'
    (tmp_path / "run.toml").write_text(head)
    assert main(["symmetry", str(tmp_path / "run.toml"), "--shells", "2", "--out", str(tmp_path / "out")]) == 0
    document, random = tomllib.loads(head + capsys.readouterr().out), np.random.default_rng(1)
    sizes = {name: 10.0 ** (2 - int(name[1])) if name[0] == "B" else 10 for name in document["parameters"]}
    document["parameters"] = {name: random.normal() * size for name, size in sizes.items()}
    assert len(sizes) == (1 + 2 + 3) + (4 + 6)
    (tmp_path / "run.toml").write_text(write_toml(document))
    system = lower(read_run_file(tmp_path / "run.toml").model)
    lattice, y = system.lattice, random_state(system)
    symmetry, positions = find_symmetry(lattice), lattice.positions() @ np.linalg.inv(lattice.vectors)
    for rotation, moved in list(zip(symmetry.rotations, symmetry.group.images(positions)))[1::4]:
        target = np.abs((moved[:, None] - positions + 1) % 2 - 1).sum(-1).argmin(1)
        axis = Rotation.from_matrix(rotation * np.linalg.det(rotation)).as_rotvec()
        c = np.zeros((system.levels, lattice.sites), complex)
        c[:, target] = (
            expm(-1j * np.tensordot(axis, spin_matrices(system.levels), 1)) @ torch.complex(*y[:, 0].chunk(2)).numpy()
        )
        turned = torch.tensor(np.concatenate([c.real, c.imag]))[:, None]
        assert energy(system, turned) == pytest.approx(energy(system, y), rel=1e-9)
    assert energy(system, y.roll(1, -1)) != pytest.approx(energy(system, y), rel=1e-3)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        (ep.Bond(DM_Z, between=ALONG_X), r'symmetry forbids.*allowed part is 0.*\[\["Jxx", 0, 0\], \[0, "Jyy", 0\]'),
        (ep.Bond(f"dot(S_i, S_j) + 0.001 * {DM_Z}", between=ALONG_X), "symmetry forbids"),
        (ep.Bond(f"D * {DM_Z}", between=ALONG_X), "symmetry forbids"),
        (ep.Bond(f"sin(t) * {DM_Z}", between=ALONG_X), "symmetry forbids"),
        (ep.Onsite("Sx**2", at=[0, 0]), r"90 degrees about \[0, 0, -?1\].*crystal field is B20 \* O20\."),
        (ep.Cluster("dot(S_i, cross(S_j, S_k))", between=[[0, 0], [1, 0], [0, 1]]), "symmetry forbids.*permutes"),
        (ep.Bond(exchange=1, between=[[0, 0], [0.5, 0]]), r"between: no atom lies at \[0.5, 0.0\]"),
        (ep.Bond(exchange=1, between=[[0, 0], [0, 0]]), "same atom"),
        (ep.Bond(exchange=1, between=[1, 0]), "Give 2"),
        (ep.Bond(exchange=1, between=ALONG_X, shell=1), "shell: between says where"),
        (ep.Field(3), "three Cartesian components"),
    ],
)
def test_what_is_forbidden_or_misplaced_is_refused(term, words):
    with pytest.raises(ep.InputError, match=words):
        energy_of(SQUARE, ep.Site(1), term, parameters={"D": [0, 0.1]})


def test_parameters_count_with_their_values():
    term = ep.Onsite("A * Sx**2 + B * Sy**2", at=[0, 0])
    expected = energy_of(SQUARE, ep.Site(1), ep.Onsite("4 - 2 * Sz**2"))
    assert np.allclose(energy_of(SQUARE, ep.Site(1), term, parameters={"A": 2, "B": 2}), expected)


def test_rounded_numbers_are_made_symmetric_aloud():
    lattice, site = ep.Lattice("triangular", 3), ep.Site(1)
    exact = energy_of(lattice, site, ep.Bond("Sx_i * Sx_j", between=ALONG_X))
    with pytest.warns(EpldWarning, match="taken for rounding"):
        typed = ep.Bond(exchange=[[0.25, 0.433, 0], [0.433, 0.75, 0], [0, 0, 0]], between=[[0, 0], [1, 1]])
        assert np.allclose(energy_of(lattice, site, typed), exact, atol=1e-4)


def test_a_class_that_is_listed_twice_is_warned_of():
    with pytest.warns(EpldWarning, match="counts twice"):
        energy_of(SQUARE, ep.Site(1), *(ep.Bond(exchange=1, between=ends) for ends in (ALONG_X, [[0, 1], [0, 0]])))


def test_sites_that_cannot_be_turned_or_have_a_forbidden_g():
    with pytest.raises(ep.InputError, match="how a site turns is known only"):
        energy_of(SQUARE, ep.Site(dimension=3), ep.Bond("G1_i * G1_j", between=ALONG_X))
    with pytest.raises(ep.InputError, match=r'site.g: symmetry forbids.*\[0, "gxx", 0\]'):
        energy_of(SQUARE, ep.Site(1, g=np.diag([2, 3, 4]), at=[0, 0]))
    with pytest.warns(EpldWarning, match="symmetry would turn it"):
        energy_of(ep.Lattice("kagome", 1), ep.Site(1, g=np.diag([2, 3, 4])))
