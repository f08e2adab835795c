"""The checkpoint's header: what it keeps, what older ones are taken to mean, and the spin that is read with it."""

import json
import shutil
import warnings
from zipfile import ZipFile

import meshio
import numpy as np
import pytest
from helpers import DATA, command
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import unitary_group

import torchepld as ep
from torchepld.energy.state_layout import StateLayout
from torchepld.io.ovf import read_directions
from torchepld.results.checkpoint import Store, read_header, write_archive
from torchepld.results.geometry import Kinds, SiteKind
from torchepld.results.header import Contents, Header, ShareHeader, StartHeader, decode_header, encode_header

pytestmark = pytest.mark.filterwarnings("ignore:The (run|point)")  # short runs are doubted
NAMES = ("Sx", "Sy", "Sz")
HALF = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
WITH_ORBITAL = np.stack([np.kron(np.eye(2), matrix) for matrix in HALF[[1, 2, 0]]])


def stored_json(path):
    with ZipFile(path) as archive:
        return read_header(archive)


def rewrite(path, header):
    with np.load(path) as stored:
        arrays = {name: stored[name] for name in stored if name != "header"}
    with path.open("wb") as file:
        write_archive(file, header, arrays)


def own_site(dipole, **options):
    return ep.Site(dimension=dipole.shape[-1], operators=dict(zip(NAMES, dipole)), **options)


def short_run(site, folder, sublattices=1):
    lattice = ep.Lattice(vectors=[[1]], basis=[[n / sublattices] for n in range(sublattices)], size=5)
    model = ep.Model(lattice, site, [ep.Onsite("G1")])
    return ep.Simulation(model, ep.Run(steps=2), record=ep.Record(snapshots=2), backend="torch").run(folder)


def test_a_stored_header_of_format_2_is_written_back_as_it_was():
    stored = stored_json(DATA / "format2/checkpoint.npz")
    header, contents = decode_header(stored, Header, "", state_shape=None)
    assert json.loads(json.dumps(encode_header(header, contents))) == stored


def test_the_smaller_headers_hold_only_their_own_entries():
    share = stored_json(next((DATA / "format2").glob("*.rank1.npz")))
    assert encode_header(ShareHeader(step=400, first_member=1)) == share
    start = StartHeader(step=0, first_member=0, members=3, settings={"run.dt": 0.5})
    contents = Contents(("start.values",), {"start": {}}, ())
    stored = encode_header(start, contents)
    assert set(stored) == {"format", "step", "first_member", "members", "settings", "arrays", "facts", "shares"}
    header, listed = decode_header(stored, StartHeader, "", state_shape=None)
    assert vars(header) == vars(start) and listed == contents


def test_format_1_gets_what_its_header_lacks():
    header = Store(DATA / "format1", Header).read_header()
    assert (header.format, header.members, header.first_member, header.sites) == (1, 1, 0, 3)
    assert header.layout == StateLayout(levels=3, modes=5)
    assert [kind.key for kind in header.kinds] == [(1, 3, "SU(N)", None)]
    assert header.units == {"energy": "", "length": ""} and not header.is_monte_carlo


@pytest.mark.parametrize("entry", ["integrator", "first_member", "sites", "kinds", "units", "lattice", "note"])
def test_an_entry_that_format_2_may_lack_is_supplied(entry, tmp_path):
    folder = shutil.copytree(DATA / "format2", tmp_path / "older")
    expected = encode_header(Store(folder, Header).read_header())
    older = stored_json(folder / "checkpoint.npz")
    del older[entry]
    rewrite(folder / "checkpoint.npz", older)
    assert encode_header(Store(folder, Header).read_header()) == expected


@given(st.integers(2, 5), st.integers(0, 2), st.integers(0, 10**6))
def test_any_three_matrices_are_read_as_the_dipole(levels, padding, seed):
    random = np.random.default_rng(seed)
    matrices = random.normal(size=(3, levels, levels, 2)) @ [1, 1j]
    dipole = matrices + matrices.conj().swapaxes(1, 2)
    c = unitary_group.rvs(levels, random_state=seed)[0]
    padded = np.pad(c, (0, padding))
    state = np.concatenate([padded.real, padded.imag, random.normal(size=2)])
    kinds = Kinds([SiteKind.of(own_site(dipole))], StateLayout(levels + padding, modes=1))
    assert kinds.dipoles(state[None], np.arange(1))[0] == pytest.approx((c.conj() @ dipole @ c).real)


SITES = {
    "with an orbital": [own_site(WITH_ORBITAL)],
    "a spin whose Sz is redefined": [ep.Site(1, operators={"Sz": "Qxy"})],
    "two of one size": [own_site(HALF, sublattices=[0]), own_site(-3 * HALF, sublattices=[1])],
    "beside other kinds": [
        ep.Site(2.5, mode="dipole", sublattices=[0]),
        own_site(WITH_ORBITAL, sublattices=[1]),
        ep.Site(dimension=5, sublattices=[2]),
    ],
}


@pytest.mark.parametrize("sites", SITES.values(), ids=SITES)
def test_every_export_and_the_texture_have_the_spin_of_the_series(sites, tmp_path):
    short_run(sites, tmp_path, len(sites))
    results = ep.load(tmp_path)
    data = results.to_xarray()
    spins = data["spin"].values[0]
    assert spins.mean(0) == pytest.approx(results.series[list(NAMES)].iloc[-1].to_numpy())
    assert data["snapshot_spin"].values[0, -1] == pytest.approx(spins)
    assert command("export", tmp_path, "--to", "vtk") == 0
    assert meshio.read(tmp_path / "export/state.vtu").point_data["spin"] == pytest.approx(spins)
    last_texture = ep.draw(results)["snapshots"].axes[1]
    assert last_texture.lines[2].get_label() == "$S^z$"
    assert last_texture.lines[2].get_ydata() == pytest.approx(spins[:, 2])


def test_ovf_has_the_direction_of_a_users_own_spin(tmp_path):
    state = short_run(own_site(WITH_ORBITAL), tmp_path).state[0].numpy()
    c = state[:, :4] + 1j * state[:, 4:]
    spins = np.einsum("sa,xab,sb->sx", c.conj(), WITH_ORBITAL, c).real
    assert command("export", tmp_path, "--to", "ovf") == 0
    directions = read_directions(tmp_path / "export/state.ovf", ep.Lattice("chain", 5))
    assert directions == pytest.approx(spins / np.linalg.norm(spins, axis=1, keepdims=True))


def test_a_header_without_the_users_dipole_is_warned_of_until_the_run_is_repeated(tmp_path):
    expected = short_run(own_site(WITH_ORBITAL), tmp_path).to_xarray()["spin"].values
    older = stored_json(tmp_path / "checkpoint.npz")
    del older["kinds"][0]["dipole"]
    rewrite(tmp_path / "checkpoint.npz", older)
    with pytest.warns(ep.EpldWarning, match="without the matrices Sx, Sy and Sz"):
        ep.load(tmp_path).to_xarray()
    short_run(own_site(WITH_ORBITAL), tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ep.EpldWarning)
        assert np.array_equal(ep.load(tmp_path).to_xarray()["spin"].values, expected)


def test_a_checkpoint_that_is_being_replaced_is_not_called_damaged(tmp_path):
    """A warning would fail this test."""
    store = Store(tmp_path, Header)
    store.previous.touch()

    def read(path):
        if path == store.newest:
            return None  # the running job has just renamed it
        store.newest.touch()  # and now puts the next one in its place
        return "the one before"

    assert store.first_sound(read) == "the one before"
