"""A state's domains: its images under those operations of the crystal that the model truly has.

All images have one energy, so a large crystal holds them in equal shares. Many of them scatter alike, as two that
differ by a translation do. Those are joined into one domain, with the sum of their shares.
"""

import numpy as np
import torch
from torch import Tensor

from ..energy.rotations import has_spins
from ..energy.symmetry import point_operations
from ..energy.system import System
from ..errors import InputError, warn
from ..model.scattering_protocol import Modes
from ..scattering.channels import named_operators
from ..scattering.neutron import cartesian
from .mode_weights import Domain, Probes

# The channels whose weights are known in every image: those that no rotation changes, and the tensor, which is turned.
COVARIANT_CHANNELS = ("S", "Q", "G", "a", "u", "neutron", "nuclear", "tensor")
# Wave vectors on no symmetry element, so that images which scatter alike at these do so everywhere.
GENERIC_Q = np.array([[0.137, 0.291, 0.053], [-0.411, 0.223, 1.319]])
# The times at which images are compared, in units of 1 / the usual force. Any that are unrelated would do.
SIGNATURE_TIMES = (0, 0.7, 2.3)
# Signatures that agree within these relative and absolute tolerances differ only by rounding.
SIGNATURE_RTOL = 1e-7
SIGNATURE_ATOL = 1e-9


def find_domains(modes: Modes, probes: list[Probes]) -> list[list[Domain]]:
    """The domains of each sweep point, from its `probes`. Images whose modes cannot be told apart are one domain."""
    system = probes[0].linear.system
    _check_domains_apply(system, modes)
    domains = []
    for point, point_probes in enumerate(probes):
        try:
            operations = point_operations(system, point)
        except InputError as error:
            raise InputError("modes.domains", f"the model must fit any lattice.size, and does not. ({error})") from None
        images = [Domain(*operation) for operation in operations]
        with torch.no_grad():
            domains.append(_distinct(point_probes, images))
    return domains


def _check_domains_apply(system: System, modes: Modes) -> None:
    """Refuse a model or a channel whose images are unknown, and warn if only some of them are known."""
    if not all(system.lattice.periodic):
        raise InputError("modes.domains", "an open lattice has no domains. Make it periodic, or remove this key.")
    channels = named_operators(modes.channels, "modes.channels") if modes.channels is not None else {}
    for name, operator in channels.items():
        is_covariant = isinstance(operator, str) and operator in COVARIANT_CHANNELS
        if has_spins(system) and not is_covariant:
            raise InputError("modes.channels", f'{name} differs between domains. For components, use "tensor".')
        if is_covariant and operator == "G" and _bases_differ(system):
            raise InputError("modes.channels", 'G means other operators on spins in different bases. Use "S" or "Q".')
    for space in system.spaces:
        if space.dipole is not None and not space.turns:
            raise InputError(
                "modes.domains",
                "a site's Sx, Sy and Sz are no angular momentum, so how it turns is unknown. Remove this key.",
            )
    if not all(space.is_one_spin for space in system.spaces):
        warn("modes.domains turns only spins. A site has other levels too, so domains that turn those are left out.")


def _bases_differ(system: System) -> bool:
    """Whether two sites that a symmetry may exchange have different spin matrices."""
    first_of_kind: dict[str, np.ndarray] = {}
    for site, space in zip(system.sites, system.spaces):
        if space.generators is not None:
            first = first_of_kind.setdefault(site._kind_signature, space.generators)
            if not np.allclose(first, space.generators):
                return True
    return False


def _distinct(probes: Probes, images: list[Domain]) -> list[Domain]:
    """The first of each set of `images` that scatter alike, with its number and the share of the whole set."""
    lattice = probes.linear.system.lattice
    Q = cartesian(lattice.vectors, GENERIC_Q[:, : lattice.dimensions])
    representatives: list[Domain] = []
    signatures: list[Tensor] = []
    counts: list[int] = []
    for image in images:
        signature = _signature(probes, Q, image)
        for number, known in enumerate(signatures):
            if torch.allclose(signature, known, rtol=SIGNATURE_RTOL, atol=SIGNATURE_ATOL):
                counts[number] += 1
                break
        else:
            representatives.append(image)
            signatures.append(signature)
            counts.append(1)
    return [
        image._replace(share=counts[number] / len(images), number=number)
        for number, image in enumerate(representatives)
    ]


def _signature(probes: Probes, Q: np.ndarray, image: Domain) -> Tensor:
    """(times, 1 + columns, q): the sum over modes of weight * cos(omega t), first with the weight 1 for every mode.

    Such sums depend neither on the order of the modes, nor on how degenerate ones are combined.
    """
    by_harmonic = []
    for harmonic in probes.harmonics:
        lines = probes.lines(Q, image, harmonic)
        omega = lines.omega / probes.linear.scale
        weights = torch.stack([lines.present.double(), *lines.weights.values()])
        by_time = [(weights * torch.cos(time * omega)).sum(-1) for time in SIGNATURE_TIMES]
        by_harmonic.append(torch.stack(by_time))
    return torch.stack(by_harmonic).sum(0)
