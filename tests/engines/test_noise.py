"""The numbers tested here are the fused kernel's own, read back through a free phonon with no restoring force."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchepld as ep
from torchepld.algebra.noise import Noise, Stream, box_muller, philox

SITES, MEMBERS, STEPS, MODES = 1000, 16, 40, 3


@pytest.fixture(scope="module")
def normals():
    """(steps, members, sites, modes, 2): with w = gamma -> 0, a step adds -i Gamma dt / (1 + i) to a."""
    mode = ep.Phonon("S", coupling=0, frequency=1e-10, damping=1e-10)
    model = ep.Model(ep.Lattice("chain", SITES), ep.Site(0.5), [mode], bath=ep.Bath(1.0))
    run, record = (
        ep.Run(dt=1.0, steps=STEPS, ensembles=MEMBERS, seed=2**40 + 5),
        ep.Record(snapshots=STEPS + 1, series=0),
    )
    state = ep.Simulation(model, run, record=record, backend="fused").run().snapshots["state"]
    kicks = np.diff(state[..., 4:7] + 1j * state[..., 7:], axis=0) * 1j * (1 + 1j)
    return np.stack([kicks.real, kicks.imag], -1)


def test_philox_gives_the_published_answers():
    def words(counter, key):
        return [int(word) for word in philox([torch.tensor(x) for x in counter], [torch.tensor(x) for x in key])]

    assert words([0] * 4, [0] * 2) == [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]
    assert words([2**32 - 1] * 4, [2**32 - 1] * 2) == [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]


@pytest.mark.filterwarnings("ignore:.*bath.temperature is above 0")
def test_the_kernel_draws_the_numbers_of_the_torch_engine(normals):
    noise = Noise(2**40 + 5, np.zeros(MEMBERS, int), np.arange(MEMBERS), SITES, torch.device("cpu"))
    expected = noise.normal(Stream.PHONON, 2 * MODES, 0, 5).permute(0, 2, 3, 1).numpy()
    assert np.abs(normals[:5].reshape(expected.shape) - expected).max() < 2e-6


def test_distribution_and_tails(normals):
    x = normals.ravel()
    assert stats.kstest(x[::4], "norm").pvalue > 1e-3
    assert stats.kstest(1.02 * x[::4], "norm").pvalue < 1e-3
    assert abs(x.var() - 1) < 4 * np.sqrt(2 / x.size)
    for limit in (3, 4, 4.5):
        expected = 2 * stats.norm.sf(limit) * x.size
        assert abs((np.abs(x) > limit).sum() - expected) < 4 * np.sqrt(expected)
    assert box_muller(torch.tensor(0), torch.tensor(0))[0] > 6.6


@pytest.mark.parametrize("axis", range(5))
def test_neighbours_along_every_axis_are_independent(normals, axis):
    x = np.moveaxis(normals, axis, 0)
    for a, b in ((x[1:], x[:-1]), (x[1:] ** 2 - 1, x[:-1] ** 2 - 1)):
        assert abs((a * b).mean()) < 4 * a.var() / np.sqrt(a.size)


def test_seeds_points_and_streams_do_not_share_numbers():
    def draw(seed, point, stream, step=0):
        return (
            Noise(seed, np.array([point]), np.array([0]), 4000, torch.device("cpu")).normal(stream, 4, step).flatten()
        )

    draws = [draw(0, 0, 0), draw(1, 0, 0), draw(2**32, 0, 0), draw(0, 1, 0), draw(0, 0, 1), draw(0, 0, 0, 2**32)]
    assert (torch.stack(draws).corrcoef() - torch.eye(6)).abs().max() < 4 / np.sqrt(16000)
