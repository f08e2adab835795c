"""What the figures show: where things are, what they are called, and that nothing collides."""

import itertools
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

import torchepld as ep
from torchepld.figures.modes import modes_figure
from torchepld.figures.reciprocal import Frame, index_text, path_axis, plane_axes, route_through
from torchepld.figures.texture import texture_figure

HEXAGONAL = np.array([[1, 0], [-0.5, np.sqrt(3) / 2]])


def through(*corners, steps=10):
    legs = [np.linspace(a, b, steps, endpoint=False) for a, b in itertools.pairwise(corners)]
    return np.concatenate([*legs, [corners[-1]]])


def test_a_path_is_spaced_by_its_length_and_names_its_corners():
    axis, q = Figure().subplots(), through([0, 0], [1 / 3, 1 / 3], [0.5, 0], [0, 0])
    x = path_axis(axis, q, Frame(HEXAGONAL, [(0, "G"), (10, "K"), (20, "M"), (30, "G")]), 5)
    assert np.diff(x[::10]) / x[10] == pytest.approx([1, 0.5, np.sqrt(3) / 2])
    assert [label.get_text() for label in axis.get_xticklabels()] == [r"$\Gamma$", "K", "M", r"$\Gamma$"]


def test_ticks_neither_round_nor_collide():
    q = through([0, 0, 0], [0.375, 0, 0], [0.375, 0.0625, 0], [0.375, 0.0625, 0.125], [0.5, 0.5, 0.5], [0, 0, 0])
    figure = Figure((5, 3))
    axis = figure.subplots()
    x = path_axis(axis, q, Frame(), 5 * axis.get_position().width)
    axis.set_xlim(x[0], x[-1])
    renderer, labels = FigureCanvasAgg(figure).get_renderer(), axis.get_xticklabels()
    assert labels[2].get_text().strip() == "(3/8, 0.0625, 0)" and all(label.get_text() for label in labels)
    for a, b in itertools.combinations(labels, 2):
        if a.get_text().count("\n") == b.get_text().count("\n"):
            assert not a.get_window_extent(renderer).overlaps(b.get_window_extent(renderer))


@given(st.integers(-200, 200), st.integers(1, 64))
def test_an_index_reads_back(numerator, denominator):
    top, _, bottom = index_text(numerator / denominator).replace("\N{MINUS SIGN}", "-").partition("/")
    assert float(top) / float(bottom or 1) == pytest.approx(numerator / denominator, rel=1e-4)


def test_a_plane_of_wave_vectors_keeps_its_distances():
    axis, shares = Figure().subplots(), np.moveaxis(np.indices((4, 5)), 0, -1) / [3, 4]
    q = [0.2, -1] + shares @ [[2, 1], [0, 1.5]]
    x, y = plane_axes(axis, q, Frame(HEXAGONAL))
    on_paper, true = np.stack([x, y * axis.get_aspect()], -1), q @ np.linalg.inv(HEXAGONAL).T
    ratios = [np.linalg.norm(points - points[0, 0], axis=-1).ravel()[1:] for points in (on_paper, true)]
    assert ratios[0] / ratios[1] == pytest.approx(ratios[0][0] / ratios[1][0])


def test_a_whole_zone_is_shown_along_its_edges():
    q = np.indices((4, 4)).reshape(2, -1).T / 4
    assert (4 * q[route_through(q)]).tolist() == [[0, 0], [1, 0], [2, 0], [2, 1], [2, 2], [1, 1], [0, 0]]


@pytest.mark.parametrize("unit", [1, 1e-22])
def test_the_map_of_the_modes_shows_their_weight(unit):
    q = np.linspace(0, 0.5, 20).repeat(2)
    bright = np.tile([True, False], 20)
    omega = unit * np.where(bright, 1 + 4 * q, 4.0)
    table = pd.DataFrame({"q1": q, "omega": omega, "width": 0.0, "weight_S": 0.7 * bright, "stable": True})
    figure = modes_figure(table, Frame(units={"energy": "meV", "length": ""}))
    axis, bar = figure.axes
    image, energies = axis.collections[0].get_array().T, np.linspace(*axis.get_ylim(), 300)
    assert image.sum(0).tolist() == pytest.approx([0.7 / energies[1]] * image.shape[1], rel=1e-3)
    assert np.abs(energies[image.argmax(0)] / unit - np.linspace(1, 3, image.shape[1])).max() < 0.02
    assert "meV" in axis.get_ylabel() and "1/meV" in bar.get_ylabel() and axis.get_legend()


