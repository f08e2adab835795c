"""Snapshots at chosen times, the topological charge, and profiles."""

import numpy as np
import pandas as pd
import pytest
from helpers import sigmas
from hypothesis import given
from hypothesis import strategies as st

import torchepld as ep
from torchepld.measure.topology import topological_charge, triangles


def spins(lattice, terms=(), **options):
    return ep.Model(lattice, ep.Site(0.5), [ep.Onsite("Sz", -1), *terms], **options)


def skyrmion(lattice, winding=1, radius=3.0):
    """Down at the centre and up outside, which has the charge -winding."""
    x, y = (lattice.positions()[:, :2] - lattice.positions()[:, :2].mean(0) + [0.1, 0.03]).T
    polar, azimuth = np.pi * np.clip(1 - np.hypot(x, y) / radius, 0, 1), winding * np.arctan2(y, x) + 0.4
    return np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], 1)


@pytest.mark.parametrize("winding", [1, -1, 2])
@pytest.mark.parametrize(
    "lattice",
    [
        *(ep.Lattice(kind, 9) for kind in ("square", "triangular", "honeycomb", "kagome")),
        ep.Lattice("square", 9, periodic=False),
        ep.Lattice("square", [[6, 6], [-6, 6]]),
        ep.Lattice(size=9, vectors=[[0, 1], [1, 0]]),  # left-handed
        ep.Lattice("cubic", [9, 9, 1]),
    ],
)
def test_a_skyrmion_has_its_charge(lattice, winding):
    start, record = ep.Initial(directions=skyrmion(lattice, winding)), ep.Record(topological_charge=True)
    results = ep.Simulation(spins(lattice), initial=start, record=record, backend="torch").run()
    assert results.series["topological_charge"][0] == results.thermodynamics["topological_charge"][0] == -winding


@given(st.integers(0, 10**6), st.integers(1, 4), st.floats(-0.9, 0.9))
def test_any_texture_on_a_torus_has_a_whole_charge(seed, sublattices, slant):
    random = np.random.default_rng(seed)
    basis = random.uniform(-1, 2, (sublattices, 2))
    lattice = ep.Lattice(size=[4, 5], vectors=[[1, 0], [slant, 1.3]], basis=basis)
    dipoles, corners = random.normal(size=(3, lattice.sites)), triangles(lattice)
    charge = topological_charge(dipoles, corners)
    assert charge == round(charge) == -topological_charge(-dipoles, corners)


@pytest.mark.parametrize("kind", ["chain", "cubic"])
def test_only_a_plane_has_a_charge(kind):
    with pytest.raises(ep.InputError, match="defined on a plane"):
        ep.Simulation(spins(ep.Lattice(kind, 3)), record=ep.Record(topological_charge=True))


def test_snapshots_are_taken_at_the_times_asked_for():
    model, start = spins(ep.Lattice("chain", 1)), ep.Initial(directions=[1, 0, 0])
    with pytest.warns(ep.EpldWarning, match="beyond the run's end"):
        simulation = ep.Simulation(model, ep.Run(steps=300), start, ep.Record(snapshot_times=[2.5, 0.101, 0.1, 7]))
    results = simulation.run()
    assert results.snapshots["step"].tolist() == [10, 250]
    assert results._dipoles(results.snapshots["state"])[:, 0, 0, 0] == pytest.approx(np.cos([0.1, 2.5]) / 2)


@pytest.mark.parametrize(
    ("record", "key"),
    [
        ({"snapshot_times": [-1]}, "snapshot_times"),
        ({"snapshot_times": []}, "snapshot_times"),
        ({"snapshot_times": [1], "snapshots": 2}, "snapshot_times"),
        ({"topological_charge": "yes"}, "topological_charge"),
        ({"direction": "x"}, "direction"),
        ({"profiles": ["Sz"], "direction": "z"}, "direction"),
        ({"profiles": ["Sz"], "direction": "c"}, "direction"),
        ({"profiles": ["Sz"], "direction": [0, 0]}, "direction"),
        ({"profiles": {"position": "Sz"}}, "profiles"),
    ],
)
def test_bad_records_are_refused(record, key):
    with pytest.raises(ep.InputError, match=f"record.{key}"):
        ep.Simulation(spins(ep.Lattice("square", 2)), record=ep.Record(**record))


