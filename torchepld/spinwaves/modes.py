"""The normal modes of  F dx/dt = H x,  for a batch of wave vectors.

H is the Hessian of the energy. The *form* F = Omega - Gamma is the symplectic form, which is anti-Hermitian, less the
friction, which is Hermitian. `linearisation.py` builds both. A star is the conjugate transpose, and n is the length
of x.

The problem. A mode goes as x exp(-i W t), with W = omega - i width. So it is an eigenvector of the *dynamical matrix*

    M = i F^-1 H,    M x = W x.

M is not Hermitian, and at the Goldstone mode of an antiferromagnet it cannot even be diagonalised: it has a Jordan
block, whose eigenvalue 0 a general eigensolver gets only to the square root of the rounding error.

The method is Colpa's, extended to friction, to unstable states and to flat directions.

1. Scale the coordinates so that no diagonal element of H exceeds 1. All thresholds are then relative.
2. Diagonalise H = V diag(curvatures) V*. A curvature too small to tell from 0 is set to 0, and its axis is a *flat
   direction*. Then H = K* S K, with the *root* K = sqrt|curvatures| V* and the signs S of the curvatures. Colpa takes
   the Cholesky factor for K, but that exists only if all curvatures are positive.
3. Multiply M x = W x by K. The *reduced* vector y = K x obeys

       W y = (K i F^-1 K* S) y.

   Without friction i F^-1 is Hermitian, and in a stable state S drops out. The matrix is then Hermitian, and all W are
   real and exact to rounding, a Goldstone mode's too. Otherwise a general eigensolver is used.
4. Go back by x = i F^-1 K* S y / W, which needs no inverse of K. That fails only at W = 0, and the modes there are
   made from the flat directions themselves.
5. The real displacement is the sum of a wave and its conjugate, so every solution at (q, W) has a *twin* at (-q, -W*).
   Only those with omega >= 0 are kept.
6. Normalise each mode to one quantum. With G = Omega / i, a frictionless mode has the energy x* H x = W x* G x, so
   x* G x is its number of quanta. This is the paraunitary normalisation of a Bogoliubov transformation.
7. Within a degenerate level any basis is as good as another. Choose the one that is orthogonal under G, and in which
   the brightest mode takes as much intensity as it can.
8. The derivative of an eigensolver is infinite at a degeneracy. So all this runs outside autograd, and first-order
   perturbation theory supplies the derivatives afterwards.

The number of modes may differ from q to q. So results have a common number of *places*, each of which holds one
mode or is empty.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# Modes whose frequencies differ by less than this share of the highest one are degenerate.
SAME_FREQUENCY = 1e-9
# A number of quanta x* G x, or another such product, counts as 0 below this share of the most that it could be.
NO_QUANTA = 1e-7
# A relative curvature must lie this far below 0 to make a state unstable, so that rounding never does.
NEGATIVE_CURVATURE = 1e-9
# A friction below this share of the form is rounding, and leaves the problem Hermitian.
NO_FRICTION = 1e-14
# A mode with omega below this share of its width only decays. Rounding must not give its omega a sign.
OVERDAMPED = 1e-7
# Singular values below this share of the largest belong to empty places, and are not inverted.
RANK_TOLERANCE = 1e-12


class Solution(NamedTuple):
    """The modes at some wave vectors. Each q has the same number of places, by rising omega."""

    frequencies: Tensor  # (q, places) complex W = omega - i width
    vectors: Tensor  # (q, n, places), of one quantum each, or 0 if not `quantised`
    present: Tensor  # (q, places): whether the place holds a mode
    quantised: Tensor  # (q, places): false for a mode that holds no quanta, such as an overdamped one
    stable: Tensor  # (q,): whether no displacement lowers the energy


class _Eigensystem(NamedTuple):
    """All n solutions of M x = W x, with both signs of omega, in no particular order or normalisation."""

    frequencies: Tensor  # (q, n): exactly 0 for the solutions that come from flat directions
    vectors: Tensor  # (q, n, n): x, in columns; 0 where W = 0
    root: Tensor  # (q, n, n): K
    reduced: Tensor  # (q, n, n): y = K x, in columns


def quanta_form(form: Tensor) -> Tensor:
    """(..., n, n): G, such that x* G x counts the quanta in x. It is the anti-Hermitian part of the form, over i."""
    return (form - form.mH) / 2j


def lowest_curvature(hessian: Tensor, scale: float) -> Tensor:
    """(q,): the lowest eigenvalue of the (q, n, n) `hessian`, in units of `scale`.

    It serves the scan of the zone in `stability`, which needs no modes.
    """
    return torch.linalg.eigvalsh(hessian.detach() / scale)[:, 0]


def is_stable(curvature: Tensor, flat: float) -> Tensor:
    """Whether a lowest relative `curvature` is not negative, if sizes up to `flat` cannot be told from 0."""
    return curvature >= -max(NEGATIVE_CURVATURE, flat)


def solve(hessian: Tensor, form: Tensor, scale: float, flat: float, probes: Tensor) -> Solution:
    """The modes with omega >= 0. The steps are numbered as in the module's docstring.

    Args:
        hessian: (q, n, n), H. First derivatives with respect to it pass through.
        form: (q, n, n), Omega - Gamma. So do those with respect to it.
        scale: An energy as large as the usual force on an amplitude. Amplitudes have no unit, so it is also a usual
            curvature.
        flat: A curvature counts as 0 below `flat` times `scale`, or times the stiffness of its own coordinates if that
            is more. The state is only known so well that smaller ones may be its error.
        probes: (q, rows, n). A mode's brightness is |probes x|^2, which decides how degenerate modes are combined.
    """
    # Step 1. Coordinates softer than `scale` are not blown up, since their stiffness may be mere rounding.
    stiffness = hessian.detach().diagonal(0, 1, 2).abs()
    units = stiffness.clamp(min=scale).rsqrt()[..., None]  # (q, n, 1)
    hessian = hessian * units * units.mT
    form = form * units * units.mT

    with torch.no_grad():
        # Step 2
        curvatures, axes = torch.linalg.eigh(hessian)
        stable = is_stable(curvatures[:, 0], flat)
        curvatures = torch.where(curvatures.abs() > flat, curvatures, 0)

        # Steps 3 to 5
        eigensystem = _eigensystem(curvatures, axes, form)
        frequencies, vectors, present = _physical_modes(eigensystem, curvatures == 0, axes, form)
        frequencies, vectors, present = _sorted(frequencies, vectors, present)

        # Step 6
        quantised = present & _holds_quanta(vectors, form)
        vectors = _one_quantum_each(vectors * quantised[:, None], form, quantised)

        # Step 7
        levels = _degenerate_levels(frequencies, quantised)
        if (levels.diff() == 0).any():  # some level is degenerate
            vectors = _orthogonalised(vectors, form, levels)
            vectors = _sorted_by_brightness(vectors, probes * units.mT, levels)

    if hessian.requires_grad or form.requires_grad:
        # Step 8. Normalising again changes no value, but adds the derivative of the norm.
        dynamical_matrix = 1j * torch.linalg.solve(form, hessian)
        frequencies, vectors = _with_derivatives(frequencies, vectors, eigensystem, dynamical_matrix)
        vectors = _one_quantum_each(vectors, form, quantised)
    return Solution(frequencies, vectors * units, present, quantised, stable)


def _eigensystem(curvatures: Tensor, axes: Tensor, form: Tensor) -> _Eigensystem:
    """Colpa's reduction, from the Hessian's rising eigenvalues (q, n) and its eigenvectors `axes` (q, n, n)."""
    root = curvatures.abs().sqrt()[..., None] * axes.mH
    lift = 1j * torch.linalg.solve(form, root.mH * curvatures.sign()[:, None])  # i F^-1 K* S, which takes y to W x
    matrix = root @ lift

    friction = (form + form.mH).abs().amax((1, 2))
    frictionless = friction <= NO_FRICTION * form.abs().amax((1, 2))
    hermitian = frictionless & (curvatures[:, 0] >= 0)  # (q,)
    frequencies = torch.zeros_like(matrix[..., 0])
    reduced = torch.zeros_like(matrix)
    if hermitian.any():
        real_frequencies, reduced[hermitian] = torch.linalg.eigh(matrix[hermitian])
        frequencies[hermitian] = real_frequencies.to(matrix.dtype)
    if not hermitian.all():
        frequencies[~hermitian], reduced[~hermitian] = torch.linalg.eig(matrix[~hermitian])

    # The flat directions say how many W vanish. Counting them needs no threshold on W, which could swallow a small gap.
    for q_index in (curvatures == 0).any(1).nonzero()[:, 0]:
        flat_directions = axes[q_index][:, curvatures[q_index] == 0]
        zero_count = _count_zero_frequencies(flat_directions, form[q_index])
        smallest = frequencies[q_index].abs().argsort()[:zero_count]
        frequencies[q_index, smallest] = 0

    overdamped = frequencies.real.abs() < OVERDAMPED * frequencies.imag.abs()
    frequencies = torch.where(overdamped, 1j * frequencies.imag, frequencies)
    vectors = lift @ reduced * _inverse_or_zero(frequencies)[:, None]
    return _Eigensystem(frequencies, vectors, root, reduced)


def _inverse_or_zero(values: Tensor) -> Tensor:
    return torch.where(values != 0, 1 / values, 0)


def _count_zero_frequencies(flat_directions: Tensor, form: Tensor) -> int:
    """How often W = 0 is an eigenvalue of M at one q, given the (n, flat) directions and the (n, n) form.

    Each flat direction v has M v = 0. It brings a second zero if some p solves H p = F v, for then a displacement p
    makes the state drift along v for ever, as a momentum moves a free particle. That is a Jordan block. Such a p exists
    if F v has no part along any flat direction: the conjugate of v is stiff, and no friction acts on v. So the second
    zeros are as many as the vanishing singular values of F within the flat space.
    """
    form_on_flat = form @ flat_directions
    couplings = torch.linalg.svdvals(flat_directions.mH @ form_on_flat)
    uncoupled = couplings < NO_QUANTA * torch.linalg.matrix_norm(form_on_flat, 2)
    return flat_directions.shape[1] + int(uncoupled.sum())


def _physical_modes(
    eigensystem: _Eigensystem, is_flat: Tensor, axes: Tensor, form: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The frequencies (q, n), the vectors (q, n, n) with the zero modes filled in, and (q, n) which of them to keep.

    At W = 0 the sign of omega cannot tell a mode from its twin, but the sign of x* G x can. So G is diagonalised within
    the flat space, which the `axes` marked by `is_flat` (q, n) span. Two flat directions that are conjugate to each
    other give one positive and one negative eigenvalue: one mode of a whole quantum, as in a ferromagnet. Any other
    flat direction gives the eigenvalue 0: a mode that holds no quanta, as in an antiferromagnet.
    """
    frequencies = eigensystem.frequencies
    vectors = eigensystem.vectors.clone()
    present = (frequencies.real >= 0) & (frequencies != 0)
    for q_index in is_flat.any(1).nonzero()[:, 0]:
        flat_directions = axes[q_index][:, is_flat[q_index]]
        g_on_flat = quanta_form(form[q_index]) @ flat_directions
        quanta, mixing = torch.linalg.eigh(flat_directions.mH @ g_on_flat)
        # The negative ones are twins. The zeros stay, and each flat direction has left a place with W = 0 for them.
        kept = quanta > -NO_QUANTA * torch.linalg.matrix_norm(g_on_flat, 2)
        places = (frequencies[q_index] == 0).nonzero()[: int(kept.sum()), 0]
        vectors[q_index][:, places] = flat_directions @ mixing[:, kept]
        present[q_index, places] = True
    return frequencies, vectors, present