def test_a_planes_texture_shows_every_site():
    positions = np.pad(ep.Lattice("kagome", 3).positions(), ((0, 0), (0, 1)))
    dipoles = np.random.default_rng(0).normal(size=positions.shape)
    axis = texture_figure(positions, dipoles).axes[0]
    arrows, image = axis.collections[0], axis.images[0]
    assert arrows.get_offsets().tolist() == positions[:, :2].tolist()
    assert np.arctan2(arrows.V, arrows.U) == pytest.approx(np.arctan2(dipoles[:, 1], dipoles[:, 0]))
    left, right, bottom, top = image.get_extent()
    pixels = ((positions[:, 1::-1] - [bottom, left]) / [top - bottom, right - left] * image.get_size()).astype(int)
    red, _, blue, _ = image.get_array()[tuple(pixels.T)].astype(int).T
    assert (np.sign(red - blue) == np.sign(dipoles[:, 2]))[np.abs(dipoles[:, 2]) > 0.1].all()


@pytest.mark.parametrize(
    ("kind", "size", "projection"), [("chain", 8, "rectilinear"), ("pyrochlore", 2, "3d"), ("fcc", 8, "rectilinear")]
)
def test_snapshots_are_drawn_and_animated(kind, size, projection, tmp_path):
    model = ep.Model(ep.Lattice(kind, size), ep.Site(0.5), [ep.Onsite("Sz")])
    record = ep.Record(series=0, snapshot_times=[0, 0.5, 1])
    results = ep.Simulation(model, ep.Run(dt=0.25, steps=4), record=record).run(tmp_path)
    axes = ep.draw(results)["snapshots"].axes
    assert axes[0].name == projection and axes[1].get_title().startswith("t = 0.5")
    assert [path.name for path in ep.plot(tmp_path)] == ["snapshots.png", "snapshots.gif"]
    with Image.open(tmp_path / "snapshots.gif") as animation:
        assert animation.n_frames == 3


def test_the_tables_of_the_modes_are_drawn(tmp_path):
    def grid(**axes):
        return pd.DataFrame(itertools.product(*axes.values()), columns=list(axes))

    nine = np.linspace(0, 1, 9)
    tables = {
        "powder": grid(J=[1, 2], Q=nine, omega=nine).eval("intensity = Q * omega"),
        "intensity": grid(q1=nine, q2=[0], omega=[1, 2]).eval("intensity_S = q1"),
        "cut": grid(u=nine, v=nine, omega=[1]).assign(q1=lambda t: t.u, q2=lambda t: t.v, intensity_xy_im=-1.0),
        "gilbert": grid(q1=nine, q2=[0], omega=[1], alpha=[0.1], alpha_ohmic=[0.2]),
        "spins": grid(site=[0], x=[0], y=[0], z=[0], Sx=[0], Sy=[0], Sz=[0]),
    }
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "modes.json").write_text(json.dumps({"vectors": HEXAGONAL.tolist(), "labels": [], "unit": "meV"}))
    assert {path.stem for path in ep.plot(tmp_path)} == {"powder", "intensity", "cut", "gilbert", "ground"}


def test_a_folder_of_format_1_knows_its_sites_and_is_drawn(tmp_path):
    results = ep.load(shutil.copytree(DATA / "format1", tmp_path / "stored"))
    assert results._geometry.positions()[:, 0].tolist() == [0, 1, 2]
    assert set(ep.draw(results)) == {"series", "thermodynamics", "snapshots", "spectrum"}


def texts(figures, name):
    """All text on the pages of one figure."""
    pages = [figure for key, figure in figures.items() if key.startswith(name)]
    return {text.get_text().strip() for page in pages for text in page.findobj(Text)}


