"""TB2J's exchange.out, against TB2J's own formula for unit vectors."""

import runpy
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from helpers import DATA, ROOT
from hypothesis import example, given
from hypothesis import strategies as st
from tb2j_files import ATOMS, COUPLINGS, DASHES, MAGNETIC, PAIRS, RANDOM, RULE, exchange_file

import torchepld as ep
from torchepld.io.runfile import read_run_file
from torchepld.io.tb2j import read_exchange

pytestmark = pytest.mark.filterwarnings("error:import.tb2j")

K1, AXIS, TENSOR = 0.7, np.array([0.0, 0.6, 0.8]), RANDOM.normal(size=(3, 3)).round(3)
SINGLE_ION = f"""
{DASHES}
Single Ion Anisotropy (meV):
(k1 is the anisotropy constant, k1dir is the direction vector)
Atom number k1 k1dir
Fe1 {K1} ( 0.0000,  3.0000,  4.0000)
Co1 0.0000 ( 0.0000,  0.0000,  0.0000)

{RULE}
Single Ion Anisotropy:
Atom_number A_xx A_xy A_xz
 A_yx A_yy A_yz
 A_zx A_zy A_zz
Co1 {str(TENSOR).replace("[", " ").replace("]", " ")}
{DASHES}"""


def run_file(folder, text, site="site = { spin = 2 }"):
    (folder / "exchange.out").write_text(text)
    (folder / "real.toml").write_text(
        f"import.tb2j = 'exchange.out'\nlattice.size = [3, 3, 2]\nrun.dt = 1e-4\n{site}\n"
    )
    return folder / "real.toml"


def tb2j_energy(n, parts):
    """Per site, for unit vectors n (3, 3, 2, 2, 3)."""
    energy = dict.fromkeys(("iso", "dmi", "ani"), 0)
    for (i, j, cell), (isotropic, dmi, anisotropic) in zip(PAIRS, COUPLINGS):
        here = n[..., MAGNETIC.index(i), :]
        there = np.roll(n[..., MAGNETIC.index(j), :], np.negative(cell), (0, 1, 2))
        energy["iso"] -= 2 * isotropic * (here * there).sum()
        energy["dmi"] -= 2 * (dmi * np.cross(here, there)).sum()
        energy["ani"] -= 2 * (here @ anisotropic * there).sum()
    energy["sia"] = -K1 * ((n[..., 0, :] @ AXIS) ** 2).sum() - (n[..., 1, :] @ TENSOR * n[..., 1, :]).sum()
    return sum(energy[part] for part in parts) / 36


def assert_follows_tb2j(path, parts, overrides=None):
    n = np.random.default_rng(1).normal(size=(3, 3, 2, 2, 3))
    n /= np.linalg.norm(n, axis=-1, keepdims=True)
    overrides = {"initial.directions": n.reshape(-1, 3)} | (overrides or {})
    simulation = ep.Simulation.from_file(path, overrides, backend="torch")
    assert simulation.energy().item() == pytest.approx(tb2j_energy(n, parts), abs=1e-10)
    return simulation


@pytest.mark.parametrize(
    ("tag", "header"),
    [("[Testing!]", "Atom_number x y z w_charge M(x)"), ("[Experimental!]", "Atom number x y z"), ("", "")],
)
def test_energies_follow_its_own_formula(tag, header, tmp_path):
    simulation = assert_follows_tb2j(run_file(tmp_path, exchange_file(tag, header)), ["iso", "dmi", "ani"])
    assert simulation.model.lattice.positions()[:2] == pytest.approx(np.array([ATOMS["Fe1"], ATOMS["Co1"]]))


@pytest.mark.parametrize("parts", [["iso"], ["dmi", "ani"], ["sia"], ["iso", "dmi", "ani", "sia"]])
def test_parts_and_both_forms_of_single_ion_anisotropy(parts, tmp_path):
    assert_follows_tb2j(run_file(tmp_path, exchange_file(single_ion=SINGLE_ION)), parts, {"import.parts": parts})


@pytest.mark.parametrize(
    ("site", "spins"),
    [
        ("site = { spin = 1.7, mode = 'dipole' }", [1.7, 1.7]),
        ("site = { spin = 0.5, mode = 'classical' }", [0.5, 0.5]),
        ("site = { spin = 'moment' }", [1.55, 1.45]),
        ("site = { spin = 'moment', mode = 'classical' }", [1.55, 1.45]),
        ("site = [{ atoms = 'Co', spin = 1.5 }, { atoms = 'Fe1', spin = 2 }]", [2, 1.5]),
        ("site = [{ sublattices = [1], spin = 'moment' }, { sublattices = [0], spin = 1.5 }]", [1.5, 1.45]),
    ],
)
def test_every_kind_of_site_has_the_same_energy(site, spins, tmp_path):
    path = run_file(tmp_path, exchange_file(single_ion=SINGLE_ION), site)
    simulation = assert_follows_tb2j(path, ["iso", "dmi", "ani", "sia"])
    lengths = simulation.model.expect("S", simulation.state).norm(dim=-1)
    assert lengths[0, :2].tolist() == pytest.approx(spins)


