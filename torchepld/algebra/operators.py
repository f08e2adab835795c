"""Matrices of one site of N levels, in the basis m = S ... -S, and their expansion in an operator basis."""

from collections.abc import Iterable

import numpy as np

DIPOLES = ("Sx", "Sy", "Sz")
QUADRUPOLES = ("Qz2", "Qx2y2", "Qxy", "Qyz", "Qzx")

ROUNDING = 1e-13  # relative size below which a matrix element is taken for an exact zero
HERMITIAN_TOLERANCE = 1e-9  # how far a matrix may differ from its adjoint, relative to its largest element
MIN_INDEPENDENT_PART = 1e-6  # an operator of which less than this share is new adds nothing to a basis


def spin_matrices(levels: int) -> np.ndarray:
    """(3, N, N): Sx, Sy, Sz of spin (N - 1) / 2."""
    spin = (levels - 1) / 2
    m = spin - np.arange(levels)
    ladder = np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1))  # <m + 1|S+|m>
    raising = np.diag(ladder, 1).astype(complex)
    lowering = raising.T
    return np.stack([(raising + lowering) / 2, (raising - lowering) / 2j, np.diag(m)])


def quadrupole_matrices(levels: int) -> np.ndarray:
    """(5, N, N): (3 Sz^2 - S(S + 1)) / sqrt(3), Sx^2 - Sy^2, and the anticommutators xy, yz, zx."""
    x, y, z = spin_matrices(levels)
    axial = (2 * z @ z - x @ x - y @ y) / np.sqrt(3)
    rhombic = x @ x - y @ y
    anticommutators = [x @ y + y @ x, y @ z + z @ y, z @ x + x @ z]
    # The scale is absolute, since for spin 1/2 all five are nothing but rounding.
    return chop(np.stack([axial, rhombic, *anticommutators]), scale=1.0)


def gell_mann_matrices(levels: int) -> np.ndarray:
    """(N^2 - 1, N, N) with Tr(G_a G_b) = 2 delta: the Pauli matrices for N = 2, Gell-Mann's order for N = 3."""
    matrices = []
    for column in range(1, levels):
        # Each further level brings a sigma_x and a sigma_y with every earlier level, and one diagonal matrix.
        for row in range(column):
            for element in (1, -1j):
                matrix = np.zeros((levels, levels), complex)
                matrix[row, column] = element
                matrix[column, row] = np.conj(element)
                matrices.append(matrix)
        diagonal = np.zeros(levels)
        diagonal[:column] = 1
        diagonal[column] = -column
        normalisation = np.sqrt(2 / (column * (column + 1)))
        matrices.append(np.diag(diagonal * normalisation).astype(complex))
    return np.stack(matrices)


def chop(values: np.ndarray, scale: float | None = None) -> np.ndarray:
    """Turn rounding residue into exact zeros, which generated code then leaves out.

    Real and imaginary parts are judged apart, against `scale`, or else against the largest of the values.
    """
    if scale is None:
        scale = np.abs(values).max(initial=0.0)
    limit = ROUNDING * scale
    real = np.where(np.abs(values.real) > limit, values.real, 0.0)
    if not np.iscomplexobj(values):
        return real
    imag = np.where(np.abs(values.imag) > limit, values.imag, 0.0)
    return real + 1j * imag


def is_hermitian(matrix: np.ndarray) -> bool:
    mismatch = np.abs(matrix - matrix.conj().T).max()
    return bool(mismatch <= HERMITIAN_TOLERANCE * np.abs(matrix).max())


def traceless(matrix: np.ndarray) -> np.ndarray:
    """(N, N): the matrix without its multiple of the identity."""
    mean_eigenvalue = np.trace(matrix) / len(matrix)
    return chop(matrix - mean_eigenvalue * np.eye(len(matrix)), scale=np.abs(matrix).max())


def spread(matrix: np.ndarray) -> float:
    """The largest minus the smallest eigenvalue of a Hermitian matrix."""
    return float(np.ptp(np.linalg.eigvalsh(matrix)))


def orthogonal_basis(preferred: Iterable[np.ndarray], levels: int) -> np.ndarray:
    """(N^2, N, N): the identity, the `preferred` operators as far as they are independent, and a completion.

    It is the Gram-Schmidt process under Tr(A* B), without normalisation. Couplings written in the preferred operators
    stay sparse in this basis.
    """
    basis = np.eye(levels, dtype=complex).reshape(1, -1)  # (operators so far, N^2)
    for candidate in (*preferred, *gell_mann_matrices(levels)):
        remainder = candidate.ravel()
        for _ in range(2):  # a second pass removes the rounding of the first
            overlaps = (basis.conj() @ remainder).real
            squared_norms = (np.abs(basis) ** 2).sum(1)
            remainder = remainder - (overlaps / squared_norms) @ basis
        if np.linalg.norm(remainder) > MIN_INDEPENDENT_PART * np.linalg.norm(candidate):
            basis = np.vstack([basis, chop(remainder)])
    return basis.reshape(-1, levels, levels)


def real_matrix(matrix: np.ndarray) -> np.ndarray:
    """(2N, 2N): `matrix` as it acts on y = (Re c, Im c)."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def real_form(matrix: np.ndarray) -> np.ndarray:
    """The upper triangular (2N, 2N) matrix R with c* matrix c = y R y, for a Hermitian matrix and y = (Re c, Im c)."""
    symmetric = real_matrix(matrix)
    # Folding the lower triangle onto the upper one leaves each product y_a y_b to be formed once.
    return np.triu(symmetric) + np.triu(symmetric, 1)


def coherent_state(direction: np.ndarray, dipoles: np.ndarray) -> np.ndarray:
    """(N,): the state of largest spin along `direction` (3,), with its largest amplitude real and positive.

    `dipoles` are the (3, N, N) spin matrices.
    """
    _, eigenvectors = np.linalg.eigh(np.tensordot(direction, dipoles, 1))
    state = eigenvectors[:, -1]
    # Among amplitudes of equal size the first is taken, so that rounding does not choose the phase.
    largest = state[np.argmax(np.abs(state).round(12))]
    return chop(state * np.abs(largest) / largest)
