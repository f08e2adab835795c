"""The normal modes of  (Omega - Gamma) dx/dt = H x,  for a batch of wave vectors.

Write H = K* S K, with signs S. Then y = K x obeys  W y = i K (Omega - Gamma)^-1 K* S y,  and this matrix is Hermitian
for a stable state without friction (Colpa's method). The directions in which H is flat are taken out of K, so a
Goldstone mode is 0 to rounding, and not to its square root. All thresholds are relative.
"""

from typing import NamedTuple

import torch
from torch import Tensor

SAME_FREQUENCY = 1e-9  # of the highest one
NO_QUANTA = 1e-7  # x* G x, relative to |x| |G x|
NEGATIVE_CURVATURE = 1e-9


class Solution(NamedTuple):
    """Each q has the same number of places, by rising omega. Those that are `present` hold a mode."""

    frequencies: Tensor  # (q, places) complex W = omega - i width
    vectors: Tensor  # (q, n, places), of one quantum each, or 0 if not `quantised`
    present: Tensor  # (q, places)
    quantised: Tensor  # (q, places): false for a mode that holds no quanta, such as an overdamped one
    stable: Tensor  # (q,)


class _Eigensystem(NamedTuple):
    frequencies: Tensor  # (q, n), both signs; exactly 0 for what the flat directions leave
    vectors: Tensor  # (q, n, n), with columns of 0 at those places
    root: Tensor  # K
    reduced: Tensor  # the eigenvectors y


def quanta_form(form: Tensor) -> Tensor:
    """G, such that x* G x counts the quanta in x."""
    return (form - form.mH) / 2j


def lowest_curvature(hessian: Tensor, scale: float) -> Tensor:
    """(q,): the lowest eigenvalue of H, in units of `scale`."""
    return torch.linalg.eigvalsh(hessian.detach() / scale)[:, 0]


def is_stable(curvature: Tensor, flat: float) -> Tensor:
    return curvature >= -max(NEGATIVE_CURVATURE, flat)


def solve(hessian: Tensor, form: Tensor, scale: float, flat: float, probes: Tensor) -> Solution:
    """The modes of (q, n, n) matrices. First derivatives with respect to both pass through.

    A curvature counts as 0 below `flat` times `scale`, or times its coordinates' own stiffness if that is more.
    Degenerate modes are combined so that the (q, rows, n) `probes` see them apart: the brightest takes all it can.
    """
    unit = hessian.detach().diagonal(0, 1, 2).abs().clamp(min=scale).rsqrt()[..., None]
    hessian, form = (matrix * unit * unit.mT for matrix in (hessian, form))
    with torch.no_grad():
        curvatures, axes = torch.linalg.eigh(hessian)
        stable = is_stable(curvatures[:, 0], flat)
        curvatures = torch.where(curvatures.abs() > flat, curvatures, 0)
        every = _eigensystem(curvatures, axes, form)
        frequencies, vectors, present = _with_zero_modes(every, curvatures == 0, axes, form)
        frequencies, vectors, present = _sorted(frequencies, vectors, present)
        quantised = present & _holds_quanta(vectors, form)
        groups = _degenerate_groups(frequencies, quantised)
        vectors = _one_quantum_each(vectors * quantised[:, None], form, quantised)
        if (groups.diff() == 0).any():
            vectors = _told_apart(_orthogonalised(vectors, form, groups), probes * unit.mT, groups)
    if hessian.requires_grad or form.requires_grad:
        frequencies, vectors = _with_derivatives(frequencies, vectors, every, 1j * torch.linalg.solve(form, hessian))
        vectors = _one_quantum_each(vectors, form, quantised)
    return Solution(frequencies, vectors * unit, present, quantised, stable)


def _eigensystem(curvatures: Tensor, axes: Tensor, form: Tensor) -> _Eigensystem:
    root = curvatures.abs().sqrt()[..., None] * axes.mH
    lift = 1j * torch.linalg.solve(form, root.mH * curvatures.sign()[:, None])  # y to W x
    matrix = root @ lift
    frictionless = (form + form.mH).abs().amax((1, 2)) <= 1e-14 * form.abs().amax((1, 2))
    hermitian = frictionless & (curvatures[:, 0] >= 0)
    frequencies, reduced = torch.zeros_like(matrix[..., 0]), torch.zeros_like(matrix)
    if hermitian.any():
        real, reduced[hermitian] = torch.linalg.eigh(matrix[hermitian])
        frequencies[hermitian] = real.to(matrix.dtype)
    if not hermitian.all():
        frequencies[~hermitian], reduced[~hermitian] = torch.linalg.eig(matrix[~hermitian])
    for at in (curvatures == 0).any(1).nonzero()[:, 0]:
        zeros = _zero_count(axes[at][:, curvatures[at] == 0], form[at])
        frequencies[at, frequencies[at].abs().argsort()[:zeros]] = 0
    overdamped = frequencies.real.abs() < 1e-7 * frequencies.imag.abs()
    frequencies = torch.where(overdamped, 1j * frequencies.imag, frequencies)
    return _Eigensystem(frequencies, lift @ reduced * _inverse(frequencies)[:, None], root, reduced)


def _inverse(values: Tensor) -> Tensor:
    return torch.where(values != 0, 1 / values, 0)


