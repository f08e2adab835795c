"""CIF and mCIF files, in the forms that databases and editors write."""

import collections
import warnings

import numpy as np
import pytest
from cif_files import ATOMS, cell, spinel
from hypothesis import given, settings
from hypothesis import strategies as st

import torchepld as ep
from torchepld.crystal.lattice import atoms_matching, magnetic_lattice
from torchepld.crystal.symmetry import find_symmetry
from torchepld.errors import EpldWarning
from torchepld.io.cif import read_cif
from torchepld.io.cif_syntax import read_operator

pytestmark = pytest.mark.filterwarnings("error::torchepld.errors.EpldWarning")


ORIGIN_ONE = "Zn 0 0 0\nCr 0.625 0.625 0.625\nO 0.3866 0.3866 0.3866\n"
OPERATORS = ["x,y,z", "-x,-y,z", "-y+1/2,x+1/2,z+1/2", "y+1/2,-x+1/2,z+1/2"]
OPERATORS += ["-x+1/2,y+1/2,-z+1/2", "x+1/2,-y+1/2,-z+1/2", "y,x,-z", "-y,-x,-z"]
OPERATORS += ["-x,-y,-z", "x,y,-z", "y+1/2,-x+1/2,-z+1/2", "-y+1/2,x+1/2,-z+1/2"]
OPERATORS += ["x+1/2,-y+1/2,z+1/2", "-x+1/2,y+1/2,z+1/2", "-y,-x,z", "y,x,z"]
RUTILE_ATOMS = ATOMS + "Mn1 0 0 0\nF1 0.305 0.305 0\n"
RUTILE = (
    "data_MnF2\n_chemical_formula_sum 'F2 Mn'\n_cell_formula_units_Z 2\n_space_group_IT_number 136\n"
    + cell(4.87, 4.87, 3.31, 90, 90, 90)
    + "loop_\n_symmetry_equiv_pos_as_xyz\n"
    + "".join(f"'{operator}'\n" for operator in OPERATORS)
    + RUTILE_ATOMS
)
MAGNETIC = (
    "#\\#CIF_2.0\ndata_MnF2\nloop_\n_parent_propagation_vector.id\n_parent_propagation_vector.kxkykz\nk1 [0 0 0]\n"
    + cell(4.87, 4.87, 3.31, 90, 90, 90)
    + "loop_\n_space_group_symop_magn_operation.id\n_space_group_symop_magn_operation.xyz\n"
    + "".join(f"{n} {operator},{'+1' if n % 8 in (0, 1, 4, 5) else '-1'}\n" for n, operator in enumerate(OPERATORS))
    + "loop_\n_space_group_symop_magn_centering.id\n_space_group_symop_magn_centering.xyz\n1 x,y,z,+1\n"
    + RUTILE_ATOMS
    + "loop_\n_atom_site_moment.label\n"
    + "".join(f"_atom_site_moment.crystalaxis_{axis}\n" for axis in "xyz")
    + "Mn1 0 0 4.6\n"
)


def with_occupancies(atoms):
    return RUTILE.replace(RUTILE_ATOMS, ATOMS + "_atom_site_occupancy\n" + atoms + "\nF1 0.305 0.305 0 1\n")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("data_MnF2\n", ""),
        ("data_MnF2\n", "data_global\n_publ_author_name Some One\ndata_MnF2\n"),
        ("'F2 Mn'", "F2 Mn # bare"),
        ("'F2 Mn'", "\n;\n(F)2 Mn\n;"),
        ("_cell_length_c 3.31", "_CELL.LENGTH_C\n  3.31(2)"),
        ("_cell_length_a", "loop_\n_publ_author_name\n_publ_author_address\nJ. M\u00fcller 'O'Hare\n_cell_length_a"),
        ("'-y+1/2,x+1/2,z+1/2'", "0.5-Y, 1/2+X, +z+.5"),
        ("'x,y,z'", "x,y,z,+1"),
        ("\n", "\r\n"),
        ("Mn1 0 0 0\n", "MN1 0 0 0\nMn2 1/2 0.5 -0.5\n"),
    ],
)
def test_the_forms_of_one_file_give_one_crystal(old, new):
    lattice, expected = read_cif(RUTILE.replace(old, new)), {"Mn": [0, 0, 0], "F": [0.305, 0.305, 0]}
    typed = ep.Lattice(constants=[4.87, 4.87, 3.31, 90, 90, 90], spacegroup=136, atoms=expected, size=1)
    assert lattice.elements == typed.elements == ("Mn",) * 2 + ("F",) * 4
    assert sorted(lattice.basis.round(9).tolist()) == sorted(typed.basis.round(9).tolist())
    assert np.array_equal(lattice.vectors, typed.vectors)


