"""phonopy's files, made here from a crystal of springs, against that crystal's own dynamical matrix."""

import itertools
import lzma
import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from phonopy import Phonopy, file_IO
from phonopy.structure.atoms import PhonopyAtoms
from scipy import constants
from scipy.spatial.transform import Rotation

import torchepld as ep
from torchepld.io.force_constants import drift, moved_to
from torchepld.io.phonopy import read_phonopy
from torchepld.io.runfile import read_run_file
from torchepld.io.structure import Structure, match_structures

pytestmark = pytest.mark.filterwarnings("error:import.phonopy")

# The axes are in no standard order, and with 2 cells each way every spring along an axis ends on the boundary.
VECTORS = np.diag([3.6, 3.0, 3.3])
POSITIONS = np.array([[0.0, 0.0, 0.0], [0.5, 0.5, 0.42]])
MASSES = np.array([55.0, 16.0])
CRYSTAL = Structure.numbered(VECTORS, POSITIONS, ["Fe", "O"])
REACH = 3.7
Q = np.array([0.13, 0.27, 0.41])
BOHR = constants.value("Bohr radius") * 1e10
RYDBERG = constants.value("Rydberg constant times hc in eV")
TO_MEV = constants.hbar * np.sqrt(constants.e / constants.atomic_mass) * 1e10 / constants.e * 1e3  # of sqrt(eV/A^2/amu)


def springs(vectors, positions):
    """(first, second, Cartesian separation, 3 x 3 stiffness in eV/A^2), in both directions."""
    for i, j in np.ndindex(len(positions), len(positions)):
        for cell in itertools.product((-1, 0, 1), repeat=3):
            apart = (positions[j] + cell - positions[i]) @ vectors
            if 0 < (length := np.linalg.norm(apart)) < REACH:
                yield i, j, apart, 60 / length**5 * np.outer(apart, apart)


def exact_frequencies(k):
    """In meV, at the Cartesian wave vector k."""
    matrix = np.zeros((2, 3, 2, 3), complex)
    for i, j, apart, stiffness in springs(VECTORS, POSITIONS):
        matrix[i, :, i] += stiffness / MASSES[i]
        matrix[i, :, j] -= stiffness * np.exp(1j * k @ apart) / np.sqrt(MASSES[i] * MASSES[j])
    return TO_MEV * np.sqrt(np.linalg.eigvalsh(matrix.reshape(6, 6)))


def frequencies(force_constants, masses, q):
    matrix = np.zeros((len(masses), 3, len(masses), 3), complex)
    for (i, j, offset), block in force_constants.items():
        matrix[i, :, j] += block * np.exp(2j * np.pi * np.dot(q, offset)) / np.sqrt(masses[i] * masses[j])
    matrix = matrix.reshape(3 * len(masses), -1)
    assert np.allclose(matrix, matrix.conj().T)
    return np.sqrt(np.abs(np.linalg.eigvalsh(matrix)))


def calculation(calculator=None, length=1.0, energy=1.0, **displacements):
    """With the forces of the springs, in units of `length` angstrom and `energy` eV."""
    cell = PhonopyAtoms(symbols=["Fe", "O"], cell=VECTORS / length, scaled_positions=POSITIONS, masses=MASSES)
    phonon = Phonopy(cell, 2 * np.eye(3, dtype=int), primitive_matrix=np.eye(3), calculator=calculator)
    phonon.generate_displacements(**displacements)
    supercell = phonon.supercell
    hessian = np.zeros((16, 16, 3, 3))
    for i, j, _, stiffness in springs(supercell.cell * length, supercell.scaled_positions):
        hessian[i, i] += stiffness * length**2 / energy
        hessian[i, j] -= stiffness * length**2 / energy
    moved = np.array([cell.positions - supercell.positions for cell in phonon.supercells_with_displacements])
    phonon.forces = -np.einsum("ijab,njb->nia", hessian, moved)
    return phonon, hessian


def write_calculation(folder, beside="FORCE_SETS", **options):
    phonon, hessian = calculation(**options)
    path = folder / "phonopy_disp.yaml"
    if beside == "constants within":
        phonon.force_constants = hessian
    phonon.save(
        path, settings={"force_sets": beside == "forces within", "force_constants": beside == "constants within"}
    )
    if beside == "FORCE_SETS":
        file_IO.write_FORCE_SETS(phonon.dataset, filename=folder / beside)
    elif beside == "FORCE_CONSTANTS":
        file_IO.write_FORCE_CONSTANTS(hessian, filename=folder / beside)
    elif beside == "force_constants.hdf5":
        own = phonon.primitive.p2s_map
        file_IO.write_force_constants_to_hdf5(hessian[own], filename=str(folder / beside), p2s_map=own)
    return path


def assert_right(found):
    assert found.structure.vectors == pytest.approx(VECTORS, abs=1e-5)
    expected = exact_frequencies(2 * np.pi * Q @ np.linalg.inv(VECTORS).T)
    assert frequencies(found.force_constants, found.masses, Q) == pytest.approx(expected, rel=2e-5)
    assert drift(found.force_constants) < 1e-10