def _sorted(frequencies: Tensor, vectors: Tensor, present: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The same three by omega, and at equal omega by width. Empty places go last, and are dropped if no q uses them."""
    omega = torch.where(present, frequencies.real, torch.inf)
    # Two stable sorts, the lesser key first, make one sort by both keys.
    by_width = (-frequencies.imag).argsort(dim=1, stable=True)
    then_by_omega = omega.gather(1, by_width).argsort(dim=1, stable=True)
    place_count = int(present.sum(1).max())
    order = by_width.gather(1, then_by_omega)[:, :place_count]
    return frequencies.gather(1, order), vectors.take_along_dim(order[:, None], 2), present.gather(1, order)


def _holds_quanta(vectors: Tensor, form: Tensor) -> Tensor:
    """(q, places): whether x* G x differs from 0, so that the mode can be normalised."""
    g_on_vectors = quanta_form(form) @ vectors
    quanta = (vectors.conj() * g_on_vectors).sum(1).real
    return quanta.abs() > NO_QUANTA * vectors.norm(dim=1) * g_on_vectors.norm(dim=1)


def _one_quantum_each(vectors: Tensor, form: Tensor, quantised: Tensor) -> Tensor:
    """(q, n, places): the `vectors` scaled to |x* G x| = 1. Those that are not `quantised` stay as they are."""
    quanta = (vectors.conj() * (quanta_form(form) @ vectors)).sum(1).real
    return vectors * torch.where(quantised, quanta, 1).abs().rsqrt()[:, None]


def _degenerate_levels(frequencies: Tensor, quantised: Tensor) -> Tensor:
    """(q, places): the number of each sorted mode's level, rising from 0. A mode without quanta is alone in its own."""
    highest = frequencies.abs().amax(1, keepdim=True)
    starts_level = frequencies.diff().abs() > SAME_FREQUENCY * highest
    starts_level |= ~(quantised[:, 1:] & quantised[:, :-1])
    return torch.nn.functional.pad(starts_level.cumsum(1), (1, 0))


def _diagonalise_within_levels(levels: Tensor, matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues (q, places) and eigenvectors (q, places, places) of each level's block of Hermitian `matrices`.

    The blocks differ in size from q to q, yet one batched call does them all. They are scaled so that their eigenvalues
    lie within +-1/3, and each is shifted by the number of its level. The spectra of two blocks then cannot overlap, so
    `eigh`, which sorts, neither mixes the blocks nor changes their order.
    """
    same_level = levels[:, None] == levels[..., None]
    blocks = matrices * same_level
    size = 3 * torch.linalg.matrix_norm(blocks)[:, None]  # the Frobenius norm bounds every eigenvalue
    size = torch.where(size > 0, size, 1)
    shifted_values, mixing = torch.linalg.eigh(blocks / size[..., None] + torch.diag_embed(levels))
    return (shifted_values - levels) * size, mixing


def _orthogonalised(vectors: Tensor, form: Tensor, levels: Tensor) -> Tensor:
    """(q, n, places): the modes of each level made orthonormal under G, so that their intensities add up rightly."""
    overlaps = vectors.mH @ quanta_form(form) @ vectors
    quanta, mixing = _diagonalise_within_levels(levels, overlaps)
    # The vectors hold one quantum each, so these eigenvalues are of order 1.
    normalisation = torch.where(quanta.abs() > NO_QUANTA, quanta.abs().rsqrt(), 0)
    return vectors @ mixing * normalisation[:, None]


def _sorted_by_brightness(vectors: Tensor, probes: Tensor, levels: Tensor) -> Tensor:
    """(q, n, places): each level in the basis that diagonalises the brightness, with the brightest mode last."""
    amplitudes = probes @ vectors
    _, mixing = _diagonalise_within_levels(levels, amplitudes.mH @ amplitudes)
    return vectors @ mixing


def _with_derivatives(
    frequencies: Tensor, vectors: Tensor, eigensystem: _Eigensystem, dynamical_matrix: Tensor
) -> tuple[Tensor, Tensor]:
    """The same `frequencies` (q, places) and `vectors` (q, n, places), with derivatives by whatever M depends on.

    dM = M - M.detach() has the value 0 and the derivative of M. So adding the first-order corrections in dM changes no
    value, and gives autograd the exact first derivative. M is not Hermitian, so they need its left eigenvectors l, the
    *duals*, with l_m x_k = delta_mk. For a mode (W, x),

        dW = l dM x,
        dx = sum_m x_m (l_m dM x) / (W - W_m)  +  (1 / W + M / W^2) r.

    The sum runs over all solutions with W_m != 0, twins included. It leaves out those degenerate with W, so that a
    level keeps its basis. The remainder r is the part of dM x in the space of W = 0, which may lack a basis of
    eigenvectors. There M^2 = 0, so the series of (W - M)^-1 ends after two terms. A zero mode gets no derivative.
    """
    with torch.no_grad():
        # With the reduced vectors as the columns of Y, K x = y makes the rows of Y^-1 K the duals.
        all_duals = torch.linalg.pinv(eigensystem.reduced) @ eigensystem.root
        all_duals = all_duals * (eigensystem.frequencies != 0)[..., None]  # (q, n, n)
        moving = vectors * (frequencies != 0)[:, None]  # (q, n, places), without the zero modes
        # The kept modes are rescaled mixtures of the raw solutions, so their duals are the inverse mixtures.
        kept_duals = torch.linalg.pinv(all_duals @ moving, rtol=RANK_TOLERANCE) @ all_duals  # (q, places, n)
        gaps = frequencies[:, None] - eigensystem.frequencies[..., None]  # (q, n, places): W - W_m
        min_gap = SAME_FREQUENCY * frequencies.abs().amax(1)[:, None, None]
        inverse_gaps = _inverse_or_zero(torch.where(gaps.abs() > min_gap, gaps, 0))
        inverse_frequencies = _inverse_or_zero(frequencies)[:, None]

    perturbed = (dynamical_matrix - dynamical_matrix.detach()) @ moving  # dM x
    matrix_elements = all_duals @ perturbed  # l_m dM x
    remainder = (perturbed - eigensystem.vectors @ matrix_elements) * inverse_frequencies  # r / W
    vector_change = (
        eigensystem.vectors @ (inverse_gaps * matrix_elements)
        + remainder
        + dynamical_matrix.detach() @ remainder * inverse_frequencies
    )
    frequency_change = (kept_duals.mT * perturbed).sum(1)
    return frequencies + frequency_change, vectors + vector_change
