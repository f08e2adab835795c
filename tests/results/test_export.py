"""Results in other programs' formats, read back with other people's libraries."""

import shutil
import sys
import warnings
from xml.etree import ElementTree

import meshio
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from helpers import DATA, command
from hypothesis import given
from hypothesis import strategies as st

import torchepld as ep
from torchepld.io.ovf import ovf_bytes, read_directions
from torchepld.io.runfile import read_run_file
from torchepld.results.dataset import to_xarray

RUN_FILE = """
parameters = { h = [0.3, 0.1, 0.2], energy = [1, 2] }
lattice = { kind = "honeycomb", size = [3, 2] }
site = { spin = 1 }
bond = [{ shell = 1, strength = "-energy", operator = "dot(S_i, S_j)" }]
onsite = [{ strength = "h", operator = "Sz**2" }]
run = { dt = 0.02, steps = 120, sample_every = 10, ensembles = 2 }
record = { series = 4, snapshots = 3, operators = ["Sz / 2"] }
spectrum = { q = [[0, 0], [0, 0.5]], omega_max = 20, resolution = 5 }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("export")
    (path / "model.toml").write_text(RUN_FILE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ep.EpldWarning)  # so short a run has doubts, which do not matter here
        ep.Simulation.from_file(path / "model.toml", backend="torch").run(path / "run")
    assert command("export", path / "run", "--snapshots") == 0
    return path / "run"


@pytest.fixture
def libovf():
    """Spirit's own reader and writer."""
    return pytest.importorskip("ovf.ovf")


def spins_of(state):
    return ep.Site(1).expect("S", torch.as_tensor(state)).numpy()


def test_xarray_has_an_axis_per_parameter_and_the_tables_values(folder):
    results = ep.load(folder)
    data = to_xarray(results)
    assert data["series_energy"].dims == ("h", "energy_parameter", "member", "time")
    point = data.sel(h=0.1, energy_parameter=2)  # the fourth
    chosen = "h == 0.1 and energy_parameter == 2"
    series = results.series.query(f"{chosen} and member == 1")
    assert point["series_energy"].sel(member=1).values.tolist() == series["energy"].tolist()
    assert point["time"].values.tolist() == series["time"].tolist()
    assert point["energy"].item() == results.thermodynamics.query(chosen)["energy"].item()
    assert np.array_equal(point["spectrum_S"], results.spectrum["S"][3]) and point["q2"].values.tolist() == [0, 0.5]
    assert np.array_equal(point["state"].sel(member=1), results.state[7])
    assert point["snapshot_spin"][1, 2].values == pytest.approx(spins_of(results.snapshots["state"][2, 7]))
    assert data["position"].values[:, :2] == pytest.approx(ep.Lattice("honeycomb", [3, 2]).positions())


def test_a_parameter_that_repeats_a_value_gives_one_axis_of_points(folder):
    results = ep.load(folder)
    results._header.swept["h"] = [0.3, 0.3, 0.1, 0.1, 0.3, 0.3]
    data = to_xarray(results)
    assert data["energy"].dims == ("point",) and data["h"].values.tolist() == [0.3, 0.3, 0.1, 0.1, 0.3, 0.3]


def test_netcdf_holds_the_same_under_plain_names(folder):
    expected = to_xarray(ep.load(folder))
    with xr.open_dataset(folder / "export/results.nc") as stored:
        names = {name: stored[name].attrs.pop("long_name", name) for name in stored.data_vars}
        assert all(name.isidentifier() for name in names) and any("/" in name for name in names.values())
        xr.testing.assert_identical(stored.rename(names), expected)