@pytest.fixture(scope="module")
def phonons(tmp_path_factory):
    return read_phonopy(write_calculation(tmp_path_factory.mktemp("phonopy")))


@pytest.mark.parametrize(
    "beside", ["FORCE_SETS", "FORCE_CONSTANTS", "force_constants.hdf5", "forces within", "constants within"]
)
def test_every_source_of_forces_gives_the_springs(beside, tmp_path, monkeypatch):
    path = write_calculation(tmp_path, beside)
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    file_IO.write_FORCE_CONSTANTS(9 * calculation()[1])  # phonopy itself would take this one
    assert_right(found := read_phonopy(path))
    assert found.beside == (None if "within" in beside else tmp_path / beside)


def test_random_displacements(tmp_path):
    assert_right(read_phonopy(write_calculation(tmp_path, number_of_snapshots=6, random_seed=1)))


def test_bohr_and_rydberg(tmp_path):
    assert_right(read_phonopy(write_calculation(tmp_path, calculator="qe", length=BOHR, energy=RYDBERG)))


def test_an_older_packed_file_without_a_primitive_matrix_keeps_its_axes(tmp_path):
    path = write_calculation(tmp_path)
    blocks = [block for block in path.read_text().split("\n\n") if not block.startswith("primitive_matrix")]
    path.write_bytes(lzma.compress("\n\n".join(blocks).replace("angstrom", "Angstrom").encode()))
    assert_right(read_phonopy(path))


def test_the_frequencies_are_those_of_phonopy(phonons):
    phonon, _ = calculation()
    phonon.produce_force_constants()
    phonon.run_qpoints([Q])
    expected = phonon.qpoints.frequencies[0] * 1e15 * constants.h / constants.e
    assert frequencies(phonons.force_constants, phonons.masses, Q) == pytest.approx(expected, rel=2e-5)


def test_the_sum_rule_is_enforced_and_a_large_breach_is_named(tmp_path):
    path = write_calculation(tmp_path, "FORCE_CONSTANTS")
    noise = np.random.default_rng(0).normal(size=(16, 16, 3, 3))
    file_IO.write_FORCE_CONSTANTS(calculation()[1] + 0.1 * noise, filename=tmp_path / "FORCE_CONSTANTS")
    with pytest.warns(ep.EpldWarning, match="a rigid shift of the crystal gives forces"):
        found = read_phonopy(path)
    at_centre = frequencies(found.force_constants, found.masses, [0, 0, 0])
    assert (at_centre[:3] < 1e-4).all() and (at_centre[3:] > 10).all()


def test_born_charges_are_said_to_be_left_out(tmp_path):
    (tmp_path / "BORN").write_text("14.4\n")
    with pytest.warns(ep.EpldWarning, match="Born charges are left out"):
        assert_right(read_phonopy(write_calculation(tmp_path)))


