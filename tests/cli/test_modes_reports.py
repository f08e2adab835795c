"""What `ground` and `modes` say and write of spirals, silent modes and powders."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import torchepld as ep
from torchepld.cli import main
from torchepld.cli.modes import _without_rounding_errors
from torchepld.io.runfile import read_run_file
from torchepld.model.lowering.lowering import lower
from torchepld.results.folder import claim


@pytest.mark.parametrize("D", [0.5, -0.5])
def test_a_spiral_is_reported_with_one_k_and_its_true_sense(D):
    bond = ep.Bond(f"-dot(S_i, S_j) + {D} * dot([1, 0, 0], cross(S_i, S_j))", offsets=[[1]])
    model = ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), [bond])
    ground = ep.ground_state(model, ep.Initial(starts=3), ep.Modes(spiral=True))
    axis, k = map(json.loads, re.search(r"about (\[.*?\]) by 2 pi R\.(\[.*?\])", ground.summary).groups())
    assert k == pytest.approx([np.arctan(0.5) / (2 * np.pi)], abs=1e-7)
    assert axis == [-np.sign(D), 0, 0]
    table = ground._unrolled()
    spins = table[["Sx", "Sy", "Sz"]].to_numpy()
    energies = -(spins[:-1] * spins[1:]).sum(1) + D * np.cross(spins[:-1], spins[1:])[:, 0]
    assert table["x"].tolist() == list(range(24))
    assert energies == pytest.approx(-np.hypot(1, D) / 4)


def test_the_terminal_shows_silent_modes_as_zero():
    modes = pd.DataFrame({"weight_S": [1e-20, 1e-50, np.nan], "weight_xx": [1, 1e-9, 0], "weight_xy_re": [-1e-18] * 3})
    shown = _without_rounding_errors(modes)
    np.testing.assert_array_equal(shown.to_numpy().T, [[1e-20, 0, np.nan], [1, 1e-9, 0], [0, 0, 0]])


def test_a_powder_in_a_field_is_warned_of(recwarn):
    def average(B):
        terms = [ep.Bond(exchange=-1, shell=1), ep.Field([0, 0, "B"])]
        model = ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), terms, parameters={"B": B})
        excitations = ep.Excitations(model, initial=ep.Initial(directions=[0, 0, -1]))
        excitations.powder(ep.Powder(radii=[1], omega=[1], fwhm=1, directions=10))

    average(0)
    assert not recwarn.list
    with pytest.warns(ep.EpldWarning, match="fixed in the crystal's axes"):
        average([0, 1])


def test_the_fei2_preset_is_in_mev():
    assert lower(read_run_file("FeI2").model).energy_unit == "meV"


@pytest.mark.parametrize("D", [0.5, -0.5])
def test_harmonics_refer_to_the_k_of_the_table(D):
    bond = ep.Bond(f"-dot(S_i, S_j) + {D} * dot([0, 0, 1], cross(S_i, S_j))", offsets=[[1]])
    model = ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), [bond])
    excitations = ep.Excitations(model, ep.Modes(spiral=True), ep.Initial(starts=3))
    k, q = excitations.ground.table["k1"][0], 0.2
    omega = excitations.table([q]).set_index("harmonic")["omega"]
    for m in (-1, 1):
        assert omega[m] == pytest.approx(excitations.table([q - m * k]).set_index("harmonic")["omega"][0])


def test_a_runs_powder_in_a_field_is_warned_of():
    model = ep.Model(ep.Lattice("chain", 40), ep.Site(0.5), [ep.Bond(exchange=-1, shell=1), ep.Field([0, 0, 1])])
    spectrum = ep.Spectrum(radii=[2], channels=["neutron"], omega_max=2, resolution=1)
    with pytest.warns(ep.EpldWarning, match="fixed in the crystal's axes"):
        ep.Simulation(model, ep.Run(steps=1000), spectrum=spectrum)


@pytest.mark.parametrize("command", ["ground", "modes"])
def test_a_busy_folder_is_refused_before_the_search(command, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("torchepld.spinwaves.ground.find_ground", pytest.fail)
    with claim(tmp_path):
        assert main([command, "FeI2", "--out", str(tmp_path)]) == 2
    assert "another process" in capsys.readouterr().err
