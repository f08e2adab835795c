"""Operations, orbits and allowed forms."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from cif_files import spinel
from hypothesis import given, settings
from hypothesis import strategies as st

import torchepld as ep
from torchepld.cli import main
from torchepld.crystal.classes import bond_classes, site_classes
from torchepld.crystal.forms import matrix_form, stevens_form
from torchepld.crystal.lattice import magnetic_lattice
from torchepld.crystal.symmetry import find_symmetry
from torchepld.errors import EpldWarning

pytestmark = pytest.mark.filterwarnings("error::torchepld.errors.EpldWarning")
HEXAGONAL = [4, 4, 6.75, 90, 90, 120]


def classes(lattice, shells, kinds=None):
    found = bond_classes(lattice, find_symmetry(lattice, kinds), shells)
    return sorted((bond.shell, bond.coordination(0), len(matrix_form(bond.orbit))) for bond in found)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("chain", [(1, 2, 2), (2, 2, 2)]),
        ("square", [(1, 4, 3), (2, 4, 3)]),
        ("honeycomb", [(1, 3, 3), (2, 6, 4)]),
        ("fcc", [(1, 12, 3), (2, 6, 2)]),
        ("pyrochlore", [(1, 6, 4), (2, 12, 6), (3, 6, 4), (3, 6, 4)]),
    ],
)
def test_the_known_classes_of_bonds(kind, expected):
    assert classes(ep.Lattice(kind, 1), expected[-1][0]) == expected


@pytest.mark.parametrize("unit", [1e-200, 1, 1e9])
def test_a_larger_cell_and_the_unit_hide_no_symmetry(unit):
    centred = ep.Lattice(vectors=unit * np.array([[1, 0], [0, 1.73205]]), basis=[[0, 0], [0.5, 0.5]], size=1)
    rotations = find_symmetry(centred).rotations
    assert len(rotations) == 2 * 24
    assert np.allclose(rotations @ rotations.transpose(0, 2, 1), np.eye(3), atol=1e-13)


def test_a_chain_is_symmetric_under_every_turn_about_itself():
    lattice = ep.Lattice(vectors=[[0, 0, 2]], size=1)
    (site,) = site_classes(lattice, find_symmetry(lattice))
    assert [list(stevens_form(site, rank)) for rank in (2, 4, 6)] == [["O20"], ["O40"], ["O60"]]


def test_the_cubic_crystal_field():
    lattice = ep.Lattice("cubic", 1)
    (site,) = site_classes(lattice, find_symmetry(lattice))
    assert stevens_form(site, 2) == {}
    assert stevens_form(site, 4) == {"O40": pytest.approx({"O40": 1, "O44": 5})}
    assert stevens_form(site, 6) == {"O60": pytest.approx({"O60": 1, "O64": -21})}


def test_atoms_without_a_spin_lower_the_symmetry():
    atoms = {"Fe": [0, 0, 0], "I": [[1 / 3, 2 / 3, 0.25], [2 / 3, 1 / 3, 0.75]]}
    assert classes(magnetic_lattice(ep.Lattice(constants=HEXAGONAL, atoms=atoms, size=1), [0]), 1) == [(1, 6, 4)]
    assert classes(ep.Lattice(constants=HEXAGONAL, size=1), 1) == [(1, 6, 3)]


def test_a_given_group_holds_although_the_atoms_have_more():
    assert classes(ep.Lattice(constants=HEXAGONAL, spacegroup="P 3", size=1), 1) == [(1, 6, 9)]


@pytest.mark.parametrize("spacegroup", [None, 229])
def test_unlike_kinds_of_site_are_not_joined(spacegroup):
    lattice = ep.Lattice("cubic", 1, basis=[[0, 0, 0], [0.5, 0.5, 0.5]], spacegroup=spacegroup)
    assert classes(lattice, 2) == [(1, 8, 2), (2, 6, 2)]
    assert classes(lattice, 2, kinds="ab") == [(1, 8, 2), (2, 6, 2), (2, 6, 2)]


def test_a_symmetry_that_holds_only_roughly_is_warned_of():
    with pytest.warns(EpldWarning, match="holds only within 0.3"):
        find_symmetry(ep.Lattice(vectors=[[1, 0], [0, 1.003]], size=1))


def test_an_end_off_the_atoms_is_refused_with_the_nearest():
    with pytest.raises(ep.InputError, match=r"nearest is at \[1.33333, 0.66667\]"):
        find_symmetry(ep.Lattice("honeycomb", 1)).orbit(np.array([[1.3, 0.7]]), "at")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from([14, 62, 88, 136, 150, 164, 194, 198, 205]), st.integers(1, 4), st.integers(0, 10**6))
def test_images_are_turned_copies_and_with_the_stabiliser_make_up_the_group(number, count, seed):
    random = np.random.default_rng(seed)
    constants = HEXAGONAL if 143 <= number <= 194 else [5, 5, 5, 90, 90, 90]
    group = "88:2" if number == 88 else number
    lattice = ep.Lattice(constants=constants, spacegroup=group, atoms={"A": [0.11, 0.39, 0.16]}, size=1)
    ends = lattice.basis[random.choice(len(lattice.basis), count, replace=False)] + random.integers(-1, 2, (count, 3))
    symmetry = find_symmetry(lattice)
    orbit = symmetry.orbit(ends, "")
    assert len(orbit.images) * len(orbit.stabiliser) == len(symmetry.rotations)
    shape = (ends - ends[0]) @ lattice.vectors
    for image in orbit.images:
        placed = (lattice.basis[list(image.atoms)] + image.offsets) @ lattice.vectors
        assert np.allclose(placed - placed[0], shape @ image.rotation.T)
    for rotation, order in orbit.stabiliser:
        assert np.allclose(shape @ rotation.T, shape[list(order)] - shape[order[0]])


def test_the_command_reads_a_cif_and_prints_toml(tmp_path, capsys):
    (tmp_path / "spinel.cif").write_text(spinel("F d -3 m :2"))
    words = ["symmetry", str(tmp_path / "spinel.cif"), "--out", str(tmp_path / "out")]
    assert main(words) == 2
    assert "The crystal has Cr, O, Zn" in capsys.readouterr().err
    assert main([*words, "--atoms", "Cr"]) == 0
    table, printed = pd.read_csv(tmp_path / "out" / "bonds.csv"), tomllib.loads(capsys.readouterr().out)
    assert np.allclose(table["length"][:4] ** 2, 8.32**2 / 8 * np.array([1, 3, 4, 4]))
    assert table[["coordination", "parameters"]][:4].values.tolist() == [[6, 4], [12, 6], [6, 4], [6, 4]]
    assert len(printed["bond"]) == len(table)