def test_missing_or_damaged_forces_are_named(tmp_path):
    path, forces = write_calculation(tmp_path), tmp_path / "FORCE_SETS"
    whole = forces.read_text()
    for text in (whole[: len(whole) // 2], whole.replace("16", "8", 1), "", whole[: whole.rindex(" ")] + " nan"):
        forces.write_text(text)
        with pytest.raises(ep.InputError, match="FORCE_SETS cannot be read"):
            read_phonopy(path)
    forces.unlink()
    with pytest.raises(ep.InputError, match="holds no forces"):
        read_phonopy(path)


def test_forces_saved_by_a_windows_editor_are_read(tmp_path):
    path, forces = write_calculation(tmp_path), tmp_path / "FORCE_SETS"
    forces.write_bytes(forces.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert_right(read_phonopy(path))


def test_forces_of_another_calculation_are_noticed(tmp_path):
    path = write_calculation(tmp_path)
    file_IO.write_FORCE_SETS(calculation(distance=0.03)[0].dataset, filename=tmp_path / "FORCE_SETS")
    with pytest.warns(ep.EpldWarning, match="other displacements"):
        read_phonopy(path)


def test_the_yaml_file_is_never_executed(tmp_path):
    path = write_calculation(tmp_path)
    path.write_text(path.read_text() + f"\nmore: !!python/object/apply:os.mkdir ['{tmp_path / 'made'}']\n")
    with pytest.raises(ep.InputError, match="cannot be read"):
        read_phonopy(path)
    assert not (tmp_path / "made").exists()


def other_cell(multiple, rotation, shift, seed):
    """The same crystal in a larger cell, turned, shifted, and with its atoms in another order."""
    cells = np.array(list(itertools.product(range(-4, 5), repeat=3)))
    positions = (cells[:, None] + POSITIONS + shift).reshape(-1, 3) @ np.linalg.inv(multiple)
    inside = np.flatnonzero((np.floor(positions + 1e-9) == 0).all(1))
    order = np.random.default_rng(seed).permutation(inside)
    return Structure.numbered(multiple @ VECTORS @ rotation.T, positions[order], np.array(["Fe", "O"])[order % 2])


@settings(max_examples=12)
@given(
    multiple=st.sampled_from([np.eye(3), np.eye(3)[[1, 2, 0]], np.array([[1, 1, 0], [-1, 1, 0], [0, 1, 1]])]),
    seed=st.integers(0, 1000),
)
def test_force_constants_carry_over_to_another_cell_and_back(phonons, multiple, seed):
    random = np.random.default_rng(seed)
    rotation = Rotation.from_rotvec(random.normal(size=3)).as_matrix()
    host = other_cell(multiple, rotation, random.random(3), seed)
    moved = moved_to(phonons.force_constants, CRYSTAL, host, match_structures(CRYSTAL, host, "a", "b"))
    expected = {}
    for i, j, apart, stiffness in springs(host.vectors, host.positions):
        offset = np.rint(apart @ np.linalg.inv(host.vectors) + host.positions[i] - host.positions[j])
        expected[i, j, tuple(offset)] = -1000 * stiffness
    assert all(np.allclose(moved[link], block, atol=0.01) for link, block in expected.items())
    assert drift(moved) < 1e-10
    back = moved_to(moved, host, CRYSTAL, match_structures(host, CRYSTAL, "a", "b"))
    assert frequencies(back, phonons.masses, Q) == pytest.approx(
        frequencies(phonons.force_constants, phonons.masses, Q)
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"elements": ["Co", "O"]}, "atoms do not match.*Fe1 O1 in a cell.*Co1 O1 in a cell"),
        ({"vectors": np.diag([3.6, 3.0, 20])}, "cell does not match.*3.6 x 3 x 3.3 A.*3.6 x 3 x 20 A"),
        ({"positions": np.array([[0, 0, 0], [0.5, 0.5, 0]])}, r"at best, \w+ of import.cif is 0.69 A from"),
    ],
)
def test_a_mismatch_is_named(changes, message):
    with pytest.raises(ep.InputError, match=message):
        match_structures(CRYSTAL, CRYSTAL._replace(**changes), "import.phonopy", "import.cif")


def test_a_slightly_larger_cell_matches_with_a_word():
    with pytest.warns(ep.EpldWarning, match="differs from that of import.cif by 2.0%"):
        match = match_structures(CRYSTAL, CRYSTAL._replace(vectors=1.02 * VECTORS), "import.phonopy", "import.cif")
    assert match.rotation == pytest.approx(np.eye(3)) and match.atoms == [(0, 0), (1, 1)]


RUN_FILE = """
import = { phonopy = "phonopy_disp.yaml" }
lattice = { size = 1 }
site = { atoms = "Fe", spin = 0.5 }
onsite = [{ operator = "-1000 * Sz" }]
run = { dt = 1e-4, steps = 2 }
"""
# The same crystal with its axes in another order, and another origin.
CIF = """data_springs
_cell_length_a 3.0
_cell_length_b 3.3
_cell_length_c 3.6
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'P 1'
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
O1 0 0.52 0
Fe1 0.5 0.1 0.5
"""


@pytest.mark.parametrize(
    ("overrides", "q", "scale"),
    [
        ({}, Q, 1),
        ({"import.cif": "springs.cif"}, Q[[1, 2, 0]], 1),
        ({"vibrations.mass": {"Fe": "220 * amu", "O": "64 * amu"}}, Q, 0.5),
        ({"vibrations.mass": {"O": "16 * amu"}}, Q, 1),
    ],
)
def test_a_run_files_linear_modes_are_the_springs(overrides, q, scale, tmp_path):
    write_calculation(tmp_path)
    (tmp_path / "springs.cif").write_text(CIF)
    (tmp_path / "springs.toml").write_text(RUN_FILE)
    model = read_run_file(tmp_path / "springs.toml", overrides).model
    omega = np.sort(ep.linear_modes(model, ep.Modes(q=[q]))["omega"])
    expected = scale * exact_frequencies(2 * np.pi * Q @ np.linalg.inv(VECTORS).T)
    assert omega == pytest.approx([*expected, 1000], rel=2e-5)


def test_a_run_folder_keeps_its_forces_and_notices_other_ones(tmp_path):
    (source := tmp_path / "source").mkdir()
    write_calculation(source)
    (source / "springs.toml").write_text(RUN_FILE)
    ep.Simulation.from_file(source / "springs.toml", backend="torch").run(out := tmp_path / "out")
    shutil.rmtree(source)
    assert ep.Simulation.from_file(out / "run.toml", {"run.steps": 3}, backend="torch").run(out).step == 3
    file_IO.write_FORCE_SETS(calculation(energy=1.01)[0].dataset, filename=out / "FORCE_SETS")
    with pytest.raises(ep.InputError, match="force_constants: it changed"):
        ep.Simulation.from_file(out / "run.toml", backend="torch").run(out)
