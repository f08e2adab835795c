"""The Gilbert damping that the phonons imply.

A friction Gamma takes from a mode x the power omega^2 x* Gamma x. So the constant alpha with which the
Landau-Lifshitz-Gilbert (LLG) equation would damp a magnon as much as the phonons do is a ratio of two such losses: that
to the phonons' friction, over that under LLG with alpha = 1. The factor omega^2 cancels.
"""

import numpy as np
import torch
from torch import Tensor

from ..energy.rotations import has_spins
from .linearisation import Linearisation
from .mode_weights import magnon_share, spin_slopes
from .modes import RANK_TOLERANCE, solve

# The least loss under alpha = 1, which is 1 for a ferromagnet's magnon. LLG cannot damp a mode that moves no dipole.
MIN_LLG_LOSS = 1e-3
# A mode counts as a magnon if the electrons hold more than this share of its quantum.
MIN_MAGNON_SHARE = 0.5


def gilbert_damping(linear: Linearisation, q: np.ndarray, flat: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The index into `q` (q, d) of each magnon, and the columns `omega`, `alpha` and `alpha_ohmic`; all are (magnons,).

    `flat` is the relative curvature that cannot be told from 0.
    """
    if not has_spins(linear.system):
        return np.zeros(0, int), {name: np.zeros(0) for name in ("omega", "alpha", "alpha_ohmic")}
    hessian, form, displacements = linear.at(q)
    llg_rows = _llg_rows(linear, displacements)
    solution = solve(hessian, form, linear.scale, flat, llg_rows)
    llg_loss = (llg_rows @ solution.vectors).abs().square().sum(1)  # (q, places)

    electrons = slice(None, linear.electrons)
    phonons = slice(linear.electrons, None)
    phonon_friction = -(form + form.mH)[:, phonons, phonons] / 2
    # The Ohmic limit: slow spins find the phonons always at rest, where H_pp x_p + H_pe x_e = 0.
    compliance = torch.linalg.pinv(hessian[:, phonons, phonons], rtol=RANK_TOLERANCE, hermitian=True)
    phonons_at_rest = -compliance @ hessian[:, phonons, electrons] @ solution.vectors[:, electrons]
    columns = {
        "omega": solution.frequencies.real,
        "alpha": _loss(phonon_friction, solution.vectors[:, phonons]) / llg_loss,
        "alpha_ohmic": _loss(phonon_friction, phonons_at_rest) / llg_loss,
    }

    mostly_electronic = magnon_share(linear, form, solution) > MIN_MAGNON_SHARE
    is_magnon = solution.quantised & mostly_electronic & (llg_loss > MIN_LLG_LOSS)
    q_index = is_magnon.nonzero()[:, 0].numpy()
    return q_index, {name: values[is_magnon].numpy() for name, values in columns.items()}


def _llg_rows(linear: Linearisation, displacements: Tensor) -> Tensor:
    """(q | 1, 3 * sites, n): rows such that |rows x|^2 is the loss under LLG with alpha = 1.

    A friction K on the dipole of a spin s is alpha = K s. So that loss is the sum over sites of |dS|^2 / s.
    """
    system = linear.system
    by_sublattice = [1 / space.spin if space.spin else 0.0 for space in system.spaces]
    friction = torch.tensor(np.tile(by_sublattice, system.lattice.cells))
    slopes = spin_slopes(linear) * friction.sqrt()[:, None] + 0j  # (3, sites, displacements)
    by_site = displacements.unflatten(1, slopes.shape[1:])
    return torch.einsum("xsp,qspn->qxsn", slopes, by_site).flatten(1, 2)


def _loss(friction: Tensor, vectors: Tensor) -> Tensor:
    """(q, places): x* Gamma x, for the `friction` (q, n, n) and the `vectors` (q, n, places)."""
    return (vectors.conj() * (friction @ vectors)).sum(1).real
