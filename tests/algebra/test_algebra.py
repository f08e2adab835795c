import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchepld as ep
from torchepld.algebra import operators
from torchepld.algebra.operator_sum import Operator
from torchepld.algebra.site_algebra import MatrixAlgebra

levels = st.integers(2, 16)
seeds = st.integers(0, 2**31)


@given(levels)
def test_spin_matrices_obey_the_algebra(n):
    x, y, z = operators.spin_matrices(n)
    assert np.allclose(x @ y - y @ x, 1j * z)
    assert np.allclose(x @ x + y @ y + z @ z, (n * n - 1) / 4 * np.eye(n))


@given(levels)
def test_gell_mann_matrices_are_an_orthonormal_traceless_basis(n):
    basis = operators.gell_mann_matrices(n)
    assert np.allclose(np.einsum("xab,yba->xy", basis, basis), 2 * np.eye(n * n - 1))
    assert np.allclose(np.einsum("xaa->x", basis), 0)


@given(st.integers(2, 5), seeds)
def test_any_two_site_operator_is_rebuilt_from_its_expansion(n, seed):
    raw = np.random.default_rng(seed).normal(size=(n * n, n * n, 2)) @ [1, 1j]
    operator, algebra = raw + raw.conj().T, MatrixAlgebra(operators.orthogonal_basis(operators.spin_matrices(n), n))
    assert np.allclose(Operator.from_matrix(operator, [algebra] * 2).matrix([algebra] * 2), operator)


@given(levels, seeds)
def test_angles_and_amplitudes_convert_both_ways(n, seed):
    c = torch.tensor(np.random.default_rng(seed).normal(size=(4, n, 2)) @ [1, 1j])
    back = ep.to_amplitudes(ep.to_angles(c))
    assert torch.allclose((back.conj() * c).sum(-1).abs(), c.norm(dim=-1))
    assert torch.allclose(back.norm(dim=-1), torch.ones(4, dtype=torch.float64))


def moments(spin, group, angles):
    c = ep.to_amplitudes(torch.tensor(angles, dtype=torch.float64))
    return ep.Site(spin).expect(group, torch.cat([c.real, c.imag])).numpy()


def test_su2_matches_the_appendix():
    x, phi = 0.4, 2.1
    assert np.allclose(
        ep.berry_matrix(torch.tensor([x, phi], dtype=torch.float64)), np.sin(2 * x) * np.array([[0, -1], [1, 0]])
    )
    assert np.allclose(
        moments(0.5, "G", [x, phi]), [np.sin(2 * x) * np.cos(phi), np.sin(2 * x) * np.sin(phi), np.cos(2 * x)]
    )


def test_su3_matches_the_appendix():
    angles = x1, x2, p1, p2 = [0.7, 0.3, 1.9, 4.0]
    sin, cos, root = np.sin, np.cos, np.sqrt(2) * np.cos(x2) * np.sin(x1)
    corner = np.array(
        [[-sin(2 * x1) * cos(x2) ** 2, -sin(2 * x1) * sin(x2) ** 2], np.array([1, -1]) * sin(x1) ** 2 * sin(2 * x2)]
    )
    expected = np.block([[0 * corner, corner], [-corner.T, 0 * corner]])
    assert np.allclose(ep.berry_matrix(torch.tensor(angles, dtype=torch.float64)), expected)
    near, far = cos(x1) * np.exp(1j * p1), sin(x1) * sin(x2) * np.exp(1j * (p2 - p1))
    dipole = [root * (near + far).real, root * (near + far).imag, cos(x1) ** 2 - sin(x1) ** 2 * sin(x2) ** 2]
    axial, planar = (cos(x1) ** 2 - (1 + 3 * cos(2 * x2)) * sin(x1) ** 2 / 2) / np.sqrt(3), sin(2 * x1) * sin(x2)
    assert np.allclose(moments(1, "S", angles), dipole)
    assert np.allclose(
        moments(1, "Q", angles),
        [axial, planar * cos(p2), planar * sin(p2), root * (near - far).imag, root * (near - far).real],
    )


@pytest.mark.parametrize(
    ("kind", "neighbours"),
    [
        *[("chain", [2, 2]), ("square", [4, 4]), ("cubic", [6, 12]), ("triangular", [6, 6]), ("honeycomb", [3, 6])],
        *[("kagome", [4, 4]), ("bcc", [8, 6]), ("fcc", [12, 6]), ("diamond", [4, 12]), ("pyrochlore", [6, 12])],
    ],
)
def test_named_lattices_have_their_coordination_numbers(kind, neighbours):
    lattice = ep.Lattice(kind, 5)
    for shell, count in enumerate(neighbours, 1):
        assert set(np.bincount(lattice.bonds(shell).ravel())) == {count}


def test_sublattices_pick_and_turn_the_bonds_of_a_shell():
    honeycomb = ep.Lattice("honeycomb", 4)
    assert (honeycomb.bonds(2, sublattices=[1, 1]) % 2 == 1).all() and len(honeycomb.bonds(2, sublattices=[1, 1])) == 48
    assert (honeycomb.bonds(1, sublattices=[1, 0]) % 2 == [1, 0]).all()
    with pytest.raises(ep.InputError, match="no bond of shell 1"):
        honeycomb.bonds(1, sublattices=[0, 0])


def test_every_cell_owns_its_bonds():
    assert ep.Lattice("chain", 2).bonds(1).tolist() == [[0, 1], [1, 0]]
    assert ep.Lattice("chain", 1).bonds(1).tolist() == [[0, 0]]
    assert ep.Lattice("chain", 3, periodic=False).bonds(1).tolist() == [[0, 1], [1, 2]]


def test_wave_vectors_lie_in_the_first_zone():
    lengths = np.linalg.norm(ep.Lattice("triangular", 12).wave_vectors(), axis=1)
    assert lengths.max() == pytest.approx(4 * np.pi / 3)
