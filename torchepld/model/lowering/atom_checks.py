"""What the finished polynomial says about the atoms: how stiff they are, and whether their reference is sound.

A *component* is one atom's displacement along one of the axes that it may move along. In a cell they are numbered
atom * len(atoms.axes) + the position of the axis in `atoms.axes`.
"""

import functools
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch

from ...crystal.grid import shifted_cells
from ...energy.bounds import by_coordinates, largest_value
from ...energy.coefficient import Coefficient, probe_times
from ...energy.effective import terms_with
from ...energy.phonons.atoms import Atoms
from ...energy.phonons.harmonic import Spring
from ...energy.polynomial import PRESENCE, Interaction, Monomial, difference, without
from ...energy.sweep import Members
from ...energy.system import System
from ...errors import warn

MAX_CHECKED_POINTS = 8  # of a sweep, so that the checks stay quick
ROUNDING = 1e-9  # forces count as balanced if their sum is below this share of their sizes
DRIVE_DURATION = 100  # a value that depends on time is probed up to this time
DRIVE_PROBE_STRIDE = 8  # and only at every so many of the usual times


def typical_curvature(system: System, atoms: Atoms, springs: list[Spring]) -> Coefficient:
    """The mean of d2H/du2 over the components that have any. Where none has, that of the frequency 1.

    It only sets scales, so each coefficient and each moment counts with its largest size.
    """
    weights = _curvature_weights(system, atoms, springs)
    total_by_component = sum(np.abs(weight) for weight in weights.values())
    stiff_components = max(1, int(np.count_nonzero(total_by_component)))

    def table(_times: np.ndarray, members: Members) -> torch.Tensor:
        def largest(coefficient: Coefficient) -> torch.Tensor:
            return coefficient.initial(members).detach().abs().amax(1)  # (members | 1,)

        total = sum(largest(coefficient) * float(np.abs(weight).sum()) for coefficient, weight in weights.items())
        mean = torch.as_tensor(total) / stiff_components
        return torch.where(mean > 0, mean, largest(atoms.mass)).view(1, -1, 1)  # M w^2 is M at w = 1

    per_member = any(coefficient.per_member for coefficient in (*weights, atoms.mass))
    return Coefficient(table, per_member=per_member, per_place=False)


def _curvature_weights(system: System, atoms: Atoms, springs: list[Spring]) -> dict[Coefficient, np.ndarray]:
    """For each coefficient, the (components,) factors with which it enters the diagonal of the Hessian."""
    weights: dict[Coefficient, np.ndarray] = defaultdict(lambda: np.zeros(len(atoms.numbers)))
    for spring in springs:
        is_within_one_cell = spring.left == spring.right
        weights[spring.coefficient] += spring.matrix.diagonal() if is_within_one_cell else 0.0
    for interaction in terms_with(system, atoms):
        for coordinates, moments in by_coordinates(interaction.polynomial).items():
            is_square = len(coordinates) == 2 and coordinates[0] == coordinates[1]
            component = atoms.number_of(coordinates[0]) if is_square else None
            if component is not None:
                weights[interaction.coefficient][component] += 2 * largest_value(system, moments)
    return weights


def _checked_members(system: System) -> Members:
    """The first member of a few sweep points, spread over the sweep."""
    sweep = system.sweep
    points = np.unique(np.linspace(0, sweep.points - 1, MAX_CHECKED_POINTS).round().astype(int))
    return sweep.select(points * sweep.ensembles)


def _strength_by_cell(interaction: Interaction, members: Members) -> np.ndarray:
    """(members | 1, cells | 1). A drive counts with its largest size over some times."""
    coefficient = interaction.coefficient
    if coefficient.timed:
        times = probe_times(DRIVE_DURATION)[::DRIVE_PROBE_STRIDE]
        by_item = np.abs(coefficient.table(times, members).detach().numpy()).max(0)
    else:
        by_item = coefficient.initial(members).detach().numpy()
    if interaction.items is None or by_item.shape[1] == 1:
        return by_item
    return by_item[:, interaction.items]


def free_axes(system: System, atoms: Atoms, springs: list[Spring]) -> tuple[int, ...]:
    """The axes along which nothing changes when all atoms shift alike.

    It warns, once, if a term pulls on the whole crystal along an axis and nothing holds it.
    """
    free = []
    has_warned = False
    for axis_number, axis in enumerate(atoms.axes):
        response = _response_to_shift(system, atoms, axis_number)
        if response.is_pinned or _springs_pin(springs, axis_number, len(atoms.axes)):
            continue
        if not response.keys:
            free.append(axis)
        elif not has_warned:
            has_warned = True
            effect = "it will drift away" if atoms.is_local else "that part is ignored"
            warn(
                f"{response.keys[0]} changes when the whole crystal shifts along {'xyz'[axis]}, and nothing pins the "
                f"crystal, so {effect}. Couple to differences (stretch, a strain, u_j - u_i), or add an on-site spring."
            )
    return tuple(free)


def _springs_pin(springs: list[Spring], axis_number: int, axis_count: int) -> bool:
    """Whether force constants break the acoustic sum rule along an axis, so that a uniform shift meets a force."""
    if not springs:
        return False
    forces = np.array([spring.matrix[:, axis_number::axis_count].sum(1) for spring in springs])  # (springs, components)
    largest = max(np.abs(spring.matrix).max() for spring in springs)
    return bool(np.abs(forces.sum(0)).max() > ROUNDING * largest)