def test_nearly_equal_moments_of_one_element_are_one_kind_of_site(tmp_path):
    (tmp_path / "exchange.out").write_text(exchange_file(moments=(3.0, 0, -3.002)).replace("Co1", "Fe2"))
    (site,) = ep.Import(tb2j=tmp_path / "exchange.out").model(1, "moment").site
    assert (site.spin, site.mode, site.atoms) == (pytest.approx(1.5005), "dipole", ["Fe1", "Fe2"])


def test_atoms_without_a_site_lose_their_pairs_with_a_word(tmp_path):
    path = run_file(tmp_path, exchange_file(), "site = { atoms = 'Co', spin = 1 }")
    with pytest.warns(ep.EpldWarning, match="no site has Fe1, so 2 pairs"):
        simulation = ep.Simulation.from_file(path, {"initial.directions": [0, 0, 1]}, backend="torch")
    isotropic, _, anisotropic = COUPLINGS[2]
    assert simulation.energy().item() == pytest.approx(-2 * (isotropic + anisotropic[2, 2]))


@pytest.mark.parametrize(("spin", "mode"), [(1, "SU(N)"), (2.5, "SU(N)"), (1.3, "dipole"), (0.4, "classical")])
def test_a_single_ion_term_opens_the_classical_gap(spin, mode, tmp_path):
    """-k n_z^2 on a vector of length s has the gap 2 k / s."""
    text = "\n".join(
        [
            f"{RULE}\nCell (Angstrom):\n3 0 0\n0 20 0\n0 0 20\n{RULE}\nAtoms:\nFe1 0 0 0 5.0 2.0",
            f"Single Ion Anisotropy (meV):\nAtom number k1 k1dir\nFe1 0.25 (0, 0, 1)\n{RULE}\nExchange:",
            "Fe1 Fe1 (1, 0, 0) 1.0 (3, 0, 0) 3\nFe1 Fe1 (-1, 0, 0) 1.0 (-3, 0, 0) 3",
        ]
    )
    model = read_run_file(run_file(tmp_path, text), {"lattice.size": 1, "site.spin": spin, "site.mode": mode}).model
    assert ep.linear_modes(model, ep.Modes(q=[[0, 0, 0]]))["omega"].min() == pytest.approx(0.5 / spin, abs=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("   Fe1   Co1   (  0,", "   0(Fe1  )    1(Co1  ) (  0,", "oldest layout"),
        ("   Fe1   Co1   (  0,", "   Fe1   Co1   (***,", "first pair cannot be read"),
        ("   Fe1   Co1   (  1,", "   Fe1   Co1   (***,", "after the pair Co1 Fe1"),
        ("   Fe1   Co1   (  1,", "   Fe1   Co1   (  0,", "listed twice"),
        ("   Fe1   Co1   (  1,", "   Fe1   Ni1   (  1,", "Ni1 has a term, but is not listed"),
        ("Cell (Angstrom):", "", "no section 'Cell'"),
        ("-2.0 3.5 0.0", "-2,0 3,5 0,0", "the cell has 12 numbers"),
        ("O1  1.0 1.0 1.0", "O1  0.5 0.2 0.0", "Fe1 and O1 lie on one spot"),
        ("3.0000,  4.0000", "0.0000,  0.0000", "k1dir is zero"),
        ("Fe1 0.7 (", "Fe1 nan (", "anisotropy of Fe1 is cut short or not a number"),
        ("Fe1 0.7 (", "iron 0.7 (", "numbers that belong to no atom"),
    ],
)
def test_a_damaged_file_is_refused(old, new, message, tmp_path):
    with pytest.raises(ep.InputError, match=message) as caught:
        read_run_file(run_file(tmp_path, exchange_file(single_ion=SINGLE_ION).replace(old, new, 1)))
    assert caught.value.key == "import.tb2j"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"import.parts": ["iso", "dm"]}, "import.parts: 'dm' is unknown. Did you mean 'dmi'"),
        ({"site.spin": 0.5}, "spin 0.5 cannot have"),
        ({"site.spin": "moment", "site.mode": "SU(N)"}, "site.mode: half a moment is no quantum spin"),
        ({"site.atoms": "O"}, "site.atoms: import.tb2j has no pair with O. Name some of Fe1, Co1"),
        ({"site.dimension": 3}, "needs a spin"),
        ({"lattice.kind": "cubic"}, r"lattice.kind: \[import\] gives the lattice"),
        ({"import.cif": "other.cif"}, "import.cif: it cannot stand beside import.tb2j"),
        ({"import.tb2j": 3}, "import.tb2j: expected a path"),
        ({"import.tb2j": "gone.out"}, "cannot be read"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(overrides, message, tmp_path):
    with pytest.raises(ep.InputError, match=message):
        read_run_file(run_file(tmp_path, exchange_file(single_ion=SINGLE_ION)), overrides)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Total  18.0  6.2", f"{RULE}\nRing exchange:\nFe1 0.3", "the section 'Ring exchange:' is unknown"),
        ("Total  18.0  6.2", "Cubic anisotropy:\nFe1 0.3", "'Cubic anisotropy:' under Atoms is unknown"),
        ("J_iso: ", "[Testing!] Jprime: 9.9,  B: 0.1\ndJ/dx: 3.0\nJ_iso: ", r"Jprime and B \(biquadratic\), dJ/dx"),
        ("6.0  -2.9", "6.0  0.2", "Co1 has a moment of 0.2 muB and spin 2, but Fe1 has a moment of 3.1"),
        ("6.0  -2.9", "6.0  0.0 -0.3 0.4", "Co1 has a moment of 0.5 muB"),
    ],
)
def test_what_is_left_out_or_doubtful_is_named(old, new, message, tmp_path):
    with pytest.warns(ep.EpldWarning, match=message):
        read_run_file(run_file(tmp_path, exchange_file().replace(old, new, 1)))


