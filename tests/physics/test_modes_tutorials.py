"""The tutorials on linear modes assert their physics, here at a small size."""

import runpy

import matplotlib.pyplot as plt
import pytest
from helpers import ROOT

TUTORIALS = ROOT / "experiments" / "tutorials"


@pytest.mark.parametrize(
    ("name", "size"),
    [("fei2", {"points": 2, "energies": 10}), ("fit_powder", {"radii": 3, "energies": 12, "directions": 20})],
)
def test_a_tutorial_asserts_its_physics(name, size):
    figure = runpy.run_path(str(TUTORIALS / f"{name}.py"))["main"](**size)
    assert figure.axes
    plt.close(figure)
