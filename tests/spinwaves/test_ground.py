"""Ground states: the search, its verdicts, the commands, and the modes that are drawn over a spectrum."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import HEISENBERG, command
from hypothesis import given, settings
from hypothesis import strategies as st

import torchepld as ep
from torchepld.crystal.lattice import with_size
from torchepld.model.lowering.lowering import lower
from torchepld.spinwaves.order import cell_for
from torchepld.spinwaves.overlay import check_overlay, modes_behind_spectrum
from torchepld.states import search

CPU = torch.device("cpu")
ANTIFERRO = [ep.Bond(HEISENBERG, shell=1)]
ISING = [ep.Bond("Sz_i * Sz_j", -1, shell=1), ep.Bond("Sz_i * Sz_j", -0.2, shell=2), ep.Onsite("Sz", "-h")]


def ising(size, h=0.1):
    """A chain of dimers, every pattern of which is a minimum."""
    return ep.Model(ep.Lattice(vectors=[[1]], basis=[0, 0.4], size=size), ep.Site(0.5), ISING, parameters={"h": h})


def test_the_search_goes_on_where_minima_are_many():
    row = ep.ground_state(ising(4), ep.Initial(starts=2)).table.iloc[0]
    assert row["energy"] == pytest.approx(-0.6 / 4 - 0.1 / 2) and row["magnetization"] == pytest.approx(0.5)
    assert row["starts"] >= 128 > row["found"] >= 3


def test_an_energy_that_is_found_once_is_doubted(monkeypatch):
    monkeypatch.setattr(search, "MAX_STARTS", 4)
    monkeypatch.setattr(search, "FIRST_ROUND_STARTS", 4)
    with pytest.warns(ep.EpldWarning, match=r"found by only \d of 8 starts"):
        ep.ground_state(ising(20))


def test_the_search_does_not_depend_on_batches_stops_or_other_members(monkeypatch):
    monkeypatch.setattr(search, "MAX_STARTS", 6)
    monkeypatch.setattr(search, "FIRST_ROUND_STARTS", 3)
    system = lower(ising(3, [0.1, -0.2]), 2)
    whole = search.find_ground(system, system.sweep.select(), 3, 0, CPU)
    monkeypatch.setattr(search, "MAX_BATCH_NUMBERS", 2 * 24)
    saved, steps = None, 0
    while True:
        part = search.GroundSearch(system, system.sweep.select([3]), 3, 0, CPU)
        if saved:
            part.restore(saved)
        if part.done:
            break
        part.step()
        saved, steps = part.save(), steps + 1
    assert steps > 1 and torch.equal(part.result().amplitudes[:, 0], whole.amplitudes[:, 3])
    assert (part.result().starts[0], part.result().found[0]) == (whole.starts[3], whole.found[3])


def test_a_given_state_says_when_it_moves_and_may_be_kept():
    model = ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), [ep.Onsite("Sz", -1)])
    with pytest.warns(ep.EpldWarning, match="moved on relaxing: its energy fell from 0.5 to -0.5"):
        ep.ground_state(model, ep.Initial(directions=[0, 0, -1]))
    with pytest.warns(ep.EpldWarning, match="unstable"):
        kept = ep.ground_state(model, ep.Initial(directions=[0, 0, -1], relax=False))
    assert kept.table["energy"][0] == pytest.approx(0.5)
    with pytest.warns(ep.EpldWarning, match="not stationary"):
        ep.ground_state(model, ep.Initial(directions=[1, 0, 1], relax=False))
    with pytest.raises(ep.InputError, match=r"initial\.relax"):
        ep.ground_state(model, ep.Initial(relax=False))


def test_the_suggested_cell_holds_the_ground_state():
    model = ep.Model(ep.Lattice("triangular", 1), ep.Site(0.5), ANTIFERRO)
    with pytest.warns(ep.EpldWarning, match=r"q = \[0.3333, 0.3333\].* lattice.size = ") as caught:
        ep.ground_state(model)
    cell = np.array(str(caught[0].message).split("= ")[-1].translate({ord(c): " " for c in "[],."}).split(), int)
    found = ep.ground_state(model, modes=ep.Modes(cell=cell.reshape(2, 2)))
    assert len(found.spins) == 3 and "stable throughout the zone" in found.summary
    assert found.table.iloc[0][:5].tolist() == pytest.approx([-0.375, 0, 1 / 3, 1 / 3, 0], abs=1e-9)
    assert found.spins[["Sx", "Sy", "Sz"]].iloc[0].tolist() == pytest.approx([0.5, 0, 0], abs=1e-9)


@given(st.lists(st.integers(0, 11), min_size=3, max_size=3), st.integers(2, 12))
@settings(max_examples=25, derandomize=True, deadline=None)
def test_the_cell_for_a_wave_vector_is_the_smallest_that_holds_it(numerators, length):
    lattice, q = ep.Lattice("fcc", 1), np.array(numerators) / length
    cell = cell_for(lattice, q)
    assert np.allclose(cell @ q, (cell @ q).round())
    assert with_size(lattice, cell).cells == length // np.gcd.reduce([*numerators, length])


FILE = """
lattice = { kind = "square", size = 2 }
site = { spin = 0.5 }
bond = [{ shell = 1, operator = "dot(S_i, S_j)" }]
[modes]
path = { G = [0, 0], X = [0.5, 0] }
points = 4
channels = ["neutron"]
omega = [1, 2]
plane = [[0, 0], [1, 0], [0, 1]]
plane_points = 3
energies = [2]
fwhm = 0.5
"""


def test_ground_and_modes_write_the_same_state_which_a_run_can_start_from(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(ep, "plot", lambda folder: [])
    (file := tmp_path / "square.toml").write_text(FILE)
    for verb in ("ground", "modes"):
        assert command(verb, file, "--out", tmp_path / verb) == 0
        assert "lowest energy -0.5 per site" in capsys.readouterr().out
    for name in ("ground.csv", "spins.csv", "state.npy"):
        assert (tmp_path / "ground" / name).read_bytes() == (tmp_path / "modes" / name).read_bytes()
    assert pd.read_csv(tmp_path / "ground/ground.csv").iloc[0][2:].tolist() == [0.5, 0.5, 0, 32, 32]
    simulation = ep.Simulation.from_file(file, {"initial.file": str(tmp_path / "ground/state.npy")}, backend="torch")
    assert simulation.energy().item() == pytest.approx(-0.5)
    # At X the magnon has omega = 2 and the weight g^2 s / 2, and the Lorentzian the height 2 / (pi fwhm).
    for name in ("intensity", "cut"):
        row = pd.read_csv(tmp_path / f"modes/{name}.csv").query("q1 == 0.5 and q2 == 0 and omega == 2")
        assert row["intensity_neutron"].tolist() == pytest.approx([2 / (np.pi * 0.5)])


def state_of(model, *patterns):
    starts = [ep.Initial(directions=pattern) for pattern in patterns]
    return torch.cat([ep.Simulation(model, initial=start, backend="torch").state for start in starts])


def test_the_overlay_belongs_to_the_state_that_the_run_was_in():
    model, q, up, down = ising(8), np.array([[0.25]]), [0.1, 0, 1], [0.1, 0, -1]

    def magnon(*patterns):
        table = modes_behind_spectrum(model, ep.Modes(), q, state_of(model, *patterns))
        return None if table is None else table["omega"].round(8).unique().tolist()

    assert magnon([up]) == pytest.approx([0.6 + 0.1])
    assert magnon([down]) == pytest.approx([0.6 - 0.1])  # metastable
    assert magnon([up, up, down, down]) == pytest.approx([0.4 - 0.1, 0.4 + 0.1])
    assert magnon([up], [down]) is None
    assert magnon(np.repeat([up, up, down, up, down, down, down, up], 2, 0)) is None


def test_a_run_is_told_of_a_cell_that_cannot_serve():
    with pytest.raises(ep.InputError, match=r"modes\.cell"):
        check_overlay(ising(8), ep.Modes(cell=[2, 2]))
    for cell, why in ((3, "does not repeat"), (9999, "too large")):
        with pytest.warns(ep.EpldWarning, match=f"modes.cell .*{why}"):
            check_overlay(ising(8), ep.Modes(cell=cell))
