"""Matrices of one site, in the basis m = S ... -S, and their expansion in an operator basis."""

from collections.abc import Iterable

import numpy as np

DIPOLES = ("Sx", "Sy", "Sz")
QUADRUPOLES = ("Qz2", "Qx2y2", "Qxy", "Qyz", "Qzx")
ROUNDING = 1e-13  # relative size below which a matrix element is taken for an exact zero


def spin_matrices(levels: int) -> np.ndarray:
    """(3, N, N): Sx, Sy, Sz of spin (N - 1) / 2."""
    spin = (levels - 1) / 2
    m = spin - np.arange(levels)
    raising = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1).astype(complex)
    return np.stack([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)])


def quadrupole_matrices(levels: int) -> np.ndarray:
    """(5, N, N): (3 Sz^2 - S(S + 1)) / sqrt(3), Sx^2 - Sy^2, and the anticommutators xy, yz, zx."""
    x, y, z = spin_matrices(levels)
    axial = (2 * z @ z - x @ x - y @ y) / np.sqrt(3)
    return chop(np.stack([axial, x @ x - y @ y, x @ y + y @ x, y @ z + z @ y, z @ x + x @ z]), scale=1.0)


def gell_mann_matrices(levels: int) -> np.ndarray:
    """(N^2 - 1, N, N) with Tr(G_a G_b) = 2 delta: the Pauli matrices for N = 2, Gell-Mann's order for N = 3."""
    found = []
    for column in range(1, levels):
        for row in range(column):
            for element in (1, -1j):
                matrix = np.zeros((levels, levels), complex)
                matrix[row, column], matrix[column, row] = element, np.conj(element)
                found.append(matrix)
        diagonal = np.array([1.0] * column + [-column] + [0] * (levels - column - 1))
        found.append(np.diag(diagonal * np.sqrt(2 / (column * (column + 1)))).astype(complex))
    return np.stack(found)


def chop(values: np.ndarray, scale: float | None = None) -> np.ndarray:
    """Turn rounding residue into exact zeros, which generated code then leaves out."""
    limit = ROUNDING * (np.abs(values).max(initial=0.0) if scale is None else scale)
    real = np.where(np.abs(values.real) > limit, values.real, 0.0)
    return real + 1j * np.where(np.abs(values.imag) > limit, values.imag, 0.0) if np.iscomplexobj(values) else real


def is_hermitian(matrix: np.ndarray) -> bool:
    return bool(np.abs(matrix - matrix.conj().T).max() <= 1e-9 * np.abs(matrix).max())


def traceless(matrix: np.ndarray) -> np.ndarray:
    return chop(matrix - np.trace(matrix) / len(matrix) * np.eye(len(matrix)), scale=np.abs(matrix).max())


def spread(matrix: np.ndarray) -> float:
    """The largest minus the smallest eigenvalue."""
    return float(np.ptp(np.linalg.eigvalsh(matrix)))


def orthogonal_basis(preferred: Iterable[np.ndarray], levels: int) -> np.ndarray:
    """(N^2, N, N): the identity, the `preferred` operators as far as they are independent, and a completion.

    Couplings written in the preferred operators stay sparse in this basis.
    """
    basis = np.eye(levels, dtype=complex).reshape(1, -1)
    for candidate in (*preferred, *gell_mann_matrices(levels)):
        rest = candidate.ravel()
        for _ in range(2):  # a second pass removes the rounding of the first
            rest = rest - ((basis.conj() @ rest).real / (np.abs(basis) ** 2).sum(1)) @ basis
        if np.linalg.norm(rest) > 1e-6 * np.linalg.norm(candidate):
            basis = np.vstack([basis, chop(rest)])
    return basis.reshape(-1, levels, levels)


def real_matrix(matrix: np.ndarray) -> np.ndarray:
    """(2N, 2N): `matrix` as it acts on y = (Re c, Im c)."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def real_form(matrix: np.ndarray) -> np.ndarray:
    """The upper triangular (2N, 2N) matrix R with c* matrix c = y R y."""
    full = real_matrix(matrix)
    return np.triu(full) + np.triu(full, 1)


def coherent_state(direction: np.ndarray, dipoles: np.ndarray) -> np.ndarray:
    """(N,): the state of largest spin along `direction`, with its largest amplitude real and positive."""
    state = np.linalg.eigh(np.tensordot(direction, dipoles, 1))[1][:, -1]
    largest = state[np.argmax(np.abs(state).round(12))]
    return chop(state * np.abs(largest) / largest)
