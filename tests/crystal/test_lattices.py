"""Cells, space groups, supercells and shells."""

import itertools
import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import torchepld as ep
from torchepld.crystal import grid
from torchepld.crystal.bonds import find_links
from torchepld.crystal.lattice import atoms_matching, lattice_settings, magnetic_lattice, with_size
from torchepld.errors import EpldWarning

IODIDE = {"constants": [4.05, 4.05, 6.75, 90, 90, 120], "spacegroup": 164}
IODIDE |= {"atoms": {"I": [0.333, 0.667, 0.25], "Fe": [0, 0, 0]}}
CUBE = [8, 8, 8, 90, 90, 90]
quick = settings(max_examples=40, deadline=None, derandomize=True)


def test_constants_give_their_lengths_and_angles():
    a, b, c = vectors = ep.Lattice(constants=[3, 4, 5, 70, 100, 115], size=1).vectors
    assert np.allclose(np.linalg.norm(vectors, axis=1), [3, 4, 5])
    assert np.allclose(np.degrees(np.arccos([b @ c / 20, a @ c / 15, a @ b / 12])), [70, 100, 115])
    assert a[1] == a[2] == b[2] == 0 and c[2] > 0


def test_a_group_expands_atoms_and_makes_special_positions_exact():
    lattice = ep.Lattice(**IODIDE, size=2)
    assert lattice.labels == lattice.elements == ("I", "I", "Fe")
    assert np.allclose(lattice.basis, [[1 / 3, 2 / 3, 0.25], [2 / 3, 1 / 3, 0.75], [0, 0, 0]], atol=1e-13)


@pytest.mark.parametrize(
    ("symbol", "count"), [("F d -3 m :2", 16), ("Fd-3m:1", 8), ("F d -3 m Z", 16), ("F d 3 m S", 8), ("227:2", 16)]
)
def test_the_origin_decides_the_crystal(symbol, count):
    assert ep.Lattice(constants=CUBE, spacegroup=symbol, atoms={"Cr": [0, 0, 0]}, size=1).sites == count


def test_the_cell_decides_between_rhombohedral_and_hexagonal_axes():
    for constants, count in ([5, 5, 5, 55, 55, 55], 1), ([5, 5, 14, 90, 90, 120], 3):
        assert ep.Lattice(constants=constants, spacegroup="R -3", atoms={"Fe": [0, 0, 0]}, size=1).sites == count


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"constants": CUBE, "spacegroup": 227}, "two choices of origin"),
        ({"spacegroup": 225}, "lacks the symmetry"),
        ({"spacegroup": 231}, "no space group"),
        ({"spacegroup": "P -3 m 1 :2"}, "no setting 2"),
        ({"atoms": {"I": [0.33, 0.67, 0.25]}}, "I and I overlap"),
        ({"atoms": {"Fe": [0, 0, 0], "Co": [1, 0, 0]}}, "Fe and Co overlap"),
        ({"atoms": None, "basis": [[0.1, 0, 0]]}, "not listed"),
        ({"atoms": [[0, 0, 0]]}, "expected labels"),
        ({"constants": [4, 4, 6]}, "three angles"),
        ({"constants": [4, 4, 6, 1.57, 1.57, 2.09]}, "radians"),
        ({"constants": [4, 4, 6, 120, 120, 120]}, "no volume"),
        ({"size": [[1, 1, 0], [2, 2, 0], [0, 0, 1]]}, "not independent"),
        ({"size": [[1, 1, 0], [1, -1, 0], [0, 0, 1]], "periodic": [False, True, True]}, "direction 1 is open"),
    ],
)
def test_a_doubtful_crystal_is_refused(change, words):
    with pytest.raises(ep.InputError, match=words):
        ep.Lattice(**IODIDE | {"size": 1} | change)


def test_the_magnetic_sites_are_a_lattice_of_their_own():
    crystal = ep.Lattice(**IODIDE, size=3)
    iron = with_size(magnetic_lattice(crystal, atoms_matching(crystal, "Fe", "site.atoms")), [4, 4, 1])
    assert (iron.sites, iron.crystal.sites, iron.atom_of_sublattice) == (16, 48, (2,))
    assert np.array_equal(iron.bonds(1), iron.crystal.bonds(1, atoms="Fe"))
    assert np.array_equal(iron.positions(), iron.crystal.positions()[2::3])
    with pytest.raises(ep.InputError, match="Did you mean 'Fe'"):
        crystal.positions(atoms="fe")


def test_only_what_is_new_joins_the_settings():
    assert list(lattice_settings(ep.Lattice("kagome", [[2, 0], [0, 3]]))) == ["size", "vectors", "basis", "periodic"]
    one, other = (lattice_settings(ep.Lattice("square", size))["size"] for size in ([[2, 0], [2, 2]], [[2, 0], [0, 2]]))
    assert not np.array_equal(one, other)