class ShiftResponse(NamedTuple):
    """What the terms do when the whole crystal shifts along an axis."""

    is_pinned: bool  # whether the total force depends on the displacements, as that of an on-site spring does
    keys: list[str]  # of the terms that leave a total force


# One part of the total force: the product of variables that it is proportional to, and the interaction that it comes
# from, or None if that is the same in every cell.
ForcePart = tuple[Interaction | None, Monomial]


def _response_to_shift(system: System, atoms: Atoms, axis_number: int) -> ShiftResponse:
    """Sum dH/du over all atoms along `atoms.axes[axis_number]`, and see which parts of that sum do not cancel."""
    members = _checked_members(system)
    net: dict[ForcePart, np.ndarray | float] = defaultdict(float)  # (members | 1,)
    gross: dict[ForcePart, np.ndarray | float] = defaultdict(float)  # the same without signs, as a scale
    keys: dict[ForcePart, list[str]] = defaultdict(list)

    for interaction in terms_with(system, atoms):
        by_cell = _strength_by_cell(interaction, members)
        varies = np.ptp(by_cell, axis=1).any()
        strength = np.abs(by_cell).max(1) if varies else by_cell[:, 0]
        for monomial, factor in interaction.polynomial.items():
            for rest in _derivatives_along(atoms, monomial, axis_number):
                # Only terms that are the same in every cell can cancel one another, or between cells.
                part: ForcePart = (interaction, rest) if varies else (None, _from_lowest_cell(rest))
                net[part] = net[part] + strength * factor
                gross[part] = gross[part] + np.abs(strength * factor)
                keys[part].append(interaction.key)

    unbalanced = [part for part in net if np.any(np.abs(net[part]) > ROUNDING * gross[part])]
    is_pinned = any(atoms.number_of(variable) is not None for _, rest in unbalanced for variable in rest)
    unbalanced_keys = [key for part in unbalanced for key in keys[part]]
    return ShiftResponse(is_pinned, list(dict.fromkeys(unbalanced_keys)))


def _derivatives_along(atoms: Atoms, monomial: Monomial, axis_number: int) -> list[Monomial]:
    """The product rule: what is left of a monomial without each displacement along that axis, and without presences."""
    derivatives = []
    for position, variable in enumerate(monomial):
        component = atoms.number_of(variable)
        if component is not None and component % len(atoms.axes) == axis_number:
            derivatives.append(tuple(other for other in without(monomial, position) if other.component != PRESENCE))
    return derivatives


def _from_lowest_cell(monomial: Monomial) -> Monomial:
    """With its offsets counted from the lowest, so that copies in different cells compare equal."""
    origin = min((variable.offset for variable in monomial), default=())
    return tuple(variable._replace(offset=difference(variable.offset, origin)) for variable in monomial)


class StaticForces(NamedTuple):
    """The forces at u = 0 on each component, as (members, cells)."""

    constant: dict[int, np.ndarray]  # from the terms that are linear in u and hold nothing else
    slack: dict[int, np.ndarray]  # the most that the electrons, and rounding, could set against that
    keys: dict[int, str]  # the first term that adds to the constant force


def warn_of_static_force(system: System, atoms: Atoms) -> None:
    """Warn if at u = 0 some atom feels a constant force that no state of the electrons could balance."""
    forces = _static_forces(system, atoms)
    for component, force in forces.constant.items():
        excess = np.abs(force) - forces.slack[component]
        if excess.max() > 0:
            atom, axis_number = divmod(component, len(atoms.axes))
            name = system.lattice.crystal.labels[atom] or f"atom {atom}"
            axis = "xyz"[atoms.axes[axis_number]]
            warn(
                f"{forces.keys[component]}: at u = 0 {name} feels a static force of "
                f"{force.flat[excess.argmax()]:.3g} along {axis}, so the given structure is not at "
                "rest and will relax. Subtract the constant if the structure is a relaxed one."
            )
            return


def _static_forces(system: System, atoms: Atoms) -> StaticForces:
    """Add up -dH/du at u = 0, cell by cell, over the terms that do not depend on time."""
    members = _checked_members(system)
    cells_at = functools.cache(functools.partial(shifted_cells, system.lattice))
    shape = (len(members.index), system.lattice.cells)
    forces = StaticForces(defaultdict(lambda: np.zeros(shape)), defaultdict(lambda: np.zeros(shape)), {})

    for interaction in terms_with(system, atoms):
        if interaction.coefficient.timed:
            continue
        strength = np.broadcast_to(_strength_by_cell(interaction, members), shape)
        for monomial, factor in interaction.polynomial.items():
            coordinates = [variable for variable in monomial if variable.is_coordinate]
            component = atoms.number_of(coordinates[0]) if len(coordinates) == 1 else None
            if component is None:
                continue  # only a term that is linear in u has a force at u = 0
            is_inside = np.logical_and.reduce([cells_at(variable.offset) >= 0 for variable in monomial])
            pushed_cells = cells_at(coordinates[0].offset)[is_inside]
            gradient = strength[:, is_inside] * factor
            moments = tuple(
                variable for variable in monomial if not variable.is_coordinate and variable.component != PRESENCE
            )
            if moments:
                forces.slack[component][:, pushed_cells] += np.abs(gradient) * largest_value(system, {moments: 1})
            else:
                forces.slack[component][:, pushed_cells] += np.abs(gradient) * ROUNDING
                forces.constant[component][:, pushed_cells] -= gradient
                forces.keys.setdefault(component, interaction.key)
    return forces
