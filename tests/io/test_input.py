"""Run files as people write them: mistakes and untidy files."""

import shutil

import pandas as pd
import pytest
import torch
from helpers import RING_FILE, SPECTRUM, command, final_state

import torchepld as ep
from torchepld.io.overrides import apply_overrides
from torchepld.io.runfile import preset_names
from torchepld.io.text import parse_toml, write_toml

BOND = "[[bond]]\noperator = 'dot(S_i, S_j)'\n"
MISTAKES = [
    ("damping", "dampnig", "phonon[0].dampnig: this key is unknown. Did you mean 'damping'?"),
    ("[bath]", "[baht]", "Did you mean 'bath'?"),
    ("[bath]", "", "belongs under [bath]"),
    ("frequency = 0.5", "", "phonon[0].frequency: it is missing"),
    ('coupling = "g"', 'coupling = "G"', "phonon[0].coupling: in 'G', the name 'G' is unknown. Did you mean 'g'?"),
    ('coupling = "g"', "coupling = g", "line 20: Invalid value in 'coupling = g'. Put words"),
    ('coupling = "g"', "coupling = [0.1, 0.2]", "list it under [parameters]"),
    ("shell = 1", "offsets = [[1], [-1]]", "would count twice"),
    (
        "[run]",
        f"{BOND}offsets = [1]\n{BOND}offsets = [-1]\n[run]",
        "bond[2]: it lists a bond of bond[1] in the other direction",
    ),
    ("shell = 1", "offsets = [[0.5]]", "bond[0].offsets: [0.5] is not a whole number of cells"),
    ("spin = 1", "spin = 0.7", "site.spin: 0.7 is no allowed spin"),
    ("spin = 1", "dimension = 17", "site.dimension: 17 is out of range. Give at most 16"),
    ("spin = 1", "spin = 0.5\noperators.A = [[0, 1], [0, 0]]", "site.operators.A: the matrix is not Hermitian"),
    ("dot(S_i, S_j)", "Sx_i * Sy_i", "bond[0].operator: in 'Sx_i * Sy_i', the operator is not Hermitian"),
    ("dot(S_i, S_j)", "", "bond[0].operator: it is empty"),
    ("dot(S_i, S_j)", "Sz * Sz", "Write Sz_i or Sz_j"),
    ("[run]", "[initial]\namplitudes = [[0, 0, 0]]\n[run]", "initial.amplitudes: a vector is zero"),
    ("[run]", "[initial]\nfile = 'gone.npy'\n[run]", "initial.file:"),
    ("g = 0.5", "g = nan", "parameters.g: nan is not a finite number"),
    ("strength = -1.0", "strength = nan", "bond[0].strength: nan is not finite"),
    ("strength = -1.0", "strength = true", "bond[0].strength: expected a number"),
    (
        "dt = 0.02",
        "dt = 0,02",
        "line 29: Expected newline or end of document after a statement in 'dt = 0,02'. Write decimals with a point",
    ),
    ("strength = -1.0", "strength = '-1,5'", "Write decimals with a point"),
    ("strength = -1.0", "strength = '9**9**9'", "overflow"),
    ("strength = -1.0", "strength = 'open(\"x\")'", "is not arithmetic"),
    ("frequency = 0.5", "frequency = -0.5", "phonon[0].frequency: -0.5 is negative"),
    ("[0.2, 0.5]", "[0.2, -0.5]", "bath.temperature: T is negative"),
    ('temperature = "T"', 'temperature = "T - t"', "bath.temperature: T - t is negative at t ="),
    ("steps = 400", "steps = 0.5", "run.steps: 0.5 is not a whole number"),
    ("size = [10]", "size = [10, 10]", "lattice.size: 2 entries for 1 directions"),
    ("size = [10]", "size = [2e9]", "lattice.size: the run needs at least"),
    ("ensembles = 2", "ensembles = 1e9", "run.ensembles: the run needs at least"),
]


