"""The left side of the linear equations  (Omega - Gamma) dx/dt = H x,  within each site.

The symplectic form Omega pairs each displacement with its conjugate. For the electrons it is the Berry curvature, and
for a boson it pairs Re a with Im a. Gamma is the friction. Neither joins two sites, so their difference, the *form*,
is one small matrix for each site. Only collective modes have a form of their own, which `linearisation.py` adds.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..algebra.charts import symplectic_form
from ..energy.coefficient import Coefficient
from ..energy.phonons.atoms import Atoms
from ..energy.phonons.modes import ModeSet
from ..energy.system import System
from ..energy.values import Values
from .site_frames import Frames, operator_slopes

Made = TypeVar("Made")
# Stands where `ModeSet.rate` declares an `Arithmetic`. That protocol also serves time steps, which `rate` never takes.
RateArithmetic = Any


class _SiteValues:
    """The part of `Arithmetic` that `ModeSet.rate` uses, for one member and all sites at once."""

    stack = staticmethod(torch.stack)

    def __init__(self, values: Values) -> None:
        self.values = values

    def value(self, coefficient: Coefficient) -> Tensor:
        return self.values[coefficient][0]

    def once(self, make: Callable[..., Made], *arguments: object) -> Made:
        return make(*arguments)


def site_forms(
    system: System, values: Values, frames: Frames, berry_weights: Tensor, occupancy: Tensor
) -> tuple[Tensor, Tensor]:
    """Omega - Gamma of each site, and which displacements are local coordinates.

    Args:
        system: The model on its magnetic cell.
        values: The coefficients of one member.
        frames: The state of the cell's sites.
        berry_weights: The factor of each site's Berry curvature, as `Hamiltonian` has it.
        occupancy: (sites,), 0 at a vacancy.

    Returns:
        The forms (sites, displacements, displacements), and a mask (sites, displacements). The mask is false for levels
        that a site lacks, for the electrons of a vacancy, and for bosons that are absent, frozen or collective.
    """
    first_boson = frames.tangent_count
    boson_count = 2 * system.modes
    forms = berry_weights[:, None, None] * symplectic_form(frames.tangents)
    forms = torch.nn.functional.pad(forms, (0, boson_count, 0, boson_count))
    is_coordinate = torch.zeros(forms.shape[:2], dtype=torch.bool)
    tangent_exists = frames.tangents.detach().norm(dim=2) > 0.5  # a tangent has the length 1 or 0
    is_coordinate[:, :first_boson] = tangent_exists & (occupancy[:, None] != 0)

    for modes in system.phonons:
        if not modes.is_local:
            continue
        places = torch.tensor(boson_displacements(system, frames, modes.slots))
        mode_forms, moves = _boson_forms(system, values, modes)
        forms[:, places[:, None], places] = mode_forms
        is_coordinate[:, places] = moves
        if isinstance(modes, Atoms):
            # The reservoirs' force -friction M du/dt is a friction on the displacement u.
            for slot in modes.slots:
                mass = values[modes.in_slot(modes.masses, slot)][0]
                friction = values[modes.in_slot(modes.frictions, slot)][0]
                forms[:, first_boson + slot, first_boson + slot] -= mass * friction

    # Gilbert damping takes the power K (dO/dt)^2 for each operator O, and dO/dt = slope . dx/dt.
    for term in system.friction:
        slopes = operator_slopes(system, frames, term.operators) * occupancy[:, None]
        strength = values[term.strength][0].expand(len(forms))
        forms = forms - torch.einsum("xsp,s,xsq->spq", slopes, strength, slopes)
    return forms, is_coordinate


def boson_displacements(system: System, frames: Frames, slots: range) -> list[int]:
    """Where Re a, and then Im a, of these `slots` stand among a site's displacements."""
    real_parts = [frames.tangent_count + slot for slot in slots]
    return real_parts + [place + system.modes for place in real_parts]


def _boson_forms(system: System, values: Values, modes: ModeSet) -> tuple[Tensor, Tensor]:
    """The forms (sites, 2 slots, 2 slots) of a set of local modes, and (sites, 2 slots) which coordinates move.

    A set of modes states its motion as dx/dt = mobility * gradient, so the form is the inverse of the mobility. Reading
    that off `rate`, one unit gradient at a time, gives the linear modes the very equation that a run integrates.
    """
    lattice = system.lattice
    count = 2 * len(modes.slots)
    unit_gradients = torch.eye(count, dtype=torch.float64).view(count, 2, -1, 1).expand(-1, -1, -1, lattice.sites)
    arithmetic: RateArithmetic = _SiteValues(values)
    rates = [modes.rate(arithmetic, gradient, None).flatten(0, 1) for gradient in unit_gradients]
    mobility = torch.stack(rates).permute(2, 1, 0)  # (sites, rate, gradient)

    has_slot = torch.tensor(
        [[modes.has(sublattice, slot) for slot in modes.slots] for sublattice in system.sublattices]
    )
    moves = has_slot.repeat(lattice.cells, 2) & (mobility != 0).any(2)
    # The identity stands in for what does not move, so that the matrix has an inverse.
    both_move = moves[:, None] & moves[..., None]
    return torch.linalg.inv(torch.where(both_move, mobility, torch.eye(count))), moves
