"""Dipolar lattice sums, against direct sums and closed forms."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oblique_dipoles import BASIS, OBLIQUE, pair_tensor
from scipy.special import zeta

import torchepld as ep
from torchepld.crystal import ewald
from torchepld.crystal.cell import in_space
from torchepld.crystal.dipoles import dipolar_tensor, grid_tensor, site_tensor
from torchepld.crystal.grid import allowed_wave_vectors


def direct_sum(lattice, q, reach):
    """Over images, faded out smoothly: away from q = 0 that converges faster than any power."""
    periods = lattice.supercell[list(lattice.periodic)]
    images = np.array(list(itertools.product(range(-reach, reach + 1), repeat=len(periods))))
    fade = np.exp(-30 * (images / reach) ** 8).prod(1) * np.exp(2j * np.pi * images @ periods @ q)
    positions, shifts = in_space(lattice.positions()), in_space(images @ periods @ lattice.vectors)
    return np.array([np.einsum("l,ljab->ajb", fade, pair_tensor(positions + shifts[:, None] - r)) for r in positions])


@pytest.mark.parametrize("kind", ["cubic", "bcc", "fcc"])
def test_the_lorentz_field_of_cubic_lattices(kind):
    lattice = ep.Lattice(kind, 1)
    volume = abs(np.linalg.det(lattice.vectors))
    assert np.allclose(dipolar_tensor(lattice, np.zeros((1, 3))), 0, atol=1e-12)
    needle = dipolar_tensor(lattice, np.ones((1, 3)), np.diag([0.5, 0.5, 0]))[0, 0, :, 0]
    assert np.allclose(needle * volume, np.diag([1 / 6, 1 / 6, -1 / 3]), atol=1e-12)
    along = lattice.vectors[:, 2]  # a long wave along z sees slabs
    assert np.allclose(dipolar_tensor(lattice, 1e-7 * along[None])[0, 0, :, 0] * volume, np.diag([-1, -1, 2]) / 3)


def test_the_closed_forms_of_a_chain_and_a_square_lattice():
    chain = dipolar_tensor(ep.Lattice("chain", 1), np.array([[0], [0.5]]))[:, 0, :, 0] * 4 * np.pi
    assert np.allclose(chain, np.multiply.outer([2, -1.5], np.diag([-2, 1, 1])) * zeta(3), rtol=0, atol=1e-11)
    square = dipolar_tensor(ep.Lattice("square", 1), np.zeros((1, 2)))[0, 0, :, 0] * 4 * np.pi
    epstein = 4 * zeta(1.5) * (zeta(1.5, 0.25) - zeta(1.5, 0.75)) / 8
    assert np.allclose(square, np.diag([-0.5, -0.5, 1]) * epstein, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("size", "periodic", "reach"),
    [
        ([2, 3, 2], False, 1),
        ([2, 3, 2], [False, True, False], 60),
        ([2, 3, 1], [True, False, True], 40),
        ([1, 1, 1], True, 26),
        ([[1, 1, 0], [-1, 1, 0], [0, 0, 2]], [True, True, False], 40),
        ([[2, 0, 0], [2, 2, 0], [0, 0, 1]], [False, True, False], 60),
        ([2, 2], True, 40),
        ([3, 2], [False, True], 60),
        ([3], True, 60),
    ],
)
def test_every_kind_of_boundary_matches_a_direct_sum(size, periodic, reach):
    d = len(size)
    lattice = ep.Lattice(vectors=OBLIQUE[:d], basis=BASIS[:, :d], size=size, periodic=periodic)
    q = np.linalg.solve(lattice.supercell, [0.45, 0.38, 0.42][:d])
    expected = direct_sum(lattice, q, reach)
    assert np.abs(site_tensor(lattice, q=q) - expected).max() < 1e-6 * np.abs(expected).max()


def test_a_film_has_the_demagnetisation_of_a_slab():
    film = site_tensor(ep.Lattice("cubic", [1, 1, 13], periodic=[True, True, False]))
    assert np.allclose(film[6].sum(1), np.diag([-1, -1, 2]) / 3, atol=1e-12)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from([1e-30, 1.0, 1e7]))
def test_the_grid_agrees_with_single_q_whatever_the_splitting_and_the_unit(seed, d, unit):
    random = np.random.default_rng(seed)
    vectors = (np.diag(random.uniform(0.5, 3, 3)) + np.tril(random.uniform(-2, 2, (3, 3)), -1))[:d]
    cell = {"basis": random.uniform(-1, 1, (2, d)), "size": (np.diag([3, 2, 2]) + np.eye(3, k=1))[:d, :d]}
    lattice = ep.Lattice(vectors=vectors * unit, **cell)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ewald, "SHARPNESS", 1.7)
        single = dipolar_tensor(ep.Lattice(vectors=vectors, **cell), allowed_wave_vectors(lattice))
    assert np.abs(grid_tensor(lattice).reshape(single.shape) * unit**3 - single).max() < 1e-10 * np.abs(single).max()
    assert np.allclose(single, single.transpose(0, 3, 4, 1, 2).conj())
