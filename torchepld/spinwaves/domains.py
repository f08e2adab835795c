"""A state's domains: its images under those operations of the crystal that the model truly has."""

import numpy as np
import torch

from ..energy.rotations import has_spins
from ..energy.symmetry import point_operations
from ..errors import InputError, warn
from ..model.scattering_protocol import Modes
from ..scattering.channels import named_operators
from ..scattering.neutron import cartesian
from .mode_weights import Domain, Probes

SCALARS = ("S", "Q", "G", "a", "u", "neutron", "nuclear", "tensor")  # or, for the tensor, known to turn
GENERIC_Q = np.array([[0.137, 0.291, 0.053], [-0.411, 0.223, 1.319]])


def find_domains(modes: Modes, probes: list[Probes]) -> list[list[Domain]]:
    """By sweep point. Images whose modes cannot be told apart are one domain."""
    system = probes[0].linear.system
    if not all(system.lattice.periodic):
        raise InputError("modes.domains", "an open lattice has no domains. Make it periodic, or remove this key.")
    channels = named_operators(modes.channels, "modes.channels") if modes.channels is not None else {}
    for name, operator in channels.items():
        if has_spins(system) and not (isinstance(operator, str) and operator in SCALARS):
            raise InputError("modes.channels", f'{name} differs between domains. For components, use "tensor".')
    for space in system.spaces:
        if space.dipole is not None and not space.turns:
            raise InputError(
                "modes.domains",
                "a site's Sx, Sy and Sz are no angular momentum, so how it turns is unknown. Remove this key.",
            )
    if not all(space.is_one_spin for space in system.spaces):
        warn("modes.domains turns only spins. A site has other levels too, so domains that turn those are left out.")
    found = []
    for point, own in enumerate(probes):
        try:
            operations = point_operations(system, point)
        except InputError as error:
            raise InputError("modes.domains", f"the model must fit any lattice.size, and does not. ({error})") from None
        with torch.no_grad():
            found.append(_distinct(own, [Domain(*operation) for operation in operations]))
    return found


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