def _zero_count(null: Tensor, form: Tensor) -> int:
    """Each flat direction gives W = 0. So does its conjugate, if that is not flat and no friction acts on it."""
    pushed = form @ null
    couplings = torch.linalg.svdvals(null.mH @ pushed)
    return null.shape[1] + int((couplings < NO_QUANTA * torch.linalg.matrix_norm(pushed, 2)).sum())


def _with_zero_modes(every: _Eigensystem, null: Tensor, axes: Tensor, form: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The modes with omega >= 0: every mode has a twin at -omega and -q.

    Two flat directions that are conjugate make one mode of a whole quantum, as in a ferromagnet. Any other flat
    direction makes one that holds none, as in an antiferromagnet.
    """
    frequencies, vectors = every.frequencies, every.vectors.clone()
    present = (frequencies.real >= 0) & (frequencies != 0)
    for at in null.any(1).nonzero()[:, 0]:
        flats = axes[at][:, null[at]]
        pushed = quanta_form(form[at]) @ flats
        quanta, mixing = torch.linalg.eigh(flats.mH @ pushed)
        kept = quanta > -NO_QUANTA * torch.linalg.matrix_norm(pushed, 2)
        places = (frequencies[at] == 0).nonzero()[: int(kept.sum()), 0]
        vectors[at][:, places] = flats @ mixing[:, kept]
        present[at, places] = True
    return frequencies, vectors, present


def _sorted(frequencies: Tensor, vectors: Tensor, present: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """By omega, and at equal omega by width. Places that no q uses are dropped."""
    omega = torch.where(present, frequencies.real, torch.inf)
    order = (-frequencies.imag).argsort(dim=1, stable=True)
    order = order.gather(1, omega.gather(1, order).argsort(dim=1, stable=True))[:, : int(present.sum(1).max())]
    return frequencies.gather(1, order), vectors.take_along_dim(order[:, None], 2), present.gather(1, order)


def _holds_quanta(vectors: Tensor, form: Tensor) -> Tensor:
    pushed = quanta_form(form) @ vectors
    quanta = (vectors.conj() * pushed).sum(1).real
    return quanta.abs() > NO_QUANTA * vectors.norm(dim=1) * pushed.norm(dim=1)


def _one_quantum_each(vectors: Tensor, form: Tensor, quantised: Tensor) -> Tensor:
    quanta = (vectors.conj() * (quanta_form(form) @ vectors)).sum(1).real
    return vectors * torch.where(quantised, quanta, 1).abs().rsqrt()[:, None]


def _degenerate_groups(frequencies: Tensor, quantised: Tensor) -> Tensor:
    """(q, places): a rising number that degenerate modes share."""
    apart = frequencies.diff().abs() > SAME_FREQUENCY * frequencies.abs().amax(1, keepdim=True)
    apart |= ~(quantised[:, 1:] & quantised[:, :-1])
    return torch.nn.functional.pad(apart.cumsum(1), (1, 0))


def _within(groups: Tensor, matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Diagonalise each group's block of Hermitian `matrices`. Shifting the blocks apart keeps them in their order."""
    blocks = matrices * (groups[:, None] == groups[..., None])
    size = 3 * torch.linalg.matrix_norm(blocks)[:, None]
    size = torch.where(size > 0, size, 1)
    values, mixing = torch.linalg.eigh(blocks / size[..., None] + torch.diag_embed(groups))
    return (values - groups) * size, mixing


def _orthogonalised(vectors: Tensor, form: Tensor, groups: Tensor) -> Tensor:
    quanta, mixing = _within(groups, vectors.mH @ quanta_form(form) @ vectors)
    return vectors @ mixing * torch.where(quanta.abs() > NO_QUANTA, quanta.abs().rsqrt(), 0)[:, None]


def _told_apart(vectors: Tensor, probes: Tensor, groups: Tensor) -> Tensor:
    seen = probes @ vectors
    return vectors @ _within(groups, seen.mH @ seen)[1]


def _with_derivatives(
    frequencies: Tensor, vectors: Tensor, every: _Eigensystem, motion: Tensor
) -> tuple[Tensor, Tensor]:
    """The same values, with first-order perturbation theory in `motion` = i (Omega - Gamma)^-1 H as their derivative.

    Degenerate modes are not mixed, which is where the derivative of a plain eigensolver would be infinite.
    """
    with torch.no_grad():
        duals = torch.linalg.pinv(every.reduced) @ every.root * (every.frequencies != 0)[..., None]
        moving = vectors * (frequencies != 0)[:, None]
        own_duals = torch.linalg.pinv(duals @ moving, rtol=1e-12) @ duals
        gaps = frequencies[:, None] - every.frequencies[..., None]
        least = SAME_FREQUENCY * frequencies.abs().amax(1)[:, None, None]
        resolvent = _inverse(torch.where(gaps.abs() > least, gaps, 0))
        inverse = _inverse(frequencies)[:, None]
    push = (motion - motion.detach()) @ moving
    parts = duals @ push
    rest = (push - every.vectors @ parts) * inverse  # in the space of the zero modes, where motion^2 = 0
    change = every.vectors @ (resolvent * parts) + rest + motion.detach() @ rest * inverse
    return frequencies + (own_duals.mT * push).sum(1), vectors + change
