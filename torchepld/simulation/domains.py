"""A state's domains: its images under those operations of the crystal that the model truly has."""

import warnings

import numpy as np
import torch

from ..algebra.noise import Stream
from ..crystal.grid import cell_coordinates
from ..crystal.symmetry import Symmetry, find_symmetry
from ..energy.hamiltonian import CPU
from ..energy.system import System
from ..errors import EpldWarning, InputError
from ..measure.channels import named_operators
from ..measure.domains import Domain
from ..measure.mode_weights import Probes
from ..measure.neutron import cartesian
from ..protocol import Modes
from ..sampling.effective_energy import EffectiveEnergy
from ..sampling.rotations import has_spins, time_reversed, turned
from ..terms.lowering import lower
from ..terms.model import Model
from .magnetic_cell import resized

SCALARS = ("S", "Q", "G", "a", "u", "neutron", "nuclear", "tensor")  # or, for the tensor, known to turn
EDGES, MOST_SITES = (9, 7, 5), 2000  # of the lattice on which operations are tried; odd, so that fewer bonds coincide
GENERIC_Q = np.array([[0.137, 0.291, 0.053], [-0.411, 0.223, 1.319]])


def find_domains(model: Model, modes: Modes, probes: list[Probes]) -> list[list[Domain]]:
    """By sweep point. Images whose modes cannot be told apart are one domain."""
    if not all(model.lattice.periodic):
        raise InputError("modes.domains", "an open lattice has no domains. Make it periodic, or remove this key.")
    system = probes[0].linear.system
    channels = named_operators(modes.channels, "modes.channels") if modes.channels is not None else {}
    for name, operator in channels.items():
        if has_spins(system) and not (isinstance(operator, str) and operator in SCALARS):
            raise InputError("modes.channels", f'{name} differs between domains. For components, use "tensor".')
    width, d = len(system.sites), system.lattice.dimensions
    edge = next((edge for edge in EDGES if width * edge**d <= MOST_SITES), EDGES[-1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpldWarning)  # they were given for the cell itself
        try:
            trial = lower(resized(model, edge))
        except InputError as error:
            raise InputError("modes.domains", f"the model must fit any lattice.size, and does not. ({error})") from None
    symmetry = find_symmetry(trial.lattice, trial.sites)
    with torch.no_grad():
        return [_distinct(own, _operations(trial, symmetry, point)) for point, own in enumerate(probes)]


def _operations(system: System, symmetry: Symmetry, point: int) -> list[Domain]:
    """Those, with and without time reversal, that keep the g tensors and the energy of a random state."""
    lattice = system.lattice
    effective = EffectiveEnergy(system, system.sweep.select([point]), 0, CPU)
    state = effective.random_amplitudes(Stream.MINIMISER)
    states = {False: state, True: time_reversed(system, state)} if has_spins(system) else {False: state}

    def energy_of(amplitudes: torch.Tensor) -> float:
        """With the atoms' first answer to the spins, since their couplings may have less symmetry."""
        energy, slope = effective.slope(effective.point(amplitudes))
        return float(energy + slope[len(amplitudes) :].square().sum() / effective.scale())

    energy, tolerance = energy_of(state), 1e-7 * float(effective.scale()) * lattice.sites**0.5
    positions = (cell_coordinates(lattice)[:, None] + lattice.basis).reshape(lattice.sites, -1)
    found, tried = [], set()
    for matrix, translation, rotation in zip(symmetry.matrices, symmetry.translations, symmetry.rotations):
        atoms, cells = symmetry.locate(positions @ matrix.T + translation)
        sublattices = np.searchsorted(lattice.atom_of_sublattice, atoms)
        sites = np.ravel_multi_index(tuple(cells.T), lattice.size, mode="wrap") * len(system.sites) + sublattices
        turned_g = rotation @ system.g @ rotation.T
        if np.abs(turned_g - system.g[sublattices[: len(system.g)]]).max() > 1e-6 * np.abs(system.g).max():
            continue
        for reverse, original in states.items():
            if (label := (reverse, (rotation.round(6) + 0.0).tobytes())) in tried:
                continue
            image = torch.empty_like(state)
            image[..., sites] = turned(system, original, np.linalg.det(rotation) * rotation)
            if abs(energy_of(image) - energy) < tolerance:
                found.append(Domain(rotation, reverse))
                tried.add(label)
    return sorted(found, key=lambda each: (each.time_reversed, -each.rotation.trace().round(6)))


def _distinct(probes: Probes, images: list[Domain]) -> list[Domain]:
    lattice = probes.linear.system.lattice
    Q = cartesian(lattice.vectors, GENERIC_Q[:, : lattice.dimensions])
    kept: list[tuple[Domain, torch.Tensor]] = []
    counts: list[int] = []
    for image in images:
        signature = _signature(probes, Q, image)
        same = [n for n, (_, other) in enumerate(kept) if torch.allclose(signature, other, rtol=1e-7, atol=1e-9)]
        if same:
            counts[same[0]] += 1
        else:
            kept.append((image, signature))
            counts.append(1)
    return [image._replace(share=counts[n] / len(images), number=n) for n, (image, _) in enumerate(kept)]


def _signature(probes: Probes, Q: np.ndarray, image: Domain) -> torch.Tensor:
    """Sums over the modes, which do not depend on their order, or on how degenerate ones are combined."""
    sums = []
    for harmonic in probes.harmonics:
        lines = probes.lines(Q, image, harmonic)
        omega = lines.omega / probes.linear.scale
        weights = torch.stack([lines.present.double(), *lines.weights.values()])
        sums.append(torch.stack([(weights * torch.cos(rate * omega)).sum(-1) for rate in (0, 0.7, 2.3)]))
    return torch.stack(sums).sum(0)
