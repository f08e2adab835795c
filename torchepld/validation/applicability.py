"""Where a run can be expected to sample Boltzmann."""

from typing import Any

import numpy as np
import torch

from ..algebra.noise import Stream
from ..algebra.operators import gell_mann_matrices
from ..energy.atoms import find_atoms
from ..energy.system import System
from ..protocol import Run
from ..sampling.effective_energy import EffectiveEnergy, require_builtin_terms
from ..simulation.advice import thermalised


def find_obstacles(system: System, run: Run) -> list[tuple[str, str] | None]:
    """For each sweep point, the key and the reason why Boltzmann does not apply there."""
    members, points = system.sweep.one_per_point(), system.sweep.points
    require_builtin_terms(system, "the validation")
    if timed := system.timed_keys():
        return [(timed[0], "a drive or another value depends on time")] * points
    if system.noise != "classical":
        return [("bath.noise", "quantum noise does not sample the classical weight")] * points
    if system.sweep.members_differ:
        return [("run.ensembles", "the members of a point have different Hamiltonians")] * points
    for reservoir in atoms.reservoirs if (atoms := find_atoms(system)) else ():
        if reservoir.temperature:
            return [(f"{reservoir.key}.temperature", "a reservoir has a temperature of its own")] * points
    temperature = system.temperature.initial(members).detach().expand(points, -1).numpy()
    tests: list[tuple[Any, tuple[str, str]]] = [
        (~temperature.any(1), ("bath.temperature", "T = 0")),
        (np.ptp(temperature, axis=1) > 0, ("bath.temperature", "the temperature differs between sites")),
        (
            ~thermalised(system) & (run.integrator != "metropolis"),
            ("phonon", "with no damping or no coupling, the electrons feel no bath"),
        ),
    ]
    return [next((why for fails, why in tests if fails[point]), None) for point in range(points)]


def conserves_a_moment(system: System, device: torch.device) -> bool:
    """Whether the total of some one-site operator commutes with everything, so that the bath cannot thermalise it."""
    if system.friction or len(set(system.sites)) > 1:
        return False
    size = system.layout.amplitude_count
    for leader in system.sweep.one_per_point().index:
        effective = EffectiveEnergy(system, system.sweep.select([leader]), 0, device)
        matrices, rates = gell_mann_matrices(system.levels), []
        for number in range(system.levels**2 + 2):
            y = effective.scatter(Stream.INITIAL_PHONONS, number, sets=system.phonons)
            y[:size] = effective.random_amplitudes(Stream.INITIAL_ELECTRONS, number)
            gradient = effective.hamiltonian.gradient(y, effective.values)
            force, c = (torch.complex(*x[:size, 0].chunk(2)).cpu().numpy() for x in (gradient, y))
            rates.append(np.einsum("as,xab,bs->x", c.conj(), matrices, force).imag)
        sizes = np.linalg.svd(rates, compute_uv=False)
        if sizes[-1] <= 1e-10 * sizes[0]:
            return True
    return False
