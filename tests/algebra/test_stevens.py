"""The Stevens operators, by how they rotate."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from torchepld.algebra.stevens import RANKS, STEVENS, stevens, stevens_matrix


def spin(levels):
    s = (levels - 1) / 2
    raising = np.diag([np.sqrt(n * (levels - n)) for n in range(1, levels)], 1)
    return np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(s - np.arange(levels))])


@pytest.mark.parametrize("levels", [7, 8, 16])
@pytest.mark.parametrize("rank", RANKS)
def test_operators_of_one_rank_turn_as_their_harmonic_polynomials(rank, levels):
    names = [name for name in STEVENS if name[1] == str(rank)]
    assert len(names) == 2 * rank + 1
    turn = np.array([0.3, -1.1, 0.7])
    points = Rotation.random(40, random_state=1).apply([0, 0, 1])
    before, after = (
        np.array([stevens(name, *where.T, 1, classical=True) for name in names])
        for where in (points, Rotation.from_rotvec(turn).apply(points))
    )
    mixing = after @ np.linalg.pinv(before)
    assert np.allclose(mixing @ before, after)
    operators = np.array([stevens_matrix(name, levels) for name in names])
    unitary = expm(-1j * np.tensordot(turn, spin(levels), 1))
    error = unitary.conj().T @ operators @ unitary - np.tensordot(mixing, operators, 1)
    assert np.abs(error).max() < 1e-11 * np.abs(operators).max()


def test_the_usual_normalisation():
    sx, sy, sz = spin(5)
    assert np.allclose(stevens_matrix("O22", 5), sx @ sx - sy @ sy)
    assert np.allclose(stevens_matrix("O2m1", 5), (sy @ sz + sz @ sy) / 2)
    assert np.allclose(stevens_matrix("O40", 5).diagonal(), 12 * np.array([1, -4, 6, -4, 1]))
    assert np.allclose(stevens_matrix("O60", 7).diagonal(), 180 * np.array([1, -6, 15, -20, 15, -6, 1]))
    assert not stevens_matrix("O43", 4).any()


def test_a_cubic_field_splits_five_halves_into_a_doublet_and_a_quartet():
    levels = np.linalg.eigvalsh(stevens_matrix("O40", 6) + 5 * stevens_matrix("O44", 6))
    assert np.allclose(levels, [-240] * 2 + [120] * 4)