@pytest.mark.parametrize(
    "text",
    [
        spinel("F d -3 m :2"),
        spinel("F d -3 m Z"),
        spinel("F d -3 m S", ORIGIN_ONE),
        spinel("F d -3 m") + "_space_group_name_Hall '-F 4vw 2vw 3'",
        spinel("F d -3 m") + "_space_group.IT_coordinate_system_code 2",
    ],
)
def test_a_symbol_that_names_its_origin(text):
    lattice = read_cif(text)
    assert [lattice.elements.count(name) for name in ("Zn", "Cr", "O")] == [8, 16, 32]
    assert len(lattice.bonds(1, atoms="Cr")) == 48


def test_an_open_origin_is_settled_aloud_or_refused():
    for text, setting in (spinel("F d -3 m"), ":2"), (spinel("F d 3 m", ORIGIN_ONE), ":1"):
        with pytest.warns(EpldWarning, match=f"no origin. Only F d -3 m{setting}"):
            assert read_cif(text).sites == 56
    silicon = "_space_group_IT_number 227\n" + cell(5.43, 5.43, 5.43) + ATOMS + "Si 0 0 0\n_chemical_formula_sum Si\n"
    with pytest.raises(ep.InputError, match="two choices of origin"):
        read_cif(silicon)
    with pytest.warns(EpldWarning, match="no origin"):
        assert read_cif(silicon + "_cell_formula_units_Z 8").sites == 8


@pytest.mark.parametrize(
    ("symbol", "constants", "atom", "count"),
    [
        ("R -3 H", (6, 6, 17, 90, 90, 120), "0 0 0.333", 6),
        ("R -3", (6.7,) * 3 + (52.3,) * 3, "0.3333 0.3333 0.3333", 2),
    ],
)
def test_rhombohedral_groups_in_both_axes(symbol, constants, atom, count):
    assert read_cif(f"_symmetry_space_group_name_H-M {symbol}\n{cell(*constants)}{ATOMS}Fe {atom}").sites == count


def test_without_symmetry_items_the_atoms_decide():
    atoms = "_atom_site_type_symbol\nA1 0 0 0 Ca1+\nA2 0.5 0.5 0.5 Ca1+\n"
    lattice = read_cif(cell(4, 4, 4) + ATOMS + atoms)
    assert lattice.elements == ("Ca", "Ca")
    assert find_symmetry(lattice).name == "Im-3m (229)"


def test_operators_that_are_not_whole_in_a_centred_cell():
    turns = ["x{},y{},z", "-1/2x-3/2y{},1/2x-1/2y{},z", "-x/2+3y/2{},-0.5*x-0.5*y{},z"]
    operators = "\n".join(turn.format(shift, shift) for turn in turns for shift in ("", "+1/2"))
    text = cell(4, 6.928203, 7) + f"loop_\n_space_group_symop_operation_xyz\n{operators}\n{ATOMS}Fe 0 0 0"
    assert len(find_symmetry(read_cif(text)).orbit(np.array([[0, 0, 0], [1, 0, 0]]), "").images) == 6


def test_a_shared_site_is_one_site_and_is_named_if_magnetic():
    lattice = read_cif(with_occupancies("Zn1 0 0 0 0.03\nMn1 0 0 0 0.97"))
    assert lattice.labels[:3] == ("Mn1", "Mn1", "F1")
    magnetic_lattice(lattice, atoms_matching(lattice, "F", ""))
    with pytest.warns(EpldWarning, match="partly occupied: Mn1 has occupancy 0.97 and Zn1"):
        magnetic_lattice(lattice, atoms_matching(lattice, "Mn", ""))


@pytest.mark.parametrize("older", [False, True])
def test_magnetic_operators_carry_the_moments(older):
    text = MAGNETIC.replace("symop_magn_operation.", "symop.magn_operation_").replace("moment.", "moment_")
    lattice = read_cif(text if older else MAGNETIC)
    assert np.allclose(lattice.moments, [[0, 0, 4.6], [0, 0, -4.6]] + [[0, 0, 0]] * 4)
    assert find_symmetry(lattice).name == "P4_2/mnm (136)"


