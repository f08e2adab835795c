"""Where a run can be expected to sample Boltzmann."""

from typing import Any

import numpy as np
import torch

from ..algebra.noise import Stream
from ..algebra.operators import gell_mann_matrices
from ..model.advice import thermalised
from ..model.tensors import Tensors
from ..sampling.landscape import Landscape, require_builtin_terms


def find_obstacles(tensors: Tensors) -> list[tuple[str, str] | None]:
    """For each sweep point, the key and the reason why Boltzmann does not apply there."""
    members, points = tensors.sweep.one_per_point(), tensors.sweep.points
    require_builtin_terms(tensors, "the validation")
    if timed := tensors.timed_keys():
        return [(timed[0], "a drive or another value depends on time")] * points
    if tensors.noise != "classical":
        return [("bath.noise", "quantum noise does not sample the classical weight")] * points
    if tensors.sweep.members_differ:
        return [("run.ensembles", "the members of a point have different Hamiltonians")] * points
    temperature = tensors.temperature.initial(members).detach().expand(points, -1).numpy()
    tests: list[tuple[Any, tuple[str, str]]] = [
        (~temperature.any(1), ("bath.temperature", "T = 0")),
        (np.ptp(temperature, axis=1) > 0, ("bath.temperature", "the temperature differs between sites")),
        (~thermalised(tensors), ("phonon", "with no damping or no coupling, the electrons feel no bath")),
    ]
    return [next((why for fails, why in tests if fails[point]), None) for point in range(points)]


def conserves_a_moment(tensors: Tensors, device: torch.device) -> bool:
    """Whether the total of some one-site operator commutes with everything, so that the bath cannot thermalise it."""
    if tensors.friction:
        return False
    count = tensors.levels**2 + 2
    for leader in tensors.sweep.one_per_point().index:
        landscape = Landscape(tensors, tensors.sweep.select([leader]), 0, device)
        hamiltonian, matrices, rates = landscape.hamiltonian, gell_mann_matrices(tensors.levels), []
        for number in range(count):
            amplitudes = landscape.random(Stream.INITIAL_ELECTRONS, number).requires_grad_()
            phonons = landscape.scatter(Stream.INITIAL_PHONONS, number)
            energy = hamiltonian.coupled(phonons, hamiltonian.moments(amplitudes), landscape.values)
            (gradient,) = torch.autograd.grad(energy, amplitudes)
            force, c = (torch.complex(*x[:, 0].detach().chunk(2)).cpu().numpy() for x in (gradient, amplitudes))
            rates.append(np.einsum("as,xab,bs->x", c.conj(), matrices, force).imag)
        sizes = np.linalg.svd(rates, compute_uv=False)
        if sizes[-1] <= 1e-10 * sizes[0]:
            return True
    return False
