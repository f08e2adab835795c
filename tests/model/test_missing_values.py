"""A value that is left out, or None where it cannot be, is refused by its key."""

import numpy as np
import pytest

import torchepld as ep


def uncoupled_matrix():
    phonon = ep.Phonon(np.eye(3), frequency=1, name="x")
    return ep.Simulation(ep.Model(ep.Lattice("chain", 2), ep.Site(spin=1), [phonon]), ep.Run())


@pytest.mark.parametrize(
    ("make", "key"),
    [
        (lambda: ep.Run(checkpoint_seconds=None), "run.checkpoint_seconds"),
        (lambda: ep.Spectrum(q=[0], omega_max=None, resolution=0.1), "spectrum.omega_max"),
        (lambda: ep.Spectrum(q=[0], omega_max=1, resolution=None), "spectrum.resolution"),
        (uncoupled_matrix, "phonon[0].coupling"),
    ],
)
def test_the_error_names_the_key(make, key):
    with pytest.raises(ep.InputError) as caught:
        make()
    assert caught.value.key == key