@quick
@given(st.lists(st.integers(-4, 4), min_size=9, max_size=9), st.tuples(*[st.integers(-5, 5)] * 3))
def test_a_supercell_is_a_grid(entries, offset):
    matrix = np.reshape(entries, (3, 3))
    assume(volume := round(abs(np.linalg.det(matrix))))
    lattice = ep.Lattice("cubic", matrix)
    cells, inverse = grid.cell_coordinates(lattice), np.linalg.inv(matrix)
    assert len({tuple(cell) for cell in cells}) == lattice.cells == volume
    assert (np.floor(cells @ inverse + 1e-9) == 0).all()
    wraps = (cells + offset - cells[grid.shifted_cells(lattice, offset)]) @ inverse
    assert np.allclose(wraps, wraps.round())
    assert np.array_equal(grid.supercell_shift(lattice, cells + offset), wraps.round())
    field, q = np.random.default_rng(0).normal(size=volume), grid.allowed_wave_vectors(lattice)
    assert np.allclose(np.fft.fftn(field.reshape(lattice.size)).ravel(), np.exp(-2j * np.pi * q @ cells.T) @ field)
    assert np.allclose(grid.chemical_wave_vector(lattice, grid.grid_wave_vector(lattice, q)), q)


@pytest.mark.parametrize(
    ("size", "periodic", "cut"),
    [
        ([[3, 0, 0], [4, 4, 0], [0, 0, 2]], [True, False, True], 12),
        ([[2, 1, 0], [-1, 2, 0], [0, 0, -3]], [True, True, False], 5),
    ],
)
def test_an_open_supercell_loses_the_bonds_through_one_face(size, periodic, cut):
    lattice = ep.Lattice("cubic", size, periodic=periodic)
    cells, axis = grid.cell_coordinates(lattice), periodic.index(False)
    leaving = sum(
        np.count_nonzero(grid.supercell_shift(lattice, cells + step)[:, axis]) for step in np.eye(3, dtype=int)
    )
    assert 3 * lattice.sites - len(lattice.bonds(1)) == leaving <= cut


@quick
@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([1e-200, 1.0, 1e200]))
def test_shells_match_a_plain_search_in_any_unit_and_cell(seed, shell, unit):
    random = np.random.default_rng(seed)
    vectors, basis = np.array([[1, 0], [random.uniform(-3, 3), 1]]), random.uniform(-1, 1, (2, 2))
    lengths = {
        (i, j, offset): np.linalg.norm((basis[j] - basis[i] + offset) @ vectors)
        for i, j in [(0, 0), (0, 1), (1, 1)]
        for offset in itertools.product(range(-14, 15), range(-5, 6))
        if i < j or offset > (0, 0)
    }
    distinct = np.unique(np.round(list(lengths.values()), 9))
    assume((np.diff(distinct[:6]) > 0.011 * distinct[1:6]).all())
    expected = sorted(link for link, length in lengths.items() if abs(length - distinct[shell - 1]) < 1e-8)
    assert find_links(ep.Lattice(vectors=vectors * unit, basis=basis, size=1), "bond", shell, None, None) == expected


@pytest.mark.parametrize("unit", [1e-10, 1, 1e4])
def test_shells_that_rounding_splits_or_merges_are_warned_of(unit):
    def honeycomb(third):
        vectors = unit * np.array([[1, 0], [-0.5, 0.8660254]])
        return ep.Lattice(vectors=vectors, basis=[[third, 1 - third], [1 - third, third]], size=1)

    for shell in 1, 3:
        with pytest.warns(EpldWarning, match="shells 1 and 2 nearly coincide"):
            honeycomb(0.333).bonds(shell)
    with pytest.warns(EpldWarning, match="merged into shell 1"):
        assert len(honeycomb(0.3333).bonds(1)) == 3
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(honeycomb(1 / 3).bonds(3)) == 3


@quick
@given(st.integers(-12, 12), st.integers(-12, 12), st.integers(-12, 12))
def test_the_first_zone_does_not_depend_on_how_skewed_the_cell_is(b_along_a, c_along_a, c_along_b):
    skewed = [[1, 0, 0], [b_along_a, 1, 0], [c_along_a, c_along_b, 1]]
    lengths = np.linalg.norm(ep.Lattice(vectors=skewed, size=4).wave_vectors(), axis=1)
    plain = np.linalg.norm(list(itertools.product(np.pi * np.array([-0.5, 0, 0.5, 1]), repeat=3)), axis=1)
    assert np.sort(lengths) == pytest.approx(np.sort(plain), abs=1e-9)