def recording_run(operators, folder=None, profiles=None):
    terms = [ep.Onsite("Sz"), ep.Gilbert("Q")]
    model = ep.Model(ep.Lattice("chain", 2), ep.Site(1), terms, bath=ep.Bath("T"), parameters={"T": [1, 2]})
    record = ep.Record(operators=operators, profiles=profiles)
    run = ep.Run(steps=8, sample_every=1, ensembles=2)
    return ep.Simulation(model, run, record=record, backend="torch").run(folder)


@pytest.mark.filterwarnings("ignore:The (run|point)", "ignore:Results.doubts")
def test_no_recorded_operator_is_left_out_whatever_its_name():
    operators = {f"probe{n}": f"{n + 1} * Qxy" for n in range(24)}
    operators |= {"Sz": "Sz", "_hidden": "Qz2", "binder": "Qyz", "omega": "Qzx", "a_name_" * 7: "Sx"}
    profiles = {f"layer{n}": f"{n + 1} * Sz" for n in range(10)}
    results = recording_run(operators, profiles=profiles)
    figures = ep.draw(results)
    assert set(operators) <= texts(figures, "series")
    assert set(operators) <= texts(figures, "thermodynamics")
    assert set(profiles) <= texts(figures, "profiles")
    assert "Sx" not in texts(figures, "series")

    # The curve under a name on a later page is that column's.
    axis = figures["series_page2"].axes[0]
    name = axis.get_legend().get_texts()[1].get_text().strip()
    expected = results.series.query("T == 1").groupby("step")[name].mean()
    assert axis.lines[1].get_ydata() == pytest.approx(expected.to_numpy())


@pytest.mark.filterwarnings("ignore:The (run|point)", "ignore:Results.doubts")
def test_a_new_run_removes_the_further_pages_of_the_last(tmp_path):
    recording_run(["G"], tmp_path)
    assert "thermodynamics_page2.png" in [path.name for path in ep.plot(tmp_path)]
    (tmp_path / "series_page_of_mine.png").touch()
    for path in tmp_path.glob("checkpoint*"):
        path.unlink()
    recording_run(["Sz"], tmp_path)
    assert [path.name for path in tmp_path.glob("*.png")] == ["series_page_of_mine.png"]


def precessing_plane(folder, **where):
    """Free spins that all precess alike, so that only q = 0 scatters."""
    model = ep.Model(ep.Lattice("square", 16), ep.Site(0.5), [ep.Onsite("-Sz")])
    spectrum = ep.Spectrum(omega_max=2, resolution=0.2, channels=["Sx"], **where)
    along_x = ep.Initial(directions=[1, 0, 0])
    return ep.Simulation(model, ep.Run(dt=0.1, steps=400), along_x, spectrum=spectrum).run(folder)


def test_a_plane_of_wave_vectors_gets_its_static_map(tmp_path):
    results = precessing_plane(tmp_path, plane=[[0, 0], [0.75, 0], [0, 0.75]])
    static = results.spectrum["Sx_static"][0]
    is_zone_centre = (results.spectrum["q"] == 0).all(1)
    assert static[is_zone_centre] > 1 and static[~is_zone_centre].max() < 1e-12
    ep.plot(tmp_path)
    assert (tmp_path / "static.png").is_file() and (tmp_path / "spectrum.png").is_file()


def test_a_runs_powder_shows_the_larmor_line_on_the_sphere_that_meets_the_zone_centre(tmp_path):
    results = precessing_plane(tmp_path, radii=[0, 2.5], directions=20)
    table = results.powder("Sx", "none")
    near, far = (rows[rows["omega"] > 0] for _, rows in table.groupby("Q"))
    assert near["omega"][near["intensity"].idxmax()] == pytest.approx(1, abs=0.07)  # half a step of the grid
    assert far["intensity"].max() < 1e-12 * near["intensity"].max()
    assert len(pd.read_csv(tmp_path / "spectrum_powder.csv")) == len(table)