@pytest.mark.parametrize("axis", range(3))
def test_an_unmerged_run_is_noticed_along_any_axis(axis):
    text = exchange_file()
    for isotropic, _, matrix in COUPLINGS:
        artefact = np.diag(-2 * isotropic * np.eye(3)[axis])
        text = text.replace(str(matrix), str(artefact)).replace(str(matrix.T), str(artefact))
    with pytest.warns(ep.EpldWarning, match=f"J_ani {2 * 'xyz'[axis]} is 2 times J_iso"):
        read_exchange(text)
    assert len(read_exchange(text, ["iso"]).couplings) == len(PAIRS)


@given(st.integers(0, len(exchange_file()) - 12))
@example(1179)
@example(len(exchange_file()))
def test_a_file_that_is_cut_short_never_gives_other_couplings_in_silence(length):
    """Only a cut that leaves whole pairs, in both directions, cannot be told from a shorter file."""
    whole = read_exchange(exchange_file()).couplings
    try:
        found = read_exchange(exchange_file()[:length]).couplings
    except (ep.InputError, ep.EpldWarning):
        assert length < len(exchange_file())
        return
    assert all(np.allclose(matrix, whole[link], atol=1e-2) for link, matrix in found.items())


@pytest.mark.parametrize("pairs", range(1, len(PAIRS) + 1))
def test_a_file_that_ends_after_whole_pairs_is_read_and_one_that_ends_within_a_pair_is_not(pairs):
    whole = read_exchange(exchange_file()).couplings
    preamble, *entries = exchange_file().split(DASHES)  # each pair has an entry for either direction
    text = DASHES.join([preamble, *entries[: 2 * pairs]])
    couplings = read_exchange(text).couplings
    assert len(couplings) == pairs
    assert all(np.array_equal(matrix, whole[link]) for link, matrix in couplings.items())
    with pytest.raises((ep.InputError, ep.EpldWarning)):
        read_exchange(text[: text.rindex("[")])  # without the last row of J_ani


@pytest.mark.filterwarnings("ignore:The run")
def test_a_run_of_the_first_release_resumes(tmp_path):
    folder = shutil.copytree(DATA / "tb2j", tmp_path / "old")
    more = {"run.steps": 20}
    resumed = ep.Simulation.from_file(folder / "run.toml", more, backend="torch").run(folder)
    fresh = ep.Simulation.from_file(folder / "run.toml", more, backend="torch").run()
    assert resumed.step == 20 and torch.allclose(resumed.state, fresh.state, atol=1e-10, rtol=0)


@pytest.mark.filterwarnings("ignore:The point")  # so short a run has few samples, which its error bars allow for
def test_the_tutorial_finds_the_bcc_lattices_critical_temperature():
    tutorial = runpy.run_path(str(ROOT / "experiments/tutorials/ordering_temperature.py"))
    figure = tutorial["main"](sizes=(3, 6), steps=2000, shell_counts=(1,))
    assert figure.axes
    plt.close(figure)