@pytest.mark.parametrize(("old", "new", "message"), MISTAKES)
def test_a_mistake_exits_2_with_its_key_and_leaves_nothing(old, new, message, tmp_path, capsys):
    (tmp_path / "ring.toml").write_text(RING_FILE.replace(old, new))
    assert command("run", tmp_path / "ring.toml", "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "relaxatoin"], "Did you mean 'relaxation'?"),
        (["run", "ring", "--set", "gama=1"], "Did you mean 'gamma'?"),
        (["run", "ring", "--set", "run.steps"], "KEY=VALUE"),
        (["run", "ring", "--set", "bond[3].strength=1"], "from bond[0] to bond[0]"),
        (["run", "ring", "--dtype", "half"], "--dtype"),
        (["run", "ring", "--threads", "0"], "--threads"),
        (["plot", "nowhere"], "nothing to plot"),
    ],
)
def test_a_mistake_on_the_command_line(words, message, capsys):
    assert command(*words) == 2 and message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"site.spin": 0.5, "phonon.couples_to": "Sz**2"}, r"'Sz\*\*2' is a constant on spin 0.5"),
        ({"parameters.D": 1}, "parameters.D is not used"),
        ({"g": 0}, "nothing couples the electrons to the bath"),
        ({"phonon.couples_to": "S"}, "Every operator is a dipole"),
        ({"run.dt": 0.5}, "too coarse"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*bath.temperature is above 0")
def test_what_is_legal_but_unintended_gets_a_warning(overrides, message, tmp_path):
    (tmp_path / "ring.toml").write_text(RING_FILE)
    with pytest.warns(ep.EpldWarning, match=message):
        ep.Simulation.from_file(tmp_path / "ring.toml", overrides, backend="torch")


@pytest.mark.filterwarnings("error::torchepld.errors.EpldWarning")
@pytest.mark.parametrize("name", preset_names())
def test_presets_load_without_a_warning(name):
    assert ep.Simulation.from_file(name).engine.startswith("fused")


def state_from(data, path):
    path.write_bytes(data)
    simulation = ep.Simulation.from_file(path)
    simulation.advance(5)
    return simulation.state


@pytest.mark.parametrize(
    "data",
    [
        RING_FILE.encode("utf-8-sig"),
        RING_FILE.replace("\n", "\r\n").encode("utf-16"),
        RING_FILE.encode("utf-16-be"),
        RING_FILE.replace("\n", "\r").encode(),
        ("# temp\u00e9rature \u2013 5 \u00b0C\n" + RING_FILE.replace("-1.0", "\u20131.0")).encode("cp1252"),
        ("# \u6e29\u5ea6\u306e\u8868\n" + RING_FILE).encode("shift_jis"),
        RING_FILE.replace("400", "4e2")
        .replace("[10]", "10")
        .replace("chain", "\uff23hain")
        .replace("[[bond]]", "[bond]")
        .encode(),
        RING_FILE.replace("-1.0", "\u22121.0").replace('"Q"', "\u201cQ\u201d").replace(" = ", "\u00a0= ").encode(),
        RING_FILE.replace("-1.0", '"\u22121^2"').replace("spin = 1", 'spin = "2/2"').encode(),
    ],
    ids=range(9),
)
def test_untidy_files_give_the_clean_result(data, tmp_path):
    assert torch.equal(
        state_from(data, tmp_path / "my run (2).toml"), state_from(RING_FILE.encode(), tmp_path / "clean.toml")
    )


def test_sweeps_overrides_and_a_restart_from_a_state_file(tmp_path):
    (tmp_path / "ring.toml").write_text(
        RING_FILE.replace("g = 0.5", 'g = {from = 0.1, to = 0.4, count = 3, spacing = "log"}')
    )
    first = ep.Simulation.from_file(tmp_path / "ring.toml").run(tmp_path / "first run")
    assert first.thermodynamics["g"].tolist() == pytest.approx([0.1, 0.1, 0.2, 0.2, 0.4, 0.4])
    assert first.thermodynamics["T"].tolist() == [0.2, 0.5] * 3
    second = ep.Simulation.from_file(tmp_path / "ring.toml", {"initial.file": "first run/state.npy"})
    assert torch.equal(second.state.cpu(), first.state)
    ended = second.run(tmp_path / "second").state
    shutil.rmtree(tmp_path / "first run")
    assert torch.equal(ep.Simulation.from_file(tmp_path / "second/run.toml").run(tmp_path / "second").state, ended)


def test_the_commands_write_their_tables_and_figures(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.toml").write_text(
        RING_FILE + SPECTRUM.replace("q = [[0.1], [0.5]]", "") + "[record]\nsnapshots = 9\n"
    )
    assert command("run", "mine.toml", "--set", "run.steps=900", "--set", "run.integrator=RK4") == 0
    folder = tmp_path / "checkpoints/mine"
    assert {path.stem for path in folder.glob("*.png")} == {"series", "thermodynamics", "spectrum", "snapshots"}
    assert pd.read_csv(folder / "spectrum_modes.csv")["stable"].all()
    assert "engine: fused" in capsys.readouterr().out and "steps = 900" in (folder / "run.toml").read_text()
    assert command("modes", "mine.toml", "--set", "lattice.size=1", "--set", "modes.q=[0.5]", "--out", "modes") == 0
    assert list(pd.read_csv("modes/modes.csv")) == [
        "T",
        "q1",
        "omega",
        "width",
        "weight_S",
        "weight_Q",
        "weight_a",
        "stable",
    ]


def test_show_describes_the_run(capsys):
    assert command("show", "ring") == 0
    assert "(-J) * (dot(S_i, S_j)) on 0->0[1]" in capsys.readouterr().out
    about = ep.Simulation.from_file("ring").describe()
    assert (about.sites, about.bonds_per_site, about.modes_per_site, about.sweep_points, about.members) == (
        10,
        1,
        5,
        2,
        128,
    )
    assert about.seconds > 0 and about.memory > 128 * 10 * 16 * 8
    model = ep.Simulation.from_file("relaxation").model
    coarse, fine = (final_state(model, 20 * n, ep.Run(dt=about.safe_dt / n)) for n in (1, 10))
    assert 1e-9 < (coarse - fine).abs().max() < 1e-5


def test_an_override_drops_its_rivals_but_no_name_of_the_users():
    document = {
        "parameters": {"q": 1, "path": 2},
        "site": [{"spin": 1, "operators": {"q": "Sz"}}, {"dimension": 3}],
        "bond": {"shell": 1, "operator": "Sz_i * Sz_j"},
    }
    changes = {"q": 3, "site[0].operators.path": "Sx", "site[1].spin": 2, "bond.offsets": [1], "field.tesla": [0, 0, 1]}
    apply_overrides(document, changes)
    assert parse_toml(write_toml(document), "") == {
        "parameters": {"q": 3, "path": 2},
        "site": [{"spin": 1, "operators": {"q": "Sz", "path": "Sx"}}, {"spin": 2}],
        "bond": {"offsets": [1], "operator": "Sz_i * Sz_j"},
        "field": {"tesla": [0, 0, 1]},
    }


MAGNETIC_CIF = """data_pair
_cell_length_a 3
_cell_length_b 4
_cell_length_c 5
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
loop_
_space_group_symop_magn_operation.xyz
x,y,z,+1
x+1/2,y,z,-1
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
Mn1 0 0 0
loop_
_atom_site_moment.label
_atom_site_moment.crystalaxis_x
_atom_site_moment.crystalaxis_y
_atom_site_moment.crystalaxis_z
Mn1 0 0 3
"""


def test_an_imported_file_moves_with_its_folder_and_a_change_is_noticed(tmp_path):
    (tmp_path / "pair.mcif").write_text(MAGNETIC_CIF)
    (tmp_path / "pair.toml").write_text(
        f"import.cif = 'pair.mcif'\nlattice.size = [2, 1, 1]\nsite.spin = 1\nrun.steps = 2\n{BOND}shell = 1"
    )
    simulation = ep.Simulation.from_file(tmp_path / "pair.toml", backend="torch")
    assert simulation.model.site.expect("Sz", simulation.state)[0].tolist() == pytest.approx([-1, 1, -1, 1])
    simulation.run(tmp_path / "out")
    (tmp_path / "pair.mcif").unlink()
    moved = (tmp_path / "out").rename(tmp_path / "moved")
    assert ep.Simulation.from_file(moved / "run.toml", {"run.steps": 4}, backend="torch").run(moved).step == 4
    (moved / "crystal.cif").write_text(MAGNETIC_CIF.replace("_length_b 4", "_length_b 4.1"))
    with pytest.raises(ep.InputError, match=r"lattice\.vectors: it changed"):
        ep.Simulation.from_file(moved / "run.toml", backend="torch").run(moved)