def test_vtk_has_each_site_with_its_spin(folder):
    results = ep.load(folder)
    mesh = meshio.read(folder / "export/state_m07.vtu")
    assert mesh.points[:, :2] == pytest.approx(ep.Lattice("honeycomb", [3, 2]).positions())
    assert mesh.point_data["spin"] == pytest.approx(spins_of(results.state[7]))
    assert mesh.point_data["sublattice"].tolist() == [0, 1] * 6
    assert pd.read_csv(folder / "export/members.csv").iloc[7].tolist() == [0.1, 2, 1, 7]
    frames = ElementTree.parse(folder / "export/snapshots_m07.pvd").findall("Collection/DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == results.snapshots["time"].tolist()
    middle = meshio.read(folder / "export" / frames[1].get("file"))
    assert np.array_equal(middle.point_data["state"], results.snapshots["state"][1, 7])


def test_spirit_reads_our_ovf_in_its_own_order(folder, libovf):
    segment, found = libovf.ovf_segment(), np.zeros((12, 3))
    with libovf.ovf_file(str(folder / "export/state_m07.ovf")) as file:
        assert file.read_segment_header(0, segment) == libovf.OK, file.get_latest_message()
        assert file.read_segment_data(0, segment, found) == libovf.OK
    assert list(segment.n_cells) == [6, 2, 1]
    spins = spins_of(ep.load(folder).state[7]).reshape(3, 2, 2, 3)
    for a, b, atom in np.ndindex(3, 2, 2):
        assert found[atom + 2 * (a + 3 * b)] == pytest.approx(spins[a, b, atom] / np.linalg.norm(spins[a, b, atom]))


@pytest.mark.parametrize("encoding", ["BIN4", "BIN8", "TEXT", "CSV"])
def test_we_read_spirits_ovf(encoding, libovf, tmp_path):
    values = np.random.default_rng(0).normal(size=(2, 3, 4, 3))  # z, y, x
    segment = libovf.ovf_segment(valuedim=3, n_cells=[4, 3, 2])
    with libovf.ovf_file(str(tmp_path / "spins.ovf")) as file:
        assert file.write_segment(segment, values, getattr(libovf, f"FILEFORMAT_{encoding}")) == libovf.OK
    expected = (values / np.linalg.norm(values, axis=-1, keepdims=True)).transpose(2, 1, 0, 3).reshape(-1, 3)
    assert read_directions(tmp_path / "spins.ovf", ep.Lattice("cubic", [4, 3, 2])) == pytest.approx(expected, abs=1e-6)


@given(size=st.lists(st.integers(1, 4), min_size=1, max_size=3), sublattices=st.integers(1, 3))
def test_ovf_keeps_every_site_in_its_place(size, sublattices, tmp_path_factory):
    basis = np.outer(np.arange(sublattices) / 4, np.ones(len(size)))
    lattice = ep.Lattice(size=size, vectors=np.eye(len(size)), basis=basis)
    values = np.random.default_rng(0).normal(size=(lattice.sites, 3))
    values /= np.linalg.norm(values, axis=1, keepdims=True)
    path = tmp_path_factory.getbasetemp() / "any.ovf"
    path.write_bytes(ovf_bytes(values, lattice.vectors, size, ""))
    assert read_directions(path, lattice) == pytest.approx(values)


def test_version_1_is_big_endian(tmp_path):
    header = "# OOMMF: rectangular mesh v1.0\r\n# xnodes: 2\r\n# Y Nodes: 1\r\n# znodes: 1 ## flat\r\n"
    numbers = np.array([1234567, 0, 0, 8e5, 0, -8e5, 0], ">f4").tobytes()
    (tmp_path / "old.omf").write_bytes(
        f"{header}# Begin: Data Binary 4\r\n".encode() + numbers + b"# End: Data Binary 4"
    )
    assert read_directions(tmp_path / "old.omf", ep.Lattice("chain", 2)).tolist() == [[0, 0, 1], [0, -1, 0]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[:-60], "cut short"),
        (
            lambda data: data.replace(b"xnodes: 3", b"xnodes: 2"),
            "mesh of 2 x 2 x 1 points, and the lattice needs 3 x 2",
        ),
        (lambda data: data.replace(b"valuedim: 3", b"valuedim: 1"), "one 3-vector for each point"),
        (lambda data: data.replace(np.ones(3).tobytes(), bytes(24), 1), "1 vectors in .* are zero"),
        (lambda data: data.replace(np.ones(1).tobytes(), np.full(1, np.nan).tobytes(), 1), "not finite"),
    ],
)
def test_an_ovf_that_does_not_fit_is_refused(change, message, tmp_path):
    (tmp_path / "bad.ovf").write_bytes(change(ovf_bytes(np.ones((6, 3)), np.eye(2), [3, 2], "")))
    with pytest.raises(ep.InputError, match=message):
        read_directions(tmp_path / "bad.ovf", ep.Lattice("square", [3, 2]))


