"""The Gilbert damping that the phonons imply: their loss in a mode, over that of LLG with alpha = 1."""

import numpy as np
import torch
from torch import Tensor

from ..energy.rotations import has_spins
from .linearisation import Linearisation
from .mode_weights import magnon_share, spin_slopes
from .modes import solve

LEAST_DIPOLE = 1e-3  # the loss under alpha = 1, which is 1 for a ferromagnet's magnon


def _loss(friction: Tensor, vectors: Tensor) -> Tensor:
    return (vectors.conj() * (friction @ vectors)).sum(1).real


def gilbert_damping(linear: Linearisation, q: np.ndarray, flat: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The index into `q` of each magnon, and the columns `omega`, `alpha` and `alpha_ohmic`."""
    system, split = linear.system, linear.electrons
    if not has_spins(system):
        return np.zeros(0, int), {name: np.zeros(0) for name in ("omega", "alpha", "alpha_ohmic")}
    hessian, form, displacements = linear.at(q)
    friction = np.tile([1 / space.spin if space.spin else 0.0 for space in system.spaces], system.lattice.cells)
    slopes = spin_slopes(linear) * torch.tensor(friction).sqrt()[:, None] + 0j  # alpha = K s
    dipoles = torch.einsum("xsp,qspn->qxsn", slopes, displacements.unflatten(1, slopes.shape[1:])).flatten(1, 2)
    solution = solve(hessian, form, linear.scale, flat, dipoles)
    unit_loss = (dipoles @ solution.vectors).abs().square().sum(1)
    drag = -(form + form.mH)[:, split:, split:] / 2
    compliance = torch.linalg.pinv(hessian[:, split:, split:], rtol=1e-12, hermitian=True)
    at_rest = -compliance @ hessian[:, split:, :split] @ solution.vectors[:, :split]
    columns = {
        "omega": solution.frequencies.real,
        "alpha": _loss(drag, solution.vectors[:, split:]) / unit_loss,
        "alpha_ohmic": _loss(drag, at_rest) / unit_loss,
    }
    magnons = solution.quantised & (magnon_share(linear, form, solution) > 0.5) & (unit_loss > LEAST_DIPOLE)
    return magnons.nonzero()[:, 0].numpy(), {name: values[magnons].numpy() for name, values in columns.items()}