@pytest.mark.filterwarnings("ignore:.*(independent samples|not equilibrated)")
def test_a_profile_follows_a_temperature_gradient_and_resumes(tmp_path):
    lattice, heat = ep.Lattice("triangular", [4, 3]), np.array([0.1, 0.2, 0.4, 0.8])
    model = spins(lattice, [ep.Gilbert("S")], bath=ep.Bath(heat.repeat(3)))

    def run(steps, out=None):
        run = ep.Run(dt=0.02, thermalize=2000, steps=steps, ensembles=8)
        return ep.Simulation(model, run, record=ep.Record(profiles=["Sz", "S"])).run(out).profiles

    table, x = run(50_000), 0.5 / heat
    assert table["position"].tolist() == pytest.approx(np.arange(4) * np.sqrt(3) / 2) and (table["sites"] == 3).all()
    langevin = (1 / np.tanh(x) - 1 / x) / 2
    assert sigmas(table, "Sz", langevin).max() < 4 < sigmas(table, "Sz", langevin[::-1]).min()
    assert sigmas(table, "S_0", 0).max() < 4
    run(12_345, tmp_path)
    pd.testing.assert_frame_equal(run(50_000, tmp_path), table, check_exact=True)
    assert list(pd.read_csv(tmp_path / "profiles.csv")) == list(table)


def test_a_model_reads_the_arrays_of_stored_snapshots():
    terms = [ep.Onsite("Sz", "h"), ep.Vacancies(0.4)]
    model = ep.Model(ep.Lattice("chain", 6), ep.Site(0.5), terms, parameters={"h": [1, 2]})
    run, record = ep.Run(steps=100, ensembles=2), ep.Record(snapshot_times=[0, 0.5, 1])
    results = ep.Simulation(model, run, ep.Initial(directions=[1, 0, 0]), record).run()
    found = model.expect("Sx", results.snapshots["state"]).numpy()  # (snapshots, members, sites)
    occupied = found[0] != 0
    assert 0 < occupied.mean() < 1
    assert np.allclose(found, np.cos(np.outer([0, 0.5, 1], [1, 1, 2, 2]))[..., None] / 2 * occupied)
    assert np.array_equal(model.expect("Sx", results.snapshots["state"][::-1]), found[::-1])
    for some in (results.state[1], results.state[:3]):
        with pytest.raises(ep.InputError, match="vacancies differ"):
            model.expect("Sx", some)


def test_with_shared_vacancies_any_members_can_be_read():
    terms = [ep.Onsite("Sz", "h"), ep.Vacancies(0.4, shared=True)]
    model = ep.Model(ep.Lattice("chain", 6), ep.Site(0.5), terms, parameters={"h": [1, 2]})
    state = ep.Simulation(model, ep.Run(ensembles=2)).state
    whole = model.expect("S", state)
    assert all(np.array_equal(model.expect("S", state[some]), whole[some]) for some in (1, slice(3), slice(1, 3)))
    present = whole.norm(dim=-1) > 0
    assert np.allclose(model.site.expect("S", state.numpy())[present], whole[present])


def test_snapshots_of_some_sites_are_read_with_their_kinds_and_vacancies():
    kinds = [ep.Site(1, sublattices=[0]), ep.Site(2.5, mode="dipole", sublattices=[1])]
    lattice, chosen = ep.Lattice(vectors=[[1]], basis=[[0], [0.5]], size=4), [5, 0, 3]
    model = ep.Model(lattice, kinds, [ep.Onsite("Sz"), ep.Vacancies(0.3)])
    record = ep.Record(snapshots=2, sites=chosen)
    results = ep.Simulation(model, ep.Run(steps=10, ensembles=4), ep.Initial(directions=[0, 1, 0]), record).run()
    found = model.expect("S", results.snapshots["state"], sites=chosen).numpy()
    occupied = model.expect("S", results.state).numpy().any(-1)[:, chosen]
    assert 0 < occupied.mean() < 1
    assert np.allclose(found[0], np.outer([2.5, 1, 2.5], [0, 1, 0]) * occupied[..., None])
    with pytest.raises(ep.InputError, match="sites="):
        model.expect("S", results.snapshots["state"])