def test_a_folder_of_the_first_release_exports(tmp_path):
    folder = shutil.copytree(DATA / "format1", tmp_path / "old")
    assert command("export", folder) == 0
    mesh = meshio.read(folder / "export/state.vtu")
    assert mesh.points[:, 0].tolist() == [0, 1, 2]
    assert np.array_equal(mesh.point_data["state"], np.load(folder / "state.npy")[0])
    with xr.open_dataset(folder / "export/results.nc") as stored:
        assert stored["energy"].item() == pytest.approx(pd.read_csv(folder / "thermodynamics.csv")["energy"].item())


def test_one_member_in_one_format_and_what_is_refused(folder, tmp_path, capsys, monkeypatch):
    assert command("export", folder, "--to", "ovf", "--member", 3, "--out", tmp_path) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["members.csv", "state_m03.ovf"]
    assert command("export", folder, "--member", 12) == 2 and "at most 11" in capsys.readouterr().err
    assert command("export", tmp_path) == 2 and "no checkpoint" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "meshio", None)
    assert command("export", folder, "--to", "vtk") == 2
    assert "pip install h5netcdf h5py meshio xarray" in capsys.readouterr().err


def test_profiles_have_an_axis_of_layers():
    terms = [ep.Onsite("Sz", "h")]
    model = ep.Model(ep.Lattice("chain", 4), ep.Site(0.5), terms, parameters={"h": [1, 2]})
    record = ep.Record(profiles="Sz")
    results = ep.Simulation(model, ep.Run(steps=20), record=record, backend="torch").run()
    data, rows = to_xarray(results), results.profiles.query("h == 2")
    assert data["layer"].values.tolist() == rows["position"].tolist()
    assert data["profile_Sz"].sel(h=2).values.tolist() == rows["Sz"].tolist()


def test_an_exported_state_starts_a_run_that_keeps_a_copy_of_it(folder, tmp_path):
    overrides = {"initial.file": str(folder / "export/state_m07.ovf"), "run.steps": 1}
    found = read_run_file(folder / "run.toml", overrides)
    assert list(found.attachments) == ["initial.ovf"] and 'file = "initial.ovf"' in found.text
    started = spins_of(ep.Simulation(found.model, found.run, found.initial, backend="torch").state[0])
    spins = spins_of(ep.load(folder).state[7])
    assert started == pytest.approx(spins / np.linalg.norm(spins, axis=1, keepdims=True))


def test_unlike_sites_export_their_own_spins_and_start_from_them_again(tmp_path):
    sites = [ep.Site(1.5, sublattices=[0]), ep.Site(0.7, mode="dipole", sublattices=[1])]
    model = ep.Model(ep.Lattice("honeycomb", [[2, 1], [-1, 2]]), sites, [ep.Bond(exchange=1, shell=1)])
    results = ep.Simulation(model, ep.Run(steps=1), backend="torch").run(tmp_path)
    assert command("export", tmp_path) == 0
    spins = model.expect("S", results.state)[0].numpy()
    mesh = meshio.read(tmp_path / "export/state.vtu")
    assert mesh.point_data["spin"] == pytest.approx(spins) and mesh.point_data["spin_length"][1] == pytest.approx(0.7)
    assert mesh.points[:, :2] == pytest.approx(model.lattice.positions())
    assert results.to_xarray()["spin"][0].values == pytest.approx(spins)
    again = ep.Simulation(model, initial=ep.Initial(file=tmp_path / "export/state.ovf"), backend="torch")
    lengths = np.tile([1.5, 0.7], 5) / np.linalg.norm(spins, axis=1)
    assert model.expect("S", again.state)[0].numpy() == pytest.approx(spins * lengths[:, None])