def test_moments_are_along_unit_axes_of_an_oblique_cell():
    moments = "loop_\n_atom_site_moment.label\n" + "".join(f"_atom_site_moment.crystalaxis_{a}\n" for a in "xyz")
    lattice = read_cif(cell(3, 5, 7, 90, 90, 120) + ATOMS + "Fe 0 0 0\n" + moments + "Fe 1 2 0")
    assert np.allclose(lattice.moments, [[0, 3**0.5, 0]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (spinel("F d -3 m :2", ORIGIN_ONE), "overlap.*origin"),
        (RUTILE.replace("F2 Mn", "F3 Mn"), "does not match the formula"),
        (RUTILE.replace("'y,x,z'\n", ""), "form no group"),
        (RUTILE.replace("y,x,z'", "y,x,__import__'"), "no symmetry operator"),
        (RUTILE.replace("length_b 4.87", "length_b 5.2"), "lacks the symmetry"),
        (RUTILE.replace("3.31", "3,31"), "_cell_length_c has '3,31'"),
        (RUTILE.replace("3.31", "0.331"), "their unit"),
        (RUTILE.replace("_cell_length_c 3.31", ""), "_cell_length_c is missing"),
        (RUTILE + "_cell_length_c 3.4", "given twice"),
        (RUTILE[:-3], "7 values for 4 columns"),
        (RUTILE + "_cell_subsystem_ssg_name P1", "modulated"),
        (RUTILE + ";\n", "never ends"),
        (with_occupancies("Zn1 0 0 0 1\nMn1 0 0 0 1"), "Zn1 and Mn1 overlap"),
        (MAGNETIC.replace("Mn1 0 0 4.6", "Mn1 4.6 0 0"), "moment of Mn1"),
        (cell(99, 99, 99) + ATOMS + "Fe 0 0 0\n" * 2001, "over 2000 atoms"),
        ("", "lists no atoms"),
    ],
    ids=lambda value: value[:24] if len(value) < 40 else "",
)
def test_a_wrong_file_is_refused_by_name(text, words):
    with pytest.raises(ep.InputError, match=words):
        read_cif(text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (RUTILE + RUTILE, "of 2 structures the first"),
        (RUTILE + "_cell_volume 90", "_cell_volume is 90"),
        (RUTILE.replace("Z 2", "Z 4"), "Z = 4"),
        (RUTILE.replace("number 136", "number 225"), "not those of the group"),
        ("_space_group_IT_number 62\n" + cell(5, 7, 6) + ATOMS + "Fe 0 0 0", "which axes"),
    ],
    ids=["blocks", "volume", "units", "operators", "axes"],
)
def test_a_doubtful_file_is_warned_of(text, words):
    with pytest.warns(EpldWarning, match=words):
        read_cif(text)


PIECES = [
    "?",
    ".",
    "0",
    "-1",
    "1e5",
    "1e-9",
    "nan",
    "1/0",
    "loop_",
    "data_",
    "'",
    ";",
    "\n;",
    "[",
    "x,y,z",
    "x,x,x",
    "\0",
]


def test_a_damaged_file_is_read_or_refused():
    outcomes = collections.Counter()

    @settings(max_examples=250, deadline=None, derandomize=True)
    @given(
        st.sampled_from([RUTILE, MAGNETIC, spinel("F m -3 m", "Zn 0 0 0\n"), with_occupancies("Mn1 0 0 0 1")]),
        st.lists(st.tuples(st.integers(0, 200), st.sampled_from(PIECES) | st.text(max_size=5)), min_size=1, max_size=3),
    )
    def read_damaged(text, damage):
        words = text.replace("\n", " \n").split(" ")
        for place, piece in damage:
            words[place % len(words)] = piece
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", EpldWarning)
                positions = read_cif(" ".join(words)).positions()
        except ep.InputError:
            outcomes["refused"] += 1
        else:
            outcomes["read"] += 1
            assert len(positions) and np.isfinite(positions).all()

    read_damaged()
    assert outcomes["read"] and outcomes["refused"]


@given(st.sampled_from(PIECES).filter(lambda piece: "\n" not in piece), st.integers(1, RUTILE.count("\n")))
def test_damage_within_a_comment_changes_nothing(piece, line):
    lines = RUTILE.split("\n")
    lines.insert(line, f"# {piece}")
    assert np.array_equal(read_cif("\n".join(lines)).positions(), read_cif(RUTILE).positions())


def test_any_text_is_an_operator_or_refused():
    outcomes = collections.Counter()

    @settings(max_examples=300, deadline=None, derandomize=True)
    @given(st.text("xyz+-*/.012 ", max_size=7))
    def read_text(text):
        try:
            matrix, _, _ = read_operator(f"x{text},y,z", "")
        except ep.InputError:
            outcomes["refused"] += 1
        else:
            outcomes["read"] += 1
            assert abs(np.linalg.det(matrix)) == pytest.approx(1, abs=1e-3)

    read_text()
    assert outcomes["read"] and outcomes["refused"]


@given(st.integers(-2, 2), st.integers(-2, 2), st.integers(-11, 11), st.sampled_from([2, 3, 4, 6, 12]))
def test_a_shear_with_a_shift_is_read_as_written(y, z, numerator, denominator):
    matrix, shift, time_sign = read_operator(f"x {y:+}y {z:+}z {numerator:+}/{denominator}, y, z", "")
    assert matrix.tolist() == [[1, y, z], [0, 1, 0], [0, 0, 1]]
    assert shift == pytest.approx([numerator / denominator, 0, 0])
    assert time_sign == 1
